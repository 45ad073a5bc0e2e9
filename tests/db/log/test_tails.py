"""What a crash leaves at the end of a log, and what is damage instead."""

import pytest

import minilsm
from minilsm import DB, CorruptionError

from support.stores import (
    contents,
    files,
    flip,
    key,
    killed_copy,
    offsets,
    only,
    records_of,
    write_records,
)


def log_of(path, values):
    """The log of a writer that was killed."""
    db = DB.open(path.with_name(f"{path.name}-live"))
    for i, value in enumerate(values):
        db.put(key(i), value)
    return only(killed_copy(db, path.with_name(f"{path.name}-live"), path), "*.log")


@pytest.mark.parametrize("tail", ["cut", "zeros", "garbage"])
def test_a_torn_tail_is_dropped_with_a_warning_and_kept(path, caplog, tail):
    log = log_of(path, [b"kept", b"x" * 100_000])
    data = log.read_bytes()[:50_000]
    data += {"cut": b"", "zeros": bytes(70_000), "garbage": b"\x07garbage" * 99}[tail]
    log.write_bytes(data)
    dropped = len(data.rstrip(b"\0")) - offsets(log, "batch")[0] - 32
    with DB.open(path) as db:
        db.put(b"next", b"")
    assert contents(path) == {key(0): b"kept", b"next": b""}
    assert f"drops {dropped} bytes" in caplog.text
    assert files(path / "lost") == {log.name: data}


def test_a_tail_of_zeros_is_dropped_quietly(path, caplog):
    log = log_of(path, [b"kept"])
    log.write_bytes(log.read_bytes().ljust(65536, b"\0"))
    DB.open(path).close()
    assert (contents(path), caplog.text) == ({key(0): b"kept"}, "")
    assert not (path / "lost").exists()


def test_a_torn_manifest_is_kept_with_the_tables_that_it_may_have_named(path, caplog):
    log_of(path, [b"kept"])
    manifest = only(path, "MANIFEST-*")
    manifest.write_bytes(data := manifest.read_bytes() + b"\1\2\3\4\xff\0\1torn")
    (path / "000009.ldb").write_bytes(b"perhaps")
    DB.open(path).close()
    assert "drops 11 bytes" in caplog.text
    assert files(path / "lost") == {manifest.name: data, "000009.ldb": b"perhaps"}


def test_a_lost_page_of_a_sparse_value_is_a_hole(path):
    log = log_of(path, [b"synced", bytes(6000) + b"\7" + bytes(6000), b"after"])
    flip(log, log.read_bytes().index(b"\0\7\0") + 1, 7)
    assert contents(path) == {key(0): b"synced"}


def test_a_bad_header_in_a_killed_writers_log_is_not_a_torn_tail(path):
    log = log_of(path, [b"v" * 20] * 500)
    bad = offsets(log, "batch")[3]
    for at in (3, 4, 5):  # the checksum's last byte, and the length
        flip(log, bad + at, 0x70)
    with pytest.raises(CorruptionError, match="damaged"):
        DB.open(path)
    assert len(minilsm.verify(path).problems) == 1
    assert minilsm.repair(path).entries == 499


def test_a_torn_value_that_is_itself_a_log_is_not_mistaken_for_records(tmp_path, path):
    inner = log_of(tmp_path / "inner", [b"v"] * 100).read_bytes()
    log = log_of(path, [b"kept", inner])
    log.write_bytes(log.read_bytes()[:-500])
    assert contents(path) == {key(0): b"kept"}


# With 117, the hole takes only the last byte of one record.
@pytest.mark.parametrize("size", [100, 117, 20_000])
def test_a_hole_ends_recovery_with_a_warning_and_the_log_is_kept(path, caplog, size):
    log = log_of(path, [b"v" * size] * 200)
    data = bytearray(log.read_bytes())
    data[4 * 4096 : 5 * 4096] = bytes(4096)
    whole = sum(offset <= 4 * 4096 for offset in offsets(log, "batch")[1:])
    log.write_bytes(data)
    with DB.open(path) as db:
        assert list(db.keys()) == [key(i) for i in range(whole)]
    assert "hole" in caplog.text
    assert (path / "lost" / log.name).read_bytes() == data


@pytest.mark.parametrize("at", [0, 4, 5, 6, 20, 9000])
def test_a_flip_beside_a_value_of_zeros_is_not_taken_for_a_hole(path, at):
    with DB.open(path) as db:
        db.put(b"zeros", bytes(12_000))
        db.put(b"after", b"")
    log = only(path, "*.log")
    flip(log, at, 0x10)
    with pytest.raises(CorruptionError) as caught:
        DB.open(path)
    assert (caught.value.path, caught.value.offset) == (str(log), 0)


def test_log_records_round_trip_at_every_block_boundary(tmp_path):
    for room in range(16):
        records = [b"a" * (32768 - 7 - room), b"", b"b" * 3, b"c" * 70_000]
        write_records(tmp_path / "log", records)
        assert records_of(tmp_path / "log") == records
