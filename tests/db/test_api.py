import array
import logging
import mmap
import os
import pickle
import shelve
from pathlib import Path

import pytest

import minilsm
from minilsm import DB, ClosedError, ExistsError, NotFoundError, ReadOnlyError
from minilsm.cache import ShardedLRUCache

from support.stores import TINY, contents, files, fill, key, noise, tables_by_level


def test_any_bytes_like_or_str_is_stored_and_bytes_come_back(db):
    class Sub(bytes):
        pass

    given = [
        b"k",
        bytearray(b"l"),
        memoryview(b"xmxm")[1::2],
        "ñ",
        array.array("H", [1]),
        Sub(b"s"),
    ]
    for it in given:
        db.put(it, it)
    expected = [b"k", b"l", b"mm", "ñ".encode(), array.array("H", [1]).tobytes(), b"s"]
    assert [db.get(it) for it in given] == expected
    assert {type(part) for item in db.items() for part in item} == {bytes}


def test_a_buffer_is_copied_when_it_is_put(db):
    buffer = bytearray(b"before")
    with db.write_batch() as batch:
        batch.put(b"batched", buffer)
        db.put(b"put", buffer)
        buffer[:] = b"later"
    assert list(db.values()) == [b"before"] * 2


@pytest.mark.parametrize("wrong", [None, 3, 1.5, [1], object()])
def test_other_types_are_refused(db, wrong):
    for call in (db.get, db.delete, db.explain, db.cursor().seek, lambda it: db.put(b"k", it)):
        with pytest.raises(TypeError, match="bytes-like or str"):
            call(wrong)
    assert not db


def test_empty_keys_and_values_work(path):
    with DB.open(path) as db:
        db.put(b"", b"")
        assert (db.get(b"", "absent"), b"" in db) == (b"", True)
    with DB.open(path) as db:
        db.compact()
        assert list(db.items()) == list(db.items(reverse=True)) == [(b"", b"")]


def test_it_is_a_mapping_that_a_shelf_can_use(path):
    with shelve.Shelf(DB.open(path)) as shelf:
        shelf.update(a={"x": [1]}, b=2, c=3)
        del shelf["b"]
        with pytest.raises(KeyError):
            del shelf["b"]
    with shelve.Shelf(DB.open(path)) as shelf:
        assert (dict(shelf), len(shelf), "b" in shelf) == ({"a": {"x": [1]}, "c": 3}, 2, False)
        with pytest.raises(KeyError):
            shelf["b"]


def test_a_batch_is_all_or_nothing(db):
    with pytest.raises(ZeroDivisionError), db.write_batch() as batch:
        batch.put(b"dropped", b"1")
        1 / 0  # noqa: B018
    with db.write_batch(sync=True) as batch:
        batch.put(b"a", b"1")
        batch.put(b"b", b"2")
        batch.delete(b"a")
        assert not db
    assert dict(db.items()) == {b"b": b"2"}
    for unentered in (batch, db.write_batch()):
        with pytest.raises(ClosedError, match="with"):
            unentered.put(b"lost", b"")


def test_a_cursor_off_the_keys_has_no_key(db):
    db.put(b"a", b"1")
    cursor = db.cursor()
    assert (cursor.valid(), cursor.first(), cursor.next()) == (False, True, False)
    for call in (cursor.key, cursor.value, cursor.next, cursor.prev):
        with pytest.raises(ValueError, match="no key"):
            call()


def test_everything_raises_after_close(path):
    with DB.open(path, **TINY) as db:
        fill(db, 200)
        snapshot, cursor, keys, batch = db.snapshot(), db.cursor(), db.keys(), db.write_batch()
        cursor.first()
        next(keys)
        batch.__enter__().put(b"k", b"v")
    db.close()
    calls = [db.items, db.cursor, db.snapshot, db.flush, db.compact, db.stats, db.refresh]
    calls += [db.write_batch, db.approximate_size, snapshot.keys, cursor.next, cursor.key]
    calls += [keys.__next__, lambda: db.get(b"k"), lambda: db.put(b"k", b"v")]
    for call in [*calls, lambda: batch.__exit__(None, None, None)]:
        with pytest.raises(ClosedError):
            call()


def test_an_iterator_outlives_its_snapshot(db):
    db.put(b"k", b"old")
    with db.snapshot() as snapshot:
        values = snapshot.values()
    db.put(b"k", b"new")
    db.compact()
    assert list(values) == [b"old"]
    with pytest.raises(ClosedError, match="snapshot"):
        snapshot.get(b"k")


def test_creating_and_not_creating(path):
    for options in ({"create_if_missing": False}, {"read_only": True}):
        with pytest.raises(NotFoundError):
            DB.open(path, **options)
    assert not path.exists()
    DB.open(str(path / "and" / "parents"), error_if_exists=True).close()
    with pytest.raises(ExistsError):
        DB.open(path / "and" / "parents", error_if_exists=True)


def test_a_file_in_the_way_is_a_storage_error(path):
    path.write_text("precious")
    with pytest.raises(minilsm.StorageError) as caught:
        DB.open(path)
    assert caught.value.filename == str(path)
    assert path.read_text() == "precious"


