"""Finding the logs that iq80 has already recovered, but has not removed.

After a crash, iq80 replays each log into a table. It then numbers its files from the MANIFEST's
next file number, even if a log has a higher number. Such a log is *stale*: it looks newer than the
MANIFEST's own log, but replaying it again would undo later writes.

The MANIFEST's last sequence number alone cannot show this, because LevelDB's includes writes that
are only in a log. So a log counts as stale only if no correct implementation could have left it.
"""

from __future__ import annotations

from minilsm import fs
from minilsm.db.log.batch import decode_batch
from minilsm.db.log.damage import diagnose
from minilsm.db.log.records import LogReader
from minilsm.db.version.manifest import Manifest
from minilsm.errors import CorruptionError, StorageError


def stale_logs(manifest: Manifest, logs: dict[int, fs.ReadFile]) -> list[int]:
    # If iq80 wrote last, our note is gone, and the log that the MANIFEST names exists.
    if manifest.note is not None or manifest.log_number not in logs:
        return []
    return [it for it in logs if it > manifest.log_number and _is_stale(manifest, logs, it)]


def _is_stale(manifest: Manifest, logs: dict[int, fs.ReadFile], number: int) -> bool:
    # A log that was started after the last edit can hold only writes that came after that edit.
    earliest = (manifest.last_sequence or 0) + 1
    try:
        if number < manifest.next_file_number:
            # Any log can hold only writes that came after those of an earlier log.
            earliest = min(earliest, _read_up_to(logs[manifest.log_number], 0))
        # Check each record, as LevelDB with reuse_logs may have appended to a stale log.
        return 0 < _read_up_to(logs[number], earliest) < earliest
    except (CorruptionError, StorageError):  # whoever reads the log next will report it
        return False


def _read_up_to(log: fs.ReadFile, goal: int) -> int:
    """Read records until one's sequence number is at least `goal`, skipping over any fault.

    Return the sequence number of the last record read, or 0 if the log has none.
    """
    reader, sequence = LogReader(log.read, log.size()), 0
    while True:
        if (record := reader.read()) is not None:
            sequence = int(decode_batch(record)[0])
            if sequence >= goal:
                return sequence
        elif (fault := diagnose(reader)) is not None and fault.resume < reader.size:
            reader.resume_at(fault.resume)
        else:
            return sequence
