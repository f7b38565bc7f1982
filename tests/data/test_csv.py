"""CSV as people save it gives the clean frame's fit, or an error that says where and what to do."""

import bz2
import csv
import gzip
import json
import lzma
import tracemalloc
import warnings
import zipfile
from datetime import date, datetime

import dask
import duckdb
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
from talglm.data.csv import csv_source
from talglm.data.csv.head import quotes
from talglm.data.csv.parts import block_parser, file_parts, record_blocks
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
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return save


@pytest.fixture
def small_parts(monkeypatch):
    for module, name in (
        (csv_source, "_SMALLEST_PART"),
        (csv_source, "BLOCK_BYTES"),
        (record_blocks, "BLOCK_BYTES"),
    ):
        monkeypatch.setattr(module, name, 2000)
    for module in (record_blocks, block_parser):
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
    "Spark's quotes": TEXT.replace("\n", ',"{\\"a\\":1}"\n'),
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
    monkeypatch.setattr("talglm.data.csv.head.dialect._HEAD_BYTES", 3000)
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
        patch.setattr(csv_source, "BLOCK_BYTES", size)
        patch.setattr(record_blocks, "PROBE_BYTES", 5)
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
        (
            ["01JAN20:10:30:00", "2feb2020"],
            {"types": {"a": "time"}},
            [pd.Timestamp("2020-01-01 10:30"), pd.Timestamp("2020-02-02")],
        ),
        (["24/01/13", "99-12-31"], {"year_first": True}, [date(2024, 1, 13), date(1999, 12, 31)]),
        (["24/01/01", "24/01/28"], {"day_first": True}, [date(2001, 1, 24), date(2028, 1, 24)]),
        (
            ["31/12/24", "31/01/25", "28/02/25"],
            {},
            [date(2024, 12, 31), date(2025, 1, 31), date(2025, 2, 28)],
        ),
        (["24-Jan-01", "99 Dec 31"], {"year_first": True}, [date(2024, 1, 1), date(1999, 12, 31)]),
        (["31/12/15", "30/06/24"], {}, [date(2015, 12, 31), date(2024, 6, 30)]),
        (["01-Jan-15", "01-Jan-24"], {}, [date(2015, 1, 1), date(2024, 1, 1)]),
        (["9999-12-31 23:59:59.9999999"], {}, [datetime.max]),
        (["10³", "7²", "1½", "12"], {}, ["10³", "7²", "1½", "12"]),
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
        ("1;1;1;1;24/01/02\n1;1;1;1;24/01/29", r"line 903, column 'd': '24/01/02' .* year_first="),
        ("1;1;1;1;24-Jan-02\n1;1;1;1;24-Jan-29", r"line 903, column 'd': '24-Jan-02' .* year_first="),
        ("1;125¹;1;1;", r"line 903, column 'a': '125¹' is not a number"),
        ('1;1;1;1;"a\\";b"', r"line 903: there are 6 cells .* escape="),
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
        (b"1,a\n3,b\n", "names=.* header=False"),
        (b"y,x\n1,2\ny,x,z\n" + b"1,2,3\n" * 5, "a header in line 1 and a different one in line 3"),
        (b"y;x\n1;2\ny,x\n" + b"1,2\n" * 5, "a header in line 1 and a different one in line 3"),
        (b"y,x\na,b\nx,y\nb,a\n", "a second header"),
        (b"y,x,u\na,b,c\ny,x,v\nb,a,c\n", "a second header"),
        (b'y,x\n1,"5\\" nail"\n', "line 2: column 'x' has a backslash before a quote"),
        (b"SQLite format 3\0\x10\0", "is a database"),
        (b"<stata_dta><header>\2\0", "is a Stata file"),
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


