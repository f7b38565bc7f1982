"""Estimators that fit samples. Their standard errors allow for missing the exact estimate."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from talglm._types import Array
from talglm.errors import check_number
from talglm.kernels.reducers.derivatives import DerivativeRequest
from talglm.kernels.reducers.sketches import Draw
from talglm.kernels.request import Requests
from talglm.kernels.sample import Sample
from talglm.optimize.first_pass.start import fit_sample
from talglm.optimize.line_search import LineSearch
from talglm.optimize.objective.objective import Objective
from talglm.optimize.objective.quadratic import QuadraticModel
from talglm.optimize.solver import ExactNewton, Proposal
from talglm.solvers.drawing import Drawing, drawn_model, drawn_rows, gradient_variance, next_draw

_QUIET = 0.1  # the chance that a step of pure noise is taken for progress
_NEGLIGIBLE = 1e-4  # a squared step of a hundredth of a standard error, for a sample of all the rows
_PROGRESS = 0.25  # of the last squared step: a step that has not halved calls for more rows
_TOL = 1e-3  # of the fit to the sample, far below the sampling noise
_RIDGE = 1e-3  # as far below it, and enough to keep a missed level finite


@dataclass(frozen=True)
class Subsample(Drawing[Draw]):
    """Draws one sample by its `scores`, and fits that on the driver. Approximate.

    scores: "uniform", "leverage", "weighted", "weighted-squared" or "working".
    sample_size: about how many rows are drawn.

    >>> solver = Subsample(scores="leverage", sample_size=50_000)
    """

    name = "subsample"
    is_exact = False

    def prepare(self, start: QuadraticModel, sample: Sample) -> Requests[Draw]:
        """Plan the draw, which is all that this solver remembers."""
        return self.first_draw(start, sample)

    def request(self, objective: Objective, memory: Draw) -> DerivativeRequest:
        """Ask for the planned rows."""
        return DerivativeRequest(draw=memory)

    def propose(self, model: QuadraticModel, search: LineSearch, memory: Draw) -> Requests[Proposal[Draw]]:
        """Propose the one step to the optimum of the drawn rows."""
        estimate = yield from fit_sample(drawn_rows(model), model.parameters, _TOL, _RIDGE, ExactNewton())
        variance = yield from gradient_variance(model, estimate)
        return Proposal(estimate - model.parameters, memory, is_last=True, gradient_variance=variance)


@dataclass(frozen=True)
class RandIWLSMemory:
    """The coming pass's draw, and what the next step is compared with."""

    draw: Draw
    gradient_variance: Array | None = None  # of the last draw
    squared_length: float = np.inf  # of the last step: step' H step


@dataclass(frozen=True)
class RandIWLS(Drawing[RandIWLSMemory]):
    """Takes each IRLS step from a fresh sample, until the steps are only sampling noise. Approximate.

    scores: "uniform", "leverage", "weighted", "weighted-squared" or "working".
    sample_size: about how many rows are drawn at first.
    grow: the sample grows by this factor after a step that is neither noise nor much shorter than the last.

    >>> solver = RandIWLS(scores="working", sample_size=20_000, grow=2.0)
    """

    grow: float = 1.5
    name = "rand-iwls"
    is_exact = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("grow", self.grow, 1)

    def prepare(self, start: QuadraticModel, sample: Sample) -> Requests[RandIWLSMemory]:
        """Plan the first draw."""
        draw = yield from self.first_draw(start, sample)
        return RandIWLSMemory(draw)

    def request(self, objective: Objective, memory: RandIWLSMemory) -> DerivativeRequest:
        """Ask for the planned rows."""
        return DerivativeRequest(draw=memory.draw)

    def propose(
        self, model: QuadraticModel, search: LineSearch, memory: RandIWLSMemory
    ) -> Requests[Proposal[RandIWLSMemory]]:
        """Propose Fisher's step on the drawn rows. It is the last if noise alone explains its length."""
        drawn = yield from drawn_model(model)
        direction = drawn.newton("expected")
        squared_length = 2 * drawn.decrease(direction)
        variance = yield from gradient_variance(model, model.parameters)
        is_noise = False
        if memory.gradient_variance is not None:
            noise = _noise_bound(drawn, variance + memory.gradient_variance)
            is_noise = bool(squared_length <= noise + _NEGLIGIBLE * model.evaluation.dispersion())
        draw = memory.draw
        if squared_length > _PROGRESS * memory.squared_length:
            draw = replace(draw, size=draw.size * self.grow)
        draw = yield from next_draw(drawn.objective, model.parameters, draw)
        memory = RandIWLSMemory(draw, variance, squared_length)
        return Proposal(direction, memory, is_last=is_noise, gradient_variance=variance)


def _noise_bound(drawn: QuadraticModel, variance: Array) -> float:
    """Return the squared length that a step of pure noise seldom exceeds.

    Such a step is the difference of two noisy estimates, whose gradients have this `variance` together. Its
    squared length is a quadratic form in Gaussians, which is about a multiple of a chi-squared with the same
    two moments.
    """
    spread = drawn.factor("expected").inverse @ variance
    mean = spread.trace()
    half_variance = (spread * spread.T).sum()
    if not half_variance > 0:
        return 0.0
    return float(half_variance / mean * special.chdtri(mean**2 / half_variance, _QUIET))
