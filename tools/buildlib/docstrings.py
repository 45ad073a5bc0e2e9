"""Give compiled classes and methods the docstrings and signatures of their source.

mypyc documents each with its signature alone, and leaves out even that if a default value is not a
literal.
"""

import ast
import copy
import json
import re
from collections.abc import Iterator
from pathlib import Path

# What comes before the documentation of a method, and of a class.
METHOD = r"\(PyCFunction\)CPyPy_(?P<name>\w+),\n[^\n]*PyDoc_STR\("
CLASS = r"PyTypeObject CPyType_(?P<name>\w+)_template_ = \{\n[^}]*?\.tp_doc = PyDoc_STR\("


def definitions(file: Path) -> Iterator[tuple[str, ast.ClassDef | ast.FunctionDef]]:
    """Yield each class and method, with a name such as WriteBatch___put."""
    for node in ast.parse(file.read_bytes()).body:
        if isinstance(node, ast.ClassDef):
            yield node.name, node
            for member in node.body:
                if isinstance(member, ast.FunctionDef):
                    yield f"{node.name}___{member.name}", member


def restore_docstrings(code: str, source: Path, head: str) -> str:
    """Return `code`, which mypyc made of `source`, with each METHOD or CLASS documented."""
    # mypyc puts the module's name first, shortened to the first ending that no other module has.
    parts = source.with_suffix("").parts
    nodes = {
        "___".join([*parts[i:], name]): node
        for name, node in definitions(source)
        for i in range(len(parts))
    }

    def documented(match: re.Match[str]) -> str:
        if (node := nodes.get(match["name"])) is None:
            return match[0]
        signature = match["signature"]
        if signature == "NULL":
            signature = json.dumps(_signature(node) if isinstance(node, ast.FunctionDef) else "")
        return f"{match['head']}{signature} {json.dumps(ast.get_docstring(node) or '')})"

    pattern = rf'(?P<head>{head})(?P<signature>NULL|"[^\n]*?\\n--\\n\\n")\)'
    return re.sub(pattern, documented, code)


def _signature(method: ast.FunctionDef) -> str:
    """The signature in CPython's format. A default that is not a literal becomes `...`."""

    def literal(default: ast.expr) -> ast.expr:
        return default if isinstance(default, ast.Constant) else ast.Constant(...)

    arguments = copy.deepcopy(method.args)
    arguments.defaults = [literal(it) for it in arguments.defaults]
    arguments.kw_defaults = [it and literal(it) for it in arguments.kw_defaults]
    for node in ast.walk(arguments):
        if isinstance(node, ast.arg):
            node.arg, node.annotation = "$self" if node.arg == "self" else node.arg, None
    return f"{method.name}({ast.unparse(arguments)})\n--\n\n"
