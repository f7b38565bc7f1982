"""Fits the models that lack some of a fitted model's terms, on its rows and from shared reads."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from talglm._types import Array
from talglm.engine.dataset import Dataset
from talglm.engine.driver import drive, run
from talglm.errors import ConvergenceWarning, listing, warn
from talglm.formula.notation.terms import Term, term_name
from talglm.inference.record import Record
from talglm.inference.statistics import statistics_of
from talglm.kernels.request import Requests
from talglm.model.describe.term_columns import in_r_coding
from talglm.model.diagnose.row_choice import RowChoice, open_choice
from talglm.model.diagnose.same_rows import maximum_loglik, require_own_rows, require_testable
from talglm.model.predict.new_data import encoder_for, layout_for
from talglm.optimize.batch import nested, nested_with_groups
from talglm.optimize.convergence import StoppingRule
from talglm.optimize.hyperparameters.variances import Variances
from talglm.optimize.objective.coordinates import Coordinates
from talglm.optimize.objective.null import NullModel
from talglm.optimize.objective.objective import Objective
from talglm.optimize.procedure import Iterate
from talglm.optimize.state import Problem, State
from talglm.optimize.turn.looking import look
from talglm.optimize.turn.updating import review_model, update_variances
from talglm.solvers.auto import newton_for
from talglm.solvers.newton import IRLS
from talglm.supported import Feature

_MOST_PASSES = 100
_TOL = 1e-3  # of the fits with groupings, which is `fit`'s default


class Differences(NamedTuple):
    """How each of several smaller models differs from a larger one."""

    more_deviance: Array
    fewer_coefficients: Array


def fit_smaller_models(
    record: Record, data: Any, without: list[list[Term]], *, is_sequence: bool
) -> Differences:
    """Fit the model without each list of terms in turn, and return how those fits differ from the whole one.

    With `is_sequence`, each will be compared with the next one, and not with the whole model.
    """
    require_testable(Feature.DEVIANCE_TABLE, record)
    variances = _variances_of(record)
    record = in_r_coding(record)
    with open_choice(record, RowChoice(data)) as (session, spec):
        encoder = encoder_for(record, spec, session, "raise")
        layout = layout_for(record, session.source)
        if not (record.encoding.starts_with_intercept or record.coordinates.effects_have_constant):
            # The columns that absorb the centring may be left out.
            layout = replace(layout, scaling=replace(layout.scaling, centre=0 * layout.scaling.centre))
        coordinates = Coordinates(layout, encoder.encoding)
        left_out = [_parameters_of(record, coordinates, terms) for terms in without]
        with session.dataset(session.reader(spec), encoder) as dataset:
            rule = StoppingRule(_TOL, _MOST_PASSES, dataset.is_small)
            fit = Problem(Objective.of(coordinates), newton_for(record.family), rule)
            if layout.groups:
                whole, *models = _nested_with_groups(record, fit, variances, left_out, dataset)
            else:
                whole, *models = run(_nested(record, fit, left_out, is_sequence=is_sequence), dataset)
    unsettled = [
        term_name(terms[0]) for terms, model in zip(without, models, strict=True) if not model.has_converged
    ]
    if unsettled:
        warn(
            f"The fit without {listing(unsettled)} has not converged, so its deviance is too high.",
            ConvergenceWarning,
        )
    return Differences(
        more_deviance=np.array([2 * (model.loss - whole.loss) for model in models]),
        fewer_coefficients=np.array([model.frozen.sum() - whole.frozen.sum() for model in models]),
    )


def _parameters_of(record: Record, coordinates: Coordinates, terms: list[Term]) -> Array:
    """Return, for each parameter, whether it belongs to one of the terms."""
    columns_by_term = record.encoding.columns_by_term()
    is_in_terms = np.zeros(coordinates.layout.scaling.width, bool)
    for term in terms:
        is_in_terms[list(columns_by_term.get(term_name(term), []))] = True
    return coordinates.by_parameter(is_in_terms, 0) > 0


def _variances_of(record: Record) -> Variances | None:
    """Return a mixed model's variances, to start fits by maximum likelihood. Raise if it has no such fit."""
    if not record.effect_covariances:
        return None
    maximum_loglik(record)
    statistics, family = record.statistics, record.family
    n_others = np.isfinite(record.coefficients).sum()  # AIC counts the variances too, unless they were given
    n_others += family.has_dispersion + record.method.is_theta_estimated
    if record.encoding.absorption:
        n_others += record.encoding.absorption.degrees
    return Variances(
        record.effect_covariances,
        statistics.dispersion,
        is_estimated=statistics.degrees > n_others,
        is_dispersion_estimated=family.has_dispersion,
        nagq=record.method.nagq,
    )


