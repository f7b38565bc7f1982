"""The distinct values of a factor or grouping, gathered batch by batch, and their order as levels."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from talglm import limits
from talglm._types import Array
from talglm.data.column_types import value_type
from talglm.data.surveys import suspicious_labels
from talglm.errors import SpecError
from talglm.formula.expressions.comparison import iso_time, parsed_times
from talglm.formula.expressions.evaluator import evaluate
from talglm.formula.expressions.levels import UNSEEN, Levels, level_values
from talglm.formula.expressions.values import TIME_TEXT, is_time
from talglm.formula.notation.terms import Term
from talglm.kernels.entries import entry_counts

_CELLS_PER_VALUE = 32  # marking whole numbers in a table this sparse is still quicker than hashing them
_MOST_GROWTH = 4  # the parts are merged once they hold this many times the values of the first
_PLAINLY_SPELT = 10**9  # Arrow spells a smaller whole number as Python does, even if it is a float


@dataclass(frozen=True)
class SeenValues:
    """The values seen so far, and the order of the dictionaries if all have had the same.

    Those of several batches can be added. More values than `limit` are refused.
    """

    name: str  # for messages
    limit: int
    parts: tuple[pa.Array, ...]  # each without repeats
    declared: pa.Array | None  # the dictionary, with any entries that no row uses

    @classmethod
    def of(cls, name: str, limit: int, column: pa.Array, compiled: bool = False) -> "SeenValues":
        """Return the values of one batch's column, which has no nulls."""
        if not isinstance(column, pa.DictionaryArray):
            return cls(name, limit, (_sortable(_distinct([column])),), None)
        declared = _sortable(column.dictionary)
        is_used = entry_counts(column.indices.to_numpy(), len(declared), compiled) > 0
        return cls(name, limit, (declared.filter(is_used),), declared)

    def __post_init__(self) -> None:
        if len(self.parts[0]) > self.limit:
            raise too_many_levels(self.name, f"more than {self.limit:,}", self.limit, self.parts[0])

    def __add__(self, other: "SeenValues") -> "SeenValues":
        declared = self.declared
        if declared is None or other.declared is None or not declared.equals(other.declared):
            declared = None
        parts = self.parts + other.parts
        # Repeats are not removed every time, since there may be millions of values.
        if sum(map(len, parts)) > min(_MOST_GROWTH * len(parts[0]), self.limit):
            parts = (_distinct(parts),)
        return SeenValues(self.name, self.limit, parts, declared)

    def levels(self, kind: pa.DataType) -> Levels:
        """Return the values as levels: in their declared order if they have one, and otherwise sorted.

        `kind` is the variable's type. Text is read as dictionaries too, but their order is an accident.
        """
        values = _distinct(self.parts)
        if pa.types.is_dictionary(kind) and self.declared is not None:
            return Levels(level_values(self.declared.filter(pc.is_in(self.declared, values)).unique()))
        return Levels(level_values(_sorted(values, kind)))


def _distinct(parts: Sequence[pa.Array]) -> pa.Array:
    """Return the values that are in any of the parts, each once."""
    values = pa.chunked_array(parts)
    if pa.types.is_signed_integer(values.type) and len(values):
        least, most = (end.as_py() for end in pc.min_max(values).values())
        if most - least < _CELLS_PER_VALUE * len(values):
            is_seen = np.zeros(most - least + 1, bool)
            for part in parts:
                is_seen[part.to_numpy() - np.int64(least)] = True
            return pa.array(np.flatnonzero(is_seen) + least, values.type)
    return values.unique()


def _sortable(values: pa.Array) -> pa.Array:
    """Return the values in the type of levels, unless they are times.

    Times wait for their labels until they are in order: as text, midnight in a zone ends its day.
    """
    return values if is_time(values.type) else level_values(values)


