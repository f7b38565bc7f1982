"""Double lift, against another model and against a column."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from typer.testing import CliRunner

import talglm
from talglm.cli import app
from talglm.model.present import plot_parts

RANDOM = np.random.default_rng(0)
ROWS = pd.DataFrame(
    {
        "x": RANDOM.normal(size=1000),
        "zone": RANDOM.choice(["01", "02", "10"], 1000),
        "years": RANDOM.uniform(0.2, 1, 1000),
        "w": RANDOM.integers(1, 4, 1000),
    }
).assign(y=lambda rows: RANDOM.poisson(rows.years * np.exp(rows.x / 2)))
NEW = talglm.fit("y ~ x", ROWS, family="poisson", exposure="years", weights="w")
OLD = talglm.fit("y ~ zone", ROWS, family="poisson", exposure="years")
ROWS["rate"] = OLD.predict(ROWS, exposure=1)


def means(groups):
    amounts = {"weight": ROWS.years, "observed": ROWS.y, "predicted": NEW.predict(ROWS)}
    amounts["against"] = OLD.predict(ROWS)
    sums = pd.DataFrame(amounts).mul(ROWS.w, axis=0).groupby(groups).sum()
    return sums.div(sums.weight, axis=0).assign(weight=sums.weight)


def test_the_bins_are_of_equal_weight_in_the_order_of_the_ratio():
    weights = (ROWS.w * ROWS.years)[(NEW.predict(ROWS) / OLD.predict(ROWS)).argsort()]
    expected = means(5 * (weights.cumsum() - weights / 2) // weights.sum())
    table = NEW.calibration(ROWS, against=OLD, bins=5)
    assert_allclose(table[expected.columns], expected)
    assert_allclose(table.ratio, expected.predicted / expected.against)
    assert_frame_equal(NEW.calibration(ROWS, against="rate * years", bins=5), table)


def test_the_command_reads_a_csv_file_as_the_other_model_knows_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ROWS.to_csv("rows.csv", index=False)
    NEW.save("new.json")
    OLD.save("old.json")
    result = CliRunner().invoke(app, "calibration new.json rows.csv --against-model old.json --by w -o t.csv")
    assert result.exit_code == 0, result.output
    expected = means(ROWS.w)
    assert_allclose(pd.read_csv("t.csv", index_col="w")[expected.columns], expected)


def test_rows_without_a_ratio_are_left_out_with_a_warning():
    rows = ROWS.assign(tariff=[np.nan, 0.0, *[1.0] * 998])
    with pytest.warns(talglm.DataWarning, match="Left out 2 of the rows"):
        table = NEW.calibration(rows, against="tariff")
    assert table.weight.sum() == pytest.approx(ROWS.w[2:] @ ROWS.years[2:])
    with pytest.raises(talglm.DataError, match="no rows to compare"):
        NEW.calibration(rows, against="-tariff")


def test_a_rival_that_is_no_prediction_is_refused():
    with pytest.raises(talglm.DataError, match="a prediction is a number"):
        NEW.calibration(ROWS, against="zone")
    with pytest.raises(talglm.SpecError, match="not a Series"):
        NEW.calibration(ROWS, against=ROWS.rate)
    with pytest.raises(talglm.SpecError, match="against= with classes"):
        NEW.calibration(ROWS, against=talglm.fit("zone ~ x", ROWS, family="multinomial"))


def test_the_picture_has_the_three_columns():
    axes = NEW.plot_calibration(ROWS, against=OLD, ax=plot_parts.new_axes(plot_parts.detached_figure))
    table = NEW.calibration(ROWS, against=OLD)
    assert_allclose(axes.lines[0].get_xdata(), table.ratio)
    drawn = [line.get_ydata().astype(float) for line in axes.lines]
    assert_allclose(drawn, table[["observed", "predicted", "against"]].T)


def test_a_model_of_another_response_is_compared_with_a_warning():
    of_rates = talglm.fit("y / years ~ zone", ROWS, family="quasipoisson", weights="years")
    with pytest.warns(talglm.DataWarning, match="set against predicts y / years"):
        NEW.calibration(ROWS, against=of_rates)
