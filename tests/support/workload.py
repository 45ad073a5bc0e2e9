"""A short history that passes through every state of the files, and what it may leave behind."""

import random

from minilsm import DB

from support import engine
from support.stores import expiring, key, unexpired

# Some values span log pages, and the MANIFEST rolls over within a few edits.
OPTIONS = {"write_buffer_size": 12_000, "max_file_size": 2048, "block_size": 1024}


class Workload:
    """states[n] is the database after n batches; `acknowledged` and `durable` are such n."""

    def __init__(self, path, seed=0, writes=45):
        self.writes = writes
        self.options = {**OPTIONS, "write_buffer_size": writes * 270}
        self.path, self.rng = path, random.Random(seed)
        self.states, self.acknowledged, self.durable = [{}], 0, 0
        self.db = None

    def steps(self):
        """Each is a call that may fail."""
        yield from self.logged_steps()
        yield from self.bulk_steps()
        yield from self.merging_steps()

    def visible(self, state):
        return state

    def merging_steps(self):
        """Level 0 fills twice. It goes down the first time, and is merged in place the second."""
        yield self.open
        yield lambda: self.load(160, 300, self.rng.randbytes)
        yield self.compact
        yield lambda: self.load(8, 1000, self.rng.randbytes)
        for _ in range(15):
            yield lambda: self.load(2, 0)
            yield self.flush
        yield self.close

    def bulk_steps(self):
        yield self.open
        for _ in range(4):
            yield lambda: self.write(sync=False)
        yield lambda: self.load(2, 10)
        yield lambda: self.load(36, self.options["write_buffer_size"] // 2)  # in two runs
        yield lambda: self.delete_range(key(0), key(3))  # through the log
        yield lambda: self.load(self.writes * 3, 0)
        yield lambda: self.delete_range(key(10), key(999))  # and past it
        yield self.close

    def logged_steps(self):
        yield self.open
        for round_ in range(3):
            for i in range(self.writes):
                yield lambda i=i: self.write(sync=i % 11 == 3)
            if round_ == 1:
                # Fill the memtable, so that the sync comes while its log is still unflushed.
                yield lambda: self.write(sync=False, size=self.options["write_buffer_size"])
                yield lambda: self.write(sync=True)
                yield self.compact
                yield lambda: self.write(sync=False, size=1)  # which only close() will sync
            yield self.crash if round_ == 0 else self.close
            if round_ < 2:
                yield self.open

    def open(self):
        self.db = DB.open(self.path, **self.options)

    def write(self, sync, size=0):
        rng, state = self.rng, dict(self.states[self.acknowledged])
        self.states.append(state)
        begin = self.db.transaction if len(self.states) % 3 == 0 else self.db.write_batch
        with begin(sync=sync) as batch:
            state[b"count"] = key(len(self.states)) + bytes(size)  # no two states are alike
            batch.put(b"count", state[b"count"])
            for _ in range(0 if size else rng.randint(1, 3)):
                name = key(rng.randrange(40)) * 12  # long, to fill the MANIFEST
                if rng.random() < 0.2:
                    state.pop(name, None)
                    batch.delete(name)
                else:
                    state[name] = self.value()
                    batch.put(name, state[name])
        self.acknowledged = len(self.states) - 1
        if sync:
            self.durable = self.acknowledged

    def value(self):
        return self.rng.randbytes(self.rng.choice([20, 100, 300, 300, 300, 3000]))

    def load(self, count, size, filler=bytes):
        names = self.rng.sample(range(max(count, 40)), count)
        pairs = {key(it) * 12: key(len(self.states)) + filler(size) for it in names}
        self.states.append({**self.states[self.acknowledged], **pairs})
        self.db.load(pairs)
        self.durable = self.acknowledged = len(self.states) - 1

    def delete_range(self, start, stop):
        state = self.states[self.acknowledged]
        kept = {it: state[it] for it in state if it < start or it >= stop}
        self.states.append(kept)
        self.db.delete_range(start, stop)
        self.acknowledged = len(self.states) - 1

    def flush(self):
        self.db.flush()

    def compact(self):
        self.db.compact()

    def close(self):
        db, self.db = self.db, None
        db.close()
        self.durable = self.acknowledged

    def crash(self):
        """As if killed in the middle of a write: nothing is synced, and the log's tail is torn."""
        db, self.db = self.db, None
        engine.kill_in_a_write(db)


class ExpiringWorkload(Workload):
    """Most values expire within a few writes, and many of those hide one that never expires."""

    clock = None  # the test sets it

    def visible(self, state):
        return unexpired(state, self.clock.now)

    def open(self):
        super().open()
        self.db.namespace("", ttl=1)

    def value(self):
        self.clock.now += 1
        ttl = self.rng.choice([None, 2, 10, 60])
        return super().value() if ttl is None else expiring(super().value(), self.clock.now + ttl)


class SharedWorkload(Workload):
    """The same history, with each write made through either of two handles."""

    other = None

    def open(self):
        if self.other is None:
            self.other = DB.open(self.path, shared=True, **self.options)
        self.db = DB.open(self.path, shared=True, **self.options)

    def write(self, sync, size=0):
        if self.rng.random() < 0.5:
            self.db, self.other = self.other, self.db
        super().write(sync, size)

    def close(self):
        (db, self.db), (other, self.other) = (self.db, None), (self.other, None)
        with other:
            db.close()
        self.durable = self.acknowledged
