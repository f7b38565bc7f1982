"""Decides how a column is read, from its cells. Where they leave a doubt, it does not guess."""

from dataclasses import dataclass, field

from talglm.data.csv.cells import BLANK, LONG, WHOLE, Evidence, Form, Reading
from talglm.data.csv.options import CsvData
from talglm.data.known_text import KnownText

_RARE_SHARE = 0.05  # of the cells; a true label such as "3+" is usually commoner
_MANY_NUMBERS, _FEW_WORDS = 20, 3  # distinct ones: more than a scale of grades has, and as few as marks are
_STYLES = {"number": (".", ","), "time": ("day", "month")}
_MONTHS, _DAYS = 12, 31
_MONTH_SPREAD = 27  # from the first day of the shortest month to its last
_NAMES = {"number": "a number", "time": "a date", "boolean": "true or false"}


class DoubtError(Exception):
    """About the first cell of some form. Whoever catches it says where that is."""

    def __init__(self, form: Form, problem: str) -> None:
        self.form, self.problem = form, problem


@dataclass(frozen=True)
class Context:
    """What may settle the style of a column in a file whose own cells leave it open."""

    sep: str
    marks: str  # the decimal marks that the first rows show, in any column
    points_are_months: bool  # those rows show a point, but only in such cells as 01.2024
    has_commas: bool  # some cell of the file has a decimal comma
    elsewhere: Evidence = field(default_factory=Evidence)  # the column, in all the files with this separator
    nearby: Evidence = field(
        default_factory=Evidence
    )  # the file's columns of numbers and dates that are in use
    fitted: str = ""  # the column's style in the fit, if this file may be read as the fit's were
    may_group: bool = False  # and then, whether the other mark is known to group thousands


def kind_of(column: str, evidence: Evidence, given: str | None, known: KnownText | None = None) -> str:
    """Return what the column holds. `known` is there if a fitted model knows it as text."""
    kind = given or max(_NAMES, key=evidence.count)
    others = [form for form in evidence.counts if form[0] != kind and form != BLANK]
    n_own, n_others = evidence.count(kind), sum(evidence.counts[form] for form in others)
    if kind == "text" or (
        known and known.is_labels and not given and (kind != "time" or others or not known.may_be_time)
    ):
        return "text"
    as_text = f"types={{{column!r}: 'text'}}"
    if others:
        are_rare = n_others <= max(1, _RARE_SHARE * n_own) and n_own > n_others
        are_marks = (
            kind == "number" and evidence.n_distinct >= _MANY_NUMBERS and len(evidence.words) <= _FEW_WORDS
        )
        if not (given or are_rare or are_marks):
            return "text"
        mark = evidence.examples.get(others[0], "").strip()
        raise DoubtError(
            others[0],
            f"is not {_NAMES[kind]}{'' if given else ', as other cells are'}. If it means that the value is "
            f"missing, use talglm.read_csv(path, missing=['NA', {mark[:40]!r}]). If the column holds labels, "
            f"use {as_text}",
        )
    if (dressed := ("number", "dressed")) in evidence.counts:
        raise DoubtError(
            dressed,
            "has a unit or an accountant's sign. Save the column as plain numbers; or if it holds labels, "
            f"use talglm.read_csv(path, {as_text})",
        )
    are_ids = LONG in evidence.counts and evidence.counts.keys() <= {
        LONG,
        WHOLE,
        BLANK,
    }  # a float would merge them
    return "text" if not given and (are_ids or evidence.counts.keys() == {BLANK}) else kind


def reading_of(kind: str, evidence: Evidence, data: CsvData, context: Context) -> tuple[Reading, bool]:
    """Return how a column of this kind is read in one file, and whether its decimal mark is in doubt."""
    if kind not in _STYLES:
        return Reading(kind), False
    given = data.decimal if kind == "number" else {True: "day", False: "month", None: None}[data.day_first]
    shown = _shown(kind, evidence)
    if len({*shown, *([given] if given else [])}) > 1:
        odd = min(
            (s for s in shown if s != given),
            key=lambda style: ((kind, style) not in evidence.examples, evidence.counts[kind, style]),
        )
        what = "decimal mark" if kind == "number" else "order of day and month"
        raise DoubtError(
            (kind, odd),
            f"has another {what} than {'was given' if given else 'other cells have'}. Write them all alike",
        )
    unsure = [form for form in evidence.counts if form[0] == kind and form[1].endswith("?")]
    if given or shown or not unsure:
        return Reading(kind, given or "".join(shown)), False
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


def _borrowed_style(kind: str, evidence: Evidence, context: Context) -> str:
    """Return the style that the context settles for a column which shows none, if it settles one."""
    elsewhere, nearby = _shown(kind, context.elsewhere), _shown(kind, context.nearby)
    if context.fitted in _STYLES[kind] and not elsewhere:
        needs_grouping = any(
            style in (".?", ",?") and style[0] != context.fitted for _, style in evidence.counts
        )
        return context.fitted if context.may_group or not needs_grouping else ""
    if kind == "time":
        orders = elsewhere or nearby
        return orders[0] if len(orders) == 1 else ""
    # From here on a mark is only ever taken for the decimal one, and never to group thousands.
    marks = [mark for mark in _STYLES[kind] if (kind, f"{mark}?") in evidence.counts]
    if elsewhere or len(marks) > 1:
        is_decimal = elsewhere == marks and len(marks) == 1
    elif marks == [","]:
        is_usual = context.sep == ";" and context.marks == "," and WHOLE not in evidence.counts
        is_decimal = nearby == marks if nearby else is_usual
    else:  # a point in another column proves little: 01.2024 is a month, and 1.2 a version
        is_usual = context.sep != ";" and not context.has_commas
        is_decimal = "," not in nearby and (is_usual or (context.sep == "," and nearby == marks))
    return marks[0] if is_decimal else ""


def _mark_of_other_columns(context: Context) -> str:
    """Return the decimal mark that the file's other columns show, unless anything speaks against it."""
    if context.fitted or _shown("number", context.elsewhere):
        return ""
    marks = {*_shown("number", context.nearby), *context.marks}
    if marks == {"."} and not (context.has_commas or context.points_are_months):
        return "."
    return "," if marks == {","} else ""


def year_may_be_first(evidence: Evidence) -> bool:
    """Return whether dates such as 24/01/13 or 24-Jan-13, read with the day first, may have the year first.

    Days vary more than years do. Raise a DoubtError if the last field runs through a whole month.
    """
    firsts = {first for first, _ in evidence.short_dates}
    lasts = {last for _, last in evidence.short_dates}
    if max(firsts, default=0) <= _MONTHS or min(lasts) < 1 or max(lasts) > _DAYS:
        return False
    if lasts == {1}:  # the first day of each month
        return min(firsts) > _MONTHS
    spread = max(lasts) - min(lasts)
    if spread <= max(firsts) - min(firsts):
        return False
    are_month_ends = min(firsts) >= _DAYS - 1  # as in yearly accounts
    if spread < _MONTH_SPREAD:
        return not are_month_ends
    if are_month_ends:
        return True
    form = ("time", "day") if ("time", "day") in evidence.counts else ("time", "")
    raise DoubtError(
        form,
        "could have the day or the year first. Say which with talglm.read_csv(path, day_first=True), or "
        "year_first=True",
    )


def _shown(kind: str, evidence: Evidence) -> list[str]:
    return [style for style in _STYLES[kind] if (kind, style) in evidence.counts]
