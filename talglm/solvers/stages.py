"""A first pass that improves the estimate as it goes, for data that dwarfs the pilot sample.

One Newton step from the pilot leaves an error that does not shrink as the data grows, and with rare
levels it is too large for the next pass to be the last. So the chunks are read in stages that double.
Each adds its quadratic model, taken at the best estimate so far, to those of the stages before.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from talglm._types import Array
from talglm.engine.sample import ENOUGH_CHUNKS
from talglm.kernels.derivatives import Derivatives, Need
from talglm.kernels.design import DesignReducer
from talglm.kernels.sums import Sums
from talglm.solvers.census import census_of
from talglm.solvers.newton import bounded_newton
from talglm.solvers.problem import Point, Problem
from talglm.solvers.state import State

_LARGEST_SHARE = 1 / 16  # of the rows, in the pilot sample; from a larger one, stages gain little
_GOLDEN = (5**0.5 - 1) / 2


class Pilot(NamedTuple):
    """How much of the data the start rests on."""

    share: float
    n_chunks: int


def stages_for(problem: Problem, pilot: Pilot) -> list[list[int]]:
    """The chunks of each stage. A single stage is an ordinary pass."""
    family, count = problem.family, len(problem.dataset.chunks)
    cuts = [count]
    if pilot.share <= _LARGEST_SHARE and family.is_eta_unitless and not family.estimates_theta:
        fewest = max(pilot.share * count, problem.dataset.runner.fewest_tasks)
        while (half := cuts[0] // 4 * 2) >= fewest:
            cuts.insert(0, half)
    order = np.argsort(np.arange(0.5, count) * _GOLDEN % 1)  # any first few are spread evenly, in no period
    return [sorted(stage.tolist()) for stage in np.split(order, cuts[:-1])]


def staged_pass(problem: Problem, state: State, need: Need, stages: list[list[int]], pilot: Pilot) -> State:
    """Its sums are approximate, so like the pilot it gives only a start; and the census, which is exact."""
    walk = _Walk(problem, state, problem.summed(replace(need, rough=True), state), pilot)
    sums = problem.reduce_in_stages(walk.reducers, "curvature", stages)
    point = Point(problem, problem.with_riders(walk.state, sums, check=True), walk.need, sums)
    if not point.is_valid:  # the loop knows how to retreat
        return replace(point.state, trial=state.trial)
    step = _newton(point, 0.0)
    problem.dataset.runner.note(objective=point.objective, step=point.measure(step).size)
    return replace(point.state, trial=point.parameters + step, is_rough=False)


@dataclass
class _Walk:
    problem: Problem
    state: State
    need: Need
    pilot: Pilot

    def reducers(self, sums: Sums, n_chunks: int) -> list[DesignReducer]:
        """For the next stage. The sums of the chunks so far are moved to where it will look."""
        if sums.get("rows"):
            self._move(sums, n_chunks)
        derivatives = Derivatives(self.problem.predictor, self.state.trial, self.need)
        return [derivatives, *self.problem.riders(self.state)]

    def _move(self, sums: Sums, n_chunks: int) -> None:
        share = n_chunks / len(self.problem.dataset.chunks)
        census = census_of(self.problem.coordinates, sums, check=False)
        point = Point(
            self.problem.for_share(share), replace(self.state, census=census), self.need, Sums(sums)
        )
        if not point.is_valid:
            return
        step = _newton(point, point.dispersion())  # as in the pilot: levels with few rows so far move little
        by_chance = 2 * (len(step) + 10) * (1 + share / self.pilot.share)
        is_better_spread = n_chunks >= max(ENOUGH_CHUNKS, 2 * self.pilot.n_chunks)
        if not is_better_spread and point.measure(step).size ** 2 > by_chance:
            return  # these chunks are unlike the rest
        change = point.curvature(_curvature(point)).fixed @ step
        sums["loss"] += step @ (sums["gradient"] + change / 2)
        sums["gradient"] = sums["gradient"] + change
        self.state = replace(self.state, trial=self.state.trial + step)


def _curvature(point: Point) -> str:
    return "observed" if point.has("observed") else "expected"


def _newton(point: Point, precision: float) -> Array:
    """No later pass checks this step, so it is damped wherever float32 could have misled it."""
    rounding = 1e-6 * np.abs(np.diag(point.curvature(_curvature(point)).fixed))
    return bounded_newton(point, _curvature(point), rounding + precision * point.reach**2)
