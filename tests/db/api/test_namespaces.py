"""Typed keys, and namespaces within transactions, batches and snapshots."""

import ctypes
import json
import pickle
import re
import warnings

import pytest

from minilsm import DB, ClosedError, Comparator, Error, Namespace, ReadOnlyError

from support.stores import TINY, fill

KEYS = {
    str: ["", "\0", "A", "a", "a\0", "é", "\uffff", "😀"],
    int: [-(10**30), -256, -1, 0, 1, 9, 10, 255, 256, 2**64],
    tuple: [(), ("a",), ("a", -1), ("a", 2, "x"), ("a", 10), ("a\0",), ("ab",)],
}


class Index:
    def __index__(self):
        return 5


@pytest.mark.parametrize("key_type", KEYS)
def test_keys_come_back_as_they_went_in_and_in_order(db, key_type):
    keys, space = KEYS[key_type], db.namespace("n/", json, key_type=key_type)
    db.update({"n.": "before", "n0": "after"})
    assert space.load((key, [at]) for at, key in reversed(list(enumerate(keys)))) == len(keys)
    assert list(space.items()) == [(key, [at]) for at, key in enumerate(keys)]
    assert list(space.keys(keys[1], keys[4], reverse=True)) == keys[3:0:-1]
    assert space.get_many([keys[2], keys[0]]) == [[2], [0]]
    assert (keys[2] in space.keys(), (keys[2], [2]) in space.items()) == (True, True)
    assert (1.5 in space.keys(), (keys[2], [3]) in space.items()) == (False, False)
    assert (space.popitem(), space.get_many(keys[:1], "none")) == ((keys[0], [0]), ["none"])


def test_a_tuples_prefix_is_whole_elements(db):
    space = db.namespace("n/", key_type=tuple)
    space.update(dict.fromkeys([*KEYS[tuple], (("a",),), (("a", None),)], b""))
    assert list(space.keys(prefix=("a",))) == KEYS[tuple][1:5]
    assert list(space.keys(("a", 0), ("b",), ("a",), reverse=True)) == KEYS[tuple][4:2:-1]
    assert (space.count(prefix=(("a",),)), space.count(prefix=())) == (1, 9)
    assert space.delete_range(prefix=("a",)) == 4 and ("a\0",) in space


def test_an_int_is_anything_with_index(db):
    numbers, tuples = db.namespace("", key_type=int), db.namespace("", key_type=tuple)
    numbers[Index()] = numbers[True] = b"x"
    assert (list(numbers), list(tuples), tuples[Index(),]) == ([1, 5], [(1,), (5,)], b"x")


@pytest.mark.parametrize(
    ("key_type", "key", "error", "words"),
    [
        (str, b"ada", TypeError, "b'ada'.*key_type=str.*bytes"),
        (str, "\ud800", ValueError, "ud800.*surrogates"),
        (int, "5", TypeError, "'5'.*key_type=int.*str"),
        (int, 5.0, TypeError, "5.0.*float"),
        (int, 1 << 100_000, ValueError, "limit of 255"),
        (tuple, "ada", TypeError, "'ada'.*key_type=tuple"),
        (tuple, (1, [2]), TypeError, r"\(1, \[2\]\).*not <class 'list'>"),
        (tuple, (bytes(1 << 24),), ValueError, "limit of 16777216"),
    ],
    ids=range(8),
)
def test_a_wrong_key_is_named(db, key_type, key, error, words):
    space = db.namespace("n/", key_type=key_type)
    good = KEYS[key_type][1]
    calls = [
        space.get,
        space.keys,
        space.setdefault,
        lambda it: space.update([(good, ""), (it, "")]),
    ]
    for call in calls:
        with pytest.raises(error, match=words) as raised:
            call(key)
        assert len(str(raised.value)) < 400
    assert len(db) == 0


