"""Find pointers that compiled code holds, without a reference, while other code can run.

    python tools/check_borrows.py [FILE ...]

mypyc reads `self.a.b` by *borrowing* `self.a`: it takes no reference. That is safe only if nothing
can replace `self.a` before the pointer's last use. But a call, or the release of any object, can
run a finalizer or let another thread in. This script follows mypyc's intermediate code for each
function, and reports every borrowed pointer that is used after such an operation.

To mend a report, read the field into a local variable, or declare the field Final.
"""

from __future__ import annotations

import sys
import tempfile
from collections.abc import Iterator

from mypy.fscache import FileSystemCache
from mypyc.build import get_mypy_config
from mypyc.codegen.emitmodule import compile_modules_to_ir, parse_and_typecheck
from mypyc.errors import Errors
from mypyc.ir import ops, rtypes
from mypyc.ir.func_ir import FuncIR
from mypyc.irbuild.mapper import Mapper
from mypyc.options import CompilerOptions

from buildlib.modules import compiled_files

# These functions of the runtime run no Python code, unless they fail.
_QUIET_FUNCTIONS = ("CPyTagged_", "CPyList_GetItem", "CPyLong_As", "PyErr_Occurred")
# Functions with these in their names lend a module or a metaclass, which is never freed.
_LASTING_RESULTS = ("Import", "CalculateMetaclass")
# Releasing an object of these types frees memory, and does nothing else.
_QUIET_TYPES = (rtypes.int_rprimitive, rtypes.short_int_rprimitive)


def _release_is_quiet(kind: rtypes.RType) -> bool:
    if isinstance(kind, rtypes.RVec):
        return not kind.item_type.is_refcounted
    return not kind.is_refcounted or kind in _QUIET_TYPES


def _lets_other_code_run(op: ops.Op) -> bool:
    if isinstance(op, ops.CallC):
        return not op.function_name.startswith(_QUIET_FUNCTIONS)
    if isinstance(op, ops.DecRef):
        return not _release_is_quiet(op.src.type)
    if isinstance(op, ops.SetAttr):
        return op.propset is not None or not (op.is_init or _release_is_quiet(op.src.type))
    if isinstance(op, ops.GetAttr):
        return op.class_type.class_ir.get_method(op.attr) is not None  # it is a property
    if isinstance(op, ops.Box):  # allocating a tuple can start a garbage collection
        return isinstance(op.src.type, rtypes.RTuple)
    return isinstance(op, ops.Call | ops.MethodCall)


def _is_at_risk(op: ops.Op, at_risk: set[ops.Value]) -> bool:
    """Whether the result of `op` points into an object that other code could free."""
    from_risk = not at_risk.isdisjoint(op.sources())
    if isinstance(op, ops.GetAttr):
        return op.is_borrowed and (from_risk or not op.class_type.class_ir.is_final_attr(op.attr))
    if isinstance(op, ops.CallC):  # unless it is lasting, a borrowed result is in a container
        is_lasting = any(it in op.function_name for it in _LASTING_RESULTS)
        return op.is_borrowed and op.type.is_refcounted and not is_lasting
    if isinstance(op, ops.LoadMem):  # a computed address is that of an item of a list or a vec
        return op.is_borrowed and isinstance(op.src, ops.IntOp)
    is_pointer = op.type == rtypes.pointer_rprimitive or (op.is_borrowed and op.type.is_refcounted)
    return is_pointer and from_risk


def stale_uses(function: FuncIR) -> set[int]:
    """Return the lines at which `function` uses a pointer that may have been freed."""
    at_risk: set[ops.Value] = set()
    for block in function.blocks:
        for op in block.ops:
            if _is_at_risk(op, at_risk):
                at_risk.add(op)
    lines = set()
    stale_on_entry: dict[ops.BasicBlock, set[ops.Value]] = {function.blocks[0]: set()}
    pending = [function.blocks[0]]
    while pending:
        block = pending.pop()
        stale = stale_on_entry[block].copy()
        for op in block.ops:
            if _lets_other_code_run(op):
                # With buildlib/assignments.py, a field is written before its old value is released.
                # A callee, though, may use its arguments at any time.
                unsafe = stale if isinstance(op, ops.SetAttr) else at_risk
                stale = at_risk.copy()
            else:
                unsafe = stale
            lines |= {max(op.line, it.line) for it in unsafe.intersection(op.sources())}
            stale.discard(op)
        for target in block.terminator.targets():
            if target not in stale_on_entry or not stale <= stale_on_entry[target]:
                stale_on_entry[target] = stale | stale_on_entry.get(target, set())
                pending.append(target)
    return lines


def _functions(files: list[str]) -> Iterator[tuple[str, FuncIR]]:
    """Yield each function's intermediate code, and the file that it comes from."""
    with tempfile.TemporaryDirectory() as scratch:
        settings, cache = CompilerOptions(target_dir=scratch), FileSystemCache()
        arguments = ["--cache-dir", scratch, *files]
        sources, _, options = get_mypy_config(arguments, None, settings, cache)
        result = parse_and_typecheck(sources, options, settings, [(sources, "all")], cache)
        errors, mapper = Errors(options), Mapper({it.module: "all" for it in sources})
        modules = {} if result.errors else compile_modules_to_ir(result, mapper, settings, errors)
        result.manager.metastore.close()
    if result.errors or errors.num_errors:
        sys.exit("\n".join(result.errors + errors.new_messages()))
    for source in sources:
        for function in modules[source.module].functions:
            yield str(source.path), function


def main() -> None:
    reports = [
        f"{file}:{line}: {function.name} uses a borrowed pointer after other code could free it"
        for file, function in _functions(sys.argv[1:] or compiled_files())
        for line in sorted(stale_uses(function))
    ]
    sys.exit("\n".join(reports) or 0)


if __name__ == "__main__":
    main()
