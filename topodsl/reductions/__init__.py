"""The steps around a method, where the problem that it solves is not quite the one declared."""
