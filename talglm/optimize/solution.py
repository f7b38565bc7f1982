"""What a fit leaves: the estimate, and all that inference needs of the last pass."""

from dataclasses import dataclass, replace

import numpy as np

from talglm._types import Array
from talglm.errors import FitError
from talglm.optimize.after_pass import Iterate
from talglm.optimize.checks.rank import Rank
from talglm.optimize.convergence import Status
from talglm.optimize.hyperparameters.smoothing import SmoothFit, smooth_fits
from talglm.optimize.hyperparameters.variances import Variances
from talglm.optimize.linalg.cholesky import Cholesky
from talglm.optimize.linalg.whitened_factor import WhitenedFactor
from talglm.optimize.line_search import Accepted
from talglm.optimize.objective.data_summary import DataSummary
from talglm.optimize.objective.null import NullModel


@dataclass(frozen=True)
class Solution:
    point: Accepted  # the estimate, with its loss and Pearson's statistic
    trouble: str  # why it has not converged
    summary: DataSummary
    null: NullModel
    rank: Rank
    separated: Array
    variances: Variances | None
    degrees: float  # of freedom that the fixed parameters take
    inverse: Array | None = None  # of the penalised information; zero for parameters that are frozen
    sampling_covariance: Array | None = None
    laplace: float = float("nan")  # what integrating out the random effects adds to the log-likelihood
    sensitivities: Array | None = None  # of the covariance, to the estimated variances
    smooths: tuple[SmoothFit, ...] = ()
    projections: tuple[Array, ...] = ()  # the absorbed effects that best undo each fixed parameter
    ml_loglik: float = float("nan")  # of a fit by REML, were it by maximum likelihood; without the constant
    separated_rows: int = 0  # with the help of absorbed effects
    inverse_root: Array | None = None  # a T with T T' = inverse, kept only where columns nearly cancel

    @classmethod
    def of(cls, last: Iterate, information: str, max_passes: int, is_robust: bool = False) -> "Solution":
        """`information` is the one that standard errors come from: "expected" or "observed"."""
        state, model, variances, point = last.state, last.model, last.state.variances, last_point(last)
        assert last.status
        if point is None:
            raise FitError(
                f"No valid start was found in {max_passes} passes. Raise max_passes, or pass start=."
            )
        group, decrement = variances and variances.diverging, last.verdict and last.verdict.step.decrement
        status = Status.DIVERGING_VARIANCE if group else last.status
        trouble = status.value.format(passes=max_passes, decrement=decrement, group=group)
        rank, summary, separated = state.rank, model.evaluation.summary, state.separation.separated
        layout, absorption = model.objective.layout, model.objective.coordinates.encoding.absorption
        degrees = float((~rank.aliased).sum() + (absorption.degrees if absorption else 0))
        solution = cls(point, trouble, summary, state.null, rank, separated, variances, degrees)
        if last.is_stale:  # no information was summed there
            return solution
        if (lasso := model.penalty.lasso) is not None:  # the nonzero coefficients (Zou et al., 2007)
            return replace(solution, degrees=float(((point.parameters != 0) | (lasso == 0)).sum()))
        factor = model.factor(information)
        inverse, projections, root = factor.inverse, [], None
        if (rank.by_qr or rank.whitening) and isinstance(factor, Cholesky | WhitenedFactor):
            root = factor.inverse_root
        if absorption and is_robust and layout.n_fixed:
            ends = np.cumsum([layout.n_fixed, *(levels for levels, _ in layout.groups)])
            projections = np.split(model.absorbed.with_effects(np.eye(layout.n_fixed)), ends)[1:-1]
        return replace(
            solution,
            degrees=float(degrees - model.penalty.quadratic.multiply(inverse).sum()),  # tr H (H + P)⁻¹
            inverse=inverse,
            sampling_covariance=state.convergence.sampling_covariance(model),
            laplace=variances.laplace_term(model, point.parameters) if variances else np.nan,
            sensitivities=variances.sensitivities(model) if variances else None,
            smooths=smooth_fits(model, inverse),
            inverse_root=root,
            projections=tuple(projections),
            separated_rows=state.separation.n_rows,
            ml_loglik=variances.ml_loglik(model) if variances else np.nan,
        )


def last_point(last: Iterate) -> Accepted | None:
    """After the last step, if that is to be taken. The loss there comes from the quadratic model."""
    if last.is_stale:  # the trial after it was no good
        return last.state.search.accepted
    point, here = Accepted.of(last.model), last.model.evaluation
    if last.verdict and last.verdict.is_reached:
        step, is_final = last.verdict.step.direction, here.has("observed")
        rise = here.gradient @ step + here.curvature("observed").along(step) / 2 if is_final else 0.0
        point = replace(point, parameters=point.parameters + step, loss=point.loss + float(rise))
        point = replace(
            point, saturated=float(point.saturated + step[0] * here.sums.get("saturated slope", 0.0))
        )
    loss, is_least_squares = max(point.loss, 0.0), here.objective.family.is_quadratic
    return replace(point, loss=loss, pearson=2 * loss if is_least_squares else point.pearson)
