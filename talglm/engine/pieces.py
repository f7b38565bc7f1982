"""Sums that stay where their task made them: on its worker, or in this process and then on disk.

A reducer marks a sum that is as long as the data as `Held`. All that one task holds is its *piece*. Later
map-reduces go over the pieces, and read no data.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from talglm.kernels.sums import Fallible, Held, Sums
from talglm.storage.spill import Spill, Stored, store

PieceKey = tuple[Hashable, Hashable]
"""Names one held sum within a piece: the fit's place in the read, and the sum's name."""


class HeldSum(NamedTuple):
    """One `Held` among the sums of a read, and where it is."""

    fit: Hashable
    fit_sums: Sums
    name: Hashable
    held: Held


def held_sums(sums: Sums) -> list[HeldSum]:
    """List the held sums of all the fits in a read."""
    listed = []
    for fit, answer in sums.items():
        if not isinstance(answer, Fallible):
            continue
        for name, value in answer.sums.items():
            if isinstance(value, Held):
                listed.append(HeldSum(fit, answer.sums, name, value))
    return listed


def take_piece(sums: Sums, spill: Spill | None) -> Stored:
    """Move all that one task holds into its piece. Only an empty `Held` is left for each in the sums."""
    contents: dict[PieceKey, Any] = {}
    for fit, fit_sums, name, held in held_sums(sums):
        contents[fit, name] = held.join(held.parts)
        fit_sums[name] = replace(held, parts=())
    return store(contents, spill)


@dataclass(frozen=True)
class OfPieces:
    """The work of a map-reduce over pieces: `add` is given each piece's part of one held sum."""

    key: PieceKey
    add: Callable[[Any, Sums], None]

    def __call__(self, number: int, piece: Stored, sums: Sums) -> Iterator[int]:
        """Add the piece's part, if it has one. That counts as no rows read."""
        content = piece.load().get(self.key)
        if content is not None:
            self.add(content, sums)
        yield 0


@dataclass(eq=False)
class Scattered:
    """What one pass has left with its tasks: pieces, or on a cluster their futures."""

    pieces: Sequence[Any]
    spill: Spill | None

    def release(self) -> None:
        """Give back the workers' memory and the disk that the pieces take."""
        pieces = self.pieces
        self.pieces = ()
        for piece in pieces:
            if not isinstance(piece, Stored):  # a future
                piece.release()
        if self.spill:
            self.spill.close()
