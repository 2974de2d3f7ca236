"""Tests of a log for suspect samples."""
