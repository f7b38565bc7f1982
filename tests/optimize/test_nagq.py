"""Laplace's approximation over the coefficients too, and a linear mixed model's maximum likelihood."""

import numpy as np
import pandas as pd
import pytest
from conftest import assert_same_fit, interrupted
from test_laplace import ROWS

import talglm

BINARY = "hits > 3 ~ x + (1 | nest)"
SLOPES = "count ~ x + (1 | nest) + (x | site)"


# From lme4 1.1-31: glmer(formula, rows, family, glmerControl("bobyqa", tolPwrss = 1e-12)), and
# lmer(formula, rows, REML = FALSE). From ordinal 2022.11-16: clmm(formula, data = rows).
@pytest.mark.parametrize(
    ("formula", "options", "loglik", "coef", "se", "variances"),
    [
        (BINARY, {"family": "binomial"}, -161.5174, [-0.58984, 0.04572], [0.31217, 0.17388], [4.0285]),
        (
            SLOPES,
            {"family": "poisson"},
            -551.0412,
            [0.17179, 0.20334],
            [0.25199, 0.09646],
            [1.5584, 0.7996, 0.1038, -0.0537],
        ),
        (
            "hits > 3 ~ x + (1 | site) + (1 | nest) + (1 | item)",
            {"family": "binomial", "link": "cloglog"},
            -156.2732,
            [-0.81013, 0.02526],
            [0.28076, 0.1208],
            [1.2401, 0.4709, 0],
        ),
        (
            "count ~ x + (1 | site) + (1 | nest) + (1 | item) + (1 | row)",
            {"family": "poisson"},
            -538.7304,
            [0.14395, 0.1094],
            [0.24396, 0.0625],
            [0.7322, 1.4128, 0, 0.2769],
        ),
        (
            "spread ~ x + (1 | site) + (1 | nest)",
            {"family": talglm.families.NegativeBinomial(2)},
            -511.5982,
            [0.13164, 0.12417],
            [0.25175, 0.07623],
            [0.9858, 0.8519],
        ),
        (
            "grade ~ x + (1 | site) + (1 | nest)",
            {"family": "ordinal"},
            -254.2585,
            [-0.61465, 1.24406, 0.22283],
            [0.3872, 0.39729, 0.15208],
            [2.2882, 1.7090],
        ),
        (
            "hits ~ x + (x | site) + (1 | nest)",
            {"reml": False},
            -509.3481,
            [2.96802, 0.17023],
            [0.26887, 0.11626],
            [1.1746, 0.133, 0.0584, 1.177, 1.5726],
        ),
    ],
)
def test_the_fit_is_that_of_r(formula, options, loglik, coef, se, variances):
    model = talglm.fit(formula, ROWS, nagq=1, **options)
    assert model.converged
    assert model.loglik == pytest.approx(loglik, abs=3e-4)
    np.testing.assert_allclose((model.coef - coef) / se, 0, atol=5e-3)
    np.testing.assert_allclose(model.se, se, rtol=3e-3)
    np.testing.assert_allclose(model.random_cov.vcov, variances, rtol=6e-3, atol=2e-4)


@pytest.mark.parametrize(
    ("setting", "value"),
    [("linalg.schur._MOST_FACTORED", 0), ("objective.curvature.cells_worth_gathering", lambda sizes: 0)],
)
def test_groups_too_large_to_factor_give_nearly_the_same_fit(setting, value, monkeypatch):
    formula, given = "count ~ x + (1 | nest) + (1 | item)", {"grp": ["nest", "item"], "var1": "1", "vcov": 1}
    options = {"family": "poisson", "nagq": 1, "random_cov": pd.DataFrame(given)}
    exact = talglm.fit(formula, ROWS, **options)
    monkeypatch.setattr(f"talglm.optimize.{setting}", value)
    assert_same_fit(talglm.fit(formula, ROWS, **options), exact, 0.02)


def test_columns_that_nearly_cancel_keep_their_errors():
    rows = ROWS.assign(year=2000 + ROWS.row % 11)
    terms = ("poly(year, 3)", "year + I(year**2) + I(year**3)")
    usual, raw = (talglm.fit(f"{BINARY} + {each}", rows, family="binomial", nagq=1) for each in terms)
    assert raw.loglik == pytest.approx(usual.loglik, abs=1e-3)
    assert raw.se["x"] == pytest.approx(usual.se["x"], rel=2e-3)
    assert raw.table().z.iloc[-1] == pytest.approx(usual.table().z.iloc[-1], abs=5e-3)


def test_a_coefficient_on_a_bound_is_an_offset():
    options = {"family": "binomial", "nagq": 1}
    held = talglm.fit(BINARY, ROWS, bounds={"x": (0.5, None)}, **options)
    offset = talglm.fit("hits > 3 ~ offset(0.5 * x) + (1 | nest)", ROWS, **options)
    np.testing.assert_allclose(held.coef, [offset.coef.iloc[0], 0.5], atol=2e-3)
    np.testing.assert_allclose(held.se, [offset.se.iloc[0], 0], rtol=3e-3)


def test_levels_of_very_many_trials_make_the_joint_mode_exact():
    rows = ROWS.assign(n=20_000)
    options = {"family": "binomial", "freq_weights": "n"}
    mode, laplace = (
        talglm.fit("cbind(hits, 6 - hits) ~ x + (1 | item)", rows, nagq=n, **options) for n in (0, 1)
    )
    assert_same_fit(laplace, mode, 2e-3)


def test_a_correction_that_is_itself_a_long_step_settles():
    model = talglm.fit("hits > 4 ~ x + (x | nest)", ROWS, family="binomial", nagq=1)
    assert model.converged
    assert model.loglik == pytest.approx(-140.1625, abs=1e-3)  # glmer's


def test_the_summary_suggests_nagq_only_where_it_matters(tmp_path):
    talglm.fit("count ~ x + (1 | row)", ROWS, family="poisson").save(tmp_path / "model.json")
    assert "nagq=1 would move" in str(talglm.load(tmp_path / "model.json").summary())
    assert "nagq" not in str(talglm.fit("count ~ x + (1 | item)", ROWS, family="poisson").summary())


def test_a_fit_is_resumed_and_only_with_its_own_nagq(tmp_path, monkeypatch):
    ROWS.to_parquet(tmp_path / "rows.parquet")
    arguments = BINARY, tmp_path / "rows.parquet"
    options = {"family": "binomial", "checkpoint": tmp_path / "fit.zip"}
    interrupted(monkeypatch, 5, *arguments, nagq=1, **options)
    with pytest.raises(talglm.TalglmError, match="nagq"):
        talglm.fit(*arguments, **options)
    resumed = talglm.fit(*arguments, nagq=1, **options)
    assert_same_fit(resumed, talglm.fit(*arguments, family="binomial", nagq=1), 1e-9)
    with pytest.raises(talglm.SpecError, match="same nagq"):
        talglm.lr_test(talglm.fit("hits > 3 ~ (1 | nest)", ROWS, family="binomial"), resumed)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (BINARY, {"nagq": 7}, "nagq must be 0 or 1"),
        (BINARY, {"nAGQ": 1}, "Write nagq="),
        (BINARY, {"reml": "no"}, "reml must be"),
        (BINARY, {"reml": True, "family": "binomial"}, "needs the gaussian family"),
        ("hits ~ x", {"nagq": 1}, "no random effects"),
        ("hits ~ x", {"reml": False}, "no random effects"),
    ],
)
def test_options_that_cannot_be_honoured_are_refused(formula, options, message):
    with pytest.raises(talglm.SpecError, match=message):
        talglm.fit(formula, ROWS, **options)
