import csv
import itertools
import json
import random

import pytest

from minilsm import DB

from support.stores import cli, contents, files

ROWS = [["007", "1.50"], ["né", 'two\nlines, "quoted"; and\ttabs'], ["empty", ""], [" x ", "TRUE"]]
EXPECTED = {key.encode(): value.encode() for key, value in ROWS}


def load(tmp_path, data, *flags, name="in.csv"):
    (tmp_path / name).write_bytes(data if isinstance(data, bytes) else data.encode())
    return cli("import", tmp_path / "db", tmp_path / name, *flags)


@pytest.mark.sweep
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
def test_every_way_of_saving_gives_the_same_database(tmp_path, disk, encoding, delimiter):
    tops = [[], [["key", "value"]], [["KEY", "Value"]], [["Export of May"], [], ["Key", "Value"]]]
    tops.append([["Padded title", ""], ["", ""], ["key", "value"]])
    settings = itertools.product(tops, ["\n", "\r\n"], [csv.QUOTE_MINIMAL, csv.QUOTE_ALL], [0, 2])
    for i, (top, ending, quoting, spare_columns) in enumerate(settings):
        with open(tmp_path / "in.csv", "w", encoding=encoding, newline="") as file:
            writer = csv.writer(file, delimiter=delimiter, lineterminator=ending, quoting=quoting)
            rows = [*top, *ROWS[:2], [], ["", ""], *ROWS[2:], []]
            writer.writerows(row + [""] * spare_columns for row in rows)
        result = cli("import", tmp_path / f"db{i}", tmp_path / "in.csv")
        assert result.stderr.endswith("imported 4 rows\n")
        assert contents(tmp_path / f"db{i}") == EXPECTED


@pytest.mark.parametrize(
    ("data", "flags", "expected"),
    [
        ("value,key\n1,a\n", "", {"a": "1"}),
        ("key,value,note\na,1,x\n", "", {"a": "1"}),
        ("a,1\ra,2\r", "", {"a": "2"}),
        ("sep=;\na;1,5\n", "", {"a": "1,5"}),
        ("a;1,5\n", "--delimiter ;", {"a": "1,5"}),
        ("a,\nb, 1\n", "--no-header", {"a": "", "b": " 1"}),
        ("a;1\n", "--format tsv", {"a": "1"}),
        ("id,name\n7,N\n", "--key-column id", {"7": "N"}),
        ("a|1\n", "--delimiter |", {"a": "1"}),
        ("key;value\na;1,5\n", "", {"a": "1,5"}),
        ("Staff, May\nID,Name,Mail\n7,N,m\n", "--key-column id --value-column mail", {"7": "m"}),
        ("x,a,1\n", "--key-column 2 --value-column 3", {"a": "1"}),
        ("id,name\na,1\n", "--header", {"a": "1"}),
        ("key,value\n", "--no-header", {"key": "value"}),
        ("key,value\nkey,value\n", "--header", {"key": "value"}),
        ("é,1\n".encode("cp1252"), "--encoding cp1252", {"é": "1"}),
        ("é,1\n".encode("utf-16-be"), "--encoding utf-16-be", {"é": "1"}),
        ('\ufeff{"key": "a", "value": "1"}\r\n\n', "--format jsonl", {"a": "1"}),
        ("", "", {}),
    ],
)
def test_what_the_flags_and_the_file_settle(tmp_path, data, flags, expected):
    assert load(tmp_path, data, *flags.split()).exit_code == 0
    assert {k.decode(): v.decode() for k, v in contents(tmp_path / "db").items()} == expected


GOOD = '{"key": "a", "value": "1"}\n'


