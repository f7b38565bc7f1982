"""CSV as people save it gives the clean frame's fit, or an error that says where and what to do."""

import bz2
import csv
import gzip
import json
import lzma
import zipfile

import dask
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from conftest import assert_same_fit
from hypothesis import given, settings
from hypothesis import strategies as st
from typer.testing import CliRunner

import talglm
from talglm.cli.commands import app
from talglm.data.csv import blocks, parsing, quotes, source
from talglm.engine.session import Session

RANDOM = np.random.default_rng(0)
ROWS = pd.DataFrame(
    {
        "y": RANDOM.normal(2000, 900, 400).round(2),
        "x": RANDOM.normal(size=400).round(3),
        "town": RANDOM.choice(["Köln", "Liège", "São Paulo, SP", 'the "old" town'], 400),
        "flag": RANDOM.random(400) < 0.5,
        "day": pd.date_range("2024-01-01", periods=400).date,
    }
)
FORMULA, TEXT = "y ~ x + town + flag + days(day)", ROWS.to_csv(index=False)
EXPECTED = talglm.fit(FORMULA, ROWS)


@pytest.fixture
def saved(tmp_path):
    def save(content, name="rows.csv"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return save


@pytest.fixture
def small_parts(monkeypatch):
    for module, name in ((source, "_SMALLEST_PART"), (source, "BLOCK_BYTES"), (blocks, "BLOCK_BYTES")):
        monkeypatch.setattr(module, name, 2000)
    for module in (blocks, parsing):
        monkeypatch.setattr(module, "PROBE_BYTES", 150)


def table_of(data):
    session = Session(data)
    opened = session.source
    session.load(opened.columns)
    types = opened.types(opened.columns)
    batches = (batch for chunk in opened.chunks(opened.columns).items for _, batch in chunk.batches(types))
    return {
        name: [value for part in parts for value in part]
        for name, *parts in zip(types, *(b.to_pydict().values() for b in batches), strict=True)
    }


def written(**columns):
    return ROWS.assign(**columns).to_csv(index=False)


WAYS = {
    "plain": TEXT,
    "Windows": TEXT.replace("\n", "\r\n").encode("utf-8-sig") + b"\x1a",
    "old Mac": TEXT.replace("\n", "\r"),
    "no last line break": TEXT.rstrip(),
    "UTF-16": ROWS.to_csv(index=False, sep="\t").encode("utf-16"),
    "UTF-16 unmarked": TEXT.encode("utf-16-be"),
    "decimal commas": ROWS.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal commas": ROWS.to_csv(index=False, decimal=","),
    "Excel's hint": "sep=|\n" + ROWS.to_csv(index=False, sep="|"),
    "all quoted": ROWS.to_csv(index=False, quoting=csv.QUOTE_ALL),
    "an index": ROWS.to_csv(),
    "R's write.table": ROWS.rename(str).to_csv(sep=" ", index_label=False, quoting=csv.QUOTE_NONNUMERIC),
    "R's write.table with commas": ROWS.rename(str).to_csv(index_label=False, quoting=csv.QUOTE_NONNUMERIC),
    "titles": "Sales, first quarter\nMade by,Ann,,,\n,,,,\n\n" + TEXT,
    "comments": "# a,b,c,d,e\n" + TEXT + "# the end\n",
    "empty rows": TEXT.replace("\n", "\n,,,,\n\n", 90) + ",,\n \n",
    "a last separator": TEXT.replace("\n", ",\n").replace("day,", "day", 1),
    "thousands": written(
        y=ROWS.y.map("{:,.2f}".format), x=ROWS.x.map(lambda x: f" {x:+} ".replace("-", "−"))
    ),
    "spaced thousands": written(y=ROWS.y.map(lambda y: f"{y:,.2f}".replace(",", "\u202f").replace(".", ","))),
    "day first": written(day=[day.strftime("%d.%m.%Y") for day in ROWS.day]),
    "short years": written(day=[day.strftime("%d.%m.%y") for day in ROWS.day]),
    "month first": written(
        day=[f"{day.month}/{day.day}/{day.year}" for day in ROWS.day], flag=ROWS.flag.astype(str).str.upper()
    ),
    "named months": written(day=[day.strftime("%d-%b-%y") for day in ROWS.day]),
    "line breaks": written(note=["a\n1,2,b,True,2024-01-01,c\n" * (n % 9) for n in range(400)]),
    "inches": written(note="5X").replace("5X", '5" pipe'),
    "gzip": gzip.compress(TEXT[:5000].encode()) + gzip.compress(TEXT[5000:].encode()),
    "bzip2": bz2.compress(TEXT.encode()),
    "xz": lzma.compress(TEXT.encode("utf-16")),
    "zstd": pa.compress(TEXT.encode(), "zstd", asbytes=True),
}


@pytest.mark.parametrize("way", WAYS)
def test_a_file_as_people_save_it_gives_the_same_fit(way, saved, small_parts):
    assert_same_fit(talglm.fit(FORMULA, saved(WAYS[way], "export")), EXPECTED)


@pytest.mark.parametrize(
    ("labels", "encoding"),
    [(["Köln", "Liège", "São Paulo"], "cp1252"), (["Москва", "Новосибирск", "Екатеринбург"], "cp1251")],
)
@pytest.mark.parametrize("first", [0, 300])
def test_a_code_page_is_found_and_said(labels, encoding, first, saved, small_parts, monkeypatch):
    monkeypatch.setattr("talglm.data.csv.dialect._HEAD_BYTES", 3000)
    rows = ROWS.assign(town=["Paris"] * first + (labels * 400)[: 400 - first])
    path, expected = saved(rows.to_csv(index=False).encode(encoding)), talglm.fit(FORMULA, rows)
    with pytest.warns(talglm.DataWarning, match=f"read as {encoding}"):
        assert_same_fit(talglm.fit(FORMULA, path), expected)
    assert_same_fit(talglm.fit(FORMULA, talglm.read_csv(path, encoding=encoding)), expected)


@pytest.mark.filterwarnings("ignore:.*join several lines")
@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    st.lists(st.text('ab,"\n ', max_size=12).map("<{}>".format), min_size=1, max_size=30), st.integers(8, 90)
)
def test_parts_may_begin_anywhere(tmp_path_factory, labels, size):
    path = tmp_path_factory.mktemp("parts") / "rows.csv"
    pd.DataFrame({"n": range(len(labels)), "label": labels}).to_csv(path, index=False)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(source, "BLOCK_BYTES", size)
        patch.setattr(blocks, "PROBE_BYTES", 5)
        patch.setattr(quotes, "_WINDOW_BYTES", 7)
        assert table_of(talglm.read_csv(path, sep=",")) == {"n": [*range(len(labels))], "label": labels}


