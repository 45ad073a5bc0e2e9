"""One random history, run under many options, must agree with a dict."""

import pytest

import minilsm
from minilsm import Comparator
from minilsm.cache import CompressedSecondaryCache, HyperClockCache, S3FIFOCache, ShardedLRUCache

from support.expiry_model import ExpiryHistory
from support.model import AUTOMATIC, History, SharedHistory
from support.plain_cache import PlainCache, PlainTier
from support.stores import only_compiled, run_script

pytestmark = pytest.mark.sweep

BACKWARDS = Comparator("backwards", lambda a, b: (a < b) - (a > b))
SHARED_ROWS = S3FIFOCache(1 << 20)  # by every opening of every history
VARIANTS = {
    "default cache": dict,
    "no cache": lambda: {"block_cache_size": 0, "bloom_bits_per_key": 0, "compression": None},
    "mapped": lambda: {"mmap": True, "block_cache_size": 6000, "cache_curves": True},
    "mapped, few files": lambda: {"mmap": True, "max_open_files": 16, "compression": None},
    "large tables": lambda: {"max_file_size": AUTOMATIC},
    "large values": lambda: {"large_share": 0.05, "row_cache_size": 30_000},
    "growing buffer": lambda: {"write_buffer_size": AUTOMATIC, "max_file_size": AUTOMATIC},
    "tiny cache": lambda: {"block_cache_size": 2000, "max_open_files": 16},
    "strict pool": lambda: {"block_cache": ShardedLRUCache(1500, 0, True, 0.5)},
    "clock": lambda: {"block_cache": HyperClockCache(8000, 450), "compression": "zstd"},
    "strict clock": lambda: {"block_cache": HyperClockCache(1500, 450, True)},
    "second tier": lambda: {
        "block_cache": ShardedLRUCache(3000, 1, secondary=CompressedSecondaryCache(20_000))
    },
    "python cache": lambda: {"block_cache": PlainCache(), "block_restart_interval": 1},
    "s3fifo": lambda: {"block_cache": S3FIFOCache(6000, 1), "cache_curves": True},
    "tiny row cache": lambda: {"row_cache_size": 3000, "cache_curves": True},
    "shared row cache": lambda: {"row_cache": SHARED_ROWS},
    "python row cache": lambda: {"row_cache": PlainCache(200), "comparator": BACKWARDS},
    "clock row cache": lambda: {"row_cache": HyperClockCache(50_000, 400, True)},
    "python tier": lambda: {"block_cache": ShardedLRUCache(3000, 1, secondary=PlainTier())},
    "comparator": lambda: {"comparator": BACKWARDS, "compression": "zlib"},
}


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("seed", [1, pytest.param(2, marks=only_compiled)])
def test_a_random_history_agrees_with_a_dict(path, disk, small_scale, variant, seed):
    history = History(path, seed, VARIANTS[variant]())
    history.run(4000)
    assert history.deepest >= 2
    assert (history.row_hits > 0) == any("row_cache" in it for it in history.options)
    assert minilsm.verify(path, comparator=history.options.get("comparator")).problems == ()


@pytest.mark.parametrize("shared", [False, True])
def test_it_agrees_down_to_the_deepest_level(path, no_helper, deep, caplog, shared):
    caplog.set_level("INFO", "minilsm")
    history = (SharedHistory if shared else History)(path, 4, {"write_buffer_size": 1024})
    for _ in range(300):  # enough data for several levels to be in use at once
        name = history.key() + b"+"
        history.db[name] = history.model[name] = history.rng.randbytes(1000)
    history.run(4000 if minilsm.COMPILED else 1300)
    assert all(f"at level {level}" in caplog.text for level in (4, 5, 6))
    assert minilsm.verify(path).problems == ()


@pytest.mark.parametrize("variant", ["tiny cache", "mapped", "tiny row cache", "comparator"])
@pytest.mark.parametrize("helper", [False, True], ids=["alone", "helped"])
def test_it_agrees_through_several_shared_handles(path, monkeypatch, request, variant, helper):
    monkeypatch.setattr("minilsm.db.lifecycle.helper._IDLE_SECONDS", 0.002)
    monkeypatch.setattr("minilsm.db.lifecycle.helper._POLL_SECONDS", 0.002)
    if not helper:
        request.getfixturevalue("no_helper")
    history = SharedHistory(path, len(variant), VARIANTS[variant]())
    history.run(4000 if minilsm.COMPILED else 1300)
    assert history.deepest >= 2
    assert minilsm.verify(path, comparator=history.options.get("comparator")).problems == ()


@pytest.mark.interpreted
def test_it_agrees_with_the_helper_thread_stepping_too(path, monkeypatch):
    monkeypatch.setattr("minilsm.db.lifecycle.helper._IDLE_SECONDS", 0.0005)
    monkeypatch.setattr("minilsm.db.lifecycle.helper._POLL_SECONDS", 0.0005)
    history = History(path, 3, {})
    history.run(4000)
    assert minilsm.verify(path).problems == ()


@pytest.mark.parametrize(
    "variant", ["default cache", "tiny row cache", "growing buffer", "comparator", "shared", "deep"]
)
@pytest.mark.parametrize("helper", [False, True], ids=["alone", "helped"])
def test_it_agrees_while_entries_expire(path, monkeypatch, request, clock, variant, helper):
    monkeypatch.setattr("minilsm.db.lifecycle.helper._IDLE_SECONDS", 0.002)
    monkeypatch.setattr("minilsm.db.lifecycle.helper._POLL_SECONDS", 0.002)
    request.getfixturevalue("deep" if variant == "deep" else "small_scale")
    if not helper:
        request.getfixturevalue("no_helper")
    options = {"shared": True} if variant == "shared" else VARIANTS.get(variant, dict)()
    history = ExpiryHistory(path, len(variant) + helper, options, clock)
    history.run(4000 if minilsm.COMPILED else 1300)
    assert min(history.outcomes[it] for it in ("hidden", "back again")) > 0
    if not (helper and variant == "shared"):  # there the helper's timing can leave very few dropped
        assert history.outcomes["dropped"] > 0
    assert minilsm.verify(path, comparator=options.get("comparator")).problems == ()


GREENLETS = """
from gevent import monkey; monkey.patch_all()
import pathlib, sys
from support import model
class History(model.WithGreenlets, getattr(model, sys.argv[2])): pass
history = History(pathlib.Path(sys.argv[1]), 5, {})
history.run(1500)
print(int(history.model[b"count"]))
"""


@pytest.mark.parametrize("kind", ["History", "SharedHistory"])
def test_it_agrees_with_greenlets_as_writers(path, kind):
    pytest.importorskip("gevent")
    assert int(run_script(GREENLETS, path, kind)) >= 200
    assert minilsm.verify(path).problems == ()
