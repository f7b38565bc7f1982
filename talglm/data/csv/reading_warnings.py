"""The warnings about CSV files that could be read, but perhaps not as the user means them."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence

from talglm.data.csv.cell_values.evidence import Evidence
from talglm.data.csv.parsed_files import ParsedFile, ParsedPart


def of_parts(files: Sequence[ParsedFile], is_inferred: Callable[[str], bool]) -> list[str]:
    """Return the warnings that the parts' reports call for. Each is said once, of the first file.

    `is_inferred` tells whether a column is read as numbers or dates without the user's word.
    """
    messages: dict[Hashable, str] = {}
    for file in reversed(files):  # so that an earlier part's message replaces a later one's
        last = next((parsed for parsed in reversed(file.parts) if parsed.report.sizes), None)
        for parsed in reversed(file.parts):
            messages.update(_of_layout(parsed, has_last_row=parsed is last))
            for (column, kind), remark in parsed.report.remarks.items():
                if is_inferred(column):
                    messages[column, kind] = (
                        f"{column} {remark}. To confirm that, use talglm.read_csv(path, "
                        f"types={{{column!r}: {kind!r}}}); or else give it the type 'text'."
                    )
    return list(messages.values())


def _of_layout(parsed: ParsedPart, *, has_last_row: bool) -> dict[str, str]:
    """Return the warnings about one part's encoding, header and rows, by their topic."""
    dialect = parsed.part.dialect
    report = parsed.report
    place = parsed.part.file.location
    messages = {}
    if dialect.is_guessed and report.non_ascii_label:
        messages["encoding"] = (
            f"{place} is not UTF-8, and is read as {dialect.encoding}, which gives "
            f"{report.non_ascii_label[:40]!r}. To confirm or change that, use "
            "talglm.read_csv(path, encoding=...)."
        )
    if dialect.is_shifted:
        messages["names"] = (
            f"{place} has one name too few, so its first column is taken for row names, as in R. If "
            "it is the last column that has no name, give it one."
        )
    if report.has_joined_rows:
        messages["quotes"] = (
            f"{place} has quotes that join several lines into one cell, although each looks like a "
            "row. If they are rows, remove the stray quotes."
        )
    if report.has_headers:
        messages["headers"] = f"{place} repeats its header. Those lines are skipped."
    if report.total_row and has_last_row:
        messages["total"] = (
            f"{place} ends with a row that is used, although it looks like a total: "
            f"{report.total_row[:80]!r}."
        )
    return messages


def of_clashing_files(files: Sequence[ParsedFile], columns: Iterable[str]) -> Iterator[str]:
    """Yield a warning for each column that has only numbers in one file, and only words in another."""
    for column in columns:
        with_numbers = with_words = None
        for file in files:
            kinds = {kind for kind, _ in file.evidence.get(column, Evidence()).counts} - {"blank"}
            if kinds == {"number"}:
                with_numbers = file.location
            elif kinds == {"text"}:
                with_words = file.location
        if with_numbers and with_words:
            yield (
                f"{column} has only numbers in {with_numbers}, but is read as text because of {with_words}. "
                f"Leave that file out; or to confirm it, use talglm.read_csv(path, types={{{column!r}: "
                "'text'})."
            )


def of_dates_as_text(files: Sequence[ParsedFile], columns: Iterable[str]) -> Iterator[str]:
    """Yield a warning for each column in which such dates as 01JAN2020 are read as labels."""
    for column in columns:
        cell = Evidence.total(file.evidence.get(column, Evidence()) for file in files).compact_date
        if cell:
            yield (
                f"{column} is read as text, although {cell!r} looks like a date. To read dates, use "
                f"talglm.read_csv(path, types={{{column!r}: 'time'}}); or to confirm it, give it the "
                "type 'text'."
            )
