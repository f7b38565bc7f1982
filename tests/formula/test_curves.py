"""Terms that learn from the data, and smooths, on data that is split, sorted, sampled or interrupted."""

import json

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from conftest import assert_same_fit, make_rows
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special

import talglm
from talglm.engine.session import Session
from talglm.formula.coding.bases import interpolating
from talglm.kernels.columns import expanded

CURVES = "count ~ ns(x, 4) * h + bs(z, 5) + poly(w, 3) + scale(amount) + lump(site, 80)"


def learnt(model):
    return model._record.encoding.spec.learnt


def wavy(n, seed=0):
    random = np.random.default_rng(seed)
    x, z, g = random.normal(size=n), random.exponential(size=n), random.choice(list("abc"), n)
    eta = np.sin(2 * x) + 0.3 * z + (g == "b") * np.tanh(3 * x) / 2 - 0.5
    return pd.DataFrame({"x": x, "z": z, "g": g, "eta": eta}).assign(
        yes=random.random(n) < special.expit(eta),
        amount=eta + random.normal(size=n),
        spread=random.poisson(random.gamma(3, np.exp(eta / 2) / 3)),
        grade=np.digitize(eta + random.logistic(size=n), [-1, 0.5]),
    )


@settings(max_examples=40)
@given(st.integers(0, 2**32), st.sampled_from(["normal", "ties", "far", "wide"]), st.integers(1, 7))
def test_knots_are_exact_quantiles_however_coarse_the_bins(seed, kind, n_parts):
    random = np.random.default_rng(seed)
    x = random.normal(size=random.integers(60, 400))
    x = {"normal": x, "ties": np.round(8 * x), "far": 1e9 + x, "wide": np.sign(x) * np.exp(9 * x)}[kind]
    rows = dd.from_pandas(pd.DataFrame({"x": np.sort(x) if seed % 2 else x, "y": 1.0}), n_parts)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("talglm.kernels.reducers.distributions._MOST_BINS", 16)
        with Session(rows) as session:
            reader = session.reader(session.spec("y ~ bs(x, 7, degree=1)", {}))
            (found,) = reader.scan_levels(talglm.families.Gaussian()).spec.learnt.values()
    assert_allclose(found["knots"], np.quantile(x, np.linspace(0, 1, 8)), rtol=1e-13, atol=1e-13)


def test_what_is_learnt_does_not_depend_on_the_layout(tmp_path, monkeypatch):
    monkeypatch.setattr("talglm.kernels.reducers.distributions._MOST_DISTINCT", 500)
    rows, formula = make_rows(), CURVES + " + s(cost)"
    rows.sort_values("x").to_parquet(tmp_path / "rows.parquet", row_group_size=170)
    whole = talglm.fit(formula, rows, family="poisson")
    split = talglm.fit(formula, talglm.read_parquet(tmp_path, chunk_bytes=1), family="poisson", seed=7)
    for text, values in learnt(whole).items():
        for name, each in values.items():
            assert_allclose(learnt(split)[text][name], each, rtol=0 if name == "knots" else 1e-9)
    assert_allclose(split.predict(rows), whole.predict(rows), rtol=1e-5)


def test_terms_learn_from_the_filtered_rows_and_count_frequencies(rows):
    repeated = rows.loc[rows.index.repeat(rows.k)].query("z < 2.5")
    formula = CURVES + " + s(cost, k=5)"
    model = talglm.fit(formula, rows, family="poisson", freq_weights="k", filter="z < 2.5")
    plain = talglm.fit(formula, repeated, family="poisson")
    assert_allclose(model.predict(repeated), plain.predict(repeated), rtol=1e-5)
    assert_allclose(
        model.coef.filter(regex=r"^(ns|bs|poly|scale)"),
        plain.coef.filter(regex=r"^(ns|bs|poly|scale)"),
        rtol=1e-4,
    )


