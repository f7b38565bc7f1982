"""Checks an estimator's input as scikit-learn does, but leaves a lazy one lazy and a sparse one sparse."""

from typing import Any

import numpy as np
from dask.base import is_dask_collection
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array, check_X_y, column_or_1d, validate_data

from talglm.data.in_memory.sparse_matrices import as_csr, has_sparse_columns, is_sparse


def checked_for_fit(estimator: Any, X: Any, y: Any, **checks: Any) -> tuple[Any, Any]:
    """Return X and y, checked. Dask input is checked as it is read, since scikit-learn would load it."""
    if is_dask_collection(X) or is_dask_collection(y):
        X = checked_features(estimator, X, reset=True)
        y = as_array(y) if is_dask_collection(y) else column_or_1d(y)
    elif is_sparse(X) or has_sparse_columns(X):
        validate_data(estimator, X, y, skip_check_array=True)
        X, y = check_X_y(as_csr(X), y, accept_sparse=True, estimator=estimator, **checks)
    else:
        X, y = validate_data(estimator, X, y, dtype=np.float64, **checks)
    return X, y


def checked_features(estimator: Any, X: Any, *, reset: bool = False) -> Any:
    """Return X once its columns are seen to be the fit's; or with `reset`, remember its columns."""
    if is_dask_collection(X):
        return _checked_lazy_features(estimator, X, reset=reset)
    if is_sparse(X) or has_sparse_columns(X):  # scikit-learn would write out a frame that is partly dense
        validate_data(estimator, X, reset=reset, skip_check_array=True)
        return check_array(as_csr(X), accept_sparse=True, estimator=estimator, input_name="X")
    return validate_data(estimator, X, dtype=np.float64, reset=reset)


def _checked_lazy_features(estimator: Any, X: Any, *, reset: bool) -> Any:
    """Return a Dask X as an array, after a check of its columns that reads none of its values."""
    if hasattr(X, "columns"):
        without_rows = X._meta
    else:
        if np.isnan(X.shape[1:]).any():
            X = X.copy().compute_chunk_sizes()
        without_rows = np.empty((0, *X.shape[1:]))
    validate_data(estimator, without_rows, reset=reset, skip_check_array=True)
    return as_array(X)


def as_array(value: Any) -> Any:
    """Return a Dask frame or series as a Dask array, and anything else as it is."""
    return value.to_dask_array() if hasattr(value, "to_dask_array") else value


def weighted_mean(values: Any, weights: Any) -> float:
    """Return the mean of a Dask array, with any weights."""
    return float(values.mean() if weights is None else (values * weights).sum() / weights.sum())


def dask_vector(vector: Any) -> Any:
    """Return a Dask array of one dimension and a known length, or None for None."""
    import dask.array as da

    if vector is None:
        return None
    array = da.asarray(as_array(vector) if is_dask_collection(vector) else np.asarray(vector))
    if np.isnan(array.shape[0]):
        array = array.copy().compute_chunk_sizes()
    return array.ravel()


def classes_in(y: Any) -> Any:
    """Return the sorted labels of a NumPy or Dask vector, or raise scikit-learn's error if they are none."""
    if not is_dask_collection(y):
        check_classification_targets(y)
        return np.unique(y)
    unknown_sizes = ((np.nan,) * y.numblocks[0],)
    by_block = y.map_blocks(lambda block: np.unique(np.asarray(block)), chunks=unknown_sizes, dtype=y.dtype)
    labels = by_block.compute()
    # Only floats may be no classes. Of other labels, scikit-learn would warn that most are distinct.
    check_classification_targets(labels if labels.dtype.kind == "f" else labels[:1])
    return np.unique(labels)


def blockwise(function: Any, values: Any, dtype: Any) -> Any:
    """Apply a function to a NumPy vector, or lazily to each block of a Dask one."""
    if is_dask_collection(values):
        return values.map_blocks(function, meta=np.empty(0, dtype))
    return function(values)
