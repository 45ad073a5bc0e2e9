"""The database: logs, memtables and levels of tables behind the `DB` facade."""
