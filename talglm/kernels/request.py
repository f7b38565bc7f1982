"""How a fit gets its sums: it yields a request, and is sent the reply. It never reads by itself."""

from collections.abc import Generator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

from talglm.kernels.block import Block
from talglm.kernels.sums import Reducer, Sums

T = TypeVar("T")
Stages = tuple[tuple[int, ...], ...]
"""The numbers of the chunks in each *stage*: a part of one pass, after which the fit may take a step."""

# The purposes, in the history of a fit from summaries, whose rows count files.
REUSED_FILES = "summaries"
NEW_FILES = "new files"
REREAD_FILES = "files again"


@dataclass(frozen=True)
class Read:
    """One read of the data, as a row of a fit's history."""

    purpose: str
    is_pass: bool  # it took in all rows of all the model's columns
    rows: int
    seconds: float
    objective: float = float("nan")  # the penalised loss at the point that was evaluated
    step: float = float("nan")  # the length of the step from there, in standard errors
    sampling_error: float = float("nan")  # of a step that rests on a sample of the rows, in standard errors


@dataclass(frozen=True)
class FileRead(Read):
    """A read in a fit from summaries: of some files, or of their summaries."""

    files: int = 0

    @classmethod
    def of(cls, read: Read, files: int) -> "FileRead":
        """Return the read with this count of files."""
        return cls(**vars(read) | {"files": files})


def file_counts(history: Sequence[Read]) -> dict[str, int] | None:
    """Return how many files a fit has reused, read and read again; or None if it kept no summaries."""
    reads = [read for read in history if isinstance(read, FileRead)]
    if not any(read.files for read in reads):
        return None
    purposes = {"reused": REUSED_FILES, "read": NEW_FILES, "read_again": REREAD_FILES}
    return {key: sum(read.files for read in reads if read.purpose == purposes[key]) for key in purposes}


@dataclass(frozen=True)
class Request:
    """What a fit wants summed, and over which rows. By default that is one pass over all the data."""

    reducers: Sequence[Reducer]
    purpose: str  # a word or two, for the progress display and the history
    sums_bytes: int = 0  # about how large one task's result is
    sample: Sequence[Block] | None = None  # rows that the fit holds, to be summed in place of the data
    stages: Stages = ()  # if any, this request is for the next of them, and others must follow for the rest
    chunks: tuple[int, ...] | None = None  # if given, only the chunks with these numbers are read


class Reply(NamedTuple):
    """The answer to a request: the sums, and the record of the read that made them."""

    sums: Sums  # the fit's own, to keep or to take apart
    read: Read | None  # None for every stage but the last


Requests = Generator[Request, Reply, T]
"""Work that needs sums over rows, and returns a T. Call it with `yield from`."""