@pytest.mark.parametrize(
    ("cells", "options", "values"),
    [
        (["1"] * 900 + ["2.5"], {}, [1.0] * 900 + [2.5]),
        (["1", "2"] * 500 + ["3+", "4+"] * 50, {}, ["1", "2"] * 500 + ["3+", "4+"] * 50),
        (["1,234"] * 900 + ["0,5"], {}, [1.234] * 900 + [0.5]),
        (["1,234"] * 900 + ["1,234,567"], {}, [1234.0] * 900 + [1234567.0]),
        (["1,234"], {"decimal": "."}, [1234.0]),
        (["1.234"], {"decimal": ","}, [1234.0]),
        (["1", "NA", "", " n/a", "-", ".", "NULL", "#N/A"], {}, [1] + [None] * 7),
        (["None", "NA", " ", "-", "a"], {}, ["None", None, None, "-", "a"]),
        (["NA", "-999", "ZA"], {"missing": "-999"}, ["NA", None, "ZA"]),
        (["01", "1"], {"types": {"a": str}}, ["01", "1"]),
        (["9007199254740993", "1"], {}, [9007199254740993, 1]),
        (["12345678901234567890", "1"], {}, ["12345678901234567890", "1"]),
        (["03/04/2024"], {"day_first": True}, [pd.Timestamp("2024-04-03").date()]),
        (["-999.0", "1.5"], {"missing": "-999"}, [None, 1.5]),
        (["12/25/69", "25-Dec-29"], {}, [pd.Timestamp(f"{year}-12-25").date() for year in (1969, 2029)]),
        (["2024-06-15 06:00 PM"], {}, [pd.Timestamp("2024-06-15 18:00")]),
        (["2024-04-03T10:00:00+02:00"], {"types": {"a": "time"}}, [pd.Timestamp("2024-04-03 08:00Z")]),
        (["4/13/2024 1:05 PM"], {}, [pd.Timestamp("2024-04-13 13:05")]),
    ],
    ids=lambda value: str(value)[-40:],
)
def test_a_column_is_read_by_all_its_cells(cells, options, values, saved, small_parts):
    path = saved("a\tb\n" + "".join(f"{cell}\t1\n" for cell in cells))
    assert table_of(talglm.read_csv(path, **options))["a"] == values


