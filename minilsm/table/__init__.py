"""One SSTable: blocks, filter, index, builder, reader and cursor. It knows no levels or logs.

It imports cache/, fs/ and the leaves.
"""
