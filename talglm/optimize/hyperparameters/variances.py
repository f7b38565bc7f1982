"""Estimates the random effects' covariances and the dispersion between passes, from the quadratic model."""

from dataclasses import dataclass, replace

import numpy as np

from talglm._types import Array
from talglm.errors import FitError
from talglm.kernels.reducers.group_leverages import GroupLeverages
from talglm.optimize.hyperparameters import scoring
from talglm.optimize.hyperparameters.laplace import effective_gradient, logdet_gradient
from talglm.optimize.hyperparameters.marginal_likelihood import Marginal, Mode
from talglm.optimize.hyperparameters.satterthwaite import sensitivities
from talglm.optimize.linalg.leverage_blocks import leverages_of
from talglm.optimize.linalg.schur import MixedFactor
from talglm.optimize.linalg.whitened_factor import WhitenedFactor
from talglm.optimize.objective.curvature import MixedCurvature, Whitened
from talglm.optimize.objective.penalties import Penalty
from talglm.optimize.objective.quadratic import QuadraticModel

_MOST_STEPS = 300  # on one pass's model; sound fits take under 20
_FEW_STEPS, _FAR = 3, 1.0  # if each is costly, or the weights just changed by this much, a new pass is better
_ML_TOL = 1e-3  # in standard errors; the log-likelihood's error is its square
_NEARLY = 0.05  # while the weights change by more, other passes are sure to follow
_UNCHANGED = 0.02  # weights that changed by less leave settled variances settled
_SETTLED = 10  # times tol, in the variances' own standard errors; the coefficients move by far less
_PATIENCE, _STILL_GROWING = 8, 1.3  # after so many steps, a finite variance no longer grows by this factor
_HARDLY_SHORTER = 0.9  # a step, as a share of an earlier one
_TRUSTED = 1.0  # a variance of eta that is plausible before any effect has moved
_TRUSTED_GROWTH = 4.0  # times the effects' own mean square
_SATURATED = 2500.0  # a variance of eta at which most probabilities are 0 or 1 to rounding


@dataclass(frozen=True)
class _Steps:
    """What the fit's steps so far say of how far the quadratic model can be trusted."""

    weight_changes: tuple[float, ...]

    @property
    def last(self) -> float:
        return self.weight_changes[-1] if self.weight_changes else np.inf

    @property
    def are_many(self) -> bool:
        return len(self.weight_changes) >= _PATIENCE

    @property
    def are_cycling(self) -> bool:
        """Whether, after many steps, the last is still long and hardly shorter than the one two before."""
        return self.are_many and self.last > max(_NEARLY, _HARDLY_SHORTER * self.weight_changes[-3])

    def are_early(self, model: QuadraticModel) -> bool:
        """Return whether other passes are sure to follow, and few have gone before."""
        return not model.objective.family.is_quadratic and self.last > _NEARLY and not self.are_many

    def are_wild(self, model: QuadraticModel) -> bool:
        """Return whether the means may be off by a large factor."""
        return model.objective.family.is_log_linear and self.last > _FAR

    def most_iterations(self, model: QuadraticModel, mode: Mode) -> int:
        """Return how many updates of the variances this pass's model is worth."""
        is_worth_many = model.objective.family.is_quadratic or (self.last <= _FAR and mode.factor.is_direct)
        return _MOST_STEPS if is_worth_many else _FEW_STEPS


