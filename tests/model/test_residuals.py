"""Residuals of rows whose probability rounds to 0 or 1."""

import numpy as np
import pandas as pd
import pytest

import talglm


@pytest.mark.parametrize("side", [-1, 1])
def test_a_far_row_of_a_logistic_model_has_exact_residuals(side):
    random = np.random.default_rng(0)
    rows = pd.DataFrame({"x": np.append(random.normal(size=200), side * 80)})
    rows["y"] = rows.x + random.logistic(size=len(rows)) > 0
    model = talglm.fit("y ~ x", rows, family="binomial")
    signs = np.where(rows.y, 1, -1)
    odds_against = np.exp(-signs * model.predict(rows, kind="link"))
    np.testing.assert_allclose(model.residuals(rows, "working"), signs * (1 + odds_against))
    np.testing.assert_allclose(model.residuals(rows, "pearson"), signs * np.sqrt(odds_against))
