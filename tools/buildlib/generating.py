"""Having mypyc translate the engine to C, and patching that C."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mypyc.build import mypycify
from setuptools import Extension

from buildlib import PatchError
from buildlib.assignments import store_before_release
from buildlib.docstrings import CLASS, METHOD, restore_docstrings
from buildlib.modules import CALLED_FROM_PYTHON, GROUP_FOLDER, c_file_of, compiled_files, matches

# These match where a function begins: a module's top level, and what Python calls to reach a field
# or a compiled function. Together such functions are a third of the C.
_TOP_LEVEL = r"^(?=char CPyDef_\w+__top_level__\(void\) \{$)"
_ACCESSOR = r"^(?=static (?:PyObject \*|int)\n\w+_[gs]et_\w+\([^\n;]*\)$)"
_WRAPPER = r"^(?=PyObject \*CPyPy_\w+\([^\n;]*\{$)"
_NOT_OPTIMISED = """\
#if defined(__clang__)
__attribute__((optnone, noinline))
#elif defined(__GNUC__)
__attribute__((optimize("O0")))
#endif
"""


def _leave_glue_unoptimised(code: str, file: str) -> str:
    """Turn optimisation off for the top level, and for what only interpreted callers use."""
    glue = [_TOP_LEVEL] if matches(file, CALLED_FROM_PYTHON) else [_TOP_LEVEL, _ACCESSOR, _WRAPPER]
    return re.sub("|".join(glue), _NOT_OPTIMISED, code, flags=re.MULTILINE)


def _with_hidden_visibility(header: str) -> str:
    """Hide the engine's symbols, so that units reach them without the global offset table."""
    includes, first, rest = header.partition("int CPyGlobalsInit(void);")
    if not first:
        raise PatchError("the internal header does not begin with CPyGlobalsInit")
    pragma = "#if defined(__GNUC__) && !defined(_WIN32)\n#pragma GCC visibility {}\n#endif\n"
    declarations, last, end = rest.rpartition("#endif")
    push, pop = pragma.format("push(hidden)"), pragma.format("pop")
    return "".join([includes, push, first, declarations, pop, last, end])


def patched(code: dict[str, str]) -> dict[str, str]:
    """Patch the C of each module, which `code` has by the module's path."""
    patches: dict[str, Callable[[str, str], str]] = {
        "assignments": lambda text, file: store_before_release(text),
        "methods' docstrings": lambda text, file: restore_docstrings(text, Path(file), METHOD),
        "classes' docstrings": lambda text, file: restore_docstrings(text, Path(file), CLASS),
        "glue": _leave_glue_unoptimised,
    }
    for name, patch in patches.items():
        before, code = code, {file: patch(text, file) for file, text in code.items()}
        if code == before:
            raise PatchError(f"the patch for {name} matches nothing")
    return code


def generate() -> list[Extension]:
    """Return the engine's extension module, and then a shim for each of the modules in it."""
    files = compiled_files()
    extensions: list[Any] = mypycify(files, group_name="minilsm._engine", multi_file=True)
    code = {it: c_file_of(it).read_text(encoding="utf-8") for it in files}
    for file, text in patched(code).items():
        c_file_of(file).write_text(text, encoding="utf-8")
    header = GROUP_FOLDER / "__native_internal__engine.h"
    header.write_text(_with_hidden_visibility(header.read_text(encoding="utf-8")), encoding="utf-8")
    return extensions