def test_learning_reads_only_its_own_column(rows, tmp_path, monkeypatch):
    rows.to_parquet(tmp_path / "rows.parquet")
    reads, chunks = [], talglm.data.parquet.parquet_source.ParquetSource.chunks
    monkeypatch.setattr(
        "talglm.data.parquet.parquet_source.ParquetSource.chunks",
        lambda source, names: reads.append(names) or chunks(source, names),
    )
    model = talglm.fit("amount ~ ns(x, 4) + poly(z, 2) + w", tmp_path)
    assert ([*map(sorted, reads)], model.n_passes) == ([["x", "z"], ["amount", "w", "x", "z"]], 1)


def test_a_polynomial_of_a_far_column_is_orthonormal(rows):
    lazy = dd.from_pandas(rows.assign(t=1.7e9 + np.round(1e3 * rows.x)).sort_values("t"), 9, sort=False)
    x = talglm.design_arrays("count ~ poly(t, 10)", lazy)[0].compute()
    assert_allclose(x.T @ x, np.eye(10), atol=1e-7)


def test_knots_that_are_tied_with_the_upper_end_still_fit(rows):
    model = talglm.fit("amount ~ ns(pmin(x, 0), 4)", rows)
    fewer = talglm.fit(
        f"amount ~ ns(pmin(x, 0), knots={learnt(model)['ns(pmin(x, 0), 4)']['knots'][1:2]})", rows
    )
    assert model.converged and model.deviance <= fewer.deviance + 1e-8


def test_bs_warns_beyond_its_knots(rows):
    with pytest.warns(talglm.DataWarning, match=r"beyond the boundary knots of bs\(z, 5\)"):
        talglm.fit("amount ~ bs(z, 5)", rows).predict(rows.assign(z=9))


@pytest.mark.parametrize("width", [1, 4, 9])
def test_the_compiled_spline_is_the_plain_one(width):
    random = np.random.default_rng(width)
    knots = np.sort(random.normal(size=7))
    spline = interpolating(knots, random.normal(size=(7, width)))
    x = np.r_[3 * random.normal(size=1500), knots]
    assert_allclose(expanded(spline, x, True), spline(x), rtol=1e-11, atol=1e-11)


@pytest.mark.parametrize("solver", ["newton-stein", "leverage", "lbfgs", "subsample"])
def test_curves_work_with_every_kind_of_solver(as_if_large, solver):
    rows = make_rows(30_000)
    model, exact = (
        talglm.fit(CURVES.replace("80", "770"), rows, family="poisson", solver=s) for s in (solver, "irls")
    )
    assert_allclose((model.coef - exact.coef) / model.se, 0, atol=4 if solver == "subsample" else 2e-3)


def test_a_spline_can_be_a_random_slope(rows):
    x = talglm.design_arrays("amount ~ poly(x, 2)", rows)[0].compute()
    model = talglm.fit("amount ~ poly(x, 2) + (0 + poly(x, 2) | site)", rows)
    plain = talglm.fit("amount ~ a + b + (0 + a + b | site)", rows.assign(a=x[:, 0], b=x[:, 1]))
    assert model.loglik == pytest.approx(plain.loglik)


@pytest.mark.parametrize(
    ("response", "family"),
    [
        ("yes", "binomial"),
        ("amount", "gaussian"),
        ("spread", "negative-binomial"),
        ("grade", "ordinal"),
        ("grade", "multinomial"),
    ],
)
def test_smooths_on_tall_data_are_those_of_a_plain_fit(as_if_large, response, family):
    rows, formula = wavy(60_000), f"{response} ~ g + s(x, by=g) + s(z)"
    model = talglm.fit(formula, rows, family=family)
    plain = talglm.fit(formula, rows.sort_values("x"), family=family, solver="newton", tol=1e-6)
    assert_allclose((model.coef - plain.coef) / plain.se, 0, atol=5e-3)
    assert_allclose(model.smooths.edf, plain.smooths.edf, atol=0.01)
    assert model.converged and model.n_passes <= 4
    assert model.n_obs - model.df_resid == pytest.approx(
        len(model.coef.filter(regex=r"^(?!.*s\()")) + model.smooths.edf.sum()
    )


