"""A stand-in for the `os` of the fs package. Calls reach the real directory, and besides it

- counts them, and calls `before(name)` ahead of each, which may raise;
- remembers what has been synced, and so can write out what a power cut would leave.
"""

import itertools
import os
import shutil
import sys
import tempfile
from functools import partial
from pathlib import Path

from minilsm.fs import files

from support.engine import UNEVEN

if sys.platform == "win32":
    from minilsm.fs.sharing_windows import open_into, unlink

PAGE = 4096
TAILS = ("dropped", "torn", "zeroed", "garbage", "hole")

_BY_PATH = ("mkdir", "listdir", "stat", "unlink", "replace", "link", "rmdir")
_BY_DESCRIPTOR = ("pread", "fstat", "ftruncate", "lseek", "posix_fallocate", "preadv")


def replace_os(monkeypatch, stand_in):
    for name in (
        "descriptors",
        "files",
        "locking.lock_file",
        "mapped_log",
        "paths",
        "shared_files",
    ):
        monkeypatch.setattr(f"minilsm.fs.{name}.os", stand_in)
    monkeypatch.setattr("minilsm.fs.descriptors._close", stand_in.close)
    if sys.platform == "win32" and isinstance(stand_in, Disk):
        monkeypatch.setattr("minilsm.fs.sharing_windows.os", stand_in)
        monkeypatch.setattr("minilsm.fs.sharing_windows.open_into", stand_in.open_on_windows)
        monkeypatch.setattr("minilsm.fs.sharing_windows.unlink", stand_in.unlink_on_windows)
        monkeypatch.setattr(files, "_seek_and_read", stand_in.pread_on_windows)


def replace_reads(monkeypatch, read):
    """Have the files that are opened from now on call read(pread, fd, size, offset)."""
    owner, name = (files, "_seek_and_read") if sys.platform == "win32" else (os, "pread")
    monkeypatch.setattr(owner, name, partial(read, getattr(owner, name)))


def count_reads(monkeypatch):
    """Return a list that gets the size of each read of the files that are opened from now on."""
    sizes = []

    def read(pread, *args):
        data = pread(*args)
        sizes.append(len(data))
        return data

    replace_reads(monkeypatch, read)
    return sizes


class ShortWrite(Exception):
    """Raised by `before` to let a write store only half of its bytes."""


class _Node:
    """A file or a directory, apart from its names."""

    def __init__(self, is_dir, link=None):
        self.is_dir = is_dir
        self.link = link  # our own name for a file, which outlasts the store's
        self.synced = {} if is_dir else b""
        self.changes = []  # of a directory since its sync: {name: node or None}, each atomic

    def contents(self):
        return self.link.read_bytes() if self.link else b""


