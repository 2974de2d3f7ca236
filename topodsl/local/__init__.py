"""Local methods: descend on the certified cost itself, with no relaxation of the structure."""

from topodsl.local.descent import descend
from topodsl.local.refinement import refine

__all__ = ["descend", "refine"]
