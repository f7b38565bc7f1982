"""What a solver is: it says what a pass should sum, and turns the sums into a direction."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar

from talglm._types import Array
from talglm.engine.sample import Sample
from talglm.kernels.derivatives import Need
from talglm.solvers.problem import Point, Problem
from talglm.solvers.state import Memory, State


@dataclass(frozen=True)
class Proposal:
    direction: Array
    memory: Memory = field(default_factory=dict)
    is_last: bool = False  # the solver has no more to do: the next pass should close the fit


@dataclass(frozen=True)
class Solver(ABC):
    name: ClassVar[str]
    is_exact: ClassVar[bool] = True
    sums_curvature: ClassVar[bool] = False  # the exact one, in every pass
    handles: ClassVar[frozenset[str]] = frozenset({"quadratic penalties", "classes", "an estimated theta"})

    @property
    def pilot_rows(self) -> int | None:
        """The size of the uniform sample, if the solver sets it."""
        return None

    def prepare(self, pilot: Point, sample: Sample) -> Memory:
        """`pilot` is the starting point, evaluated on the sample."""
        return {}

    def project(self, problem: Problem, parameters: Array) -> Array:
        """The nearest point that the solver's own options allow."""
        return parameters

    def need(self, problem: Problem, state: State) -> Need:
        return Need()

    @abstractmethod
    def propose(self, point: Point) -> Proposal: ...
