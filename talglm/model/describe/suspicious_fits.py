"""Signs, in a fitted model, that it may not be the model that was meant."""

from collections import Counter
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from talglm._types import Array
from talglm.errors import listing
from talglm.formula.coding.column_runs import ColumnRun
from talglm.formula.notation.panel_syntax import resembles_random_intercept
from talglm.formula.notation.terms import Term, term_name
from talglm.formula.spec import Spec
from talglm.inference.record import Record
from talglm.model.describe.coefficient_tables import has_covariance, is_two_way
from talglm.model.describe.suspicious_orders import doubts_about_orders
from talglm.optimize.checks.named_bases import Series, series_of

_MOVED = 1e-4  # of a null direction's largest entry in a series; a smaller difference may be rounding
_ROUNDING = 1e-6  # of its largest entry of all; a series with none as large has no part in it


def doubts(record: Record) -> Iterator[str]:
    """Yield a message for each sign. It is a warning when the model is fitted, and a note in its summary."""
    statistics = record.statistics
    yield from _proportions_without_trials(record)
    yield from doubts_about_counts(record.encoding.spec, statistics.n_obs, statistics.df_resid)
    yield from _too_many_random_effects(record)
    yield from _negative_variances(record)
    yield from _names_by_position(record)
    yield from _bases_that_are_no_reference(record)
    yield from _booleans_measured_against_true(record)
    yield from doubts_about_orders(record)
    yield from _random_intercept_without_brackets(record)
    yield from _instruments_taken_for_groups(record)


def _proportions_without_trials(record: Record) -> Iterator[str]:
    """Yield a doubt if a binomial's standard errors rest on proportions that come with no count of trials."""
    _, response_sum, response_squares, _ = record.statistics.row_sums
    is_proportion = not np.isclose(response_sum, response_squares, rtol=1e-12, atol=0)  # y² = y for 0 and 1
    has_trials = bool({"weights", "freq_weights"} & set(record.encoding.spec.roles))
    relies_on_variance = record.method.covariance in ("classical", "observed")
    if record.family.name == "binomial" and is_proportion and relies_on_variance and not has_trials:
        yield (
            "The response is a proportion, and each row counts as a single trial, so the standard errors are "
            "probably too large. Give the number of trials as weights=, or choose the quasibinomial family."
        )


def doubts_about_counts(spec: Spec, n_obs: float, df_resid: float) -> Iterator[str]:
    """Yield a doubt if the freq_weights add up to too few rows to be counts."""
    if "freq_weights" in spec.roles and df_resid <= 0:
        yield (
            f"The freq_weights add up to {n_obs:.4g} rows, which leaves no degrees of freedom. "
            "They count repeated rows. For shares or precisions, use weights=."
        )


def _too_many_random_effects(record: Record) -> Iterator[str]:
    """Yield a doubt for each grouping whose largest set of correlated effects has one for every row."""
    if not record.family.has_dispersion:
        return
    n_obs = record.statistics.n_obs
    for group in record.encoding.random_groups:
        effects = len(group.levels) * max(Counter(group.correlation_sets).values())
        if effects >= n_obs:
            yield (
                f"{group.name} has {effects:,} random effects for {n_obs:,} rows, so their "
                "variances may not be distinguishable from the residual's. Drop a random slope."
            )


def _negative_variances(record: Record) -> Iterator[str]:
    """Yield a doubt if two-way clustering has left some coefficients without a standard error."""
    is_negative = np.isnan(record.standard_errors) & ~np.isnan(record.coefficients)
    if is_two_way(record) and is_negative.any() and has_covariance(record):
        negative = listing(np.array(record.coordinates.names)[is_negative])
        yield (
            f"Two-way clustering gives a negative variance for {negative}, as it may with few clusters. "
            "There is then no standard error. Cluster one way."
        )


def _names_by_position(record: Record) -> Iterator[str]:
    """Yield one doubt if `fit_arrays` was given a frame whose column x1, say, is not its second."""
    names = [variable.name for variable in record.encoding.spec.formula.predictors]
    for label, name in zip(record.array_columns, names, strict=False):
        if label != name and label in names:
            yield (
                f"fit_arrays names coefficients by position, so {name} is that of the frame's column "
                f"{label}. To keep the frame's own names, use talglm.fit."
            )
            return


def _bases_that_are_no_reference(record: Record) -> Iterator[str]:
    """Yield a doubt for each interaction or i() whose named base is not all that it is measured against."""
    if not record.null_directions:
        return
    is_aliased = np.isnan(record.coefficients)
    directions = np.array(record.null_directions)[:, : len(is_aliased)]
    doubted = {}
    for series in series_of(record.coordinates):
        is_interaction_or_i = len(series.run.term) > 1 or series.coding.variable.codes_itself
        if is_interaction_or_i and _has_another_reference(series, is_aliased, directions):
            doubted[series.run.term] = series.coding
    for term, coding in doubted.items():
        yield (
            f"The coefficients of {term_name(term)} are not measured against the base "
            f"{coding.levels.labels[coding.base]} alone: they also depend on which other column was aliased. "
            "Choose a base that has rows in every group, and name each level to leave out with i(), as in "
            "i(t, treated, ref=-1) or ref=c(-1, -5)."
        )


