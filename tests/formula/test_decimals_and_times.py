"""Decimals become the nearest floats, and levels of times and float32 are the ones meant."""

import random
from decimal import Decimal

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import talglm
from talglm.formula.expressions.values import as_numbers


@pytest.mark.parametrize(
    "kind",
    [
        pa.decimal32(9, 2),
        pa.decimal64(18, 4),
        *(pa.decimal128(38, scale) for scale in (0, 5, 18, 22, 23)),
        pa.decimal256(76, 10),
    ],
)
def test_a_decimal_becomes_the_nearest_float(kind):
    draw = random.Random(0)
    limits = [10 ** draw.randint(1, kind.precision) for _ in range(2000)]
    edges = [sign * (2**bits + step) for bits in (53, 63, 64, 128) for step in (-1, 0, 1) for sign in (1, -1)]
    unscaled = [draw.randrange(1 - limit, limit) for limit in limits] + edges
    values = [Decimal(f"{n}e{-kind.scale}") for n in unscaled if abs(n) < 10**kind.precision]
    column = pa.array([*values, None], kind)
    np.testing.assert_array_equal(as_numbers(column[3:]), [*map(float, values[3:]), np.nan])


@pytest.mark.parametrize(
    ("condition", "rows"), [("p == p * qty", 200), ("c % 2 == 0", 114), ("clip(p, 0, 0.5) == 0.35", 2)]
)
def test_arithmetic_on_decimals_keeps_the_right_rows(condition, rows, tmp_path):
    columns = "sin(i) y, (i % 100 / 100)::decimal(10, 2) p, 1 qty, (i % 7)::decimal(38, 5) c"
    duckdb.sql(f"select {columns} from range(200) r(i)").write_parquet(path := str(tmp_path / "d.parquet"))
    assert talglm.fit("y ~ 1", path, filter=condition).n_obs == rows


@pytest.mark.parametrize(
    ("zone", "labels"),
    [
        ("UTC", ["2024-01-01Z", "2024-01-01 06:00:00Z", "2024-01-01 06:00:00.500Z", "2024-01-02Z"]),
        ("Europe/Oslo", ["2024-10-27+0200", "2024-10-27 02:30:00+0200", "2024-10-27 02:00:00+0100"]),
    ],
)
def test_levels_of_times_are_in_time_order(zone, labels, tmp_path):
    full = [text if " " in text else f"{text[:10]} 00:00{text[10:]}" for text in labels]
    times = pd.to_datetime(full, format="ISO8601", utc=True).tz_convert(zone).as_unit("ms")
    rows = pd.DataFrame({"t": times.repeat(2), "y": np.arange(2.0 * len(times))})[::-1]
    coef = talglm.fit("y ~ 0 + C(t)", rows).coef
    assert list(coef.index) == [f"C(t)[{text}]" for text in labels]
    np.testing.assert_allclose(coef, 0.5 + 2 * np.arange(len(times)))
    for time, part in rows.groupby("t"):
        (folder := tmp_path / f"t={time.isoformat().replace(':', '%3A')}").mkdir()
        part[["y"]].to_parquet(folder / "part.parquet")
    np.testing.assert_allclose(talglm.fit("y ~ 0 + t", tmp_path).coef, coef)


def test_a_float32_base_is_named_as_it_prints(tmp_path):
    rows = pd.DataFrame({"f": np.float32([0.1, 0.1, 0.3, 0.3]), "y": [1.0, 2.0, 5.0, 8.0]})
    talglm.fit("y ~ C(f, base=0.3)", rows).save(tmp_path / "model.json")
    assert talglm.load(tmp_path / "model.json").coef.to_dict() == pytest.approx(
        {"Intercept": 6.5, "C(f, base=0.3)[T.0.10000000149011612]": -5.0}
    )
    with pytest.raises(talglm.SpecError, match="not in the rows used"):
        talglm.fit("y ~ C(f, base=0.3001)", rows)
