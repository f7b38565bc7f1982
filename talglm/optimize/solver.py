"""What a solver is: it says what a pass should sum, and turns the sums into a direction."""

from abc import ABC, abstractmethod
from collections.abc import Generator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Generic, TypeVar, cast

from talglm._types import Array
from talglm.kernels.reducers.derivatives import DerivativeRequest
from talglm.kernels.request import Requests
from talglm.kernels.sample import Sample
from talglm.optimize.line_search import LineSearch
from talglm.optimize.newton_step import newton_direction
from talglm.optimize.objective.objective import Objective
from talglm.optimize.objective.quadratic import QuadraticModel

T = TypeVar("T")
if TYPE_CHECKING:  # a bare `Solver` is one with any memory; Python 3.11's own TypeVar has no default
    import typing_extensions

    Memory = typing_extensions.TypeVar("Memory", default=Any)
else:
    Memory = TypeVar("Memory")

EXACT = frozenset({"expected", "observed"})
"""The curvatures that the standard errors and the last step of a fit need."""


@dataclass(frozen=True)
class Proposal(Generic[Memory]):
    """A solver's answer to one pass: the change of the parameters, and what it wants to remember."""

    direction: Array
    memory: Memory
    is_newton: bool = False  # it rests on the exact curvature, so that a short step cannot go uphill
    error: float = 1.0  # relative, of the curvature that it rests on, if the solver can tell
    is_tested: bool = False  # on more than a quadratic model, so that it needs no steering however long
    is_last: bool = False  # the solver has no more to do: the next pass should close the fit
    gradient_variance: Array | None = None  # if the direction rests on a sample's gradient


@dataclass(frozen=True)
class Solver(ABC, Generic[Memory]):
    """A method of finding the next step. Its fields are its options.

    `Memory` is what it carries from one step to the next: a frozen dataclass of numbers, arrays, tuples and
    factorisations, which nothing else reads. `prepare` and `propose` may return their result, or be
    generators that request more sums first.
    """

    name: ClassVar[str]
    is_exact: ClassVar[bool] = True  # its steps lead to the optimum itself, and not to a sample's
    sums_curvature: ClassVar[bool] = False  # the exact one, in every pass
    handles: ClassVar[frozenset[str]] = frozenset({"quadratic penalties", "classes", "an estimated theta"})

    @property
    def pilot_rows(self) -> int | None:
        """The number of rows in the pilot sample, if the solver sets it."""
        return None

    @property
    def pilot_solver(self) -> "Solver":
        """The solver that fits the pilot sample, to give this one its start."""
        return ExactNewton()

    @property
    def closing_solver(self) -> "Solver":
        """The solver that takes over near the optimum, and after aliasing or separation is found."""
        return ExactNewton()

    def prepare(self, start: QuadraticModel, sample: Sample) -> Memory | Requests[Memory]:
        """Return the first memory, given the pilot sample and its model at the start.

        The first memory is None if this is not overridden, or if the solver `sums_curvature`.
        """
        return cast(Memory, None)

    def storable(self, memory: Memory) -> Memory:
        """Return the memory without anything that a checkpoint cannot hold."""
        return memory

    def project(self, objective: Objective, parameters: Array) -> Array:
        """Return the nearest point that the solver's own options allow."""
        return parameters

    def request(self, objective: Objective, memory: Memory) -> DerivativeRequest:
        """Return what the next pass should sum beside the loss and the gradient."""
        return DerivativeRequest()

    @abstractmethod
    def propose(
        self, model: QuadraticModel, search: LineSearch, memory: Memory
    ) -> Proposal[Memory] | Requests[Proposal[Memory]]:
        """Return the step from the point of the last pass, whose quadratic model is `model`."""


@dataclass(frozen=True)
class ExactNewton(Solver[object]):
    """Newton's method. It needs no memory and ignores any, so it can close every other solver's fit."""

    name = "newton"
    sums_curvature = True
    handles = Solver.handles | {"L1 penalties", "bounds", "random effects", "absorbed effects", "smooths"}

    def request(self, objective: Objective, memory: object) -> DerivativeRequest:
        """Ask for both the expected and the observed information."""
        return DerivativeRequest(EXACT)

    def propose(self, model: QuadraticModel, search: LineSearch, memory: object) -> Proposal[object]:
        """Propose Newton's step."""
        return Proposal(newton_direction(model, search), None, is_newton=True, error=0.0)


def result_of(work: T | Requests[T]) -> Requests[T]:
    """Return what a function gave, after running it to its end if it is a generator."""
    if isinstance(work, Generator):
        return (yield from work)
    return work
