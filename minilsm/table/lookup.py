"""One point read, as it passes from source to source."""

from __future__ import annotations

from typing import Final, Protocol, final

from mypy_extensions import i64, mypyc_attr, u32

from minilsm import fs
from minilsm.base.coding import hash32
from minilsm.base.keys import PUT, make_tag

# The value of a lookup that did not want it, if a large one was therefore not read.
UNREAD: Final = b"(a value that was not read)"


class Trace(Protocol):
    """Told each step of a lookup that is being explained."""

    def ask(self, source: str, level: int | None = None, file_number: int | None = None) -> None:
        """The lookup turns to another source."""

    def row_cache(self, hit: bool) -> None: ...

    def table_cache(self, hit: bool) -> None: ...

    def filter(self, may_contain: bool) -> None: ...

    def block(self, cache_id: int, offset: int, hit: bool) -> None: ...

    def block_kept(self, kept: bool) -> None:
        """Whether the block cache took the block that it had missed."""

    def answer(self, value: bytes | None) -> None:
        """The source has an entry for the key."""


class LookupGroup:
    """What lookups in key order share: the block that was searched last."""

    def __init__(self) -> None:
        self.cache_key = b""
        self.block: object = None

    def before_read(self, file: fs.PooledFile, offset: i64) -> None:
        """A lookup is about to read a block that is not in the block cache."""


@final
@mypyc_attr(acyclic=True, free_list_len=1)
class Lookup:
    """Asks for the newest entry of `key` that is no newer than `sequence`.

    A source that has such an entry sets `value`, to None for a deletion, and returns True.
    """

    def __init__(self, key: bytes, sequence: i64, fill_cache: bool) -> None:
        self.key: Final = key
        self.max_tag: Final = make_tag(sequence, PUT)
        self.hash: Final[u32] = hash32(key)  # once, for the filters of all levels
        self.fill_cache: Final = fill_cache
        self.wants_value = True  # if False, it only matters whether `value` is None
        self.value: bytes | None = None
        self.tag: i64 = 0  # the tag of the entry found, if a table answered
        # Whether the row cache may answer. A row is only a table's newest entry, without the tag.
        self.may_use_row_cache = False
        self.skips_filter = False  # set when the table being asked almost surely has the key
        self.group: LookupGroup | None = None
        self.blocks_read: i64 = 0
        self.trace: Trace | None = None