class Disk:
    def __init__(self, root, runner):
        root.mkdir()
        self.runner = runner  # of the calls that are made in the background
        runner.restart(UNEVEN)
        self.root = root.resolve()
        self.calls = []
        self.before = lambda name: None
        self._nodes = {str(self.root): _Node(True)}
        self._links = Path(tempfile.mkdtemp(dir=root.parent))
        self._numbers = itertools.count()
        self._open = {}  # descriptor -> node

    def __getattr__(self, name):
        if name not in _BY_PATH and name not in _BY_DESCRIPTOR:
            return getattr(os, name)

        def call(target, *args):
            ours = target in self._open if name in _BY_DESCRIPTOR else self._is_ours(target)
            if ours:
                self._step(name)
            result = getattr(os, name)(target, *args)
            if ours and name in ("mkdir", "unlink", "replace", "link", "rmdir"):
                self._renamed(name, target, *args)
            return result

        setattr(self, name, call)  # so that it is made only once
        return call

    def open(self, path, flags, mode=0o777):
        if not self._is_ours(path):
            return os.open(path, flags, mode)
        self._step("open")
        return self._opened(path, os.open(path, flags, mode))

    def open_on_windows(self, opened, handles, path, *args):
        if not self._is_ours(path):
            return open_into(opened, handles, path, *args)
        self._step("open")
        open_into(opened, handles, path, *args)
        self._opened(path, opened[0])

    def unlink_on_windows(self, path, wait):
        if not self._is_ours(path):
            return unlink(path, wait)
        self._step("unlink")
        unlink(path, wait)
        self._renamed("unlink", path)

    def pread_on_windows(self, fd, size, offset):
        if fd in self._open:
            self._step("pread")
        os.lseek(fd, offset, os.SEEK_SET)
        return os.read(fd, size)

    def close(self, fd):
        self._open.pop(fd, None)
        os.close(fd)

    def write(self, fd, data):
        if fd in self._open:
            try:
                self._step("write")
            except ShortWrite:
                data = data[: (len(data) + 1) // 2]
        return os.write(fd, data)

    def fsync(self, fd):
        """Only recorded: the tests cut no real power, and real syncs would make them slow."""
        if node := self._open.get(fd):
            self._step("fsync")
            if node.is_dir:
                node.synced, node.changes = _entries(node, lambda: True), []
            else:
                node.synced = node.contents()

    fdatasync = fsync

    def open_files(self):
        return sum(not node.is_dir for node in self._open.values())

    def cut_power(self, target, tail, rng):
        """Write to `target` what could be on the disk if the power went now."""
        write_image(self.image(tail, rng), target)

    def image(self, tail, rng):
        """What could be on the disk if the power went now, as a value that can be hashed."""
        return _image_of(self._nodes[str(self.root)], tail, rng)

    def reset(self):
        self.dispose()
        shutil.rmtree(self.root)
        self.__init__(self.root, self.runner)

    def dispose(self):
        shutil.rmtree(self._links, ignore_errors=True)

    def _is_ours(self, path):
        return str(path).startswith(str(self.root))

    def _step(self, name):
        self.calls.append(name)
        self.before(name)

    def _opened(self, path, fd):
        if path not in self._nodes:
            self._name({path: self._new_node(path)})
        self._open[fd] = self._nodes[path]
        return fd

    def _new_node(self, path):
        # Opening LOCK to read it could drop the lock.
        if os.path.isdir(path) or os.path.basename(path) == "LOCK":
            return _Node(os.path.isdir(path))
        os.link(path, link := self._links / str(next(self._numbers)))
        return _Node(False, link)

    def _renamed(self, call, path, target=None):
        if call == "mkdir":
            self._name({path: self._new_node(path)})
        elif call in ("unlink", "rmdir"):
            self._name({path: None})
        elif call == "replace":
            self._name({target: self._nodes.get(path), path: None})
        else:
            self._name({target: self._nodes.get(path)})

    def _name(self, change):
        if parent := self._nodes.get(os.path.dirname(next(iter(change)))):
            parent.changes.append({os.path.basename(path): it for path, it in change.items()})
        for path, node in change.items():
            self._nodes[path] = node
            if node is None:
                del self._nodes[path]


def _image_of(node, tail, rng):
    """A file is its bytes, and a directory is a tuple of (name, image)."""
    if not node.is_dir:
        now = node.synced if tail == "dropped" else node.contents()
        return _after_cut(node.synced, now, tail, rng)
    survives = (lambda: False) if tail == "dropped" else (lambda: rng.random() < 0.6)
    entries = _entries(node, survives).items()
    return tuple((name, _image_of(child, tail, rng)) for name, child in entries)


def write_image(image, path):
    if isinstance(image, bytes):
        with open(path, "wb", buffering=0) as file:
            file.write(image)
        return
    os.mkdir(path)
    for name, child in image:
        write_image(child, os.path.join(path, name))


def _entries(directory, survives):
    entries = dict(directory.synced)
    for change in directory.changes:
        if survives() or sys.platform == "win32":  # which leaves names to the journal of NTFS
            entries.update(change)
    return {name: node for name, node in entries.items() if node}


def _after_cut(synced, now, tail, rng):
    if now == synced:
        return synced
    # Files only grow, though a mapped log does so into zeros that may have been synced.
    safe, end = len(synced.rstrip(b"\0")), len(now.rstrip(b"\0"))
    while safe < min(len(synced), end) and now[safe] == 0:
        safe += 1
    if end <= safe:
        return now
    cut = rng.randint(safe, end)
    if tail == "torn":
        return now[:cut]
    if tail == "zeroed":
        return now[:cut].ljust(len(now), b"\0")
    if tail == "garbage":
        return now[:cut] + rng.randbytes(end - cut)
    page = cut - cut % PAGE
    start, stop = max(page, safe), min(page + PAGE, len(now))
    return now[:start] + bytes(stop - start) + now[stop:]
