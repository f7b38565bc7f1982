"""`read_csv` and its options, which overrule what would be found from the files."""

import codecs
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, Never

from talglm.data.files.listing import paths_in
from talglm.errors import SpecError, check_choice, check_number, listing
from talglm.storage import PathLike, redact

NO_SEPARATOR = "\x1f"  # that of a file with one column
KINDS = ("number", "text", "boolean", "time")
_PYTHON_TYPES: dict[object, str] = {float: "number", int: "number", str: "text", bool: "boolean"}
OPTIONS = (
    "sep", "decimal", "encoding", "missing", "types", "day_first", "header_line", "header", "names", "escape",
    "year_first",
)  # fmt: skip
# The options of pandas, Polars, Arrow and R, and what to write in their place.
FOREIGN_OPTIONS = {
    **dict.fromkeys(("delimiter", "separator"), "Write sep=."),
    **dict.fromkeys(("dec", "thousands"), "Write decimal=. The other mark then groups thousands."),
    **dict.fromkeys(("na_values", "null_values", "na.strings", "na"), "Write missing=."),
    **dict.fromkeys(("dtype", "dtypes", "colClasses", "column_types"), "Write types=."),
    **dict.fromkeys(("skiprows", "skip"), "Write header_line=, which counts from 1."),
    **dict.fromkeys(("col_names", "col.names", "column_names", "new_columns"), "Write names=."),
    **dict.fromkeys(("escapechar", "escape_char", "escape_backslash"), "Write escape=."),
    "has_header": "Write header=.",
}


@dataclass(frozen=True)
class CsvData:
    """CSV files and how to read them. Made by `read_csv`."""

    paths: tuple[str, ...] = field(repr=False)
    storage_options: Mapping[str, Any] | None = field(default=None, repr=False)
    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    missing: tuple[str, ...] | None = None
    types: Mapping[str, str] = field(default_factory=dict)
    day_first: bool | None = None
    header_line: int | None = None
    header: bool | None = None  # None if it is to be found
    names: tuple[str, ...] | None = None
    escape: str | None = None
    year_first: bool | None = None

    @property
    def given(self) -> dict[str, Any]:
        """The options that are not None, as JSON values."""
        options = {name: getattr(self, name) for name in OPTIONS if getattr(self, name) is not None}
        return {name: list(value) if isinstance(value, tuple) else value for name, value in options.items()}

    def __repr__(self) -> str:
        return f"read_csv({listing(repr(redact(path)) for path in self.paths)})"


def read_csv(
    path: PathLike | Sequence[PathLike],
    *,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    missing: str | Sequence[str] | None = None,
    types: Mapping[str, str | type] | None = None,
    day_first: bool | None = None,
    year_first: bool | None = None,
    header_line: int | None = None,
    header: bool | Literal["infer"] | None = "infer",
    names: Sequence[str] | None = None,
    escape: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
    **unknown: Never,
) -> CsvData:
    """Name CSV data, and overrule what talglm would find out for itself. Nothing is read until it is used.

    path: a file, folder, glob or URL, or a list of them.
    sep: the character between the cells.
    decimal: "." or ",". The other one may then group thousands.
    encoding: Python's name for it, such as "cp1252".
    missing: the marks for a missing value, in place of the usual ones. An empty cell is always missing.
    types: for some columns, "number", "text", "boolean" or "time".
    day_first: whether 03/04/2024 is the third of April.
    year_first: whether 24/01/13 is in 2024.
    header_line: the line that has the columns' names, from 1.
    header: False or None if the first line is a row. Without `names`, the columns are _c0, _c1 and so on.
    names: of all the columns, for files without a header. With `header=True` they replace the header's.
    escape: a backslash, if one stands before each quote inside a cell; or '"' if those quotes are doubled.
    storage_options: for fsspec.

    >>> read_csv("claims.csv", decimal=",", types={"postcode": "text"})
    read_csv('claims.csv')
    """
    for name in unknown:
        check_choice("option of read_csv", name, OPTIONS, FOREIGN_OPTIONS)
    paths = paths_in(path, "CSV")
    if sep is not None and not (isinstance(sep, str) and len(sep.encode()) == 1 and sep not in '"\r\n\0'):
        raise SpecError(f"sep must be one ASCII character, such as ';' or '\\t', not {sep!r}.")
    if decimal not in (None, ".", ","):
        raise SpecError(f"decimal must be '.' or ',', not {decimal!r}.")
    for name, value in {"day_first": day_first, "year_first": year_first}.items():
        if value not in (None, True, False):
            raise SpecError(f"{name} must be True or False, not {value!r}.")
    if escape not in (None, "\\", '"'):
        raise SpecError(f"escape must be a backslash or a double quote, not {escape!r}.")
    if header_line is not None:
        check_number("header_line", header_line, 1, whole=True)
    return CsvData(
        paths=paths,
        storage_options=storage_options,
        sep=sep,
        decimal=decimal,
        encoding=_checked_encoding(encoding),
        missing=_checked_marks(missing),
        types=_checked_kinds(types),
        day_first=None if day_first is None else bool(day_first),
        header_line=None if header_line is None else int(header_line),
        header=_has_header(header, header_line, names),
        names=_checked_names(names),
        escape=escape,
        year_first=None if year_first is None else bool(year_first),
    )


