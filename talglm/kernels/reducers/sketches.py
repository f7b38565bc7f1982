"""Leverage scores, sketches, and rows drawn in proportion to a score."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse

from talglm._types import Array
from talglm.families.base import RowDerivatives
from talglm.kernels.block import Block
from talglm.kernels.design import ColumnScaling, Design
from talglm.kernels.reducers.information import slices
from talglm.kernels.sums import Sums

SCORES = ("uniform", "leverage", "weighted", "weighted-squared", "working")
_UNIFORM_SHARE = 0.1  # keeps every row's chance above zero, and so the variance of an estimate finite
_MOST_OVER_SHARE = 20  # times a block's even share of the sample
_SPARE_ROWS = 100  # that a block may give beyond that, so that a short one is not held to a row or two
_PROJECTED_WIDTH = 256  # the directions that a run of rows is sized for
_DIRECTIONS_PER_LOG = 8  # of the number of rows
_LEAST_WEIGHT = 1e-10  # keeps the working response finite in a row that is fitted perfectly
_SIGNS_PER_ROW = 4


def scores_of(x: Design, projection: Array) -> Array:
    """Return ‖projection x‖² for each row x. The projection has the shape (directions, columns)."""
    scores = [np.zeros(0)]
    for rows in slices(len(x.block), _PROJECTED_WIDTH):
        projected = x.scaling.design(x.block.take(rows)).times(projection)
        scores.append(np.einsum("ki,ki->i", projected, projected))
    return np.concatenate(scores)


def shrink(whitening: Array, n_rows: float, seed: int) -> Array:
    """Return O(log n) random combinations of the whitening's rows, which keep every row's length.

    This is the Johnson–Lindenstrauss step.
    """
    wanted = int(_DIRECTIONS_PER_LOG * np.log(max(n_rows, 3)))
    if len(whitening) <= wanted:
        return whitening
    rotation, _ = np.linalg.qr(np.random.default_rng(seed).standard_normal((len(whitening), wanted)))
    return np.asarray(np.sqrt(len(whitening) / wanted) * rotation.T @ whitening)


def generator(block: Block, *seed: int) -> np.random.Generator:
    """Return random numbers that depend only on the seed and the block, wherever that is computed."""
    return np.random.default_rng([*seed, *block.identity])


@dataclass(frozen=True)
class SignSketch:
    """Sums a sparse sign sketch: each row is added, with random signs, to a few rows of a short matrix."""

    scaling: ColumnScaling
    size: int
    seed: int

    def __call__(self, block: Block, sums: Sums) -> None:
        """Add the block's rows to the sketch, of shape (size, columns)."""
        random = generator(block, self.seed)
        for rows in slices(len(block), self.scaling.width):
            matrix = self.scaling.design(block.take(rows)).expanded().T
            count = len(matrix)
            band = self.size // _SIGNS_PER_ROW  # a row goes to one row of the sketch in each band
            targets = random.integers(band, size=(count, _SIGNS_PER_ROW)) + band * np.arange(_SIGNS_PER_ROW)
            signs = random.choice([-1.0, 1.0], targets.size) / np.sqrt(_SIGNS_PER_ROW)
            starts = np.arange(count + 1) * _SIGNS_PER_ROW
            embedding = scipy.sparse.csc_array((signs, targets.ravel(), starts), (self.size, count))
            sums.add("sketch", embedding @ matrix)


@dataclass(frozen=True)
class UniformDraw:
    """Draws a sample into which every row enters with the same chance."""

    chance: float
    seed: int

    def __call__(self, block: Block, sums: Sums) -> None:
        """Add the rows that are drawn to the sample, and count all that could have been."""
        rows = np.flatnonzero(generator(block, self.seed).random(len(block)) < self.chance)
        sums.add("sample", [replace(block, groups=(), clusters=None).take(rows)])
        sums.add("rows", len(block))


@dataclass(frozen=True)
class Draw:
    """Draws a sample into which each row enters by itself, with a chance in proportion to its score."""

    scores: str
    projection: Array
    working: Array  # for the "working" scores: z's regression on X, and last its residual sum of squares
    size: float
    total: float  # what the scores are expected to add up to
    n_rows: float
    seed: tuple[int, int]

    def score(self, x: Design, eta: Array, derivatives: RowDerivatives) -> Array:
        """Return each row's score of the kind that `scores` names."""
        block = x.block
        if self.scores == "uniform":
            return np.ones(len(block))
        score = scores_of(x, self.projection)
        if self.scores == "working":
            residual = working_response(block, eta, derivatives) - x.times(self.working[None, :-1])[0]
            score += residual**2 / self.working[-1]
        power = {"weighted": 1, "weighted-squared": 2}.get(self.scores, 0)
        return block.weigh(score * derivatives.expected[0, 0] ** power)

    def add(self, asked: object, x: Design, eta: Array, derivatives: RowDerivatives, sums: Sums) -> None:
        """Add the rows that are drawn from this block to the sums, each with its chance."""
        score = self.score(x, eta, derivatives)
        share = (1 - _UNIFORM_SHARE) * score / self.total + _UNIFORM_SHARE / self.n_rows
        chance = np.minimum(self.size * share, 1.0) if self.size < self.n_rows else np.ones(len(score))
        # A sketch that missed part of the data scores all of that part highly. Do not gather it all.
        most_rows = _MOST_OVER_SHARE * self.size * len(score) / self.n_rows + _SPARE_ROWS
        chance *= min(1.0, most_rows / chance.sum())
        rows = np.flatnonzero(generator(x.block, *self.seed).random(len(chance)) < chance)
        sums.add("drawn", [(x.block.take(rows), chance[rows])])


def working_response(block: Block, eta: Array, derivatives: RowDerivatives) -> Array:
    """Return each row's working response z = eta − gradient / weight, without the offset."""
    z = eta[0] - derivatives.gradient[0] / np.maximum(derivatives.expected[0, 0], _LEAST_WEIGHT)
    return np.asarray(z if block.offset is None else z - block.offset)
