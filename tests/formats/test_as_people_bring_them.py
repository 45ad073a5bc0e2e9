"""Files that could be misread in silence, and ordinary ones that must not be refused."""

import bz2
import gzip
import io
import json
import lzma
import sqlite3
import sys
from contextlib import closing, suppress

import pytest

from minilsm import DB
from minilsm.formats.containers import unpacked

from support.stores import cli, contents, python

BOM = "\ufeff"
COLUMNS = "--key-column id --value-column v"
PACKERS = {"gz": gzip, "bz2": bz2, "xz": lzma}


@pytest.fixture
def bring(tmp_path, disk):
    def run(data, name="in.csv", flags=""):
        (tmp_path / name).write_bytes(data if isinstance(data, bytes) else data.encode())
        result = cli("import", tmp_path / "db", tmp_path / name, *flags.split())
        assert (tmp_path / "db").exists() == (result.exit_code == 0), result.stderr
        stored = contents(tmp_path / "db") if result.exit_code == 0 else {}
        return result, {key.decode(): value.decode() for key, value in stored.items()}

    return run


@pytest.mark.parametrize(
    ("data", "name", "flags", "expected", "told"),
    [
        ("a,1\nb,2\n", "in.csv", "", {"a": "1", "b": "2"}, "taken as data: 'a', '1'"),
        ("name,Ada\nage,36\n", "in.csv", "", {"name": "Ada", "age": "36"}, "taken as data"),
        ("host,here\nport,80\n", "in.csv", "", {"host": "here", "port": "80"}, "taken as data"),
        (",x\na,y\n", "in.csv", "", {"": "x", "a": "y"}, "taken as data"),
        ("id,name\n1,Ada\n", "in.csv", "--no-header", {"id": "name", "1": "Ada"}, None),
        (",0\na,x\n", "in.csv", "--header", {"a": "x"}, None),
        (
            "id,name\n1,Ada\nkey,value\nc,3\n",
            "in.csv",
            "--header",
            {"1": "Ada", "key": "value", "c": "3"},
            "line 3 was taken as data",
        ),
        ("May\nid,name\n1,Ada\n", "in.csv", "--header", {"1": "Ada"}, "skipped 1 row as a title"),
        ("a,b\nc,d\nid,v\n1,x\n", "in.csv", COLUMNS, {"1": "x"}, "skipped 2 rows"),
        ('a\t"x\nb\t5"\n', "in.tsv", "", {"a": "x\nb\t5"}, "joined lines 1 to 2"),
        ('a\t"x\nb\t5"\n', "in.tsv", "--no-quotes --no-header", {"a": '"x', "b": '5"'}, None),
        ('key,value\na,"two\nlines"\n', "in.csv", "", {"a": "two\nlines"}, None),
        (f'{BOM}a,1\n{BOM}"b",2\n', "in.csv", "--no-header", {"a": "1", "b": "2"}, None),
        ('"key","value"\n"t","\'+49 30 123"\n', "in.csv", "", {"t": "'+49 30 123"}, "--exact"),
        ("a\ttwo\\nlines\n", "in.txt", "", {"a": "two\\nlines"}, "--escaped"),
        ("id,name\n1,A\n1,B\n", "in.csv", "--header", {"1": "B"}, "2 rows; 1 of them repeated"),
        ('{"id":1,"v":{"a":[2]}}', "in.jsonl", COLUMNS, {"1": '{"a":[2]}'}, None),
        ('{"id":1.50,"v":[1E3, true, "é"]}', "in", COLUMNS, {"1.50": '[1E3,true,"é"]'}, None),
        ('{"id":"a","v":null}', "in.jsonl", COLUMNS, {"a": "null"}, "a null was stored"),
        (
            "id,name,city\n1,Ada,Rome\n",
            "in.csv",
            "--whole-row",
            {"1": '{"id": "1", "name": "Ada", "city": "Rome"}'},
            None,
        ),
        ('{"id":7,"v":1}', "in", "--whole-row --key-column id", {"7": '{"id":7,"v":1}'}, None),
        ('{\n "a": "x",\n "b": [1, 2]\n}', "in.json", "", {"a": "x", "b": "[1,2]"}, "each field"),
        ('{"key": "a", "value": "1"}', "in.json", "", {"a": "1"}, None),
        ('[{"id": 1, "v": "x"},\n{"id": 2, "v": ""}]', "in", COLUMNS, {"1": "x", "2": ""}, None),
        ('{"id":1,"v":2}\n{"id":3,"v":4}\n', "in.json", COLUMNS, {"1": "2", "3": "4"}, None),
        ("id,v\n1,A\nid,v\n", "in", "--header", {"1": "A", "id": "v"}, "line 3 repeats the header"),
        ("a,b\nc,d\n", "in", "--whole-row", {"c": '{"a": "c", "b": "d"}'}, "taken as the header"),
        ("7,b\n", "in", "--whole-row --no-header", {"7": '{"1": "7", "2": "b"}'}, None),
        ("id,2023,2024\nFR,5,6\n", "in", "--key-column id --value-column 2024", {"FR": "6"}, None),
        ('a\t1\nb\t"x"\n', "in", "", {"a": "1", "b": "x"}, "line 2: the quotes around"),
        ('["x"],1\n', "in", "--no-header", {'["x"]': "1"}, None),
        (gzip.compress(gzip.compress(b"a,1\n", mtime=0), mtime=0), "in", "", {"a": "1"}, "as data"),
        (" [ ]\n", "in.json", "", {}, None),
        ("PAR1,x\n", "in.csv", "--no-header", {"PAR1": "x"}, None),
        ("a : b,1\n", "in.csv", "--delimiter , --no-header", {"a : b": "1"}, None),
        ('k,"' + "," * 200_000 + '"\n', "in.csv", "--no-header", {"k": "," * 200_000}, None),
    ],
    ids=lambda it: repr(it)[:30],
)
def test_what_is_read_and_what_is_said(bring, data, name, flags, expected, told):
    result, stored = bring(data, name, flags)
    assert (result.exit_code, stored) == (0, expected), result.stderr
    assert told in result.stderr if told else "notice" not in result.stderr


