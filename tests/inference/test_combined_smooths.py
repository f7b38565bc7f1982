"""Smooths beside groups and penalties, and robust errors of penalised fits."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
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


def test_an_elastic_net_leaves_the_smooths_to_their_own_penalty():
    shrunk, without = fit("count ~ s(x) + u + v", penalty=talglm.ElasticNet(1e9)), fit("count ~ s(x)")
    assert_allclose(shrunk.predict(ROWS), without.predict(ROWS), rtol=1e-5)
