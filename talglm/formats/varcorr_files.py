"""Reads a table of covariances from a Parquet file, or from text as R or a spreadsheet saves it."""

import csv
import io
import re

import pandas as pd

from talglm.errors import DataError
from talglm.storage import Location

_MOST_BYTES = 1 << 24
_SEPARATORS = ",;\t| "
_DECIMAL_COMMA = re.compile(r"-?(0,\d+|\d+,(\d{1,2}|\d{4,}))")  # a comma that cannot be grouping thousands


def read_table(location: Location) -> pd.DataFrame:
    """Return the file's table. The cells of a text file are left as texts."""
    content = location.read(most_bytes=_MOST_BYTES)
    try:
        if content.startswith(b"PAR1"):
            return pd.read_parquet(io.BytesIO(content))
        return _parse_csv(_decode(content))
    except (ValueError, OSError, csv.Error) as error:
        raise DataError(f"Cannot read {location} as a Parquet or CSV table of covariances: {error}") from None


def column_name(heading: object) -> str:
    """Return lme4's name for the column with this heading, whatever its case. `group` is `grp`."""
    name = str(heading).strip().lower()
    return "grp" if name == "group" else name


def _decode(content: bytes) -> str:
    """Return the text of a file in UTF-16, UTF-8 or Windows' Western encoding."""
    if content.startswith(b"PK"):
        raise ValueError("it is a workbook. Save the sheet as CSV.")
    if content.startswith((b"\xff\xfe", b"\xfe\xff")):
        return content.decode("utf-16")
    if b"\0" in content[:2]:
        return content.decode("utf-16-le" if content[0] else "utf-16-be")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:  # names must match the model's, so a wrong guess cannot pass unnoticed
        return content.decode("cp1252")


def _parse_csv(text: str) -> pd.DataFrame:
    """Return the table in the text. Its header is the first line that names vcov, and shows the separator."""
    # Spreadsheets write spaces that do not break and true minus signs, and DOS ends a file with Ctrl-Z.
    lines = text.replace("\u00a0", " ").replace("\u2212", "-").rstrip("\x1a").splitlines()
    for start in range(len(lines)):
        for separator in _SEPARATORS:
            header, *rows = csv.reader(lines[start:], delimiter=separator, skipinitialspace=True)
            names = [column_name(cell) for cell in header]
            if "grp" in names and "vcov" in names:
                return _frame(names, rows, separator)
    raise ValueError("no line has the headings grp (or group), var1, var2 and vcov.")


def _frame(names: list[str], rows: list[list[str]], separator: str) -> pd.DataFrame:
    """Return the rows below the header as a frame, without blank lines and comments."""
    width = len(names)
    vcov_at = names.index("vcov")
    rows = [row for row in rows if any(cell.strip() for cell in row) and not row[0].startswith("#")]
    if rows and all(len(row) == width + 1 and row[0].isdigit() for row in rows):
        rows = [row[1:] for row in rows]  # R's write.table gives row names no heading
    for row in rows:
        if any(cell.strip() for cell in row[width:]) or len(row) <= vcov_at:
            raise ValueError(f"the line {separator.join(row)!r} does not have a value for each heading.")
    frame = pd.DataFrame([(row + [""] * width)[:width] for row in rows], columns=names)
    values = [cell.strip() for cell in frame.iloc[:, vcov_at]]
    # Where a comma is not the separator it is a decimal mark, unless points show that it groups thousands.
    has_decimal_comma = separator != "," or any(_DECIMAL_COMMA.fullmatch(value) for value in values)
    if has_decimal_comma and not any("." in value for value in values):
        frame.iloc[:, vcov_at] = [value.replace(",", ".") for value in values]
    return frame
