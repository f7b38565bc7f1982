"""Resuming, within one process. tests/cli/test_batch_job.py kills real ones."""

import json
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pyarrow.csv
import pytest
from conftest import interrupted, make_rows

import talglm
from talglm import solvers
from talglm.engine.progress import Progress
from talglm.engine.runner import Runner
from talglm.formats import checkpoint

FIXTURES = Path(__file__).parents[1] / "fixtures"
ROWS = make_rows(5000).assign(count=lambda rows: rows["count"] + rows.site % 3)
BINOMIAL = "yes ~ x + z + g"


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        *(
            (BINOMIAL, {"family": "binomial", "solver": solver})
            for solver in (
                "auto",
                "irls",
                "newton",
                "newton-stein",
                "fixed-hessian",
                "bfgs",
                "lbfgs",
                "gradient-descent",
                solvers.Leverage(sample_size=900),
                solvers.RandIWLS(sample_size=3000),
                solvers.Subsample(sample_size=3000),
            )
        ),
        ("spread ~ x + g", {"family": "negative-binomial", "cov": "HC3"}),
        ("grade ~ x + g", {"family": "ordinal", "penalty": talglm.ElasticNet(0.01, 1)}),
        ("count ~ x + (1 | site) + (1 | h:g)", {"family": "poisson"}),
        ("count ~ x + (1 | site)", {"family": "poisson", "solver": "fixed-hessian"}),
    ],
    ids=str,
)
def test_a_resumed_fit_is_the_same_to_the_bit(formula, options, tmp_path, monkeypatch):
    whole = talglm.fit(formula, ROWS, **options)
    for after in {1, whole.n_passes - 1}:
        path = tmp_path / f"after-{after}"
        interrupted(monkeypatch, after, formula, ROWS, checkpoint=path, **options)
        model = talglm.fit(formula, ROWS, checkpoint=path, **options)
        assert model._record.resumed_from_pass == after
        assert model.table().equals(whole.table())
        assert (model.n_passes, model.deviance) == (whole.n_passes, whole.deviance)
    monkeypatch.setattr(
        Runner, "run_keeping", lambda *more, **keywords: pytest.fail("a finished fit read data")
    )
    assert talglm.fit(formula, ROWS, checkpoint=path, **options).summary() == model.summary()


@pytest.mark.filterwarnings("ignore::talglm.SeparationWarning", "ignore::talglm.DataWarning")
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("yes ~ x + z + I(x + z)", {"family": "binomial"}),
        ("yes ~ x + I(yes * (site == 3))", {"family": "binomial", "cov": "HC1"}),
        ("count ~ I(z + 1e6) + I((z + 1e6) ** 2)", {"family": "poisson"}),
        ("count ~ x + I(2 * x) + (1 | site)", {"family": "poisson"}),
        ("count ~ gap + g", {"family": "poisson"}),
    ],
    ids=["collinear", "separated", "by QR", "collinear and mixed", "a level vanishes"],
)
def test_no_finished_pass_is_made_again(formula, options, tmp_path, monkeypatch):
    rows = ROWS.assign(gap=ROWS.x.where(ROWS.g != "c"))
    whole = talglm.fit(formula, rows, **options)
    for after in range(1, whole.n_passes):
        path = tmp_path / f"after-{after}"
        interrupted(monkeypatch, after, formula, rows, checkpoint=path, **options)
        made = []
        with monkeypatch.context() as patch:
            shown = Progress()
            patch.setattr("talglm.engine.session.progress_for", lambda wanted, shown=shown: shown)
            patch.setattr(shown, "finished", lambda title, *more, made=made: made.append(title))
            model = talglm.fit(formula, rows, checkpoint=path, **options)
        assert sum(title.startswith("pass") for title in made) == whole.n_passes - after
        assert model._record.resumed_from_pass == after
        assert model.table().equals(whole.table())


