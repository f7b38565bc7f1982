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
from talglm.kernels.columns import allocate, read_only
from talglm.kernels.design import Design
from talglm.kernels.layout import ParameterLayout
from talglm.kernels.sums import Held, Keyed, Pieces, Sums

_LANES = 4  # columns that cost hardly more than one
_BUCKET_BITS, _WORTH_BUCKETS = 8, 1 << 17  # with fewer levels, their vectors stay in the cache anyway
_SAMPLED_PAIRS = 100_000  # rows from which distinct pairs are counted, to within a few percent
_MIXERS = np.uint32(0x9E3779B1), np.uint32(0x85EBCA6B)  # odd, and with no simple ratio


def add_by_level(table: Array, group: GroupRows, partners: Array, compiled: bool) -> None:
    """Adds each row's values times its partners to the table, which is levels by effects by partners."""
    if compiled:
        from talglm.kernels import loops

        loops.group_products.add_by_level(*map(read_only, (*group, partners)), table)
        return
    for (a, values), (b, partner) in product(enumerate(group.filled), enumerate(partners)):
        table[:, a, b] += np.bincount(group.levels, values * partner, len(table))


def add_group_information(
    layout: ParameterLayout, x: Design, weights: RowHessian, sums: Sums, name: str
) -> None:
    """The groupings' part of the curvature."""
    block, ancillary = x.block, layout.family.n_parameters
    weight = weights[ancillary, ancillary]
    weight = block.weigh(weight if layout.is_absorbed else np.maximum(weight, 0.0))
    to_own = [block.weigh(weights.get((a, ancillary), np.zeros(len(block)))) for a in range(ancillary)]
    most = max(each for _, each in layout.groups)
    partners = np.empty((most + ancillary + len(block.dense), len(block)))
    partners[most : most + ancillary] = np.reshape(to_own, (ancillary, len(block)))
    np.multiply(x.dense(), weight, out=partners[most + ancillary :])
    for g, (group, (levels, each)) in enumerate(zip(block.groups, layout.groups, strict=True)):
        np.multiply(group.filled, weight, out=(own := partners[most - each :])[:each])
        add_by_level(sums.zeros((name, "level", g), levels, each, len(own)), group, own, x.scaling.compiled)
        for term, codes in enumerate(block.codes):
            filled = weight * block.values[term] if len(block.values) else weight
            keys = group.levels * np.int64(layout.scaling.width + 1) + codes
            sums.add((name, "factor", g), Keyed.of(keys, _products(group.filled, filled[None])))
    if len(block.groups) > 1:
        sums.add((name, "pairs"), Links(block.groups, weight).held())


def _products(left: Array, right: Array) -> Array:
    """For each row, the outer product, flattened."""
    return np.asarray(np.einsum("ai,bi->iab", left, right, order="C")).reshape(left.shape[1], -1)


@dataclass(frozen=True)
class Links:
    """Rows, each of which links one level of every grouping."""

    groups: tuple[GroupRows, ...]
    weight: Array

    def held(self) -> Held:
        return Held((self,), Links.joined, self.weight.shape[-1])

    @staticmethod
    def joined(parts: Sequence["Links"]) -> "Links":
        """Roughly in the order of the largest grouping's levels, so that products find those in the cache."""
        by_grouping = [
            [*zip(*rows, strict=True)] for rows in zip(*(part.groups for part in parts), strict=True)
        ]
        largest, lead = max((max(map(np.max, levels)), g) for g, (levels, _) in enumerate(by_grouping))
        join: Callable[[Sequence[Array]], Array] = np.hstack
        if largest >= _WORTH_BUCKETS:
            join = partial(_placed, _places(np.hstack(by_grouping[lead][0]), int(largest)))
        groups = tuple(GroupRows(join(levels), join(values)) for levels, values in by_grouping)
        return Links(groups, join([part.weight for part in parts]))


def _places(levels: Array, largest: int) -> Array:
    from talglm.kernels import loops

    places, starts = np.empty(len(levels), np.intp), np.zeros(2**_BUCKET_BITS + 1, np.intp)
    loops.group_products.places_in_buckets(levels, largest.bit_length() - _BUCKET_BITS, starts, places)
    return places


def _placed(places: Array, parts: Sequence[Array]) -> Array:
    joined, start = np.empty((*parts[0].shape[:-1], len(places)), parts[0].dtype), 0
    for part in parts:
        own = places[start : (start := start + part.shape[-1])]
        for row, values in zip(np.atleast_2d(joined), np.atleast_2d(part), strict=True):
            row[own] = values
    return joined


