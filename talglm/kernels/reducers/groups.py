"""Sums for groupings, whether their effects are random or absorbed.

What belongs to one level is summed into a table of all the levels. What belongs to a pair of levels is nearly
as long as the data, so it stays in pieces, and the driver asks for products with it.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations, product

import numpy as np

from talglm._types import Array
from talglm.families.base import RowHessian
from talglm.kernels.block import GroupRows
from talglm.kernels.columns import allocate
from talglm.kernels.design import Design
from talglm.kernels.layout import ParameterLayout
from talglm.kernels.machine_code import loops
from talglm.kernels.sums import Held, Keyed, Pieces, Sums

_BUCKET_BITS = 6
_WORTH_BUCKETS = 1 << 17  # with fewer levels, their vectors stay in the cache anyway
_SAMPLED_PAIRS = 100_000  # rows from which distinct pairs are counted, to within a few percent
_MIXERS = np.uint32(0x9E3779B1), np.uint32(0x85EBCA6B)  # odd, and with no simple ratio


def add_group_information(
    layout: ParameterLayout, x: Design, weights: RowHessian, sums: Sums, name: str
) -> None:
    """Add the groupings' part of the curvature: Z'WZ and Z'WX.

    A level's products with its own effects, the family's parameters and the dense columns go to one table.
    Those with dummies are keyed, since a level meets few of them, and those between groupings are held as
    links.
    """
    block, ancillary = x.block, layout.family.n_parameters
    weight = block.weigh(weights[ancillary, ancillary])
    to_ancillary = [block.weigh(weights.get((a, ancillary), np.zeros(len(block)))) for a in range(ancillary)]
    for g, (group, (n_levels, n_effects)) in enumerate(zip(block.groups, layout.groups, strict=True)):
        leading = np.vstack([group.values * weight if len(group.values) else weight, *to_ancillary])
        table = sums.zeros((name, "level", g), n_levels, n_effects, len(leading) + len(block.dense))
        x.add_by_level(table, group, leading, weight)
        for term, codes in enumerate(block.codes):
            filled = weight * block.values[term] if len(block.values) else weight
            keys = group.levels * np.int64(layout.scaling.width + 1) + codes
            sums.add((name, "factor", g), Keyed.of(keys, _products(group.filled, filled[None])))
    if len(block.groups) > 1:
        sums.add((name, "pairs"), Links(block.groups, weight).held())


def _products(left: Array, right: Array) -> Array:
    """Return each row's outer product of left and right, flattened: of shape (rows, left × right)."""
    return np.asarray(np.einsum("ai,bi->iab", left, right, order="C")).reshape(left.shape[1], -1)


@dataclass(frozen=True)
class Links:
    """Rows, each of which links one level of every grouping, with their weights."""

    groups: tuple[GroupRows, ...]
    weight: Array

    def held(self) -> Held:
        """Return the links as a sum that stays with its task."""
        return Held((self,), Links.joined, self.weight.shape[-1])

    @staticmethod
    def joined(parts: Sequence["Links"]) -> "Links":
        """Return all the parts' rows as one piece.

        They are roughly in the order of the largest grouping's levels, so that products find those in the
        cache.
        """
        groupings = range(len(parts[0].groups))
        levels = [[part.groups[g].levels for part in parts] for g in groupings]
        values = [[part.groups[g].values for part in parts] for g in groupings]
        largest, lead = max((max(map(np.max, levels[g])), g) for g in groupings)
        join: Callable[[Sequence[Array]], Array] = np.hstack
        if largest >= _WORTH_BUCKETS:
            join = _Buckets(levels[lead], int(largest)).joined
        groups = tuple(GroupRows(join(levels[g]), join(values[g])) for g in groupings)
        return Links(groups, join([part.weight for part in parts]))


class _Buckets:
    """A counting sort of the rows of several parts, by the leading bits of their levels."""

    def __init__(self, levels: Sequence[Array], largest: int) -> None:
        self._levels = levels
        self._shift = largest.bit_length() - _BUCKET_BITS
        counts = np.zeros(2**_BUCKET_BITS, np.intp)
        for of_part in levels:
            loops.group_products.count_buckets(of_part, self._shift, counts)
        self._starts = np.cumsum(counts) - counts

    def joined(self, parts: Sequence[Array]) -> Array:
        """Return the parts joined along their last axis, in the sorted order."""
        joined = allocate((*parts[0].shape[:-1], sum(map(len, self._levels))), parts[0].dtype.type)
        for row, out in enumerate(np.atleast_2d(joined)):
            ends = self._starts.copy()
            for levels, part in zip(self._levels, parts, strict=True):
                loops.group_products.fill_buckets(levels, self._shift, np.atleast_2d(part)[row], ends, out)
        return joined


