"""Kill a sharer before each step of the protocol in turn, while another goes on.

A step is a system call on the database's files, a byte lock, or a store to the side file.
"""

import json
import os
import signal

import pytest

import minilsm

from support.sharers import paused, share, unused_tables
from support.stores import REPOSITORY, STRIDE, contents, eventually, fill, python
from support.windows import not_on_windows


@pytest.mark.sweep
@pytest.mark.skipif(not hasattr(os, "fork"), reason="each victim is a forked child")
@pytest.mark.parametrize(
    ("company", "history", "stride"),
    [
        ("a writer", "ordinary", STRIDE),
        ("a reader", "ordinary", 4 * STRIDE),
        ("nobody", "ordinary", 4 * STRIDE),
        ("a writer", "expiring", 4 * STRIDE),
    ],
)
def test_a_kill_before_each_step(tmp_path, company, history, stride):
    result = python("-m", "support.kill_sweep", tmp_path, company, stride, history, text=True)
    assert result.returncode == 0, result.stderr
    steps = json.loads(result.stdout)
    print(sum(steps.values()), "kills")
    rare = {"fsync", "replace", "unlink"} if stride == 1 else set()  # which a stride can miss
    assert {"write", "lock", "store", *rare} <= set(steps)


def test_a_killed_transaction_is_dropped_and_the_next_writer_goes_on(path):
    with share(path) as db:
        with paused(path, "with share().transaction() as tx: tx['k'] = 'v'; pause()"):
            pass
        db.put(b"next", b"")
        assert list(db) == [b"next"]


def test_a_killed_load_and_a_killed_snapshot_give_their_space_back(path):
    script = """
db = share(); snapshot = db.snapshot()
db.load((str(i), pause() if i == 5000 else bytes(50)) for i in itertools.count())
"""
    with share(path) as db:
        model = fill(db, 300)
        with paused(path, "import itertools" + script):
            db.compact()
            assert len(unused_tables(path, db)) > 10
        eventually(lambda: not unused_tables(path, db))
        assert dict(db) == model


@not_on_windows("cannot stop a process")
@pytest.mark.sweep
def test_writers_do_not_wait_for_a_stopped_compaction(path):
    script = """
stop_helpers()
db, calls = share(write_buffer_size="1MiB"), []
db.load((f"big{i}", random.randbytes(1000)) for i in range(3000))
db.put("big1", "")
def progress(done, total):
    if done and not calls: calls.append(pause())
db.compact(progress=progress); db.close()
"""
    with paused(path, script) as other, share(path) as db:
        other.send_signal(signal.SIGSTOP)
        db.delete_range(prefix="big")
        model = fill(db, 3000)
        assert db.stats().compactions > 0
        other.send_signal(signal.SIGCONT)
        other.stdin.close()
        assert other.wait() == 0
        assert dict(db) == model
    assert contents(path) == model
    assert minilsm.verify(path).problems == ()


@pytest.mark.sweep
def test_the_stress_test_in_short():
    run = python(REPOSITORY / "tools" / "stress.py", "--kills=10", "--readers=1", text=True)
    assert run.returncode == 0, run.stderr
    assert run.stdout.startswith("10 kills") and " 0 " not in run.stdout
