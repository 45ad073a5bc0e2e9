import os
import random
import re

import pytest

from support.stores import cli, contents, python

PRINTED = r"\x00\xff\t\\"
KEY = b"\0\xff\t\\"


@pytest.fixture
def filled(db, path):
    db.update({KEY: b"binary", b"a:1": b"1", b"a:2": b"2", b"b": b"3"})
    db.close()
    return path


@pytest.mark.parametrize(
    "command",
    ["get", "explain", "history", "delete", "scan --prefix", "count --prefix", "delete --prefix"],
)
def test_a_printed_key_can_be_pasted_back(filled, command):
    name, *option = command.split()
    assert cli("scan", filled, "--limit=1", "--keys-only").stdout == PRINTED + "\n"
    as_typed = cli(name, filled, *option, PRINTED)
    assert "--escaped" in as_typed.stderr and KEY in contents(filled)
    result = cli(name, filled, *option, PRINTED, "--escaped")
    assert (result.exit_code, result.stderr) == (0, "")
    assert (KEY not in contents(filled)) if name == "delete" else result.stdout != as_typed.stdout


@pytest.mark.parametrize("bound", ["--start", "--stop"])
def test_a_pasted_bound_is_not_taken_as_typed_in_silence(filled, bound):
    refused = cli("delete", filled, bound, PRINTED)
    assert (refused.exit_code, "--escaped" in refused.stderr, len(contents(filled))) == (2, True, 4)
    for command in ("scan", "count"):
        assert "--escaped" in cli(command, filled, bound, PRINTED).stderr
    assert cli("delete", filled, bound, PRINTED, "--escaped").exit_code == 0
    assert len(contents(filled)) == (0 if bound == "--start" else 4)


def test_put_and_advise_take_escapes_too(filled):
    cli("put", filled, PRINTED, r"a\nb", "--escaped")
    assert contents(filled)[KEY] == b"a\nb"
    assert "1 found" in cli("advise", filled, "-", "--escaped", stdin=PRINTED).stdout
    for wrong in ([r"\q", "--escaped"], ["00", "--hex", "--escaped"]):
        assert cli("get", filled, *wrong).exit_code == 2


def test_ranges_are_counted_and_deleted(filled):
    assert cli("count", filled).stdout == "4\n"
    assert cli("scan", filled, "--start=a", "--keys-only", f"--limit={10**30}").stdout.split() == [
        "a:1",
        "a:2",
        "b",
    ]
    for wrong in ([], ["b", "--prefix=a"], ["--prefix="], ["--start="]):
        assert cli("delete", filled, *wrong).exit_code == 2
    assert cli("delete", filled, "--prefix=a:").stdout == "deleted 2 keys\n"
    assert cli("delete", filled, "--start=a", "--stop=c").stdout == "deleted 1 key\n"
    assert list(contents(filled)) == [KEY]


@pytest.mark.parametrize("command", [["put", "k"], ["import"]])
def test_one_ctrl_d_ends_the_input(path, command):
    leader, follower = pytest.importorskip("pty").openpty()
    os.write(leader, b"k,typed\n\x04")
    result = python("-m", "minilsm", command[0], path, *command[1:], "-", stdin=follower)
    os.close(leader), os.close(follower)
    assert result.returncode == 0 and b"typed" in contents(path)[b"k"]


def test_what_the_commands_say(filled, tmp_path):
    assert "Put -- before" in cli("put", filled, "n", "-5").stderr
    assert "Put -- before" not in cli("export", filled, "--prefix", "a").stderr
    assert cli("put", filled, "--", "b", "-5").exit_code == 0
    assert "5 versions" in cli("verify", filled).stdout
    assert cli("backup", filled, tmp_path / "copy").stdout.startswith("copied ")
    assert "..." not in cli("--help").stdout.partition("Commands:")[2]
    assert not re.search("[0-9]{19}", cli("scan", "--help").stdout)


def test_dump_of_a_directory_points_to_history(filled):
    result = cli("dump", filled)
    assert (result.exit_code, "minilsm history" in result.stderr) == (3, True)


def test_advise_recommends_nothing_if_no_key_was_found(filled):
    result = cli("advise", filled, "-", stdin="b,GET\n")
    assert (result.exit_code, result.stdout) == (2, "")
    assert "no key of standard input" in result.stderr


@pytest.mark.parametrize("size", [255, 256, 5000])
def test_scan_prints_long_values_as_inert_text_that_goes_back_in(db, path, tmp_path, size):
    text = ("é\n\\'\u202e" * size).encode()[:size]
    db.update({b"binary": random.Random(size).randbytes(size), b"text": text, b"0": bytes(size)})
    db.close()
    printed = cli("scan", path).stdout
    assert printed.replace("\t", "").replace("\n", "").isprintable() and r"é\n\\'" in printed
    cli("import", tmp_path / "copy", "-", "--escaped", stdin=printed)
    assert contents(tmp_path / "copy") == contents(path)


@pytest.mark.parametrize("current", ["MANIFEST-000004\n", "garbage"])
@pytest.mark.parametrize("command", ["scan", "verify", "compact"])
def test_without_data_files_nothing_advises_a_salvage(tmp_path, current, command):
    (tmp_path / "CURRENT").write_text(current, newline="")
    result = cli(command, tmp_path)
    assert result.exit_code == 3 and "--salvage" not in result.output
