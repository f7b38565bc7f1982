"""Powers of a variable with a far origin, against the same model in the centred variable with dummies."""

import numpy as np
import pandas as pd
import pytest
from conftest import interrupted
from numpy.testing import assert_allclose
from scipy import special

import talglm
from talglm.optimize.linalg import schur


def trends():
    """Return a panel in which each unit has a curve of its own, and a policy that follows the curves."""
    random, (unit, period, _) = np.random.default_rng(0), np.indices((6, 10, 5)).reshape(3, -1)
    bend, x = random.normal(size=6)[unit], random.normal(size=300)
    eta = bend * ((period - 4.5) / 6) ** 2 + x / 3
    return pd.DataFrame(
        {
            "unit": unit,
            "period": period,
            "x": x,
            "size": np.sin(unit),
            "policy": 1.0 * ((bend > 0) & (period > 6)),
            "y": eta + random.normal(size=300) / 3,
            "count": random.poisson(np.exp(eta + 1) * random.gamma(4, 1 / 4, 300)),
            "yes": 1 * (random.random(300) < special.expit(eta)),
            "grade": np.digitize(eta + random.logistic(size=300), [-0.5, 0.7]),
        }
    )


ROWS = trends()
CENTRED, YEARS = ROWS.assign(t=ROWS.period - 4.5), ROWS.assign(t=2001 + ROWS.period)
CUBIC, BY_UNIT = "t + I(t^2) + I(t^3)", "C(unit):t + C(unit):I(t^2)"


def assert_same_as_centred(response, terms, groups, rows, **options):
    model = talglm.fit(f"{response} ~ policy + x + {terms} | {' + '.join(groups)}", rows, **options)
    factors = " + ".join(f"C({group})" for group in groups)
    dummies = talglm.fit(f"{response} ~ {factors} + policy + x + {terms}", CENTRED, **options)
    assert (model.converged, model.aliased, model.df_resid) == (True, dummies.aliased, dummies.df_resid)
    slopes = ["policy", "x"]
    assert_allclose((model.coef - dummies.coef)[slopes] / dummies.se[slopes], 0, atol=1e-3)
    assert_allclose(model.se[slopes], dummies.se[slopes], rtol=1e-3)
    assert_allclose(model.predict(rows), dummies.predict(CENTRED), atol=1e-3)


@pytest.mark.parametrize(
    ("response", "options"),
    [
        ("y", {"cov": "HC1"}),
        ("count", {"family": "negative-binomial"}),
        ("yes", {"family": "binomial", "link": "probit", "cov": "observed"}),
        ("grade", {"family": "ordinal"}),
    ],
    ids=str,
)
@pytest.mark.parametrize(("terms", "groups"), [(f"size + {CUBIC}", ["unit"]), (BY_UNIT, ["unit", "period"])])
def test_powers_of_the_year_beside_absorbed_effects(terms, groups, response, options):
    assert_same_as_centred(response, terms, groups, YEARS, **options)


@pytest.mark.parametrize("most_factored", [0, 3000], ids=["iterated", "factored"])
def test_squared_seconds_on_tall_data(most_factored, as_if_large, monkeypatch):
    monkeypatch.setattr(schur, "_MOST_FACTORED", most_factored)
    rows = ROWS.assign(t=1.7e9 + 86_400 * ROWS.period)
    assert_same_as_centred("count", BY_UNIT, ["unit", "period"], rows, family="poisson", cov="HC0")


WITHOUT_QR = [
    ("grade", "", {"family": "ordinal"}),
    ("grade", "", {"family": "multinomial", "cov": "HC0"}),
    ("count", "", {"family": "negative-binomial", "cov": "HC3"}),
    ("y", "+ (x | unit)", {}),
    ("count", "+ (1 | unit) + (1 | period)", {"family": "poisson"}),
    ("count", "+ (1 | unit)", {"family": "negative-binomial"}),
]


