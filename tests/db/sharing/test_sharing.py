"""What sharers see of each other. Two handles in one process lock as two processes do."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

import minilsm
from minilsm import DB, ClosedError, Comparator, LockedError, ReadOnlyError, UnsupportedError
from minilsm.db.sharing.side_file import CLAIMS

from support import engine
from support.sharers import paused, share, unused_tables
from support.stores import TINY, cli, contents, eventually, files, fill, key, only, open_files
from support.windows import not_on_windows


@pytest.fixture
def pair(path):
    with share(path) as first, share(path) as second:
        yield first, second


def test_every_kind_of_read_sees_the_last_write(path, tmp_path, pair):
    def copied(db):
        db.checkpoint(tmp_path / "copy")
        return contents(tmp_path / "copy")[b"k"]

    reads = [
        lambda db: db[b"k"],
        lambda db: db.get_many([b"k"])[0],
        lambda db: next(db.values(b"k")),
        lambda db: db.snapshot().get(b"k"),
        lambda db: db.explain(b"k").value,
        lambda db: db.namespace(b"k")[b""],
        copied,
    ]
    with share(path, read_only=True) as reader:
        for i, read in enumerate(reads):
            fill(pair[i % 2], 100, seed=i)
            pair[i % 2].put(b"k", key(i))
            assert read(reader) == key(i) == pair[1 - i % 2].get(b"k")
        with pytest.raises(ReadOnlyError):
            reader.put(b"k", b"")


def test_transactions_and_pops_are_atomic_across_handles(path, pair):
    def work(db):
        taken = []
        for i in range(100):
            with db.transaction() as tx:
                tx["count"] = str(int(tx.get("count", b"0")) + 1)
            taken += [db.namespace("job/").popitem()[0], db.setdefault(key(i), str(id(db)))]
        return taken

    pair[0].update((b"job/" + key(i), b"") for i in range(400))
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(work, pair * 2))
    assert pair[0]["count"] == b"400"
    assert sorted(job for it in results for job in it[::2]) == [key(i) for i in range(400)]
    assert all(it[1::2] == results[0][1::2] for it in results)


def test_nothing_but_a_write_waits_for_a_transaction(path, pair):
    pair[0].put(b"k", b"old")
    script = "with share().transaction() as tx: tx['k'] = 'new'; pause()\npause()"
    with paused(path, script) as other, ThreadPoolExecutor(1) as pool:
        write = pool.submit(pair[0].put, b"later", b"")
        with share(path) as newcomer:
            assert dict(newcomer) == dict(pair[0]) == {b"k": b"old"}
        assert not write.done()
        other.stdin.write("\n"), other.stdin.flush()
        write.result()
        assert pair[1].get_many([b"k", b"later"]) == [b"new", b""]


def test_close_ends_another_threads_wait_for_the_write_lock(path, pair):
    with paused(path, "with share().transaction(): pause()"), ThreadPoolExecutor(1) as pool:
        write = pool.submit(pair[0].put, b"k", b"")
        pair[0].close()
        assert isinstance(write.exception(), ClosedError)


def test_a_thread_cannot_wait_for_itself_through_another_handle(pair):
    with pair[0].transaction(), pytest.raises(minilsm.Error, match="another handle"):
        pair[1].put(b"k", b"v")
    pair[1].put(b"k", b"v")


def test_a_busy_writer_lets_another_in(pair):
    def hog():
        while not done.is_set():
            with pair[0].transaction() as tx:
                tx["turns"] = str(int(tx.get("turns", b"0")) + 1)
                done.wait(0.005)

    done, waits = threading.Event(), []
    with ThreadPoolExecutor(2) as pool:
        hogs = [pool.submit(hog) for _ in range(2)]
        eventually(lambda: "turns" in pair[1])
        for _ in range(21):
            asked = int(pair[1]["turns"])
            with pair[1].transaction() as tx:
                waits.append(int(tx["turns"]) - asked)
        done.set()
    assert [it.result() for it in hogs] == [None, None]
    assert sorted(waits)[10] <= 2  # counted in turns


def test_snapshots_and_iterators_outlast_compactions_and_then_free_their_tables(path, pair):
    old = fill(pair[0], 600)
    with share(path, read_only=True, max_open_files=16) as reader:
        snapshot, twin, items = reader.snapshot(), reader.snapshot(), pair[1].items()
        twin.close()
        for seed in range(1, 4):
            new = fill(pair[0], 600, seed=seed)
            pair[0].compact()
        assert len(unused_tables(path, reader)) < 80  # later garbage is not held back
        assert dict(items) == old
        pair[0].compact()
        assert (dict(snapshot), dict(reader)) == (old, new)
        del snapshot
        eventually(lambda: not unused_tables(path, pair[0]))


def test_no_other_sharer_removes_a_table_that_a_merge_is_writing(disk):
    def let_go_and_look(call):
        if call == "write":
            old_views.clear()  # so the merge next finds obsolete tables, and tidies up its claims
            for number in engine.pending_tables(db):
                claimed.append(locks.is_locked(CLAIMS + number))

    with share(disk.root / "db") as db:
        locks, claimed = engine.byte_locks(db), []
        fill(db, 300)
        old_views = [engine.view(db)]
        db.compact()
        disk.before = lambda call: engine.scheduler(db).compaction and let_go_and_look(call)
        db.compact()
    assert len(claimed) > 10 and all(claimed)


def test_an_idle_sharer_holds_no_space_back(path, pair):
    fill(pair[0], 600)
    with share(path, read_only=True) as reader:
        assert len(reader) == len(pair[1]) == 600
        pair[1].put(b"k", b"")
        pair[0].clear()
        pair[0].compact()
        eventually(lambda: not list(path.glob("*.ldb")))
        eventually(lambda: not [it for it in open_files(path) if "deleted" in it])
        assert len(reader) == 0


@pytest.mark.parametrize("read", [lambda db: db[b"k"], lambda db: db.get_many([b"k"])[0]])
def test_a_get_whose_table_is_removed_under_it_reads_again(path, pair, monkeypatch, read):
    pair[0].put(b"k", b"old")
    pair[0].flush()
    find, calls = minilsm.fs.exists, []

    def compact_first(name):
        if name.endswith(".ldb") and not calls:
            calls.append(name)
            pair[0].put(b"k", b"new")
            pair[0].compact()
            assert not os.path.exists(name)
        return find(name)

    with share(path, read_only=True) as reader:
        engine.store(reader).directory._has_sst = None  # so that opening a table first looks for it
        monkeypatch.setattr("minilsm.fs.exists", compact_first)
        assert read(reader) == b"new"


def test_a_reader_that_came_first_finds_new_tables_that_end_in_sst(path, plyvel):
    with plyvel.DB(str(path), create_if_missing=True) as theirs:
        theirs.put(b"a", b"1")
    (path / "LOG").unlink()  # so that it could be a database of Java's iq80, which needs .sst
    with share(path, read_only=True) as reader, share(path) as writer:
        writer.put(b"b", b"2")
        assert list(path.glob("*.sst"))
        assert dict(reader.items()) == {b"a": b"1", b"b": b"2"}


def test_sharers_follow_each_new_log_where_tables_end_in_sst(path, plyvel):
    plyvel.DB(str(path), create_if_missing=True).close()
    (path / "LOG").unlink()
    with share(path, **TINY) as one, share(path, **TINY) as other:
        for number in range(400):
            writer, reader = (one, other) if number % 2 else (other, one)
            writer.put(key(number), bytes(500))
            assert key(number) in reader
        assert one.stats().flushes + other.stats().flushes > 5
    assert list(path.glob("*.sst")) and len(contents(path)) == 400


def test_readers_alone_change_no_file_and_see_a_later_writer(path):
    with DB.open(path) as db:
        db.put(b"k", b"old")
        db.flush()
    before = files(path)
    with share(path, read_only=True) as reader, reader.snapshot() as snapshot:
        assert reader[b"k"] == b"old"
        assert {it.name for it in path.iterdir()} == {*before, "LOCK.shared"}
        for value in (b"new", b"newer"):
            with share(path) as writer:
                writer.put(b"k", value)
                writer.compact()
            assert (reader[b"k"], snapshot[b"k"]) == (value, b"old")


def test_sharers_and_exclusive_writers_exclude_each_other(path):
    with share(path):
        with pytest.raises(LockedError, match="this process has it open with shared=True"):
            DB.open(path)
    with paused(path, "db = share(); db['k'] = 'shared'; pause()"):
        for call in (DB.open, minilsm.repair, minilsm.destroy):
            with pytest.raises(LockedError, match="open it with shared=True too"):
                call(path)
    with paused(path, "db = minilsm.open(path, lock_timeout=60); db['j'] = 'alone'; pause()"):
        with pytest.raises(LockedError, match="another writer"):
            share(path)
    with share(path, lock_timeout=60) as db:  # which must not believe the old side file
        assert dict(db) == {b"j": b"alone", b"k": b"shared"}
    minilsm.destroy(path)
    assert not path.exists()


def test_leveldb_opens_it_only_after_the_last_sharer_has_gone(path, plyvel):
    with paused(path, "db = share(); db.update((str(i), 'v') for i in range(999)); pause()") as one:
        with pytest.raises(plyvel.Error):
            plyvel.DB(str(path))
        one.kill(), one.wait()
    with plyvel.DB(str(path), paranoid_checks=True) as theirs:
        assert len(list(theirs)) == 999
        with pytest.raises(LockedError):
            share(path)
        theirs.put(b"theirs", b"")
    with share(path) as first, share(path) as second:
        first.put(b"ours", b"")
        assert len(second) == 1001


def test_the_last_to_close_protects_the_log(path, pair):
    pair[0].put(b"k", b"v" * 100)
    pair[0].close(), pair[1].close()
    assert open_files(path) == []
    log = only(path, "*.log")
    log.write_bytes(log.read_bytes()[:-1])
    with pytest.raises(minilsm.CorruptionError, match="close"):
        share(path)


def test_the_writing_commands_join(path, tmp_path, pair):
    (tmp_path / "rows.csv").write_text("key,value\na,1\nb,2\n")
    for command in (
        ["put", "c", "3"],
        ["import", tmp_path / "rows.csv"],
        ["delete", "a"],
        ["compact"],
    ):
        assert cli(command[0], path, *command[1:], "--lock-timeout=0").exit_code == 0
    assert dict(pair[0]) == {b"b": b"2", b"c": b"3"}


def test_another_comparator_is_refused_and_other_options_may_differ(path, pair):
    with pytest.raises(UnsupportedError, match="comparator"):
        share(path, comparator=Comparator("other", lambda a, b: 0))
    with pytest.raises(minilsm.ExistsError):
        share(path, error_if_exists=True)
    with DB.open(path, shared=True, compression="zstd", mmap=True) as other:
        for seed, db in enumerate([other, *pair, other]):
            assert fill(db, 500, seed=seed) == dict(pair[0])
    assert minilsm.verify(path).problems == ()


@not_on_windows("cannot remove LOCK while it is held")
@pytest.mark.parametrize("name", ["LOCK", "LOCK.shared"])
@pytest.mark.sweep
def test_nobody_joins_after_a_lock_file_was_removed(path, pair, name):
    (path / name).unlink()
    with pytest.raises(LockedError, match="was removed"):
        share(path)


@not_on_windows("has no mountinfo")
@pytest.mark.parametrize("kind", [b"nfs4", b"fakeowner", b"prl_fs", b"cifs", b"fuse.sshfs"])
def test_a_network_file_system_is_refused(path, monkeypatch, kind):
    monkeypatch.setattr("minilsm.fs.mounts._linux_mount", lambda device: (kind, b""))
    with pytest.raises(UnsupportedError, match="network file system"):
        share(path)
    assert not path.exists()
