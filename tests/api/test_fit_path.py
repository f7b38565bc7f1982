"""Paths of penalties and their cross-validation, against glmnet and against a fit for each alpha and fold."""

import contextlib
import json
import pickle
from pathlib import Path

import dask.dataframe as dd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from conftest import assert_same_fit, make_rows
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import talglm
from talglm.cli import app
from talglm.engine.progress import Progress

FIXTURES = Path(__file__).parents[1] / "fixtures"
ROWS = pd.read_csv(FIXTURES / "rows.csv")
CASES = json.loads((FIXTURES / "compared.json").read_text())["paths"]
TERMS = "x + z + g + h + w"


@pytest.mark.parametrize(
    "case", CASES, ids=lambda case: f"{case['family']} {case['l1_ratio']} {case['standardize']}"
)
def test_a_path_is_glmnets(case):
    options = {name: case[name] for name in ("family", "l1_ratio", "standardize")}
    weights = "w" if case["is_weighted"] else None
    found = talglm.fit_path(
        f"{case['response']} ~ {TERMS}", ROWS, alphas=12, folds="site % 4", weights=weights, **options
    )
    assert_allclose(found.coef.index, case["alphas"], rtol=1e-6)
    assert_allclose(found.coef, case["coef"], atol=2e-4)
    assert_allclose((found.scores.mean_deviance - case["mean_deviance"]) / case["se"], 0, atol=0.02)
    assert_allclose(found.scores.se, case["se"], rtol=0.02)
    assert (found.best_alpha, found.one_se_alpha) == pytest.approx((case["best"], case["one_se"]))
    assert found.scores.n_nonzero.iloc[0] == 0 < found.scores.n_nonzero.iloc[1]


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (f"yes ~ {TERMS}", {"family": "binomial", "link": "probit"}),
        ("count ~ x * g + C(site)", {"family": "poisson", "exposure": "w", "freq_weights": "k"}),
        ("amount ~ 0 + g + ns(x, 3)", {"family": "gamma"}),
        ("amount ~ x + z", {"family": "gamma", "link": "identity"}),
        ("grade ~ x + g", {"family": "multinomial"}),
        ("grade ~ x + g", {"family": "ordinal"}),
    ],
    ids=lambda value: value if isinstance(value, str) else value["family"],
)
def test_a_path_is_that_of_separate_fits(as_if_large, formula, options):
    rows, alphas = make_rows(24_000).assign(fold=np.arange(24_000) % 3), [0.02, 0.002, 0.0002]
    found = talglm.fit_path(formula, rows, 0.8, alphas, "fold", standardize=True, **options)
    se = talglm.fit(formula, rows, **options).se
    for alpha, (mean, error, _) in found.scores.iterrows():
        given = options | {"penalty": talglm.ElasticNet(alpha, 0.8, standardize=True), "tol": 1e-5}
        exact = talglm.fit(formula, rows, **given)
        assert_allclose(
            (found.coef.loc[alpha] - exact.coef) / se, 0, atol=2e-3 if alpha == found.best_alpha else 0.02
        )
        if "ns" not in formula:  # whose knots would be the training rows' own
            scores = [
                talglm.fit(formula, rows, filter=f"fold != {k}", **given).evaluate(
                    rows, filter=f"fold == {k}"
                )
                for k in range(3)
            ]
            expected = np.average([s["mean_deviance"] for s in scores], weights=[s["n_obs"] for s in scores])
            assert mean == pytest.approx(expected, abs=0.02 * error)
    assert found.best.coef.equals(found.coef.loc[found.best_alpha].rename("coef"))


def test_a_tall_path_takes_few_passes(as_if_large):
    found = talglm.fit_path(
        f"yes ~ {TERMS}", make_rows(200_000), alphas=np.geomspace(0.05, 1e-4, 30), family="binomial"
    )
    assert found.n_passes <= 4 and found.one_se_alpha > found.best_alpha


@pytest.mark.parametrize("is_large", [False, True])
def test_the_grid_starts_where_the_last_slope_leaves(rows, is_large, request):
    if is_large:
        request.getfixturevalue("as_if_large")
    options = {"family": "poisson", "offset": "z / 2"}
    found = talglm.fit_path(f"count ~ {TERMS}", rows, alphas=3, folds=None, **options)
    assert found.scores.n_nonzero.iloc[0] == 0
    for factor, n_slopes in ((1.001, 0), (0.999, 1)):
        model = talglm.fit(
            f"count ~ {TERMS}", rows, penalty=talglm.ElasticNet(factor * found.coef.index[0], 1), **options
        )
        assert np.count_nonzero(model.coef[1:]) == n_slopes


