"""A small table as a file that a spreadsheet may open."""

import csv
import io
import re

import pandas as pd

from talglm.errors import SpecError

_LIKE_A_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r\n]")  # noqa: RUF001
_NUMBER = re.compile(r"-?[0-9]+(\.[0-9]+)?(e[-+][0-9]+)?")


def table_bytes(table: pd.DataFrame, name: str) -> bytes:
    """Return the table as the contents of a Parquet or a CSV file, whichever the file's name ends in."""
    if name.lower().endswith(".parquet"):
        buffer = io.BytesIO()
        table.to_parquet(buffer, index=False)
        return buffer.getvalue()
    if not name.lower().endswith(".csv"):
        raise SpecError(f"The name {name!r} must end in .parquet or .csv, which chooses the format.")
    text = table.map(_defused).to_csv(index=False, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\r\n")
    return str(text).encode("utf-8-sig")  # without the mark, Excel takes it for a code page


def _defused(cell: object) -> object:
    """Return the cell, with an apostrophe before it if it is text that begins like a formula.

    A spreadsheet would run such a cell, even in quotes.
    """
    is_risky = isinstance(cell, str) and _LIKE_A_FORMULA.match(cell) and not _NUMBER.fullmatch(cell)
    return f"'{cell}" if is_risky else cell
