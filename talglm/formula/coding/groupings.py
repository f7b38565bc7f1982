"""The groupings of a model, random or absorbed, and what is known of their levels."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from talglm._types import Array
from talglm.formula.coding.column_runs import ColumnRun
from talglm.formula.expressions.levels import Levels
from talglm.formula.notation.terms import Term


@dataclass(frozen=True)
class Group:
    """The effects that each level of one grouping has, random or absorbed.

    `(1 + x | g) + (0 + z | g)` is one group. Its effects are Intercept, x and z, in the correlation sets
    0, 0 and 1. An absorbed group has only an intercept.
    """

    name: str
    variables: Term  # whose values, taken together, are a row's level
    levels: Levels
    runs: tuple[ColumnRun, ...]  # the effects, laid out as a small design of their own
    correlation_sets: tuple[int, ...]  # for each effect; only those of the same set are correlated
    is_absorbed: bool = False  # its effects have no penalty

    @property
    def effects(self) -> list[str]:
        """The names of one level's effects."""
        return [name for run in self.runs for name in run.names()]

    @property
    def has_only_intercept(self) -> bool:
        """Whether a level's one effect is added as it is, so that rows need store no values for it."""
        return [run.term for run in self.runs] == [()]


@dataclass(frozen=True)
class Overlap:
    """The connected components of an absorbed grouping and an earlier one. In each, they share a constant."""

    earlier: int  # the number of the earlier grouping
    of_earlier: Array  # each level's component
    of_later: Array

    @property
    def count(self) -> int:
        """The number of components, which is how many of the effects are redundant."""
        return int(self.of_later.max()) + 1


@dataclass(frozen=True)
class Absorption:
    """What a look at all the rows has shown of the absorbed groupings."""

    singletons: int  # rows that were dropped as alone in a level
    perfect: int  # rows that were dropped as being in a level that is fitted perfectly
    degrees: int  # the degrees of freedom that the effects take
    overlaps: tuple[Overlap, ...] = ()  # for each grouping after the first; a fitted model needs none
    dropped: Mapping[str, Levels] = field(default_factory=dict)  # the levels lost, keyed as `group_levels` is
    starts: tuple[Array, ...] = ()  # effects to start a fit from, by grouping; a fitted model needs none
