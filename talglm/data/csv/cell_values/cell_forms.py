"""Tells from the text of a cell what it could be.

A cell's *form* is a pair. The first item is its kind: "number", "time", "boolean", "text" or "blank". The
second is what the cell shows of its column's *style*, which is the decimal mark or the order of day and
month. A question mark means that the cell needs a style and shows none, as 1.234 and 03/04/2024 do.
"""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from talglm._types import Array
from talglm.data.known_text import MISSING

Form = tuple[str, str]

WORD = ("text", "")
BLANK = ("blank", "")  # such as "-": a missing value among numbers or dates, but a label among labels
MISSING_FORM = ("missing", "")  # a missing value in any column
WHOLE = ("number", "whole")
LONG = ("number", "long")  # a whole number that does not fit in 64 bits
DRESSED = ("number", "dressed")  # with a currency, a percent sign or an accountant's minus
UNSURE_POINT = ("number", ".?")
PLAIN_TIME = ("time", "")  # the year is first, or the month is named
UNSURE_TIME = ("time", "?")
DAY_FIRST = ("time", "day")
MONTH_FIRST = ("time", "month")

_BLANK_MARKS = r"None|NONE|none|na|Na|n\.a\.|N\.A\.|Null|NAN|-nan|-NaN|\.|\?|-|--|–|—"
_EXPONENT = "([eE][-+]?[0-9]+)?"
_CLOCK = r"([ T]|, )[0-9]{1,2}:[0-9]{2}(:[0-9]{2}(\.[0-9]+)?)?"
_OPTIONAL_CLOCK = f"({_CLOCK}( ?[AaPp][Mm])?)?"
_ZONE = "Z|UTC|[-+][0-9]{2}(:?[0-9]{2})?"
_MONTH_NAME = (
    "(?i:jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?|oct(ober)?"
    r"|nov(ember)?|dec(ember)?)\.?"
)
_UP_TO_12 = "(0?[1-9]|1[0-2])"  # a month or a day
_ABOVE_12 = "(1[3-9]|2[0-9]|3[01])"  # only a day
_YEAR = "([0-9]{4}|[0-9]{2})"
_SAS_DATE = f"^([0-9]{{1,2}})([A-Za-z]{{3}}){_YEAR}"  # and Stata's: 01JAN2020, or 01JAN20:08:30:00
_GROUPING_SPACE = r"[\p{Zs}'\x{2019}]"  # any space, or an apostrophe as in Switzerland
_LARGEST_WHOLE = str(2**63 - 1)
_LONGEST_VALUE = 400  # bytes; a longer cell is not worth normalising, which can multiply its size

# The years of two digits that each century gets, as in R and POSIX. The first match counts.
CENTURIES = {19: "69|[7-9][0-9]", 20: "[0-9]{2}"}
# Such as 01JAN2020 and 01/Jan/2020, which are words unless the column is expected to hold dates.
COMPACT_DATE = re.compile(f"[0-9]{{1,2}}/?{_MONTH_NAME}/?{_YEAR}([: T,].*)?")


def _decimal_pattern(mark: str, grouping_mark: str) -> str:
    """Return the pattern of a number that has this decimal mark, or has its thousands grouped."""
    grouped = f"[1-9][0-9]{{0,2}}({grouping_mark}[0-9]{{2,3}})*{grouping_mark}[0-9]{{3}}"
    return f"[-+]?((([0-9]+|{grouped}){mark}[0-9]*|{mark}[0-9]+){_EXPONENT}|{grouped})"


def _date_pattern(first: str, second: str) -> str:
    """Return the pattern of a date that has these two fields and then the year."""
    with_slashes = f"{first}/{second}/{_YEAR}"
    # Other separators need a century or padding, since 1.2.10 may be a version and 10-11-12 a code.
    with_century = f"{first}[-.] ?{second}[-.] ?[0-9]{{4}}"
    padded = rf"{first}\.{second}\.[0-9]{{2}}".replace("0?", "0")
    return f"({with_slashes}|{with_century}|{padded}){_OPTIONAL_CLOCK}"


_YEAR_FIRST = f"[0-9]{{4}}[-/.]{_UP_TO_12}[-/.]({_UP_TO_12}|{_ABOVE_12})({_CLOCK}( ?([AaPp][Mm]|{_ZONE}))?)?"
_NAMED_MONTH = f"[0-9]{{1,2}}[- ]{_MONTH_NAME}[- ]{_YEAR}|{_MONTH_NAME} [0-9]{{1,2}},? [0-9]{{4}}"
_WITH_UNIT = r"[-+(]?(\p{Sc} ?-?[0-9.,]*[0-9]|[0-9.,]*[0-9] ?[\p{Sc}%])\)?"
_ACCOUNTANTS_MINUS = r"\([0-9.,]*[0-9]\)|[0-9.,]*[0-9]-"

