"""Results that are kept, but with a warning; and tests that are refused."""

from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from conftest import make_rows

import talglm

ROWS = make_rows(400)


@pytest.mark.parametrize(
    ("cov", "expected"),
    [  # sqrt(diag(sandwich::vcovHC(MASS::glm.nb(spread ~ x + g, d[1:60, ]), type = cov)))
        ("HC2", [0.2136567749, 0.1116345982, 0.2984614122, 0.2896021325, 0.5779332569]),
        ("HC3", [0.2203466538, 0.1177928758, 0.3080980440, 0.2995118562, 0.6958655724]),
    ],
)
def test_leverage_with_an_estimated_theta_is_the_means(cov, expected):
    rows = pd.read_csv(Path(__file__).parents[1] / "fixtures" / "rows.csv")[:60]
    model = talglm.fit("spread ~ x + g", rows, family="negative-binomial", cov=cov)
    np.testing.assert_allclose(model.se, expected, rtol=1e-5)


def test_a_proportion_needs_its_trials():
    rows = ROWS.assign(share=(ROWS["count"] % (ROWS.k + 1)) / ROWS.k)
    with pytest.warns(talglm.DataWarning, match="number of trials"):
        assert "proportion" in talglm.fit("share ~ x", rows, family="binomial").summary()
    for options in ({"weights": "k"}, {"cov": "HC1"}, {"family": "quasibinomial"}):  # a warning would raise
        assert talglm.fit("share ~ x", rows, **{"family": "binomial", **options}).converged


def test_frequencies_that_are_shares():
    with pytest.warns(talglm.DataWarning, match="add up to 1 rows"):
        talglm.fit("amount ~ x", ROWS, freq_weights="1 / 400")


@pytest.mark.parametrize("cell", [("a", "u"), ("a", "v"), ("d", "u"), ("d", "v")])
@pytest.mark.parametrize(
    ("response", "family"), [("count", "poisson"), ("grade", "ordinal"), ("k", "multinomial")]
)
def test_only_an_empty_cell_warns_in_a_prediction(cell, response, family, tmp_path):
    is_empty = (ROWS.g == cell[0]) & (ROWS.h == cell[1])
    talglm.fit(f"{response} ~ x + g * h", ROWS[~is_empty], family=family).save(tmp_path / "model.json")
    model = talglm.load(tmp_path / "model.json")
    assert np.isfinite(model.predict(ROWS[~is_empty].assign(x=1e4), kind="link").to_numpy()).all()
    with pytest.warns(talglm.DataWarning, match="does not determine"):
        model.predict(ROWS[is_empty][:1])


def test_a_row_that_breaks_a_collinearity_warns_in_a_lazy_prediction(tmp_path):
    rows = ROWS.assign(year=2024.0, total=1e6 * (ROWS.x + ROWS.z))
    model = talglm.fit("amount ~ x + z + total + year", rows)
    assert model.predict(rows).notna().all()
    for change in ({"year": 2025.0}, {"total": rows.total * 1.01}):
        rows.assign(**change).to_parquet(tmp_path / "new.parquet")
        with pytest.warns(talglm.DataWarning, match="does not determine"):
            model.predict(tmp_path / "new.parquet").compute()


def test_a_wald_test_needs_more_clusters_than_restrictions():
    model = talglm.fit("amount ~ x + z + g", ROWS, cluster_by="k")
    assert model.wald_test(["x", "z"]).df == model.wald_test(["x", "z", "x"]).df == 2
    with pytest.raises(talglm.SpecError, match="3 restrictions, but the covariance from 3 clusters"):
        model.wald_test("g")


def test_a_wald_test_of_the_clusters_own_dummies_is_refused():
    with pytest.raises(talglm.SpecError, match="supports only 1"):
        talglm.fit("amount ~ x + g", ROWS, cluster_by="g").wald_test("g")


@pytest.mark.parametrize("convert", [lambda frame: frame, pl.from_pandas, pa.Table.from_pandas])
def test_frames_of_fit_arrays_are_matched_by_name(convert, tmp_path):
    talglm.fit_arrays(convert(ROWS[["x", "z"]]), ROWS.amount).save(tmp_path / "model.json")
    model, expected = talglm.load(tmp_path / "model.json"), talglm.fit("amount ~ x + z", ROWS).predict(ROWS)
    assert list(model.coef.index) == ["Intercept", "x0", "x1"]
    for new in (
        convert(ROWS[["z", "w", "x"]]),
        ROWS[["x", "z"]].to_numpy(),
        pd.DataFrame({"x1": ROWS.z, "x0": ROWS.x}),
    ):
        np.testing.assert_allclose(model.predict(new), expected)
    with pytest.raises(talglm.DataError, match="lacks z"):
        model.predict(convert(ROWS[["x", "w"]]))
    with pytest.warns(talglm.DataWarning, match="by position"):
        np.testing.assert_allclose(model.predict(convert(pd.DataFrame({"p": ROWS.x, "q": ROWS.z}))), expected)


def test_a_frame_whose_names_clash_with_those_of_fit_arrays():
    frame = pd.DataFrame({"x1": ROWS.x, "x2": ROWS.z})
    with pytest.warns(talglm.DataWarning, match="x0 is that of the frame's column x1"):
        model = talglm.fit_arrays(frame, ROWS.amount)
    np.testing.assert_allclose(model.predict(frame.assign(x0=0.0)), model.predict(frame.to_numpy()))


def _panel():
    rows = ROWS.assign(unit=np.arange(400) % 80, year=2015 + np.arange(400) // 80)
    rows = rows.assign(treated=rows.unit % 2 == 0, post=rows.year > 2017)
    return rows.assign(y=rows.x + 2 * (rows.treated & rows.post))


@pytest.mark.parametrize("term", ["treated:post", "C(year, base=2017):treated"])
def test_a_boolean_that_is_measured_against_true_is_pointed_out(term):
    with pytest.warns(talglm.DataWarning, match=r"\[False\] measures False against True") as caught:
        flipped = talglm.fit(f"y ~ {term} | unit + year", _panel())
    advised = str(caught[0].message).rpartition("write ")[2].rstrip(".")
    usual = talglm.fit(f"y ~ {advised} | unit + year", _panel())
    np.testing.assert_allclose(usual.coef.dropna(), -flipped.coef.dropna())


@pytest.mark.parametrize(
    "terms", ["treated:post", "treated:post + C(year)", "x:treated | unit", "treated:I(treated & post)"]
)
def test_booleans_that_keep_their_sign_are_not_doubted(terms):
    assert "against True" not in talglm.fit(f"y ~ {terms}", _panel()).summary()
