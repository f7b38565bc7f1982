"""Estimates the random effects' covariances and the dispersion between passes, from the quadratic model.

`marginal_likelihood.py` defines the criterion, Γ and a mode, and `scoring.py` finds the optimum. This file
decides how far to go towards that optimum after each pass, and when the variances have settled.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from talglm._types import Array
from talglm.errors import FitError
from talglm.kernels.reducers.group_leverages import GroupLeverages
from talglm.optimize.hyperparameters import scoring
from talglm.optimize.hyperparameters.laplace import logdet_gradient, logdet_slopes, outer_parameters
from talglm.optimize.hyperparameters.marginal_likelihood import Marginal, Mode
from talglm.optimize.hyperparameters.satterthwaite import sensitivities
from talglm.optimize.hyperparameters.smoothing import count_unpenalised
from talglm.optimize.linalg.leverage_blocks import leverages_of
from talglm.optimize.linalg.random_effects import RandomEffectsFactor
from talglm.optimize.linalg.whitened_factor import WhitenedFactor
from talglm.optimize.objective.blocks import Penalty, Rule, Tilt
from talglm.optimize.objective.curvature import MixedCurvature, Whitened
from talglm.optimize.objective.quadratic import QuadraticModel

_MOST_STEPS = 300  # on one pass's model; sound fits take under 20
_FEW_STEPS = 3  # if each is costly, or the model is not to be trusted, a new pass is better than more
_FAR = 1.0  # a change of the weights after which the model is not to be trusted
_FAR_FOR_TILT = 2.0  # more, since theta leaves the Poisson limit by steps of just over 1
_ML_TOL = 1e-3  # in standard errors; the log-likelihood's error is its square
_NEARLY = 0.05  # while the weights change by more, other passes are sure to follow
_UNCHANGED = 0.02  # weights that changed by less leave settled variances settled
_SETTLED = 10  # times tol, in the variances' own standard errors; the coefficients move by far less
_RATES = (0.2, 0.8)  # by which a pass shrinks the tilt's error. Outside these, two moves mislead
_PATIENCE = 8  # steps of the fit, after which a sound variance has nearly stopped moving
_STILL_GROWING = 1.3  # a factor by which a finite variance does not grow after those
_SLOWER = 0.5  # a factor on the pace, when the variances turn back
_FASTER = 1.2  # and when they keep their direction
_TRUSTED = 1.0  # a variance of eta that is plausible before any effect has moved
_TRUSTED_GROWTH = 4.0  # times the effects' own mean square
_SATURATED = 2500.0  # a variance of eta at which most probabilities are 0 or 1 to rounding
_SWAMPING = 1e13  # a variance in standard units at which rounding puts standard errors off by about 0.1%


@dataclass(frozen=True)
class _Steps:
    """What the fit's steps so far say of how far the quadratic model can be trusted."""

    weight_changes: tuple[float, ...]

    @property
    def last(self) -> float:
        """Return the last step's change of the weights, which is infinite before the first."""
        return self.weight_changes[-1] if self.weight_changes else np.inf

    @property
    def are_many(self) -> bool:
        """Return whether the fit has taken so many steps that the variances should be nearly still."""
        return len(self.weight_changes) >= _PATIENCE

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
class Pace:
    """How much of the way to their optimum the variances go after a pass.

    They and the weights can overshoot each other in turn, for ever. So each reversal slows them down.
    """

    share: float = 1.0
    move: Array | float = 0.0  # the whole way, as the last pass saw it

    def after(self, move: Array) -> "Pace":
        """Return the pace for this move."""
        has_turned = np.sum(move * self.move) < 0
        factor = _SLOWER if has_turned else _FASTER
        return Pace(min(factor * self.share, 1.0), move)


