"""Ties the names in a stored file to classes and their fields, so that renaming those breaks no file."""

import dataclasses
from collections.abc import Mapping
from typing import Any


class StoredFields:
    """A dataclass and its stored keys. A key is its field's name, unless it is given as key="field".

    The `later` fields came after this format, and are read as their defaults.
    """

    def __init__(self, kind: type, *keys: str, later: tuple[str, ...] = (), **renamed: str) -> None:
        self.kind, self.fields, self.later = kind, {key: key for key in keys} | renamed, later
        if sorted([*self.fields.values(), *later]) != sorted(each.name for each in dataclasses.fields(kind)):
            raise TypeError(f"The fields of {kind.__name__} have changed. Say here how they are stored.")

    def with_later(self) -> "StoredFields":
        """Return the record as the next format has it, in which the later fields are stored too."""
        return StoredFields(self.kind, *self.later, later=(), **self.fields)

    def write(self, record: Any) -> dict[str, Any]:
        return {key: getattr(record, field) for key, field in self.fields.items()}

    def __call__(self, stored: Mapping[str, Any]) -> Any:
        return self.kind(**{field: stored[key] for key, field in self.fields.items()})
