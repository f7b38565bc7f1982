"""What a fit leaves: the estimate, and all that inference needs of the last pass."""

from dataclasses import dataclass, replace

import numpy as np

from talglm._types import Array
from talglm.errors import FitError
from talglm.kernels.reducers.group_leverages import GroupLeverages
from talglm.optimize.checks.rank import Rank
from talglm.optimize.convergence import Status
from talglm.optimize.hyperparameters.smooth_degrees import SmoothFit, smooth_fits
from talglm.optimize.hyperparameters.smoothing import penalised, smoothness
from talglm.optimize.hyperparameters.variances import Variances
from talglm.optimize.linalg.cholesky import Cholesky
from talglm.optimize.linalg.whitened_factor import WhitenedFactor
from talglm.optimize.line_search import Accepted
from talglm.optimize.objective import kinks
from talglm.optimize.objective.blocks import Penalty, Rule
from talglm.optimize.objective.data_summary import DataSummary
from talglm.optimize.objective.face import Face
from talglm.optimize.objective.null import NullModel
from talglm.optimize.objective.objective import Objective
from talglm.optimize.objective.quadratic import QuadraticModel
from talglm.optimize.procedure import Iterate


@dataclass(frozen=True)
class Solution:
    """The estimate and what is known at it. Once it exists, the last pass's sums can be given up."""

    point: Accepted  # the estimate, with its loss and Pearson's statistic
    trouble: str  # why it has not converged; empty if it has
    summary: DataSummary
    null: NullModel
    rank: Rank
    separated: Array  # for each coefficient, whether it has no finite estimate
    variances: Variances | None
    degrees: float  # of freedom that the fixed parameters take
    inverse: Array | None = None  # of the penalised information; zero for parameters that are frozen
    sampling_covariance: Array | None = None  # of an approximate estimate about the exact one
    laplace: float = float("nan")  # what integrating out the random effects adds to the log-likelihood
    mode_bias: Array | None = None  # about how far nagq=1 would move the fixed parameters
    sensitivities: Array | None = None  # of the covariance, to the estimated variances
    smooths: tuple[SmoothFit, ...] = ()
    smoothness: tuple[Array, ...] = ()  # the λ of each smooth's margins
    projections: tuple[Array, ...] = ()  # the absorbed effects that best undo each fixed parameter
    leverages: GroupLeverages | None = None  # under the absorbed effects alone, for HC2 and HC3
    ml_loglik: float = float("nan")  # of a fit by REML, were it by maximum likelihood; without the constant
    separated_rows: int = 0  # with the help of absorbed effects
    absorbed_loss: float = float("nan")  # of least squares on the absorbed effects alone
    inverse_root: Array | None = None  # a T with T T' = inverse, kept only where columns nearly cancel
    meat: Array | None = None  # Σ s s' over the rows' scores s, if the last pass gave that too
    face: Face | None = None  # the equalities that a lasso or bounds impose, on which all else is conditional
    unbounded_root: Array | None = None  # what `inverse_root` would be without the face

    @classmethod
    def of(cls, last: Iterate, information: str, max_passes: int, is_robust: bool = False) -> "Solution":
        """Gather the solution from the loop's last iterate, or raise a FitError if no point was valid.

        `information` is the one that standard errors come from: "expected" or "observed". `is_robust` says
        that they are to be a sandwich.
        """
        point = last_point(last)
        if point is None:
            raise FitError(
                f"No valid start was found in {max_passes} passes. Raise max_passes, or pass start=."
            )
        state, model = last.state, last.model
        absorption = model.objective.coordinates.encoding.absorption
        absorbed_degrees = absorption.degrees if absorption else 0
        solution = cls(
            point,
            _trouble(last, max_passes),
            model.evaluation.summary,
            state.null,
            state.rank,
            state.separation.separated,
            state.variances,
            degrees=float((~state.rank.aliased).sum() + absorbed_degrees),
            smoothness=tuple(smoothness(model.objective.coordinates, state.smoothing)),
        )
        if last.is_stale:  # no information was summed there
            return solution
        if absorption and model.objective.family.is_quadratic and not (state.variances or solution.trouble):
            solution = replace(solution, absorbed_loss=_absorbed_loss(point, model))
        lasso = model.penalty.lasso
        if lasso is not None and not (model.penalty.bounds or state.variances or solution.smoothness):
            # The degrees are the nonzero coefficients (Zou et al., 2007).
            n_zeros = np.count_nonzero((point.parameters[: len(lasso)] == 0) & (lasso > 0))
            return replace(solution, degrees=solution.degrees - n_zeros)
        if model.has_kinks:
            face = kinks.face_of(model, at_minimum=bool(last.verdict and last.verdict.is_reached))
            solution = solution._with_information_on_face(last, information, face)
        else:
            solution = solution._with_information(last, information)
        if absorption and is_robust and model.objective.layout.n_fixed:
            solution = replace(solution, projections=_projections(model))
        return solution._with_random_effects(model)

    def penalty(self, objective: Objective) -> Penalty:
        """Return the penalty on the fixed parameters: the user's, and the smooths' as they were chosen."""
        return penalised(objective.penalty(self.summary), objective.coordinates, self.smoothness)

    def _with_information(self, last: Iterate, information: str) -> "Solution":
        """Add the inverse of the penalised information, and all that follows from it."""
        model = last.model
        factor = model.factor(information)
        inverse = factor.inverse
        root = None
        if (self.rank.by_qr or self.rank.whitening) and isinstance(factor, Cholesky | WhitenedFactor):
            root = factor.inverse_root
        return replace(
            self,
            degrees=float(self.degrees - model.penalty.quadratic.multiply(inverse).sum()),  # tr H (H + P)⁻¹
            inverse=inverse,
            inverse_root=root,
            meat=last.meat,
            sampling_covariance=last.state.convergence.sampling_covariance(model),
            smooths=smooth_fits(model, inverse),
            separated_rows=last.state.separation.n_rows,
        )

    def _with_information_on_face(self, last: Iterate, information: str, face: Face) -> "Solution":
        """Do as `_with_information` does, given the face's equalities. A lasso gets only the degrees."""
        model = last.model
        has_lasso = model.penalty.lasso is not None
        # Off the face the observed curvature may be indefinite. Springs mend that, and change nothing on it.
        is_indefinite = information == "observed" and model.is_indefinite
        unbounded_root = (kinks.on_face(model, face) if is_indefinite else model).inverse_root(information)
        root = face.restricted(unbounded_root)
        inverse = root @ root.T
        shrinkage = model.penalty.quadratic.multiply(inverse).sum()
        if has_lasso:  # whose nonzero coefficients count in full, as they do without a face
            shrinkage -= model.without(Rule.SMOOTHING).penalty.quadratic.multiply(inverse).sum()
        degrees = float(self.degrees - len(face) - shrinkage)
        solution = replace(self, face=face, degrees=degrees, smooths=smooth_fits(model, inverse, face))
        if has_lasso:
            return solution
        solution = replace(
            solution, inverse=inverse, meat=last.meat, separated_rows=last.state.separation.n_rows
        )
        if self.rank.by_qr or self.rank.whitening:
            return replace(solution, inverse_root=root, unbounded_root=unbounded_root)
        return solution

    def without_kinks(self, model: QuadraticModel) -> QuadraticModel:
        """Return the last pass's model, with the estimate's face in the place of any lasso or bounds."""
        return model if self.face is None else kinks.on_face(model, self.face)

    def _with_random_effects(self, model: QuadraticModel) -> "Solution":
        """Add what the likelihood and the tests of a mixed model need, if it is one."""
        if not self.variances:
            return self
        of_springs = self._restricted_by_springs(model)
        model = self.without_kinks(model)
        return replace(
            self,
            laplace=self.variances.laplace_term(model, self.point.parameters) - of_springs,
            sensitivities=None if self.inverse is None else self.variances.sensitivities(model),
            mode_bias=None if self.trouble else self.variances.bias(model),
            ml_loglik=self.variances.ml_loglik(model),
        )

    def _restricted_by_springs(self, model: QuadraticModel) -> float:
        """Return what the face's springs add to REML's log-likelihood, beside holding the parameters.

        A spring of stiffness k, in the units of its first coefficient, is integrated out to √(2πφ / k).
        """
        assert self.variances
        has_smooths = model.objective.coordinates.encoding.spec.formula.has_penalised_smooths
        if self.face is None or has_smooths or not self.variances.is_restricted:  # see `laplace_term`
            return 0.0
        springs = kinks.springs_of(model, self.face) / model.objective.coordinates.scale
        firsts = springs[np.arange(len(springs)), (springs != 0).argmax(axis=1)]
        return float(np.log(2 * np.pi * self.variances.dispersion / firsts**2).sum() / 2)


