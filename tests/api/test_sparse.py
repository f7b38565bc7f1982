"""A sparse matrix gives the model that its dense form gives, without ever being written out."""

import tracemalloc

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from conftest import assert_same_fit, make_rows
from scipy import sparse, special
from sklearn.compose import make_column_transformer
from sklearn.linear_model import PoissonRegressor
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import talglm
from talglm.estimators import GLMClassifier, GLMClassifierCV, GLMRegressor, GLMRegressorCV
from talglm.kernels.design import Design

N_ROWS = 900
RANDOM = np.random.default_rng(0)
COUNTS = RANDOM.integers(1, 4, (N_ROWS, 6)) * (RANDOM.random((N_ROWS, 6)) < 0.15)
LEVELS = RANDOM.integers(0, 7, N_ROWS)
YEAR = RANDOM.integers(2000, 2025, N_ROWS)
DENSE = np.column_stack([COUNTS[:, :3], YEAR, COUNTS[:, 3:], np.eye(7)[LEVELS, 1:]])
ETA = (DENSE - DENSE.mean(axis=0)) @ RANDOM.normal(0, 0.15, 13) - (YEAR - 2012) * 0.05
ETA /= 2 * ETA.std()
Y = RANDOM.poisson(np.exp(ETA))
WEIGHTS = RANDOM.uniform(0.5, 2, N_ROWS)
CLASSES = np.digitize(ETA + RANDOM.logistic(size=N_ROWS), [-1, 1])
CSR = sparse.csr_array(DENSE)
POISSON = {"family": "poisson", "tol": 1e-7}


def untidy(dense):
    """Return CSR with every entry in two halves, explicit zeros, and each row's columns shuffled."""
    row, column = np.nonzero(dense)
    values = np.concatenate([dense[row, column] / 2] * 2 + [np.zeros(len(row))])
    row, column = np.tile(row, 3), np.concatenate([column, column, column[::-1]])
    order = np.lexsort((np.random.default_rng(1).random(len(row)), row))
    starts = np.searchsorted(row[order], np.arange(len(dense) + 1))
    return sparse.csr_array((values[order], column[order], starts), dense.shape)


def with_long_indices(dense):
    matrix = sparse.csr_array(dense)
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int64), matrix.indptr.astype(np.int64)
    return matrix


def frame_of(dense, fill_value=0.0):
    """Return a frame whose columns are sparse, but for the year."""
    frame = pd.DataFrame(dense).add_prefix("c")
    return frame.astype({name: pd.SparseDtype(float, fill_value) for name in frame if name != "c3"})


FORMS = {
    "csr matrix": sparse.csr_matrix,
    **{
        kind: lambda dense, kind=kind: sparse.coo_array(dense).asformat(kind)
        for kind in ("csc", "coo", "lil")
    },
    **{kind: lambda dense, kind=kind: sparse.coo_matrix(dense).asformat(kind) for kind in ("dok", "bsr")},
    "untidy": untidy,
    "long indices": with_long_indices,
    "int16": lambda dense: sparse.csr_array(dense.astype(np.int16)),
    "float32": lambda dense: sparse.csr_array(dense.astype(np.float32)),
    "pandas": frame_of,
    "pandas filled with ones": lambda dense: frame_of(dense, 1.0),
    "dask of csr": lambda dense: da.from_array(dense, (400, 5)).map_blocks(sparse.csr_matrix),
    "dask of coo": lambda dense: da.from_array(untidy(dense), (400, -1)).map_blocks(sparse.coo_array),
}


@pytest.fixture(scope="module")
def reference():
    design = pd.DataFrame(DENSE).add_prefix("x").assign(Intercept=1.0)
    fitted = sm.GLM(Y, design, sm.families.Poisson()).fit(tol=1e-13)
    return fitted, fitted.get_prediction(design).summary_frame(alpha=0.1).iloc[:, [0, 2, 3]]


