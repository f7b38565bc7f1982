"""Brings the column types that writers use to the few that the encoder knows."""

from collections.abc import Mapping
from functools import lru_cache

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from talglm.errors import DataError, SpecError, listing
from talglm.formula.expressions.comparison import MOST_DIGITS
from talglm.formula.expressions.values import (
    TIME_TEXT,
    cast_times,
    computable,
    is_text,
    is_time,
    is_uuid,
    nearest_floats,
)

_DECIMAL128_DIGITS = 38  # the most that a decimal of 128 bits holds
_INTEGER_DIGITS = 20  # the most that an integer of 64 bits has
_TEXT_OR_BYTES_TESTS = (
    types.is_string, types.is_large_string, types.is_string_view,
    types.is_binary, types.is_large_binary, types.is_binary_view,
)  # fmt: skip
_NAMED_TYPES = {
    "number": pa.float64(), "float32": pa.float32(), "float16": pa.float16(), "integer": pa.int64(),
    "boolean": pa.bool_(), "text": pa.string(), "time text": TIME_TEXT, "uuid": pa.uuid(),
    "date": pa.date32(), "timestamp": pa.timestamp("us"),
}  # fmt: skip


def is_number(kind: pa.DataType) -> bool:
    """Return whether the type can stand as a number in a model. Booleans and decimals can."""
    tests = (types.is_integer, types.is_floating, types.is_decimal, types.is_boolean)
    return any(test(kind) for test in tests)


def value_type(kind: pa.DataType) -> pa.DataType:
    """Return the type of a dictionary's values, or any other type as it is."""
    return kind.value_type if types.is_dictionary(kind) else kind


def is_factor(kind: pa.DataType) -> bool:
    """Return whether a column of this type is a factor unasked: text, or a categorical of any values."""
    return is_text(kind) or types.is_dictionary(kind)


def type_name(kind: pa.DataType) -> str:
    """Return a word for a column's type, which types that behave alike in an expression share."""
    kind = value_type(kind)
    if types.is_timestamp(kind):
        return f"timestamp {kind.tz}" if kind.tz else "timestamp"
    if types.is_date(kind):
        return "date"
    if types.is_integer(kind) or (types.is_decimal(kind) and not kind.scale):
        return "integer"
    return next((name for name, named in _NAMED_TYPES.items() if named == kind), "number")


def type_named(name: str) -> pa.DataType:
    """Return a type that has this `type_name`."""
    word, _, zone = str(name).partition(" ")
    if word == "timestamp" and zone:
        try:
            pc.local_timestamp(pa.scalar(0, pa.timestamp("us", zone)))
        except pa.ArrowInvalid:
            raise SpecError(f"Unknown time zone {zone!r}. Write one such as UTC or Europe/Paris.") from None
        return pa.timestamp("us", zone)
    if str(name) not in _NAMED_TYPES:
        choices = listing([*_NAMED_TYPES, "timestamp Europe/Paris"], most=len(_NAMED_TYPES) + 1)
        raise SpecError(f"Unknown type {name!r}. Choose from: {choices}.")
    return _NAMED_TYPES[name]


@lru_cache(maxsize=256)
def plain_type(kind: pa.DataType) -> pa.DataType | None:
    """Return the type that a column of this type is read as, or None if a model cannot use it."""
    if isinstance(kind, pa.BaseExtensionType):
        return kind if is_uuid(kind) else None
    if types.is_dictionary(kind):
        values = plain_type(kind.value_type)
        if values is None or types.is_null(values):
            return values
        return pa.dictionary(pa.int32(), computable(pa.nulls(0, values)).type)
    if any(test(kind) for test in _TEXT_OR_BYTES_TESTS):
        return pa.string()
    if types.is_decimal(kind):
        return _decimal(kind.precision, kind.scale)
    return kind if is_number(kind) or is_time(kind) or types.is_null(kind) else None


def _decimal(digits: int, scale: int) -> pa.DataType:
    """Return the narrower decimal type that holds so many digits, or float64 if there are too many."""
    if digits > MOST_DIGITS:
        return pa.float64()
    if digits > _DECIMAL128_DIGITS:
        return pa.decimal256(digits, scale)
    return pa.decimal128(digits, scale)


def common_type(column: str, places: Mapping[pa.DataType, str]) -> pa.DataType:
    """Return one type for a column, given each type that it is stored in and a place where it is.

    A categorical is ordered if it is so everywhere. Only the type says so, and not the batches that are read.
    """
    common = _common_plain_type(column, places)
    if types.is_dictionary(common) and all(kind.ordered for kind in places if types.is_dictionary(kind)):
        return pa.dictionary(common.index_type, common.value_type, ordered=True)
    return common


