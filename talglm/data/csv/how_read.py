"""How a fit read its CSV files. A model keeps this, as the defaults for the files that it is given later."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

from talglm.data.csv.cell_values.evidence import Evidence
from talglm.data.csv.options import NO_SEPARATOR, CsvData, read_csv
from talglm.errors import DataError, SpecError

_STYLES = (".", ",", "day", "month")
_FIELD_TYPES = {
    "options": dict, "names": list, "sep": str, "marks": str, "styles": dict, "grouped": list,
    "headers": list,
}  # fmt: skip


def header_digest(names: Sequence[str]) -> str:
    """Return a hash by which to know a header again.

    A model does not hold the header itself, which is a row of the data if `header=True` was a mistake.
    """
    return hashlib.sha256(json.dumps(list(names)).encode()).hexdigest()[:16]


@dataclass(frozen=True)
class HowRead:
    """The options and styles with which a fit read its files. It is empty if they were not CSV.

    The names of the fields are keys in model files.
    """

    options: Mapping[str, Any] = field(default_factory=dict)  # of read_csv
    names: list[str] = field(default_factory=list)  # of the model's columns
    sep: str = ""  # that the files had, if they all had the same
    marks: str = ""  # the decimal marks that their first rows showed, in any column
    styles: Mapping[str, str] = field(default_factory=dict)  # each column's decimal mark or order of dates
    grouped: list[str] = field(default_factory=list)  # the columns in which the other mark grouped thousands
    # Where columns were named by their places, the digests of the files' headers, be they real or made up.
    headers: list[str] = field(default_factory=list)

    @classmethod
    def from_json(cls, stored: Any) -> "HowRead":
        """Return the record that `to_json` gave, after checking it, since it comes from a file."""
        try:
            how_read = cls() if stored is None else cls(**stored)
            is_valid = (
                all(isinstance(getattr(how_read, name), kind) for name, kind in _FIELD_TYPES.items())
                and all(isinstance(name, str) for name in (*how_read.names, *how_read.grouped))
                and all(style in _STYLES for style in how_read.styles.values())
                and how_read.data.storage_options is None
            )
        except (TypeError, SpecError):
            is_valid = False
        if not is_valid:
            raise DataError("The model is damaged where it says how its CSV files were read. Fit it again.")
        return how_read

    def to_json(self) -> dict[str, Any]:
        """Return the fields that are not empty, as JSON values."""
        return {name: value for name, value in asdict(self).items() if value}

    @cached_property
    def data(self) -> CsvData:
        """The fit's options, as `read_csv` gives them, for no file."""
        return read_csv("", **self.options)

    def applies_to(self, sep: str) -> bool:
        """Return whether a file with this separator may come from the program that wrote the fit's."""
        return sep in (self.sep, NO_SEPARATOR)

    def style_of(
        self, column: str, sep: str, marks: str, evidence: Mapping[str, Evidence]
    ) -> tuple[str, bool]:
        """Return the style that a file's column takes from the fit, and whether it may group thousands.

        `marks` are the decimal marks in the file's first rows, and `evidence` is of its columns in use.
        """
        if not self.applies_to(sep) or self._is_contradicted_by(marks, evidence):
            return "", False
        style = self.styles.get(column, "")
        is_grouped = column in self.grouped
        if sep == self.sep:
            return style, is_grouped or (sep, style) == (";", ",")
        # A lone column has no separator to show who wrote it, and most programs write a decimal point.
        if evidence[column].has_unsure_point and not is_grouped:
            return "", False
        return style, False

    def _is_contradicted_by(self, marks: str, evidence: Mapping[str, Evidence]) -> bool:
        """Return whether a file shows a decimal mark, or a style of some column, that the fit's did not."""
        if not set(marks) <= {*self.marks, *self.styles.values()}:
            return True
        for column, fitted in self.styles.items():
            forms = evidence.get(column, Evidence()).counts
            if any(style in _STYLES and style != fitted for _, style in forms):
                return True
        return False
