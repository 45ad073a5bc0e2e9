"""The folders are the architecture."""

import ast

from support.stores import REPOSITORY

PACKAGE = REPOSITORY / "minilsm"
FILES = sorted(PACKAGE.rglob("*.py"))
LAYERS = [  # each imports only from those after it
    "__main__ _pyinstaller",
    "cli plyvel",
    "formats",
    "db.rescue db.dbm",
    "db.db",
    "db.api db.sharing",
    "db.lifecycle",
    "db.write",
    "db.compaction",
    "db.tree",
    "db.read",
    "db.foreign",
    "db.version db.memtable",
    "db.log",
    "db.options db.arguments db.filenames db.sorting",
    "table",
    "cache",
    "fs",
    "base",
    "errors",
]
RANKS = {part: rank for rank, layer in enumerate(LAYERS) for part in layer.split()}


def part_of(module):
    words = module.split(".")[1:]
    return ".".join(words[: 2 if words[:1] == ["db"] else 1])


def imports(file):
    for node in ast.walk(ast.parse(file.read_bytes())):
        if isinstance(node, ast.Import):
            yield from (it.name for it in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0
            yield from (f"{node.module}.{it.name}" for it in node.names)


def test_imports_point_one_way():
    for file in FILES:
        own = part_of(".".join(file.relative_to(REPOSITORY).with_suffix("").parts))
        if own.endswith("__init__"):
            continue
        assert own in RANKS, f"{file} has no layer"
        for name in imports(file):
            assert own == "cli" or not name.startswith("click"), file
            used = part_of(name) if name.startswith("minilsm.") else own
            if used != own and used in RANKS:
                assert RANKS[used] > RANKS[own] or name.endswith(".publish"), (file, name)
                if own in ("cli", "plyvel", "formats"):  # they keep to the public API
                    assert used in ("formats", "cache", "base", "errors"), (file, name)


def test_folders_and_modules_stay_small():
    for folder in {it.parent for it in FILES}:
        assert len({it.name for it in folder.glob("*.py")} - {"__init__.py"}) <= 15, folder
        assert ast.get_docstring(ast.parse((folder / "__init__.py").read_bytes()))
    assert len(list(PACKAGE.glob("*.py"))) <= 5
    assert len(list(PACKAGE.glob("db/*.py"))) <= 8
    for file in [*FILES, *REPOSITORY.glob("t*/**/*.py")]:
        assert file.read_bytes().count(b"\n") <= 600, file
