"""Block codecs, by the byte that follows a block.

    0  none
    1  snappy
    2  zstd in LevelDB, zlib in Mojang's older fork; the first bytes tell which
    4  raw deflate, in Mojang's fork

A size that a block declares is checked against what its bytes could hold before it is allocated.
"""

from __future__ import annotations

import zlib
from collections.abc import Callable
from typing import Any, Final

import cramjam
import snappy
from mypy_extensions import i64

from minilsm.coding import read_varint
from minilsm.errors import CorruptionError, UnsupportedError

NONE: Final = "none"
SNAPPY: Final = "snappy"
ZSTD: Final = "zstd"
ZLIB: Final = "zlib"
OLD_ZLIB: Final = "old-zlib"  # not an option: written only where a database already uses it
CODECS: Final = (NONE, SNAPPY, ZSTD, ZLIB, OLD_ZLIB)

_MAX_BLOCK_SIZE: Final = (1 << 32) - 1  # restart offsets are 32 bits
_MAX_SNAPPY_RATIO: Final = 22  # 64 bytes from a 3-byte copy
_MAX_ZSTD_RATIO: Final = 1 << 15  # 128 KiB from a 4-byte run
_ZSTD_MAGIC: Final = b"\x28\xb5\x2f\xfd"

# What snappy.uncompress calls. Skipping the wrapper saves a tenth of a block read.
_unsnap: Final[Callable[[bytes], Any]] = cramjam.snappy.decompress_raw


def compress(contents: bytes, codec: str) -> bytes:
    """Return the contents as stored, with the codec byte."""
    packed: bytes
    if codec == SNAPPY:
        packed = snappy.compress(contents) + b"\x01"
    elif codec == ZSTD:
        packed = _with_content_size(bytes(cramjam.zstd.compress(contents, 1)), len(contents))
        packed += b"\x02"
    elif codec == ZLIB:
        packed = zlib.compress(contents, wbits=-15) + b"\x04"
    elif codec == OLD_ZLIB:
        packed = zlib.compress(contents) + b"\x02"
    else:
        return contents + b"\x00"
    worthwhile = len(packed) < len(contents) - len(contents) // 8
    return packed if worthwhile else contents + b"\x00"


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


def decompress(stored: bytes, kind: i64) -> bytes:
    if kind == 0:
        return stored
    if kind in (3, 5, 6, 7):
        raise UnsupportedError(f"block codec {kind} (RocksDB's bzip2, LZ4, Xpress or zstd)")
    codec = codec_of(stored, kind)
    try:
        if kind == 1:
            _check_size(read_varint(stored, 0, len(stored))[0], len(stored) * _MAX_SNAPPY_RATIO)
            return bytes(_unsnap(stored))
        return _unzstd(stored) if codec == ZSTD else _inflate(stored, -15 if kind == 4 else 15)
    except (cramjam.DecompressionError, zlib.error) as error:
        raise CorruptionError(f"bad {codec} data: {error}") from None


def _check_size(declared: int, possible: int) -> None:
    if declared > possible or declared > _MAX_BLOCK_SIZE:
        raise CorruptionError(f"a block claims an impossible size of {declared}")


def _inflate(stored: bytes, window_bits: int) -> bytes:
    stream = zlib.decompressobj(window_bits)
    contents = stream.decompress(stored, _MAX_BLOCK_SIZE)  # grows only as data comes out
    if not stream.eof:
        raise CorruptionError("a deflate stream is cut short or too large")
    return contents


def _zstd_content_size(frame: bytes) -> int | None:
    """The Frame_Content_Size field of a frame header (RFC 8878, 3.1.1.1), if it has one."""
    flags = frame[4] if len(frame) > 4 else 0
    single_segment = (flags >> 5) & 1
    width = (single_segment, 2, 4, 8)[flags >> 6]
    if width == 0:
        return None
    start = 6 - single_segment + (0, 1, 2, 4)[flags & 3]
    return int.from_bytes(frame[start : start + width], "little") + (256 if width == 2 else 0)


def _with_content_size(frame: bytes, size: int) -> bytes:
    """LevelDB needs the size in the frame header, which not every cramjam release writes."""
    if _zstd_content_size(frame) is not None:
        return frame
    return frame[:4] + bytes([frame[4] | 0x80, frame[5]]) + size.to_bytes(4, "little") + frame[6:]


def _unzstd(stored: bytes) -> bytes:
    size = _zstd_content_size(stored)
    if size is None:
        raise CorruptionError("a zstd block does not state its size")
    _check_size(size, len(stored) * _MAX_ZSTD_RATIO)
    contents = bytearray(size)
    if cramjam.zstd.decompress_into(stored, contents) != size:
        raise CorruptionError("a zstd block is shorter than it claims")
    return bytes(contents)
