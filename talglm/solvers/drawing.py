"""What the sampling solvers share: planning a draw from a sketch, and using the rows drawn."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_triangular

from talglm._types import TINY, Array
from talglm.errors import FitError, check_choice, check_number
from talglm.kernels.block import repack
from talglm.kernels.design import Design, gram_of
from talglm.kernels.reducers.derivatives import EXPECTED, DerivativeRequest, Derivatives
from talglm.kernels.reducers.information import take_information
from talglm.kernels.reducers.score_sums import ScoreProducts
from talglm.kernels.reducers.sketches import SCORES, Draw, shrink, working_response
from talglm.kernels.request import Requests
from talglm.kernels.sample import Sample
from talglm.kernels.sums import Sums
from talglm.optimize.linalg.cholesky import Cholesky
from talglm.optimize.objective.evaluation import evaluate
from talglm.optimize.objective.objective import Objective
from talglm.optimize.objective.quadratic import QuadraticModel
from talglm.optimize.solver import Memory, Solver

_FEWEST_ROWS, _ROWS_PER_COLUMN = 20_000, 100  # by default; the curvature is then within about a tenth
_BLOCK_ROWS = 8192  # enough to hide Python's overhead
_EXACT_FIT = 1e-12  # of the working response's squares: less than this left over is rounding


@dataclass(frozen=True)
class Drawing(Solver):
    scores: str = "leverage"
    sample_size: int | None = None

    handles = frozenset[str]()

    def __post_init__(self) -> None:
        check_choice("scores", self.scores, SCORES)
        if self.sample_size is not None:
            check_number("sample_size", self.sample_size, 2, whole=True)

    def prepare(self, start: QuadraticModel, sample: Sample) -> Requests[Memory]:
        """The pilot sample is the first sketch."""
        width, n_rows = sample.scaling.width, sample.n_rows / sample.share
        size = self.sample_size or max(_FEWEST_ROWS, _ROWS_PER_COLUMN * width)
        if size <= 2 * width:
            raise FitError(f"sample_size is {size}, too few rows for {width} coefficients. Raise it.")
        sketch = [block.reweighted(np.full(len(block), 1 / sample.share)) for block in sample.blocks]
        blank = Draw(self.scores, np.zeros((0, width)), np.zeros(0), size, n_rows, n_rows, seed=(0, 0))
        return {"draw": (yield from next_draw(start.objective.on(sketch), start.parameters, blank))}

    def request(self, objective: Objective, memory: Memory) -> DerivativeRequest:
        return DerivativeRequest(draw=memory["draw"])


def next_draw(sketch: Objective, parameters: Array, draw: Draw) -> Requests[Draw]:
    """A fresh draw, with scores that come from these rows, weighted to stand for all."""
    layout, width = sketch.layout, sketch.layout.scaling.width

    def add_sketch(x: Design, sums: Sums) -> None:
        block, eta = x.block, layout.eta(x, parameters)
        derivatives = x.derivatives(layout.family, eta, parameters[:0])
        weights = block.weigh(derivatives.expected[0, 0]) if draw.scores == "weighted" else block.weights
        z = working_response(block, eta, derivatives)
        by_column = x.add_gram(weights, sums.zeros("half", width + 1, width + 1), weights * z)
        sums.add("z", np.append(by_column, weights @ z**2))
        sums.add("rows", np.array([weights.sum(), len(block)]))

    def add_scores(x: Design, sums: Sums) -> None:
        eta = layout.eta(x, parameters)
        sums.add("total", draw.score(x, eta, x.derivatives(layout.family, eta, parameters[:0])).sum())

    sums = yield from sketch.reduce([add_sketch], "sketch")
    # Half an imagined row for each column bounds the scores of levels that the sketch missed.
    factor = Cholesky.of(gram_of(sums["half"]) + 0.5 * np.eye(width) * sums["rows"][0] / sums["rows"][1])
    whitening = solve_triangular(factor.upper, np.diag(1 / factor.scale), trans="T")  # |A x|² = x' gram⁻¹ x
    slopes, squares = factor.solve(sums["z"][:-1]), sums["z"][-1]
    working = np.append(slopes, max(squares - slopes @ sums["z"][:-1], _EXACT_FIT * squares, TINY))
    draw = replace(draw, projection=shrink(whitening, draw.n_rows, sketch.seed), working=working)
    if draw.scores != "uniform":
        draw = replace(draw, total=(yield from sketch.reduce([add_scores], "sketch"))["total"])
    return replace(draw, seed=(sketch.seed, draw.seed[1] + 1))


def drawn_rows(model: QuadraticModel) -> Objective:
    """The objective on the rows that this pass drew, each weighted by the inverse of its chance."""
    blocks = [block.reweighted(1 / chance) for block, chance in model.evaluation.sums["drawn"] if len(block)]
    if not blocks:
        raise FitError("No rows were drawn. Raise sample_size.")
    return model.objective.on(repack(blocks, _BLOCK_ROWS))


def model_of(sample: Objective, model: QuadraticModel) -> Requests[QuadraticModel]:
    """The quadratic model at the same point, as the drawn rows estimate it."""
    asked = Derivatives(sample.layout, model.parameters, EXPECTED)
    return replace(model, evaluation=(yield from evaluate(sample, asked, model.evaluation.summary)))


def gradient_variance(model: QuadraticModel, parameters: Array) -> Requests[Array]:
    """Of the drawn rows' gradient about the true one: Σ (1 − π) / π² g g' (Horvitz and Thompson, 1952)."""
    blocks = [
        replace(block, weight=block.weigh(np.sqrt(1 - chance) / chance), frequency=None)
        for block, chance in model.evaluation.sums["drawn"]
    ]
    sample = model.objective.on(repack(blocks, _BLOCK_ROWS))
    sums = yield from sample.reduce([ScoreProducts(sample.layout, parameters)], "variance")
    return take_information(sample.layout, sums, "meat")
