"""One directory, shared with real implementations."""

import os
import random
import shutil
import subprocess

import pytest

import minilsm
from minilsm import DB, CorruptionError, LockedError, UnsupportedError

from support import engine
from support.peers import MINILSM, Refused, Session, build, require
from support.stores import all_files, cli, contents, eventually, offsets, only, run_script

pytestmark = pytest.mark.peers
each_peer = pytest.mark.parametrize("name", ["goleveldb", "leveldb", "iq80"])


@pytest.fixture(scope="session")
def peer(tmp_path_factory):
    built = {}

    def command(name):
        if name not in built:
            built[name] = build(name, tmp_path_factory.mktemp(name))
        return built[name]

    return command


def random_lines(rng, count):
    for _ in range(count):
        key = f"k{rng.randrange(800):03}"
        size = rng.choice([4, 40, 40, 200, 3000 if rng.random() < 0.1 else 1])
        yield (
            f"delete {key}" if rng.random() < 0.2 else f"put {key} {rng.randbytes(size).hex() * 2}"
        )


def apply(model, lines):
    for verb, key, *value in map(str.split, lines):
        model.update({key: value[0]}) if verb == "put" else model.pop(key, None)


def read(path):
    with DB.open(path, read_only=True) as db:
        found = {key.decode(): value.decode() for key, value in db.items()}
        assert all(
            db.get(f"k{i:03}", b"").decode() == found.get(f"k{i:03}", "") for i in range(800)
        )
    return found


