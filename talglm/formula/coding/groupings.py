"""The groupings of a model, random or absorbed, and what is known of their levels."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from talglm._types import Array
from talglm.formula.coding.column_runs import ColumnRun
from talglm.formula.expressions.levels import Levels
from talglm.formula.notation.terms import Term


@dataclass(frozen=True)
class Group:
    """The effects of one grouping, random or absorbed."""

    name: str
    variables: Term
    levels: Levels
    runs: tuple[ColumnRun, ...]
    correlation_sets: tuple[int, ...]  # for each effect; only those of the same set are correlated

    @property
    def effects(self) -> list[str]:
        return [name for run in self.runs for name in run.names()]

    @property
    def has_only_intercept(self) -> bool:
        return [run.term for run in self.runs] == [()]


@dataclass(frozen=True)
class Overlap:
    """The connected components of an absorbed grouping and an earlier one. In each, they share a constant."""

    earlier: int
    of_earlier: Array  # each level's component
    of_later: Array

    @property
    def count(self) -> int:
        return int(self.of_later.max()) + 1


@dataclass(frozen=True)
class Absorption:
    """What a look at all the rows has shown of the absorbed groupings."""

    singletons: int  # rows that were dropped as alone in a level
    perfect: int  # and as being in a level that is fitted perfectly
    degrees: int  # of freedom that the effects take
    overlaps: tuple[Overlap, ...] = ()  # for each grouping after the first; a fitted model needs none
    dropped: Mapping[str, Levels] = field(default_factory=dict)  # as `group_levels`, for those that lost any
