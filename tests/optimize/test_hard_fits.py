"""Fits that break GLM software: collinearity, ill-conditioning, separation, bad starts and limits."""

from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from conftest import assert_same_fit, make_rows
from scipy import optimize, special

import talglm

EXACT = [
    "auto",
    "irls",
    "newton",
    "newton-stein",
    "leverage",
    "fixed-hessian",
    "bfgs",
    "lbfgs",
    "gradient-descent",
]


@pytest.fixture(params=["small", "tall"])
def rows(request):
    if request.param == "tall":
        request.getfixturevalue("as_if_large")
    return make_rows(2000 if request.param == "small" else 12_000)


def assert_others_match(model, plain, names=None):
    names = plain.coef.index if names is None else names
    assert model.converged
    np.testing.assert_allclose((model.coef[names] - plain.coef[names]) / plain.se[names], 0, atol=2e-3)
    np.testing.assert_allclose(model.se[names], plain.se[names], rtol=2e-3)


@pytest.mark.parametrize("solver", EXACT)
def test_later_collinear_columns_are_aliased(solver, rows):
    rows = rows.assign(
        total=rows.x + 3 * rows.z,
        same=np.where(rows.k > 1, 0.3, 0.1 + 0.2),
        zero=0.0,
        twin=rows.g.isin(["a", "b"]).map(str),
    )
    model = talglm.fit(
        "yes ~ x + same + z + total + g + zero + twin + w",
        rows,
        family="binomial",
        solver=solver,
        max_passes=400,
    )
    plain = talglm.fit("yes ~ x + z + g + w", rows, family="binomial")
    assert model.aliased == ("same", "total", "zero", "twin[T.True]")
    assert model.coef[list(model.aliased)].isna().all()
    assert_others_match(model, plain)
    assert (model.df_resid, model.aic) == pytest.approx((plain.df_resid, plain.aic))
    np.testing.assert_allclose(model.predict(rows), plain.predict(rows), atol=1e-4)


@pytest.mark.parametrize(
    ("response", "family", "more"),
    [
        ("grade", "ordinal", ""),
        ("grade", "multinomial", ""),
        ("spread", "negative-binomial", ""),
        ("amount", "gaussian", "+ (1 | site)"),
    ],
)
def test_aliasing_in_every_kind_of_model(response, family, more, rows):
    rows = rows.assign(amount=rows.amount + rows.site % 3)
    model = talglm.fit(f"{response} ~ x + I(2 * x + 1) + g {more}", rows, family=family)
    assert {name.split("~")[-1] for name in model.aliased} == {"I(2 * x + 1)"}
    assert_others_match(model, talglm.fit(f"{response} ~ x + g {more}", rows, family=family))


def test_aliased_columns_stay_at_zero_through_long_steps(rows):
    """A level of one row leaves its slope aliased, and a large effect makes the first steps long."""
    alone = rows.head(6).assign(g=[f"only {i}" for i in range(6)], count=[1, 3, 30, 200, 900, 5000])
    more = pd.concat([rows, alone])
    model = talglm.fit("count ~ z * g", more, family="poisson")
    assert len(model.aliased) == 6
    np.testing.assert_allclose(model.predict(alone), alone["count"], rtol=1e-4)


def test_empty_cells_and_more_columns_than_rows(rows):
    model = talglm.fit("amount ~ g * h", rows[(rows.g != "d") | (rows.h == "u")])
    assert model.aliased == ("g[T.d]:h[T.v]",)
    model = talglm.fit("amount ~ x + z + w + site", rows[:3])
    assert (model.aliased, model.df_resid) == (("w", "site"), 0)
    np.testing.assert_allclose(model.predict(rows[:3]), rows.amount[:3])


def exact_least_squares(x, y):
    """The normal equations in rational arithmetic."""
    x, y = (np.vectorize(Fraction)(values) for values in (x, y))
    system = np.column_stack([x.T @ x, x.T @ y, np.eye(x.shape[1], dtype=int).astype(object)])
    for j in range(x.shape[1]):
        system[j] /= system[j, j]
        others = np.arange(x.shape[1]) != j
        system[others] -= np.outer(system[others, j], system[j])
    coef = system[:, x.shape[1]]
    variance = ((y - x @ coef) ** 2).sum() / (len(y) - len(coef))
    return coef.astype(float), np.sqrt((variance * np.diag(system[:, x.shape[1] + 1 :])).astype(float))


