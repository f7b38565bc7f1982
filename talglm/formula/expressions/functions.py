"""The functions that are more than arithmetic: choices, missing values, parts of dates, and the hash."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from talglm._types import Array
from talglm.formula.expressions.comparison import parsed_times
from talglm.formula.expressions.levels import level_values
from talglm.formula.expressions.values import (
    DAY,
    TIME_TEXT,
    MismatchError,
    as_numbers,
    cast_times,
    computable,
    decoded,
    infinite_tick,
    is_text,
    is_time,
    nearest_floats,
    ticks,
    without_nan,
)

_PARTS = {
    "year": pc.year, "quarter": pc.quarter, "month": pc.month, "day": pc.day, "weekday": pc.day_of_week,
    "hour": pc.hour, "minute": pc.minute,
}  # fmt: skip
_WHOLE = 2.0**52  # from here on, a float has no fraction


def logarithm(values: Array, base: float) -> Array:
    """Return logarithms. As in R, they are exact at the powers of 2 and 10: floor(log(1000, 10)) is 3."""
    if base == 2:
        return np.asarray(np.log2(values))
    if base == 10:
        return np.asarray(np.log10(values))
    return np.asarray(np.log(values) / np.log(float(base)))


def rounded(values: Array, digits: int) -> Array:
    """Round as R does: to the nearer of the two candidates, and to the even one only if they are as near."""

    def unscaled(whole: Array) -> Array:
        return whole / 10.0**digits if digits >= 0 else whole * 10.0**-digits

    steps = values * 10.0**digits
    down, up = unscaled(np.floor(steps)), unscaled(np.ceil(steps))
    is_tie = values - down == up - values
    is_down = (values - down < up - values) | (is_tie & (np.floor(steps) % 2 == 0))
    return np.where(np.abs(steps) < _WHOLE, np.where(is_down, down, up), values)


def of_time(name: str, value: pa.Array, zone: str = "") -> pa.Array:
    """Return the days since 1970 if `name` is "days", and otherwise that part of each date.

    Times that have a zone are read in `zone`, which is the fit's. An infinite time gives infinity.
    """
    time = parsed_times(value, "UTC") if value.type == TIME_TEXT else decoded(value)
    if not (is_time(time.type) or is_text(time.type)):
        raise MismatchError(f"{name}() takes a date or a timestamp.")
    stored_zone = getattr(time.type, "tz", None)
    kind = pa.timestamp("us", zone or stored_zone) if stored_zone else pa.timestamp("us")
    time = time.cast(kind) if is_text(time.type) else cast_times(time, kind)
    microseconds = as_numbers(ticks(time))
    is_infinite = np.abs(microseconds) >= infinite_tick(kind)
    if name == "days":
        numbers = microseconds / DAY
    else:
        numbers = as_numbers(_PARTS[name](pc.if_else(is_infinite, None, time)))
    numbers = np.where(is_infinite, np.copysign(np.inf, microseconds), numbers)
    return pa.array(numbers, mask=np.isnan(numbers) if time.null_count else None)


def chosen(test: pa.Array, yes: pa.Array, no: pa.Array) -> pa.Array:
    """Return `yes` where the test holds, `no` where it fails, and null where it is null: R's ifelse."""
    return pc.if_else(test, *_alike(decoded(yes), decoded(no)))


def filled(values: pa.Array, others: pa.Array) -> pa.Array:
    """Return the values, with `others` where they are missing.

    A categorical keeps its order, and a new level goes last.
    """
    if not isinstance(values, pa.DictionaryArray):
        return pc.coalesce(*_alike(without_nan(computable(values)), decoded(others)))
    levels, others = _alike(values.dictionary, decoded(others))
    levels = pa.concat_arrays([levels, others.drop_null().unique()]).unique()
    entries = pc.index_in(values.dictionary.cast(levels.type), levels).take(values.indices)
    return pa.DictionaryArray.from_arrays(pc.coalesce(entries, pc.index_in(others, levels)), levels)


def _alike(left: pa.Array, right: pa.Array) -> tuple[pa.Array, pa.Array]:
    """Return the two arrays in one type, so that a row may take its value from either."""
    kinds = {left.type, right.type} - {pa.null()}
    if len(kinds) <= 1:
        kind = kinds.pop() if kinds else pa.float64()
        return left.cast(kind), right.cast(kind)
    if all(map(is_text, kinds)):
        return left.cast(pa.string()), right.cast(pa.string())
    if any(is_text(kind) or is_time(kind) for kind in kinds):
        raise MismatchError("its values must all be numbers, or all text, or all dates of one type.")
    if all(map(pa.types.is_signed_integer, kinds)):
        return left.cast(pa.int64()), right.cast(pa.int64())
    return nearest_floats(left), nearest_floats(right)


def hashed(keys: list[pa.Array]) -> pa.Array:
    """Return a hash of each row's keys that is uniform on [0, 1), or null if any key is missing.

    Stored models and their holdouts rely on these very values.
    """
    state = np.zeros(len(keys[0]), np.uint64)
    is_missing = np.zeros(len(keys[0]), bool)
    for key in map(computable, keys):
        state = _mixed(state ^ _bits(key))
        is_missing |= np.asarray(key.is_null(nan_is_null=True))
    uniform = (state >> 11) * 2.0**-53  # the 53 leading bits, which a float holds exactly
    return pa.array(uniform, mask=is_missing if is_missing.any() else None)


def _bits(key: Any) -> Array:
    """Return 64 bits for each row, which depend on its value but not on the type that a file stores."""
    if is_text(key.type) or is_time(key.type):
        key = key.dictionary_encode()
    if not isinstance(key, pa.DictionaryArray):
        return _plain_bits(key)
    table = np.append(_plain_bits(key.dictionary), np.uint64(0))  # not empty, even if every row is null
    return np.asarray(table[key.indices.fill_null(0).to_numpy()])


def _plain_bits(values: pa.Array) -> Array:
    """Return 64 bits for each value: a whole number itself, a fraction's own bits, or a hash of text."""
    if pa.types.is_decimal(values.type) and not values.type.scale:  # as databases store long identifiers
        return np.array([int(value or 0) % 2**64 for value in values.to_pylist()], np.uint64)
    values = level_values(values.cast(pa.int8()) if pa.types.is_boolean(values.type) else values)
    if is_text(values.type):
        return np.asarray(pd.util.hash_array(values.fill_null("").to_numpy(False), categorize=False))
    numbers = values.fill_null(0).to_numpy()
    if numbers.dtype.kind == "f":
        whole = numbers.astype(np.int64)
        numbers = np.where(whole == numbers, whole, numbers.view(np.int64))
    return np.asarray(numbers.view(np.uint64))


def _mixed(state: Array) -> Array:
    """Return the states after one step of SplitMix64 (Steele, Lea and Flood, 2014)."""
    state = state + np.uint64(0x9E3779B97F4A7C15)
    state = (state ^ (state >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> 27)) * np.uint64(0x94D049BB133111EB)
    return np.asarray(state ^ (state >> 31))