@each_peer
@pytest.mark.parametrize("seed", [1, 2])
def test_taking_turns_with_compactions_and_kills(path, peer, name, seed):
    rng, model, unsure = random.Random(seed), {}, []
    endings = ["close", "close", "kill", "kill", "compact", "kill", "kill", "compact"] * 2
    for turn, ending in enumerate(endings):
        ours = read(path) if turn else {}
        if turn and ours != model:  # the write that was under way at a kill may have been made
            apply(model, unsure)
        assert ours == model
        assert turn == 0 or minilsm.verify(path).problems == ()
        with Session(MINILSM if turn % 2 else peer(name), path) as session:
            assert session.scan() == model
            lines = list(random_lines(rng, rng.choice([20, 2500])))
            if ending == "kill":
                done = session.kill_during(lines, len(lines) // 2)
                lines, unsure = lines[:done], lines[done : done + 1]
            else:
                session.run(*lines, *["compact"] * 2 * (ending == "compact"))
                unsure = []
            apply(model, lines)
    assert read(path) == model
    assert not list(path.glob("*.ldb" if name == "iq80" else "*.sst"))


@each_peer
def test_tables_with_summaries_and_large_values_are_read_and_compacted(path, peer, name):
    rng = random.Random(0)
    values = [rng.randbytes(it).hex() * copies for it in (5, 4096, 40_000) for copies in (1, 3)]
    model = {f"k{i:03}": values[i % len(values)] for i in range(30)}
    with Session(peer(name), path) as session:  # so that our tables get the peer's ending
        session.run("put k000 theirs", "compact")
    before = set(path.iterdir())
    with DB.open(path, compression=None if name == "iq80" else "snappy") as db:
        db.update(model)
        db.flush()
    (ours,) = (it for it in set(path.iterdir()) - before if it.suffix in (".ldb", ".sst"))
    with Session(peer(name), path) as session:
        assert session.scan() == model
        lines = ["put k000 theirs", "delete k029"]
        eventually(lambda: session.run(*lines, "compact") == [] and not ours.exists())
    apply(model, lines)
    assert (read(path), minilsm.verify(path).problems) == (model, ())


@each_peer
def test_each_excludes_the_other(path, peer, name):
    with Session(peer(name), path) as session:
        session.run("put theirs 1")
        for call in (DB.open, minilsm.repair, minilsm.destroy):
            with pytest.raises(LockedError):
                call(path)
        assert contents(path) == {b"theirs": b"1"}
    with DB.open(path), pytest.raises(Refused, match=r"(?i)lock|unavailable"):
        Session(peer(name), path)


@each_peer
@pytest.mark.parametrize("exit_", ["os._exit(0)", "sys.exit()"])
def test_what_is_written_after_an_exit_without_close_is_kept(path, peer, name, exit_):
    script = (
        "import os, sys, minilsm; from support import engine; "
        "engine.do_without_threads(); "  # the helper would end the burst
        "minilsm.fs.mapped_log._STRETCH = -1; minilsm.fs.mapped_log._BURST_SECONDS = 1e9; "
        "db = minilsm.DB.open(sys.argv[1]); db['k%s'] = 'v' * 5000; "
    )
    run_script(script % 0 + "db.close()", path)
    run_script(script % 1 + exit_, path)
    assert only(path, "*.log").read_bytes().endswith(b"v") == (exit_ == "sys.exit()")
    model = dict.fromkeys(["k0", "k1"], "v" * 5000)
    for key in ("k2", "k3"):
        with Session(peer(name), path) as session:
            session.run(f"put {key} theirs")
            model[key] = "theirs"
            assert session.scan() == model
        assert (read(path), minilsm.verify(path).problems) == (model, ())
    DB.open(path).close()
    assert (read(path), (path / "lost").exists()) == (model, False)


@pytest.mark.parametrize("log_is_uncounted", [False, True])
def test_iq80_recovers_a_log_whose_number_is_far_ahead(path, peer, no_helper, log_is_uncounted):
    with Session(peer("iq80"), path) as session:
        session.run("put k000 first")
    db = DB.open(path)
    db["k000"] = "in the older log"
    for _ in range(20):  # as a compaction does for its tables
        engine.versions(db).new_file_number()
    engine.switch_memtable(db)
    db["k000"] = "ours"
    engine.kill(db)
    assert len(list(path.glob("*.log"))) == 2
    if log_is_uncounted:  # as another implementation may leave it
        max(path.glob("*.log")).rename(path / "000099.log")
    with Session(peer("iq80"), path) as session:
        assert session.scan() == {"k000": "ours"}
        session.run("put k000 theirs")
    assert len(list(path.glob("*.log"))) == 1 + log_is_uncounted
    assert read(path) == {"k000": "theirs"}


def test_goleveldb_deletes_an_empty_log_without_an_edit(path, peer):
    with Session(peer("goleveldb"), path) as session:
        session.run("put k1 1", "compact", "compact", "put k2 2")
    named = [
        it["log_number"] for it in minilsm.dump(only(path, "MANIFEST-*")) if "log_number" in it
    ]
    assert named[-1] < int(only(path, "*.log").stem)
    assert read(path) == {"k1": "1", "k2": "2"}


def test_after_goleveldbs_recovery_the_newest_value_wins_whatever_its_table(tmp_path, path, peer):
    with DB.open(path) as db:
        for value in ("old", "new"):
            db.put("k1", value)
            db.flush()
    older, _ = sorted(path.glob("*.ldb"))
    older.rename(path / "000099.ldb")  # as a compaction's output is numbered
    Session(peer("goleveldb"), path, "recover").__exit__()
    assert read(path) == {"k1": "new"}
    with DB.open(path) as db:
        db.checkpoint(tmp_path / "copy")
    assert read(path) == read(tmp_path / "copy") == {"k1": "new"}  # and under our own MANIFEST


@each_peer
def test_a_copy_without_its_log_opens_with_a_warning(path, peer, name, caplog):
    for line in ("put k1 1", "compact"):
        with Session(peer(name), path) as session:
            session.run(line)
    for log in path.glob("*.log"):
        log.unlink()
    DB.open(path).close()
    assert (read(path), ".log is missing" in caplog.text) == ({"k1": "1"}, True)


@pytest.mark.parametrize("kept", [1, 2])
def test_a_foreign_manifest_that_lost_a_flush_is_still_an_error(path, peer, kept):
    with Session(peer("goleveldb"), path) as session:
        session.run("put k1 1", "compact")
    os.truncate(only(path, "MANIFEST-*"), offsets(only(path, "MANIFEST-*"), "edit")[kept])
    with pytest.raises(CorruptionError, match="lost its end"):
        DB.open(path)
    minilsm.repair(path)
    assert read(path) == {"k1": "1"}


@pytest.mark.parametrize(
    "removed", ["", "OPTIONS-*", "OPTIONS-* CURRENT", "OPTIONS-* MANIFEST-*", "OPTIONS-* *.sst"]
)
def test_a_rocksdb_checkpoint_is_refused_untouched(tmp_path, path, removed):
    require("RocksDB", "ldb")
    for words in (
        ["--create_if_missing", "put", "k", "v"],
        ["checkpoint", f"--checkpoint_dir={path}"],
    ):
        subprocess.run(["ldb", f"--db={tmp_path / 'rocks'}", *words], check=True)
    shutil.copytree(path, tmp_path / "whole")
    for file in [it for pattern in removed.split() for it in path.glob(pattern)]:
        file.unlink()
    before = all_files(path)
    for call in (DB.open, minilsm.repair, minilsm.destroy, minilsm.verify):
        with pytest.raises(UnsupportedError, match="RocksDB"):
            call(path)
    for name, *rest in map(str.split, ["put k v", "delete k", "compact", "import -", "history"]):
        assert "RocksDB" in cli(name, path, *rest, stdin="a,b\n").stderr
    assert all_files(path) == before
    with pytest.raises(UnsupportedError, match="RocksDB"):
        list(minilsm.dump(only(tmp_path / "whole", "*.sst")))
