"""Chromium's IndexedDB opens in its own order, and no key's place is guessed."""

import itertools
import json
import pickle
import random

import pytest

import minilsm
from minilsm import DB, Comparator, UnsupportedError, plyvel
from minilsm.base.indexeddb import INDEXEDDB, _cached_rank, _compare

from support import indexeddb
from support.indexeddb import GLOBAL, INDEX, ITEMS, KEYS, NEW_TYPE, RECORDS, array, ids, number
from support.stores import TINY, all_files, cli, contents, flip, only

UNPLACEABLE = [
    b"",
    b"text",
    b"\0\1",
    GLOBAL,
    GLOBAL + b"\7",
    GLOBAL + b"\0more",
    ids(0, 1, 1) + number(1),
    ids(1, 0, 0) + b"\6",
    ids(1, 0, 0) + b"\x32\1",
    ids(1, 1, 4) + number(1),
    ids(1 << 63, 1, 1) + number(1),
    RECORDS + b"\7",
    RECORDS + number(1)[:-1],
    RECORDS + number(1) + b"\0",
    RECORDS + number(float("nan")),
    RECORDS + b"\1" + b"\xff" * 8 + b"\x7f",
    RECORDS + array(number(1), b"\7"),
    RECORDS + b"\4\2" + number(1),
    RECORDS,
    b"1700000000",  # three ids and nothing else
    b"\x20\1\0\1\1" + number(1),  # an id that is padded
    RECORDS + b"\1\x81\0\0b",  # a varint that is padded
    INDEX + number(1) + b"\x80",
    INDEX + number(1) + b"\0\7",
]
SITE = "https_example.org_0.indexeddb.leveldb"
where_stored = pytest.mark.parametrize("tables", [False, True], ids=["log", "tables"])


def lose_manifest(path):
    only(path, "MANIFEST-*").unlink()


def order_named_in(path):
    return next(minilsm.dump(only(path, "MANIFEST-*")))["comparator"]


@pytest.mark.sweep
def test_every_kind_of_key_has_its_place():
    for before, after in itertools.combinations(KEYS, 2):
        assert INDEXEDDB.compare(before, after) < 0 < INDEXEDDB.compare(after, before)
    assert INDEXEDDB.equal(INDEX + number(1) + b"\1", INDEX + number(1) + b"\2")


@pytest.mark.sweep
def test_a_mangled_key_is_placed_consistently_or_refused():
    rng, placed = random.Random(0), 0
    for _ in range(300):
        key = bytearray(rng.choice(KEYS)[: rng.randrange(1, 40)])
        key[rng.randrange(len(key))] = rng.choice([0, 1, 4, 7, 128, 255])
        try:
            gaps = [INDEXEDDB.compare(it, bytes(key)) for it in KEYS]
        except UnsupportedError:
            with pytest.raises(UnsupportedError):
                INDEXEDDB.check(bytes(key))
        else:
            placed += 1
            assert gaps == sorted(gaps)
    assert 50 < placed < 300


@where_stored
@pytest.mark.sweep
def test_reading_needs_no_comparator(path, tmp_path, tables):
    indexeddb.write(path, tables)
    records = [it for it in KEYS if it.startswith(RECORDS)]
    assert minilsm.verify(path).problems == ()
    with DB.open(path, read_only=True) as db, pickle.loads(pickle.dumps(db)) as copy:
        assert list(db.items()) == list(copy.items(start=b"")) == ITEMS
        assert list(db.keys(reverse=True)) == KEYS[::-1]
        assert [db[key] for key in KEYS] == [value for _, value in ITEMS]
        assert list(db.keys(RECORDS, ids(1, 1, 2))) == list(db.keys(prefix=RECORDS)) == records
        assert db.count(ids(2, 0, 0)) == 2
        assert sum(db.count(*it) for it in db.split(4)) == len(KEYS)
        assert db.get(b"text") is db.get(RECORDS + number(3)) is None
        db.checkpoint(tmp_path / "copy")
    assert list(contents(tmp_path / "copy").items()) == ITEMS


def test_writing_keeps_the_order_and_a_reader_follows(path):
    model = indexeddb.write(path)
    new = {ids(3, 1, 1) + number(it): b"new" for it in range(-200, 200)}
    with DB.open(path, read_only=True) as reader, DB.open(path, **TINY) as db:
        db.load(new.items())
        assert db.delete_range(ids(3, 1, 1) + number(100), ids(4, 0, 0)) == 100
        db.compact()
        reader.refresh()
        assert list(reader.keys(ids(3, 0, 0), ids(4, 0, 0))) == list(new)[:300]
        assert len(reader) == len(model) + 300
    assert (order_named_in(path), minilsm.verify(path).problems) == (b"idb_cmp1", ())


