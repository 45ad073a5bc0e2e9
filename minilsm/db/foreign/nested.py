"""Naming the databases below a directory that is not one itself, such as a browser's profile."""

from __future__ import annotations

import os
from collections import deque
from typing import Final

from minilsm import fs
from minilsm.base.logs import WARNING, log_message
from minilsm.db import filenames
from minilsm.db.filenames import Directory
from minilsm.errors import NotFoundError, StorageError

# The search is bounded, as the path may be someone's home or the root.
_DEEPEST: Final = 4  # as in a profile's WebStorage/1/IndexedDB/indexeddb.leveldb
_MOST_DIRECTORIES: Final = 1000
_MOST_NAMES: Final = 10_000
_MOST_NAMES_IN_ONE: Final = 1000  # directory, so that a browser's cache cannot use up _MOST_NAMES
_MOST_SHOWN: Final = 40

# What marks a directory in which Chromium or Minecraft keeps its databases.
_PROFILE_FOLDERS: Final = ("Local Storage", "IndexedDB")
_PROFILE_OR_WORLD_FILES: Final = ("Preferences", "Local State", "level.dat")


def no_database(directory: Directory) -> NotFoundError:
    return NotFoundError(f"there is no database at {directory.path}{_mention(directory)}")


def check_before_creating(directory: Directory) -> None:
    """Warn if there are databases below the directory, which a program may have intended.

    In a Chromium profile or a Minecraft world the path must be a mistake, so raise instead.
    """
    mention = _mention(directory)
    if not mention:
        return
    if os.path.basename(directory.path) in _PROFILE_FOLDERS or any(
        fs.is_file(directory.join(it)) for it in _PROFILE_OR_WORLD_FILES
    ):
        raise NotFoundError(
            f"there is no database at {directory.path}, and none was created, as it is "
            f"Chromium's or Minecraft's directory{mention}"
        )
    log_message(WARNING, f"creating a database at {directory.path}{mention}")


def _mention(directory: Directory) -> str:
    """The end of a message, which lists the databases below `directory`; "" if there are none."""
    found = _databases_below(directory.path)
    if not found:
        return ""
    # repr() escapes what a terminal would act on.
    shown = ", ".join([repr(it) for it in sorted(found[:_MOST_SHOWN])])
    more = f" and {len(found) - _MOST_SHOWN} more" if len(found) > _MOST_SHOWN else ""
    return f"; there {'is one' if len(found) == 1 else 'are some'} inside it: {shown}{more}"


def _databases_below(top: str) -> list[str]:
    """Return relative paths. Those with few siblings come first, as only the first are shown."""
    by_parent: dict[str, list[str]] = {}
    waiting = deque([""])  # each but the first ends in a slash
    names_left = _MOST_NAMES
    for _ in range(_MOST_DIRECTORIES):
        if not waiting:
            break
        folder = waiting.popleft()
        try:
            names = sorted(fs.list_dir(os.path.join(top, folder)))
        except StorageError:
            continue
        if folder and any(_is_database_file(it) for it in names):
            by_parent.setdefault(os.path.dirname(folder[:-1]), []).append(folder[:-1])
        elif folder.count("/") < _DEEPEST:
            for name in names[: min(names_left, _MOST_NAMES_IN_ONE)]:
                names_left -= 1
                path = os.path.join(top, folder + name)
                if name != "lost" and fs.is_dir(path) and not os.path.islink(path):
                    waiting.append(f"{folder}{name}/")
    return [it for siblings in sorted(by_parent.values(), key=len) for it in siblings]


def _is_database_file(name: str) -> bool:
    parsed = filenames.parse(name)
    if parsed is None:
        return False
    return parsed[0] != filenames.LOG or parsed[1] < filenames.FIRST_DATE
