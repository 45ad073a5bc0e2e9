import logging
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

import pytest

from minilsm import DB, ClosedError, Comparator, Error

from support import engine
from support.stores import TINY, contents, eventually, fill, key, open_files

WRITES = {
    "put": lambda db: db.put(b"k", b"other"),
    "batch": lambda db: db.update(k=b"other"),
    "load": lambda db: db.load({b"k": b"other"}),
    "delete": lambda db: db.delete(b"k"),
    "pop": lambda db: db.pop(b"k", None),
    "delete_range": lambda db: db.delete_range(prefix=b"k"),
}


def on_threads(count, work):
    with ThreadPoolExecutor(count) as pool:
        return list(pool.map(work, range(count)))


def test_eight_threads_count_to_the_exact_total(path, restless):
    def count(thread):
        for i in range(300):
            with db.transaction() as tx:
                tx[b"n"] = b"%d" % (int(tx.get(b"n", b"0")) + 1)
            db.put(key(thread), key(i))

    with DB.open(path, **TINY) as db:
        on_threads(8, count)
    assert contents(path) == {b"n": b"2400", **{key(it): key(299) for it in range(8)}}


@pytest.mark.parametrize("shared", [False, True])
def test_of_several_racing_deletions_of_a_key_only_one_succeeds(path, restless, shared):
    def delete_all(thread):
        db, deleted = handles[thread % len(handles)], []
        start.wait()
        for name in names:
            with suppress(KeyError):
                del db[name]
                deleted.append(name)
        return deleted

    names, start = [key(i) for i in range(300)], threading.Barrier(4)
    with ExitStack() as stack:
        handles = [stack.enter_context(DB.open(path, shared=shared)) for _ in range(1 + shared)]
        handles[0].load((name, b"job") for name in names)  # into a table, so that reads can switch
        assert sorted(it for its in on_threads(4, delete_all) for it in its) == names


def test_each_item_is_popped_once_and_one_default_wins(db, restless):
    db.update((key(i), b"") for i in range(800))
    popped = on_threads(8, lambda _: [db.popitem()[0] for _ in range(100)])
    assert sorted(it for its in popped for it in its) == [key(i) for i in range(800)]
    seen = on_threads(8, lambda it: [db.setdefault(key(i), key(it)) for i in range(100)])
    assert seen == [list(db.values())] * 8
    taken = on_threads(8, lambda _: sum(db.pop(key(i), None) is not None for i in range(100)))
    assert sum(taken) == 100


def test_it_reads_its_own_writes_and_nobody_else_does(path):
    folded = Comparator("folded", lambda a, b: (a.lower() > b.lower()) - (a.lower() < b.lower()))
    with DB.open(path, comparator=folded) as db:
        db.update(a=b"1", b=b"2")
        with pytest.raises(KeyError), db.transaction() as tx:
            tx[b"A"] = b"new"
            del tx[b"b"]
            assert (tx[b"a"], b"b" in tx, tx.get(b"b", 0)) == (b"new", False, 0)
            assert on_threads(1, lambda _: dict(db)) == [dict(db)] == [{b"a": b"1", b"b": b"2"}]
            del tx[b"b"]
        assert dict(db) == {b"a": b"1", b"b": b"2"}
        for outside in (tx, db.transaction()):
            with pytest.raises(ClosedError, match="with"):
                outside.put(b"k", b"lost")


@pytest.mark.parametrize("write", WRITES)
def test_other_writers_wait_and_ones_own_write_is_an_error(db, write):
    with db.transaction() as tx:
        tx[b"k"] = b"mine"
        with pytest.raises(Error, match="transaction open"):
            WRITES[write](db)
        thread = threading.Thread(target=WRITES[write], args=(db,))
        thread.start()
        eventually(lambda: engine.turns_queued(db) == 2)
        assert b"k" not in db
    thread.join()
    assert db.get(b"k") == (b"other" if write in ("put", "batch", "load") else None)


def test_closing_ends_the_wait_and_drops_the_transaction(db, path):
    with ThreadPoolExecutor(1) as pool, pytest.raises(ClosedError), db.transaction() as tx:
        tx[b"k"] = b""
        waiting = pool.submit(db.put, b"other", b"")
        eventually(lambda: engine.turns_queued(db) == 2)
        db.close()
        assert isinstance(waiting.exception(), ClosedError)
    assert contents(path) == {}


def test_a_forgotten_transaction_lets_others_go_on(db):
    db.transaction().__enter__().put(b"k", b"")
    db.put(b"other", b"")
    assert list(db) == [b"other"]


def test_nothing_is_logged_while_a_handler_could_be_waiting_for_the_turn(path, caplog, no_helper):
    queued = []
    caplog.set_level(logging.INFO, "minilsm")
    with DB.open(path, **TINY) as db:
        caplog.handler.addFilter(lambda record: queued.append(engine.turns_queued(db)))
        for i in range(400):
            db.setdefault(key(i), bytes(50))
        db.clear()
    caplog.handler.filters.clear()
    assert set(queued) == {0}


@pytest.mark.parametrize("count", [10, 3000])
@pytest.mark.sweep
def test_a_range_is_deleted_and_counted(path, count):
    with DB.open(path, **TINY) as db:
        model = fill(db, count + 10)
        with db.snapshot() as before:
            assert db.count(key(5), key(count + 5)) == count
            assert db.delete_range(key(5), key(count + 5)) == count
            assert (before.count(), db.count(), db.delete_range(prefix=b"x")) == (count + 10, 10, 0)
        with pytest.raises(ValueError, match="clear"):
            db.delete_range()
    assert contents(path) == {k: v for k, v in model.items() if not key(5) <= k < key(count + 5)}
    assert sum(it.stat().st_size for it in path.glob("*.ldb")) < 10_000


@pytest.mark.parametrize("reverse", [False, True])
def test_deletions_that_were_dropped_hide_nothing_from_later_scans(db, reverse):
    model = fill(db, 300)
    with pytest.raises(InterruptedError), db.transaction() as tx:
        for name in sorted(model, reverse=reverse)[:200]:
            assert next(tx.keys(reverse=reverse)) == name
            del tx[name]
        tx[key(150)] = b"again"  # inside what the scans have learnt to jump over
        assert next(tx.items(reverse=reverse)) == (key(150), b"again")
        keys = tx.keys()
        assert (key(150) in keys, key(151) in keys, tx.count()) == (True, False, 101)
        raise InterruptedError
    assert dict(db.items(reverse=reverse)) == model
    assert len(list(keys)) == 101


def test_closing_the_database_closes_a_transactions_iterators(db, path):
    fill(db, 300)
    db.flush()
    with db.transaction() as tx:
        next(keys := tx.keys())
    db.close()
    with pytest.raises(ClosedError):
        next(keys)
    assert open_files(path) == []
