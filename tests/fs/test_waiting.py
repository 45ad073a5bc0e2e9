"""Waiting for a lock is fair, and LockedError says who holds it."""

import os
import threading
import time

import pytest

from minilsm import DB, LockedError, fs
from minilsm.fs.locking.byte_locks import Ticket

from support.stores import eventually, python


def test_the_error_says_when_this_process_holds_the_lock(path, db):
    with pytest.raises(LockedError, match=r"this process already.*close\(\).*shared=True"):
        DB.open(path)
    message = python("-c", f"import minilsm; minilsm.open({str(path)!r})", text=True).stderr
    assert "another writer; wait for it with lock_timeout" in message


def test_waiters_get_the_lock_in_order_of_arrival(path, db, monkeypatch):
    monkeypatch.setattr("minilsm.fs.locking.byte_locks._PERIOD_BITS", 26)  # nobody seems stopped
    served, waiting, pause = [], set(), Ticket.pause

    def note_and_pause(ticket):
        waiting.add(ticket)
        pause(ticket)

    def wait(number):
        for _ in range(2):  # the second time it has to go to the back
            with DB.open(path, lock_timeout=120):
                served.append(number)
                eventually(lambda: len(served) > 4 or len(waiting) >= 3 + len(served))

    monkeypatch.setattr(Ticket, "pause", note_and_pause)
    threads = [threading.Thread(target=wait, args=(it,)) for it in range(4)]
    for thread in threads:
        count = len(waiting)
        thread.start()
        eventually(lambda count=count: len(waiting) > count)
    db.close()
    for thread in threads:
        thread.join()
    assert served == [0, 1, 2, 3] * 2
    assert not (path / "LOCK.queue").exists()


def test_a_waiter_that_is_stopped_soon_ceases_to_hold_up_the_queue(tmp_path):
    mine, theirs = (fs.ByteLocks(os.fspath(tmp_path / "queue")) for _ in range(2))
    stopped = Ticket(0)
    time.sleep(0.002)
    later = Ticket(0)
    eventually(lambda: stopped.is_first(theirs) and not later.is_first(mine))
    eventually(lambda: later.is_first(mine))
    mine.close(), theirs.close()
