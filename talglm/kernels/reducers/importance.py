"""The importance sample that a pass returns beside its quadratic model.

A row that is kept with chance π stands for 1 / π rows. Its chance follows the likely size of its remainder,
which is what the quadratic model leaves out of its loss.
"""

from dataclasses import dataclass, replace

import numpy as np

from talglm._types import TINY, Array
from talglm.families.base import RowDerivatives, RowHessian, small_counts
from talglm.kernels.block import Block, repack
from talglm.kernels.design import Design
from talglm.kernels.machine_code import loops
from talglm.kernels.reducers.derivatives import Derivatives, pearson_of
from talglm.kernels.reducers.information import add_information
from talglm.kernels.reducers.score_sums import meat_weights
from talglm.kernels.reducers.sketches import generator
from talglm.kernels.sums import Keyed, Sums

_FEWEST_KEPT = 8  # of a block, so that its farthest rows can be kept for certain
_MOST_RAISED = 4  # times its share, to reach that many; memory must not grow with the number of blocks
_BLOCK_ROWS = 16_384  # enough to hide Python's overhead
_MOST_SMALL = 16  # blocks that have fewer
_MOST_TABLED = 1 << 20  # counts, so that their table stays small
_LEAST_WEIGHT = 0.25  # of the median working weight; a row with less may have more at the next point
_MOST_ROUNDS = 10  # of finding the threshold; each sets aside the rows that dwarfed the others
_NEARLY = 0.9  # of the size wanted
_GLANCE = 512  # rows that are enough for a median
N_PROBES = 4  # they need only find the rows that are far out


@dataclass(frozen=True)
class Leverages:
    """Estimates x' H⁻¹ x in two ways, since each sees what the other may miss.

    Σ xⱼ² / Hⱼⱼ would be exact if the columns were uncorrelated, and never misses a rare level. Σ (x'p)² over
    random probes p, with E[Σ p p'] = H⁻¹, finds a row that is far out only along a near collinearity.
    """

    probes: Array  # linear predictors by probes by columns
    sizes: Array  # 1 / √Hⱼⱼ, linear predictors by columns
    base_sizes: Array  # the same for each factor term's base level, which has no column
    of_ancillary: float  # what the family's own parameters add for every row

    def __call__(self, x: Design) -> Array:
        """Return each row's estimated leverage, summed over its linear predictors."""
        by_predictor = [
            x.lengths(probes, sizes, self.base_sizes)
            for probes, sizes in zip(self.probes, self.sizes, strict=True)
        ]
        lengths = sum(by_predictor[1:], by_predictor[0])
        by_probes, by_dense, _ = lengths
        loops.row_leverages.leverages(lengths, _median(by_probes), _median(by_dense), self.of_ancillary)
        return np.asarray(lengths[0])


