"""Opening and closing beside other threads never touches freed memory."""

import os

import pytest

from support.churn import KINDS
from support.stores import child_environment, python

ROUNDS = int(os.environ.get("MINILSM_CHURN_ROUNDS", "100"))


@pytest.mark.sweep
@pytest.mark.parametrize("kind", KINDS)
def test_closing_beside_readers_and_writers_does_not_crash(path, kind):
    environment = {**child_environment(), "PYTHONMALLOC": "debug"}  # it overwrites freed memory
    command = "-m", "support.churn", path, kind, ROUNDS
    result = python(*command, env=environment, text=True, timeout=max(300, ROUNDS))
    assert result.returncode == 0, result.stderr
    assert result.stdout == f"{ROUNDS} rounds, 0 problems\n"
