"""How many rows a pass keeps for the correction."""

from typing import NamedTuple

from talglm._types import TINY, Array
from talglm.kernels.layout import ParameterLayout
from talglm.kernels.reducers.derivatives import EXPECTED, Derivatives
from talglm.kernels.reducers.remainders import Roughness
from talglm.kernels.request import Requests
from talglm.kernels.sample import Sample
from talglm.optimize.correction.error_bound import SAFETY
from talglm.optimize.correction.kept_rows import planned
from talglm.optimize.first_pass.stages import StagedPass
from talglm.optimize.objective.evaluation import Evaluation, evaluate
from talglm.optimize.objective.objective import Objective
from talglm.optimize.objective.quadratic import QuadraticModel
from talglm.optimize.solver import Memory

_MOST_COEFFICIENTS = 2000  # with more, the steps in memory cost as much as passes do
_MOST_PREDICTORS = 8  # a row has a remainder for each pair of them
_MOST_BYTES = 320 << 20
_MOST_SHARE = 1 / 4  # of the rows; a step on more costs about what a pass does
_FEWEST_ROWS, _ROWS_PER_COEFFICIENT = 50_000, 150  # for a pass that starts within a standard error or so
_CHEAP_SHARE, _CHEAP_BYTES = 1 / 32, 96 << 20  # so many cost little beside the pass, and help on sorted data
_MARGIN = 2.3  # on the expected variance, which itself varies by a fifth from one draw to the next
_MISSED_MARGIN = 3.0  # that bound follows the worst stage, and the worst batch in it
_WORTH_TRYING = 1.3  # times the rows that there is room for, which eats into the margin


def is_affordable(layout: ParameterLayout) -> bool:
    return layout.n_fixed <= _MOST_COEFFICIENTS and layout.family.n_predictors <= _MOST_PREDICTORS


def later_share(n_parameters: int, n_rows: int, row_bytes: int) -> float:
    wanted = max(_FEWEST_ROWS, _ROWS_PER_COEFFICIENT * n_parameters)
    return min(min(wanted, _MOST_BYTES / row_bytes) / n_rows, _MOST_SHARE)


class FirstDraw(NamedTuple):
    memory: Memory
    may_end: bool  # the fit, so that no second pass is expected


def first_draw(
    objective: Objective,
    start: Array,
    sample: Sample,
    staged: StagedPass,
    tol: float,
    n_rows: int,
    row_bytes: int,
) -> Requests[FirstDraw | None]:
    """Enough rows to end in one pass, if there is room; or else enough for a good next point."""
    pilot, layout = objective.on(sample.blocks, sample.share), objective.layout
    here = yield from evaluate(pilot, Derivatives(layout, start, EXPECTED), None, Roughness(layout, start))
    if not here.is_valid:
        return None
    room = min(_MOST_BYTES / row_bytes / n_rows, _MOST_SHARE)
    least = max(
        later_share(layout.n_fixed, n_rows, row_bytes), min(_CHEAP_BYTES / row_bytes / n_rows, _CHEAP_SHARE)
    )
    may_end = (needed := _needed_share(here, staged, tol, n_rows)) <= _WORTH_TRYING * room
    share = min(max(needed, least) if may_end else least, room)
    return FirstDraw(planned(QuadraticModel.of(here), {}, share), may_end)


def _needed_share(pilot: Evaluation, staged: StagedPass, tol: float, n_rows: int) -> float:
    """For both parts of the bound to be within `tol`.

    A stage of n rows, read at an estimate from m, moves each row by a normal d of variance p / m w. Its
    remainder is w' d² / 2. If k rows are kept, that adds a variance of ¾ r p² (n / m)² (1 / k − 1 / n) / W
    to each coefficient, in squared standard errors. W is Σ w, and the roughness r is Σ (w'² / w) / W.
    So k is best in proportion to n / m, which is how `StagedPass` deals them out. The bound for rows that
    were missed is then about p ** 2.5 (n / m) / k √W in every stage.
    """
    size, weight = len(pilot.asked.parameters), pilot.weight / staged.pilot_share / pilot.dispersion()
    scale = _MARGIN * 0.75 * pilot.sums["roughness"] / pilot.weight * size**2 / weight + TINY
    shares, known = staged.shares
    ratio = (shares / known).sum()
    for_variance = ratio**2 / ((tol / SAFETY) ** 2 / scale * n_rows + (shares / known**2).sum())
    missed = _MISSED_MARGIN * pilot.sums["steepness"].value * size**2.5 / weight**0.5
    return float(max(for_variance, ratio * missed / tol / n_rows))
