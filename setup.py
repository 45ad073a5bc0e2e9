"""The mypyc build. Everything else is in pyproject.toml."""

import ast
import os
import sys
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

from setuptools import Distribution, Extension, setup

# The modules that run per key or per block. The rest gain nothing from compiling, and calls
# into them (fs.py above all) are where a long compiled loop sees Ctrl-C.
COMPILED_MODULES = {
    "minilsm": "build checksum coding keys",
    "minilsm/cache": "base clock handle_table lru secondary sharded",
    "minilsm/table": "block block_builder bloom builder compression cursor format lookup reader",
    "minilsm/db": "arguments batch compaction cursors db iterator log memtable merge picker "
    "recovery resource scheduler snapshot space store table_cache version version_edit version_set "
    "wal write_batch writer",
}


def have_c_compiler() -> bool:
    """Whether an extension module can be built here, found by building an empty one."""
    with tempfile.TemporaryDirectory() as scratch:
        source = Path(scratch, "probe.c")
        source.write_text("#include <Python.h>\nPyMODINIT_FUNC PyInit_probe(void) { return 0; }\n")
        distribution = Distribution({"ext_modules": [Extension("probe", [str(source)])]})
        command = distribution.get_command_obj("build_ext")
        command.build_lib = command.build_temp = scratch
        try:
            distribution.run_command("build_ext")
        except Exception as error:
            print(f"minilsm: no working C compiler ({error}); installing interpreted")
            return False
    return True


def keep_docstrings(paths: list[str]) -> None:
    """Make mypyc append each real docstring to the bare signature that it emits."""
    from mypyc.codegen import emitclass, emitmodule
    from mypyc.codegen.cstring import c_string_initializer

    docs = {}
    for path in paths:
        pending: list[tuple[str, Any]] = [
            (path.removesuffix(".py").replace("/", "."), ast.parse(Path(path).read_bytes()))
        ]
        while pending:
            name, node = pending.pop()
            docs[name] = ast.get_docstring(node) or ""
            for child in node.body:
                if isinstance(child, ast.ClassDef | ast.FunctionDef):
                    pending.append((f"{name}.{child.name}", child))

    def patch(module: object, name: str) -> None:
        signature = getattr(module, name)

        def with_docstring(ir: Any) -> str:
            head = signature(ir)
            doc = c_string_initializer(docs.get(ir.fullname, "").encode())
            return doc if head == "NULL" else f"{head} {doc}"  # C joins adjacent literals

        setattr(module, name, with_docstring)

    patch(emitclass, "native_class_doc_initializer")
    patch(emitclass, "native_function_doc_initializer")
    patch(emitmodule, "native_function_doc_initializer")


def extensions() -> list[Any]:
    # An editable install stays interpreted: a stale .so would shadow the edited .py.
    building = {"bdist_wheel", "build", "build_ext"} & set(sys.argv)
    pure = os.environ.get("MINILSM_PURE", "0") not in ("", "0")
    if pure or not building or sysconfig.get_config_var("Py_GIL_DISABLED"):
        return []
    if not have_c_compiler():
        return []
    from mypyc.build import mypycify

    paths = [
        f"{folder}/{name}.py"
        for folder, names in COMPILED_MODULES.items()
        for name in names.split()
    ]
    keep_docstrings(paths)
    return mypycify(paths, group_name="minilsm._engine")


setup(ext_modules=extensions())
