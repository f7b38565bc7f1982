"""Solves with the curvature H of a model with groupings, which is never one dense matrix.

As in lme4, a level's effects are u = Λv, where ΛΛ' is their covariance relative to the dispersion and v
is *spherical*. Let T be block-diagonal, with I for the fixed parameters and Λ for each level. What is
factored is M = T'HT + I, where the fixed parameters have their own penalty in place of I. It stays well
conditioned as a covariance becomes singular, where H + (ΛΛ')⁻¹ would not.

The *lead* is the grouping with the most effects. The *rest* are the fixed parameters, followed by the
effects of the other groupings. In that order,

    M = [[A, C], [C', E]],    S = E − C'A⁻¹C.

A is block-diagonal, so the lead is eliminated exactly. That leaves the Schur complement S. If it is small
it is factored, and the solve is *direct*. Otherwise it is solved by conjugate gradients. Each level's own
block preconditions them; or where that proves slow, the graphs of `laplacians.py`.

Below, q is the number of effects of a level, and k the number of vectors that are handled at once.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from talglm._types import Array
from talglm.optimize.linalg.block_diagonal import blocks_times, congruent, inverted, repeated_block_times
from talglm.optimize.linalg.cholesky import Cholesky
from talglm.optimize.linalg.conjugate import Product, conjugate_gradients, solve_if_quick
from talglm.optimize.linalg.coupling import Coupling
from talglm.optimize.linalg.dense_or_sparse import as_dense, cross_product
from talglm.optimize.linalg.preconditioners import Preconditioner, RestGrouping, SharedChanges

_MOST_FACTORED = 3000  # effects outside the lead; factoring that many takes a few tenths of a second
_MOST_SCHUR_PRODUCTS = 3e8  # multiplications to form the complement; about a second
_FEW_PAIRS = 1 << 21  # cells of the pairs of levels that are always gathered
_PAIRS_PER_EFFECT = 8  # so many cells are also gathered, being in proportion to the model itself
_ROUNDING = 1e-7  # the relative error of a direct solve
_ITERATED_ROUNDING = 1e-4  # that of an iterated one, which Newton's next step makes up for
_INVERSE_ACCURACY = 1e-5  # an error enters a variance squared
WITHIN_ACCURACY = 1e-7  # of the solves for the within matrix, whose error is the square of this
AT_ONCE = 8  # columns of the inverse; each takes vectors over the lead's levels


def cells_worth_gathering(sizes: Sequence[int]) -> int:
    """Return how many cells between pairs of levels the driver should hold, at most.

    `sizes` has each grouping's number of effects. The answer is a few cells for each effect, or else as many
    as could be factored.
    """
    may_factor = sum(sizes) - max(sizes) <= _MOST_FACTORED
    factored = math.isqrt(int(_MOST_SCHUR_PRODUCTS * max(sizes))) if may_factor else 0
    return max(_FEW_PAIRS, _PAIRS_PER_EFFECT * sum(sizes), factored)


@dataclass(frozen=True)
class MixedFactor:
    """A factorisation of M. Its subclasses add what random effects, or absorbed ones, need beside solves."""

    coupling: Coupling  # the parts of H that are off its block diagonal
    fixed: Array  # (fixed, fixed): the fixed parameters' block of H, with their penalty added
    blocks: tuple[Array, ...]  # by grouping, (levels, q, q): Λ'BΛ + I, where B is a level's block of H
    frozen: Array  # (fixed,): the parameters that no solve moves
    roots: tuple[Array, ...]  # by grouping, (q, q): Λ
    has_mended_levels: bool = False  # some level's block was not positive definite, and has been made so
    n_absorbed: int = 0  # the first groupings, which have Λ = 1 and no I in M

    @property
    def rounding(self) -> float:
        """Return about the relative error of a solve. Conjugate gradients stop at a tenth of this."""
        return _ROUNDING if self.is_direct else _ITERATED_ROUNDING

    @property
    def is_damped(self) -> bool:
        """Return whether the matrix is known to have been changed to make it positive definite."""
        return self.has_mended_levels

    @cached_property
    def is_direct(self) -> bool:
        """Return whether S is small enough to be formed and factored."""
        if self.coupling.pairs:
            return False
        n_other_effects = self.coupling.n_rest - len(self.fixed)
        crossing = self.coupling.crossing
        products = (np.diff(crossing.indptr).astype(float) ** 2).sum() if sparse.issparse(crossing) else 0
        is_small = n_other_effects <= _MOST_FACTORED and products <= _MOST_SCHUR_PRODUCTS
        return bool(n_other_effects == 0 or is_small)

    @cached_property
    def block_inverses(self) -> tuple[Array, ...]:
        """Return (Λ'BΛ + I)⁻¹ for each level: by grouping, (levels, q, q)."""
        return tuple(map(inverted, self.blocks))

    @cached_property
    def level_variances(self) -> tuple[Array, ...]:
        """Return Λ(Λ'BΛ + I)⁻¹Λ', the covariance of each level's u were all other parameters known."""
        by_grouping = zip(self.block_inverses, self.roots, strict=True)
        return tuple(congruent(inverses, root.T) for inverses, root in by_grouping)

    def solve(self, vector: Array) -> Array:
        """Return (H + (ΛΛ')⁻¹)⁻¹ vector = T M⁻¹ T' vector, for shape (parameters,) or (parameters, k)."""
        spherical = self.to_spherical(vector.reshape(len(vector), -1))
        solved = self.solve_spherical(spherical, self.rounding / 10)
        return self.from_spherical(solved).reshape(vector.shape)

    def solve_spherical(self, vectors: Array, accuracy: float) -> Array:
        """Return M⁻¹ vectors, with shape (parameters, k).

        For right-hand sides (a, b), the rest's part is x = S⁻¹(b − C'A⁻¹a), and the lead's A⁻¹a − A⁻¹Cx.
        """
        lead, rest = self.coupling.apart(vectors)
        solve_rest = self._rest_solver(self._cholesky, accuracy)
        rest = solve_rest(rest - self._lead_to_rest(lead))
        lead = blocks_times(self.block_inverses[self.coupling.lead], lead) - self._rest_to_lead(rest)
        return self.coupling.together(lead, rest)

    def to_spherical(self, gradient: Array) -> Array:
        """Return T' gradient, which turns a gradient in the effects u into one in v."""
        return self._times_roots(gradient, transposed=True)

    def from_spherical(self, parameters: Array) -> Array:
        """Return T parameters, which turns spherical effects v into the effects u."""
        return self._times_roots(parameters, transposed=False)

    @cached_property
    def inverse(self) -> Array:
        """Return the fixed parameters' block of M⁻¹, with shape (fixed, fixed)."""
        n_fixed = len(self.fixed)
        if self.is_direct:
            return self._cholesky.inverse[:n_fixed, :n_fixed]
        solve_rest = self._rest_solver(self._cholesky, _INVERSE_ACCURACY)
        columns = [np.zeros((n_fixed, 0))]
        for start in range(0, n_fixed, AT_ONCE):
            units = np.eye(self.coupling.n_rest, min(AT_ONCE, n_fixed - start), -start)
            columns.append(solve_rest(units)[:n_fixed])
        inverse = np.hstack(columns)
        return np.asarray((inverse + inverse.T) / 2)

    @property
    def inverse_root(self) -> Array:
        """Return an L with L L' = `inverse`, with shape (fixed, free)."""
        factor = Cholesky.of(self.inverse, self.frozen)
        root = np.zeros((len(self.frozen), len(factor.upper)))
        root[factor.free] = (factor.upper * factor.scale).T
        return root

    @cached_property
    def within(self) -> Array:
        """Return the fixed parameters' block of M with all effects eliminated, with shape (fixed, fixed).

        It is R'SR, with R the `_residuals`. In that form their errors enter only squared.
        """
        n_fixed = len(self.fixed)
        if not (self._spans and n_fixed):
            return self._schur[:n_fixed, :n_fixed]
        residuals = self._residuals
        within = np.hstack([residuals.T @ self._schur_times(batch) for batch in _in_batches(residuals)])
        return np.asarray((within + within.T) / 2)

    @cached_property
    def _residuals(self) -> Array:
        """Return a unit step in each fixed parameter, with the effects that best undo it: (rest, fixed)."""
        steps = np.eye(self.coupling.n_rest, len(self.fixed))
        if self._spans and steps.size:
            solve_effects = self._rest_solver(self._cholesky_of_effects, WITHIN_ACCURACY)
            for batch in _in_batches(steps):
                batch -= solve_effects(self._schur_times(batch))
        return steps

    def places_in_rest(self) -> dict[int, Array]:
        """Return, for each grouping but the lead, its effects' indices among the rest: (levels, q)."""
        return {
            g: np.arange(span.start, span.stop).reshape(len(self.blocks[g]), -1)
            for g, span in self._spans.items()
        }

    @cached_property
    def _spans(self) -> dict[int, slice]:
        """Return, for each grouping but the lead, the slice of the rest that holds its effects."""
        spans = {}
        start = len(self.fixed)
        for g, blocks in enumerate(self.blocks):
            if g != self.coupling.lead:
                stop = start + blocks.shape[0] * blocks.shape[1]
                spans[g] = slice(start, stop)
                start = stop
        return spans

    def _times_roots(self, vectors: Array, *, transposed: bool) -> Array:
        """Return T vectors, or T' vectors, where they have a row for every parameter."""
        lead, rest = self.coupling.apart(vectors)
        root = self.roots[self.coupling.lead]
        lead = repeated_block_times(root.T if transposed else root, lead)
        return self.coupling.together(lead, self._rest_times_roots(rest, transposed=transposed))

    def _rest_times_roots(self, rest: Array, *, transposed: bool = False) -> Array:
        """Return T rest, or T' rest, with only the rest's part of T."""
        product = rest.copy()
        for g, span in self._spans.items():
            root = self.roots[g].T if transposed else self.roots[g]
            product[span] = repeated_block_times(root, rest[span])
        return product

    @cached_property
    def _lead_response(self) -> Array:
        """Return (Λ'BΛ + I)⁻¹Λ' for each lead level, which takes a gradient in its u to a change of its v."""
        inverses = self.block_inverses[self.coupling.lead]
        root = self.roots[self.coupling.lead]
        return np.asarray(inverses.reshape(-1, len(root)) @ root.T).reshape(inverses.shape)

    def _rest_to_lead(self, rest: Array) -> Array:
        """Return A⁻¹C rest: how far the lead's spherical effects give way to a change in the rest."""
        gradient = self.coupling.to_lead(self._rest_times_roots(rest))
        return np.asarray(blocks_times(self._lead_response, gradient))

    def _lead_to_rest(self, lead: Array) -> Array:
        """Return C'A⁻¹ lead: what eliminating the lead takes from the rest's right-hand side."""
        effects = blocks_times(self._lead_response.transpose(0, 2, 1), lead)
        return self._rest_times_roots(self.coupling.to_rest(effects), transposed=True)

    @cached_property
    def _schur(self) -> Array:
        """Return S as a dense matrix; or only its block of the fixed parameters, unless direct."""
        n_fixed = len(self.fixed)
        crossing = self.coupling.crossing if self.is_direct else self.coupling.crossing[:, :n_fixed]
        schur = -cross_product(crossing, blocks_times(self.level_variances[self.coupling.lead], crossing))
        schur[:n_fixed, :n_fixed] += self.fixed
        if len(schur) == n_fixed:
            return schur
        schur += as_dense(self.coupling.others)
        schur = self._rest_times_roots(schur, transposed=True)  # T' on one side, and then on the other
        schur = self._rest_times_roots(schur.T, transposed=True)
        for g, places in self.places_in_rest().items():
            schur[places[:, :, None], places[:, None, :]] += self.blocks[g]
        return schur

    def _schur_times(self, rest: Array) -> Array:
        """Return S rest, with shape (rest, k), without forming S."""
        coupling, n_fixed = self.coupling, len(self.fixed)
        rest_effects = self._rest_times_roots(rest)
        lead_effects = blocks_times(self.level_variances[coupling.lead], coupling.to_lead(-rest_effects))
        image = self._rest_times_roots(coupling.to_rest(lead_effects, rest_effects), transposed=True)
        image[:n_fixed] += self.fixed @ rest[:n_fixed]
        for g, span in self._spans.items():
            image[span] += blocks_times(self.blocks[g], rest[span])
        return image

    @cached_property
    def _cholesky(self) -> Cholesky:
        """Return the factor of `_schur`, without the frozen parameters."""
        return self._cholesky_without(self.frozen)

    @cached_property
    def _cholesky_of_effects(self) -> Cholesky:
        """Return the factor of `_schur`, with all the fixed parameters taken as known."""
        return self._cholesky_without(np.ones(len(self.fixed), bool))

    def _cholesky_without(self, frozen: Array) -> Cholesky:
        return Cholesky.of(self._schur, np.append(frozen, np.zeros(len(self._schur) - len(frozen), bool)))

    def _rest_solver(self, cholesky: Cholesky, accuracy: float) -> Product:
        """Return a function that multiplies by S⁻¹, and freezes what this factor of `_schur` freezes."""
        return cholesky.solve if self.is_direct else partial(self._iterate, cholesky, accuracy)

    def _iterate(self, cholesky: Cholesky, accuracy: float, rest: Array) -> Array:
        """Return S⁻¹ rest by conjugate gradients. Once a solve has proved slow, all use the graphs."""
        graphs = self.coupling.graphs
        assert graphs  # with one grouping, the solve is direct
        if graphs.groupings and not graphs.are_needed:
            by_blocks = self._preconditioned(self._by_blocks, cholesky)
            solution = solve_if_quick(self._schur_times, by_blocks, rest, accuracy)
            if solution is not None:
                return solution
            graphs.are_needed = True
        best = self._by_graphs if graphs.are_needed else self._by_blocks
        return conjugate_gradients(self._schur_times, self._preconditioned(best, cholesky), rest, accuracy)

    def _preconditioned(self, preconditioner: Preconditioner, cholesky: Cholesky) -> Product:
        """Return a function that multiplies by an approximation of S⁻¹."""
        return preconditioner.corrected(self._shared_changes, self._schur, cholesky)

    @cached_property
    def _by_blocks(self) -> Preconditioner:
        """Return the P that has the fixed parameters' block and each level's own."""
        groupings = {
            g: RestGrouping(span, self.blocks[g], self.block_inverses[g], self.roots[g])
            for g, span in self._spans.items()
        }
        return Preconditioner.by_blocks(groupings)

    @cached_property
    def _by_graphs(self) -> Preconditioner:
        assert self.coupling.graphs
        return Preconditioner.by_graphs(self._by_blocks.groupings, self.coupling.graphs, self._shared_changes)

    @cached_property
    def _shared_changes(self) -> SharedChanges:
        return SharedChanges.of(len(self.fixed), self._by_blocks.groupings.values(), self._schur_times)


def _in_batches(matrix: Array) -> list[Array]:
    """Return views of a few columns each, since each column takes vectors over the lead's levels."""
    return np.split(matrix, range(AT_ONCE, matrix.shape[1], AT_ONCE), axis=1)
