"""The strengths of a path: a grid from the model without slopes to one that is all but unpenalised.

glmnet's grid spans a fixed ratio, which suffices only if the columns, and for a ridge the response too,
are in like units. Here each end is tested on a quadratic model of the loss, and moved if it falls short.
That takes no pass. The tests are in standard errors and degrees of freedom, which have no units.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from talglm._types import TINY, Array
from talglm.kernels.layout import ParameterLayout
from talglm.optimize.linalg.cholesky import Cholesky
from talglm.optimize.linalg.lasso import lasso_step
from talglm.optimize.objective.blocks import Penalty
from talglm.optimize.objective.data_summary import DataSummary

LEAST_L1_RATIO = 1e-3  # glmnet's, so that a ridge has a largest strength too
# glmnet's ratios of the last strength to the first, with more columns than rows or fewer.
_WIDE_RATIO = 1e-2
_TALL_RATIO = 1e-4
_ABOVE = 1 + 1e-9  # so that rounding leaves no slope at the first strength
_LEAST_ALPHA = float(np.finfo(float).eps)  # the first strength, if no slope has any gradient
_MOST_DECADES = 60  # by which the last strength is lowered. A ridge needs two for each in a column's units
_LEAST_RESIDUAL = 1e-13  # of the Pearson statistic that it is subtracted from; less is rounding
_LEAST_SHRINKAGE = 10  # how many times over a ridge must shrink the slopes at glmnet's first strength
_AMPLE_SHRINKAGE = 1000  # and how many times it does, if that strength has to be moved


class Grid(NamedTuple):
    """Strengths that fall evenly in the log, from the least at which every slope is zero."""

    size: int
    ratio: float | None = None  # of the last to the first, at most; by default glmnet's


class _Weakness(NamedTuple):
    """How little a penalty must do, to count as none."""

    deviance: float  # that it adds, over the dispersion: the squared distance in standard errors
    saturation: float  # or, with no more rows than columns, the share of the rows' degrees of freedom used


_ADEQUATE = _Weakness(0.5, 0.5)  # glmnet's last strength is kept if it is this weak
_AMPLE = _Weakness(0.01, 0.9)  # or else it is lowered until it is this weak


@dataclass(frozen=True)
class LocalLoss:
    """The loss without a penalty, as a quadratic function of the step from some parameters."""

    layout: ParameterLayout
    rows: DataSummary
    parameters: Array
    gradient: Array
    hessian: Array
    pearson: float | None  # at the parameters, if the family has a dispersion

    @property
    def is_saturated(self) -> bool:
        """Return whether there are so many columns that the unpenalised fit passes through every row."""
        return self.rows.rows <= self.layout.scaling.width

    @cached_property
    def _unpenalised_step(self) -> Array:
        """Return Newton's step. A second solve undoes the damping that dependent columns need."""
        factor = Cholesky.of(self.hessian)
        step = -factor.solve(self.gradient)
        return np.asarray(step - factor.solve(self.gradient + self.hessian @ step))

    @cached_property
    def dispersion(self) -> float:
        """Return the dispersion that the unpenalised fit would have, which is never zero."""
        if self.pearson is None:
            return min(self.rows.weight / self.rows.rows, 1.0)
        residual = self.pearson + float(self.gradient @ self._unpenalised_step)
        rounding = max(_LEAST_RESIDUAL * self.pearson, float(TINY))
        if residual <= rounding:  # a perfect fit
            return rounding
        return residual / max(self.rows.rows - self.layout.scaling.width, 1.0)

    def minimum(self, penalty: Penalty) -> Array:
        """Return the parameters that minimise the loss plus the penalty."""
        hessian = penalty.added_to(self.hessian)
        gradient = self.gradient + penalty.gradient(self.parameters)
        if penalty.lasso is None:
            return np.asarray(self.parameters - Cholesky.of(hessian).solve(gradient))
        none_frozen = np.zeros(len(gradient), bool)
        step = lasso_step(hessian, gradient, self.parameters, penalty.lasso, none_frozen)
        return np.asarray(self.parameters + step)

    def excess_deviance(self, parameters: Array) -> float:
        """Return how far the deviance at the parameters is above its least."""
        distance = parameters - self.parameters - self._unpenalised_step
        return float(distance @ self.hessian @ distance)

    def degrees(self, penalty: Penalty, parameters: Array) -> float:
        """Return a penalised fit's degrees of freedom: tr H (H + P)⁻¹, over the parameters in use."""
        is_unused = np.zeros(len(parameters), bool)
        if penalty.lasso is not None:
            is_unused = (parameters == 0) & (penalty.lasso > 0)
        inverse = Cholesky.of(penalty.added_to(self.hessian), is_unused).inverse
        return float(np.count_nonzero(~is_unused) - penalty.quadratic.diagonal() @ np.diag(inverse))

    def expected_gain(self, penalty: Penalty, parameters: Array) -> float:
        """Return how much lower the deviance of new rows would be without the penalty, by Akaike's rule."""
        degrees_left = len(parameters) - self.degrees(penalty, parameters)
        return self.excess_deviance(parameters) - 2 * self.dispersion * degrees_left

    def is_negligible(self, penalty: Penalty, weakness: _Weakness) -> bool:
        """Return whether the fit with this penalty is as good as unpenalised."""
        parameters = self.minimum(penalty)
        # No fit gives up more loss than the penalty that it saves. That bound needs no accurate solve.
        bound = 2 * penalty.value(self.parameters + self._unpenalised_step)
        if min(self.excess_deviance(parameters), bound) <= weakness.deviance * self.dispersion:
            return True
        most_degrees = self.rows.rows * self.layout.family.n_predictors
        return self.is_saturated and self.degrees(penalty, parameters) >= weakness.saturation * most_degrees


