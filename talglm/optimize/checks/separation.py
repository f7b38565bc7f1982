"""Suspects separation, has it proved, and goes to the limit that Newton's method would only creep towards.

A *direction of recession* (Geyer, 2009) pushes some rows towards a perfect fit and moves no other row.
Along it the loss falls for ever, and the limit is the fit to the other rows.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from talglm._types import Array
from talglm.errors import CompleteSeparationError
from talglm.kernels.layout import ParameterLayout
from talglm.kernels.reducers.recession_sums import LargestMove, Shortfall
from talglm.kernels.request import Requests
from talglm.optimize.checks.recession import Proof, Prover
from talglm.optimize.linalg.cholesky import ROUNDING
from talglm.optimize.linalg.whitened_factor import WhitenedFactor
from talglm.optimize.line_search import FAR, LONG, LineSearch
from talglm.optimize.objective import kinks
from talglm.optimize.objective.evaluation import Evaluation
from talglm.optimize.objective.quadratic import QuadraticModel, Step

USUAL_PASSES = 4  # of one search
_MOST_PASSES = 8  # of one search
_PAUSE = 2  # passes until the next search
_PAUSE_GROWTH = 1.3  # times the passes so far, after a failed search, so that few are wasted
_LIMIT_MEAN = 1e-13  # where a separated row is put: its weight is then rounding error
_LIMIT_ETA = (30, 1e7)  # the least and the most that its eta is moved to get there
_CANCELLED = 1e-7  # of the terms that a coefficient's change is the sum of
_ALIKE = 1e-3  # of the slowest separated row's move: the proof does not tell such effects apart
_DRAGGED_BACK = 1e-8  # of the dispersion: the separated rows' loss is visible again
_PUSH = 10  # they are then sent so many times as far
_LONG_REACH = 100  # of eta, for a standard error: a weight of `_DRAGGED_BACK` then has a leverage of 1e-4
_RECESSION_ERROR = 1e-11  # how far it may move the other rows, which gives the loss a slope along it too
# Steps that show separation: their slopes change the weights this much, and they gain little of the loss.
_SUSPECT_NEWTON = 0.05  # for Newton's steps
_SUSPECT_OTHER = 0.5  # for another solver's, or beside absorbed effects
_DWINDLING = 0.05  # of the loss
_NO_WRONG_ROW = 0.5  # under log 2, the least that one misclassified row loses
_NEARLY_PERFECT = 0.1  # of the null deviance: a classifier may be completely separated
_VANISHING = 0.01  # of the null deviance: any fit may be perfect
_BLIND = 1e6  # a variance this many times that from one typical row comes only from rows at their limit


@dataclass(frozen=True)
class Separation:
    """What is known of separation so far, and when to look for more."""

    frozen: Array  # the parameters that the other rows leave open
    separated: Array  # the coefficients without a finite estimate
    recession: Array | None = None  # the direction in which the separated rows were sent away
    distance: float = 0.0  # how far
    next_search: int = 0  # no search before this pass, unless the fit is about to end
    n_rows: int = 0  # that are separated, if absorbed effects take part in that

    def postponed(self, n_passes: int) -> "Separation":
        """Return this with the next search put off, after one that ended at `n_passes`."""
        return replace(self, next_search=int(_PAUSE_GROWTH * n_passes) + _PAUSE)


class Limit(NamedTuple):
    """A point at which the separated rows are fitted perfectly, with what is known there."""

    separation: Separation
    parameters: Array


def _may_separate(model: QuadraticModel) -> bool:
    """Return whether the loss could fall for ever."""
    return model.objective.family.can_separate and not kinks.lasso_holds_all(model)


def is_creeping(
    model: QuadraticModel, search: LineSearch, step: Step, null_loss: float, is_newton: bool
) -> bool:
    """Return whether Newton's steps keep their length while what they gain dwindles, as under separation."""
    if not _may_separate(model):
        return False
    if search.weight_changes and not is_newton and step.slopes_weight_change > _SUSPECT_OTHER:
        return True  # another solver's own steps are no yardstick
    loss = model.evaluation.loss
    is_steady = search.is_steady(step)
    if is_steady and loss < _VANISHING * null_loss:  # each step of a perfect fit gains most of what is left
        return True
    is_little = model.decrease(step.direction) < _DWINDLING * loss and step.decrement < FAR
    if not (is_little and search.is_creeping(step)):
        return False
    if model.objective.layout.is_absorbed:  # a few of its many levels often take long steps to finite effects
        return is_steady or step.slopes_weight_change > _SUSPECT_OTHER
    return step.slopes_weight_change > _SUSPECT_NEWTON


