"""The name of a level that is a time reads back as that time, in any zone and unit."""

import warnings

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


def panel_at(times):
    random = np.random.default_rng(0)
    cells = np.arange(60) % 6
    y = 3 * random.normal(size=6)[cells] + random.normal(size=60)
    return pd.DataFrame({"t": times[cells // 2], "g": np.array(["a:1", "b"])[cells % 2], "y": y})


@pytest.mark.parametrize("case", ["summer time begins", "fractions"])
@pytest.mark.parametrize("terms", ["x + (1 | g:t)", "x + (1 | t/g)", "x | g^t"])
def test_a_combined_group_finds_a_time_in_another_zone_and_unit(terms, case):
    rows = panel_at(TIMES[case]).assign(x=np.arange(60) % 7)
    model = talglm.fit(f"y ~ {terms}", rows)
    elsewhere = rows.t.dt.tz_convert("Asia/Tokyo").dt.as_unit("us")
    for times in (elsewhere, elsewhere.astype("category")):
        assert_allclose(model.predict(rows.assign(t=times)), model.predict(rows))


def test_a_combined_group_tells_a_dropped_time_from_a_new_one():
    rows = panel_at(TIMES["summer time begins"]).assign(x=np.arange(60) % 7)
    rows.loc[0, "t"] += pd.Timedelta(hours=1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", talglm.DataWarning)
        model = talglm.fit("y ~ x | g^t", rows)
        elsewhere = rows.assign(t=rows.t.dt.tz_convert("UTC"))
        predicted = model.predict(elsewhere)
        assert_allclose(predicted, model.predict(rows))
    assert np.isnan(predicted[0])
    with pytest.raises(talglm.DataError, match="did not see"):
        model.predict(elsewhere.assign(t=elsewhere.t + pd.Timedelta(minutes=1)))


@pytest.mark.parametrize("group", ["t", "g:t"])
def test_times_with_and_without_a_zone_are_not_taken_for_new_levels(group):
    zoned = panel_at(TIMES["summer time begins"])
    naive = zoned.assign(t=zoned.t.dt.tz_localize(None))
    for fitted, given in [(zoned, naive), (zoned, naive.assign(t=naive.t.dt.date)), (naive, zoned)]:
        with pytest.raises(talglm.DataError, match="only one has a time zone"):
            talglm.fit(f"y ~ (1 | {group})", fitted).predict(given)
