"""Whatever reads the fit's own data again finds the rows of the fit: no more, and without a refusal."""

import warnings

import numpy as np
import pandas as pd
import pytest
from conftest import make_rows
from numpy.testing import assert_allclose

import talglm

ROWS = make_rows(500).assign(school=lambda rows: rows.site % 9)
IS_ODD = pd.Series(ROWS.index < 12)
CASES = {
    "a missing cluster": ("count ~ x + g", {"cluster_by": "school"}, {"school": np.nan}),
    "one of two clusters missing": ("count ~ x + g", {"cluster_by": ["site", "school"]}, {"school": np.nan}),
    "a missing cluster and a level of its own": (
        "count ~ x + g",
        {"cluster_by": "school"},
        {"school": np.nan, "g": "new"},
    ),
    "a count of zero": ("count ~ x + g", {"freq_weights": "k"}, {"k": 0, "g": "new"}),
    "a missing count": ("count ~ x + g", {"freq_weights": "k"}, {"k": np.nan}),
    "a weight of zero": ("count ~ x | school", {"weights": "w"}, {"w": 0.0, "school": 99}),
    "singletons": ("count ~ x + g | school", {}, {"school": 100 + ROWS.index.to_series(), "g": "new"}),
    "a level of zeros": ("count ~ x | g + school^h", {}, {"school": 99, "count": 0}),
}


def quietly(work, *arguments, **options):
    with warnings.catch_warnings(action="ignore", category=talglm.DataWarning):
        return work(*arguments, **options)


def fitted(case):
    """Return the data with some odd rows, its model, and the model of the other rows alone."""
    formula, options, odd = CASES[case]
    data = ROWS.assign(**{name: ROWS[name].mask(IS_ODD, value) for name, value in odd.items()})
    model, plain = (
        quietly(talglm.fit, formula, rows, family="poisson", **options) for rows in (data, data[~IS_ODD])
    )
    return data, model, plain


@pytest.mark.parametrize("case", CASES)
def test_a_stored_model_leaves_out_the_rows_that_its_fit_left_out(case, tmp_path):
    data, model, plain = fitted(case)
    model.save(tmp_path / "model.json")
    model, others = talglm.load(tmp_path / "model.json"), data[~IS_ODD]
    residuals = model.residuals(data)
    assert residuals.isna().equals(IS_ODD)
    assert_allclose(residuals[~IS_ODD], plain.residuals(others), atol=1e-5)
    scores = quietly(model.evaluate, data)
    assert scores["n_obs"] == model.n_obs
    assert scores == pytest.approx(plain.evaluate(others), rel=1e-4)
    effects = quietly(model.marginal_effects, data)
    assert_allclose(effects.estimate, plain.marginal_effects(others).estimate, rtol=1e-4)
    if not model.fixed_effects:
        assert_allclose(model.drop1(data).deviance, plain.drop1(others).deviance, atol=1e-3)
        larger = "count ~ x + g + z"
        found, expected = talglm.score_test(model, larger, data), talglm.score_test(plain, larger, others)
        assert found.statistic == pytest.approx(expected.statistic, rel=1e-4)


def test_other_data_need_not_have_the_clusters_or_the_counts():
    data, model, _ = fitted("a missing cluster")
    assert model.evaluate(data.drop(columns="school"))["n_obs"] == len(data)
    data, model, _ = fitted("a missing count")
    assert model.residuals(data.drop(columns="k")).notna().all()


def test_a_dropped_level_is_said_and_a_new_one_is_refused():
    data, model, _ = fitted("singletons")
    with pytest.warns(talglm.DataWarning, match="Left out 12 of the rows"):
        model.evaluate(data)
    with pytest.warns(talglm.DataWarning, match="dropped the level of school"):
        assert model.predict(data).isna().equals(IS_ODD)
    assert model.predict(data, unseen="nan").isna().equals(IS_ODD)
    assert model.predict(data, unseen="base").notna().all()
    with pytest.raises(talglm.DataError, match=r"'7000'.*did not see it\."):
        model.predict(data.assign(school=data.school.mask(data.index == 30, 7000)))
    with pytest.raises(talglm.DataError, match="no rows left"):
        model.evaluate(data[IS_ODD])
