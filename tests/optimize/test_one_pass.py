"""A pass's quadratic model, corrected by an importance sample, and the bound that lets the fit end there."""

import dask
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from conftest import assert_same_fit, interrupted, make_rows

import talglm
from benchmarks import stress
from talglm.kernels.block import Block
from talglm.kernels.columns import Columns
from talglm.kernels.reducers.importance import Kept
from talglm.optimize.correction.corrected_loss import CorrectedLoss

ROWS = make_rows(400_000)
TOL = 1e-3  # the default


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    path = tmp_path_factory.mktemp("tall") / "rows.parquet"
    ROWS.to_parquet(path, row_group_size=len(ROWS) // 32)
    return talglm.read_parquet(path, chunk_bytes=1)


@pytest.fixture
def staged(monkeypatch):
    monkeypatch.setattr("talglm.engine.pilot_sample._SHARE", 1 / 16)


@pytest.mark.parametrize(
    ("response", "family", "theirs"),
    [
        ("yes", "binomial", sm.families.Binomial()),
        ("count", "poisson", sm.families.Poisson()),
        ("amount", talglm.families.Gamma(link="log"), sm.families.Gamma(sm.families.links.Log())),
    ],
)
def test_one_pass_gives_the_answer_of_statsmodels(response, family, theirs, data, staged):
    model = talglm.fit(f"{response} ~ x + z + h", data, family=family)
    reference = smf.glm(f"{response} ~ x + z + h", ROWS, family=theirs).fit(tol=1e-12)
    assert model.n_passes == 1
    assert 0 < model.history.sampling_error.iloc[-1] <= TOL
    assert_same_fit(model, reference, TOL)
    assert model.deviance == pytest.approx(reference.deviance, rel=1e-8)
    assert model.null_deviance == pytest.approx(reference.null_deviance, rel=1e-9)


@pytest.mark.parametrize(
    ("response", "family", "theirs"),
    [
        ("yes", "binomial", sm.families.Binomial()),
        ("spread", "poisson", sm.families.Poisson()),
        ("amount", "gaussian", sm.families.Gaussian()),
    ],
)
def test_one_pass_gives_the_robust_errors_of_statsmodels(response, family, theirs, data, staged):
    model = talglm.fit(f"{response} ~ x + z", data, family=family, cov="HC0")
    reference = smf.glm(f"{response} ~ x + z", ROWS, family=theirs).fit(tol=1e-12, cov_type="HC0")
    assert model.n_passes == 1
    assert_same_fit(model, reference, TOL)


@pytest.mark.parametrize("family", ["poisson", "gaussian", "negative-binomial", "multinomial"])
def test_with_every_row_kept_the_meat_is_exact(family, monkeypatch, as_if_large):
    for name in ("_MOST_SHARE", "_FEWEST_ROWS"):
        monkeypatch.setattr(f"talglm.optimize.first_pass.budget.{name}", 10**7)
    rows = ROWS.head(20_000).assign(times=lambda rows: 1 + rows.index % 3)
    formula = "grade ~ x + g" if family == "multinomial" else "spread ~ x + g"
    options = {"family": family, "weights": "w", "freq_weights": "times", "cov": "HC1", "tol": 1e-7}
    model, exact = (talglm.fit(formula, rows, solver=solver, **options) for solver in ("auto", "newton"))
    assert model.n_passes == 1
    np.testing.assert_allclose(model.se, exact.se, rtol=1e-6)


def test_a_small_tol_forces_a_confirming_pass(data, staged):
    model = talglm.fit("yes ~ x + z + h", data, family="binomial", tol=1e-6)
    assert model.history.sampling_error.dropna().iloc[0] > 10e-6
    assert model.n_passes == 2
    assert_same_fit(model, smf.glm("yes ~ x + z + h", ROWS, family=sm.families.Binomial()).fit(tol=1e-13))


def test_a_budget_of_one_pass_converges_only_if_the_bound_holds(data):
    assert talglm.fit("yes ~ x + h", data, family="binomial", max_passes=1).converged
    with pytest.warns(talglm.ConvergenceWarning, match="max_passes"):
        model = talglm.fit("yes ~ x + h", data, family="binomial", max_passes=1, tol=1e-7)
    assert (model.converged, model.n_passes) == (False, 1)


@pytest.mark.parametrize("has_rare_level", [False, True])
def test_a_wide_model_of_cached_rows_is_corrected_only_for_a_rare_level(has_rare_level):
    rows = ROWS.head(60_000).assign(shop=lambda rows: rows.index % 160)
    rows.loc[:30, "shop"] = 160 if has_rare_level else 0
    auto, irls = (
        talglm.fit("yes ~ x + C(shop)", rows, family="binomial", solver=s) for s in ("auto", "irls")
    )
    assert auto.history.sampling_error.notna().any() == has_rare_level
    assert auto.table().equals(irls.table()) != has_rare_level


def test_named_solvers_draw_no_rows(data):
    assert (
        talglm.fit("yes ~ x + h", data, family="binomial", solver="irls").history.sampling_error.isna().all()
    )


@pytest.mark.parametrize("seed", range(36))
def test_hard_fits_are_within_twice_tol(seed):
    fit = stress.compare(seed, "classical" if seed < 24 else "HC1")
    assert fit["converged"] or not fit["is_comparable"]
    assert max(fit["coefficients"], fit["errors"]) <= 2


@pytest.mark.parametrize(
    ("response", "options"),
    [
        ("yes", {"family": "binomial", "link": "cloglog", "weights": "w"}),
        ("spread", {"family": "negative-binomial"}),
        ("cost", {"family": "tweedie", "offset": "log(w)"}),
        ("grade", {"family": "ordinal"}),
        ("grade", {"family": "multinomial"}),
        ("yes", {"family": "binomial", "penalty": talglm.ElasticNet(0.002, 0.5)}),
    ],
    ids=str,
)
def test_with_every_row_kept_the_correction_is_exact(response, options, tmp_path, monkeypatch, as_if_large):
    monkeypatch.setattr("talglm.engine.pilot_sample._SHARE", 1 / 16)
    for name in ("_MOST_SHARE", "_FEWEST_ROWS"):
        monkeypatch.setattr(f"talglm.optimize.first_pass.budget.{name}", 10**7)
    ROWS.head(40_000).to_parquet(path := tmp_path / "rows.parquet", row_group_size=1250)
    arguments = f"{response} ~ x + g", talglm.read_parquet(path, chunk_bytes=1)
    model = talglm.fit(*arguments, tol=1e-7, **options)
    exact = talglm.fit(*arguments, tol=1e-7, solver="newton", **options)
    assert (model.n_passes, model.history.sampling_error.iloc[-1]) == (1, 0)
    np.testing.assert_allclose(model.coef, exact.coef, atol=1e-8)
    np.testing.assert_allclose(model.se, exact.se, rtol=1e-6)
    assert (model.deviance, model.dispersion) == pytest.approx((exact.deviance, exact.dispersion), rel=1e-7)
    assert model.null_deviance == pytest.approx(exact.null_deviance, rel=1e-6)


@pytest.mark.parametrize("solver", ["auto", "newton"])
def test_the_deviances_follow_the_last_step_of_theta(data, solver):
    model = talglm.fit("spread ~ x + h", data, family="negative-binomial", exposure="w", solver=solver)
    family = sm.families.NegativeBinomial(alpha=1 / model.family.theta)
    assert model.deviance == pytest.approx(family.deviance(ROWS.spread, model.predict(ROWS)), rel=1e-6)
    null = smf.glm("spread ~ 1", ROWS, family=family, exposure=ROWS.w).fit(tol=1e-10)
    assert model.null_deviance == pytest.approx(null.deviance, rel=1e-6)


def test_a_separated_level_takes_one_pass_to_prove(tmp_path):
    rows = ROWS.assign(site=ROWS.site.mask((ROWS.yes == 0) & (ROWS.index % 20_000 == 0), 99))
    with pytest.warns(talglm.SeparationWarning):
        model = talglm.fit("yes ~ x + C(site)", rows, family="binomial")
    assert [*model.history.query("is_pass").purpose] == ["curvature", "separation", "curvature"]
    assert len(model.separated) == 1
    rest = talglm.fit("yes ~ x + C(site)", rows[rows.site != 99], family="binomial", solver="irls", tol=1e-7)
    np.testing.assert_allclose((model.coef[rest.coef.index] - rest.coef) / rest.se, 0, atol=TOL)


def test_the_same_rows_are_drawn_on_any_scheduler_and_with_any_cache(data, staged):
    model = talglm.fit("yes ~ x + z + h", data, family="binomial")
    with dask.config.set({"scheduler": "synchronous", "talglm.cache": 0}):
        assert talglm.fit("yes ~ x + z + h", data, family="binomial").table().equals(model.table())


def test_a_resumed_fit_draws_what_the_whole_one_does(data, tmp_path, monkeypatch):
    arguments, options = ("yes ~ x + C(site) * h", data), {"family": "binomial", "tol": 1e-4}
    whole = talglm.fit(*arguments, **options)
    assert whole.history.sampling_error.iloc[-1] <= 1e-4
    interrupted(monkeypatch, 1, *arguments, checkpoint=tmp_path / "state", **options)
    resumed = talglm.fit(*arguments, checkpoint=tmp_path / "state", **options)
    assert resumed.table().equals(whole.table())
    assert resumed.n_passes == whole.n_passes == 2


def test_the_kept_rows_stay_within_their_budget(data, staged, monkeypatch):
    monkeypatch.setattr("talglm.optimize.first_pass.budget._MOST_BYTES", budget := 200_000)
    rows, made = [], CorrectedLoss.of

    def spy(*given):
        rows.append(sum(map(len, (loss := made(*given)).blocks)))
        return loss

    monkeypatch.setattr(CorrectedLoss, "of", spy)
    talglm.fit("yes ~ x + z", data, family="binomial")
    assert 0.5 * budget < 24 * max(rows) < 1.1 * budget


def test_many_small_draws_are_held_as_few_blocks():
    def draw(number):
        y = np.full(3, float(number))
        block = Block(y, Columns([y], 3), np.zeros((0, 3), np.uint16), np.zeros((0, 3)), identity=(number, 0))
        return Kept((block,), np.zeros(1), number, 1 / (1 + number), 0.0)

    kept = sum(map(draw, range(1, 3000)), draw(0))
    assert len(kept.blocks) < 20
    assert np.array_equal(np.sort(np.concatenate([b.y for b in kept.blocks])), np.repeat(range(3000), 3))
    assert (kept.threshold, kept.leverage) == (2999, 1)


@pytest.mark.parametrize("weights", [None, "w"])
def test_many_classes_are_summed_by_one_product(weights):
    rows = ROWS.head(3000).assign(kind=lambda rows: (rows.site + (rows.x > 0)) % 12)
    model = talglm.fit("kind ~ x + h", rows, family="multinomial", weights=weights and "k")
    repeated = rows.loc[rows.index.repeat(rows.k)] if weights else rows
    reference = smf.mnlogit("kind ~ x + h", repeated).fit(disp=False, tol=1e-12)
    names = [f"{k + 1}~{name}" for k in reference.params for name in reference.params.index]
    for ours, theirs in ((model.coef, reference.params), (model.se, reference.bse)):
        pd.testing.assert_series_equal(
            ours[names], pd.Series(theirs.to_numpy().T.ravel(), names), check_names=False, atol=1e-7
        )
