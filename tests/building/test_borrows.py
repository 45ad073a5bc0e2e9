"""Compiled code uses no pointer that another thread or a finalizer may have freed."""

import re

import pytest

from support.stores import REPOSITORY, python

pytestmark = pytest.mark.peers
CHECK = REPOSITORY / "tools/check_borrows.py"

SAMPLE = """
from typing import Final

class Counter:
    def __init__(self) -> None:
        self.count = 0
        self.last: object = None

class Owner:
    def __init__(self) -> None:
        self.changing = Counter()
        self.fixed: Final = Counter()

    def work(self) -> int:
        self.changing = Counter()
        return 1

    def safe(self) -> None:
        self.changing.count += 1
        self.changing.last = self.work()
        self.fixed.count += self.work()

    def unsafe(self) -> None:
        self.changing.count += self.work()
"""


def test_a_pointer_that_is_borrowed_across_a_call_is_reported(tmp_path):
    (tmp_path / "sample.py").write_text(SAMPLE)
    result = python(CHECK, "sample.py", cwd=tmp_path, text=True)
    assert result.returncode == 1
    assert re.findall(r"sample.py:(\d+): (\w+)", result.stderr) == [("24", "unsafe")]


def test_the_engine_borrows_no_pointer_across_a_call():
    result = python(CHECK, cwd=REPOSITORY, text=True)
    assert (result.returncode, result.stderr) == (0, "")
