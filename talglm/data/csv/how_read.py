"""How a fit read its CSV files. A model keeps this, as the defaults for the files that it is given later."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

from talglm.data.csv.cells import Evidence
from talglm.data.csv.options import NO_SEPARATOR, CsvData, read_csv
from talglm.errors import DataError, SpecError

_STYLES = (".", ",", "day", "month")
_SHAPES = {"options": dict, "names": list, "sep": str, "marks": str, "styles": dict, "grouped": list}


@dataclass(frozen=True)
class Habits:
    """The default is for a model that was not fitted to CSV files."""

    options: Mapping[str, Any] = field(default_factory=dict)  # of read_csv
    names: list[str] = field(default_factory=list)  # of the model's columns
    sep: str = ""  # that the files had, if they all had one
    marks: str = ""  # the decimal marks that their first rows showed, in any column
    styles: Mapping[str, str] = field(default_factory=dict)  # each column's decimal mark or order of dates
    grouped: list[str] = field(default_factory=list)  # the columns in which the other mark grouped thousands

    @classmethod
    def of(cls, stored: Any) -> "Habits":
        """Return the habits that `to_json` gave, after checking them, since they come from a file."""
        try:
            habits = cls(**({} if stored is None else stored))
            is_sound = (
                all(isinstance(getattr(habits, name), shape) for name, shape in _SHAPES.items())
                and all(isinstance(name, str) for name in (*habits.names, *habits.grouped))
                and all(style in _STYLES for style in habits.styles.values())
                and habits.data.storage_options is None
            )
        except (TypeError, SpecError):
            is_sound = False
        if not is_sound:
            raise DataError("The model is damaged where it says how its CSV files were read. Fit it again.")
        return habits

    def to_json(self) -> dict[str, Any]:
        return {name: value for name, value in asdict(self).items() if value}

    def suit(self, sep: str) -> bool:
        """Return whether a file with this separator may come from the program that wrote the fit's."""
        return sep in (self.sep, NO_SEPARATOR)

    def style_of(
        self, column: str, sep: str, marks: str, evidence: Mapping[str, Evidence]
    ) -> tuple[str, bool]:
        """Return the style that a file's column takes from the fit, and whether it may group thousands.

        `marks` are the decimal marks in the file's first rows, and `evidence` is of its columns in use.
        """
        if not self.suit(sep) or self._are_belied_by(marks, evidence):
            return "", False
        style, is_grouped = self.styles.get(column, ""), column in self.grouped
        if sep == self.sep:
            return style, is_grouped or (sep, style) == (";", ",")
        # A lone column has no separator to show who wrote it, and most programs write a decimal point.
        if evidence[column].has_unsure_point and not is_grouped:
            return "", False
        return style, False

    def _are_belied_by(self, marks: str, evidence: Mapping[str, Evidence]) -> bool:
        """Return whether a file shows a decimal mark, or a style of some column, that the fit's did not."""
        has_new_mark = not set(marks) <= {*self.marks, *self.styles.values()}
        return has_new_mark or any(
            shown in _STYLES and shown != self.styles.get(column, shown)
            for column, each in evidence.items()
            for _, shown in each.counts
        )

    @cached_property
    def data(self) -> CsvData:
        """The fit's options, for no file."""
        return read_csv("", **self.options)
