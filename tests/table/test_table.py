import zlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from minilsm import CorruptionError, UnsupportedError
from minilsm.base.coding import hash32
from minilsm.base.keys import Order, join_key
from minilsm.table.block import BlockCursor, search_block
from minilsm.table.block_builder import BlockBuilder
from minilsm.table.bloom import Filter, FilterBuilder
from minilsm.table.compression import CODECS, KINDS, codec_of, compress, decompress
from minilsm.table.lookup import Lookup

from support.stores import noise

# Keys that look like tags, so that LevelDB's prefix sharing runs from a key on into its tag.
keys = st.lists(st.sampled_from([b"\0", b"\x01", b"\x02", b"z" * 9]), max_size=4).map(b"".join)
entries = st.dictionaries(st.tuples(keys, st.integers(0, 3)), st.none() | st.binary(max_size=150))


@given(entries, st.lists(keys), st.integers(1, 5), st.booleans())
def test_a_block_agrees_with_a_sorted_list(stored, others, interval, share_tags):
    rows = sorted(
        (
            (key, sequence << 8 | (value is not None), value)
            for (key, sequence), value in stored.items()
        ),
        key=lambda row: (row[0], -row[1]),
    )
    builder = BlockBuilder(interval)
    for key, tag, value in rows:
        if share_tags:
            builder.add_plain(join_key(key, tag), value or b"")
        else:
            builder.add(key, tag, value or b"")
    block, cursor = builder.finish(), BlockCursor(Order())
    cursor.load(block)
    cursor.check_restarts()

    def walk(valid, step):
        while valid:
            yield cursor.key, cursor.tag, cursor.value() if cursor.tag & 1 else None
            valid = step()

    assert list(walk(cursor.seek_before(None), cursor.prev)) == rows[::-1]
    for key in {row[0] for row in rows} | set(others):
        before = [row for row in rows if row[0] < key]
        assert list(walk(cursor.seek(key), cursor.next)) == rows[len(before) :]
        assert list(walk(cursor.seek_before(key), cursor.prev)) == before[::-1]
        for sequence in range(4):
            seen = [value for it, tag, value in rows if it == key and tag >> 8 <= sequence]
            lookup = Lookup(key, sequence, True)
            assert search_block(block, lookup, Order()) == bool(seen)
            assert lookup.value == (seen[0] if seen else None)


def test_a_filter_keeps_every_key_and_rejects_nearly_all_others():
    builder = FilterBuilder(10)
    for i in range(2000):
        builder.add(hash32(b"key%d" % i))
    bloom = Filter(builder.finish())
    assert all(bloom.may_contain(0, hash32(b"key%d" % i)) for i in range(2000))
    assert sum(bloom.may_contain(0, hash32(b"other%d" % i)) for i in range(5000)) < 100


@pytest.mark.parametrize("codec", CODECS)
@pytest.mark.parametrize(
    "size", [200, 4096, 70_000, pytest.param(40_000_000, marks=pytest.mark.sweep)]
)
def test_codecs_round_trip_and_skip_what_does_not_shrink(codec, size):
    data = b"ab" * (size // 2)
    stored = compress(data, codec) or data
    assert (len(stored) < size) == (codec != "none")
    assert codec_of(stored, KINDS[codec]) == codec
    assert decompress(stored, KINDS[codec]) == data
    assert compress(noise(size), codec) is None


def test_the_two_meanings_of_block_type_two():
    data = b"hello " * 100
    assert decompress(zlib.compress(data), 2) == data
    assert decompress(compress(data, "zstd"), 2) == data


@pytest.mark.parametrize(
    ("stored", "kind"),
    [
        (b"\xff\xff\xff\xff\x0f" + b"\0a", 1),
        (b"\x28\xb5\x2f\xfd\xe0" + (1 << 40).to_bytes(8, "little") + b"\x01\0\0", 2),
        (b"\x28\xb5\x2f\xfd\xa0" + (1 << 31).to_bytes(4, "little") + b"\x01\0\0", 2),
    ],
)
def test_a_declared_size_is_checked_before_it_is_allocated(stored, kind):
    with pytest.raises(CorruptionError, match="impossible size"):
        decompress(stored, kind)


def test_a_codec_that_we_lack_is_named():
    with pytest.raises(UnsupportedError, match="codec 7"):
        decompress(b"x", 7)
