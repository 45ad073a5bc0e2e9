"""Several users of one database do not lock each other out."""

import os
import shutil
import stat
import sys
import tempfile
import traceback
from pathlib import Path

import pytest

import minilsm

from support.stores import TINY, contents, fill, only

pytestmark = pytest.mark.skipif(
    sys.platform == "win32" or os.geteuid() != 0, reason="acting as other users needs root"
)

OWNER, COLLEAGUE, GROUP = 61001, 61002, 61000


@pytest.fixture
def path(no_helper):
    """Unlike pytest's folders, this one is open to other users."""
    folder = Path(tempfile.mkdtemp())
    with minilsm.open(folder / "warm", shared=True, **TINY) as db:  # import all that is needed
        fill(db, 300), db.compact(), db.stats()
    folder.chmod(0o777)
    yield folder / "db"
    shutil.rmtree(folder)


def as_user(user, action):
    if (child := os.fork()) == 0:
        try:
            os.setgroups([GROUP]), os.setgid(user), os.setuid(user), os.umask(0o022)
            action()
            os._exit(0)
        finally:
            traceback.print_exc()
            os._exit(1)
    assert os.waitpid(child, 0)[1] == 0


def writer(path, name, count=300, **options):
    def write():
        with minilsm.open(path, **TINY, **options) as db:
            fill(db, count)
            db.put(name, "", sync=True)

    return write


def permissions(path):
    return {(it.st_uid, it.st_gid, stat.S_IMODE(it.st_mode)) for it in map(os.stat, path.iterdir())}


@pytest.mark.parametrize("shared", [False, True])
def test_what_root_makes_belongs_to_the_owner(path, shared):
    as_user(OWNER, writer(path, "first"))
    for file in path.iterdir():
        file.chmod(0o600)
    writer(path, "root", shared=shared)()
    assert permissions(path) == {(OWNER, OWNER, 0o600)}
    with minilsm.open(path, "r") as db:
        db.checkpoint(path.with_name("backup"))
    assert permissions(path.with_name("backup")) == {(OWNER, OWNER, 0o600)}
    as_user(OWNER, writer(path.with_name("backup"), "restored"))
    (path / "LOCK").unlink(), (path / "CURRENT").unlink()
    minilsm.repair(path)
    assert (path / "lost").stat().st_uid == OWNER
    as_user(OWNER, writer(path, "last", shared=shared))
    assert {b"first", b"root", b"last"} <= set(contents(path))


@pytest.mark.parametrize("shared", [False, True])
def test_two_users_of_a_group_take_turns(path, shared):
    as_user(OWNER, writer(path, "first"))
    for file in [path, *path.iterdir()]:
        os.chown(file, -1, GROUP), file.chmod(0o770 if file.is_dir() else 0o660)
    for number, user in enumerate([COLLEAGUE, OWNER, COLLEAGUE]):
        as_user(user, writer(path, f"turn {number}", shared=shared))
    assert {it[1:] for it in permissions(path)} == {(GROUP, 0o660)}
    assert b"turn 2" in contents(path)


@pytest.mark.parametrize("pattern", ["*.log", "MANIFEST-*"])
@pytest.mark.parametrize("how", ["unshared", "first sharer", "later sharer"])
def test_no_opening_needs_to_append_to_a_file_of_another_user(path, pattern, how):
    as_user(OWNER, writer(path, "first", 0, shared=True))
    with minilsm.open(path, shared=True, read_only=how != "later sharer") as other:
        if how == "unshared":
            other.close()
        os.chown(only(path, pattern), 0, 0)
        as_user(OWNER, writer(path, "second", 0, shared=how != "unshared"))
    assert list(contents(path)) == [b"first", b"second"]
