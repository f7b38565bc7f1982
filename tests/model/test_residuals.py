"""Residuals of rows whose probability rounds to 0 or 1, and of partitions that a filter rules out."""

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


@pytest.mark.parametrize("form", ["csv", "parquet"])
@pytest.mark.parametrize("old_column", ["k", "other"])
@pytest.mark.filterwarnings("ignore::talglm.DataWarning")
def test_a_fault_in_a_partition_that_is_ruled_out_says_to_leave_it_out(form, old_column, tmp_path):
    rows = pd.DataFrame({"y": [1.0, 3, 2, 6], "k": [1, 2, 3, 4]})
    for year, part in {2021: rows[["y"]].assign(**{old_column: "low"}), 2022: rows}.items():
        (tmp_path / f"year={year}").mkdir()
        getattr(part, f"to_{form}")(tmp_path / f"year={year}" / f"rows.{form}", index=False)
    model = talglm.fit("y ~ k", tmp_path, filter="year == 2022")
    with pytest.raises(talglm.DataError, match="only the partitions or files that the filter year == 2022"):
        model.residuals(tmp_path)
    np.testing.assert_allclose(
        model.residuals(tmp_path / "year=2022").compute(), rows.y - model.predict(rows)
    )
    with pytest.raises(talglm.DataError, match=r"k has type string|no column 'k'") as caught:
        model.residuals(tmp_path, filter="year == 2021")
    assert "only the partitions" not in str(caught.value)
