"""The mypyc build, whose parts are in tools/buildlib. Everything else is in pyproject.toml."""

import os
import sys
import sysconfig
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_py import build_py

sys.path.insert(0, str(Path(__file__).parent / "tools"))

from buildlib.compiling import BuildEngine, have_c_compiler

PURE = os.environ.get("MINILSM_PURE", "0") not in ("", "0")


def extensions() -> list[Extension]:
    # An editable install stays interpreted: a stale .so would shadow the edited .py.
    building = {"bdist_wheel", "build", "build_ext"} & set(sys.argv)
    # Compiled code relies on the GIL where the interpreted build takes locks.
    if PURE or not building or sysconfig.get_config_var("Py_GIL_DISABLED"):
        return []
    if not have_c_compiler():
        return []
    from buildlib.generating import generate

    return generate()


class BuildPy(build_py):
    def run(self) -> None:
        """Mark a build that is interpreted on request, so that it does not warn of being slow."""
        super().run()
        marker = Path(self.build_lib, "minilsm", "pure")
        marker.unlink(missing_ok=True)
        if PURE and marker.parent.is_dir():
            marker.touch()


if __name__ == "__main__":
    setup(ext_modules=extensions(), cmdclass={"build_py": BuildPy, "build_ext": BuildEngine})
