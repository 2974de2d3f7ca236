"""From a problem to a gain."""
