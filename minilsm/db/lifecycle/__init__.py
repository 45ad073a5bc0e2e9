"""Opening, recovery, checkpoints and destroying; and closing among threads, forks and exits.

It imports write/ and below.
"""
