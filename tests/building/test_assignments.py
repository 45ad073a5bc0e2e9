"""A field holds a live object at every moment, even while it is being replaced."""

import pytest

from buildlib import PatchError
from buildlib.assignments import store_before_release
from support.stores import run_script

FINALIZER = """
import sys, minilsm
from minilsm.db.read.view import View
from minilsm.db.memtable import MemTable
from support import engine

class Reader:
    def __del__(self):
        print(id(store.view) != old, len(store.view.memtable.keys))

with minilsm.open(sys.argv[1]) as db:
    store = engine.store(db)
    def view():
        return View(MemTable(store.order, 0, 0), None, store.view.version, store.tables)
    original, store.view = store.view, view()
    store.view.memtable.keep_dead_ranges(Reader())  # it is freed with the view
    old = id(store.view)
    {replace}
    store.view = original
"""


@pytest.mark.parametrize("replace", ["store.view = view()", "store.release_all()"])
def test_a_finalizer_that_reads_a_field_being_replaced_sees_the_new_value(
    path, replace, monkeypatch
):
    monkeypatch.setenv("PYTHONMALLOC", "debug")
    assert run_script(FINALIZER.format(replace=replace), path) == "True 0\n"


def test_each_member_of_a_tuple_is_released_after_the_store():
    code = store_before_release(
        "    if (self->pair.f0 != NULL) {\n"
        "        CPy_DECREF(self->pair.f0);\n"
        "        CPyTagged_DECREF(self->pair.f1);\n"
        "    }\n"
        "    self->pair = tmp;\n"
    )
    assert [line.strip() for line in code.splitlines()[1:-1]] == [
        "int had_value = self->pair.f0 != NULL;",
        "PyObject *old0 = self->pair.f0;",
        "CPyTagged old1 = self->pair.f1;",
        "self->pair = tmp;",
        "if (had_value) { CPy_DECREF(old0); CPyTagged_DECREF(old1); }",
    ]


@pytest.mark.parametrize(
    "code",
    [
        "    CPy_XDECREF(self->x);\n    self->x = tmp;\n",
        "    CPy_DECREF(self->x);\n    log();\n    self->x = tmp;\n",
        "    CPy_DECREF(self->x);\n    self->y = tmp;\n",
    ],
)
def test_a_release_that_the_patch_does_not_know_fails_the_build(code):
    with pytest.raises(PatchError, match="released"):
        store_before_release(code)
