"""The notation of fixest, pyfixest, lfe and ivreg that talglm lacks, or that means something else in R."""

import re

from talglm.formula.expressions.parsing import Token, shorten, tokens
from talglm.formula.notation.brackets import joined, split

_INSTRUMENTS = "Instruments (two-stage least squares) are not supported"
_OPERAND_END = r"[\w)](?<! and)(?<! or)(?<! not)(?<! in)"  # after such a word, ~ negates and [ lists
_HAS_I = r"^(?=.* i \( )"  # the formula calls i() somewhere

# Each pattern is looked for in the formula's outline. The first that is found gives the message.
_LACKING = {
    rf"^[^~]*~ .*{_OPERAND_END} ~ ": f"{_INSTRUMENTS}: {{formula}} has a second ~.",
    r" (mvsw|c?sw0?) \( ": (
        "Stepwise models, with fixest's sw(), sw0(), csw(), csw0() or mvsw(), are not supported in "
        "{formula}. Give talglm.fit_many a list of formulas."
    ),
    r"^ (c|list) \( .* ~ ": (
        "Multiple responses, as in fixest's c(y, z), are not supported in {formula}. Give talglm.fit_many "
        "a formula for each. A binomial's successes and failures are cbind(successes, failures)."
    ),
    r" (l|f|d|lag|lead|diff) \( ": (
        "Lags, leads and differences, as with fixest's l(), f() and d(), are not supported in {formula}, "
        "because rows are read in no particular order. Store them as columns."
    ),
    r" sunab(_att)? \( ": (
        "Sun and Abraham's sunab() is not supported, in {formula}. Store the time since treatment as a "
        "column, and write i(time_since, C(cohort), ref=-1) for the effects by cohort."
    ),
    rf"{_HAS_I}.*, (keep|drop)2? = ": (
        "The arguments keep, keep2, drop and drop2 of i() are not supported, in {formula}. List the levels "
        "to leave out, as in ref=c(-1, -1000)."
    ),
    rf"{_HAS_I}.*, bin2? = | bin \( ": (
        "fixest's bin(), and the arguments bin and bin2 of i(), are not supported in {formula}. Merge levels "
        "with a function, as in i(clip(t, -3, 3), ref=-1), or with cut() or ifelse()."
    ),
    r" ref \( ": "fixest's ref() is not supported, in {formula}. Write i(g, ref='a') or C(g, base='a').",
    r"\. \[ | \. \. | regex \( ": (
        "fixest's macros and interpolation, such as ..x, ..('regex') and .[x], are not supported in "
        "{formula}. Build the formula as a Python string."
    ),
    rf"^[^|]*\| .*{_OPERAND_END} \[ ": (
        "Varying slopes, such as unit[x] and unit[[x]], cannot be absorbed, in {formula}. For a few "
        "thousand units at most, write y ~ i(unit, x) | unit."
    ),
}


def outline(text: str) -> str:
    """Return the tokens with a space on each side, and `_` for quoted ones, whose contents are no syntax.

    The outline of `y~C(g,base='a')` is ` y ~ C ( g , base = _ ) `.
    """
    words = ("_" if token.kind in ("text", "quoted") else token.text for token in tokens(text))
    return f" {' '.join(words)} "


def lacking_syntax(text: str) -> str:
    """Return the message for any such notation in a formula that could not be read; or else no text."""
    words = outline(text)
    for pattern, message in _LACKING.items():
        if re.search(pattern, words):
            return message.format(formula=shorten(text))
    return ""


def further_parts(text: str, count: int) -> str:
    """Return the message for a formula that has `count` parts after its first, each behind a `|`."""
    if " 1 | " in outline(text).partition(" | ")[2]:
        return f"Add random effects in their own brackets, as + (1 | g) + (1 | h), in {shorten(text)}."
    clusters = " For lfe's fourth part, the clusters, write cluster_by=." if count > 2 else ""
    return (
        f"{_INSTRUMENTS}, and {shorten(text)} has a second |.{clusters} To absorb several groups, write "
        "y ~ x | firm + year."
    )


def several_responses(left: list[Token], text: str) -> str:
    """Return a warning if the response is a sum of columns, for each of which pyfixest fits a model."""
    addends = [part for part in split(left, "+") if any(item.kind in ("name", "quoted") for item in part)]
    if len(addends) <= 1:
        return ""
    return (
        f"In {shorten(text)}, the response is a sum, as in R. To confirm that, write I({joined(left)}). "
        "For a model of each, as in pyfixest, give talglm.fit_many a list of formulas."
    )


def idle_power(power: str, text: str) -> str:
    """Return the message for a power that adds nothing."""
    return (
        f"In {shorten(text)}, {power} is no power: as in R, it crosses a term with itself, which changes "
        f"nothing. For the power, write I({power})."
    )


def resembles_random_intercept(text: str, n_groups: int) -> bool:
    """Return whether a formula with absorbed groups may be lme4's `(1 | g)` without its brackets.

    `y ~ 1 | a + b` and `y ~ 1 | a^b` can only be fixest's.
    """
    before, _, after = outline(text).partition(" | ")
    if before.endswith(" + 1"):
        return True
    return before.endswith(" ~ 1") and n_groups == 1 and "^" not in after
