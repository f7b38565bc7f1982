"""The rating table gives the model's price, to an engine that has only its file."""

import json

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from twin.checks import rating_engine
from typer.testing import CliRunner

import talglm
from talglm.cli import app

RANDOM, N = np.random.default_rng(0), 900
LABELS = ["007", "=1+1", "'=x", "NA"]
ROWS = pd.DataFrame(
    {
        "x": RANDOM.normal(size=N).round(3),
        "z": RANDOM.uniform(1, 3, N),
        "narrow": RANDOM.choice([0.1, 0.3, 0.7], N).astype("float32"),
        "value": RANDOM.lognormal(14, 1, N),
        "age": RANDOM.integers(18, 60, N),
        "year": RANDOM.integers(2010, 2024, N),
        "k": RANDOM.integers(0, 5, N),
        "g": RANDOM.choice(LABELS, N),
        "h": RANDOM.choice(["u", "v:w"], N),
        "make": RANDOM.choice(["A", "B", "other", "D", "E"], N, p=[0.5, 0.4, 0.05, 0.03, 0.02]),
        "flag": RANDOM.random(N) < 0.5,
        "day": pd.Timestamp("2020-01-01") + pd.to_timedelta(RANDOM.integers(0, 90, N), "D"),
        "relativity": RANDOM.choice([0.6, 0.85, 1.0], N),
        "years": RANDOM.uniform(0.2, 1, N),
        "y": RANDOM.poisson(2, N),
    }
).assign(holes=lambda rows: rows.age.mask(rows.k == 0), gaps=lambda rows: rows.h.mask(rows.k == 1))
ROWS["maybe"] = ROWS.flag.astype("boolean").mask(ROWS.k == 2)
# As an engine has them: with the expressions that it must compute, and a float32 as it is written.
POLICIES = ROWS.assign(
    **{
        "narrow": ROWS.narrow.astype(str).astype(float),
        "log(z)": np.log(ROWS.z),
        "log(age)": np.log(ROWS.age),
        "x ** 2": ROWS.x**2,
        "year ** 2": ROWS.year**2,
        "year ** 3": ROWS.year**3,
        "x / z": ROWS.x / ROWS.z,
        "x > z": ROWS.x > ROWS.z,
        "month(day)": ROWS.day.dt.month,
        "pmin(k, 3)": ROWS.k.clip(upper=3),
        "fillna(holes, 30)": ROWS.holes.fillna(30),
    }
)
EXACT = [
    "0 + g + g:h + flag",
    "C(g, Diff) + C(k, Sum) * C(h, Helmert)",
    "cut(age, c(18, 25, 40, 59), right=FALSE, include.lowest=TRUE) + cut(z, 4)",
    "cut(x, c(-9, 0, 1, 9), labels=c('=low', 'mid', '=low'), right=FALSE) * h",
    "cut(age, c(20, 30, 50)) + factor(g, levels=c('007', 'NA')) + I(k %in% c(1, 3)) + I(2 < k)",
    "cut(narrow, c(0, 0.3, 1)) + C(narrow):I(narrow > 0.3):x + I(narrow == 0.7):z",
    "lump(make, 100) + lump(k, 180):z",
    "x * scale(z) + log(age) + value + year * h + I(year^2)",
    "s(age, k=4) + cut(age, c(0, 30, 99)) + te(year, k, k=3) + poly(x, 2, raw=TRUE)",
    "C(month(day)) + I(x > z) + cut(x / z, 3) + C(pmin(k, 3))",
    "is.na(holes) + fillna(holes, 30) + fillna(gaps, 'none') + i(year, flag, ref=2012)",
    "fillna(maybe, TRUE) + ifelse(is.na(holes), 'none', ifelse(holes < 30, 'young', 'old'))",
    "x + (1 + z | make) + (1 | h:flag)",
    "year + I(year^2) + I(year^3) | g + h^k",
    "g + offset(log(relativity)) + offset(ifelse(age < 25 & h == 'u', 0.3, 0)) + offset(x + log(0.5))",
    "g + offset(log(ifelse(g == 'NA', 1.1, 1))) + offset(log(z)) + offset(ifelse(k, 0.1, 0))",
]


