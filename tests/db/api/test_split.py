import itertools

import pytest

from minilsm import DB, Comparator

from support.stores import TINY, fill, key, run_script

BACKWARDS = Comparator("backwards", lambda a, b: (a < b) - (a > b))


@pytest.mark.parametrize("options", [{}, TINY, {**TINY, "comparator": BACKWARDS}])
@pytest.mark.sweep
def test_the_ranges_cover_every_key_and_are_about_equal(path, options):
    with DB.open(path, **options) as db:
        assert db.split(4) == [(None, None)]
        fill(db, 3000)
        for n in (1, 2, 7):
            ranges = db.split(n)
            assert [it for bounds in ranges for it in db.keys(*bounds)] == list(db)
            assert all(0.8 < db.count(*it) * n / 3000 < 1.2 for it in ranges)
            assert all(a[1] == b[0] for a, b in itertools.pairwise(ranges))


def test_it_goes_by_bytes_and_gives_no_empty_range(db):
    db.update({key(0): bytes(1000), **{key(i): b"" for i in range(1, 100)}})
    assert db.split(2) == [(None, key(1)), (key(1), None)]
    assert all(db.count(*it) for it in db.split(10**6))
    with pytest.raises(ValueError, match="at least 1"):
        db.split(0)


ON_DASK = """
import sys, minilsm
from distributed import Client, LocalCluster
if __name__ == "__main__":
    cluster = LocalCluster(n_workers=2, host="127.0.0.1", dashboard_address=None, silence_logs=50)
    with cluster, Client(cluster) as client, minilsm.open(sys.argv[1], "r") as db:
        futures = client.map(lambda bounds, db: db.count(*bounds), db.split(4), db=db)
        print(len(futures), sum(client.gather(futures)))
"""


@pytest.mark.peers
def test_a_dask_cluster_scans_in_parallel_beside_the_writer(db, path):
    pytest.importorskip("distributed")
    fill(db, 5000)
    db.flush()
    assert run_script(ON_DASK, path) == "4 5000\n"
