"""Recordings, their files and their screening."""
