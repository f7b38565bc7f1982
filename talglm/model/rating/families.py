"""The parts that read the same columns, which share their axes and mostly one table.

A column is *listed* if its axis has a cell for each of its values. That one axis then decides every key and
every line that reads only this column, so `cut(age, 5) + s(age) + log(age)` is one exact table by age.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from talglm.formula.expressions.comparison import iso_time
from talglm.formula.expressions.expression import Expression
from talglm.formula.expressions.levels import Levels
from talglm.formula.expressions.parsing import quote
from talglm.formula.expressions.values import as_numbers, is_text
from talglm.model.diagnose.binning import EXACT_INTEGER
from talglm.model.rating.axes import Axis, LevelAxis, axis_of
from talglm.model.rating.lookups import Along, Among, Combination, Lookup, Named, Steps
from talglm.model.rating.parts import Line, Part

MOST_LISTED_CELLS = 50_000  # of a table that lists a column
_MOST_WHOLE_NUMBERS = 1000  # that are listed in place of a table that is exact anyway
_FEW_VALUES = 100  # of a number that is only compared, or is only in offsets
_LEAST_WHOLE_RANGE = 3  # a shorter one, such as 0 to 1, is likelier that of a share
_KNOT_ROUNDING = 1e-6


class Listing(NamedTuple):
    """The rule by which a column is listed, if the data has few enough values in it."""

    longest_range: int = 0  # of whole numbers, which are listed without gaps
    most_seen: int = 0  # failing that: numbers of which only those in the data are listed
    takes_fractions: bool = False  # whether those may have any
    knots: tuple[float, ...] = ()  # of the column's curves, whose range is listed too

    def levels(self, seen: pa.Array) -> Levels | None:
        """Return the levels to list, given the distinct values; or None if the column cannot be listed.

        More values never turn None into levels, so a read can give up on a column early.
        """
        if is_text(seen.type) or not len(seen):
            return Levels(seen.sort()) if len(seen) <= MOST_LISTED_CELLS else None
        numbers = as_numbers(seen)
        ends = np.concatenate([numbers, self.knots])
        if _are_whole(numbers) and np.ptp(ends) < self.longest_range:
            return Levels(pa.array(np.arange(math.ceil(ends.min()), math.floor(ends.max()) + 1)))
        are_allowed = self.takes_fractions or pa.types.is_integer(seen.type) or _are_whole(numbers)
        return Levels(seen.sort()) if are_allowed and len(seen) <= self.most_seen else None


def _are_whole(numbers: Sequence[float] | np.ndarray) -> bool:
    return bool(np.all((np.floor(numbers) == numbers) & (np.abs(numbers) < EXACT_INTEGER)))


@dataclass(frozen=True)
class Family:
    """The parts that read one set of columns, with an axis for each key."""

    parts: tuple[Part, ...]
    axes: Mapping[Expression, Axis]
    listed: frozenset[str]  # columns
    required: frozenset[str]  # the model's columns in which a missing value gives no price
    guessed: frozenset[str] = frozenset()  # the listed columns whose values only knots have shown

    @classmethod
    def of(cls, parts: Sequence[Part], required: frozenset[str], n_bands: int) -> "Family":
        """Return the family in which a curve has `n_bands`, and a surface of several at most its square."""
        by_key: dict[Expression, list[Lookup]] = {}
        for part in parts:
            for lookup in part.lookups:
                by_key.setdefault(lookup.key, []).append(lookup)
        n_curves = max(len({each.key for each in part.lookups if isinstance(each, Along)}) for part in parts)
        n_bands = round(n_bands ** (2 / max(n_curves, 2)))
        axes = {
            key: axis_of(lookups, n_bands, has_missing=required.isdisjoint(key.columns))
            for key, lookups in by_key.items()
        }
        listed = {key.column for key, lookups in by_key.items() if key.column and any(map(_lists, lookups))}
        return cls(tuple(parts), axes, frozenset(listed), required)

    def keys_of(self, part: Part) -> tuple[Expression, ...]:
        """Return the keys that the part's table looks up."""
        keys = [self._key_for(each.key) if _is_plain(each) else each.key for each in part.lookups]
        keys += [self._key_for(line.amount) for line in part.lines if self._is_listed(line.amount)]
        return tuple(dict.fromkeys(keys))

    def lines_of(self, part: Part) -> tuple[Line, ...]:
        """Return the lines of which the part's table is for one unit."""
        return tuple(line for line in part.lines if not self._is_listed(line.amount))

    def _is_listed(self, expression: Expression) -> bool:
        return len(expression.columns) == 1 and expression.columns[0] in self.listed

    def _key_for(self, expression: Expression) -> Expression:
        return column_key(expression.columns[0]) if self._is_listed(expression) else expression

    @cached_property
    def listings(self) -> dict[str, Listing]:
        """The columns that would be better listed, each with its rule."""
        return {
            column: _listing_for(uses)
            for column, uses in self._uses().items()
            if column not in self.listed and not _has_exact_cells(uses)
        }

    def _uses(self) -> dict[str, list[Lookup | Line]]:
        """Return the lookups and the lines that read just one column, by that column."""
        uses: dict[str, list[Lookup | Line]] = {}
        for part in self.parts:
            for lookup in filter(_is_plain, part.lookups):
                if len(lookup.columns) == 1:
                    uses.setdefault(lookup.columns[0], []).append(lookup)
            for line in part.lines:
                if len(line.amount.columns) == 1:
                    uses.setdefault(line.amount.columns[0], []).append(line)
        return uses

    def by_its_knots(self) -> "Family":
        """Return the family that lists each column whose curves' knots suggest that it has whole numbers.

        The k knots are quantiles. So if the values are whole, so are the ends, and every knot times k − 1.
        """
        ranges = {}
        for column in self.listings:
            curves = [use for use in self._uses()[column] if isinstance(use, Along) and use.key.column]
            if curves and all(_suggest_whole_numbers(np.array(curve.knots)) for curve in curves):
                ranges[column] = pa.array([curves[0].knots[0], curves[0].knots[-1]], pa.float64())
        family = self.listing(ranges)
        return replace(family, guessed=family.listed - self.listed)

    def listing(self, seen: Mapping[str, pa.Array]) -> "Family":
        """Return the family that lists these columns, given their values, unless a table grows too long."""
        axes = dict(self.axes)
        listed = set(self.listed)
        for column, values in seen.items():
            rule = self.listings[column]
            levels = rule.levels(pc.drop_null(values))
            if not levels:
                continue
            key = column_key(column)
            uses = self._uses()[column]
            has_missing = column not in self.required
            if _only_names(uses):  # the values that the data lacks keep their cell
                lookups = [use for use in uses if isinstance(use, Lookup)]
                named = Named(key, levels.values.to_pylist())
                axes[key] = axis_of([*lookups, named], 0, has_missing=has_missing)
                continue
            middle = None if is_text(values.type) else np.median(rule.knots or as_numbers(levels.values))
            axes[key] = LevelAxis(key, has_missing, levels, middle=middle)
            listed.add(column)
        family = replace(self, axes=axes, listed=frozenset(listed))
        return family if family.n_cells <= max(MOST_LISTED_CELLS, self.n_cells) else self

    @property
    def n_cells(self) -> int:
        """The number of cells of the largest table."""
        return max(math.prod(len(self.axes[key]) for key in self.keys_of(part)) for part in self.parts)


