"""The user's handle on a batch that is being built."""

from __future__ import annotations

from functools import partial
from typing import Final, final

from mypy_extensions import i64

from minilsm.base.public import publish
from minilsm.db.arguments import MAX_BATCH_SIZE, Data, as_key, as_value, check_memory_for
from minilsm.db.log.batch import Batch, decode_batch
from minilsm.db.read.resource import refuse_copy
from minilsm.db.write.load import Load
from minilsm.db.write.writer import Writer
from minilsm.errors import ClosedError

_WRITE_OVERHEAD: Final = 11  # the most bytes that a write's kind and two varint lengths take
# Each time a batch has gathered this many writes, they are packed into one bytes object, because
# separate objects take five times the memory. Such a batch is written as a Load (write/load.py).
_PACKED_AT: Final = 1 << 17


@final
class WriteBatch:
    """Writes that are applied together or not at all, by one thread.

    Leaving the `with` block normally writes them; leaving it by an exception drops them.
    """

    def __init__(self, owner: object, writer: Writer, sync: bool) -> None:
        self._owner: Final = owner  # keeps the database from being collected, and so closed
        self._writer: Final = writer
        self._sync: Final = sync
        self._batch: Batch | None = None
        self._packed: list[bytes] = []
        self._size: i64 = 0

    def put(self, key: Data, value: Data) -> None:
        """Add a put to the batch."""
        self._add(as_key(key), as_value(value))

    def delete(self, key: Data) -> None:
        """Add a deletion to the batch."""
        self._add(as_key(key), None)

    def __setitem__(self, key: Data, value: Data) -> None:
        self.put(key, value)

    def __delitem__(self, key: Data) -> None:
        self.delete(key)

    def __enter__(self) -> WriteBatch:
        if self._batch is not None:
            raise ValueError("the batch is already in a `with` block")
        self._batch = Batch()
        self._size = 0
        return self

    def __exit__(self, kind: object, error: object, traceback: object) -> None:
        batch, self._batch = self._batch, None
        packed, self._packed = self._packed, []
        if kind is not None or batch is None:
            return
        if packed:
            self._writer.exclusively(partial(self._write_with_load, packed, batch))
        else:
            check_memory_for(self._size)
            self._writer.write(b"", None, batch, self._sync)

    def __reduce__(self) -> tuple[object, ...]:
        raise refuse_copy("a batch")

    def _write_with_load(self, packed: list[bytes], last: Batch) -> None:
        with Load(self._writer) as load:
            while packed:
                load.add_all(decode_batch(packed.pop(0))[1])
            load.add_all(last)
            load.commit()

    def _add(self, key: bytes, value: bytes | None) -> None:
        if self._batch is None:  # without this check, the write would be lost in silence
            raise ClosedError("a batch takes writes only inside `with db.write_batch() as batch:`")
        size = self._size + len(key) + (0 if value is None else len(value)) + _WRITE_OVERHEAD
        if size > MAX_BATCH_SIZE:
            raise ValueError(f"a batch of {size} bytes is over the limit of {MAX_BATCH_SIZE}")
        if len(self._batch.keys) == _PACKED_AT:
            self._packed.append(b"".join(self._batch.encode(0)))
            self._batch = Batch()
        self._batch.add(key, value)
        self._size = size


publish(WriteBatch)
