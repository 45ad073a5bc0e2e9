"""Tools for files that may be damaged: verify, repair, salvage, history and dump.

They work on a directory, never on an open DB. They import lifecycle/ and below.
"""