def _at_estimate(record: Record, fit: Problem, variances: Variances | None) -> Requests[Iterate]:
    """Return the quadratic model at the estimate, with its rank, once the rows are seen to be the fit's."""
    parameters = fit.objective.coordinates.from_user(np.nan_to_num(record.coefficients), record.effects)
    null = NullModel(record.null_channels, record.statistics.null_deviance / 2, is_settled=True)
    here = yield from look(fit, replace(State.at(fit.objective, parameters), null=null, variances=variances))
    require_own_rows(record, here.model.evaluation)
    here = yield from review_model(fit, here)
    while here.is_stale:
        here = yield from look(fit, here.state)
        here = yield from review_model(fit, here)
    return update_variances(fit, here)


def _nested_with_groups(
    record: Record, fit: Problem, variances: Variances | None, left_out: list[Array], dataset: Dataset
) -> list[nested.Nested]:
    """Do as `_nested` does, for a model with groupings. A mixed model's loss is minus its log-likelihood."""
    masks = [np.zeros(fit.objective.layout.n_fixed, bool), *left_out]

    def starts() -> Requests[tuple[State, list[nested.Nested]]]:
        large = yield from _at_estimate(record, fit, variances)
        return large.state, nested_with_groups.by_profile(large, masks)

    def refitted(mask: Array, start: Array) -> Requests[nested.Nested]:
        solution = yield from nested_with_groups.refitted(fit, large, mask, start)
        loss = -statistics_of(record.family, solution, 0).loglik if variances else solution.point.loss
        return nested.Nested(solution.rank.aliased, solution.point.parameters, loss, not solution.trouble)

    large, optima = run(starts(), dataset)
    if nested_with_groups.is_profile_exact(large, fit):
        return optima
    fits = [refitted(mask, start.parameters) for mask, start in zip(masks, optima, strict=True)]
    models = []
    for outcome in drive([(each, dataset) for each in fits]):
        if isinstance(outcome, Exception):
            raise outcome
        models.append(outcome)
    return models


def _nested(
    record: Record, fit: Problem, left_out: list[Array], *, is_sequence: bool
) -> Requests[list[nested.Nested]]:
    """Return the fit of the whole model, and then the fit without each set of parameters in `left_out`.

    A pass at the model's estimate gives its quadratic model. That gives each smaller model's start, which for
    least squares is already its optimum. Otherwise they are all refitted, in passes that they share.
    """
    large = yield from _at_estimate(record, replace(fit, solver=IRLS()), None)
    is_separated = bool(record.separated.any())
    nothing = np.zeros(len(large.model.parameters), bool)
    whole, *starts = yield from nested.by_quadratic(large, [nothing, *left_out], is_separated=is_separated)
    if record.family.is_quadratic:
        return [whole, *starts]
    statistics = _rough_statistics(record, whole, starts, is_sequence=is_sequence)
    models = yield from nested.refitted(
        large, starts, statistics, large.state.null, fit.rule, may_borrow=not is_separated
    )
    return [whole, *models]


def _rough_statistics(
    record: Record, whole: nested.Nested, starts: list[nested.Nested], *, is_sequence: bool
) -> Array:
    """Return about how large each smaller model's test statistic will be. A small one needs a closer fit."""
    losses = np.array([start.loss for start in starts])
    statistics = 2 * (losses - whole.loss) / record.statistics.dispersion
    if is_sequence:  # each is compared with both of its neighbours
        gaps = np.abs(np.diff(statistics, prepend=np.inf, append=0.0))
        statistics = np.minimum(gaps[:-1], gaps[1:])
    return np.asarray(np.nan_to_num(statistics))