def _sorted(values: pa.Array, kind: pa.DataType) -> pa.Array:
    """Return the values in order. Text that is known to spell dates is in the order of its times."""
    values = values.sort()
    if kind == TIME_TEXT and len(values) and iso_time(values[0].as_py()):  # times of day sort as text
        return values.take(pc.sort_indices(parsed_times(values, "UTC")))
    return values


def too_many_levels(name: str, count: str, limit: int, values: pa.Array) -> SpecError:
    """Return the error for a factor or a response with too many levels, with its likely cause."""
    cause = suspicious_labels.numbers_as_text(name, values)
    if limit == limits.CLASSES:
        advice = cause or "Choose a family for numbers, or merge classes."
        return SpecError(f"The response {name} has {count} classes. {advice}")
    fault = f"{name} has {count} levels, too many for a factor"
    advice = f"Leave it out, give it a random effect with (1 | {name}), or absorb it with y ~ x | {name}."
    if cause:
        return SpecError(f"{fault}. {cause} Is it an identifier? {advice}")
    return SpecError(f"{fault}: it looks like an identifier. {advice}")


def group_numbers(variables: Term, batch: pa.RecordBatch, levels: Levels) -> Array:
    """Return each row's level of a grouping, or UNSEEN. A time is found by its instant, in `a:b` too."""
    columns = [evaluate(variable.expression, batch) for variable in variables]
    numbers = levels.numbers(_combined(columns))
    times = [position for position, column in enumerate(columns) if is_time(value_type(column.type))]
    if len(columns) == 1 or not times or not (numbers == UNSEEN).any():
        return numbers
    for position in times:
        columns[position] = _labelled_as(levels.part(position), columns[position])
    return levels.numbers(_combined(columns))


def _labelled_as(levels: Levels, times: pa.Array) -> pa.Array:
    """Return each time as the label of the level at its instant, or as its own label if there is none."""
    encoded = times.dictionary_encode()
    numbers = levels.numbers(encoded.dictionary)
    known = levels.values.take(pa.array(numbers, mask=numbers == UNSEEN))
    labels = pc.coalesce(known, level_values(encoded.dictionary))
    return pa.DictionaryArray.from_arrays(encoded.indices, labels)


def group_values(variables: Term, batch: pa.RecordBatch) -> pa.Array:
    """Return each row's value of a grouping. For `a:b`, it is the two labels with a colon between them."""
    return _combined([evaluate(variable.expression, batch) for variable in variables])


def group_label(values: Sequence[Any]) -> Any:
    """Return what `group_values` would for one row's Python values, or None if only Arrow can spell them."""
    if len(values) == 1:
        return values[0]
    labels = []
    for value in values:
        if isinstance(value, str):
            labels.append(value.replace("\\", "\\\\").replace(":", "\\:"))
        elif type(value) in (int, float) and abs(value) < _PLAINLY_SPELT and value == int(value):
            labels.append(str(int(value)))
        else:
            return None
    return ":".join(labels)


def _combined(columns: Sequence[pa.Array]) -> pa.Array:
    """Return a single column as it is, and several as their labels joined by colons.

    Colons and backslashes within a label are escaped, so that different pairs never look alike.
    """
    if len(columns) == 1:
        return columns[0]
    # Each turn joins one more variable. Only the distinct combinations are labelled.
    entries = np.zeros(len(columns[0]), np.int64)  # each row's combination so far
    labels = None
    for column in columns:
        encoded = column.dictionary_encode()
        texts = level_values(encoded.dictionary).cast(pa.string())
        texts = pc.replace_substring_regex(texts, r"([:\\])", r"\\\1")
        pairs = pa.array(
            entries * len(texts) + encoded.indices.to_numpy().astype(np.int64)
        ).dictionary_encode()
        earlier, latest = np.divmod(pairs.dictionary.to_numpy(), max(len(texts), 1))
        entries = pairs.indices.to_numpy().astype(np.int64)
        if labels is None:
            labels = texts.take(latest)
        else:
            labels = pc.binary_join_element_wise(labels.take(earlier), texts.take(latest), ":")
    return pa.DictionaryArray.from_arrays(entries, labels)
