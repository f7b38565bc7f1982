"""What a solver is: it says what a pass should sum, and turns the sums into a direction."""

from abc import ABC, abstractmethod
from collections.abc import Generator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np
from scipy import special

from talglm._types import Array
from talglm.kernels.reducers.derivatives import DerivativeRequest
from talglm.kernels.request import Requests
from talglm.kernels.sample import Sample
from talglm.optimize.line_search import LineSearch
from talglm.optimize.objective.objective import Objective
from talglm.optimize.objective.quadratic import QuadraticModel, Step

T = TypeVar("T")
Memory = dict[str, Any]
"""A solver's own notes, which nothing else reads: numbers, arrays, and records that a checkpoint knows."""

EXACT = frozenset({"expected", "observed"})
_LONGEST_MOVE = 3.0  # of eta by one coefficient: a factor of 20 in a rate or in odds


class Ending(NamedTuple):
    """A model that stands for all rows, and the step from it that ends the fit."""

    model: QuadraticModel
    step: Step


class Proposal(NamedTuple):
    direction: Array
    memory: Memory
    is_last: bool = False  # the solver has no more to do: the next pass should close the fit
    gradient_variance: Array | None = None  # if the direction rests on a sample's gradient
    is_tested: bool = False  # on more than a quadratic model, so that it needs no steering however long
    recession: Array | None = None  # a direction of separation that the solver suspects
    ending: Ending | None = None  # if the solver has reached the optimum without another pass
    error: float | None = None  # relative, of the curvature that it rests on, if the solver can tell


@dataclass(frozen=True)
class Solver(ABC):
    """`prepare` and `propose` may return their result, or be generators that request more sums first."""

    name: ClassVar[str]
    is_exact: ClassVar[bool] = True
    sums_curvature: ClassVar[bool] = False  # the exact one, in every pass
    handles: ClassVar[frozenset[str]] = frozenset({"quadratic penalties", "classes", "an estimated theta"})

    @property
    def pilot_rows(self) -> int | None:
        """The size of the uniform sample, if the solver sets it."""
        return None

    @property
    def pilot_solver(self) -> "Solver":
        """What fits that sample, to give the start."""
        return ExactNewton()

    @property
    def closing_solver(self) -> "Solver":
        """What takes over near the optimum, and after aliasing or separation is found."""
        return ExactNewton()

    def prepare(self, start: QuadraticModel, sample: Sample) -> Memory | Requests[Memory]:
        """The first memory, unless the solver `sums_curvature`. `start` is evaluated on the sample."""
        return {}

    def project(self, objective: Objective, parameters: Array) -> Array:
        """The nearest point that the solver's own options allow."""
        return parameters

    def request(self, objective: Objective, memory: Memory) -> DerivativeRequest:
        return DerivativeRequest()

    @abstractmethod
    def propose(
        self, model: QuadraticModel, search: LineSearch, memory: Memory
    ) -> Proposal | Requests[Proposal]: ...


def result_of(work: T | Requests[T]) -> Requests[T]:
    return (yield from work) if isinstance(work, Generator) else work


@dataclass(frozen=True)
class ExactNewton(Solver):
    """Newton's method, which also closes every other solver's fit."""

    name = "newton"
    sums_curvature = True
    handles = Solver.handles | {"L1 penalties", "random effects", "absorbed effects", "smooths"}

    def request(self, objective: Objective, memory: Memory) -> DerivativeRequest:
        return DerivativeRequest(EXACT)

    def propose(self, model: QuadraticModel, search: LineSearch, memory: Memory) -> Proposal:
        """Newton's step; or Fisher's, if the observed curvature is in doubt and Fisher's is shorter."""
        is_cautious = search.damped_steps_left > 0
        if not model.evaluation.has("observed") or model.objective.family.is_canonical:
            return Proposal(bounded_newton(model, "expected", is_cautious), memory)
        steps = [bounded_newton(model, "observed", is_cautious)]
        if is_cautious or model.factor("observed").is_damped:
            steps.append(bounded_newton(model, "expected", is_cautious))
        return Proposal(min(steps, key=lambda step: model.measure(step).weight_change), memory)


def bounded_newton(
    model: QuadraticModel, curvature: str, is_cautious: bool, least: Array | float = 0.0
) -> Array:
    """The step, with damping for each coefficient that would otherwise be thrown far past its optimum.

    A rare level's curvature can be near zero. Shortening the whole step for its sake would stall the others.
    With curvature |g| / bound, a coefficient that is alone moves no further than the bound.
    """
    if not model.objective.family.is_eta_unitless:
        return model.newton(curvature)
    size, fixed = model.evaluation.magnitudes, slice(len(model.frozen))
    bound = _LONGEST_MOVE + np.abs(model.parameters[fixed]) * size  # a large one may double, or vanish
    damping = np.abs(model.gradient[fixed]) * size / bound
    if not is_cautious:  # then only where the coefficient's own curvature is too little
        own = np.diag(model.evaluation.curvature(curvature).fixed) + model.penalty.quadratic.diagonal()
        damping -= np.abs(own)
    damping = np.where(model.frozen, 0.0, np.maximum(damping, least))
    damped = replace(model, damping=damping) if damping.any() else model
    return _on_log_scale(model, damped.newton(curvature))


def _on_log_scale(model: QuadraticModel, step: Array) -> Array:
    """Shortens the steps of random effects that have far to rise, in a log-linear model.

    For a level whose mean is r times too low, the step is r − 1 where log(r) is right. From that far too
    high, each pass would bring it back by only one.
    """
    objective, layout = model.objective, model.objective.layout
    if not (objective.family.is_log_linear and model.penalty.roots):
        return step
    factor, groups = model.mixed, objective.coordinates.encoding.groups
    shortened = step.copy()
    by_grouping = (layout.split(vector).effects for vector in (shortened, model.gradient))
    for group, variances, moves, gradient in zip(groups, factor.level_variances, *by_grouping, strict=True):
        if not group.runs[0].term:  # the intercept says how far, and the slopes keep their proportion
            alone = -np.einsum("la,la->l", variances[:, 0], gradient)  # r − 1
            moves /= special.exprel(np.log1p(np.maximum(alone, 0.0)))[:, None]
    # The steps of nested levels offset one another, so that shortening some of them may turn the step uphill.
    return shortened if model.decrease(shortened) > 0 else step
