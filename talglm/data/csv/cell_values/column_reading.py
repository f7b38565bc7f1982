"""The rules that decide how a column is read, from the evidence of its cells.

Where the evidence leaves a real doubt, they raise a `DoubtError` that names the option which settles it.
"""

from dataclasses import dataclass, field

from talglm.data.csv.cell_values.cell_forms import BLANK, DAY_FIRST, DRESSED, LONG, PLAIN_TIME, WHOLE, Form
from talglm.data.csv.cell_values.cells import Reading
from talglm.data.csv.cell_values.evidence import Evidence
from talglm.data.csv.head.dialect import Dialect
from talglm.data.csv.options import CsvData
from talglm.data.known_text import KnownText

_RARE_SHARE = 0.05  # of the cells; a true label such as "3+" is usually commoner
_MANY_NUMBERS = 20  # distinct ones: more than a scale of grades has
_FEW_WORDS = 3  # distinct ones: as few as the marks for a missing value are
_LAST_MONTH = 12
_LAST_DAY = 31
_MONTH_SPREAD = 27  # from the first day of the shortest month to its last
_STYLES = {"number": (".", ","), "time": ("day", "month")}
_KIND_NAMES = {"number": "a number", "time": "a date", "boolean": "true or false"}


class DoubtError(Exception):
    """A problem with the first cell of some form. Whoever catches it finds that cell's file and line."""

    def __init__(self, form: Form, problem: str) -> None:
        self.form = form
        self.problem = problem


@dataclass(frozen=True)
class StyleContext:
    """What may settle the style of a column in a file where its own cells leave it open."""

    dialect: Dialect
    has_commas: bool  # some cell of the file has a decimal comma
    elsewhere: Evidence = field(default_factory=Evidence)  # the column, in all the files with this separator
    nearby: Evidence = field(default_factory=Evidence)  # the file's columns of numbers and dates in use
    fitted: str = ""  # the column's style in the fit, if this file may be read as the fit's were
    may_group: bool = False  # and then, whether the other mark is known to group thousands


def kind_of(column: str, evidence: Evidence, given: str | None, known: KnownText | None = None) -> str:
    """Return what the column holds: "number", "time", "boolean" or "text".

    It is the `given` kind, or else that of most cells, unless many are of another. `known` is what a fitted
    model knows of the column.
    """
    kind = given or max(_KIND_NAMES, key=evidence.count)
    if kind == "text":
        return "text"
    odd_forms = [form for form in evidence.counts if form[0] != kind and form != BLANK]
    if known and known.is_labels and not given:
        are_times = known.may_be_time and kind == "time" and not odd_forms
        if not are_times:
            return "text"
    as_text = f"types={{{column!r}: 'text'}}"
    if odd_forms:
        if not (given or _are_strays(odd_forms, kind, evidence)):
            return "text"
        mark = evidence.examples.get(odd_forms[0], "").strip()
        raise DoubtError(
            odd_forms[0],
            f"is not {_KIND_NAMES[kind]}{'' if given else ', as other cells are'}. If it means that the "
            f"value is missing, use talglm.read_csv(path, missing=['NA', {mark[:40]!r}]). If the column "
            f"holds labels, use {as_text}",
        )
    if DRESSED in evidence.counts:
        raise DoubtError(
            DRESSED,
            "has a unit or an accountant's sign. Save the column as plain numbers; or if it holds labels, "
            f"use talglm.read_csv(path, {as_text})",
        )
    forms = evidence.counts.keys()
    are_long_ids = LONG in forms and forms <= {LONG, WHOLE, BLANK}  # as floats, some would be merged
    if not given and (are_long_ids or forms == {BLANK}):
        return "text"
    return kind


def _are_strays(odd_forms: list[Form], kind: str, evidence: Evidence) -> bool:
    """Return whether the cells of these forms look like mistakes or marks, and not like labels."""
    n_usual = evidence.count(kind)
    n_odd = sum(evidence.counts[form] for form in odd_forms)
    are_rare = n_odd <= max(1, _RARE_SHARE * n_usual) and n_usual > n_odd
    are_marks = (
        kind == "number" and evidence.n_distinct >= _MANY_NUMBERS and len(evidence.words) <= _FEW_WORDS
    )
    return are_rare or are_marks


def reading_of(kind: str, evidence: Evidence, data: CsvData, context: StyleContext) -> tuple[Reading, bool]:
    """Return how a column of this kind is read in one file, and whether its decimal mark is in doubt.

    The style is the user's, or else that which the column's own cells show, or else that of its context.
    """
    if kind not in _STYLES:
        return Reading(kind), False
    given = _given_style(kind, data)
    _check_one_style(kind, evidence, given)
    style = given or "".join(_styles_shown(kind, evidence))
    unsure = [form for form in evidence.counts if form[0] == kind and form[1].endswith("?")]
    if style or not unsure:
        return Reading(kind, style), False
    style = _borrowed_style(kind, evidence, context)
    if style:
        return Reading(kind, style), False
    if kind == "time":
        raise DoubtError(
            unsure[0],
            "could have the day or the month first. Say which with talglm.read_csv(path, day_first=True), or "
            "False; or else year_first=True",
        )
    mark = _mark_of_other_columns(context)
    if unsure == [(kind, f"{mark}?")]:
        return Reading(kind, mark), True
    raise DoubtError(
        unsure[0],
        "could be a fraction or have thousands. Give the decimal mark: talglm.read_csv(path, decimal='.'), "
        "or ','",
    )


