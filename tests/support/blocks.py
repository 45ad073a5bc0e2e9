"""Blocks of a table, made by hand."""

import struct

from librt.strings import BytesWriter

from minilsm.base.checksum import checksum
from minilsm.base.coding import write_varint
from minilsm.base.keys import Order, join_key
from minilsm.table.block_builder import BlockBuilder
from minilsm.table.format import FOOTER_SIZE, decode_footer
from minilsm.table.index import StoredIndex, read_metaindex

TABLE_SIZE = 1 << 30


def with_trailer(block):
    return block + b"\0" + struct.pack("<I", checksum(block + b"\0"))


def meta_blocks(file):
    """The offset and size of each meta block of a table, by its name."""
    data = file.read_bytes()
    metaindex, _ = decode_footer(data[-FOOTER_SIZE:], len(data))
    listed = read_metaindex(lambda at, size: data[at : at + size], "table", metaindex, len(data))
    return {name: (offset, size) for name, offset, size in listed}


def index_block(keys, restart_interval=1, extents=None):
    """By default the blocks have 100 bytes with their trailers, and lie end to end."""
    builder = BlockBuilder(restart_interval)
    for number, key in enumerate(keys):
        handle = BytesWriter()
        for field in extents[number] if extents else (100 * number, 95):
            write_varint(handle, field)
        builder.add_plain(join_key(key, 1), handle.getvalue())
    return builder.finish()


def stored_index(block):
    stored = with_trailer(block)
    return StoredIndex(
        lambda at, size: stored[at : at + size], "table", (0, len(block)), TABLE_SIZE, Order()
    )
