"""The check of a design, with no solver."""
