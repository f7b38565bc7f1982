"""The encoded rows as one model sees them, though it may share its reads with others."""

from dataclasses import dataclass

from talglm.data.encode.encoder import Encoder
from talglm.data.source import Chunks
from talglm.engine.scanner import Scanner
from talglm.engine.settings import LOCAL_CACHE_BYTES
from talglm.kernels.request import Read

_SMALL_JOB = 2e8  # rows × columns²: at most a few milliseconds for a Gram matrix with dummies written out
_LEAST_WIDTH = 30  # a narrower model counts as this wide


def is_small(rows: int, width: int) -> bool:
    """Return whether a pass costs next to nothing, even with dummies written out."""
    return rows * max(width, _LEAST_WIDTH) ** 2 <= _SMALL_JOB


@dataclass(frozen=True)
class Dataset:
    """One model's view of a scanner, which makes the passes for all the models that share it."""

    scanner: Scanner
    owner: int  # the place of this model's encoder among the scanner's
    history: list[Read]  # the reads that this model has had a part in

    @property
    def encoder(self) -> Encoder:
        """Return what turns a batch of the data into this model's columns."""
        return self.scanner.encoders.each[self.owner]

    @property
    def chunks(self) -> Chunks:
        """Return the parts of the data that can be read independently."""
        return self.scanner.chunks

    @property
    def n_sharing(self) -> int:
        """Return how many models share the reads, counting this one."""
        return len(self.scanner.encoders.each)

    @property
    def n_rows(self) -> int:
        """Return the rows of the data or of this model's segment, before any are filtered out or dropped."""
        return self.encoder.segment.n_rows if self.encoder.segment else self.scanner.n_rows

    @property
    def is_small(self) -> bool:
        """Return whether a pass for this model costs next to nothing."""
        return is_small(self.scanner.n_rows, self.encoder.width)

    @property
    def fits_in_cache(self) -> bool:
        """Return whether all the data fits in the cache, so that passes are cheap.

        It goes by the default cache, so that no setting of the machine changes a result.
        """
        return self.scanner.n_rows * self.scanner.row_bytes <= LOCAL_CACHE_BYTES

    def replayed(self, read: Read) -> None:
        """Add a pass that a checkpoint has answered to the history."""
        self.history.append(read)
        if self.n_sharing == 1:  # so that the passes shown are numbered on from there
            self.scanner.runner.history.append(read)
