"""--namespace and --key-type, and ls."""

import json
import math
import random
import tempfile
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from minilsm import DB
from minilsm.base.tuples import pack
from minilsm.cli import common, importing, keys

from support.stores import cli, contents, disk_usage, expiring, key, only

JOBS = ["--namespace", "jobs/", "--key-type", "int"]
BY = ["--namespace", "by/", "--key-type", "tuple"]
SESSIONS = ["--namespace", "s/"]


@pytest.fixture
def filled(db, path, clock):
    db.namespace("jobs/", key_type=int).update({-3: b"a", 5: b"b", 47: b"c", 300: b"d"})
    db.namespace("by/", key_type=tuple).update({("ada", 36): b"", ("ada\0\t", 1): b""})
    db.namespace("s/", ttl=60)["live"] = b"ada"
    db.namespace("s/", ttl=1)["dead"] = b"bob"
    db["version"] = b"1"
    db.close()
    clock.now += 1
    return path


def test_keys_are_read_and_printed_in_their_type(filled):
    assert cli("get", filled, 5, *JOBS).stdout == "b\n"
    assert cli("scan", filled, *JOBS, "--start=-3", "--stop=300").stdout == "-3\ta\n5\tb\n47\tc\n"
    assert cli("scan", filled, *BY, "--prefix", '["ada"]').stdout == '["ada", 36]\t\n'
    assert cli("count", filled, *JOBS, "--start=6").stdout == "2\n"
    assert cli("explain", filled, 47, *JOBS).stdout.startswith("lookup 1 of 47: a value")
    assert cli("history", filled, 5, *JOBS).stdout.endswith("\t5\tb\n")
    versions = cli("history", filled, *JOBS, "--json").stdout.splitlines()
    assert [json.loads(it)["key"] for it in versions] == [-3, 5, 47, 300]
    dumped = cli("dump", only(filled, "*.log"), *JOBS).stdout
    assert "key=300 " in dumped and "ada" not in dumped
    assert "2 found" in cli("advise", filled, "-", *JOBS, stdin="5\n6\n47\n").stdout


@pytest.mark.parametrize("flags", [[], ["--escaped"], ["--hex"]])
def test_a_printed_tuple_can_be_pasted_back(filled, flags):
    for printed in cli("scan", filled, *BY, "--keys-only").stdout.splitlines():
        assert cli("get", filled, printed, *BY, *flags).exit_code == 0


def test_writes_keep_a_queue_readable(filled):
    cli("put", filled, 6, "e", *JOBS)
    cli("import", filled, "-", *JOBS, stdin="key,value\n7,f\n")
    cli("delete", filled, 5, *JOBS)
    assert cli("delete", filled, "--start=47", *JOBS).stdout == "deleted 2 keys\n"
    with DB.open(filled) as db:
        assert dict(db.namespace("jobs/", key_type=int)) == {-3: b"a", 6: b"e", 7: b"f"}


@pytest.mark.parametrize("text", ["", "5.0", "1e3", "1,000", "1_000", "٥", "0x10", "9" * 700])  # noqa: RUF001
def test_what_is_not_plainly_an_int_is_refused(filled, text):
    before = contents(filled)
    assert "is no int key" in cli("put", filled, text, "v", *JOBS).stderr
    row = json.dumps({"key": text, "value": ""})
    assert "line 1: " in cli("import", filled, "-", "--format=jsonl", *JOBS, stdin=row).stderr
    assert contents(filled) == before


@pytest.mark.parametrize("text", ["ada", "5", '[{"a": 1}]', "[1e999]", '["\\ud800"]', "[" * 5000])
def test_what_is_no_tuple_is_refused(filled, text):
    result = cli("put", filled, text, "v", *BY)
    assert (result.exit_code, "is no tuple key" in result.stderr) == (2, True)


