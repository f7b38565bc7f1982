"""Approximations P of the Schur complement S of `schur.py`, whose solves speed up conjugate gradients.

Vectors have a row for each of the *rest*: the fixed parameters, and then the effects outside the lead.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from talglm._types import Array
from talglm.optimize.linalg.block_diagonal import blocks_times
from talglm.optimize.linalg.cholesky import Cholesky
from talglm.optimize.linalg.conjugate import Product
from talglm.optimize.linalg.laplacians import GraphNodes, LaplacianFactor, LevelGraphs

_LEAST_SURPLUS = 1e-12  # of a level's own curvature: a smaller row sum of S is rounding


class RestGrouping(NamedTuple):
    """A grouping outside the lead, with q effects for each level."""

    span: slice  # of its effects among the rest
    blocks: Array  # (levels, q, q): each level's own block of M
    inverses: Array  # of those blocks
    root: Array  # (q, q): Λ


class SharedChanges(NamedTuple):
    """The changes that all levels of a grouping share. Each column of K raises one effect of every level."""

    columns: Array  # K
    images: Array  # S K

    @classmethod
    def of(cls, n_fixed: int, groupings: Collection[RestGrouping], times: Product) -> "SharedChanges":
        """Return the changes of these groupings. `times` multiplies by S."""
        tiles = (np.tile(np.eye(len(each.root)), (len(each.blocks), 1)) for each in groupings)
        columns = np.pad(block_diag(*tiles), ((n_fixed, 0), (0, 0)))
        return cls(columns, times(columns))


@dataclass(frozen=True)
class Preconditioner:
    """A P with the fixed parameters' block and one for each grouping, and nothing between them.

    A grouping's is made of its levels' own blocks, unless it has `nodes` in the graphs that are factored.
    """

    groupings: Mapping[int, RestGrouping]
    nodes: Mapping[int, GraphNodes]
    factors: Sequence[LaplacianFactor]

    @classmethod
    def by_blocks(cls, groupings: Mapping[int, RestGrouping]) -> "Preconditioner":
        """Return the P of the levels' own blocks."""
        return cls(groupings, {}, ())

    @classmethod
    def by_graphs(
        cls, groupings: Mapping[int, RestGrouping], graphs: LevelGraphs, shared: SharedChanges
    ) -> "Preconditioner":
        """Return the P that has the graphs' Laplacians, for the groupings that have graphs.

        A Laplacian's rows sum to zero, so the row sums of a grouping's block of S are its surplus.
        """
        row_sums = (shared.columns * shared.images).sum(axis=1)
        nodes = {}
        for g in graphs.groupings:
            span, blocks, _, root = groupings[g]
            surplus = np.maximum(row_sums[span], _LEAST_SURPLUS * blocks.ravel())
            nodes[g] = GraphNodes(np.arange(span.start, span.stop), np.full(len(blocks), root[0, 0]), surplus)
        factors = [
            LaplacianFactor(graph, *(nodes[g] for g in sides)) for sides, graph in graphs.graphs.items()
        ]
        return cls(groupings, nodes, factors)

    def solve(self, rest: Array, of_fixed: Cholesky) -> Array:
        """Return P⁻¹ rest, given the factor of the fixed parameters' block."""
        n_fixed = len(of_fixed.free)
        solved = np.zeros_like(rest)
        solved[:n_fixed] = of_fixed.solve(rest[:n_fixed])
        for g, grouping in self.groupings.items():
            if g not in self.nodes:
                solved[grouping.span] = blocks_times(grouping.inverses, rest[grouping.span])
        for factor in self.factors:
            factor.add_solution(rest, solved)
        return solved

    def corrected(self, shared: SharedChanges, fixed: Array, of_fixed: Cholesky) -> Product:
        """Return a function that solves with P, and adds a coarse-space correction.

        A change that all levels share is nearly that of a fixed parameter, and is the one that P misjudges.
        So such changes are solved for exactly, together with the fixed parameters, whose block of S is
        `fixed`. P serves for what is left.
        """
        n_fixed = len(fixed)
        columns, images = shared
        coarse = Cholesky.of(
            np.block([[fixed, images[:n_fixed]], [images[:n_fixed].T, columns.T @ images]]),
            np.pad(~of_fixed.free, (0, columns.shape[1])),
        )
        diagonals = (
            self.nodes[g].surplus if g in self.nodes else each.blocks for g, each in self.groupings.items()
        )
        replaced = Cholesky.of(block_diag(*(diagonal.sum(axis=0) for diagonal in diagonals)))  # K'PK

        def solve(rest: Array) -> Array:
            totals = columns.T @ rest
            solved = self.solve(rest, of_fixed)
            solved[:n_fixed], moves = np.split(coarse.solve(np.vstack([rest[:n_fixed], totals])), [n_fixed])
            return np.asarray(solved + columns @ (moves - replaced.solve(totals)))

        return solve
