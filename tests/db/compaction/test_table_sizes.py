"""Tables grow with the database, at a scale where 1 KiB stands for 2 MiB."""

import random

import pytest

import minilsm
from minilsm import DB, Comparator
from minilsm.base.keys import Order
from minilsm.db.compaction import gather
from minilsm.db.options import Options
from minilsm.db.version.edit import FileMeta
from minilsm.db.version.version import SortedRun, Version
from minilsm.db.write.writer import Writer

from support import engine
from support.stores import contents, key, tables_by_level

pytestmark = pytest.mark.usefixtures("disk", "small_scale")

SMALL = {"write_buffer_size": 2048, "block_size": 256}
MOST_TABLES = 60  # which small_scale makes of the 990 that the table cache holds


def pairs(count, shuffled):
    rng = random.Random(0)
    numbers = rng.sample(range(count), count) if shuffled else range(count)
    return {key(i): rng.randbytes(100) for i in numbers}


def put_each(db, model):
    for item in model.items():
        db.put(*item)


def load_in_parts(db, model):
    items = list(model.items())
    for start in range(0, len(items), 400):
        db.load(items[start : start + 400])


@pytest.fixture
def path(disk):
    return disk.root / "db"


def load_and_put_by_turns(db, model):
    items = list(model.items())
    for start in range(0, len(items), 400):
        db.load(items[start : start + 280])
        put_each(db, dict(items[start + 280 : start + 400]))


@pytest.mark.parametrize("write", [put_each, load_in_parts, load_and_put_by_turns, DB.load])
@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.sweep
def test_the_number_of_tables_stays_bounded(path, write, shuffled):
    model = pairs(6000, shuffled)  # 700 of the smallest tables
    with DB.open(path, **SMALL) as db:
        write(db, model)
        assert sum(tables_by_level(db)) < MOST_TABLES
        db.compact()
        assert sum(tables_by_level(db)) < MOST_TABLES
    assert contents(path) == model


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.sweep
def test_a_size_that_is_given_is_kept(path, shuffled):
    with DB.open(path, **SMALL, max_file_size=1024) as db:
        put_each(db, pairs(3000, shuffled))
        db.compact()
        assert max(it.size for level in db.stats().levels for it in level.tables) < 2000


def test_a_load_of_sparse_keys_leaves_level0_in_tables_that_overlap_little(path):
    with DB.open(path, **SMALL) as db:
        db.load((key(i), random.Random(i).randbytes(1000)) for i in range(600))
        db.load((key(i) + b"+", random.Random(i).randbytes(100)) for i in range(0, 600, 3))
        upper, lower = [level.tables for level in db.stats().levels[1:] if level.files]
    for table in upper:
        below = [
            it for it in lower if it.largest >= table.smallest and it.smallest <= table.largest
        ]
        assert sum(it.size for it in below) < 0.6 * sum(it.size for it in lower)


def test_another_programs_small_tables_are_not_gathered(tmp_path, plyvel):
    path = tmp_path / "theirs"
    for number in range(60):
        with plyvel.DB(str(path), create_if_missing=True) as theirs:
            theirs.put(key(number), random.Random(number).randbytes(1000))
            theirs.compact_range(start=key(number), stop=key(number))
    before = set(path.glob("*.ldb"))
    with DB.open(path, **SMALL) as db:
        for i in range(300):
            db.put(b"z" + key(i), random.Random(i).randbytes(100))
    assert len(before) == 60
    assert before < set(path.glob("*.ldb"))


@pytest.mark.sweep
def test_no_put_waits_for_a_whole_merge_of_the_larger_tables(disk):
    counts = []  # of comparisons, for each put

    def compare(a, b):
        counts[-1] += 1
        return (a > b) - (a < b)

    def most_work_of_a_put(name, **options):
        counts[:] = [0]
        with DB.open(
            disk.root / name, **SMALL, comparator=Comparator("c", compare), **options
        ) as db:
            for item in pairs(12_000, True).items():
                db.put(*item)
                counts.append(0)
            return max(counts)

    assert most_work_of_a_put("growing") < 1.25 * most_work_of_a_put("fixed", max_file_size=1024)


@pytest.mark.sweep
@pytest.mark.parametrize("call", ["load", "small load", "flush", "delete_range"])
def test_no_other_call_holds_the_lock_for_a_whole_merge(disk, call, monkeypatch):
    """A put on another thread would wait for as long."""
    if minilsm.COMPILED:
        pytest.skip("compiled methods and constants cannot be replaced")
    monkeypatch.setattr("minilsm.db.write.writer.SHORT_STEP", 512)
    counts = [0]

    def counted(takes_the_lock):
        return lambda *args: counts.append(0) or takes_the_lock(*args)

    def compare(a, b):
        counts[-1] += 1
        return (a > b) - (a < b)

    calls = {
        "load": lambda db, i: db.load((key(n), bytes(100)) for n in range(i, 9000, 300)),
        "small load": lambda db, i: db.load({key(0): bytes(300), key(9000): bytes(300)}),
        "flush": lambda db, i: (db.update({key(0): b"", key(9000): b""}), db.flush()),
        "delete_range": lambda db, i: db.delete_range(key(500 * i), key(500 * i + 200)),
    }
    with DB.open(disk.root / "db", **SMALL, comparator=Comparator("c", compare)) as db:
        scheduler = engine.scheduler(db)
        for item in pairs(12_000, True).items():
            db.put(*item)
            if scheduler.compaction and scheduler.compaction.plan.size() > 200_000:
                break
        else:
            pytest.fail("no long merge was started")
        counts[:] = [0]
        for name in ("_under_mutex", "_write"):
            monkeypatch.setattr(Writer, name, counted(getattr(Writer, name)))
        for i in range(14):
            calls[call](db, i)
        assert max(counts) < sum(counts) / 4


def test_the_real_sizes(monkeypatch):
    monkeypatch.undo()
    sizes = [Options({}).table_size(megabytes << 20) >> 20 for megabytes in (0, 256, 6400, 10**6)]
    assert sizes == [2, 2, 50, 128]


@pytest.mark.parametrize("small", [25, 50], ids=["quarters", "halves"])
def test_a_row_of_small_tables_fills_three_quarters_of_a_table(small):
    files = [FileMeta(i + 1, 10, key(i), 1, key(i), 1) for i in range(20)]
    run = SortedRun(1, files, Order())
    rows = gather._rows(Version(Order(), [run], 0, 0), run, small, 100, 1000)
    assert [len(row) for row in rows] == [8, 8]
