"""Converts the text of a column's cells to labels, numbers, booleans or times."""

import contextlib
from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from talglm._types import Array
from talglm.data.csv.cell_values import cell_forms
from talglm.data.csv.cell_values.cell_forms import (
    BLANK,
    DAY_FIRST,
    FORMS,
    MISSING_FORM,
    MONTH_FIRST,
    PLAIN_TIME,
    UNSURE_POINT,
    UNSURE_TIME,
    WHOLE,
    WORD,
    Form,
)
from talglm.data.csv.cell_values.evidence import WORDS_KEPT, Evidence
from talglm.data.csv.head.quotes import unmasked

_TRIAL_CELLS = 64  # a test that is slow on many cells is first tried on this many
_SHORT_DATE = r"^\s*(?P<first>[0-9]{1,2})[-/. ][0-9A-Za-z]+\.?[-/. ](?P<last>[0-9]{2})(?:$|[ ,T])"
_BEFORE_SHORT_YEAR = "^([0-9]{1,2}[-/. ][0-9A-Za-z]+[.]?[-/. ])"
_LEADING_ZERO = "^[-+]?0[0-9]"
_NONZERO_OFFSET = ":[0-9.]+ ?[-+]0*:?0*[1-9][0-9:]*$"
_YEAR_30_TO_68 = f"{_BEFORE_SHORT_YEAR}([3-5][0-9]|6[0-8])($|[ ,T])"
# For each kind, the cells whose reading may surprise, and what a warning says of their column.
_REMARKS = {
    "number": {_LEADING_ZERO: "is read as numbers, although {!r} begins with a zero"},
    "time": {
        _NONZERO_OFFSET: "has offsets, as in {!r}, so its dates and hours become UTC's",
        _YEAR_30_TO_68: "has no century in {!r}, and is read as after 2000",
    },
}


class Reading(NamedTuple):
    """How a column is read: as which kind of value, and in which style."""

    kind: str
    style: str = ""  # the decimal mark, or which of "day" and "month" is first; empty if no cell needs one

    def serves_as(self, other: "Reading") -> bool:
        """Return whether cells that were read this way have the values that `other` would give them."""
        return self.kind == other.kind and self.style in ("", other.style)


class ImpossibleDateError(ValueError):
    """A cell looks like a date, but there is no such day. The one argument is the cell."""


