"""Descent on a large and sparse plant, by way of small overlapping parts of it."""

from topodsl.synthesis.descent.patches.run import descend_in_patches

__all__ = ["descend_in_patches"]
