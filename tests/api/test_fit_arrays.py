"""`fit_arrays` gives the model that `fit` gives, and finds its columns again in other data."""

import json

import dask.array as da
import dask.dataframe as dd
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from conftest import make_rows
from typer.testing import CliRunner

import talglm
from talglm.cli import app
from talglm.estimators import GLMClassifier

pytestmark = pytest.mark.filterwarnings("ignore:Dask currently has limited support")

ROWS = make_rows(300)[["x", "z", "w", "amount"]].rename(columns={"amount": "y"})
BANDS = pd.qcut(ROWS.y + np.random.default_rng(0).normal(size=len(ROWS)) * ROWS.y.std(), 3)
WORDS = BANDS.cat.rename_categories(["low", "mid", "high"])
NUMBERS = BANDS.cat.rename_categories([30, 10, 20])


def lazy(series):
    return dd.from_pandas(series, npartitions=3)


def enum(series):
    return pl.Series(
        series.astype(object).where(series.notna(), None).tolist(), dtype=pl.Enum(["low", "mid", "high"])
    )


@pytest.mark.filterwarnings("ignore:.*missing:talglm.DataWarning")
@pytest.mark.parametrize(
    ("y", "convert"),
    [
        *((y, convert) for y in (WORDS, NUMBERS, BANDS) for convert in (pd.Series, lazy)),
        (WORDS, pd.Categorical),
        (WORDS, pd.Series.to_frame),
        (WORDS, lambda y: lazy(y).cat.as_unknown()),
        (WORDS, enum),
        (WORDS, lambda y: enum(y).to_frame()),
        (WORDS, lambda y: pa.chunked_array(enum(y))),
        (NUMBERS, pa.array),
        (NUMBERS, lambda y: pa.table({"r": y})),
    ],
)
def test_a_categorical_response_keeps_its_order(y, convert):
    y = y.mask(y.index % 50 == 0)
    model = talglm.fit_arrays(ROWS[["x"]], convert(y), family="ordinal")
    by_rank = talglm.fit("r ~ x", ROWS.assign(r=y.cat.codes.where(y.notna())), family="ordinal")
    assert model.family.classes == tuple(map(str, y.cat.categories))
    assert model.n_dropped == 6
    np.testing.assert_allclose(model.coef, by_rank.coef, atol=1e-4)


def test_a_dask_response_without_one_order_is_sorted():
    numbers = lazy(NUMBERS.astype(int)).astype("category")
    assert talglm.fit_arrays(ROWS[["x"]], numbers, family="multinomial").family.classes == ("10", "20", "30")
    words = dd.from_map(
        lambda y: y, [WORDS[:150], WORDS[150:].cat.reorder_categories(["mid", "low", "high"])]
    )
    with pytest.warns(talglm.DataWarning, match="different orders"):
        model = talglm.fit_arrays(ROWS[["x"]], words.cat.as_unknown(), family="ordinal")
    assert model.family.classes == ("high", "low", "mid")


def test_the_declared_success_is_for_fit_arrays_and_not_for_the_classifier():
    is_yes = WORDS == "high"
    y = pd.Series(pd.Categorical(np.where(is_yes, "yes", "no"), ["yes", "no"]))
    slope = talglm.fit_arrays(ROWS[["x"]], is_yes, family="binomial").coef["x0"]
    assert talglm.fit_arrays(ROWS[["x"]], y, family="binomial").coef["x0"] == pytest.approx(-slope, abs=1e-4)
    for convert in (lambda data: data, lazy):
        classifier = GLMClassifier().fit(convert(ROWS[["x"]]), convert(y))
        assert list(classifier.classes_) == ["no", "yes"]
        assert classifier.coef_[0, 0] == pytest.approx(slope, abs=1e-4)