@dataclass(frozen=True)
class Variances:
    covariances: tuple[Array, ...]  # for each grouping; none until a pass has shown their scale, unless given
    dispersion: float
    is_estimated: bool
    is_dispersion_estimated: bool
    is_settled: bool = False
    roots: tuple[Array, ...] = ()  # invertible square roots of the covariances over the dispersion
    leverages: GroupLeverages | None = None  # for the next pass, to sum the gradient of Laplace's determinant
    logdet_slope: float = 0.0  # half of that gradient in a negative binomial's log(theta)
    degrees: float = 0.0  # of freedom that the random effects take
    diverging: str = ""  # the grouping whose variance was running off to infinity, and is now frozen

    def added_to(self, penalty: Penalty) -> Penalty:
        return replace(penalty, roots=self.roots, logdet_slope=self.logdet_slope)

    def updated(self, model: QuadraticModel, weight_changes: tuple[float, ...], tol: float) -> "Variances":
        """Return the variances for the next pass. `weight_changes` are the sizes of the steps so far."""
        model = model.in_summed_columns()
        here, family, steps = model.evaluation, model.objective.family, _Steps(weight_changes)
        if self.diverging or (self.is_settled and steps.last < _UNCHANGED):
            return self
        new, change = self if self.roots else self._begun(model), 0.0
        by_weights = effective_gradient(model)
        # The leverages are the last pass's. After a long step, their slope would throw theta about.
        has_slope = "laplace" in here.sums and steps.last <= _FAR
        if family.estimates_theta and has_slope:
            new = replace(new, logdet_slope=float(by_weights[0] / 2))
            change = abs(new.logdet_slope - self.logdet_slope) / here.curvature("expected").fixed[0, 0] ** 0.5
        marginal = new._marginal(model, by_weights)
        start = marginal.units.standard(new.covariances, new.dispersion)
        follows_weights = (self.is_estimated or family.estimates_theta) and not family.is_quadratic
        if not (self.is_estimated or self.is_dispersion_estimated or follows_weights):
            return replace(new, roots=marginal.units.invertible_roots(start), is_settled=True)
        mode = marginal.at(start)
        if not self.is_estimated:
            change = max(change, _dispersion_change(mode, new.dispersion))
            mode = new._with_own_dispersion(mode, tol, steps.most_iterations(model, mode))
        elif steps.are_early(model) and (steps.are_wild(model) or mode.factor.coupling.pairs):
            covariance = scoring.unchecked(mode)  # later passes will correct it
            covariance = _trusted(model, mode, covariance) if steps.are_wild(model) else covariance
            new = replace(new, covariances=marginal.units.covariances(covariance, mode.dispersion))
            return new._at(mode, marginal.factor(covariance), is_settled=False, follows_weights=True)
        else:
            distance, mode = scoring.distance(mode), _improved(model, mode, steps, tol)
            change = max(change, distance * (mode.covariance is not start))  # unless no step improves on it
            new = replace(new, covariances=marginal.units.covariances(mode.covariance, mode.dispersion))
            if steps.are_many and (diverging := self._diverging(model, self, new)):
                return replace(self, diverging=diverging, is_settled=True)
        has_whole_gradient = not follows_weights or (has_slope and here.has("observed"))
        is_settled = bool(change <= _SETTLED * tol) and has_whole_gradient
        return new._at(mode, mode.factor, is_settled=is_settled, follows_weights=follows_weights)

    def _with_own_dispersion(self, mode: Mode, tol: float, most_iterations: int) -> Mode:
        """Return the mode at which the given covariances are relative to the dispersion that it estimates."""
        marginal, dispersion = mode.marginal, self.dispersion
        for _ in range(most_iterations):
            if _dispersion_change(mode, dispersion) <= tol:
                break
            dispersion = mode.dispersion
            mode = marginal.at(marginal.units.standard(self.covariances, dispersion))
        return mode

    def _at(self, mode: Mode, factor: MixedFactor, *, is_settled: bool, follows_weights: bool) -> "Variances":
        return replace(
            self,
            dispersion=mode.dispersion,
            is_settled=is_settled,
            roots=factor.roots,
            leverages=leverages_of(factor, mode.marginal.curvature.pair_keys) if follows_weights else None,
            degrees=mode.degrees,
        )

    def _begun(self, model: QuadraticModel) -> "Variances":
        if not self.is_dispersion_estimated:
            return self
        for group in model.objective.coordinates.encoding.groups if self.is_estimated else ():
            if len(group.levels) >= model.evaluation.summary.rows:
                raise FitError(
                    f"{group.name} has a level for every row, so its variance cannot be told from the "
                    "residual's."
                )
        return replace(self, dispersion=model.evaluation.dispersion())

    def _marginal(self, model: QuadraticModel, by_weights: Array, *, may_restrict: bool = True) -> Marginal:
        here, family = model.evaluation, model.objective.family
        residual = here.summary.rows - may_restrict * (~model.frozen).sum()

        def dispersion(mode: Mode) -> float:
            if not self.is_dispersion_estimated:
                return self.dispersion
            pearson = here.dispersion(-mode.loss_change) * here.summary.rows
            if family.is_quadratic and self.is_estimated:  # the criterion's, profiled out
                return float((pearson + np.trace(mode.scatter)) / max(residual, 1.0))
            return float(pearson / max(residual - mode.degrees, 1.0))

        unpenalised = replace(model, penalty=replace(self.added_to(model.penalty), roots=()))
        return Marginal(unpenalised, by_weights, dispersion, family.is_quadratic and may_restrict)

    @staticmethod
    def _diverging(model: QuadraticModel, *both: "Variances") -> str:
        """The grouping, if any, whose effects fit rows so well that Laplace's criterion has no optimum."""
        groups, summary = model.objective.coordinates.encoding.groups, model.evaluation.summary
        for g, group in enumerate(groups):
            before, after = (np.diag(v.covariances[g]) @ summary.effect_magnitudes[g] ** 2 for v in both)
            if model.objective.family.can_separate and after > max(_SATURATED, _STILL_GROWING * before):
                return group.name
        return ""

    def sensitivities(self, model: QuadraticModel) -> Array | None:
        """For Satterthwaite's degrees of freedom, in the models whose tests are t tests."""
        if not (self.is_estimated and model.objective.family.has_dispersion):
            return None
        summed, curvature = model.in_summed_columns(), model.evaluation.curvature("expected")
        marginal = self._marginal(summed, effective_gradient(summed))
        changes = sensitivities(marginal.at(marginal.units.standard(self.covariances, self.dispersion)))
        return (
            curvature.whitening.covariance_to_model(changes) if isinstance(curvature, Whitened) else changes
        )

    def ml_loglik(self, model: QuadraticModel) -> float:
        """Of a linear model whose variances are estimated again by maximum likelihood, as tests need."""
        factor, rows = model.mixed, model.evaluation.summary.rows
        if not (self.is_estimated and model.objective.family.is_quadratic and factor.is_direct):
            return float("nan")
        model = model.in_summed_columns()
        marginal = self._marginal(model, logdet_gradient(model), may_restrict=False)
        start = marginal.at(marginal.units.standard(self.covariances, self.dispersion))
        mode = scoring.maximise(start, _ML_TOL, _MOST_STEPS)
        return float(
            -(rows * (np.log(2 * np.pi * mode.dispersion) + 1) + mode.factor.log_determinant(False)) / 2
        )

    def laplace_term(self, model: QuadraticModel, parameters: Array) -> float:
        """What turns the log-likelihood given the effects into the marginal one: −(log|M| + |v|² / φ) / 2."""
        factor, coordinates, free = model.factor("expected"), model.objective.coordinates, ~model.frozen
        assert isinstance(factor, MixedFactor | WhitenedFactor)
        term = factor.log_determinant(is_reml := model.objective.family.is_quadratic)
        term += logdet_gradient(model) @ (parameters - model.parameters)  # the weights move in the last step
        for effects, root in zip(coordinates.layout.split(parameters).effects, self.roots, strict=True):
            term += ((effects @ np.linalg.inv(root).T) ** 2).sum() / self.dispersion
        if is_reml:  # which integrates out the fixed parameters too, in the user's units
            term -= (np.log(2 * np.pi * self.dispersion) + 2 * np.log(coordinates.scale[free])).sum()
        return float(-term / 2)


