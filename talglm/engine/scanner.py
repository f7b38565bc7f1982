"""Passes over the chunks for any number of encoders, from the cache as far as it reaches."""

import contextlib
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple, Self

from talglm.data.encode.encoder import Encoder
from talglm.data.encode.shared_encoding import Encoders
from talglm.data.source import Chunks
from talglm.engine.graph import READ, Encoded
from talglm.engine.runner import Runner
from talglm.errors import DataError, TalglmError
from talglm.kernels.block import Block
from talglm.kernels.sums import Fallible, Reducer, Sums, any_holds
from talglm.kernels.tallies import missing_counts

_ENOUGH_ROWS = 1000  # in one partition, to guess the others' from


def spread(count: int, among: int) -> list[int]:
    """`count` numbers below `among`, evenly spaced."""
    count = min(count, among)
    return [int((i + 0.5) * among / count) for i in range(count)]


class Asked(NamedTuple):
    """One fit's part in a read."""

    owner: int  # its encoder
    reducers: Sequence[Reducer]
    chunks: Collection[int] | None = None  # if not all that are read


@dataclass(frozen=True)
class _Reduce:
    encoders: Encoders
    asked: Sequence[Asked]

    def __call__(self, number: int, chunk: Any, sums: Sums) -> Iterator[int]:
        by_owner: dict[int, list[tuple[Fallible, Sequence[Reducer]]]] = {}
        for fit, (owner, reducers, chunks) in enumerate(self.asked):
            if chunks is None or number in chunks:
                by_owner.setdefault(owner, []).append((sums.setdefault(fit, Fallible()), reducers))
        is_kept = isinstance(chunk, Encoded)
        for part in chunk.blocks[number] if is_kept else self.encoders.parts(number, chunk, by_owner):
            if isinstance(part, int):
                yield part
                continue
            for own, reducers in by_owner.get(part.owner, ()):
                if isinstance(part.content, Block):
                    add_block(part.content, reducers, own.sums)
                else:
                    own.error = own.error or part.content


def add_block(block: Block, reducers: Sequence[Reducer], sums: Sums) -> None:
    for name, count in (*block.tally.items(), (READ, block.n_read)):
        sums.add(name, count)
    for reducer in reducers if len(block) else ():
        reducer(block, sums)


def _count_rows(number: int, chunk: Any, sums: Sums) -> Iterator[int]:
    yield chunk.n_rows


