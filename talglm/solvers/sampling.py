"""Estimators that fit samples. Their standard errors allow for missing the exact estimate."""

from dataclasses import dataclass, replace

from scipy import special

from talglm.errors import check_number
from talglm.kernels.request import Requests
from talglm.optimize.first_pass.start import fit_sample
from talglm.optimize.line_search import LineSearch
from talglm.optimize.objective.quadratic import QuadraticModel
from talglm.optimize.solver import ExactNewton, Memory, Proposal
from talglm.solvers.drawing import Drawing, drawn_rows, gradient_variance, model_of, next_draw

_QUIET = 0.1  # the chance that a step of pure noise is taken for progress
_NEGLIGIBLE = 1e-4  # a squared step of a hundredth of a standard error, for a sample of all the rows
_PROGRESS = 0.25  # of the last squared step: a step that has not halved calls for more rows
_TOL, _RIDGE = 1e-3, 1e-3  # both far below the sampling noise; the ridge keeps a missed level finite


@dataclass(frozen=True)
class Subsample(Drawing):
    """Draws one sample by its `scores`, and fits that on the driver. Approximate.

    scores: "uniform", "leverage", "weighted", "weighted-squared" or "working".
    sample_size: about how many rows are drawn.

    >>> solver = Subsample(scores="leverage", sample_size=50_000)
    """

    name = "subsample"
    is_exact = False

    def propose(self, model: QuadraticModel, search: LineSearch, memory: Memory) -> Requests[Proposal]:
        estimate = yield from fit_sample(drawn_rows(model), model.parameters, _TOL, _RIDGE, ExactNewton())
        variance = yield from gradient_variance(model, estimate)
        return Proposal(estimate - model.parameters, memory, True, variance)


@dataclass(frozen=True)
class RandIWLS(Drawing):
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

    def propose(self, model: QuadraticModel, search: LineSearch, memory: Memory) -> Requests[Proposal]:
        local, draw = (yield from model_of(drawn_rows(model), model)), memory["draw"]
        direction = local.newton("expected")
        variance = yield from gradient_variance(model, model.parameters)
        # The step is the difference of two noisy estimates. Its squared length is then a quadratic form in
        # Gaussians, which is about a multiple of a chi-squared with the same two moments.
        spread = local.factor("expected").inverse @ (variance + memory.get("sampling", variance))
        mean, square, length = spread.trace(), (spread * spread.T).sum(), 2 * local.decrease(direction)
        noise = square / mean * special.chdtri(mean**2 / square, _QUIET) if square > 0 else 0.0
        is_noise = "sampling" in memory and length <= noise + _NEGLIGIBLE * model.evaluation.dispersion()
        if length > _PROGRESS * memory.get("length", float("inf")):
            draw = replace(draw, size=draw.size * self.grow)
        draw = yield from next_draw(local.objective, model.parameters, draw)
        memory = {"draw": draw, "sampling": variance, "length": length}
        return Proposal(direction, memory, bool(is_noise), variance)
