"""Recovers the types that Parquet's writers meant, where Arrow does not: categoricals and time zones."""

import base64
import contextlib
import re
from collections.abc import Collection
from typing import Any

import pyarrow as pa
from pyarrow import types

from talglm.data.column_types import plain_type, value_type

_POLARS_CATEGORICAL = pa.dictionary(pa.uint32(), pa.large_string())  # as it is left when its mark is lost
_FIRST_TO_MARK_ENUMS = (1, 3)  # the version of DuckDB


def is_by(writer: str | tuple[str, ...], metadata: Any) -> bool:
    """Return whether a Parquet footer names this writer, or one of these."""
    return bool((metadata.created_by or "").startswith(writer))


def declared_type(field: pa.Field) -> pa.DataType:
    """Return the field's type. A Polars Categorical is text, since its order is only that of first sight."""
    if not types.is_dictionary(field.type):
        return field.type
    is_marked = any(mark.startswith(b"_PL_CATEGORICAL") for mark in field.metadata or {})
    return pa.string() if is_marked or field.type == _POLARS_CATEGORICAL else field.type


def declared_schema(schema: pa.Schema, metadata: Any) -> pa.Schema:
    """Return a file's schema with just its categoricals as dictionaries, and its times in their zones."""
    for name, kind in _declared_types(schema, metadata).items():
        at = schema.get_field_index(name)
        if plain_type(kind) is not None:
            schema = schema.set(at, pa.field(name, kind))
    return schema


def _declared_types(schema: pa.Schema, metadata: Any) -> dict[str, pa.DataType]:
    """Return the types that the file's writer has declared, in its own way, for some of the columns."""

    def stored(name: str) -> pa.DataType:
        return value_type(schema.field(name).type)

    def categorical(name: str, is_ordered: bool) -> pa.DataType:
        return pa.dictionary(pa.int32(), stored(name), is_ordered)

    def has(name: str) -> bool:
        return bool(schema.get_field_index(name) >= 0)

    if is_by("DuckDB", metadata):
        return {name: categorical(name, True) for name in _duckdb_enums(metadata) if has(name)}
    if is_by(
        "fastparquet", metadata
    ):  # not pyarrow, whose description for pandas may be older than its table
        zones = _pandas_facts(schema, "datetimetz", "timezone")
        flags = _pandas_facts(schema, "categorical", "ordered")
        times = {name: _in_zone(stored(name), zone) for name, zone in zones.items() if has(name)}
        return times | {name: categorical(name, bool(flag)) for name, flag in flags.items() if has(name)}
    declared = {}
    for field in _stored_arrow_schema(metadata):
        if not (types.is_dictionary(field.type) and has(field.name)):
            continue
        if declared_type(field) == field.type:
            declared[field.name] = categorical(field.name, field.type.ordered)
        else:
            declared[field.name] = stored(field.name)
    return declared


def _in_zone(kind: pa.DataType, zone: str) -> pa.DataType:
    """Return a timestamp type in the zone that pandas names, or unchanged if Arrow cannot use that."""
    with contextlib.suppress(pa.ArrowException, AttributeError, TypeError):
        zoned = pa.timestamp(kind.unit, re.sub("^UTC(?=[-+])", "", zone))
        pa.array([0], zoned).cast(pa.string())  # fails if Arrow does not know the zone
        return zoned
    return kind


def categorical_keys(schema: pa.Schema, keys: Collection[str]) -> frozenset[str]:
    """Return those of a file's Hive keys that were categorical columns of the pandas frame."""
    only_in_path = frozenset(key for key in keys if not schema.get_all_field_indices(key))
    if not only_in_path:  # spares parsing the description
        return only_in_path
    return only_in_path.intersection(_pandas_facts(schema, "categorical", "ordered"))


def _pandas_facts(schema: pa.Schema, pandas_type: str, fact: str) -> dict[str, Any]:
    """Return one fact about each column of a type, from the description that pandas leaves in a file."""
    with contextlib.suppress(KeyError, TypeError, ValueError, AttributeError):
        frame = schema.pandas_metadata or {}
        return {
            str(column.get("field_name") or column["name"]): column["metadata"][fact]
            for column in (*frame["columns"], *frame.get("partition_columns", ()))
            if column["pandas_type"] == pandas_type
        }
    return {}


def _stored_arrow_schema(metadata: Any) -> pa.Schema:
    """Return the schema that an Arrow writer has left in the footer, or else an empty one."""
    with contextlib.suppress(KeyError, ValueError, OSError, pa.ArrowException):
        return pa.ipc.read_schema(pa.py_buffer(base64.b64decode((metadata.metadata or {})[b"ARROW:schema"])))
    return pa.schema([])


def _duckdb_enums(metadata: Any) -> list[str]:
    """Return the ENUM columns of a file from DuckDB, as far as they can be told from its text.

    They differ only by their encoding, and only in version 1 of the format.
    """
    version = tuple(map(int, re.findall(r"[0-9]+", metadata.created_by)[:2]))
    if version < _FIRST_TO_MARK_ENUMS or metadata.format_version != "1.0" or not metadata.num_row_groups:
        return []
    chunks = map(metadata.row_group(0).column, range(metadata.num_columns))
    return [
        chunk.path_in_schema
        for chunk in chunks
        if chunk.physical_type == "BYTE_ARRAY" and "RLE_DICTIONARY" in chunk.encodings
    ]


def leaf_of(metadata: Any, column: str) -> int | None:
    """Return the place of a plain column among a file's. A struct's field may have the same path, a.b."""
    leaves = map(metadata.schema.column, range(metadata.num_columns))
    return next((at for at, leaf in enumerate(leaves) if leaf.path == leaf.name == column), None)