@pytest.fixture
def never_written_out(as_if_large, monkeypatch):
    monkeypatch.delattr(Design, "expanded")
    monkeypatch.setattr("talglm.model.predict.new_data._FEW_CELLS", 0)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_agrees_with_statsmodels(form, reference, never_written_out):
    fitted, intervals = reference
    model = talglm.fit_arrays(FORMS[form](DENSE), Y, **POISSON)
    assert_same_fit(model, fitted)
    np.testing.assert_allclose(model.predict(FORMS[form](DENSE), interval=0.9), intervals, rtol=1e-6)


def test_a_wide_matrix_is_summed_by_columns(reference, never_written_out, monkeypatch):
    monkeypatch.setattr("talglm.kernels.design._MOST_FOR_CACHED_HALF", 0)
    assert_same_fit(talglm.fit_arrays(CSR, Y, **POISSON), reference[0])


def test_the_users_matrix_is_left_as_it_was():
    matrix = untidy(DENSE)
    before = matrix.copy()
    GLMRegressor().fit(matrix, Y).predict(matrix)
    talglm.fit_arrays(matrix, Y).predict(matrix)
    for name in ("data", "indices", "indptr"):
        np.testing.assert_array_equal(getattr(matrix, name), getattr(before, name))


def test_booleans_and_sparse_or_lazy_vectors():
    flags = COUNTS > 0
    expected = talglm.fit_arrays(flags, Y, **POISSON)
    for y in (sparse.csr_array(Y[:, None]), sparse.coo_array(Y), da.from_array(Y, 250)):
        assert_same_fit(talglm.fit_arrays(sparse.csr_array(flags), y, **POISSON), expected)


@pytest.mark.parametrize(
    ("y", "options"),
    [
        (ETA + Y, {"weights": WEIGHTS, "cov": "HC3"}),
        (Y, {"family": "poisson", "cluster_by": YEAR, "offset": "x0 / 10", "filter": "x1 < 3"}),
        (Y, {"family": "poisson", "intercept": False, "freq_weights": LEVELS}),
        (Y, {"family": "poisson", "solver": "lbfgs"}),
        (Y, {"family": "poisson", "bounds": {"x0": (0.5, None)}}),
        (Y * (YEAR % 4), {"family": "negative-binomial"}),
        (Y > 0, {"family": "binomial", "penalty": talglm.Firth()}),
        (Y > 0, {"family": "binomial", "penalty": talglm.ElasticNet(0.01, 0.5, standardize=True)}),
        (CLASSES, {"family": "multinomial", "cov": "HC0"}),
        (CLASSES, {"family": "ordinal"}),
    ],
)
def test_options_act_as_on_dense_columns(y, options, as_if_large):
    model, expected = (talglm.fit_arrays(x, y, tol=1e-7, **options) for x in (CSR, DENSE))
    assert model.converged
    np.testing.assert_allclose(model.coef, expected.coef, rtol=1e-5, atol=1e-7)
    np.testing.assert_allclose(model.se, expected.se, rtol=1e-5)


@pytest.mark.parametrize("unit", [1e-200, 1e-30, 1e30, 1e200])
def test_a_columns_unit_changes_only_its_coefficient(unit, as_if_large):
    units = np.where(np.arange(13) == 1, unit, 1.0)
    model, expected = (talglm.fit_arrays(sparse.csr_array(x), Y, **POISSON) for x in (DENSE * units, DENSE))
    np.testing.assert_allclose(model.coef[1:] * units, expected.coef[1:], rtol=1e-6)


def test_aliased_and_separated_columns_are_found(never_written_out):
    separating = (Y == 0) & (np.arange(N_ROWS) < 40)
    dense = np.column_stack([np.eye(7)[LEVELS], np.zeros(N_ROWS), separating, YEAR])
    with pytest.warns(talglm.SeparationWarning, match="x8"):
        model = talglm.fit_arrays(sparse.csr_array(dense), Y, **POISSON)
    assert (model.aliased, model.separated) == (("x6", "x7"), ("x8",))
    rest = talglm.fit_arrays(dense[~separating][:, [0, 1, 2, 3, 4, 5, 9]], Y[~separating], **POISSON)
    np.testing.assert_allclose(model.coef.drop(["x6", "x7", "x8"]), rest.coef, rtol=1e-6)
    with pytest.warns(talglm.DataWarning, match="does not determine"):  # a level that the encoder ignored
        model.predict(sparse.csr_array([[0] * 9 + [2010]]))


