"""From the text of cells to values: what each could be, and its value once that is settled."""

import contextlib
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from talglm._types import Array
from talglm.data.csv.quotes import unmasked

MISSING = ("", "NA", "N/A", "n/a", "#N/A", "#NA", "<NA>", "NULL", "null", "NaN", "nan", "NaT", "\\N")
_BLANK = "|".join(  # missing, except among labels
    [r"None|NONE|none|na|Na|n\.a\.|N\.A\.|Null|NAN|-nan|-NaN|\.|\?|-|--|–|—", *map(re.escape, MISSING[1:])]
)
_EXPONENT = "([eE][-+]?[0-9]+)?"
_CLOCK = r"([ T]|, )[0-9]{1,2}:[0-9]{2}(:[0-9]{2}(\.[0-9]+)?)?"
_LOOSE_CLOCK = f"({_CLOCK}( ?[AaPp][Mm])?)?"
_ZONE = "Z|UTC|[-+][0-9]{2}(:?[0-9]{2})?"
_MONTH = (
    "(?i:jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?|oct(ober)?"
    r"|nov(ember)?|dec(ember)?)\.?"
)
_LOW, _HIGH, _YEAR = "(0?[1-9]|1[0-2])", "(1[3-9]|2[0-9]|3[01])", "([0-9]{4}|[0-9]{2})"
_SAS_DATE = f"^([0-9]{{1,2}})([A-Za-z]{{3}}){_YEAR}"  # and Stata's: 01JAN2020, or 01JAN20:08:30:00
_COMPACT_DATE = re.compile(f"[0-9]{{1,2}}/?{_MONTH}/?{_YEAR}([: T,].*)?")
_SHORT_DATE = r"^\s*(?P<first>[0-9]{1,2})[-/. ][0-9A-Za-z]+\.?[-/. ](?P<last>[0-9]{2})(?:$|[ ,T])"
_CENTURIES = {19: "69|[7-9][0-9]", 20: "[0-9]{2}"}  # of a year of two digits, as in R and POSIX
_LONGEST_VALUE = 400  # bytes; a longer cell is not worth normalising, which can multiply its size


def _decimal(mark: str, other: str) -> str:
    grouped = f"[1-9][0-9]{{0,2}}({other}[0-9]{{2,3}})*{other}[0-9]{{3}}"
    return f"[-+]?((([0-9]+|{grouped}){mark}[0-9]*|{mark}[0-9]+){_EXPONENT}|{grouped})"


def _date(first: str, second: str) -> str:
    with_slashes = f"{first}/{second}/{_YEAR}"  # 1.2.10 may be a version, and 10-11-12 a code
    with_century = f"{first}[-.] ?{second}[-.] ?[0-9]{{4}}"
    padded = rf"{first}\.{second}\.[0-9]{{2}}".replace("0?", "0")
    return f"({with_slashes}|{with_century}|{padded}){_LOOSE_CLOCK}"


# A cell has the first form that it matches. Each form is a kind, and what it says of the column's style.
_FORMS = {
    ("blank", ""): _BLANK,
    ("number", "whole"): "[-+]?[0-9]+",
    ("number", ".?"): r"[-+]?[1-9][0-9]{0,2}\.[0-9]{3}",
    ("number", ",?"): r"[-+]?[1-9][0-9]{0,2},[0-9]{3}",
    ("number", "."): _decimal(r"\.", ","),
    ("number", ","): _decimal(",", r"\."),
    ("number", ""): "[-+]?([0-9]+[eE][-+]?[0-9]+|(?i:inf|infinity))",
    (
        "number",
        "dressed",
    ): r"[-+(]?(\p{Sc} ?-?[0-9.,]*[0-9]|[0-9.,]*[0-9] ?[\p{Sc}%])\)?|\([0-9.,]*[0-9]\)|[0-9.,]*[0-9]-",
    ("boolean", ""): "(?i:true|false)",
    (
        "time",
        "",
    ): f"[0-9]{{4}}[-/.]{_LOW}[-/.]({_LOW}|{_HIGH})({_CLOCK}( ?([AaPp][Mm]|{_ZONE}))?)?"
    f"|([0-9]{{1,2}}[- ]{_MONTH}[- ]{_YEAR}|{_MONTH} [0-9]{{1,2}},? [0-9]{{4}}){_LOOSE_CLOCK}",
    ("time", "?"): _date(_LOW, _LOW),
    ("time", "day"): _date(_HIGH, _LOW),
    ("time", "month"): _date(_LOW, _HIGH),
}
WORD, BLANK, WHOLE, LONG = ("text", ""), ("blank", ""), ("number", "whole"), ("number", "long")
_NOTHING = ("missing", "")
_ALL = [*_FORMS, WORD, LONG, _NOTHING]
_ANY = f"^({'|'.join(_FORMS.values())})$"
_LARGEST_WHOLE = str(2**63 - 1)
_WORDS_KEPT = 4
_BEFORE_SHORT_YEAR = "^([0-9]{1,2}[-/. ][0-9A-Za-z]+[.]?[-/. ])"
_REMARKS = {
    "number": {"^[-+]?0[0-9]": "is read as numbers, although {!r} begins with a zero"},
    "time": {
        ":[0-9.]+ ?[-+]0*:?0*[1-9][0-9:]*$": "has offsets, as in {!r}, so its dates and hours become UTC's",
        _BEFORE_SHORT_YEAR
        + "([3-5][0-9]|6[0-8])($|[ ,T])": "has no century in {!r}, and is read as after 2000",
    },
}
Form = tuple[str, str]


