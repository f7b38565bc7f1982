"""`to_sql` in real databases, against `predict`."""

import json
import sys
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import sqlglot
from conftest import make_rows
from databases import DIALECTS, database
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import talglm
from talglm import SpecError, families
from talglm.cli import app

pytestmark = pytest.mark.filterwarnings("ignore::talglm.DataWarning")
ODD_LABELS = [
    "O'Brien",
    'a"b',
    "back\\slash",
    "end\\",
    "two\nlines",
    "50%",
    "né",
    "${x}",
    "a:b",
    "",
    " ",
    "--",
    "A",
]


def more_rows(n, seed):
    rows, random = make_rows(n, seed), np.random.default_rng(seed)
    hours = random.integers(0, 4, n) * 12
    return rows.assign(
        b=random.random(n) < 0.4,
        id=2**53 + random.integers(0, 130, n),
        tag=[f"{ODD_LABELS[number % 13]}{number // 13}" for number in random.integers(0, 130, n)],
        share=random.choice([0.1, 0.25, 1 / 3], n).astype("float32"),
        day=[date(2024, 2, 28) + timedelta(int(days)) for days in random.integers(0, 3, n)],
        t=pd.Timestamp("2024-03-30", tz="Europe/Paris") + pd.to_timedelta(hours, unit="h"),
        year=random.integers(1990, 2025, n),
    )


FITTED = more_rows(1200, 0)
NEW = more_rows(120, 1)
NEW.loc[0:2, ["g", "tag", "site", "id", "k", "share"]] = ["new", "new", 77, 5, 9, np.float32(0.5)]
NEW.loc[3:4, "x"], NEW.loc[5, "w"] = [-30.0, 12.0], 0.0
for place, column in enumerate(["x", "z", "g", "h", "b", "id", "tag", "site", "day", "t", "w"], 10):
    NEW[column] = NEW[column].convert_dtypes().mask(NEW.index == place)

PROBIT = families.Binomial(link="probit")
MODELS = {
    "count ~ x * g * h + b:z + offset(log(z))": {"family": "poisson", "exposure": "w"},
    "amount ~ 0 + C(g, Diff) + C(h, Sum):poly(z, 2) + i(k, x, ref=2) + b:h": {},
    "amount ~ bs(x, df=5):h + ns(log(z), df=3):ns(w, df=2) + poly(year, 3, raw=TRUE)": {},
    "amount ~ poly(year, 22) + bs(z, knots=c(2, 2), degree=1)": {},
    "amount ~ s(x, by=g, k=4, sp=1) + te(z, w, k=3, fx=TRUE) + ti(x, z, w, k=3, fx=TRUE)": {},
    "amount ~ s(z, by=x, k=4, sp=1) + te(z, w, by=x, k=3, fx=TRUE)": {},
    "yes ~ cut(z, 2) * lump(g, 200) + scale(x) + factor(k, c(3, 1))": {"family": PROBIT},
    "amount ~ C(share) + C(day) + C(t) + C(hour(t)):x + C(b)": {"family": "gamma"},
    "amount ~ lump(tag, 6) + fillna(x, 0) + I(b | z > 2) + C(fillna(site, -1) % 3)": {},
    "amount ~ tag * h + x": {},
    "amount ~ x + (1 + ns(z, df=2) | id) + (0 + h | site)": {},
    "count ~ x | tag^k + share^day^b": {"family": "poisson"},
    "grade ~ x + g": {"family": families.Ordinal(link="probit")},
    "grade ~ x * h": {"family": "multinomial"},
    "amount ~ 1": {},
}  # fmt: skip


@pytest.fixture(scope="module", params=MODELS)
def model(request):
    return talglm.fit(request.param, FITTED, **MODELS[request.param], tol=0.1)


def assert_equals_predict(model, rows, tables=None, dialects=DIALECTS, **options):
    expected = pd.DataFrame(model.predict(rows, **{"unseen": "nan", **options}))
    for dialect in dialects:
        database(dialect).load(rows)
        for name in expected:
            of_class = name if model.family.has_classes and name != "prediction" else None
            sql = model.to_sql(dialect, **options, of_class=of_class, tables=tables)
            assert_allclose(
                database(dialect).score(sql), expected[name], rtol=1e-9, atol=1e-12, err_msg=dialect
            )


def test_sql_equals_predict(model):
    assert_equals_predict(model, NEW)
    dialect = DIALECTS[len(model.formula) % len(DIALECTS)]  # each model takes one, to save time
    assert_equals_predict(model, NEW, "lookup", [dialect], unseen="base", kind="link")


@pytest.mark.parametrize("dialect", ["spark", "snowflake", "bigquery"])
def test_what_is_not_run_here_is_sql_of_its_dialect(dialect):
    model = talglm.fit("yes ~ g + ns(x, df=2) + C(t) | id", FITTED, family=families.Binomial(link="cauchit"))
    for sql in (model.to_sql(dialect), model.to_sql(dialect, unseen="raise", tables="a.b")):
        tree = sqlglot.parse_one(sql, read=dialect)
        columns = {column.name for column in tree.find_all(sqlglot.exp.Column)}
        assert {name for name in columns if not name.startswith("talglm_")} == {"g", "x", "t", "id"}
        assert all(sqlglot.parse_one(statement, read=dialect) for statement in sql.setup)


