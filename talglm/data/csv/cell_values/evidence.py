"""A small summary of a column's cells, from which its type and style are decided."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from talglm.data.csv.cell_values.cell_forms import COMPACT_DATE, UNSURE_POINT, Form

WORDS_KEPT = 4  # enough to tell a few marks for a missing value from many labels


@dataclass(frozen=True)
class Evidence:
    """What the cells of a column look like, in a block, a part, a file or several files."""

    counts: dict[Form, int] = field(default_factory=dict)  # the number of rows of each form
    examples: dict[Form, str] = field(default_factory=dict)  # the first cell of each form, as it is written
    words: frozenset[str] = frozenset()  # the first few distinct words
    n_distinct: int = 0  # a lower bound on the number of distinct numbers
    short_dates: frozenset[tuple[int, int]] = frozenset()  # the first and last fields of such as 24/01/13

    @classmethod
    def total(cls, parts: Iterable["Evidence"]) -> "Evidence":
        """Return the evidence of all the parts' cells together. The earliest example of a form is kept."""
        counts: dict[Form, int] = {}
        examples: dict[Form, str] = {}
        words: set[str] = set()
        short_dates: set[tuple[int, int]] = set()
        n_distinct = 0
        for part in parts:
            for form, count in part.counts.items():
                counts[form] = counts.get(form, 0) + count
            examples = part.examples | examples
            if len(words) < WORDS_KEPT:
                words |= part.words
            short_dates |= part.short_dates
            n_distinct = max(n_distinct, part.n_distinct)
        return cls(counts, examples, frozenset(words), n_distinct, frozenset(short_dates))

    def count(self, kind: str) -> int:
        """Return the number of rows whose cell is of this kind, in any style."""
        return sum(count for form, count in self.counts.items() if form[0] == kind)

    @property
    def compact_date(self) -> str:
        """One of the column's first words that is a date such as 01JAN2020 or 01/Jan/2020, if any is."""
        return min(filter(COMPACT_DATE.fullmatch, self.words), default="")

    @property
    def has_unsure_point(self) -> bool:
        """Whether the column has such a cell as 1.234, and none that shows its decimal mark."""
        shows_mark = ("number", ".") in self.counts or ("number", ",") in self.counts
        return UNSURE_POINT in self.counts and not shows_mark
