"""The determinant of a mixed model's matrix M, and the blocks of M⁻¹, from which its variances are estimated.

The notation is that of `schur.py`. Where the Schur complement S is factored, all of this is exact. Otherwise
S⁻¹ is estimated by Hutchinson's method. With P the diagonal blocks of the rest, a random *probe* r has
E[r r'] = P, so that E[(S⁻¹r)(P⁻¹r)'] = S⁻¹. The probes are seeded, and so a fit is repeatable.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import hadamard, polar

from talglm._types import Array
from talglm.optimize.linalg.block_diagonal import blocks_times, congruent, repeated_block_times
from talglm.optimize.linalg.cholesky import Cholesky
from talglm.optimize.linalg.dense_or_sparse import cross_product
from talglm.optimize.linalg.schur import MixedFactor

_PROBES = 4  # their noise in a trace is then about half of the variance's own standard error, or less
_PROBE_ACCURACY = 1e-3  # of the solves with them: far below that noise
_REST_SEED = 0
_LEAD_SEED = 1
_DRAW_SEED = 2
_ROOT_TERMS = 10  # for each grouping, of a series that is slow only where levels are weakly linked


class _SolvedProbes(NamedTuple):
    """The two solves with the rest's probes r, each with shape (rest, probes)."""

    exactly: Array  # S⁻¹r
    by_blocks: Array  # P⁻¹r


@dataclass(frozen=True)
class RandomEffectsFactor(MixedFactor):
    """The factor of a model with random effects.

    A method's `restricted` means that M covers the fixed parameters too, as in REML. Otherwise they are
    taken as known.
    """

    @property
    def given_absorbed(self) -> "RandomEffectsFactor":
        """Return the factor in which any absorbed effects are taken as known."""
        return self

    def log_determinant(self, restricted: bool) -> float:
        """Return log|M| = log|A| + log|S|, or NaN where S is too large to factor."""
        if not self.is_direct:
            return float("nan")
        cholesky = self._cholesky if restricted else self._cholesky_of_effects
        of_lead = np.linalg.slogdet(self.blocks[self.coupling.lead])[1].sum()
        return float(of_lead + cholesky.log_determinant)

    def summed_variances(self, *, restricted: bool) -> list[Array]:
        """Return, for each grouping, the sum over its levels of their blocks of M⁻¹, with shape (q, q)."""
        cholesky = self._cholesky if restricted else self._cholesky_of_effects
        if self.is_direct:
            return self._exact_variances(cholesky.inverse)
        probes = self._solved_probes(cholesky) if restricted else self._solved_probes_of_effects
        return self._estimated_variances(cholesky, probes)

    def rest_variances(self) -> Array:
        """Return T S⁻¹ T': the covariance of the rest's u, with the fixed parameters known. S is direct."""
        return self._covariance_from_spherical(self._cholesky_of_effects.inverse)

    def effect_probes(self) -> Array:
        """Return pairs of vectors f and g over all parameters, with shape (parameters, 2, probes).

        Σ f g' is an unbiased estimate of the covariance of the effects u, with the fixed parameters known,
        less the lead's `level_variances`.
        """
        rest = np.hstack(self._solved_probes_of_effects) / np.sqrt(_PROBES)
        vectors = self.from_spherical(self.coupling.together(-self._rest_to_lead(rest), rest))
        return vectors.reshape(len(vectors), 2, _PROBES)

    def effect_draws(self, count: int, *, with_lead: bool = True) -> Array:
        """Return seeded vectors f with shape (parameters, count), where E[f f'] is the covariance of u.

        The fixed parameters are taken as known. Without `with_lead`, the covariance lacks the lead's
        `level_variances`. The draws are smooth functions of the variances.

        With m groupings in the rest, N = I − P⁻¹S / m has its eigenvalues between 0 and 1. So for a probe r,
        the binomial series gives the rest's part, (I − N)^(−1/2) P⁻¹r / √m.
        """
        lead = self.coupling.lead
        signs = _balanced_signs([blocks.shape[:2] for blocks in self.blocks], count)
        rest = np.zeros((self.coupling.n_rest, count))
        for g, span in self._spans.items():
            rest[span] = blocks_times(self.block_inverses[g], self._with_covariance(g, signs[g]))
        m = max(len(self._spans), 1)
        rest /= np.sqrt(m)
        term = rest.copy()
        no_fixed = Cholesky.of(self.fixed, True)
        for k in range(1, _ROOT_TERMS * len(self._spans)):
            term = (1 - 0.5 / k) * (term - self._by_blocks.solve(self._schur_times(term), no_fixed) / m)
            rest += term
        own = blocks_times(self.block_inverses[lead], self._with_covariance(lead, signs[lead]))
        return self.from_spherical(self.coupling.together(with_lead * own - self._rest_to_lead(rest), rest))

    def _covariance_from_spherical(self, covariance: Array) -> Array:
        """Return T V T', from a covariance V of the rest."""
        return self._rest_times_roots(self._rest_times_roots(covariance).T)

    def _exact_variances(self, inverse: Array) -> list[Array]:
        """Return `summed_variances`, given S⁻¹. The lead's part of M⁻¹ is A⁻¹ + A⁻¹C S⁻¹ C'A⁻¹."""
        totals = [inverses.sum(axis=0) for inverses in self.block_inverses]
        for g, span in self._spans.items():
            by_level = inverse[span, span].reshape(self.blocks[g].shape[:2] * 2)
            totals[g] = np.einsum("lalb->ab", by_level)
        covariance = self._covariance_from_spherical(inverse)
        response = blocks_times(self._lead_response, self.coupling.crossing)
        of_lead = totals[self.coupling.lead]
        n_effects = len(of_lead)
        by_effect = [response[effect::n_effects] for effect in range(n_effects)]
        for a, b in np.ndindex(of_lead.shape):
            of_lead[a, b] += np.vdot(covariance, cross_product(by_effect[a], by_effect[b]))
        return totals

    def _estimated_variances(self, cholesky: Cholesky, probes: _SolvedProbes) -> list[Array]:
        """Return `summed_variances`, with an estimate of what the levels' own blocks leave out.

        With N = P − S, S⁻¹ = P⁻¹ + P⁻¹NP⁻¹ + P⁻¹N S⁻¹ NP⁻¹, and N's own blocks come from the lead. Only the
        last two terms are estimated, so that the noise vanishes with a variance as the signal does.
        """
        lead = self.coupling.lead
        totals = [inverses.sum(axis=0) for inverses in self.block_inverses]
        exactly, by_blocks = probes
        remainders = by_blocks - self._by_blocks.solve(self._schur_times(by_blocks), cholesky)
        lead_probes = self._probes(lead, np.random.default_rng(_LEAD_SEED))
        from_lead = self._by_blocks.solve(self._lead_to_rest(lead_probes), cholesky)
        for g, span in self._spans.items():
            totals[g] += _summed_products(from_lead[span], from_lead[span], len(totals[g]))
            totals[g] += _summed_products((exactly - by_blocks)[span], remainders[span], len(totals[g]))
        totals[lead] += _summed_products(
            self._rest_to_lead(exactly), self._rest_to_lead(by_blocks), len(totals[lead])
        )
        return totals

    @cached_property
    def _solved_probes_of_effects(self) -> _SolvedProbes:
        return self._solved_probes(self._cholesky_of_effects)

    def _solved_probes(self, cholesky: Cholesky) -> _SolvedProbes:
        """Draw and solve probes of the rest's effects, and of the fixed parameters that `cholesky` frees."""
        random = np.random.default_rng(_REST_SEED)
        n_fixed = len(self.fixed)
        of_fixed = Cholesky.of(self._schur[:n_fixed, :n_fixed], ~cholesky.free[:n_fixed])
        probes = np.zeros((self.coupling.n_rest, _PROBES))
        signs = random.choice([-1.0, 1.0], (of_fixed.free.sum(), _PROBES))
        probes[:n_fixed][of_fixed.free] = of_fixed.scale[:, None] * (of_fixed.upper.T @ signs)
        for g, span in self._spans.items():
            probes[span] = self._probes(g, random)
        solve_rest = self._rest_solver(cholesky, _PROBE_ACCURACY)
        return _SolvedProbes(solve_rest(probes), self._by_blocks.solve(probes, of_fixed))

    def _probes(self, g: int, random: np.random.Generator) -> Array:
        """Return random vectors whose covariance is grouping g's `blocks`, with shape (levels·q, probes)."""
        return self._with_covariance(g, random.choice([-1.0, 1.0], (self.blocks[g][:, 0].size, _PROBES)))

    def _with_covariance(self, g: int, signs: Array) -> Array:
        """Return the independent signs, of shape (levels·q, k), times a root of grouping g's `blocks`."""
        rotation = polar(self.roots[g])[0]  # so that the noise depends on ΛΛ', and not on the choice of Λ
        lower = np.linalg.cholesky(congruent(self.blocks[g], rotation.T))
        return repeated_block_times(rotation.T, blocks_times(lower, signs))