def test_more_columns_than_rows():
    random = np.random.default_rng(0)
    rows = pd.DataFrame(random.normal(size=(40, 60))).add_prefix("x")
    rows["y"] = 3 * rows.x0 - 2 * rows.x1 + random.normal(size=40) > 0
    found = talglm.fit_path("y ~ .", rows, alphas=10, family="binomial")
    assert found.coef.index[-1] == pytest.approx(found.coef.index[0] / 100)
    exact = talglm.fit("y ~ .", rows, family="binomial", penalty=talglm.ElasticNet(found.coef.index[-1], 1))
    assert_allclose(found.coef.iloc[-1], exact.coef, atol=5e-3)


def test_a_ridge_without_folds(rows):
    found = talglm.fit_path("amount ~ x + g", rows, l1_ratio=0, alphas=[0, 0.1, 1], folds=None)
    assert found.best is found.one_se_alpha is None and found.scores.mean_deviance.isna().all()
    assert (list(found.coef.index), found.n_passes) == ([1, 0.1, 0], 1)
    assert_allclose(found.coef.loc[0], talglm.fit("amount ~ x + g", rows).coef)
    assert len(found.plot()) == 1


def test_standardising_is_scaling_the_columns(rows):
    x, y, names = talglm.design_arrays("yes ~ x * h + z", rows)
    x, w = x.compute(), rows.w.to_numpy()
    spread = np.sqrt(np.diag(np.cov(x.T, aweights=w, ddof=0)))
    scaled = talglm.fit_arrays(
        x / spread, y, family="binomial", weights=w, penalty=talglm.ElasticNet(0.01, 0.5)
    )
    penalty = talglm.ElasticNet(0.01, 0.5, standardize=True)
    model = talglm.fit("yes ~ x * h + z", rows, family="binomial", weights="w", penalty=penalty)
    assert_allclose(model.coef[names] * spread, scaled.coef[1:], atol=1e-9)


def test_folds_follow_the_rows_and_the_seed_but_not_the_chunks(rows, tmp_path):
    rows.to_parquet(tmp_path / "rows.parquet", row_group_size=170)
    sources = [rows, talglm.read_parquet(tmp_path, chunk_bytes=1)]
    first, split = (
        talglm.fit_path("amount ~ x + g", each, alphas=4, filter="z < 2.8").scores for each in sources
    )
    assert_allclose(first, split)
    assert not np.allclose(
        first.se, talglm.fit_path("amount ~ x + g", rows, alphas=4, filter="z < 2.8", seed=1).scores.se
    )


def test_a_customer_stays_in_one_fold(rows):
    """Its own effect then predicts nothing, in any order of the rows."""
    rows = rows.assign(y=rows.amount + 3 * np.sin(rows.site))
    mixed = talglm.fit_path("y ~ C(site)", rows, alphas=[1, 1e-3]).scores.mean_deviance
    apart, shuffled = (
        talglm.fit_path("y ~ C(site)", each, alphas=[1, 1e-3], fold_by="site").scores.mean_deviance
        for each in (rows, dd.from_pandas(rows.sample(frac=1, random_state=0), 4, sort=False))
    )
    assert mixed[1e-3] < 0.3 * mixed[1] and apart[1e-3] > 0.9 * apart[1]
    assert_allclose(apart, shuffled)


def test_levels_that_only_dropped_rows_have_are_left_out(rows):
    with pytest.warns(talglm.DataWarning, match="Dropped"):
        found = talglm.fit_path("amount ~ x + g", rows.assign(x=rows.x.where(rows.g != "b")), alphas=3)
    assert list(found.coef.columns) == ["Intercept", "x", "g[T.c]", "g[T.d]"]


def test_a_path_is_drawn_and_pickled(rows):
    found = pickle.loads(pickle.dumps(talglm.fit_path(f"amount ~ {TERMS}", rows, alphas=8)))  # noqa: S301
    above, below = found.plot()
    assert len(above.lines) == 7 and len(below.collections) == 1
    assert_allclose(below.lines[0].get_ydata(), found.scores.mean_deviance)
    plt.close("all")


@pytest.mark.parametrize("after", [1, 2, 99])
def test_a_path_resumes_from_its_checkpoint(rows, tmp_path, monkeypatch, after):
    options, titles = {"alphas": 5, "family": "binomial", "checkpoint": tmp_path / "path.zip"}, []
    whole = talglm.fit_path("yes ~ x + g", rows, **options | {"checkpoint": None})

    class Stopping(Progress):
        def reading(self, title):
            titles.append(title)
            if title.startswith(f"pass {after + 1} ") and titles.count(title) == 1:
                raise KeyboardInterrupt
            return super().reading(title)

    monkeypatch.setattr("talglm.engine.session.progress_for", lambda wanted: Stopping())
    with contextlib.suppress(KeyboardInterrupt):
        talglm.fit_path("yes ~ x + g", rows, **options)
    before = len(titles)
    resumed = talglm.fit_path("yes ~ x + g", rows, **options)
    assert resumed.scores.equals(whole.scores) and resumed.coef.equals(whole.coef)
    assert resumed.n_passes == whole.n_passes
    assert sum(title.startswith("pass") for title in titles[before:]) == max(whole.n_passes - after, 0)
    with pytest.raises(talglm.DataError, match="alphas was"):
        talglm.fit_path("yes ~ x + g", rows, **options | {"alphas": 6})


