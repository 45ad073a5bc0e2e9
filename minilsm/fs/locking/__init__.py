"""Locks between processes. The kernel holds them all, so a process that dies gives them up.

lock_file.py     the LOCK file, which other LevelDBs respect too
byte_locks.py    locks on single bytes of a file, and a fair queue that is built from them
lock_posix.py, lock_windows.py     the system calls
"""