@dataclass(frozen=True)
class Variances:
    """The covariances of a mixed model's effects and its dispersion, as they stand between two passes."""

    covariances: tuple[Array, ...]  # for each grouping; none until a pass has shown their scale, unless given
    dispersion: float
    is_estimated: bool  # the covariances are, and were not given
    is_dispersion_estimated: bool
    is_restricted: bool = False  # they maximise REML, as a linear model's may and those beside smooths do
    nagq: int = 0  # 1 if the fixed parameters too maximise Laplace's approximation
    is_settled: bool = False
    roots: tuple[Array, ...] = ()  # invertible square roots of the covariances over the dispersion
    leverages: GroupLeverages | None = None  # for the next pass, to sum the gradient of Laplace's determinant
    tilt: Array | None = None  # (fixed,): half of that gradient in the outer parameters, as the others follow
    degrees: float = 0.0  # of freedom that the random effects take
    tilt_move: float = np.inf  # how far its last change moved their optimum, in standard errors
    pace: Pace = field(default_factory=Pace)
    diverging: str = ""  # the grouping whose variance was running off to infinity, and is now frozen

    def added_to(self, penalty: Penalty) -> Penalty:
        """Return the penalty with that of the random effects under these variances."""
        penalty = penalty.without(Rule.VARIANCES).with_roots(self.roots)
        if self.tilt is None:
            return penalty
        return penalty.plus(Tilt(slice(len(self.tilt)), self.dispersion * self.tilt, rule=Rule.VARIANCES))

    def updated(self, model: QuadraticModel, weight_changes: tuple[float, ...], tol: float) -> "Variances":
        """Return the variances for the next pass. `weight_changes` are the sizes of the steps so far."""
        steps = _Steps(weight_changes)
        if self.diverging or (self.is_settled and steps.last < _UNCHANGED):
            return self
        evaluation, family = model.evaluation, model.objective.family
        new = self if self.roots else self._started(model)
        change = 0.0  # the most that anything here moves, in about its own standard errors
        is_outer = outer_parameters(model, self.nagq)
        slopes = logdet_slopes(model, is_outer)
        # The leverages are the last pass's. After a long step, their slope would throw the parameters about.
        has_slope = "laplace" in evaluation.sums and steps.last <= (_FAR_FOR_TILT if is_outer.any() else _FAR)
        if is_outer.any() and has_slope:
            new = replace(new, tilt=slopes.of_outer / 2)
            new = replace(new, tilt_move=_tilt_move(model, self, new))
            change = _still_to_come(new.tilt_move, self.tilt_move) if self.nagq else new.tilt_move
        elif self.tilt is not None:
            is_theta = outer_parameters(model, nagq=0)  # its old slope may be far too steep by now
            new = replace(new, tilt=np.where(is_theta, 0.0, self.tilt), tilt_move=np.inf)

        marginal = new._marginal(model, slopes.of_mode)
        model = model.in_summed_columns()
        start = marginal.units.standard(new.covariances, new.dispersion)
        follows_weights = (self.is_estimated or bool(is_outer.any())) and not family.is_quadratic
        if not (self.is_estimated or self.is_dispersion_estimated or follows_weights):
            return replace(new, roots=marginal.units.invertible_roots(start), is_settled=True)

        mode = marginal.at(start)
        if not self.is_estimated:
            change = max(change, _dispersion_change(mode, new.dispersion))
            mode = new._with_own_dispersion(mode, tol, steps.most_iterations(model, mode))
        elif steps.are_early(model) and (steps.are_wild(model) or mode.factor.coupling.pairs):
            return new._after_one_step(model, mode, steps)
        else:
            distance = scoring.distance(mode)
            mode, pace = _improved(model, mode, steps, self.pace, tol)
            new = replace(new, pace=pace)
            if mode.covariance is not start:  # if no step improves on the start, it is the optimum
                change = max(change, distance)
            new = replace(new, covariances=marginal.units.covariances(mode.covariance, mode.dispersion))
            diverging = _diverging_grouping(model, self, new) if steps.are_many else ""
            if diverging:
                return replace(self, diverging=diverging, is_settled=True)
        has_whole_gradient = not follows_weights or (has_slope and evaluation.has("observed"))
        is_settled = bool(change <= _SETTLED * tol) and has_whole_gradient
        return new._at(mode, mode.factor, is_settled=is_settled, follows_weights=follows_weights)

    def _after_one_step(self, model: QuadraticModel, mode: Mode, steps: _Steps) -> "Variances":
        """Return the variances after one scoring step that is not checked, since later passes correct it."""
        covariance = scoring.unchecked(mode)
        if steps.are_wild(model):
            covariance = _trusted(model, mode, covariance)
        new = replace(self, covariances=mode.marginal.units.covariances(covariance, mode.dispersion))
        return new._at(mode, mode.marginal.factor(covariance), is_settled=False, follows_weights=True)

    def _with_own_dispersion(self, mode: Mode, tol: float, most_iterations: int) -> Mode:
        """Return the mode at which the given covariances are relative to the dispersion that it estimates."""
        marginal, dispersion = mode.marginal, self.dispersion
        for _ in range(most_iterations):
            if _dispersion_change(mode, dispersion) <= tol:
                break
            dispersion = mode.dispersion
            mode = marginal.at(marginal.units.standard(self.covariances, dispersion))
        return mode

    def _at(
        self, mode: Mode, factor: RandomEffectsFactor, *, is_settled: bool, follows_weights: bool
    ) -> "Variances":
        """Return these covariances with the mode's dispersion, and the factor's roots for the next pass.

        With `follows_weights`, that pass is also to sum how Laplace's determinant moves with the weights.
        """
        return replace(
            self,
            dispersion=mode.dispersion,
            is_settled=is_settled,
            roots=factor.roots[factor.n_absorbed :],
            leverages=leverages_of(factor.given_absorbed, mode.marginal.curvature.pair_keys)
            if follows_weights
            else None,
            degrees=mode.degrees,
        )

    def _started(self, model: QuadraticModel) -> "Variances":
        """Return the variances with a first dispersion, or raise if that cannot be told from a grouping's."""
        if not self.is_dispersion_estimated:
            return self
        for group in model.objective.coordinates.encoding.random_groups:
            if self.is_estimated and len(group.levels) >= model.evaluation.summary.rows:
                raise FitError(
                    f"{group.name} has a level for every row, so its variance cannot be told from the "
                    "residual's."
                )
        return replace(self, dispersion=model.evaluation.dispersion())

    def _marginal(self, model: QuadraticModel, by_weights: Array) -> Marginal:
        """Return the criterion on this model, in the columns that it was summed in.

        `by_weights` is the determinant's gradient, in the model's own columns.
        """
        evaluation, family = model.evaluation, model.objective.family
        n_rows = evaluation.summary.rows
        is_by_likelihood = family.is_quadratic and not self.is_restricted
        is_profiled = self.is_estimated and (family.is_quadratic or self.is_restricted)
        n_unpenalised = 0 if is_by_likelihood else count_unpenalised(model)

        def dispersion(mode: Mode) -> float:
            if not self.is_dispersion_estimated:
                return self.dispersion
            pearson = evaluation.dispersion(-mode.loss_change) * n_rows
            if is_profiled:  # the criterion's own
                squares = pearson + np.trace(mode.scatter) + mode.roughness
                return float(squares / max(n_rows - n_unpenalised, 1.0))
            return float(pearson / max(n_rows - n_unpenalised - mode.bend_degrees - mode.degrees, 1.0))

        unpenalised = replace(model, penalty=self.added_to(model.penalty).with_roots(()))
        curvature = evaluation.curvature("expected")
        if isinstance(curvature, Whitened):
            by_weights = curvature.whitening.pulled_back(by_weights)
        return Marginal(unpenalised.in_summed_columns(), by_weights, dispersion, self.is_restricted)

    def swamp_dispersion(self, model: QuadraticModel) -> bool:
        """Return whether the effects vary so much more than the residuals that rounding hides their penalty.

        Only that penalty tells the effects from the intercept, and from any column that they can imitate.
        """
        if not self.is_dispersion_estimated:
            return False
        curvature = model.in_summed_columns().evaluation.curvature("expected")
        assert isinstance(curvature, MixedCurvature)
        groupings = zip(curvature.random_blocks, self.covariances, strict=True)
        largest = max(np.vdot(blocks.mean(axis=0), covariance) for blocks, covariance in groupings)
        return bool(largest > _SWAMPING * self.dispersion)

    def sensitivities(self, model: QuadraticModel) -> Array | None:
        """Return what Satterthwaite's degrees of freedom need, or None for a model without t tests."""
        if not (self.is_estimated and model.objective.family.has_dispersion):
            return None
        marginal = self._marginal(model, logdet_slopes(model, outer_parameters(model, self.nagq)).of_mode)
        changes = sensitivities(marginal.at(marginal.units.standard(self.covariances, self.dispersion)))
        curvature = model.evaluation.curvature("expected")
        if isinstance(curvature, Whitened):
            return curvature.whitening.covariance_to_model(changes)
        return changes

    def bias(self, model: QuadraticModel) -> Array | None:
        """Return about how far `nagq=1` would move the fixed parameters, if they lack it and a pass can tell.

        That is one Newton step with the determinant's slopes, under these variances.
        """
        if self.nagq or model.objective.layout.absorbed or "laplace" not in model.evaluation.sums:
            return None
        tilt = logdet_slopes(model, outer_parameters(model, nagq=1)).of_outer * self.dispersion / 2
        tilt[outer_parameters(model, nagq=0)] = 0.0  # which have their slopes already
        return np.asarray(-model.factor("expected").inverse @ tilt)

    def ml_loglik(self, model: QuadraticModel) -> float:
        """Return a linear model's log-likelihood with its variances estimated again by maximum likelihood.

        Likelihood-ratio tests need that, and not REML's. It is −(n log(2πφ) + n + log|M|) / 2, and is NaN for
        other families, for given variances, and where M is too large to factor.
        """
        if not (self.is_estimated and model.objective.family.is_quadratic and model.mixed.is_direct):
            return float("nan")
        marginal = replace(self, is_restricted=False)._marginal(model, logdet_gradient(model))
        start = marginal.at(marginal.units.standard(self.covariances, self.dispersion))
        mode = scoring.maximise(start, _ML_TOL, _MOST_STEPS)
        of_rows = model.evaluation.summary.rows * (np.log(2 * np.pi * mode.dispersion) + 1)
        return float(-(of_rows + mode.factor.log_determinant(restricted=False)) / 2)

    def laplace_term(self, model: QuadraticModel, parameters: Array) -> float:
        """Return what turns the log-likelihood given the effects into the marginal one.

        That is −(log|M| + |v|² / φ) / 2, at `parameters`, which are one last step from the model's.
        """
        coordinates = model.objective.coordinates
        factor = model.factor("expected")
        assert isinstance(factor, RandomEffectsFactor | WhitenedFactor)
        # Beside smooths it is the likelihood at their estimates, for which AIC counts effective degrees.
        is_reml = self.is_restricted and not coordinates.encoding.spec.formula.has_penalised_smooths
        term = factor.log_determinant(is_reml)
        term += logdet_gradient(model) @ (parameters - model.parameters)  # the weights move in the last step
        for effects, root in zip(coordinates.layout.random_effects(parameters), self.roots, strict=True):
            term += ((effects @ np.linalg.inv(root).T) ** 2).sum() / self.dispersion
        if is_reml:  # REML integrates out the fixed parameters too, in the user's units
            term -= (np.log(2 * np.pi * self.dispersion) + 2 * np.log(coordinates.scale[~model.frozen])).sum()
            absorption = coordinates.encoding.absorption
            term -= absorption.degrees * np.log(2 * np.pi * self.dispersion) if absorption else 0.0
        return float(-term / 2)


