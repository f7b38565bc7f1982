"""The one way into the data. Every public function that reads rows does so inside a session."""

import contextlib
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from types import TracebackType
from typing import Any, Self

from talglm.data.encode.encoder import Encoder
from talglm.data.encode.keys import Segment
from talglm.data.files.notes import Notebook
from talglm.data.known_text import KnownText
from talglm.data.opening import open_source
from talglm.data.source import Loaded
from talglm.engine.dataset import Dataset
from talglm.engine.loading import load
from talglm.engine.progress import progress_for
from talglm.engine.reader import Reader
from talglm.engine.runner import Runner
from talglm.engine.scanner import Scanner
from talglm.engine.tasks import Work
from talglm.errors import clear_frames, warn
from talglm.formula.spec import Spec
from talglm.kernels.request import Read
from talglm.kernels.sums import Sums


class Session:
    """One use of some data, from opening it to giving back the memory, the disk and the workers' storage.

    with Session(data, [filter]) as session:        # opens the data, and prunes it
        spec = session.spec(formula, roles)         # reads the formula against its columns
        reader = session.reader(spec)               # loads them, if the source needs that
        encoding = reader.scan_levels(family)       # surveys the levels and knots
        with session.dataset(reader, reader.encoder(encoding, family)) as dataset:
            ...                                     # passes over the encoded rows
    """

    def __init__(
        self,
        data: Any,
        filters: Sequence[object] = (),
        *,
        progress: bool | None = None,
        resumed: Callable[[], Mapping[str, str]] = dict,
        how_read: Mapping[str, Any] | None = None,
        notebook: Notebook | None = None,
    ) -> None:
        """Open the data, without reading a row.

        filters: that of each model that will use the data, or None for one that uses all rows. A part of
            the data that all of them rule out is never read.
        resumed: gives the data's fingerprint in an unfinished checkpoint. A table is opened as it was then.
        how_read: how a fitted model's own data was read, which gives the defaults for CSV files.
        notebook: where a source may keep what it learns of its files, for a later session.
        """
        texts = [condition for condition in filters if isinstance(condition, str)]
        conditions = texts if len(texts) == len(filters) else []  # one model without a filter needs it all
        self.source = open_source(data, conditions, how_read, notebook).as_of(resumed)
        self._progress = progress_for(progress)
        self._runner: Runner | None = None
        self._loads: list[Read] = []
        self._n_reads_checked = 0
        self._warnings: set[str] = set()
        self._cleanup = contextlib.ExitStack()
        self._cleanup.callback(self.source.close)

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, frames: TracebackType | None
    ) -> None:
        with self._cleanup:
            if self._runner:
                self._runner.close()
            if error is None:
                self.check_unchanged()
            else:  # a notebook keeps its last error, whose frames would keep rows and mapped files
                clear_frames(error)

    @property
    def runner(self) -> Runner:
        """Return what runs the reads. It is made on first use: a finished checkpoint needs no cluster."""
        if self._runner is None:
            self._runner = Runner.for_source(self.source, self._progress)
        return self._runner

    def spec(
        self, formula: str, roles: Mapping[str, Any], missing: str = "drop", reserved: Collection[str] = ()
    ) -> Spec:
        """Read a formula and its roles against the data's columns. `.` leaves out the `reserved` ones."""
        free = [name for name in self.source.ordinary_columns if name not in reserved]
        return Spec.of(formula, roles, self.source.columns, free, missing)

    def require(self, columns: Sequence[str]) -> None:
        """Refuse columns that are absent or of no usable type, as far as that shows without a read."""
        if isinstance(self.source, Loaded):
            self.source.require(columns)
        else:
            self.source.types(columns)

    def load(self, columns: Sequence[str], labelled: Mapping[str, KnownText] | None = None) -> None:
        """Make the columns ready to read. CSV and streams are read now, and held until the session ends.

        The first call must name all the columns that will be wanted, since a stream cannot be asked twice.
        `labelled` are the columns that a fitted model knows as text.
        """
        self.source.require(columns)
        self.source.expect(columns)
        if not isinstance(self.source, Loaded) or self.source.is_loaded:
            return
        spill = self.runner.new_spill()
        if spill is not None:
            self._cleanup.callback(spill.close)
        self._loads.append(load(self.source, columns, labelled or {}, self.runner, spill))
        self._n_reads_checked = len(self.runner.history)  # a source checks itself after its load

    def fingerprint(self, columns: Sequence[str]) -> dict[str, str]:
        """Return values, by the name of a part of the data, that change when that part does."""
        if self.source.in_memory:  # its rows are its fingerprint
            self.load(columns)
            self.source.types(columns)
        return self.source.fingerprint(columns)

    def reader(self, spec: Spec, also: Sequence[str] = (), segment: Segment | None = None) -> Reader:
        """Return one model's way to the rows. `also` are columns that it wants beside the spec's."""
        columns = [*spec.columns, *also]
        self.load(columns)
        self.source.types(columns)  # the quickest errors come first
        return Reader(self.source, spec, self.runner, segment, history=list(self._loads))

    @contextlib.contextmanager
    def datasets(
        self, models: Sequence[tuple[Reader, Encoder]], *, cache: bool = True
    ) -> Iterator[list[Dataset]]:
        """Give each model its encoded rows. They share their reads, and a cache that ends with the block."""
        encoders = [encoder for _, encoder in models]
        columns = dict.fromkeys(column for encoder in encoders for column in encoder.types)
        with Scanner(self.source.chunks(list(columns)), encoders, self.runner, cache=cache) as scanner:
            yield [Dataset(scanner, owner, reader.history) for owner, (reader, _) in enumerate(models)]

    @contextlib.contextmanager
    def dataset(self, reader: Reader, encoder: Encoder, *, cache: bool = True) -> Iterator[Dataset]:
        """Give one model its encoded rows."""
        with self.datasets([(reader, encoder)], cache=cache) as (dataset,):
            yield dataset

    def reduce(self, work: Work, columns: Sequence[str], purpose: str, *, is_pass: bool = True) -> Sums:
        """Return the sums of one map-reduce over these columns, for work that encodes them itself."""
        return self.runner.run(work, self.source.chunks(columns), purpose, is_pass=is_pass)

    def check_unchanged(self) -> None:
        """Raise a DataError if the data has changed while it was read."""
        n_reads = len(self._runner.history) if self._runner else 0
        if n_reads > self._n_reads_checked:
            self._n_reads_checked = n_reads
            self.source.check_unchanged()

    def warn(self, message: str, category: type[Warning]) -> None:
        """Warn once, however many passes or fits of this session find the same."""
        if message not in self._warnings:
            self._warnings.add(message)
            warn(message, category)

    def hand_over(self) -> None:
        """Leave the loaded columns to a lazy result, which has yet to read them. They go when it does."""
        self.check_unchanged()
        self._cleanup.pop_all()
