"""What a user meets besides the API: a slow build, and a frozen program."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

import minilsm
from minilsm.base.build import FREE_THREADED

from support.stores import child_environment, python

OPEN_TWICE = "import minilsm; minilsm.open('a').close(); minilsm.open('b').close()"


def test_an_interpreted_build_says_so_once_unless_it_was_asked_for(tmp_path):
    def said(*args, pure="", words="slower"):
        environment = {**os.environ, "PYTHONPATH": str(tmp_path), "MINILSM_PURE": pure}
        result = python(*args, cwd=tmp_path, env=environment, text=True, check=True)
        return (result.stdout + result.stderr).count(words)

    left_out = shutil.ignore_patterns("*.so", "*.pyd", "pure")
    shutil.copytree(Path(minilsm.__file__).parent, tmp_path / "minilsm", ignore=left_out)
    assert said("-c", OPEN_TWICE) == said("-m", "minilsm", "--version") == 1
    assert said("-c", OPEN_TWICE, pure="1") == 0
    assert said("-c", OPEN_TWICE, words="free-threaded" if FREE_THREADED else "C compiler") == 1
    (tmp_path / "setup.py").touch()
    assert said("-c", OPEN_TWICE, words="another directory") == (not FREE_THREADED)
    (tmp_path / "minilsm/pure").touch()
    assert said("-c", OPEN_TWICE) == 0


@pytest.mark.skipif("MINILSM_EXPECT_BUILD" not in os.environ, reason="it may be a checkout")
def test_a_build_that_was_asked_for_is_silent(tmp_path):
    environment = {**child_environment(), "MINILSM_PURE": ""}
    assert python("-c", OPEN_TWICE, cwd=tmp_path, env=environment).stderr == b""


def test_the_public_packages_need_no_import_of_their_own(tmp_path):
    program = "import minilsm; minilsm.cache.Cache; minilsm.plyvel.install(); import plyvel"
    assert python("-c", program, cwd=tmp_path).stderr == b""


FROZEN = """
import minilsm
from minilsm import plyvel
with minilsm.open("data") as db:
    db["k"] = b"v" * 100
    db.compact()
    print(len(db["k"]), db.stats().compactions > 0, minilsm.COMPILED)
print(minilsm.verify("data").problems, len(plyvel.DB("data").get(b"k")))
"""


@pytest.mark.peers
@pytest.mark.skipif(not minilsm.COMPILED, reason="it is compiled code that hides its imports")
def test_a_frozen_program_puts_and_gets(tmp_path):
    pytest.importorskip("PyInstaller")
    (tmp_path / "program.py").write_text(FROZEN)
    built = python("-m", "PyInstaller", "program.py", cwd=tmp_path, text=True)
    if re.search("without a shared library|shared library .* was not found", built.stderr):
        pytest.skip("PyInstaller cannot use this Python")
    assert built.returncode == 0, built.stderr
    ran = subprocess.run([tmp_path / "dist/program/program"], cwd=tmp_path, capture_output=True)
    assert (ran.stdout.split(), ran.stderr) == (b"100 True True () 100".split(), b"")