def test_a_key_of_the_wrong_type_leads_to_the_right_flags(filled):
    advice, before = "pass --namespace jobs/ --key-type int", contents(filled)
    for command in ("get", "delete"):
        assert advice in cli(command, filled, "jobs/5").stderr
    for command in ("scan", "count"):
        assert advice in cli(command, filled, "--start=5", *JOBS[:2]).stderr
        assert advice in cli(command, filled, *JOBS[:2]).stderr
    for words in (["put", 5, "v"], ["import", "-"], ["delete", "--stop=5"]):
        result = cli(words[0], filled, *words[1:], *JOBS[:2], stdin="5,v\n")
        assert (result.exit_code, advice in result.stderr, contents(filled)) == (2, True, before)
    assert advice in cli("put", filled, "jobs/5", "v").stderr
    assert "leave out --namespace" in cli("export", filled, *JOBS).stderr


@pytest.mark.parametrize("flags", [JOBS, SESSIONS])
def test_a_namespace_that_lacks_its_slash_leads_to_the_right_one(filled, flags):
    advice, before = f"pass --namespace {flags[1]}", contents(filled)
    flags = [it.rstrip("/") for it in flags]
    for words in (["get", 5], ["delete", 5], ["scan"], ["count"]):
        assert advice in cli(words[0], filled, *words[1:], *flags).stderr
    for words in (["put", 5, "v", "--ttl=9"], ["import", "-"], ["delete", "--stop=5"]):
        result = cli(words[0], filled, *words[1:], *flags, stdin="5,v\n")
        assert (result.exit_code, advice in result.stderr, contents(filled)) == (2, True, before)


def test_the_keys_of_a_namespace_may_begin_with_a_slash(path):
    for name in ("/a", "/b"):
        assert cli("put", path, name, "v", "--namespace=files").exit_code == 0
    assert cli("put", path, "c", "v", "--namespace=files").exit_code == 2
    assert cli("put", path, "filesc", "v").exit_code == 0  # as the error advises
    assert cli("put", path, "d", "v", "--namespace=files").exit_code == 0


def test_a_range_is_not_deleted_with_a_float_bound_among_ints(filled):
    assert cli("delete", filled, *BY, "--stop", '["ada", 0.5]').exit_code == 2


@pytest.mark.parametrize(("number", "warnings"), [("37", 0), ("36.0", 1)])
@pytest.mark.parametrize("command", ["scan --start KEY", "put KEY v", "get KEY", "delete KEY"])
def test_a_float_among_ints_gets_one_warning(filled, command, number, warnings):
    name, *arguments = command.replace("KEY", f'["ada",{number}]').split()
    assert cli(name, filled, *arguments, *BY).stderr.count("every int sorts") == warnings


@pytest.mark.parametrize(
    ("rows", "warnings"),
    [([["ada", 1], ["bo", 2]], 0), ([["ada", 1.5]], 1), ([["bo", 1], ["cy", 2.5]], 1)],
)
def test_an_import_that_mixes_ints_and_floats_gets_one_warning(filled, rows, warnings):
    text = "".join(json.dumps({"key": it, "value": ""}) + "\n" for it in rows)
    result = cli("import", filled, "-", "--format=jsonl", *BY, stdin=text)
    assert (result.exit_code, result.stderr.count("every int sorts")) == (0, warnings)


def test_a_namespace_hides_what_has_expired(filled, clock):
    assert cli("get", filled, "live", *SESSIONS).stdout == "ada\n"
    assert cli("get", filled, "dead", *SESSIONS).exit_code == 1
    assert cli("count", filled, *SESSIONS).stdout == "1\n"
    stored = expiring(b"ada", clock.now + 59).decode()
    assert cli("scan", filled, *SESSIONS).stdout == f"live\t{stored}\n"
    assert json.loads(cli("export", filled, *SESSIONS).stdout) == {"key": "live", "value": stored}
    cli("compact", filled)
    assert b"s/dead" in contents(filled)
    cli("compact", filled, *SESSIONS)
    assert b"s/dead" not in contents(filled)


