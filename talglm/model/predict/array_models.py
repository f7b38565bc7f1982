"""Matches new data to a model that `fit_arrays` fitted.

Such a model calls its columns x0, x1 and so on: these are its features. If it was fitted to a frame, it also
remembers that frame's labels, as `Record.array_columns`. New data may have either kind of name, or none.
"""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from talglm._types import Array
from talglm.data.in_memory.arrays import ArraySource, labels_of, select
from talglm.data.in_memory.streams import collected
from talglm.data.source import Source
from talglm.errors import DataError, DataWarning, SpecError, listing, warn
from talglm.formula.spec import Spec
from talglm.inference.record import Record


def data_to_predict(record: Record, data: Any, vectors: dict[str, Any], kept: Sequence[str] = ()) -> Any:
    """Return the data as it is if its columns can be found by name, and otherwise as an `ArraySource`.

    `vectors` has the offset and the exposure, as arrays or None. `kept` names the columns for `keep=`.
    """
    spec = record.encoding.spec
    given = {role: vector for role, vector in vectors.items() if vector is not None}
    if not record.method.is_from_arrays:
        if given:
            role = next(iter(given))
            raise SpecError(
                f"{role}= takes a number here. An array is only for models that were fitted to arrays."
            )
        return data
    if kept and not (given or is_array(data)):
        return data

    data = collected(data)
    features = _features(spec)
    labels = labels_of(data)
    fitted_labels = record.array_columns
    has_own_labels = bool(fitted_labels) and list(fitted_labels) != features
    lacks_features = bool(labels) and not set(features) <= set(labels)
    if has_own_labels and (lacks_features or set(fitted_labels) <= set(labels)):
        data = _in_fitted_order(data, fitted_labels)
    elif given and labels and not lacks_features:
        data = select(data, features)
    elif not (given or lacks_features or is_array(data)):
        return data
    _require_same_vectors(spec, given)
    beside = {str(spec.roles[role]): vector for role, vector in given.items()}
    return ArraySource(data, beside, features, may_pack=_is_unscaled(record))


def _is_unscaled(record: Record) -> Array:
    """Return a mask of the features that the fit neither centred nor scaled, whose zeros so stay zeros."""
    scaling = record.scaling
    n_intercepts = int(record.coordinates.has_intercept_column)
    return np.asarray((scaling.centre == 0) & (scaling.scale == 1))[n_intercepts:]


def _require_same_vectors(spec: Spec, given: dict[str, Any]) -> None:
    """Raise a SpecError unless an offset or an exposure is given exactly where the model reads one."""
    for role in ("offset", "exposure"):
        is_needed = bool(role in spec.roles and spec.roles[role].columns)
        if is_needed != (role in given):
            how = "with" if role in spec.roles else "without"
            raise SpecError(f"The model was fitted {how} an {role}. Predict likewise: {role}=...")


def _in_fitted_order(frame: Any, fitted_labels: tuple[str, ...]) -> Any:
    """Return the frame's columns in the order of the fit's. One with none of those labels stays as it is."""
    labels = set(labels_of(frame))
    absent = [label for label in fitted_labels if label not in labels]
    if len(absent) == len(fitted_labels):
        warn(
            f"The frame has none of the fit's columns ({listing(absent)}), so they are matched by position.",
            DataWarning,
        )
        return frame
    if absent:
        raise DataError(f"The frame lacks {listing(absent)}, which the model was fitted to.")
    return select(frame, fitted_labels)


def is_array(data: Any) -> bool:
    """Return whether the data is rows without names for their columns. A list of paths is not."""
    if isinstance(data, list):
        return not (data and isinstance(data[0], str | os.PathLike))
    return hasattr(data, "shape") and not hasattr(data, "columns")


def matched_by_name(record: Record, spec: Spec, source: Source) -> Spec:
    """Return the spec with the fitted frame's labels in place of x0, x1, if the source goes by those.

    Any other model's spec is returned as it is.
    """
    if not (record.method.is_from_arrays and record.array_columns) or isinstance(source, ArraySource):
        return spec
    features = _features(spec)
    if len(features) != len(record.array_columns):
        raise DataError("The model is damaged: it has not one label for each column. Fit it again.")
    columns = set(source.columns)
    has_features = columns.issuperset(features)
    has_labels = columns.issuperset(record.array_columns)
    # The response, the weights and the offset have names too, and a label may be one of them.
    clashing = sorted(set(spec.columns).difference(features).intersection(record.array_columns))
    if has_features and (clashing or not has_labels):
        return spec
    if clashing:
        raise DataError(
            f"{clashing[0]!r} names both a column of the fit's X and an array that was given beside it. "
            f"In {source}, name the columns of X by position: x0, x1, and so on."
        )
    return spec.renamed(dict(zip(features, record.array_columns, strict=True)))


def with_own_labels(record: Record) -> Record:
    """Return the model that reads the columns of the frame that `fit_arrays` was given, by their labels."""
    if not (record.method.is_from_arrays and record.array_columns):
        return record
    spec = record.encoding.spec
    names = dict(zip(_features(spec), record.array_columns, strict=True))
    return replace(record, encoding=replace(record.encoding, spec=spec.renamed(names)))


def _features(spec: Spec) -> list[str]:
    """Return the columns that the predictors read, in order."""
    return [column for variable in spec.formula.predictors for column in variable.expression.columns]
