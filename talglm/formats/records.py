"""Ties the keys in a stored file to the fields of a class, so that renaming a field breaks no file."""

import dataclasses
from collections.abc import Mapping
from typing import Any


class StoredFields:
    """Says under which keys a dataclass is stored, and fails on import if a field is not accounted for.

    A key is its field's name, unless it is given as key="field". The `unstored` fields are not written, and
    take their defaults when the record is read.
    """

    def __init__(self, kind: type, *keys: str, unstored: tuple[str, ...] = (), **renamed: str) -> None:
        self.kind = kind
        self.fields = {key: key for key in keys} | renamed
        accounted_for = sorted([*self.fields.values(), *unstored])
        if accounted_for != sorted(field.name for field in dataclasses.fields(kind)):
            raise TypeError(f"The fields of {kind.__name__} have changed. Say here how they are stored.")

    def write(self, record: Any) -> dict[str, Any]:
        """Return the record's values by stored key."""
        return {key: getattr(record, field) for key, field in self.fields.items()}

    def __call__(self, stored: Mapping[str, Any]) -> Any:
        """Make the record again from its values by stored key."""
        return self.kind(**{field: stored[key] for key, field in self.fields.items()})
