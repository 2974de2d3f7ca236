"""Recordings in files: bytes → rows of cells → named columns → episodes of numbers."""
