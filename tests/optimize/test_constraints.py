"""Bounds, monotone terms and penalty factors, against SciPy and against models that have their equalities."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse, special
from typer.testing import CliRunner

import talglm
from talglm.cli.commands import app
from talglm.estimators import GLMClassifier, GLMRegressorCV
from talglm.optimize.linalg.cholesky import Cholesky
from talglm.optimize.linalg.inequalities import Inequalities


def make_rows(n=1200):
    """Band 2 is below band 1, and band 5 below band 4."""
    random = np.random.RandomState(5)
    rows = pd.DataFrame({"band": random.randint(6, size=n), "site": random.randint(14, size=n)})
    rows = rows.assign(x=50 + 8 * random.normal(size=n), z=random.normal(size=n), t=random.uniform(size=n))
    eta = np.array([0, 0.5, 0.1, 0.7, 1.3, 0.9])[rows.band] + 0.03 * (rows.x - 50) - 0.3 * rows.z - 0.5
    eta += 0.5 * np.sin(7 * rows.t) + rows.t + 0.3 * random.normal(size=14)[rows.site]
    return rows.assign(
        count=random.poisson(np.exp(eta)),
        amount=eta + random.normal(size=n),
        hit=random.binomial(1, special.expit(eta)),
        grade=np.digitize(eta + random.logistic(size=n), [0, 1.5]),
        merged=np.array([0, 1, 1, 3, 4, 4])[rows.band],
    )


ROWS = make_rows()
HELD = {"bounds": {"x": (None, 0.01), "z": (-1, 1)}, "monotone": {"C(band)": "increasing"}}


@pytest.mark.parametrize("seed", range(24))
def test_the_minimum_meets_the_conditions_of_an_optimum(seed):
    """The columns may be too many, repeated or in very unlike units; and the bounds repeat one another."""
    random = np.random.default_rng(seed)
    p = random.integers(2, 16)
    x = random.normal(size=(random.integers(3, 40), p)) * np.exp(3 * random.normal(size=p))
    x[:, -1] = x[:, 0] if seed % 3 == 0 else x[:, -1]
    y = 3 * random.normal(size=len(x))
    hessian, unit = x.T @ x, np.eye(p)
    rows = np.vstack([unit[:1], np.diff(unit[: p // 2 + 1], axis=0), unit[::3], -unit[1::2]])
    limits = np.append(np.zeros(p // 2 + 1), -random.choice([0, 0.3], len(rows) - p // 2 - 1))
    bounds = Inequalities(sparse.csr_array(rows), limits)
    lasso = np.full(p, np.abs(x.T @ y).max() * 10 ** random.uniform(-4, 0))
    root = Cholesky.of(hessian + 1e-11 * np.diag(np.diag(hessian))).inverse_root
    point = bounds.nearest(random.normal(size=p))
    for _ in range(2):
        point = point + bounds.minimum(root, hessian @ point - x.T @ y, point, lasso).step

    assert bounds.slack(point).min() > -1e-14
    tight, zeros = rows[bounds.slack(point) < 1e-14], unit[point == 0]
    sizes = np.linalg.norm(x, axis=0)
    pushes = np.vstack([tight, zeros, 0 * unit[:1]]).T / sizes[:, None]
    gradient = (hessian @ point - x.T @ y + lasso * np.sign(point)) / sizes
    lower = [*[0] * len(tight), *-zeros @ lasso, 0]
    upper = [*[np.inf] * len(tight), *zeros @ lasso, 1]
    left = optimize.lsq_linear(pushes, gradient, (lower, upper), "bvls", tol=1e-14, max_iter=200).fun
    assert np.abs(left).max() < 1e-6


def test_the_estimate_is_that_of_a_constrained_optimiser():
    bounds = {"x": (0.01, None), "Intercept": (0.2, None), "C(band)[T.4]": (None, 0.3)}
    model = talglm.fit("count ~ C(band) + x + z", ROWS, family="poisson", **HELD | {"bounds": bounds})
    design = np.column_stack([np.ones(len(ROWS)), np.eye(6)[ROWS.band][:, 1:], ROWS.x / 50, ROWS.z])
    found = optimize.minimize(
        lambda b: np.mean(np.exp(design @ b) - ROWS["count"] * (design @ b)),
        np.zeros(8),
        method="SLSQP",
        bounds=[(0.2, None), *[(None, None)] * 3, (None, 0.3), (None, None), (0.5, None), (None, None)],
        constraints={"type": "ineq", "fun": lambda b: np.diff(np.append(0, b[1:6]))},
        tol=1e-14,
    )
    assert_allclose(model.coef, found.x / [*[1] * 6, 50, 1], atol=1e-5)
    assert model.coef[list(bounds)].tolist() == [0.01, 0.2, 0.3]
    assert model.se[list(bounds)].tolist() == [0, 0, 0]


@pytest.mark.parametrize(
    ("response", "rest", "options"),
    [
        ("count", "", {"family": "poisson"}),
        ("count", "", {"family": "negative-binomial", "cov": "observed"}),
        ("amount", "", {"cov": "HC3"}),
        ("hit", "", {"family": "binomial", "link": "probit", "cluster_by": "site"}),
        ("grade", "", {"family": "ordinal"}),
        ("amount", "+ s(t, k=6)", {}),
        ("amount", "+ (1 | site)", {}),
        ("count", "+ s(t, k=6) + (1 | site)", {"family": "poisson"}),
        ("hit", "+ (1 | site)", {"family": "binomial", "nagq": 1}),
        ("count", "| site", {"family": "poisson", "cov": "HC1"}),
    ],
)
def test_all_is_as_in_the_model_that_has_the_equalities(response, rest, options, tmp_path):
    talglm.fit(f"{response} ~ C(band) + x + z {rest}", ROWS, **HELD, **options).save(tmp_path / "model.json")
    model = talglm.load(tmp_path / "model.json")
    merged = talglm.fit(f"{response} ~ C(merged) + z {rest}", ROWS, offset="0.01 * x", **options)
    names = {f"C(band)[T.{band}]": f"C(merged)[T.{to}]" for band, to in enumerate([1, 1, 3, 4, 4], 1)}
    names["z"] = "z"
    found, expected = model.table().loc[list(names)], merged.table().loc[list(names.values())]
    assert_allclose(found["estimate"], expected["estimate"], atol=3e-4)
    assert_allclose(found[["se", "upper"]], expected[["se", "upper"]], rtol=3e-3)
    assert model.coef["C(band)[T.1]"] == model.coef["C(band)[T.2]"]
    assert model.table().loc["x"].drop("p").dropna().tolist() == [0.01, 0, 0.01, 0.01]
    for name in ("df_resid", "loglik", "aic", "dispersion"):
        assert getattr(model, name) == pytest.approx(getattr(merged, name), abs=0.01), name
    assert model.n_passes <= merged.n_passes + 1
    text = " ".join(str(model.summary()).split())
    assert "On a bound: x. " in text
    assert "monotone: C(band)[T.1] = C(band)[T.2], C(band)[T.4] = C(band)[T.5]." in text
    assert "conditional on the constraints" in text


@pytest.mark.parametrize(
    "term",
    ["C(band, base=3)", "C(band, Sum)", "C(band, Diff)", "C(band, Poly)", "0 + C(band)", "i(band, ref=2)"],
)
def test_a_monotone_factor_is_the_same_in_any_coding(term):
    model = talglm.fit(f"amount ~ {term} + x", ROWS, monotone={term.removeprefix("0 + "): "increasing"})
    assert_allclose(model.predict(ROWS), talglm.fit("amount ~ C(merged) + x", ROWS).predict(ROWS), atol=1e-9)
    assert model.df_resid == len(ROWS) - 5


@pytest.mark.parametrize("term", ["s(t)", "bs(t, df=8)", "ns(t, df=6)", "cut(t, 8)"])
@pytest.mark.parametrize(("direction", "sign"), [("increasing", 1), ("decreasing", -1)])
def test_a_curve_is_monotone_everywhere(term, direction, sign):
    grid = pd.DataFrame({"t": np.linspace(ROWS.t.min(), ROWS.t.max(), 500)})
    model = talglm.fit(f"count ~ {term}", ROWS, family="poisson", monotone={term: direction})
    assert model.converged
    assert (sign * np.diff(model.predict(grid, kind="link"))).min() > -1e-13
    assert talglm.fit(f"count ~ {term}", ROWS, family="poisson").deviance < model.deviance
    assert model.deviance < model.null_deviance + 1e-6


def test_a_monotone_smooth_loses_degrees_of_freedom_to_its_equalities():
    formula, options = "count ~ s(t) + (1 | site)", {"family": "poisson"}
    free = talglm.fit(formula, ROWS, **options).smooths.iloc[0]
    held = talglm.fit(formula, ROWS, monotone={"s(t)": "increasing"}, **options).smooths.iloc[0]
    assert 1 < held.edf < held.ref_df < free.edf


def test_a_smooth_that_must_go_against_the_data_is_flat():
    model = talglm.fit("amount ~ s(z)", ROWS, monotone={"s(z)": "increasing"})
    assert model.deviance == pytest.approx(model.null_deviance)
    assert model.smooths["edf"].item() == pytest.approx(0, abs=1e-3)
    assert "On a bound: s(z)." in str(model.summary())


@pytest.mark.parametrize(("direction", "separated"), [("increasing", []), ("decreasing", ["C(band)[T.5]"])])
def test_a_level_without_events_is_separated_only_if_it_may_fall(direction, separated):
    rows = ROWS.assign(count=ROWS["count"].where(~ROWS.band.isin([2, 5]), 0))
    with pytest.warns(talglm.SeparationWarning) if separated else np.errstate():
        model = talglm.fit("count ~ C(band) + z", rows, family="poisson", monotone={"C(band)": direction})
    assert model.converged
    assert list(model.separated) == separated


def test_a_fit_converges_where_the_curvature_is_definite_only_along_its_bounds():
    rows = ROWS.assign(count=np.round(np.exp(3 + 1.5 * np.sin(5 * ROWS.t) + ROWS.z + 0.2 * ROWS.amount)))
    options = {"family": "negative-binomial", "cov": "observed"}
    model = talglm.fit("count ~ z + t", rows, bounds={"z": (None, 0)}, **options)
    without = talglm.fit("count ~ t", rows, **options)
    assert model.n_passes < 15
    assert_allclose(model.table().drop("z"), without.table(), rtol=2e-3)


def test_bounds_cost_at_most_one_more_pass_on_tall_data(tmp_path):
    make_rows(300_000).to_parquet(tmp_path / "rows.parquet", row_group_size=10_000)
    free = talglm.fit("count ~ C(band) + x + z", tmp_path, family="poisson")
    held = talglm.fit("count ~ C(band) + x + z", tmp_path, family="poisson", **HELD)
    merged = talglm.fit("count ~ C(merged) + z", tmp_path, family="poisson", offset="0.01 * x", tol=1e-6)
    assert held.n_passes <= free.n_passes + 1
    assert abs(held.coef["z"] - merged.coef["z"]) < 2e-3 * merged.se["z"]
    assert held.se["z"] == pytest.approx(merged.se["z"], rel=2e-3)


def test_factors_multiply_the_penalty_and_a_lasso_on_steps_fuses_levels():
    net = talglm.ElasticNet(0.03, 1, factors={"z": 0, "C(band,Diff)": 2, "C(band, Diff)[D.0]": 0.5})
    model = talglm.fit("amount ~ C(band, Diff) + z", ROWS, penalty=net)
    steps = np.column_stack([ROWS.band > band for band in range(5)])
    design = np.column_stack([np.ones(len(ROWS)), steps, ROWS.z])
    gradient = design.T @ (ROWS.amount - model.predict(ROWS)) / len(ROWS)
    strengths = 0.03 * np.array([0, 0.5, 2, 2, 2, 2, 0])
    is_fused = model.coef.to_numpy() == 0
    assert is_fused.any()
    assert_allclose(gradient[~is_fused], (strengths * np.sign(model.coef))[~is_fused], atol=1e-9)
    assert (np.abs(gradient) < strengths)[is_fused].all()


def test_what_a_lasso_leaves_free_may_be_aliased_or_separated():
    rows = ROWS.assign(twice=2 * ROWS.z, count=ROWS["count"].where(ROWS.band < 5, 0))
    net = talglm.ElasticNet(0.01, 1, factors={"z": 0, "twice": 0, "C(band)": 0})
    with pytest.warns(talglm.SeparationWarning):
        model = talglm.fit("count ~ x + z + twice + C(band)", rows, family="poisson", penalty=net)
    assert (list(model.aliased), list(model.separated)) == (["twice"], ["C(band)[T.5]"])


def test_a_path_keeps_to_the_constraints_and_its_factors():
    options = {"family": "poisson", **HELD}
    path = talglm.fit_path("count ~ C(band) + x + z", ROWS, alphas=5, folds=3, factors={"z": 0}, **options)
    assert path.scores["n_nonzero"].iloc[0] == 1
    for alpha in path.coef.index[[1, 3]]:
        net = talglm.ElasticNet(alpha, 1, factors={"z": 0})
        model = talglm.fit("count ~ C(band) + x + z", ROWS, penalty=net, **options)
        assert_allclose(path.coef.loc[alpha], model.coef, atol=2e-4)
    assert path.coef["x"].max() <= 0.01 + 1e-17


def test_many_models_the_estimators_and_the_command(tmp_path):
    by_half = talglm.fit_many("amount ~ C(band) + x + z", ROWS, by="t > 0.5", **HELD)
    assert [model.coef["x"] for model in by_half.values()] == [0.01, 0.01]
    classifier = GLMClassifier(bounds={"x0": (None, 0.01)}, monotone={"x1": "increasing"})
    assert classifier.fit(ROWS[["x", "z"]].to_numpy(), ROWS.hit).coef_.tolist() == [[0.01, 0]]
    regressor = GLMRegressorCV(alphas=[9], cv=2, factors={"x": 0}, bounds={"x": (0, 0.01)})
    assert regressor.fit(ROWS[["x", "z"]], ROWS.amount).coef_.tolist() == [0.01, 0]

    ROWS.to_parquet(tmp_path / "rows.parquet")
    flags = ["--bounds", "x=none,0.01", "--monotone", "C(band, base=1)=increasing", "--factors", "x=0"]
    for command in (["fit", "--alpha", "0.001"], ["path", "--alphas", "0.001,"]):
        arguments = [str(tmp_path / "rows.parquet"), "-f", "amount ~ C(band, base=1) + x", *flags]
        assert CliRunner().invoke(app, [*command, *arguments, "-o", str(tmp_path / "m.json")]).exit_code == 0
        stored = json.loads((tmp_path / "m.json").read_text())
        assert stored["constraints"]["held"] == ["C(band, base=1)[T.2]", "x"]
        assert "factors={'x': 0.0}" in stored["method"]["penalty"]


def test_a_checkpoint_belongs_to_its_constraints(tmp_path):
    options = {"family": "poisson", "checkpoint": tmp_path / "fit.zip"}
    with pytest.warns(talglm.ConvergenceWarning):
        talglm.fit("count ~ C(band) + x + z", ROWS, max_passes=2, **HELD, **options)
    with pytest.raises(talglm.DataError, match="constraints"):
        talglm.fit("count ~ C(band) + x + z", ROWS, **options)
    resumed = talglm.fit("count ~ C(band) + x + z", ROWS, **HELD, **options)
    assert_allclose(
        resumed.table(), talglm.fit(resumed.formula, ROWS, family="poisson", **HELD).table(), 1e-6
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": {"xx": (0, 1)}}, "no term or coefficient.*Did you mean 'x'"),
        ({"bounds": {"band": (0, 1)}}, r"Did you mean 'C\(band\)'"),
        ({"bounds": {"x:C(band)[T.1]": (0, 1)}}, "no term or coefficient"),
        ({"bounds": {"x": (1, 0)}}, "No number is within"),
        ({"bounds": {"x": 0}}, "must be a pair"),
        ({"bounds": {"x": (np.nan, 1)}}, "must be a pair"),
        ({"bounds": [(0, 1)]}, "must be a dict"),
        ({"bounds": {"s(t)": (0, 1)}}, "mean nothing one by one"),
        ({"bounds": {"C(band)": (0, 1), "C(band)[T.2]": (2, 3)}}, "contradict"),
        ({"bounds": {"C(band)[T.2]": (None, -1)}, "monotone": {"C(band)": "increasing"}}, "cannot be incr"),
        ({"monotone": {"C(band)": "up"}}, "Choose from: increasing, decreasing"),
        (
            {"monotone": {"C(band)": "increasing", "C( band )": "decreasing"}},
            "both increasing and decreasing",
        ),
        ({"monotone": {"C(band)[T.1]": "increasing"}}, "no term of the formula"),
        ({"monotone": {"z:x": "increasing"}}, "several variables"),
        ({"monotone": {"poly(z, 2)": "increasing"}}, r"with bs\(\), ns\(\) or s\(\)"),
        ({"monotone": {"x": "increasing"}, "solver": "bfgs"}, "does not support bounds"),
        ({"penalty": talglm.ElasticNet(0, factors={"w": 0})}, "factors names 'w'"),
        ({"penalty": talglm.ElasticNet(1, factors={"w": 0})}, "factors names 'w'"),
        ({"penalty": talglm.ElasticNet(1, factors={"Intercept": 1})}, "intercepts and thresholds are free"),
        ({"penalty": talglm.ElasticNet(1, factors={"x:z": 1, "z:x": 2})}, "two values to one term"),
    ],
)
def test_what_the_formula_shows_to_be_wrong_is_refused_before_any_read(options, message, monkeypatch):
    monkeypatch.setattr("talglm.api.fit.estimate", None)
    with pytest.raises(talglm.SpecError, match=message):
        talglm.fit("amount ~ C(band) + x + x:z + s(t) + poly(z, 2)", ROWS, **options)


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ({"C(band)[T.9]": (0, 1)}, r"no term or coefficient.*Did you mean 'C\(band\)\[T"),
        ({"C(band)[T.1]": (1, None), "C(band)[T.3]": (None, 0.5)}, "No coefficients meet all"),
        ({"C(band)[T.0]": (0, 1)}, "a base level"),
        ({"z": (0, None)}, r"do not determine z, I\(2 \* z\)"),
    ],
)
def test_what_only_the_data_shows_to_be_wrong_is_refused(bounds, message):
    with pytest.raises(talglm.SpecError, match=message):
        talglm.fit("amount ~ C(band) + z + I(2 * z)", ROWS, bounds=bounds, monotone=HELD["monotone"])


def test_a_coefficient_on_a_bound_has_no_test():
    model = talglm.fit("amount ~ C(band) + x + z", ROWS, **HELD)
    assert model.wald_test("z").pvalue < 1e-6
    with pytest.raises(talglm.SpecError, match="x: on a bound"):
        model.wald_test("x")


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("amount ~ name", {"monotone": {"name": "increasing"}}, "alphabetical order: 0, 12, 15, 3"),
        ("amount ~ C(name, Diff)", {}, "alphabetical order"),
        ("amount ~ x:C(band, Diff)", {"penalty": talglm.ElasticNet(0.1, 1)}, "not on steps"),
        ("x ~ z", {"family": "gamma", "link": "inverse", "monotone": {"z": "increasing"}}, "the other way"),
    ],
)
def test_an_order_that_may_not_be_meant_is_warned_of(formula, options, message):
    with pytest.warns(talglm.DataWarning, match=message):
        talglm.fit(formula, ROWS.assign(name=(3 * ROWS.band).astype(str)), **options)


@pytest.mark.parametrize(
    ("term", "rest", "message"),
    [("C(band)", "+ (1 | band)", "would undo it"), ("lump(band, 3)", "", "pooled")],
)
def test_a_term_that_has_no_order_to_keep_is_refused(term, rest, message):
    with pytest.raises(talglm.SpecError, match=message):
        talglm.fit(f"amount ~ {term} {rest}", ROWS, monotone={term: "increasing"})
