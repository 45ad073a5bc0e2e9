"""Small databases, and looking at them from outside."""

import os
import random
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest
from click.testing import CliRunner

import minilsm
from minilsm import fs
from minilsm.cli.group import commands
from minilsm.db.compaction.merge_job import Output
from minilsm.db.filenames import Directory
from minilsm.db.log.records import LogWriter, read_bytes
from minilsm.db.options import Options
from minilsm.db.tree.version_set import install_version
from minilsm.db.version.edit import VersionEdit
from minilsm.db.version.note import Note
from minilsm.db.version.version import Version

from support import engine

REPOSITORY = Path(__file__).parents[2]

# Small enough that a few thousand writes reach level 3.
TINY = {"write_buffer_size": 2048, "max_file_size": 1024, "block_size": 128}

# A long sweep tries every point on the compiled build, and every fifth on the slower one.
STRIDE = 1 if minilsm.COMPILED else 5
only_compiled = pytest.mark.skipif(not minilsm.COMPILED, reason="it takes too long interpreted")
only_interpreted = pytest.mark.skipif(minilsm.COMPILED, reason="it replaces a compiled constant")


def key(number):
    return b"%06d" % number


def noise(size, seed=0):
    """Bytes that do not compress, and are the same in every run."""
    return random.Random(seed).randbytes(size)


def fill(db, count, size=40, seed=0):
    """Put `count` keys in random order, with values that half compress; return them."""
    rng = random.Random(seed)
    model = {key(i): rng.randbytes(size // 2) * 2 for i in rng.sample(range(count), count)}
    for item in model.items():
        db.put(*item)
    return model


def build(path, tables):
    """Lay a database out by hand from (level, [(key, sequence, value or None), ...])."""
    directory, options, edit = Directory(path), Options({"bloom_bits_per_key": 0}), VersionEdit()
    fs.make_dir(directory.path)
    for number, (level, entries) in enumerate(tables, 1):
        output = Output(directory, options.layout("none"))
        output.open_table(number)
        for name, sequence, value in entries:
            output.add(name, sequence << 8 | (value is not None), value or b"")
        output.finish()
        edit.added.append((level, output.files[0]))
    install_version(
        directory, Version(options.order, [], 0, 10_000).apply(edit), 10_000, Note("none")
    )


def contents(path, **options):
    with minilsm.DB.open(path, read_only=True, **options) as db:
        return dict(db.items())


def expiring(value, deadline):
    """The stored form of a value that expires."""
    return b"<minilsm-expires %014.3f>%s" % (deadline, value)


def unexpired(stored, now):
    """The entries of a dict of stored values, without those that have expired by `now`."""
    return {
        name: value
        for name, value in stored.items()
        if not value.startswith(b"<minilsm-expires ") or float(value[17:31]) > now
    }


def files(path):
    return {it.name: it.read_bytes() for it in Path(path).iterdir() if it.is_file()}


def only(path, pattern):
    (match,) = Path(path).glob(pattern)
    return match


def disk_usage(path):
    total = 0
    for entry in os.scandir(path):
        try:
            total += entry.stat().st_size
        except FileNotFoundError:
            continue
    return total


def tables_by_level(db):
    return [level.files for level in db.stats().levels]


def open_files(path):
    """The files under `path` that this process has open. On Windows, that any process has."""
    if sys.platform == "win32":
        from minilsm.fs.sharing_windows import READ, SHARE_NOTHING, UNLINKED, can_open

        names = [str(it) for it in Path(path).rglob("*") if it.is_file()]
        held = [it for it in names if not can_open(it, READ, SHARE_NOTHING)]
        return [it.replace(UNLINKED, " (deleted)") for it in held]
    if not os.path.isdir("/proc/self/fd"):
        pytest.skip("listing open files needs /proc")
    links = [os.path.realpath(f"/proc/self/fd/{fd}") for fd in os.listdir("/proc/self/fd")]
    return [link for link in links if link.startswith(os.path.realpath(path) + os.sep)]


def records_of(file):
    return list(iter(read_bytes(file.read_bytes()).read, None))


def write_records(file, records):
    writer = LogWriter(fs.WriteFile(str(file)))
    for record in records:
        writer.add_record(record)


def offsets(file, kind):
    return [it["offset"] for it in minilsm.dump(file) if it["type"] == kind]


def killed_copy(db, source, target):
    """Leave at `target` what a kill would leave now, less a mapped log's zeros, and close `db`."""
    engine.prepare_for_exit(db)
    shutil.copytree(source, target)
    db.close()
    return target


def all_files(path):
    return {str(it): it.read_bytes() for it in Path(path).rglob("*") if it.is_file()}


def flip(file, offset, mask=0xFF):
    data = bytearray(file.read_bytes())
    data[offset] ^= mask
    file.write_bytes(data)


def eventually(condition):
    """Wait for another thread. The limit only turns a hang into a failure."""
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def child_environment():
    """Makes a child process load the same build as this one."""
    return {
        **os.environ,
        "PYTHONPATH": str(Path(minilsm.__file__).parents[1]),
        "PYTHONSAFEPATH": "",
    }


def python(*args, cwd=None, **options):
    command = [sys.executable, *map(str, args)]
    options = {"capture_output": True, "timeout": 300, "env": child_environment(), **options}
    return subprocess.run(command, cwd=cwd or REPOSITORY / "tests", **options)


def run_script(source, *args):
    result = python("-c", source, *args, text=True)
    assert (result.returncode, result.stderr) == (0, ""), result.stderr
    return result.stdout


def cli(*args, stdin=None):
    """Run the command in this process."""
    return CliRunner().invoke(commands, list(map(str, args)), stdin, catch_exceptions=False)