class Reading(NamedTuple):
    """How a column is read."""

    kind: str
    style: str = ""  # the decimal mark, or which of "day" and "month" is first; empty if no cell needs one

    def serves_as(self, other: "Reading") -> bool:
        return self.kind == other.kind and self.style in ("", other.style)


@dataclass(frozen=True)
class Evidence:
    """What the cells of a column look like."""

    counts: dict[Form, int] = field(default_factory=dict)
    examples: dict[Form, str] = field(default_factory=dict)  # the first cell of each form, as it is written
    words: frozenset[str] = frozenset()  # the first few
    n_distinct: int = 0  # at least, among the numbers
    short_dates: frozenset[tuple[int, int]] = frozenset()  # the first and last fields of such as 24/01/13

    @classmethod
    def total(cls, parts: Iterable["Evidence"]) -> "Evidence":
        counts: dict[Form, int] = {}
        examples: dict[Form, str] = {}
        words: set[str] = set()
        n_distinct, short_dates = 0, frozenset[tuple[int, int]]()
        for part in parts:
            counts |= {form: counts.get(form, 0) + count for form, count in part.counts.items()}
            examples, n_distinct = part.examples | examples, max(n_distinct, part.n_distinct)
            words |= part.words if len(words) < _WORDS_KEPT else set()
            short_dates |= part.short_dates
        return cls(counts, examples, frozenset(words), n_distinct, short_dates)

    def count(self, kind: str) -> int:
        return sum(count for form, count in self.counts.items() if form[0] == kind)

    @property
    def compact_date(self) -> str:
        """One of the column's first words that is a date such as 01JAN2020 or 01/Jan/2020, if any is."""
        return min(filter(_COMPACT_DATE.fullmatch, self.words), default="")

    @property
    def has_unsure_point(self) -> bool:
        """Whether the column has such as 1.234, and no cell that shows its decimal mark."""
        return ("number", ".?") in self.counts and not self.counts.keys() & {("number", "."), ("number", ",")}