def _improved(model: QuadraticModel, start: Mode, steps: _Steps, pace: Pace, tol: float) -> tuple[Mode, Pace]:
    """Return the mode at the criterion's optimum, or short of it if that is safer; and the new pace."""
    best = scoring.maximise(start, tol / 2, steps.most_iterations(model, start))
    covariance = best.covariance
    if steps.are_wild(model):
        covariance = _trusted(model, start, covariance)
    if steps.are_many and covariance is not start.covariance:
        pace = pace.after(covariance - start.covariance)
        if pace.share < 1:
            covariance = start.covariance + pace.share * pace.move
    mode = best if covariance is best.covariance else start.marginal.at(covariance)
    return mode, pace


def _trusted(model: QuadraticModel, mode: Mode, covariance: Array) -> Array:
    """Return Γ, scaled down for each grouping to which it gives far more variance than its effects have yet.

    A log-linear model's quadratic from far away sees a ratio of means where its log is right.
    """
    units = mode.marginal.units
    curvature = model.evaluation.curvature("expected")
    assert isinstance(curvature, MixedCurvature)
    effects = model.objective.layout.random_effects(model.parameters)
    proposed = units.covariances(covariance, mode.dispersion)
    scales = np.ones(len(covariance))
    for g, span in enumerate(units.spans):
        squares = curvature.random_blocks[g].sum(axis=0) / model.evaluation.weight  # the mean of z z'
        u = effects[g]
        most_variance = max(_TRUSTED, _TRUSTED_GROWTH * np.vdot(squares, u.T @ u) / len(u))  # of eta
        scales[span] = most_variance / max(np.vdot(squares, proposed[g]), most_variance)
    return np.asarray(covariance * scales)


