"""Finding the logs that iq80 has already recovered, but has not removed.

After a crash, iq80 replays each log into a table. It then numbers its files from the MANIFEST's
next file number, even if a log has a higher number. Such a log is *stale*: it looks newer than the
MANIFEST's own log, but replaying it again would undo later writes.

The MANIFEST's last sequence number alone cannot show this, because LevelDB's includes writes that
are only in a log. So a log counts as stale only if no correct implementation could have left it.
"""

from __future__ import annotations

from collections.abc import Iterator

from minilsm import fs
from minilsm.db.log.batch import decode_batch
from minilsm.db.log.records import LogReader
from minilsm.db.version.manifest import Manifest
from minilsm.errors import CorruptionError, StorageError


def stale_logs(manifest: Manifest, logs: dict[int, fs.ReadFile]) -> list[int]:
    # iq80 drops our note, and creates its own log before it names that log in an edit.
    if manifest.note is not None or manifest.log_number not in logs:
        return []
    return [it for it in logs if it > manifest.log_number and _is_stale(manifest, logs, it)]


def _is_stale(manifest: Manifest, logs: dict[int, fs.ReadFile], number: int) -> bool:
    # A log that was started after the last edit can hold only writes that came after that edit.
    earliest = (manifest.last_sequence or 0) + 1
    try:
        if number < manifest.next_file_number:
            # Any log can hold only writes that came after those of an earlier log.
            earliest = min(earliest, next(_sequences(logs[manifest.log_number]), 0))
        # Check each record, as LevelDB with reuse_logs may have appended to a stale log.
        has_records = False
        for sequence in _sequences(logs[number]):
            if sequence >= earliest:
                return False
            has_records = True
    except (CorruptionError, StorageError):  # whoever reads the log next will report it
        return False
    return has_records


def _sequences(log: fs.ReadFile) -> Iterator[int]:
    """Yield the first sequence number of each record, up to the first fault."""
    reader = LogReader(log.read, log.size())
    while (record := reader.read()) is not None:
        yield int(decode_batch(record)[0])