@pytest.mark.parametrize(("key_type", "stored"), [(str, b"\xff"), (int, b"\x27"), (tuple, b"ada")])
def test_a_stored_key_that_does_not_decode_is_named_and_kept(db, key_type, stored):
    db[b"n/" + stored] = b"v"
    space = db.namespace("n/", key_type=key_type)
    for call in (lambda: list(space), lambda: dict(space.items()), space.popitem):
        with pytest.raises(ValueError, match=re.escape(repr(b"n/" + stored))):
            call()
    assert (len(space), bool(space), KEYS[key_type][0] in space.keys()) == (1, True, False)
    space.clear()
    assert len(db) == 0


def test_key_types_that_cannot_work_are_refused(path):
    with DB.open(path, comparator=Comparator("backwards", lambda a, b: (a < b) - (a > b))) as db:
        with pytest.raises(TypeError, match="key_type must be"):
            db.namespace("n/", key_type=float)
        with pytest.raises(ValueError, match="comparator"):
            db.namespace("n/", key_type=int)


def test_setdefault_without_a_default(db):
    assert (db.namespace("a/").setdefault("x"), db["a/x"]) == (b"", b"")
    assert (db.namespace("b/", json).setdefault("x"), db["b/x"]) == (None, b"null")


def test_within_a_transaction_all_is_written_or_nothing(db):
    users = db.namespace("u/", json, key_type=str)
    users.update(ada=1, bob=2)
    with pytest.raises(InterruptedError), db.transaction() as tx:
        mine = users.within(tx)
        mine["ada"] += 10
        with pytest.raises(TypeError):
            mine.update([("half", 0), ("bad", object())])
        assert (mine.setdefault("eve", 3), mine.pop("bob"), len(mine)) == (3, 2, 2)
        assert (dict(mine), dict(users)) == ({"ada": 11, "eve": 3}, {"ada": 1, "bob": 2})
        mine.clear()
        assert (bool(mine), bool(tx), list(tx)) == (False, True, [])
        for write in (lambda: users.put("x", 0), lambda: users.pop("ada"), users.clear):
            with pytest.raises(Error, match=r"within\(tx\)"):
                write()
        raise InterruptedError
    assert dict(users.within(db)) == {"ada": 1, "bob": 2}
    for call in (lambda: mine["ada"], mine.keys, lambda: mine.put("x", 0), mine.clear):
        with pytest.raises(ClosedError, match="inside"):
            call()


def test_a_batch_only_writes_and_a_snapshot_only_reads(db, tmp_path):
    users = db.namespace("u/", json, key_type=str)
    users["ada"] = 1
    with db.snapshot() as snapshot:
        with db.write_batch() as batch:
            new = users.within(batch)
            new.update(bob=2)
            del new["ada"], new["nobody"]
            for call in (new.keys, new.popitem, new.clear, lambda: new.get("bob")):
                with pytest.raises(TypeError, match=r"batch.*transaction"):
                    call()
            for call in (lambda: new.put("a", 1, sync=True), lambda: new.load({})):
                with pytest.raises(TypeError, match="end of its block"):
                    call()
        old = users.within(snapshot)
        assert (dict(old), dict(users)) == ({"ada": 1}, {"bob": 2})
        for call in (old.clear, old.popitem, old.update, lambda: old.put("a", 1)):
            with pytest.raises(ReadOnlyError, match="snapshot"):
                call()
    with DB.open(tmp_path / "other") as other, pytest.raises(ValueError, match="not of this"):
        users.within(other.transaction())
    with pytest.raises(TypeError, match="NoneType"):
        users.within(None)


@pytest.mark.parametrize("count", [0, 1, 4000])
@pytest.mark.sweep
def test_split_cuts_only_the_namespace_and_at_keys_of_its_type(path, count):
    with DB.open(path, **TINY) as db:
        fill(db, 5000)
        space = db.namespace("n/", key_type=tuple)
        space.load(((i % 7, str(i)), bytes(40)) for i in range(count))
        db.namespace("z/", key_type=int).load((i, bytes(40)) for i in range(5000))
        db.compact()
    with DB.open(path, read_only=True) as db:
        space = pickle.loads(pickle.dumps(db.namespace("n/", key_type=tuple)))
        counts = [space.count(*bounds) for bounds in space.split(4)]
        assert sum(counts) == count
        assert len(counts) == 1 if count < 2 else all(800 < it < 1200 for it in counts)
        with pytest.raises(ValueError, match="at least 1"):
            space.split(0)


