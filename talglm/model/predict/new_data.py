"""Opens data for a fitted model, and makes the encoder that turns its rows into the model's columns."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

from talglm.data.column_types import empty_batch
from talglm.data.encode.encoder import Encoder
from talglm.data.known_text import text_columns
from talglm.data.source import Loaded, Source, Types
from talglm.engine.dataset import is_small
from talglm.engine.session import Session
from talglm.errors import DataError, check_choice
from talglm.formula.coding.encoding import Encoding
from talglm.formula.expressions.evaluator import evaluate
from talglm.formula.expressions.values import is_text, is_time
from talglm.formula.spec import Spec
from talglm.inference.record import Record
from talglm.kernels.layout import ParameterLayout

_FEW_CELLS = 6_000_000  # of a design; NumPy multiplies so many before the compiled loops would have loaded
_LEAST_WIDTH = 30  # a narrower model counts as this wide


def session_on(
    record: Record, data: Any, condition: str | None = None, progress: bool | None = None
) -> Session:
    """Open data as the fit's was read. A part of it that the condition rules out is never read."""
    return Session(data, [condition], progress=progress, how_read=record.how_read)


def rows_of_the_fit(record: Record, columns: Collection[str]) -> Spec:
    """Return the spec that finds the fit's rows again, in data that has these columns.

    The rows of a fit are those that its encoder keeps: they pass the filter, lack no value, have a positive
    weight, and are in no absorbed level that was dropped. Clusters decide only the standard errors, so other
    data need not have them. They count here if the data has them and the fit dropped rows for lack of one.
    """
    spec = record.encoding.spec
    texts = {clustering.text for clustering in spec.clusterings}
    cluster_columns = {column for clustering in spec.clusterings for column in clustering.columns}
    has_dropped_rows = not (texts | cluster_columns).isdisjoint(record.missing)
    if has_dropped_rows and cluster_columns.issubset(columns):
        return spec
    return spec.without("cluster_by")


def encoder_for(
    record: Record, spec: Spec, session: Session, unseen: str, also: Sequence[str] = ()
) -> Encoder:
    """Return the model's encoder for the session's data, whose columns must be of the kinds that it knows.

    `also` are columns that will be wanted beside the spec's.
    """
    check_choice("unseen", unseen, ("raise", "nan", "base"))
    encoding = replace(record.encoding, spec=spec)
    source = session.source
    known = text_columns(encoding) if isinstance(source, Loaded) else {}  # it looks at every level
    session.load([*spec.columns, *also], known)
    types = source.types_for(encoding)
    _require_numbers(encoding, types, source)
    compiled = source.n_rows is None or source.n_rows * max(encoding.width, _LEAST_WIDTH) > _FEW_CELLS
    encoder = Encoder(encoding, record.family, types, unseen, frozenset(), record.compares_exactly, compiled)
    return encoder.reading_packed(source.sparse_columns)


def _require_numbers(encoding: Encoding, types: Types, source: Source) -> None:
    """Raise a DataError if the source has text or times where the fit had numbers."""
    spec = encoding.spec
    variables = list(spec.formula.predictors)
    if spec.formula.response:
        variables.append(spec.formula.response)
    numeric = [variable.expression for variable in variables if variable.name not in encoding.factors]
    numeric += spec.without("filter", "cluster_by").roles.values()
    empty = empty_batch(types)
    for expression in numeric:
        kind = evaluate(expression, empty).type
        if is_text(kind) or is_time(kind):
            raise DataError(f"{expression} has type {kind} in {source}, but the model needs numbers there.")


def layout_for(record: Record, source: Source) -> ParameterLayout:
    """Return the layout of the model's parameters, set to use the compiled loops unless the data is small."""
    compiled = source.n_rows is None or not is_small(source.n_rows, record.scaling.width)
    return replace(record.coordinates.layout, scaling=replace(record.scaling, compiled=compiled))
