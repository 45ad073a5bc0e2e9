"""Telling whether a thread is still in the code that it once ran.

A transaction belongs to the code that holds it. If the thread that began a transaction writes
beside it, the thread usually waits for itself. But a pool's thread may begin a transaction in one
job, and then take an unrelated job while another thread finishes the transaction.

The thread's stack tells the two apart. Take the innermost of the earlier frames that is still on
the stack. If that frame has moved on to another line, the same code has gone on to write. If it is
at the same line, it is a loop that has called another job.
"""

from __future__ import annotations

import sys
from types import CodeType, FrameType
from typing import Final, final

from minilsm.base.waiting import caller, is_main_caller

_DEPTH: Final = 6  # frames: enough to get past contextlib, and to the code that called it


@final
class Place:
    """Where the caller is. It refers to no frame, which would keep that frame's variables alive."""

    def __init__(self) -> None:
        self.caller: Final = caller()
        self.may_be_in_pool: Final = not is_main_caller()
        self._frames: Final[list[tuple[int, CodeType, int]]] = []  # id, code and instruction
        frame: FrameType | None = sys._getframe() if self.may_be_in_pool else None
        while frame is not None and _is_ours(frame):
            frame = frame.f_back
        while frame is not None and len(self._frames) < _DEPTH:
            self._frames.append((id(frame), frame.f_code, frame.f_lasti))
            frame = frame.f_back

    def has_moved_on(self) -> bool:
        """Whether the caller, which must be the one that asks, is further along in that code."""
        stack = _stack(sys._getframe())
        for identity, code, instruction in self._frames:
            if identity in stack and stack[identity][0] is code:
                return _line(code, stack[identity][1]) != _line(code, instruction)
        return False

    def is_left(self) -> bool:
        """Whether the caller is a thread that has returned or yielded from its innermost frame."""
        frame = sys._current_frames().get(self.caller)
        if frame is None or not self._frames:
            return False
        stack, (identity, code, _) = _stack(frame), self._frames[0]
        return identity not in stack or stack[identity][0] is not code


def _stack(frame: FrameType | None) -> dict[int, tuple[CodeType, int]]:
    stack = {}
    while frame is not None:
        stack[id(frame)] = frame.f_code, frame.f_lasti
        frame = frame.f_back
    return stack


def _is_ours(frame: FrameType) -> bool:
    return str(frame.f_globals.get("__name__")).startswith("minilsm.")


def _line(code: CodeType, instruction: int) -> int | None:
    for start, end, line in code.co_lines():
        if start <= instruction < end:
            return line
    return None