def fit(terms, rows=ROWS, **options):
    return talglm.fit(f"y ~ {terms}", rows, **{"family": "poisson", "exposure": "years", **options})


@pytest.fixture
def from_csv(tmp_path):
    def table(model, *data, **options):
        model.save_rating_table(tmp_path / "rates.csv", *data, **options)
        return rating_engine.read_table(tmp_path / "rates.csv")

    return table


@pytest.mark.parametrize("terms", EXACT)
@pytest.mark.filterwarnings("ignore::talglm.DataWarning")  # of rows in no band, and of aliased columns
def test_an_engine_gets_the_price_and_the_weights(terms, from_csv):
    model = fit(terms)
    prices = model.predict(ROWS, exposure=1)
    for data in ((), (ROWS,)):
        table = from_csv(model, *data)
        assert_allclose(rating_engine.prices(table, POLICIES), prices, rtol=1e-7 if "^3" in terms else 1e-10)
        assert not table.error.any()
    priced = POLICIES[prices.notna()]
    assert_allclose(table.weight, rating_engine.weights(table, priced, priced.years))


@pytest.mark.parametrize("terms", ["s(x, k=5, fx=TRUE)", "te(x, z, k=3, fx=TRUE) + h", "ns(log(z), 3):x"])
def test_the_error_of_bands_is_said_and_is_not_overstated(terms, from_csv):
    model = fit(terms, ROWS[:600])
    with pytest.warns(talglm.DataWarning, match="largest error"):
        table = from_csv(model, ROWS, bands=10)
    grid = np.meshgrid(*(np.linspace(ROWS[name].min(), ROWS[name].max(), 150) for name in "xz"))
    rows = pd.DataFrame({"x": grid[0].ravel(), "z": grid[1].ravel(), "h": "u"})
    prices = rating_engine.prices(table, rows.assign(**{"log(z)": np.log(rows.z)}))
    error = np.abs(prices / model.predict(rows, exposure=1) - 1).max()
    assert error <= table.error.max() < 1.5 * error


@pytest.mark.filterwarnings("ignore:The levels of C")
def test_any_contrasts_give_the_same_factors_and_intervals():
    columns = ["factor", "lower", "upper"]
    plain = fit("g * C(k)")
    table = plain.rating_table(level=0.9)[columns]
    assert_allclose(fit("C(g, Diff) * C(k, Poly)").rating_table(level=0.9)[columns], table, rtol=1e-6)
    ratios = plain.table(0.9, exponentiate=True)[["estimate", "lower", "upper"]]
    assert_allclose(table.iloc[[0, 2, 3, 4]], ratios[:4])


def test_each_level_of_a_lump_is_listed_and_a_new_one_has_a_row(from_csv):
    model = fit("lump(make, 100) + (1 | k)")
    table = from_csv(model, ROWS)
    makes = table[table.column == "make"].set_index("level").factor
    assert makes.index.tolist() == ["A", "B", "D", "E", "other", "(other)"]
    assert makes["D":].nunique() == 1
    new = pd.DataFrame({"make": ["Z"], "k": [99]})
    assert_allclose(rating_engine.prices(table, new), model.predict(new, exposure=1))


def test_the_exposure_may_be_an_offset_but_a_choice_of_constants_is_a_relativity():
    table = fit("h + offset(log(ifelse(flag, 2, 1))) + offset(log(years))", exposure=None).rating_table(ROWS)
    assert table.note[0] == "for one unit of years"
    assert table.weight[0] == pytest.approx(ROWS.years.sum())
    assert_allclose(table.query("column == 'flag'").factor, [1, 2])
    with pytest.warns(talglm.DataWarning, match="years is taken as the exposure"):
        fit("offset(log(years)) + offset(log(relativity))", exposure=None).rating_table()


def test_a_model_of_rates_is_warned_that_its_relativity_is_taken_for_an_exposure():
    rows = ROWS.assign(rate=ROWS.y / ROWS.years, relativity=1.0 + ROWS.k % 2)
    options = {"formula": "rate ~ offset(log(relativity))", "family": "quasipoisson", "weights": "years"}
    with pytest.warns(talglm.DataWarning, match="relativity is taken as the exposure"):
        talglm.fit(data=rows, **options).rating_table()
    table = talglm.fit(data=rows, exposure="1", **options).rating_table(rows)
    assert_allclose(table.factor[1:], [1.0, 2.0])
    assert table.weight[1:].sum() == pytest.approx(rows.years.sum())


