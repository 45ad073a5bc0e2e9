"""A random history of a namespace with a ttl, under a clock that goes forwards and backwards.

The model maps each key to an Entry. Once the clock has reached an entry's deadline, a compaction
may drop the entry. If the clock then goes back, a read may find that entry or nothing, but no
other.
"""

import collections
import dataclasses
import math
import random
from contextlib import suppress

import pytest

from minilsm import DB

from support.model import AUTOMATIC
from support.stores import TINY, expiring

PREFIX, TTL = b"e/", 40
NEIGHBOURS = (b"e", b"e.", b"e0", b"f/")


@dataclasses.dataclass
class Entry:
    value: bytes
    deadline: float
    may_be_gone: bool = False


class ExpiryHistory:
    def __init__(self, path, seed, options, clock):
        self.path, self.rng, self.clock = path, random.Random(seed), clock
        self.options = {name: it for name, it in {**TINY, **options}.items() if it != AUTOMATIC}
        self.is_backwards = "comparator" in options
        self.model, self.outside, self.snapshots = {}, {}, []
        self.outcomes = collections.Counter()
        self.open()

    def open(self):
        """In a shared database, the last handle is never told of the namespace."""
        count = 3 if self.options.get("shared") else 1
        self.handles = [DB.open(self.path, **self.options) for _ in range(count)]
        self.spaces = [db.namespace(PREFIX, ttl=TTL) for db in self.handles[:2]]

    def key(self):
        return b"%d" % self.rng.randrange(self.rng.choice([10, 400]))

    def value(self):
        rng = self.rng
        if rng.random() < 0.03:
            return rng.choice([rng.randbytes(9000), b"", expiring(b"only looks so", 5)])
        return rng.randbytes(rng.choice([5, 40])) * 2

    def check(self, entry, found):
        """`found` is what a read gave for the key of `entry`. Either may be None."""
        if entry is None or entry.deadline <= self.clock.now:
            self.outcomes["hidden"] += entry is not None
            assert found is None
        elif entry.may_be_gone:
            self.outcomes["dropped" if found is None else "back again"] += 1
            assert found in (None, entry.value)
        else:
            assert found == entry.value

    def check_range(self, model, found, prefix=b""):
        for key in {*model, *found}:
            self.check(model.get(key) if key.startswith(prefix) else None, found.get(key))

    def reader(self):
        return self.rng.choice([(self.space, self.model)] * 2 + [it[1:] for it in self.snapshots])

    # The steps.

    def tick(self):
        self.clock.now += self.rng.choice([0.5, 1, 1, 2, 3, 15, -12])
        for model in [self.model, *(it[2] for it in self.snapshots)]:
            for entry in model.values():
                entry.may_be_gone |= entry.deadline <= self.clock.now

    def put(self, space=None):
        key, value, ttl = self.key(), self.value(), self.rng.choice([None, None, 1, 10, math.inf])
        (self.space if space is None else space).put(key, value, ttl=ttl)
        self.model[key] = Entry(value, self.clock.now + (ttl or TTL))

    def put_unmarked(self):
        key, value = self.key(), self.rng.randbytes(50)
        self.rng.choice(self.handles)[PREFIX + key] = value
        self.model[key] = Entry(value, math.inf)

    def put_outside(self):
        key = self.rng.choice(NEIGHBOURS) + self.key()[:1]
        self.rng.choice(self.handles)[key] = self.outside[key] = expiring(self.value(), 5)

    def load(self):
        pairs = {self.key(): self.value() for _ in range(self.rng.choice([3, 150]))}
        self.rng.choice([self.space.load, self.space.update])(pairs)
        self.model.update({key: Entry(it, self.clock.now + TTL) for key, it in pairs.items()})

    def change(self, space=None):
        space, key, value = self.space if space is None else space, self.key(), self.value()
        match self.rng.choice(["pop", "del", "popitem", "setdefault"]):
            case "pop":
                self.check(self.model.pop(key, None), space.pop(key, None))
            case "del":
                entry = self.model.pop(key, None)
                try:
                    del space[key]
                except KeyError:
                    self.check(entry, None)
                else:
                    self.check(entry, entry.value)
            case "popitem":
                self.popitem(space)
            case "setdefault":
                entry, value = self.model.get(key), value + b"default"
                found = space.setdefault(key, value)
                if found != value or (entry and entry.value == value and self.is_live(entry)):
                    self.check(entry, found)
                else:
                    self.check(entry, None)
                    self.model[key] = Entry(value, self.clock.now + TTL)

    def is_live(self, entry):
        return entry.deadline > self.clock.now

    def popitem(self, space):
        first = value = None
        with suppress(KeyError):
            first, value = space.popitem()
        for key in sorted(self.model, reverse=self.is_backwards):
            if key == first:
                return self.check(self.model.pop(key), value)
            self.check(self.model[key], None)
        assert first is None

    def delete_range(self, space=None):
        prefix = self.key()[:2]
        doomed = [self.model.pop(key) for key in list(self.model) if key.startswith(prefix)]
        live = [it for it in doomed if self.is_live(it)]
        count = (self.space if space is None else space).delete_range(prefix=prefix)
        assert sum(not it.may_be_gone for it in live) <= count <= len(live)

    def transaction(self):
        before = dict(self.model)
        with suppress(InterruptedError), self.db.transaction() as tx:
            space = self.space.within(tx)
            for _ in range(self.rng.randrange(8)):
                self.rng.choice([self.put] * 9 + [self.change] * 4 + [self.delete_range])(space)
                self.rng.choice([self.get, self.get, self.scan])((space, self.model))
            if self.rng.random() < 0.3:
                self.model = before
                raise InterruptedError

    def get(self, reader=None):
        (space, model), key = reader or self.reader(), self.key()
        entry = model.get(key)
        self.check(entry, space.get(key))
        self.check(entry, space.get_many([b"", key])[1])
        self.check(entry, entry.value if key in space else None)
        try:
            assert space.time_left(key) == pytest.approx(entry.deadline - self.clock.now)
            self.check(entry, entry.value)
        except KeyError:
            self.check(entry, None)

    def scan(self, reader=None):
        (space, model), prefix = reader or self.reader(), self.key()[: self.rng.randrange(2)]
        reverse = self.rng.random() < 0.5
        items = list(space.items(prefix=prefix, reverse=reverse))
        assert items == sorted(items, reverse=reverse != self.is_backwards)
        self.check_range(model, dict(items), prefix)
        self.check_range(model, {it: model[it].value for it in space.keys(prefix=prefix)}, prefix)
        sure = [key for key, _ in items if not model[key].may_be_gone]
        assert len(sure) <= space.count(prefix=prefix) <= len(items)

    def snapshot(self):
        snapshot = self.db.snapshot()
        self.snapshots.append((snapshot, self.space.within(snapshot), dict(self.model)))
        while len(self.snapshots) > self.rng.randrange(3):
            self.snapshots.pop(0)[0].close()

    def flush(self):
        self.rng.choice(self.handles).flush()

    def compact(self):
        self.db.compact()
        if len(self.handles) == 1:  # or else the handle that was not told may have merged too
            stored = {key[len(PREFIX) :] for key in self.db.keys(prefix=PREFIX)}
            assert all(self.is_live(self.model[key]) for key in stored)

    def close(self):
        self.snapshots = []
        for db in self.handles:
            db.close()
        with DB.open(self.path, read_only=True, **self.options) as db:
            self.check_range(self.model, dict(db.namespace(PREFIX, ttl=TTL).items()))
            assert {key: it for key, it in db.items() if key[:2] != PREFIX} == self.outside

    def reopen(self):
        self.close()
        self.open()

    def run(self, steps):
        weights = {"put": 500, "put_unmarked": 60, "put_outside": 20, "change": 50, "get": 250}
        weights |= {"tick": 50, "scan": 12, "transaction": 10, "snapshot": 8, "delete_range": 3}
        weights |= {"load": 3, "flush": 3, "compact": 2, "reopen": 2}
        for name in self.rng.choices(list(weights), list(weights.values()), k=steps):
            number = self.rng.randrange(len(self.spaces))
            self.db, self.space = self.handles[number], self.spaces[number]
            getattr(self, name)()
        self.close()
