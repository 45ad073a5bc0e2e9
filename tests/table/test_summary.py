"""A table's summary is checked against the table, and can be lost without losing data."""

import random
import struct

import pytest

import minilsm
from minilsm import DB, CorruptionError
from minilsm.base.coding import hash32
from minilsm.table.summary import SUMMARY_NAME, Summary, SummaryBuilder

from support.blocks import meta_blocks, with_trailer
from support.stores import contents, flip, key, only

MODEL = {b"a": b"small", b"b": b"large" * 2000, b"d": b"small"}


@pytest.fixture
def table(path, no_helper):
    with DB.open(path) as db:
        db.update({b"c": b"deleted", **MODEL})
        with db.snapshot():
            db.delete(b"c")
            db.flush()
    return only(path, "*.ldb")


def test_the_layout_is_the_documented_one(table):
    offset, size = meta_blocks(table)[SUMMARY_NAME]
    fields = struct.unpack("<64s3Q4QBI", table.read_bytes()[offset : offset + size])
    assert fields[1:] == (0, 3 << 8 | 1, 0, 5, 3, 5, 3, 6, 0xFFFFFFFF)
    bits = set()
    for name in (b"a", b"b", b"c", b"d"):
        h = hash32(name)
        for _ in range(6):
            h = (h ^ h >> 15) * 0x9E3779B1 % 2**32
            bits.add(h >> 23)
    assert int.from_bytes(fields[0], "little") == sum(1 << it for it in bits)


@pytest.mark.parametrize("make_key", [key, lambda i: random.Random(i).randbytes(9)])
def test_the_filter_passes_every_key_and_about_one_other_in_a_hundred(make_key):
    builder, hashes = SummaryBuilder(10), [hash32(make_key(i)) for i in range(10_000)]
    for h in hashes[::2]:
        builder.add_key(h, 1)
    summary = Summary(builder.finish(5000), 0)
    assert all(map(summary.may_contain, hashes[::2]))
    assert sum(map(summary.may_contain, hashes[1::2])) < 80


def test_damage_is_reported_and_repair_loses_nothing(path, table):
    offset, size = meta_blocks(table)[SUMMARY_NAME]
    for at in range(offset, offset + size + 5, 7):
        flip(table, at)
        with DB.open(path, read_only=True) as db:
            for read in (len, list, lambda db: db[b"a"]):
                with pytest.raises(CorruptionError, match=table.name):
                    read(db)
        assert [it.offset for it in minilsm.verify(path).problems] == [offset]
        flip(table, at)
    flip(table, offset)
    minilsm.repair(path)
    assert (contents(path), minilsm.verify(path).problems) == (MODEL, ())


@pytest.mark.parametrize(
    ("at", "lie", "complaint"),
    [
        (0, bytes(64), "filter rejects a key"),
        (64, b"\1\1", "misstates the block"),
        (73, b"\2", "misstates the block"),
        (88, b"\6", "counts"),
        (96, b"\2", "counts"),
        (104, b"\4", "counts"),
    ],
)
def test_verify_finds_a_lie_behind_a_valid_checksum(path, table, at, lie, complaint):
    offset, size = meta_blocks(table)[SUMMARY_NAME]
    data = bytearray(table.read_bytes())
    data[offset + at : offset + at + len(lie)] = lie
    data[offset : offset + size + 5] = with_trailer(bytes(data[offset : offset + size]))
    table.write_bytes(data)
    (problem,) = minilsm.verify(path).problems
    assert complaint in str(problem)
    minilsm.repair(path)
    assert (contents(path), minilsm.verify(path).problems) == (MODEL, ())


def test_a_table_without_its_end_gives_up_its_entries(path, table):
    table.write_bytes(table.read_bytes()[: sum(meta_blocks(table)[SUMMARY_NAME]) + 5])
    minilsm.repair(path)
    assert contents(path) == MODEL