def _improved(model: QuadraticModel, start: Mode, steps: _Steps, tol: float) -> Mode:
    """Return the mode at the criterion's optimum, or short of it where the model is not to be trusted."""
    best = scoring.maximise(start, tol / 2, steps.most_iterations(model, start))
    covariance = best.covariance
    if steps.are_wild(model):
        covariance = _trusted(model, start, covariance)
    if steps.are_cycling:  # the variances and the weights overshoot each other in turn
        covariance = (start.covariance + covariance) / 2
    return best if covariance is best.covariance else start.marginal.at(covariance)


def _trusted(model: QuadraticModel, mode: Mode, covariance: Array) -> Array:
    """Γ, scaled down where it gives eta far more variance than the effects have so far.

    A log-linear model's quadratic from far away sees a ratio of means where its log is right.
    """
    here, units, scales = model.evaluation, mode.marginal.units, np.ones(len(covariance))
    curvature, effects = here.curvature("expected"), model.objective.layout.split(model.parameters).effects
    assert isinstance(curvature, MixedCurvature)
    wanted = units.covariances(covariance, mode.dispersion)
    for span, blocks, own, u in zip(units.spans, curvature.blocks, wanted, effects, strict=True):
        squares = blocks.sum(axis=0) / here.weight  # the mean of z z'
        most = max(_TRUSTED, _TRUSTED_GROWTH * np.vdot(squares, u.T @ u) / len(u))
        scales[span] = most / max(np.vdot(squares, own), most)
    return np.asarray(covariance * scales)


def _dispersion_change(mode: Mode, before: float) -> float:
    """Settled, at _SETTLED times tol, is then a relative change of tol."""
    return float(_SETTLED * abs(np.log(mode.dispersion / before)))
