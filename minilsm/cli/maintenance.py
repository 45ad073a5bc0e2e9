"""compact, verify, repair, backup and destroy."""

from __future__ import annotations

import math
import os
import re
import sys
from typing import Any

import click

import minilsm
from minilsm.base.keys import prefix_end
from minilsm.cli.common import (
    STORE_ERROR,
    database,
    json_option,
    open_for_writing,
    progress_bar,
    refreshing,
    write_options,
    writer_settings,
)
from minilsm.cli.text import counted, readable_size, show, show_json
from minilsm.errors import REPAIR_ADVICE, NotRepairable, describe
from minilsm.formats.escapes import escape_text


def _show_problems(report: minilsm.Report) -> None:
    for problem in report.problems:
        show(escape_text(describe(problem), keep="\\"))


def _versions_and_files(report: minilsm.Report) -> str:
    return f"{counted(report.entries, 'version')} in {counted(report.files, 'file')}"


@click.command()
@database
@click.option(
    "--namespace", metavar="PREFIX", help="Only this namespace, and drop what has expired there."
)
@write_options
def compact(path: str, namespace: str | None, **options: Any) -> None:
    """Rewrite all tables, dropping deleted and overwritten values.

    \b
    Example:
      minilsm compact demo --max-file-size 64MiB
    """
    with open_for_writing(path, options, create=False) as db:
        start = stop = None
        if namespace is not None:
            start = os.fsencode(namespace)
            stop = prefix_end(start)
            db.namespace(start, ttl=math.inf)
        with progress_bar("compacting") as progress:
            db.compact(start, stop, progress=progress)
        show(f"compacted to {readable_size(db.approximate_size())}")


@click.command()
@database
@json_option
def verify(path: str, as_json: bool) -> None:
    """Check the whole database, and list all problems.

    It checks every checksum, key order and level, and changes nothing.
    The exit status is 3 if there is a problem.

    \b
    Example:
      minilsm verify demo
    """
    with progress_bar("verifying") as progress:
        report = minilsm.verify(path, progress=progress)
    if as_json:
        problems = [
            {"path": it.path, "offset": it.offset, "reason": it.reason} for it in report.problems
        ]
        show_json({"files": report.files, "entries": report.entries, "problems": problems})
    else:
        _show_problems(report)
        found = counted(len(report.problems), "problem")
        is_damaged = not all(isinstance(it, NotRepairable) for it in report.problems)
        advice = f"; {REPAIR_ADVICE}" if is_damaged else ""
        show(f"{_versions_and_files(report)}, {found}{advice}")
    if report.problems:
        sys.exit(STORE_ERROR)


@click.command()
@database
@write_options
def repair(path: str, **options: Any) -> None:
    """Rebuild a damaged database from what is readable.

    It lists what was lost, and deletes nothing: the old files move to DB/lost.

    \b
    Example:
      minilsm repair demo
    """
    with progress_bar("repairing") as progress:
        report = minilsm.repair(path, progress=progress, **writer_settings(options))
    _show_problems(report)
    damaged = {os.path.basename(it.path or "") for it in report.problems}
    for kept in report.kept:  # a name that was already taken in lost/ has gained .1, .2 and so on
        if re.sub(r"\.[0-9]+$", "", os.path.basename(kept)) in damaged:
            show(escape_text(f"kept {kept}", keep="\\"))
    show(f"rebuilt from {_versions_and_files(report)}, {counted(len(report.problems), 'problem')}")
    show(
        f"{counted(len(report.kept), 'old file')} moved to lost/, which holds "
        f"{readable_size(report.lost_bytes)}; delete it once you have what you need"
    )


@click.command()
@database
@click.argument("target", type=click.Path(readable=False))
def backup(path: str, target: str) -> None:
    """Make a consistent copy in the new directory TARGET.

    It may run beside a writer. On the same file system, tables are hard links to the originals.

    \b
    Example:
      minilsm backup demo demo-backup
    """
    with minilsm.DB.open(path, read_only=True) as db:
        refreshing(db, lambda: db.checkpoint(target))
    with minilsm.DB.open(target, read_only=True) as copy:
        show(f"copied {readable_size(copy.approximate_size())} to {escape_text(target)}")


def _can_ask() -> bool:
    if sys.platform == "win32" and sys.stdin.isatty():  # the NUL device also claims to be a tty
        import ctypes
        import msvcrt

        handle = ctypes.c_void_p(msvcrt.get_osfhandle(sys.stdin.fileno()))
        return bool(ctypes.windll.kernel32.GetConsoleMode(handle, ctypes.byref(ctypes.c_ulong())))
    return sys.stdin.isatty()


@click.command()
@database
@click.option("--yes", "-y", is_flag=True, help="Do not ask on a terminal.")
def destroy(path: str, yes: bool) -> None:
    """Remove a database's own files, and no others.

    \b
    Example:
      minilsm destroy demo --yes
    """
    question = f"Destroy the database at {escape_text(path)}?"
    if yes or not _can_ask() or click.confirm(question, err=True):
        minilsm.destroy(path)


COMMANDS = (compact, verify, repair, backup, destroy)
