"""Graphs whose nodes are levels and whose edges are rows, summed from the links that a pass has held.

Their Laplacians approximate the curvature of the groupings' effects, as `optimize/linalg/laplacians.py`
explains. Only groupings without slopes have graphs.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import minimum_spanning_tree

from talglm._types import Array
from talglm.kernels.reducers.groups import Links
from talglm.kernels.sums import Largest, Sums

_SLICE_ROWS = 1 << 20  # of a piece, which bounds the temporary arrays
_FEW_EDGES = 1 << 19  # a graph with no more is never thinned
_MOST_EDGES_PER_NODE = 16
_THINNED_EDGES_PER_NODE = 6
_LEVEL_BITS = 32  # of a ticket, below its priority


@dataclass(frozen=True)
class Graph:
    """An undirected graph with positive weights. Adding two adds the weights of their edges."""

    edges: Any  # sparse, (nodes, nodes), with each edge once, above the diagonal

    @classmethod
    def of(cls, left: Array, right: Array, weights: Array, n_nodes: int) -> "Graph":
        """Return the graph with these edges, less those that are loops or have no positive weight."""
        is_edge = (left != right) & (weights > 0)
        ends = np.minimum(left, right)[is_edge], np.maximum(left, right)[is_edge]
        return cls(sparse.csr_array((weights[is_edge], ends), shape=(n_nodes, n_nodes)))._bounded()

    def __add__(self, other: "Graph") -> "Graph":
        return Graph(self.edges + other.edges)._bounded()

    @property
    def degrees(self) -> Array:
        """The summed weight of each node's edges."""
        return np.asarray(self.edges.sum(axis=0) + self.edges.sum(axis=1))

    def _bounded(self) -> "Graph":
        """Return the graph; or if its edges are many, a sample of them with about the same Laplacian.

        An edge's chance follows its share of the degrees at its ends, and its weight is divided by that
        chance. A spanning forest is always kept, so that no bridge is lost.
        """
        if self.edges.nnz <= max(_FEW_EDGES, _MOST_EDGES_PER_NODE * self.edges.shape[0]):
            return self
        forest = -minimum_spanning_tree(-self.edges)  # of the heaviest edges
        others = sparse.coo_array(self.edges - forest)
        degrees = self.degrees
        shares = others.data * (1 / degrees[others.row] + 1 / degrees[others.col])
        chances = np.minimum(_THINNED_EDGES_PER_NODE * shares, 1.0)
        is_drawn = np.random.default_rng(others.nnz).random(others.nnz) < chances
        ends = others.row[is_drawn], others.col[is_drawn]
        drawn = sparse.csr_array((others.data[is_drawn] / chances[is_drawn], ends), shape=others.shape)
        return Graph(sparse.csr_array(drawn + forest))


def add_tickets(lead: int, n_lead: int, groupings: Sequence[int], links: Links, sums: Sums) -> None:
    """Draw one row for each level of the lead, in proportion to its weight, and note its other levels.

    A row's priority is its weight over an exponential number, and the greatest wins. Its *ticket* is that
    priority's bits followed by its level's, so that a maximum finds both. `anchors_of` reads the result.
    """
    if "tickets" not in sums:
        sums["tickets"] = Largest(np.zeros((len(groupings), n_lead), np.int64))
    random = np.random.default_rng(0)
    for rows in _slices(links):
        weights = np.maximum(links.weight[rows], 0.0)
        priorities = (weights / random.standard_exponential(len(weights))).astype(np.float32)
        # The bits of positive floats are in the order of their values.
        high_bits = priorities.view(np.int32).astype(np.int64) << _LEVEL_BITS
        for g, best in zip(groupings, sums["tickets"].value, strict=True):
            np.maximum.at(best, links.groups[lead].levels[rows], high_bits | links.groups[g].levels[rows])


def anchors_of(sums: Sums) -> Array:
    """Return the levels of the rows that `add_tickets` drew, with shape (groupings, levels of the lead)."""
    return np.asarray(sums["tickets"].value % (1 << _LEVEL_BITS), np.int32)


def add_stars(
    lead: int, anchors: Mapping[int, Array], sizes: Sequence[int], links: Links, sums: Sums
) -> None:
    """Add, for each grouping with anchors, the graph that joins each row's level to its lead level's anchor.

    An edge has half its row's weight. `sizes` has every grouping's number of levels.
    """
    for rows in _slices(links):
        for g, by_lead_level in anchors.items():
            centres = by_lead_level.take(links.groups[lead].levels[rows])
            sums.add((g,), Graph.of(centres, links.groups[g].levels[rows], links.weight[rows] / 2, sizes[g]))


def add_bipartite(pairs: Sequence[tuple[int, int]], sizes: Sequence[int], links: Links, sums: Sums) -> None:
    """Add, for each pair of groupings, the graph that joins each row's two levels. The first's come first."""
    for rows in _slices(links):
        for g, h in pairs:
            left = links.groups[g].levels[rows]
            right = links.groups[h].levels[rows] + sizes[g]
            sums.add((g, h), Graph.of(left, right, links.weight[rows], sizes[g] + sizes[h]))


def _slices(links: Links) -> Iterator[slice]:
    """Return runs that cover a piece's rows."""
    return (slice(start, start + _SLICE_ROWS) for start in range(0, len(links.weight), _SLICE_ROWS))
