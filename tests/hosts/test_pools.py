"""A transaction belongs to the code that holds it, and not to the thread that began it."""

import asyncio
import queue
import threading
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial

import pytest

import minilsm

from support import engine
from support.sharers import share
from support.stores import eventually, only_interpreted

ITSELF = "would wait for itself"


class HandWrittenPool:
    def __init__(self):
        self.jobs = queue.SimpleQueue()
        threading.Thread(target=self.work).start()

    def work(self):
        for future, job in iter(self.jobs.get, None):
            try:
                future.set_result(job())
            except minilsm.Error as error:
                future.set_exception(error)

    def submit(self, call, *args):
        self.jobs.put((future := Future(), partial(call, *args)))
        return future

    def shutdown(self):
        self.jobs.put(None)


@pytest.fixture(params=[partial(ThreadPoolExecutor, 1), HandWrittenPool], ids=["futures", "own"])
def pool(request):
    yield (made := request.param())
    made.shutdown()


@pytest.fixture
def short_waits(monkeypatch):
    monkeypatch.setattr("minilsm.db.write.turns.LONG_WAIT", 0.2)


@contextmanager
def dependency(db):
    with db.transaction() as tx:
        yield tx


@pytest.mark.parametrize("begin", [minilsm.DB.transaction, dependency])
@pytest.mark.parametrize("through", ["the same handle", "another handle"])
@pytest.mark.parametrize("write", [lambda db: db.put("theirs", ""), lambda db: db.pop("x", None)])
def test_the_next_job_of_a_pools_thread_waits_its_turn(path, pool, begin, through, write):
    with share(path) as db, share(path) as other:
        block, target = begin(db), db if through == "the same handle" else other
        queued = 2 if target is db else 1
        tx = pool.submit(block.__enter__).result()
        pool.submit(tx.put, "mine", "").result()
        unrelated = pool.submit(write, target)
        eventually(lambda: unrelated.done() or engine.turns_queued(target) == queued)
        assert not unrelated.done()
        block.__exit__(None, None, None)
        unrelated.result()
        assert "mine" in other


def test_a_later_job_that_runs_the_same_function_waits_too(db, pool):
    def save(key, tx=None):
        if tx:
            tx.put(key, "")
        else:
            db.put(key, "")

    for _ in range(5):
        with db.transaction() as tx:
            pool.submit(save, "mine", tx).result()
            unrelated = pool.submit(save, "theirs")
            eventually(lambda it=unrelated: it.done() or engine.turns_queued(db) == 2)
        assert unrelated.exception() is None


def test_the_main_thread_waits_for_a_transaction_that_it_has_handed_on(db, pool):
    def finish():
        eventually(lambda: engine.turns_queued(db) == 2)
        tx.__exit__(None, None, None)

    tx = db.transaction().__enter__()
    pool.submit(tx.put, "k", "first").result()
    pool.submit(finish)
    db.put("k", "second")
    assert db["k"] == b"second"


def plainly(db):
    with db.transaction():
        db.put("k", "")


def through_a_generator(db):
    with dependency(db):
        db.put("k", "")


def through_a_stack(db):
    with ExitStack() as stack:
        stack.enter_context(db.transaction())
        db.put("k", "")


def after_lending_it_to_another_thread(db):
    with db.transaction() as tx, ThreadPoolExecutor(1) as other:
        other.submit(tx.get, "k").result()
        db.put("k", "")


def in_the_thread_that_took_it_up(db):
    def use(tx):
        tx.put("k", "")
        db.put("k", "")

    with db.transaction() as tx, ThreadPoolExecutor(1) as other:
        other.submit(use, tx).result()


def from_another_task(db):
    async def hold():
        with db.transaction():
            await asyncio.create_task(write())

    async def write():
        db.put("k", "")

    asyncio.run(hold())


@pytest.mark.parametrize(
    "wait_for_itself",
    [
        plainly,
        through_a_generator,
        through_a_stack,
        after_lending_it_to_another_thread,
        in_the_thread_that_took_it_up,
        from_another_task,
    ],
)
@pytest.mark.parametrize("on_main_thread", [False, True])
def test_a_real_wait_for_oneself_raises_at_once(path, wait_for_itself, on_main_thread):
    with minilsm.open(path, write_timeout=5) as db, ThreadPoolExecutor(1) as pool:
        with pytest.raises(minilsm.Error, match=ITSELF):
            wait_for_itself(db) if on_main_thread else pool.submit(wait_for_itself, db).result()


@only_interpreted
def test_a_pool_that_can_never_end_its_transaction_raises_in_the_end(db, pool, short_waits):
    block = db.transaction()
    pool.submit(pool.submit(block.__enter__).result().get, "k").result()
    with pytest.raises(minilsm.Error, match=ITSELF):
        pool.submit(db.put, "k", "").result()
    block.__exit__(None, None, None)


@only_interpreted
@pytest.mark.parametrize("in_loop", [False, True])
def test_so_does_the_code_for_which_a_pool_began_the_transaction(db, pool, short_waits, in_loop):
    async def write():
        db.put("k", "")

    block = dependency(db)
    tx = pool.submit(block.__enter__).result()
    if in_loop:
        pool.submit(tx.get, "k").result()
    with pytest.raises(minilsm.Error, match=ITSELF):
        asyncio.run(write()) if in_loop else db.put("k", "")
    block.__exit__(None, None, None)


@only_interpreted
@pytest.mark.parametrize("begin", [minilsm.DB.transaction, dependency])
def test_a_long_transaction_of_another_thread_is_simply_waited_for(db, pool, short_waits, begin):
    def hold():
        with begin(db):
            eventually(lambda: engine.turns_queued(db) == 2)
            threading.Event().wait(0.5)

    held = pool.submit(hold)
    eventually(lambda: engine.turns_queued(db) == 1)
    db.put("k", "")
    assert held.result() is None and "k" in db
