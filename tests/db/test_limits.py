"""Under the process's limits on descriptors and on address space."""

import random
import struct
import sys
import zlib

import pytest

from minilsm import DB
from minilsm.base.checksum import checksum
from minilsm.table.format import encode_footer, encode_handle

from support.stores import REPOSITORY, build, key, only, open_files, python, run_script

with_limits = pytest.mark.skipif(sys.platform != "linux", reason="needs setrlimit and /proc")

DESCRIPTORS = """
import os, resource, shutil, sys, minilsm
from support import engine; engine.do_without_threads()
resource.setrlimit(resource.RLIMIT_NOFILE, (64, 64))
dbs = [minilsm.DB.open(shutil.copytree(sys.argv[1], f"{sys.argv[1]}{i}")) for i in range(4)]
print([len(db) for db in dbs])
for db in dbs: [db[b"%06d" % i] for i in range(100)]
ours = [open(os.devnull) for _ in range(8)]  # the budget has left room
try:
    while True: ours.append(open(os.devnull))
except OSError: pass
for db in dbs:  # and now there is none
    db.put(b"new", b""); db.compact(); print(len(db)); db.close()
"""


def overlapping_tables(path, count):
    build(path, [(0, [(key(i), 1 + i, b""), (b"z", 1000 + i, key(i))]) for i in range(count)])


@with_limits
def test_databases_share_one_budget_and_give_descriptors_up(path):
    overlapping_tables(path, 100)
    assert run_script(DESCRIPTORS, path).split("\n") == [str([101] * 4), *["102"] * 4, ""]


def test_a_scan_keeps_within_max_open_files_however_many_tables_overlap(path):
    overlapping_tables(path, 60)
    with DB.open(path, read_only=True, max_open_files=16) as db:
        assert max(len(open_files(path)) for _ in db.keys()) == 6
        assert db[b"z"] == key(59)


def test_a_scan_holds_one_of_many_level0_tables_that_do_not_overlap(path):
    build(path, [(0, [(key(i), 1 + i, b"")]) for i in range(60)])
    with DB.open(path, read_only=True) as db:
        assert {db.stats().table_cache.pinned_usage for _ in db.keys()} == {1}


CAP = """
import logging, os, random, resource, sys, minilsm, minilsm.cli
from minilsm import *
def cap(room):
    used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + int(room),) * 2)
path, MIB = sys.argv[1], 1 << 20
"""

LARGE_VALUES = """
from support import engine; engine.do_without_threads()  # a thread's arena would blur the cap
logging.disable()
piece = {"noise": random.Random(0).randbytes(MIB), "text": b"words... " * (MIB // 9)}[sys.argv[2]]
cap(float(sys.argv[4]) * 32 * MIB)
with DB.open(path, compression=sys.argv[3]) as db:
    for i in range(6):
        try: db.put(b"%d" % (i % 3), piece * 32)
        except MemoryError: pass
        else: print(i % 3)
        db.put(b"small", b"")
with DB.open(path) as db:
    db.put(b"small", b"")
    print("read", *(i for i in range(3) if len(db.get(b"%d" % i, b"")) == len(piece) * 32))
"""


@pytest.mark.sweep
@pytest.mark.parametrize("room", [2.5, 3.5, 4.5, 6.5])
@pytest.mark.parametrize(
    ("data", "codec"), [("noise", "snappy"), ("text", "snappy"), ("text", "zstd"), ("text", "zlib")]
)
@with_limits
def test_a_value_that_was_accepted_is_flushed_and_read_back(path, data, codec, room):
    accepted, read = run_script(CAP + LARGE_VALUES, path, data, codec, room).split("read")
    assert set(accepted.split()) == set(read.split())
    assert accepted or room < 4


LIMITS = """
import mmap
from support import engine; engine.do_without_threads()  # a thread's arena could take all the room
huge, value = mmap.mmap(-1, MAX_VALUE_SIZE + 1), bytes(MAX_KEY_SIZE + 1)
db = DB.open(path); cap(64 * MIB)
def batch():
    with db.write_batch() as it:
        while True: it.put(b"k", value)
for call in (lambda: db.put(b"k", huge), lambda: db.put(value, b""), batch):
    try: call()
    except ValueError as error: print("limit" in str(error))
"""


@with_limits
def test_the_limits_are_refused_without_allocating_them(path):
    assert run_script(CAP + LIMITS, path).split() == ["True"] * 3


@with_limits
def test_the_command_says_out_of_memory_in_one_line(path):
    script = "cap(48 * MIB); sys.argv[1:] = ['put', path, 'k', '-']; minilsm.cli.main()"
    result = python("-c", CAP + script, path, input=bytes(100 << 20))
    assert (result.returncode, result.stderr.count(b"\n")) == (3, 1)
    assert b"out of memory" in result.stderr


def varint(number):
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + varint(number >> 7)


def zstd_frame(size, blocks):
    return b"\x28\xb5\x2f\xfd\xa0" + struct.pack("<I", size) + blocks


