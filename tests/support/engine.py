"""The only module of the tests that reaches into an open database's private parts."""

import itertools
import math
import threading

from minilsm.base import waiting
from minilsm.db import options
from minilsm.db.lifecycle.closing import close_writer
from minilsm.db.lifecycle.helper import Helper
from minilsm.fs import background_call

UNEVEN = (100, 2, 0, 5, 1)  # delays for LateRunner, as of a disk that sometimes stalls


class LateCall:
    """A call in a slow thread. It is made once it is waited for, or polled `polls` times."""

    def __init__(self, action, polls):
        self.actions, self.polls, self.error = [action], polls, None
        self.has_failed = False
        self.running = threading.RLock()

    def is_done(self):
        self.polls -= 1
        if self.polls < 0:
            self.run()
        return not self.actions

    def wait(self):
        self.run()
        error, self.error = self.error, None
        if error is not None:
            raise error

    def run(self):
        with self.running:
            while self.actions:
                try:
                    self.actions.pop()()
                except BaseException as error:
                    self.error, self.has_failed = error, True


class LateRunner:
    """Stands in for the threads that sync tables and remove files, and repeats itself exactly."""

    def __init__(self):
        self.restart()

    def restart(self, delays=(0,)):
        """Each call in turn is made after that many polls, unless it is waited for first."""
        self.calls, self.delays = [], itertools.cycle(delays)

    def __call__(self, action):
        self.calls.append(call := LateCall(action, next(self.delays)))
        return call


def do_without_threads(assign=setattr):
    """Start no helper thread, and make background calls late. Return the LateRunner."""
    assign(Helper, "start", lambda self: None)
    assign(options, "_CHECK_SECONDS", math.inf)  # the clock would decide when that check comes
    assign(background_call, "runner", runner := LateRunner())
    return runner


def use_threads_for_calls(assign):
    assign(background_call, "runner", background_call._ThreadCall)


def store(db):
    return db._store


def view(db):
    return db._store.view


def versions(db):
    return db._writer.tree.versions


def scheduler(db):
    return db._writer.scheduler


def writer(db):
    return db._writer


def log(db):
    return db._writer.tree.log()


def byte_locks(db):
    return db._writer.tree.coordinator._locks


def pending_tables(db):
    return db._writer.tree.pending


def dead_ranges(db):
    return len(view(db).memtable.dead_ranges._ranges)


def turns_queued(db):
    return len(db._writer.turns)


def stop_helper(db):
    db._lifecycle._helper.stop()


def idle_step(db):
    """Take a step as the helper thread would. Return whether there may be more to do."""
    dismissal = waiting.Signal()
    if db._lifecycle._helper._is_stopped:
        dismissal.set()
    return db._writer.step_while_idle(dismissal, True)


def finish_idle_work(db, between_steps=lambda: None):
    while idle_step(db):
        between_steps()
    db._writer.tree.obsolete.finish_removals()


def release_write_lock(db):
    """As the helper thread does, if Ctrl-C has prevented that."""
    db._writer.tree.coordinator.unlock()


def switch_memtable(db):
    db._writer.as_only_writer(db._writer.scheduler.switch_memtable)


def in_the_middle_of_a_write(db, action):
    db._writer.as_only_writer(action)


def mutex(db):
    return db._writer._mutex.lock


def prepare_for_exit(db):
    db._lifecycle.before_exit()


def kill(db):
    """Let go of the directory as a killed process does, with no further work and no note."""
    db._store.begin_closing()
    close_writer(db._writer, settle=False)
    db.close()


def kill_in_a_write(db):
    """Like kill(), but the log's tail is torn, and a sharer leaves the busy flag set."""
    tree = db._writer.tree
    try:
        assert tree.coordinator.try_lock(None)
        tree._may_be_torn = True
        log(db).writer.file.append(b"\x01\x02\x03\x04\xff\x00\x01torn")
    finally:
        db._writer.release_files()
