"""Whatever the bytes, and even behind valid checksums, only CorruptionError may come out."""

import random
import shutil
import struct
from contextlib import suppress

import pytest

import minilsm
from minilsm import DB, CorruptionError, UnsupportedError
from minilsm.base.checksum import checksum
from minilsm.base.coding import hash32
from minilsm.base.keys import Order
from minilsm.db.log.batch import decode_batch
from minilsm.db.version.edit import decode_edit
from minilsm.table.block import BlockCursor, decode_block, search_block
from minilsm.table.block_builder import BlockBuilder
from minilsm.table.bloom import Filter, FilterBuilder
from minilsm.table.compression import CODECS, KINDS, compress, decompress
from minilsm.table.decoded_index import decoded
from minilsm.table.format import decode_footer
from minilsm.table.large_value import (
    pack_large_value,
    peek_entry,
    read_large_value,
    unpack_large_value,
)
from minilsm.table.lookup import Lookup
from minilsm.table.summary import Summary, SummaryBuilder

from support.blocks import TABLE_SIZE, index_block, meta_blocks, stored_index, with_trailer
from support.stores import fill, key, only, records_of, write_records

NASTY = [b"\0" * 4, b"\xff" * 4, b"\xff" * 8 + b"\x7f", b"\xff" * 10, b"\x80", b"\xff\xff\xff\x7f"]


def mutate(rng, data, keep_size=False):
    out = bytearray(data)
    for _ in range(rng.choice([1, 1, 2, 5])):
        at = (
            rng.randrange(len(out) + 1)
            if rng.random() < 0.8
            else max(len(out) - rng.randint(1, 12), 0)
        )
        piece = rng.choice([*NASTY, *[rng.randbytes(1)] * 6, bytes([rng.randrange(12)])])
        out[at : at + (len(piece) if keep_size else rng.choice([0, 1, len(piece), 50]))] = piece
    return bytes(out[: len(data)] if keep_size else out)


def fuzz(seeds, decode, rounds=3000):
    rng, refused = random.Random(0), 0
    for _ in range(rounds):
        try:
            decode(mutate(rng, rng.choice(seeds)))
        except CorruptionError:
            refused += 1
    assert 0 < refused < rounds


@pytest.fixture
def small(tmp_path, disk):
    with DB.open(tmp_path / "small", block_size=256, compression=None) as db:
        for seed in range(2):
            fill(db, 40, 10, seed)
            db.compact() if seed == 0 else db.flush()
        with db.write_batch() as batch:
            batch.put(b"a", b"b" * 200)
            batch.delete(key(3))
        db.put(b"c", b"d")
    return tmp_path / "small"


def test_batches(small):
    fuzz(records_of(only(small, "*.log")), decode_batch)


def test_version_edits(small):
    fuzz(records_of(only(small, "MANIFEST-*")), decode_edit)