@pytest.mark.parametrize(("response", "groups", "options"), WITHOUT_QR, ids=str)
def test_powers_of_the_year_in_models_without_qr(response, groups, options):
    formula = f"{response} ~ x + I(2 * x) + {CUBIC} {groups}"
    far, near = (talglm.fit(formula, rows, **options) for rows in (YEARS, CENTRED))
    assert (far.converged, far.aliased, far.df_resid) == (True, near.aliased, pytest.approx(near.df_resid))
    assert_allclose(far.loglik, near.loglik, rtol=1e-6)
    assert_allclose(far.deviance, near.deviance, rtol=1e-4)  # it moves with theta, which is within tol
    assert_allclose(far.predict(YEARS), near.predict(CENTRED), atol=1e-3)
    same = [name for name in far.coef.index if name.endswith(("x", "3)"))]
    assert_allclose(far.table().loc[same], near.table().loc[same], rtol=1e-3, atol=1e-6)
    for ours, centred in zip(far._record.effect_covariances, near._record.effect_covariances, strict=True):
        assert_allclose(ours, centred, rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize(("response", "family"), [("grade", "multinomial"), ("count", "negative-binomial")])
def test_powers_of_the_year_in_a_table_of_deviances(response, family, as_if_large):
    formula = f"{response} ~ x + {CUBIC} + policy"
    far, near = (talglm.fit(formula, rows, family=family).anova(rows) for rows in (YEARS, CENTRED))
    assert_allclose(far.deviance, near.deviance, atol=1e-2)


@pytest.mark.parametrize("family", ["ordinal", "multinomial"])
def test_separated_classes_beside_powers_of_the_year(family):
    def fitted(rows):
        rows = rows.assign(rare=1.0 * ((rows.grade == 2) & (rows.index % 9 == 0)))
        with pytest.warns(talglm.SeparationWarning):
            return talglm.fit(f"grade ~ rare + x + {CUBIC}", rows, family=family)

    far, near = fitted(YEARS), fitted(CENTRED)
    assert (far.converged, far.separated) == (True, near.separated)
    assert_allclose([far.deviance, far.se.iloc[-1]], [near.deviance, near.se.iloc[-1]], rtol=1e-4)


def test_the_observed_information_of_a_fit_by_qr():
    options = {"family": "binomial", "link": "cloglog", "cov": "observed"}
    far, near = (talglm.fit(f"yes ~ x + {CUBIC}", rows, **options) for rows in (YEARS, CENTRED))
    assert_allclose(far.se.iloc[[1, -1]], near.se.iloc[[1, -1]], rtol=1e-4)


def test_columns_are_not_aliased_for_want_of_passes():
    with pytest.raises(talglm.FitError, match="Raise max_passes, or centre"):
        talglm.fit(f"y ~ {CUBIC} | unit", YEARS, max_passes=2)


def test_a_fit_in_whitened_columns_resumes_to_the_bit(tmp_path, monkeypatch):
    formula, options = f"count ~ x + {CUBIC} | unit", {"family": "poisson", "cov": "HC1"}
    whole = talglm.fit(formula, YEARS, **options)
    for after in (whole.n_passes - 3, whole.n_passes - 1):
        options["checkpoint"] = tmp_path / f"after-{after}"
        interrupted(monkeypatch, after, formula, YEARS, **options)
        model = talglm.fit(formula, YEARS, **options)
        assert model._record.resumed_from_pass == after
        assert model.table().equals(whole.table())


def test_a_collinear_column_that_only_one_class_penalises_is_aliased_in_the_other():
    formula = f"grade ~ {CUBIC} + x + size + I(x + 2 * size)"
    names = ["1~I(t ** 2)", "1~I(x + 2 * size)"]
    penalty = talglm.Quadratic(pd.DataFrame([[1e9, 2e4], [2e4, 2.0]], names, names))
    model = talglm.fit(formula, YEARS, family="multinomial", penalty=penalty)
    assert model.converged
    assert model.aliased == ("2~I(x + 2 * size)",)