def test_nan_is_a_missing_value_and_infinity_an_error():
    dense = DENSE.copy()
    dense[[0, 5, 5, 9], [1, 1, 8, 3]] = np.nan
    with pytest.warns(talglm.DataWarning, match=r"Dropped 3 rows .*\(x1: 2, x8: 1, x3: 1\)"):
        model = talglm.fit_arrays(sparse.csr_array(dense), Y, **POISSON)
    is_complete = ~np.isnan(dense).any(axis=1)
    assert_same_fit(model, talglm.fit_arrays(DENSE[is_complete], Y[is_complete], **POISSON))
    for matrix in (sparse.csr_array(dense), frame_of(dense, np.nan).to_numpy()):
        np.testing.assert_allclose(model.predict(matrix), np.where(is_complete, model.predict(DENSE), np.nan))
    with pytest.raises(talglm.DataError, match="column 'x1' has missing values"):
        talglm.fit_arrays(sparse.csr_array(dense), Y, missing="raise")
    with pytest.raises(ValueError, match="NaN"):
        GLMRegressor().fit(frame_of(dense, np.nan), Y)
    dense[7, 4] = -np.inf
    with pytest.raises(talglm.DataError, match="column 'x4' holds infinity"):
        talglm.fit_arrays(sparse.csr_array(dense), Y)


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (CSR[:10], "X has 10 rows, but y has 900"),
        (CSR * 1j, "must hold numbers"),
        (sparse.coo_array(Y), "must have rows and columns"),
        (
            sparse.csr_array(([1.0], [99], [0] + [1] * N_ROWS), (N_ROWS, 3)),
            "cannot be read as a sparse matrix",
        ),
        (sparse.csr_array((N_ROWS, 20_000)), "X has 20,000 columns, and the limit is 10,000"),
    ],
)
def test_a_bad_matrix_is_refused(x, message):
    with pytest.raises(talglm.TalglmError, match=message):
        talglm.fit_arrays(x, Y)


def test_a_model_takes_new_rows_in_either_form_however_it_was_fitted(tmp_path, reference):
    _, intervals = reference
    frame = pd.DataFrame(DENSE).add_prefix("x").assign(y=Y)
    for fitted_to in (DENSE, CSR):
        talglm.fit_arrays(fitted_to, Y, **POISSON).save(tmp_path / "model.json")
        model = talglm.load(tmp_path / "model.json")
        for rows in (DENSE, CSR, frame):
            np.testing.assert_allclose(model.predict(rows, interval=0.9), intervals, rtol=1e-6)
        np.testing.assert_allclose(model.residuals(frame, "response"), Y - intervals["mean"], atol=1e-6)
        assert model.predict(CSR[:0]).shape == (0,)


def test_a_checkpoint_knows_its_matrix(tmp_path):
    options = {"family": "poisson", "checkpoint": tmp_path / "fit.checkpoint"}
    with pytest.warns(talglm.ConvergenceWarning):
        talglm.fit_arrays(CSR, Y, max_passes=2, **options)
    resumed = talglm.fit_arrays(CSR.copy(), Y, **options)
    assert resumed._record.resumed_from_pass
    assert_same_fit(resumed, talglm.fit_arrays(DENSE, Y, **POISSON))
    with pytest.raises(talglm.TalglmError, match="X"):
        talglm.fit_arrays(2 * CSR, Y, **options)


def test_the_one_pass_correction_keeps_sparse_rows(never_written_out, as_if_beyond_the_cache):
    random = np.random.default_rng(2)
    x = sparse.random_array((200_000, 12), density=0.1, rng=random, format="csr")
    y = random.random(200_000) < special.expit(x @ random.normal(0, 0.5, 12))
    model = talglm.fit_arrays(x, y, family="binomial", tol=0.02)
    assert model.n_passes == 1
    assert_same_fit(model, talglm.fit_arrays(x, y, family="binomial", solver="newton"), within=0.02)


