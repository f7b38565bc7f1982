"""Predictions at the edges: intervals near a link's pole, rows that get NaN, and exposures among offsets."""

import json

import numpy as np
import pandas as pd
import pytest
from conftest import make_rows
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import talglm
from talglm.cli.commands import app

ROWS = make_rows(400)


@pytest.mark.parametrize(
    ("family", "link"),
    [("gamma", "inverse"), ("gaussian", "inverse"), ("gamma", "inverse-squared"), ("gamma", "sqrt")],
)
def test_an_interval_holds_the_means_of_the_links_interval_on_its_side_of_zero(family, link):
    model = talglm.fit("amount ~ x", ROWS, family=family, link=link)
    far = pd.DataFrame({"x": np.linspace(-40, 40, 801)})
    eta = model.predict(far, "link", 0.95)
    if family == "gamma":
        with pytest.warns(talglm.DataWarning, match="outside the domain"):
            found = model.predict(far, interval=0.95)
        assert found[eta.prediction < 0][["lower", "upper"]].isna().all(axis=None)
        found, eta = found[eta.prediction > 0], eta[eta.prediction > 0]
    else:
        found = model.predict(far, interval=0.95)
    assert (eta.lower * eta.upper < 0).any()
    side = np.sign(eta.prediction.to_numpy())[:, None]
    ends = side * np.maximum(side * eta[["lower", "upper"]].to_numpy(), 0.0)
    with np.errstate(divide="ignore"):
        means = ends ** {"inverse": -1.0, "inverse-squared": -0.5, "sqrt": 2.0}[link]
    assert_allclose(found[["lower", "upper"]], np.sort(means, axis=1))


def test_a_value_in_no_band_is_said_and_a_missing_one_is_not():
    model = talglm.fit("count ~ cut(z, c(0, 2, 3))", ROWS, family="poisson")
    assert model.predict(pd.DataFrame({"z": [1.0, np.nan]})).isna().tolist() == [False, True]
    beyond = pd.DataFrame({"z": [1.0, 3.5]})
    with pytest.warns(talglm.DataWarning, match="no band"):
        assert model.predict(beyond).isna().tolist() == [False, True]
    assert model.predict(beyond, unseen="nan").isna().tolist() == [False, True]


def test_a_negative_two_way_variance_gives_no_interval():
    random = np.random.default_rng(9)
    rows = pd.DataFrame({"unit": np.repeat(range(12), 8), "year": np.tile(range(8), 12)})
    rows["g"], rows["y"] = random.choice(list("abcd"), 96), random.normal(size=96)
    with pytest.warns(talglm.DataWarning, match="negative variance"):
        model = talglm.fit("y ~ g + C(unit)", rows, cluster_by=["unit", "year"])
    with pytest.warns(talglm.DataWarning, match="negative variance"):
        found = model.predict(rows, interval=0.9)
    assert found.lower.isna().any() and not (found.lower >= found.upper).any()


@pytest.mark.parametrize(
    ("offsets", "options"),
    [
        ("offset(log(w)) + offset(log(z))", {}),
        ("offset(log(w) + log(z))", {}),
        ("offset(log(w) - log(1 / z))", {}),
        ("offset(log(w))", {"offset": "log(z)"}),
    ],
)
def test_the_first_of_several_offsets_is_the_exposure_and_that_is_said(offsets, options):
    model = talglm.fit(f"count ~ g + {offsets}", ROWS, family="poisson", **options)
    plain = talglm.fit("count ~ g + offset(log(z))", ROWS, family="poisson", exposure="w")
    with pytest.warns(talglm.DataWarning, match="w is taken as the exposure"):
        assert model.evaluate(ROWS) == pytest.approx(plain.evaluate(ROWS), rel=1e-4)
    with pytest.raises(talglm.SpecError, match="exposure= in the fit"):
        model.predict(ROWS, exposure=1)


def test_a_constant_beside_the_exposure_leaves_no_doubt():
    model = talglm.fit("count ~ g + offset(log(w) - log(365))", ROWS, family="poisson")
    plain = talglm.fit("count ~ g", ROWS, family="poisson", exposure="w")
    assert model.evaluate(ROWS) == pytest.approx(plain.evaluate(ROWS), rel=1e-4)


@pytest.fixture
def scored(tmp_path):
    talglm.fit("count ~ x + h", ROWS, family="poisson").save(tmp_path / "model.json")
    pd.DataFrame({"x": [0, None, 1, 2], "h": list("uuvw")}).to_parquet(tmp_path / "rows.parquet")
    command = ["predict", tmp_path / "model.json", tmp_path / "rows.parquet", "--unseen", "nan", "--json"]
    return lambda out: CliRunner().invoke(app, [*map(str, command), "--out", str(tmp_path / out)])


@pytest.mark.filterwarnings("default::talglm.DataWarning")
def test_the_command_counts_missing_predictions(scored):
    done = scored("scores")
    report = json.loads(done.stdout.splitlines()[-1])
    assert (report["n_rows"], report["n_missing"], done.exit_code) == (4, 2, 0)
    assert "2 of the 4 predictions are missing" in done.stderr


@pytest.mark.parametrize("name", ["scores.csv", "scores.TSV.gz", "scores.xlsx"])
def test_the_command_writes_no_parquet_under_another_formats_name(name, scored, tmp_path):
    assert scored(name).exit_code == 2
    assert not (tmp_path / name).exists()


def test_an_ordinal_models_linear_predictor_gives_its_probabilities_with_its_thresholds():
    rows = ROWS.assign(far=ROWS.x + 50, grade=ROWS["count"].clip(0, 2))
    model = talglm.fit("grade ~ far", rows, family="ordinal")
    eta = model.predict(rows, kind="link")
    assert_allclose(eta, model.coef["far"] * rows.far)
    assert_allclose(model.predict(rows)["0"], 1 / (1 + np.exp(eta - model.coef["0|1"])))
