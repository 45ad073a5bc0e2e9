"""Telling which code holds a transaction, from the stack of the caller that began or used it.

If the thread that began a transaction writes beside it, the thread usually waits for itself. But a
pool's thread may begin a transaction in one job, and then take an unrelated job while another
thread finishes the transaction.

The frame that called tells the two apart. If that frame is still on the stack and has moved on to
another line, the same code has gone on to write. If it is at the same line, it is a pool's loop
that has called another job. Generators and contextlib are passed over: they act for their callers.
"""

from __future__ import annotations

import sys
from types import CodeType, FrameType
from typing import Final, final

from mypy_extensions import mypyc_attr

from minilsm.base.waiting import caller, is_main_caller

_GENERATOR: Final = 0x20  # inspect.CO_GENERATOR


@final
@mypyc_attr(weakrefs=True)
class Place:
    def __init__(self) -> None:
        self.caller: Final = caller()
        self.is_main: Final = is_main_caller()  # then it is no pool's thread
        self._is_on_exit_stack = False
        frame = sys._getframe()
        while frame.f_back is not None and _acts_for_its_caller(frame):
            self._is_on_exit_stack |= frame.f_code.co_name == "enter_context"
            frame = frame.f_back
        self._code: Final[CodeType] = frame.f_code
        self._instruction: Final[int] = frame.f_lasti
        # A frame keeps its variables alive, so it is kept only if has_moved_on() may need it.
        self._frame: Final[FrameType | None] = None if self.is_main else frame

    def has_moved_on(self) -> bool:
        """Whether the caller, which must be the one that asks, is further along in that frame."""
        frame: FrameType | None = sys._getframe()
        while frame is not None and frame is not self._frame:
            frame = frame.f_back
        if frame is None:
            return False
        lines = [it[2] for it in self._code.co_lines() if it[0] <= self._instruction < it[1]]
        return frame.f_lineno not in lines

    def is_with_statement(self) -> bool:
        """Whether that code will end the transaction itself, however long it takes."""
        import dis

        names = [
            it.opname for it in dis.get_instructions(self._code) if it.offset <= self._instruction
        ]
        # From Python 3.14 on, `with` loads __enter__ by LOAD_SPECIAL, and then calls it.
        return self._is_on_exit_stack or names[-1] == "BEFORE_WITH" or "LOAD_SPECIAL" in names[-2:]


def _acts_for_its_caller(frame: FrameType) -> bool:
    module = frame.f_globals.get("__name__")
    if isinstance(module, str) and (module == "contextlib" or module.startswith("minilsm.")):
        return True
    return bool(frame.f_code.co_flags & _GENERATOR)