def test_zero_and_minus_zero_are_one_key(path):
    model = indexeddb.write(path)
    with DB.open(path) as db:
        db[RECORDS + number(-0.0)] = b"newer"
        del db[RECORDS + array(number(1), number(-0.0))]
        assert db[RECORDS + number(0)] == b"newer"
    del model[RECORDS + number(0)], model[RECORDS + array(number(1), number(0))]
    assert dict(minilsm.read_items(path)) == {**model, RECORDS + number(-0.0): b"newer"}


def test_either_zero_finds_the_other_in_a_log_with_or_without_new_types(path):
    for count in (0, 1):
        model = indexeddb.write(path / str(count), False, [GLOBAL + b"\x33"][:count])
        with DB.open(path / str(count), read_only=True) as db:
            assert db[RECORDS + number(-0.0)] == model[RECORDS + number(0)]


@pytest.mark.skipif(minilsm.COMPILED, reason="compiled methods cannot be replaced")
def test_a_log_is_indexed_and_sorted_without_comparing_its_keys(path, monkeypatch):
    indexeddb.write(path, tables=False)
    compared = []
    monkeypatch.setattr(INDEXEDDB, "_custom", lambda a, b: compared.append(a) or _compare(a, b))
    with DB.open(path, read_only=True) as db:
        assert db.get(RECORDS + number(3)) is None
        assert next(db.keys()) == KEYS[0]
    assert len(compared) < 10


def test_long_keys_are_not_kept_in_memory():
    _cached_rank.cache_clear()
    for size in (500, 600):
        INDEXEDDB.check(RECORDS + indexeddb.binary(bytes(size)))
        assert _cached_rank.cache_info().currsize == 1


def test_a_new_database_under_chromiums_name_is_warned_of(tmp_path, caplog):
    DB.open(tmp_path / SITE).close()
    assert ["Chromium will reject it" in it for it in caplog.messages] == [True]


def test_every_command_works(path, tmp_path):
    indexeddb.write(path)
    key = (RECORDS + number(3)).hex()
    (tmp_path / "keys").write_text(key)
    for command, *arguments in [
        ["put", "--hex", key, "ff"],
        ["explain", "--hex", key],
        ["history", "--hex", key],
        ["advise", "--hex", tmp_path / "keys"],
        ["backup", tmp_path / "backup"],
        ["export", tmp_path / "all.jsonl"],
        ["delete", "--hex", key],
        ["import", tmp_path / "all.jsonl"],
        *([it] for it in ("stats", "scan", "compact", "repair", "verify")),
    ]:
        assert cli(command, path, *arguments).exit_code == 0, command
    assert cli("get", path, "--hex", key).stdout == "ff\n"
    assert cli("count", path).stdout == f"{len(KEYS) + 1}\n"


def test_the_plyvel_adapter_follows_the_order(path):
    indexeddb.write(path)
    low, high = RECORDS + number(1), RECORDS + number(256)
    with plyvel.DB(str(path)) as db:
        assert list(db) == ITEMS
        assert list(db.iterator(start=low, stop=high)) == ITEMS[KEYS.index(low) : KEYS.index(high)]
        for prefix in (b"\0\1", RECORDS + b"\3", RECORDS + b"\1\1"):
            expected = [it for it in ITEMS if it[0].startswith(prefix)]
            assert list(db.snapshot().iterator(prefix=prefix)) == expected
            backwards = db.prefixed_db(prefix).iterator(reverse=True)
            assert [(prefix + key, value) for key, value in backwards] == expected[::-1]


def test_a_callers_own_comparator_of_that_name_is_used(path):
    own = Comparator("idb_cmp1", lambda a, b: (a < b) - (a > b))
    with DB.open(path, comparator=own) as db:
        db.update({b"a": b"", b"b": b""})
        db.compact()
    lose_manifest(path)
    minilsm.repair(path, comparator=own)
    assert minilsm.verify(path, comparator=own).problems == ()
    assert list(contents(path, comparator=own)) == [b"b", b"a"]


def test_a_key_that_cannot_be_placed_is_never_written(path):
    model = indexeddb.write(path)
    with DB.open(path) as db:
        for key in UNPLACEABLE:
            for write in (db.delete, lambda it: db.put(it, b""), lambda it: db.load([(it, b"")])):
                with pytest.raises(UnsupportedError, match="no place in the order idb_cmp1"):
                    write(key)
        with pytest.raises(UnsupportedError):
            db.delete_range(RECORDS + b"\7")
    assert contents(path) == model


@where_stored
@pytest.mark.parametrize("has_manifest", [True, False])
def test_stored_keys_of_a_new_type_stop_writers_and_no_export(path, tables, has_manifest, caplog):
    model = indexeddb.write(path, tables, NEW_TYPE)
    (path / "LOCK").unlink()
    if not has_manifest:
        lose_manifest(path)
    before = all_files(path)
    for call in [minilsm.repair, DB.open][: 1 + has_manifest]:
        with pytest.raises(UnsupportedError, match=r"0001010107.*minilsm export"):
            call(path)
    assert len(minilsm.verify(path).problems) == (not has_manifest)
    assert "the order of some keys was not checked" in caplog.text
    exported = cli("export", path, *["--salvage"] * (not has_manifest)).stdout.splitlines()
    assert len([json.loads(it) for it in exported]) == len(model)
    assert dict(minilsm.read_items(path, salvage=True)) == model
    assert {it.key: it.value for it in minilsm.history(path) if it.live} == model
    assert all_files(path) == before