def test_read_only_changes_no_byte_and_takes_no_lock(path):
    with DB.open(path, **TINY) as db:
        model = fill(db, 300)
    (path / "LOCK").unlink()
    before = files(path)
    with DB.open(path, read_only=True) as db:
        assert dict(db.items()) == model
        for call in (db.flush, db.compact, db.write_batch, lambda: db.delete(b"k")):
            with pytest.raises(ReadOnlyError):
                call()
        assert files(path) == before
        DB.open(path).close()


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"cache_size": 1}, TypeError),
        ({"read_only": "no"}, TypeError),
        ({"block_size": 4096.0}, TypeError),
        ({"block_cache": {}}, TypeError),
        ({"comparator": min}, TypeError),
        ({"compression": 1}, TypeError),
        ({"compression": "lz4"}, ValueError),
        ({"write_buffer_size": 0}, ValueError),
        ({"write_buffer_size": "lots"}, ValueError),
        ({"max_open_files": 3}, ValueError),
        ({"bloom_bits_per_key": -1}, ValueError),
        ({"lock_timeout": float("nan")}, ValueError),
        ({"block_cache": ShardedLRUCache(1), "block_cache_size": 1}, ValueError),
    ],
)
def test_a_wrong_option_is_named_before_anything_is_created(path, options, error):
    with pytest.raises(error, match=next(iter(options))):
        DB.open(path, **options)
    assert not path.exists()


def test_calling_the_class_points_to_open(path):
    with pytest.raises(TypeError, match=r"DB\.open"):
        DB(path)


@pytest.mark.parametrize(
    ("text", "size"), [("64MiB", 1 << 26), ("1.5 k", 1536), ("2MB", 2 * 10**6)]
)
def test_sizes_may_have_units(path, text, size):
    with DB.open(path, block_cache_size=text) as db:
        assert db.stats().block_cache.capacity == size


def test_limits_are_refused_before_anything_is_written(path, db):
    before = files(path)
    with mmap.mmap(-1, minilsm.MAX_VALUE_SIZE + 1) as huge:  # never touched, so never allocated
        with pytest.raises(ValueError, match="limit"):
            db.put(b"k", huge)
    with pytest.raises(ValueError, match="limit"):
        db.put(bytes(minilsm.MAX_KEY_SIZE + 1), b"")
    value = bytes(1 << 24)
    with pytest.raises(ValueError, match="batch"), db.write_batch() as batch:
        for _ in range(minilsm.MAX_BATCH_SIZE // len(value)):
            batch.put(b"k", value)
    assert files(path) == before


@pytest.mark.sweep
def test_the_largest_key_and_a_256_mib_value_work(path):
    big_key, value = b"k" * minilsm.MAX_KEY_SIZE, noise(1 << 20) * 256
    with DB.open(path) as db:
        db.put(big_key, value)
        assert contents(path) == {big_key: value}  # from the log
    with DB.open(path) as db:
        assert sum(tables_by_level(db)) == 1
        assert db.get(big_key) == value
    minilsm.destroy(path)


def test_approximate_size_follows_the_range(path):
    with DB.open(path, compression=None, max_file_size="64KiB") as db:
        fill(db, 2000, size=100)
        assert db.approximate_size() == 0
        db.compact()
        whole = db.approximate_size()
        assert whole == sum(it.stat().st_size for it in path.glob("*.ldb"))
        assert db.approximate_size(key(500), key(1000)) == pytest.approx(whole / 4, rel=0.1)
        assert db.approximate_size(key(1000), key(500)) == db.approximate_size(b"x", b"y") == 0


def test_work_is_counted_logged_and_reported_as_progress(path, caplog):
    caplog.set_level(logging.INFO, "minilsm")
    seen = []
    with DB.open(path, **TINY) as db:
        fill(db, 600)
        db.compact(progress=lambda done, total: seen.append((done, total)))
        stats = db.stats()
    assert caplog.text.count("flushed") == stats.flushes > 5
    assert "compacted" in caplog.text
    assert stats.write_amplification == pytest.approx(
        1 + stats.compacted_bytes / stats.flushed_bytes
    )
    assert 0 < stats.stall_seconds < stats.compaction_seconds
    assert seen == sorted(seen)
    assert seen[-1][0] == seen[-1][1] > 0


def test_chdir_after_opening_is_harmless(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with DB.open("relative", **TINY) as db:
        os.chdir(Path("relative"))
        model = fill(db, 300)
    assert contents(tmp_path / "relative") == model


def test_stray_files_are_left_alone(path):
    strays = {".DS_Store": b"1", "notes.log": b"2", "7.log": b"3", "000001.ldb.bak": b"4"}
    strays["20240101.log"] = b"09:00 started\n"
    path.mkdir()
    for name, data in strays.items():
        (path / name).write_bytes(data)
    with DB.open(path, **TINY) as db:
        fill(db, 300)
        db.compact()
    minilsm.repair(path)
    minilsm.destroy(path)
    assert files(path) == strays


def test_errors_survive_pickling():
    error = pickle.loads(pickle.dumps(minilsm.CorruptionError("bad", "f.ldb", 7)))
    assert (error.reason, error.path, error.offset) == ("bad", "f.ldb", 7)
    assert pickle.loads(pickle.dumps(minilsm.StorageError(28, "full", "f"))).errno == 28


def test_flags_are_taken_as_true_or_false_in_both_builds(db):
    db.put(b"a", b"1", sync=1)
    with db.write_batch(sync=None) as batch:
        batch.put(b"b", b"2")
    assert (db.get(b"a", fill_cache=0), list(db.keys(reverse=1))) == (b"1", [b"b", b"a"])
    assert list(reversed(db)) == [b"b", b"a"]
    cache = ShardedLRUCache(16, strict_capacity_limit=0)
    cache.release(cache.insert(b"k", 1, 1), erase_if_last_ref=1)
    assert cache.total_charge() == 0
