"""Reading and writing the text files of import and export: CSV, TSV, JSON and JSON Lines.

It knows nothing of databases or of click, and imports only the leaves.
"""
