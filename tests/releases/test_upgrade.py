"""A sharer of the last release and one of today's work side by side, as in a rolling upgrade."""

import os
import shutil
import subprocess
import sys

import pytest

import minilsm

from support.stores import REPOSITORY, child_environment, contents

RELEASE = "e9509e4"

WORKER = """
import os, random, sys, minilsm
random.seed(sys.argv[2])
with minilsm.open(sys.argv[1], shared=True, write_buffer_size=4096) as db:
    print(os.path.dirname(minilsm.__file__), flush=True)
    sys.stdin.readline()
    for number in range(150):
        with db.transaction() as tx:
            tx["count"] = str(int(tx.get("count", 0)) + 1)
        db[f"{sys.argv[2]} {number}"] = random.randbytes(300)
    db.load((f"{sys.argv[2]} loaded {number}", bytes(100)) for number in range(200))
    db[f"{sys.argv[2]} large"] = random.randbytes(5000) * 4
    db.compact()
"""


@pytest.mark.peers
@pytest.mark.parametrize("order", [("old", "new"), ("new", "old")])
def test_both_write_to_one_database(path, tmp_path, order):
    archive = tmp_path / "old.tar"
    command = ["git", "archive", "-o", archive, RELEASE, "minilsm"]
    if not shutil.which("git") or subprocess.run(command, cwd=REPOSITORY).returncode:
        pytest.skip("the release comes from git's history")
    shutil.unpack_archive(archive, tmp_path / "old", filter="data")
    environments = {"old": {**os.environ, "PYTHONPATH": str(tmp_path / "old")}}
    workers, homes = [], set()
    for name in order:
        command = [sys.executable, "-c", WORKER, path, name]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        environment = environments.get(name, child_environment())
        workers.append(subprocess.Popen(command, env=environment, cwd=tmp_path, **pipes))
        homes.add(workers[-1].stdout.readline())
    for worker in workers:
        worker.stdin.close()
    for worker in workers:
        with worker:
            assert worker.wait(120) == 0
    found = contents(path)
    assert (len(homes), found[b"count"], len(found)) == (2, b"300", 703)
    assert minilsm.verify(path).problems == ()
