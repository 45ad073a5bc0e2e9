"""A table's index, as it is stored and once it is decoded."""

import bisect
import random
import tracemalloc

import pytest
from hypothesis import given
from hypothesis import strategies as st

from minilsm import DB, CorruptionError
from minilsm.base.key_search import SortedKeys
from minilsm.base.keys import Order
from minilsm.table.decoded_index import decoded
from minilsm.table.index import StoredIndex, _has_only_restarts

from support import engine
from support.blocks import index_block, stored_index
from support.disk import replace_reads
from support.stores import key

# Few distinct pieces, so that keys share prefixes and tie in their first eight bytes.
keys = st.lists(st.sampled_from([b"\0", b"a", b"\xff", b"same8byt"]), max_size=5).map(b"".join)


@given(keys, st.lists(keys, max_size=40), st.lists(keys), st.sampled_from([1, 2, 16]))
def test_both_forms_agree_with_a_sorted_list(prefix, suffixes, others, restart_interval):
    listed = sorted(prefix + it for it in suffixes)  # a key's versions can fill several blocks
    stored = stored_index(index_block(listed, restart_interval))
    assert (decoded(stored) is stored) == (not listed)
    for index in (stored, decoded(stored)):
        assert index.listed() == [(it, 100 * number, 95) for number, it in enumerate(listed)]
        for wanted in listed + others + [prefix + it for it in others]:
            number = index.find(wanted)
            assert number == bisect.bisect_left(listed, wanted)
            assert number == len(listed) or index.ends_at(number, wanted) == (wanted in listed)


@pytest.mark.parametrize("count", [1, 15, 16, 17, 255, 256, 257, 4095, 4096, 4097])
def test_the_search_tree_is_right_on_both_sides_of_each_new_level(count):
    listed = [key(2 * i + 1) for i in range(count)]
    search = SortedKeys(listed, Order())
    assert [search.find(key(i)) for i in range(2 * count + 2)] == [
        i // 2 for i in range(2 * count + 2)
    ]


def test_blocks_with_gaps_between_them_are_found():
    index = stored_index(index_block([b"a", b"b"], extents=[(0, 95), (4096, 95)]))
    assert decoded(index).listed() == [(b"a", 0, 95), (b"b", 4096, 95)]


@pytest.mark.parametrize("restart_interval", [1, 2])
@pytest.mark.parametrize("bad", [(100, 96), (0, 95), (100, 1 << 40)])
def test_a_bad_handle_fails_only_the_reads_beside_it(bad, restart_interval):
    extents = [(0, 95), bad, (200, 95), (300, 95)]
    index = decoded(stored_index(index_block([b"a", b"b", b"c", b"d"], restart_interval, extents)))
    assert index.extent(index.find(b"d")) == (300, 95)
    for locate in (index.extent, index.offset):
        with pytest.raises(CorruptionError, match="table"):
            locate(index.find(b"b"))


@pytest.mark.parametrize("size", [0, 119, 120, 20_000])
def test_an_index_with_only_restarts_is_kept_as_it_is_whatever_its_key_sizes(size):
    listed = [bytes([it]) * size for it in range(3)]
    assert _has_only_restarts(index_block(listed, 1))
    assert not _has_only_restarts(index_block(listed, 2))


@pytest.fixture
def many_blocks(path, no_helper):
    """One table of 4,000 blocks."""
    with DB.open(path, block_size=64) as db:
        db.load((key(i), bytes(64)) for i in range(4000))
    with DB.open(path, block_cache_size=0) as db:
        yield db


def test_an_index_is_decoded_only_for_a_table_that_is_searched_often(many_blocks):
    db, rng = many_blocks, random.Random(0)
    (file,) = engine.view(db).version.files()
    forms = []
    for count in (400, 200):
        assert all(db[key(rng.randrange(4000))] == bytes(64) for _ in range(count))
        forms.append(engine.store(db).tables.with_table(file, lambda table: type(table.index)))
    assert [it is StoredIndex for it in forms] == [True, False]


@pytest.mark.parametrize("gets", [1, 1000])
@pytest.mark.sweep
def test_an_open_table_keeps_no_object_for_a_block(many_blocks, gets):
    tracemalloc.start()
    try:
        assert all(key(i) in many_blocks for i in range(gets))
        kept = tracemalloc.take_snapshot().traces
    finally:
        tracemalloc.stop()
    assert len(kept) < 400
    assert sum(it.size for it in kept) < 40 * 4000


def test_a_filter_is_read_only_once_a_key_is_missing(path, no_helper, monkeypatch):
    with DB.open(path, max_file_size=1024, compression=None) as db:
        db.load((key(2 * i), bytes(300)) for i in range(20_000))
    reads = []
    replace_reads(monkeypatch, lambda pread, *args: reads.append(args) or pread(*args))

    def reads_for(number):
        reads.clear()
        assert (db.get(key(number)) is None) == (number % 2 == 1)
        return len(reads)

    with DB.open(path, read_only=True, block_cache_size=0) as db:
        opening = [reads_for(200 * i + 2) for i in range(100)]
        assert opening == [5] * 64 + [3] * 36  # footer, index, metaindex, filter and block
        assert [reads_for(200 * 99 + 3) for _ in range(3)] == [1, 2, 0]


def test_a_damaged_block_fails_no_key_that_its_filter_rules_out(path, no_helper):
    with DB.open(path, compression=None) as db:
        db.load((key(2 * i), bytes(300)) for i in range(200))
    (table,) = path.glob("*.ldb")
    table.write_bytes(b"damage" + table.read_bytes()[6:])
    with DB.open(path, read_only=True) as db:
        for sound in (db.get, lambda it: db.get_many([it])[0]):
            assert all(key(2 * i) in db for i in range(100, 200))
            assert sound(key(1)) is None
        assert all(key(2 * i) in db for i in range(100, 200))
        with pytest.raises(CorruptionError):
            db.get(key(2))
