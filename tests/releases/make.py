"""Write databases with the installed release, for test_releases.py to open with every later one.

python tests/releases/make.py tests/releases/VERSION.tar.xz
"""

import hashlib
import json
import operator
import pickle
import shutil
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import minilsm

SMALL = {"write_buffer_size": 4096, "max_file_size": 2048, "block_size": 256}

# The contents of typed namespaces, each in the order of its keys.
TYPED = {
    int: [-(2**70), -300, -1, 0, 7, 255, 256, 2**64],
    str: ["", "a", "a\0", "ab", "é", "😀"],
    tuple: [(), (None,), (b"\0",), ("a", -1.5), ("a", 2.0), (("in", 1),), (-1, True), (2, "x")],
}


def digest(items):
    return hashlib.sha256(repr(sorted(items)).encode()).hexdigest()


def backwards(a, b):
    return (a < b) - (a > b)


def write(top, name, **options):
    model = {}
    with minilsm.DB.open(top / f"{name}-closed", **SMALL, **options) as db:
        for i in range(500):
            key = b"%04d" % (i * 37 % 300)
            if i % 7 == 6:
                db.delete(key)
                model.pop(key, None)
            else:
                model[key] = b"%d;" % i * (12_000 if i == 250 else 5)
                db.put(key, model[key])
        with db._writer._lock if minilsm.__version__ == "0.1.0" else db._writer._mutex.lock:
            time.sleep(0.2)  # for the threads that are removing obsolete files
            shutil.copytree(top / f"{name}-closed", top / f"{name}-killed")
        db.checkpoint(top / f"{name}-checkpoint")
    return {f"{name}-{how}": digest(model.items()) for how in ("closed", "killed", "checkpoint")}


def typed_namespace(db, key_type):
    return db.namespace(f"{key_type.__name__}/", json, key_type=key_type)


def write_shared(top):
    """Two sharers write in turn. One copy is as a kill in a transaction would leave it."""
    path = top / "shared-closed"
    with minilsm.open(path, shared=True, **SMALL) as a, minilsm.open(path, shared=True) as b:
        for i in range(400):
            (a, b)[i % 3 == 0].put(b"%04d" % (i * 37 % 300), b"%d;" % i * 5)
        for key_type, keys in TYPED.items():
            typed_namespace(a, key_type).update({key: {"n": n} for n, key in enumerate(keys)})
        with b.transaction() as tx:
            tx[b"0001"] = b"committed"
        expected = digest(a.items())
        with a.transaction():
            shutil.copytree(path, top / "shared-killed")
        b.checkpoint(top / "shared-checkpoint")
        dump(top, "sharer", (a, typed_namespace(a, tuple)))
    return {f"shared-{how}": expected for how in ("closed", "killed", "checkpoint")}


def dump(top, name, it):
    pickled = pickle.dumps(it, protocol=0).replace(bytes(top.resolve()) + b"/", b"")
    (top / f"{name}.pickle").write_bytes(pickled)


def write_pickles(top):
    """A read-only database, and one of each other kind of object that can be pickled."""
    with minilsm.DB.open(top / "snappy-closed", read_only=True) as db:
        objects = [minilsm.Comparator("c", operator.sub), db.stats(), db.explain(b"0001")]
        objects += [minilsm.verify(top / "snappy-closed"), minilsm.CorruptionError("reason")]
        if minilsm.__version__ != "0.1.0":
            objects += [db.namespace("000"), db.namespace("000", pickle)]
        dump(top, "reader", db)
        dump(top, "objects", objects)


def main(archive):
    with tempfile.TemporaryDirectory() as scratch:
        top, digests = Path(scratch), {}
        for codec in ("snappy", "zstd", "zlib", "none"):
            digests |= write(top, codec, compression=codec)
        digests |= write(top, "backwards", comparator=minilsm.Comparator("backwards", backwards))
        if minilsm.__version__ not in ("0.1.0", "0.2.0"):
            digests |= write_shared(top)
        (top / "digests.json").write_text(json.dumps(digests))
        write_pickles(top)
        with tarfile.open(archive, "w:xz") as tar:
            for it in sorted(top.iterdir()):
                tar.add(it, it.name)


if __name__ == "__main__":
    main(sys.argv[1])
