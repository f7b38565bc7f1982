"""The levels of a factor, and the lookup from values to level numbers."""

import contextlib
import itertools
import re
import sys
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from talglm._types import Array
from talglm.errors import DataError
from talglm.formula.expressions.values import is_text, is_time, nearest_floats, ticks

UNSEEN = -1
"""The level number of a value that is no level."""

_CELLS_PER_LEVEL = 8  # a table so sparse is still no larger than a hash table, and five times as quick
_WORTH_A_TABLE = 5000  # levels of text; Arrow hashes fewer anew in less time than pandas takes to convert
_LONG_FRACTION = r"[0-9]+\.[0-9]{6,}(e-[0-9]+)?"  # one with enough digits to show a rounding error
_GROUP_PART = r"(?:[^:\\]|\\.)*"  # of the label of an a:b, in which colons are escaped

ZONED_DAY, ZONED_MIDNIGHT = r"^(\d{4}-\d\d-\d\d)(Z|[-+]\d\d:?\d\d)$", r"\1 00:00:00\2"
"""The name of a level at midnight in a zone, and its replacement, which ISO parsers read as that time."""


def level_values(values: pa.Array) -> pa.Array:
    """Return plain values in the one type that levels of their kind have, whatever type a file stores.

    Integers become int64, other numbers float64, and times text, without a midnight or a fraction of zero.
    """
    if is_time(values.type):
        text = values.cast(pa.string())
        return pc.replace_substring_regex(
            text, r"( 00:00:00)?(\.0+)?(Z|[-+]\d{4})?$", r"\3", max_replacements=1
        )
    if is_text(values.type):
        return values.cast(pa.string())
    if pa.types.is_floating(values.type) or pa.types.is_decimal(values.type):
        return pc.add(nearest_floats(values), 0.0)  # makes one level of 0.0 and -0.0
    if pa.types.is_integer(values.type) and values.type != pa.uint64():
        return values.cast(pa.int64())
    return values


def label(value: object) -> str:
    """Return a level as it appears in a name. Whole numbers look the same however they are stored."""
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


