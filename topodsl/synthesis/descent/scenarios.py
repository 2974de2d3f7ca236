"""The name under which tests/identification/test_long_fit.py imports `objective_of`."""

from topodsl.synthesis.descent.objective import objective_of

__all__ = ["objective_of"]