def _diverging_grouping(model: QuadraticModel, before: Variances, after: Variances) -> str:
    """Return the name of a grouping whose variance is running off to infinity, or "" if there is none.

    Its effects fit the rows so well that Laplace's criterion has no optimum.
    """
    if not model.objective.family.can_separate:
        return ""
    n_absorbed = len(model.objective.layout.absorbed)
    for g, group in enumerate(model.objective.coordinates.encoding.random_groups):
        squares = model.evaluation.summary.effect_magnitudes[n_absorbed + g] ** 2
        old_variance = np.diag(before.covariances[g]) @ squares  # of eta
        new_variance = np.diag(after.covariances[g]) @ squares
        if new_variance > max(_SATURATED, _STILL_GROWING * old_variance):
            return group.name
    return ""


def _tilt_move(model: QuadraticModel, before: Variances, after: Variances) -> float:
    """Return how far the change of the tilt moves the optimum, in standard errors."""
    assert after.tilt is not None
    change = np.zeros(len(model.parameters))
    change[: len(after.tilt)] = after.tilt if before.tilt is None else after.tilt - before.tilt
    return float(np.sqrt(abs(change @ model.factor("expected").solve(change)) * after.dispersion))


def _still_to_come(move: float, move_before: float) -> float:
    """Return the sum of the later moves, if they go on shrinking at this rate."""
    rate = float(np.clip(move / move_before, *_RATES)) if 0 < move_before < np.inf else _RATES[1]
    return move * rate / (1 - rate)


def _dispersion_change(mode: Mode, before: float) -> float:
    """Return the dispersion's relative change, scaled so that a change of `tol` counts as settled."""
    return float(_SETTLED * abs(np.log(mode.dispersion / before)))