def test_a_straight_line_stays_one():
    rows = wavy(2000).assign(y=lambda rows: rows.amount - rows.eta + rows.z)
    model = talglm.fit("y ~ s(z)", rows)
    assert model.smooths.edf.item() == pytest.approx(1, abs=1e-4)
    assert_allclose(model.predict(rows), talglm.fit("y ~ z", rows).predict(rows), atol=1e-5)


@pytest.mark.parametrize("far", [1e4, 1e8, 1e10])
def test_one_far_value_does_not_hide_the_curve(far):
    rows = wavy(3000)
    model = talglm.fit("amount ~ s(x)", rows.assign(x=rows.x.mask(rows.index == 0, far)))
    assert model.deviance < 1.01 * talglm.fit("amount ~ s(x)", rows).deviance


def test_a_smooth_beside_its_own_line_loses_only_that():
    rows = wavy(2000)
    both, alone = talglm.fit("amount ~ x + s(x)", rows), talglm.fit("amount ~ s(x)", rows)
    assert both.aliased == ("s(x)[1]",)
    assert_allclose(both.predict(rows), alone.predict(rows), atol=1e-6)


def test_a_level_with_few_rows_gets_a_smooth_too():
    rows = wavy(1000).assign(g=lambda rows: rows.g.where(rows.index >= 2, "rare"))
    model = talglm.fit("amount ~ g + s(x, by=g)", rows)
    assert model.converged and not model.aliased
    assert model.smooths.edf["s(x, by=g):g[rare]"] == pytest.approx(1, abs=1e-3)


def test_the_test_of_a_smooth_keeps_its_level():
    rows = wavy(300)
    p = [
        talglm.fit(
            "y ~ s(x)", rows.assign(y=np.random.default_rng([9, seed]).normal(size=300))
        ).smooths.p.item()
        for seed in range(150)
    ]
    assert 0.03 < np.mean(np.array(p) < 0.1) < 0.18


def test_the_summary_gives_a_smooth_one_line():
    model = talglm.fit("yes ~ g + s(x) + s(z, k=4)", wavy(2000), family="binomial")
    lines = [line.split() for line in model.summary().splitlines() if line.startswith(("s(x", "Smooths"))]
    assert lines[0] == ["Smooths", "edf", "ref", "df", "chi-squared", "p"]
    assert [line[:2] for line in lines[1:]] == [["s(x)", f"{model.smooths.edf['s(x)']:.2f}"]]
    assert "s(x)[1]" not in model._repr_html_()


@pytest.mark.filterwarnings("ignore::talglm.ConvergenceWarning")
def test_a_checkpoint_keeps_the_knots_and_the_smoothing(tmp_path):
    rows, formula = wavy(2000), "yes ~ s(x) + ns(z, 3)"
    talglm.fit(formula, rows, family="binomial", checkpoint=tmp_path / "fit.zip", max_passes=3)
    resumed = talglm.fit(formula, rows, family="binomial", checkpoint=tmp_path / "fit.zip")
    whole = talglm.fit(formula, rows, family="binomial")
    assert_same_fit(resumed, whole, 1e-9)
    assert list(resumed.history.purpose) == list(whole.history.purpose)


@pytest.mark.parametrize(
    "damage",
    [
        lambda learnt: learnt.pop("s(z)"),
        lambda learnt: learnt["s(z)"]["values"].pop(),
        lambda learnt: learnt["ns(x, 3)"]["knots"].reverse(),
        lambda learnt: learnt["ns(x, 3)"]["knots"].pop(1),
        lambda learnt: learnt["scale(eta)"].update(scale=[0]),
        lambda learnt: learnt["lump(g, 5)"].update(levels=[["a"]]),
    ],
)
def test_damage_to_what_was_learnt_is_noticed(tmp_path, damage):
    talglm.fit("amount ~ ns(x, 3) + s(z) + scale(eta) + lump(g, 5)", wavy(300)).save(
        path := tmp_path / "model.json"
    )
    damage((document := json.loads(path.read_text()))["learnt"])
    path.write_text(json.dumps(document))
    with pytest.raises(talglm.DataError, match="damaged"):
        talglm.load(path)
