"""Solves with the curvature of a model with random effects, which is never one dense matrix.

As in lme4, a level's effects are u = Λv, where ΛΛ' is their covariance relative to the dispersion and v
is *spherical*. With T the block-diagonal matrix of the Λs, what is factored is M = T'HT + I. It stays
well conditioned as a covariance becomes singular, where H + (ΛΛ')⁻¹ would not.

The lead grouping has a block-diagonal part and is eliminated exactly. That leaves the Schur complement of
the rest. It is factored if it is small, and otherwise solved by preconditioned conjugate gradients.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag, polar

from talglm._types import Array
from talglm.optimize.linalg.cholesky import Cholesky
from talglm.optimize.linalg.conjugate import conjugate_gradients
from talglm.optimize.linalg.coupling import Coupling

_MOST_FACTORED = 3000  # effects outside the lead; factoring that many takes a few tenths of a second
_MOST_SCHUR_PRODUCTS = 3e8  # multiplications to form the complement; about a second
_FEW_PAIRS, _PAIRS_PER_EFFECT = 1 << 21, 8
_PROBES = 4  # their noise in a trace is then about half of the variance's own standard error, or less
_REST_SEED, _LEAD_SEED = 0, 1
_FEW_BLOCKS = 300  # so few are multiplied before a sparse matrix of them is built
_PROBE_ACCURACY = 1e-3  # far below that noise
_ROUNDING, _ITERATED_ROUNDING = 1e-7, 1e-5  # Newton's next step makes up for the second
_INVERSE_ACCURACY = 1e-5  # an error enters a variance squared
AT_ONCE = 8  # columns of the inverse; each takes vectors over the lead's levels
_SLAB_CELLS = 1 << 21
_SPARSE_SHARE = 0.1  # of nonzero cells, below which sparse products beat BLAS


def cells_worth_gathering(sizes: Sequence[int]) -> int:
    """Of the pairs of levels: a few for each of the groupings' effects, or all that could be factored."""
    may_factor = sum(sizes) - max(sizes) <= _MOST_FACTORED
    factored = math.isqrt(int(_MOST_SCHUR_PRODUCTS * max(sizes))) if may_factor else 0
    return max(_FEW_PAIRS, _PAIRS_PER_EFFECT * sum(sizes), factored)


def blocks_times(blocks: Array, matrix: Any) -> Any:
    """The block-diagonal matrix of these blocks, times a dense or sparse matrix."""
    count, size, _ = blocks.shape
    if isinstance(matrix, np.ndarray) and (size == 1 or count <= _FEW_BLOCKS):
        by_level = matrix.reshape(count, size, -1)
        return (blocks * by_level if size == 1 else blocks @ by_level).reshape(matrix.shape)
    diagonal = sparse.bsr_array((blocks, np.arange(count), np.arange(count + 1)), shape=(count * size,) * 2)
    if isinstance(matrix, np.ndarray):
        return (diagonal @ matrix.reshape(count * size, -1)).reshape(matrix.shape)
    return diagonal.tocsr() @ matrix


