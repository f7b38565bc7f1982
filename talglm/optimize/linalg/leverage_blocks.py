"""Takes from a mixed model's factor the parts of V = (Z'WZ + P)⁻¹ that the rows' leverages need.

Let D be the inverse of the lead grouping's own blocks, C its curvature with the other groupings, and S the
Schur complement of those. With R = DC,

    V = [[D + R S⁻¹ R', −R S⁻¹], [−S⁻¹R', S⁻¹]].

Where S is factored and the pairs of levels are few, the blocks that the rows meet are computed exactly.
Otherwise D is exact, and the rest is estimated from the factor's seeded probes. The estimate of each leverage
is then unbiased, and its noise averages out over the many levels.
"""

from collections.abc import Callable, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from talglm._types import Array
from talglm.kernels.reducers.group_leverages import GroupLeverages
from talglm.optimize.linalg.block_diagonal import blocks_times
from talglm.optimize.linalg.dense_or_sparse import as_dense
from talglm.optimize.linalg.random_effects import RandomEffectsFactor
from talglm.optimize.linalg.schur import MixedFactor

MOST_EXACT_CELLS = 1 << 17  # of the pairs' blocks; each may cost a product with a row of S⁻¹
_MOST_ABSORBED_PAIRS = 1 << 21  # far more, since their leverages are computed only once in a fit
_MOST_SHORTFALL = 0.02  # of the sum of the estimated leverages
_OF_A_CONSTANT = 3.0  # the shortfall from the constant that a grouping shares with the lead: 1, and noise
_DRAWS = 8
_SLAB_CELLS = 1 << 20  # of R S⁻¹ that are held at one time


def leverages_of(factor: RandomEffectsFactor, pair_keys: Sequence[Array]) -> GroupLeverages:
    """Return the blocks of V from which a pass can compute each row's leverage z'Vz.

    `pair_keys` has, for each two groupings, the pairs of levels in the rows. It is empty if those are many.
    """
    if len(factor.blocks) == 1:
        return GroupLeverages(factor.level_variances)
    if factor.is_direct and pair_keys:
        return _exact_leverages(factor, pair_keys)
    return _estimated_leverages(factor, factor.effect_probes())


def absorbed_leverages(factor: MixedFactor, along: Callable[[Array], float]) -> GroupLeverages | None:
    """Do as `leverages_of` does, for absorbed effects; or return None if an estimate would be too low.

    S is singular, so it cannot solve for probes. Draws f need no solve, but they fall short where levels are
    weakly linked. `along` gives f'Z'WZ f, the sum of the estimates over the rows, which should be S's rank.
    """
    as_random = RandomEffectsFactor(factor.coupling, factor.fixed, factor.blocks, factor.frozen, factor.roots)
    pair_keys = _pairs_with_weight(factor) if factor.is_direct else ()
    if factor.is_direct and sum(map(len, pair_keys)) <= _MOST_ABSORBED_PAIRS:
        return leverages_of(as_random, pair_keys)
    draws = as_random.effect_draws(_DRAWS, with_lead=False) / np.sqrt(_DRAWS)
    n_effects = factor.coupling.n_rest - len(factor.fixed)
    shortfall = n_effects - sum(map(along, draws.T))
    if shortfall > _MOST_SHORTFALL * n_effects + _OF_A_CONSTANT * (len(factor.blocks) - 1):
        return None
    return _estimated_leverages(as_random, np.stack([draws, draws], axis=1))


def _pairs_with_weight(factor: MixedFactor) -> tuple[Array, ...]:
    """Return the `pair_keys` of a direct factor of absorbed effects, from its cells that are not zero."""
    coupling, places = factor.coupling, factor.places_in_rest()

    def between(g: int, h: int) -> Any:
        if h == coupling.lead:
            return between(h, g).T
        rows = coupling.crossing if g == coupling.lead else coupling.others[places[g].ravel()]
        return rows[:, places[h].ravel()]

    pair_keys = []
    for g, h in combinations(range(len(factor.blocks)), 2):
        cells = between(g, h)
        keys = np.ravel_multi_index(cells.nonzero(), cells.shape)
        # The last key is added so that a weightless row finds one.
        pair_keys.append(np.union1d(keys, np.prod(cells.shape) - 1))
    return tuple(pair_keys)


