"""The parts of a design: runs of adjacent columns, and the numbers and factors that fill them.

In `y ~ x + g + x:g`, where g has the levels a, b and c, there are four runs:

    start   numeric   codings   columns
    0                           Intercept
    1       x                   x
    2                 g         g[T.b], g[T.c]
    4       x         g         x:g[T.b], x:g[T.c]

A row fills at most one column of a run, so a block stores only which column that is, and the value there.
"""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from talglm._types import Array
from talglm.errors import SpecError, suggestion
from talglm.formula.expressions.comparison import iso_time
from talglm.formula.expressions.levels import Levels, label
from talglm.formula.notation.terms import Term, with_multipliers
from talglm.formula.notation.variables import Base, Variable


class Column(NamedTuple):
    """A number in each row: a variable, or one column of its basis or its contrasts."""

    variable: Variable
    name: str
    number: int | None = None  # which column of the basis or the contrasts it is


@dataclass(frozen=True)
class Coding:
    """How one factor enters a run: with a column for every level, or for all but its base levels."""

    variable: Variable
    levels: Levels
    has_base: bool

    @cached_property
    def base(self) -> int:
        """The number of the base level. It stands in for an unseen level, even if it has a column."""
        return base_of(self.variable, self.levels)

    @cached_property
    def left_out(self) -> tuple[int, ...]:
        """The numbers of the levels that have no column. Only i() can have more than one."""
        if not self.has_base:
            return ()
        references = {_level_number(base, self.variable, self.levels) for base in self.variable.references}
        return tuple(sorted(references | {self.base}))

    @cached_property
    def positions(self) -> Array:
        """For each level, the place of its column among the coding's own, or -1 if it has none."""
        has_column = ~np.isin(np.arange(len(self.levels)), self.left_out)
        return np.where(has_column, np.cumsum(has_column) - 1, -1).astype(np.int32)

    @property
    def width(self) -> int:
        """The number of levels that have a column."""
        return len(self.levels) - len(self.left_out)

    def names(self) -> list[str]:
        """Return the columns' names, as statsmodels has them: `g[T.b]` against a base, or else `g[b]`."""
        prefix = "T." if self.has_base else ""
        return [f"{self.variable.name}[{prefix}{text}]" for text in self._labels_with_columns()]

    def _labels_with_columns(self) -> list[str]:
        return [text for number, text in enumerate(self.levels.labels) if number not in self.left_out]


class DifferenceCoding(Coding):
    """The levels that have a curve of their own, beside a common curve that is the base level's."""

    def names(self) -> list[str]:
        """Return the names that those levels' curves have when every level has one."""
        return [f"{self.variable.name}[{text}]" for text in self._labels_with_columns()]


@dataclass(frozen=True)
class ColumnRun:
    """Adjacent columns, of which each row fills at most one.

    The row's levels of the `codings` choose the column. Its value there is the product of `numeric`.
    """

    term: Term
    numeric: tuple[Column, ...]
    codings: tuple[Coding, ...]  # the first varies fastest
    start: int  # the place of its first column in the design

    @property
    def width(self) -> int:
        """The number of columns, which is one if there is no factor."""
        return math.prod(coding.width for coding in self.codings)

    def names(self) -> list[str]:
        """Return the columns' names, such as `x:g[T.b]`, with the variables in the term's order."""
        names_of = {column.variable: [column.name] for column in self.numeric}
        names_of |= {coding.variable: coding.names() for coding in self.codings}
        choices = [names_of[variable] for variable in with_multipliers(self.term) if variable in names_of]
        # itertools.product varies its last argument fastest, hence the two reversals.
        return [":".join(reversed(parts)) or "Intercept" for parts in itertools.product(*reversed(choices))]


def base_of(variable: Variable, levels: Levels) -> int:
    """Return the number of the level that was asked for as the base, or else of the first."""
    if variable.base is None:
        return 0
    return _level_number(variable.base, variable, levels)


def _level_number(base: Base, variable: Variable, levels: Levels) -> int:
    """Return the number of the level that `base` asks for: by its label, its time, or else its place."""
    wanted, place = base
    if wanted is not None:
        for labels in (levels.labels, levels.short_labels):
            if label(wanted) in labels:
                return labels.index(label(wanted))
    if isinstance(wanted, str):
        same_time = _levels_at(wanted, levels)
        if len(same_time) == 1:
            return same_time[0]
    if place is not None and -len(levels) <= place < len(levels):
        return place % len(levels)
    if wanted is None:
        raise SpecError(
            f"As in R, a number in {variable.name} counts the levels, and there are only {len(levels):,}. "
            "To name a level, put quotes round it."
        )
    raise SpecError(
        f"The base level {wanted!r} of {variable.name} is not in the rows used. "
        + suggestion(wanted, levels.labels)
    )


def _levels_at(text: str, levels: Levels) -> list[int]:
    """Return the levels that name the time that the text spells. Without a zone, it is on their own clock."""
    wanted = iso_time(text)
    if wanted is None:
        return []
    times = {number: iso_time(name) for number, name in enumerate(levels.labels) if iso_time(name)}
    if wanted.tz is None:
        times = {number: time.tz_localize(None) for number, time in times.items()}
    return [number for number, time in times.items() if time == wanted]
