"""A gain as a running controller."""
