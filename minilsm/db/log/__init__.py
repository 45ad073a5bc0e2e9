"""The record format that logs and MANIFESTs share, batches, and the write-ahead log.

Of db/, it imports only filenames.
"""