@dataclass(frozen=True)
class Cells:
    """The distinct cells of a column, so that each is examined and converted only once."""

    written: pa.Array  # as the file has them
    clean: pa.Array  # trimmed and normalised
    forms: Array  # the place of each one's form in FORMS
    indices: pa.Array  # for each row, the place of its cell among the distinct ones

    @classmethod
    def of(
        cls,
        column: pa.Array,
        missing_marks: Collection[str],
        *,
        has_blanks: bool,
        year_first: bool,
        expects_dates: bool,
    ) -> "Cells":
        """Find the distinct cells of a column of text, and the form of each.

        has_blanks: whether such cells as "-" are missing too, except among labels.
        year_first: whether 24/01/13 is in 2024.
        expects_dates: whether 01JAN2020 is a date, and not a word.
        """
        encoded = column.dictionary_encode()
        trimmed = pc.utf8_trim_whitespace(encoded.dictionary)
        is_missing = np.asarray(pc.is_in(trimmed, pa.array(missing_marks)))
        clean = cell_forms.with_plain_numbers(trimmed)
        if year_first:
            clean = cell_forms.with_full_years(clean)
        if expects_dates:
            clean = cell_forms.with_dashes(clean)
        forms = cell_forms.classify(clean, is_missing, has_blanks=has_blanks)
        return cls(encoded.dictionary, clean, forms, encoded.indices)

    def evidence(self) -> Evidence:
        """Return the summary of the cells that are not missing."""
        n_rows = np.bincount(self.indices.drop_null().to_numpy(), minlength=len(self.forms))
        counts = {}
        examples = {}
        for number, first in zip(*np.unique(self.forms, return_index=True), strict=True):
            form = FORMS[number]
            if form != MISSING_FORM:
                counts[form] = int(n_rows[self._are(form)].sum())
                examples[form] = self.written[first].as_py()
        words = self.clean.filter(self._are(WORD))[:WORDS_KEPT]
        n_numbers = self._are(*(form for form in FORMS if form[0] == "number")).sum()
        return Evidence(counts, examples, frozenset(words.to_pylist()), int(n_numbers), self._short_dates())

    def _short_dates(self) -> frozenset[tuple[int, int]]:
        """Return the distinct pairs of first and last fields in the dates without a century."""
        dates = self.written.filter(self._are(PLAIN_TIME, UNSURE_TIME, DAY_FIRST))
        if not len(dates):
            return frozenset()
        firsts, lasts = pc.extract_regex(dates, _SHORT_DATE).drop_null().flatten()
        pairs = pa.table({"first": firsts, "last": lasts}).group_by(["first", "last"], use_threads=False)
        return frozenset((int(pair["first"]), int(pair["last"])) for pair in pairs.aggregate([]).to_pylist())

    def _are(self, *forms: Form) -> Array:
        """Return which of the distinct cells have one of these forms."""
        return np.isin(self.forms, [FORMS.index(form) for form in forms])

    def labels(self, *, is_padded: bool, is_masked: bool) -> pa.Array:
        """Return each row's label, dictionary-encoded.

        is_padded: whether the file has spaces round its cells, which are no part of the labels.
        is_masked: whether its backslash escapes were hidden from the parser.
        """
        labels = self.written
        if is_padded:  # Arrow sees no quotes that follow a space
            labels = pc.replace_substring_regex(pc.utf8_trim_whitespace(labels), '^"(.*)"$', r"\1")
        if is_masked:
            labels = unmasked(labels)
        is_missing = self._are(MISSING_FORM)
        if not (is_padded or is_masked or is_missing.any()):  # the labels are still distinct
            return pa.DictionaryArray.from_arrays(self.indices, labels)
        return pc.if_else(~is_missing, labels, None).take(self.indices).dictionary_encode()

    def values(self, reading: Reading) -> pa.Array:
        """Return each row's number, boolean or time. Every cell must be of the reading's kind, or missing."""
        texts = pc.if_else(~self._are(MISSING_FORM, BLANK), self.clean, None)
        if reading.kind == "boolean":
            values = pc.equal(pc.utf8_lower(texts), "true")
        elif reading.kind == "time":
            values = self._times(texts, reading.style)
        else:
            values = self._numbers(texts, reading.style)
        return values.take(self.indices)

    def _numbers(self, texts: pa.Array, decimal_mark: str) -> pa.Array:
        """Return the distinct cells as integers if all are whole, and otherwise as floats."""
        texts = pc.utf8_ltrim(texts, "+")
        if self._are(WHOLE, MISSING_FORM, BLANK).all():
            return texts.cast(pa.int64())
        grouping_mark = "." if decimal_mark == "," else ","
        texts = pc.replace_substring(texts, grouping_mark, "")
        return pc.replace_substring(texts, ",", ".").cast(pa.float64())

    def _times(self, texts: pa.Array, first_field: str) -> pa.Array:
        """Return the distinct cells as dates or timestamps. Arrow reads ISO text, and pandas the rest."""
        times = iso_times(texts)
        if times is None:
            # Nanoseconds end in 2262, and SQL Server's last instant is in 9999. So keep only microseconds.
            texts = pc.replace_substring_regex(texts, r"(:[0-9]{2}\.[0-9]{6})[0-9]+", r"\1")
            times = iso_times(texts)
        if times is not None:
            return times
        series = self._month_first_with_century(texts, first_field).to_pandas()
        parsed = pd.to_datetime(series, format="mixed", errors="coerce", utc=True)
        impossible = np.flatnonzero(parsed.isna() & series.notna())
        if len(impossible):
            raise ImpossibleDateError(self.written[impossible[0]].as_py())
        times = pa.array(parsed).cast(pa.timestamp("us", "UTC"), safe=False)
        has_zones = series.str.contains(r":[0-9.]+ ?(?:Z|UTC|[-+][0-9:]+)$").any()
        if has_zones:
            return times
        times = times.cast(pa.timestamp("us"))
        has_clocks = series.str.contains(":").any()
        return times if has_clocks else times.cast(pa.date32())

    def _month_first_with_century(self, texts: pa.Array, first_field: str) -> pa.Array:
        """Return the dates rewritten so that pandas has nothing to guess."""
        is_day_first = self._are(UNSURE_TIME, DAY_FIRST, MONTH_FIRST) & (first_field == "day")
        swapped = pc.replace_substring_regex(texts, r"^([0-9]+)[-/.] ?([0-9]+)[-/.] ?", r"\2/\1/")
        texts = pc.if_else(is_day_first, swapped, texts)
        for century, years in cell_forms.CENTURIES.items():
            short = f"{_BEFORE_SHORT_YEAR}({years})($|[ ,T])"
            texts = pc.replace_substring_regex(texts, short, rf"\1{century}\2\3")
        return texts


def remark_on(texts: pa.Array, kind: str) -> str:
    """Return what may surprise a user when these cells are read as that kind, or else the empty text."""
    for pattern, remark in _REMARKS.get(kind, {}).items():
        surprising = texts.filter(pc.match_substring_regex(texts, pattern))
        if len(surprising):
            return remark.format(surprising[0].as_py())
    return ""


def shows_a_point(texts: pa.Array) -> bool:
    """Return whether some cell has a point that cannot be grouping thousands."""
    pointed = texts.filter(pc.match_substring(texts, "."))
    unsure = f"^{cell_forms.PATTERNS[UNSURE_POINT]}$"
    samples = (pointed[:_TRIAL_CELLS], pointed)
    return any(pc.match_substring_regex(sample, unsure).false_count for sample in samples)


def iso_times(texts: pa.Array) -> pa.Array | None:
    """Return the cells in the first type of date or time that Arrow can read them all as, or None."""
    timestamps = [pa.timestamp(unit, zone) for unit in ("us", "ns") for zone in (None, "UTC")]
    for kind in (pa.date32(), *timestamps):
        times = try_cast(texts, kind)
        if times is not None:
            return times
    return None


def try_cast(texts: pa.Array, kind: pa.DataType) -> pa.Array | None:
    """Return the cells cast to the type, or None if any of them cannot be."""
    with contextlib.suppress(pa.ArrowInvalid):
        texts[:_TRIAL_CELLS].cast(kind)  # a cast that fails is slow, since it makes an error for every cell
        return texts.cast(kind)
    return None
