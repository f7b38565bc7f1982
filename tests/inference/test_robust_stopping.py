"""A fit ends within `tol` of the optimum in the standard errors that it reports, however small they are."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from conftest import assert_same_fit

import talglm

TOL = 1e-3  # the default
pytestmark = pytest.mark.usefixtures("as_if_large")


def shares(n=40_000):
    """Return tiny shares that are close to their means: robust errors are far below classical ones."""
    random = np.random.default_rng(0)
    rows = pd.DataFrame({"x": random.normal(size=n), "z": random.uniform(size=n)})
    rows = rows.assign(shop=random.integers(30, size=n), week=random.integers(40, size=n))
    mean = 1e-3 * np.exp(0.5 * rows.x - rows.z + rows.shop / 30)
    return rows.assign(share=mean * random.gamma(1e4, 1e-4, n), loose=mean * random.gamma(2, 0.5, n))


ROWS = shares()


@pytest.mark.parametrize(
    ("family", "theirs"),
    [("poisson", sm.families.Poisson()), ("binomial", sm.families.Binomial())],
)
def test_tiny_shares_give_the_answer_of_statsmodels(family, theirs):
    model = talglm.fit("share ~ x + z + shop", ROWS, family=family, cov="HC0")
    reference = smf.glm("share ~ x + z + shop", ROWS, family=theirs).fit(tol=1e-14, cov_type="HC0")
    assert_same_fit(model, reference, 2 * TOL)


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("+ shop", {"link": "probit", "cov": "HC3"}),
        ("+ shop", {"link": "probit", "cov": "HC1", "solver": "irls"}),
        ("+ shop", {"cluster_by": "week", "solver": "lbfgs"}),
        ("+ shop", {"cluster_by": ["week", "shop"], "solver": "newton-stein"}),
        ("| shop + week", {"cluster_by": "week"}),
        ("| shop", {"link": "cloglog", "cov": "HC1"}),
    ],
    ids=str,
)
def test_a_fit_is_within_tol_of_a_tight_one(terms, options):
    model, tight = (
        talglm.fit(f"share ~ x + z {terms}", ROWS, family="binomial", tol=tol, **options)
        for tol in (TOL, 1e-8)
    )
    assert_same_fit(model, tight, 2 * TOL)
    assert ((model.coef - tight.coef).abs() <= TOL * tight.se).all()


@pytest.mark.parametrize(
    "options", [{"cov": "HC1", "solver": "irls"}, {"cov": "HC3"}, {"cluster_by": "week"}], ids=str
)
@pytest.mark.parametrize("family", ["quasipoisson", "tweedie"])
def test_ordinary_robust_errors_take_one_pass(family, options):
    model = talglm.fit("loose ~ x + z + shop", ROWS, family=family, **options)
    assert model.history.purpose.isin(["robust errors", "clusters"]).sum() == 1


@pytest.mark.parametrize(
    "options", [{"cov": "HC1"}, {"cov": "HC3"}, {"cluster_by": ["week", "shop"]}], ids=str
)
def test_robust_errors_beside_powers_of_the_year(options):
    rows = ROWS[:2000].assign(year=lambda rows: 2000 + rows.week % 12)
    far, near = (
        talglm.fit(f"loose ~ x + I({t}) + I(({t})^2) + I(({t})^3)", rows, **options)
        for t in ("year + 0", "year - 2005")
    )
    np.testing.assert_allclose(far.se.iloc[[1, -1]], near.se.iloc[[1, -1]], rtol=1e-5)
