"""What the rows say of absorbed levels, before any fit: which carry no information, and which are linked."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from talglm._types import Array
from talglm.families.base import Family
from talglm.kernels.block import Block
from talglm.kernels.reducers.groups import Links, add_by_level
from talglm.kernels.sums import Sums

KEPT = np.iinfo(np.int32).max
"""The fate of a level that stays.

A dropped level's fate is twice the number of the turn that dropped it, plus 1 if it was fitted perfectly and
not alone. So the least fate among a row's levels says when and why the row went.
"""


@dataclass(frozen=True)
class LevelCounts:
    """Holds each row's levels with three facts: its count, and whether it resists a rise and a fall of eta.

    A row resists a move if its loss does not fall for ever along it. A level none of whose rows resists one
    of the moves is fitted perfectly.
    """

    family: Family
    holds = True

    def __call__(self, block: Block, sums: Sums) -> None:
        """Hold the block's levels with their facts, of shape (3, rows)."""
        facts = np.ones((3, len(block)), np.float32)
        if block.frequency is not None:
            facts[0] = np.maximum(block.frequency, 1.0)
        if self.family.can_separate:
            facts[1] = self._resists(block.y, 1.0)
            facts[2] = self._resists(block.y, -1.0)
        sums.add("rows by level", Links(block.groups, facts).held())

    def _resists(self, y: Array, move: float) -> Array:
        """Return, for each row, whether this move of eta shrinks a margin, or grows one that is bounded."""
        channels = [*np.zeros((self.family.n_parameters, 1)), np.array([move])]
        by_margin = [
            (growth < 0) | ((growth > 0) & ~is_unbounded)
            for growth, is_unbounded in self.family.growth(y, channels)
        ]
        return np.asarray(np.any(by_margin, axis=0))


def _fates_of_rows(fates: Sequence[Array], links: Links) -> Array:
    """Return each row's fate, which is that of whichever of its levels was dropped first."""
    by_grouping = (fate.take(group.levels) for fate, group in zip(fates, links.groups, strict=True))
    return np.asarray(np.minimum.reduce([*by_grouping]))


def add_counts(fates: Sequence[Array], compiled: bool, links: Links, sums: Sums) -> None:
    """Add up the facts of the rows that are left, by level, and count the others by why they were dropped."""
    of_rows = _fates_of_rows(fates, links)
    is_dropped = of_rows != KEPT
    sums.add("dropped", np.bincount(of_rows[is_dropped] % 2, links.weight[0, is_dropped], 2))
    facts = links.weight * ~is_dropped
    for g, group in enumerate(links.groups):
        add_by_level(sums.zeros(g, len(fates[g]), 1, len(facts)), group, facts, compiled)


@dataclass(frozen=True)
class Components:
    """A label for each node of a graph, which is the same for those that some path joins."""

    labels: Array

    @classmethod
    def of(cls, left: Array, right: Array, n_left: int, n_right: int) -> "Components":
        """Return the components of a bipartite graph with these edges. The left nodes come first."""
        edges = sparse.coo_array((np.ones(len(left), bool), (left, n_left + right)), (n_left + n_right,) * 2)
        return cls(connected_components(edges, directed=False)[1])

    def __add__(self, other: "Components") -> "Components":
        """Return the components of the graph that has the edges of both."""
        sizes = (int(each.labels.max()) + 1 for each in (self, other))
        return Components(Components.of(self.labels, other.labels, *sizes).labels[self.labels])


def add_components(fates: Sequence[Array], links: Links, sums: Sums) -> None:
    """Add, for each pair of groupings, the components into which the rows that are left link their levels."""
    is_kept = _fates_of_rows(fates, links) == KEPT
    for (g, left), (h, right) in combinations(enumerate(links.groups), 2):
        ends = left.levels[is_kept], right.levels[is_kept]
        sums.add((g, h), Components.of(*ends, len(fates[g]), len(fates[h])))
