"""Turns a suspicious step into a direction of recession, and proves it on the rows.

Rows that the direction pushes towards a perfect fit are set aside. The direction is projected onto what the
others, the *rest*, leave open, and tried again. It is proved once the rest's null vectors move none of its
rows beyond rounding, and the projection changes nothing. Neither test depends on a column's units.

A column is *open* if the rest do not determine its coefficient. `dependence.py` defines inflations, null
vectors, moves and pulls, and `kernels/reducers/recession_sums.py` has the pass that tries a direction.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from talglm._types import Array
from talglm.kernels.design import DesignReducer
from talglm.kernels.reducers.recession_sums import Recession, take_pulls
from talglm.kernels.reducers.whitening import WhitenedDerivatives
from talglm.kernels.request import Requests
from talglm.kernels.sums import Sums
from talglm.optimize.checks.dependence import CHANCE, Dependence
from talglm.optimize.checks.rank import rounding_of_origins
from talglm.optimize.objective.blocks import Penalty, Ridge
from talglm.optimize.objective.curvature import take_curvature
from talglm.optimize.objective.quadratic import QuadraticModel

_ILL_CONDITIONED = 1e7  # an inflation from which the null vectors' errors could pass for entries
_UNCHANGED = 1e-3  # of the slowest receding row's growth: a projection that moves rows less changes nothing
_NOTHING_LEFT = 1e-4  # of the receding rows' total growth; Newton's step moves a separated row by about 1
_LEAST_NEGLIGIBLE = 1e-10  # of a null vector's largest term on the rest, if that is well conditioned
_MOST_NEGLIGIBLE = 1e-7  # the same, if it is ill conditioned
_SOLVE_ERROR = 1e-13  # of such a term, for each unit of inflation


class Proof(NamedTuple):
    """A direction of recession, and what the other rows leave open."""

    recession: Array  # it moves the slowest of its rows by 1
    n_rows: int
    open_columns: Array
    vectors: Array  # a null vector for each of those
    is_complete: bool  # there are no other rows


class _Attempt(NamedTuple):
    """What one pass shows of a direction."""

    asked: Recession
    sums: Sums
    rest: Dependence
    pulls: Array  # of the direction, of each probe, and of the receding rows


@dataclass(frozen=True)
class Prover:
    """Looks for a direction of recession that the model does not know yet."""

    model: QuadraticModel
    candidates: Array  # the fixed parameters that may take part
    penalty: Penalty  # with all else that forbids a direction
    known: Array | None  # a direction that is proved already, whose rows are set aside

    @classmethod
    def of(
        cls, model: QuadraticModel, aliased: Array, known: Array | None, unseen: Array | None, step: Array
    ) -> "Prover":
        """Return the prover of a step. `unseen` is the information of rows that the objective lacks."""
        candidates = ~aliased
        if model.penalty.lasso is not None:
            candidates &= model.penalty.lasso == 0
        if model.objective.family.estimates_theta:
            candidates[0] = False
        layout = model.objective.layout.unpenalised
        quadratic = model.penalty.quadratic
        if unseen is not None:
            quadratic = sparse.csr_array(quadratic + unseen)
        bounds = model.penalty.bounds
        if bounds is not None:  # those that the step does not move away from must stay as they are
            fixed = step[: len(candidates)]
            rounding = bounds.rounding(np.abs(fixed) + np.abs(model.parameters[: len(fixed)]))
            rows = bounds[bounds.rows @ fixed <= rounding].rows
            quadratic = sparse.csr_array(quadratic + rows.T @ rows)
        return cls(model, candidates, Penalty(layout, (Ridge(slice(layout.n_fixed), quadratic),)), known)

    def prove(
        self, step: Array, most_passes: int, *extra: DesignReducer
    ) -> Requests[tuple[Proof | None, Sums]]:
        """Return the proof, if the step leads to one; and the first pass's sums, with the `extra`."""
        direction = step[: self.penalty.layout.size].copy()
        direction[: len(self.candidates)] *= self.candidates
        asked = Recession(self.model.objective.layout, direction, known=self.known)
        attempt = first = yield from self._attempt(asked, extra)
        probed = None  # the open columns that the attempt's probes are for
        for passes in range(1, most_passes + 1):
            if not self._is_promising(attempt):
                break
            rest = attempt.rest
            projected = self._projected(attempt)
            if abs(attempt.pulls[-1] @ projected) < _NOTHING_LEFT:
                break
            is_null = self._is_null(attempt, probed)
            is_unchanged = self._is_unchanged(attempt, projected)
            if is_null and is_unchanged:
                return self._proof(attempt, projected), first.sums
            is_stuck = is_null is False and is_unchanged and not self._can_whiten
            if is_stuck or passes == most_passes:
                break
            asked = replace(attempt.asked, direction=projected, probes=rest.probes)
            if is_null is False and self._can_whiten:
                asked = replace(asked, probes=(), whitening=rest.whitened())
            probed = rest.found.dependent
            attempt = yield from self._attempt(asked)
        return None, first.sums

    @property
    def _can_whiten(self) -> bool:
        """Return whether the rest may be summed in whitened columns: with classes, only if the fit is."""
        is_whitened = isinstance(self.model.evaluation.asked, WhitenedDerivatives)
        return is_whitened or not self.model.objective.family.has_classes

    def _attempt(self, asked: Recession, extra: tuple[DesignReducer, ...] = ()) -> Requests[_Attempt]:
        """Make one pass that tries a direction, and return what it shows."""
        layout, model = self.penalty.layout, self.model
        sums = yield from model.objective.reduce([asked, *extra], "separation")
        curvature = take_curvature(layout, sums, "rest", asked.whitening)
        origins = rounding_of_origins(model, model.evaluation.summary.weight)
        rest = Dependence(curvature, self.penalty, self.candidates, origins)
        return _Attempt(asked, sums, rest, take_pulls(layout, sums))

    def _is_promising(self, attempt: _Attempt) -> bool:
        """Return whether more rows could be separated than are known to be."""
        if not np.isfinite(attempt.sums["slowest"].value):  # no row recedes
            return False
        if self.penalty.layout.is_absorbed:  # its effects may do it by themselves
            return True
        return bool((attempt.rest.found.dependent & ~self.model.frozen).any())

    def _projected(self, attempt: _Attempt) -> Array:
        """Return the direction less the part that moves the rest, with its open columns as they were."""
        direction, rest = attempt.asked.direction, attempt.rest
        open_columns = rest.found.dependent
        pull = attempt.pulls[0] + self.penalty.times(direction)
        projected = direction - rest.correction(pull, open_columns)
        # A receding row with a huge value would magnify the rounding errors in the other columns.
        projected[: len(open_columns)] *= self._null_vectors(rest).any(axis=1)
        return np.asarray(projected)

    def _is_null(self, attempt: _Attempt, probed: Array | None) -> bool | None:
        """Return whether the rest's null vectors are true and accurate ones; None if that needs probes."""
        rest, moves = attempt.rest, attempt.sums["moves"]
        open_columns, _, worst = rest.found
        if open_columns.any() and worst > _ILL_CONDITIONED and self._can_whiten:
            return False
        if rest.whitening or not rest.probes:
            return True
        if attempt.asked.probes and probed is not None and np.array_equal(probed, open_columns):
            return rest.are_still(moves[1:], attempt.pulls[1:-1], open_columns)
        if open_columns.sum() == 1 and not self.penalty.layout.is_absorbed:  # the direction is its own probe
            allowed = rest.allowed @ np.abs(rest.found.vectors @ attempt.asked.direction[open_columns])
            if moves[0] < CHANCE * allowed**2:
                return True
        return None

    def _is_unchanged(self, attempt: _Attempt, projected: Array) -> bool:
        """Return whether the projection leaves the receding rows as they were, and the rest are still."""
        n_fixed = len(self.candidates)
        change = np.abs(projected - attempt.asked.direction)
        move = change[:n_fixed] @ self.model.evaluation.magnitudes + change[n_fixed:].max(initial=0.0)
        typical_of_rest = np.sqrt(attempt.sums["moves"][0] / self.model.evaluation.summary.weight)
        return bool(max(move, typical_of_rest) <= _UNCHANGED * min(-attempt.sums["slowest"].value, 1.0))

    def _null_vectors(self, rest: Dependence) -> Array:
        """Return the rest's null vectors, of shape (fixed, open), without entries that are rounding."""
        open_columns, vectors, worst = rest.found
        if rest.whitening:
            negligible = _MOST_NEGLIGIBLE
        else:
            negligible = np.clip(_SOLVE_ERROR * worst, _LEAST_NEGLIGIBLE, _MOST_NEGLIGIBLE)
        lengths = np.sqrt(rest.lengths**2 + np.abs(self.penalty.quadratic.diagonal()))
        terms = np.abs(vectors) * lengths[:, None]
        vectors = np.where(terms < negligible * terms.max(axis=0, initial=0.0), 0.0, vectors)
        vectors[open_columns] = np.eye(open_columns.sum())
        return vectors

    def _proof(self, attempt: _Attempt, projected: Array) -> Proof:
        """Return the proof for a projected direction that has passed both tests, joined to any known one."""
        rest, sums = attempt.rest, attempt.sums
        open_columns = rest.found.dependent
        vectors = self._null_vectors(rest)
        is_complete = not sums["resting"] and not self.penalty.quadratic.nnz
        slowest = -sums["slowest"].value
        recession = projected / slowest
        if self.known is not None:  # enough of it to keep its own rows moving by 1
            recession[: len(self.known)] += (1 + sums["drag"].value / slowest) * self.known
        return Proof(recession, sums["separated rows"], open_columns, vectors, is_complete)
