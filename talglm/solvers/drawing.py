"""What the sampling solvers share: planning a draw from a sketch, and using the rows drawn."""

from dataclasses import dataclass, replace

import numpy as np

from talglm._types import Array
from talglm.engine.sample import Sample
from talglm.errors import FitError, check_choice, check_number
from talglm.kernels.block import repack
from talglm.kernels.derivatives import Need
from talglm.kernels.design import Design, gram_of
from talglm.kernels.information import information_of
from talglm.kernels.leverage import SCORES, Draw, shrink, whitening_of, working_response
from talglm.kernels.sandwich import ScoreProducts
from talglm.kernels.sums import Sums
from talglm.solvers.base import Solver
from talglm.solvers.problem import Point, Problem
from talglm.solvers.state import Memory, State


@dataclass(frozen=True)
class Drawing(Solver):
    scores: str = "leverage"
    sample_size: int | None = None

    handles = frozenset[str]()

    def __post_init__(self) -> None:
        check_choice("scores", self.scores, SCORES)
        if self.sample_size is not None:
            check_number("sample_size", self.sample_size, 2, whole=True)

    def prepare(self, pilot: Point, sample: Sample) -> Memory:
        """The pilot sample is the first sketch."""
        width = pilot.problem.predictor.basis.width
        size = self.sample_size or max(20_000, 100 * width)
        if size <= 2 * width:
            raise FitError(f"sample_size is {size}, too few rows for {width} coefficients. Raise it.")
        sketch = [block.reweighted(np.full(len(block), 1 / sample.share)) for block in sample.blocks]
        blank = Draw(
            self.scores,
            np.zeros((0, width)),
            np.zeros(0),
            size,
            1.0,
            sample.n_rows / sample.share,
            (pilot.problem.seed, 0),
        )
        return {"draw": plan_draw(pilot.problem.on(sketch), pilot.parameters, blank)}

    def need(self, problem: Problem, state: State) -> Need:
        draw = state.memory["draw"]
        return Need(draw=draw and replace(draw, seed=(problem.seed, 1 + len(state.sizes))))


def plan_draw(sketch: Problem, parameters: Array, draw: Draw) -> Draw:
    """The same draw, with scores that come from these rows, weighted to stand for all."""
    predictor, width = sketch.predictor, sketch.predictor.basis.width

    def add_sketch(x: Design, sums: Sums) -> None:
        block, eta = x.block, predictor.eta(x, parameters)
        terms = x.terms(predictor.family, eta, parameters[:0])
        weights = block.weigh(terms.expected[0, 0]) if draw.scores == "weighted" else block.weights
        z = working_response(block, eta, terms)
        by_column = x.add_gram(weights, sums.zeros("half", width + 1, width + 1), weights * z)
        sums.add("z", np.append(by_column, weights @ z**2))
        sums.add("rows", np.array([weights.sum(), len(block)]))

    sums = sketch.reduce([add_sketch], "sketch")
    # Half an imagined row for each column bounds the scores of levels that the sketch missed.
    whitening = whitening_of(gram_of(sums["half"]) + 0.5 * np.eye(width) * sums["rows"][0] / sums["rows"][1])
    slopes = whitening.T @ (whitening @ sums["z"][:-1])
    working = np.append(slopes, max(sums["z"][-1] - slopes @ sums["z"][:-1], 1e-12 * sums["z"][-1], 1e-300))
    draw = replace(draw, projection=shrink(whitening, draw.n_rows, sketch.seed), working=working)

    def add_scores(x: Design, sums: Sums) -> None:
        eta = predictor.eta(x, parameters)
        sums.add("total", draw.score(x, eta, x.terms(predictor.family, eta, parameters[:0])).sum())

    return replace(
        draw,
        total=draw.n_rows if draw.scores == "uniform" else sketch.reduce([add_scores], "sketch")["total"],
    )


def drawn_rows(point: Point) -> Problem:
    """The problem on the rows that this pass drew, each weighted by the inverse of its chance."""
    blocks = [block.reweighted(1 / chance) for block, chance in point.sums["drawn"] if len(block)]
    if not blocks:
        raise FitError("No rows were drawn. Raise sample_size.")
    return point.problem.on(repack(blocks, 8192))


def sampling_variance(point: Point, parameters: Array) -> Array:
    """Of the drawn rows' gradient about the true one. A row that was sure to be drawn adds none."""
    blocks = [
        replace(block, weight=block.weigh(np.sqrt(1 - chance) / chance), frequency=None)
        for block, chance in point.sums["drawn"]
    ]
    problem = point.problem.on(repack(blocks, 8192))
    return information_of(
        problem.predictor, problem.reduce([ScoreProducts(problem.predictor, parameters)], "variance"), "meat"
    )