@pytest.mark.parametrize("row_group", [3, 80])
@pytest.mark.parametrize("solver", ["auto", "newton-stein", "lbfgs"])
def test_a_polynomial_of_degree_ten(solver, row_group, tmp_path):
    random = np.random.default_rng(0)
    x = random.uniform(-9, -3, 80)
    rows = pd.DataFrame({f"p{k}": x**k for k in range(1, 11)}).assign(
        y=np.sin(2 * x) + 0.003 * random.normal(size=80)
    )
    rows.to_parquet(tmp_path / "rows.parquet", row_group_size=row_group)
    model = talglm.fit("y ~ .", talglm.read_parquet(tmp_path, chunk_bytes=1), solver=solver)
    coef, se = exact_least_squares(np.column_stack([np.ones(80), rows.iloc[:, :10]]), rows.y.to_numpy())
    assert model.converged
    np.testing.assert_allclose(model.coef, coef, rtol=2e-6)
    np.testing.assert_allclose(model.se, se, rtol=1e-5)


@pytest.mark.parametrize(
    ("response", "options"),
    [
        ("yes", {"family": "binomial"}),
        ("yes", {"family": "binomial", "link": "probit"}),
        ("amount", {"family": "gamma"}),
    ],
)
def test_nearly_collinear_columns_are_kept(response, options, rows):
    plain = talglm.fit(f"{response} ~ x + z + g", rows, **options)
    model = talglm.fit(f"{response} ~ x + near + g", rows.assign(near=rows.x + 1e-8 * rows.z), **options)
    assert not model.aliased
    assert not model.separated
    assert_others_match(model, plain, ["g[T.b]"])
    assert 1e-8 * model.table().loc["near", ["estimate", "se"]].to_numpy() == pytest.approx(
        plain.table().loc["z", ["estimate", "se"]].to_numpy(), rel=2e-3
    )


def fit_separated(formula, rows, **options):
    with pytest.warns(talglm.SeparationWarning):
        return talglm.fit(formula, rows, **options)


@pytest.mark.parametrize("solver", EXACT)
def test_a_level_without_events(solver, rows):
    more = pd.concat([rows, rows.head(40).assign(g="rare", yes=0)])
    model = fit_separated("yes ~ x + g", more, family="binomial", solver=solver, max_passes=200)
    plain = talglm.fit("yes ~ x + g", rows, family="binomial")
    assert model.separated == ("g[T.rare]",)
    assert_others_match(model, plain)
    assert model.deviance == pytest.approx(plain.deviance)
    assert model.predict(more).iloc[-1] < 1e-9
    assert solver != "auto" or model.n_passes <= 10


@pytest.mark.parametrize(
    ("response", "value", "options"),
    [
        ("yes", 1, {"family": "binomial", "link": "probit"}),
        ("yes", 1, {"family": "binomial", "link": "cloglog"}),
        ("yes", 0, {"family": "binomial", "link": "cauchit"}),
        ("yes", 0, {"family": "binomial", "solver": "irls", "link": "cloglog"}),
        ("count", 0, {"family": "poisson", "exposure": "z"}),
        ("spread", 0, {"family": "negative-binomial"}),
        ("cost", 0, {"family": "tweedie"}),
        ("grade", 3, {"family": "ordinal"}),
    ],
)
def test_a_reference_level_without_events(response, value, options, rows):
    more = pd.concat([rows, rows.head(2).assign(g="A base", **{response: value})])
    model = fit_separated(f"{response} ~ x + g", more, **options)
    plain = talglm.fit(f"{response} ~ x + g", rows, **options)
    assert set(model.coef.index) - set(model.separated) == {"x"}
    assert_others_match(model, plain, ["x"])
    np.testing.assert_allclose(model.predict(rows), plain.predict(rows), rtol=1e-3)
    assert model.n_passes <= 14


def test_separated_rows_stay_away_while_the_other_coefficients_move(rows):
    more = pd.concat([rows, rows.head(9).assign(g="rare", count=0)])
    plain = talglm.fit("count ~ 0 + g + x", rows, family="poisson")
    for sign in (1, -1):
        model = fit_separated("count ~ 0 + g + x", more.assign(x=more.x + sign * 1e5), family="poisson")
        assert_others_match(model, plain, ["x"])


def test_a_class_that_one_level_never_has(rows):
    model = fit_separated("grade ~ x + g", rows[(rows.g != "d") | (rows.grade != 2)], family="multinomial")
    assert (model.converged, model.separated) == (True, ("2~g[T.d]",))


def test_separation_by_a_number_and_by_a_combination(rows):
    dose = rows.z * (rows.k == 1) * rows.yes
    plain = talglm.fit("yes ~ x", rows[dose == 0], family="binomial")
    model = fit_separated("yes ~ x + dose", rows.assign(dose=dose), family="binomial")
    assert model.separated == ("dose",)
    assert_others_match(model, plain, ["x"])
    model = fit_separated("yes ~ x + w + both", rows.assign(both=rows.w + dose), family="binomial")
    assert {"w", "both"} <= set(model.separated) and "x" not in model.separated


