"""Which modules are compiled, and how much each is optimised. Patterns are relative to minilsm/."""

from fnmatch import fnmatch
from pathlib import Path

GROUP_FOLDER = Path("build", "minilsm")  # where mypyc writes the C that all modules share

# The modules in these folders are compiled, except those in INTERPRETED. A long compiled loop sees
# Ctrl-C when it calls interpreted code, above all fs/.
COMPILED_FOLDERS = "base cache table db db/* plyvel"
INTERPRETED = (
    "*/__*__.py",
    "db/rescue/*",
    "plyvel/db.py",
    "plyvel/_plyvel.py",
    "*/errors.py",  # plain classes that users catch, subclass, pickle and inspect
    "db/options.py",  # compiled, mypyc's type errors would come before ours
    "db/dbm.py",
    "db/api/namespace.py",  # it inherits from MutableMapping
    "*/destroy.py",
    "cache/exports.py",
    "*/priority.py",
    "*/stats.py",
    "*/explain.py",
    "db/lifecycle/helper.py",  # Python's own threads, weak references and exit
    "db/lifecycle/lifecycle.py",
)

# The C is compiled as three translation *units*: HOT_PATH, SELDOM_RUN and the rest. The compiler
# inlines calls only within a unit. These modules run for each entry of a get or a scan.
# Measure before adding one: with merge_job.py and block_builder.py here, scans took 10% longer.
HOT_PATH = (
    "base/checksum.py",
    "base/coding.py",
    "base/key*.py",
    "cache/handle_table.py",
    "cache/lru.py",
    "cache/selective.py",
    "cache/shard*.py",
    "table/block.py",
    "table/bloom.py",
    "table/compression.py",
    "table/cursor.py",
    "table/*index.py",
    "table/format.py",
    "table/lookup.py",
    "table/reader.py",
    "table/summary.py",
    "db/api/cursors.py",
    "db/api/readable.py",
    "db/arguments.py",
    "db/db.py",
    "db/memtable.py",
    "db/read/merge.py",
    "db/read/scan.py",
    "db/read/store.py",
    "db/version/table_cache.py",
    "db/version/version.py",
)
# These run once for an opening, a flush or a compaction, or only for unusual arguments. They are
# not optimised, and so compile in a third of the time.
SELDOM_RUN = (
    "base/buffers.py",
    "base/build.py",
    "base/logs.py",
    "base/public.py",
    "cache/base.py",
    "db/api/as_mapping.py",
    "db/api/split.py",
    "db/compaction/faults.py",
    "db/compaction/gather.py",
    "db/compaction/jobs.py",
    "db/compaction/manual.py",
    "db/compaction/picker.py",
    "db/compaction/plan.py",
    "db/compaction/rules.py",
    "db/compaction/shape.py",
    "db/compaction/space.py",
    "db/compaction/survey.py",
    "db/filenames.py",
    "db/foreign/*",
    "db/lifecycle/*",
    "db/log/damage.py",
    "db/read/caches.py",
    "db/read/placing.py",
    "db/sharing/joining.py",
    "db/sharing/takeover.py",
    "db/version/manifest.py",
    "db/tree/messages.py",
    "db/version/note.py",
    "db/tree/obsolete.py",
    "db/tree/version_set.py",
    "db/write/catch_up.py",
)
# Users call the methods of these modules once for each key.
CALLED_FROM_PYTHON = ("db/db.py", "db/api/*", "plyvel/*", "cache/sharded.py")


def matches(file: str, patterns: tuple[str, ...]) -> bool:
    return any(fnmatch(file, f"minilsm/{pattern}") for pattern in patterns)


def compiled_files() -> list[str]:
    """The paths of the modules to compile, from the current directory."""
    found = [
        it for folder in COMPILED_FOLDERS.split() for it in Path("minilsm").glob(f"{folder}/*.py")
    ]
    paths = sorted(it.as_posix() for it in found)
    return [it for it in paths if not matches(it, INTERPRETED)]


def c_file_of(module_file: str) -> Path:
    """Where mypyc writes the C for a module."""
    return Path("build", f"__native_{'___'.join(Path(module_file).with_suffix('').parts)}.c")