def test_a_larger_budget_goes_on_from_a_fit_that_ran_out(tmp_path):
    options = {"family": "binomial", "solver": "lbfgs", "checkpoint": tmp_path / "state"}
    with pytest.warns(talglm.ConvergenceWarning):
        talglm.fit(BINOMIAL, ROWS, max_passes=3, **options)
    model = talglm.fit(BINOMIAL, ROWS, **options)
    assert (model.converged, model._record.resumed_from_pass) == (True, 2)


def test_a_checkpoint_of_another_fit_is_refused_and_kept(tmp_path):
    (data := tmp_path / "data").mkdir()
    ROWS.to_parquet(data / "a.parquet")
    options = {"family": "binomial", "checkpoint": tmp_path / "state"}
    talglm.fit(BINOMIAL, data, **options)
    before = (tmp_path / "state").read_bytes()
    for formula, more, says in [
        ("yes ~ x", {}, "formula"),
        (BINOMIAL, {"link": "probit"}, "link was logit and is now probit"),
        (BINOMIAL, {"weights": "w"}, "weights"),
    ]:
        with pytest.raises(talglm.DataError, match=says):
            talglm.fit(formula, data, **options, **more)
    ROWS.to_parquet(data / "b.parquet")
    with pytest.raises(talglm.DataError, match=r"b\.parquet is new"):
        talglm.fit(BINOMIAL, data, **options)
    assert (tmp_path / "state").read_bytes() == before


def test_a_checkpoint_knows_the_values_of_a_frame(tmp_path):
    talglm.fit("amount ~ x", ROWS, checkpoint=tmp_path / "state")
    with pytest.raises(talglm.DataError, match="'x' has changed"):
        talglm.fit("amount ~ x", ROWS.assign(x=-ROWS.x), checkpoint=tmp_path / "state")


def test_a_damaged_checkpoint_is_refused(tmp_path, monkeypatch):
    interrupted(monkeypatch, 1, BINOMIAL, ROWS, family="binomial", checkpoint=(path := tmp_path / "state"))
    assert all(name.endswith((".json", ".npy")) for name in zipfile.ZipFile(path).namelist())
    content = path.read_bytes()
    for damaged in (b"", content[:-40], content[:200] + b"?" + content[201:]):
        path.write_bytes(damaged)
        with pytest.raises(talglm.DataError, match="damaged"):
            talglm.fit(BINOMIAL, ROWS, family="binomial", checkpoint=path)


RELEASED = json.loads((FIXTURES / "checkpoints.json").read_text())


@pytest.mark.filterwarnings("ignore::talglm.SeparationWarning")
@pytest.mark.parametrize("path", sorted(FIXTURES.glob("checkpoint-*.zip")), ids=lambda path: path.stem)
def test_checkpoints_of_every_released_format_resume(path, tmp_path):
    case, rows = RELEASED[path.stem], pyarrow.csv.read_csv(FIXTURES / "rows.csv").to_pandas()
    afresh = talglm.fit(case["formula"], rows, **case["options"])
    model = talglm.fit(case["formula"], rows, checkpoint=shutil.copy(path, tmp_path), **case["options"])
    assert (model.converged, model.aliased, model.separated) == (True, afresh.aliased, afresh.separated)
    finite = np.isfinite(afresh.se)
    np.testing.assert_allclose(((model.coef - afresh.coef) / afresh.se)[finite], 0, atol=2e-3)
    np.testing.assert_allclose(model.se, afresh.se, rtol=2e-3)
    # The passes that it holds are not made again: they keep the times that they took.
    document = zipfile.ZipFile(path).read("checkpoint.json").decode()
    kept = [seconds for seconds in model.history.query("is_pass").seconds if repr(seconds) in document]
    assert len(kept) == model._record.resumed_from_pass == case.get("resumed_from_pass", len(kept)) > 0
    assert model.n_passes <= case.get("n_passes", afresh.n_passes + 1)


def test_there_is_a_fixture_of_the_current_format():
    assert list(FIXTURES.glob(f"checkpoint-{checkpoint.FORMAT}-*.zip"))
