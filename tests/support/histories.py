"""The same changes, written in different ways by processes with different lives.

A history is a list of (key, value size), where a size of None is a deletion.
"""

import itertools
import random
from bisect import bisect_left, bisect_right
from functools import partial
from unittest import mock

from minilsm import DB, fs

from support import engine
from support.stores import contents, disk_usage, key

SMALL = 200  # bytes in a value


def new_keys(rng, count):
    return [(key(i), SMALL) for i in rng.sample(range(count), count)]


def overwrites(rng, count):
    return [(key(rng.randrange(count // 5)), SMALL) for _ in range(count)]


def deletions(rng, count):
    """Three quarters of the keys go again, in a few ranges."""
    doomed = [(key(i), None) for i in range(count) if i * 16 // count % 4]
    return new_keys(rng, count) + doomed


def queue(rng, count):
    history, backlog = [], count // 10
    for start in range(0, count, backlog):
        history += [(key(i), SMALL) for i in range(start, start + backlog)]
        history += [(key(i), None) for i in range(max(start - backlog, 0), start)]
    return history


def _with_large_values(rng, count):
    """One key in a hundred has a large value, and those are five sixths of the bytes."""
    large = [(key(i) + b"+", 200 * SMALL // 2) for i in range(0, count // 2, 100)]
    history = [(key(i), SMALL // 5) for i in range(count // 2)] + large
    return rng.sample(history, len(history)), [name for name, _ in large]


def large_values_deleted(rng, count):
    history, large = _with_large_values(rng, count)
    return history + [(name, None) for name in large]


def large_values_shrunk(rng, count):
    history, large = _with_large_values(rng, count)
    return history + [(name, 1) for name in large]


DATA = [new_keys, overwrites, deletions, queue, large_values_deleted, large_values_shrunk]


def by_puts(db, changes, model):
    for name, value in changes:
        db.delete(name) if value is None else db.put(name, value)


def by_batch(db, changes, model):
    with db.write_batch() as batch:
        by_puts(batch, changes, model)


def by_loads(db, changes, model):
    for deletes, group in itertools.groupby(changes, lambda it: it[1] is None):
        part = list(group)
        by_batch(db, part, model) if deletes else db.load(part)


def by_ranges(db, changes, model):
    """Deletions of neighbouring keys become one delete_range."""
    for deletes, group in itertools.groupby(changes, lambda it: it[1] is None):
        if not deletes:
            by_puts(db, group, model)
            continue
        doomed = sorted(name for name, _ in group)
        staying = sorted({*model, *(name for name, _ in changes)} - set(doomed))
        for _, row in itertools.groupby(doomed, partial(bisect_left, staying)):
            names = list(row)
            assert bisect_right(staying, names[-1]) == bisect_left(staying, names[0])
            db.delete_range(names[0], names[-1] + b"\0")


# The functions that take turns, and the write buffers that each call writes.
WAYS = {
    "puts": ([by_puts], 1),
    "small batches": ([by_batch], 0.1),
    "huge batches": ([by_batch], 5),
    "tiny loads": ([by_loads], 0.05),
    "small loads": ([by_loads], 0.5),
    "loads": ([by_loads], 1.2),
    "huge loads": ([by_loads], 20),
    "range deletions": ([by_ranges], 3),
    "a mixture": ([by_puts, by_loads, by_batch, by_ranges], 1.2),
}
LIVES = ["one run", "short runs", "killed runs", "idle"]


def calls(history, size):
    """Cut the history into parts of about `size` bytes."""
    part, room = [], size
    for name, value_size in history:
        part.append((name, value_size))
        room -= len(name) + 24 + (value_size or 0)
        if room <= 0:
            yield part
            part, room = [], size
    if part:
        yield part


def live_through(path, history, way, life, options):
    """Write the history. Return the database, still open, and what it should hold."""
    rng, model = random.Random(0), {}
    writers, buffers = WAYS[way]
    buffer = options["write_buffer_size"]
    db, run_size = DB.open(path, **options), 0
    for part in calls(history, buffers * buffer):
        changes = [(name, None if size is None else rng.randbytes(size)) for name, size in part]
        rng.choice(writers)(db, changes, model)
        for name, value in changes:
            model.pop(name, None) if value is None else model.update({name: value})
        run_size += buffers
        if life in ("short runs", "killed runs") and run_size > 0.7:
            db.close() if life == "short runs" else engine.kill(db)
            db, run_size = DB.open(path, **options), 0
    return db, model


def measure(path, history, way, life, options):
    """The bytes written to tables, the bytes in the directory at the end, and the live bytes."""
    written, append = [], fs.WriteFile.append

    def counted(file, data):
        if file.path.endswith(".ldb"):
            written.append(len(data))
        append(file, data)

    with mock.patch.object(fs.WriteFile, "append", counted):
        db, model = live_through(path, history, way, life, options)
        if life == "idle":
            engine.finish_idle_work(db, lambda: db.get(b"job"))
            size = disk_usage(path)
        db.close()
    assert contents(path) == model
    live = sum(len(name) + 8 + len(value) for name, value in model.items())
    return sum(written), size if life == "idle" else disk_usage(path), live
