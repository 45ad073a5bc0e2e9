"""Our own threads do not make a fork unsafe."""

import sys

import pytest

from support.stores import run_script

FORK = """
import os, random, sys, time, warnings, minilsm
random.seed(0)
warnings.simplefilter("always")  # from Python 3.12 on, a fork beside threads warns
threads = []
os.register_at_fork(before=lambda: threads.append(len(os.listdir("/proc/self/task"))))
with minilsm.open(sys.argv[1], shared=sys.argv[2] == "True", write_buffer_size="16KiB") as db:
    for number in range(30):
        # These writes start background syncs.
        db.update((random.randbytes(8), bytes(1000)) for _ in range(20))
        if os.fork() == 0:
            os._exit(0)
        os.wait()
    db.put("for the helper to flush", bytes(20_000))
    while db.stats().memtable_bytes:
        time.sleep(0.01)
print(max(threads))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it counts threads in /proc")
@pytest.mark.parametrize("shared", [False, True])
def test_a_fork_finds_no_thread_of_ours_and_the_helper_goes_on_afterwards(path, shared):
    assert run_script(FORK, path, shared) == "1\n"