@dataclass(frozen=True)
class Levels:
    """The distinct values of a factor or grouping, in order. A level's *number* is its place from zero."""

    values: pa.Array  # as `level_values` gives them

    @classmethod
    def of(cls, values: list[Any]) -> "Levels":
        """Return the levels that have these Python values, as a model file lists them."""
        is_huge = all(type(value) is int for value in values) and max(values) >= 2**63
        return cls(pa.array(values, pa.uint64() if is_huge else None))

    def __len__(self) -> int:
        return len(self.values)

    def __reduce__(self) -> tuple[type, tuple[Any]]:
        return Levels, (self.values,)

    @cached_property
    def labels(self) -> list[str]:
        """The levels as text, as they appear in the names of coefficients."""
        return [label(value) for value in self.values.to_pylist()]

    @cached_property
    def short_labels(self) -> list[str]:
        """The labels as a float32 prints, if every level is one: 0.3 for 0.30000001192092896."""
        if not pa.types.is_floating(self.values.type):
            return self.labels
        narrow = self.values.cast(pa.float32(), safe=False)
        if not narrow.cast(self.values.type).equals(self.values):
            return self.labels
        return [label(float(text)) for text in narrow.cast(pa.string()).to_pylist()]

    @cached_property
    def _index(self) -> pd.Index:
        """The hash table of the levels."""
        index = _as_index(self.values)
        index.get_indexer(index[:1])  # builds the hash table now: pandas does not guard it against threads
        return index

    @cached_property
    def _table(self) -> tuple[int, Array] | None:
        """For whole numbers that are close together: the least, and each one's level from there on.

        The last cell is UNSEEN, and serves every value outside the range.
        """
        if self.values.type != pa.int64() or not len(self.values):
            return None
        values = self.values.to_numpy()
        least = int(values.min())
        span = int(values.max()) - least
        if span > _CELLS_PER_LEVEL * len(values):
            return None
        table = np.full(span + 2, UNSEEN, np.int32)
        table[values - least] = np.arange(len(values))
        return least, table

    def part(self, position: int) -> "Levels":
        """Return one variable's labels, from these levels of a grouping a:b."""
        if position not in self._parts:
            pattern = f"^(?:{_GROUP_PART}:){{{position}}}(?P<part>{_GROUP_PART})"
            escaped = pc.extract_regex(self.values, pattern).field("part").unique()
            self._parts[position] = Levels(pc.replace_substring_regex(escaped, r"\\(.)", r"\1"))
        return self._parts[position]

    @cached_property
    def _parts(self) -> "dict[int, Levels]":
        """The results of `part` so far, by position."""
        return {}

    def numbers(self, values: pa.Array) -> Array:
        """Return each value's level number, or UNSEEN. The values must have no nulls."""
        if not isinstance(values, pa.DictionaryArray) and (is_text(values.type) or is_time(values.type)):
            values = values.dictionary_encode()
        if isinstance(values, pa.DictionaryArray):  # look up the dictionary, not the rows
            return self._find(values.dictionary).take(np.asarray(values.indices))
        return self._find(values)

    def number_of(self, value: Any) -> int:
        """Return what `numbers` would for one Python value."""
        key = str(value).removesuffix(" 00:00:00") if isinstance(value, date) else value  # a time's label
        if key in self._by_value:
            return self._by_value[key]
        is_same_kind = isinstance(value, str if self._is_text else int | float)
        if is_same_kind and not self._inexact:
            return UNSEEN
        return int(self.numbers(pa.array([value]))[0])

    @cached_property
    def _by_value(self) -> dict[Any, int]:
        """The number of each level, by its Python value."""
        return {value: number for number, value in enumerate(self.values.to_pylist())}

    @cached_property
    def _is_text(self) -> bool:
        return is_text(self.values.type)

    def _find(self, values: pa.Array) -> Array:
        """Return the level numbers of plain values, by their labels or failing that by their instants."""
        numbers = self._find_labels(values)
        if is_time(values.type) and (numbers == UNSEEN).any():
            return np.where(numbers == UNSEEN, self._find_instants(values), numbers)
        return numbers

    def _find_instants(self, values: pa.Array) -> Array:
        """Return each time's level by its instant, which has another name in another zone or unit.

        A time without a zone names no instant, so it is refused if the levels have one, and the reverse.
        """
        if self._instants is None or not len(self):
            return np.full(len(values), UNSEEN, np.int32)
        kind, instants = self._instants
        if bool(kind.tz) != bool(getattr(values.type, "tz", None)):
            raise DataError(
                f"{level_values(values)[0].as_py()!r} cannot be matched with levels such as "
                f"{self.values[0].as_py()!r}: only one has a time zone. Give the column the type that it "
                "had in the fit."
            )
        if pa.types.is_date(values.type):  # a date has only one name
            return np.full(len(values), UNSEEN, np.int32)
        return instants.numbers(ticks(values.cast(kind, safe=False)))

    @cached_property
    def _instants(self) -> "tuple[pa.DataType, Levels] | None":
        """A type that holds all the levels as distinct timestamps, and their ticks in it, if there is one."""
        texts = pc.replace_substring_regex(self.values, ZONED_DAY, ZONED_MIDNIGHT)
        for unit, zone in itertools.product(("ns", "us"), ("UTC", None)):
            with contextlib.suppress(pa.ArrowInvalid):
                instants = texts.cast(pa.timestamp(unit, zone))
                if len(instants.unique()) == len(instants):
                    return instants.type, Levels(ticks(instants))
        return None

    def _find_labels(self, values: pa.Array) -> Array:
        """Return the number of the level that equals each value, or that does so after rounding."""
        values = level_values(values)
        if len(values) and is_text(values.type) != is_text(self.values.type):
            raise DataError(
                f"{values[0].as_py()!r} cannot be matched with levels such as {self.values[0].as_py()!r}: "
                "one is text and the other a number. Give the column the type that it had in the fit."
            )
        if values.type == pa.int64() and self._table:
            least, table = self._table
            places = (values.to_numpy() - least).view(np.uint64)  # which makes those below the least large
            return np.asarray(table.take(np.minimum(places, len(table) - 1).view(np.int64)))
        if is_text(values.type) and values.type == self.values.type and len(self) <= _WORTH_A_TABLE:
            numbers = np.array(pc.index_in(values, self.values).fill_null(UNSEEN))
        else:
            numbers = np.asarray(self._index.get_indexer(_as_index(values)), np.int32)
        unseen = np.flatnonzero(numbers == UNSEEN)
        if len(unseen) and self._inexact:
            encoded = values.take(unseen).dictionary_encode()
            nearby = [self._inexact.get(_rounded(v), UNSEEN) for v in encoded.dictionary.to_pylist()]
            numbers[unseen] = np.take(nearby, encoded.indices)
        return numbers

    @cached_property
    def _inexact(self) -> dict[object, int]:
        """Levels that may be off in the last digit, by their rounded value.

        Some model files have 0.35000000000000003 for the decimal 0.35, alone or in the label of an a:b.
        """
        if is_text(self.values.type):
            is_inexact = pc.match_substring_regex(self.values, f":.*{_LONG_FRACTION}|{_LONG_FRACTION}.*:")
        elif pa.types.is_floating(self.values.type):
            is_inexact = pc.not_equal(self.values, pc.floor(self.values))
        else:
            return {}
        numbers = pc.indices_nonzero(is_inexact)
        rounded = map(_rounded, self.values.take(numbers).to_pylist())
        return dict(zip(rounded, numbers.to_pylist(), strict=True))


def _rounded(value: object) -> object:
    """Round a fraction, or those in a label, to the digits that a float always keeps, as R's labels are."""
    if isinstance(value, str):
        return re.sub(_LONG_FRACTION, _rounded_text, value)
    is_fraction = isinstance(value, float) and not value.is_integer()
    return float(f"{value:.{sys.float_info.dig}g}") if is_fraction else value


def _rounded_text(number: re.Match[str]) -> str:
    """Return a matched fraction after rounding, in Arrow's spelling, which the label of an a:b has."""
    value = float(number[0])
    rounded = _rounded(value)
    return number[0] if rounded == value else str(pa.scalar(rounded).cast(pa.string()))


def _as_index(values: pa.Array) -> pd.Index:
    """Return the values as a pandas index of their own type, with booleans as 0 and 1."""
    if pa.types.is_boolean(values.type):
        values = values.cast(pa.int8())
    plain = values.to_numpy(zero_copy_only=False)
    return pd.Index(plain, dtype=plain.dtype)
