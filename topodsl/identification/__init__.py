"""From a recording to a fit and a set of plants."""
