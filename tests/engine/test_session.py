"""What the one way into the data promises of every public function: pruning, warnings and cleaning up."""

import gc
import sys

import dask
import numpy as np
import pandas as pd
import pytest
from conftest import assert_same_fit, make_rows
from services import open_files_in

import talglm

ROWS = make_rows(600)[["x", "z", "count", "site"]].round(3)
FORMULA, LARGER = "count ~ x", "count ~ x + z"
POISSON = {"family": "poisson"}


def uses_of_data(**options):
    """Return every public way to read rows that does not give a lazy result."""
    model = talglm.fit(FORMULA, ROWS.assign(year=2024), **POISSON, **options)
    return {
        "fit": lambda data: talglm.fit(FORMULA, data, **POISSON, **options),
        "fit_many": lambda data: talglm.fit_many([FORMULA, LARGER], data, **POISSON, **options),
        "fit_path": lambda data: talglm.fit_path(LARGER, data, alphas=[0.1], **POISSON, **options),
        "score_test": lambda data: talglm.score_test(model, LARGER, data),
        "drop1": model.drop1,
        "evaluate": model.evaluate,
        "calibration": model.calibration,
        "lorenz": model.lorenz,
        "marginal_effects": model.marginal_effects,
    }


USES = list(uses_of_data())


def write_years(folder, kind, by_year):
    for year, rows in by_year.items():
        (folder / f"year={year}").mkdir()
        getattr(rows, f"to_{kind}")(folder / f"year={year}" / f"rows.{kind}", index=False)


@pytest.mark.parametrize("kind", ["parquet", "csv"])
@pytest.mark.parametrize("use", USES)
def test_a_partition_that_the_filter_rules_out_does_not_matter(use, kind, tmp_path):
    write_years(tmp_path, kind, {2015: ROWS.assign(x="unknown"), 2024: ROWS})
    assert uses_of_data(filter="year == 2024")[use](tmp_path) is not None


@pytest.mark.parametrize("kind", ["parquet", "csv"])
def test_models_with_different_filters_leave_out_what_none_of_them_wants(kind, tmp_path):
    years = {2015: ROWS.drop(columns="x"), 2023: ROWS[:300], 2024: ROWS[300:]}
    write_years(tmp_path, kind, years)
    wanted = {year: (FORMULA, {"filter": f"year == {year}"}) for year in (2023, 2024)}
    for year, model in talglm.fit_many(wanted, tmp_path, **POISSON).items():
        assert_same_fit(model, talglm.fit(FORMULA, years[year], **POISSON))


@pytest.mark.parametrize("use", ["fit", "fit_path", "evaluate", "calibration", "marginal_effects"])
def test_dropped_rows_are_said_once(use):
    work = uses_of_data()[use]
    with pytest.warns(talglm.DataWarning, match="100 rows") as caught:
        work(ROWS.assign(x=ROWS.x.where(ROWS.index >= 100)))
    assert len(caught) == 1


@pytest.fixture
def spills(tmp_path):
    """Send loaded columns to a folder, as those of a large file would go, and collect no cycles meanwhile."""
    if sys.platform != "linux":
        pytest.skip("looks at /proc")
    gc.disable()
    with dask.config.set({"talglm.cache": 0, "temporary-directory": str(tmp_path / "spills")}):
        yield tmp_path / "spills"
    gc.enable()


@pytest.mark.parametrize("use", USES)
def test_temporary_space_is_given_back_while_an_error_is_kept(use, spills, tmp_path):
    work = uses_of_data()[use]
    ROWS.to_csv(tmp_path / "good.csv", index=False)
    ROWS.assign(count=-1).to_csv(tmp_path / "bad.csv", index=False)
    work(tmp_path / "good.csv")
    assert spills.exists() and not open_files_in(spills)
    with pytest.raises(talglm.DataError, match="outside the poisson") as kept:
        work(tmp_path / "bad.csv")
    assert not open_files_in(spills), kept


def test_the_errors_of_fit_many_hold_no_data(spills, tmp_path):
    ROWS.to_csv(tmp_path / "rows.csv", index=False)
    with pytest.warns(talglm.ConvergenceWarning, match="no model"):
        models = talglm.fit_many([FORMULA, "x ~ z"], tmp_path / "rows.csv", **POISSON)
    assert isinstance(models.errors["x ~ z"], talglm.DataError)
    assert not open_files_in(spills)


def test_a_lazy_result_keeps_the_loaded_columns_until_it_goes(spills, tmp_path):
    ROWS.to_csv(tmp_path / "rows.csv", index=False)
    model = talglm.fit(FORMULA, ROWS, **POISSON)
    lazy = [
        model.predict(tmp_path / "rows.csv"),
        model.residuals(tmp_path / "rows.csv", "response"),
        talglm.design_arrays(FORMULA, tmp_path / "rows.csv")[1],
        talglm.leverage_scores(FORMULA, tmp_path / "rows.csv"),
    ]
    predicted, residuals, y, leverages = (each.compute() for each in lazy)
    np.testing.assert_allclose(predicted + residuals, y, atol=1e-12)
    assert leverages.sum() == pytest.approx(2)
    del lazy
    gc.collect()
    assert not open_files_in(spills)


def test_a_column_of_no_usable_type_fails_only_the_model_that_uses_it():
    import polars as pl

    rows = pl.from_pandas(ROWS).with_columns(nested=pl.concat_list("x", "z"))
    with pytest.warns(talglm.ConvergenceWarning, match="nested"):
        models = talglm.fit_many([FORMULA, "count ~ nested"], rows, **POISSON)
    assert list(models) == [FORMULA]
    pd.testing.assert_series_equal(models[FORMULA].coef, talglm.fit(FORMULA, ROWS, **POISSON).coef)