def may_be_at_limit(model: QuadraticModel, is_ending: bool) -> bool:
    """Return whether some rows may be fitted perfectly already.

    Such rows no longer show in the step. They do show in a loss too small for any row to be misclassified,
    and, once the fit `is_ending`, in a coefficient with a huge variance.
    """
    if not _may_separate(model):
        return False
    evaluation, family = model.evaluation, model.objective.family
    summary = evaluation.summary
    if _is_classifying(evaluation) and evaluation.loss < _NO_WRONG_ROW * summary.weight / summary.rows:
        return True
    if not is_ending:
        return False
    slopes = slice(family.n_parameters, None)
    factor = kinks.without_lasso(model).factor("expected")
    sizes = evaluation.magnitudes[slopes]
    if isinstance(factor, WhitenedFactor):  # the model's own columns cancel, and have great variances anyway
        factor = factor.inner
        sizes = np.tile(evaluation.sums["whitened sizes"].value, family.n_predictors)
    over_one_row = np.diag(factor.inverse)[slopes] * sizes**2 * evaluation.weight / summary.rows
    return factor.is_damped or bool((over_one_row > _BLIND).any())


def is_nearly_complete(here: Evaluation, step: Step, null_loss: float) -> bool:
    """Return whether a classifier fits almost every row, and is still taking long steps."""
    return _is_classifying(here) and here.loss < _NEARLY_PERFECT * null_loss and step.weight_change > LONG


def _is_classifying(here: Evaluation) -> bool:
    """Return whether the response is a class, or is 0 or 1 in every row."""
    is_binary = here.summary.extremes[1] == 1 and here.summary.response_sum == here.summary.response_squares
    return here.objective.family.has_classes or bool(is_binary)


def search(
    model: QuadraticModel,
    known: Separation,
    aliased: Array,
    step: Array,
    passes_left: int,
    unseen: Array | None = None,
) -> Requests[tuple[Limit | None, float]]:
    """Return the limit, if the step shows more separation than is known; and the most that it moves a row.

    If the objective holds only some rows, `unseen` is the information of the others, which must not move.
    """
    objective = model.objective
    moves = LargestMove(objective.layout, model.parameters, step, known.recession)
    if not _may_separate(model):
        sums = yield from objective.reduce([moves], "separation")
        return None, sums["largest move"].value
    prover = Prover.of(model, aliased, known.recession, unseen, step)
    proof, first_sums = yield from prover.prove(step, min(passes_left, _MOST_PASSES), moves)
    if proof and not _is_within_bounds(model, proof.recession):
        proof = None
    if proof and proof.is_complete:
        raise CompleteSeparationError(
            "The predictors separate the response completely: every row can be fitted perfectly, and "
            "no coefficient has a finite estimate. Look for a predictor that gives the response away, "
            "or add a penalty: penalty=Firth() or --firth in a binomial model without groups or smooths, "
            "and otherwise penalty=ElasticNet(alpha=1e-4) or --alpha 1e-4."
        )
    limit = _limit(model, proof) if proof else None
    return limit, first_sums["largest move"].value


def _is_within_bounds(model: QuadraticModel, direction: Array) -> bool:
    """Return whether the bounds let the parameters go on for ever in this direction."""
    bounds = model.penalty.bounds
    if bounds is None:
        return True
    fixed = direction[: len(model.frozen)]
    return bool((bounds.rows @ fixed >= -_CANCELLED * (abs(bounds.rows) @ np.abs(fixed))).all())


def kept_away(model: QuadraticModel, known: Separation) -> Limit | None:
    """Return a point with the separated rows sent further, if other steps have dragged them back.

    That shows in the slope of the loss along the direction of recession.
    """
    evaluation, recession = model.evaluation, known.recession
    if recession is None:
        return None
    magnitudes = evaluation.magnitudes
    error = _RECESSION_ERROR + ROUNDING * np.abs(recession[: len(magnitudes)]) @ magnitudes
    noise = error * (abs(evaluation.loss) + np.sqrt(evaluation.weight))
    descent = -model.gradient[: len(recession)] @ recession
    if descent < _DRAGGED_BACK * evaluation.dispersion() + noise:
        return None
    return _sent_further(model, known, (_PUSH - 1) * known.distance)


