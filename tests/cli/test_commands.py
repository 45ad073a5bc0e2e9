import json
import os
import subprocess
import sys

import pytest

import minilsm
from minilsm import DB
from minilsm.cli.group import commands

from support.stores import TINY, child_environment, cli, contents, files, fill, flip, only, python
from support.windows import not_on_windows


def test_put_get_delete(path):
    assert cli("put", path, "ключ", "värde").exit_code == 0
    assert cli("get", path, "ключ").stdout == "värde\n"
    assert cli("delete", path, "ключ").exit_code == cli("delete", path, "ключ").exit_code == 0
    missing = cli("get", path, "ключ")
    assert (missing.exit_code, missing.stdout) == (1, "")


def test_binary_keys_and_values(path):
    cli("put", path, "--hex", "00ff", "-", stdin="0a ff\n")
    cli("put", path, "file", "-", stdin=bytes(range(256)))
    assert cli("get", path, "file", "--raw").stdout_bytes == bytes(range(256))
    assert cli("get", path, "--hex", "00FF").stdout == "0aff\n"
    assert cli("scan", path, "--hex", "--prefix", "00").stdout == "00ff\t0aff\n"


@not_on_windows("has no arguments that are not text")
def test_an_argument_may_be_any_bytes(path):
    assert python("-m", "minilsm", "put", path, os.fsdecode(b"\xfe"), "").returncode == 0
    assert contents(path)[b"\xfe"] == b""


@pytest.mark.parametrize(
    "entry", [["-m", "minilsm"], ["-c", "from minilsm.cli.group import commands; commands()"]]
)
def test_arguments_are_not_expanded(tmp_path, path, entry):
    (tmp_path / "notes.txt").touch()
    pairs = {"~local_player": "*.txt", "%PATH%": "$PATH", "note?.txt": "ключ$$"}
    for pair in pairs.items():
        python(*entry, "put", path, *pair, cwd=tmp_path, check=True)
    assert contents(path) == {key.encode(): value.encode() for key, value in pairs.items()}


def test_put_and_delete_are_synced(disk, tmp_path):
    for step, expected in ((["put", "k", "v"], {b"k": b"v"}), (["delete", "k"], {})):
        cli(step[0], disk.root / "db", *step[1:])
        disk.cut_power(tmp_path / step[0], "dropped", None)
        assert contents(tmp_path / step[0] / "db") == expected


@pytest.mark.parametrize(
    ("flags", "keys"),
    [
        ("", "a b1 b2 c"),
        ("--prefix b --reverse", "b2 b1"),
        ("--start b2", "b2 c"),
        ("--stop b2 --reverse --limit 1", "b1"),
        ("--limit 0", ""),
    ],
)
def test_scan(path, db, flags, keys):
    for key in "a b1 b2 c".split():
        db.put(key, "v")
    assert cli("scan", path, *flags.split()).stdout == "".join(f"{it}\tv\n" for it in keys.split())


def test_scan_escapes_what_is_not_printable(path, db):
    db.put(b"a\tb\\", "é\n\x1b[2J\u202e".encode() + b"\xff")
    assert cli("scan", path).stdout == "a\\tb\\\\\té\\n\\x1b[2J\\xe2\\x80\\xae\\xff\n"


@pytest.mark.parametrize("command", ["scan", "export", "history"])
def test_a_closed_pipe_ends_the_command_quietly(path, db, command):
    fill(db, 5000)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "env": child_environment()}
    with subprocess.Popen(
        [sys.executable, "-m", "minilsm", command, path], cwd=path, **pipes
    ) as it:
        it.stdout.readline()
        it.stdout.close()
        assert (it.stderr.read(), it.wait()) == (b"", 0)


@pytest.mark.parametrize("words", ["--help", "get . k", "stats ."])
def test_a_pipe_that_is_closed_before_a_short_output_is_no_error(path, db, words):
    db.put(b"k", b"v")
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "wb") as pipe:
        streams = {"capture_output": False, "stdout": pipe, "stderr": subprocess.PIPE}
        result = python("-m", "minilsm", *words.split(), cwd=path, **streams)
    assert (result.stderr, result.returncode) == (b"", 0)


@pytest.mark.parametrize(
    "command", "get k,scan,stats,explain k,verify,export,delete k,compact,repair,destroy".split(",")
)
def test_only_put_and_import_create_a_database(path, command):
    name, *rest = command.split()
    result = cli(name, path, *rest)
    assert (result.exit_code, result.stderr) == (3, f"minilsm: there is no database at {path}\n")
    assert not path.exists()


def test_reading_commands_work_beside_a_writer_and_change_nothing(path, db):
    db.put(b"k", b"v")
    before = files(path)
    for name, *rest in map(str.split, ["get k", "scan", "stats", "explain k", "verify", "export"]):
        assert cli(name, path, *rest).exit_code == 0
    locked = cli("put", path, "k", "w", "--lock-timeout=0")
    assert (locked.exit_code, "locked" in locked.stderr, files(path)) == (3, True, before)


