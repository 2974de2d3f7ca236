"""The way from a declared problem to a method, and from its result back to a design."""