@pytest.mark.parametrize(
    ("data", "line", "cause"),
    [
        ("a;1,5\nb;2,5\n", 1, "--delimiter"),
        ("a\nb\n", 1, "one column"),
        ("a,1,x\n", 1, "--key-column"),
        ("key,value\na,1\nb\n", 3, "1 of 2 columns"),
        ('a,1\n"b\nb",2\nc,3,4\n', 4, "more than 2 columns"),
        ('a,1\nb,"never closed\nc,3\n', 2, "quote"),
        ("key,val\na,1\n", 1, "--header"),
        ("Padded title,\n,\na,1\n", 1, "title"),
        ("a, 1\nb, 2\n", 1, "space"),
        ("key,key,value\n", 1, "more than one"),
        ("key, value\na, 1\n", 1, "padded"),
        ("Staff, May\nkey,value\na,1\n", 1, "title"),
        ("key,value\na,1\nkey,value\n", 3, "header again"),
        ("a,1\né,2\n".encode("cp1252"), 2, "--encoding"),
        ("a,1\n".encode("utf-16-le"), 1, "utf-16-le"),
        ("a,1\nb".encode("utf-16")[:-1], 2, "utf-16"),
        (b"PK\x03\x04", 1, "xlsx"),
        ("a,1\n" * 20_000 + "b\n", 20_001, "columns"),
        (GOOD + '{"key": "b"}', 2, "value_base64"),
        (GOOD + '{"key": "b", "key": "c", "value": ""}', 2, "twice"),
        (GOOD + '{"key": "b", "value_base64": "!"}', 2, "base64"),
        (GOOD + '{"key": "\\ud800", "value": ""}', 2, "Unicode"),
        (GOOD + '{"key": "b", ', 2, "JSON"),
        (GOOD + "[" * 100_000, 2, "nested too deeply"),
        (GOOD + "[" + GOOD.strip() + "]", 2, "one JSON object a line"),
    ],
    ids=lambda it: repr(it)[:30],
)
def test_what_is_ambiguous_or_malformed_is_named_and_nothing_changes(tmp_path, data, line, cause):
    cli("put", tmp_path / "db", "before", "")
    before = files(tmp_path / "db")
    result = load(tmp_path, data, name="in.txt")
    assert result.exit_code == 2
    assert f"line {line}: " in result.stderr
    assert cause in result.stderr
    assert files(tmp_path / "db") == before


def test_json_lines_round_trips_any_bytes_through_a_pipe(tmp_path, path):
    rng = random.Random(0)
    model = {rng.randbytes(rng.randrange(4)): rng.randbytes(rng.randrange(3)) for _ in range(2000)}
    model |= {"\ufeff\u2028".encode(): "\x85\r\n".encode(), b"big": bytes(300_000)}
    with DB.open(tmp_path / "source") as db:
        for item in model.items():
            db.put(*item)
    text = cli("export", tmp_path / "source").stdout_bytes
    assert b'"key_base64"' in text
    assert cli("import", path, "-", stdin=text).exit_code == 0
    assert contents(path) == model


FORMULAS = ["=1+1", "+A1", "-2+3", "@SUM(A1)", "\t=1", " =1", "\uff1d1"]


@pytest.mark.parametrize("ending", ["csv", "tsv"])
def test_an_export_hands_a_spreadsheet_no_formula_unless_it_is_exact(tmp_path, db, path, ending):
    model = {**EXPECTED, b"number": b"-5.5", **{it.encode(): it.encode() for it in FORMULAS}}
    for item in model.items():
        db.put(*item)
    file = tmp_path / f"out.{ending}"
    assert "14 cells" in cli("export", path, file).stderr
    with open(file, newline="", encoding="utf-8") as text:
        rows = dict(csv.reader(text, delimiter="," if ending == "csv" else "\t"))
    assert [rows[f"'{it}"] for it in FORMULAS] == [f"'{it}" for it in FORMULAS]
    assert rows["number"] == "-5.5"
    cli("export", path, file, "--exact")
    cli("import", tmp_path / "copy", file)
    assert contents(tmp_path / "copy") == model


@pytest.mark.parametrize("entry", [(b"k", b"\xff"), (b"k\0", b"v"), (b"", b"")])
def test_a_failed_export_leaves_the_old_file(tmp_path, db, path, entry):
    db.put(*entry)
    (tmp_path / "out.csv").write_text("old")
    result = cli("export", path, tmp_path / "out.csv")
    assert (result.exit_code, "JSON Lines" in result.stderr) == (2, True)
    assert files(tmp_path) == {"out.csv": b"old"}