@pytest.mark.parametrize(
    ("data", "name", "flags", "cause"),
    [
        ("id,name\n1,Ada\n", "in.csv", "", "--header or --no-header"),
        (",0\na,x\n", "in.csv", "", "--header or --no-header"),
        (",colour\n0,red\n1,blue\n", "in.csv", "", "--header or --no-header"),
        ("userId;First Name\nu;Ada\n", "in.csv", "", "--header or --no-header"),
        ("x,y\n1,2\n3,4\n", "in.csv", "", "--header or --no-header"),
        ("planet,size\nMars,6779\n", "in.csv", "", "--header or --no-header"),
        (f"{BOM}key,value\na,1\n{BOM}key,value\nb,2\n", "in.csv", "", "line 3: the header again"),
        (f'id,v\na,1\n{BOM}"id","v"\nb,2\n', "in.csv", "--header", "line 3: the header again"),
        ("id,a,b\n1,2,3\n", "in.csv", "--value-column a --value-column b", "--whole-row"),
        ("id,a,a\n1,2,3\n", "in.csv", "--whole-row", "one name"),
        ("id,a\n1,2\n", "in.csv", "--whole-row --value-column a", "does not go with"),
        ("a\tC:\\dir\n", "in.tsv", "--escaped", "line 1: a backslash"),
        ("1,Ada,Rome\n2,Bob,Oslo\n", "in.csv", "--whole-row", "data (--no-header)"),
        ("Report,2024\nid,name,city\n1,A,B\n", "in.csv", "--whole-row", "a title"),
        ("id,3,x\n1,2,3\n", "in.csv", "--key-column id --value-column 3", "name of column 2"),
        ("id,name\n1,A\n", "in.csv", "--value-column nmae", "this row has 'id', 'name'"),
        ('["a",1]\n["b",2]\n', "in.txt", "", "expected a JSON object"),
        ('[{"id":1,"v":1},{"ID":2}]', "in", COLUMNS, "has 'ID'; choose another with --key-column"),
        ('[{"id":1,"v":1},{"ID":2}]', "in", COLUMNS, "item 2 of the array"),
        ('{"rows":[{"id":1,"v":1}]}', "in", COLUMNS, "save its array"),
        ('{\n"id":1}\n{\n"id":2}', "in", COLUMNS, "each on one line"),
        (b"\x80\x04\x95\x05", "in", "", "pickle"),
        ("a,1\nb,2\n", "in.json", "", "not JSON"),
        ('[{"id":1,"v":1},\n5]', "in.json", COLUMNS, "line 2: expected a JSON object"),
        ('[{"id":1,"v":1}\n{"id":2,"v":1}]', "in.json", COLUMNS, "line 2: not JSON"),
        ('{"id":null,"v":1}', "in.json", COLUMNS, "no key"),
        (gzip.compress(b"a,1\n" * 9000, mtime=0)[:-9], "in.csv.gz", "", ".gz data is damaged"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(99), "in.csv", "", "Excel .xls"),
        (b"PAR1\x15\x04\x15\x10", "in", "", "Parquet"),
        (b"\0\x09\x01a,1", "000005.ldb", "", "LevelDB table"),
        ("a ==> 1,2\nKeys in range: 1\n", "in", "", "ldb"),
        ("0x61 : 0x31\n", "in", "", "ldb"),
        ("a," * 1_000_000 + "\n", "in.csv", "", "limit of 100000 columns"),
        ('"a"\t' * 1_000_000 + "\n", "in", "", "limit of 100000 columns"),
    ],
    ids=lambda it: repr(it)[:30],
)
def test_what_is_refused_and_why(bring, data, name, flags, cause):
    result, _ = bring(data, name, flags)
    assert result.exit_code == 2
    assert cause in result.stderr


