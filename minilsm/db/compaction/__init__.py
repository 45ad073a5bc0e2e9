"""Flushes and compactions: what to do (picker, space), doing it (job), and when (scheduler).

It imports read/ and below.
"""