def test_an_export_cannot_overwrite_the_database(db, path):
    assert cli("export", path, path / "CURRENT").exit_code == 2
    assert contents(path) == {}


def test_the_column_that_is_missing_is_the_one_named(tmp_path):
    result = load(tmp_path, "id,name\n7,N\n", "--key-column=id", "--value-column=nam")
    assert "named 'nam'" in result.stderr


@pytest.mark.parametrize("name", ["", "out.xlsx"])
def test_an_export_refuses_a_file_it_cannot_mean(db, path, name):
    assert cli("export", path, name).exit_code == 2


@pytest.mark.parametrize("form", ["csv", "tsv"])
@pytest.mark.parametrize("others", [[], ["a"], ["z"], ["a", "z"]])
def test_an_export_with_the_pair_key_and_value_is_imported(tmp_path, db, path, form, others):
    db.update(dict.fromkeys(others, "1"), key="value")
    exported = cli("export", path, "--exact", "--format", form).stdout_bytes
    assert "the header again" in load(tmp_path, exported * 2).stderr
    assert cli("import", tmp_path / "copy", "-", stdin=exported).exit_code == 0
    assert contents(tmp_path / "copy") == dict(db)


@pytest.mark.parametrize("keys", ["ab", "yz", "az"])
def test_joined_exports_are_still_refused(tmp_path, keys):
    joined = "".join(f'"key","value"\r\n"{it}","1"\r\n' for it in keys)
    assert "line 3: the header again" in load(tmp_path, joined).stderr


@pytest.mark.parametrize("flags", [[], ["--salvage"]])
def test_a_prefix_fills_and_extracts_a_namespace(tmp_path, path, flags):
    load(tmp_path, "a,1\nb,2\n", "--prefix", "é/")
    load(tmp_path, "a,other\n", "--prefix", "z/")
    assert contents(path) == {"é/a".encode(): b"1", "é/b".encode(): b"2", b"z/a": b"other"}
    exported = cli("export", path, "--prefix", "é/", "--format", "tsv", *flags)
    assert (exported.stdout.split(), exported.stderr) == ("key value a 1 b 2".split(), "")
    assert "no key begins" in cli("export", path, "--prefix", "x", *flags).stderr


@pytest.mark.parametrize(
    ("name", "data", "expected"),
    [
        ("a.json", '{"zip": "12", "n": 1.50, "no": null}', {"zip": "12", "n": 1.5, "no": None}),
        (
            "a.jsonl",
            '{"key": "a", "value": "Lond\\"on"}\n{"key": 7, "value": [1]}',
            {"a": 'Lond"on', "7": [1]},
        ),
        ("a.csv", "key,value\nzip,12\ncity,Köln\n", {"zip": "12", "city": "Köln"}),
    ],
)
def test_json_values_come_back_through_the_codec(tmp_path, path, name, data, expected):
    assert "--json-values" not in load(tmp_path, data, "--json-values", name=name).stderr
    with DB.open(path) as db:
        assert db.namespace("", json, key_type=str) == expected


@pytest.mark.parametrize(
    ("name", "data", "flags", "status", "words"),
    [
        ("a.json", '{"a": "1", "b": {}}', "", 0, "pass --json-values"),
        (
            "a.csv",
            "key,value\na,1\n,2\n",
            "--prefix p",
            0,
            "line 3: a row was stored under the empty",
        ),
        ("a.jsonl", '{"key": "", "value": "1"}', "", 0, "line 1: a row was stored under the empty"),
        ("a.jsonl", '{"id": 1, "name": "Ada"}', "", 2, "--whole-row"),
        ("a.jsonl", '{"id": 1, "name": "Ada"}', "--key-column id", 2, "--whole-row"),
        ("a.jsonl", '{"key": "a", "value_base64": "/w=="}', "--json-values", 2, "is not JSON"),
        ("a.tsv", "a\t1\n", "--json-values --escaped", 2, "does not go with"),
    ],
)
def test_what_may_surprise_is_said(tmp_path, name, data, flags, status, words):
    result = load(tmp_path, data, *flags.split(), name=name)
    assert (result.exit_code, words in result.stderr) == (status, True), result.stderr