@pytest.mark.filterwarnings("ignore::talglm.DataWarning", "ignore::talglm.SeparationWarning")
def test_aliased_and_separated_levels_keep_the_price_and_are_marked(from_csv):
    rows = ROWS.assign(y=ROWS.y.where(ROWS.make != "E", 0), twin=ROWS.h)
    model = fit("make + h + twin", rows)
    table = from_csv(model)
    assert_allclose(rating_engine.prices(table, rows), model.predict(rows, exposure=1))
    separated, aliased = (table[table.note.str.startswith(word)] for word in ("separated", "aliased"))
    assert separated[["level", "lower", "upper"]].to_numpy().tolist() == [["E", 0, np.inf]]
    assert aliased[["column", "factor"]].to_numpy().tolist() == [["twin", 1]]
    assert aliased.lower.isna().all()


@pytest.mark.filterwarnings("ignore:The rating table cannot hold")
def test_files_give_the_table_of_their_frame_although_only_the_last_has_a_fraction(tmp_path):
    rows = ROWS.assign(age=np.append(ROWS.age[:-1], 30.5))
    for start in range(0, N, 300):
        rows[start : start + 300].drop(columns="y").to_parquet(tmp_path / f"{start}.parquet")
    model = fit("ns(age, 2) + year + lump(make, 100)", weights="z")
    table = model.rating_table(tmp_path)
    assert_frame_equal(table, model.rating_table(rows))
    assert table.groupby("column").match.first().to_dict() == {
        "age": "band",
        "make": "level",
        "year": "level",
    }
    assert_allclose(table.groupby("term").weight.sum(), rows.years @ rows.z)


def test_the_weight_of_an_unseen_level_follows_its_price():
    model = fit("C(g, base='NA')", filter="g != '007'")
    weights = model.rating_table(ROWS, filter="True", unseen="base").set_index("level").weight
    assert weights["NA"] == pytest.approx(ROWS.years[ROWS.g.isin(["NA", "007"])].sum())
    with pytest.raises(talglm.DataError, match="007"):
        model.rating_table(ROWS, filter="True")


def test_a_model_of_arrays_has_the_labels_of_its_frame(from_csv):
    model = talglm.fit_arrays(ROWS[["x", "age"]], ROWS.y, family="poisson")
    assert_allclose(rating_engine.prices(from_csv(model, ROWS), ROWS), model.predict(ROWS[["x", "age"]]))


def test_a_workbook_keeps_text_and_digits(tmp_path):
    model = fit("g + cut(age, c(0, 25, Inf), right=FALSE)")
    model.save(tmp_path / "model.json")
    ROWS.to_parquet(tmp_path / "rows.parquet")
    files = [str(tmp_path / name) for name in ("model.json", "rows.parquet", "rates.xlsx")]
    result = CliRunner().invoke(app, ["rating", *files[:2], "--out", files[2], "--json"])
    assert json.loads(result.stdout)["largest_error"] == 0
    sheet = openpyxl.load_workbook(files[2]).active
    cells = {column[0].value: column[1:] for column in sheet.iter_cols()}
    table = model.rating_table(ROWS)
    assert [(cell.value, cell.data_type) for cell in cells["level"][1:5]] == [
        (g, "s") for g in sorted(LABELS)
    ]
    assert [cell.value for cell in cells["factor"]] == table.factor.tolist()
    assert [cell.value for cell in cells["up_to"][5:]] == [np.nextafter(25, 0), "inf"]


def test_what_has_no_rating_table_is_refused_before_any_read(tmp_path):
    with pytest.raises(talglm.SpecError, match="a link other than log"):
        talglm.fit("y ~ x", ROWS).rating_table("absent.parquet")
    with pytest.raises(talglm.SpecError, match=r"\.xlsx"):
        fit("x").save_rating_table(tmp_path / "rates.xls", "absent.parquet")
