"""The mypyc build. Everything else is in pyproject.toml."""

import ast
import json
import os
import re
import sys
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

from setuptools import Distribution, Extension, setup

# The modules that run per key or per block. The rest gain nothing from compiling, and calls
# into them (fs.py above all) are where a long compiled loop sees Ctrl-C.
COMPILED_MODULES = {
    "minilsm": "build checksum coding keys mutex",
    "minilsm/cache": "base clock guarded handle_table lru secondary sharded",
    "minilsm/table": "block block_builder bloom builder compression cursor format index lookup "
    "reader",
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


def restore_docstrings(python_files: list[str], c_file: Path) -> None:
    """mypyc documents a class or method with its signature alone. Add the real docstring."""
    docs = {}
    for file in python_files:
        for node in ast.parse(Path(file).read_bytes()).body:
            if isinstance(node, ast.ClassDef):
                docs[node.name] = ast.get_docstring(node)
                for member in node.body:
                    if isinstance(member, ast.FunctionDef):
                        docs[f"{node.name}___{member.name}"] = ast.get_docstring(member)

    def with_docstring(match: re.Match[str]) -> str:
        doc = docs.get(match["name"])
        signature = "" if match["old"] == "NULL" else match["old"]
        return f"{match['head']}{signature} {json.dumps(doc)})" if doc else match[0]

    code = c_file.read_text()
    for head in (
        r"\(PyCFunction\)CPyPy_\w+?___(?P<name>\w+),\n[^\n]*PyDoc_STR\(",
        r'\.tp_name = "(?P<name>\w+)",\n[^}]*?\.tp_doc = PyDoc_STR\(',
    ):
        code = re.sub(
            rf'(?P<head>{head})(?P<old>NULL|"[^\n]*?\\n--\\n\\n")\)', with_docstring, code
        )
    c_file.write_text(code)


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
    modules = mypycify(paths, group_name="minilsm._engine")
    for source in modules[0].sources:
        restore_docstrings(paths, Path(source))
    return modules


setup(ext_modules=extensions())