@pytest.mark.filterwarnings("ignore:fit_arrays names coefficients")
@pytest.mark.parametrize("labels", [["x1", "x2"], ["x1", "x0"], ["net cost", "0"]])
def test_files_and_scores_are_matched_by_name(labels, tmp_path):
    data = pd.DataFrame({"x0": -1.0, "x1": ROWS.w, "y": ROWS.y} | {labels[1]: ROWS.z, labels[0]: ROWS.x})
    data.to_parquet(path := str(tmp_path / "data.parquet"))
    model = talglm.fit_arrays(data[labels], ROWS.y, filter="x0 > 0", offset="x1 / 2")
    same = talglm.fit("y ~ x + z", ROWS, filter="x > 0", offset="z / 2")
    for source in (path, [path]):
        np.testing.assert_allclose(model.predict(source).compute(), same.predict(ROWS))
    for source in (path, data, pl.from_pandas(data), lazy(data)):
        assert model.evaluate(source) == pytest.approx(same.evaluate(ROWS))
    assert model.evaluate(path, filter=f"`{labels[0]}` < 0") == pytest.approx(
        same.evaluate(ROWS, filter="x < 0")
    )
    ours, theirs = (m.plot_calibration(d).lines for m, d in ((model, path), (same, ROWS)))
    np.testing.assert_allclose(
        *(np.vstack([line.get_xydata() for line in lines]) for lines in (ours, theirs))
    )


def test_the_command_line_matches_by_name(tmp_path):
    model, data, out = (str(tmp_path / name) for name in ("model.json", "data.parquet", "out"))
    talglm.fit_arrays(ROWS[["z", "x"]], ROWS.y).save(model)
    ROWS.assign(x0=1.0, x1=2.0).to_parquet(data)
    same = talglm.fit("y ~ x + z", ROWS)
    assert CliRunner().invoke(app, ["predict", model, data, "--out", out, "--keep", "x0"]).exit_code == 0
    np.testing.assert_allclose(pd.read_parquet(out), np.c_[np.ones(len(ROWS)), same.predict(ROWS)])
    scores = CliRunner().invoke(app, ["evaluate", model, data, "--json"]).stdout
    assert json.loads(scores)["d2"] == pytest.approx(same.evaluate(ROWS)["d2"])


def test_data_may_have_the_names_by_position_instead(tmp_path):
    same, path = talglm.fit("y ~ x + z", ROWS), tmp_path / "data.parquet"
    ROWS.rename(columns={"x": "x0", "z": "x1"}).to_parquet(path)
    for labels in (["x", "z"], ["x", "y"]):
        model = talglm.fit_arrays(ROWS[["x", "z"]].set_axis(labels, axis=1), ROWS.y)
        np.testing.assert_allclose(model.predict(path).compute(), same.predict(ROWS))
        assert model.evaluate(path) == pytest.approx(same.evaluate(ROWS))
    with pytest.raises(talglm.DataError, match="'y' names both"):
        model.evaluate(ROWS)
    with pytest.raises(talglm.DataError, match="no column 'z'"):
        talglm.fit_arrays(ROWS[["x", "z"]], ROWS.y).evaluate(ROWS[["x", "y"]])
    with pytest.raises(talglm.DataError, match="column 'y'"):
        model.evaluate(ROWS.to_numpy())


@pytest.mark.parametrize("stream", [duckdb.from_df, lambda frame: pa.table(frame).to_reader()])
def test_streams_are_read_once_and_matched_by_name(stream):
    model = talglm.fit_arrays(stream(ROWS[["x", "z"]]), stream(ROWS[["y"]]))
    same = talglm.fit("y ~ x + z", ROWS)
    np.testing.assert_allclose(model.predict(stream(ROWS[["z", "w", "x"]])), same.predict(ROWS))
    assert model.evaluate(stream(ROWS)) == pytest.approx(same.evaluate(ROWS))
    for odd in ("text", pd.Timestamp("2024-01-01")):
        with pytest.raises(talglm.DataError, match=r"talglm\.fit"):
            talglm.fit_arrays(stream(ROWS[["x"]].assign(odd=odd)), ROWS.y)


def test_a_lazy_frame_is_to_be_collected():
    query, model = pl.from_pandas(ROWS[["x", "z"]]).lazy(), talglm.fit_arrays(ROWS[["x", "z"]], ROWS.y)
    for use in (model.predict, lambda x: talglm.fit_arrays(x, ROWS.y)):
        with pytest.raises(talglm.SpecError, match=r"Call \.collect\(\)"):
            use(query)


def test_text_in_memory_goes_with_a_dask_array():
    rows = make_rows(300)
    x = da.from_array(rows[["x", "z"]].to_numpy(), chunks=(70, 1))
    model = talglm.fit_arrays(x, rows.h, family="binomial", cluster_by=rows.g)
    expected = talglm.fit("h ~ x + z", rows, family="binomial", cluster_by="g")
    np.testing.assert_allclose([model.coef, model.se], [expected.coef, expected.se])
