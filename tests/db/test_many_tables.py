"""Work that must not grow with the number of tables, counted in calls."""

import sys

import pytest

from minilsm import COMPILED, DB, Comparator

from support import engine
from support.stores import key, tables_by_level


def make(path, tables, **options):
    with DB.open(path, max_file_size=1024, block_size=512, compression=None, **options) as db:
        db.load((key(i), bytes(1024)) for i in range(2 * tables))
        db.compact()
        assert sum(tables_by_level(db)) == tables


def flush_one_key(db):
    db.put(key(7), b"new")
    db.flush()


def delete_and_flush(db):
    db.delete(key(7))
    db.flush()
    db.put(key(8), b"pays for a step")


def compact_one_table(db):
    flush_one_key(db)
    db.compact(key(7), key(8))


def measure(disk, tables, action, count, **options):
    """Count the work of `action`, once it has been done before."""
    path = disk.root / str(tables)
    make(path, tables, **options)
    with DB.open(path, **options) as db:
        action(db)
        engine.finish_idle_work(db)
        disk.runner.restart()
        return count(lambda: action(db))


@pytest.mark.parametrize("action", [flush_one_key, delete_and_flush, compact_one_table])
def test_system_calls(disk, action):
    def calls(work):
        disk.calls.clear()
        work()
        return [it for it in disk.calls if it != "pread"]

    few, many = (measure(disk, tables, action, calls) for tables in (20, 200))
    assert len(many) <= len(few)
    assert "listdir" not in many and "unlink" in many


@pytest.mark.parametrize("action", [flush_one_key, compact_one_table])
def test_comparisons_of_keys(disk, action):
    seen = []
    counting = Comparator("counting", lambda a, b: seen.append(a) or (a > b) - (a < b))

    def comparisons(work):
        seen.clear()
        work()
        return len(seen)

    few, many = (measure(disk, it, action, comparisons, comparator=counting) for it in (40, 400))
    assert 0 < many < 2 * few


@pytest.mark.skipif(COMPILED, reason="compiled code cannot be traced")
@pytest.mark.parametrize("action", [flush_one_key, delete_and_flush])
def test_lines_of_the_engine(disk, action):
    def lines(work):
        seen, before = [], sys.gettrace()

        def trace(frame, event, argument):
            if frame.f_globals["__name__"].startswith("minilsm."):
                seen.append(event)
            return trace

        sys.settrace(trace)
        try:
            work()
        finally:
            sys.settrace(before)
        return len(seen)

    few, many = (measure(disk, tables, action, lines) for tables in (20, 600))
    assert 1000 < many < few + 200


def test_opening_another_programs_database_opens_hardly_any_table(disk, plyvel):
    path = disk.root / "db"
    make(path, 200)
    plyvel.DB(str(path)).close()
    disk.calls.clear()
    with DB.open(path):
        assert disk.calls.count("open") < 30


def test_a_table_that_a_reader_held_is_removed_without_a_listing(disk):
    path = disk.root / "db"
    make(path, 20)
    with DB.open(path) as db:
        flush_one_key(db)
        keys, before = db.keys(), set(path.glob("*.ldb"))
        db.compact()
        assert before < set(path.glob("*.ldb"))
        assert len(list(keys)) == 40
        disk.calls.clear()
        flush_one_key(db)
        assert before.isdisjoint(path.glob("*.ldb")) and "listdir" not in disk.calls