@dataclass(frozen=True)
class Cells:
    """The distinct cells of a column, and each row's."""

    written: pa.Array
    clean: pa.Array  # without spaces, and with plain signs
    forms: Array  # places in _ALL
    indices: pa.Array

    @classmethod
    def of(
        cls,
        column: pa.Array,
        marks: Collection[str],
        *,
        has_blanks: bool,
        year_first: bool,
        expects_dates: bool,
    ) -> "Cells":
        """`marks` stand for a missing value. If it `has_blanks`, so do such as "-", except among labels."""
        encoded = column.dictionary_encode()
        clean = pc.utf8_trim_whitespace(encoded.dictionary)
        forms = np.full(len(clean), _ALL.index(WORD))
        is_missing = np.asarray(pc.is_in(clean, pa.array(marks)))
        signed = _with_plain_numbers(clean)
        if year_first:
            signed = _with_full_years(signed)
        if expects_dates:
            signed = _with_dashes(signed)
        left = np.flatnonzero(np.asarray(pc.match_substring_regex(signed, _ANY)) & ~is_missing)
        for form, pattern in _FORMS.items():
            if len(left) and (has_blanks or form != BLANK):
                matches = np.asarray(pc.match_substring_regex(signed.take(left), f"^({pattern})$"))
                forms[left[matches]], left = _ALL.index(form), left[~matches]
        whole = np.flatnonzero(forms == _ALL.index(WHOLE))
        digits = pc.utf8_lpad(pc.utf8_ltrim(signed.take(whole), "+-0"), len(_LARGEST_WHOLE), "0")
        is_long = pc.or_(
            pc.greater(digits, _LARGEST_WHOLE), pc.greater(pc.binary_length(digits), len(_LARGEST_WHOLE))
        )
        forms[whole[np.asarray(is_long)]], forms[is_missing] = _ALL.index(LONG), _ALL.index(_NOTHING)
        return cls(encoded.dictionary, signed, forms, encoded.indices)

    @property
    def evidence(self) -> Evidence:
        rows = np.bincount(self.indices.drop_null().to_numpy(), minlength=len(self.forms))
        present = [
            (_ALL[n], at)
            for n, at in zip(*np.unique(self.forms, return_index=True), strict=True)
            if _ALL[n] != _NOTHING
        ]
        return Evidence(
            {form: int(rows[self._are(form)].sum()) for form, _ in present},
            {form: self.written[at].as_py() for form, at in present},
            frozenset(self.clean.filter(self._are(WORD))[:_WORDS_KEPT].to_pylist()),
            int(self._are(*(form for form in _ALL if form[0] == "number")).sum()),
            self._short_dates(),
        )

    def _short_dates(self) -> frozenset[tuple[int, int]]:
        dates = self.written.filter(self._are(("time", ""), ("time", "?"), ("time", "day")))
        if not len(dates):
            return frozenset()
        firsts, lasts = pc.extract_regex(dates, _SHORT_DATE).drop_null().flatten()
        pairs = pa.table({"first": firsts, "last": lasts}).group_by(["first", "last"], use_threads=False)
        return frozenset((int(pair["first"]), int(pair["last"])) for pair in pairs.aggregate([]).to_pylist())

    def _are(self, *forms: Form) -> Array:
        return np.isin(self.forms, [*map(_ALL.index, forms)])

    def _only(self, texts: pa.Array, kept: Array) -> pa.Array:
        return pc.if_else(kept, texts, None)

    def labels(self, *, is_padded: bool, is_masked: bool) -> pa.Array:
        written = pc.utf8_trim_whitespace(self.written) if is_padded else self.written
        if is_padded:  # Arrow sees no quotes that follow a space
            written = pc.replace_substring_regex(written, '^"(.*)"$', r"\1")
        if is_masked:
            written = unmasked(written)
        if not (is_padded or is_masked or self._are(_NOTHING).any()):
            return pa.DictionaryArray.from_arrays(self.indices, written)
        return self._only(written, ~self._are(_NOTHING)).take(self.indices).dictionary_encode()

    def values(self, reading: Reading) -> pa.Array:
        """Every cell must be of the reading's kind, or missing."""
        texts = self._only(self.clean, ~self._are(_NOTHING, BLANK))
        if reading.kind == "boolean":
            return pc.equal(pc.utf8_lower(texts), "true").take(self.indices)
        if reading.kind == "time":
            is_ordered = self._are(("time", "?"), ("time", "day"), ("time", "month"))
            return self._times(texts, is_ordered & (reading.style == "day")).take(self.indices)
        texts = pc.utf8_ltrim(texts, "+")
        if self._are(WHOLE, _NOTHING, BLANK).all():
            return texts.cast(pa.int64()).take(self.indices)
        texts = pc.replace_substring(texts, "." if reading.style == "," else ",", "")
        return pc.replace_substring(texts, ",", ".").cast(pa.float64()).take(self.indices)

    def _times(self, texts: pa.Array, is_day_first: Array) -> pa.Array:
        if (times := iso_times(texts)) is not None:
            return times
        # Nanoseconds end in 2262, and SQL Server's last instant is in 9999.
        texts = pc.replace_substring_regex(texts, r"(:[0-9]{2}\.[0-9]{6})[0-9]+", r"\1")
        if (times := iso_times(texts)) is not None:
            return times
        swapped = pc.replace_substring_regex(texts, r"^([0-9]+)[-/.] ?([0-9]+)[-/.] ?", r"\2/\1/")
        ordered = pc.if_else(is_day_first, swapped, texts)
        for century, years in _CENTURIES.items():
            short = f"{_BEFORE_SHORT_YEAR}({years})($|[ ,T])"
            ordered = pc.replace_substring_regex(ordered, short, rf"\1{century}\2\3")
        series = ordered.to_pandas()
        parsed = pd.to_datetime(series, format="mixed", errors="coerce", utc=True)
        for at in np.flatnonzero(parsed.isna() & series.notna())[:1]:
            raise ImpossibleError(self.written[at].as_py())
        times = pa.array(parsed).cast(pa.timestamp("us", "UTC"), safe=False)
        if series.str.contains(r":[0-9.]+ ?(?:Z|UTC|[-+][0-9:]+)$").any():
            return times
        return times.cast(pa.timestamp("us")).cast(
            pa.timestamp("us") if series.str.contains(":").any() else pa.date32()
        )


