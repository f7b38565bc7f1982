"""Solvers that see only gradients. They share a diagonal scaling, so that units do not matter."""

from dataclasses import dataclass

import numpy as np

from talglm._types import Array
from talglm.engine.sample import Sample
from talglm.errors import check_number
from talglm.kernels.derivatives import Need
from talglm.solvers import secant
from talglm.solvers.base import Proposal, Solver
from talglm.solvers.problem import Point
from talglm.solvers.state import Memory


@dataclass(frozen=True)
class _FirstOrder(Solver):
    def prepare(self, pilot: Point, sample: Sample) -> Memory:
        point = pilot.problem.evaluate(pilot.state, Need(frozenset({"expected"}), rough=True))
        diagonal = np.diag(point.prior.added_to(point.curvature("expected").fixed))
        one_row = point.sums["weight"] / sample.n_rows  # for a level that the sample missed
        return {"diagonal": np.where(diagonal > 0, diagonal, one_row) / point.census.weight}

    def scaling(self, point: Point) -> Array:
        return np.asarray(1 / (point.state.memory["diagonal"] * point.census.weight))


@dataclass(frozen=True)
class GradientDescent(_FirstOrder):
    """Steepest descent, with the step length set by the curvature along the last step.

    >>> solver = GradientDescent()
    """

    name = "gradient-descent"

    def propose(self, point: Point) -> Proposal:
        scaling, pairs = self.scaling(point), secant.remember(point, 1)
        length = 1.0
        for step, change in pairs:
            length = (step @ change) / (change @ (scaling * change))
        return Proposal(-length * scaling * point.gradient, {**point.state.memory, "pairs": pairs})


@dataclass(frozen=True)
class LBFGS(_FirstOrder):
    """Limited-memory BFGS, from the last `memory` steps.

    >>> solver = LBFGS(memory=20)
    """

    memory: int = 10
    name = "lbfgs"

    def __post_init__(self) -> None:
        check_number("memory", self.memory, 1, whole=True)

    def propose(self, point: Point) -> Proposal:
        scaling, pairs = self.scaling(point), secant.remember(point, self.memory)
        direction = secant.direction(point.gradient, pairs, lambda vector: scaling * vector)
        return Proposal(direction, {**point.state.memory, "pairs": pairs})


@dataclass(frozen=True)
class BFGS(_FirstOrder):
    """BFGS, which keeps a dense estimate of the inverse curvature.

    >>> solver = BFGS()
    """

    name = "bfgs"

    def propose(self, point: Point) -> Proposal:
        memory = point.state.memory
        inverse = memory["inverse"] if "inverse" in memory else np.diag(self.scaling(point))
        for step, change in secant.remember(point, 1):
            image, slope = inverse @ change, step @ change
            cross = np.outer(step, (0.5 * (1 + change @ image / slope) * step - image) / slope)
            inverse = inverse + cross + cross.T
        return Proposal(-inverse @ point.gradient, {**memory, "inverse": inverse})
