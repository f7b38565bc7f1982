"""A table as a file: Parquet, or for a spreadsheet CSV or a workbook. Text stays text, with all digits."""

import csv
import io
import math
import re
from typing import Any

import pandas as pd

from talglm.errors import SpecError, import_extra

_ENDINGS = (".parquet", ".csv", ".xlsx")
# Apostrophes before such text are matched too, so that the one which is added can always be taken off again.
_LIKE_A_FORMULA = re.compile(r"'*(\s*[=+\-@＝＋－＠]|[\t\r\n])")  # noqa: RUF001
_NUMBER = re.compile(r"-?[0-9]+(\.[0-9]+)?(e[-+][0-9]+)?")
# A workbook writes a character that XML lacks as _x001F_, and so must escape text that looks like that.
_NEEDS_ESCAPE = re.compile(r"[\x00-\x08\x0b-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")
_SHEET_ROWS = 1_048_576
_CELL_CHARACTERS = 32_767
_COLUMN_WIDTHS = (12, 48)  # the least and the most, in characters
_TEXT_FORMAT = "@"  # keeps a cell text when someone edits it


def check_table_name(name: str) -> None:
    """Raise an error unless the name's ending chooses a format that can be written here."""
    if not name.lower().endswith(_ENDINGS):
        raise SpecError(f"The name {name!r} must end in .parquet, .csv or .xlsx, which chooses the format.")
    if name.lower().endswith(".xlsx"):
        import_extra("openpyxl", "excel")


def table_bytes(table: pd.DataFrame, name: str) -> bytes:
    """Return the table as the contents of a file, in the format that the file's name ends in."""
    check_table_name(name)
    if name.lower().endswith(".xlsx"):
        return _workbook_bytes(table)
    if name.lower().endswith(".parquet"):
        buffer = io.BytesIO()
        table.to_parquet(buffer, index=False)
        return buffer.getvalue()
    text = table.map(_defused).to_csv(index=False, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\r\n")
    return str(text).encode("utf-8-sig")  # without the mark, Excel takes it for a code page


def _defused(cell: object) -> object:
    """Return the cell, with an apostrophe before it if it is text that begins like a formula.

    A spreadsheet would run such a cell, even in quotes.
    """
    is_risky = isinstance(cell, str) and _LIKE_A_FORMULA.match(cell) and not _NUMBER.fullmatch(cell)
    return f"'{cell}" if is_risky else cell


def _workbook_bytes(table: pd.DataFrame) -> bytes:
    """Return a workbook of one sheet, whose heading stays in view and can filter the rows."""
    if len(table) >= _SHEET_ROWS:
        raise SpecError(f"A sheet cannot hold the table's {len(table):,} rows. Write .csv or .parquet.")
    openpyxl = import_extra("openpyxl", "excel")
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("Table")
    least, most = _COLUMN_WIDTHS
    letters = [openpyxl.utils.get_column_letter(number + 1) for number in range(table.shape[1])]
    for letter, name in zip(letters, table.columns, strict=True):
        longest = max((len(cell) for cell in table[name] if isinstance(cell, str)), default=0)
        if longest > _CELL_CHARACTERS:
            raise SpecError(f"A cell cannot hold the longest {name}. Write .csv or .parquet.")
        sheet.column_dimensions[letter].width = min(max(longest + 2, least), most)
    sheet.freeze_panes = "A2"
    sheet.auto_filter.ref = f"A1:{letters[-1]}{len(table) + 1}"

    def cells_of(row: Any) -> list[Any]:
        new_cell = openpyxl.cell.WriteOnlyCell
        return [None if pd.isna(value) else _filled(new_cell(sheet), value) for value in row]

    heading = cells_of(table.columns)
    for cell in heading:
        cell.font = openpyxl.styles.Font(bold=True)
    sheet.append(heading)
    for row in table.itertuples(index=False):
        sheet.append(cells_of(row))
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()


def _filled(cell: Any, value: object) -> Any:
    """Put a number or text in a workbook's cell, and return the cell. An infinity is the text "inf".

    The type is set after the value. Left to itself, openpyxl would take "=1" for a formula, and would write
    only 16 of a number's 17 digits.
    """
    if isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value):
        cell.value = str(value)
        cell.data_type = "n"
    else:
        cell.value = _NEEDS_ESCAPE.sub(lambda found: f"_x{ord(found[0]):04X}_", str(value))
        cell.data_type = "s"
        cell.number_format = _TEXT_FORMAT
    return cell
