"""What a repair can still learn from CURRENT and the MANIFEST: the key order, and what is live.

It matters which files are live. An obsolete table that was not yet deleted may hold a value whose
deletion has since been compacted away, and merging it in would bring that value back.
"""

from __future__ import annotations

from minilsm import fs
from minilsm.db import filenames
from minilsm.db.filenames import Directory
from minilsm.db.manifest import Manifest, check_comparator, read_current, require_remains
from minilsm.db.salvage import read_path, records
from minilsm.db.version_edit import decode_edit
from minilsm.errors import CorruptionError
from minilsm.keys import Order
from minilsm.table.compression import CODECS

_NAME_OFFSET = 9  # in a MANIFEST: after the record's header, the field's tag and its length


class Evidence:
    def __init__(self, directory: Directory, order: Order) -> None:
        files = directory.files()
        manifests = [path for _, kind, path in files if kind == filenames.MANIFEST]
        require_remains(directory)
        self.problems: list[CorruptionError] = []
        self.order_is_known = False
        self.codec: str | None = None
        self.last_sequence = self.next_file_number = 0
        self._directory = directory
        self._order = order
        self._log_number = self._prev_log_number = 0
        self._dead: set[int] = set()
        self._live: set[int] | None = None  # None unless the MANIFEST is whole

        current = self._read_current()
        if not current and manifests:
            current = manifests[-1], read_path(manifests[-1], self.problems.append)
        if current:
            self._read_whole(*current, files)
            if self._live is None:
                self._read_pieces(*current)
        if self.codec not in CODECS:
            self.codec = None
        self.data_files = [it for it in files if self._holds_live_data(it[0], it[1])]

    def _holds_live_data(self, number: int, kind: str) -> bool:
        if kind == filenames.LOG:
            return number >= self._log_number or number == self._prev_log_number
        if kind != filenames.TABLE:
            return False
        return number not in self._dead if self._live is None else number in self._live

    def _read_current(self) -> tuple[str, bytes] | None:
        try:
            if not fs.exists(self._directory.current):
                raise CorruptionError("it is missing", self._directory.current)
            return read_current(self._directory)
        except CorruptionError as error:
            self.problems.append(error)
            return None

    def _read_whole(self, path: str, data: bytes, files: list[tuple[int, str, str]]) -> None:
        try:
            manifest = Manifest(path, data)
        except CorruptionError as error:
            self.problems.append(error)
            return
        self._learn(path, manifest.comparator, manifest.codec)
        if manifest.torn_at is not None:
            self.problems.append(
                CorruptionError("the last record is incomplete", path, manifest.torn_at)
            )
        present = {number for number, _, _ in files}
        missing = [file for file in manifest.files.values() if file.number not in present]
        for file in missing:
            keys = f"{file.smallest[:64]!r} to {file.largest[:64]!r}"
            reason = f"the table is missing, with the keys from {keys}"
            self.problems.append(CorruptionError(reason, self._directory.table(file.number)))
        has_log = manifest.log_number == 0 or manifest.log_number in present
        if not has_log:
            path = self._directory.log(manifest.log_number)
            self.problems.append(CorruptionError("the log is missing", path))
        if missing or not has_log or manifest.torn_at is not None:
            # Edits may be lost. A table that replaces a log or a table has a higher number.
            floor = min([manifest.log_number, *(file.number for file in missing)])
            self._dead = {number for number in present if number < floor} - manifest.table_numbers()
        else:
            self._live = manifest.table_numbers()
            self._log_number, self._prev_log_number = manifest.log_number, manifest.prev_log_number
            self.last_sequence = manifest.last_sequence or 0
            self.next_file_number = manifest.next_file_number

    def _read_pieces(self, path: str, data: bytes) -> None:
        """Each intact edit still proves that what it deleted is dead."""
        for _, edit in records(path, data, decode_edit, lambda already_noted: None):
            self._learn(path, edit.comparator, edit.codec)
            self._dead |= {number for _, number in edit.deleted}
            self._dead -= {file.number for _, file in edit.added}  # moved, not deleted
            self._log_number = max(self._log_number, edit.log_number or 0)
            self._prev_log_number = edit.prev_log_number or self._prev_log_number
            self.last_sequence = max(self.last_sequence, edit.last_sequence or 0)
            self.next_file_number = max(self.next_file_number, edit.next_file_number or 0)
        if not self.order_is_known:
            self._check_damaged_name(path, data)

    def _learn(self, path: str, comparator: bytes | None, codec: str | None) -> None:
        check_comparator(comparator, self._order, path)
        self.order_is_known |= comparator is not None
        self.codec = codec or self.codec

    def _check_damaged_name(self, path: str, data: bytes) -> None:
        """The record that names the order is damaged. Refuse if it still plainly names another."""
        ours = self._order.name
        seen = data[_NAME_OFFSET : _NAME_OFFSET + len(ours)]
        if len(data) <= _NAME_OFFSET or data[_NAME_OFFSET - 2] != 1:
            return
        if sum(a != b for a, b in zip(seen, ours, strict=False)) > 1:
            name = data[_NAME_OFFSET : _NAME_OFFSET + data[_NAME_OFFSET - 1]]
            if len(name) == data[_NAME_OFFSET - 1] and sum(not 32 <= b < 127 for b in name) <= 1:
                check_comparator(name, self._order, path)
