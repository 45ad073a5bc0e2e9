"""The write path: the Writer and its lock, and the objects through which users write.

It imports compaction/, readable and below.
"""
