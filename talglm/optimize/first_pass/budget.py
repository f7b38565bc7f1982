"""How many rows a pass keeps for the correction."""

from dataclasses import dataclass
from typing import NamedTuple

from talglm._types import TINY, Array
from talglm.kernels.layout import ParameterLayout
from talglm.kernels.reducers.derivatives import EXPECTED, Derivatives
from talglm.kernels.reducers.remainders import Roughness
from talglm.kernels.request import Requests
from talglm.kernels.sample import Sample
from talglm.optimize.correction.error_bound import SAFETY
from talglm.optimize.correction.kept_rows import DrawPlan
from talglm.optimize.first_pass.stages import StagedPass
from talglm.optimize.objective.evaluation import Evaluation, evaluate
from talglm.optimize.objective.objective import Objective
from talglm.optimize.objective.quadratic import QuadraticModel

_MOST_COEFFICIENTS = 2000  # with more, the steps in memory cost as much as passes do
_MOST_PREDICTORS = 8  # a row has a remainder for each pair of them
_MOST_BYTES = 320 << 20
_MOST_SHARE = 1 / 4  # of the rows; a step on more costs about what a pass does

# The greater of these is enough for a pass that starts within a standard error or so.
_FEWEST_ROWS = 50_000
_ROWS_PER_COEFFICIENT = 150

# Rows within both of these cost little beside the pass, and help on sorted data.
_CHEAP_SHARE = 1 / 32
_CHEAP_BYTES = 96 << 20

_MARGIN = 2.3  # on the expected variance, which itself varies by a fifth from one draw to the next
_MISSED_MARGIN = 3.0  # on the bound for missed rows, which follows the worst stage and the worst batch in it
_WORTH_TRYING = 1.3  # times the rows that there is room for, which eats into the margin


def is_affordable(layout: ParameterLayout) -> bool:
    """Return whether a model is narrow enough for the correction to cost less than the passes it saves."""
    return layout.n_fixed <= _MOST_COEFFICIENTS and layout.family.n_predictors <= _MOST_PREDICTORS


@dataclass(frozen=True)
class RowBudget:
    """The limits on the kept rows, as shares of the data's rows."""

    n_rows: int
    row_bytes: int  # that each kept row takes of the budget

    @property
    def largest_share(self) -> float:
        """The most that a pass may keep."""
        return min(_MOST_BYTES / self.row_bytes / self.n_rows, _MOST_SHARE)

    @property
    def cheap_share(self) -> float:
        """What a pass can keep at next to no cost."""
        return min(_CHEAP_BYTES / self.row_bytes / self.n_rows, _CHEAP_SHARE)

    def later_share(self, n_parameters: int) -> float:
        """Return what a pass after the first keeps. It starts near the optimum, and so needs few rows."""
        wanted = max(_FEWEST_ROWS, _ROWS_PER_COEFFICIENT * n_parameters)
        return min(min(wanted, _MOST_BYTES / self.row_bytes) / self.n_rows, _MOST_SHARE)


class FirstDraw(NamedTuple):
    """The rows that the first pass is to keep."""

    plan: DrawPlan
    may_end: bool  # they should be enough to end the fit, so that no second pass is expected

    @property
    def share(self) -> float:
        """The share of the rows that is kept."""
        return self.plan.draw.share


def first_draw(
    objective: Objective,
    start: Array,
    sample: Sample,
    staged: StagedPass,
    tol: float,
    budget: RowBudget,
    *,
    sums_meat: bool,
) -> Requests[FirstDraw | None]:
    """Plan enough rows to end in one pass, if there is room; or else enough for a good next point.

    Return None if the start is outside the domain for the pilot sample.
    """
    layout = objective.layout
    on_sample = objective.on(sample.blocks, sample.share)
    pilot = yield from evaluate(
        on_sample, Derivatives(layout, start, EXPECTED), None, Roughness(layout, start)
    )
    if not pilot.is_valid:
        return None
    share = max(budget.later_share(layout.n_fixed), budget.cheap_share)
    needed = _needed_share(pilot, staged, tol, budget.n_rows)
    if sums_meat:
        needed = max(needed, _needed_for_meat(pilot, staged, tol, budget.n_rows))
    may_end = needed <= _WORTH_TRYING * budget.largest_share
    if may_end:
        share = max(needed, share)
    plan = DrawPlan.of(QuadraticModel.of(pilot), min(share, budget.largest_share), sums_meat=sums_meat)
    return FirstDraw(plan, may_end)


def _needed_share(pilot: Evaluation, staged: StagedPass, tol: float, n_rows: int) -> float:
    """Return the share of the rows that should bring both parts of `error_bound.py` within `tol`.

    With p parameters, a stage of n rows, read at an estimate from m, moves each row of weight w by a normal d
    of variance p / m w. Its remainder is w' d² / 2. If k rows are kept, that adds a variance of
    ¾ r p² (n / m)² (1 / k − 1 / n) / W to each coefficient, in squared standard errors. W is Σ w, and the
    roughness r is Σ (w'² / w) / W. So k is best in proportion to n / m, which is how `CorrectedStagedPass`
    deals them out. The bound for rows that were missed is then about p ** 2.5 (n / m) / k √W in every stage.
    """
    p = len(pilot.asked.parameters)
    total_weight = pilot.weight / staged.pilot_share / pilot.dispersion()
    scale = _MARGIN * 0.75 * pilot.sums["roughness"] / pilot.weight * p**2 / total_weight + TINY
    n, m = staged.shares, staged.known_shares
    sum_of_ratios = (n / m).sum()
    for_variance = sum_of_ratios**2 / ((tol / SAFETY) ** 2 / scale * n_rows + (n / m**2).sum())
    missed = _MISSED_MARGIN * pilot.sums["steepness"].value * p**2.5 / total_weight**0.5
    return float(max(for_variance, sum_of_ratios * missed / tol / n_rows))


def _needed_for_meat(pilot: Evaluation, staged: StagedPass, tol: float, n_rows: int) -> float:
    """Return the share of the rows that should bring the noise of robust standard errors within `tol`.

    A row's squared score changes in proportion to its move, even in least squares. With the names of
    `_needed_share` and N rows in all, that gives a standard error the relative variance p² Σ (n / m) / k N.
    """
    p = len(pilot.asked.parameters)
    sum_of_ratios = (staged.shares / staged.known_shares).sum()
    return float(_MARGIN * p**2 * sum_of_ratios / (tol / SAFETY * n_rows) ** 2)