def _has_another_reference(series: Series, is_aliased: Array, directions: Array) -> bool:
    """Return whether the series' coefficients would change if another column were aliased in place of one.

    A null direction changes no row, so the fit determines only what every such direction leaves as it is.
    `directions` is null directions by coefficients.
    """
    kept = series.others[~is_aliased[series.others]]
    if not len(kept):
        return False
    size = np.abs(directions[:, kept]).max(axis=1, keepdims=True)
    if (size <= _ROUNDING * np.abs(directions).max(axis=1, keepdims=True)).all():
        return False
    at_base = np.zeros_like(size) if series.base is None else directions[:, [series.base]]
    if series.base is not None and not is_aliased[series.base]:
        return bool((np.abs(at_base) > _MOVED * size).any())
    has_lost_another = len(kept) < len(series.others)
    return has_lost_another and bool((np.abs(directions[:, kept] - at_base) > _MOVED * size).any())


def _booleans_measured_against_true(record: Record) -> Iterator[str]:
    """Yield a doubt for each interaction in which a boolean keeps its column for False and loses True's.

    That is R's order of aliasing, but it gives `treated:post | unit + year` the opposite of the usual sign.
    """
    if not record.null_directions:
        return
    is_aliased = np.isnan(record.coefficients)
    directions = np.array(record.null_directions)[:, : len(is_aliased)]
    layout = record.coordinates.layout
    doubted: dict[Term, str] = {}
    for predictor in range(record.family.n_predictors):
        first = layout.span(record.family.n_parameters + predictor).start
        for run in record.encoding.runs:
            for false, true in _boolean_pairs(run, first):
                if is_aliased[true] and not is_aliased[false] and _move_together(false, true, directions):
                    doubted.setdefault(run.term, record.coordinates.names[false])
    for term, example in doubted.items():
        crossed = " * ".join(variable.name for variable in term)
        yield (
            f"In {term_name(term)}, a column for True is aliased, so {example} measures False against True: "
            f"its sign may be the opposite of what was meant. For the effect of True, write {crossed}."
        )


def _boolean_pairs(run: ColumnRun, first: int) -> Iterator[list[int]]:
    """Yield the parameters for False and for True of each boolean in an interaction, if it has both.

    A boolean whose base was named is passed over. `first` is the parameter of the design's first column.
    """
    if len(run.term) < 2:
        return
    widths = [coding.width for coding in run.codings]
    parameters = (first + run.start + np.arange(run.width)).reshape(widths, order="F")
    for axis, coding in enumerate(run.codings):
        is_boolean = pa.types.is_boolean(coding.levels.values.type)
        if is_boolean and coding.width == 2 and coding.variable.base is None:
            yield from np.moveaxis(parameters, axis, -1).reshape(-1, 2).tolist()


def _move_together(kept: int, aliased: int, directions: Array) -> bool:
    """Return whether the aliased parameter's null direction moves the kept one. An empty cell's does not."""
    direction = directions[np.abs(directions[:, aliased]).argmax()]
    return bool(abs(direction[kept]) > _MOVED * abs(direction[aliased]))


def _random_intercept_without_brackets(record: Record) -> Iterator[str]:
    """Yield a doubt for `y ~ x + 1 | g`, which absorbs g although lme4's `(1 | g)` was probably meant."""
    formula = record.encoding.spec.formula
    if formula.absorbed and resembles_random_intercept(formula.text, len(formula.absorbed)):
        group = term_name(formula.absorbed[0])
        yield (
            f"The effects of {group} are absorbed, not random. For lme4's random intercept, write "
            f"(1 | {group}) with its brackets. If they are meant to be absorbed, write 0 in place of the 1."
        )


def _instruments_taken_for_groups(record: Record) -> Iterator[str]:
    """Yield a doubt for ivreg's `y ~ x + w | z + w`, whose sign is a plain term on both sides of the bar."""
    formula = record.encoding.spec.formula
    terms = [term for term in formula.terms if term]
    interactions = [term for term in terms if len(term) > 1]
    interacted = set().union(*interactions)
    on_both_sides = [term for term in terms if term in formula.absorbed and interacted.isdisjoint(term)]
    if 0 < len(on_both_sides) < min(len(terms), len(formula.absorbed)):
        yield (
            f"{listing(map(term_name, on_both_sides))}: both a term and an absorbed group, and so without a "
            "coefficient. What follows | is absorbed. ivreg's instruments are not supported."
        )