def test_a_range_that_is_deleted_is_counted_without_what_has_expired(filled):
    assert cli("delete", filled, "--start=a", *SESSIONS).stdout == "deleted 1 key\n"
    assert not [it for it in contents(filled) if it.startswith(b"s/")]


def test_put_notices_deadlines_behind_entries_that_never_expire(filled):
    with DB.open(filled) as db:
        db.update({f"s/a{it}": "" for it in range(20)})
    assert "needs --ttl" in cli("put", filled, "new", "Eve", *SESSIONS).stderr


@pytest.mark.parametrize("words", [["put", "k", "v"], ["import", "-"]])
def test_a_ttl_runs_from_the_write_and_not_from_the_start(filled, clock, monkeypatch, words):
    def open_late(*args, **options):
        clock.now += 10
        return real_open(*args, **options)

    real_open = common.open_for_writing
    for module in (keys, importing):
        monkeypatch.setattr(module, "open_for_writing", open_late)
    cli(words[0], filled, *words[1:], *SESSIONS, "--ttl=5", stdin="key,value\nk,v\n")
    assert contents(filled)[b"s/k"] == expiring(b"v", clock.now + 5)


def test_put_keeps_the_deadline_unless_it_is_given_one(filled):
    cli("put", filled, "live", "Ada", *SESSIONS)
    refused = cli("put", filled, "dead", "Bob", *SESSIONS)
    assert (refused.exit_code, "has expired" in refused.stderr) == (2, True)
    cli("put", filled, "new", "Eve", *SESSIONS, "--ttl=5")
    assert "needs --ttl" in cli("put", filled, "admin", "Al", *SESSIONS).stderr
    cli("put", filled, "admin", "Al", *SESSIONS, "--ttl=inf")
    for wrong in (["--ttl=0", *SESSIONS], ["--ttl=nan", *SESSIONS], ["--ttl=5"]):
        assert cli("put", filled, "k", "v", *wrong).exit_code == 2
    with DB.open(filled) as db:
        sessions = db.namespace("s/", ttl=1)
        found = {value: sessions.time_left(name) for name, value in sessions.items()}
    assert found == {b"Ada": 59, b"Eve": 5, b"Al": math.inf}


def test_no_other_write_makes_an_entry_permanent_in_silence(filled, clock):
    assert "never will" in cli("import", filled, "-", *SESSIONS, stdin="key,value\na,b\n").stderr
    assert "no longer expires" in cli("put", filled, "s/live", "Ada").stderr
    rows = f"key,value\na,b\nc,{expiring(b'd', 9e9).decode()}\n"
    assert (
        cli("import", filled, "-", *SESSIONS, "--ttl=5", stdin=rows).stderr == "imported 2 rows\n"
    )
    stored = contents(filled)
    assert (stored[b"s/a"], stored[b"s/c"]) == (expiring(b"b", clock.now + 5), expiring(b"d", 9e9))


@pytest.mark.parametrize("command", ["put", "import"])
def test_a_cache_that_only_the_command_writes_gives_its_space_back(path, clock, command):
    rng, flags = random.Random(0), [*SESSIONS, "--ttl=1", "--write-buffer-size=4KiB"]
    for number in range(40):
        clock.now += 1
        value = rng.randbytes(10_000).hex()
        words = [number, value] if command == "put" else ["-"]
        assert (
            cli(command, path, *words, *flags, stdin=f"key,value\n{number},{value}").exit_code == 0
        )
    assert disk_usage(path) < 150_000


@pytest.mark.parametrize("namespace", [[], ["--namespace=job"], ["--namespace=jobs"]])
@pytest.mark.parametrize("command", ["delete", "count"])
def test_a_typed_range_in_the_wrong_namespace_is_refused(filled, command, namespace):
    before = contents(filled)
    result = cli(command, filled, *namespace, "--key-type=int", "--start=8")
    assert (result.exit_code, contents(filled)) == (2, before)


