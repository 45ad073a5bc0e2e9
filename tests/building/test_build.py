import ast
import inspect
import os
import pydoc
import re

import pytest

import minilsm
import minilsm.cache
import minilsm.db.api.transaction
import minilsm.plyvel
from minilsm.db.write import writer

from buildlib.docstrings import definitions
from support.stores import REPOSITORY, python, run_script


def test_the_expected_build_is_loaded():
    assert minilsm.COMPILED != writer.__file__.endswith(".py")
    if expected := os.environ.get("MINILSM_EXPECT_BUILD"):
        assert expected == ("compiled" if minilsm.COMPILED else "interpreted")


def test_child_processes_load_the_same_build():
    assert run_script("import minilsm; print(minilsm.COMPILED)") == f"{minilsm.COMPILED}\n"


def test_help_shows_real_docstrings():
    text = pydoc.plain(pydoc.render_doc(minilsm.DB))
    for words in ("An ordered map", "survives a power cut", "Stream (key, value)", "lock_timeout"):
        assert words in text


def test_every_class_and_method_has_the_docstring_of_its_own_source():
    for module in (minilsm.db.api.write_batch, minilsm.plyvel.batch, minilsm.db.api.transaction):
        source = REPOSITORY.joinpath(*module.__name__.split(".")).with_suffix(".py")
        for name, node in dict(definitions(source)).items():
            owner, _, method = name.partition("___")
            if not (method.startswith("_") or owner.startswith("_")):
                it = getattr(getattr(module, owner), method) if method else getattr(module, owner)
                assert inspect.cleandoc(it.__doc__ or "") == (ast.get_docstring(node) or ""), name


@pytest.mark.parametrize("module", [minilsm, minilsm.cache, minilsm.plyvel])
def test_every_public_name_is_documented_without_internal_paths(module):
    for name in module.__all__:
        it = getattr(module, name)
        assert it.__doc__
        assert (
            re.findall(r"minilsm\.(?:db|errors|keys|\w+\.[a-z_]+\.)\S*", pydoc.render_doc(it)) == []
        )


def test_methods_are_published_with_their_class():
    assert minilsm.Namespace.get.__module__ == "minilsm"


@pytest.mark.parametrize("module", [minilsm, minilsm.cache, minilsm.plyvel])
def test_every_public_method_has_a_signature(module):
    classes = [it for name in module.__all__ if isinstance(it := getattr(module, name), type)]
    methods = [
        method
        for kind in classes
        for base in kind.__mro__
        if base.__module__.startswith("minilsm")
        for name in vars(base)
        if not name.startswith("_") and callable(method := getattr(base, name))
    ]
    assert len(methods) > 10
    for method in methods:
        inspect.signature(method)  # which raises if there is none


def test_a_signature_names_parameters_whose_defaults_are_not_literals(db):
    assert list(inspect.signature(db.namespace).parameters) == [
        "prefix",
        "codec",
        "key_type",
        "ttl",
    ]
    assert list(inspect.signature(db.pop).parameters) == ["key", "default"]


def test_the_iterator_that_signatures_name_can_be_imported(db):
    assert type(db.keys()) is minilsm.RangeIterator
    assert minilsm.RangeIterator[bytes]


def test_a_get_imports_none_of_the_slow_modules(path):
    script = (
        "import sys; before = set(sys.modules); import minilsm\n"
        "with minilsm.open(sys.argv[1]) as db: db[b'k'] = b'v'; db.flush(); db[b'k']\n"
        "print({'logging', 'dataclasses', 'inspect', 'click'} & set(sys.modules) - before)"
    )
    assert run_script(script, path) == "set()\n"


def test_a_warning_is_shown_whether_or_not_the_program_has_imported_logging(tmp_path):
    program = "import sys, minilsm; minilsm.open(sys.argv[1]).close()"
    for number, start in enumerate(["", "import logging; "]):
        result = python("-c", start + program, tmp_path / f"{number}.indexeddb.leveldb", text=True)
        assert result.stderr.count("Chromium will reject it") == 1


def test_help_does_not_import_the_engine():
    imports = python("-X", "importtime", "-m", "minilsm", "--help", text=True).stderr
    assert "click" in imports
    assert "minilsm.fs" not in imports


def test_the_product_never_imports_plyvel(path):
    script = (
        "import sys, minilsm.cli; from minilsm import *; from minilsm import plyvel\n"
        "plyvel.DB(sys.argv[1], create_if_missing=True).close(); print('plyvel' in sys.modules)"
    )
    assert run_script(script, path) == "False\n"


def test_the_checksum_is_crc32c_however_it_is_loaded():
    script = (
        "import sys; from minilsm.base.checksum import crc32c as ours\n"
        "print('crc32c' in sys.modules)\n"
        "import crc32c; print(ours(b'123456789') == crc32c.crc32c(b'123456789') == 0xE3069283)"
    )
    assert run_script(script).split() == ["False", "True"]
