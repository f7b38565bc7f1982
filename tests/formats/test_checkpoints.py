"""Resuming, within one process. tests/cli/test_batch_job.py kills real ones."""

import json
import shutil
import sys
import zipfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pyarrow.csv
import pytest
from conftest import interrupted, make_rows

import talglm
from talglm import solvers
from talglm.engine.progress import Progress
from talglm.engine.runner import Runner
from talglm.formats import checkpoint, checkpoint_cache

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


def rewrite_cache(path, change):
    """Replace the text of the checkpoint's cache, or remove it if `change` returns None."""
    with zipfile.ZipFile(path) as archive:
        files = {name: archive.read(name) for name in archive.namelist()}
    files["cache.json"] = change(files["cache.json"].decode())
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in files.items():
            if content is not None:
                archive.writestr(name, content)


def assert_same_model(model, whole):
    assert (model.converged, model.aliased, model.separated) == (True, whole.aliased, whole.separated)
    finite = np.isfinite(whole.se)
    np.testing.assert_allclose(((model.coef - whole.coef) / whole.se)[finite], 0, atol=2e-3)
    np.testing.assert_allclose(model.se, whole.se, rtol=2e-3)
    np.testing.assert_allclose(model.null_deviance, whole.null_deviance, rtol=1e-5)


@pytest.mark.filterwarnings("ignore::talglm.SeparationWarning", "ignore::talglm.DataWarning")
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (BINOMIAL, {"family": "binomial", "solver": "newton-stein"}),
        (BINOMIAL, {"family": "binomial", "solver": solvers.RandIWLS(sample_size=3000)}),
        ("yes ~ x + I(2 * x) + I(yes * (site == 3))", {"family": "binomial", "cov": "HC1"}),
        ("spread ~ s(x) + g", {"family": "negative-binomial"}),
        ("amount ~ x + (1 | site) + (1 | h:g)", {"family": "gamma", "link": "log"}),
        ("count ~ x + I(2 * x) | site + g", {"family": "poisson", "cov": "HC1"}),
    ],
    ids=["stein", "sampled", "separated", "smooth", "mixed", "absorbed"],
)
def test_another_version_goes_on_from_the_promised_part(formula, options, tmp_path, monkeypatch):
    whole = talglm.fit(formula, ROWS, **options)
    for after in {2, whole.n_passes - 1}:
        path = tmp_path / f"after-{after}"
        with monkeypatch.context() as patch:
            patch.setattr(checkpoint_cache, "__version__", "another")
            interrupted(monkeypatch, after, formula, ROWS, checkpoint=path, **options)
        model = talglm.fit(formula, ROWS, checkpoint=path, **options)
        assert_same_model(model, whole)
        assert model._record.resumed_from_pass <= after


@pytest.mark.parametrize(
    "change",
    [
        lambda text: None,
        lambda text: text[:-9],
        lambda text: text.replace(talglm.__version__, "0.0.1", 1),
        lambda text: text.replace('"is_checked"', '"was_checked"'),
        lambda text: text.replace("talglm.optimize.checks.rank:Rank", "this:Rank"),
        lambda text: text.replace("talglm.optimize.checks.rank:Rank", "talglm.optimize.checks.rank:replace"),
    ],
    ids=["absent", "cut short", "another version", "another field", "a foreign module", "no record"],
)
def test_a_cache_that_is_of_no_use_costs_only_a_pass(change, tmp_path, monkeypatch):
    options = {"family": "binomial", "solver": "irls"}
    whole = talglm.fit(BINOMIAL, ROWS, **options)
    interrupted(monkeypatch, 2, BINOMIAL, ROWS, checkpoint=tmp_path / "state", **options)
    rewrite_cache(tmp_path / "state", change)
    model = talglm.fit(BINOMIAL, ROWS, checkpoint=tmp_path / "state", **options)
    assert_same_model(model, whole)
    assert (model._record.resumed_from_pass, model.n_passes) == (2, whole.n_passes + 1)
    assert "this" not in sys.modules


def test_replayed_passes_are_counted_even_if_they_took_equally_long(tmp_path, monkeypatch):
    monkeypatch.setattr("talglm.engine.runner.time", SimpleNamespace(perf_counter=lambda: 0.0))
    options = {"family": "binomial", "alphas": [0.1, 0.01, 1e-4], "checkpoint": tmp_path / "state"}
    first = talglm.fit_path(BINOMIAL, ROWS, **options)
    assert talglm.fit_path(BINOMIAL, ROWS, **options).n_passes == first.n_passes > 1


RELEASED = json.loads((FIXTURES / "checkpoints.json").read_text())


@pytest.mark.filterwarnings("ignore::talglm.SeparationWarning")
@pytest.mark.parametrize("path", sorted(FIXTURES.glob("checkpoint-*.zip")), ids=lambda path: path.stem)
def test_checkpoints_of_every_released_format_resume(path, tmp_path):
    case, rows = RELEASED[path.stem], pyarrow.csv.read_csv(FIXTURES / "rows.csv").to_pandas()
    afresh = talglm.fit(case["formula"], rows, **case["options"])
    model = talglm.fit(case["formula"], rows, checkpoint=shutil.copy(path, tmp_path), **case["options"])
    assert_same_model(model, afresh)
    # The passes in its history keep the times that they took.
    document = zipfile.ZipFile(path).read("checkpoint.json").decode()
    kept = [seconds for seconds in model.history.query("is_pass").seconds if repr(seconds) in document]
    assert len(kept) == model._record.resumed_from_pass == case["resumed_from_pass"]
    assert model.n_passes <= case["n_passes"]


def test_there_is_a_fixture_of_the_current_format():
    assert list(FIXTURES.glob(f"checkpoint-{checkpoint.FORMAT}-*.zip"))
