"""Minimises |u|² / 2 + q'u plus some kinks, by the primal active-set method (Nocedal and Wright, §16.5).

A *kink* is a convex function of one row's slack s. It has one slope where s is negative, and another where it
is positive: −λ and λ for a lasso, or −∞ and 0 for a bound. The *working set* are independent rows that are
held at their kinks. Each turn steps towards the minimum on their face. If another row reaches its kink on the
way, it joins the set. If not, a row whose multiplier is beyond its slopes leaves it; or none does, and the
minimum is found.

A step d of the model's parameters is T u, where T T' is the inverse curvature. So the rows A become B = A T.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from talglm._types import Array
from talglm.errors import FitError

_TURNS_PER_ROW = 50  # one or two are usual
_DEPENDENT = 1e-9  # of a row's length: if the working set leaves no more of it, it repeats them
_ROUNDING = 1e-13  # of the gradient's terms: a row whose leaving would give no longer a step stays


class Kinks(NamedTuple):
    """Some rows, with the slack of each where the step is zero, and its two slopes."""

    rows: Any  # (m, p), sparse: A
    slack: Array
    below: Array  # the slope where the slack is negative; it is finite, unless the slack is not negative
    above: Array


class Corner(NamedTuple):
    """A minimum, with the kinks that hold it there."""

    step: Array  # (p,): d
    is_working: Array  # (m,)
    slopes: Array  # (m,): of each kink there, so that the gradient plus A' slopes is zero


class _Span:
    """A QR factorisation of some vectors, to which one can be added, or from which one can be taken."""

    def __init__(self, vectors: Array) -> None:
        self.q, self.r = scipy.linalg.qr(vectors.T)

    def add(self, vector: Array) -> None:
        """Put a vector after the others."""
        self.q, self.r = scipy.linalg.qr_insert(self.q, self.r, vector, self.r.shape[1], "col")

    def remove(self, place: int) -> None:
        """Take out the vector at that place."""
        self.q, self.r = scipy.linalg.qr_delete(self.q, self.r, place, which="col")

    @property
    def complement(self) -> Array:
        """An orthonormal basis of all that is orthogonal to the vectors, as columns."""
        return np.asarray(self.q[:, self.r.shape[1] :])

    def coefficients(self, vector: Array) -> Array:
        """Return the combination of the vectors that is nearest to another."""
        count = self.r.shape[1]
        return np.asarray(scipy.linalg.solve_triangular(self.r[:count], vector @ self.q[:, :count]))

    def distance(self, place: int) -> float:
        """Return how far the vector at that place is from the span of the others."""
        count = self.r.shape[1]
        unit = np.eye(1, count, place)[0]
        return float(1 / np.linalg.norm(scipy.linalg.solve_triangular(self.r[:count], unit, trans="T")))


def independent_rows(rows: Array) -> Array:
    """Return the places of as many rows as are linearly independent, in order."""
    places = np.flatnonzero(rows.any(axis=1))
    if not len(places):
        return places
    unit = rows[places] / np.linalg.norm(rows[places], axis=1, keepdims=True)
    triangle, order = scipy.linalg.qr(unit.T, mode="r", pivoting=True)
    rank = np.count_nonzero(np.abs(np.diag(triangle)) > _DEPENDENT)
    return np.sort(places[order[:rank]])


def minimum_with_kinks(root: Array, gradient: Array, kinks: Kinks) -> Corner:
    """Return the minimum of gradient'd + d'Hd / 2 plus the kinks, given the root T, of shape (p, free).

    A parameter whose row of T is zero is frozen.
    """
    is_involved = (abs(kinks.rows).sum(axis=0) > 0) & root.any(axis=1)
    rows = kinks.rows[:, np.flatnonzero(is_involved)].toarray()
    # Only the part of u that moves those parameters meets a kink. The rest goes straight to its minimum.
    basis, triangle = np.linalg.qr(root[is_involved].T)
    pull = gradient @ root
    search = _Search(rows, rows @ triangle.T, pull @ basis, kinks)
    slopes = search.run()
    rest = basis @ (pull @ basis) - pull
    step = root @ (basis @ search.point)
    step[~is_involved] += root[~is_involved] @ rest
    return Corner(step, np.isin(np.arange(len(rows)), search.working), slopes)


class _Search:
    """The state of the method. Dependence is judged in A, since B may be very ill conditioned."""

    def __init__(self, rows: Array, whitened: Array, pull: Array, kinks: Kinks) -> None:
        self.rows, self.whitened, self.pull, self.kinks = rows, whitened, pull, kinks  # A, B and q
        self.lengths = np.linalg.norm(rows, axis=1)
        self.point = np.zeros(len(pull))  # u
        self.slack = kinks.slack.copy()
        self.is_above = self.slack >= 0  # the side whose slope a row has, while it is not working
        self.working: list[int] = independent_rows(rows * (self.slack == 0)[:, None]).tolist()
        self.in_rows, self.in_whitened = _Span(rows[self.working]), _Span(whitened[self.working])
        self.is_stalled = False  # the last step had no length

    def run(self) -> Array:
        """Go to the minimum, and return each kink's slope there."""
        for _ in range(_TURNS_PER_ROW * (len(self.rows) + 1)):
            if not self._step():
                continue
            slopes = self._slopes()
            slopes[self.working] = -self.in_whitened.coefficients(self._gradient())
            if not self._release(slopes):
                return slopes
        raise FitError(
            "The optimum within the bounds was not found, since the columns are too nearly collinear. "
            "Drop some, or add a ridge penalty."
        )

    def _slopes(self) -> Array:
        """Return the slope of each row on its side, or zero if it is working."""
        slopes = np.where(self.is_above, self.kinks.above, self.kinks.below)
        slopes[self.working] = 0.0
        return slopes

    def _gradient(self) -> Array:
        return np.asarray(self.point + self.pull + self._slopes() @ self.whitened)

    def _step(self) -> bool:
        """Step to the minimum on the face and return True, or else as far as a kink, which joins the set."""
        face = self.in_whitened.complement
        step = -face @ (self._gradient() @ face)
        rates = self.whitened @ step
        rates[self.working] = 0.0
        approaching = np.flatnonzero(np.where(self.is_above, rates < 0, rates > 0))
        lengths = np.maximum(-self.slack[approaching] / rates[approaching], 0.0)
        blocking, length = None, 1.0
        for place in np.argsort(lengths, kind="stable")[: np.count_nonzero(lengths < 1)]:
            row = int(approaching[place])
            if np.linalg.norm(self.rows[row] @ self.in_rows.complement) > _DEPENDENT * self.lengths[row]:
                blocking, length = row, lengths[place]
                break
            rates[row] = 0.0  # it repeats the working set, so its rate is rounding
        self.point += length * step
        self.slack += length * rates
        if blocking is None:
            self.is_stalled &= not step.any()
            return True
        self.is_stalled = length == 0
        self.slack[blocking] = 0.0
        self.working.append(blocking)
        self.in_rows.add(self.rows[blocking])
        self.in_whitened.add(self.whitened[blocking])
        return False

    def _release(self, slopes: Array) -> bool:
        """Take the row whose slope is furthest beyond its own two out of the set. Return False if none is.

        While steps have no length, the first such row is taken, so that they cannot cycle (Bland's rule).
        """
        working = np.array(self.working, int)
        excess = np.maximum(slopes - self.kinks.above, self.kinks.below - slopes)[working]
        urgency = -working if self.is_stalled else excess * np.linalg.norm(self.whitened[working], axis=1)
        terms = np.abs(self.point) + np.abs(self.pull) + np.abs(self._slopes()) @ np.abs(self.whitened)
        least_step = _ROUNDING * np.linalg.norm(terms)
        for place in np.argsort(-urgency, kind="stable"):
            if excess[place] > 0 and excess[place] * self.in_whitened.distance(place) > least_step:
                row = self.working.pop(place)
                self.is_above[row] = slopes[row] > self.kinks.above[row]
                self.in_rows.remove(place)
                self.in_whitened.remove(place)
                return True
        return False
