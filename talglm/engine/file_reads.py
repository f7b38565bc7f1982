"""Reads some of a source's files in one map-reduce, and keeps each file's sums apart."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np

from talglm.data.encode.encoder import Encoder
from talglm.data.encode.shared_encoding import Encoders
from talglm.data.files.identity import SourceFile
from talglm.data.source import Chunk, Chunks, Source, Survey, Surveys
from talglm.engine.held_rows import sum_held_rows
from talglm.engine.runner import Runner
from talglm.engine.scanner import add_block
from talglm.engine.tasks import Work, one_blas_thread
from talglm.kernels.block import Block
from talglm.kernels.request import Read, Reply, Requests
from talglm.kernels.stepping import Stepper
from talglm.kernels.sums import Reducer, Sums, merge

T = TypeVar("T")


@dataclass(frozen=True)
class FileReads:
    """The reads of a fit from summaries. A file is known by its place among the `files`."""

    source: Source
    files: Sequence[SourceFile]
    runner: Runner

    def survey(self, survey: Survey, numbers: Sequence[int]) -> Reply:
        """Make the survey of these files. The reply has each one's sums under its number."""
        return self._read(partial(_survey_chunk, survey), list(survey.types), numbers, "survey")

    def surveyed(self, surveys: Surveys[T], numbers: Sequence[int], history: list[Read]) -> T:
        """Run the surveys on these files as a whole, and return their result. The history gains the reads."""
        running = Stepper(surveys)
        while not running.is_done:
            by_file, read = self.survey(running.question, numbers)
            assert read
            history.append(read)
            running.send(merge(*(by_file.get(number, Sums()) for number in numbers)))
        return running.outcome

    def run(self, fit: Requests[T], encoder: Encoder) -> T:
        """Run a fit whose requests name files in the place of chunks, and return its result."""
        encoders = Encoders([encoder])
        with np.errstate(all="ignore"), one_blas_thread:
            running = Stepper(fit)
            while not running.is_done:
                request = running.question
                if request.sample is not None:
                    running.send(sum_held_rows(request))
                    continue
                assert request.chunks, "a fit from summaries makes no pass of its own"
                work = partial(_sum_chunk, encoders, request.reducers)
                is_pass = len(request.chunks) == len(self.files)
                columns = list(encoder.types)
                running.send(
                    self._read(
                        work, columns, request.chunks, request.purpose, request.sums_bytes, is_pass=is_pass
                    )
                )
        return running.outcome

    def _read(
        self,
        work: Work,
        columns: Sequence[str],
        numbers: Sequence[int],
        purpose: str,
        sums_bytes: int = 0,
        *,
        is_pass: bool = False,
    ) -> Reply:
        """Do the work on these columns of the files with these numbers."""
        chunks, owners = self._chunks(columns, numbers)
        if not owners:
            return Reply(Sums(), Read(purpose, is_pass, 0, 0.0))
        items = dict(enumerate(chunks.items))
        by_file = _ByFile(work, owners)
        sums, _ = self.runner.run_keeping(
            by_file, chunks, items, purpose, is_pass=is_pass, sums_bytes=sums_bytes
        )
        return Reply(sums, self.runner.history[-1])

    def _chunks(self, columns: Sequence[str], numbers: Sequence[int]) -> tuple[Chunks, list[int]]:
        """Return the chunks of these files, none of which spans two, and the number of each one's file."""
        items: list[Any] = []
        sizes: list[int] = []
        graph: dict[Hashable, Any] = {}
        owners: list[int] = []
        remote_columns: Sequence[str] = ()
        for number in numbers:
            chunks = self.source.only([self.files[number]]).chunks(columns)
            assert chunks.sizes is not None
            items += chunks.items
            sizes += chunks.sizes
            graph |= chunks.graph
            owners += [number] * len(chunks)
            remote_columns = remote_columns or chunks.remote_columns
        return Chunks(items, sizes, graph, remote_columns), owners


@dataclass(frozen=True)
class _ByFile:
    """Work whose sums go under the number of each chunk's file."""

    work: Work
    owners: Sequence[int]  # by the number of the chunk

    def __call__(self, number: int, chunk: Chunk, sums: Sums) -> Iterator[int]:
        return self.work(number, chunk, sums.setdefault(self.owners[number], Sums()))


def _survey_chunk(survey: Survey, number: int, chunk: Chunk, sums: Sums) -> Iterator[int]:
    """Add what the survey finds in a chunk to the sums, and yield the rows of each batch."""
    for place, batch in chunk.batches(survey.types):
        if batch.num_rows:
            survey.add(place, batch, sums)
        yield batch.num_rows


def _sum_chunk(
    encoders: Encoders, reducers: Sequence[Reducer], number: int, chunk: Chunk, sums: Sums
) -> Iterator[int]:
    """Add what the reducers make of a chunk's blocks to the sums, and yield the rows of each batch."""
    for part in encoders.parts(number, chunk):
        if isinstance(part, int):
            yield part
        else:
            assert isinstance(part.content, Block)  # a lone encoder raises its errors
            add_block(part.content, reducers, sums)
