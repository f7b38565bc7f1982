"""Puts the declared order of a categorical's levels together, where no one batch may carry it.

A *page* is the dictionary of one Parquet row group, or of one chunk of an Arrow column. It lists some or all
of the levels, in their order.
"""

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

_PHYSICAL_TYPES = {"INT32": pa.int32(), "INT64": pa.int64(), "FLOAT": pa.float32(), "DOUBLE": pa.float64()}


def needs_declaration(kind: pa.DataType) -> bool:
    """Return whether a column's order must be read from its pages: if it is ordered, or not of text.

    The batches of other categoricals carry their order, and may disagree.
    """
    return bool(types.is_dictionary(kind) and (kind.ordered or not is_text(plain_type(kind) or pa.null())))


@dataclass(frozen=True)
class Declaration:
    """What one file says of a categorical's levels."""

    pages: list[pa.Array]
    is_enum: bool  # a page then has each level in its place, and null in those of the levels that it lacks


def declaration_in(
    handle: Any, metadata: Any, row_groups: Sequence[int], column: str, kind: pa.DataType
) -> Declaration | None:
    """Return what a Parquet file says of a categorical's levels, or None if it has lost their order.

    pyarrow's files keep the order only of text.
    """
    leaf = leaf_of(metadata, column)
    if leaf is None or not (is_text(plain_type(kind)) or is_by("fastparquet", metadata)):
        return None
    chunks = (metadata.row_group(group).column(leaf) for group in row_groups)
    if is_by("DuckDB", metadata):
        return _enum_declaration(handle, chunks)
    for chunk in chunks:  # the first page that has any level has them all
        entries = entries_of(handle, chunk)
        if entries is None:
            return None
        if entries:
            page = _decoded(entries, chunk.physical_type, kind.value_type)
            return None if page is None else Declaration([page], is_enum=False)
    return Declaration([], is_enum=False)


def _enum_declaration(handle: Any, chunks: Iterable[Any]) -> Declaration | None:
    """Return enough pages of a DuckDB ENUM to fill every place, or None if one cannot be read.

    DuckDB writes an empty entry for each level that a row group does not use.
    """
    pages = []
    unfilled: set[int] | None = None  # the places that are empty in every page so far
    for chunk in chunks:
        entries = entries_of(handle, chunk)
        if entries is None:
            return None
        empty = {at for at, entry in enumerate(entries) if not entry}
        uses_empty_text = chunk.statistics and chunk.statistics.has_min_max and not chunk.statistics.min_raw
        # If the empty text is a level too, nothing says which of several empty entries it is.
        if not entries or (uses_empty_text and len(empty) > 1):
            continue
        levels = entries if uses_empty_text else [entry or None for entry in entries]
        pages.append(pa.array(levels, pa.binary()))
        unfilled = empty if unfilled is None else unfilled & empty
        if not unfilled:
            break
    return Declaration(pages, is_enum=True)


def _decoded(entries: list[bytes], physical_type: str, kind: pa.DataType) -> pa.Array | None:
    """Return a page's stored entries as bytes if they are text, else as this type, or None if that fails."""
    if physical_type == "BYTE_ARRAY":
        return pa.array(entries, pa.binary())
    buffers = [None, pa.py_buffer(b"".join(entries))]
    stored = pa.Array.from_buffers(_PHYSICAL_TYPES[physical_type], len(entries), buffers)
    with contextlib.suppress(pa.ArrowException):
        return stored.view(kind) if kind.bit_width == stored.type.bit_width else stored.cast(kind)
    return None


def declared_order(declarations: Sequence[Declaration | None], kind: pa.DataType) -> pa.Array | None:
    """Return the one order of all the levels that agrees with every file, or None if there is no such one."""
    enum_pages: set[tuple[Any, ...]] = set()
    plain_pages: set[tuple[Any, ...]] = set()
    for declaration in declarations:
        if declaration is None or not is_factor(kind):
            return None
        pages = enum_pages if declaration.is_enum else plain_pages
        for page in declaration.pages:
            pages.add(tuple(conform("of levels", page, value_type(kind)).to_pylist()))
    orders = [[level for level in page if level is not None] for page in plain_pages | _overlaid(enum_pages)]
    merged = _merged(orders)
    return pa.array(merged, value_type(kind)) if merged else None


def _overlaid(pages: set[tuple[Any, ...]]) -> set[tuple[Any, ...]]:
    """Return the pages as one if they agree place by place, as those of one ENUM do; or else unchanged."""
    places = [set(place) - {None} for place in itertools.zip_longest(*pages)]
    levels = tuple(itertools.chain.from_iterable(places))
    if all(len(place) <= 1 for place in places) and len(set(levels)) == len(levels):
        return {levels}
    return pages


def _merged(orders: Iterable[Sequence[Any]]) -> list[Any]:
    """Return the levels in the only order that keeps each of the given ones, or else an empty list."""
    sorter: graphlib.TopologicalSorter[Any] = graphlib.TopologicalSorter()
    for order in orders:
        for level in order:
            sorter.add(level)
        for earlier, later in itertools.pairwise(order):
            sorter.add(later, earlier)
    try:
        sorter.prepare()
    except graphlib.CycleError:
        return []
    merged: list[Any] = []
    while sorter.is_active():
        ready = sorter.get_ready()
        if len(ready) > 1:  # nothing says which of them comes first
            return []
        merged += ready
        sorter.done(*ready)
    return merged


def _with_dictionary(column: pa.Array, order: pa.Array) -> pa.Array:
    """Return the column with the order as its dictionary, or unchanged if it has other values too."""
    if not isinstance(column, pa.DictionaryArray):
        indices = pc.index_in(column, order)
    elif column.dictionary.equals(order):
        return column
    else:
        indices = pc.index_in(column.dictionary, order).take(column.indices)
    is_complete = indices.null_count == column.null_count
    return pa.DictionaryArray.from_arrays(indices, order, safe=False) if is_complete else column


def in_orders(batch: pa.RecordBatch, orders: Mapping[str, pa.Array]) -> pa.RecordBatch:
    """Return the batch with each of these orders as the dictionary of its column, where that fits."""
    for name, order in orders.items():
        at = batch.schema.get_field_index(name)
        if at >= 0:
            batch = batch.set_column(at, name, _with_dictionary(batch.column(at), order))
    return batch


def in_one_order(column: Any) -> Any:
    """Return a table's ordered categorical with one dictionary, if its chunks' are parts of one order."""
    if not (isinstance(column, pa.ChunkedArray) and getattr(column.type, "ordered", False)):
        return column
    pages = [chunk.dictionary for chunk in column.chunks]
    kind = plain_type(column.type)
    if kind is None or all(page.equals(pages[0]) for page in pages):
        return column
    order = declared_order([Declaration(pages, is_enum=False)], kind)
    if order is None:
        return column
    chunks = [_with_dictionary(conform("of levels", chunk, kind), order) for chunk in column.chunks]
    return pa.chunked_array([chunk.cast(kind) for chunk in chunks], kind)
