"""The scripts run and count correctly. No test looks at their timings."""

import gzip
import json
from importlib import metadata

import pytest

from minilsm import DB

from support.stores import REPOSITORY, contents, files, python

pytestmark = pytest.mark.peers


def tool(name, *args):
    return python(REPOSITORY / "tools" / f"{name}.py", *args, text=True)


def results(name, *args):
    run = tool(name, *args, "--json")
    assert run.returncode == 0, run.stderr
    return json.loads(run.stdout)["results"]


EVERYTHING = (
    "fillsync,fill100K,readrandom,fillbatch,fillseq,readseq,readreverse,readrandom,readhot,"
    "readmissing,seekrandom,overwrite,ycsba,ycsbb,ycsbc,readwhilewriting,open,compact,settle,"
    "stats,deleteseq,readseq,fillrandom,deleterandom,readrandom,load,multireadrandom,"
    "multireadcold"
)


def test_db_bench_runs_everything_and_its_peers_find_the_same_keys():
    peers = [it for it in ("plyvel", "rocksdict", "lmdb") if any(metadata.distributions(name=it))]
    compare = ",".join([*peers, "sqlite"])
    rows = results("db_bench", "--num=1500", "--benchmarks", EVERYTHING, "--compare", compare)
    assert [row["name"] for row in rows] == EVERYTHING.split(",")
    found = [row["engines"]["minilsm"]["found"] for row in rows]
    assert (found[5:11], found[14], found[21]) == ([1500] * 4 + [0, 1500], 1500, 0)
    assert 0 < found[-4] < 1500 == found[-2] == found[-1]
    for row, ours in zip(rows, found, strict=True):
        assert {it.get("found", ours) for it in row["engines"].values()} == {ours}
    assert set(rows[4]["ratios"]) == set(compare.split(","))
    assert not peers or rows[4]["to_faster"] in [rows[4]["ratios"][it] for it in peers]
    assert "sqlite" not in rows[17]["ratios"]  # a B-tree has no compaction to compare with


def test_db_bench_runs_the_workloads_of_a_database_in_use():
    (result,) = results("db_bench", "--in_use=300x9000", "--compare=sqlite")
    workloads = {it["name"]: it["engines"] for it in result["workloads"]}
    assert list(workloads) == "fill uniform missing A B C E F seen".split()
    for engine in workloads["seen"].values():
        assert engine["peak_memory"] > 0 and engine["disk_bytes"] > 300 * 4000
    assert "excludes --threads" in tool("db_bench", "--in_use", "--threads=2").stderr


def test_a_btree_beside_an_lsm_peer_gets_its_ratios_but_is_not_the_faster_peer():
    pytest.importorskip("plyvel")
    (result,) = results("db_bench", "--in_use=100x100", "--compare=sqlite,plyvel", "--runs=2")
    for workload in result["workloads"]:
        assert list(workload["engines"]) == ["minilsm", "plyvel", "sqlite"]
        assert workload["ratios"]["sqlite"] > 0
        assert workload["to_faster"] == workload["ratios"]["plyvel"]
        assert len(workload["to_faster_by_run"]) == 2


@pytest.mark.parametrize(
    "cache",
    [
        "--cache_type=clock",
        "--cache_type=s3fifo",
        "--row_cache_size=100000",
        "--secondary_cache_size=1000000",
    ],
)
def test_db_bench_prints_hit_rates_and_latencies(cache):
    flags = "--num=3000 --cache_size=200000 --threads=2 --key_size=8-40 --histogram".split()
    text = tool("db_bench", *flags, cache, "--benchmarks=fillseq,compact,readrandom").stdout
    for words in ("micros/op", "MB/s", "3000 of 3000", "table hits", "block hits", "p99.9"):
        assert words in text
    assert ("secondary hits" in text) == ("secondary" in cache)
    assert ("row hits" in text) == ("row" in cache)


def test_db_bench_reads_plyvels_tables_of_random_bytes_through_mappings(path, plyvel):
    flags = "--num=3000 --value_size=1000 --incompressible --mmap --written_by_plyvel".split()
    rows = results("db_bench", *flags, "--benchmarks=fillseq,compact,readrandom", "--db", path)
    assert rows[-1]["engines"]["minilsm"]["found"] == 3000
    assert (path / "LOG").exists()  # which only LevelDB writes
    assert sum(it.stat().st_size for it in path.glob("*.ldb")) > 3000 * 1000


def test_db_bench_shares_a_database_between_processes():
    rows = results("db_bench", "--num=900", "--processes=2", "--compare=unshared")
    assert [row["engines"]["minilsm"]["found"] for row in rows] == [None, 900, 900]
    assert [list(row["ratios"]) for row in rows] == [[], [], ["unshared"]]


def test_db_bench_checks_what_it_reads(path):
    results("db_bench", "--num=100", "--benchmarks=fillseq", "--db", path)
    again = ["--num=100", "--benchmarks=fillseq,readrandom", "--db", path, "--use_existing_db=1"]
    assert [it["engines"]["minilsm"]["found"] for it in results("db_bench", *again)] == [100]
    with DB.open(path) as db:
        for key in contents(path):
            db.put(key, b"wrong")
    assert "wrong value" in tool("db_bench", *again).stderr


def test_db_bench_never_wipes_a_directory_that_is_not_a_database(path):
    path.mkdir()
    (path / "thesis.txt").write_text("mine")
    assert "no database" in tool("db_bench", "--num=10", "--db", path).stderr
    assert files(path) == {"thesis.txt": b"mine"}


def test_cache_bench_shows_that_the_pool_and_the_clock_resist_scans():
    flags = "--workloads=zipf-scans --keys=20000 --ops=40000 --capacities=1000 --threads=1".split()
    (row,) = results("cache_bench", *flags)
    ratios = {name: it["hit_ratio"] for name, it in row["policies"].items()}
    assert min(ratios["clock"], ratios["lru-pool"], ratios["s3fifo"]) > ratios["lru"]
    assert row["optimum"] > max(ratios.values())
    assert ratios["lru"] == pytest.approx(ratios["cachetools"], abs=0.01)


def test_cache_bench_replays_a_trace(path):
    path.write_bytes(b"a\r\nb\n\na\na")
    (row,) = results("cache_bench", "--trace", path, "--capacities=100", "--threads=1")
    assert {it["hit_ratio"] for it in row["policies"].values()} == {0.5}


def test_cache_bench_finds_the_optimum_of_a_gzipped_trace(path):
    path.write_bytes(gzip.compress("\n".join("123412512345").encode()))  # Belady's own example
    rows = results("cache_bench", "--trace", path, "--capacities=3,4", "--threads=1")
    assert [row["optimum"] for row in rows] == [5 / 12, 6 / 12]


def test_expiry_bench_finds_every_live_session_in_every_store():
    pytest.importorskip("diskcache")
    run = tool("expiry_bench", "--sessions=4000", "--live=500")
    assert (run.returncode, len(run.stdout.splitlines())) == (0, 7), run.stderr


def test_killed_writers_lose_nothing():
    run = tool("stress", "--kills=8", "--writers=1", "--readers=1", "--seed=1")
    assert run.returncode == 0, run.stderr
    assert "8 kills" in run.stdout
    assert " 0 " not in run.stdout  # batches were written, and the reader checked them