@pytest.mark.parametrize("solver", EXACT)
@pytest.mark.parametrize("formula", ["I(x + z > 2) ~ x + z + g", "I(g == 'b') ~ g"])
def test_complete_separation_suggests_a_penalty(formula, solver, rows):
    with pytest.raises(talglm.FitError, match="penalty"):
        talglm.fit(formula, rows, family="binomial", solver=solver)


def test_a_penalty_mends_complete_separation(rows):
    assert talglm.fit("I(x > 0) ~ x + g", rows, family="binomial", penalty=talglm.ElasticNet(1e-6)).converged


@pytest.mark.parametrize(
    ("value", "family"),
    [(0, "binomial"), (1, "binomial"), ("no", "binomial"), (0, "poisson"), (0, "tweedie"), (2, "ordinal")],
)
def test_a_response_without_a_finite_estimate(value, family, rows):
    with pytest.raises(talglm.FitError, match="every row"):
        talglm.fit("y ~ x", rows.assign(y=value), family=family)


def test_strong_effects_and_exact_fits_are_not_separation(rows):
    rows["steep"] = (np.random.default_rng(0).logistic(size=len(rows)) < 60 * rows.x).astype(int)
    assert_same_fit(
        talglm.fit("steep ~ x", rows, family="binomial"),
        smf.glm("steep ~ x", rows, family=sm.families.Binomial()).fit(tol=1e-12),
        2e-3,
    )
    for family in ("gaussian", "poisson", "gamma", "quasipoisson"):
        model = talglm.fit("exp(1 + 2 * x) ~ x + g", rows, family=family, link="log")
        assert model.converged
        np.testing.assert_allclose(model.coef, [1, 2, 0, 0, 0], atol=1e-5)
    assert talglm.fit("y ~ x", rows.assign(y=0.0)).coef.tolist() == [0, 0]


@pytest.mark.parametrize(
    ("response", "family"),
    [("count", "poisson"), ("yes", "binomial"), ("amount", "gamma"), ("grade", "ordinal")],
)
@pytest.mark.parametrize(
    ("offset", "name", "shift"), [("800 + 0 * x", "Intercept", 800), ("30 * x", "x", 30)]
)
def test_large_offsets(response, family, offset, name, shift, rows):
    model = talglm.fit(f"{response} ~ x + g", rows, family=family, offset=offset)
    expected = talglm.fit(f"{response} ~ x + g", rows, family=family).coef
    expected[expected.index == name] -= shift
    if name == "Intercept":
        expected[expected.index.str.contains("|", regex=False)] += shift
    assert model.converged
    np.testing.assert_allclose(model.coef, expected, atol=1e-3)
    assert model.null_deviance > model.deviance


@pytest.mark.parametrize("family", ["poisson", "tweedie", "binomial"])
def test_a_response_that_is_nearly_all_zero(family, rows):
    rows["y"] = 1.0 * (rows.index >= len(rows) - 3)
    model = talglm.fit("y ~ x", rows, family=family)
    assert model.converged
    assert model.predict(rows).sum() == pytest.approx(3, rel=0.2)


def test_a_rare_level_far_from_the_others(rows):
    more = pd.concat([rows, rows.head(2).assign(g="rare", count=[10**6, 3 * 10**6])])
    model = talglm.fit("count ~ g", more, family="poisson")
    assert model.predict(more).iloc[-1] == pytest.approx(2e6, rel=1e-5)
    assert model.n_passes <= 20


def test_an_optimum_on_the_edge_of_the_domain_is_not_called_converged(rows):
    with pytest.warns(talglm.ConvergenceWarning, match="edge"):
        model = talglm.fit(
            "y ~ x", rows.assign(y=rows["count"] * (rows.x > 0)), family="poisson", link="identity"
        )
    assert not model.converged


@pytest.mark.parametrize(("solver", "passes"), [("irls", 1), ("gradient-descent", 3), ("rand-iwls", 1)])
def test_running_out_of_passes(solver, passes, rows):
    with pytest.warns(talglm.ConvergenceWarning, match="max_passes"):
        model = talglm.fit("yes ~ x + z + g", rows, family="binomial", solver=solver, max_passes=passes)
    assert (model.converged, model.n_passes) == (False, passes)
    assert "NOT CONVERGED" in model.summary()


def test_limits_are_checked_before_anything_is_allocated():
    rows = pd.DataFrame(
        {
            "y": 1.0,
            "id": [f"u{i}" for i in range(60_000)],
            "a": np.arange(60_000) % 200,
            "b": np.arange(60_000) // 200,
        }
    )
    for data in (rows, rows[:3000]):
        with pytest.raises(talglm.SpecError, match=r"\(1 \| id\)"):
            talglm.fit("y ~ id", data)
    with pytest.raises(talglm.SpecError, match=r"60,000 coefficients.*C\(a\):C\(b\)"):
        talglm.fit("y ~ C(a) * C(b)", rows)
    with pytest.raises(talglm.SpecError, match="classes"):
        talglm.fit("b ~ a", rows, family="multinomial")