def zstd_zeros(size):
    run, count = ((1 << 17) << 3 | 2), size >> 17
    blocks = [(run | (i == count - 1)).to_bytes(3, "little") + b"\0" for i in range(count)]
    return zstd_frame(size, b"".join(blocks))


def deflated_zeros(size):
    stream = zlib.compressobj(wbits=-15)
    piece = stream.compress(bytes(1 << 24)) + stream.flush(zlib.Z_FULL_FLUSH)
    return piece * (size >> 24) + stream.flush()


END = struct.pack("<II", 0, 1)
LONG_KEY = varint(0) + varint(1 << 20) + b"\2" + b"k" * ((1 << 20) - 8) + b"\1" + bytes(9)
SHARING = LONG_KEY + (varint((1 << 20) - 8) + b"\x08\2\1" + bytes(9)) * 20_000 + END
BOMBS = {
    "a false zstd size": lambda: (zstd_frame(1 << 30, b"\xff" * (1 << 17)), 2),
    "zstd zeros": lambda: (zstd_zeros(3 << 30), 2),
    "deflated zeros": lambda: (deflated_zeros(3 << 29), 4),
    "keys that share a long prefix": lambda: (zlib.compress(SHARING, wbits=-15), 4),
}
USE_EVERY_DECODER = """
cap(400 * MIB)
def scan():
    with DB.open(path, read_only=True) as db: next(db.keys(reverse=True))
try: scan()
except CorruptionError: print("refused")
logging.disable()
if sys.argv[2] != "deflated zeros":  # which takes seconds to measure each time
    print(len(list(history(path))), bool(verify(path).problems), bool(repair(path).problems))
"""


@pytest.mark.sweep
@pytest.mark.parametrize("place", ["index", "data"])
@pytest.mark.parametrize("bomb", BOMBS)
@with_limits
def test_a_small_table_cannot_make_a_decoder_allocate_gigabytes(path, bomb, place):
    def block(contents, kind):
        return contents + bytes([kind]) + struct.pack("<I", checksum(contents + bytes([kind])))

    stored, kind = BOMBS[bomb]()
    with DB.open(path) as db:
        db.put(b"k", random.Random(0).randbytes(len(stored) + 200))
        db.flush()
    first, handle = block(stored, kind), encode_handle(0, len(stored))
    index = b"\0\x09" + bytes([len(handle)]) + b"z\1" + bytes(7) + handle + END
    body = first + block(END, 0) + block(index, 0)
    index_handle = handle if place == "index" else encode_handle(len(first) + 13, len(index))
    table = only(path, "*.ldb")
    footer = encode_footer(encode_handle(len(first), 8), index_handle)
    table.write_bytes(body.ljust(table.stat().st_size - 48, b"\0") + footer)
    rest = "" if bomb == "deflated zeros" else "0 True True\n"
    assert run_script(CAP + USE_EVERY_DECODER, path, bomb) == "refused\n" + rest


@pytest.mark.sweep
@with_limits
def test_the_decoders_are_fuzzed_under_a_cap_too(tmp_path):
    script = "import pytest; cap(500 * MIB); sys.exit(pytest.main(sys.argv[1:]))"
    fuzz = next(REPOSITORY.glob("tests/**/test_fuzz.py"))
    flags = ["-q", "-p", "no:cacheprovider", f"--basetemp={tmp_path / 'inner'}"]
    result = python("-c", CAP + script, fuzz, *flags, text=True)
    assert (result.returncode, " passed" in result.stdout) == (0, True), result.stdout


MANY_DATABASES = """
import errno, os, random, resource, sys, minilsm
from support import engine; engine.do_without_threads()
random.seed(0)
resource.setrlimit(resource.RLIMIT_NOFILE, (200, 200))
count = lambda: len(os.listdir("/proc/self/fd"))
shared, before, dbs = sys.argv[2] == "True", count(), []
try:
    while True:  # shared databases come in pairs, so that each follows another's log
        name = f"{sys.argv[1]}/{len(dbs) >> shared}"
        dbs.append(minilsm.open(name, shared=shared, write_buffer_size="64KiB"))
except minilsm.StorageError as error:
    assert error.errno == errno.EMFILE and "ulimit -n" in str(error)
for db in dbs:
    db["flushed"] = ""; db.flush(); db["logged"] = ""
assert all(len(db) == 2 for db in dbs)
most = 0
for _ in range(25):  # through flushes, whose files stay open from one step to the next
    for db in dbs: db.update((random.randbytes(8), random.randbytes(1000)) for _ in range(9))
    most = max(most, count())
dbs.pop().close()
dbs.append(minilsm.open(f"{sys.argv[1]}/another", shared=shared))
print(len(dbs), most - before)
"""


@with_limits
@pytest.mark.parametrize("shared", [False, True])
def test_an_opening_is_refused_before_databases_exceed_the_budget(path, shared):
    databases, descriptors = map(int, run_script(MANY_DATABASES, path, shared).split())
    assert databases == (28 if shared else 46) and descriptors <= 150
