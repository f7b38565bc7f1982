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
    """One model's way to the data. `Session.reader` makes one."""

    source: Source
    spec: Spec
    runner: Runner
    segment: Segment | None = None
    folds: Folds | None = None
    history: list[Read] = field(default_factory=list)

    def surveys(self, family: Family) -> Surveys[Encoding]:
        """Find the knots and the levels, and with them the model's columns."""
        types = self.source.types(self.spec.columns)
        LevelScan(self.spec, family, types).factors  # noqa: B018  It checks the types, before any read
        scan = LevelScan((yield from learn(self.spec, types, self._is_large)), family, types)
        encoding = scan.encoding((yield scan) if scan.is_needed else Sums())
        for name, levels in {**encoding.factors, **encoding.group_levels}.items():
            if self.source.has_typed_labels and (doubt := alike_labels(name, levels)):
                warn(doubt, DataWarning)
        return encoding

    def surveyed(self, surveys: Surveys[T]) -> T:
        (outcome,) = survey(self.source, self.runner, [(surveys, self.segment, self.history)])
        if isinstance(outcome, TalglmError):
            raise outcome
        return outcome

    def scan_levels(self, family: Family) -> Encoding:
        return self.surveyed(self.surveys(family))

    def count_keys(self, option: str, key: Expression, most: int) -> tuple[Key, Array, int]:
        """The key with its levels, the rows of each, and the rows that have none. The filter applies."""
        condition = self.spec.roles.get("filter")
        types = self.source.types([*key.columns, *(condition.columns if condition else ())])
        check_key(option, key, empty_batch(types))
        kind = evaluate(key, empty_batch(types)).type

        def surveys() -> Surveys[Sums]:
            return (yield KeyCount(option, key, most, self.spec, types))

        if "counts" not in (sums := self.surveyed(surveys())):
            raise no_rows(self.spec, [str(key)])
        levels, rows = sums["counts"].in_order(kind)
        check_keys(option, key, most, len(levels))
        return Key(key, levels), rows, sums["missing"]

    @property
    def _is_large(self) -> bool:
        return self.source.n_rows is None or not is_small(self.source.n_rows, 0)

    def encoder(self, encoding: Encoding, family: Family) -> Encoder:
        of_folds = self.folds.expression.columns if self.folds and self.folds.expression else ()
        types = self.source.types([*encoding.spec.columns, *of_folds])
        unseen = "nan" if encoding.absorption else "raise"  # which leaves out the levels that were dropped
        return Encoder(
            encoding, family, types, unseen, compiled=self._is_large, segment=self.segment, folds=self.folds
        )


def with_levels_used(work: Callable[[Encoding], T], encoding: Encoding) -> T:
    """Do the work, and do it again without any levels that its first pass finds only in dropped rows."""
    while True:
        try:
            return work(encoding)
        except LevelsVanishedError as vanished:
            encoding = vanished.encoding
