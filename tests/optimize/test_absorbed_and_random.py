"""Random effects beside absorbed ones give the fit of random effects beside dummies."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import talglm
from talglm.optimize.linalg import schur


def make_rows(n=1500):
    random = np.random.RandomState(1)
    sizes = {"firm": 30, "year": 4, "site": 12, "item": 60}
    rows = pd.DataFrame({name: random.randint(size, size=n) for name, size in sizes.items()})
    rows = rows.assign(x=random.normal(size=n) + rows.firm / 30, z=random.normal(size=n))
    eta = 0.3 * rows.x + sum(0.4 * random.normal(size=size)[rows[name]] for name, size in sizes.items())
    eta += 0.3 * random.normal(size=30)[rows.firm] * rows.z
    return rows.assign(
        amount=eta + random.normal(size=n),
        count=random.poisson(np.exp(eta)),
        hit=random.binomial(1, special.expit(eta)),
        spread=random.poisson(random.gamma(2, np.exp(eta) / 2)),
        grade=np.digitize(eta + random.logistic(size=n), [-1, 1]),
        size=rows.firm % 3 * 1.5,
        date=2000 + rows.z,
    )


ROWS = make_rows()


def both(terms, absorbed, **options):
    dummies = " + ".join(f"C({name})" for name in absorbed.split(" + "))
    left, right = terms.split("~")
    return (
        talglm.fit(f"{terms} | {absorbed}", ROWS, **options),
        talglm.fit(f"{left} ~ {dummies} + {right}", ROWS, **options),
    )


@pytest.mark.parametrize(
    ("terms", "absorbed", "options"),
    [
        ("amount ~ x + (1 | site)", "firm", {}),
        ("amount ~ x + size + (1 | item) + (z | site)", "firm + year", {}),
        ("amount ~ x + z + (0 + z | firm)", "firm", {"reml": False}),
        ("amount ~ x + date + I(date**2) + I(date**3) + (1 | site)", "firm", {}),
        ("count ~ x + (1 | item)", "firm + year", {"family": "poisson"}),
        ("count ~ x + s(z, k=5) + (1 | site)", "firm", {"family": "poisson"}),
        ("hit ~ x + (1 | site) + (1 | item)", "year", {"family": "binomial", "link": "probit"}),
        ("spread ~ x + (1 | site)", "firm", {"family": "negative-binomial"}),
        ("grade ~ x + (1 | site)", "year", {"family": "ordinal"}),
    ],
)
def test_they_equal_dummies(terms, absorbed, options, tmp_path):
    model, dummies = both(terms, absorbed, **options)
    model.save(tmp_path / "model.json")
    model = talglm.load(tmp_path / "model.json")
    assert model.converged
    assert model.aliased == dummies.aliased
    assert abs(model.coef["x"] - dummies.coef["x"]) < 3e-3 * dummies.se["x"]
    assert model.se["x"] == pytest.approx(dummies.se["x"], rel=2e-3)
    assert_allclose(model.random_cov.vcov, dummies.random_cov.vcov, rtol=5e-3, atol=1e-4)
    assert model.df_resid == pytest.approx(dummies.df_resid, abs=0.02)
    for options in ({}, {"random_effects": False}):
        found, expected = (each.predict(ROWS, kind="link", **options) for each in (model, dummies))
        assert np.ptp(found - expected) < 5e-3
    if not (terms.startswith("amount") and "+" in absorbed):
        assert model.loglik == pytest.approx(dummies.loglik, abs=5e-3)


@pytest.mark.parametrize("response", ["amount", "count"])
def test_they_are_near_dummies_by_conjugate_gradients(monkeypatch, response):
    family = "poisson" if response == "count" else "gaussian"
    _, dummies = both(f"{response} ~ x + (1 | item)", "firm + year", family=family)
    monkeypatch.setattr(schur, "_MOST_FACTORED", 0)
    model = talglm.fit(f"{response} ~ x + (1 | item) | firm + year", ROWS, family=family)
    assert model.converged
    assert abs(model.coef["x"] - dummies.coef["x"]) < 0.02 * dummies.se["x"]
    assert_allclose(model.random_cov.vcov, dummies.random_cov.vcov, rtol=0.03)


def test_a_new_level_has_a_random_effect_of_zero_but_no_absorbed_one():
    model = talglm.fit("count ~ x + (1 | site) | firm", ROWS, family="poisson")
    new = ROWS.head(3).assign(site=99)
    assert_allclose(model.predict(new), model.predict(new, random_effects=False))
    with pytest.raises(talglm.DataError, match="firm has the level '99'"):
        model.predict(new.assign(firm=99))
    assert (list(model.fixed_effects), list(model.random_effects)) == (["firm"], ["site"])
    again = talglm.fit(model.formula, ROWS, family="poisson", start=model)
    assert_allclose(again.coef, model.coef, rtol=1e-3)
    assert again.n_passes < model.n_passes
