"""Linear inequalities A b ≥ c, and the minimum of a quadratic model that meets them."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from talglm._types import Array
from talglm.optimize.linalg.active_set import Kinks, minimum_with_kinks

_ROUNDING = 1e-14  # of the terms that a slack is the sum of
_STEEP = 1e8  # times the largest breach: with such a slope on each, the nearest point has none


class Minimum(NamedTuple):
    """The step to a minimum, and what any inequalities do there."""

    step: Array
    is_tight: Array = np.zeros(0, bool)  # (m,)
    push: Array | float = 0.0  # (p,): the part of the gradient that they, and a lasso beside them, balance


@dataclass(frozen=True)
class Inequalities:
    """The conditions rows @ b ≥ limits. One that holds with equality is *tight*."""

    rows: Any  # (m, p), sparse
    limits: Array  # (m,)

    @classmethod
    def joined(cls, parts: list["Inequalities"]) -> "Inequalities":
        """Return the conditions of all the parts, in their order."""
        rows = sparse.vstack([part.rows for part in parts], format="csr")
        return cls(rows, np.concatenate([part.limits for part in parts]))

    def __getitem__(self, mask: Array) -> "Inequalities":
        return Inequalities(self.rows[np.flatnonzero(mask)], self.limits[mask])

    def slack(self, point: Array) -> Array:
        """Return by how much each condition holds. The point may have further entries, which have none."""
        return np.asarray(self.rows @ point[: self.rows.shape[1]] - self.limits)

    def rounding(self, point: Array) -> Array:
        """Return how far rounding may move each slack at that point."""
        return np.asarray(_ROUNDING * (abs(self.rows) @ np.abs(point[: self.rows.shape[1]])))

    def allow(self, point: Array) -> bool:
        """Return whether the point meets every condition, but for rounding."""
        return bool((self.slack(point) >= -self.rounding(point)).all())

    def are_tight(self, point: Array) -> Array:
        """Return which conditions hold with equality, but for rounding, at a point that is allowed."""
        return self.slack(point) <= self.rounding(point)

    def nearest(self, point: Array) -> Array:
        """Return the nearest point that meets every condition."""
        if self.allow(point):
            return point
        size, slack = self.rows.shape[1], self.slack(point)
        kinks = Kinks(self.rows, slack, np.full(len(slack), _STEEP * slack.min()), np.zeros(len(slack)))
        corner = minimum_with_kinks(np.eye(size), np.zeros(size), kinks)
        return np.append(self[corner.is_working].snapped(point[:size] + corner.step), point[size:])

    def minimum(self, root: Array, gradient: Array, start: Array, lasso: Array | None = None) -> Minimum:
        """Return the minimum of gradient'd + d'Hd / 2 + lasso'|start + d|, from a start that is allowed.

        `root` is a T of shape (p, free) with T T' = H⁻¹, whose rows for frozen parameters are zero.
        """
        strengths = np.zeros(len(start)) if lasso is None else lasso
        zeros = Inequalities(sparse.eye_array(len(start), format="csr"), np.zeros(len(start)))
        both = Inequalities.joined([self, zeros[strengths > 0]])
        slack, of_lasso = self.slack(start), strengths[strengths > 0]
        kinks = Kinks(
            both.rows,
            slack=np.append(np.where(self.are_tight(start), 0.0, slack), start[strengths > 0]),
            below=np.append(np.full(len(slack), -np.inf), -of_lasso),
            above=np.append(np.zeros(len(slack)), of_lasso),
        )
        corner = minimum_with_kinks(root, gradient, kinks)
        end = both[corner.is_working].snapped(start + corner.step, frozen=np.asarray(~root.any(axis=1)))
        is_tight = corner.is_working[: len(slack)] | self.are_tight(end)
        return Minimum(end - start, is_tight, -corner.slopes @ both.rows)

    def snapped(self, point: Array, frozen: Array | bool = False) -> Array:
        """Return a point that makes these conditions tight to the bit, from one that does but for rounding.

        That is possible for a bound on one entry, and for a tie between two. Any other row stays as it is.
        """
        point = point.copy()
        counts = np.diff(self.rows.indptr)
        is_settled = np.zeros(len(point), bool) | frozen
        for row in np.flatnonzero(counts == 1):
            (place,), (weight,) = self._entries(row)
            point[place] = self.limits[row] / weight + 0.0  # which makes −0 into 0
            is_settled[place] = True
        # Ties form chains. A settled value is passed along them both ways, before any other is chosen.
        ties = np.flatnonzero(counts == 2)
        for may_choose, rows in ((False, ties), (False, ties[::-1]), (True, ties)):
            for row in rows:
                places, weights = self._entries(row)
                n_settled = is_settled[places].sum()
                if n_settled == 1 or (n_settled == 0 and may_choose):
                    known = int(is_settled[places[1]])
                    rest = self.limits[row] - weights[known] * point[places[known]]
                    point[places[1 - known]] = rest / weights[1 - known] + 0.0
                    is_settled[places] = True
        return point

    def _entries(self, row: int | np.integer) -> tuple[Array, Array]:
        """Return the places and the values of a row's nonzero entries."""
        span = slice(*self.rows.indptr[row : row + 2])
        return self.rows.indices[span], self.rows.data[span]
