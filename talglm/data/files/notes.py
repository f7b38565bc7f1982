"""Keeps what a source has learnt of each file for a later run, which then need not open the file."""

from typing import Any, Protocol

import pyarrow as pa

from talglm.data.files.identity import Listing, digest, version_of
from talglm.data.files.listing import File


class Notebook(Protocol):
    """Where notes are kept between runs. Any may get lost, but none is altered."""

    def read_notes(self, topic: str) -> dict[str, Any]:
        """Return the JSON object that was last written under this digest, or else an empty one."""

    def write_notes(self, topic: str, notes: dict[str, Any]) -> None:
        """Keep a JSON object under this digest."""


class NotePage:
    """The notes on one topic: a JSON value for each file, which holds while the file's version does."""

    def __init__(self, notebook: Notebook | None, listing: Listing, *topic: object) -> None:
        self._notebook = notebook
        self._topic = digest(listing.place, *topic)
        page = notebook.read_notes(self._topic) if notebook else {}
        self._notes = {name: note for name, note in page.get("files", {}).items() if name in listing.names}
        self.common: dict[str, Any] = page.get("common", {})  # what several files' notes refer to

    def get(self, file: File) -> Any:
        """Return the note on this version of the file, or None."""
        version, note = self._notes.get(str(file.location), ("", None))
        return note if note and version == version_of(file) else None

    def put(self, file: File, note: Any) -> None:
        """Take a note on this version of the file."""
        self._notes[str(file.location)] = (version_of(file), note)

    def save(self) -> None:
        """Write the notes to the notebook."""
        if self._notebook:
            self._notebook.write_notes(self._topic, {"files": self._notes, "common": self.common})


def arrow_note(table: pa.Table) -> str:
    """Return a table as text, in Arrow's own serial form. JSON has few of its types."""
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return str(sink.getvalue().to_pybytes().hex())


def arrow_from(note: str) -> pa.Table:
    """Return the table that `arrow_note` was given."""
    return pa.ipc.open_stream(bytes.fromhex(note)).read_all()