def test_split_goes_by_what_its_target_sees(db):
    numbers = db.namespace("n/", key_type=int)
    numbers.update((i, bytes(100)) for i in range(400))
    with db.transaction() as tx:
        numbers.within(tx).update((i, bytes(100)) for i in range(400, 800))
        assert 390 < numbers.within(tx).split(2)[0][1] < 410
    with db.snapshot() as snapshot:
        numbers.update((i, bytes(100)) for i in range(800, 5000))
        assert 390 < numbers.within(snapshot).split(2)[0][1] < 410


def test_an_update_that_the_comparator_rejects_leaves_the_transaction_as_it_was(path):
    with DB.open(path, comparator=Comparator("ints", lambda a, b: int(a) - int(b))) as db:
        with db.transaction() as tx, pytest.raises(ValueError, match="int"):
            db.namespace("").within(tx).update([("1", ""), ("one", "")])
        assert len(db) == 0


def test_indexing_goes_through_a_subclasss_get(db):
    class Shouting(Namespace):
        def get(self, key, default=None):
            return super().get(key.upper(), default)

    db["A"] = b"1"
    assert Shouting(db, "", None)["a"] == b"1"


def test_a_number_as_a_bare_key_works_as_before_but_warns(db):
    with pytest.raises(TypeError, match="key_type=int"):
        db[5]
    numpy = pytest.importorskip("numpy")
    for number in (numpy.int64(5), numpy.float32(5), numpy.array(5), ctypes.c_int(5)):
        for mapping in (db, db.namespace("")):
            with pytest.warns(UserWarning, match="key_type=int") as warned:
                mapping[number] = b"five"
            assert [it.filename for it in warned] == [__file__]
            assert db.pop(memoryview(number).tobytes()) == b"five"
    with warnings.catch_warnings(action="error"):
        db.update([(numpy.arange(2), numpy.int64(5)), (numpy.bytes_(b"a"), b"")])
        db.namespace("n/", key_type=int)[numpy.int64(5)] = b"five"
        assert db.namespace("n/", key_type=int)[numpy.int32(5)] == b"five"


def test_zicts_lru_behaves_as_on_a_dict(db):
    zict = pytest.importorskip("zict")

    def use(store):
        store.update(a=b"1", b=b"2")
        cache = zict.LRU(2, store)
        cache["a"], cache["c"] = b"3", b"4"
        return dict(store), dict(cache), len(cache)

    assert use(db.namespace("n/", key_type=str)) == use({})


def test_a_zarr_group_behaves_as_on_a_dict(db):
    zarr = pytest.importorskip("zarr")

    def use(store):
        group = zarr.open_group(store, mode="a")
        for name in ("a", "sub/b", "sub/c"):
            group.create_dataset(name, data=list(range(10)), chunks=4)
        group.move("sub/b", "d")
        del group["sub/c"]
        group.attrs["unit"] = "m"
        again = zarr.open_group(store, mode="r")
        return list(again), again["d"][:].tolist(), dict(again.attrs), dict(store)

    assert use(db.namespace("n/", key_type=str)) == use({})


def test_an_error_from_the_codec_names_the_key(db):
    db.namespace("jobs/", key_type=int)[4815] = b"{oops"
    jobs = db.namespace("jobs/", json, key_type=int)
    reads = [jobs.get, jobs.pop, jobs.setdefault, lambda it: jobs.get_many([it])]
    reads += [lambda _: jobs.popitem(), lambda _: list(jobs.values()), lambda _: list(jobs.items())]
    for read in reads:
        with pytest.raises(json.JSONDecodeError, match="the key 4815 in the namespace b'jobs/'"):
            read(4815)
    with pytest.raises(TypeError, match="encode the value of the key 16 "):
        jobs.update({15: "fine", 16: object()})