def test_an_sqlite_database_is_refused_by_name(bring, tmp_path):
    with closing(sqlite3.connect(tmp_path / "real")) as connection:
        connection.execute("create table t (key, value)")
    assert "SQLite" in bring((tmp_path / "real").read_bytes())[0].stderr


@pytest.mark.parametrize("ending", ["xls", "sqlite", "parquet", "ldb", "parquet.gz"])
def test_an_export_to_a_foreign_ending_is_refused(db, path, tmp_path, ending):
    result = cli("export", path, tmp_path / f"out.{ending}")
    assert (result.exit_code, ending[:3] in result.stderr.lower()) == (2, True)
    assert not (tmp_path / f"out.{ending}").exists()


@pytest.mark.parametrize("form", ["csv", "jsonl", "json"])
@pytest.mark.parametrize("packer", PACKERS)
@pytest.mark.sweep
def test_compressed_files_go_both_ways(bring, tmp_path, form, packer):
    model, name = {f"k{i}": f"é {i}" for i in range(3000)}, f"out.{form}.{packer}"
    with DB.open(tmp_path / "source") as db:
        db.update(model)
    cli("export", tmp_path / "source", tmp_path / name)
    data = (tmp_path / name).read_bytes()
    assert PACKERS[packer].decompress(data).startswith(b'"key"' if form == "csv" else b'{"key"')
    assert bring(data, name)[1] == bring(data, "unnamed")[1] == model


@pytest.mark.parametrize("packer", PACKERS)
def test_joined_streams_are_read_to_the_end_or_refused(bring, packer):
    first, second = (PACKERS[packer].compress(it) for it in (b"a,1\n", b"b,2\n"))
    whole = {"a": "1", "b": "2"}
    for at in range(len(second)):
        flipped = second[:at] + bytes([second[at] ^ 0x10]) + second[at + 1 :]
        for tail in (flipped, second[: max(at, 1)]):
            with suppress(ValueError):
                assert unpacked(io.BytesIO(first + tail), "in").read() == b"a,1\nb,2\n"
    assert "damaged" in bring(first + second[:-3])[0].stderr
    assert bring(first + bytes(20_000) + second + bytes(4))[1] == whole


@pytest.mark.parametrize("name", ["out.json", "out.xml", "out.jsonl", "out.csv", "out"])
def test_an_export_says_when_it_is_not_what_its_ending_promises(db, path, tmp_path, name):
    is_told = "JSON Lines" in cli("export", path, tmp_path / name).stderr
    assert is_told == (name in ("out.json", "out.xml"))


def test_what_scan_prints_is_read_back(db, path, tmp_path):
    model = {
        b"": b"",
        b"\0\xff": b'"a\\n\tb\r\n',
        b"key": b"value",
        b'{"': BOM.encode(),
        b" ": b" ",
    }
    db.update(model)
    text = cli("scan", path).stdout_bytes
    assert cli("import", tmp_path / "copy", "-", "--escaped", stdin=text).exit_code == 0
    assert contents(tmp_path / "copy") == model


def test_a_json_document_has_a_limit(bring, monkeypatch):
    monkeypatch.setattr("minilsm.formats.json_document.MAX_DOCUMENT", 100)
    rows = [{"key": str(i), "value": ""} for i in range(20)]
    assert "limit of 100 characters" in bring(json.dumps(rows, indent=1), "in.json")[0].stderr
    assert "JSON Lines" in bring(json.dumps(rows), "in.json")[0].stderr
    assert len(bring("\n".join(map(json.dumps, rows)), "in.json")[1]) == 20


@pytest.mark.skipif(sys.platform != "linux", reason="needs a cap on address space")
@pytest.mark.parametrize("start", [b"k,", b'{"key": "k", "value": "', b"[{"])
@pytest.mark.sweep
def test_a_huge_line_is_refused_under_a_cap(tmp_path, start):
    import resource

    (tmp_path / "in").write_bytes(gzip.compress(start) + gzip.compress(b"x" * 10**6) * 600)
    result = python(
        *("-m", "minilsm", "import", tmp_path / "db", tmp_path / "in"),
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (10**9, 10**9)),
    )
    assert (result.returncode, b"line 1: over the limit of" in result.stderr) == (2, True)
