"""The curvatures that a path's fits borrow.

They are summed once, by fold, at a few strengths: the *anchors*. Any other strength interpolates between them
by its *place*: how far the working weights have changed along the path by then, as the pilot sample shows.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from talglm._types import TINY, Array
from talglm.kernels.reducers.derivatives import EXPECTED, Derivatives
from talglm.kernels.reducers.gradients import ByFold
from talglm.kernels.reducers.information import take_information
from talglm.kernels.request import Requests
from talglm.kernels.sums import Sums
from talglm.optimize.batch.penalty_path.pilot_path import NEAR_CHANGE
from talglm.optimize.batch.pool import MOST_SUMS_BYTES, Point, Pool
from talglm.optimize.batch.pooled_fits import Borrowed, Pooled

_MOST_ANCHORS = 8
_SCORE_SHARE = 0.02  # the error that a held-out deviance may have, as a share of its own noise


@dataclass(frozen=True)
class Anchors:
    """Each fold's curvature at a few places on the path, and its sum of working weights there."""

    places: list[float]
    curvatures: list[dict[int, Array]]  # for each anchor, by fold
    weights: list[dict[int, float]]

    @classmethod
    def read(
        cls, pool: Pool, starts: list[Array], places: Array, n_folds: int, also: ByFold | None
    ) -> Requests[tuple[list[Point], "Anchors", Sums]]:
        """Make one pass, and return the gradients at the starts, the anchors, and the sums of `also`."""
        layout = pool.objective.layout
        chosen = _evenly_placed(places, bytes_each=8 * n_folds * layout.n_fixed**2)
        reducers = [ByFold(f"anchor {row}", [Derivatives(layout, starts[row], EXPECTED)]) for row in chosen]
        extra = [*reducers, also] if also else reducers
        points, sums = yield from pool.read(starts, extra, len(chosen) * n_folds)
        anchors = cls([], [], [])
        for row, reducer in zip(chosen, reducers, strict=True):
            by_fold = reducer.taken(sums)
            is_in_domain = all(np.isfinite(of_fold["loss"]) for of_fold in by_fold.values())
            if is_in_domain:
                anchors.places.append(places[row])
                anchors.curvatures.append(
                    {fold: take_information(layout, of_fold, "expected") for fold, of_fold in by_fold.items()}
                )
                anchors.weights.append({fold: of_fold["weight"] for fold, of_fold in by_fold.items()})
        return points, anchors, sums

    def outside(self, place: float, fold: int | None) -> Borrowed | None:
        """Return a function that gives the curvature, at that place, of the rows outside the fold.

        The function takes those rows' sum of working weights, to which it scales the curvature. Return None
        if there is no anchor.
        """
        if not self.places:
            return None
        return partial(self._interpolate, place, [other for other in self.weights[0] if other != fold])

    def held_out(self, fit: Pooled, place: float, fold: int) -> tuple[float, bool]:
        """Return the fold's loss after the last step of the fit to the other rows, and whether it is sure.

        No pass follows that step s, so the loss is taken as L + g's + s'Hs / 2. What the step changes is as
        doubtful as the step. That doubt is compared with the noise of a deviance D, which is about √(φ D).
        """
        sums = fit.last.by_fold[fold]
        step = fit.parameters - fit.last.parameters
        linear = sums["gradient"] @ step
        quadratic = step @ self._interpolate(place, [fold], sums["weight"]) @ step / 2 if self.places else 0.0
        loss = sums["loss"] + linear + quadratic
        if not np.isfinite(loss):
            return np.inf, not step.any()
        usual_linear = np.sqrt(2 * np.count_nonzero(step) * fit.dispersion * abs(quadratic))  # of such a step
        error = 2 * fit.last_error * (max(abs(linear), usual_linear) + abs(quadratic))
        return float(loss), bool(error <= _SCORE_SHARE * np.sqrt(2 * fit.dispersion * abs(loss)))

    def _interpolate(self, place: float, folds: list[int], weight: float) -> Array:
        """Return these folds' curvature, linear between anchors and scaled to this sum of working weights."""
        terms = []
        for anchor, indicator in enumerate(np.eye(len(self.places))):
            share = np.interp(place, self.places, indicator)
            if share:
                terms += [
                    (share, self.weights[anchor][fold], self.curvatures[anchor][fold]) for fold in folds
                ]
        total_weight = max(sum(share * fold_weight for share, fold_weight, _ in terms), TINY)
        return np.asarray(sum(share * weight / total_weight * curvature for share, _, curvature in terms))


def _evenly_placed(places: Array, bytes_each: int) -> list[int]:
    """Return which strengths are anchors: enough to be near one another, as far as memory allows."""
    room = max(MOST_SUMS_BYTES // bytes_each, 2)
    count = min(int(np.ceil(places[-1] / NEAR_CHANGE)) + 1, _MOST_ANCHORS, room)
    targets = np.linspace(0, places[-1], count)
    nearest = np.abs(places - targets[:, None]).argmin(axis=1)
    return list(np.unique(nearest).tolist())
