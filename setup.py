"""The mypyc build. Everything else is in pyproject.toml."""

import ast
import json
import os
import re
import sys
import sysconfig
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from setuptools import Distribution, Extension, setup
from setuptools.command.build_py import build_py

sys.path.insert(0, str(Path(__file__).parent / "tools"))

from buildlib import PatchError
from buildlib.assignments import store_before_release
from buildlib.modules import compiled_files

PURE = os.environ.get("MINILSM_PURE", "0") not in ("", "0")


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


def class_docstrings(file: str) -> Iterator[tuple[str, str | None]]:
    for node in ast.parse(Path(file).read_bytes()).body:
        if isinstance(node, ast.ClassDef):
            yield node.name, ast.get_docstring(node)
            for member in node.body:
                if isinstance(member, ast.FunctionDef):
                    yield f"{node.name}___{member.name}", ast.get_docstring(member)


def restore_docstrings(python_files: list[str], c_file: Path) -> None:
    """mypyc documents a class or method with its signature alone. Add the real docstring."""
    # By the names that mypyc gives them in C, such as write_batch___WriteBatch___put.
    docs: dict[str, str | None] = {}
    for file in python_files:
        parts = Path(file).with_suffix("").parts
        for name, doc in class_docstrings(file):
            # mypyc shortens a module's name to the first ending that no other module has.
            docs |= {"___".join([*parts[i:], name]): doc for i in range(len(parts))}

    def with_docstring(match: re.Match[str]) -> str:
        doc = docs.get(match["name"])
        signature = "" if match["old"] == "NULL" else match["old"]
        return f"{match['head']}{signature} {json.dumps(doc)})" if doc else match[0]

    code = c_file.read_text()
    for head in (
        r"\(PyCFunction\)CPyPy_(?P<name>\w+),\n[^\n]*PyDoc_STR\(",
        r"PyTypeObject CPyType_(?P<name>\w+)_template_ = \{\n[^}]*?\.tp_doc = PyDoc_STR\(",
    ):
        pattern = rf'(?P<head>{head})(?P<old>NULL|"[^\n]*?\\n--\\n\\n")\)'
        patched = re.sub(pattern, with_docstring, code)
        if patched == code:
            raise RuntimeError(f"mypyc's output has changed: nothing in {c_file} matches {head}")
        code = patched
    c_file.write_text(code)


def extensions() -> list[Any]:
    # An editable install stays interpreted: a stale .so would shadow the edited .py.
    building = {"bdist_wheel", "build", "build_ext"} & set(sys.argv)
    if PURE or not building or sysconfig.get_config_var("Py_GIL_DISABLED"):
        return []
    if not have_c_compiler():
        return []
    from mypyc.build import mypycify

    paths = compiled_files()
    modules = mypycify(paths, group_name="minilsm._engine")
    for source in modules[0].sources:
        restore_docstrings(paths, Path(source))
        code = Path(source).read_text()
        if (reordered := store_before_release(code)) == code:
            raise PatchError("no field is released before it is assigned")
        Path(source).write_text(reordered)
    return modules


class BuildPy(build_py):
    def run(self) -> None:
        """Mark a build that is interpreted on request, so that it does not warn of being slow."""
        super().run()
        marker = Path(self.build_lib, "minilsm", "pure")
        marker.unlink(missing_ok=True)
        if PURE and marker.parent.is_dir():
            marker.touch()


if __name__ == "__main__":
    setup(ext_modules=extensions(), cmdclass={"build_py": BuildPy})
