"""Which modules are compiled."""

from fnmatch import fnmatch
from pathlib import Path

# Every module in these folders is compiled. The others run once a call, not once a key, and calls
# into them (fs/ above all) are where a long compiled loop sees Ctrl-C.
COMPILED_FOLDERS = "base cache table db db/* plyvel"
INTERPRETED = (
    "*/__*__.py",
    "minilsm/db/rescue/*",
    "minilsm/plyvel/db.py",
    "minilsm/plyvel/_plyvel.py",
    "*/errors.py",  # plain classes that users catch, subclass, pickle and inspect
    "minilsm/db/options.py",  # compiled, mypyc's type errors would come before ours
    "minilsm/db/dbm.py",
    "minilsm/db/api/namespace.py",  # it inherits from MutableMapping
    "*/destroy.py",
    "*/priority.py",
    "*/stats.py",
    "*/explain.py",
    "minilsm/db/lifecycle/helper.py",  # Python's own threads, weak references and exit
    "minilsm/db/lifecycle/lifecycle.py",
)


def compiled_files() -> list[str]:
    found = [
        it for folder in COMPILED_FOLDERS.split() for it in Path("minilsm").glob(f"{folder}/*.py")
    ]
    paths = sorted(it.as_posix() for it in found)
    return [it for it in paths if not any(fnmatch(it, pattern) for pattern in INTERPRETED)]
