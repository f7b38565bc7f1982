"""Keys that divide the rows: into segments that each get a model, or into the folds of a cross-validation."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from operator import itemgetter

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import special

from talglm import limits
from talglm._types import TINY, Array
from talglm.data.encode.row_filter import filtered
from talglm.data.source import Chunk, Types
from talglm.data.surveys.level_scan import Found
from talglm.errors import DataError, SpecError
from talglm.formula.expressions.evaluator import evaluate
from talglm.formula.expressions.expression import Expression
from talglm.formula.expressions.functions import hashed
from talglm.formula.expressions.levels import UNSEEN, Levels, level_values
from talglm.formula.spec import Spec
from talglm.kernels.sums import Sums

_JOINED_BYTES = 24 << 20
_FEW_REPEATS = 32  # of a counted row, that are drawn one by one


@dataclass(frozen=True)
class Counts:
    """The rows of each distinct value."""

    found: Found
    table: pa.Table

    @classmethod
    def of(cls, name: str, values: pa.Array, frequency: Array | None = None) -> "Counts":
        encoded = values.dictionary_encode()
        rows = np.bincount(encoded.indices.to_numpy(), frequency, len(encoded.dictionary)).astype(float)
        table = pa.table({"level": level_values(encoded.dictionary), "rows": rows})
        return cls(Found.of(name, limits.GROUP_LEVELS, values), table)

    def __add__(self, other: "Counts") -> "Counts":
        both = pa.concat_tables([self.table, other.table]).group_by("level", use_threads=False)
        table = both.aggregate([("rows", "sum")]).select(["level", "rows_sum"])
        return Counts(self.found + other.found, table.rename_columns(["level", "rows"]))

    def in_order(self, kind: pa.DataType) -> tuple[Levels, Array]:
        """As a factor of that type would have them."""
        levels = self.found.levels(kind)
        return levels, self.table["rows"].take(pc.index_in(levels.values, self.table["level"])).to_numpy()


@dataclass(frozen=True)
class KeyCount:
    """The survey of a key."""

    option: str
    key: Expression
    most: int
    spec: Spec  # for its filter
    types: Types

    def add(self, place: str, batch: pa.RecordBatch, sums: Sums) -> None:
        values = evaluate(self.key, batch := filtered(self.spec, batch))
        values = values.filter(pc.invert(values.is_null(nan_is_null=True)))
        sums.add("missing", batch.num_rows - len(values))
        if len(values):
            sums.add("counts", Counts.of(str(self.key), values))
            check_keys(self.option, self.key, self.most, len(sums["counts"].found.parts[0]))


def check_keys(option: str, key: Expression, most: int, count: int) -> None:
    if count > most:
        raise SpecError(f"{option}={key.as_typed!r} has more than {most:,} values. Merge some of them.")


@dataclass(frozen=True)
class Key:
    expression: Expression
    levels: Levels

    def numbers(self, batch: pa.RecordBatch) -> Array:
        """Each row's level, or UNSEEN."""
        encoded = evaluate(self.expression, batch).dictionary_encode()
        numbers = np.append(self.levels.numbers(encoded.dictionary), UNSEEN).astype(np.int16)
        return np.asarray(numbers.take(encoded.indices.cast(pa.int32()).fill_null(-1).to_numpy()))


@dataclass(frozen=True)
class Segment:
    key: Key
    number: int  # of its level
    n_rows: int


class Split:
    """A batch, put in the order of its segments once for all of them. They have one key."""

    def __init__(self, batch: pa.RecordBatch, key: Key | None) -> None:
        self._batch, self._key, self.n_rows = batch, key, batch.num_rows

    @cached_property
    def _sorted(self) -> tuple[pa.RecordBatch, Array]:
        assert self._key
        order, bounds = grouped(self._key.numbers(self._batch), len(self._key.levels))
        return self._batch.take(order), bounds

    def of(self, segment: Segment | None) -> pa.RecordBatch:
        if segment is None:
            return self._batch
        batch, bounds = self._sorted
        return batch[bounds[segment.number] : bounds[segment.number + 1]]


def splits(chunk: Chunk, types: Types, key: Key | None) -> Iterator[tuple[str, Split]]:
    """With a key, a file's batches are joined first: a segment's few rows cost mostly Python's overhead."""
    for place, batches in groupby(chunk.batches(types), itemgetter(0)):
        held: list[pa.RecordBatch] = []
        for _, batch in batches:
            held.append(batch)
            if key is None or 8 * len(types) * sum(map(len, held)) >= _JOINED_BYTES:
                yield place, Split(_joined(held), key)
        if held:
            yield place, Split(_joined(held), key)