def test_a_lookup_beside_keys_of_a_new_type_is_right_or_refused(path):
    indexeddb.write(path, True, NEW_TYPE[:1])
    with DB.open(path, read_only=True) as db:
        assert all(db[key] == value for key, value in ITEMS if not key.startswith(RECORDS))
        with pytest.raises(UnsupportedError):
            db.get(NEW_TYPE[1])


@where_stored
@pytest.mark.parametrize("harm", ["lost", "emptied", "name garbled", "checksum garbled"])
@pytest.mark.sweep
def test_repair_and_verify_work_out_that_it_is_an_indexeddb(path, tables, harm):
    indexeddb.write(path, tables)
    manifest = only(path, "MANIFEST-*")
    if harm == "lost":
        manifest.unlink()
    elif harm == "emptied":
        manifest.write_bytes(b"")
    else:
        for offset in range(9, 15) if harm == "name garbled" else [0]:
            flip(manifest, offset)
    assert len(minilsm.verify(path).problems) == 1
    minilsm.repair(path)
    assert (order_named_in(path), list(contents(path).items())) == (b"idb_cmp1", ITEMS)


@pytest.mark.parametrize(
    "keys",
    [
        KEYS[:8],
        [RECORDS + number(it) for it in range(5)],
        [*KEYS[:3], *NEW_TYPE],
        [GLOBAL + b"\xc9" + indexeddb.name("https_a_0@1") + b"\0", *NEW_TYPE],
    ],
    ids=["no databases", "only records", "versions and new types", "a name and new types"],
)
def test_part_of_an_indexeddb_is_never_made_bytewise(path, keys):
    with DB.open(path) as db:
        db.update(dict.fromkeys(keys, b"\5"))
    lose_manifest(path)
    if NEW_TYPE[0] in keys:
        with pytest.raises(UnsupportedError, match="idb_cmp1"):
            minilsm.repair(path)
    else:
        minilsm.repair(path)
        assert order_named_in(path) == b"idb_cmp1"


@where_stored
@pytest.mark.parametrize(
    "keys",
    [
        *([it.to_bytes(size, "big") for it in range(300)] for size in (4, 5, 6, 8, 16)),
        [it.to_bytes(5, "big") for it in range(7)],
        [(0x32000000 + it).to_bytes(8, "big") for it in range(300)],
        [(0x010101 + it).to_bytes(4, "big") for it in range(3)],
        [bytes(it) for it in range(20)],
        *([form % it for it in range(10)] for form in (b"17%08d", b"%09d", b"key%09d")),
        *([b"user:%08d" % it + end for it in range(10)] for end in (b"", b"\0", b"\5")),
    ],
)
def test_numbers_and_text_that_look_like_ids_stay_bytewise(path, tables, keys):
    with DB.open(path) as db:
        db.update(dict.fromkeys(keys, b"\5"))
        if tables:
            db.flush()
    lose_manifest(path)
    minilsm.repair(path)
    assert (order_named_in(path), list(contents(path))) == (b"leveldb.BytewiseComparator", keys)


@pytest.mark.parametrize(
    ("keys", "order"),
    [(KEYS[:3], b"idb_cmp1"), ([], b"idb_cmp1"), ([b"text"], b"leveldb.BytewiseComparator")],
)
def test_the_folders_name_decides_where_no_key_speaks_against_it(tmp_path, keys, order):
    with DB.open(path := tmp_path / SITE) as db:
        db.update(dict.fromkeys(keys, b"\5"))
    lose_manifest(path)
    minilsm.repair(path)
    assert order_named_in(path) == order


def test_a_bytewise_copy_of_an_indexeddb_stays_bytewise(path):
    with DB.open(path) as db:
        db.update(ITEMS)
        db.flush()
    lose_manifest(path)
    minilsm.repair(path)
    assert list(contents(path)) == sorted(KEYS)


@pytest.mark.parametrize("keys", [KEYS, [b"a", b"b", b"c"]], ids=["IndexedDB's", "text"])
def test_tables_in_no_known_order_are_refused(path, keys):
    with DB.open(path, comparator=Comparator("mine", lambda a, b: (a < b) - (a > b))) as db:
        db.update(dict.fromkeys(keys, b"\5"))
        db.flush()
    lose_manifest(path)
    before = all_files(path)
    for call in (minilsm.repair, minilsm.verify):
        with pytest.raises(UnsupportedError, match="export --salvage"):
            call(path)
    assert all_files(path) == before
