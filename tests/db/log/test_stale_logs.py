"""A log that iq80 has replayed into tables, but has kept because its number is high."""

import pytest

import minilsm
from minilsm import DB
from minilsm.db.log.batch import Batch

from support import engine
from support.stores import build, contents, files, only, write_records


@pytest.mark.parametrize("later_writes_are_flushed", [False, True])
def test_a_stale_log_undoes_no_later_write(path, no_helper, later_writes_are_flushed):
    db = DB.open(path)
    db.update({"changed": "old", "deleted": "old", "kept": "old"})
    engine.prepare_for_exit(db)
    stale = only(path, "*.log").read_bytes()
    db.flush()
    db["changed"] = "new"
    del db["deleted"]
    if later_writes_are_flushed:
        db.flush()
    engine.kill(db)
    (path / "000099.log").write_bytes(stale)
    expected = {b"changed": b"new", b"deleted": None, b"kept": b"old"}
    with DB.open(path, read_only=True) as reader:
        for _ in range(2):
            assert {it: reader.get(it) for it in expected} == expected
            reader.refresh()
    assert minilsm.verify(path).problems == ()
    with DB.open(path) as db:
        db.compact()
        assert {it: db.get(it) for it in expected} == expected
    assert files(path / "lost") == {"000099.log": stale}
    assert not (path / "000099.log").exists()


@pytest.mark.parametrize(("sequence", "is_replayed"), [(7, False), (8, True)])
def test_a_log_is_replayed_unless_a_table_has_a_write_as_new(path, sequence, is_replayed):
    build(path, [(1, [(b"in a table", 7, b"")]), (1, [(b"older", 2, b"")])])
    batch = Batch()
    batch.add(b"logged", b"")
    # As LevelDB's may, this MANIFEST has a higher sequence number than any table.
    write_records(path / "000099.log", [b"".join(batch.encode(sequence))])
    assert (b"logged" in contents(path)) == is_replayed
