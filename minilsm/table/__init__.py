"""One SSTable. Knows nothing of levels or logs."""
