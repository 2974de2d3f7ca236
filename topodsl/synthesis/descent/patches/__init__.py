"""Descent on a large and sparse plant, by way of small overlapping parts of it.

Start with `run`, which designs the patches and stitches their gains together. `partition` cuts the
plant into patches, and `subproblem` makes the design problem of each.
"""

from topodsl.synthesis.descent.patches.run import descend_in_patches

__all__ = ["descend_in_patches"]
