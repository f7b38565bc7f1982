"""Many models from shared reads, in Python and on the command line."""

import json

import dask
import numpy as np
import pandas as pd
import pytest
from conftest import assert_same_fit, make_rows
from typer.testing import CliRunner

import talglm
from talglm.cli import app
from talglm.data.encode.block_builder import BlockBuilder
from talglm.data.parquet.row_groups import Span

ROWS = make_rows(6000)
MODELS = {
    "plain": "amount ~ x + g",
    "counts": ("count ~ x + g", {"family": "poisson", "exposure": "w"}),
    "robust": ("yes ~ x + g", {"family": "binomial", "cov": "HC1"}),
    "curves": ("yes ~ s(x) + ns(z, 3)", {"family": "binomial", "filter": "k > 1"}),
    "theta": ("spread ~ z + h", {"family": "negative-binomial"}),
    "classes": ("grade ~ x + g", {"family": "ordinal", "solver": "lbfgs"}),
    "mixed": "amount ~ x + (1 | site)",
}


@pytest.fixture
def data(tmp_path):
    ROWS.to_parquet(tmp_path / "rows.parquet", row_group_size=1000)
    return talglm.read_parquet(tmp_path / "rows.parquet", chunk_bytes=1)


def counted(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *arguments: calls.append(1) or original(*arguments))
    return calls


def alone(entry, data):
    formula, options = (entry, {}) if isinstance(entry, str) else entry
    return talglm.fit(formula, data, **options)


@pytest.mark.parametrize("cache", [0, "1GiB"])
@pytest.mark.parametrize("is_large", [False, True])
def test_each_model_is_what_it_would_be_alone(data, cache, is_large, request):
    if is_large:
        request.getfixturevalue("as_if_large")
    with dask.config.set({"talglm.cache": cache}):
        models = talglm.fit_many(MODELS, data)
    assert list(models) == list(MODELS)
    for name, entry in MODELS.items():
        assert_same_fit(models[name], alone(entry, data), 3e-3)


def test_a_batch_is_decoded_once_and_encoded_once_for_each_design(data, monkeypatch):
    models = {name: MODELS[name] for name in ("plain", "counts", "robust", "theta")}
    decoded, encoded = (
        counted(monkeypatch, Span, "batches"),
        counted(monkeypatch, BlockBuilder, "predictors"),
    )
    found = talglm.fit_many(models, data)
    assert (len(decoded), len(encoded)) == (2 * 6, 2 * 6)  # the survey and the cache; two designs
    decoded.clear()
    with dask.config.set({"talglm.cache": 0}):
        talglm.fit_many(models, data)
    assert len(decoded) <= 6 * (2 + max(model.n_passes for model in found.values()))


@pytest.mark.parametrize("cache", [0, "1GiB"])
def test_a_model_that_fails_loses_no_other(data, cache):
    bad = {
        "yes ~ nothing": "no column 'nothing'",
        "yes ~ log(x)": "not a finite number",
        "yes ~ ns(k, 5)": "distinct values",
        "yes ~ C(x)": "too many for a factor",
        "count ~ x": "outside the binomial",
        "yes ~ I(2 * yes)": "separate the response completely",
    }
    with dask.config.set({"talglm.cache": cache}), pytest.warns(talglm.ConvergenceWarning) as caught:
        models = talglm.fit_many([*bad, "yes ~ x"], data, family="binomial")
    assert list(models) == ["yes ~ x"] and len(caught) == len(bad)
    assert_same_fit(models["yes ~ x"], talglm.fit("yes ~ x", data, family="binomial"))
    for formula, says in bad.items():
        assert says in str(models.errors[formula])
        with pytest.raises(KeyError, match=says):
            models[formula]
    with pytest.raises(talglm.DataError, match="not a finite number"):
        talglm.fit_many(["yes ~ log(x)", "count ~ x"], data, family="binomial")


