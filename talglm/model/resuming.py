"""What a checkpoint holds: a fit in progress, or the finished model."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from talglm.engine.checkpoint import Checkpoint
from talglm.engine.history import Read
from talglm.engine.logbook import Entry, Logbook
from talglm.families.base import Family
from talglm.formula.encoding import Encoding
from talglm.formula.levels import Levels
from talglm.formula.spec import Spec
from talglm.kernels.design import Basis
from talglm.kernels.leverage import Draw
from talglm.kernels.sums import Keyed, Largest, Triangle
from talglm.model import file
from talglm.model.record import Record
from talglm.solvers.curvature import Cholesky
from talglm.solvers.mixed_factor import Coupling, MixedFactor
from talglm.solvers.state import Anchor, Census, Null, Outcome, State, Variances
from talglm.storage import Location, PathLike


@dataclass(frozen=True)
class Snapshot:
    """Enough to go on without the survey or the pilot."""

    factors: Mapping[str, Levels]
    group_levels: Mapping[str, Levels]
    basis: Basis
    solver: str
    state: State
    history: tuple[Read, ...]

    def encoding(self, spec: Spec, family: Family) -> Encoding:
        return Encoding.of(spec, self.factors, self.group_levels, family)


# The names and fields of these are the checkpoint's format. Change one only along with a migration.
_RECORDS = (
    Snapshot, Levels, Basis, Read, State, Anchor, Census, Null, Outcome, Variances, Cholesky, Coupling,
    MixedFactor, Draw, Entry, Keyed, Largest, Triangle,
)  # fmt: skip


class Journal:
    """Without a path, it remembers nothing."""

    def __init__(
        self, path: PathLike | None, identity: Callable[[], Mapping[str, Mapping[str, str]]]
    ) -> None:
        self._checkpoint = None if path is None else Checkpoint(Location.of(path), identity(), _RECORDS)
        stored, passes = self._checkpoint.load() if self._checkpoint else (None, ())
        self.snapshot: Snapshot | None = stored if isinstance(stored, Snapshot) else None
        self.finished = file.loads(stored, "in the checkpoint") if isinstance(stored, str) else None
        earlier = self.snapshot or self.finished
        reads = [*(earlier.history if earlier else ()), *(entry.read for entry in passes)]
        self.resumed_from_pass = sum(read.is_pass for read in reads)
        self.logbook = Logbook(passes, self._write) if self._checkpoint else None

    def save(self, snapshot: Snapshot) -> None:
        if self.logbook:
            self.snapshot = snapshot
            self._write(())
            self.logbook.clear()

    def _write(self, passes: Sequence[Entry]) -> None:
        assert self._checkpoint
        self._checkpoint.save(self.snapshot, passes)

    def finish(self, record: Record) -> None:
        if self._checkpoint and not record.method.trouble:
            self._checkpoint.save(file.dumps(record))
