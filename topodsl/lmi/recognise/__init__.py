"""Recognise the LMIs that need no SDP once K is fixed."""