@pytest.mark.parametrize("form", ["{:02}JAN2020", "{:02}jan20:08:30:00", "{:02}/Jan/2020"])
def test_compact_dates_are_labels_unless_dates_are_asked_for(form, saved):
    labels = [form.format(day) for day in (1, 2, 4)]
    rows = pd.DataFrame({"d": labels * 2, "y": [0.5, 1.5, 3.5, 1.5, 2.5, 4.5]})
    path, formula = saved(rows.to_csv(index=False)), f"y ~ C(d, base={labels[1]!r})"
    with pytest.warns(talglm.DataWarning, match="d is read as text.*types={'d': 'time'}"):
        assert_same_fit(talglm.fit(formula, path), talglm.fit(formula, rows))
    assert_same_fit(talglm.fit(formula, talglm.read_csv(path, types={"d": str})), talglm.fit(formula, rows))
    assert talglm.fit("y ~ 1", path, filter="d >= '2020-01-02'").n_obs == 4
    dated = rows.assign(d=pd.to_datetime([f"2020-01-0{day} 08:30" for day in (1, 2, 4)] * 2))
    for data in (dated, talglm.read_csv(path, types={"d": "time"})):
        np.testing.assert_allclose(talglm.fit("y ~ day(d)", data).predict(path).compute(), [1, 2, 4] * 2)
    with pytest.warns(talglm.DataWarning, match="'time'"), pytest.raises(talglm.TalglmError):
        talglm.fit("y ~ days(d)", path)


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
        ('y,note\n1,"a, b"\n\n2,"\n3,ok\n4,"\n5,"two\nlines"\n', "join several lines"),
        ("g,y\na,1\nTotal a,1\nb,2\nTotal b,2\nGrand total,3\n", "looks like a total"),
        ("g,y\na,1\nb,2\nTotal,3\nc,4\nTotal,4\nTotal,7\n", "looks like a total"),
        ("g,h\na,b\nG,H\nb,a\n", "repeats its header"),
        ("y,code\n1,038.9\n2,250.5\n", "'038.9' begins with a zero"),
        ("y,t\n1,2024-02-01 00:00:00+01:00\n", "become UTC's"),
        ("y,t\n1,15/06/19\n2,15/06/24\n", "is read with the day first.*year_first="),
        ("y,t\n1,24-Jan-01\n2,24-Feb-01\n", "is read with the day first.*year_first="),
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
        (["month;k\n01.2024;1.200\n02.2024;850\n"], "'1.200' could be a fraction"),
        (["x;price;k\n2.5;3,50 €;1.200\n"], "'1.200' could be a fraction"),
        (["price\tk\nEUR 2.000,10\t1.200\n"], "'1.200' could be a fraction"),
        (['price,k\n"7,5 %",1.200\n'], "'1.200' could be a fraction"),
        (["price\tk\n" + "2\t1.200\n" * 500 + "2\t7\n" * 900 + "2,5\t7\n"], "'1.200' could be a fraction"),
        (["choices\tx\tk\n1,2\t0.5\t1,200\n3,4\t1\t850\n"], "'1,200' could be a fraction"),
        (["id\tk\tx\n1\t10\t5\t\n2\t20\t6\tcheck\n3\t30\t8\t\n"], "4 cells where the header has 3"),
    ],
)
def test_nothing_is_borrowed_that_could_misread_a_column(files, says, saved, small_parts):
    with pytest.raises(talglm.DataError, match=says):
        talglm.fit("k ~ 1", [saved(content, f"{number}.csv") for number, content in enumerate(files)])


@pytest.mark.parametrize("formula", ["k ~ 1", "k ~ x"])
@pytest.mark.parametrize(("sep", "mark"), [(";", "."), ("\t", ",")])
def test_a_decimal_mark_from_other_columns_is_used_and_said(formula, sep, mark, saved):
    rows = pd.DataFrame({"x": [2.5, 1.5, 4.25], "k": [1.234, 2.345, 7.001]})
    path, expected = saved(rows.to_csv(index=False, sep=sep, decimal=mark)), talglm.fit(formula, rows)
    assert_same_fit(talglm.fit(formula, talglm.read_csv(path, decimal=mark)), expected)
    if (formula, mark) == ("k ~ x", ","):  # decimal commas in a column in use leave no doubt
        assert_same_fit(talglm.fit(formula, path), expected)
        return
    with pytest.warns(talglm.DataWarning, match=f"'1{mark}234' could have thousands.*decimal='{mark}'"):
        assert_same_fit(talglm.fit(formula, path), expected)


