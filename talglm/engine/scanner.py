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
from talglm.engine.row_cache import Encoded, Part, RowCache
from talglm.engine.runner import Runner
from talglm.engine.tasks import READ
from talglm.errors import DataError, TalglmError
from talglm.kernels.block import Block
from talglm.kernels.sums import Fallible, Reducer, Sums, any_holds
from talglm.kernels.tallies import missing_counts

_ENOUGH_ROWS = 1000  # in one partition, to guess the others' from


def spread(count: int, among: int) -> list[int]:
    """Return `count` evenly spaced numbers below `among`, or all of them if there are fewer."""
    count = min(count, among)
    return [int((i + 0.5) * among / count) for i in range(count)]


class Asked(NamedTuple):
    """One fit's part in a read."""

    owner: int  # the place of its encoder among the scanner's
    reducers: Sequence[Reducer]
    chunks: Collection[int] | None = None  # if not all that are read


@dataclass(frozen=True)
class _SharedRead:
    """The work of one read: each fit's sums go under its own place in `asked`."""

    encoders: Encoders
    asked: Sequence[Asked]

    def __call__(self, number: int, chunk: Any, sums: Sums) -> Iterator[int]:
        by_owner: dict[int, list[tuple[Fallible, Sequence[Reducer]]]] = {}  # the fits that want this chunk
        for fit, (owner, reducers, chunks) in enumerate(self.asked):
            if chunks is None or number in chunks:
                by_owner.setdefault(owner, []).append((sums.setdefault(fit, Fallible()), reducers))
        parts: Iterable[Part]
        if isinstance(chunk, Encoded):
            parts = chunk.chunks[number].parts(number, self.encoders)
        else:
            parts = self.encoders.parts(number, chunk, by_owner)
        for part in parts:
            if isinstance(part, int):  # the count of a batch's rows
                yield part
                continue
            for answer, reducers in by_owner.get(part.owner, ()):
                if isinstance(part.content, Block):
                    add_block(part.content, reducers, answer.sums)
                else:  # the error that the encoder met
                    answer.error = answer.error or part.content


def add_block(block: Block, reducers: Sequence[Reducer], sums: Sums) -> None:
    """Add the block's tallies to the sums, and what each reducer makes of its rows, if any are left."""
    for name, count in block.tally.items():
        sums.add(name, count)
    sums.add(READ, block.n_read)
    if len(block):
        for reducer in reducers:
            reducer(block, sums)


def _count_rows(number: int, chunk: Any, sums: Sums) -> Iterator[int]:
    yield chunk.n_rows


