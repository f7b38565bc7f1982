"""The checks that a draw chooses from, after those of its estimates."""

from collections.abc import Callable
from dataclasses import dataclass

from twin.checks import (
    after_fit,
    hypotheses,
    invariances,
    mixed,
    paths,
    pricing,
    records,
    report,
    smooths,
    sql,
)
from twin.drawing.entries import ENTRIES, suits_path
from twin.reference.variables import Factor


@dataclass(frozen=True)
class Check:
    """A check may be made where talglm refuses it, if the table of combinations does the refusing."""

    weight: float
    run: Callable  # takes a Pair
    suits: Callable = lambda pair: True
    needs_formula: bool = True  # otherwise it is for models of arrays


def has_errors(pair):
    return not pair.spec.has_lasso


def has_one_predictor(pair):
    return not pair.spec.family.has_classes


def is_plain(pair):
    return not pair.spec.is_penalised


def has_intervals(pair):
    return has_tests(pair) and has_one_predictor(pair) and not (pair.spec.absorbed or pair.spec.random)


def has_plain_path(pair):
    """Return whether it has a path in which nothing but the coefficients is chosen."""
    spec = pair.spec
    return suits_path(pair.case) and not (spec.absorbed or spec.random or spec.has_smooth)


def has_tests(pair):
    """Return whether the twin has the covariance, and every coefficient varies, as none on a bound does."""
    return has_errors(pair) and not (pair.twin.springs.any() or pair.spec.nagq)


def has_holdout(pair):
    """Return whether there are other rows, whose predictions the fit determines."""
    spec = pair.spec
    return spec.filter and not (spec.absorbed or spec.has_lasso or isinstance(spec.response, Factor))


def has_margins(pair):
    return has_tests(pair) and pair.twin.problem.coordinates.any(axis=1).all()


def has_free_units(pair):
    """Return whether the units of the columns do not matter, as they do to most penalties."""
    penalty = pair.spec.penalty
    is_unitless = not pair.spec.bounds and (not penalty or getattr(penalty, "standardize", False))
    return invariances.rescalable_columns(pair.spec) and is_unitless


def has_response_units(pair):
    family = pair.spec.family
    is_amount = family.has_dispersion and family.name != "quasibinomial"
    has_given_sp = any(sp for each in pair.spec.term_variables for sp in getattr(each, "sp", ()))
    return (
        is_amount
        and family.link in ("identity", "log")
        and not (pair.spec.penalty or pair.spec.bounds or has_given_sp)
    )


def suits_csv(pair):
    """Return whether a CSV file can hold the data, which it cannot do for a time zone or narrow types."""
    is_zoned = "t" in pair.case.data and str(pair.case.data["t"].dt.tz) != "UTC"
    return not is_zoned and "narrow types" not in pair.case.features["data"]


CHECKS = {
    "predictions": Check(3, after_fit.check_predictions),
    "predictions from arrays": Check(1, after_fit.check_array_predictions, needs_formula=False),
    "records": Check(2, records.check_records),
    "sql": Check(2, sql.check_sql),
    "rates": Check(2, after_fit.check_rates, lambda pair: pair.spec.exposure),
    "holdout": Check(3, after_fit.check_holdout, has_holdout),
    "intervals": Check(2, after_fit.check_intervals, has_intervals),
    "residuals": Check(2, after_fit.check_residuals, has_one_predictor),
    "scores": Check(2, after_fit.check_scores),
    "report": Check(0.5, report.check_report),
    "marginal effects": Check(3, after_fit.check_marginal_effects, has_margins),
    "rating table": Check(6, pricing.check_rating_table, lambda pair: pair.spec.family.link == "log"),
    "double lift": Check(1, pricing.check_double_lift, has_one_predictor),
    "wald_test": Check(2, hypotheses.check_wald_test, has_tests),
    "lr_test": Check(1, hypotheses.check_lr_test, is_plain),
    "score_test": Check(1, hypotheses.check_score_test, is_plain),
    "drop1 and anova": Check(2, hypotheses.check_deviance_table, is_plain),
    "path": Check(3, paths.check_path, has_plain_path),
    "variances": Check(15, mixed.check_variances, lambda pair: mixed.has_criterion(pair.spec)),
    "errors with nagq=1": Check(30, mixed.check_laplace_errors, mixed.has_laplace_errors),
    "variances beside smooths": Check(15, smooths.check_variances, smooths.has_joint_criterion),
    "smoothness": Check(
        15,
        smooths.check_smoothness,
        lambda pair: (
            pair.spec.has_smooth
            and has_one_predictor(pair)
            and not (pair.spec.has_lasso or pair.spec.is_constrained or pair.spec.nagq)
        ),
    ),
    "row order": Check(0.5, invariances.check_row_order),
    "repeated rows": Check(3, invariances.check_repeated_rows, lambda pair: pair.spec.freq_weights),
    "csv against parquet": Check(0.3, invariances.check_csv_against_parquet, suits_csv),
    "fit_many against fit": Check(0.5, invariances.check_fit_many),
    "absorbed against dummies": Check(
        2,
        invariances.check_dummies,
        lambda pair: pair.spec.absorbed and not pair.spec.penalty and has_one_predictor(pair),
    ),
    "units of a column": Check(2, invariances.check_column_units, has_free_units),
    "units of the response": Check(1.5, invariances.check_response_units, has_response_units),
}


def draw_checks(pair, count):
    """Return the names of up to `count` checks that suit the pair."""
    has_formula = ENTRIES[pair.case.entry].has_formula
    suitable = {name: check for name, check in CHECKS.items() if check.needs_formula == has_formula}
    weights = {name: check.weight for name, check in suitable.items() if check.suits(pair)}
    chosen = []
    while weights and len(chosen) < count:
        chosen.append(pair.dice.weighted(weights))
        del weights[chosen[-1]]
    return chosen