@pytest.mark.parametrize(
    ("last", "says"),
    [
        ("1;many;1;1;", r"line 903, column 'a': 'many' is not a number.*missing=\['NA', 'many'\]"),
        ("1;0x10;1;1;", r"line 903, column 'a': '0x10' is not a number"),
        ("1;1;1,234;1;", r"line 903, column 'b': '1,234' could be .* decimal="),
        ("1;1;1.234;1;", r"line 903, column 'b': '1.234' could be .* decimal="),
        ("1;1;1;1;03/04/2024", r"line 903, column 'd': '03/04/2024' .* day_first="),
        ("1;1;1;1;31/04/2024", r"line 903, column 'd': '31/04/2024' is no date that exists"),
        ("1;1;1;12%;", r"line 903, column 'c': '12%' has a unit"),
        ("1;0.5;1;1;\n1;0.5;1;1;\n1;0,5;1;1;", r"line 905, column 'a': '0,5' has another decimal mark"),
        ("1;1", r"line 903: there are 2 cells where the header has 5"),
        ('1;1;1;1;"open\n1;1;1;1;', r"line 903: a quote is opened and never closed"),
        ('1;1;1;1;"a\n1;1;1;1;"b', r"line 903: a quote is opened and not closed"),
    ],
)
@pytest.mark.parametrize("compress", [bytes, gzip.compress])
def test_a_doubt_names_the_file_line_column_and_option(last, says, compress, saved, small_parts):
    path = saved(compress(("Title\ny;a;b;c;d\n" + "1;2;3;4;\n" * 900 + last + "\n").encode()))
    with pytest.raises(talglm.DataError, match=r"rows\.csv, " + says):
        table_of(path)


