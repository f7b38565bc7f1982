"""Smooths beside groups and penalties, and robust errors of penalised fits."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import assert_same_fit
from numpy.testing import assert_allclose

import talglm

FIXTURES = Path(__file__).parent.parent / "fixtures"
ROWS = pd.read_csv(FIXTURES / "smooths.csv")
MGCV = json.loads((FIXTURES / "smooths.json").read_text())


def fit(formula, rows=ROWS, **options):
    family = "poisson" if formula.startswith("count") else "gaussian"
    return talglm.fit(formula, rows, family=family, **options)


@pytest.mark.parametrize("formula", ["y ~ te(x, z) + u | site + year", "count ~ s(x) + u | site"])
def test_absorbed_effects_give_mgcvs_fit_with_dummies(formula):
    model, theirs = fit(formula), MGCV[formula]
    assert_allclose((model.predict(ROWS[:12], kind="link") - theirs["link"]) / theirs["se"], 0, atol=1e-3)
    assert_allclose(model.smooths.edf, theirs["edf"], atol=2e-3)
    assert_allclose(model.sp, theirs["sp"], rtol=1e-3)
    assert_allclose(model.smooths.statistic, theirs["statistic"], rtol=0.01)


@pytest.mark.parametrize("formula", [formula for formula in MGCV if "'re'" in formula or "(1 |" in formula])
def test_smoothness_and_variances_are_mgcvs(formula, tmp_path):
    fit(formula).save(tmp_path / "model.json")
    model, theirs = talglm.load(tmp_path / "model.json"), MGCV[formula]
    # bam ignores that the weights move with the variances, and gam does not report REML's own dispersion.
    is_exact = formula.startswith("y") and "sp=" not in formula
    within = 1e-3 if is_exact else 0.025
    link = model.predict(ROWS[:12], kind="link", random_effects=False)
    assert_allclose((link - theirs["link"]) / theirs["se"], 0, atol=within)
    assert_allclose(model.random_cov.dropna(subset="var1").vcov, theirs["variances"], rtol=within)
    assert_allclose(model.smooths[["edf", "ref_df"]].T, [theirs["edf"], theirs["ref_df"]], rtol=within)


@pytest.mark.parametrize(
    "formula", ["y ~ s(x) + s(height) | site", "count ~ s(x) + te(height, site) | site + year"]
)
def test_a_smooth_that_is_constant_within_absorbed_levels_has_no_test(formula):
    model = fit(formula)
    assert list(model.smooths.p.isna()) == list(model.smooths.edf == 0) == [False, True]
    assert "already have all of" in " ".join(model.summary().split())


def test_a_linear_model_settles_both_between_two_passes():
    assert fit("y ~ te(x, z) + s(height) + (1 | site)").n_passes == 2


@pytest.mark.parametrize(
    "formula", ["y ~ s(x) + s(height) + (1 | site)", "count ~ s(height) + (1 + u | site)"]
)
def test_given_variances_that_are_the_estimates_give_the_same_fit(formula):
    estimated = fit(formula, tol=1e-5)
    given = fit(formula, random_cov=estimated.random_cov.dropna(subset="var1"), tol=1e-5)
    assert_same_fit(given, estimated, within=1e-3)


def test_nagq_1_moves_a_smooth_model_as_it_does_a_spline():
    def shift(curve):
        modes = [fit(f"count ~ {curve} + u + (1 | site)", nagq=nagq) for nagq in (0, 1)]
        return modes[1].coef["Intercept"] - modes[0].coef["Intercept"]

    assert shift("s(x)") == pytest.approx(shift("ns(x, 3)"), rel=0.05)


@pytest.mark.parametrize("errors", [{"cov": "HC0"}, {"cov": "HC3"}, {"cluster_by": "site"}], ids=str)
@pytest.mark.parametrize(
    ("terms", "penalty"),
    [("x + z + u", talglm.ElasticNet(0.3)), ("te(x, z) + u", None), ("s(x) + z + u", talglm.ElasticNet(0.3))],
    ids=str,
)
def test_a_penalised_sandwich_has_the_penalty_in_its_bread(terms, penalty, errors):
    formula = f"count ~ {terms}"
    classical, robust = fit(formula, penalty=penalty), fit(formula, penalty=penalty, **errors)
    assert_allclose((robust.coef - classical.coef) / robust.se, 0, atol=1e-5)

    x = np.column_stack([np.ones(len(ROWS)), talglm.design_arrays(formula, ROWS)[0].compute()])
    mean, bread = classical.predict(ROWS).to_numpy(), classical.cov.to_numpy()
    influences = (ROWS["count"].to_numpy() - mean)[:, None] * x @ bread
    if errors.get("cov") == "HC3":
        influences /= 1 - mean[:, None] * (x @ bread * x).sum(axis=1, keepdims=True)
    if "cluster_by" in errors:
        influences = pd.DataFrame(influences).groupby(ROWS.site).sum().to_numpy()
        influences = influences * np.sqrt(60 / 59 * (len(ROWS) - 1) / classical.df_resid)
    assert_allclose(robust.se, np.linalg.norm(influences, axis=0), rtol=1e-5)
    assert "leave out the penalty's bias" in " ".join(robust.summary().split())


def test_robust_errors_hardly_change_a_smooths_test_if_the_model_is_right():
    formula = "y ~ te(x, z) + s(v) + s(u) + s(x, by=arm) + arm | site + year"
    classical, robust = fit(formula), fit(formula, cov="HC1")
    assert_allclose(robust.smooths.statistic, classical.smooths.statistic, rtol=0.25, atol=0.2)


def test_a_smooths_test_has_the_degrees_of_freedom_of_its_clusters():
    assert fit("y ~ te(x, z)", cluster_by="year").smooths.p.isna().all()
    straight, line = (fit(f"y ~ {term}", cluster_by="year") for term in ("s(u, sp=1e15)", "u"))
    assert straight.smooths.p.item() == pytest.approx(line.table().p["u"], rel=1e-4)


def test_levels_that_a_constraint_ties_act_as_one_beside_smooths_and_random_effects():
    formula = "count ~ s(height) + te(x, z) + C(year) + (1 | site)"
    monotone = fit(formula, monotone={"C(year)": "increasing"}, tol=1e-5)
    effects = np.append(0, monotone.coef.filter(like="year")).round(9)
    assert len(set(effects)) < len(effects)
    merged = fit(formula, ROWS.assign(year=effects[ROWS.year - 1]), tol=1e-5)
    assert_allclose(monotone.sp, merged.sp, rtol=1e-3)
    assert_allclose(monotone.random_cov.vcov, merged.random_cov.vcov, rtol=1e-3)
    assert_allclose(monotone.smooths.iloc[:, :3], merged.smooths.iloc[:, :3], rtol=1e-3)


@pytest.mark.parametrize("l1_ratio", [0, 1])
def test_an_elastic_net_leaves_the_smooths_to_their_own_penalty(l1_ratio):
    shrunk, without = (
        fit("count ~ s(x) + u + v", penalty=talglm.ElasticNet(1e9, l1_ratio)),
        fit("count ~ s(x)"),
    )
    assert_allclose(shrunk.predict(ROWS), without.predict(ROWS), rtol=1e-5)