@pytest.mark.parametrize("use", ["search", "forward", "backward", "index"])
def test_blocks(use):
    builder = BlockBuilder(3)
    for i in range(12):
        builder.add(key(i // 2), (20 - i) << 8 | 1, b"v" * i * i)

    def decode(block):
        cursor = BlockCursor(Order())
        cursor.load(block)
        if use == "index":
            decode_block(block, 100)
            cursor.check_restarts()
        for target in (key(0), key(3), b"z", None):
            if use == "search":
                search_block(block, Lookup(target or b"", 10, True), Order())
            elif use != "index":
                valid = cursor.seek(target) if use == "forward" else cursor.seek_before(target)
                while valid:
                    cursor.value()
                    valid = cursor.next() if use == "forward" else cursor.prev()

    fuzz([builder.finish()], decode)


@pytest.mark.parametrize("interval", [1, 3])
@pytest.mark.parametrize("decode_first", [False, True])
def test_indexes(interval, decode_first):
    def use(block):
        index = stored_index(block)
        index = decoded(index) if decode_first else index
        for target in (b"", key(3), key(4) + b".", b"z"):
            if (number := index.find(target)) < index.count:
                index.ends_at(number, target)
                offset, size = index.extent(number)
                assert 0 <= offset <= offset + size < TABLE_SIZE
        index.listed()

    fuzz([index_block([key(i) for i in range(20)], interval)], use)


def test_large_values():
    builder = BlockBuilder(16)
    builder.add(b"key", 1 << 8 | 1, b"v" * 40)

    def decode(block):
        stored = with_trailer(block)
        large = read_large_value(lambda at, size: stored[at : at + size], 0, len(block))
        apart, whole = Lookup(b"key", 1, True), Lookup(b"key", 1, True)
        found = search_block(block, whole, Order())
        if large is not None:
            assert search_block(large.rest, apart, Order()) == found
            assert whole.value is None or whole.value == large.value

    block = builder.finish()
    fuzz([block], lambda it: decode(it.rjust(len(block), b"\0")))


def test_compressed_large_values():
    builder, value = BlockBuilder(16), b"value" * 2000
    builder.add(b"key", 1 << 8 | 1, value)
    head = builder.finish()[: -len(value) - 8]

    def decode(stored):
        peek_entry(lambda at, size: (stored + b"\1")[at : at + size], 0, len(stored))
        large = unpack_large_value(stored, KINDS["snappy"], "table")
        block, lookup = decompress(stored, KINDS["snappy"]), Lookup(b"key", 1, True)
        if large is not None and search_block(block, lookup, Order()):
            assert lookup.value in (None, large.value)

    stored = b"".join(pack_large_value(head, value))
    assert unpack_large_value(stored, KINDS["snappy"], "table").value == value
    fuzz([stored, compress(head + value + bytes(8), "snappy")], decode)


def test_summaries():
    builder = SummaryBuilder(10)
    for i in range(60):
        builder.add_key(hash32(key(i)), i << 8 | i % 2)
    for tag in (0, 5 << 8 | 1, 0):
        builder.add_block(tag)

    def decode(block):
        summary = Summary(block, 3)
        assert 0 <= summary.live_keys <= summary.entries
        assert all(summary.lone_tag(i) & 0xFF in (0, 1) for i in range(3))
        [summary.may_contain(it) for it in (0, 12345, 2**32 - 1)]

    fuzz([builder.finish(60)], decode)


def test_filters():
    builder = FilterBuilder(10)
    for i in range(9):
        builder.add(hash32(key(i)))
        builder.start_block(i * 1500)
    fuzz([builder.finish()], lambda it: [Filter(it).may_contain(i << 11, 12345) for i in range(9)])


@pytest.mark.parametrize("codec", CODECS[1:])
def test_codecs(codec):
    stored = compress(b"".join(key(i) for i in range(200)), codec)
    fuzz([stored], lambda it: decompress(it, KINDS[codec]), 1500)


def damage_table(rng, file):
    data = bytearray(file.read_bytes())
    metaindex, index = decode_footer(bytes(data[-48:]), len(data))
    blocks = [(it["offset"], it["size"]) for it in minilsm.dump(file) if it["type"] == "block"]
    blocks += [*meta_blocks(file).values(), metaindex, index, index, None]
    if block := rng.choice(blocks):
        start, end = block[0], sum(block) + 1  # with the codec byte
        data[start:end] = mutate(rng, data[start:end], keep_size=True)
        data[end : end + 4] = struct.pack("<I", checksum(bytes(data[start:end])))
    else:
        data[-48:-38] = mutate(rng, data[-48:-38], keep_size=True)
    file.write_bytes(data)


def damage_records(rng, file):
    if rng.random() < 0.3:
        file.write_bytes(mutate(rng, file.read_bytes()))
        return
    records = records_of(file)
    at = rng.randrange(len(records))
    records[at] = mutate(rng, records[at])
    write_records(file, records)


def use_everything(path, mmap):
    with DB.open(path, mmap=mmap) as db:
        db.get_many(map(key, range(0, 40, 7)))
        for i in range(0, 40, 5):
            db.get(key(i))
        list(db.items()), list(db.items(reverse=True)), db.approximate_size(key(3), key(30))
        len(db)
        db.put(b"x", b"y")
        db.compact()


@pytest.mark.parametrize(
    ("pattern", "mmap"), [("*.ldb", True), ("*.ldb", False), ("*.log", False), ("MANIFEST-*", True)]
)
@pytest.mark.sweep
def test_whole_files(small, path, pattern, mmap):
    rng, refused = random.Random(0), 0
    for _ in range(250):
        shutil.copytree(small, path)
        file = rng.choice(sorted(path.glob(pattern)))
        (damage_table if pattern == "*.ldb" else damage_records)(rng, file)
        # Behind a valid checksum, another codec or comparator is what the file really says.
        with suppress(UnsupportedError):
            list(minilsm.dump(file))
            minilsm.verify(path)
            try:
                use_everything(path, mmap)
            except CorruptionError:
                refused += 1
                minilsm.repair(path)
                use_everything(path, mmap)
        shutil.rmtree(path)
    assert refused > 50