def test_memory_follows_the_nonzeros(never_written_out):
    n_rows, n_levels = 100_000, 300
    levels = np.random.default_rng(3).integers(0, n_levels, n_rows)
    x = sparse.csr_array((np.ones(n_rows), levels, np.arange(n_rows + 1)))
    y = np.sin(np.arange(n_rows))
    talglm.fit_arrays(x[:5000], y[:5000], intercept=False)  # so that no loop is compiled below
    tracemalloc.start()
    try:
        predictions = talglm.fit_arrays(x, y, intercept=False).predict(x)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 8 * n_rows * n_levels / 10
    np.testing.assert_allclose(predictions, pd.Series(y).groupby(levels).transform("mean"), atol=1e-10)


def test_a_frames_sparse_columns_are_written_out_a_batch_at_a_time(monkeypatch):
    frame = frame_of(DENSE).astype({"c0": pd.SparseDtype(int, 1), "c7": pd.SparseDtype(bool, False)})
    frame = frame.assign(y=Y, c1=pd.arrays.SparseArray(np.where(YEAR > 2000, DENSE[:, 1], np.nan)))
    dense = frame.apply(np.asarray)
    monkeypatch.delattr(pd.arrays.SparseArray, "to_dense")
    monkeypatch.setattr("talglm.data.in_memory.frames.chunk_rows", lambda *sizes: 400)
    monkeypatch.setattr("talglm.data.in_memory.frames.batch_rows", lambda *sizes: 150)
    with pytest.warns(talglm.DataWarning, match="missing values"):
        model, expected = (talglm.fit("y ~ . + c0:c2", rows, **POISSON) for rows in (frame, dense))
        assert model.evaluate(frame) == model.evaluate(dense)
    assert_same_fit(model, expected)
    pd.testing.assert_series_equal(model.residuals(frame), model.residuals(dense))


def test_a_pipeline_behind_one_hot_encoding_agrees_with_scikit_learn_and_with_a_formula():
    rows = make_rows(1500)

    def pipeline(estimator):
        encoder = make_column_transformer((OneHotEncoder(), ["g", "site"]), ("passthrough", ["x"]))
        return make_pipeline(encoder, estimator).fit(rows, rows["count"])

    ours = pipeline(GLMRegressor("poisson", alpha=0.01))
    theirs = pipeline(PoissonRegressor(alpha=0.01, solver="newton-cholesky", tol=1e-12))
    assert sparse.issparse(ours[0].transform(rows))
    np.testing.assert_allclose(ours[-1].coef_, theirs[-1].coef_, atol=1e-7)
    unpenalised = pipeline(GLMRegressor("poisson"))
    assert unpenalised[-1].model_.aliased == ("x3", "x43")
    by_formula = talglm.fit("count ~ g + C(site) + x", rows, family="poisson")
    np.testing.assert_allclose(unpenalised.predict(rows), by_formula.predict(rows), rtol=1e-7)


def test_estimators_keep_the_names_of_sparse_columns_and_score_lazy_blocks():
    frame, lazy = frame_of(DENSE), FORMS["dask of csr"](DENSE)
    named = GLMClassifier().fit(frame, CLASSES)
    expected = GLMClassifier().fit(DENSE, CLASSES)
    assert list(named.feature_names_in_) == list(frame.columns)
    np.testing.assert_allclose(named.predict_proba(frame), expected.predict_proba(DENSE), atol=1e-7)
    with pytest.raises(ValueError, match="same order"):
        named.predict(frame.iloc[:, ::-1])
    assert GLMClassifier().fit(lazy, CLASSES).score(lazy, CLASSES) == expected.score(DENSE, CLASSES)


@pytest.mark.parametrize(
    "estimator", [GLMClassifierCV(alphas=4, cv=3, standardize=True), GLMRegressorCV(alphas=4, cv=KFold(3))]
)
def test_cross_validation_scores_the_same(estimator, as_if_large):
    ours, expected = (estimator.fit(x, Y > 0).path_.scores for x in (CSR, DENSE))
    pd.testing.assert_frame_equal(ours, expected, rtol=1e-4)