def test_predictions_keep_their_rows_or_say_so(saved, tmp_path):
    model = talglm.fit("y ~ x", pd.DataFrame({"x": [1, 2, 4], "y": [1, 2, 4]}))
    for content, expected in {"x\n1\n\n3\n": [1, np.nan, 3], "y;x\n1,5;3,779\n\n\n": [3.779]}.items():
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*predictions are missing")
            np.testing.assert_allclose(model.predict(saved(content)).compute(), expected)
    for content in ("x,z\n1,a\n\n3,b\n", "x,z\n1,a\n,\n", "x,z\n1,a\n# b\n3,c\n", "x,z\n1,a\n,\n3,b\n"):
        with pytest.warns(talglm.DataWarning, match="empty rows .* are skipped"):
            path = saved(content)
            model.predict(path)
    stored = tmp_path / "model.json"
    model.save(stored)
    with warnings.catch_warnings(action="always"):
        result = CliRunner().invoke(app, ["predict", str(stored), str(path), "--out", str(tmp_path / "out")])
    assert result.exit_code == 0
    assert "are skipped" in result.stderr


LABELS = {"label": ['12" pipe', "C:\\dir", 'a,"b"', 'ends"', '"starts', "two\nlines"], "y": [*range(6)]}
# As R 4's write.table writes them by default. It leaves a backslash as it is.
FROM_R = r""""label" "y"
"1" "12\" pipe" 0
"2" "C:\dir" 1
"3" "a,\"b\"" 2
"4" "ends\"" 3
"5" "\"starts" 4
"6" "two
lines" 5
"""


def test_backslash_escapes_as_other_programs_write_them(saved, tmp_path):
    rows = pd.DataFrame(LABELS)
    duckdb.from_df(rows).write_csv(str(tmp_path / "duckdb.csv"), escapechar="\\")
    rows.to_csv(tmp_path / "pandas.csv", index=False, escapechar="\\", doublequote=False)
    for path in (saved(FROM_R), tmp_path / "duckdb.csv", tmp_path / "pandas.csv"):
        assert table_of(talglm.read_csv(path, escape="\\")) == LABELS
        with pytest.raises(talglm.DataError, match="escape="):
            table_of(path)
    doubled = {"label": ["C:\\dir\\", 'a\\"b'], "y": [1, 2]}
    assert table_of(saved(pd.DataFrame(doubled).to_csv(index=False))) == doubled


@pytest.mark.parametrize(("sep", "encoding"), [(",", "utf-8-sig"), (";", "utf-8"), ("\t", "utf-16")])
def test_files_without_a_header(sep, encoding, saved, small_parts, tmp_path):
    for number, part in enumerate((ROWS[:150], ROWS[150:])):
        saved(part.to_csv(index=False, header=False, sep=sep).encode(encoding), f"part-{number}.csv")
    assert_same_fit(talglm.fit(FORMULA, talglm.read_csv(tmp_path, names=[*ROWS])), EXPECTED)
    assert table_of(talglm.read_csv(tmp_path, header=None))["_c1"] == [*ROWS.x]
    with pytest.raises(talglm.DataError, match="has 5 columns, and names for 2"):
        table_of(talglm.read_csv(tmp_path, names=["y", "x"]))


def test_a_header_line_that_is_empty_is_refused(saved):
    with pytest.raises(talglm.DataError, match="Cannot find the columns' names"):
        table_of(talglm.read_csv(saved("Title\n\nx,y\n1,2\n"), header_line=2))


def test_names_may_replace_a_header(saved):
    assert table_of(talglm.read_csv(saved("a,b\n1,2\n"), header=True, names=["x", "y"])) == {
        "x": [1],
        "y": [2],
    }


@pytest.mark.parametrize("formula", [FORMULA, "town == 'Köln' ~ flag"])
def test_joined_files_lose_their_later_headers(formula, saved, small_parts):
    parts = (
        ROWS[start : start + 100].to_csv(index=False).encode("utf-8-sig") for start in range(0, 400, 100)
    )
    with pytest.warns(talglm.DataWarning, match="repeats its header"):
        assert_same_fit(talglm.fit(formula, saved(b"".join(parts))), talglm.fit(formula, ROWS))


