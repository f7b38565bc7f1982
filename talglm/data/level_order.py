"""Puts the declared order of a categorical's levels together, where no one batch may carry it."""

import contextlib
import graphlib
import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from talglm.data.column_types import conform, is_factor, plain_type, value_type
from talglm.data.parquet.dictionary_pages import entries_of
from talglm.data.writer_types import is_by, leaf_of
from talglm.formula.expressions.values import is_text

_PHYSICAL = {"INT32": pa.int32(), "INT64": pa.int64(), "FLOAT": pa.float32(), "DOUBLE": pa.float64()}


def needs_declaration(kind: pa.DataType) -> bool:
    """Whether to read the pages. The batches of other categoricals carry their order, and may disagree."""
    return bool(types.is_dictionary(kind) and (kind.ordered or not is_text(plain_type(kind) or pa.null())))


@dataclass(frozen=True)
class Declaration:
    """What one file says of a categorical's levels."""

    pages: list[pa.Array]
    is_enum: bool  # a page then has each level in its place, and null in those of the levels that it lacks


def declaration_in(
    handle: Any, metadata: Any, row_groups: Sequence[int], column: str, kind: pa.DataType
) -> Declaration | None:
    """None if the file has lost the order, as pyarrow's do of all but text."""
    leaf = leaf_of(metadata, column)
    if leaf is None or not (is_text(plain_type(kind)) or is_by("fastparquet", metadata)):
        return None
    is_enum, pages, blanks = is_by("DuckDB", metadata), [], None
    for chunk in (metadata.row_group(g).column(leaf) for g in row_groups):
        if (entries := entries_of(handle, chunk)) is None:
            return None
        if not entries:
            continue
        if not is_enum:
            page = _values(entries, chunk.physical_type, kind.value_type)
            return None if page is None else Declaration([page], is_enum)
        empty = {at for at, entry in enumerate(entries) if not entry}
        uses_empty_text = chunk.statistics and chunk.statistics.has_min_max and not chunk.statistics.min_raw
        if uses_empty_text and len(empty) > 1:  # which of the blanks is that level, nothing says
            continue
        pages.append(
            pa.array([entry if uses_empty_text else entry or None for entry in entries], pa.binary())
        )
        if not (blanks := empty if blanks is None else blanks & empty):
            break
    return Declaration(pages, is_enum)


def _values(entries: list[bytes], physical_type: str, kind: pa.DataType) -> pa.Array | None:
    if physical_type == "BYTE_ARRAY":
        return pa.array(entries, pa.binary())
    buffers = [None, pa.py_buffer(b"".join(entries))]
    stored = pa.Array.from_buffers(_PHYSICAL[physical_type], len(entries), buffers)
    with contextlib.suppress(pa.ArrowException):
        return stored.view(kind) if kind.bit_width == stored.type.bit_width else stored.cast(kind)
    return None


def declared_order(declarations: Sequence[Declaration | None], kind: pa.DataType) -> pa.Array | None:
    """The one order of all the levels that agrees with every file, if there is one."""
    enums: set[tuple[Any, ...]] = set()
    orders: set[tuple[Any, ...]] = set()
    for declaration in declarations:
        if declaration is None or not is_factor(kind):
            return None
        for page in declaration.pages:
            (enums if declaration.is_enum else orders).add(_levels(page, value_type(kind)))
    places = [set(place) - {None} for place in itertools.zip_longest(*enums)]
    filled = tuple(level for place in places for level in place)
    if all(len(place) <= 1 for place in places) and len(set(filled)) == len(filled):
        enums = {filled}  # they are pages of one ENUM
    merged = _merged(tuple(level for level in order if level is not None) for order in orders | enums)
    return pa.array(merged, value_type(kind)) if merged else None


def _levels(page: pa.Array, kind: pa.DataType) -> tuple[Any, ...]:
    return tuple(conform("of levels", page, kind).to_pylist())


def _merged(orders: Iterable[Sequence[Any]]) -> list[Any]:
    """The levels in the only order that keeps each of the given ones, or else nothing."""
    sorter: graphlib.TopologicalSorter[Any] = graphlib.TopologicalSorter()
    for order in orders:
        for at, level in enumerate(order):
            sorter.add(level, *order[max(at - 1, 0) : at])
    try:
        sorter.prepare()
    except graphlib.CycleError:
        return []
    merged: list[Any] = []
    while len(ready := sorter.get_ready()) == 1:
        merged += ready
        sorter.done(*ready)
    return [] if ready else merged


def in_order(column: pa.Array, order: pa.Array) -> pa.Array:
    """The column with the order as its dictionary, unless it has other values too."""
    if not isinstance(column, pa.DictionaryArray):
        indices = pc.index_in(column, order)
    elif column.dictionary.equals(order):
        return column
    else:
        indices = pc.index_in(column.dictionary, order).take(column.indices)
    is_complete = indices.null_count == column.null_count
    return pa.DictionaryArray.from_arrays(indices, order, safe=False) if is_complete else column


def in_orders(batch: pa.RecordBatch, orders: Mapping[str, pa.Array]) -> pa.RecordBatch:
    """The batch with `in_order` applied to those of its columns that have an order."""
    for name, order in orders.items():
        if (at := batch.schema.get_field_index(name)) >= 0:
            batch = batch.set_column(at, name, in_order(batch.column(at), order))
    return batch


def in_one_order(column: Any) -> Any:
    """A table's ordered categorical with one dictionary, if those of its chunks are parts of one order."""
    if not (isinstance(column, pa.ChunkedArray) and getattr(column.type, "ordered", False)):
        return column
    pages, kind = [chunk.dictionary for chunk in column.chunks], plain_type(column.type)
    if kind is None or all(page.equals(pages[0]) for page in pages):
        return column
    if (order := declared_order([Declaration(pages, is_enum=False)], kind)) is None:
        return column
    chunks = [in_order(conform("of levels", chunk, kind), order) for chunk in column.chunks]
    return pa.chunked_array([chunk.cast(kind) for chunk in chunks], kind)
