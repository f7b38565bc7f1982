"""Signs that a monotone term, or the steps of `C(g, Diff)`, may not mean what their user meant."""

from collections.abc import Iterator

from talglm.errors import listing
from talglm.formula.expressions.values import is_text
from talglm.inference.record import Record

_FALLING_LINKS = ("inverse", "inverse-squared")
_ORDERING_FUNCTIONS = ("factor", "cut")  # they give the order of their levels


def doubts_about_orders(record: Record) -> Iterator[str]:
    """Yield a message for each sign."""
    yield from _alphabetical_orders(record)
    yield from _steps_that_are_levels(record)
    if record.constrained.monotone and record.family.link in _FALLING_LINKS:
        yield (
            f"monotone= holds the linear predictor, and under the {record.family.link} link the mean moves "
            "the other way. For the direction of the mean, use the log link."
        )


def _alphabetical_orders(record: Record) -> Iterator[str]:
    """Yield a doubt for each factor whose order matters, but is only that of the alphabet.

    Labels of one length, such as A to E or B01 to B22, are taken to have been written for that order.
    """
    for variable in record.encoding.spec.formula.predictors:
        levels = record.encoding.factors.get(variable.name)
        has_order = variable.contrasts == "diff" or variable.name in record.constrained.monotone
        if not (has_order and levels and is_text(levels.values.type)):
            continue
        labels = list(levels.labels)
        is_alphabetical = labels in (sorted(labels), sorted(labels, key=str.casefold))
        is_given = variable.expression.function in _ORDERING_FUNCTIONS
        if is_alphabetical and not is_given and len(set(map(len, labels))) > 1:
            yield (
                f"The levels of {variable.name} are taken in alphabetical order: {listing(labels)}. "
                "For another order, write C(g, levels=[...]), or use an ordered categorical."
            )


def _steps_that_are_levels(record: Record) -> Iterator[str]:
    """Yield a doubt for each Diff that has a column for every level, where a penalty or bound may act."""
    if not (record.method.penalty or record.constrained.text):
        return
    codings = (coding for run in record.encoding.runs for coding in run.codings)
    names = dict.fromkeys(coding.variable.name for coding in codings if coding.variable.contrasts == "diff")
    for name in names:
        yield (
            f"{name} has a column for each level, since the formula lacks the term without it. So penalties "
            "and bounds act on those levels, and not on steps. Add that term, or the intercept."
        )