@pytest.mark.parametrize(
    "words", ["get", "put DB k", "put DB --hex zz 00", "put DB k v --block-size big", "nonsense"]
)
def test_bad_usage_is_exit_2(path, words):
    assert cli(*[path if it == "DB" else it for it in words.split()]).exit_code == 2
    assert not path.exists()


@pytest.mark.skipif(sys.platform != "linux", reason="needs a shell and /dev/full")
@pytest.mark.parametrize(
    ("words", "status"),
    [("get . k >&-", 3), ("put . k v >&-", 0), ("put . k - <&-", 3), ("--version >/dev/full", 3)],
)
def test_closed_and_full_streams_give_no_traceback(path, words, status):
    cli("put", path, "k", "v")
    command = f'"{sys.executable}" -m minilsm {words}'
    run = subprocess.run(
        command, shell=True, cwd=path, env=child_environment(), capture_output=True
    )
    assert (run.returncode, run.stderr.count(b"\n")) == (status, status != 0)


def test_an_error_is_one_inert_line(tmp_path):
    result = python("-m", "minilsm", "get", tmp_path / "a\nb\x1b[2J", "k")
    assert (result.returncode, result.stderr.count(b"\n"), b"\x1b" in result.stderr) == (
        3,
        1,
        False,
    )


def test_version_and_help():
    assert ("compiled" if minilsm.COMPILED else "interpreted") in cli("--version").stdout
    for name in commands.commands:
        assert f"minilsm {name} demo" in cli(name, "--help").stdout


def test_stats_compact_and_explain(path):
    with DB.open(path, **TINY) as db:
        fill(db, 500)
    assert cli("compact", path, "--max-file-size", "64MiB").exit_code == 0
    levels = json.loads(cli("stats", path, "--json").stdout)["levels"]
    assert [(it["files"], it["bytes"]) for it in levels if it["files"]] == [
        (1, only(path, "*.ldb").stat().st_size)
    ]
    assert "KiB  " + "█" * 40 in cli("stats", path).stdout
    cold, warm = cli("explain", path, "000007", "--repeat=2").stdout.split("lookup 2")
    assert (
        "table cache miss -> filter says maybe -> block cache miss (cache_id 1, offset 0)" in cold
    )
    assert "table cache hit -> filter says maybe -> block cache hit (cache_id 1, offset 0)" in warm
    (lookup,) = json.loads(cli("explain", path, "000007.", "--json").stdout)
    assert (lookup["found"], lookup["steps"][-1]["filter_may_contain"]) == (False, False)


def test_verify_repair_backup_and_destroy(tmp_path, path):
    with DB.open(path, **TINY) as db:
        model = fill(db, 300)
    assert cli("backup", path, tmp_path / "copy").exit_code == 0
    assert cli("backup", path, tmp_path / "copy").exit_code == 3
    assert contents(tmp_path / "copy") == model
    table = next(path.glob("*.ldb"))
    flip(table, 5)
    result = cli("verify", path, "--json")
    (problem,) = json.loads(result.stdout)["problems"]
    assert (result.exit_code, problem["path"], problem["offset"]) == (3, str(table), 0)
    assert cli("dump", table).exit_code == cli("scan", path).exit_code == 3
    assert f"kept {path / 'lost' / table.name}" in cli("repair", path).stdout
    assert "0 problems" in cli("verify", path).stdout
    cli("destroy", path)
    assert os.listdir(path) == ["lost"]


def test_dump_decodes_each_kind_of_file(path, db):
    db.put(b"a", b'say "hi"\n')
    db.flush()
    db.delete(b"a")
    assert cli("dump", only(path, "*.ldb")).stdout.splitlines() == [
        'block offset=0 size=29 codec="none"',
        '  put sequence=1 key="a" value="say \\"hi\\"\\n"',
    ]
    log = cli("dump", only(path, "*.log"), "--hex").stdout
    assert log == 'batch offset=0 count=1\n  delete sequence=2 key="61"\n'
    manifest = cli("dump", only(path, "MANIFEST-*")).stdout
    assert 'comparator="leveldb.BytewiseComparator"' in manifest
    assert "add_table level=0" in manifest
    assert cli("dump", path / "CURRENT").exit_code == 3


def on_terminal(*args):
    pty = pytest.importorskip("pty")
    ours, theirs = pty.openpty()
    python("-m", "minilsm", *args, capture_output=False, stdout=theirs, stderr=theirs, check=True)
    os.set_blocking(ours, False)
    try:
        return os.read(ours, 1 << 16)
    finally:
        os.close(ours), os.close(theirs)


@pytest.mark.sweep
def test_a_terminal_gets_progress_bars_and_no_control_characters(tmp_path, path):
    cli("put", path, "k", "\x1b[2J\x9b")
    for name, *rest in (["get", "k"], ["export"], ["export", "--format=csv"]):
        shown = on_terminal(name, path, *rest)
        assert b"[2J" in shown
        assert b"\x1b" not in shown
        assert "\x9b".encode() not in shown
    file = tmp_path / "out.jsonl"
    for name, *rest in (["export", file], ["import", file], ["compact"], ["verify"], ["repair"]):
        assert b"100%" in on_terminal(name, path, *rest)
        assert "%" not in cli(name, path, *rest).output
