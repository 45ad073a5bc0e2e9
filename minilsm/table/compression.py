"""Block compression. The byte that follows a block, `kind` in the code, names its codec:

    0  none
    1  snappy
    2  zstd in LevelDB, zlib in Mojang's older fork; the first bytes tell which
    4  raw deflate, in Mojang's fork

Before memory is allocated for the size that a block declares, that size is checked against what
the block's bytes could hold. The cramjam library aborts the process on running out of memory, so
the buffer for a large block is allocated by Python, which raises MemoryError instead.
"""

from __future__ import annotations

import io
import operator
import zlib
from collections.abc import Callable
from typing import Any, Final

import cramjam
from mypy_extensions import i64

from minilsm.base.build import FREE_THREADED
from minilsm.base.coding import read_varint
from minilsm.errors import CorruptionError, UnsupportedError
from minilsm.table.sizes import LARGE_BLOCK

NONE: Final = "none"
SNAPPY: Final = "snappy"
ZSTD: Final = "zstd"
ZLIB: Final = "zlib"
OLD_ZLIB: Final = "old-zlib"  # not an option: written only where a database already uses it
CODECS: Final = (NONE, SNAPPY, ZSTD, ZLIB, OLD_ZLIB)

KINDS: Final = {NONE: 0, SNAPPY: 1, ZSTD: 2, ZLIB: 4, OLD_ZLIB: 2}


# A zstd or zlib block may expand to MAX_RATIO times its stored size, plus one of these slacks.
MAX_RATIO: Final = 32
DATA_SLACK: Final = 5 << 28  # room for the largest value and key
INDEX_SLACK: Final = 1 << 27

_MAX_SNAPPY_RATIO: Final = 22  # 64 bytes from a 3-byte copy
_ZSTD_MAGIC: Final = b"\x28\xb5\x2f\xfd"
_ZSTD_BLOCK: Final = 1 << 17
_INFLATED_AT_ONCE: Final = 1 << 25  # a block that inflates to more is measured first
# Input for one step of measuring; that input inflates to at most 17 MB.
_DEFLATED_STEP: Final = 1 << 14

# python-snappy wraps these two functions. Calling them directly saves a tenth of a block read.
_snappy: Final[Callable[[bytes], Any]] = cramjam.snappy.compress_raw
_unsnappy: Final[Callable[[bytes], Any]] = cramjam.snappy.decompress_raw
_concat: Final[Callable[..., Any]] = operator.concat  # b"" + buffer is quicker than bytes(buffer)

_Buffer = bytearray | memoryview


