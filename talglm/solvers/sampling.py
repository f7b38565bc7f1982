"""Estimators that fit samples. They do not reach the exact estimate, and their errors say by how much."""

from dataclasses import dataclass, replace

from scipy import special

from talglm.errors import check_number
from talglm.kernels.derivatives import Need
from talglm.solvers.base import Proposal
from talglm.solvers.drawing import Drawing, drawn_rows, plan_draw, sampling_variance
from talglm.solvers.pilot import fit_sample
from talglm.solvers.problem import Point

_QUIET = 0.1  # the chance that a step of pure noise is taken for progress


@dataclass(frozen=True)
class Subsample(Drawing):
    """Draws one sample by its `scores`, and fits that on the driver. Approximate.

    scores: "uniform", "leverage", "weighted", "weighted-squared" or "working".
    sample_size: about how many rows are drawn.

    >>> solver = Subsample(scores="leverage", sample_size=50_000)
    """

    name = "subsample"
    is_exact = False

    def propose(self, point: Point) -> Proposal:
        estimate = fit_sample(drawn_rows(point), point.parameters, tol=1e-3, ridge=1e-3)
        memory = {**point.state.memory, "sampling": sampling_variance(point, estimate)}
        return Proposal(estimate - point.parameters, memory, is_last=True)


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

    def propose(self, point: Point) -> Proposal:
        sample, draw, memory = drawn_rows(point), point.need.draw, point.state.memory
        assert draw
        local = sample.evaluate(point.state, Need(frozenset({"expected"})))
        direction = local.newton("expected")
        variance = sampling_variance(point, point.parameters)
        # The step is the difference of two noisy estimates. Compare its length with what their
        # noise would give.
        inverse = local.factor("expected").inverse
        spread = inverse @ (variance + memory.get("sampling", variance))
        mean, square = spread.trace(), (spread * spread.T).sum()
        noise = square / mean * special.chdtri(mean**2 / square, _QUIET) if square > 0 else 0.0
        length = 2 * local.gain(direction)
        is_noise = "sampling" in memory and length <= noise + 1e-4 * point.dispersion()
        if length > 0.25 * memory.get("length", float("inf")):
            draw = replace(draw, size=draw.size * self.grow)
        draw = plan_draw(sample, point.parameters, draw)
        return Proposal(
            direction, {"draw": draw, "sampling": variance, "length": length}, is_last=bool(is_noise)
        )
