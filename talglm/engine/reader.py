"""One model's way to the rows of a session: its surveys, and then its encoder."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar

from talglm._types import Array
from talglm.data.column_types import empty_batch
from talglm.data.encode.encoder import Encoder
from talglm.data.encode.keys import Folds, Key, KeyCount, Segment, check_keys
from talglm.data.source import Source, Surveys
from talglm.data.surveys.learnt_terms import learn
from talglm.data.surveys.level_scan import LevelScan
from talglm.data.surveys.suspicious_labels import alike_labels
from talglm.engine.dataset import is_small
from talglm.engine.runner import Runner
from talglm.engine.survey_reads import survey
from talglm.errors import DataWarning, TalglmError, warn
from talglm.families.base import Family
from talglm.formula.coding.encoding import Encoding
from talglm.formula.expressions.evaluator import evaluate
from talglm.formula.expressions.expression import Expression
from talglm.formula.expressions.one_sided import check_key
from talglm.formula.spec import Spec
from talglm.kernels.request import Read
from talglm.kernels.sums import Sums
from talglm.kernels.tallies import LevelsVanishedError, no_rows

T = TypeVar("T")


@dataclass(frozen=True)
class Reader:
    """Learns what one model needs to know of the data before it can be encoded. `Session.reader` makes one.

    A *survey* is a read of only a few columns, such as the one that finds a factor's levels.
    """

    source: Source
    spec: Spec
    runner: Runner
    segment: Segment | None = None  # the rows with one value of a key, if the model is for only those
    folds: Folds | None = None
    history: list[Read] = field(default_factory=list)  # the reads that this model has had a part in

    def surveys(self, family: Family) -> Surveys[Encoding]:
        """Find the knots and the levels, and with them the model's columns."""
        types = self.source.types(self.spec.columns)
        self.level_scan(self.spec, family).factors  # noqa: B018  It checks the types, before any read
        spec = yield from learn(self.spec, types, self._is_large)
        scan = self.level_scan(spec, family)
        sums = Sums()
        if scan.is_needed:
            sums = yield scan
        return self.encoding_from(scan, sums)

    def level_scan(self, spec: Spec, family: Family) -> LevelScan:
        """Return the survey of the model's levels. `spec` is its own, with whatever its terms have learnt."""
        return LevelScan(spec, family, self.source.types(spec.columns), self._is_large)

    def encoding_from(self, scan: LevelScan, sums: Sums) -> Encoding:
        """Return the encoding that the scan's sums give, and warn of levels that look mistaken."""
        encoding = scan.encoding(sums)
        if self.source.has_typed_labels:
            for name, levels in {**encoding.factors, **encoding.group_levels}.items():
                doubt = alike_labels(name, levels)
                if doubt:
                    warn(doubt, DataWarning)
        return encoding

    def surveyed(self, surveys: Surveys[T]) -> T:
        """Make the reads that the surveys ask for, for this model alone, and return their result."""
        (outcome,) = survey(self.source, self.runner, [(surveys, self.segment, self.history)])
        if isinstance(outcome, TalglmError):
            raise outcome
        return outcome

    def scan_levels(self, family: Family) -> Encoding:
        """Survey the data for this model alone, and return its encoding."""
        return self.surveyed(self.surveys(family))

    def count_keys(self, option: str, key: Expression, most: int) -> tuple[Key, Array, int]:
        """Return the key with its levels, the count of each level's rows, and that of the rows with none.

        Only rows that pass the filter count. More than `most` levels are an error, which names the `option`.
        """
        condition = self.spec.roles.get("filter")
        types = self.source.types([*key.columns, *(condition.columns if condition else ())])
        check_key(option, key, empty_batch(types))
        kind = evaluate(key, empty_batch(types)).type

        def surveys() -> Surveys[Sums]:
            return (yield KeyCount(option, key, most, self.spec, types))

        sums = self.surveyed(surveys())
        if "counts" not in sums:
            raise no_rows(self.spec, [str(key)])
        levels, rows = sums["counts"].in_order(kind)
        check_keys(option, key, most, len(levels))
        return Key(key, levels), rows, sums["missing"]

    @property
    def _is_large(self) -> bool:
        """Return whether the data may be long enough to be worth loading the compiled loops."""
        return self.source.n_rows is None or not is_small(self.source.n_rows, 0)

    def encoder(self, encoding: Encoding, family: Family) -> Encoder:
        """Return what turns a batch of this model's rows into its columns."""
        of_folds = self.folds.expression.columns if self.folds and self.folds.expression else ()
        types = self.source.types([*encoding.spec.columns, *of_folds])
        unseen = "nan" if encoding.absorption else "raise"  # which leaves out the levels that were dropped
        encoder = Encoder(
            encoding, family, types, unseen, compiled=self._is_large, segment=self.segment, folds=self.folds
        )
        return encoder.reading_packed(self.source.sparse_columns)


def with_levels_used(work: Callable[[Encoding], T], encoding: Encoding) -> T:
    """Do the work, and do it again without any levels that its first pass finds only in dropped rows."""
    while True:
        try:
            return work(encoding)
        except LevelsVanishedError as vanished:
            encoding = vanished.encoding
