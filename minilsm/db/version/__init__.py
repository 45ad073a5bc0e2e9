"""Which tables make up the database: Versions, the MANIFEST, and the cache of open tables."""