@pytest.mark.parametrize(
    ("content", "says"),
    [
        (b"", "it is empty"),
        (b"y,x\n", "no rows"),
        (b"y,x,x\n1,2,3\n", "more than one column named 'x'"),
        (b"1,2\n3,4\n", "no column 'y'|columns' names"),
        (b'{"y": 1}\n', "is JSON"),
        (b"\0\1\2\3" * 99 + b"\xff", "neither Parquet nor text"),
        (gzip.compress(TEXT.encode())[:-99], "cut short"),
        (TEXT.encode() + "1,1,Köln,True,\n".encode("cp1252"), "line 402: the text is not utf-8"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_file_that_is_no_table_says_so(content, says, saved):
    with pytest.raises(talglm.DataError, match=says):
        talglm.fit("y ~ x + town" if b"town" in content else "y ~ x", saved(content))


def test_doubtful_labels_are_said(saved):
    with pytest.warns(talglm.DataWarning, match="differ only in case, spaces or Unicode form"):
        talglm.fit("y ~ town", saved(TEXT.replace("Köln", "Ko\u0308ln ", 1)))
    with pytest.warns(talglm.DataWarning, match="looks like a total"):
        talglm.fit("y ~ x", saved(ROWS[["town", "y", "x"]].to_csv(index=False) + "Total,9,9\n"))
    with pytest.warns(talglm.DataWarning, match="'007' begins with a zero"):
        talglm.fit("y ~ code", saved(written(code=["007", "8"] * 200)))


@pytest.mark.parametrize(
    ("content", "says"),
    [
        ("k\tx\n1\t10\t5\n2\t20\t6\n3\t30\t8\n", "taken for row names"),
        ('y\tnote\n1\tok\n2\t"\n3\tok\n4\t"\n5\tok\n', "join several lines"),
        ("g,y\na,1\nb,2\nTotal (all),3\nSource: the ledger,\n", "looks like a total"),
        ("y,code\n1,038.9\n2,250.5\n", "'038.9' begins with a zero"),
        ("y,t\n1,2024-02-01 00:00:00+01:00\n", "become UTC's"),
        ("y,t\n1,12/25/55\n", "no century in '12/25/55'"),
    ],
)
def test_a_reading_that_may_surprise_is_said(content, says, saved):
    with pytest.warns(talglm.DataWarning, match=says):
        table_of(saved(content))


@pytest.mark.parametrize(
    ("files", "says"),
    [
        (["k,g\n1.5,a\n2.5,b\n", "k;g\n1,125;a\n2,375;b\n"], "'1,125' could be a fraction"),
        (["k;g\n1.5;a\n2.5;b\n", "k;g\n1,125;a\n2,375;b\n"], "'1,125' could be a fraction"),
        (["y\tk\n1,5\t1.200\n2,5\t850\n3,25\t12.500\n"], "'1.200' could be a fraction"),
        (["id\tk\tx\n1\t10\t5\t\n2\t20\t6\tcheck\n3\t30\t8\t\n"], "4 cells where the header has 3"),
    ],
)
def test_nothing_is_borrowed_that_could_misread_a_column(files, says, saved):
    with pytest.raises(talglm.DataError, match=says):
        talglm.fit("k ~ 1", [saved(content, f"{number}.csv") for number, content in enumerate(files)])


@pytest.mark.filterwarnings("always:The empty rows")
def test_predictions_keep_their_rows_or_say_so(saved, tmp_path):
    model = talglm.fit("y ~ x", pd.DataFrame({"x": [1, 2, 4], "y": [1, 2, 4]}))
    for content, expected in {"x\n1\n\n3\n": [1, np.nan, 3], "y;x\n1,5;3,779\n;\n": [3.779]}.items():
        np.testing.assert_allclose(model.predict(saved(content)).compute(), expected)
    with pytest.warns(talglm.DataWarning, match="empty rows .* are skipped"):
        model.predict(path := saved("x,z\n1,a\n,\n3,b\n"))
    model.save(stored := tmp_path / "model.json")
    result = CliRunner().invoke(app, ["predict", str(stored), str(path), "--out", str(tmp_path / "out")])
    assert result.exit_code == 0
    assert "are skipped" in result.stderr


def test_a_single_column(saved):
    assert table_of(saved("city\nNew York\nSan Jose\nLos Angeles\n"))["city"][0] == "New York"
    assert table_of(saved('"x"\n"1" 5\n"2" 7\n')) == {"x": [5, 7]}


def test_a_folder_of_unlike_files_with_keys(saved, tmp_path):
    rows = ROWS.assign(part=np.arange(400) // 200)
    saved(ROWS[:200].to_csv(index=False), "part=0/a.csv")
    with zipfile.ZipFile(saved(b"", "part=1/b.zip"), "w") as archive:
        archive.writestr("b.csv", ROWS[200:].iloc[:, ::-1].to_csv(index=False, sep=";", decimal=","))
    saved(b"", "part=1/empty.csv")
    assert_same_fit(talglm.fit(f"{FORMULA} + part", tmp_path), talglm.fit(f"{FORMULA} + part", rows))
    assert_same_fit(talglm.fit(FORMULA, f"{tmp_path}/*/*.csv"), talglm.fit(FORMULA, ROWS[:200]))


def test_a_file_is_parsed_once_and_spilt(saved, small_parts, as_if_large, monkeypatch, tmp_path):
    parsed, tables, path = [], parsing.Part.tables, saved(written(flag=1 * ROWS.flag, day=1))
    monkeypatch.setattr(
        parsing.Part, "tables", lambda *given: parsed.append(given[0].start) or tables(*given)
    )
    with dask.config.set({"talglm.cache": 0, "temporary-directory": str(tmp_path / "spill")}):
        models = talglm.fit_many(["flag ~ x + town", "flag ~ y"], path, family="binomial")
    assert len(parsed) == len(set(parsed)) > 1
    assert list((tmp_path / "spill").iterdir()) == []
    assert_same_fit(models["flag ~ y"], talglm.fit("flag ~ y", ROWS, family="binomial"))


def test_predictions_scores_and_checkpoints(saved, small_parts, tmp_path):
    rows = ROWS.assign(town=["1", "2", "3+", "01"] * 100)
    options = {
        "formula": "y ~ x + town",
        "data": saved(rows.to_csv(index=False)),
        "checkpoint": tmp_path / "fit.zip",
    }
    model, new = talglm.fit(**options), rows[rows.town != "3+"].reset_index(drop=True)
    assert talglm.fit(**options)._record.resumed_from_pass == model.n_passes
    with pytest.raises(talglm.DataError, match="read_csv's missing has changed"):
        talglm.fit(**options | {"data": talglm.read_csv(options["data"], missing="?")})
    path = saved(new.to_csv(index=False), "new.csv")  # whose labels all look like numbers
    pd.testing.assert_series_equal(model.predict(path).compute(), model.predict(new))
    assert model.evaluate(path) == pytest.approx(model.evaluate(new))


@pytest.mark.filterwarnings("ignore:Dropped 1 row")
def test_the_command_takes_the_options(saved, tmp_path):
    path = saved(written(x=ROWS.x.astype(str).mask(ROWS.index == 7, "lost"), id="007"))
    model = tmp_path / "model.json"
    given = ["--csv", "missing=lost", "--csv", "types=id:text", "--json"]
    for arguments, key, count in (
        (["fit", path, "-f", "y ~ x", "--out", model], "n_obs", 399),
        (["evaluate", model, path], "n_obs", 399),
        (["predict", model, path, "--keep", "id", "--out", tmp_path / "out"], "n_rows", 400),
    ):
        result = CliRunner().invoke(app, [*map(str, arguments), *given])
        assert json.loads(result.stdout.splitlines()[-1])[key] == count
    assert set(pd.read_parquet(tmp_path / "out")["id"]) == {"007"}


@pytest.mark.parametrize(
    ("options", "says"),
    [
        ({"na_values": "x"}, "Write missing="),
        ({"sep": "::"}, "one ASCII character"),
        ({"encoding": "rot13"}, "no encoding"),
        ({"types": {"x": "float"}}, "Choose from"),
        ({"missing": [-999]}, "list of texts"),
    ],
)
def test_bad_options_say_why(options, says):
    with pytest.raises(talglm.SpecError, match=says):
        talglm.read_csv("rows.csv", **options)
