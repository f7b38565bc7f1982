"""What the responses say of absorbed levels, before any fit.

One pass holds every row's levels and response. The functions here then go over those pieces, to find which
levels carry no information, which are linked, and where each one's effect should start.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from talglm._types import Array
from talglm.families.base import Family
from talglm.kernels.block import Block
from talglm.kernels.by_level import add_by_level, add_by_row
from talglm.kernels.columns import Columns
from talglm.kernels.machine_code import loops
from talglm.kernels.sums import Held, Sums

KEPT = np.iinfo(np.int32).max
"""The fate of a level that stays.

A dropped level's fate is twice the number of the turn that dropped it, plus 1 if it was fitted perfectly and
not alone. So the least fate among a row's levels says when and why the row went.
"""


class HoldResponses:
    """The reducer that holds each block without its predictors. A piece is a tuple of such blocks."""

    holds = True

    def __call__(self, block: Block, sums: Sums) -> None:
        """Hold a copy, since the block's own arrays may be views of something far larger."""
        nothing = np.zeros((0, len(block)))
        bare = Block(
            block.y,
            Columns([], len(block)),
            codes=nothing,
            values=nothing,
            weight=block.weight,
            frequency=block.frequency,
            offset=block.offset,
            groups=block.groups,
        )
        sums.add("responses", Held((copy.deepcopy(bare),), tuple, len(block)))


@dataclass(frozen=True)
class LevelSums:
    """The sums over the held rows that are left, once some levels have been dropped."""

    family: Family
    fates: tuple[Array, ...]  # of each absorbed grouping's levels
    compiled: bool

    def add_counts(self, blocks: Sequence[Block], sums: Sums) -> None:
        """Add three counts by level: of its rows, and of those that resist a rise and a fall of eta.

        A row resists a move if its loss does not fall for ever along it. A level none of whose rows resists
        one of the moves is fitted perfectly. The rows that are not left are counted by why they were dropped.
        """
        for block in blocks:
            facts = np.ones((3, len(block)))
            if block.frequency is not None:
                facts[0] = np.maximum(block.frequency, 1.0)
            if self.family.can_separate:
                facts[1] = self._resists(block.y, 1.0)
                facts[2] = self._resists(block.y, -1.0)
            dropped, fates = self._dropped(block)
            sums.add("dropped", np.bincount(fates % 2, facts[0, dropped], 2))
            facts[:, dropped] = 0.0
            for g, fate in enumerate(self.fates):
                add_by_level(sums.zeros(g, len(fate), 1, len(facts)), block.groups[g], facts, self.compiled)

    def add_components(self, blocks: Sequence[Block], sums: Sums) -> None:
        """Add, for each pair of groupings, the components into which the rows link their levels."""
        for block in blocks:
            dropped, _ = self._dropped(block)
            levels = [np.delete(group.levels, dropped) for group in block.groups[: len(self.fates)]]
            for g, h in combinations(range(len(self.fates)), 2):
                n_left, n_right = len(self.fates[g]), len(self.fates[h])
                if (g, h) not in sums:
                    sums[g, h] = Components(np.arange(n_left + n_right, dtype=np.int32), self.compiled)
                sums[g, h].join(levels[g], levels[h] + n_left)

    def add_margins(self, g: int, effects: Sequence[Array], blocks: Sequence[Block], sums: Sums) -> None:
        """Add Σ w y and Σ w μ by the levels of grouping g. μ comes from the offset and the `effects`."""
        for block in blocks:
            eta = np.zeros((1, len(block))) if block.offset is None else block.offset[None].copy()
            for group, by_level in zip(block.groups, effects, strict=False):
                add_by_row(eta, group, by_level[:, None, None], self.compiled)
            means = self.family.link_function.mean(eta[0])
            terms = np.array([block.weigh(block.y), block.weigh(means)])
            terms[:, self._dropped(block)[0]] = 0.0
            table = sums.zeros("margins", len(self.fates[g]), 1, len(terms))
            add_by_level(table, block.groups[g], terms, self.compiled)

    @cached_property
    def _with_losses(self) -> list[int]:
        """The groupings that have lost any level."""
        return [g for g, fate in enumerate(self.fates) if (fate != KEPT).any()]

    def _dropped(self, block: Block) -> tuple[Array, Array]:
        """Return the rows that have been dropped, and for each the fate of its level that went first."""
        of_rows = np.full(len(block), KEPT, np.int32)
        for g in self._with_losses:
            np.minimum(of_rows, self.fates[g].take(block.groups[g].levels), out=of_rows)
        dropped = np.flatnonzero(of_rows != KEPT)
        return dropped, of_rows[dropped]

    def _resists(self, y: Array, move: float) -> Array:
        """Return, for each row, whether this move of eta shrinks a margin, or grows one that is bounded."""
        channels = [*np.zeros((self.family.n_parameters, 1)), np.array([move])]
        by_margin = [
            (growth < 0) | ((growth > 0) & ~is_unbounded)
            for growth, is_unbounded in self.family.growth(y, channels)
        ]
        return np.asarray(np.any(by_margin, axis=0))


@dataclass(frozen=True)
class Components:
    """The connected components of a graph, as a forest: the nodes that some path joins share a root."""

    parents: Array  # for each node; a root is its own parent, and no parent comes after its child
    compiled: bool

    def join(self, left: Array, right: Array) -> None:
        """Add the edges between these nodes."""
        if self.compiled:
            loops.group_products.join_trees(left, right, self.parents)
            return
        nodes = np.arange(len(self.parents))
        ends = np.append(left, nodes), np.append(right, self.parents)
        edges = sparse.coo_array((np.ones(len(ends[0]), bool), ends), (len(nodes),) * 2)
        _, labels = connected_components(edges, directed=False)
        _, firsts = np.unique(labels, return_index=True)
        self.parents[:] = firsts[labels]

    def __add__(self, other: "Components") -> "Components":
        """Return the components of the graph that has the edges of both."""
        both = Components(self.parents.copy(), self.compiled)
        both.join(np.arange(len(other.parents), dtype=np.int32), other.parents)
        return both

    @property
    def roots(self) -> Array:
        """The first node of each node's component."""
        roots = self.parents
        while (roots != roots[roots]).any():
            roots = roots[roots]
        return roots
