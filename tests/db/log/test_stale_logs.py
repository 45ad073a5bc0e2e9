"""A log that iq80 has replayed into tables, but has kept because its number is high."""

import pytest

import minilsm
from minilsm import DB
from minilsm.db.log.batch import Batch
from minilsm.db.version.edit import VersionEdit

from support.stores import contents, files, write_records

OWN_LOG, NEXT_FILE_NUMBER, LAST_SEQUENCE = 5, 10, 20


def lay_out(path, logs):
    """Make another program's database from {log number: [(sequence, key, value), ...]}."""
    path.mkdir()
    edit = VersionEdit()
    edit.comparator, edit.log_number = b"leveldb.BytewiseComparator", OWN_LOG
    edit.next_file_number, edit.last_sequence = NEXT_FILE_NUMBER, LAST_SEQUENCE
    write_records(path / "MANIFEST-000002", [edit.encode()])
    (path / "CURRENT").write_bytes(b"MANIFEST-000002\n")
    for number, writes in logs.items():
        write_records(path / f"{number:06}.log", [record(*it) for it in writes])


def record(sequence, key, value):
    batch = Batch()
    batch.add(key, value)
    return b"".join(batch.encode(sequence))


@pytest.mark.parametrize("number", [NEXT_FILE_NUMBER - 1, NEXT_FILE_NUMBER])
def test_a_stale_log_undoes_no_later_write(path, number):
    # The stale log's deleted key has since been compacted away, together with its deletion.
    stale = [(11, b"changed", b"old"), (12, b"deleted", b"old")]
    lay_out(path, {OWN_LOG: [(21, b"changed", b"new")], number: stale})
    log = path / f"{number:06}.log"
    original = log.read_bytes()
    with DB.open(path, read_only=True) as reader:
        for _ in range(2):
            assert reader.get_many([b"changed", b"deleted"]) == [b"new", None]
            reader.refresh()
    assert minilsm.verify(path).problems == ()
    DB.open(path).close()
    assert contents(path) == {b"changed": b"new"}
    assert files(path / "lost") == {log.name: original} and not log.exists()


def test_repair_reads_a_stale_log_and_says_so(path):
    stale = [(11, b"changed", b"old"), (12, b"only here", b"old")]
    lay_out(path, {OWN_LOG: [(21, b"changed", b"new")], NEXT_FILE_NUMBER: stale})
    (problem,) = minilsm.repair(path).problems
    assert problem.path.endswith("000010.log") and "may come back" in problem.reason
    assert contents(path) == {b"changed": b"new", b"only here": b"old"}


def test_a_write_that_was_appended_after_a_stale_logs_zeros_is_kept(path):
    lay_out(path, {OWN_LOG: [], NEXT_FILE_NUMBER: [(20, b"old", b"")]})
    log = path / "000010.log"
    first_block = log.read_bytes().ljust(32768, b"\0")
    log.unlink()
    write_records(log, [record(21, b"new", b"")])
    log.write_bytes(first_block + log.read_bytes())
    assert b"new" in contents(path)


@pytest.mark.parametrize(
    ("own_log", "number", "sequences", "is_replayed"),
    [
        ([], NEXT_FILE_NUMBER, [19, 20], False),
        ([], NEXT_FILE_NUMBER, [21], True),
        ([], NEXT_FILE_NUMBER, [20, 21], True),  # LevelDB has appended to it, with reuse_logs
        ([], NEXT_FILE_NUMBER - 1, [19, 20], True),  # LevelDB has switched from an empty memtable
        (None, NEXT_FILE_NUMBER, [19, 20], True),  # iq80 never leaves its own log missing
        ([15], NEXT_FILE_NUMBER - 1, [14], False),
        ([15], NEXT_FILE_NUMBER - 1, [15], True),  # goleveldb reuses the number of a failed write
        ([15], NEXT_FILE_NUMBER - 1, [16], True),
    ],
)
def test_a_log_is_replayed_unless_it_is_surely_stale(path, own_log, number, sequences, is_replayed):
    logs = {} if own_log is None else {OWN_LOG: [(it, b"own", b"") for it in own_log]}
    lay_out(path, logs | {number: [(it, b"later", b"") for it in sequences]})
    assert (b"later" in contents(path)) == is_replayed