def _median(values: Array) -> float:
    """Return about the median, from a few evenly spaced values."""
    return float(np.median(values[:: len(values) // _GLANCE + 1]))


@dataclass(frozen=True)
class Kept:
    """The rows that one stage has kept, and bounds on those that it passed over."""

    blocks: tuple[Block, ...]  # their weights and frequencies are divided by their chances
    parameters: Array  # where they were read
    threshold: float  # a row of this score or more was kept for certain
    leverage: float  # the largest of any other row
    meat_slope: float  # the largest `_meat_slopes` of any other row, over its weight in the draw

    def __add__(self, other: "Kept") -> "Kept":
        """Return both parts' rows, with small blocks joined so that memory follows the kept rows."""
        blocks = (*self.blocks, *other.blocks)
        small = [block for block in blocks if len(block) < _BLOCK_ROWS]
        if len(small) > _MOST_SMALL or sum(map(len, small)) > 2 * _BLOCK_ROWS:
            large = [block for block in blocks if len(block) >= _BLOCK_ROWS]
            blocks = (*large, *repack(small, _BLOCK_ROWS))
        bounds = np.max([(part.threshold, part.leverage, part.meat_slope) for part in (self, other)], axis=0)
        return Kept(blocks, self.parameters, *bounds)

    def __sizeof__(self) -> int:  # tells Dask's workers how much they hold
        return sum(block.__sizeof__() for block in self.blocks)


@dataclass(frozen=True)
class ImportanceDraw:
    """Keeps a row with a chance in proportion to its likely remainder: weight × leverage ** 1.5."""

    leverages: Leverages
    share: float  # of the rows that are read
    pearson_weight: float  # counts an outlier as a row of greater weight, where the dispersion is estimated
    stage: int
    seed: tuple[int, int]
    sums_meat: bool  # of all the rows, for the kept ones to correct as they do the curvature

    def add(self, asked: Derivatives, x: Design, eta: Array, derivatives: RowDerivatives, sums: Sums) -> None:
        """Add the rows that are kept of this block to the sums of its stage."""
        block = x.block
        leverages = self.leverages(x)
        weights = row_sizes(derivatives.expected)
        if derivatives.observed is not derivatives.expected:
            weights = np.maximum(weights, row_sizes(derivatives.observed))
        if self.pearson_weight:
            weights = np.maximum(weights, self.pearson_weight * pearson_of(derivatives))
        floor = _LEAST_WEIGHT * _median(weights)
        scores = np.empty(len(block))
        loops.row_leverages.scores(leverages, weights, floor, block.weights, scores)
        size = self.share * (block.n_read or len(block))
        threshold = _threshold(scores, max(size, min(_FEWEST_KEPT, _MOST_RAISED * size)))
        key = generator(block, *self.seed).integers(1 << 64, dtype=np.uint64)
        is_drawn = np.empty(len(block), bool)
        largest = loops.row_leverages.draw(scores, threshold, key, leverages, is_drawn)
        rows = np.flatnonzero(is_drawn)
        stands_for = np.maximum(threshold / scores[rows], 1.0)
        kept = replace(block, clusters=None).take(rows).reweighted(stands_for)
        ancillary = asked.layout.split(asked.parameters).ancillary
        kept = replace(kept, chance=1 / stands_for, eta_as_read=eta[:, rows], ancillary_as_read=ancillary)
        blocks = (kept,) if len(kept) else ()
        meat_slope = 0.0
        if self.sums_meat:
            add_information(asked.layout, x, meat_weights(block, derivatives), sums, "meat")
            slopes = _meat_slopes(block, derivatives) / np.maximum(weights, floor + TINY)
            meat_slope = np.max(slopes * (scores < threshold))
        sums.add(("kept", self.stage), Kept(blocks, asked.parameters, threshold, largest, meat_slope))
        if asked.layout.family.estimates_theta:
            _add_counts(block, sums)


def _meat_slopes(block: Block, derivatives: RowDerivatives) -> Array:
    """Return about how fast each row's weight in the meat changes with eta: 2 × score × curvature."""
    score = sum(map(np.abs, derivatives.gradient))
    return np.asarray(2 * block.precision * score * row_sizes(derivatives.observed))


def _add_counts(block: Block, sums: Sums) -> None:
    """Add the weight of each count. The deviances need no more than that to follow a move of theta."""
    counts, places = small_counts(block.y) or np.unique(block.y, return_inverse=True)
    is_tabled = (counts == np.floor(counts)) & (counts < _MOST_TABLED)
    sums.add("counts", Keyed.of(counts[is_tabled], np.bincount(places, block.weights)[is_tabled, None]))
    sums.add("other counts", int((~is_tabled).sum()))


def row_sizes(hessian: RowHessian) -> Array:
    """Return the size of each row's curvature: the sum of the magnitudes on its diagonal."""
    diagonal = [np.abs(values) for (a, b), values in hessian.items() if a == b]
    return np.asarray(sum(diagonal[1:], diagonal[0]))


def _threshold(scores: Array, size: float) -> float:
    """Return the t for which the chances min(score / t, 1) add up to the size, or to a little less."""
    if size >= len(scores):
        return 0.0
    threshold = scores.sum() / size
    below = np.empty(2)
    for _ in range(_MOST_ROUNDS):
        loops.row_leverages.below(scores, threshold, below)
        n_below, rest = below
        n_certain = len(scores) - n_below
        if not n_certain + rest / threshold < _NEARLY * size:
            break
        threshold = rest / (size - n_certain)
    return float(threshold)
