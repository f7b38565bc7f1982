"""Takes from a mixed model's factor the parts of V = (Z'WZ + P)⁻¹ that the rows' leverages need.

Let D be the inverse of the lead grouping's own blocks, C its curvature with the other groupings, and S the
Schur complement of those. With R = DC,

    V = [[D + R S⁻¹ R', −R S⁻¹], [−S⁻¹R', S⁻¹]].

Where S is factored and the pairs of levels are few, the blocks that the rows meet are computed exactly.
Otherwise D is exact, and the rest is estimated from the factor's seeded probes. The estimate of each leverage
is then unbiased, and its noise averages out over the many levels.
"""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from talglm._types import Array
from talglm.kernels.reducers.group_leverages import GroupLeverages
from talglm.optimize.linalg.schur import MixedFactor, as_dense, blocks_times

MOST_EXACT_CELLS = 1 << 17  # of the pairs' blocks; each may cost a product with a row of S⁻¹
_SLAB_CELLS = 1 << 20


def leverages_of(factor: MixedFactor, pair_keys: Sequence[Array]) -> GroupLeverages:
    """Return the leverages. `pair_keys` are the pairs of levels in the rows, or none if they are too many."""
    if len(factor.blocks) == 1:
        return GroupLeverages(factor.level_variances)
    if factor.is_direct and pair_keys:
        return _exact(factor, pair_keys)
    return _estimated(factor)


def _estimated(factor: MixedFactor) -> GroupLeverages:
    """Return the lead's own blocks, with probes for all that S⁻¹ adds."""
    halves = factor.effect_probes()[len(factor.fixed) :].astype(np.float32)  # far finer than their noise
    ends = np.cumsum([blocks[:, 0].size for blocks in factor.blocks])
    probes = tuple(
        own.reshape(*blocks.shape[:2], *halves.shape[1:])
        for own, blocks in zip(np.split(halves, ends[:-1]), factor.blocks, strict=True)
    )
    level_blocks = [np.zeros_like(blocks) for blocks in factor.blocks]
    level_blocks[factor.coupling.lead] = factor.level_variances[factor.coupling.lead]
    return GroupLeverages(tuple(level_blocks), probes=probes)


def _exact(factor: MixedFactor, pair_keys: Sequence[Array]) -> GroupLeverages:
    """Return the blocks of V for every level, and for every pair of levels that is in the rows."""
    lead, inverse = factor.coupling.lead, factor.rest_variances()
    places = factor.places_in_rest()
    pairs = {
        (g, h): np.divmod(keys, len(factor.blocks[h]))
        for (g, h), keys in zip(combinations(range(len(factor.blocks)), 2), pair_keys, strict=True)
    }
    blocks = {(g, g): _gathered(inverse, at, at) for g, at in places.items()}
    with_lead = {}
    for (g, h), (left, right) in pairs.items():
        if g == lead:
            with_lead[h] = left, places[h][right]
        elif h == lead:
            with_lead[g] = right, places[g][left]
        else:
            blocks[g, h] = _gathered(inverse, places[g][left], places[h][right])
    blocks[lead, lead], from_lead = _lead_blocks(factor, inverse, with_lead)
    for g, own in from_lead.items():
        blocks[lead, g], blocks[g, lead] = own, np.ascontiguousarray(own.transpose(0, 2, 1))
    level_blocks = tuple(blocks[g, g] for g in range(len(factor.blocks)))
    return GroupLeverages(level_blocks, tuple(pair_keys), tuple(blocks[pair] for pair in pairs))


def _gathered(matrix: Array, rows: Array, columns: Array) -> Array:
    """Return a block of the matrix for each row of `rows` and `columns`, which hold the block's places."""
    return np.asarray(matrix[rows[:, :, None], columns[:, None, :]])


def _lead_blocks(
    factor: MixedFactor, inverse: Array, wanted: dict[int, tuple[Array, Array]]
) -> tuple[Array, dict[int, Array]]:
    """Return the lead's own blocks of V, and its blocks with each other grouping.

    `wanted` has, for each pair of levels, the lead's level and the places of the other's effects in S⁻¹.
    """
    own = factor.level_variances[factor.coupling.lead].copy()
    response = blocks_times(own, factor.coupling.crossing)  # R
    n_levels, each, _ = own.shape
    between = {g: np.empty((len(places), each, places.shape[1])) for g, (_, places) in wanted.items()}
    step = max(_SLAB_CELLS // (each * len(inverse)), 1)
    for start in range(0, n_levels, step):  # R S⁻¹ is dense, and may be too large to hold whole
        slab = response[start * each : (start + step) * each]
        solved = np.asarray(slab @ inverse)
        by_level = (-1, each, len(inverse))
        own[start : start + step] += np.einsum(
            "lar,lbr->lab", solved.reshape(by_level), as_dense(slab).reshape(by_level)
        )
        for g, (levels, places) in wanted.items():
            inside = (start <= levels) & (levels < start + step)
            rows = (levels[inside, None] - start) * each + np.arange(each)
            between[g][inside] = -_gathered(solved, rows, places[inside])
    return own, between
