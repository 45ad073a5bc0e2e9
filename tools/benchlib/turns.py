"""Engines taking turns, each in a process of its own.

A machine's speed drifts, so whole runs one after the other give ratios that drift too. Instead one
engine runs for a few thousand operations, and then the next. An engine that is waiting is stopped
by a signal, so that its background threads neither work for free nor slow the others down.
"""

from __future__ import annotations

import multiprocessing
import os
import signal
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any, Generic, TypeVar

_T = TypeVar("_T")

# What a process tells the parent at the end of its turn.
_PAUSED, _READY, _RETURNED, _RAISED = range(4)


class Turns:
    """What a process calls to let the others run. Each call returns at its next turn."""

    def __init__(self, connection: Any) -> None:
        self._connection = connection

    def pause(self) -> None:
        """In the middle of a benchmark."""
        self._hand_over(_PAUSED)

    def wait_for_all(self) -> None:
        """Before a benchmark. It returns once every process has finished the one before."""
        self._hand_over(_READY)

    def _hand_over(self, state: int) -> None:
        self._connection.send((state, None))
        self._connection.recv()


@contextmanager
def on_first_core() -> Iterator[None]:
    """Keep this thread there. A virtual machine's cores differ in speed from moment to moment."""
    if sys.platform != "linux":
        yield
        return
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def _serve(connection: Any, work: Callable[[Turns], object]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent ends this process
    connection.recv()
    try:
        connection.send((_RETURNED, work(Turns(connection))))
    except (Exception, SystemExit) as error:
        connection.send((_RAISED, error))


class _Player(Generic[_T]):
    result: _T

    def __init__(self, name: str, work: Callable[[Turns], _T]) -> None:
        context = multiprocessing.get_context("spawn")
        self.state = _READY
        self._name = name
        self._connection, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(theirs, work))
        self._process.start()
        theirs.close()

    def take_turn(self) -> None:
        self._signal("SIGCONT")
        try:
            self._connection.send(None)
            self.state, self.result = self._connection.recv()
        except (EOFError, ConnectionError):
            self._process.join(1)
            reason = f"the process that runs {self._name} has died"
            raise OSError(f"{reason}, with exit code {self._process.exitcode}") from None
        if isinstance(self.result, BaseException):
            raise self.result
        self._signal("SIGSTOP")

    def end(self) -> None:
        self._process.kill()
        self._process.join()

    def _signal(self, name: str) -> None:
        if sys.platform != "win32" and self._process.pid is not None:
            with suppress(ProcessLookupError):
                os.kill(self._process.pid, getattr(signal, name))


def take_turns(works: Mapping[str, Callable[[Turns], _T]]) -> dict[str, _T]:
    """Call each in a new process, with only one running at a time, and return their results."""
    players: dict[str, _Player[_T]] = {}
    try:
        for name, work in works.items():
            players[name] = _Player(name, work)
        while any(it.state != _RETURNED for it in players.values()):
            paused = [it for it in players.values() if it.state == _PAUSED]
            for player in paused or [it for it in players.values() if it.state == _READY]:
                player.take_turn()
        return {name: player.result for name, player in players.items()}
    finally:
        for player in players.values():
            player.end()