@pytest.mark.parametrize(
    "rows",
    [
        {"a": ["a", "a", "b"], "b": ["b", "a", "a"]},
        {"brand": ["Total", "Esso", "Aral", "Total"], "y": [1, 2, 3, 4]},
        {"male": ["Male", "Male", "Female"], "smoker": ["Smoker", "No", "No"]},
        {"ORCID": [7], "y": [1]},
        {"PAR1": [7], "y": [1]},
    ],
    ids=str,
)
def test_names_and_labels_may_look_like_something_else(rows, saved):
    assert table_of(saved(pd.DataFrame(rows).to_csv(index=False))) == rows


def test_a_long_run_of_empty_cells_between_spaces(saved):
    """A pattern that could divide the run in many ways would never finish."""
    rows = pd.DataFrame(np.ones((3, 80))).add_prefix("q").assign(last=1)
    rows.iloc[1, :80] = np.nan
    assert table_of(saved(rows.to_csv(sep=" ", index=False)))["q0"] == [1, None, 1]


@pytest.mark.parametrize("unit", [b",", b'"a', b'"', b'"",'])
def test_a_long_line_takes_little_more_memory_than_itself(unit, saved):
    line = unit * ((8 << 20) // len(unit))
    path = saved(gzip.compress(b"y,x\n1,2\n2,3\na" + line + b",1,1\n", 1))
    tracemalloc.start()
    try:
        with pytest.raises(talglm.DataError, match=r"line 4: there are .* cells"):
            table_of(path)
        assert tracemalloc.get_traced_memory()[1] < record_blocks.BLOCK_BYTES + 4 * len(line)
    finally:
        tracemalloc.stop()


def test_a_partition_that_is_ruled_out_is_not_opened_unless_its_key_is_stored(saved, tmp_path):
    saved(TEXT, "keys/year=2024/rows.csv")
    saved(gzip.compress(TEXT.encode())[:99], "keys/year=2015/rows.csv")
    assert_same_fit(talglm.fit(FORMULA, tmp_path / "keys", filter="year > 2020"), EXPECTED)
    with pytest.raises(talglm.DataError, match="rules out every partition"):
        talglm.fit(FORMULA, tmp_path / "keys", filter="year > 2030")
    for year in (2015, 2024):
        saved(written(year=2024), f"stored/year={year}/rows.csv")
    assert talglm.fit(FORMULA, tmp_path / "stored", filter="year > 2020").n_obs == 2 * len(ROWS)


def test_words_in_one_file_and_numbers_in_another_are_said(saved):
    files = [saved("y,x\n1,1\n2,2\n3,1\n", "new.csv"), saved("y,x\n1,low\n2,high\n4,low\n", "old.csv")]
    with pytest.warns(
        talglm.DataWarning, match=r"x has only numbers in .*new\.csv, .* because of .*old\.csv"
    ):
        table_of(files)
    assert table_of(talglm.read_csv(files, types={"x": "text"}))["x"][2:4] == ["1", "low"]


def test_rows_that_are_neither_records_nor_a_frame_are_told_to_be_a_frame():
    for rows in ([[1.0]], {"x": [1.0]}):
        with pytest.raises(talglm.SpecError, match=r"pandas\.DataFrame"):
            EXPECTED.predict(rows)
    with pytest.raises(talglm.SpecError, match=r"pandas\.DataFrame"):
        talglm.fit("y ~ x", [{"x": 1.0, "y": 2.0}])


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
    parsed, tables, path = [], file_parts.FilePart.tables, saved(written(flag=1 * ROWS.flag, day=1))
    monkeypatch.setattr(
        file_parts.FilePart, "tables", lambda *given: parsed.append(given[0].start) or tables(*given)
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


@pytest.mark.filterwarnings("ignore:Dropped 1 row", "ignore:1 of the 400 predictions")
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
        ({"escapechar": "\\"}, "Write escape="),
        ({"escape": "/"}, "a backslash or a double quote"),
        ({"header": 0}, "write header_line="),
        ({"header": False, "header_line": 2}, "for files with a header"),
        ({"names": "y,x"}, "list of texts"),
        ({"sep": "::"}, "one ASCII character"),
        ({"encoding": "rot13"}, "no encoding"),
        ({"types": {"x": "float"}}, "Choose from"),
        ({"missing": [-999]}, "list of texts"),
    ],
)
def test_bad_options_say_why(options, says):
    with pytest.raises(talglm.SpecError, match=says):
        talglm.read_csv("rows.csv", **options)