def _estimated_leverages(factor: RandomEffectsFactor, pairs: Array) -> GroupLeverages:
    """Return the lead's own blocks, with pairs of probes for all that S⁻¹ adds: (parameters, 2, probes)."""
    vectors = pairs[len(factor.fixed) :].astype(np.float32)  # far finer than their noise
    ends = np.cumsum([blocks[:, 0].size for blocks in factor.blocks])
    probes = []  # by grouping, (levels, effects, 2, probes)
    for rows, blocks in zip(np.split(vectors, ends[:-1]), factor.blocks, strict=True):
        probes.append(rows.reshape(*blocks.shape[:2], *vectors.shape[1:]))
    level_blocks = [np.zeros_like(blocks) for blocks in factor.blocks]
    level_blocks[factor.coupling.lead] = factor.level_variances[factor.coupling.lead]
    return GroupLeverages(tuple(level_blocks), probes=tuple(probes))


def _exact_leverages(factor: RandomEffectsFactor, pair_keys: Sequence[Array]) -> GroupLeverages:
    """Return the blocks of V for every level, and for every pair of levels that is in the rows."""
    lead = factor.coupling.lead
    inverse = factor.rest_variances()  # S⁻¹
    places = factor.places_in_rest()
    pairs = {
        (g, h): np.divmod(keys, len(factor.blocks[h]))
        for (g, h), keys in zip(combinations(range(len(factor.blocks)), 2), pair_keys, strict=True)
    }
    blocks = {(g, g): _blocks_at(inverse, indices, indices) for g, indices in places.items()}
    with_lead = {}
    for (g, h), (left, right) in pairs.items():
        if g == lead:
            with_lead[h] = left, places[h][right]
        elif h == lead:
            with_lead[g] = right, places[g][left]
        else:
            blocks[g, h] = _blocks_at(inverse, places[g][left], places[h][right])
    blocks[lead, lead], from_lead = _lead_blocks(factor, inverse, with_lead)
    for g, between in from_lead.items():
        blocks[lead, g] = between
        blocks[g, lead] = np.ascontiguousarray(between.transpose(0, 2, 1))
    level_blocks = tuple(blocks[g, g] for g in range(len(factor.blocks)))
    return GroupLeverages(level_blocks, tuple(pair_keys), tuple(blocks[pair] for pair in pairs))


def _blocks_at(matrix: Array, rows: Array, columns: Array) -> Array:
    """Return n blocks of a matrix, with shape (n, a, b), from their indices: (n, a) and (n, b)."""
    return np.asarray(matrix[rows[:, :, None], columns[:, None, :]])


def _lead_blocks(
    factor: RandomEffectsFactor, inverse: Array, wanted: dict[int, tuple[Array, Array]]
) -> tuple[Array, dict[int, Array]]:
    """Return the lead's own blocks of V, and its blocks with each other grouping.

    `wanted` has, for each pair of levels, the lead's level and the places of the other's effects in S⁻¹.
    The first result is the diagonal blocks of D + R S⁻¹ R', with shape (levels, effects, effects). The second
    has, by grouping, the wanted blocks of −R S⁻¹, with shape (pairs, lead's effects, other's effects).
    """
    diagonal = factor.level_variances[factor.coupling.lead].copy()
    response = blocks_times(diagonal, factor.coupling.crossing)  # R
    n_levels, n_effects, _ = diagonal.shape
    between = {g: np.empty((len(places), n_effects, places.shape[1])) for g, (_, places) in wanted.items()}
    slab_levels = max(_SLAB_CELLS // (n_effects * len(inverse)), 1)
    for start in range(0, n_levels, slab_levels):  # R S⁻¹ is dense, and may be too large to hold whole
        slab = response[start * n_effects : (start + slab_levels) * n_effects]
        solved = np.asarray(slab @ inverse)
        by_level = (-1, n_effects, len(inverse))
        diagonal[start : start + slab_levels] += np.einsum(
            "lar,lbr->lab", solved.reshape(by_level), as_dense(slab).reshape(by_level)
        )
        for g, (levels, places) in wanted.items():
            inside = (start <= levels) & (levels < start + slab_levels)
            rows = (levels[inside, None] - start) * n_effects + np.arange(n_effects)
            between[g][inside] = -_blocks_at(solved, rows, places[inside])
    return diagonal, between
