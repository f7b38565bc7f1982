"""The functions that make factors: `cut`, `lump`, and `factor` with its levels given."""

import ast
from collections.abc import Mapping, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa

from talglm._types import Array
from talglm.formula.expressions.comparison import as_stored, compare
from talglm.formula.expressions.constants import listed
from talglm.formula.expressions.levels import UNSEEN, Levels, label
from talglm.formula.expressions.values import as_numbers, is_text, spread_to_rows

OTHER = "other"
"""The level into which `lump` gathers the rare ones."""

_MOST_LABEL_DIGITS = 17  # which tell any two floats apart
_MOST_COMPARED = 24  # breaks; beyond that, a binary search is quicker than a sweep for each


def _factor(numbers: Array, labels: Sequence[Any]) -> pa.Array:
    """Return each row's label by its number, or null where that is negative. Equal labels are one level."""
    encoded = pa.array(labels).dictionary_encode()
    indices = encoded.indices.to_numpy().take(numbers) if len(encoded.dictionary) < len(labels) else numbers
    is_missing = numbers < 0
    indices = pa.array(indices.astype(np.int32), mask=is_missing if is_missing.any() else None)
    return pa.DictionaryArray.from_arrays(indices, encoded.dictionary, safe=False)


def cut(values: pa.Array, options: Mapping[str, Any], learnt: Mapping[str, list[Any]]) -> pa.Array:
    """Return each value's band, as R's `cut` does. A value that is in no band is missing.

    `cut(x, c(0, 10, 50))` has the levels `(0,10]` and `(10,50]`. A count of bands has learnt breaks.
    """
    breaks = breaks_of(options, learnt)
    edges = np.array(breaks, float)
    if values.type == pa.float32():  # as in a comparison, 0.3 is then the column's own 0.3
        edges = np.array([as_stored(edge, values.type) for edge in edges])
    is_right, is_closed = options["right"], options["include.lowest"]
    numbers = _band_numbers(as_numbers(values), edges, is_right, is_closed)
    if options["labels"] is False:
        return pa.array(numbers + 1.0, mask=numbers < 0)
    if options["labels"] is not None:
        return _factor(numbers, listed(options["labels"]))
    return _factor(numbers, _labels(tuple(breaks), is_right, is_closed, int(options["dig.lab"])))


def breaks_of(options: Mapping[str, Any], learnt: Mapping[str, list[Any]]) -> list[float]:
    """Return the breaks of a `cut`: those that it was given, or else those that it has learnt."""
    breaks = options["breaks"]
    if isinstance(breaks, list):
        return breaks
    return learnt.get("breaks", [0, 1])  # any will do for the trial on no rows


def _band_numbers(x: Array, edges: Array, is_right: bool, is_closed: bool) -> Array:
    """Return the band of each x, from zero, or -1 if it is in none.

    A band includes its upper edge if `is_right`, and otherwise its lower one. With `is_closed`, the one
    edge that this leaves out belongs to the band beside it.
    """
    if len(edges) > _MOST_COMPARED:
        passed = np.searchsorted(edges, x, "left" if is_right else "right")
    else:
        passed = sum((x > edge if is_right else x >= edge for edge in edges), np.zeros(len(x), np.int8))
    numbers = np.where(passed < len(edges), passed - 1, -1)
    if is_closed and is_right:
        numbers[x == edges[0]] = 0
    elif is_closed:
        numbers[x == edges[-1]] = len(edges) - 2
    return numbers


@lru_cache(maxsize=64)
def _labels(breaks: tuple[float, ...], is_right: bool, is_closed: bool, least_digits: int) -> list[str]:
    """Return R's labels for the bands, with as many digits as it takes to tell the breaks apart."""
    for digits in range(least_digits, _MOST_LABEL_DIGITS + 1):
        ends = [f"{end + 0.0:.{digits}g}".replace("inf", "Inf") for end in breaks]
        if len(set(ends)) == len(ends):
            break
    labels = [f"({low},{high}]" if is_right else f"[{low},{high})" for low, high in pairwise(ends)]
    if is_closed:
        end = 0 if is_right else -1
        labels[end] = f"[{labels[end][1:-1]}]"
    return labels


def lumped(values: pa.Array, learnt: Mapping[str, list[Any]]) -> pa.Array:
    """Return a factor that keeps the levels that were common in the fit, and has OTHER for all the rest."""
    common = learnt.get("levels", [])
    encoded = values.dictionary_encode()
    numbers = np.full(len(encoded.dictionary), UNSEEN)
    if common:
        numbers = Levels.of(common).numbers(encoded.dictionary)
    numbers[numbers == UNSEEN] = len(common)
    return _factor(spread_to_rows(numbers, encoded, -1), [*map(label, common), OTHER])


def declared(values: pa.Array, options: Mapping[str, Any]) -> pa.Array:
    """Return R's factor(x, levels, labels). A value that is none of the levels is missing."""
    levels = listed(options["levels"])
    encoded = values.dictionary_encode()
    distinct = encoded.dictionary
    numbers = np.full(len(distinct), -1)
    for number, level in enumerate(levels):
        wanted = label(level) if is_text(distinct.type) else level
        is_level = compare(ast.Eq, distinct, pa.scalar(wanted)).fill_null(False)
        numbers[np.asarray(is_level)] = number
    return _factor(spread_to_rows(numbers, encoded, -1), listed(options["labels"] or levels))