def column_key(column: str) -> Expression:
    """Return the key that is just this column."""
    return Expression(quote(column))


def _is_plain(lookup: Lookup) -> bool:
    """Return whether the lookup's key is an expression, and not the name of a grouping."""
    return not isinstance(lookup, Combination)


def _lists(lookup: Lookup) -> bool:
    """Return whether the lookup has all its key's values. The levels of times are only their names."""
    if not isinstance(lookup, Among):
        return False
    first = lookup.levels.values[0].as_py()
    return not (isinstance(first, str) and iso_time(first))


def _listing_for(uses: Sequence[Lookup | Line]) -> Listing:
    """Return the rule for a column that has these uses."""
    if _only_names(uses):
        is_factor = any(isinstance(use, Named) and use.is_factor for use in uses)
        return Listing(most_seen=MOST_LISTED_CELLS if is_factor else _FEW_VALUES)
    curves = [use for use in uses if isinstance(use, Along)]
    if curves:
        knots = tuple(knot for curve in curves if curve.key.column for knot in curve.knots)
        return Listing(MOST_LISTED_CELLS, knots=knots)
    if all(isinstance(use, Line) and use.is_offset for use in uses):
        return Listing(_MOST_WHOLE_NUMBERS, _FEW_VALUES, takes_fractions=True)
    return Listing(_MOST_WHOLE_NUMBERS)


def _only_names(uses: Sequence[Lookup | Line]) -> bool:
    """Return whether a column is only compared with some values, so that all the others are alike."""
    are_lookups = all(isinstance(use, Lookup) and use.key.column for use in uses)
    return are_lookups and not any(isinstance(use, Among | Steps | Along) for use in uses)


def _has_exact_cells(uses: Sequence[Lookup | Line]) -> bool:
    """Return whether the column's own levels or bands decide all its uses, or it is only asked if missing."""
    if not all(isinstance(use, Lookup) and use.key.column and not isinstance(use, Along) for use in uses):
        return False
    return any(isinstance(use, Among | Steps) for use in uses) or all(type(use) is Lookup for use in uses)


def _suggest_whole_numbers(knots: np.ndarray) -> bool:
    multiples = knots * (len(knots) - 1)
    are_quantiles = np.abs(multiples - multiples.round()).max() < _KNOT_ROUNDING
    return bool(_are_whole(knots[[0, -1]]) and np.ptp(knots) >= _LEAST_WHOLE_RANGE and are_quantiles)


def families_of(parts: Sequence[Part], required: Sequence[str], n_bands: int) -> Iterator[Family]:
    """Yield the families of the parts, in the order of their first parts."""
    by_columns: dict[frozenset[str], list[Part]] = {}
    for part in parts:
        columns = [column for lookup in part.lookups for column in lookup.columns]
        columns += [column for line in part.lines for column in line.amount.columns]
        by_columns.setdefault(frozenset(columns), []).append(part)
    for same in by_columns.values():
        yield Family.of(same, frozenset(required), n_bands)
