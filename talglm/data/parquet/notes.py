"""Remembers Parquet files' footers, so that a later run need not open a file that is unchanged."""

from collections.abc import Mapping, Sequence
from typing import Any

import pyarrow as pa

from talglm.data.files.footers import FileSchema, Footer
from talglm.data.files.identity import Listing, digest
from talglm.data.files.listing import File
from talglm.data.files.notes import Notebook, NotePage, arrow_from, arrow_note


class FooterNotes:
    """The footers of some files, with the bounds of a filter's columns."""

    def __init__(self, notebook: Notebook, listing: Listing, filter_columns: Sequence[str]) -> None:
        self._page = NotePage(notebook, listing, "footers", sorted(filter_columns))
        self._schemas = {name: _schema_from(note) for name, note in self._page.common.items()}
        self._names: dict[FileSchema, str] = {}  # of the schemas that were read in this run

    def recall(self, file: File, keys: Mapping[str, pa.Scalar]) -> Footer | None:
        """Return the file's footer, if it is noted. `keys` are those of its path."""
        note = self._page.get(file)
        if not note or note["keys"] != _key_types(keys):
            return None
        schema = self._schemas[note["schema"]]
        partition = {key: value for key, value in keys.items() if key not in schema.types}
        bounds = {column: _bounds_from(each) for column, each in note["bounds"].items()}
        return Footer(
            file, schema, partition, dict(enumerate(note["sizes"])), bounds, frozenset(note["complete"]), ""
        )

    def take(self, footer: Footer, keys: Mapping[str, pa.Scalar]) -> None:
        """Note a footer that was just read, unless nothing else would show a change of its file."""
        if footer.checksum:
            return
        if footer.schema not in self._names:
            schema = _schema_note(footer.schema)
            self._page.common[digest(schema)] = schema
            self._names[footer.schema] = digest(schema)
        note = {
            "keys": _key_types(keys),
            "schema": self._names[footer.schema],
            "sizes": list(footer.row_groups.values()),
            "bounds": {
                column: arrow_note(pa.table(list(ends), ["least", "greatest"]))
                for column, ends in footer.bounds.items()
            },
            "complete": sorted(footer.complete),
        }
        self._page.put(footer.file, note)

    def save(self) -> None:
        """Write the notes to the notebook."""
        self._page.save()


def _key_types(keys: Mapping[str, pa.Scalar]) -> list[str]:
    """Return the types of a path's keys. All the paths settle them, and text is never categorical."""
    return [str(value.type) for value in keys.values()]


def _bounds_from(note: str) -> tuple[pa.Array, pa.Array]:
    least, greatest = arrow_from(note).columns
    return least.combine_chunks(), greatest.combine_chunks()


def _schema_note(schema: FileSchema) -> list[Any]:
    types = arrow_note(pa.Table.from_batches([], pa.schema(schema.types)))
    return [types, sorted(schema.repeated), sorted(schema.indexes), sorted(schema.categorical_keys)]


def _schema_from(note: list[Any]) -> FileSchema:
    types, repeated, indexes, categorical_keys = note
    by_name = {field.name: field.type for field in arrow_from(types).schema}
    return FileSchema(by_name, frozenset(repeated), frozenset(indexes), frozenset(categorical_keys))