def moves_within_reach(model: QuadraticModel, known: Separation, step: Step, is_ending: bool) -> list[Array]:
    """Return the changes of the parameters that might bring separated rows back from their limit.

    The other rows do not hold them in place. If they have an outlying value, or columns cancel only on the
    other rows, a change of one standard error moves their eta by a huge r. A row with the negligible weight w
    then has the leverage w r². It shrinks the standard errors, and bars the way to the optimum.
    """
    if known.recession is None:
        return []
    if is_ending and model.penalty.lasso is None:  # a lasso has no standard errors
        error = _typical_error(model)
        if np.abs(error[: len(model.frozen)]) @ model.evaluation.magnitudes > _LONG_REACH:
            return [step.direction, error, -error]
    return [step.direction] if step.weight_change > known.distance else []


def _typical_error(model: QuadraticModel) -> Array:
    """Return a draw from the sampling distribution of the error, as it is if the mean weight is 1.

    Absorbed effects follow the fixed parameters, and random effects stay where they are.
    """
    summary = model.evaluation.summary
    root = model.factor("expected").inverse_root * np.sqrt(summary.weight / summary.rows)
    error = root @ np.random.default_rng(0).standard_normal(root.shape[1])
    if model.objective.layout.is_absorbed:
        error = model.absorbed.with_effects(error[:, None])[:, 0]
    return _moved(np.zeros(len(model.parameters)), error)


def out_of_reach(model: QuadraticModel, known: Separation, moves: list[Array]) -> Requests[Limit | None]:
    """Return a point with the separated rows sent further, if a pass shows that some move brings one back."""
    assert known.recession is not None
    objective = model.objective
    points = tuple(model.parameters + move for move in moves)
    asked = Shortfall(objective.layout, points, known.recession, _limit_margin(model))
    sums = yield from objective.reduce([asked], "separation")
    shortfall = sums["shortfall"].value
    if shortfall <= 0:
        return None
    return _sent_further(model, known, known.distance + _PUSH * shortfall)


def _sent_further(model: QuadraticModel, known: Separation, extra: float) -> Limit:
    """Return the point that lies this much further along the direction of recession."""
    assert known.recession is not None
    parameters = _moved(model.parameters, extra * known.recession)
    return Limit(replace(known, distance=known.distance + extra), parameters)


def _limit_margin(model: QuadraticModel) -> float:
    """Return the margin at which a row is fitted perfectly, under this model's link."""
    eta_at_limit = model.objective.family.link_function.eta(np.array([_LIMIT_MEAN]))[0]
    return float(np.clip(-eta_at_limit, *_LIMIT_ETA))


def _moved(parameters: Array, change: Array) -> Array:
    """Return the parameters after a change that may leave out their effects."""
    return np.asarray(parameters + np.pad(change, (0, len(parameters) - len(change))))


def _limit(model: QuadraticModel, proof: Proof) -> Limit:
    """Return the point at which the proof's rows are fitted perfectly, with what is then known."""
    objective, to_user = model.objective, model.objective.coordinates.to_user
    distance = _limit_margin(model)
    # A coefficient has no finite estimate if some direction that the other rows leave open changes it.
    vectors = proof.vectors
    separated = (np.abs(to_user @ vectors) > _CANCELLED * (abs(to_user) @ np.abs(vectors))).any(axis=1)
    n_rows = proof.n_rows if _needs_effects(objective.layout, proof.recession) else 0
    separation = Separation(
        proof.open_columns, separated, proof.recession, distance, objective.n_passes + _PAUSE, n_rows
    )
    return Limit(separation, _moved(model.parameters, distance * proof.recession))


def _needs_effects(layout: ParameterLayout, recession: Array) -> bool:
    """Return whether absorbed effects move apart along a direction. Moving alike, they are an intercept."""
    return any(np.ptp(effects) > _ALIKE for effects in layout.unpenalised.split(recession).effects)