def _trouble(last: Iterate, max_passes: int) -> str:
    """Return why the fit has not converged, in the words of its warning, or "" if it has."""
    assert last.status
    variances = last.state.variances
    if variances and variances.diverging:
        return Status.DIVERGING_VARIANCE.value.format(group=variances.diverging)
    if variances and last.status is Status.CONVERGED and variances.swamp_dispersion(last.model):
        return Status.EXACT_EFFECTS.value
    decrement = last.verdict.step.decrement if last.verdict else None
    return last.status.value.format(passes=max_passes, decrement=decrement)


def _projections(model: QuadraticModel) -> tuple[Array, ...]:
    """Return, for each absorbed grouping, the (levels, fixed) effects that best undo each fixed parameter."""
    layout = model.objective.layout
    with_effects = model.absorbed.with_effects(np.eye(layout.n_fixed))
    ends = np.cumsum([layout.n_fixed, *(levels for levels, _ in layout.groups)])
    return tuple(np.split(with_effects, ends)[1:-1])


def _absorbed_loss(estimate: Accepted, model: QuadraticModel) -> float:
    """Return the least loss of least squares without slopes, where the absorbed effects fit the rows alone.

    That loss is exactly quadratic, so it needs no pass: from the estimate, take each slope to zero, and let
    the effects make up for as much of that as they can.
    """
    parameters = estimate.parameters
    slopes = parameters[: model.objective.layout.n_fixed]
    if not slopes.any():
        return estimate.loss
    without_slopes = parameters - model.absorbed.with_effects(slopes[:, None])[:, 0]
    step = without_slopes - model.parameters
    evaluation = model.evaluation
    rise = evaluation.gradient @ step + evaluation.curvature("expected").along(step) / 2
    return max(float(evaluation.loss + rise), 0.0)


def last_point(last: Iterate) -> Accepted | None:
    """Return the point at which the fit ends, or None if no trial was valid."""
    if last.is_stale:  # the trial after it was no good
        return last.state.search.accepted
    point = Accepted.of(last.model)
    if last.verdict and last.verdict.is_reached:
        point = _after_step(point, last.model, last.verdict.step.direction)
    loss = max(point.loss, 0.0)
    is_least_squares = last.model.objective.family.is_quadratic
    return replace(point, loss=loss, pearson=2 * loss if is_least_squares else point.pearson)


def _after_step(point: Accepted, model: QuadraticModel, step: Array) -> Accepted:
    """Return the end of the last step. No pass looks there, so its loss comes from the quadratic model."""
    evaluation = model.evaluation
    rise = 0.0
    if evaluation.has("observed"):
        rise = float(evaluation.gradient @ step + evaluation.curvature("observed").along(step) / 2)
    return replace(
        point,
        parameters=point.parameters + step,
        loss=point.loss + rise,
        saturated=float(point.saturated + step[0] * evaluation.sums.get("saturated slope", 0.0)),
    )