class Scanner:
    def __init__(self, chunks: Chunks, encoders: Sequence[Encoder], runner: Runner, *, cache: bool) -> None:
        self.chunks, self.runner, self._may_cache = chunks, runner, cache
        has_folds = chunks.sizes and any(encoder.folds for encoder in encoders)
        self.encoders = Encoders(encoders, [0, *accumulate(chunks.sizes or ())] if has_folds else None)
        self._kept: dict[int, Any] = {}
        self._held_elsewhere, self._is_last_pass = 0.0, False
        self._n_rows = None if chunks.sizes is None else sum(chunks.sizes)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        """Frees the cache now. Tracebacks, Dask's own too, would keep it until Python collects cycles."""
        kept, self._kept = self._kept, {}
        for future in kept.values() if self.runner.cluster else ():
            future.release()
        self.runner.release_pieces()

    @property
    def n_rows(self) -> int:
        """Before any are filtered out or dropped. An estimate if the chunks' sizes are unknown."""
        # Python 3.11's cached_property would hold one lock, for all fits, while this waits for a task.
        if self._n_rows is None:
            self._n_rows = self._estimate_rows()
        return self._n_rows

    def _estimate_rows(self) -> int:
        for count in (1, len(self.chunks)):
            items = {number: self.chunks.items[number] for number in spread(count, len(self.chunks))}
            rows = self.runner.run_keeping(_count_rows, self.chunks, items, "count", is_pass=False)[0][READ]
            if rows >= _ENOUGH_ROWS or len(items) == len(self.chunks):
                break
        return int(rows * len(self.chunks) / max(len(items), 1))

    @property
    def sizes(self) -> Sequence[int]:
        return self.chunks.sizes or [self.n_rows // max(len(self.chunks), 1) + 1] * len(self.chunks)

    def share_of(self, encoder: Encoder) -> float:
        """Of the rows, that are its segment's."""
        return min(encoder.segment.n_rows / max(self.n_rows, 1), 1.0) if encoder.segment else 1.0

    @cached_property
    def row_bytes(self) -> float:
        """Of a row of the data, as all the encoders make it."""
        each = self.encoders.each
        of_design = (each[first].row_bytes + 8 * len(others) for first, *others in self.encoders.alike)
        return sum(
            size * self.share_of(each[group[0]])
            for size, group in zip(of_design, self.encoders.alike, strict=True)
        )

    @cached_property
    def _cache_bytes(self) -> int:
        return self.runner.cache_bytes() if self._may_cache else 0

    def make_room(self, held_bytes: float, *, is_last_pass: bool) -> None:
        """For the rows that a fit will hold. The cache yields that much, unless all rows fit.

        If the next pass is likely to be the last, it keeps no more chunks: fresh memory is slow to fill.
        """
        self._held_elsewhere += held_bytes
        self._is_last_pass = is_last_pass and len(self.encoders.each) == 1

    @property
    def _room(self) -> float:
        """For how many more rows."""
        if not self._cache_bytes:
            return 0.0
        sizes, room = self.sizes, self._cache_bytes / self.row_bytes
        if room < sum(sizes):  # reading then goes on, and needs its own memory
            room = room / 2 - self._held_elsewhere / self.row_bytes
        return room - sum(sizes[number] for number in self._kept)

    def _to_keep(self, numbers: Iterable[int]) -> set[int]:
        """The chunks that are read first stay, for as long as there is room."""
        if self._is_last_pass or (room := self._room) <= 0:
            return set()
        new, sizes = [number for number in numbers if number not in self._kept], self.sizes
        return {n for n, held in zip(new, accumulate(sizes[n] for n in new), strict=True) if held <= room}

    def _release(self, numbers: Iterable[int]) -> None:
        """Of these chunks, which have just been read, as many as there is no longer room for."""
        for number in numbers:
            if number in self._kept and self._room < 0:
                kept = self._kept.pop(number)
                if self.runner.cluster and not any(kept is other for other in self._kept.values()):
                    kept.release()

    def read(self, asked: Sequence[Asked], purpose: str, sums_bytes: int = 0) -> list[Sums | TalglmError]:
        """One pass, or a look at some chunks. `sums_bytes` is how large a task's result is."""
        is_whole = any(each.chunks is None for each in asked)
        numbers = (
            range(len(self.chunks)) if is_whole else sorted({n for each in asked for n in each.chunks or ()})
        )
        items = {number: self._kept.get(number, self.chunks.items[number]) for number in numbers}
        keep = self._to_keep(numbers)
        # A look that takes in every chunk is a pass, unless it only fills the cache for the first one.
        is_pass = is_whole or len(self._kept) + len(keep) < len(items) == len(self.chunks)
        sums, kept = self.runner.run_keeping(
            _Reduce(self.encoders, asked),
            self.chunks,
            items,
            purpose,
            is_pass=is_pass,
            keep=keep,
            encode=self.encoders.parts,
            sums_bytes=sums_bytes,
            holds=any(any_holds(each.reducers) for each in asked),
        )
        self._kept |= kept
        if self._held_elsewhere:
            self._release(items)
        answers = [sums.pop(fit, Fallible()) for fit in range(len(asked))]
        if is_pass:
            whole = (each.chunks is None or len(each.chunks) == len(self.chunks) for each in asked)
            self._take_note(
                {
                    each.owner: own.sums
                    for each, own, is_all in zip(asked, answers, whole, strict=True)
                    if is_all
                }
            )
        return [own.error or Sums({READ: 0} | own.sums) for own in answers]

    @contextlib.contextmanager
    def in_stages(self, purpose: str) -> Iterator[dict[int, Sums]]:
        """Makes one pass of the looks within it. Add their tallies, by encoder, to what this gives."""
        tallies: dict[int, Sums] = {}
        with self.runner.reading(purpose, sum(self.chunks.sizes or ()), len(self.chunks), is_pass=True):
            yield tallies
        self._take_note(tallies)

    def _take_note(self, tallies: dict[int, Sums]) -> None:
        """Of what a whole pass shows about the data."""
        self._is_last_pass = False
        earlier = next((read.rows for read in self.runner.history if read.is_pass), 0)
        now = self.runner.history[-1].rows
        if earlier != now:
            raise DataError(
                f"The data had {earlier:,} rows in one pass and {now:,} in the next. A Dask "
                "collection must give the same rows each time: persist it, or write it to Parquet."
            )
        each = list(self.encoders.each)
        for owner in (owner for owner in tallies if not each[owner].swept):
            swept = frozenset(each[owner].encoding.spec.required) - missing_counts(tallies[owner]).keys()
            each[owner] = replace(each[owner], swept=swept)
        if any(new.swept != old.swept for new, old in zip(each, self.encoders.each, strict=True)):
            self.encoders = replace(self.encoders, each=each)
