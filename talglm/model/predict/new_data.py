"""Other data than the fit's: how it is opened, matched to the model's columns and encoded."""

import os
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

from talglm.data.column_types import empty_batch
from talglm.data.encode.encoder import Encoder
from talglm.data.in_memory.arrays import ArraySource, labels_of, select
from talglm.data.in_memory.streams import collected
from talglm.data.known_text import text_columns
from talglm.data.source import Source
from talglm.engine.dataset import is_small
from talglm.engine.session import Session
from talglm.errors import DataError, DataWarning, SpecError, check_choice, listing, warn
from talglm.formula.expressions.evaluator import evaluate
from talglm.formula.expressions.values import is_text, is_time
from talglm.formula.spec import Spec
from talglm.inference.record import Record
from talglm.kernels.layout import ParameterLayout


def session_on(
    record: Record, data: Any, condition: str | None = None, progress: bool | None = None
) -> Session:
    """Open data for a fitted model. A part of it that the condition rules out is never read."""
    return Session(data, [condition], progress=progress, how_read=record.how_read)


def rows_of_the_fit(record: Record, columns: Collection[str]) -> Spec:
    """Return the spec that finds the fit's rows again, in data that has these columns.

    The rows of a fit are those that its encoder keeps: they pass the filter, lack no value, have a positive
    weight, and are in no absorbed level that was dropped. Clusters decide only the standard errors, so other
    data need not have them. They count here if the data has them and the fit dropped rows for lack of one.
    """
    spec = record.encoding.spec
    names = {name for each in spec.clusterings for name in (each.text, *each.columns)}
    has_dropped_rows = not names.isdisjoint(record.missing)
    are_present = all(column in columns for each in spec.clusterings for column in each.columns)
    return spec if has_dropped_rows and are_present else spec.without("cluster_by")


def data_to_predict(record: Record, data: Any, vectors: dict[str, Any], kept: Sequence[str] = ()) -> Any:
    """Return the data as it is, or as arrays for a model that was fitted to arrays.

    `vectors` are the offset and the exposure, where they are given as arrays.
    """
    spec, given = record.encoding.spec, {role: v for role, v in vectors.items() if v is not None}
    if not record.method.is_from_arrays:
        for role in given:
            raise SpecError(
                f"{role}= takes a number here. An array is only for models that were fitted to arrays."
            )
        return data
    if kept and not (given or is_array(data)):
        return data
    data, features, fitted = collected(data), _features(spec), record.array_columns
    labels = labels_of(data)
    lacks_features = bool(labels) and not set(features) <= set(labels)
    if fitted and list(fitted) != features and (lacks_features or set(fitted) <= set(labels)):
        data = _matched(data, fitted)
    elif given and labels and not lacks_features:
        data = select(data, features)
    elif not (given or lacks_features or is_array(data)):
        return data
    for role in ("offset", "exposure"):
        if bool(role in spec.roles and spec.roles[role].columns) != (role in given):
            raise SpecError(
                f"The model was fitted {'with' if role in spec.roles else 'without'} an {role}. Predict "
                f"likewise: {role}=..."
            )
    return ArraySource(data, {str(spec.roles[role]): vector for role, vector in given.items()}, features)


def _matched(frame: Any, fitted: tuple[str, ...]) -> Any:
    """The frame's columns in the order of those that `fit_arrays` was given."""
    absent = [label for label in fitted if label not in labels_of(frame)]
    if len(absent) == len(fitted):
        warn(
            f"The frame has none of the fit's columns ({listing(fitted)}), so they are matched by position.",
            DataWarning,
        )
        return frame
    if absent:
        raise DataError(f"The frame lacks {listing(absent)}, which the model was fitted to.")
    return select(frame, fitted)


def is_array(data: Any) -> bool:
    """Whether the data is rows without names for their columns. A list may be of paths instead."""
    if isinstance(data, list):
        return not (data and isinstance(data[0], str | os.PathLike))
    return hasattr(data, "shape") and not hasattr(data, "columns")


def matched_by_name(record: Record, spec: Spec, source: Source) -> Spec:
    """The spec in the labels of the frame that `fit_arrays` was given, unless the data has x0, x1 instead."""
    if not (record.method.is_from_arrays and record.array_columns) or isinstance(source, ArraySource):
        return spec
    if len(features := _features(spec)) != len(record.array_columns):
        raise DataError("The model is damaged: it has not one label for each column. Fit it again.")
    labels, columns = dict(zip(features, record.array_columns, strict=True)), set(source.columns)
    clashing = sorted(set(spec.columns).difference(labels).intersection(labels.values()))
    if columns.issuperset(labels) and (clashing or not columns.issuperset(labels.values())):
        return spec
    if clashing:
        raise DataError(
            f"{clashing[0]!r} names both a column of the fit's X and an array that was given beside it. "
            f"In {source}, name the columns of X by position: x0, x1, and so on."
        )
    return spec.renamed(labels)


def _features(spec: Spec) -> list[str]:
    return [column for variable in spec.formula.predictors for column in variable.expression.columns]


def encoder_for(
    record: Record, spec: Spec, session: Session, unseen: str, also: Sequence[str] = ()
) -> Encoder:
    """Return the model's encoder for the session's data, whose columns must be of the kinds that it knows.

    `also` are columns that will be wanted beside the spec's.
    """
    check_choice("unseen", unseen, ("raise", "nan", "base"))
    encoding, source = replace(record.encoding, spec=spec), session.source
    session.load([*spec.columns, *also], text_columns(encoding))
    types = source.types_for(encoding)
    empty = empty_batch(types)
    variables = (*spec.formula.predictors, *([spec.formula.response] if spec.formula.response else []))
    numeric = [v.expression for v in variables if v.name not in encoding.factors]
    for expression in (*numeric, *spec.without("filter", "cluster_by").roles.values()):
        if is_text(kind := evaluate(expression, empty).type) or is_time(kind):
            raise DataError(f"{expression} has type {kind} in {source}, but the model needs numbers there.")
    compiled = layout_for(record, source).scaling.compiled
    return Encoder(encoding, record.family, types, unseen, frozenset(), record.compares_exactly, compiled)


def layout_for(record: Record, source: Source) -> ParameterLayout:
    compiled = source.n_rows is None or not is_small(source.n_rows, record.scaling.width)
    return replace(record.coordinates.layout, scaling=replace(record.scaling, compiled=compiled))