@dataclass(frozen=True)
class Pairs:
    """The curvature between groupings: Σ w z_g z_h' over the rows, for g ≠ h."""

    pieces: Pieces  # of links
    shapes: tuple[tuple[int, int], ...]  # levels, and effects for each

    def times(self, vectors: Mapping[int, Array], wanted: Sequence[int]) -> list[Array]:
        """Return the wanted groupings' parts of the curvature's product with some vectors.

        `vectors` has an array of shape (levels × effects, columns) for each grouping that is not all zeros.
        """
        width = next(iter(vectors.values())).shape[1]
        sizes = {h: (self.shapes[h][0] * self.shapes[h][1], width) for h in wanted}
        given = {g: np.ascontiguousarray(columns) for g, columns in vectors.items()}
        sums = self.pieces.reduce(partial(_add_products, given, sizes), 8 * sum(map(np.prod, sizes.values())))
        return [sums[h] for h in wanted]

    def are_within(self, cells: int) -> bool:
        """Return whether the pairs would take at most about this many cells, if equal ones were added up."""
        rows = self.pieces.n_rows
        sizes, most_cells = {}, 0
        for (g, (levels_g, effects_g)), (h, (levels_h, effects_h)) in combinations(enumerate(self.shapes), 2):
            sizes[g, h] = effects_g * effects_h
            most_cells += sizes[g, h] * min(rows, levels_g * levels_h)
        if most_cells <= cells:
            return True
        share = min(_SAMPLED_PAIRS / rows, 1.0)
        sums = self.pieces.reduce(partial(_add_sampled, share), 0)
        return bool(sum(n * len(sums[pair].compact()[0]) for pair, n in sizes.items()) <= share * cells)

    def gathered(self) -> Sums:
        """Return the curvature on the driver, with an entry for each pair of groupings (g, h).

        Each is keyed by g's level times the count of h's levels, plus h's level.
        """
        return self.pieces.reduce(partial(_add_keyed, self.shapes), 0)


def _add_products(
    vectors: Mapping[int, Array], sizes: Mapping[int, tuple[int, int]], links: Links, sums: Sums
) -> None:
    """Add one piece's part of the product with the vectors, for each grouping that has a size."""
    for h, size in sizes.items():
        if h not in sums:
            sums[h] = allocate(size)
            sums[h][:] = 0.0
        for g in sorted(vectors.keys() - {h}):
            pairs_of_effects = product(_entries(links.groups[g]), _entries(links.groups[h]))
            for (sources, left), (targets, right) in pairs_of_effects:
                weights = links.weight if left is None else links.weight * left
                weights = weights if right is None else weights * right
                arrays = map(np.ascontiguousarray, (sources, targets, weights, vectors[g]))
                loops.group_products.add_across(*arrays, sums[h])


def _entries(group: GroupRows) -> list[tuple[Array, Array | None]]:
    """Return, for each effect, the rows' places in the grouping's vector, and their values or None for 1."""
    n_effects = len(group.values)
    if not n_effects:
        return [(group.levels, None)]
    return [(group.levels * n_effects + effect, values) for effect, values in enumerate(group.values)]


def _add_sampled(share: float, links: Links, sums: Sums) -> None:
    """Count a share of the distinct pairs.

    A hash decides, so a pair is sampled in all its rows or in none.
    """
    for (g, left), (h, right) in combinations(enumerate(links.groups), 2):
        hashes = left.levels.view(np.uint32) * _MIXERS[0] + right.levels.view(np.uint32) * _MIXERS[1]
        rows = np.flatnonzero(hashes <= np.uint32(share * (2**32 - 1)))
        keys = left.levels[rows].astype(np.int64) << 32 | right.levels[rows]
        sums.add((g, h), Keyed.of(keys, np.ones((len(rows), 1))))


def _add_keyed(shapes: tuple[tuple[int, int], ...], links: Links, sums: Sums) -> None:
    """Add one piece's w z_g z_h' by pair of levels."""
    for (g, left), (h, right) in combinations(enumerate(links.groups), 2):
        keys = left.levels * np.int64(shapes[h][0]) + right.levels
        sums.add((g, h), Keyed.of(keys, _products(left.filled, right.filled * links.weight)))
