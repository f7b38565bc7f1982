"""Finds the quantities that an absorbed grouping explains, by having one value in each of its levels.

Such a quantity cannot change while the grouping is held fixed, so it has no marginal effect. If it has a term
of its own, the fit shows that by aliasing the term. Otherwise, as for `treated` in `year:treated | unit`, the
model has no sign of it, and only the rows can tell.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from talglm._types import Array
from talglm.data.surveys.seen_values import group_numbers
from talglm.formula.coding.groupings import Group
from talglm.formula.expressions.evaluator import evaluate
from talglm.formula.expressions.functions import hashed
from talglm.formula.expressions.levels import UNSEEN
from talglm.kernels.sums import Sums
from talglm.model.diagnose.marginal_effects.quantities import Quantity
from talglm.model.diagnose.scored_rows import ScoredBatch


@dataclass(frozen=True)
class ValueByLevel:
    """The one value that a quantity has in each level of a grouping. Those of batches can be added."""

    values: Array | None = None  # NaN for a level without rows; None once any level has had two values
    n_rows: int = 0

    @classmethod
    def of(cls, values: Array, levels: Array, n_levels: int) -> "ValueByLevel":
        """Return the values of one batch, given each row's value and level."""
        by_level = np.full(n_levels, np.nan)
        by_level[levels] = values
        return cls(by_level, len(values)) if (by_level[levels] == values).all() else cls()

    def __add__(self, other: "ValueByLevel") -> "ValueByLevel":
        if self.values is None or other.values is None or (np.abs(self.values - other.values) > 0).any():
            return ValueByLevel()
        return ValueByLevel(np.fmax(self.values, other.values), self.n_rows + other.n_rows)

    @property
    def is_constant(self) -> bool:
        """Whether no level has had two values."""
        return self.values is not None

    @property
    def is_explained(self) -> bool:
        """Whether it is constant within levels, and not merely for want of a second row or a second value."""
        if self.values is None:
            return False
        seen = self.values[~np.isnan(self.values)]
        return self.n_rows > len(seen) and bool(seen.min() < seen.max())


@dataclass(frozen=True)
class WithinGroups:
    """Adds a `ValueByLevel` for each absorbed grouping and each quantity that has no term of its own."""

    groups: Sequence[Group]
    quantities: Sequence[Quantity]

    def __call__(self, rows: ScoredBatch, sums: Sums) -> None:
        """Add one batch of rows. A quantity that has varied within a grouping needs no further look."""
        for group in self.groups:
            undecided = [quantity for quantity in self.quantities if _may_be_constant(quantity, group, sums)]
            if not undecided:
                continue
            # The block's own levels will not do: there, the first level may stand in for unseen ones.
            levels = group_numbers(group.variables, rows.batch, group.levels)
            is_seen = levels != UNSEEN
            for quantity in undecided:
                # A hash makes a number of any type of value, and a missing one is a value like another.
                values = hashed([evaluate(quantity.expression, rows.batch)]).fill_null(-1.0).to_numpy()
                by_level = ValueByLevel.of(values[is_seen], levels[is_seen], len(group.levels))
                sums.add(_key(quantity, group), by_level)

    def explained(self, sums: Sums) -> list[Quantity]:
        """Return the quantities that the rows show some grouping to explain."""
        return [
            quantity
            for quantity in self.quantities
            if any(by_level.is_explained for by_level in self._by_group(quantity, sums))
        ]

    def in_doubt(self, sums: Sums) -> list[Quantity]:
        """Return the quantities of which the rows cannot tell, as one period of a panel cannot."""
        doubted = []
        for quantity in self.quantities:
            constant = [by_level for by_level in self._by_group(quantity, sums) if by_level.is_constant]
            if constant and not any(by_level.is_explained for by_level in constant):
                doubted.append(quantity)
        return doubted

    def _by_group(self, quantity: Quantity, sums: Sums) -> list[ValueByLevel]:
        """Return what a whole pass has found of the quantity in each grouping."""
        return [sums[_key(quantity, group)] for group in self.groups]


def _key(quantity: Quantity, group: Group) -> tuple[str, str, str]:
    """Return the name of the quantity's `ValueByLevel` among the sums."""
    return "value by level", quantity.column, group.name


def _may_be_constant(quantity: Quantity, group: Group, sums: Sums) -> bool:
    """Return whether no level of the grouping has had two values of the quantity so far."""
    key = _key(quantity, group)
    return key not in sums or bool(sums[key].is_constant)
