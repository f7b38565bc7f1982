"""Marginal effects through steps, hinges, groups and values near zero, against closed forms in NumPy."""

import contextlib

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import talglm
from talglm.formula.expressions.signatures import BASES, SIGNATURES
from talglm.model.diagnose.marginal_effects.quantities import STEP_FUNCTIONS


def _rows(n=300):
    random = np.random.default_rng(0)
    rows = pd.DataFrame(
        {
            "x": random.uniform(0.5, 9, n),
            "z": random.normal(size=n),
            "k": random.integers(0, 10, n),
            "age": random.uniform(20, 80, n),
            "g": random.choice(list("abc"), n),
            "site": random.integers(0, 8, n),
            "flag": random.random(n) < 0.4,
            "day": pd.Timestamp("2001-01-01") + pd.to_timedelta(random.integers(0, 3000, n), "D"),
            "dollars": np.round(random.lognormal(13, 2, n)) * (random.random(n) < 0.8),
            "rate": random.lognormal(-18, 3, n),
            "w": random.integers(1, 4, n),
        }
    )
    eta = 0.2 * rows.x + 0.5 * rows.z + (rows.age > 65) + (rows.g == "b") + 0.3 * (rows.site % 3) - 1.5
    return rows.assign(y=eta + random.normal(size=n), yes=1 * (random.random(n) < expit(eta)))


ROWS = _rows()
x, z, k, age, dollars, rate = (ROWS[name].to_numpy() for name in ("x", "z", "k", "age", "dollars", "rate"))
year, old, is_b = ROWS.day.dt.year.to_numpy(), age > 65, (ROWS.g == "b").to_numpy()


def design(*columns):
    return np.column_stack(np.broadcast_arrays(*columns, np.zeros(len(ROWS)))[:-1]).astype(float)


def logistic(terms):
    return talglm.fit(f"yes ~ {terms}", ROWS, family="binomial", freq_weights="w")


def assert_row(model, row, by_row, gradients):
    """The estimate is the weighted mean of `by_row`, and its error is by the delta method."""
    gradient = np.average(gradients, axis=0, weights=ROWS.w)
    expected = np.average(by_row, weights=ROWS.w), np.sqrt(gradient @ model.cov.to_numpy() @ gradient)
    assert_allclose(row[["estimate", "se"]].to_numpy(float), expected, rtol=1e-7)


SWITCHES = [  # the terms, the table's names, and the columns with the first of those off and on
    ("ifelse(age > 65, 1, 0) + z", ["ifelse(age > 65, 1, 0)", "z"], lambda on: [on, z]),
    ("ifelse(age > 65, 0, 1) + z", ["ifelse(age > 65, 0, 1)", "z"], lambda on: [on, z]),
    ("as.numeric(age > 65) * z", ["as.numeric(age > 65)", "z"], lambda on: [on, z, on * z]),
    ("I(1 * (g == 'b')) + z", ["I(1 * (g == 'b'))", "z"], lambda on: [on, z]),
    ("I((age > 50) * (z > 0))", ["I((age > 50) * (z > 0))"], lambda on: [on]),
    ("ifelse(age > 65, 5, 2)", ["age > 65"], lambda on: [2 + 3 * on]),
    ("ifelse(age > 65, z, 0)", ["age > 65", "z"], lambda on: [on * z]),
    ("ifelse(k, z, 0)", ["k != 0", "z"], lambda on: [on * z]),
    ("I(age > 65) + I((age > 65) * age)", ["I(age > 65)", "age"], lambda on: [on, on * age]),
    ("as.numeric(k > 5) + I((k > 5) * k)", ["k > 5", "k"], lambda on: [on, on * k]),
    ("flag + I(1 * (!flag)):z", ["flag", "z"], lambda on: [on, (1 - on) * z]),
    (
        "I(k > 0) + ifelse(k > 0, log(k), 0)",
        ["I(k > 0)", "k"],
        lambda on: [on, np.log(np.maximum(k, 1))],
    ),
]


