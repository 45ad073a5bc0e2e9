"""Which tables make up the database: Versions, the MANIFEST, and the cache of open tables.

Also what the MANIFEST and the directory say about whose database it is. Of db/, it imports log/ and
what is below that.
"""
