"""Compares values exactly. A literal is read as a value of the column that it meets, as in SQL."""

import ast
import contextlib
import math
import operator
import re
import sys
import uuid
from datetime import datetime
from decimal import Decimal
from fractions import Fraction
from functools import lru_cache, reduce
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from talglm.formula.expressions.levels import ZONED_DAY, ZONED_MIDNIGHT
from talglm.formula.expressions.values import (
    TIME_TEXT,
    MismatchError,
    cast_times,
    decoded,
    is_text,
    is_time,
    is_uuid,
    nearest_floats,
    ticks,
    without_nan,
)

MIRRORED: dict[type, type] = {ast.Lt: ast.Gt, ast.LtE: ast.GtE, ast.Gt: ast.Lt, ast.GtE: ast.LtE}
"""The operator that gives the same answer with its sides swapped, where that is another."""
MOST_DIGITS = 76  # of a decimal in Arrow

_ON_ARRAYS: dict[type, Any] = {
    ast.Eq: pc.equal, ast.NotEq: pc.not_equal, ast.Lt: pc.less, ast.LtE: pc.less_equal,
    ast.Gt: pc.greater, ast.GtE: pc.greater_equal,
}  # fmt: skip
ON_VALUES: dict[type, Any] = {
    ast.Eq: operator.eq, ast.NotEq: operator.ne, ast.Lt: operator.lt, ast.LtE: operator.le,
    ast.Gt: operator.gt, ast.GtE: operator.ge,
}  # fmt: skip
_NANOSECONDS = {"day": 86_400 * 10**9, "s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
_OFFSET_PRECISION = pd.Timedelta(minutes=1)  # a level's name drops the seconds of its zone's offset
_NOT_ISO_DATE = re.compile(r"(?!\d{4}-\d\d-\d\d)\d+[-/.]\d+[-/.]\d+")


def compare(op: type, left: Any, right: Any) -> Any:
    """Return whether `left op right` holds in each row, or null where a side is null or NaN.

    `op` is a class such as ast.Lt, and each side is an Arrow array or scalar.
    """
    if isinstance(left, pa.Scalar):
        if isinstance(right, pa.Scalar):
            return compare(op, pa.repeat(left, 1), right)[0]
        return compare(MIRRORED.get(op, op), right, left)
    if not isinstance(right, pa.Scalar):
        return _with_column(op, left, right)
    left = left.dictionary_encode() if left.type == TIME_TEXT else left
    if isinstance(left, pa.DictionaryArray):
        return _with_literal(op, left.dictionary, right.as_py()).take(left.indices)
    return _with_literal(op, left, right.as_py())


def member(value: Any, items: list[pa.Scalar]) -> Any:
    """Return whether each value equals any of the items, or null where it is missing."""
    if isinstance(value, pa.Scalar):
        return member(pa.repeat(value, 1), items)[0]
    value = value.dictionary_encode() if value.type == TIME_TEXT else value
    if isinstance(value, pa.DictionaryArray):
        return _among(value.dictionary, items).take(value.indices)
    return _among(value, items)


def _among(column: pa.Array, items: list[pa.Scalar]) -> pa.Array:
    """Test a plain column for members: by one hash lookup if they have its type, and else one by one."""
    is_known = pc.is_valid(_known(column))
    if {item.type for item in items} == {column.type}:
        listed = pa.array(items, column.type)
        if types.is_floating(column.type):  # a hash tells -0.0 from 0.0
            column, listed = pc.add(column, 0.0), pc.add(listed, 0.0)
        return pc.if_else(is_known, pc.is_in(column, listed), None)
    matches = (_with_literal(ast.Eq, column, item.as_py()) for item in items)
    return reduce(pc.or_kleene, matches, pc.if_else(is_known, False, None))


def _known(column: pa.Array) -> pa.Array:
    """Return the column with NaN as null, so that a comparison with it is missing and not false."""
    column = decoded(column)
    if types.is_boolean(column.type):
        return column.cast(pa.int8())
    return without_nan(column)


def _in_words(kind: pa.DataType) -> str:
    """Return what messages call values of this type. Only those that are called alike can be compared."""
    if is_text(kind):
        return "text"
    return "a date or time" if is_time(kind) else "a number"


def _mismatch(left: str, right: str) -> MismatchError:
    return MismatchError(f"it compares {left} with {right}. Put quotes round text and dates only.")


def _with_literal(op: type, column: pa.Array, value: Any) -> pa.Array:
    """Compare a plain column with a Python value."""
    if isinstance(value, str):
        return _with_text(op, column, value)
    return _with_number(op, column, value)


def _with_text(op: type, column: pa.Array, value: str) -> pa.Array:
    """Compare a plain column with a string, which may spell a time or a UUID."""
    stored = column.type
    column = _known(column)
    if stored == TIME_TEXT:
        results = [text and _spelt_time(op, text, value) for text in column.to_pylist()]
        return pa.array(results, pa.bool_())
    if is_time(stored):
        return _with_fraction(op, ticks(column), _in_ticks(value, stored))
    if is_text(column.type):
        return _ON_ARRAYS[op](column, _canonical_uuid(value) if is_uuid(stored) else value)
    raise _mismatch("a number", "text")


def _with_number(op: type, column: pa.Array, value: Any) -> pa.Array:
    """Compare a plain column with a number, which is taken as it was written, and not as its float."""
    stored = column.type
    column = _known(column)
    if is_text(column.type) or is_time(column.type):
        raise _mismatch(_in_words(column.type), "a number")
    if value is None or math.isnan(value):
        return pa.nulls(len(column), pa.bool_())
    if types.is_floating(stored):
        return _ON_ARRAYS[op](column, as_stored(float(value), stored))
    if math.isinf(value) or (types.is_decimal(stored) and _has_lost_digits(value)):
        return _ON_ARRAYS[op](nearest_floats(column), value)
    written = Decimal(repr(value)) if isinstance(value, float) else value
    return _with_fraction(op, column, Fraction(written))


def _has_lost_digits(value: Any) -> bool:
    """Return whether a literal may have been written with more digits than a float keeps."""
    return isinstance(value, float) and float(f"{value:.{sys.float_info.dig}g}") != value


def as_stored(value: float, kind: pa.DataType) -> float:
    """Return the value as a column of floats would store it, so that a float32 equals what it prints as.

    A value that would underflow or overflow there comes back as it is.
    """
    with np.errstate(all="ignore"):
        stored = float(np.array(value, f"float{kind.bit_width}"))
    return stored if stored and math.isfinite(stored) else value


def _with_fraction(op: type, column: pa.Array, value: Fraction) -> pa.Array:
    """Compare integers or decimals with an exact fraction.

    They are whole numbers of a step, and the value may lie between two steps or beyond all. So for integers,
    `k < 2.5` becomes `k < 3`, and `k == 2.5` is false in every row.
    """
    kind = column.type
    if types.is_decimal(kind):
        exact = value * Fraction(10) ** kind.scale
        least = 1 - 10**kind.precision
        most = 10**kind.precision - 1
    else:
        info = np.iinfo(kind.to_pandas_dtype())
        exact = value
        least, most = info.min, info.max
    steps = math.floor(exact) if op in (ast.LtE, ast.Gt) else math.ceil(exact)
    if not least <= steps <= most or (steps != exact and op in (ast.Eq, ast.NotEq)):
        return pc.if_else(pc.is_valid(column), ON_VALUES[op](0, exact), None)  # all rows give one answer
    bound = Decimal(f"{steps}e{-kind.scale}") if types.is_decimal(kind) else steps
    return _ON_ARRAYS[op](column, pa.scalar(bound, kind))


def _canonical_uuid(text: str) -> str:
    """Return a UUID in lower case and with its dashes, as a column of them is read."""
    try:
        return str(uuid.UUID(text))
    except ValueError:
        raise MismatchError(f"{text!r} is not a UUID.") from None


@lru_cache(maxsize=1 << 16)  # the keys of a table's partitions
def iso_time(text: str) -> Any:
    """Return the timestamp that the text spells, or None. A date with an offset is midnight there."""
    text = re.sub(ZONED_DAY, ZONED_MIDNIGHT, text)  # Python would read the offset as a time of day
    with contextlib.suppress(ValueError):
        time = datetime.fromisoformat(text)
        has_nanoseconds = re.search(r"\.\d{6}0{0,2}[1-9]", text)  # which Python would drop
        return pd.Timestamp(text if has_nanoseconds else time)
    return None


def _time_in(text: str, zone: Any) -> pd.Timestamp:
    """Return ISO text as a time. Without a zone of its own, it is read in `zone`, which is the column's."""
    time = iso_time(text)
    if time is None:
        raise MismatchError(f"{text!r} is not an ISO date or time, such as '2024-01-31 08:00'.")
    if time.tz is not None and zone is None:
        raise MismatchError(f"{text!r} has a time zone, but the column has none.")
    try:
        if time.tz:
            return _with_exact_offset(time, zone)
        return time.tz_localize(zone, ambiguous=True, nonexistent="shift_forward")
    except (ValueError, OverflowError, NotImplementedError):
        raise MismatchError(f"{text!r} is too far off to be read in a time zone. End it with Z.") from None


def _with_exact_offset(time: pd.Timestamp, zone: Any) -> pd.Timestamp:
    """Return the time, with the seconds restored to an offset such as Monrovia's -0:44:30 before 1972."""
    with contextlib.suppress(ValueError, OverflowError, NotImplementedError):  # too far off for a zone
        local = time.tz_localize(None).tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
        if local is not pd.NaT and abs(local - time) < _OFFSET_PRECISION:
            return local
    return time


def _in_ticks(text: str, kind: pa.DataType) -> Fraction:
    """Return ISO text as an exact number of the units that a date or timestamp of this type counts."""
    time = _time_in(text, getattr(kind, "tz", None))
    unit = "day" if types.is_date32(kind) else getattr(kind, "unit", "ms")
    return Fraction(int(time.asm8.view(np.int64)) * _NANOSECONDS[time.unit], _NANOSECONDS[unit])


def _spelt_time(op: type, text: str, other: str) -> bool:
    """Compare one value of TIME_TEXT with a literal: as times, unless that is no time, such as '2024-02'."""
    day = "1970-01-01 " if text[2] == ":" else ""  # for a time of day
    time = iso_time(day + text)
    if iso_time(day + other) is None and not _NOT_ISO_DATE.match(other):
        return bool(ON_VALUES[op](text, other))
    return bool(ON_VALUES[op](time, _time_in(day + other, time.tz)))


def parsed_times(texts: pa.Array, zone: str | None) -> pa.Array:
    """Return TIME_TEXT as timestamps in this zone."""
    kind = pa.timestamp("us", zone)
    encoded = texts.dictionary_encode()
    microseconds = [math.floor(_in_ticks(text, kind)) for text in encoded.dictionary.to_pylist()]
    return pa.array(microseconds, kind).take(encoded.indices)


def _with_column(op: type, left: pa.Array, right: pa.Array) -> pa.Array:
    """Compare two columns, which must both be numbers, both text or both times."""
    left, right = _known(left), _known(right)
    left, right = _alike(left, right.type), _alike(right, left.type)
    if _in_words(left.type) != _in_words(right.type):
        raise _mismatch(_in_words(left.type), _in_words(right.type))
    return _ON_ARRAYS[op](left, right)


def _alike(column: pa.Array, other: pa.DataType) -> pa.Array:
    """Return the column in a type that Arrow compares exactly with the other."""
    kind = column.type
    kinds = (kind, other)
    if kind == TIME_TEXT and (is_time(other) or other == TIME_TEXT):
        return parsed_times(column, "UTC" if other == TIME_TEXT else getattr(other, "tz", None))
    if types.is_date(kind) and is_time(other):
        midnight = cast_times(column, pa.timestamp("us"))
        zone = getattr(other, "tz", None)
        if zone is None:
            return midnight
        return pc.assume_timezone(midnight, zone, ambiguous="earliest", nonexistent="latest")
    if kind == other or any(map(is_time, kinds)) or any(map(is_text, kinds)):
        return column
    if types.is_decimal(kind) and types.is_floating(other):
        return nearest_floats(column).cast(other)
    if any(map(types.is_floating, kinds)):
        return nearest_floats(column)
    if any(map(types.is_decimal, kinds)) or pa.uint64() in kinds:
        return column.cast(pa.decimal256(MOST_DIGITS, max(getattr(k, "scale", 0) for k in kinds)))
    return column
