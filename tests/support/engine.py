"""The only module of the tests that reaches into an open database's private parts."""

import itertools
import threading

from minilsm.db.lifecycle.helper import Helper
from minilsm.fs import background_call


class LateCall:
    """A call in a slow thread. It is made once it is waited for, or polled `polls` times."""

    def __init__(self, action, polls):
        self.actions, self.polls, self.error = [action], polls, None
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
                    self.error = error


class LateRunner:
    """Stands in for the threads that sync tables and remove files, and repeats itself exactly."""

    def __init__(self):
        self.count = 0
        self.restart()

    def restart(self):
        self.delays = itertools.cycle([100, 2, 0, 5, 1])

    def __call__(self, action):
        self.count += 1
        return LateCall(action, next(self.delays))


def do_without_threads(assign=setattr):
    """Start no helper thread, and make background calls late. Return the LateRunner."""
    assign(Helper, "start", lambda self: None)
    assign(background_call, "runner", runner := LateRunner())
    return runner


def use_threads_for_calls(assign):
    assign(background_call, "runner", background_call._ThreadCall)


def store(db):
    return db._store


def view(db):
    return db._store.view


def versions(db):
    return db._writer.scheduler.versions


def scheduler(db):
    return db._writer.scheduler


def writer(db):
    return db._writer


def log(db):
    return db._writer.scheduler.log


def byte_locks(db):
    return db._writer.scheduler.coordinator._locks


def pending_tables(db):
    return db._writer.scheduler.unfinished_tables()


def turns_queued(db):
    return len(db._writer.turns)


def stop_helper(db):
    db._lifecycle._helper.stop()


def idle_step(db):
    """Take a step as the helper thread would. Return whether there may be more to do."""
    return db._writer.step_while_idle()


def finish_idle_work(db, between_steps=lambda: None):
    while idle_step(db):
        between_steps()
    versions(db).obsolete.finish_removals()


def release_write_lock(db):
    """As the helper thread does, if Ctrl-C has prevented that."""
    db._writer.after_turn()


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
    db._writer.close(settle=False)
    db.close()


def kill_in_a_write(db):
    """Like kill(), but the log's tail is torn, and a sharer leaves the busy flag set."""
    writer = db._writer
    try:
        writer.scheduler.coordinator.lock()
        writer.scheduler.log_may_be_torn = True
        log(db).writer.file.append(b"\x01\x02\x03\x04\xff\x00\x01torn")
    finally:
        db._store.mark_closed()
        writer._closed = True
        writer._release_files()
