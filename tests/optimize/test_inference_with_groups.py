"""Tables of deviances, score tests and leverage-corrected errors in models with groups."""

import numpy as np
import pandas as pd
import pytest
from conftest import make_rows
from test_laplace import ROWS as NESTS

import talglm

ROWS = make_rows(400).assign(firm=lambda rows: rows.index % 7, size=lambda rows: rows.site % 3)


@pytest.mark.parametrize(
    ("start", "options"),
    [
        ("amount ~ x + g", {"weights": "w"}),
        ("amount ~ x + I(2 * x) + size", {}),  # without x, the column that it hid gains a coefficient
        ("I(count * (g != 'd')) ~ x + g", {"family": "poisson", "freq_weights": "k"}),
    ],
)
@pytest.mark.filterwarnings("ignore::talglm.SeparationWarning")
def test_absorbed_effects_equal_dummies(start, options):
    response, terms = start.split("~")
    formulas = f"{start} {{}} | site + firm", f"{response} ~ C(site) + C(firm) + {terms} {{}}"
    absorbed, dummies = (talglm.fit(each.format(""), ROWS, cov="HC3", **options) for each in formulas)
    np.testing.assert_allclose(absorbed.se, dummies.se[absorbed.se.index], rtol=1e-4)
    for table in (talglm.Model.drop1, talglm.Model.anova):
        found = table(absorbed, ROWS)[1:]
        np.testing.assert_allclose(found, table(dummies, ROWS).loc[found.index], atol=1e-4)
    found = talglm.score_test(absorbed, formulas[0].format("+ z + h"), ROWS)
    expected = talglm.score_test(dummies, formulas[1].format("+ z + h"), ROWS)
    assert (found.statistic, found.df) == pytest.approx((expected.statistic, expected.df), rel=1e-5)


def test_a_score_test_needs_the_same_absorbed_groups():
    with pytest.raises(talglm.SpecError, match="same groups"):
        talglm.score_test(talglm.fit("amount ~ x | site", ROWS), "amount ~ x + z | site + firm", ROWS)


# From lme4 1.1-31: drop1(glmer(formula, rows, poisson), test = "Chisq"), and likewise of lmer.
@pytest.mark.parametrize(
    ("response", "options", "aic", "statistic"),
    [
        ("count", {"family": "poisson", "nagq": 1}, [1141.5024, 1142.2040, 1171.3481], [2.70155, 33.84572]),
        ("hits", {}, [986.0971, 984.3607, 1033.5265], [0.26359, 51.42947]),
    ],
)
def test_drop1_of_a_mixed_model_is_that_of_lme4(response, options, aic, statistic):
    table = talglm.fit(f"{response} ~ x + C(grade) + (1 | site) + (1 | nest)", NESTS, **options).drop1(NESTS)
    np.testing.assert_allclose(table.aic, aic, atol=1e-3)
    np.testing.assert_allclose(table.statistic[1:], statistic, atol=1e-3)


def test_given_variances_stay_as_they_are_in_every_model():
    options = {"family": "poisson", "random_cov": pd.DataFrame({"grp": ["site"], "var1": "1", "vcov": 0.3})}
    small, large = (talglm.fit(f"count ~ {terms} + (1 | site)", NESTS, **options) for terms in ("1", "x"))
    assert large.anova(NESTS).statistic["x"] == pytest.approx(
        talglm.lr_test(small, large).statistic, abs=0.01
    )


def make_jobs(moving):
    """Workers of four rows, in each of which they are away from their own firm with this chance."""
    random = np.random.default_rng(0)
    worker = np.arange(4000) // 4
    firm = np.where(random.random(4000) < moving, random.integers(50, size=4000), worker % 50)
    x, noise = random.normal(size=(2, 4000))
    return pd.DataFrame({"worker": worker, "firm": firm, "x": x[worker + 7 * firm], "y": noise})


def test_leverages_are_estimated_only_where_levels_are_well_linked(monkeypatch):
    formula = "y ~ x | worker + firm"
    exact = talglm.fit(formula, make_jobs(0.8), cov="HC3")
    monkeypatch.setattr("talglm.optimize.linalg.leverage_blocks._MOST_ABSORBED_PAIRS", 0)
    np.testing.assert_allclose(talglm.fit(formula, make_jobs(0.8), cov="HC3").se, exact.se, rtol=2e-3)
    with pytest.raises(talglm.FitError, match="too few links"):
        talglm.fit(formula, make_jobs(0.03), cov="HC3")


@pytest.mark.filterwarnings("ignore:Dropped")
def test_the_only_link_between_two_sets_of_levels_changes_no_error():
    apart = pd.concat([ROWS[:200], ROWS[200:].assign(site=ROWS.site + 100, firm=ROWS.firm + 100)])
    linked = pd.concat([apart, ROWS[:1].assign(firm=100, x=3.0)])
    first, second = (talglm.fit("amount ~ x | site + firm", rows, cov="HC3") for rows in (apart, linked))
    np.testing.assert_allclose(first.se, second.se, rtol=1e-4)
