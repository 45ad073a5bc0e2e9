"""Flushes and compactions: what to do (rules), doing it (merge_job), and when (scheduler)."""