def test_models_go_in_waves_when_they_are_too_many(data, monkeypatch):
    monkeypatch.setattr("talglm.fitting.shared_reads._WAVE_BYTES", 8 * 3 * 5**2)
    monkeypatch.setattr("talglm.api.fit_many._MOST_AT_ONCE", 25)
    sharing, drive = [], talglm.fitting.shared_reads.drive
    monkeypatch.setattr(
        "talglm.fitting.shared_reads.drive", lambda fits: sharing.append(len(fits)) or drive(fits)
    )
    models = talglm.fit_many("amount ~ x + g", data, by="site")
    assert list(models) == list(range(40)) and max(sharing) == 3
    assert_same_fit(models[39], talglm.fit("amount ~ x + g", data, filter="site == 39"))


KEYS = {
    "text": ROWS.g.replace({"a": 'it\'s \\ "odd"\n'}),
    "categorical": pd.Categorical(ROWS.g, list("dxcba")),
    "boolean": ROWS.h == "u",
    "float32": np.float32(ROWS.k / 10),
    "huge": ROWS.k + 2**62,
    "date": pd.to_datetime(ROWS.k, unit="D").dt.date,
    "zoned": pd.to_datetime(7 * ROWS.k, unit="h").dt.tz_localize("Asia/Kolkata"),
}


@pytest.mark.parametrize("kind", KEYS)
def test_a_model_for_each_value_of_any_key(kind, tmp_path):
    rows = ROWS[["amount", "x", "z"]].assign(key=KEYS[kind])
    rows.to_parquet(tmp_path / "rows.parquet", row_group_size=1000)
    models = talglm.fit_many("amount ~ .", tmp_path, by="key", filter="z < 2.5")
    groups = rows[rows.z < 2.5].groupby("key", observed=True)
    assert len(models) == len(groups)
    for model, (_, part) in zip(models.values(), groups, strict=True):
        assert_same_fit(model, talglm.fit("amount ~ x + z", part))
        assert model.evaluate(tmp_path)["n_obs"] == len(part)  # it keeps its own rows as its filter


@pytest.mark.filterwarnings("ignore:.*Dropped:talglm.DataWarning")
def test_each_segment_has_its_own_levels_and_knots(as_if_large, as_if_beyond_the_cache, tmp_path):
    rows = make_rows(40_000).sort_values("k").query("not (k == 1 and g == 'a')")
    rows.assign(x=rows.x.where((rows.k != 2) | (rows.g != "b"))).to_parquet(
        tmp_path / "rows.parquet", row_group_size=2000
    )
    formula, data = "count ~ ns(z, 3) + x + g", talglm.read_parquet(tmp_path, chunk_bytes=1)
    for level, model in talglm.fit_many(formula, data, by="k", family="poisson").items():
        assert_same_fit(model, talglm.fit(formula, data, filter=f"k == {level}", family="poisson"), 3e-3)


def test_rows_without_a_key_are_dropped_aloud(rows):
    with pytest.warns(talglm.DataWarning, match="Dropped 1,"):
        models = talglm.fit_many("amount ~ x", rows, by="cut(z, c(1, 1.5, 2))")
    assert list(models) == ["(1,1.5]", "(1.5,2]"]


@pytest.mark.filterwarnings("ignore::talglm.ConvergenceWarning")
def test_each_model_resumes_from_its_own_checkpoint(data, tmp_path, monkeypatch):
    options = {"by": "g", "family": "binomial", "checkpoint": tmp_path / "new" / "checkpoints"}
    talglm.fit_many("yes ~ x", data, max_passes=2, **options)
    resumed = talglm.fit_many("yes ~ x", data, **options)
    whole = talglm.fit_many("yes ~ x", data, "g", family="binomial")
    for level, model in whole.items():
        assert resumed[level]._record.resumed_from_pass > 0
        assert_same_fit(resumed[level], model, 1e-9)
    encoded = counted(monkeypatch, BlockBuilder, "predictors")
    assert talglm.fit_many("yes ~ x", data, **options)["a"].coef.equals(resumed["a"].coef) and not encoded


