"""What minilsm notes in each MANIFEST edit, beyond LevelDB's fields.

The note is stored as two compact pointers of the last level, which LevelDB never compacts from:

    minilsm.note=log_size=4711 closed=1 unordered_below=0 sst=0 shared=0 survey_sequence=0 ...
    minilsm.compression=snappy

Every LevelDB keeps a level's last pointer only, and copies that pointer into each new MANIFEST.
So the codec survives other programs, and the note is present only if minilsm was the last writer.
"""

from __future__ import annotations

import re
from typing import NamedTuple

NOTE_PREFIX = b"minilsm.note="
CODEC_PREFIX = b"minilsm.compression="
_NO_LIMIT = 1 << 58


class Note(NamedTuple):
    codec: str | None = None  # for new tables; None while no codec is known to be safe
    log_size: int = 0  # this many bytes of the log that the MANIFEST names are whole and synced
    closed: bool = False  # minilsm wrote nothing to that log after those bytes
    unordered_below: int = 0  # level-0 tables before this number may be in any order of age
    sst: bool = False  # new tables end in .sst
    shared: bool = False  # another program has written here; this is unrelated to shared=True
    # The next survey of dead data (compaction/survey.py) is due at this sequence number, or once
    # the tables have more than this many bytes.
    survey_sequence: int = 0
    survey_size: int = 0
    nonce: int = 0  # a random number for each MANIFEST: see origin.py
    behind: bool = False  # an opening left compactions for later, and none was committed since
    # The digest of the expiring prefixes that the last survey knew, and when the next is due for
    # an opening that has the same ones (base/expiry.py).
    survey_prefixes: int = 0
    survey_time: int = 0
    # A write that was catching up left a compaction, and no program with a ttl has compacted since.
    expiry_behind: bool = False

    def after_another_program(self, last_sequence: int) -> Note:
        """Put off the next survey until minilsm's first write, which marks the database as well."""
        return self._replace(survey_sequence=last_sequence + 1, survey_size=_NO_LIMIT)

    def awaits_first_write(self, last_sequence: int) -> bool:
        """Whether nothing has been written since after_another_program()."""
        return self.survey_size == _NO_LIMIT and last_sequence < self.survey_sequence

    def encode(self) -> bytes:
        pairs = [f"{name}={int(getattr(self, name))}" for name in self._fields[1:]]
        return NOTE_PREFIX + " ".join(pairs).encode()


def decode_note(key: bytes) -> Note:
    """The codec is stored apart, and stays None. Fields that a later release adds are ignored."""
    pairs = re.findall(rb"([a-z_]+)=([0-9]{1,18}|[0-4][0-9]{18})\b", key[len(NOTE_PREFIX) :][:1024])
    fields = {name.decode(): int(value) for name, value in pairs}
    return Note(
        log_size=fields.get("log_size", 0),
        closed=bool(fields.get("closed")),
        unordered_below=fields.get("unordered_below", 0),
        sst=bool(fields.get("sst")),
        shared=bool(fields.get("shared")),
        survey_sequence=fields.get("survey_sequence", 0),
        survey_size=fields.get("survey_size", 0),
        nonce=fields.get("nonce", 0),
        behind=bool(fields.get("behind")),
        survey_prefixes=fields.get("survey_prefixes", 0),
        survey_time=fields.get("survey_time", 0),
        expiry_behind=bool(fields.get("expiry_behind")),
    )