def test_five_thousand_coefficients():
    random = np.random.default_rng(0)
    rows = pd.DataFrame({"g": np.arange(25_000) % 5000, "y": random.normal(size=25_000)})
    model = talglm.fit("y ~ 0 + C(g)", rows)
    np.testing.assert_allclose(model.coef, rows.groupby("g").y.mean(), atol=1e-9)
    np.testing.assert_allclose(model.se, np.sqrt(model.dispersion / 5))


@pytest.mark.parametrize("family", ["binomial", "ordinal"])
@pytest.mark.parametrize("far", [100, 5000])
def test_a_probit_with_one_row_far_on_the_wrong_side(family, far):
    random = np.random.default_rng(0)
    x = np.append(random.normal(size=50_000), far)
    y = np.append(random.normal(size=50_000) < x[:-1] / 2, False)
    model = talglm.fit("y ~ x", pd.DataFrame({"x": x, "y": 1 * y}), family=family, link="probit")
    best = optimize.minimize(
        lambda b: -2 * special.log_ndtr((2 * y - 1) * (b[0] + b[1] * x)).sum(),
        [0.0, 0.01],
        method="Nelder-Mead",
        options={"xatol": 1e-8, "fatol": 1e-6},
    )
    assert model.coef["x"] == pytest.approx(best.x[1], abs=1e-3 * model.se["x"])
    assert model.deviance == pytest.approx(best.fun, rel=1e-8)


def test_a_row_that_no_coefficient_reaches_does_not_make_the_deviance_seem_flat():
    random = np.random.default_rng(0)
    x = np.eye(3)[np.arange(60) % 3][:, 1:]  # a third of the rows have a mean of 1, whatever is fitted
    y = random.gamma(5, 1e6 / 5, 60)
    model = talglm.fit_arrays(x, y, False, family="gamma", link="log", start={"x0": 8, "x1": 8})
    assert model.converged
    np.testing.assert_allclose(model.coef, np.log(y @ x / x.sum(axis=0)))


def test_the_last_step_leaves_the_dispersion_within_twice_tol(as_if_large):
    random = np.random.default_rng(0)
    x = np.column_stack([np.ones(100), random.normal(size=100)])
    y = random.gamma(1, np.exp(x @ [1, 0.3]))
    best = optimize.root(lambda b: x.T @ (1 - y * np.exp(-x @ b)), [1, 0.3], tol=1e-13).x
    dispersion = ((y * np.exp(-x @ best) - 1) ** 2).sum() / 98
    start = {"Intercept": best[0] + 0.0018, "x0": best[1]}
    model = talglm.fit_arrays(x[:, 1:], y, family="gamma", link="log", start=start, solver="newton")
    assert model.dispersion == pytest.approx(dispersion, rel=2e-3)


def test_slow_scoring_steps_on_nearly_collinear_columns_go_all_the_way(as_if_large):
    """QR sums only the expected information, and here the observed is 15% of it."""
    x = np.array([1.0, -1.0, 0.0, 0.0] * 10)
    y = np.array([1.88, 1.82, 0.15, 0.15] * 10)
    options = {"family": "gaussian", "link": "log", "start": {"Intercept": 0.0}}
    noise = np.repeat([1.0, -1.0], 20)
    plain = talglm.fit_arrays(np.column_stack([x, noise]), y, **options, tol=1e-8)
    collinear = talglm.fit_arrays(np.column_stack([x, x + 1e-6 * noise]), y, **options)
    assert collinear.converged
    assert abs(collinear.coef.iloc[1:].sum() - plain.coef.iloc[1]) < 2e-3 * plain.se.iloc[1]


@pytest.mark.parametrize(("cov", "shift"), [("HC0", 0.0019), ("HC3", 0.0009)])
def test_the_last_step_leaves_a_sandwich_within_tol(cov, shift, as_if_large):
    x = np.append(np.linspace(-1, 1, 99), 6)  # the last row has a leverage of 0.8
    y = np.random.default_rng(0).poisson(np.exp(2 + x / 4))
    options = {"family": "poisson", "cov": cov, "solver": "newton"}
    best = talglm.fit_arrays(x[:, None], y, **options, tol=1e-9)
    start = {"Intercept": best.coef["Intercept"] - shift, "x0": best.coef["x0"]}
    model = talglm.fit_arrays(x[:, None], y, **options, start=start)
    np.testing.assert_allclose(model.se, best.se, rtol=1e-3)
