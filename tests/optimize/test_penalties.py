import glum
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from conftest import make_rows
from sklearn.linear_model import LogisticRegression

import talglm
from talglm import ElasticNet, Quadratic


@pytest.mark.parametrize("l1_ratio", [0, 0.5, 1])
@pytest.mark.parametrize(
    ("response", "family"),
    [("amount", "gaussian"), ("yes", "binomial"), ("count", "poisson"), ("amount", "gamma")],
)
def test_elastic_net_agrees_with_glum(response, family, l1_ratio, rows):
    formula = f"{response} ~ I(100 * x + 50) + z + g + h + C(k)"
    model = talglm.fit(formula, rows, family=family, weights="w", penalty=ElasticNet(0.01, l1_ratio))
    x, y, names = talglm.design_arrays(formula, rows)
    peer = glum.GeneralizedLinearRegressor(family=family, alpha=0.01, l1_ratio=l1_ratio, gradient_tol=1e-10)
    peer.fit(x.compute(), y.compute(), sample_weight=rows.w)
    np.testing.assert_allclose(model.coef, [peer.intercept_, *peer.coef_], atol=1e-7)
    assert list(model.coef[names] == 0) == list(peer.coef_ == 0)
    assert model.se.isna().all() == (l1_ratio > 0) == ("No standard errors are given" in model.summary())


def test_without_an_intercept_every_level_is_penalised(rows):
    x, y, _ = talglm.design_arrays("amount ~ 0 + g + z", rows)
    peer = glum.GeneralizedLinearRegressor(alpha=0.1, l1_ratio=0.5, fit_intercept=False, gradient_tol=1e-10)
    model = talglm.fit("amount ~ 0 + g + z", rows, penalty=ElasticNet(0.1, 0.5))
    np.testing.assert_allclose(model.coef, peer.fit(x.compute(), y.compute()).coef_, atol=1e-6)


def test_a_lasso_takes_about_as_many_passes_as_no_penalty(as_if_large):
    rows = make_rows(100_000)
    plain, lasso = (
        talglm.fit("yes ~ x + z + g + C(site)", rows, family="binomial", penalty=p)
        for p in (None, ElasticNet(3e-4, 1))
    )
    assert 0 < (lasso.coef == 0).sum() < len(lasso.coef) - 2
    assert lasso.n_passes <= plain.n_passes + 1


@pytest.mark.parametrize("l1_ratio", [0, 1])
def test_collinear_columns_and_separation_under_a_penalty(l1_ratio, rows):
    rows = pd.concat([rows, rows.head(30).assign(g="never", yes=0)])
    model = talglm.fit("yes ~ x + I(x + 0) + g", rows, family="binomial", penalty=ElasticNet(1e-4, l1_ratio))
    assert (model.converged, model.aliased, model.separated) == (True, (), ())
    assert model.predict(rows).mean() == pytest.approx(rows.yes.mean())


@pytest.mark.parametrize("solver", ["auto", "newton-stein", "leverage", "fixed-hessian", "lbfgs"])
def test_the_scale_of_scikit_learn(solver, rows):
    peer = LogisticRegression(C=0.01, tol=1e-12, solver="newton-cholesky").fit(rows[["x", "z"]], rows.yes)
    model = talglm.fit(
        "yes ~ x + z", rows, family="binomial", penalty=ElasticNet(1 / (0.01 * len(rows))), solver=solver
    )
    np.testing.assert_allclose(model.coef, [*peer.intercept_, *peer.coef_[0]], atol=1e-8)


def test_a_quadratic_penalty_has_its_closed_form(rows):
    p = 500.0 * np.array([[1, 0, 0, 0], [0, 1, -1, 0], [0, -1, 1, 0], [0, 0, 0, 0]])
    x, names = np.column_stack([np.ones(len(rows)), rows[["x", "z", "w"]]]), ["Intercept", "x", "z"]
    inverse = np.linalg.inv(x.T @ x + p)
    for form in (p, scipy.sparse.coo_matrix(p), pd.DataFrame(p[:3, :3], names, names).iloc[::-1]):
        model = talglm.fit("amount ~ x + z + w", rows, penalty=Quadratic(form))
        np.testing.assert_allclose(model.coef, inverse @ x.T @ rows.amount)
        np.testing.assert_allclose(model.cov, model.dispersion * inverse)
        assert model.df_resid == pytest.approx(len(rows) - np.trace(inverse @ x.T @ x))


@pytest.mark.parametrize("family", ["ordinal", "multinomial"])
def test_a_strong_lasso_on_classes_leaves_only_their_shares(family, rows):
    model = talglm.fit("grade ~ x + g", rows, family=family, penalty=ElasticNet(1.0, 1.0))
    assert (model.coef != 0).sum() == 3
    np.testing.assert_allclose(
        model.predict(rows).iloc[0], rows.grade.value_counts(normalize=True).sort_index()
    )


@pytest.mark.parametrize(
    ("make", "options", "says"),
    [
        (lambda: ElasticNet(-1), {}, "alpha"),
        (lambda: ElasticNet(1, 2), {}, "l1_ratio"),
        (lambda: 0.1, {}, "ElasticNet"),
        (lambda: Quadratic([[1, 2], [2, 1]]), {}, "semi-definite"),
        (lambda: Quadratic([[1, 1], [0, 1]]), {}, "symmetric"),
        (lambda: Quadratic([1, 1]), {}, "square"),
        (lambda: Quadratic(np.eye(3)), {}, "2 coefficients"),
        (lambda: Quadratic(pd.DataFrame([[1]], ["xx"], ["xx"])), {}, "Did you mean 'x'"),
        (lambda: ElasticNet(1, 1), {"solver": "lbfgs"}, "does not support L1"),
        (lambda: ElasticNet(1, 1), {"cov": "HC1"}, "Not supported"),
        (lambda: ElasticNet(1), {"solver": "subsample"}, "does not support"),
    ],
)
def test_bad_penalties(make, options, says, rows):
    with pytest.raises(talglm.SpecError, match=says):
        talglm.fit("amount ~ x", rows, penalty=make(), **options)