def _each_times(block: Array, matrix: Array) -> Array:
    """As `blocks_times`, where every level has the same block."""
    if len(block) == 1:
        return np.asarray(block[0, 0] * matrix)
    by_level = matrix.reshape(len(matrix) // len(block), len(block), -1)
    return np.tensordot(by_level, block, (1, 1)).transpose(0, 2, 1).reshape(matrix.shape)


def as_dense(matrix: Any) -> Array:
    """Return a dense copy of a dense or sparse matrix."""
    return np.array(matrix) if isinstance(matrix, np.ndarray) else np.asarray(matrix.toarray())


def inverted(blocks: Array) -> Array:
    if blocks.shape[1] == 1:
        return np.asarray(1 / blocks)
    if blocks.shape[1] == 2:  # the usual case, where LAPACK's overhead for each matrix would dominate
        (a, b), (_, d) = blocks.transpose(1, 2, 0)
        return np.ascontiguousarray((np.array([[d, -b], [-b, a]]) / (a * d - b * b)).transpose(2, 0, 1))
    return np.linalg.inv(blocks)


def congruent(blocks: Array, matrix: Array) -> Array:
    """matrix' B matrix for each block B, as two large products and not many small ones."""
    for _ in range(2):
        blocks = (blocks.reshape(-1, len(matrix)) @ matrix).reshape(blocks.shape).transpose(0, 2, 1)
    return np.ascontiguousarray(blocks)


def _cross_product(left: Any, right: Any) -> Array:
    """left' right, as a dense matrix, by whichever of sparse and dense arithmetic is the quicker."""
    rows, columns = left.shape
    if isinstance(left, np.ndarray):
        return np.asarray(left.T @ right)
    if left.nnz < _SPARSE_SHARE * rows * columns:
        return as_dense(left.T @ right)
    step = max(_SLAB_CELLS // max(columns, 1), 1)
    slabs = (left[i : i + step].toarray().T @ right[i : i + step].toarray() for i in range(0, rows, step))
    return np.asarray(sum(slabs, np.zeros((columns, right.shape[1]))))


class _Probed(NamedTuple):
    """Hutchinson's probes r of the rest. With P its own blocks, E[r r'] = P, so E[(S⁻¹r)(P⁻¹r)'] = S⁻¹."""

    solved: Array  # S⁻¹r
    partners: Array  # P⁻¹r


@dataclass(frozen=True)
class MixedFactor:
    coupling: Coupling
    fixed: Array  # with its penalty added
    blocks: tuple[Array, ...]  # M's own for each level: Λ'BΛ + I
    frozen: Array
    roots: tuple[Array, ...]  # each grouping's Λ

    @property
    def rounding(self) -> float:
        """About the relative error of a solve. Conjugate gradients stop at a tenth of this."""
        return _ROUNDING if self.is_direct else _ITERATED_ROUNDING

    @property
    def is_damped(self) -> bool:
        return False

    @cached_property
    def block_inverses(self) -> tuple[Array, ...]:
        return tuple(map(inverted, self.blocks))

    @cached_property
    def level_variances(self) -> tuple[Array, ...]:
        """Of each level's effects u, were all other parameters known."""
        return tuple(map(congruent, self.block_inverses, map(np.transpose, self.roots)))

    @cached_property
    def _spans(self) -> dict[int, slice]:
        """Where each grouping but the lead is, among the rest."""
        spans, start = {}, len(self.fixed)
        for g, blocks in enumerate(self.blocks):
            if g != self.coupling.lead:
                spans[g] = slice(start, start := start + blocks.shape[0] * blocks.shape[1])
        return spans

    def _scaled(self, rest: Array, *, transposed: bool = False) -> Array:
        """T rest, or T' rest."""
        scaled = rest.copy()
        for g, span in self._spans.items():
            scaled[span] = _each_times(self.roots[g].T if transposed else self.roots[g], rest[span])
        return scaled

    @cached_property
    def _lead_response(self) -> Array:
        """(Λ'BΛ + I)⁻¹Λ', which takes a gradient in a level's u to the change of its v."""
        inverses, root = self.block_inverses[self.coupling.lead], self.roots[self.coupling.lead]
        return np.asarray(inverses.reshape(-1, len(root)) @ root.T).reshape(inverses.shape)

    @cached_property
    def is_direct(self) -> bool:
        if self.coupling.pairs:
            return False
        crossing, others = self.coupling.crossing, self.coupling.n_rest - len(self.fixed)
        products = (np.diff(crossing.indptr).astype(float) ** 2).sum() if sparse.issparse(crossing) else 0
        return bool(others == 0 or (others <= _MOST_FACTORED and products <= _MOST_SCHUR_PRODUCTS))

    @cached_property
    def _schur(self) -> Array:
        """The Schur complement; only its fixed part, unless direct."""
        crossing, n_fixed = self.coupling.crossing, len(self.fixed)
        crossing = crossing if self.is_direct else crossing[:, :n_fixed]
        schur = -_cross_product(crossing, blocks_times(self.level_variances[self.coupling.lead], crossing))
        schur[:n_fixed, :n_fixed] += self.fixed
        if len(schur) == n_fixed:
            return schur
        schur += as_dense(self.coupling.others)
        schur = self._scaled(self._scaled(schur, transposed=True).T, transposed=True)
        for g, at in self.places_in_rest().items():
            schur[at[:, :, None], at[:, None, :]] += self.blocks[g]
        return schur

    def _schur_times(self, rest: Array) -> Array:
        coupling, scaled, n_fixed = self.coupling, self._scaled(rest), len(self.fixed)
        lead = blocks_times(self.level_variances[coupling.lead], coupling.to_lead(-scaled))
        image = self._scaled(coupling.to_rest(lead, scaled), transposed=True)
        image[:n_fixed] += self.fixed @ rest[:n_fixed]
        for g, span in self._spans.items():
            image[span] += blocks_times(self.blocks[g], rest[span])
        return image

    def _cholesky_without(self, frozen: Array) -> Cholesky:
        return Cholesky.of(self._schur, np.append(frozen, np.zeros(len(self._schur) - len(frozen), bool)))

    @cached_property
    def _cholesky(self) -> Cholesky:
        return self._cholesky_without(self.frozen)

    @cached_property
    def _cholesky_of_effects(self) -> Cholesky:
        return self._cholesky_without(np.ones(len(self.fixed), bool))

    def _of_grouping(self, g: int, vectors: Array) -> Array:
        """The preconditioner's solve, for one of the rest."""
        return np.asarray(blocks_times(self.block_inverses[g], vectors))

    def _by_blocks(self, rest: Array, cholesky: Cholesky) -> Array:
        """The solve with the fixed parameters' block and each level's own, and nothing between them."""
        others = (self._of_grouping(g, rest[span]) for g, span in self._spans.items())
        return np.vstack([cholesky.solve(rest[: len(self.fixed)]), *others])

    def _preconditioner(self, cholesky: Cholesky) -> Callable[[Array], Array]:
        """A change that all levels of a grouping share is nearly that of a fixed parameter, and is the one
        that the levels' own blocks misjudge. So such changes K are solved for exactly, with the fixed
        parameters. The blocks P serve for what is left (a coarse-space correction).
        """
        n_fixed, blocks = len(self.fixed), [self.blocks[g] for g in self._spans]
        shared = np.vstack(
            [
                np.zeros((n_fixed, sum(own.shape[1] for own in blocks))),
                block_diag(*(np.tile(np.eye(own.shape[1]), (len(own), 1)) for own in blocks)),
            ]
        )
        images = self._schur_times(shared)
        coarse = Cholesky.of(
            np.block([[self._schur, images[:n_fixed]], [images[:n_fixed].T, shared.T @ images]]),
            np.pad(~cholesky.free, (0, shared.shape[1])),
        )
        own_part = Cholesky.of(block_diag(*(own.sum(axis=0) for own in blocks)))  # K'PK, which is replaced

        def solve(rest: Array) -> Array:
            totals = shared.T @ rest
            fixed, moves = np.split(coarse.solve(np.vstack([rest[:n_fixed], totals])), [n_fixed])
            others = (self._of_grouping(g, rest[span]) for g, span in self._spans.items())
            return np.asarray(np.vstack([fixed, *others]) + shared @ (moves - own_part.solve(totals)))

        return solve

    def _rest_solver(self, cholesky: Cholesky, accuracy: float) -> Callable[[Array], Array]:
        if self.is_direct:
            return cholesky.solve
        return partial(
            conjugate_gradients, self._schur_times, self._preconditioner(cholesky), accuracy=accuracy
        )

    def _by_grouping(self, vectors: Array, *, transposed: bool) -> Array:
        lead, rest = self.coupling.apart(vectors)
        root = self.roots[self.coupling.lead]
        lead = _each_times(root.T if transposed else root, lead)
        return self.coupling.together(lead, self._scaled(rest, transposed=transposed))

    def to_spherical(self, gradient: Array) -> Array:
        """T' gradient."""
        return self._by_grouping(gradient, transposed=True)

    def from_spherical(self, parameters: Array) -> Array:
        """T parameters."""
        return self._by_grouping(parameters, transposed=False)

    def solve_spherical(self, vectors: Array, accuracy: float) -> Array:
        """M⁻¹ vectors, for a matrix with one in each column."""
        lead, rest = self.coupling.apart(vectors)
        rest = self._rest_solver(self._cholesky, accuracy)(rest - self._rest_by(lead))
        lead = blocks_times(self.block_inverses[self.coupling.lead], lead) - self._lead_by(rest)
        return self.coupling.together(lead, rest)

    def _rest_by(self, lead: Array) -> Array:
        """The transpose of `_lead_by`: what eliminating the lead moves to the rest's right-hand side."""
        pushed = self.coupling.to_rest(blocks_times(self._lead_response.transpose(0, 2, 1), lead))
        return self._scaled(pushed, transposed=True)

    def _lead_by(self, rest: Array) -> Array:
        """How far the lead's spherical effects give way to a change in the rest."""
        return np.asarray(blocks_times(self._lead_response, self.coupling.to_lead(self._scaled(rest))))

    def solve(self, vector: Array) -> Array:
        """(H + (ΛΛ')⁻¹)⁻¹ vector = T M⁻¹ T' vector. Also for a matrix with one in each column."""
        spherical = self.to_spherical(vector.reshape(len(vector), -1))
        return self.from_spherical(self.solve_spherical(spherical, self.rounding / 10)).reshape(vector.shape)

    @cached_property
    def inverse(self) -> Array:
        size, n_fixed = self.coupling.n_rest, len(self.fixed)
        if self.is_direct:
            return self._cholesky.inverse[:n_fixed, :n_fixed]
        units = (np.eye(size, min(AT_ONCE, n_fixed - j), -j) for j in range(0, n_fixed, AT_ONCE))
        solve = self._rest_solver(self._cholesky, _INVERSE_ACCURACY)
        columns = (solve(unit)[:n_fixed] for unit in units)
        inverse = np.hstack([np.zeros((n_fixed, 0)), *columns])
        return np.asarray((inverse + inverse.T) / 2)

    @property
    def inverse_root(self) -> Array:
        """Return a T with T T' = `inverse`, with shape (fixed, free)."""
        factor = Cholesky.of(self.inverse, self.frozen)
        root = np.zeros((len(self.frozen), len(factor.upper)))
        root[factor.free] = (factor.upper * factor.scale).T
        return root

    def summed_variances(self, *, restricted: bool) -> list[Array]:
        """For each grouping, the sum over levels of their blocks of M⁻¹.

        Exact where the rest is factored; otherwise what the levels' own blocks leave out is estimated
        from seeded random probes. Unless `restricted`, the fixed parameters are taken as known.
        """
        cholesky = self._cholesky if restricted else self._cholesky_of_effects
        lead, totals = self.coupling.lead, [each.sum(axis=0) for each in self.block_inverses]
        if self.is_direct:
            inverse = cholesky.inverse
            for g, span in self._spans.items():
                totals[g] = np.einsum("lalb->ab", inverse[span, span].reshape(self.blocks[g].shape[:2] * 2))
            inverse = self._scaled(self._scaled(inverse).T)
            response, each = blocks_times(self._lead_response, self.coupling.crossing), len(totals[lead])
            parts = [response[a::each] for a in range(each)]
            totals[lead] += [[np.vdot(inverse, _cross_product(a, b)) for b in parts] for a in parts]
            return totals
        # With N = P − S, S⁻¹ = P⁻¹ + P⁻¹NP⁻¹ + P⁻¹N S⁻¹ NP⁻¹, and N's own blocks come from the lead. Only
        # the last two terms are estimated, so that the noise vanishes with a variance as the signal does.
        solved, partners = self._probed(cholesky) if restricted else self._probed_effects
        remainders = partners - self._by_blocks(self._schur_times(partners), cholesky)
        of_lead = self._probes(lead, np.random.default_rng(_LEAD_SEED))
        from_lead = self._by_blocks(self._rest_by(of_lead), cholesky)
        for g, span in self._spans.items():
            totals[g] += _summed_products(from_lead[span], from_lead[span], len(totals[g]))
            totals[g] += _summed_products((solved - partners)[span], remainders[span], len(totals[g]))
        totals[lead] += _summed_products(self._lead_by(solved), self._lead_by(partners), len(totals[lead]))
        return totals

    def places_in_rest(self) -> dict[int, Array]:
        """Return, for each grouping but the lead, its effects' places among the rest: levels by effects."""
        return {
            g: np.arange(span.start, span.stop).reshape(len(self.blocks[g]), -1)
            for g, span in self._spans.items()
        }

    def rest_variances(self) -> Array:
        """Return the covariance of the rest's effects u, with the fixed parameters known. Only if direct."""
        return self._scaled(self._scaled(self._cholesky_of_effects.inverse).T)

    def effect_probes(self) -> Array:
        """Return vectors f and g over all parameters, as parameters by 2 by probes.

        Σ f g' is an unbiased estimate of the covariance of the effects u, with the fixed parameters known,
        less the lead's `level_variances`.
        """
        rest = np.hstack(self._probed_effects) / np.sqrt(_PROBES)
        vectors = self.from_spherical(self.coupling.together(-self._lead_by(rest), rest))
        return vectors.reshape(len(vectors), 2, _PROBES)

    @cached_property
    def _probed_effects(self) -> _Probed:
        return self._probed(self._cholesky_of_effects)

    def _probed(self, cholesky: Cholesky) -> _Probed:
        """Return seeded probes of the effects, and of the fixed parameters that `cholesky` leaves free."""
        random, n_fixed = np.random.default_rng(_REST_SEED), len(self.fixed)
        of_fixed = Cholesky.of(self._schur[:n_fixed, :n_fixed], ~cholesky.free[:n_fixed])
        probes = np.zeros((self.coupling.n_rest, _PROBES))
        signs = random.choice([-1.0, 1.0], (of_fixed.free.sum(), _PROBES))
        probes[:n_fixed][of_fixed.free] = of_fixed.scale[:, None] * (of_fixed.upper.T @ signs)
        for g, span in self._spans.items():
            probes[span] = self._probes(g, random)
        solved = self._rest_solver(cholesky, _PROBE_ACCURACY)(probes)
        return _Probed(solved, self._by_blocks(probes, of_fixed))

    def _probes(self, g: int, random: np.random.Generator) -> Array:
        """Random vectors whose covariance is a grouping's own blocks."""
        turn = polar(self.roots[g])[0]  # so that the noise depends on ΛΛ', and not on the choice of Λ
        lower = np.linalg.cholesky(congruent(self.blocks[g], turn.T))
        signs = random.choice([-1.0, 1.0], (lower[:, 0].size, _PROBES))
        return _each_times(turn.T, blocks_times(lower, signs))

    def log_determinant(self, restricted: bool) -> float:
        """Of M; NaN where the rest is too large to factor."""
        if not self.is_direct:
            return float("nan")
        cholesky = self._cholesky if restricted else self._cholesky_of_effects
        return float(np.linalg.slogdet(self.blocks[self.coupling.lead])[1].sum() + cholesky.log_determinant)


def _summed_products(left: Array, right: Array, each: int) -> Array:
    total = np.einsum("lak,lbk->ab", left.reshape(-1, each, _PROBES), right.reshape(-1, each, _PROBES))
    return np.asarray((total + total.T) / (2 * _PROBES))