def _with_plain_numbers(texts: pa.Array) -> pa.Array:
    """Return the cells with ASCII digits and signs, and without the spaces that group thousands."""
    if pc.string_is_ascii(texts).false_count:
        is_raised = pc.match_substring_regex(texts, r"\p{No}")  # normalising would make 103 of 10³
        is_kept = pc.or_(is_raised, pc.greater(pc.binary_length(texts), _LONGEST_VALUE))
        texts = pc.coalesce(pc.utf8_normalize(pc.if_else(is_kept, None, texts), "NFKC"), texts)
    texts = pc.replace_substring_regex(texts, r"^[−–]([0-9.,])", r"-\1")
    is_spaced = pc.match_substring_regex(texts, r"^[-+]?[0-9]{1,3}([\p{Zs}'\x{2019}][0-9]{3})+([.,][0-9]+)?$")
    if not is_spaced.true_count:
        return texts
    return pc.if_else(is_spaced, pc.replace_substring_regex(texts, r"[\p{Zs}'\x{2019}]", ""), texts)


def _with_dashes(texts: pa.Array) -> pa.Array:
    """Return the cells with such dates as 01JAN2020 and 01/Jan/2020 written as 01-JAN-2020."""
    if pc.match_substring_regex(texts, _SAS_DATE).true_count:
        texts = pc.replace_substring_regex(texts, f"{_SAS_DATE}[: ]", r"\1-\2-\3 ")
        texts = pc.replace_substring_regex(texts, f"{_SAS_DATE}$", r"\1-\2-\3")
    return pc.replace_substring_regex(texts, r"^([0-9]{1,2})/([A-Za-z]+\.?)/", r"\1-\2-")


def _with_full_years(texts: pa.Array) -> pa.Array:
    """Return the cells with the century added to dates that begin with a year of two digits."""
    for century, years in _CENTURIES.items():
        short = f"^({years})([-/.][0-9]{{1,2}}[-/.][0-9]{{1,2}}($|[ ,T]))"
        texts = pc.replace_substring_regex(texts, short, rf"{century}\1\2")
        named = f"^({years})[-/ ]([A-Za-z]+[.]?)[-/ ]([0-9]{{1,2}})($|[ ,T])"
        texts = pc.replace_substring_regex(texts, named, rf"\3-\2-{century}\1\4")
    return texts


class ImpossibleError(ValueError):
    """With a cell that looks like a date, and is none."""


def remark_on(texts: pa.Array, kind: str) -> str:
    """What a user may not expect from reading these cells as that kind."""
    for pattern, remark in _REMARKS.get(kind, {}).items():
        for cell in texts.filter(pc.match_substring_regex(texts, pattern))[:1].to_pylist():
            return remark.format(cell)
    return ""


def shows_a_point(texts: pa.Array) -> bool:
    """Whether a cell has a point that cannot be grouping thousands."""
    pointed = texts.filter(pc.match_substring(texts, "."))
    unsure = f"^{_FORMS['number', '.?']}$"
    return any(pc.match_substring_regex(each, unsure).false_count for each in (pointed[:64], pointed))


def iso_times(texts: pa.Array) -> pa.Array | None:
    for kind in (pa.date32(), *(pa.timestamp(unit, zone) for unit in ("us", "ns") for zone in (None, "UTC"))):
        if (times := cast(texts, kind)) is not None:
            return times
    return None


def cast(texts: pa.Array, kind: pa.DataType) -> pa.Array | None:
    """A cast that fails makes an error for every cell, so a few are tried first."""
    with contextlib.suppress(pa.ArrowInvalid):
        texts[:64].cast(kind)
        return texts.cast(kind)
    return None