def test_constants_replace_the_exposure_the_offset_and_the_random_effects():
    model = talglm.fit("count ~ x + (1 | site)", FITTED, family="poisson", exposure="w", offset="z / 9")
    assert_equals_predict(model, NEW[["x"]], exposure=1, offset=-2, random_effects=False)
    assert_equals_predict(model, NEW, exposure=0)


@pytest.mark.parametrize("dialect", DIALECTS)
def test_an_unseen_level_fails_the_query_just_where_predict_raises(dialect):
    fitted = FITTED.assign(site=FITTED.site.mask(FITTED.index == 0, 99))  # which is alone, and so is dropped
    model = talglm.fit("amount ~ g + cut(z, c(1, 2)) | site", fitted.assign(z=1.5))
    rows = pd.DataFrame({"g": ["a", "a", "new", "new"], "z": [1.5, 1.5, None, 9], "site": [1, 99, 77, 77]})
    assert_equals_predict(model, rows, dialects=[dialect], unseen="raise")
    for column, level in (("g", "new"), ("site", 77)):
        database(dialect).load(rows.head(1).assign(**{column: level}))
        with pytest.raises(database(dialect).error, match=f"has not seen; {column} = {level}"):
            database(dialect).score(model.to_sql(dialect, unseen="raise"))


def test_a_factor_with_one_level_still_needs_that_level():
    model = talglm.fit("amount ~ x + cut(z, c(1, 2, 9))", FITTED, filter="z < 2")
    assert_equals_predict(model, NEW)
    assert_equals_predict(model, NEW, unseen="base")


def test_a_row_that_predict_would_refuse_gives_null():
    model = talglm.fit(
        "count ~ x + log(z) + I(1 / k) + fillna(amount, 0)", FITTED, family="poisson", exposure="w"
    )
    faults = [("x", np.inf), ("x", np.nan), ("z", 0), ("z", -1), ("k", 0), ("amount", -np.inf), ("w", -1)]
    good = {"x": 1.0, "z": 2.0, "k": 1, "amount": 3.0, "w": 1.0}
    for dialect in DIALECTS:
        database(dialect).load(pa.Table.from_pylist([good, *(good | dict([fault]) for fault in faults)]))
        found = database(dialect).score(model.to_sql(dialect))
        assert found[0] == pytest.approx(model.predict(good)) and np.isnan(found[1:]).all()
    assert_equals_predict(model, pd.DataFrame([good | {"x": x} for x in (1e9, -1e9)]))


def test_names_and_labels_stay_text():
    names = ['odd "name"', "select", "it's", "a\\b", "two\nlines", "x.y", "key", "value", "é%s"]
    rows = FITTED[["amount"]].assign(**{name: np.roll(FITTED.x, shift) for shift, name in enumerate(names)})
    rows["g"], rows["l"] = np.resize(ODD_LABELS, len(rows)), FITTED.tag
    model = talglm.fit("amount ~ .", rows)
    assert_equals_predict(model, rows.head(40))
    assert_equals_predict(model, rows.head(40), tables="lookup")
    for dialect in ("spark", "snowflake", "bigquery"):
        tree = sqlglot.parse_one(model.to_sql(dialect), read=dialect)
        assert {column.name for column in tree.find_all(sqlglot.exp.Column)} >= set(names) - {"x.y"}
        assert {text.name for text in tree.find_all(sqlglot.exp.Literal)} >= set(ODD_LABELS) - {"${x}"}


def test_a_nul_is_kept_or_refused():
    rows = pa.table({"y": FITTED.amount, "tag": FITTED.tag.str.replace("A", "A\0")})
    model = talglm.fit("y ~ 1 | tag", rows)
    assert_equals_predict(model, rows[:99], dialects=[name for name in DIALECTS if name != "postgres"])
    with pytest.raises(SpecError, match="postgres cannot hold the text"):
        model.to_sql("postgres")


def test_whole_numbers_may_be_stored_as_doubles_and_the_reverse():
    rows = FITTED.assign(many=FITTED.id - 2**53 - 9)
    for fitted, scored in ((rows, rows.astype({"many": float})), (rows.astype({"many": float}), rows)):
        model = talglm.fit("amount ~ I(many % 4) + C(many > 3) + (1 | many)", fitted)
        assert_equals_predict(model, scored.head(50))
    assert_equals_predict(model, rows.head(50).assign(many=rows.many / 2))


def test_a_model_of_a_frame_reads_its_labels():
    model = talglm.fit_arrays(FITTED[["x", "z"]], FITTED.amount)
    assert_equals_predict(model, FITTED[["x", "z"]].head(9))