def test_a_budget_that_is_too_small_is_a_warning(rows):
    with pytest.warns(talglm.ConvergenceWarning, match="not converged"):
        talglm.fit_path("yes ~ x + g", rows, alphas=[0.01, 0.001], family="binomial", max_passes=1)


def test_the_chosen_models_are_ordinary_ones(rows):
    found = talglm.fit_path(
        "count ~ x + g", rows, l1_ratio=0, alphas=[1, 0.01], family="poisson", fold_by="site"
    )
    penalty = talglm.ElasticNet(found.one_se_alpha)
    assert_same_fit(found.one_se, talglm.fit("count ~ x + g", rows, family="poisson", penalty=penalty))
    assert len(found.best.predict(rows[["x", "g"]])) == len(rows)


@pytest.mark.parametrize(
    ("options", "says"),
    [
        ({"alphas": 0.1}, "a count, or a list"),
        ({"alphas": []}, "a count, or a list"),
        ({"alphas": [0.1, -1]}, "at least 0"),
        ({"alphas": 10**6}, "between 1 and 1000"),
        ({"l1_ratio": 2}, "l1_ratio"),
        ({"folds": 1}, "between 2 and 100"),
        ({"folds": "5"}, "without quotes"),
        ({"folds": "x"}, "more than 100 values"),
        ({"folds": "k > 9"}, "only one value"),
        ({"folds": "k", "fold_by": "site"}, "must be a number"),
        ({"fold_by": "k", "filter": "k == 1"}, "one fold"),
        ({"fold_by": "ifelse(k > 1, site, NA)"}, "no fold"),
        ({"fold_by": "customer"}, "no column 'customer'"),
        ({"standardize": "yes"}, "True or False"),
        ({"penalty": talglm.ElasticNet(1)}, "Give alphas="),
        ({"nfolds": 5}, "Write folds="),
        ({"family": "negative-binomial"}, "estimated theta"),
        ({"solver": "lbfgs"}, "named solver"),
        ({"cov": "HC1"}, "Not supported"),
        ({"formula": "count ~ 1"}, "no slope"),
        ({"formula": "count ~ s(x)"}, "no slope"),
    ],
    ids=str,
)
def test_bad_options_say_why(rows, options, says):
    with pytest.raises(talglm.TalglmError, match=says):
        talglm.fit_path(**{"formula": "count ~ x + g", "data": rows} | options)


@pytest.mark.parametrize(("formula", "offset"), [("y ~ 0 + x + u", None), ("y ~ x + u", "u")])
def test_a_path_starts_without_slopes(formula, offset):
    x, u, noise = np.random.default_rng(0).normal(size=(3, 500))
    rows = pd.DataFrame({"x": x, "u": u + 3, "y": 5 + 0.3 * x + noise})
    found = talglm.fit_path(formula, rows, alphas=3, offset=offset, folds=None)
    left = (rows.y - rows.u) - (rows.y - rows.u).mean() if offset else rows.y
    assert found.coef.index[0] == pytest.approx((left @ rows[["x", "u"]]).abs().max() / 500)
    assert found.scores.n_nonzero.iloc[0] == 0


def test_doubtful_folds_are_said(rows):
    with pytest.warns(talglm.DataWarning, match="very uneven"):
        talglm.fit_path("amount ~ x", rows, alphas=2, fold_by="g", folds=10)
    with pytest.raises(talglm.FitError, match="No alpha has a finite score"):
        talglm.fit_path("grade ~ x", ROWS, alphas=2, folds="grade", family="ordinal")


def test_the_commands_table_is_csv_if_its_name_says_so(tmp_path):
    options = ["-f", "amount ~ x", "--alphas", "0.1,0", "--folds", "none", "--table", tmp_path / "scores.csv"]
    result = CliRunner().invoke(app, [*map(str, ["path", FIXTURES / "rows.csv", *options])])
    assert result.exit_code == 0, result.output
    table = pd.read_csv(tmp_path / "scores.csv")
    assert table["coef x"].iloc[-1] == pytest.approx(np.polyfit(ROWS.x, ROWS.amount, 1)[0])