# A cell has the first form whose pattern it matches, and is a word if it matches none.
PATTERNS = {
    BLANK: "|".join([_BLANK_MARKS, *map(re.escape, MISSING[1:])]),
    WHOLE: "[-+]?[0-9]+",
    UNSURE_POINT: r"[-+]?[1-9][0-9]{0,2}\.[0-9]{3}",
    ("number", ",?"): r"[-+]?[1-9][0-9]{0,2},[0-9]{3}",
    ("number", "."): _decimal_pattern(r"\.", ","),
    ("number", ","): _decimal_pattern(",", r"\."),
    ("number", ""): "[-+]?([0-9]+[eE][-+]?[0-9]+|(?i:inf|infinity))",
    DRESSED: f"{_WITH_UNIT}|{_ACCOUNTANTS_MINUS}",
    ("boolean", ""): "(?i:true|false)",
    PLAIN_TIME: f"{_YEAR_FIRST}|({_NAMED_MONTH}){_OPTIONAL_CLOCK}",
    UNSURE_TIME: _date_pattern(_UP_TO_12, _UP_TO_12),
    DAY_FIRST: _date_pattern(_ABOVE_12, _UP_TO_12),
    MONTH_FIRST: _date_pattern(_UP_TO_12, _ABOVE_12),
}
FORMS = [*PATTERNS, WORD, LONG, MISSING_FORM]
_ANY_PATTERN = f"^({'|'.join(PATTERNS.values())})$"


def classify(texts: pa.Array, is_missing: Array, *, has_blanks: bool) -> Array:
    """Return the place in `FORMS` of each normalised cell. Unless it `has_blanks`, such as "-" is a word."""
    forms = np.full(len(texts), FORMS.index(WORD))
    # One search sets the words aside, so that a column of labels meets no other pattern.
    undecided = np.flatnonzero(np.asarray(pc.match_substring_regex(texts, _ANY_PATTERN)) & ~is_missing)
    for form, pattern in PATTERNS.items():
        if len(undecided) and (has_blanks or form != BLANK):
            matches = np.asarray(pc.match_substring_regex(texts.take(undecided), f"^({pattern})$"))
            forms[undecided[matches]] = FORMS.index(form)
            undecided = undecided[~matches]
    wholes = np.flatnonzero(forms == FORMS.index(WHOLE))
    forms[wholes[_are_too_long(texts.take(wholes))]] = FORMS.index(LONG)
    forms[is_missing] = FORMS.index(MISSING_FORM)
    return forms


def _are_too_long(wholes: pa.Array) -> Array:
    """Return which whole numbers do not fit in 64 bits. Padded to one length, they compare as text."""
    digits = pc.utf8_lpad(pc.utf8_ltrim(wholes, "+-0"), len(_LARGEST_WHOLE), "0")
    has_more_digits = pc.greater(pc.binary_length(digits), len(_LARGEST_WHOLE))
    return np.asarray(pc.or_(pc.greater(digits, _LARGEST_WHOLE), has_more_digits))


def with_plain_numbers(texts: pa.Array) -> pa.Array:
    """Return the cells with ASCII digits and signs, and without the spaces that group thousands."""
    if pc.string_is_ascii(texts).false_count:
        is_raised = pc.match_substring_regex(texts, r"\p{No}")  # normalising would make 103 of 10³
        is_kept = pc.or_(is_raised, pc.greater(pc.binary_length(texts), _LONGEST_VALUE))
        texts = pc.coalesce(pc.utf8_normalize(pc.if_else(is_kept, None, texts), "NFKC"), texts)
    texts = pc.replace_substring_regex(texts, r"^[−–]([0-9.,])", r"-\1")
    spaced_number = f"^[-+]?[0-9]{{1,3}}({_GROUPING_SPACE}[0-9]{{3}})+([.,][0-9]+)?$"
    is_spaced = pc.match_substring_regex(texts, spaced_number)
    if not is_spaced.true_count:
        return texts
    return pc.if_else(is_spaced, pc.replace_substring_regex(texts, _GROUPING_SPACE, ""), texts)


def with_dashes(texts: pa.Array) -> pa.Array:
    """Return the cells with such dates as 01JAN2020 and 01/Jan/2020 written as 01-JAN-2020."""
    if pc.match_substring_regex(texts, _SAS_DATE).true_count:
        texts = pc.replace_substring_regex(texts, f"{_SAS_DATE}[: ]", r"\1-\2-\3 ")
        texts = pc.replace_substring_regex(texts, f"{_SAS_DATE}$", r"\1-\2-\3")
    return pc.replace_substring_regex(texts, r"^([0-9]{1,2})/([A-Za-z]+\.?)/", r"\1-\2-")


def with_full_years(texts: pa.Array) -> pa.Array:
    """Return the cells with year-first dates in full: 24/01/13 as 2024/01/13, 24-Jan-13 as 13-Jan-2024."""
    for century, years in CENTURIES.items():
        numbered = f"^({years})([-/.][0-9]{{1,2}}[-/.][0-9]{{1,2}}($|[ ,T]))"
        texts = pc.replace_substring_regex(texts, numbered, rf"{century}\1\2")
        named = f"^({years})[-/ ]([A-Za-z]+[.]?)[-/ ]([0-9]{{1,2}})($|[ ,T])"
        texts = pc.replace_substring_regex(texts, named, rf"\3-\2-{century}\1\4")
    return texts