@pytest.mark.parametrize(("terms", "names", "columns"), SWITCHES, ids=[each[0] for each in SWITCHES])
def test_an_indicator_is_switched_however_it_is_written(terms, names, columns):
    model = logistic(terms)
    table = model.marginal_effects(ROWS)
    assert table.index.tolist() == names
    off, on = (design(1, *columns(value)) for value in (0, 1))
    low, high = (expit(each @ model.coef.to_numpy())[:, None] for each in (off, on))
    assert_row(model, table.iloc[0], (high - low)[:, 0], high * (1 - high) * on - low * (1 - low) * off)


t, angle = year - 2000, np.pi * ROWS.day.dt.month.to_numpy() / 6
hinge, beyond = np.maximum(k - 5, 0), k > 5
SLOPES = [  # the terms, the table's names, the columns, and their derivatives by the first name
    ("I(year(day) - 2000) + I((year(day) - 2000)^2)", ["year(day)"], [t, t**2], [1, 2 * t]),
    ("floor(x) + I(np.floor(x)^2)", ["floor(x)"], [x // 1, (x // 1) ** 2], [1, 2 * (x // 1)]),
    ("round(x) + I(round(x) * z)", ["round(x)", "z"], [x.round(), x.round() * z], [1, z]),
    ("I(k %% 4) + I((k %% 4)^2)", ["I(k % 4)"], [k % 4, (k % 4) ** 2], [1, 2 * (k % 4)]),
    ("I(x %% 4)", ["x"], [x % 4], [1]),
    ("log(ceiling(x))", ["log(ceiling(x))"], [np.log(np.ceil(x))], [1]),
    (
        "sin(pi * month(day) / 6) + cos(pi * month(day) / 6)",
        ["month(day)"],
        [np.sin(angle), np.cos(angle)],
        [np.cos(angle) * np.pi / 6, -np.sin(angle) * np.pi / 6],
    ),
    ("x + cut(x, c(0, 4, 9))", ["x", "cut(x, c(0, 4, 9))[T.(4,9]]"], [x, x > 4], [1, 0]),
    ("pmax(k - 5, 0)", ["k"], [hinge], [beyond]),
    ("ifelse(k >= 5, k - 5, 0)", ["k"], [hinge], [beyond]),
    ("I((k > 5) * (k - 5))", ["k"], [hinge], [beyond]),
    ("ifelse(k > 2, k, 0)", ["k"], [k * (k > 2)], [k > 2]),
    ("log1p(dollars)", ["dollars"], [np.log1p(dollars)], [1 / (1 + dollars)]),
    ("log(rate) + sqrt(rate)", ["rate"], [np.log(rate), rate**0.5], [1 / rate, 0.5 / rate**0.5]),
    ("I(1 / (dollars + 1))", ["dollars"], [1 / (1 + dollars)], [-1 / (1 + dollars) ** 2]),
]  # fmt: skip


@pytest.mark.parametrize(("terms", "names", "columns", "rates"), SLOPES, ids=[each[0] for each in SLOPES])
def test_a_quantity_is_differentiated_through_all_its_terms(terms, names, columns, rates):
    model = logistic(terms)
    table = model.marginal_effects(ROWS)
    assert table.index.tolist() == names
    matrix, rate, coef = design(1, *columns), design(0, *rates), model.coef.to_numpy()
    p = expit(matrix @ coef)
    gradients = (p * (1 - p))[:, None] * (rate + ((1 - 2 * p) * (rate @ coef))[:, None] * matrix)
    assert_row(model, table.iloc[0], p * (1 - p) * (rate @ coef), gradients)


CALLS = [
    "I(-x) + log(x, 3) + log1p(x) + log2(x):z + log10(x):k + exp(x / 9):age + expm1(x / 9):flag",
    "sqrt(x) + square(x) + abs(x - 4) + sin(x) + cos(x) + tan(x / 9) + tanh(x) + as.numeric(x):z",
    "center(x) + scale(log(x)) + power(2, x / 9) + I(x^z / 99) + clip(x, 2, None)",
    "pmin(x, k, 7) + pmax(x, k)",
    "poly(x, 3) * C(g, Sum) + bs(log(x), df=4):z + poly(x, 2, raw=TRUE):k + fillna(ifelse(z > 0, x, NA), k)",
    "s(x, by=g, k=4) + g + ns(x, 2):z + days(day)",
    "x + (0 + x:g | site)",
    "z + i(g, x, ref='b')",
]


@pytest.mark.filterwarnings("ignore:Some rows are beyond")
@pytest.mark.parametrize("terms", CALLS)
def test_each_function_has_the_slope_of_the_prediction(terms):
    model = talglm.fit(f"y ~ {terms}", ROWS)
    above, below = (model.predict(ROWS.assign(x=x + step)).mean() for step in (1e-5, -1e-5))
    assert model.marginal_effects(ROWS).estimate["x"] == pytest.approx((above - below) / 2e-5, rel=1e-6)


def test_every_function_of_the_language_is_a_step_or_is_differentiated_above():
    untried = {name for name in SIGNATURES if not any(f"{name}(" in terms for terms in CALLS)}
    assert untried - BASES == {*STEP_FUNCTIONS, "cbind"}


@pytest.mark.parametrize("hinge", ["pmax(k - 5, 0)", "ifelse(k > 5, k - 5, 0)", "I((k >= 5) * (k - 5))"])
def test_a_corner_between_two_slopes_takes_their_mean(hinge):
    rows = ROWS.assign(y=ROWS.y + 2 * k + np.maximum(k - 5, 0))
    model = talglm.fit(f"y ~ k + {hinge}", rows)
    expected = model.coef.iloc[1] + model.coef.iloc[2] * (np.mean(k > 5) + np.mean(k == 5) / 2)
    assert model.marginal_effects(rows).estimate.to_dict() == pytest.approx({"k": expected})


@pytest.mark.parametrize("family", ["ordinal", "multinomial"])
def test_the_classes_have_the_gradient_of_their_predictions(family):
    model = talglm.fit("w ~ log(x)", ROWS, family=family)

    def effects(coef):
        if family == "ordinal":
            below = expit(coef[:2, None] - coef[2] * np.log(x))
            rates = np.diff(-below * (1 - below) * coef[2] / x, axis=0, prepend=0, append=0)
            return rates.mean(axis=1)
        intercepts, slopes = np.pad(coef.reshape(2, 2), ((1, 0), (0, 0))).T[..., None]
        odds = np.exp(intercepts + slopes * np.log(x))
        p = odds / odds.sum(axis=0)
        return (p * (slopes - (p * slopes).sum(axis=0)) / x).mean(axis=1)

    coef = model.coef.to_numpy()
    jacobian = np.array([effects(coef + h) - effects(coef - h) for h in 1e-6 * np.eye(len(coef))]) / 2e-6
    errors = np.sqrt(np.diag(jacobian.T @ model.cov.to_numpy() @ jacobian))
    assert_allclose(model.marginal_effects(ROWS)[["estimate", "se"]], np.c_[effects(coef), errors], rtol=1e-5)


@pytest.mark.parametrize(
    ("terms", "names"),
    [
        ("x:g | g", ["x"]),
        ("x:g + (1 | g)", ["x"]),
        ("x:k + x:I(k > 4) | k + g", ["x"]),
        ("i(k, z, ref=3) | site + k", ["z"]),
        ("I(k > 4 & site > 3) | site + k", ["I(k > 4 and site > 3)"]),
        ("days(day) | month(day)", ["day"]),
        ("k + (1 | k)", ["k"]),
        ("g + (1 | site:g)", ["g[T.b]", "g[T.c]"]),
        ("i(g, z, ref='b')", ["g[T.a]", "g[T.c]", "z"]),
    ],
)
def test_what_a_grouping_stands_in_for_has_no_row(terms, names):
    table = talglm.fit(f"y ~ {terms}", ROWS).marginal_effects(ROWS)
    assert table.index.tolist() == names
    assert (table.se > 0).all()


def test_a_step_that_is_a_factor_takes_its_numbers_with_it():
    model = talglm.fit("y ~ C(quarter(day)) + scale(quarter(day)):z", ROWS)
    first, third = (model.predict(ROWS.assign(day=pd.Timestamp(2004, month, 1))) for month in (1, 7))
    table = model.marginal_effects(ROWS)
    assert len(table) == 4
    assert table.estimate["C(quarter(day))[T.3]"] == pytest.approx((third - first).mean())


def test_no_row_has_an_error_of_zero():
    model = talglm.fit("y ~ pmax(x - 5, 0) + (0 + z | site)", ROWS)
    with pytest.warns(talglm.DataWarning, match="of x is 0 and has no standard error"):
        table = model.marginal_effects(ROWS, filter="x < 4")
    assert table.se.isna().to_dict() == {"x": True, "z": True}


def test_a_column_that_the_groups_alias_leaves_the_others_determined():
    rows = ROWS.assign(size=ROWS.site**2)
    expected = talglm.fit("k ~ x + g | site", rows, family="poisson").marginal_effects(rows).estimate
    with pytest.warns(talglm.DataWarning, match="of size is NaN"):
        table = talglm.fit("k ~ x + g + size | site", rows, family="poisson").marginal_effects(rows)
    assert_allclose(table.estimate, [*expected, np.nan], rtol=1e-5)


def test_a_bound_holds_for_a_float32_column():
    rows = ROWS.assign(x=x.astype(np.float32))
    model = talglm.fit("y ~ pmax(x, 2.3)", rows)
    assert model.marginal_effects(rows).estimate["x"] == pytest.approx(model.coef.iloc[1] * np.mean(x > 2.3))


@pytest.mark.parametrize("name", ["weight", "used"])
def test_a_column_may_have_the_name_of_another_sum_of_the_pass(name):
    rows = _rows().rename(columns={"x": name})
    model = talglm.fit(f"age ~ {name} + flag", rows)
    effects = model.marginal_effects(rows)
    assert_allclose(effects.loc[name, ["estimate", "se"]], [model.coef[name], model.se[name]])


PANEL = ROWS.assign(unit=np.arange(300) % 50, year=2015 + np.arange(300) // 50)
PANEL = PANEL.assign(treated=PANEL.unit % 2 == 0, size=PANEL.unit / 7, kind=PANEL.unit % 3)


@pytest.mark.parametrize(
    ("term", "undetermined"),
    [
        ("year:treated", ["treated"]),
        ("I(year - 2018):treated", ["treated"]),
        ("x:size", ["size"]),
        ("x:C(kind)", ["C(kind)[T.1]", "C(kind)[T.2]"]),
    ],
)
def test_a_column_that_an_absorbed_group_explains_has_no_effect(term, undetermined, tmp_path):
    sign_warning = pytest.warns(talglm.DataWarning, match="measures False against True")
    with sign_warning if "treated" in term else contextlib.nullcontext():
        model = talglm.fit(f"y ~ z + {term} | unit + year", PANEL)
    for year, rows in PANEL.groupby("year"):  # no one file has two rows of a unit
        rows.to_parquet(tmp_path / f"{year}.parquet")
    for data in (PANEL, tmp_path):
        with pytest.warns(talglm.DataWarning, match="is NaN.*absorbed groups are held fixed"):
            effects = model.marginal_effects(data)
        assert list(effects.index[effects.estimate.isna()]) == undetermined
        assert effects.loc[undetermined].isna().all(axis=None)
        assert effects.estimate["z"] == pytest.approx(model.coef["z"])


def test_a_column_that_varies_within_groups_keeps_its_effect(tmp_path):
    model = talglm.fit("y ~ x:z | unit", PANEL)
    for year, rows in PANEL.groupby("year"):
        rows.to_parquet(tmp_path / f"{year}.parquet")
    assert model.marginal_effects(tmp_path).estimate["x"] == pytest.approx(model.coef["x:z"] * z.mean())
    with pytest.warns(talglm.DataWarning, match="which these rows do not show"):
        effects = model.marginal_effects(PANEL[:50])
    assert effects.estimate["x"] == pytest.approx(model.coef["x:z"] * z[:50].mean())
