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
from talglm.model.describe.summary import criteria
from talglm.model.describe.term_columns import in_r_coding
from talglm.model.diagnose.row_choice import RowChoice, opened
from talglm.model.diagnose.same_rows import require_own_rows, require_testable
from talglm.model.predict.new_data import encoder_for, layout_for
from talglm.optimize.after_pass import review_model
from talglm.optimize.batch import nested
from talglm.optimize.convergence import StoppingRule
from talglm.optimize.loop import look
from talglm.optimize.objective.coordinates import Coordinates
from talglm.optimize.objective.null import NullModel
from talglm.optimize.objective.objective import Objective
from talglm.optimize.state import Problem, State
from talglm.solvers.newton import IRLS
from talglm.supported import Feature

_MOST_PASSES = 100


class _Smaller(NamedTuple):
    """For each model, how it differs from the whole one."""

    more_deviance: Array
    fewer_coefficients: Array


def drop1(record: Record, data: Any) -> pd.DataFrame:
    """As in R, a term is not dropped from under an interaction that has it."""
    terms = [term for term in record.encoding.spec.formula.terms if term]
    terms = [term for term in terms if not any(set(term) < set(other) for other in terms)]
    more, fewer = _smaller(record, data, [[term] for term in terms], is_sequence=False)
    statistics = record.statistics
    # R's drop1 scales F by the mean deviance, and its anova by Pearson's dispersion.
    dispersion = statistics.deviance / statistics.df_resid if statistics.df_resid > 0 else np.nan
    smaller = _Smaller(np.append(0.0, more), np.append(0, fewer))
    return _table(record, ["<none>", *map(term_name, terms)], smaller, _Smaller(more, fewer), dispersion)


def anova(record: Record, data: Any) -> pd.DataFrame:
    terms = [term for term in record.encoding.spec.formula.terms if term]
    more, fewer = _smaller(record, data, [terms[k:] for k in range(len(terms))], is_sequence=True)
    smaller = _Smaller(np.append(more, 0.0), np.append(fewer, 0))
    tested = _Smaller(*(-np.diff(each) for each in smaller))
    return _table(record, ["NULL", *map(term_name, terms)], smaller, tested, record.statistics.dispersion)


def _table(
    record: Record, names: list[str], models: _Smaller, tested: _Smaller, dispersion: float
) -> pd.DataFrame:
    """The first row has no test."""
    statistics, df = record.statistics, np.append(np.nan, tested.fewer_coefficients)
    deviance = statistics.deviance + models.more_deviance
    statistic = np.where(df > 0, np.append(np.nan, np.maximum(tested.more_deviance, 0.0)), np.nan)
    with np.errstate(all="ignore"):
        lost = models.more_deviance / statistics.dispersion  # of twice the log-likelihood
        if record.family.name == "gaussian":
            lost = statistics.n_obs * np.log(deviance / statistics.deviance)
        if record.family.has_dispersion:
            p = special.fdtrc(df, statistics.df_resid, statistic := statistic / df / dispersion)
        else:
            p = special.chdtrc(df, statistic)
    aic = criteria(record)[0] + lost - 2 * models.fewer_coefficients
    columns = {"df": df, "deviance": deviance, "aic": aic, "statistic": statistic, "p": p}
    return pd.DataFrame(columns, pd.Index(names, name="term"))


def _smaller(record: Record, data: Any, without: list[list[Term]], *, is_sequence: bool) -> _Smaller:
    require_testable(Feature.DEVIANCE_TABLE, record)
    record = in_r_coding(record)
    with opened(record, RowChoice(data)) as (session, spec):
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
    if unsettled := [
        term_name(terms[0]) for terms, each in zip(without, models, strict=True) if not each.has_converged
    ]:
        warn(
            f"The fit without {listing(unsettled)} has not converged, so its deviance is too high.",
            ConvergenceWarning,
        )
    return _Smaller(
        np.array([2 * (each.loss - whole.loss) for each in models]),
        np.array([each.frozen.sum() - whole.frozen.sum() for each in models]),
    )


def _parameters_of(record: Record, coordinates: Coordinates, terms: list[Term]) -> Array:
    """Return, for each parameter, whether it belongs to one of the terms."""
    columns = record.encoding.columns_by_term()
    theirs = [column for term in terms for column in columns.get(term_name(term), [])]
    is_theirs = np.isin(range(coordinates.layout.scaling.width), theirs)
    return coordinates.by_parameter(is_theirs, 0) > 0


def _nested(
    record: Record, fit: Problem, left_out: list[Array], *, is_sequence: bool
) -> Requests[list[nested.Nested]]:
    """The whole model first."""
    parameters = fit.objective.coordinates.from_user(np.nan_to_num(record.coefficients))
    null = NullModel(record.null_channels, record.statistics.null_deviance / 2, True)
    large = yield from look(fit, replace(State.at(fit.objective, parameters), null=null))
    require_own_rows(record, large.model.evaluation)
    while (large := (yield from review_model(fit, large))).is_stale:
        large = yield from look(fit, large.state)
    is_separated, nothing = bool(record.separated.any()), np.zeros(len(parameters), bool)
    whole, *starts = yield from nested.by_quadratic(large, [nothing, *left_out], is_separated=is_separated)
    if record.family.is_quadratic:
        return [whole, *starts]
    more = 2 * (np.array([each.loss for each in starts]) - whole.loss) / record.statistics.dispersion
    if is_sequence:  # each is compared with both of its neighbours
        gaps = np.abs(np.diff(more, prepend=np.inf, append=0.0))
        more = np.minimum(gaps[:-1], gaps[1:])
    return [
        whole,
        *(
            yield from nested.refitted(
                large, starts, np.nan_to_num(more), null, fit.rule, may_borrow=not is_separated
            )
        ),
    ]