@pytest.mark.parametrize("command", ["delete", "count"])
def test_a_wrong_namespace_is_refused_even_if_its_entries_have_expired(db, path, clock, command):
    db.namespace("jobs/", key_type=int, ttl=1)[5] = b"a"
    db.close()
    clock.now += 1
    before = contents(path)
    result = cli(command, path, "--namespace=job", "--key-type=int", "--start=8")
    assert (result.exit_code, contents(path)) == (2, before)


def test_keys_that_begin_with_a_float_are_known_for_tuples(db, path):
    db.namespace("q/", key_type=tuple)[1798594300.55, "id"] = db["t/!eight678"] = b""
    db.close()
    assert listed(path) == {"q/": (1, "tuple"), "t/": (1, None)}


def test_a_key_of_the_largest_size_gets_no_hint_and_no_delay(filled):
    assert cli("get", filled, "k" * (1 << 20)).stderr.count("\n") == 1


ELEMENTS = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text() | st.binary(max_size=4),
    lambda inner: st.lists(inner, max_size=3).map(tuple),
    max_leaves=5,
)
STORED_KEYS = {
    "str": st.text(st.characters(codec="utf-8", exclude_characters="\0")).map(str.encode),
    "int": (st.integers() | st.integers(-(2**300), 2**300)).map(lambda it: pack((it,))),
    "tuple": st.lists(ELEMENTS, max_size=4).map(lambda it: pack(tuple(it))),
}


@pytest.mark.parametrize("key_type", STORED_KEYS)
@settings(max_examples=20)
@given(data=st.data())
def test_typed_keys_go_out_and_come_back_unchanged(key_type, data):
    values = st.sampled_from([b"v", b'"a\tb\\"', expiring(b"{}", 9e9)])
    entries = data.draw(st.dictionaries(STORED_KEYS[key_type], values, min_size=1, max_size=8))
    expected = {b"n/" + name: value for name, value in entries.items()}
    flags = ["--namespace", "n/", "--key-type", key_type]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        with DB.open(folder / "db") as db:
            db.update({**expected, b"other": b""})
        (folder / "scan").write_bytes(cli("scan", folder / "db", *flags).stdout_bytes)
        for file in ("scan", "out.jsonl", "out.csv", "out.tsv"):
            if file != "scan":
                assert cli("export", folder / "db", folder / file, "--exact", *flags).exit_code == 0
            more = ["--escaped"] * (file == "scan")
            result = cli("import", folder / f"from {file}", folder / file, *flags, *more)
            assert (result.exit_code, contents(folder / f"from {file}")) == (0, expected), file


def listed(*args):
    rows = json.loads(cli("ls", *args, "--json").stdout)
    return {it["prefix"]: (it["keys"], it["key_type"]) for it in rows}


def test_ls_lists_prefixes_from_the_memtable_too(filled):
    expected = {"by/": (2, "tuple"), "jobs/": (4, "int"), "s/": (2, None), None: (1, None)}
    assert listed(filled) == expected
    assert listed(filled, "jobs/") == {None: (4, "int")}  # although 47 is packed as a /
    assert listed(filled, "--limit=1") == {"by/": (2, "tuple"), None: (7, None)}
    assert "--limit" in cli("ls", filled, "--limit=1").stderr
    assert cli("ls", filled).stdout.splitlines()[-1].split()[::3] == ["9", "total"]


def test_ls_finds_prefixes_beyond_and_amid_very_many_keys_without_one(path):
    rng = random.Random(0)
    with DB.open(path, max_file_size=50_000) as db:
        db.load((rng.randbytes(4).hex(), b"") for _ in range(50_000))
        db.load((b"face:" + key(it), rng.randbytes(100)) for it in range(3000))
        db.update({"users/ada": b"", "x\x1b[2J/a": b""})
        db.compact()
    rows = {it["prefix"]: it for it in json.loads(cli("ls", path, "--json").stdout)}
    counts = {name: row["keys"] for name, row in rows.items()}
    assert counts == pytest.approx({"face:": 3000, "users/": 1, None: 50_000}, 0.2)
    assert rows["face:"]["bytes"] == pytest.approx(3000 * 115, 0.2)