def _given_style(kind: str, data: CsvData) -> str:
    """Return the style that the user's options give to numbers or to dates, or else the empty text."""
    if kind == "number":
        return data.decimal or ""
    if data.day_first is None:
        return ""
    return "day" if data.day_first else "month"


def _styles_shown(kind: str, evidence: Evidence) -> list[str]:
    """Return the styles of this kind that some cell can only be read in."""
    return [style for style in _STYLES[kind] if (kind, style) in evidence.counts]


def _check_one_style(kind: str, evidence: Evidence, given: str) -> None:
    """Raise a DoubtError if the cells show two styles, or one that is not the given one."""
    others = [style for style in _styles_shown(kind, evidence) if style != given]
    if len(others) + bool(given) <= 1:
        return
    # Blame a style that has an example to quote, and of two such the rarer.
    odd = min(
        others, key=lambda style: ((kind, style) not in evidence.examples, evidence.counts[kind, style])
    )
    what = "decimal mark" if kind == "number" else "order of day and month"
    raise DoubtError(
        (kind, odd),
        f"has another {what} than {'was given' if given else 'other cells have'}. Write them all alike",
    )


def _borrowed_style(kind: str, evidence: Evidence, context: StyleContext) -> str:
    """Return the style that the context settles for a column which shows none, or else the empty text."""
    elsewhere = _styles_shown(kind, context.elsewhere)
    if context.fitted in _STYLES[kind] and not elsewhere:
        needs_grouping = any(mark != context.fitted for mark in _unsure_marks(evidence))
        return context.fitted if context.may_group or not needs_grouping else ""
    if kind == "time":
        orders = elsewhere or _styles_shown(kind, context.nearby)
        return orders[0] if len(orders) == 1 else ""
    # Without a fit to go by, a mark is only ever taken for the decimal one, and never to group thousands.
    marks = _unsure_marks(evidence)
    if len(marks) == 1 and _is_decimal_mark(marks[0], evidence, context):
        return marks[0]
    return ""


def _unsure_marks(evidence: Evidence) -> list[str]:
    """Return the marks that the column has in such cells as 1.234 and 1,234."""
    return [mark for mark in _STYLES["number"] if ("number", f"{mark}?") in evidence.counts]


def _is_decimal_mark(mark: str, evidence: Evidence, context: StyleContext) -> bool:
    """Return whether the context leaves no doubt that the mark in 1.234 or 1,234 is a decimal one."""
    elsewhere = _styles_shown("number", context.elsewhere)
    if elsewhere:
        return elsewhere == [mark]
    nearby = _styles_shown("number", context.nearby)
    sep = context.dialect.sep
    if mark == ",":
        if nearby:
            return nearby == [","]
        return sep == ";" and context.dialect.marks == "," and WHOLE not in evidence.counts
    # A point in another column proves little: 01.2024 is a month, and 1.2 a version.
    if "," in nearby:
        return False
    is_usual = sep != ";" and not context.has_commas
    return is_usual or (sep == "," and nearby == ["."])


def _mark_of_other_columns(context: StyleContext) -> str:
    """Return the decimal mark that the file's other columns show, unless anything speaks against it."""
    if context.fitted or _styles_shown("number", context.elsewhere):
        return ""
    marks = {*_styles_shown("number", context.nearby), *context.dialect.marks}
    if marks == {"."} and not (context.has_commas or context.dialect.points_are_months):
        return "."
    return "," if marks == {","} else ""


def year_may_be_first(evidence: Evidence) -> bool:
    """Return whether dates such as 24/01/13 or 24-Jan-13, read with the day first, may have the year first.

    Days vary more than years do. Raise a DoubtError if the last field runs through a whole month.
    """
    firsts = {first for first, _ in evidence.short_dates}
    lasts = {last for _, last in evidence.short_dates}
    if max(firsts, default=0) <= _LAST_MONTH or min(lasts) < 1 or max(lasts) > _LAST_DAY:
        return False
    if lasts == {1}:  # the first day of each month
        return min(firsts) > _LAST_MONTH
    spread = max(lasts) - min(lasts)
    if spread <= max(firsts) - min(firsts):
        return False
    are_month_ends = min(firsts) >= _LAST_DAY - 1  # as in yearly accounts
    if spread < _MONTH_SPREAD:
        return not are_month_ends
    if are_month_ends:
        return True
    raise DoubtError(
        DAY_FIRST if DAY_FIRST in evidence.counts else PLAIN_TIME,
        "could have the day or the year first. Say which with talglm.read_csv(path, day_first=True), or "
        "year_first=True",
    )