@dataclass(frozen=True)
class Pairs:
    """The curvature between groupings: Σ w z_g z_h' over the rows, for g ≠ h."""

    pieces: Pieces  # of links
    shapes: tuple[tuple[int, int], ...]  # levels, and effects for each

    def times(self, vectors: Mapping[int, Array], wanted: Sequence[int]) -> list[Array]:
        """The wanted groupings' parts of the product. Vectors are columns, and zero where not given."""
        width, images = next(iter(vectors.values())).shape[1], []
        given = {g: each for g, each in vectors.items() if each.any()}
        for start in range(0, width, _LANES):
            lanes = 1 if (count := min(width - start, _LANES)) == 1 else _LANES
            sizes = {h: (self.shapes[h][0] * self.shapes[h][1], lanes) for h in wanted}
            some = {g: _padded(each[:, start : start + count], lanes) for g, each in given.items()}
            sums = self.pieces.reduce(
                partial(_add_products, some, sizes), 8 * sum(map(np.prod, sizes.values()))
            )
            images.append([sums[h][:, :count] for h in wanted])
        return images[0] if len(images) == 1 else [np.hstack(parts) for parts in zip(*images, strict=True)]

    def are_within(self, cells: int) -> bool:
        """Whether they would take about so few cells, if equal pairs were added up."""
        sizes = {
            (g, h): self.shapes[g][1] * self.shapes[h][1] for g, h in combinations(range(len(self.shapes)), 2)
        }
        rows = self.pieces.n_rows
        if sum(n * min(rows, self.shapes[g][0] * self.shapes[h][0]) for (g, h), n in sizes.items()) <= cells:
            return True
        share = min(_SAMPLED_PAIRS / rows, 1.0)
        sums = self.pieces.reduce(partial(_add_sampled, share), 0)
        return bool(sum(n * len(sums[pair].compact()[0]) for pair, n in sizes.items()) <= share * cells)

    def gathered(self) -> Sums:
        """By pair of groupings (g, h), keyed by g's level times the levels of h, plus h's level."""
        return self.pieces.reduce(partial(_add_keyed, self.shapes), 0)


def _padded(columns: Array, width: int) -> Array:
    if columns.shape[1] == width:
        return np.ascontiguousarray(columns)
    padded = allocate((len(columns), width))
    for k in range(width):
        padded[:, k] = columns[:, k] if k < columns.shape[1] else 0.0
    return padded


def _add_products(
    vectors: Mapping[int, Array], sizes: Mapping[int, tuple[int, int]], links: Links, sums: Sums
) -> None:
    from talglm.kernels import loops

    def entries(group: GroupRows) -> list[tuple[Array, Array | None]]:
        """For each effect, the rows' places in the grouping's vector, and their values."""
        each = len(group.values)
        return [(group.levels * each + a, v) for a, v in enumerate(group.values)] or [(group.levels, None)]

    for h, size in sizes.items():
        if (out := sums.get(h)) is None:
            sums[h] = out = allocate(size)
            out[:] = 0.0
        for g in sorted(vectors.keys() - {h}):
            for (sources, left), (targets, right) in product(
                *map(entries, (links.groups[n] for n in (g, h)))
            ):
                weights = links.weight if left is None else links.weight * left
                weights = weights if right is None else weights * right
                loops.group_products.add_across(*map(read_only, (sources, targets, weights, vectors[g])), out)


def _add_sampled(share: float, links: Links, sums: Sums) -> None:
    """A hash decides, so that a pair is sampled in all its rows or in none."""
    for (g, left), (h, right) in combinations(enumerate(links.groups), 2):
        hashes = left.levels.view(np.uint32) * _MIXERS[0] + right.levels.view(np.uint32) * _MIXERS[1]
        rows = np.flatnonzero(hashes <= np.uint32(share * (2**32 - 1)))
        keys = left.levels[rows].astype(np.int64) << 32 | right.levels[rows]
        sums.add((g, h), Keyed.of(keys, np.ones((len(rows), 1))))


def _add_keyed(shapes: tuple[tuple[int, int], ...], links: Links, sums: Sums) -> None:
    for (g, left), (h, right) in combinations(enumerate(links.groups), 2):
        keys = left.levels * np.int64(shapes[h][0]) + right.levels
        sums.add((g, h), Keyed.of(keys, _products(left.filled, right.filled * links.weight)))
