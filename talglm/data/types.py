"""Brings the column types that writers use to the few that the encoder knows."""

from collections.abc import Mapping
from functools import lru_cache

import pyarrow as pa
from pyarrow import types

from talglm.errors import DataError
from talglm.formula.evaluation import is_text, is_time

DECLARED_TEXT = pa.dictionary(pa.int32(), pa.string())
_BYTES = (
    types.is_string, types.is_large_string, types.is_string_view,
    types.is_binary, types.is_large_binary, types.is_binary_view,
)  # fmt: skip


def is_number(kind: pa.DataType) -> bool:
    return bool(types.is_integer(kind) or types.is_floating(kind) or types.is_boolean(kind))


def is_factor(kind: pa.DataType) -> bool:
    return is_text(kind) or types.is_dictionary(kind)


@lru_cache(maxsize=256)
def plain_type(kind: pa.DataType) -> pa.DataType | None:
    """The type that a column is read as, or None if it cannot be used."""
    if isinstance(kind, pa.BaseExtensionType):
        return None
    if types.is_dictionary(kind):
        values = plain_type(kind.value_type)
        return values if values is None or types.is_null(values) else pa.dictionary(pa.int32(), values)
    if any(test(kind) for test in _BYTES):
        return pa.string()
    if types.is_decimal(kind) or types.is_float16(kind):
        return pa.float64()
    return kind if is_number(kind) or is_time(kind) or types.is_null(kind) else None


def common_type(column: str, found: Mapping[pa.DataType, str]) -> pa.DataType:
    """One type for a column, given each type it is stored in and a place where it is."""
    plain = {}
    for kind, place in found.items():
        if (usable := plain_type(kind)) is None:
            raise DataError(
                f"Column {column!r} in {place} has type {kind}. "
                "A model can use numbers, booleans, text, dates and timestamps."
            )
        if not types.is_null(usable):
            plain[usable] = f"{kind} in {place}"
    if len(plain) <= 1:
        return next(iter(plain), pa.float64())
    kinds = [kind.value_type if types.is_dictionary(kind) else kind for kind in plain]
    if all(map(is_text, kinds)):
        return pa.string()
    if all(map(is_time, kinds)):
        zones = [getattr(kind, "tz", None) for kind in kinds]
        return pa.timestamp("us", next(filter(None, zones), None))
    if all(map(is_number, kinds)):
        is_whole = not any(types.is_floating(kind) or kind == pa.uint64() for kind in kinds)
        return pa.int64() if is_whole else pa.float64()
    raise DataError(
        f"Column {column!r} has clashing types: {'; '.join(plain.values())}. Store it as one type."
    )


def conform(name: str, column: pa.Array, wanted: pa.DataType) -> pa.Array:
    """The column in the type wanted. Text stays dictionary-encoded if it came that way."""
    if column.type == wanted and not types.is_dictionary(wanted):
        return column
    if column.null_count == len(column):
        return pa.nulls(len(column), wanted)
    if types.is_dictionary(column.type):
        plain = wanted.value_type if types.is_dictionary(wanted) else wanted
        values = conform(name, column.dictionary, plain)
        if values.null_count or not is_factor(wanted):
            return values.take(column.indices)
        return pa.DictionaryArray.from_arrays(column.indices, values, safe=False)
    wanted = wanted.value_type if types.is_dictionary(wanted) else wanted
    stored = plain_type(column.type)
    if stored is None or (is_text(stored), is_time(stored)) != (is_text(wanted), is_time(wanted)):
        raise DataError(f"column {name!r} has type {column.type}, where {wanted} was expected.")
    try:
        return column.cast(wanted, safe=is_text(wanted))
    except pa.ArrowInvalid:
        raise DataError(f"column {name!r} holds bytes that are not UTF-8 text.") from None


def conformed(
    columns: Mapping[str, pa.Array], wanted: Mapping[str, pa.DataType | None], rows: int
) -> pa.RecordBatch:
    """A batch of the wanted columns. A wanted type of None keeps a column as it is."""
    if not wanted:  # Arrow keeps a number of rows only as the length of a column
        return pa.record_batch([pa.nulls(rows)], [""])
    arrays = [columns[n] if kind is None else conform(n, columns[n], kind) for n, kind in wanted.items()]
    return pa.RecordBatch.from_arrays(arrays, list(wanted))