def _has_header(header: Any, header_line: int | None, names: Any) -> bool | None:
    """Return whether the files have a header, or None if the options do not say."""
    if isinstance(header, str) and header == "infer":
        if header_line:
            return True
        return None if names is None else False
    if not isinstance(header, bool | None):  # to pandas, 0 means that there is one
        raise SpecError(
            f"header must be True or False, not {header!r}. For the line of the names, write header_line=, "
            "which counts from 1."
        )
    if header_line and not header:
        raise SpecError("header_line= is for files with a header. Leave it out, or leave out header=.")
    return bool(header)


def _checked_names(names: Any) -> tuple[str, ...] | None:
    """Return the option `names` as a tuple, or raise a SpecError."""
    if names is None:
        return None
    if not (isinstance(names, list | tuple) and names and all(isinstance(name, str) for name in names)):
        raise SpecError(f"names must be a list of texts, such as ['y', 'x'], not {names!r}.")
    return tuple(names)


def _checked_encoding(name: Any) -> str | None:
    """Return Python's standard name for a text encoding, or raise a SpecError."""
    if name is None:
        return None
    try:
        "a".encode(name)  # fails for a codec such as rot13, which is no encoding of text
        return codecs.lookup(name).name
    except (LookupError, TypeError, UnicodeError):
        raise SpecError(f"There is no encoding {name!r}. Write one such as 'utf-8' or 'cp1252'.") from None


def _checked_marks(missing: Any) -> tuple[str, ...] | None:
    """Return all the cells that the option `missing` stands for, the empty one among them."""
    if missing is None:
        return None
    given = [missing] if isinstance(missing, str) else missing
    if not (isinstance(given, list | tuple | set) and all(isinstance(mark, str) for mark in given)):
        raise SpecError(f"missing must be a list of texts, such as ['NA', '-999'], not {missing!r}.")
    marks = {"", *given}
    for mark in given:
        if mark.lstrip("-").isdigit():  # among fractions, -999 is written -999.0
            marks.update(mark + zeros for zeros in (".0", ".00", ",0", ",00"))
    return tuple(sorted(marks))


def _checked_kinds(types: Any) -> dict[str, str]:
    """Return the option `types` with one of `KINDS` for each column, also where it has a Python type."""
    if not isinstance(types, Mapping | None):
        raise SpecError(f"types must be a dict such as {{'postcode': 'text'}}, not {types!r}.")
    kinds = {}
    for column, given in (types or {}).items():
        kind = _PYTHON_TYPES.get(given, given) if isinstance(given, type) else given
        check_choice("type", kind, KINDS)
        kinds[str(column)] = str(kind)
    return kinds
