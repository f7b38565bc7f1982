"""The first pass over very tall data, which moves the estimate as it reads."""

import dask
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from conftest import assert_same_fit, interrupted, make_rows

import talglm
from talglm.optimize.first_pass.stages import StagedPass

ROWS = make_rows(80_000).assign(position=np.arange(80_000))
TOL = 1e-3  # the default


@pytest.fixture(autouse=True)
def staged(monkeypatch, as_if_large):
    """Shrink the pilot sample until these rows dwarf it. Holds the stages of each staged pass."""
    monkeypatch.setattr("talglm.engine.pilot_sample._SHARE", 1 / 40)
    made, run = [], StagedPass.run

    def spy(self, fit, state):
        made.append(self.stages)
        return run(self, fit, state)

    monkeypatch.setattr(StagedPass, "run", spy)
    return made


def written(rows, folder, n_chunks=40):
    rows.to_parquet(folder / "rows.parquet", row_group_size=len(rows) // n_chunks)
    return talglm.read_parquet(folder / "rows.parquet", chunk_bytes=1)


def unstaged(monkeypatch, *arguments, **options):
    with monkeypatch.context() as patch:
        patch.setattr("talglm.optimize.first_pass.stages._LARGEST_SHARE", 0)
        return talglm.fit(*arguments, **options)


@pytest.mark.parametrize("order", [["position"], ["site", "x"], ["yes", "count"]], ids=str)
@pytest.mark.parametrize(
    ("response", "family"), [("yes", sm.families.Binomial()), ("count", sm.families.Poisson())]
)
@pytest.mark.parametrize("solver", ["auto", "irls"])
def test_the_answer_is_that_of_statsmodels(response, family, order, solver, staged, tmp_path):
    formula, name = f"{response} ~ x + z + g + C(site)", type(family).__name__.lower()
    model = talglm.fit(formula, written(ROWS.sort_values(order), tmp_path), family=name, solver=solver)
    reference = smf.glm(formula, ROWS, family=family).fit(tol=1e-12)
    assert_same_fit(model, reference, TOL)
    assert model.n_obs == len(ROWS)
    assert model.null_deviance == pytest.approx(reference.null_deviance)
    [stages] = staged
    assert sorted(np.concatenate(stages)) == list(range(40))


def test_stages_leave_a_far_shorter_step_and_so_save_a_pass(tmp_path, monkeypatch):
    arguments = "yes ~ x + z + g", written(ROWS, tmp_path)
    model = talglm.fit(*arguments, family="binomial", solver="irls")
    plain = unstaged(monkeypatch, *arguments, family="binomial", solver="irls")
    assert model.history.step.dropna().iloc[1] < plain.history.step.dropna().iloc[1] / 3
    assert (model.n_passes, plain.n_passes) == (2, 3)


def test_sorted_chunks_do_not_overrule_a_sample_of_them_all(staged, tmp_path, monkeypatch):
    random = np.random.default_rng(0)
    yes = np.arange(1_600_000) >= 1_000_000
    rows = pd.DataFrame({"yes": yes, "x": yes + random.standard_normal(len(yes))})
    arguments = "yes ~ x", written(rows, tmp_path, n_chunks=32)
    model = talglm.fit(*arguments, family="binomial", solver="irls")
    assert staged
    plain = unstaged(monkeypatch, *arguments, family="binomial", solver="irls")
    assert model.history.step.dropna().iloc[1] == pytest.approx(plain.history.step.dropna().iloc[1], rel=0.1)


@pytest.mark.filterwarnings("ignore::talglm.SeparationWarning", "ignore::talglm.DataWarning")
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("yes ~ x + g", {"family": "binomial", "link": "probit", "weights": "k", "cov": "HC1"}),
        ("amount ~ x * g", {"family": "gamma", "link": "log", "offset": "log(w)"}),
        ("grade ~ x + g", {"family": "ordinal"}),
        ("grade ~ x + g", {"family": "multinomial"}),
        ("yes ~ x + z + g", {"family": "binomial", "penalty": talglm.ElasticNet(0.001, 0)}),
        ("yes ~ x + z + I(x + z)", {"family": "binomial"}),
        ("yes ~ x + I(yes * (site == 3))", {"family": "binomial"}),
        ("count ~ x + I(x * (position > 79000))", {"family": "poisson"}),
        ("count ~ x + g", {"family": "poisson", "weights": "1 * (position < 2000 or position > 30000)"}),
        ("count ~ gap + g", {"family": "poisson"}),
    ],
    ids=str,
)
def test_stages_change_no_result(formula, options, staged, tmp_path, monkeypatch):
    data = written(ROWS.assign(gap=ROWS.x.where(ROWS.g != "c")), tmp_path)
    model = talglm.fit(formula, data, **options)
    assert staged
    plain = unstaged(monkeypatch, formula, data, tol=1e-7, **options)
    assert model.converged
    assert model.deviance == pytest.approx(plain.deviance, rel=1e-8)
    finite = np.isfinite(plain.se)
    assert finite.equals(np.isfinite(model.se))
    np.testing.assert_allclose(((model.coef - plain.coef) / plain.se)[finite], 0, atol=TOL)
    np.testing.assert_allclose(model.se[finite], plain.se[finite], rtol=TOL)


def test_a_bad_row_in_a_late_stage_is_named(tmp_path, staged):
    talglm.fit("count ~ x", written(ROWS, tmp_path), family="poisson")
    rows = ROWS.assign(count=ROWS["count"].mask(ROWS.position == 2000 * staged[0][-1][3], -1))
    with pytest.raises(talglm.DataError, match="count"):
        talglm.fit("count ~ x", written(rows, tmp_path), family="poisson")


def test_it_is_one_pass_on_any_scheduler_and_is_not_made_again(staged, tmp_path, monkeypatch, capsys):
    arguments = "yes ~ x + z + g", written(ROWS, tmp_path)
    options = {"family": "binomial", "checkpoint": tmp_path / "state"}
    with dask.config.set(scheduler="synchronous"):
        whole = talglm.fit(*arguments, family="binomial", progress=True)
    assert capsys.readouterr().err.count("(curvature): 80,000 rows") == whole.n_passes
    interrupted(monkeypatch, 1, *arguments, **options)
    resumed = talglm.fit(*arguments, **options)
    assert len(staged) == 2
    assert resumed.table().equals(whole.table())
    assert resumed.n_passes == whole.n_passes
