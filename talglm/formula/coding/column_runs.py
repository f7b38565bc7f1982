"""The parts of a design: runs of adjacent columns, and the numbers and factors that fill them."""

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


def base_of(variable: Variable, levels: Levels) -> int:
    """The number of the level that was asked for as the base, or else of the first."""
    return 0 if variable.base is None else _number_of(variable.base, variable, levels)


def _number_of(base: Base, variable: Variable, levels: Levels) -> int:
    """Return the number of the level that `base` asks for."""
    wanted, place = base
    for labels in (levels.labels, levels.short_labels) if wanted is not None else ():
        if label(wanted) in labels:
            return labels.index(label(wanted))
    if isinstance(wanted, str) and len(same := _levels_at(wanted, levels)) == 1:
        return same[0]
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


class Column(NamedTuple):
    """A number in each row: a variable, or one column of its basis or its contrasts."""

    variable: Variable
    name: str
    number: int | None = None


@dataclass(frozen=True)
class Coding:
    """How one factor enters a run: with a column for every level, or for all but its base levels."""

    variable: Variable
    levels: Levels
    has_base: bool

    @cached_property
    def base(self) -> int:
        return base_of(self.variable, self.levels)

    @cached_property
    def left_out(self) -> tuple[int, ...]:
        """The numbers of the levels that have no column. Only i() can have more than one."""
        if not self.has_base:
            return ()
        references = {_number_of(each, self.variable, self.levels) for each in self.variable.references}
        return tuple(sorted(references | {self.base}))

    @cached_property
    def positions(self) -> Array:
        """For each level, the place of its column among the coding's own, or -1 if it has none."""
        has_column = ~np.isin(np.arange(len(self.levels)), self.left_out)
        return np.where(has_column, np.cumsum(has_column) - 1, -1).astype(np.int32)

    @property
    def width(self) -> int:
        return len(self.levels) - len(self.left_out)

    def names(self) -> list[str]:
        name, labels = self.variable.name, self.levels.labels
        if self.has_base:
            return [f"{name}[T.{text}]" for number, text in enumerate(labels) if number not in self.left_out]
        return [f"{name}[{text}]" for text in labels]


class DifferenceCoding(Coding):
    """The levels that have a curve of their own, beside a common curve that is the base level's."""

    def names(self) -> list[str]:
        """Return the names that those levels' curves have when every level has one."""
        labels = (text for number, text in enumerate(self.levels.labels) if number not in self.left_out)
        return [f"{self.variable.name}[{text}]" for text in labels]


@dataclass(frozen=True)
class ColumnRun:
    """Adjacent columns of which each row fills at most one, with the product of the numeric ones."""

    term: Term
    numeric: tuple[Column, ...]
    codings: tuple[Coding, ...]  # the first varies fastest
    start: int

    @property
    def width(self) -> int:
        return math.prod(coding.width for coding in self.codings)

    def names(self) -> list[str]:
        parts = {c.variable: [c.name] for c in self.numeric} | {c.variable: c.names() for c in self.codings}
        variables = [variable for variable in with_multipliers(self.term) if variable in parts]
        ordered = [parts[variable] for variable in reversed(variables)]
        return [":".join(reversed(names)) or "Intercept" for names in itertools.product(*ordered)]
