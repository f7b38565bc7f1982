"""Tensor smooths, and a given smoothness: against mgcv, and in all that follows a fit."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import assert_same_fit, interrupted
from matplotlib import pyplot
from numpy.testing import assert_allclose

import talglm

FIXTURES = Path(__file__).parent.parent / "fixtures"
ROWS = pd.read_csv(FIXTURES / "smooths.csv")
MGCV = json.loads((FIXTURES / "smooths.json").read_text())
WITHOUT_GROUPS = [formula for formula in MGCV if "site" not in formula]


def fit(formula, rows=ROWS, **options):
    family = "poisson" if formula.startswith("count") else "gaussian"
    return talglm.fit(formula, rows, family=family, **options)


@pytest.mark.parametrize("formula", WITHOUT_GROUPS)
def test_the_fit_is_mgcvs_after_a_round_trip(formula, tmp_path):
    fit(formula).save(tmp_path / "model.json")
    model, theirs = talglm.load(tmp_path / "model.json"), MGCV[formula]
    found = model.predict(ROWS[:12], kind="link", interval=0.95)
    assert_allclose((found.prediction - theirs["link"]) / theirs["se"], 0, atol=1e-3)
    assert_allclose((found.upper - found.lower) / 2 / 1.96, theirs["se"], rtol=2e-3)
    assert_allclose(model.smooths[["edf", "ref_df"]].T, [theirs["edf"], theirs["ref_df"]], atol=2e-3)
    assert_allclose(model.smooths.statistic, theirs["statistic"], rtol=0.03, atol=0.4)


@pytest.mark.parametrize("formula", ["y ~ te(x, z, k=c(7, 4)) + s(v)", "y ~ s(x) + s(z) + ti(x, z)"])
def test_the_smoothing_parameters_are_mgcvs(formula):
    assert_allclose(fit(formula).sp, MGCV[formula]["sp"], rtol=1e-3)


def test_the_reported_smoothness_gives_the_same_fit_again():
    chosen = fit("count ~ s(v) + te(x, z)")
    assert list(chosen.sp.index) == ["s(v)", "te(x, z)[x]", "te(x, z)[z]"]
    given = fit("count ~ s(v, sp={}) + te(x, z, sp=c({}, {}))".format(*chosen.sp))
    assert_allclose(given.coef, chosen.coef, atol=1e-6)
    assert_allclose(given.se, chosen.se, rtol=1e-5)
    assert "REML" in chosen.summary() and "REML" not in given.summary()


def test_a_smooth_without_a_penalty_is_an_ordinary_spline():
    middle_knot = ROWS.x.drop_duplicates().median()
    ours, spline = fit("count ~ u + s(x, k=3, fx=TRUE)"), fit(f"count ~ u + ns(x, knots={middle_knot})")
    assert_allclose(ours.drop1(ROWS), spline.drop1(ROWS), rtol=1e-6)
    assert talglm.lr_test(fit("count ~ u"), ours).df == 2


def test_a_te_sums_to_zero_over_the_rows():
    columns = talglm.design_arrays("y ~ te(x, z, v, k=c(3, 4, 5))", ROWS)[0]
    assert_allclose(columns[:, -59:].mean(axis=0), 0, atol=1e-14)


def test_compiled_loops_chunks_and_counts_change_nothing(as_if_large, tmp_path):
    formula = "y ~ te(x, z) + ti(x, scale(v), u, k=3)"
    counts = 1 + ROWS.year % 3
    ROWS.loc[ROWS.index.repeat(counts)][::-1].to_parquet(tmp_path / "rows.parquet", row_group_size=500)
    repeated = fit(formula, tmp_path / "rows.parquet")
    assert_same_fit(fit(formula, ROWS.assign(n=counts), freq_weights="n"), repeated, within=1e-4)


@pytest.mark.filterwarnings("ignore:Dropped")
def test_a_row_that_lacks_either_variable_is_dropped_and_not_learnt_from():
    holed = ROWS.assign(x=ROWS.x.mask(ROWS.site < 5), z=ROWS.z.mask(ROWS.year == 1))
    assert_same_fit(fit("y ~ te(x, z)", holed), fit("y ~ te(x, z)", holed.dropna()))
    model = fit("y ~ te(fillna(x, 0), z)", holed)
    assert list(np.isnan(model.predict(holed))) == list(holed.z.isna())


def test_an_interrupted_fit_resumes(monkeypatch, tmp_path):
    options = {"family": "poisson", "checkpoint": tmp_path / "fit.zip"}
    formula = "count ~ te(x, z, sp=c(-1, 5)) + s(v)"
    interrupted(monkeypatch, 3, formula, ROWS, **options)
    resumed = talglm.fit(formula, ROWS, **options)
    assert resumed._record.resumed_from_pass
    assert_same_fit(resumed, fit(formula))


def test_marginal_effects_are_the_slopes_of_the_prediction():
    model = fit("count ~ arm + te(x, log(z), by=arm) + ti(x, z, v, k=3, by=u)")
    found = model.marginal_effects(ROWS).estimate
    for name in "xzvu":
        above, below = (model.predict(ROWS.assign(**{name: ROWS[name] + step})) for step in (1e-6, -1e-6))
        assert found[name] == pytest.approx((above - below).mean() / 2e-6, rel=1e-5)


def test_the_table_of_effects_adds_up_to_the_prediction():
    model = fit("y ~ te(x, z, v, k=3)")
    table = model.effects()
    surface = table[table.term == "te(x, z, v, k=3)"]
    points = surface.level.str.split(":", expand=True).astype(float).set_axis(list("xzv"), axis=1)
    assert_allclose(surface.estimate + model.coef["Intercept"], model.predict(points), atol=1e-10)


def test_each_slice_has_a_heat_map_of_its_own_values():
    model = fit("y ~ arm + te(x, z, v, k=3, by=arm)")
    maps = model.plot_effects(terms="te(x, z, v, k=3, by=arm)").ravel()
    assert len(maps) == 8
    last = maps[-1]
    assert (last.get_xlabel(), last.get_ylabel()) == ("x", "z")
    v = float(last.get_title("left").partition("arm = b, v = ")[2])
    mesh = last.collections[0]
    points = pd.DataFrame(mesh.get_coordinates().reshape(-1, 2), columns=["x", "z"]).assign(v=v, arm="b")
    constant = model.coef["Intercept"] + model.coef["arm[T.b]"]
    assert_allclose(mesh.get_array().ravel() + constant, model.predict(points), atol=0.01)
    pyplot.close(last.figure)


@pytest.mark.parametrize(
    ("term", "says"),
    [
        ("te(x)", "For one, write s(x)"),
        ("s(x, z)", "write te(x, z)"),
        ("te(x, x)", "two or three different variables"),
        ("te(x, z, 5)", "its options by name"),
        ("ti(x, z, v, u)", "two or three"),
        ("te(x, z, k=c(4, 5, 6))", "one for each of the 2 variables"),
        ("te(x, z, k=2)", "k must be a whole number from 3"),
        ("te(x, z, k=200)", "more than 10,000 columns"),
        ("te(x, z, bs=c('cr', 'cc'))", "bs must be 'cr'"),
        ("te(x, arm)", "arm is text"),
        ("te(x, year, k=7)", "for year, it needs 7 distinct values, and the rows have 6"),
        ("te(x, z):arm", "cannot be part of an interaction"),
        ("s(x, sp=c(1, 2))", "sp must be a number"),
        ("s(x, sp=1, fx=TRUE)", "only one of sp and fx"),
        ("s(x, site, bs='re')", "(0 + x | g)"),
        ("s(site, bs='re', sp=1)", "random_cov="),
        ("s(site, bs='re'):x", "a term of its own"),
    ],
)
def test_a_smooth_that_has_no_meaning_is_refused(term, says):
    with pytest.raises((talglm.SpecError, talglm.DataError)) as error:
        fit(f"y ~ {term}")
    assert says in str(error.value)


def test_a_smooth_of_random_effects_is_a_random_intercept():
    ours, usual = fit("y ~ s(site, bs='re') + u"), fit("y ~ u + (1 | site)")
    assert_same_fit(ours, usual, within=1e-12)
    assert ours.random_cov.equals(usual.random_cov)


@pytest.mark.parametrize("key", ["knots", "values", "means", "roughness"])
def test_a_file_with_a_damaged_tensor_is_refused(key, tmp_path):
    path = tmp_path / "model.json"
    fit("y ~ te(x, z)").save(path)
    document = json.loads(path.read_text())
    document["learnt"]["te(x, z)"][key].pop()
    path.write_text(json.dumps(document))
    with pytest.raises(talglm.DataError, match=r"record of te\(x, z\)"):
        talglm.load(path)
