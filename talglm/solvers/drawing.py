"""What the sampling solvers share: planning a draw from a sketch, and using the rows drawn.

A *sketch* is a few rows, weighted to stand for all. The first is the pilot sample, and each later one is the
last draw. It gives every row a score, and the next pass draws rows with chances that follow their scores.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_triangular

from talglm._types import TINY, Array
from talglm.errors import FitError, check_choice, check_number
from talglm.kernels.block import repack
from talglm.kernels.design import Design, gram_of
from talglm.kernels.reducers.derivatives import EXPECTED, Derivatives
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

# By default the greater of these is drawn. The curvature is then within about a tenth.
_FEWEST_ROWS = 20_000
_ROWS_PER_COLUMN = 100

_BLOCK_ROWS = 8192  # enough to hide Python's overhead
_EXACT_FIT = 1e-12  # of the working response's squares: less than this left over is rounding


@dataclass(frozen=True)
class Drawing(Solver[Memory]):
    """A solver whose passes draw about `sample_size` rows by their `scores`."""

    scores: str = "leverage"
    sample_size: int | None = None

    handles = frozenset[str]()

    def __post_init__(self) -> None:
        check_choice("scores", self.scores, SCORES)
        if self.sample_size is not None:
            check_number("sample_size", self.sample_size, 2, whole=True)

    def first_draw(self, start: QuadraticModel, sample: Sample) -> Requests[Draw]:
        """Plan the first pass's draw, with the pilot sample as the sketch."""
        width = sample.scaling.width
        n_rows = sample.n_rows / sample.share
        size = self.sample_size or max(_FEWEST_ROWS, _ROWS_PER_COLUMN * width)
        if size <= 2 * width:
            raise FitError(f"sample_size is {size}, too few rows for {width} coefficients. Raise it.")
        sketch = [block.reweighted(np.full(len(block), 1 / sample.share)) for block in sample.blocks]
        blank = Draw(self.scores, np.zeros((0, width)), np.zeros(0), size, n_rows, n_rows, seed=(0, 0))
        return (yield from next_draw(start.objective.on(sketch), start.parameters, blank))


def next_draw(sketch: Objective, parameters: Array, draw: Draw) -> Requests[Draw]:
    """Return the plan of the draw after this one, with a new seed and with scores from the sketch's rows."""
    layout = sketch.layout
    width = layout.scaling.width

    def add_normal_equations(x: Design, sums: Sums) -> None:
        """Add X'WX, X'Wz and z'Wz, for the working response z."""
        block = x.block
        eta = layout.eta(x, parameters)
        derivatives = x.derivatives(layout.family, eta, parameters[:0])
        weights = block.weigh(derivatives.expected[0, 0]) if draw.scores == "weighted" else block.weights
        z = working_response(block, eta, derivatives)
        by_column = x.add_gram(weights, sums.zeros("half", width + 1, width + 1), weights * z)
        sums.add("z", np.append(by_column, weights @ z**2))
        sums.add("rows", np.array([weights.sum(), len(block)]))

    def add_scores(x: Design, sums: Sums) -> None:
        eta = layout.eta(x, parameters)
        sums.add("total", draw.score(x, eta, x.derivatives(layout.family, eta, parameters[:0])).sum())

    sums = yield from sketch.reduce([add_normal_equations], "sketch")
    weight, n_rows = sums["rows"]
    # Half an imagined row for each column bounds the scores of levels that the sketch missed.
    factor = Cholesky.of(gram_of(sums["half"]) + 0.5 * np.eye(width) * weight / n_rows)
    whitening = solve_triangular(factor.upper, np.diag(1 / factor.scale), trans="T")  # |A x|² = x' gram⁻¹ x
    cross_products, squares = sums["z"][:-1], sums["z"][-1]
    slopes = factor.solve(cross_products)
    residual_squares = max(squares - slopes @ cross_products, _EXACT_FIT * squares, TINY)
    projection = shrink(whitening, draw.n_rows, sketch.seed)
    draw = replace(draw, projection=projection, working=np.append(slopes, residual_squares))
    if draw.scores != "uniform":
        scores = yield from sketch.reduce([add_scores], "sketch")
        draw = replace(draw, total=scores["total"])
    return replace(draw, seed=(sketch.seed, draw.seed[1] + 1))


def drawn_rows(model: QuadraticModel) -> Objective:
    """Return the objective on the rows that the model's pass drew, each weighted by 1 / its chance."""
    blocks = [block.reweighted(1 / chance) for block, chance in model.evaluation.sums["drawn"] if len(block)]
    if not blocks:
        raise FitError("No rows were drawn. Raise sample_size.")
    return model.objective.on(repack(blocks, _BLOCK_ROWS))


def drawn_model(model: QuadraticModel) -> Requests[QuadraticModel]:
    """Return the quadratic model at the same point, as the rows that its pass drew estimate it."""
    drawn = drawn_rows(model)
    asked = Derivatives(drawn.layout, model.parameters, EXPECTED)
    evaluation = yield from evaluate(drawn, asked, model.evaluation.summary)
    return replace(model, evaluation=evaluation)


def gradient_variance(model: QuadraticModel, parameters: Array) -> Requests[Array]:
    """Return the (fixed, fixed) variance of the drawn rows' gradient about the true one, at these parameters.

    For rows with gradients g and chances π, it is Σ (1 − π) / π² g g' (Horvitz and Thompson, 1952).
    """
    blocks = [
        replace(block, weight=block.weigh(np.sqrt(1 - chance) / chance), frequency=None)
        for block, chance in model.evaluation.sums["drawn"]
    ]
    drawn = model.objective.on(repack(blocks, _BLOCK_ROWS))
    sums = yield from drawn.reduce([ScoreProducts(drawn.layout, parameters)], "variance")
    return take_information(drawn.layout, sums, "meat")
