"""Scores and tables of actual against expected, where rounding could decide the answer."""

from decimal import Decimal

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import talglm

RANDOM = np.random.default_rng(0)
ROWS = pd.DataFrame({"x": RANDOM.normal(size=600), "w": RANDOM.uniform(0.1, 2, 600)})
ROWS["y"] = RANDOM.gamma(3, np.exp(ROWS.x / 3))
LINE = talglm.fit("y ~ x", ROWS)


@pytest.mark.parametrize("family", ["gaussian", "quasipoisson", "gamma"])
def test_a_constant_response_has_no_d2(family):
    model = talglm.fit("y ~ x", ROWS, family=family, weights="w")
    assert np.isnan(
        [model.evaluate(ROWS.assign(y=value))["d2"] for value in (0.1, 0.7, 1, 3.3, 1e9 / 7)]
    ).all()


def test_a_constant_rate_has_no_d2_but_a_constant_count_has():
    model = talglm.fit("y ~ x", ROWS, family="quasipoisson", exposure="w")
    assert np.isnan([model.evaluate(ROWS.assign(y=rate * ROWS.w))["d2"] for rate in (0.3, 1, 1.1, 7e5)]).all()
    scores = model.evaluate(ROWS.assign(y=2.0))
    null_deviance = np.mean(4 * np.log(ROWS.w.mean() / ROWS.w))
    assert scores["d2"] == pytest.approx(1 - scores["mean_deviance"] / null_deviance)


@pytest.mark.parametrize("y", [1e9 + ROWS.x, 0.7 + 1e-9 * ROWS.x])
def test_d2_of_a_response_that_barely_varies(y):
    expected = 1 - ((y - LINE.predict(ROWS)) ** 2).mean() / y.var(ddof=0)
    assert LINE.evaluate(ROWS.assign(y=y))["d2"] == pytest.approx(expected, rel=1e-6)


def test_a_refund_among_equal_predictions_leaves_no_lorenz_curve():
    rows = ROWS.assign(g=ROWS.x > 0, y=ROWS.y.mask(ROWS.index == 0, -1.0))
    model = talglm.fit("y ~ g", rows)
    assert "gini" not in model.evaluate(rows)
    with pytest.raises(talglm.DataError, match="not negative"):
        model.lorenz(rows)


CLOSE_VALUES = {
    "integers": lambda n: pa.array([10**17 + k for k in range(n)]),
    "unsigned": lambda n: pa.array([2**64 - 99 + k for k in range(n)], pa.uint64()),
    "whole decimals": lambda n: pa.array([Decimal(10**24 + k) for k in range(n)]),
    "decimals": lambda n: pa.array([Decimal(f"1.{k:020}") for k in range(n)]),
    "floats": lambda n: pa.array([1e15 + k for k in range(n)]),
    "milliseconds": lambda n: pa.array(1_700_000_000_000 + np.arange(n), pa.timestamp("ms")),
    "nanoseconds": lambda n: pa.array(17 * 10**17 + np.arange(n), pa.timestamp("ns", "Asia/Tokyo")),
}


@pytest.mark.parametrize("kind", CLOSE_VALUES)
def test_values_that_differ_in_their_last_digit_stay_apart(kind):
    values, numbers = CLOSE_VALUES[kind](30), np.arange(600) % 31
    table = pa.Table.from_pandas(ROWS).append_column(
        "key", values.take(pa.array(numbers, mask=numbers == 30))
    )
    table = pa.Table.from_batches(table.to_batches(250))
    each = LINE.calibration(table, by="key", bins=30)
    assert each.index[:-1].tolist() == values.to_pandas().tolist()
    assert_allclose(each.observed, ROWS.y.groupby(numbers).mean())
    thirds = LINE.calibration(table, by="key", bins=3)
    assert thirds.index.is_unique
    assert_allclose(thirds.observed, ROWS.y.groupby(numbers // 10).mean())


@pytest.mark.parametrize("key", ["id", "time", "log(amount)"])
def test_the_bins_of_very_many_values_hold_their_rows(key):
    random = np.random.default_rng(1)
    rows = ROWS.sample(6000, replace=True, random_state=0).assign(
        id=random.integers(-(10**9), 10**9, 6000),
        time=pd.Timestamp("2024-01-01") + pd.to_timedelta(random.integers(0, 10**6, 6000), "us"),
        amount=random.lognormal(size=6000) * (random.random(6000) < 0.99),
    )
    table = LINE.calibration(rows, by=key, bins=4)
    with np.errstate(divide="ignore"):
        values = rows[key] if key in rows else np.log(rows.amount)
    assert table.weight.tolist() == [values.between(each.left, each.right).sum() for each in table.index]
    assert_allclose(table.weight, 1500, rtol=0.01)


def test_long_identifiers_are_drawn_as_levels():
    axes = LINE.plot_calibration(ROWS.assign(shop=10**17 + np.arange(600) % 3), by="shop")
    assert [tick.get_text() for tick in axes.get_yticklabels()] == [str(10**17 + k) for k in range(3)]
    plt.close("all")
