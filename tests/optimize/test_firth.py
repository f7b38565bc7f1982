"""Firth's penalty, against brglm2 and against the cases that have a closed form."""

import numpy as np
import pandas as pd
import pytest
from conftest import assert_same_fit, interrupted, make_rows
from scipy import special
from test_laplace import ROWS

import talglm
from talglm.estimators import GLMClassifier

FIRTH = {"family": "binomial", "penalty": talglm.Firth()}


# The first three coefficients from brglm2 0.9:
# glm(formula, family, rows, method = "brglmFit", type = "MPL_Jeffreys", maxit = 2000, epsilon = 1e-9)
@pytest.mark.parametrize(
    ("formula", "options", "coef", "se", "aic"),
    [
        ("count > 6 ~ x + C(item)", {}, [-1.49383, -0.07367, -0.01086], [0.4794, 0.15712, 0.67947], 269.5163),
        (
            "x > 0 ~ x + hits",
            {"link": "probit"},
            [-0.17841, 42.2198, 0.11238],
            [0.78792, 14.5813, 0.22863],
            10.2932,
        ),
        (
            "I(count * (item > 0)) ~ x + C(item) + offset(log(hits + 1))",
            {"family": "poisson"},
            [-5.4151, 0.03692, 5.18209],
            [1.41393, 0.03215, 1.41771],
            1632.693,
        ),
        (
            "cbind(hits * (item > 0), 6 - hits) ~ x + I(item > 0)",
            {"link": "cloglog"},
            [-5.19649, 0.02303, 4.86408],
            [1.41773, 0.03708, 1.41823],
            1188.92,
        ),
    ],
)
@pytest.mark.filterwarnings("error::talglm.SeparationWarning")
def test_the_fit_is_that_of_brglm2(formula, options, coef, se, aic):
    model = talglm.fit(formula, ROWS, **FIRTH | options)
    assert model.converged and not model.separated
    np.testing.assert_allclose((model.coef[:3] - coef) / se, 0, atol=3e-4)
    np.testing.assert_allclose(model.se[:3], se, rtol=3e-4)
    assert model.aic == pytest.approx(aic, abs=1e-3)


def test_each_level_of_tall_data_gains_half_an_event(as_if_large):
    rows = make_rows(40_000).assign(yes=lambda rows: rows.yes * (rows.g != "d"))
    model = talglm.fit("yes ~ 0 + g", rows, **FIRTH)
    events, size = rows.groupby("g").yes.sum(), rows.groupby("g").size()
    expected = special.logit((events + 0.5) / (size + 1)).to_numpy()
    np.testing.assert_allclose((model.coef - expected) / model.se, 0, atol=1e-3)


def test_the_fit_depends_only_on_the_span_of_the_columns():
    rows = ROWS.assign(year=2000 + ROWS.row % 11, y=(ROWS.hits > 3) & (ROWS.item > 0))
    usual = talglm.fit("y ~ x + C(item) + poly(year, 3)", rows, **FIRTH)
    raw = talglm.fit("y ~ x + I(2 * x) + C(item) + year + I(year**2) + I(year**3)", rows, **FIRTH)
    assert raw.converged and len(raw.aliased) == 1
    np.testing.assert_allclose(raw.predict(rows), usual.predict(rows), atol=1e-4)


def test_a_bound_holds_only_if_the_penalised_estimate_would_pass_it():
    formula = "I((hits > 3) & (item > 0)) ~ x + I(item == 0)"
    free = talglm.fit(formula, ROWS, **FIRTH)
    name = free.coef.index[-1]
    assert_same_fit(talglm.fit(formula, ROWS, bounds={name: (-4.5, None)}, **FIRTH), free, 1e-3)
    held = talglm.fit(formula, ROWS, bounds={name: (-2, None)}, **FIRTH)
    assert held.converged and held.coef[name] == pytest.approx(-2) and held.se[name] == 0


def test_a_fit_is_resumed(tmp_path, monkeypatch):
    ROWS.to_parquet(tmp_path / "rows.parquet")
    arguments = "x > 0 ~ x + hits", tmp_path / "rows.parquet"
    interrupted(monkeypatch, 13, *arguments, checkpoint=tmp_path / "fit.zip", **FIRTH)
    resumed = talglm.fit(*arguments, checkpoint=tmp_path / "fit.zip", **FIRTH)
    assert_same_fit(resumed, talglm.fit(*arguments, **FIRTH), 1e-9)


def test_the_warning_of_separation_points_to_it_only_where_it_is_allowed():
    rows = pd.DataFrame({"g": list("aaabbb"), "y": [0, 0, 0, 1, 0, 1]})
    with pytest.warns(talglm.SeparationWarning, match=r"Firth\(\)"):
        talglm.fit("y ~ g", rows, family="binomial")
    with pytest.warns(talglm.SeparationWarning, match="add a penalty"):
        talglm.fit("y ~ g", rows, family="quasibinomial")


def test_the_estimator_takes_it_but_not_beside_alpha():
    x, y = [[0], [0], [1], [1]], ["no", "no", "yes", "yes"]
    np.testing.assert_allclose(GLMClassifier(firth=True).fit(x, y).coef_, [[np.log(25)]], atol=1e-4)
    with pytest.raises(talglm.SpecError, match="two penalties"):
        GLMClassifier(firth=True, alpha=0.1).fit(x, y)
