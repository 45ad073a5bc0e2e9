"""Other LevelDBs, built from Debian's packages and driven through a pipe.

A driver opens a directory and reads lines: `put KEY VALUE`, `delete KEY`, `compact` and `scan`. It
answers the opening and each line with `ok` or `error ...`. Before that, `scan` prints each key,
its value, and what a lookup gives for it. The end of the input closes the database.
"""

import os
import shutil
import subprocess
import sys
import threading
from contextlib import suppress

import pytest

from support.stores import REPOSITORY, child_environment

SOURCES = REPOSITORY / "tests" / "peers"
JARS = [f"/usr/share/java/{it}.jar" for it in ("leveldb", "leveldb-api", "guava")]
MINILSM = [sys.executable, SOURCES / "driver.py"]


def require(name, *needs):
    """Skip unless these programs and files are there. In CI, fail instead."""
    for need in needs:
        if not (os.path.exists(need) if os.path.isabs(need) else shutil.which(need)):
            stop = pytest.fail if os.environ.get("MINILSM_REQUIRE_PEERS") else pytest.skip
            stop(f"{name} needs {need}: see .ci/run for the packages")


def build(name, folder):
    """Return the command that runs a peer's driver."""
    program = folder / name
    if name == "goleveldb":
        require(name, "go", "/usr/share/gocode/src/github.com/syndtr/goleveldb")
        settings = {"GO111MODULE": "off", "GOPATH": "/usr/share/gocode", "GOCACHE": folder / "go"}
        command = ["go", "build", "-o", program, SOURCES / "driver.go"]
        subprocess.run(command, check=True, env={**os.environ, **settings})
    elif name == "leveldb":
        require(name, "g++", "/usr/include/leveldb/db.h")
        subprocess.run(["g++", "-o", program, SOURCES / "driver.cc", "-lleveldb"], check=True)
    else:
        require(name, "javac", *JARS)
        classes = os.pathsep.join([*JARS, str(folder)])
        subprocess.run(["javac", "-cp", classes, "-d", folder, SOURCES / "Driver.java"], check=True)
        return ["java", "-Dleveldb.mmap=false", "-cp", classes, "Driver"]
    return [program]


class Refused(Exception):
    pass


class Session:
    def __init__(self, command, path, *flags):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self.process = subprocess.Popen([*command, path, *flags], env=child_environment(), **pipes)
        try:
            self._answer()
        except Refused:
            self.process.communicate()
            raise

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        with suppress(BrokenPipeError):
            self.process.stdin.close()
        self.process.stdout.close()
        assert self.process.wait() in (0, -9)

    def run(self, *lines):
        for line in lines:
            print(line, file=self.process.stdin, flush=True)
            rows = self._answer()
        return rows

    def scan(self):
        rows = [row.split() for row in self.run("scan")]
        assert [row for row in rows if row[1] != row[2]] == []
        return {key: value for key, value, _ in rows}

    def kill_during(self, lines, after):
        """Kill it in full flow, once `after` lines are answered. Return how many were."""

        def feed():
            with suppress(BrokenPipeError):
                self.process.stdin.write("".join(f"{line}\n" for line in lines))
                self.process.stdin.flush()

        (feeder := threading.Thread(target=feed)).start()
        for _ in range(after):
            self._answer()
        self.process.kill()
        feeder.join()
        return after + self.process.stdout.read().count("ok\n")

    def _answer(self):
        rows = []
        while (line := self.process.stdout.readline()) != "ok\n":
            if not line or line.startswith("error"):
                raise Refused(line)
            rows.append(line)
        return rows