def test_duckdb_keeps_the_order_of_the_rows():
    model = talglm.fit("yes ~ x + (1 | id)", FITTED, family=PROBIT)
    database("duckdb").load(NEW)
    found = np.array(database("duckdb").run(f"SELECT {model.to_sql()} FROM scored"), float)
    assert_allclose(found[:, 0], model.predict(NEW), rtol=1e-9)


def test_sqlite_neither_reads_an_absent_column_as_text_nor_text_as_zero():
    sql = talglm.fit("amount ~ x", FITTED).to_sql("sqlite")
    database("sqlite").load(pd.DataFrame({"x": ["", "n/a"]}))
    assert np.isnan(database("sqlite").score(sql)).all()
    database("sqlite").load(pd.DataFrame({"z": [1.0]}))
    with pytest.raises(database("sqlite").error, match="no such column: x"):
        database("sqlite").score(sql)


def test_tables_are_named_by_their_contents():
    first, second = (talglm.fit(f"{y} ~ 1 | id", FITTED).to_sql(tables="a.b") for y in ("amount", "z"))
    assert len(first) < 500 and first.setup[0].startswith("DROP TABLE IF EXISTS a.b_")
    assert first.setup[0] != second.setup[0]


def test_a_file_without_types_needs_only_those_of_its_times(tmp_path):
    model = talglm.fit("amount ~ x + g + b + I(t > '2024-03-31') + C(day) + (1 | id)", FITTED)
    model.save(tmp_path / "new.json")
    assert talglm.load(tmp_path / "new.json").to_sql() == model.to_sql()
    document = json.loads((tmp_path / "new.json").read_text())
    del document["column_types"]
    (tmp_path / "old.json").write_text(json.dumps(document))
    old = talglm.load(tmp_path / "old.json")
    for given, absent in (({"day": "date"}, "t"), ({"t": "timestamp"}, "day")):
        with pytest.raises(SpecError, match=f"does not record the type of '{absent}'"):
            old.to_sql(types=given)
    assert old.to_sql(types={"t": "timestamp Europe/Paris", "day": "date"}) == model.to_sql()


@pytest.mark.parametrize(
    ("formula", "options", "says"),
    [
        ("x", {"dialect": "oracle"}, "Unknown dialect"),
        ("x", {"kind": "mean"}, "Unknown kind"),
        ("x", {"exposure": "w"}, "exposure must be a number"),
        ("x", {"exposure": 1}, "no exposure"),
        ("x", {"of_class": "a"}, "one number for a row"),
        ("x", {"tables": "a b c"}, "start of a table's name"),
        ("x", {"tables": True}, "start of a table's name"),
        ("x", {"types": {"xx": "number"}}, "does not read"),
        ("x", {"types": {"x": "real"}}, "Unknown type"),
        ("x", {"types": {"x": "text"}}, "needs a number for x"),
        ("g", {"types": {"g": "number"}}, "levels are text"),
        ("C(k)", {"types": {"k": "text"}}, "needs a number for k"),
        ("hour(t)", {"types": {"t": "timestamp Mars"}}, "Unknown time zone"),
        ("I(hash(k) < 0.5)", {}, r"computes hash\(\)"),
        ("x + X", {}, "cannot tell the columns"),
        ("talglm_1", {}, "needs the name"),
        ("round(" * 9 + "x" + ", 2)" * 9, {"dialect": "snowflake"}, "too long for snowflake"),
    ],
)
def test_what_has_no_sql_is_refused(formula, options, says):
    model = talglm.fit(f"amount ~ {formula}", FITTED.head(99).assign(X=FITTED.z, talglm_1=FITTED.z))
    with pytest.raises(SpecError, match=says):
        model.to_sql(**options)


def test_a_model_of_classes_needs_one_of_them():
    model = talglm.fit("grade ~ x", FITTED, family="multinomial")
    assert model.to_sql(of_class=2) == model.to_sql(of_class="2")
    with pytest.raises(SpecError, match=r"of_class\. Choose from: 0, 1, 2, 3"):
        model.to_sql()
    with pytest.raises(SpecError, match="no class 0"):
        model.to_sql(kind="link", of_class=0)


def test_without_sqlglot_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "sqlglot", None)
    with pytest.raises(ImportError, match=r"talglm\[sql\]"):
        talglm.fit("amount ~ x", FITTED).to_sql()


def test_the_command_prints_or_writes_the_same_sql(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model = talglm.fit("count ~ x | tag", FITTED, family="poisson", exposure="w")
    model.save("model.json")

    def run(flags, charset="utf-8"):
        return CliRunner(charset).invoke(app, ["sql", "model.json", *flags.split()])

    assert run("--exposure 1 --unseen base").stdout == model.to_sql(exposure=1, unseen="base") + "\n"
    assert run("--dialect sqlite --types x=integer --tables t --setup t.sql --out p.sql").exit_code == 0
    expected = model.to_sql("sqlite", tables="t", types={"x": "integer"})
    assert Path("p.sql").read_text() == expected + "\n"
    assert Path("t.sql").read_text(encoding="utf-8") == ";\n".join(expected.setup) + ";\n"
    assert run("--tables t").exit_code == run("", "ascii").exit_code == 2