class Scanner:
    """Makes the reads of all the models that share some chunks, and keeps encoded chunks between them.

    A read of only some chunks is a *look*. Use the scanner in a `with` block, which ends the cache.
    """

    def __init__(self, chunks: Chunks, encoders: Sequence[Encoder], runner: Runner, *, cache: bool) -> None:
        self.chunks = chunks
        self.runner = runner
        first_rows = None  # of each chunk, which folds need
        if chunks.sizes and any(encoder.folds for encoder in encoders):
            first_rows = [0, *accumulate(chunks.sizes)]
        self.encoders = Encoders(encoders, first_rows)
        self._n_rows = None if chunks.sizes is None else sum(chunks.sizes)
        self._is_last_pass = False
        self._may_cache = cache
        self._row_cache: RowCache | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._row_cache:
            self._row_cache.close()
        self.runner.release_pieces()

    @property
    def n_rows(self) -> int:
        """Return the rows before any are filtered out or dropped; an estimate if the chunks do not say."""
        # Python 3.11's cached_property would hold one lock, for all fits, while this waits for a task.
        if self._n_rows is None:
            self._n_rows = self._estimate_rows()
        return self._n_rows

    def _estimate_rows(self) -> int:
        """Count the rows of one chunk and scale them up; or of all chunks, if that one has too few."""
        n_chunks = len(self.chunks)
        for count in (1, n_chunks):
            items = {number: self.chunks.items[number] for number in spread(count, n_chunks)}
            sums, _ = self.runner.run_keeping(_count_rows, self.chunks, items, "count", is_pass=False)
            if sums[READ] >= _ENOUGH_ROWS or len(items) == n_chunks:
                break
        return int(sums[READ] * n_chunks / max(len(items), 1))

    @property
    def sizes(self) -> Sequence[int]:
        """Return each chunk's rows. If they are unknown, the chunks are taken to be alike."""
        return self.chunks.sizes or [self.n_rows // max(len(self.chunks), 1) + 1] * len(self.chunks)

    def share_of(self, encoder: Encoder) -> float:
        """Return the share of the rows that are in the encoder's segment, or 1 if it takes them all."""
        return min(encoder.segment.n_rows / max(self.n_rows, 1), 1.0) if encoder.segment else 1.0

    @cached_property
    def row_bytes(self) -> float:
        """Return the bytes that all the encoders together make of an average row of the data."""
        total = 0.0
        for first, *others in self.encoders.alike:  # which make the same columns, and hold them once
            encoder = self.encoders.each[first]
            total += (encoder.row_bytes + 8 * len(others)) * self.share_of(encoder)
        return total

    @property
    def _cache(self) -> RowCache:
        """Return the cache. It is made on first use, since it needs the chunks' sizes."""
        if self._row_cache is None:
            budget = self.runner.cache_bytes() if self._may_cache else 0
            disk = self.runner.new_disk_cache() if budget and self._is_worth_disk else None
            self._row_cache = RowCache(self.runner, self.sizes, self.row_bytes, budget, disk)
        return self._row_cache

    @property
    def _is_worth_disk(self) -> bool:
        """Return whether the chunks that do not fit in memory are better written to disk than encoded again.

        Groups take many passes, and their levels are slow to look up. Other models mostly end in one or two
        passes, which would not repay the writing. A chunk that a graph makes is gone once it is encoded, so
        it could not make up for a disk that fails.
        """
        has_groups = any(encoder.encoding.groups for encoder in self.encoders.each)
        return has_groups and not self.chunks.graph

    def make_room(self, held_bytes: float, *, is_last_pass: bool) -> None:
        """Give up so much of the cache to rows that a fit will hold, unless all the data fits in it.

        If the next pass is likely to be the last, it keeps no more chunks: fresh memory is slow to fill.
        """
        self._cache.bytes_held_by_fits += held_bytes
        self._is_last_pass = is_last_pass and len(self.encoders.each) == 1

    def read(self, asked: Sequence[Asked], purpose: str, sums_bytes: int = 0) -> list[Sums | TalglmError]:
        """Make one pass or look, and return each fit's sums, or the error that its encoder met.

        `sums_bytes` is about how large one task's result is.
        """
        wants_all = any(part.chunks is None for part in asked)
        numbers: Sequence[int] = range(len(self.chunks))
        if not wants_all:
            numbers = sorted({number for part in asked for number in part.chunks or ()})
        cache = self._cache
        items = {number: cache.kept.get(number, self.chunks.items[number]) for number in numbers}
        keeping = cache.plan(() if self._is_last_pass else numbers, self.encoders)
        # A look that takes in every chunk is a pass, unless it only fills the memory for the first one.
        caches_all = cache.n_in_memory + len(keeping.in_memory) >= len(items)
        is_pass = wants_all or (len(items) == len(self.chunks) and not caches_all)
        sums, kept = self.runner.run_keeping(
            _SharedRead(self.encoders, asked),
            self.chunks,
            items,
            purpose,
            is_pass=is_pass,
            keep=keeping,
            sums_bytes=sums_bytes,
            holds=any(any_holds(part.reducers) for part in asked),
        )
        cache.add(keeping, kept)
        cache.release_excess(items)
        answers = [sums.pop(fit, Fallible()) for fit in range(len(asked))]
        if is_pass:
            tallies = {}
            for part, answer in zip(asked, answers, strict=True):
                if part.chunks is None or len(part.chunks) == len(self.chunks):
                    tallies[part.owner] = answer.sums
            self._end_pass(tallies)
        return [answer.error or Sums({READ: 0} | answer.sums) for answer in answers]

    @contextlib.contextmanager
    def in_stages(self, purpose: str) -> Iterator[dict[int, Sums]]:
        """Count the looks within the block as one pass. Add their tallies, by encoder, to what this gives."""
        tallies: dict[int, Sums] = {}
        with self.runner.reading(purpose, sum(self.chunks.sizes or ()), len(self.chunks), is_pass=True):
            yield tallies
        self._end_pass(tallies)

    def _end_pass(self, tallies: dict[int, Sums]) -> None:
        """Check that the pass had as many rows as the first, and learn from the tallies of all rows."""
        self._is_last_pass = False
        first_rows = next((read.rows for read in self.runner.history if read.is_pass), 0)
        last_rows = self.runner.history[-1].rows
        if first_rows != last_rows:
            raise DataError(
                f"The data had {first_rows:,} rows in one pass and {last_rows:,} in the next. A Dask "
                "collection must give the same rows each time: persist it, or write it to Parquet."
            )
        self._mark_complete_columns(tallies)

    def _mark_complete_columns(self, tallies: dict[int, Sums]) -> None:
        """Tell each encoder which columns had no missing value, so that later passes search them less."""
        encoders = list(self.encoders.each)
        for owner, sums in tallies.items():
            encoder = encoders[owner]
            if not encoder.swept:
                swept = frozenset(encoder.encoding.spec.required) - missing_counts(sums).keys()
                encoders[owner] = replace(encoder, swept=swept)
        if any(new.swept != old.swept for new, old in zip(encoders, self.encoders.each, strict=True)):
            self.encoders = replace(self.encoders, each=encoders)
