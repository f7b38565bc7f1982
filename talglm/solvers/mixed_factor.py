"""Solves with the curvature of a model with random effects, which is never one dense matrix.

The grouping with the most effects, the *lead*, has a block-diagonal part and is eliminated exactly.
What remains, the *rest*, is the fixed parameters and the other groupings. It is factored if it is
small, and otherwise solved by preconditioned conjugate gradients.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from talglm._types import Array
from talglm.errors import FitError
from talglm.solvers.curvature import Cholesky

_MOST_FACTORED = 3000
_MOST_SCHUR_PRODUCTS = 3e8
_PROBES = 4
_SLAB_CELLS = 1 << 21


def _block_diagonal(blocks: Array) -> Any:
    count, size, _ = blocks.shape
    return sparse.bsr_array((blocks, np.arange(count), np.arange(count + 1)), shape=(count * size,) * 2)


def blocks_times(blocks: Array, vectors: Array) -> Array:
    return np.asarray(_block_diagonal(blocks) @ vectors)


@dataclass(frozen=True)
class Coupling:
    """The sparse parts of the curvature, which no penalty changes."""

    lead: int
    lead_start: int  # among all parameters
    crossing: Any  # the lead's effects by the rest
    others: Any  # the rest by the rest, without the fixed parameters' matrix and the levels' own

    def apart(self, vector: Array) -> tuple[Array, Array]:
        """The lead's part and the rest's."""
        span = slice(self.lead_start, self.lead_start + self.crossing.shape[0])
        return vector[span], np.delete(vector, span, axis=0)

    def rest_matrix(self, fixed: Array, blocks: tuple[Array, ...]) -> Any:
        levels = (_block_diagonal(each) for g, each in enumerate(blocks) if g != self.lead)
        return (self.others + sparse.block_diag([sparse.csr_array(fixed), *levels])).tocsr()


def _inverted(blocks: Array) -> Array:
    if blocks.shape[1] == 1:
        return np.asarray(1 / blocks)
    if blocks.shape[1] == 2:  # the usual case, where LAPACK's overhead for each matrix would dominate
        (a, b), (_, d) = blocks.transpose(1, 2, 0)
        return np.ascontiguousarray((np.array([[d, -b], [-b, a]]) / (a * d - b * b)).transpose(2, 0, 1))
    return np.linalg.inv(blocks)


def _sandwich(left: Any, right: Any) -> Array:
    """left' right, as a dense matrix, by whichever of sparse and dense arithmetic is the quicker."""
    rows, columns = left.shape
    if left.nnz < 0.1 * rows * columns:
        return np.asarray((left.T @ right).toarray())
    step = max(_SLAB_CELLS // max(columns, 1), 1)
    slabs = (left[i : i + step].toarray().T @ right[i : i + step].toarray() for i in range(0, rows, step))
    return np.asarray(sum(slabs, np.zeros((columns, right.shape[1]))))


@dataclass(frozen=True)
class MixedFactor:
    coupling: Coupling
    fixed: Array  # with the penalties added, as are the blocks
    blocks: tuple[Array, ...]
    held: Array

    is_damped = False
    rounding = 1e-7

    @cached_property
    def level_variances(self) -> tuple[Array, ...]:
        """Of each level's effects, were all other parameters known."""
        return tuple(map(_inverted, self.blocks))

    @cached_property
    def _lead_inverse(self) -> Any:
        return _block_diagonal(self.level_variances[self.coupling.lead]).tocsr()

    @cached_property
    def _rest(self) -> Any:
        return self.coupling.rest_matrix(self.fixed, self.blocks)

    @cached_property
    def is_direct(self) -> bool:
        products = (np.diff(self.coupling.crossing.indptr).astype(float) ** 2).sum()
        others = self._rest.shape[0] - len(self.fixed)
        return bool(others == 0 or (others <= _MOST_FACTORED and products <= _MOST_SCHUR_PRODUCTS))

    @cached_property
    def _eliminated(self) -> Any:
        """How the lead's effects answer a change in the rest; in only the fixed part, unless direct."""
        crossing = self.coupling.crossing
        return self._lead_inverse @ (crossing if self.is_direct else crossing[:, : len(self.fixed)])

    @cached_property
    def _schur(self) -> Array:
        size = self._eliminated.shape[1]
        crossing = self.coupling.crossing if self.is_direct else self.coupling.crossing[:, :size]
        return np.asarray(self._rest[:size, :size].toarray() - _sandwich(crossing, self._eliminated))

    def _cholesky_holding(self, held: Array) -> Cholesky:
        return Cholesky.of(self._schur, np.pad(held, (0, len(self._schur) - len(held))))

    @cached_property
    def _cholesky(self) -> Cholesky:
        return self._cholesky_holding(self.held)

    def _other_spans(self) -> list[tuple[int, slice]]:
        spans, start = [], len(self.fixed)
        for g, blocks in enumerate(self.blocks):
            if g != self.coupling.lead:
                spans.append((g, slice(start, start := start + blocks.shape[0] * blocks.shape[1])))
        return spans

    def _solve_rest(self, vectors: Array, cholesky: Cholesky, accuracy: float = 1e-9) -> Array:
        """Columns of right-hand sides, each with its own run of conjugate gradients."""
        if self.is_direct:
            return cholesky.solve(vectors)
        crossing, n_fixed = self.coupling.crossing, len(self.fixed)

        def precondition(residual: Array) -> Array:
            others = (
                blocks_times(self.level_variances[g], residual[span]) for g, span in self._other_spans()
            )
            return np.vstack([cholesky.solve(residual[:n_fixed]), *others])

        solution, residual = np.zeros_like(vectors), vectors.copy()
        direction = precondition(residual)
        norm = first = (residual * direction).sum(axis=0)
        for _ in range(5000):
            if (norm <= accuracy**2 * first).all():
                return solution
            image = self._rest @ direction - crossing.T @ (self._lead_inverse @ (crossing @ direction))
            if ((curvature := (direction * image).sum(axis=0)) < 0).any():
                break
            length = norm / np.maximum(curvature, 1e-300)
            solution += length * direction
            residual -= length * image
            scaled = precondition(residual)
            previous, norm = norm, (residual * scaled).sum(axis=0)
            direction = scaled + norm / np.maximum(previous, 1e-300) * direction
        raise FitError(
            "The equations for the random effects are too ill-conditioned. Simplify the random terms."
        )

    def solve(self, vector: Array, accuracy: float = 1e-8) -> Array:
        """Also for a matrix with one vector in each column."""
        crossing = self.coupling.crossing
        lead, rest = self.coupling.apart(vector.reshape(len(vector), -1))
        rest = self._solve_rest(rest - crossing.T @ (self._lead_inverse @ lead), self._cholesky, accuracy)
        lead = self._lead_inverse @ (lead - crossing @ rest)
        start = self.coupling.lead_start
        return np.vstack([rest[:start], lead, rest[start:]]).reshape(vector.shape)

    @cached_property
    def inverse(self) -> Array:
        n_fixed = len(self.fixed)
        if self.is_direct:
            return self._cholesky.inverse[:n_fixed, :n_fixed]
        units = (np.eye(self._rest.shape[0], min(8, n_fixed - j), -j) for j in range(0, n_fixed, 8))
        inverse = np.hstack(
            [np.zeros((n_fixed, 0)), *(self._solve_rest(u, self._cholesky, 1e-5)[:n_fixed] for u in units)]
        )
        return np.asarray((inverse + inverse.T) / 2)

    def summed_variances(self, *, restricted: bool) -> list[Array]:
        """For each grouping, the sum over levels of their blocks of the inverse.

        Exact where the rest is factored; otherwise what the levels' own blocks leave out is estimated
        from seeded random probes. Unless `restricted`, the fixed parameters are taken as known.
        """
        cholesky = self._cholesky if restricted else self._cholesky_holding(np.ones(len(self.fixed), bool))
        lead, totals = self.coupling.lead, [each.sum(axis=0) for each in self.level_variances]
        each = len(totals[lead])
        if self.is_direct:
            inverse = cholesky.inverse
            for g, span in self._other_spans():
                totals[g] = np.einsum("lalb->ab", inverse[span, span].reshape(self.blocks[g].shape[:2] * 2))
            answers = [self._eliminated[a::each] for a in range(each)]
            totals[lead] += [[(inverse * _sandwich(a, b)).sum() for b in answers] for a in answers]
            return totals
        # With M the preconditioner and E[r r'] = M, E[(S⁻¹ r)(M⁻¹ r)'] is S⁻¹, with little noise as
        # M nears S.
        random, n_fixed = np.random.default_rng(0), len(self.fixed)
        probes = random.choice([-1.0, 1.0], (self._rest.shape[0], _PROBES))
        partners = np.zeros_like(probes)
        signs, probes[:n_fixed] = probes[: cholesky.free.sum()].copy(), 0.0
        probes[:n_fixed][cholesky.free] = cholesky.scale[:, None] * (cholesky.upper.T @ signs)
        partners[:n_fixed] = cholesky.solve(probes[:n_fixed])
        for g, span in self._other_spans():
            probes[span] = blocks_times(np.linalg.cholesky(self.blocks[g]), probes[span])
            partners[span] = blocks_times(self.level_variances[g], probes[span])
        solved = self._solve_rest(probes, cholesky, 1e-3)
        for g, span in self._other_spans():
            totals[g] += _summed_products(solved[span] - partners[span], partners[span], len(totals[g]))
        answers = [self._lead_inverse @ (self.coupling.crossing @ v) for v in (solved, partners)]
        totals[lead] += _summed_products(answers[0], answers[1], each)
        return totals

    def log_determinant(self, *, restricted: bool) -> float:
        """NaN where the rest is too large to factor."""
        if not self.is_direct:
            return float("nan")
        cholesky = self._cholesky if restricted else self._cholesky_holding(np.ones(len(self.fixed), bool))
        return float(np.linalg.slogdet(self.blocks[self.coupling.lead])[1].sum() + cholesky.log_determinant)


def _summed_products(left: Array, right: Array, each: int) -> Array:
    total = np.einsum("lak,lbk->ab", left.reshape(-1, each, _PROBES), right.reshape(-1, each, _PROBES))
    return np.asarray((total + total.T) / (2 * _PROBES))
