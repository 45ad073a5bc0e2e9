"""Compiling the generated C, on all cores.

mypyc writes a C file for each module, and these are linked into one library, the *engine*. Each
module also gets a *shim*: a tiny extension module, by which Python's import finds it in the engine.
Starting the compiler takes longer than compiling a small file, so files are compiled in *units*.
"""

import os
import shutil
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

from setuptools import Distribution, Extension
from setuptools.command.build_ext import build_ext

from buildlib.modules import GROUP_FOLDER, HOT_PATH, SELDOM_RUN, c_file_of, compiled_files, matches

# Every shim is a copy of its unit's library, so more units make the installed shims smaller.
_SHIM_UNITS = 6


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


def compiler_flags(mypyc_flags: list[str], compiler_type: str, level: int) -> list[str]:
    """The flags for a unit. They follow Python's own on the command line, and so override them."""
    if compiler_type == "msvc":
        return mypyc_flags
    kept = [it for it in mypyc_flags if not it.startswith(("-W", "-O", "-g"))]
    # Nobody can act on a warning about generated code, and looking for one doubles the time. With
    # -w alone, gcc would still do the analysis that Python's -Wall asks for.
    return [*kept, f"-O{level}", "-fno-plt", "-g0", "-Wno-all", "-w"]


class _Unit(NamedTuple):
    name: str
    level: int  # of optimisation
    files: list[Path]


def _engine_units(runtime: list[Path]) -> list[_Unit]:
    """The units that take longest come first."""
    hot = _Unit("hot", 3, runtime)
    others = _Unit("others", 2, [])
    seldom_run = _Unit("seldom_run", 0, [])
    for file in compiled_files():
        unit = hot if matches(file, HOT_PATH) else others
        (seldom_run if matches(file, SELDOM_RUN) else unit).files.append(c_file_of(file))
    return [hot, others, seldom_run]


class BuildEngine(build_ext):
    """Builds what generate() returns: the engine, and then its shims."""

    def build_extensions(self) -> None:
        engine, *shims = self.extensions
        self.force = True  # setuptools cannot tell what a unit depends on
        if not getattr(self.compiler, "initialized", True):  # MSVC's setup is not thread-safe
            self.compiler.initialize()
        runtime = [Path(it) for it in engine.sources if "__native_" not in it]
        # Modules with the same last name define the same PyInit function. Sorting makes them
        # neighbours, so the stride below puts them in different units.
        shims.sort(key=lambda it: it.name.rpartition(".")[2])
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            objects = pool.map(partial(self._compile, engine), _engine_units(runtime))
            list(pool.map(self._build_shims, [shims[i::_SHIM_UNITS] for i in range(_SHIM_UNITS)]))
            engine.extra_objects = list(objects)
        self._build(engine, GROUP_FOLDER / "__native__engine.c")  # its constants and entry points

    def _build(self, extension: Extension, source: Path) -> None:
        extension.sources = [str(source)]
        extension.extra_compile_args = self._flags(extension, 0)
        self.build_extension(extension)

    def _flags(self, extension: Extension, level: int) -> list[str]:
        return compiler_flags(extension.extra_compile_args, self.compiler.compiler_type, level)

    def _compile(self, engine: Extension, unit: _Unit) -> str:
        """Return the path of the unit's object file."""
        source = Path("build", f"unit_{unit.name}.c")
        names = [it.relative_to("build").as_posix() for it in unit.files]
        source.write_text("".join(f'#include "{name}"\n' for name in names))
        objects: list[str] = self.compiler.compile(
            [str(source)],
            output_dir=self.build_temp,
            include_dirs=[*engine.include_dirs, str(GROUP_FOLDER)],
            extra_postargs=self._flags(engine, unit.level),
        )
        return objects[0]

    def _build_shims(self, shims: list[Extension]) -> None:
        """Build one library that has the entry points of all `shims`, and copy it for each."""
        first = shims[0]
        # A folder for each, as Microsoft's linker names some outputs by the name's last part only.
        source = Path("build", f"unit_{first.name}", "shims.c")
        source.parent.mkdir(exist_ok=True)
        texts = [Path(file).read_text(encoding="utf-8") for it in shims for file in it.sources]
        # Each shim ends with the same function, which only a compiled __init__.py would need.
        code = [it.partition("PyMODINIT_FUNC PyInit___init__")[0] for it in texts]
        source.write_text("".join(code), encoding="utf-8")
        self._build(first, source)
        for shim in shims[1:]:
            target = Path(self.get_ext_fullpath(shim.name))
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(self.get_ext_fullpath(first.name), target)
