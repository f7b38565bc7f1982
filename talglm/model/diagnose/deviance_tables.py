"""R's `drop1` and `anova`: the deviances of the models that lack some terms, from shared reads."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from talglm._types import Array
from talglm.engine.driver import run
from talglm.errors import ConvergenceWarning, listing, warn
from talglm.formula.notation.terms import Term, term_name
from talglm.inference.record import Record
from talglm.kernels.request import Requests
from talglm.model.describe.summary import aic
from talglm.model.describe.term_columns import in_r_coding
from talglm.model.diagnose.row_choice import RowChoice, open_choice
from talglm.model.diagnose.same_rows import require_own_rows, require_testable
from talglm.model.predict.new_data import encoder_for, layout_for
from talglm.optimize.batch import nested
from talglm.optimize.convergence import StoppingRule
from talglm.optimize.objective.coordinates import Coordinates
from talglm.optimize.objective.null import NullModel
from talglm.optimize.objective.objective import Objective
from talglm.optimize.state import Problem, State
from talglm.optimize.turn.looking import look
from talglm.optimize.turn.updating import review_model
from talglm.solvers.newton import IRLS
from talglm.supported import Feature

_MOST_PASSES = 100


class _Differences(NamedTuple):
    """How each of several smaller models differs from a larger one."""

    more_deviance: Array
    fewer_coefficients: Array


def drop1(record: Record, data: Any) -> pd.DataFrame:
    """Return the table of `Model.drop1`. As in R, a term that is within an interaction is not dropped."""
    all_terms = [term for term in record.encoding.spec.formula.terms if term]
    terms = [term for term in all_terms if not any(set(term) < set(other) for other in all_terms)]
    tested = _fit_smaller_models(record, data, [[term] for term in terms], is_sequence=False)
    # The first row is the whole model.
    models = _Differences(np.append(0.0, tested.more_deviance), np.append(0, tested.fewer_coefficients))
    # R's drop1 scales F by the mean deviance, and its anova by Pearson's dispersion.
    statistics = record.statistics
    dispersion = statistics.deviance / statistics.df_resid if statistics.df_resid > 0 else np.nan
    return _table(record, ["<none>", *map(term_name, terms)], models, tested, dispersion)


def anova(record: Record, data: Any) -> pd.DataFrame:
    """Return the table of `Model.anova`, from the models that have the first 0, 1, 2, ... of the terms."""
    terms = [term for term in record.encoding.spec.formula.terms if term]
    smaller = _fit_smaller_models(record, data, [terms[k:] for k in range(len(terms))], is_sequence=True)
    # The last row is the whole model, and each term is tested against the row before its own.
    models = _Differences(np.append(smaller.more_deviance, 0.0), np.append(smaller.fewer_coefficients, 0))
    tested = _Differences(-np.diff(models.more_deviance), -np.diff(models.fewer_coefficients))
    return _table(record, ["NULL", *map(term_name, terms)], models, tested, record.statistics.dispersion)


def _table(
    record: Record, names: list[str], models: _Differences, tested: _Differences, dispersion: float
) -> pd.DataFrame:
    """Return a table of deviances and tests, with a row for each name.

    `models` says how each row's model differs from the whole one. `tested` has the difference that each row
    but the first tests. `dispersion` is the denominator of F.
    """
    statistics = record.statistics
    deviance = statistics.deviance + models.more_deviance
    df = np.append(np.nan, tested.fewer_coefficients)
    gain = np.append(np.nan, np.maximum(tested.more_deviance, 0.0))
    statistic = np.where(df > 0, gain, np.nan)
    with np.errstate(all="ignore"):
        if record.family.name == "gaussian":
            twice_loglik_lost = statistics.n_obs * np.log(deviance / statistics.deviance)
        else:
            twice_loglik_lost = models.more_deviance / statistics.dispersion
        if record.family.has_dispersion:
            statistic = statistic / df / dispersion
            p = special.fdtrc(df, statistics.df_resid, statistic)
        else:
            p = special.chdtrc(df, statistic)
    aics = aic(record) + twice_loglik_lost - 2 * models.fewer_coefficients
    columns = {"df": df, "deviance": deviance, "aic": aics, "statistic": statistic, "p": p}
    return pd.DataFrame(columns, pd.Index(names, name="term"))


def _fit_smaller_models(
    record: Record, data: Any, without: list[list[Term]], *, is_sequence: bool
) -> _Differences:
    """Fit the model without each list of terms in turn, and return how those fits differ from the whole one.

    With `is_sequence`, each will be compared with the next one, and not with the whole model.
    """
    require_testable(Feature.DEVIANCE_TABLE, record)
    record = in_r_coding(record)
    with open_choice(record, RowChoice(data)) as (session, spec):
        encoder = encoder_for(record, spec, session, "raise")
        layout = layout_for(record, session.source)
        if not record.encoding.starts_with_intercept:  # the columns that absorb the centring may be left out
            layout = replace(layout, scaling=replace(layout.scaling, centre=0 * layout.scaling.centre))
        coordinates = Coordinates(layout, encoder.encoding)
        left_out = [_parameters_of(record, coordinates, terms) for terms in without]
        with session.dataset(session.reader(spec), encoder) as dataset:
            fit = Problem(
                Objective.of(coordinates), IRLS(), StoppingRule(0.0, _MOST_PASSES, dataset.is_small)
            )
            whole, *models = run(_nested(record, fit, left_out, is_sequence=is_sequence), dataset)
    unsettled = [
        term_name(terms[0]) for terms, model in zip(without, models, strict=True) if not model.has_converged
    ]
    if unsettled:
        warn(
            f"The fit without {listing(unsettled)} has not converged, so its deviance is too high.",
            ConvergenceWarning,
        )
    return _Differences(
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


def _nested(
    record: Record, fit: Problem, left_out: list[Array], *, is_sequence: bool
) -> Requests[list[nested.Nested]]:
    """Return the fit of the whole model, and then the fit without each set of parameters in `left_out`.

    A pass at the model's estimate gives its quadratic model. That gives each smaller model's start, which for
    least squares is already its optimum. Otherwise they are all refitted, in passes that they share.
    """
    parameters = fit.objective.coordinates.from_user(np.nan_to_num(record.coefficients))
    null = NullModel(record.null_channels, record.statistics.null_deviance / 2, is_settled=True)
    large = yield from look(fit, replace(State.at(fit.objective, parameters), null=null))
    require_own_rows(record, large.model.evaluation)
    large = yield from review_model(fit, large)
    while large.is_stale:
        large = yield from look(fit, large.state)
        large = yield from review_model(fit, large)

    is_separated = bool(record.separated.any())
    nothing = np.zeros(len(parameters), bool)
    whole, *starts = yield from nested.by_quadratic(large, [nothing, *left_out], is_separated=is_separated)
    if record.family.is_quadratic:
        return [whole, *starts]
    statistics = _rough_statistics(record, whole, starts, is_sequence=is_sequence)
    models = yield from nested.refitted(
        large, starts, statistics, null, fit.rule, may_borrow=not is_separated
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
