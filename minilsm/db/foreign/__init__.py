"""Telling which program a directory belongs to, and how to write so that it can still read."""
