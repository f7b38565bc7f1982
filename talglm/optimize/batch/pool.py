"""Shares passes among many fits of one design that are wanted only for their coefficients and losses.

Each fit runs in the usual loop, but asks the *pool* for its loss and gradient. One pass then sums them at all
the fits' points, as one product of matrices. The sums are kept by fold, so that they serve a fit to all the
rows and a fit to any training set alike.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from talglm._types import Array
from talglm.kernels.design import DesignReducer
from talglm.kernels.reducers.derivatives import Derivatives
from talglm.kernels.reducers.gradients import ByFold, Gradients, Outside, at_point
from talglm.kernels.request import Read, Reply, Request, Requests
from talglm.kernels.stepping import Stepper, rounds
from talglm.kernels.sums import Sums, merge
from talglm.optimize.objective.data_summary import DataSummary
from talglm.optimize.objective.evaluation import Evaluation
from talglm.optimize.objective.objective import Objective

T = TypeVar("T")
_RunningFit = Stepper[Request, Reply, Any]

MOST_SUMS_BYTES = 64 << 20  # of the curvatures in one pass; fits that would need more wait for the next


class Point(NamedTuple):
    """Some parameters, with the loss and its gradient there in each fold."""

    parameters: Array
    by_fold: dict[int, Sums]

    def outside(self, fold: int | None) -> Sums:
        """Return the sums over the rows outside the fold, or over all rows if it is None."""
        return merge(*(sums for number, sums in self.by_fold.items() if number != fold))


@dataclass(frozen=True, kw_only=True)
class _PointRequest(Request):
    """What a fit asks of the pool. The reply's sums are its "point", and any "curvature" that it wants."""

    derivatives: Derivatives
    fold: int | None  # which the fit leaves out

    @property
    def wants_curvature(self) -> bool:
        """Return whether it needs a matrix of its own, beside the gradient that is summed with the others."""
        return bool(self.derivatives.request.curvatures)


@dataclass
class Pool:
    """Makes the passes that several fits share. They are counted in its objective's history."""

    objective: Objective
    _summaries: dict[int | None, DataSummary] = field(default_factory=dict)  # by the fold that is left out

    def summary(self, without: int | None = None) -> DataSummary:
        """Return the first pass's summary of all the rows, or of those outside a fold."""
        return self._summaries[without]

    def read(
        self, points: Sequence[Array], extra: Sequence[DesignReducer] = (), n_matrices: int = 0
    ) -> Requests[tuple[list[Point], Sums]]:
        """Make one pass, and return the loss and gradient at each point, and the sums of `extra`.

        `n_matrices` is how many curvatures those sum. The first pass also summarises the rows.
        """
        objective = self.objective
        distinct = {point.tobytes(): point for point in points}
        gradients = ByFold("points", [Gradients(objective.layout, np.array([*distinct.values()]))])
        summaries = ByFold("summary", [] if self._summaries else objective.summarising)
        sums = yield from objective.reduce([gradients, summaries, *extra], "gradients", n_matrices=n_matrices)
        if not self._summaries:
            self._summarise(summaries.taken(sums), sums)
        all_by_fold = gradients.taken(sums)
        evaluated = {}
        for number, (key, point) in enumerate(distinct.items()):
            by_fold = {fold: at_point(of_fold, number) for fold, of_fold in all_by_fold.items()}
            evaluated[key] = Point(point, by_fold)
        return [evaluated[point.tobytes()] for point in points], sums

    def survey(self, extra: Sequence[DesignReducer]) -> Requests[tuple[list[int], Sums]]:
        """Make a pass that only summarises the rows. Return the folds that have any, and the `extra` sums."""
        summaries = ByFold("summary", self.objective.summarising)
        sums = yield from self.objective.reduce([summaries, *extra], "folds")
        by_fold = summaries.taken(sums)
        self._summarise(by_fold, sums)
        return list(by_fold), sums

    def _summarise(self, by_fold: dict[int, Sums], sums: Sums) -> None:
        """Keep the summary of all rows, and of those outside each fold. `sums` has the tallies."""
        coordinates = self.objective.coordinates
        tallies = Sums({name: value for name, value in sums.items() if not isinstance(value, Sums)})
        self._summaries[None] = DataSummary.for_fitting(coordinates, merge(tallies, *by_fold.values()))
        if len(by_fold) > 1:
            for fold in by_fold:
                others = (of_fold for number, of_fold in by_fold.items() if number != fold)
                self._summaries[fold] = DataSummary.of(coordinates, merge(*others))

    def run(self, fits: Sequence[Requests[T]]) -> Requests[list[T]]:
        """Run fits that take their loss from a `PooledLoss`, with shared passes, and return their results."""
        running = [Stepper(fit) for fit in fits]
        put_off: list[_RunningFit] = []
        for waiting in rounds(running):
            queue = list(dict.fromkeys([*put_off, *waiting]))  # those that were put off go first
            served, put_off = self._within_memory(queue)
            yield from self._serve(served)
        return [fit.outcome for fit in running]

    def _within_memory(self, queue: list[_RunningFit]) -> tuple[list[_RunningFit], list[_RunningFit]]:
        """Split the fits into those that the next pass can serve, and those whose curvatures must wait."""
        room = max(MOST_SUMS_BYTES // (8 * self.objective.layout.n_fixed**2), 1)
        put_off = [fit for fit in queue if _request_of(fit).wants_curvature][room:]
        is_put_off = set(put_off)
        return [fit for fit in queue if fit not in is_put_off], put_off

    def _serve(self, fits: list[_RunningFit]) -> Requests[None]:
        """Make one pass for these fits, and send each its point and any curvature."""
        requests = [_request_of(fit) for fit in fits]
        curvatures = [
            Outside(number, request.fold, request.derivatives)
            for number, request in enumerate(requests)
            if request.wants_curvature
        ]
        parameters = [request.derivatives.parameters for request in requests]
        points, sums = yield from self.read(parameters, curvatures, len(curvatures))
        for number, (fit, point) in enumerate(zip(fits, points, strict=True)):
            fit.send(Reply(Sums(point=point, curvature=sums.pop(number, Sums())), None))


def _request_of(fit: _RunningFit) -> _PointRequest:
    assert isinstance(fit.question, _PointRequest), "A fit in a pool can make no pass of its own."
    return fit.question


@dataclass
class PooledLoss:
    """Evaluates the loss on one fold's training rows, or on all rows, for a fit that `Pool.run` runs."""

    pool: Pool
    fold: int | None  # which is left out
    last: Point | None  # the last point that was evaluated; a gradient there needs no pass

    def evaluate(self, objective: Objective, asked: Derivatives) -> Requests[Evaluation]:
        """Return the loss and the derivatives that are asked for. It counts as one of the fit's passes."""
        if not asked.request.curvatures:  # the gradients that are summed together try no other lengths
            asked = replace(asked, trial_steps=None)
        asked = asked.without_repeats()
        is_known = self.last is not None and np.array_equal(self.last.parameters, asked.parameters)
        with_curvature = Sums()
        if asked.request.curvatures or not is_known:
            reply = yield _PointRequest((), "pooled", derivatives=asked, fold=self.fold)
            self.last = reply.sums["point"]
            with_curvature = reply.sums["curvature"]
        assert self.last
        objective.history.append(Read("pooled", True, 0, 0.0))
        sums = with_curvature or self.last.outside(self.fold)
        return Evaluation(objective, asked, sums, self.pool.summary(self.fold))
