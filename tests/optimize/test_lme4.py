"""Mixed models against values frozen from lme4 1.1-31 and lmerTest 3.1-3; see benchmarks/lme4.py."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import talglm

FIXTURES = Path(__file__).parents[1] / "fixtures"
CASES = json.loads((FIXTURES / "lme4.json").read_text())
ROWS = pd.read_parquet(FIXTURES / "lme4.parquet")


def fitted(seed, **options):
    case = CASES[seed]
    return talglm.fit(
        case["formula"], ROWS[ROWS.case == int(seed)], family=case["family"], weights="w", **options
    )


@pytest.mark.parametrize("seed", CASES, ids=lambda seed: f"{CASES[seed]['family']} {CASES[seed]['formula']}")
def test_small_and_singular_fits_are_lme4s(seed):
    model, lme4 = fitted(seed), CASES[seed]["lme4"]
    assert model.converged
    assert model.n_passes <= (2 if CASES[seed]["family"] == "gaussian" else 12)
    assert (model.loglik, model.aic) == pytest.approx((lme4["loglik"], lme4["aic"]), abs=2e-3)
    np.testing.assert_allclose((model.coef - lme4["coef"]) / lme4["se"], 0, atol=5e-3)
    np.testing.assert_allclose(model.se, lme4["se"], rtol=0.01)  # the likelihood is that flat
    np.testing.assert_allclose(model.table().p, lme4["p"], rtol=0.02, atol=1e-6)


@pytest.mark.parametrize("seed", [seed for seed, case in CASES.items() if "| h" in case["formula"]])
def test_conjugate_gradients_reach_a_singular_optimum_too(seed, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("talglm.optimize.linalg.schur._MOST_FACTORED", 0)
        # So few levels would not average them out.
        patch.setattr("talglm.optimize.linalg.random_effects._PROBES", 2000)
        model = fitted(seed)
    assert model.converged
    assert fitted(seed, random_cov=model.random_cov).loglik > CASES[seed]["lme4"]["loglik"] - 0.02


def test_the_summary_says_that_a_fit_is_singular():
    for seed, case in CASES.items():
        summary = fitted(seed).summary()
        assert ("is singular" in summary or "variance is zero" in summary) == case["lme4"]["singular"]


def by_arm():
    rows = pd.read_csv(FIXTURES / "rows.csv").query("site < 9")
    return rows.assign(arm=(rows.site % 3).astype(str), y=rows.amount + rows.site % 4)


def test_a_wald_test_of_a_term_between_groups_is_an_f_test(tmp_path):
    # anova(lmerTest::lmer(y ~ x + arm + (1 | site), d))
    talglm.fit("y ~ x + arm + (1 | site)", by_arm()).save(tmp_path / "model.json")
    model = talglm.load(tmp_path / "model.json")
    arm, x = model.wald_test("arm"), model.wald_test("x")
    assert (arm.statistic / arm.df, arm.pvalue) == pytest.approx((0.51249, 0.62307003), rel=1e-3)
    assert (x.statistic, x.pvalue) == pytest.approx((13.17054, 0.00046803), rel=2e-3)
    assert " 91.5 " in model.summary()
    assert x.pvalue == pytest.approx(model.table().p["x"])


@pytest.mark.parametrize("spread", [1, 1e4])
def test_in_a_balanced_design_the_test_is_that_of_the_groups_means(spread):
    random, g = np.random.default_rng(1), np.repeat(np.arange(7), 10)
    rows = pd.DataFrame(
        {"g": g, "new": g > 2, "y": spread * random.normal(size=7)[g] + random.normal(size=70)}
    )
    means = rows.groupby("g").y.mean()
    exact, row = stats.ttest_ind(means[3:], means[:3]), talglm.fit("y ~ new + (1 | g)", rows).table().iloc[1]
    assert (row.p, row.lower, row.upper) == pytest.approx(
        (exact.pvalue, *exact.confidence_interval()), rel=2e-3
    )


def test_a_group_that_the_fixed_effects_explain_changes_nothing():
    rows = by_arm()
    model, plain = (talglm.fit(f"y ~ x + C(site){more}", rows) for more in (" + (1 | site)", ""))
    assert model.converged
    assert (model.coef["x"], model.se["x"]) == pytest.approx((plain.coef["x"], plain.se["x"]))


def test_as_many_effects_as_rows_is_doubtful():
    random = np.random.default_rng(0)
    rows = pd.DataFrame({"g": np.arange(80) // 2, "t": np.arange(80) % 2, "y": random.normal(size=80)})
    with pytest.warns(talglm.DataWarning, match="80 random effects for 80 rows"):
        talglm.fit("y ~ t + (t | g)", rows)


def test_a_variance_without_a_finite_estimate_is_not_passed_off_as_converged():
    rows = pd.read_parquet(FIXTURES / "nearly-perfect.parquet")
    with pytest.warns(talglm.ConvergenceWarning, match="variance runs off to infinity"):
        assert talglm.fit("y ~ a + (a | g)", rows, family="binomial").n_passes < 20


SITES = pd.read_csv(Path(__file__).parents[1] / "fixtures" / "rows.csv")


@pytest.mark.parametrize(
    ("small", "large", "family", "statistic", "df"),
    [
        ("amount ~ x", "amount ~ x + (1 | site)", "gaussian", 130.59555, 1),
        ("amount ~ x + (1 | site)", "amount ~ x + g + (1 + x | site) + (1 | h)", "gaussian", 45.31646, 6),
        ("count ~ x + (1 | site)", "count ~ x + z + (1 | site) + (1 | g)", "poisson", 9.81402, 2),
    ],
)
def test_the_likelihood_ratio_is_that_of_anova(small, large, family, statistic, df, tmp_path):
    """From lme4 1.1-31, which refits by maximum likelihood, with nAGQ = 0."""
    talglm.fit(large, SITES, family=family).save(tmp_path / "large.json")
    found = talglm.lr_test(talglm.fit(small, SITES, family=family), talglm.load(tmp_path / "large.json"))
    assert (found.statistic, found.df) == (pytest.approx(statistic, abs=2e-3), df)


def test_mixed_models_that_cannot_be_compared_say_why():
    plain, mixed = (talglm.fit(f"amount ~ x {more}", SITES) for more in ("", "+ (1 | site)"))
    with pytest.raises(talglm.SpecError, match="lacks the random effects of site"):
        talglm.lr_test(mixed, talglm.fit("amount ~ x + g", SITES))
    with pytest.raises(talglm.SpecError, match="no maximum likelihood"):
        talglm.lr_test(plain, talglm.fit(mixed.formula, SITES, random_cov=mixed.random_cov))


def test_a_prediction_without_the_random_effects_needs_no_groups():
    model = talglm.fit("yes ~ x + (1 + z | site)", SITES, family="binomial")
    design = np.c_[np.ones(len(SITES)), SITES.x]
    found = model.predict(SITES[["x"]], "link", interval=0.95, random_effects=False)
    np.testing.assert_allclose(found["prediction"], design @ model.coef)
    errors = np.sqrt(((design @ model.cov.to_numpy()) * design).sum(axis=1))
    np.testing.assert_allclose(found["upper"] - found["prediction"], 1.959964 * errors, rtol=1e-6)
