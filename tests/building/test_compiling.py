"""The build patches what it means to, and no compiler's warning can stop it."""

import pytest

from buildlib import PatchError, modules
from buildlib.compiling import compiler_flags
from support.stores import REPOSITORY


def test_no_warning_is_an_error():
    flags = compiler_flags(["-O3", "-g1", "-fvisibility=hidden", "-Werror"], "unix", 2)
    assert "-Werror" not in flags
    assert {"-w", "-O2", "-fvisibility=hidden"} <= set(flags)


def test_every_pattern_names_a_module():
    files = [it.relative_to(REPOSITORY).as_posix() for it in REPOSITORY.glob("minilsm/**/*.py")]
    lists = modules.INTERPRETED, modules.HOT_PATH, modules.SELDOM_RUN, modules.CALLED_FROM_PYTHON
    for pattern in sum(lists, ()):
        assert any(modules.matches(it, (pattern,)) for it in files), pattern


def test_a_patch_that_matches_nothing_fails_the_build():
    generating = pytest.importorskip("buildlib.generating")
    with pytest.raises(PatchError, match="assignments matches nothing"):
        generating.patched({"minilsm/db/db.py": "int unexpected;"})