def compress(contents: bytes, codec: str) -> bytes | None:
    """Return the compressed block, or None if `codec` does not save over an eighth of the size."""
    size = len(contents)
    packed: bytes
    if codec == SNAPPY and size < LARGE_BLOCK:
        packed = _concat(b"", _snappy(contents))
    elif codec == SNAPPY:
        packed = _via_buffer(cramjam.snappy.compress_raw_into, contents, size + size // 6 + 32)
    elif codec == ZSTD:
        packed = _via_buffer(_zstd_into, contents, size + size // 128 + 512)
        packed = _with_content_size(packed, size)
    elif codec == NONE:
        return None
    else:
        packed = zlib.compress(contents, wbits=-15 if codec == ZLIB else 15)
    return packed if len(packed) < size - size // 8 else None


def _zstd_into(contents: bytes, out: _Buffer) -> Any:
    return cramjam.zstd.compress_into(contents, out, 1)


def _via_buffer(convert: Callable[[bytes, _Buffer], Any], source: bytes, room: int) -> bytes:
    """Return what `convert` writes into a new buffer of `room` bytes."""
    if FREE_THREADED:  # where cramjam refuses to write into a memoryview
        buffer = bytearray(room)
        size = convert(source, buffer)
        return memoryview(buffer)[:size].tobytes()
    out = io.BytesIO(bytes(room))  # a BytesIO hands its bytes over without a copy
    out.truncate(convert(source, out.getbuffer()))
    return out.getvalue()


def codec_of(stored: bytes, kind: i64) -> str:
    if kind == 1:
        return SNAPPY
    if kind == 0:
        return NONE
    if kind == 2:
        return ZSTD if stored.startswith(_ZSTD_MAGIC) else OLD_ZLIB
    if kind == 4:
        return ZLIB
    raise CorruptionError(f"unknown block codec {kind}")


def decompress(stored: bytes, kind: i64, slack: i64 = DATA_SLACK) -> bytes:
    if kind == 0:
        return stored
    if kind in (3, 5, 6, 7):
        raise UnsupportedError(f"block codec {kind} (RocksDB's bzip2, LZ4, Xpress or zstd)")
    codec = codec_of(stored, kind)
    try:
        if kind == 1:
            size, _ = read_varint(stored, 0, len(stored))
            _check_size(size, len(stored) * _MAX_SNAPPY_RATIO)
            if size < LARGE_BLOCK:
                contents: bytes = _concat(b"", _unsnappy(stored))
                return contents
            return _via_buffer(cramjam.snappy.decompress_raw_into, stored, size)
        limit = int(slack) + MAX_RATIO * len(stored)
        if codec == ZSTD:
            return _unzstd(stored, limit)
        return _inflate(stored, -15 if kind == 4 else 15, limit)
    except (cramjam.DecompressionError, zlib.error) as error:
        raise CorruptionError(f"bad {codec} data: {error}") from None


def _check_size(declared: int, possible: int) -> None:
    if declared > possible:
        raise CorruptionError(f"a block claims an impossible size of {declared}")


def _inflate(stored: bytes, window_bits: int, limit: int) -> bytes:
    stream = zlib.decompressobj(window_bits)
    contents = stream.decompress(stored, _INFLATED_AT_ONCE)
    if stream.eof:
        return contents
    # A deflate stream does not state its size, so a first pass measures that, keeping no output.
    stream, size = zlib.decompressobj(window_bits), 0
    for start in range(0, len(stored), _DEFLATED_STEP):
        size += len(stream.decompress(stored[start : start + _DEFLATED_STEP]))
        _check_size(size, limit)
    if not stream.eof:
        raise CorruptionError("a deflate stream is cut short")
    return zlib.decompress(stored, window_bits, size + 1)


def _zstd_header(frame: bytes) -> tuple[int | None, int]:
    """A frame's Frame_Content_Size if it has one, and its header's end (RFC 8878, 3.1.1.1)."""
    flags = frame[4] if len(frame) > 4 else 0
    single_segment = (flags >> 5) & 1
    width = (single_segment, 2, 4, 8)[flags >> 6]
    start = 6 - single_segment + (0, 1, 2, 4)[flags & 3]
    size = int.from_bytes(frame[start : start + width], "little") + (256 if width == 2 else 0)
    return size if width else None, start + width


def _zstd_capacity(frame: bytes, pos: int) -> int:
    """The most that the blocks from `pos` on can hold, by their headers (RFC 8878, 3.1.1.2)."""
    capacity = 0
    while pos + 3 <= len(frame):
        header = int.from_bytes(frame[pos : pos + 3], "little")
        kind, size = (header >> 1) & 3, header >> 3  # raw, a run, compressed or reserved
        pos += 3 + (1 if kind == 1 else size)
        if kind == 3 or size > _ZSTD_BLOCK or pos > len(frame):
            break
        capacity += _ZSTD_BLOCK if kind == 2 else size
        if header & 1:
            return capacity
    return 0


def _with_content_size(frame: bytes, size: int) -> bytes:
    """LevelDB needs the size in the frame header, which not every cramjam release writes."""
    if _zstd_header(frame)[0] is not None:
        return frame
    return frame[:4] + bytes([frame[4] | 0x80, frame[5]]) + size.to_bytes(4, "little") + frame[6:]


def _unzstd(stored: bytes, limit: int) -> bytes:
    size, blocks = _zstd_header(stored)
    if size is None:
        raise CorruptionError("a zstd block does not state its size")
    _check_size(size, min(limit, _zstd_capacity(stored, blocks)))
    contents = _via_buffer(cramjam.zstd.decompress_into, stored, size)
    if len(contents) != size:
        raise CorruptionError("a zstd block is shorter than it claims")
    return contents
