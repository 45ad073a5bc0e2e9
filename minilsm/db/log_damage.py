"""Why a LogReader stopped: the end, a crash, or damage.

A crash leaves a *torn* tail, with no intact record after it. A power cut can also leave a *hole*:
unsynced pages reach the disk in any order, and one that did not reads as zeros from where it was
last written up to its end. Anything else in front of an intact record is *damage*.
"""

from __future__ import annotations

import re
from typing import NamedTuple

from minilsm.checksum import wrong_byte
from minilsm.db.log import (
    BLOCK_SIZE,
    FIRST,
    HEADER_SIZE,
    TYPE_OFFSET,
    LogReader,
    claimed_end,
    is_intact,
    skip_padding,
)

TORN = "torn"
HOLE = "hole"
DAMAGE = "damage"

_PAGE_SIZE = 4096
_ZERO_RUN = bytes(16)
_FRAGMENT_TYPE = re.compile(rb"[\x01-\x04]")


class Fault(NamedTuple):
    kind: str
    offset: int
    resume: int  # where the next intact record starts; the end of the file if it is torn


def diagnose(reader: LogReader) -> Fault | None:
    """Call when read() has returned None. None means that only zeros follow the last record."""
    data, offset = reader.data, reader.stop
    if data.count(0, reader.end) == len(data) - reader.end:
        return None
    resume = _next_record(data, offset)
    if resume is None:
        return Fault(TORN, offset, len(data))
    return Fault(HOLE if _is_hole(data, offset, resume) else DAMAGE, offset, resume)


def _next_record(data: bytes, bad: int) -> int | None:
    """The first intact FULL or FIRST fragment from `bad` on."""
    bad_end = claimed_end(data, bad)
    pos = bad
    while match := _FRAGMENT_TYPE.search(data, pos + TYPE_OFFSET):
        pos = match.start() - TYPE_OFFSET
        end = claimed_end(data, pos)
        if not is_intact(data, pos, end):
            pos += 1
        elif bad < pos < bad_end and not is_intact(data, bad, pos):
            pos += 1  # inside the bad fragment's data: a stored value that looks like a log
        elif data[pos + TYPE_OFFSET] > FIRST:
            pos = end
        else:
            return pos
    return None


def _is_hole(data: bytes, bad: int, resume: int) -> bool:
    page_ends = range(bad - bad % _PAGE_SIZE + _PAGE_SIZE, resume + 1, _PAGE_SIZE)
    if not page_ends:
        return False
    if not any(data[bad : page_ends[0]]):
        return True
    # Zeros further in may just be a value's. They are, if a single wrong byte explains it all.
    if not any(data[end - len(_ZERO_RUN) : end] == _ZERO_RUN for end in page_ends):
        return False
    stated_end = bad + HEADER_SIZE + int.from_bytes(data[bad + 4 : bad + 6], "little")
    for end in (stated_end, min(resume, bad - bad % BLOCK_SIZE + BLOCK_SIZE)):
        after = skip_padding(end)
        if is_intact(data, after, claimed_end(data, after)):
            if _wrong_byte(data, bad, end) is not None:
                return False
    return True


def _wrong_byte(data: bytes, start: int, end: int) -> int | None:
    stored = int.from_bytes(data[start : start + 4], "little")
    return wrong_byte(data[start + TYPE_OFFSET : end], stored)


def has_one_wrong_byte(data: bytes, start: int) -> bool:
    """Whether the fragment is whole but for one byte, which no bad tail could account for."""
    end = claimed_end(data, start)
    if not 0 < end <= len(data) or data[end - 1] == 0 or is_intact(data, start, end):
        return False
    return _wrong_byte(data, start, end) not in (None, end - 1 - start - TYPE_OFFSET)