def strengths(
    grid: Grid, null: LocalLoss, l1_ratio: float, penalty_at: Callable[[float, float], Penalty]
) -> Array:
    """Return the grid's strengths, from the largest down.

    `null` is the loss at the model without slopes. `penalty_at` takes an alpha and an l1_ratio.
    """
    is_wide = null.rows.rows < null.layout.scaling.width - 1
    ratio = grid.ratio or (_WIDE_RATIO if is_wide else _TALL_RATIO)
    first = _least_without_slopes(null, penalty_at(1.0, 1.0)) / max(l1_ratio, LEAST_L1_RATIO)
    first = first or _LEAST_ALPHA
    is_adequate = null.is_negligible(penalty_at(first * ratio, l1_ratio), _ADEQUATE)
    if l1_ratio < LEAST_L1_RATIO:
        halving = _ridge_that_halves(null, penalty_at(1.0, 0.0))
        if not is_adequate or first < _LEAST_SHRINKAGE * halving:
            first = _AMPLE_SHRINKAGE * halving
            is_adequate = False
    if not is_adequate:
        lower_ratios = ratio * 0.1 ** np.arange(_MOST_DECADES)
        for ratio in lower_ratios:
            if null.is_negligible(penalty_at(first * ratio, l1_ratio), _AMPLE):
                break
    return np.asarray(first * np.geomspace(1, ratio, grid.size))


def _least_without_slopes(null: LocalLoss, unit: Penalty) -> float:
    """Return a lasso's first strength. A slope stays zero while the penalty outweighs its gradient."""
    assert unit.lasso is not None
    is_penalised = unit.lasso > 0
    return _ABOVE * float((np.abs(null.gradient[is_penalised]) / unit.lasso[is_penalised]).max())


def _ridge_that_halves(null: LocalLoss, unit: Penalty) -> float:
    """Return the strength at which a ridge's curvature equals the loss's, along the first move from zero."""
    ridge = unit.quadratic.diagonal()
    move = np.divide(null.gradient, ridge, out=np.zeros(len(ridge)), where=ridge > 0)
    if not move.any():
        return _LEAST_ALPHA
    move /= np.abs(move).max()
    move -= Cholesky.of(null.hessian, ridge > 0).solve(null.hessian @ move)  # the intercepts follow
    return abs(float(move @ null.hessian @ move / (ridge @ move**2))) or _LEAST_ALPHA
