"""A preconditioner for groupings whose levels are weakly linked, as firms are by the few workers who move.

Once the lead is eliminated, another grouping's block of the curvature is a graph's Laplacian plus a diagonal.
Each level of the lead joins all the levels that its rows have: with weights w that sum to W, it adds
Σ w (x − x̄)², where x̄ = Σ w x / W. That clique is costly to form, since its rows are in many pieces. A *star*
stands in for it, Σ w (x − x_a)² / 2, which has the same mean if the *anchor* a is one of those rows, drawn in
proportion to w.

Two groupings outside the lead may also be weakly linked with each other. With the sign of one reversed, their
block is the Laplacian of a bipartite graph. Each Laplacian gets an approximate Cholesky factor (Gao, Kyng and
Spielman, 2023), and the preconditioner adds up the solves with them.
"""

from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import combinations
from typing import NamedTuple

import approx_chol
import numpy as np
from scipy import sparse

from talglm._types import Array
from talglm.kernels.reducers.groups import Pairs
from talglm.kernels.reducers.level_graphs import (
    Graph,
    add_bipartite,
    add_stars,
    add_tickets,
    anchors_of,
)

_FEW_LEVELS = 30  # so few can be slow in only as many directions, and each costs about one iteration
_LEAST_DEGREE = 0.01  # of a node's surplus
_EDGE_COPIES = 8  # for the factor's sampling: an iteration over the rows costs far more than a finer factor


@dataclass(eq=False)
class LevelGraphs:
    """The graphs of one pass's curvature. Summing them costs five to thirty iterations, so it is put off."""

    pairs: Pairs
    lead: int
    sloped: tuple[int, ...]  # the groupings with any effect but an intercept
    are_needed: bool = field(default=False, init=False)  # a solve without them has proved slow

    @cached_property
    def groupings(self) -> list[int]:
        """Return the groupings that get a graph: those with only an intercept, if the lead has only one."""
        if self.lead in self.sloped:
            return []
        is_large = [levels > _FEW_LEVELS for levels, _ in self.pairs.shapes]
        return [g for g in range(len(is_large)) if g != self.lead and is_large[g] and g not in self.sloped]

    @cached_property
    def graphs(self) -> dict[tuple[int, ...], Graph]:
        """Return the stars of each grouping g under (g,), and the bipartite graph of two under (g, h)."""
        pieces, lead = self.pairs.pieces, self.lead
        sizes = [levels for levels, _ in self.pairs.shapes]
        tickets_bytes = 8 * sizes[lead] * len(self.groupings)
        tickets = pieces.reduce(partial(add_tickets, lead, sizes[lead], self.groupings), tickets_bytes)
        anchors = dict(zip(self.groupings, anchors_of(tickets), strict=True))
        stars = pieces.reduce(partial(add_stars, lead, anchors, sizes), tickets_bytes)
        graphs: dict[tuple[int, ...], Graph] = {(g,): stars[g,] for g in self.groupings}
        pairs = list(combinations(self.groupings, 2))
        if pairs:
            bipartite = pieces.reduce(partial(add_bipartite, pairs, sizes), tickets_bytes)
            graphs |= {pair: bipartite[pair] for pair in pairs}
        return graphs


class GraphNodes(NamedTuple):
    """What a factor needs to know of some levels, beside their graph. Each field has shape (levels,)."""

    places: Array  # where their effects are in the vectors that are solved for
    roots: Array  # Λ, by which those spherical effects become the graph's
    surplus: Array  # the positive diagonal that is added to the Laplacian, in spherical effects


class LaplacianFactor:
    """An approximate factor of Λ L Λ + diag(surplus), where L is a graph's Laplacian."""

    def __init__(self, graph: Graph, first: GraphNodes, second: GraphNodes | None = None) -> None:
        if second is not None:  # a bipartite graph, whose second side enters with the other sign
            opposite = second._replace(roots=-second.roots)
            first = GraphNodes(*map(np.concatenate, zip(first, opposite, strict=True)))
        self._nodes = first
        degrees, surplus = graph.degrees, first.surplus / first.roots**2
        self._diagonal = degrees + surplus
        # A node whose edges hardly matter needs no factor, and a pinned one would ruin the factor's rounding.
        self._linked = np.flatnonzero(degrees > _LEAST_DEGREE * surplus)
        matrix = sparse.csr_array(sparse.diags_array(self._diagonal) - graph.edges - graph.edges.T)
        config = approx_chol.Config(split=_EDGE_COPIES)
        self._factor = approx_chol.factorize(matrix[self._linked][:, self._linked], config)

    def add_solution(self, vectors: Array, out: Array) -> None:
        """Add the solve for the nodes' rows of `vectors` to those of `out`. Both have shape (rest, k)."""
        places, roots, _ = self._nodes
        for vector, total in zip(vectors.T, out.T, strict=True):
            right_side = vector[places] / roots
            solution = right_side / self._diagonal
            solution[self._linked] = self._factor.solve(right_side[self._linked])
            total[places] += solution / roots
