import gc
import os
import shutil
import sys
import types

import pytest
from hypothesis import settings

import minilsm
from minilsm.fs import mapped_log

from support import engine
from support.disk import Disk, replace_os

settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=60)
settings.load_profile("seeded")


def pytest_configure():
    os.environ["MINILSM_PURE"] = "1"  # an interpreted build is meant, so it need not say so
    # The sweeps make very many small files, which is much quicker in memory.
    in_memory = sys.platform == "linux" and os.access("/dev/shm", os.W_OK)
    if in_memory and shutil.disk_usage("/dev/shm").free > 4 << 30:
        os.environ.setdefault("PYTEST_DEBUG_TEMPROOT", "/dev/shm")


def pytest_collection_finish():
    gc.freeze()  # so that no garbage collection in a test has to walk the modules of all tests


def pytest_report_header():
    return f"minilsm: {'compiled' if minilsm.COMPILED else 'interpreted'}, {minilsm.__file__}"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "db"


@pytest.fixture
def db(path):
    with minilsm.DB.open(path) as opened:
        yield opened


@pytest.fixture
def plyvel():
    pytest.importorskip("plyvel._plyvel", reason="plyvel has no wheel for this platform")
    return sys.modules["plyvel"]


@pytest.fixture
def no_helper(monkeypatch):
    """No thread works in the background, so a run repeats itself. It gives the LateRunner."""
    return engine.do_without_threads(monkeypatch.setattr)


@pytest.fixture
def clock(monkeypatch):
    """The wall clock stands at `clock.now`, which the test sets."""
    clock = types.SimpleNamespace(now=1_000_000.0)
    monkeypatch.setattr("time.time", lambda: clock.now)
    return clock


@pytest.fixture
def restless():
    """Threads are switched very often."""
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(interval)


@pytest.fixture
def impatient(monkeypatch):
    """On Windows, a file that another program holds is hardly waited for."""
    monkeypatch.setattr("minilsm.fs.sharing_windows._PATIENCE", 0.01)


@pytest.fixture
def small_scale(monkeypatch):
    """Tables grow from 1 KiB to an eighth of the database, and the write buffer to 32 KiB."""
    monkeypatch.setattr("minilsm.db.options._SMALLEST_BUFFER", 2 << 10)
    monkeypatch.setattr("minilsm.db.options._LARGEST_BUFFER", 32 << 10)
    monkeypatch.setattr("minilsm.db.options._SMALLEST_TABLE", 1024)
    monkeypatch.setattr("minilsm.db.options._TABLES_PER_DATABASE", 8)


@pytest.fixture
def deep(monkeypatch):
    """Each level holds little more than the one above, so a small database reaches level 6."""
    monkeypatch.setattr("minilsm.db.options._LEVELDB_LEVEL1", 4096)
    monkeypatch.setattr("minilsm.db.options._LEVEL_GROWTH", 1.3)


@pytest.fixture(params=[False, True], ids=["read", "mapped"])
def mmap(request):
    return request.param


@pytest.fixture
def disk(tmp_path, monkeypatch, no_helper):
    """Puts a watched, breakable disk behind fs.py for everything under disk.root."""
    disk = Disk(tmp_path / "disk", no_helper)
    replace_os(monkeypatch, disk)
    # Tests open and close other databases from inside the disk's calls, which is safe here.
    monkeypatch.setattr("minilsm.db.lifecycle.lifecycle.inside_any_section", lambda: False)
    yield disk
    disk.dispose()


@pytest.fixture(params=["mapped", "plain"])
def log_kind(request, monkeypatch, tmp_path):
    if request.param == "plain":
        monkeypatch.setattr(mapped_log, "overwrites_in_place", lambda device: False)
    elif not mapped_log.overwrites_in_place(tmp_path.stat().st_dev):
        pytest.skip("logs are not mapped on this file system")
    else:  # two writes with no sync between them make a burst
        monkeypatch.setattr(mapped_log, "_STRETCH", 0)
        monkeypatch.setattr(mapped_log, "_BURST_SECONDS", float("inf"))
    return request.param
