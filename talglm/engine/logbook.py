"""The sums of the passes since a fit's state was last saved.

A step may take several passes, as when it checks for collinearity. A resumed fit makes that step again,
asks the same questions, and finds the answers here.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

from talglm.engine.checkpoint import digest
from talglm.engine.history import Read
from talglm.kernels.sums import Reducer, Sums


@dataclass(frozen=True)
class Entry:
    question: str
    read: Read
    sums: tuple[tuple[Hashable, Any], ...]


class Logbook:
    def __init__(self, earlier: Sequence[Entry], save: Callable[[Sequence[Entry]], None]) -> None:
        self._earlier, self._save = {entry.question: entry for entry in earlier}, save
        self._entries: list[Entry] = []
        self._is_saved = True

    def recall(self, reducers: Sequence[Reducer]) -> Entry | None:
        """The same pass, if the run that was killed had made it."""
        entry = self._earlier.pop(digest(reducers), None) if self._earlier else None
        if entry:
            self._entries.append(entry)
        return entry

    def record(self, reducers: Sequence[Reducer], read: Read, sums: Sums) -> None:
        if not any(isinstance(value, list) for value in sums.values()):  # drawn rows are never stored
            self._entries.append(Entry(digest(reducers), read, tuple(sums.items())))
            self._is_saved = False

    def secure(self) -> None:
        """Call before reading again. After most passes the state was saved, and there is nothing to do."""
        if not self._is_saved:
            self._save(self._entries)
            self._is_saved = True

    def clear(self) -> None:
        """Call when the state has been saved."""
        self._entries, self._is_saved = [], True