def _balanced_signs(shapes: Sequence[tuple[int, ...]], count: int) -> list[Array]:
    """Return random signs of shape (levels·q, count), for each grouping's levels and q.

    Each effect repeats its signs in the pattern of its own row of a Hadamard matrix. So the products between
    different effects cancel, if `count` is large enough.
    """
    random = np.random.default_rng(_DRAW_SEED)
    sizes = [n_effects for _, n_effects in shapes]
    period = 1 << (sum(sizes) - 1).bit_length()
    patterns = np.split(hadamard(period), np.cumsum(sizes))
    repeats, places = np.divmod(np.arange(count), period)
    signs = []
    for shape, pattern in zip(shapes, patterns, strict=False):
        drawn = random.choice([-1.0, 1.0], (*shape, repeats[-1] + 1))
        signs.append((drawn[:, :, repeats] * pattern[:, places]).reshape(-1, count))
    return signs


def _summed_products(left: Array, right: Array, n_effects: int) -> Array:
    """Return the symmetric part of the sum over levels of left right', averaged over the probes.

    Both have shape (levels·q, probes), where q is `n_effects`. The result has shape (q, q).
    """
    by_level = (-1, n_effects, _PROBES)
    total = np.einsum("lak,lbk->ab", left.reshape(by_level), right.reshape(by_level))
    return np.asarray((total + total.T) / (2 * _PROBES))
