"""The check of a design, in NumPy alone."""