def _common_plain_type(column: str, places: Mapping[pa.DataType, str]) -> pa.DataType:
    """Return the plain type that holds all the stored ones. A column of only nulls is float64."""
    plain = {}
    for kind, place in places.items():
        usable = plain_type(kind)
        if usable is None:
            raise DataError(
                f"Column {column!r} in {place} has type {kind}. "
                "A model can use numbers, booleans, text, UUIDs, dates and timestamps."
            )
        if not types.is_null(usable):
            plain[usable] = f"{kind} in {place}"
    if len(plain) <= 1:
        return next(iter(plain), pa.float64())
    widest = _widest([value_type(kind) for kind in plain])
    if widest is None:
        raise DataError(
            f"Column {column!r} has clashing types: {'; '.join(plain.values())}. Store it as one type."
        )
    return pa.dictionary(pa.int32(), widest) if all(map(types.is_dictionary, plain)) else widest


def _widest(kinds: list[pa.DataType]) -> pa.DataType | None:
    """Return a type that holds the values of all these types, or None if they are of different sorts."""
    if all(is_text(kind) or is_uuid(kind) for kind in kinds):
        return pa.string()
    if all(map(is_time, kinds)):
        zones = [getattr(kind, "tz", None) for kind in kinds]
        units = {getattr(kind, "unit", None) for kind in kinds}
        first_zone = next(filter(None, zones), None)
        return pa.timestamp("ns" if units == {"ns"} else "us", first_zone)
    if not all(map(is_number, kinds)):
        return None
    if any(map(types.is_floating, kinds)):
        return pa.float64()
    if not any(types.is_decimal(kind) or kind == pa.uint64() for kind in kinds):
        return pa.int64()
    scale = max(getattr(kind, "scale", 0) for kind in kinds)
    whole = max(kind.precision - kind.scale if types.is_decimal(kind) else _INTEGER_DIGITS for kind in kinds)
    return _decimal(whole + scale, scale)


def conform(name: str, column: pa.Array, wanted: pa.DataType) -> pa.Array:
    """Return the column in the wanted type. Text stays dictionary-encoded if it came that way."""
    if column.type == wanted and not types.is_dictionary(wanted):
        return column
    if column.null_count == len(column):
        return pa.nulls(len(column), plain_type(wanted) if types.is_dictionary(wanted) else wanted)
    if types.is_dictionary(column.type):
        values = conform(name, column.dictionary, value_type(wanted))
        if values.null_count or not is_factor(wanted):
            return values.take(column.indices)
        return pa.DictionaryArray.from_arrays(column.indices, values, safe=False)
    try:
        return _cast(computable(column), value_type(wanted))
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError, TypeError):
        if is_text(wanted) and plain_type(column.type) == pa.string():
            raise DataError(f"column {name!r} holds bytes that are not UTF-8 text.") from None
        raise DataError(
            f"column {name!r} has type {column.type}, where {value_type(wanted)} was expected."
        ) from None


def _cast(column: pa.Array, wanted: pa.DataType) -> pa.Array:
    """Return the column cast to the type, but raise where that would turn a value into another sort.

    A Dask partition whose types are not those that its frame declares would ask for such a cast.
    """
    stored = plain_type(column.type)
    if column.type == wanted or (stored == pa.string() and (is_text(wanted) or types.is_boolean(wanted))):
        return column.cast(wanted)
    if is_uuid(wanted) and column.type == wanted.storage_type:  # some writers leave out the annotation
        return pa.ExtensionArray.from_storage(wanted, column)
    if stored is not None and is_time(stored) and is_time(wanted):
        return cast_times(column, wanted)
    if stored is None or not (is_number(stored) and is_number(wanted)) or types.is_boolean(wanted):
        raise TypeError
    column = column.cast(pa.int8() if types.is_boolean(stored) else stored)
    return nearest_floats(column).cast(wanted) if types.is_floating(wanted) else column.cast(wanted)


def conformed(
    columns: Mapping[str, pa.Array], wanted: Mapping[str, pa.DataType | None], rows: int
) -> pa.RecordBatch:
    """Return a batch of the wanted columns in their types. A type of None keeps a column as it is."""
    if not wanted:  # Arrow keeps a number of rows only as the length of a column
        return pa.record_batch([pa.nulls(rows)], [""])
    arrays = []
    for name, kind in wanted.items():
        arrays.append(columns[name] if kind is None else conform(name, columns[name], kind))
    return pa.RecordBatch.from_arrays(arrays, list(wanted))


def empty_batch(kinds: Mapping[str, pa.DataType]) -> pa.RecordBatch:
    """Return a batch without rows, on which expressions can be tried to learn their types."""
    return pa.RecordBatch.from_arrays([pa.nulls(0, kind) for kind in kinds.values()], list(kinds))
