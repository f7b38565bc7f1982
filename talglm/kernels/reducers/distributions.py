"""Summaries of one column that add up over batches, stay small, and do not depend on how rows are split."""

from dataclasses import dataclass

import numpy as np

from talglm._types import Array
from talglm.kernels.sums import Run, sum_by_key

_MOST_BINS = 1 << 16
_MOST_DISTINCT = 20_000  # their quantiles are then within about 0.004 in probability of those of all
_SURPLUS = 1.1  # times the hashes that are wanted, so that a first cut nearly always leaves enough
_WORTH_CUTTING = 0.5  # the share of the hashes that it leaves
_MAGNITUDE = np.int64(2**63 - 1)  # all of a float's bits but its sign
_SCRAMBLE = 0x9E3779B97F4A7C15  # 2⁶⁴ over the golden ratio; odd, so that a product with it can be undone


def tabled(keys: Array, weights: Array | None) -> Run:
    """Return the distinct keys in order, and the weight of each."""
    if weights is not None:
        return sum_by_key(keys, weights)
    distinct, counts = np.unique(keys, return_counts=True)
    return distinct, counts.astype(float)


def ordered_bits(bits: Array) -> Array:
    """Return, for a float's bits, an integer that sorts as the floats do. The function is its own inverse."""
    return np.asarray(bits ^ ((bits >> 63) & _MAGNITUDE))


@dataclass(frozen=True)
class Histogram:
    """The weight of the integer keys that share their leading bits: as many bits as there is room for."""

    bins: Array  # sorted
    weights: Array  # one for each bin, or a row of sums
    shift: int  # how many last bits are left out
    most: int = _MOST_BINS

    @classmethod
    def of(cls, bins: Array, weights: Array, shift: int = 0, most: int | None = None) -> "Histogram":
        """Return the histogram of a sorted table, with as many last bits left out as make it short enough."""
        most = most or _MOST_BINS
        if len(bins) <= most:
            return cls(bins, weights, shift, most)
        # Neighbours stay apart if they differ in a bit that is kept.
        differences = (bins[1:] ^ bins[:-1]).view(np.uint64)
        more = int(np.partition(differences, -most)[-most]).bit_length()
        starts = np.append(0, np.flatnonzero(differences >> more) + 1)
        return cls(bins[starts] >> more, np.add.reduceat(weights, starts), shift + more, most)

    def __add__(self, other: "Histogram") -> "Histogram":
        shift = max(self.shift, other.shift)
        bins = np.concatenate([each.bins >> (shift - each.shift) for each in (self, other)])
        bins, weights = sum_by_key(bins, np.concatenate([self.weights, other.weights]))
        return Histogram.of(bins, weights, shift, self.most)

    def find(self, rank: float) -> tuple[int, int, float]:
        """Return the least and greatest key of the bin that holds a rank, and the rank within that bin."""
        ends = np.cumsum(self.weights)
        at = min(int(np.searchsorted(ends, rank, "right")), len(ends) - 1)
        low = int(self.bins[at]) << self.shift
        return low, low + (1 << self.shift) - 1, float(rank - ends[at] + self.weights[at])


@dataclass(frozen=True)
class Distinct:
    """The distinct values of a column; or if there are very many, those with the smallest hashes."""

    hashes: Array  # sorted

    @classmethod
    def of(cls, values: Array) -> "Distinct":
        """Return the distinct ones among these float64 values."""
        hashes = values.view(np.uint64) * np.uint64(_SCRAMBLE)
        share = _SURPLUS * _MOST_DISTINCT / len(hashes)
        if share < _WORTH_CUTTING:  # sorting them all would be most of the work
            few = cls._smallest(np.sort(hashes[hashes <= np.uint64(share * 2**64)]))
            if len(few.hashes) == _MOST_DISTINCT:
                return few
        return cls._smallest(np.sort(hashes))

    @classmethod
    def _smallest(cls, hashes: Array) -> "Distinct":
        """Return the smallest distinct ones among these sorted hashes."""
        is_new = np.append(True, hashes[1:] != hashes[:-1])[: len(hashes)]
        return cls(hashes[is_new][:_MOST_DISTINCT].copy())

    def __add__(self, other: "Distinct") -> "Distinct":
        return self._smallest(np.sort(np.append(self.hashes, other.hashes), kind="stable"))  # merges two runs

    @property
    def values(self) -> Array:
        """The values themselves, which come back by undoing the hash."""
        return np.asarray((self.hashes * np.uint64(pow(_SCRAMBLE, -1, 2**64))).view(np.float64))


@dataclass(frozen=True)
class Quadrature:
    """Gauss's rule for the rows: `size` weighted nodes with their first 2 size − 1 moments.

    So the nodes have the rows' own orthogonal polynomials, which sums of powers would lose to rounding.
    """

    nodes: Array
    weights: Array
    size: int

    @classmethod
    def of(cls, nodes: Array, weights: Array, size: int) -> "Quadrature":
        """Return the rule for these weighted values (Golub and Welsch, 1969).

        If there are at most `size` of them they must be distinct, and are the rule themselves.
        """
        if len(nodes) <= size:
            return cls(nodes, weights, size)
        alpha, beta = cls(nodes, weights, size).recurrence()
        roots, vectors = np.linalg.eigh(np.diag(alpha - alpha[0]) + np.diag(beta[1:], -1))
        return cls(alpha[0] + roots, (beta[0] * vectors[0]) ** 2, size)

    def __add__(self, other: "Quadrature") -> "Quadrature":
        table = sum_by_key(np.append(self.nodes, other.nodes), np.append(self.weights, other.weights))
        return Quadrature.of(*table, self.size)

    def recurrence(self) -> tuple[Array, Array]:
        """Return the α and β of the orthogonal polynomials' recurrence, by Lanczos's method."""
        size = min(self.size, len(self.nodes))
        origin = np.average(self.nodes, weights=self.weights)
        x = self.nodes - origin
        alpha, beta = np.zeros(size), np.zeros(size)
        vectors = np.zeros((size, len(self.nodes)))  # each polynomial at the nodes, times √weights
        vector = np.sqrt(self.weights)
        for j in range(size):
            for _ in range(2):  # orthogonalising twice is enough to undo rounding
                vector -= (vectors[:j] @ vector) @ vectors[:j]
            beta[j] = np.linalg.norm(vector)
            vectors[j] = vector / (beta[j] or 1.0)
            vector = x * vectors[j]
            alpha[j] = vector @ vectors[j]
        return origin + alpha, beta
