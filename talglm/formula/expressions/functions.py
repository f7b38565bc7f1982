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
    """Exact at the powers of 2 and 10, as R's is: floor(log(1000, 10)) is 3."""
    exact = {2: np.log2, 10: np.log10}.get(base)  # type: ignore[call-overload]
    return np.asarray(exact(values) if exact else np.log(values) / np.log(float(base)))


def rounded(values: Array, digits: int) -> Array:
    """As R's: to the nearer of the two candidates, and to the even one only if they are as near."""
    steps = values * 10.0**digits
    down, up = (
        each / 10.0**digits if digits >= 0 else each * 10.0**-digits
        for each in (np.floor(steps), np.ceil(steps))
    )
    is_down = (values - down < up - values) | ((values - down == up - values) & (np.floor(steps) % 2 == 0))
    return np.where(np.abs(steps) < _WHOLE, np.where(is_down, down, up), values)


def of_time(name: str, value: pa.Array, zone: str = "") -> pa.Array:
    """Days since 1970, or a part of the date in the fit's zone. That of an infinite time is infinite."""
    time = parsed_times(value, "UTC") if value.type == TIME_TEXT else decoded(value)
    if not (is_time(time.type) or is_text(time.type)):
        raise MismatchError(f"{name}() takes a date or a timestamp.")
    own = getattr(time.type, "tz", None)
    kind = pa.timestamp("us", own and (zone or own))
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
    """R's ifelse."""
    return pc.if_else(test, *_alike(decoded(yes), decoded(no)))


def filled(values: pa.Array, others: pa.Array) -> pa.Array:
    """A categorical keeps its order, and a new level goes last."""
    if not isinstance(values, pa.DictionaryArray):
        return pc.coalesce(*_alike(without_nan(computable(values)), decoded(others)))
    levels, others = _alike(values.dictionary, decoded(others))
    levels = pa.concat_arrays([levels, others.drop_null().unique()]).unique()
    entries = pc.index_in(values.dictionary.cast(levels.type), levels).take(values.indices)
    return pa.DictionaryArray.from_arrays(pc.coalesce(entries, pc.index_in(others, levels)), levels)


def _alike(left: pa.Array, right: pa.Array) -> tuple[pa.Array, pa.Array]:
    kinds = {each.type for each in (left, right)} - {pa.null()} or {pa.float64()}
    if len(kinds) == 1 or all(map(is_text, kinds)):
        kind = next(iter(kinds)) if len(kinds) == 1 else pa.string()
        return left.cast(kind), right.cast(kind)
    if any(is_text(kind) or is_time(kind) for kind in kinds):
        raise MismatchError("its values must all be numbers, or all text, or all dates of one type.")
    if all(map(pa.types.is_signed_integer, kinds)):
        return left.cast(pa.int64()), right.cast(pa.int64())
    return nearest_floats(left), nearest_floats(right)


def hashed(keys: list[pa.Array]) -> pa.Array:
    """Uniform on [0, 1). Stored models and their holdouts rely on these very values."""
    state, is_missing = np.zeros(len(keys[0]), np.uint64), np.zeros(len(keys[0]), bool)
    for key in map(computable, keys):
        state, is_missing = _mixed(state ^ _bits(key)), is_missing | np.asarray(key.is_null(nan_is_null=True))
    return pa.array((state >> 11) * 2.0**-53, mask=is_missing if is_missing.any() else None)


def _bits(key: Any) -> Array:
    """The same for the same value, whatever type a file stores it in."""
    key = key.dictionary_encode() if is_text(key.type) or is_time(key.type) else key
    if isinstance(key, pa.DictionaryArray):
        return np.asarray(
            np.append(_bits_of(key.dictionary), np.uint64(0))[key.indices.fill_null(0).to_numpy()]
        )
    return _bits_of(key)


def _bits_of(values: pa.Array) -> Array:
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
    """One step of SplitMix64 (Steele, Lea and Flood, 2014)."""
    state = state + np.uint64(0x9E3779B97F4A7C15)
    state = (state ^ (state >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> 27)) * np.uint64(0x94D049BB133111EB)
    return np.asarray(state ^ (state >> 31))
