"""Each piece of state, each lock and each way of waiting has one owner."""

import ast
import re

from support.stores import REPOSITORY

PACKAGE = REPOSITORY / "minilsm"
ENGINE = sorted((PACKAGE / "db").rglob("*.py"))


def name_of(file):
    return file.relative_to(PACKAGE).as_posix()


def assignments(node):
    nodes = ast.walk(node)
    return [it for it in nodes if isinstance(it, ast.Attribute) and isinstance(it.ctx, ast.Store)]


def is_own(target):
    return ast.unparse(target.value) == "self"


def fields_of(node):
    return {it.attr for it in assignments(node) if is_own(it)}


def foreign_assignments(tree, fields):
    """A class may also set the fields of another of its own kind, as a copy or a builder does.

    A VersionEdit and a Lookup are records, which their users fill in.
    """
    for node in tree.body:
        own = fields_of(node) if isinstance(node, ast.ClassDef) else set()
        for target in assignments(node):
            is_sibling = isinstance(target.value, ast.Name) and target.attr in own
            is_record = ast.unparse(target.value) in ("edit", "lookup")
            if target.attr in fields and not (is_own(target) or is_sibling or is_record):
                yield ast.unparse(target)


def test_no_engine_object_assigns_anothers_field():
    trees = {name_of(file): ast.parse(file.read_bytes()) for file in ENGINE}
    fields = set().union(*map(fields_of, trees.values()))
    found = [(name, it) for name, tree in trees.items() for it in foreign_assignments(tree, fields)]
    assert found == []
    for line in ("self.tree.changes += 1", "store.view = view", "a, self._pace.credit = 1, 2"):
        culprit = ast.parse(f"class Writer:\n def write(self): {line}")
        assert list(foreign_assignments(culprit, fields))


def test_the_write_lock_is_taken_at_two_places_in_one_file():
    outside_sharing = [it for it in ENGINE if it.parent.name != "sharing"]
    counts = {name_of(it): it.read_text("utf-8").count(".try_lock(") for it in outside_sharing}
    assert {name: count for name, count in counts.items() if count} == {"db/write/writer.py": 2}


def test_all_waiting_goes_through_one_module():
    pattern = r"^ *(import|from) (_thread|threading)\b|time\.sleep|from time import"
    files = [it for it in PACKAGE.rglob("*.py") if it.parent.name != "cli"]
    waiting = [it for it in files if re.search(pattern, it.read_text("utf-8"), re.MULTILINE)]
    assert list(map(name_of, waiting)) == ["base/waiting.py"]


def test_the_tests_reach_into_a_database_through_one_module():
    files = (REPOSITORY / "tests").rglob("*.py")
    pattern = r"\._(writer|store|lifecycle)\b"
    reaching = {it.name for it in files if re.search(pattern, it.read_text("utf-8"))}
    assert reaching == {"engine.py", "make.py"}  # the latter runs on earlier releases
