"""The kinds of value that a column may hold, and the conversions between them."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from talglm._types import Array

TIME_TEXT = pa.large_string()
"""Text that is known to spell ISO dates or times, as a Hive key may. All other text is read as string."""

DAY = 86_400e6  # in microseconds

_HEX_DIGITS = np.frombuffer(bytes(range(256)).hex().encode(), np.uint8).reshape(256, 2)
_UUID_DASHES = (8, 12, 16, 20)  # the digits that a dash goes before
_EXACT_INTEGER, _EXACT_POWER = 2**53, 22  # float64 holds the integers, and the powers of ten, up to these


class MismatchError(ValueError):
    """An operation met a value of the wrong type."""


def is_uuid(kind: pa.DataType) -> bool:
    """Return whether the type is Arrow's UUID, which expressions treat as text."""
    return isinstance(kind, pa.UuidType)


def is_text(kind: pa.DataType) -> bool:
    """Return whether the type holds strings, plainly or in a dictionary."""
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind))


def is_time(kind: pa.DataType) -> bool:
    """Return whether the type is a date or a timestamp. A time of day is neither."""
    return bool(pa.types.is_timestamp(kind) or pa.types.is_date(kind))


def decoded(value: Any) -> Any:
    """Return an array or scalar without a dictionary, and in a type that Arrow computes with."""
    return computable(value.dictionary_decode() if isinstance(value, pa.DictionaryArray) else value)


def computable(value: Any) -> Any:
    """Return UUIDs as text and float16 as float64. Only a comparison needs to know what they were."""
    if is_uuid(value.type):
        return _uuid_text(value.storage)
    return value.cast(pa.float64()) if pa.types.is_float16(value.type) else value


def _uuid_text(uuids: pa.Array) -> pa.Array:
    """Return 16-byte values in the usual spelling of 36 characters, without a Python object for each."""
    encoded = uuids.dictionary_encode()
    count = len(encoded.dictionary)
    octets = np.frombuffer(encoded.dictionary.buffers()[1] or b"", np.uint8, 16 * count)
    text = np.insert(_HEX_DIGITS[octets].reshape(count, 32), _UUID_DASHES, ord("-"), axis=1)
    texts = pa.Array.from_buffers(pa.binary(36), count, [None, pa.py_buffer(text.tobytes())])
    return texts.cast(pa.string()).take(encoded.indices)


def without_nan(values: pa.Array) -> pa.Array:
    """Return the values with null in place of each NaN."""
    if not pa.types.is_floating(values.type):
        return values
    return pc.if_else(pc.is_nan(computable(values)), None, values)


def spread_to_rows(numbers: Array, encoded: pa.DictionaryArray, missing: int) -> Array:
    """Return, for each row, the one of `numbers` for its entry of the dictionary; or `missing` for null."""
    table = np.empty(len(numbers) + 1, numbers.dtype)
    table[:-1] = numbers
    table[-1] = missing
    return np.asarray(table.take(encoded.indices.cast(pa.int32()).fill_null(-1).to_numpy()))


def as_numbers(value: Any) -> Array:
    """Return an Arrow array or scalar as float64, with NaN for null. It may share the array's memory."""
    if isinstance(value, pa.Scalar):
        value = pa.array([value.as_py()], value.type)
    if value.type != pa.float64():
        value = nearest_floats(decoded(value))
    return np.asarray(value.to_numpy(zero_copy_only=False))


def nearest_floats(numbers: pa.Array) -> pa.Array:
    """Return the float64 that is nearest to each number.

    Arrow's quicker cast makes the decimal 0.35 into 0.35000000000000003.
    """
    if not pa.types.is_decimal(numbers.type) or not len(numbers):
        return numbers.cast(pa.float64(), safe=False)
    if numbers.type.bit_width < 128:  # Arrow computes little with the narrow ones
        numbers = numbers.cast(pa.decimal128(numbers.type.precision, numbers.type.scale))
    if not 0 <= numbers.type.scale <= _EXACT_POWER:
        return _through_text(numbers)
    # A division is correctly rounded, so it gives the nearest float if both of its sides are exact.
    unscaled, *higher = _words(numbers).T
    floats = unscaled.astype(np.float64)
    is_long = np.abs(floats) >= _EXACT_INTEGER
    for word in higher:
        is_long |= word != unscaled >> 63  # more than the sign
    floats /= float(10**numbers.type.scale)
    if is_long.any():
        floats[is_long] = _through_text(numbers.filter(is_long)).to_numpy(zero_copy_only=False)
    return pa.array(floats, mask=np.asarray(numbers.is_null()) if numbers.null_count else None)


def _words(decimals: pa.Array) -> Array:
    """Return a row for each unscaled integer: its 64-bit words in two's complement, the lowest first."""
    count = decimals.type.bit_width // 64
    words = np.frombuffer(decimals.buffers()[1], np.int64, count * (decimals.offset + len(decimals)))
    return words.reshape(-1, count)[decimals.offset :]


def _through_text(decimals: pa.Array) -> pa.Array:
    """Return the nearest floats by printing and parsing each distinct decimal, which is slow but exact."""
    encoded = decimals.dictionary_encode()
    return encoded.dictionary.cast(pa.string()).cast(pa.float64()).take(encoded.indices)


def ticks(times: pa.Array) -> pa.Array:
    """Return dates or timestamps as the integers that they are stored as."""
    return times.view(pa.int32() if pa.types.is_date32(times.type) else pa.int64())


def infinite_tick(kind: pa.DataType) -> int:
    """Return the type's largest tick. DuckDB and PostgreSQL store infinity as that, or as its negative."""
    return int(2 ** (kind.bit_width - 1) - 1)


def has_infinity(times: pa.Array) -> bool:
    """Return whether any of the dates or timestamps is infinite, in either direction."""
    ends = pc.min_max(ticks(times)).as_py().values()
    return any(abs(end or 0) >= infinite_tick(times.type) for end in ends)


def cast_times(times: pa.Array, wanted: pa.DataType) -> pa.Array:
    """Return the times in another unit or zone. The infinite ones, which would overflow, stay infinite."""
    result = times.cast(wanted, safe=False)
    if not has_infinity(times):
        return result
    stored = ticks(times).cast(pa.int64())
    result = ticks(result)
    for sign, beyond in ((1, pc.greater_equal), (-1, pc.less_equal)):
        infinity = pa.scalar(sign * infinite_tick(wanted), result.type)
        result = pc.if_else(beyond(stored, sign * infinite_tick(times.type)), infinity, result)
    return result.view(wanted)