def _joined(held: list[pa.RecordBatch]) -> pa.RecordBatch:
    """Empties the list. Text may be a dictionary in one batch and not in the next."""
    batches, held[:] = held[:], []
    if len(batches) == 1:
        return batches[0]
    columns = zip(*(batch.columns for batch in batches), strict=True)
    alike = (
        [part.dictionary_encode() for part in parts] if len({p.type for p in parts}) > 1 else parts
        for parts in columns
    )
    return pa.RecordBatch.from_arrays([pa.concat_arrays(parts) for parts in alike], batches[0].schema.names)


def grouped(numbers: Array, count: int) -> tuple[Array, Array]:
    """The rows in the order of their numbers, and where each of the numbers from zero begins."""
    order = np.argsort(numbers.astype(np.int16), kind="stable")  # a radix sort
    return order, np.searchsorted(numbers[order], np.arange(count + 1))


@dataclass(frozen=True)
class Folds:
    """Named by a key; or else drawn by a hash, of `together` or of each row's place in the data."""

    count: int
    named: Key | None = None
    together: Expression | None = None
    seed: int = 0

    @property
    def expression(self) -> Expression | None:
        return self.named.expression if self.named else self.together

    @property
    def is_by_row(self) -> bool:
        """Whether each row is drawn by itself, as each repeat of a counted row then is."""
        return self.expression is None

    @property
    def names(self) -> list[str]:
        """What messages call each fold."""
        if self.named:
            return [f"the fold {label!r}" for label in self.named.levels.labels]
        return [f"fold {number + 1} of {self.count}" for number in range(self.count)]

    def numbers(self, batch: pa.RecordBatch, places: Array) -> Array:
        """Return each row's fold."""
        if self.named:
            numbers = self.named.numbers(batch)
        elif self.together:
            numbers = self._drawn(evaluate(self.together, batch))
        else:
            numbers = self.of_places(places)
        if (numbers < 0).any():
            raise DataError(f"{self.expression} has missing values, so some rows have no fold. Use fillna().")
        return numbers

    def of_places(self, places: Array) -> Array:
        """Return the folds of the rows at these places in the data, where no key decides."""
        return self._drawn(pa.array(places))

    def shares(self, places: Array, counts: Array) -> Array:
        """Return how much of each row's count falls in each fold, as an array of folds by rows.

        Each repeat gets a fold of its own, so the shares are multinomial. The first repeat goes where a row
        without a count would, and takes any fraction with it.
        """
        shares = np.zeros((self.count, len(counts)))
        further = np.maximum(np.floor(counts) - 1, 0)
        shares[self.of_places(places), np.arange(len(counts))] = counts - further

        rows = np.flatnonzero(further <= _FEW_REPEATS)
        for repeat in range(_FEW_REPEATS):
            rows = rows[further[rows] > repeat]
            if len(rows):
                shares[self._drawn(pa.array(places[rows]), repeat), rows] += 1

        rows = np.flatnonzero(further > _FEW_REPEATS)
        if len(rows):
            shares[:, rows] += self._multinomial(places[rows], further[rows])
        return shares

    def _multinomial(self, places: Array, counts: Array) -> Array:
        """Return shares of large counts. Each fold takes a binomial part of what the earlier ones left."""
        shares, left = np.zeros((self.count, len(counts))), counts
        for fold in range(self.count - 1):
            shares[fold] = _binomial(self._uniform(pa.array(places), fold), left, 1 / (self.count - fold))
            left = left - shares[fold]
        shares[-1] = left
        return shares

    def _drawn(self, key: pa.Array, *draw: int) -> Array:
        """Return a fold for each key, which is negative for a missing one."""
        return np.asarray(np.floor(self.count * self._uniform(key, *draw)), np.int16)

    def _uniform(self, key: pa.Array, *draw: int) -> Array:
        """Return a number in [0, 1) for each key, or −1 for a missing one. Each `draw` gives others."""
        constants = [pa.repeat(pa.scalar(each), len(key)) for each in (self.seed % 2**63, *draw)]
        return np.asarray(hashed([key, *constants]).fill_null(-1.0).to_numpy())


def _binomial(uniform: Array, trials: Array, chance: float) -> Array:
    """Return binomial draws, by the normal quantile with Cornish and Fisher's term for the skew.

    The exact quantile would cost many times what the rest of a pass does.
    """
    z = special.ndtri(np.maximum(uniform, TINY))
    draws = trials * chance + z * np.sqrt(trials * chance * (1 - chance)) + (1 - 2 * chance) * (z**2 - 1) / 6
    return np.asarray(np.clip(np.round(draws), 0, trials))
