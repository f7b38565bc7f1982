"""The name of a level that is a time reads back as that time, in any zone and unit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import talglm

COUNTS = [4, 5, 6]


def rows_at(times):
    random = np.random.default_rng(0)
    return pd.DataFrame({"t": times.repeat(COUNTS), "y": random.normal(size=sum(COUNTS))})


def days(start, zone, unit="us"):
    return pd.date_range(start, periods=3, freq="D", tz=zone, unit=unit)


TIMES = {
    "UTC": days("2024-03-30", "UTC", "s"),
    "summer time begins": days("2024-03-30", "Europe/Paris", "ns"),
    "behind by half an hour": days("2024-03-09", "America/St_Johns", "ms"),
    "an offset with seconds": days("1970-03-30", "Africa/Monrovia"),
    "two midnights": pd.date_range("2023-11-05 04:00Z", periods=3, freq="h").tz_convert("America/Havana"),
    "fractions": pd.date_range("2024-03-30", periods=3, freq="500ms", tz="Asia/Kathmandu", unit="ms"),
}


@pytest.mark.parametrize("times", TIMES.values(), ids=TIMES)
def test_a_name_is_a_key_a_literal_and_a_base(times):
    rows = rows_at(times)
    models = talglm.fit_many("y ~ 1", rows, by="t")
    assert [model.n_obs for model in models.values()] == COUNTS
    second = list(models)[1]
    assert talglm.fit("y ~ 1", rows, filter=f"t >= '{second}'").n_obs == 11
    assert talglm.fit("y ~ 1", rows, filter=f"t in ['{second}']").n_obs == 5
    based = talglm.fit(f"y ~ C(t, base='{second}')", rows)
    assert based.coef["Intercept"] == pytest.approx(rows.y[4:9].mean())


@pytest.mark.parametrize("base", ["2024-03-31", "2024-03-31 00:00", "2024-03-30 23:00Z"])
def test_a_base_may_spell_its_time_another_way(base):
    rows = rows_at(TIMES["summer time begins"])
    model = talglm.fit(f"y ~ i(t, ref='{base}')", rows)
    assert [name.partition("[")[2] for name in model.coef.index[1:]] == [
        "T.2024-03-30+0100]",
        "T.2024-04-01+0200]",
    ]


@pytest.mark.parametrize("case", ["UTC", "summer time begins", "fractions"])
def test_a_prediction_finds_a_level_in_another_zone_and_unit(case):
    rows = rows_at(TIMES[case])
    elsewhere = rows.assign(t=rows.t.dt.tz_convert("Asia/Tokyo").dt.as_unit("us"))
    assert_allclose(talglm.fit("y ~ C(t)", rows).predict(elsewhere), rows.groupby("t").y.transform("mean"))
