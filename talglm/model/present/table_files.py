"""A small table as a file that a spreadsheet may open."""

import csv
import io
import re

import pandas as pd

from talglm.errors import SpecError

_LIKE_A_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r\n]")  # noqa: RUF001
_NUMBER = re.compile(r"-?[0-9]+(\.[0-9]+)?(e[-+][0-9]+)?")


def table_bytes(table: pd.DataFrame, name: str) -> bytes:
    """Parquet or CSV, as the name ends."""
    if name.lower().endswith(".parquet"):
        table.to_parquet(buffer := io.BytesIO(), index=False)
        return buffer.getvalue()
    if not name.lower().endswith(".csv"):
        raise SpecError(f"The name {name!r} must end in .parquet or .csv, which chooses the format.")
    text = table.map(_as_text).to_csv(index=False, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\r\n")
    return str(text).encode("utf-8-sig")  # without the mark, Excel takes it for a code page


def _as_text(cell: object) -> object:
    """A spreadsheet would run a cell that begins like a formula, even in quotes. An apostrophe stops that."""
    is_risky = isinstance(cell, str) and _LIKE_A_FORMULA.match(cell) and not _NUMBER.fullmatch(cell)
    return f"'{cell}" if is_risky else cell
