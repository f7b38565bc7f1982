"""A path's default strengths reach the best one in any units, and a grid that ends too soon is a warning."""

import numpy as np
import pandas as pd
import pytest
from conftest import make_rows
from numpy.testing import assert_allclose

import talglm
from talglm.estimators import GLMRegressorCV

ROWS = make_rows(1500)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("amount ~ I(1e7 * x) + z + g", {}),
        ("amount ~ I(1e-7 * x) + z + g", {"l1_ratio": 0}),
        ("I(1e6 * amount) ~ x + z + g", {"l1_ratio": 0.5, "standardize": True}),
        ("I(1e6 * amount) ~ x + z + g", {"l1_ratio": 0}),
        ("I(amount + 1e6 * z) ~ x + z + g", {}),
        ("count ~ x + I(1e6 * z) + g", {"family": "poisson", "l1_ratio": 0.5}),
        ("grade ~ I(1e6 * x) + g", {"family": "multinomial"}),
    ],
    ids=str,
)
def test_the_grid_ends_within_a_standard_error_of_no_penalty(formula, options):
    found = talglm.fit_path(formula, ROWS, alphas=4, folds=None, **options)
    plain = talglm.fit(formula, ROWS, family=options.get("family", "gaussian"))
    assert len(found.coef) == 4
    assert_allclose((found.coef.iloc[-1] - plain.coef) / plain.se, 0, atol=0.2)


def test_a_ridge_starts_near_zero_with_a_tiny_response():
    found = talglm.fit_path("I(amount / 1e9) ~ x", ROWS, l1_ratio=0, alphas=4, folds=None)
    assert found.coef.x.iloc[0] < 0.01 * found.coef.x.iloc[-1]


def test_the_grid_goes_on_where_few_of_many_columns_have_entered():
    random = np.random.default_rng(0)
    x = random.normal(size=(40, 60))
    rows = pd.DataFrame(x).add_prefix("x").assign(y=1e4 * x[:, 0] + x[:, 1] + 0.1 * random.normal(size=40))
    assert talglm.fit_path("y ~ .", rows, alphas=12, folds=3).best.coef.x1 == pytest.approx(1, abs=0.15)
    with pytest.warns(talglm.DataWarning, match="Add weaker"):
        talglm.fit_path("y ~ .", rows, alphas=[5000, 500], folds=3)


def test_an_estimator_finds_slopes_in_dollars():
    estimator = GLMRegressorCV(l1_ratio=0.5, alphas=8, cv=3).fit(ROWS[["x", "z"]], 1e5 * ROWS.amount)
    assert_allclose(estimator.coef_, 1e5 * talglm.fit("amount ~ x + z", ROWS).coef[1:], rtol=0.1)


@pytest.mark.parametrize("alphas", [[0.3, 0.1], [100, 10]], ids=["falling", "level"])
def test_strengths_that_end_too_soon_are_a_warning(alphas):
    with pytest.warns(talglm.DataWarning, match=f"the weakest, {alphas[-1]},"):
        talglm.fit_path("amount ~ x + z + g", ROWS, alphas=alphas)


def test_a_best_strength_that_is_as_good_as_none_is_no_warning():
    assert talglm.fit_path("amount ~ x + z", ROWS, alphas=[0.1, 1e-4]).best_alpha == 1e-4


def test_the_first_strength_of_tall_data_is_right_under_a_link_that_is_not_canonical(as_if_large):
    random = np.random.default_rng(0)
    rows = pd.DataFrame({"x": random.normal(size=80), "e": random.uniform(0.1, 2, 80)})
    rows["y"] = random.gamma(random.poisson(rows.e * np.exp(0.5 * rows.x)))
    path = talglm.fit_path("y ~ x", rows, family="tweedie", exposure="e", alphas=2, folds=None)
    mean = rows.e * (rows.y / rows.e**0.5).sum() / (rows.e**0.5).sum()  # of the model without the slope
    gradient = (rows.x * (rows.y - mean) / mean**0.5).mean()
    assert path.coef.index[0] == pytest.approx(abs(gradient), rel=1e-3)
