"""Each row's leverage under the random effects, which the gradient of Laplace's determinant needs.

With z a row of Z and V = (Z'WZ + P)⁻¹, the leverage is z'Vz: the variance that the random effects give the
row's linear predictor, over the dispersion and with the fixed parameters known. A row has one level of each
grouping, so it meets only those levels' own blocks of V and the blocks between them. Under nesting the latter
are large and negative, since the data tell the sum of a level and its parent far better than either.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from talglm._types import Array
from talglm.kernels.block import GroupRows
from talglm.kernels.by_level import add_by_row
from talglm.kernels.machine_code import loops

_PROBE_LANES = 8  # both halves of four probes, which is what the compiled loop takes


@dataclass(frozen=True)
class GroupLeverages:
    """As much of V as the rows meet. It is the sum of the blocks, and of what the probes estimate.

    A pair of groupings (g, h) has g < h, and the pairs are in the order of `combinations`.
    """

    level_blocks: tuple[Array, ...]  # for each grouping: levels by effects by effects
    pair_keys: tuple[Array, ...] = ()  # sorted; g's level times the count of h's levels, plus h's level
    pair_blocks: tuple[Array, ...] = ()  # keys by g's effects by h's effects
    # For each grouping, levels by effects by 2 by probes. The sum over probes of the outer product of the two
    # halves is an unbiased estimate of the part of V that the blocks leave out.
    probes: tuple[Array, ...] = ()

    def of(self, groups: Sequence[GroupRows], compiled: bool = False) -> Array:
        """Return the leverage of each row."""
        leverages = np.zeros(len(groups[0].levels))
        for group, blocks in zip(groups, self.level_blocks, strict=True):
            halves = np.zeros((blocks.shape[2], len(leverages)))  # z'V, within the level's own block
            add_by_row(halves, group, blocks, compiled)
            leverages += (halves * group.values).sum(axis=0) if len(group.values) else halves[0]
        if self.pair_keys:
            leverages += 2 * self._between(groups)
        if self.probes:
            leverages += self._probed(groups, compiled)
        return leverages

    def _between(self, groups: Sequence[GroupRows]) -> Array:
        """Return each row's Σ z_g' V_gh z_h over the pairs of groupings."""
        total = np.zeros(len(groups[0].levels))
        pairs = combinations(range(len(groups)), 2)
        for (g, h), keys, blocks in zip(pairs, self.pair_keys, self.pair_blocks, strict=True):
            wanted = groups[g].levels * np.int64(len(self.level_blocks[h])) + groups[h].levels
            total += _bilinear(groups[g], blocks.take(np.searchsorted(keys, wanted), axis=0), groups[h])
        return total

    def _probed(self, groups: Sequence[GroupRows], compiled: bool) -> Array:
        """Return each row's Σ (z'f)(z'g) over the probes, where f and g are a probe's halves."""
        moves = np.zeros((len(groups[0].levels), *self.probes[0].shape[2:]), np.float32)
        for group, probes in zip(groups, self.probes, strict=True):
            if compiled and moves[0].size == _PROBE_LANES:
                loops.group_products.add_probes(*group, np.ascontiguousarray(probes), moves)
            else:
                moves += np.einsum("ai,iahk->ihk", group.filled, probes.take(group.levels, axis=0))
        return np.asarray(np.einsum("ik,ik->i", moves[:, 0], moves[:, 1]))


def _bilinear(left: GroupRows, blocks: Array, right: GroupRows) -> Array:
    """Return left' block right for each row. `blocks` is rows by the left's effects by the right's."""
    return np.asarray(np.einsum("ai,iab,bi->i", left.filled, blocks, right.filled))
