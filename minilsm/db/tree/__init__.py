"""The Tree, which owns all that a write changes: the log, the MANIFEST, and the set of files."""