@pytest.mark.parametrize(
    ("models", "options", "says"),
    [
        ([], {}, "list of formulas"),
        ([("yes ~ x", {})], {}, "list of formulas"),
        ({"a": 3}, {}, "must be a formula"),
        ({"a": ("yes ~ x", {"famly": "binomial"})}, {}, "Did you mean 'family'"),
        ({"a": ("yes ~ x", {"progress": True})}, {}, "cannot have its own"),
        (["yes ~ x"], {"by": "g"}, "one formula"),
        ("yes ~ x", {"by": "k + site"}, "merge unrelated"),
        ("yes ~ x", {"by": ["g", "h"]}, "takes one column"),
        ("yes ~ x", {"by": "lump(g, 5)"}, "cannot use lump"),
        ("yes ~ x", {"by": "zone"}, "no column 'zone'"),
    ],
    ids=str,
)
def test_bad_requests_say_why(rows, models, options, says):
    with pytest.raises(talglm.TalglmError, match=says):
        talglm.fit_many(models, rows, **options)


def command(*arguments, code=0):
    result = CliRunner().invoke(app, [*map(str, arguments), "--json", "--no-progress"])
    assert result.exit_code == code, result.output
    return json.loads(result.stdout.splitlines()[-1])


def test_a_shared_link_is_that_of_every_model(rows):
    own = {"family": "quasibinomial"}
    models = talglm.fit_many(
        {1: ("yes ~ x", own), 2: ("yes ~ x", {**own, "link": None})}, rows, link="probit"
    )
    assert [model.family.link for model in models.values()] == ["probit", "logit"]


@pytest.mark.filterwarnings("ignore::talglm.ConvergenceWarning", "ignore::talglm.DataWarning")
def test_the_command_writes_a_model_for_each_level(tmp_path):
    names = {"a": "../up", "b": "North", "c": "north", "d": "x" * 300}
    ROWS.assign(g=ROWS.g.map(names), none=ROWS.yes * (ROWS.g != "b")).to_parquet(
        data := tmp_path / "rows.parquet"
    )
    fit, out = ("fit", data, "--family", "binomial", "--by", "g", "--out", tmp_path / "out"), tmp_path / "out"
    report = command(*fit, "-f", "yes ~ x")
    assert (report["n_models"], report["n_obs"], report["converged"]) == (4, len(ROWS), True)
    index = json.loads((out / "_models.json").read_text())["models"]
    assert len({entry["file"].lower() for entry in index.values()}) == 4
    assert_same_fit(
        talglm.load(out / index["../up"]["file"]),
        talglm.fit("yes ~ x", ROWS[ROWS.g == "a"], family="binomial"),
    )
    report = command(*fit, "-f", "none ~ x", code=4)
    assert (report["status"], report["failed"], len(list(out.glob("model-*")))) == ("partial", ["North"], 3)
    strict = command(*fit, "-f", "yes ~ x", "--by", "cut(x, c(-1, 0, 1))", "--strict", code=4)
    assert (strict["status"], strict["n_dropped"]) == ("rejected", (ROWS.x.abs() > 1).sum())
    assert "holds the data" in command(*fit[:-1], tmp_path, "-f", "yes ~ x", code=2)["error"]


def test_the_command_fits_a_path(tmp_path):
    ROWS.to_parquet(data := tmp_path / "rows.parquet")
    path = (
        "path",
        data,
        "-f",
        "yes ~ x + z + g",
        "--family",
        "binomial",
        "--alphas",
        "0.1,0.01,0.001",
        "--standardize",
    )
    outputs = (
        "--out",
        tmp_path / "model.json",
        "--table",
        tmp_path / "table.parquet",
        "--checkpoint",
        tmp_path / "c.zip",
    )
    report = command(*path, *outputs, "--fold-by", "site", "--one-se")
    found = talglm.fit_path(
        "yes ~ x + z + g", data, 1, [0.1, 0.01, 0.001], 5, "site", True, family="binomial"
    )
    assert (report["best_alpha"], report["one_se_alpha"]) == (found.best_alpha, found.one_se_alpha)
    assert talglm.load(tmp_path / "model.json").coef.equals(found.one_se.coef)
    assert list(pd.read_parquet(tmp_path / "table.parquet")["coef x"]) == list(found.coef.x)
    assert command(*path, *outputs, "--fold-by", "site")["resumed_from_pass"] == found.n_passes
    assert command(*path, "--folds", "none")["best_alpha"] is None
    assert "Without folds" in command(*path, *outputs, "--folds", "none", code=2)["error"]
    assert "best" in CliRunner().invoke(app, [*map(str, path)]).stdout
