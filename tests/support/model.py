"""A random history of operations, each of which is checked against a dict."""

import bisect
import random
import time
from contextlib import suppress

from minilsm import DB
from minilsm.base.tuples import pack

from support.stores import TINY, open_files

AUTOMATIC = "automatic"  # for an option that is to be left out
TYPED_KEYS = {  # each with the bytes that are stored for it
    str: {it: it.encode() for it in ("", "a", "a\0", "ab", "é", "😀")},
    int: {it: pack((it,)) for it in (-(2**70), -300, -1, 0, 7, 255, 256, 2**64)},
    tuple: {(n, *rest): pack((n, *rest)) for n in (-1, 2, 10) for rest in ((), ("",), ("a", 1.5))},
}


class Backwards(bytes):
    def __lt__(self, other):
        return bytes.__gt__(self, other)


class History:
    def __init__(self, path, seed, options):
        self.path, self.rng, self.options = path, random.Random(seed), {**TINY, **options}
        self.options = {name: it for name, it in self.options.items() if it != AUTOMATIC}
        self.large_share = self.options.pop("large_share", 0)  # of the values that are put
        self.rank = Backwards if "comparator" in options else bytes
        self.db, self.model = DB.open(path, **self.options), {}
        self.snapshots, self.scans, self.deepest, self.row_hits = [], [], 0, 0
        self.steps = 0

    def key(self):
        rng = self.rng
        if rng.random() < 0.15:  # a few hot keys, whose versions fill blocks
            return rng.choice([b"", b"\0", b"\xff", b"\xff\xff", b"3", b"30"])
        return b"%d" % rng.randrange(1200)

    def bound(self):
        return self.key() if self.rng.random() < 0.7 else None

    def change(self, target):
        key = self.key()
        if self.rng.random() < 0.2:
            target.delete(key)
            self.model.pop(key, None)
        else:
            self.model[key] = self.value()
            target.put(key, self.model[key])

    def value(self):
        if self.large_share and self.rng.random() < self.large_share:
            copies = self.rng.choice([1, 4])
            return self.rng.randbytes(self.rng.choice([8188, 8192, 9000]) // copies) * copies
        return self.rng.randbytes(self.rng.choice([0, 10, 30, 90])) * 2

    def reader(self):
        return self.rng.choice([(self.db, self.model), *self.snapshots])

    def put_or_delete(self):
        self.change(self.db)

    def batch(self):
        with self.db.write_batch() as batch:
            for _ in range(self.rng.randrange(12)):
                self.change(batch)

    def transaction(self):
        before = dict(self.model)
        with suppress(InterruptedError), self.db.transaction() as tx:
            for _ in range(self.rng.randrange(12)):
                self.change(tx)
                key = self.key()
                assert (tx.get(key), self.db.get(key)) == (self.model.get(key), before.get(key))
                if self.rng.random() < 0.25:
                    self.in_transaction(tx)
            if self.rng.random() < 0.3:
                self.model = before
                raise InterruptedError

    def in_transaction(self, tx):
        """Its scans stay open after it, and must not change when it commits or is dropped."""
        self.rng.choice([self.open_scan, self.walk, self.get_many])((tx, self.model))
        if self.rng.random() < 0.1:
            self.delete_range(tx)
        key = self.key()
        assert tx.pop(key, None) == self.model.pop(key, None)
        self.namespace(tx)

    def delete_range(self, tx=None):
        target = tx or self.db
        prefix = self.key()[:2] or b"1"
        doomed = [key for key in self.model if key.startswith(prefix)]
        assert target.count(prefix=prefix) == target.delete_range(prefix=prefix) == len(doomed)
        for key in doomed:
            del self.model[key]

    def namespace(self, tx=None):
        self.typed_namespace(tx or self.db)
        prefix, key = b"%d" % self.rng.randrange(30), self.key()[:2]
        space = self.db.namespace(prefix).within(tx or self.db)
        assert space.pop(key, None) == self.model.pop(prefix + key, None)
        space[b"0"] = self.model[prefix + b"0"] = key
        inside = [it for it in sorted(self.model, key=self.rank) if it.startswith(prefix)]
        assert list(space.items()) == [(it[len(prefix) :], self.model[it]) for it in inside]

    def typed_namespace(self, target):
        rng = self.rng
        key_type = rng.choice(list(TYPED_KEYS)) if self.rank is bytes else str
        prefix, stored = key_type.__name__.encode(), TYPED_KEYS[key_type]
        space = self.db.namespace(prefix, key_type=key_type).within(target)
        for key in rng.sample(list(stored), 3):
            space[key] = self.model[prefix + stored[key]] = rng.randbytes(5)
        key = rng.choice(list(stored))
        assert space.pop(key, None) == self.model.pop(prefix + stored[key], None)
        inside = sorted(stored, reverse=self.rank is Backwards)
        expected = [(it, self.model.get(prefix + stored[it])) for it in inside[inside.index(key) :]]
        assert list(space.items(key)) == [it for it in expected if it[1] is not None]

    def get(self):
        (source, model), key = self.reader(), self.key()
        assert source.get(key, fill_cache=self.rng.random() < 0.8) == model.get(key)
        assert not self.large_share or (key in source) == (key in model)

    def get_many(self, reader=None):
        source, model = reader or self.reader()
        keys = [self.key() for _ in range(self.rng.randrange(60))]
        assert source.get_many(keys, 0) == [model.get(key, 0) for key in keys]

    def load(self):
        count = self.rng.choice([3, 40, 500])
        pairs = [(self.key(), self.rng.randbytes(20)) for _ in range(count)]
        if self.rng.random() < 0.3:
            pairs = sorted(dict(pairs).items(), key=lambda it: self.rank(it[0]))
        assert self.db.load(pairs) == len(pairs)
        self.model.update(pairs)

    def open_scan(self, reader=None):
        (source, model), rank = reader or self.reader(), self.rank
        start, stop, reverse = self.bound(), self.bound(), self.rng.random() < 0.5
        prefix = self.key()[:2] if self.rng.random() < 0.3 else None
        expected = [
            (key, model[key])
            for key in sorted(model, key=rank, reverse=reverse)
            if key.startswith(prefix or b"")
            and (start is None or not rank(key) < rank(start))
            and (stop is None or rank(key) < rank(stop))
        ]
        assert source.count(start, stop, prefix) == len(expected)
        scan = source.items(start, stop, prefix, reverse)
        assert next(scan, None) == next(iter(expected), None)
        self.scans.append((scan, expected[1:]))
        if len(self.scans) > 2:  # the rest of an older one, after the writes since
            scan, expected = self.scans.pop(0)
            assert list(scan) == expected

    def walk(self, reader=None):
        source, model = reader or self.reader()
        keys, at = sorted(model, key=self.rank), -1
        with source.cursor() as cursor:
            for _ in range(25):
                moves = ["first", "last", "seek"] + ["next", "prev"] * 4 * (0 <= at < len(keys))
                move = self.rng.choice(moves)
                if move == "seek":
                    key = self.key()
                    at = bisect.bisect_left(keys, self.rank(key), key=self.rank)
                    valid = cursor.seek(key)
                else:
                    at = {"first": 0, "last": len(keys) - 1, "next": at + 1, "prev": at - 1}[move]
                    valid = getattr(cursor, move)()
                assert valid == cursor.valid() == (0 <= at < len(keys))
                if valid:
                    assert (cursor.key(), cursor.value()) == (keys[at], model[keys[at]])

    def snapshot(self):
        self.snapshots.append((self.db.snapshot(), dict(self.model)))
        while len(self.snapshots) > self.rng.randrange(4):
            self.snapshots.pop(self.rng.randrange(len(self.snapshots)))[0].close()

    def flush(self):
        self.db.flush()

    def compact(self):
        self.db.compact(self.bound(), self.bound())

    def check_readers(self):
        for scan, expected in self.scans:
            assert list(scan) == expected
        for snapshot, model in [*self.snapshots, (self.db, self.model)]:
            assert (dict(snapshot.items()), len(snapshot)) == (model, len(model))
        self.scans, self.snapshots = [], []

    def close(self):
        self.check_readers()
        stats = self.db.stats()
        self.deepest = max(self.deepest, *(it.level if it.files else 0 for it in stats.levels))
        self.row_hits += stats.row_cache.hits if stats.row_cache else 0
        self.db.close()
        assert open_files(self.path) == []
        if cache := self.options.get("block_cache"):
            assert (cache.stats().usage, cache.stats().pinned_usage) == (0, 0)
        tables = sum(1 for _ in self.path.glob("*.ldb"))
        with DB.open(self.path, read_only=True, **self.options) as db:
            assert (dict(db.items()), len(db)) == (self.model, len(self.model))
            stats = db.stats()
        assert (stats.table_cache.pinned_usage, stats.block_cache.pinned_usage) == (0, 0)
        assert tables == sum(level.files for level in stats.levels)

    def reopen(self):
        self.close()
        self.db = DB.open(self.path, **self.options)

    def run(self, steps):
        weights = {"put_or_delete": 500, "batch": 60, "get": 300, "open_scan": 15, "walk": 8}
        weights |= {"snapshot": 15, "flush": 3, "compact": 2, "reopen": 2}
        weights |= {"get_many": 10, "load": 3, "transaction": 15, "delete_range": 4, "namespace": 4}
        for name in self.rng.choices(list(weights), list(weights.values()), k=steps):
            self.step(name)
        self.close()

    def step(self, name):
        getattr(self, name)()
        self.steps += 1
        if name in ("flush", "compact", "reopen", "load", "delete_range") or self.steps % 100 == 0:
            assert len(self.db) == len(self.model)


class SharedHistory(History):
    """Each step goes through any one of three handles."""

    def __init__(self, path, seed, options):
        super().__init__(path, seed, {**options, "shared": True})
        self.handles = [self.db, *(DB.open(path, **self.options) for _ in range(2))]

    def step(self, name):
        self.db = self.rng.choice(self.handles)
        super().step(name)

    def reader(self):
        return self.rng.choice([(self.rng.choice(self.handles), self.model), *self.snapshots])

    def close(self):
        self.check_readers()
        for db in self.handles:
            if db is not self.db:
                db.close()
        super().close()

    def reopen(self):
        if self.rng.random() < 0.3:
            self.close()
        else:
            self.check_readers()
            self.db.close()
        self.handles = [
            DB.open(self.path, **self.options) if it.closed else it for it in self.handles
        ]
        self.db = self.handles[0]


class WithGreenlets:
    """Mixed into a History in a patched program. Now and then, several greenlets write at once."""

    def step(self, name):
        super().step(name)
        if name == "walk":
            self.write_in_greenlets()

    def write_in_greenlets(self):
        import gevent

        handles = getattr(self, "handles", [self.db])
        writers = [gevent.spawn(self.write_alone, self.rng.choice(handles), n) for n in range(5)]
        gevent.joinall(writers, raise_error=True)
        assert dict(self.db.items()) == self.model

    def write_alone(self, db, number):
        """Each greenlet has keys of its own, and all of them add to one counter."""
        for _ in range(8):
            prefix = b"greenlet %d " % number
            pairs = {prefix + self.key(): self.rng.randbytes(80) for _ in range(12)}
            self.rng.choice([db.update, db.load])(pairs)
            self.model.update(pairs)
            with db.transaction() as tx:
                count = int(tx.get(b"count", 0))
                time.sleep(0)
                assert count == int(self.model.get(b"count", 0))
                tx[b"count"] = self.model[b"count"] = b"%d" % (count + 1)
            self.rng.choice([db.flush, db.sync, db.stats, db.stats])()
        db.delete_range(prefix=prefix + b"1")
        for key in [it for it in self.model if it.startswith(prefix + b"1")]:
            del self.model[key]
