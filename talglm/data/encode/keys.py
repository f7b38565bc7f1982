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
from talglm.data.surveys.seen_values import SeenValues
from talglm.errors import DataError, SpecError
from talglm.formula.expressions.evaluator import evaluate
from talglm.formula.expressions.expression import Expression
from talglm.formula.expressions.functions import hashed
from talglm.formula.expressions.levels import UNSEEN, Levels, level_values
from talglm.formula.expressions.values import spread_to_rows
from talglm.formula.spec import Spec
from talglm.kernels.sums import Sums

_JOINED_BYTES = 24 << 20  # of batches that are joined before they are split into segments
_FEW_REPEATS = 32  # of a counted row, that are drawn one by one


@dataclass(frozen=True)
class Counts:
    """The number of rows that have each distinct value. Those of several batches can be added."""

    seen: SeenValues
    table: pa.Table  # with the columns "level" and "rows"

    @classmethod
    def of(cls, name: str, values: pa.Array, frequency: Array | None = None) -> "Counts":
        """Count one batch's values, which have no nulls. `name` is for messages."""
        encoded = values.dictionary_encode()
        rows = np.bincount(encoded.indices.to_numpy(), frequency, len(encoded.dictionary)).astype(float)
        table = pa.table({"level": level_values(encoded.dictionary), "rows": rows})
        return cls(SeenValues.of(name, limits.GROUP_LEVELS, values), table)

    def __add__(self, other: "Counts") -> "Counts":
        both = pa.concat_tables([self.table, other.table]).group_by("level", use_threads=False)
        table = both.aggregate([("rows", "sum")]).select(["level", "rows_sum"])
        return Counts(self.seen + other.seen, table.rename_columns(["level", "rows"]))

    def in_order(self, kind: pa.DataType) -> tuple[Levels, Array]:
        """Return the values in the order that a factor of this type would have, and the rows of each."""
        levels = self.seen.levels(kind)
        return levels, self.table["rows"].take(pc.index_in(levels.values, self.table["level"])).to_numpy()


@dataclass(frozen=True)
class KeyCount:
    """The survey that finds a key's values, and counts the rows of each."""

    option: str  # the key's name in messages
    key: Expression
    most: int  # values that it may have
    spec: Spec  # for its filter
    types: Types

    def add(self, place: str, batch: pa.RecordBatch, sums: Sums) -> None:
        """Add one batch's counts to the sums, as "counts" and "missing"."""
        batch = filtered(self.spec, batch)
        values = evaluate(self.key, batch)
        values = values.filter(pc.invert(values.is_null(nan_is_null=True)))
        sums.add("missing", batch.num_rows - len(values))
        if len(values):
            sums.add("counts", Counts.of(str(self.key), values))
            check_keys(self.option, self.key, self.most, len(sums["counts"].seen.parts[0]))


def check_keys(option: str, key: Expression, most: int, count: int) -> None:
    """Refuse a key whose `count` of values is more than `most`."""
    if count > most:
        raise SpecError(f"{option}={key.as_typed!r} has more than {most:,} values. Merge some of them.")


@dataclass(frozen=True)
class Key:
    """An expression that divides the rows, and the values that it takes."""

    expression: Expression
    levels: Levels

    def numbers(self, batch: pa.RecordBatch) -> Array:
        """Return each row's level number, or UNSEEN if its value is missing or is no level."""
        encoded = evaluate(self.expression, batch).dictionary_encode()
        return spread_to_rows(self.levels.numbers(encoded.dictionary).astype(np.int16), encoded, UNSEEN)


@dataclass(frozen=True)
class Segment:
    """The rows that have one value of a key, and that get a model of their own."""

    key: Key
    number: int  # of its level
    n_rows: int


class Split:
    """A batch that is sorted by its key once, so that each segment's rows are a slice of it."""

    def __init__(self, batch: pa.RecordBatch, key: Key | None) -> None:
        self._batch = batch
        self._key = key
        self.n_rows = batch.num_rows

    @cached_property
    def _sorted(self) -> tuple[pa.RecordBatch, Array]:
        """The rows in the order of their segments, and where each segment begins."""
        assert self._key
        order, bounds = grouped(self._key.numbers(self._batch), len(self._key.levels))
        return self._batch.take(order), bounds

    def of(self, segment: Segment | None) -> pa.RecordBatch:
        """Return the rows of a segment, or all the rows if there is none."""
        if segment is None:
            return self._batch
        batch, bounds = self._sorted
        return batch[bounds[segment.number] : bounds[segment.number + 1]]


def splits(chunk: Chunk, types: Types, key: Key | None) -> Iterator[tuple[str, Split]]:
    """Yield a chunk's batches, ready to be divided by the key, each after its place for messages.

    With a key, a file's batches are joined first: a segment's few rows cost mostly Python's overhead.
    """
    for place, batches in groupby(chunk.batches(types), itemgetter(0)):
        waiting: list[pa.RecordBatch] = []
        for _, batch in batches:
            waiting.append(batch)
            if key is None or 8 * len(types) * sum(map(len, waiting)) >= _JOINED_BYTES:
                yield place, Split(_take_joined(waiting), key)
        if waiting:
            yield place, Split(_take_joined(waiting), key)


def _take_joined(waiting: list[pa.RecordBatch]) -> pa.RecordBatch:
    """Return the batches as one, and empty the list, so that their memory can be freed."""
    batches = waiting.copy()
    waiting.clear()
    if len(batches) == 1:
        return batches[0]
    columns = []
    for parts in zip(*(batch.columns for batch in batches), strict=True):
        if len({part.type for part in parts}) > 1:  # text may be a dictionary in only some batches
            parts = tuple(part.dictionary_encode() for part in parts)
        columns.append(pa.concat_arrays(parts))
    return pa.RecordBatch.from_arrays(columns, batches[0].schema.names)


def grouped(numbers: Array, count: int) -> tuple[Array, Array]:
    """Return the rows in the order of their numbers, and the `count + 1` bounds between the numbers.

    The rows with the number k are `order[bounds[k] : bounds[k + 1]]`. A negative number is in no group.
    """
    order = np.argsort(numbers.astype(np.int16), kind="stable")  # a radix sort
    return order, np.searchsorted(numbers[order], np.arange(count + 1))


@dataclass(frozen=True)
class Folds:
    """The rule that gives each row its fold of a cross-validation.

    A key names the folds. Or else a hash draws them, from `together` or from each row's place in the data.
    """

    count: int
    named: Key | None = None
    together: Expression | None = None  # rows with one value of it stay in one fold
    seed: int = 0

    @property
    def expression(self) -> Expression | None:
        """The expression that decides a row's fold, if any does."""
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
        """Return each row's fold. `places` are the rows' numbers in the whole data."""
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
        shares = np.zeros((self.count, len(counts)))
        left = counts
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
        constants = [pa.repeat(pa.scalar(number), len(key)) for number in (self.seed % 2**63, *draw)]
        return np.asarray(hashed([key, *constants]).fill_null(-1.0).to_numpy())


def _binomial(uniform: Array, trials: Array, chance: float) -> Array:
    """Return binomial draws, by the normal quantile with Cornish and Fisher's term for the skew.

    The exact quantile would cost many times what the rest of a pass does.
    """
    z = special.ndtri(np.maximum(uniform, TINY))
    draws = trials * chance + z * np.sqrt(trials * chance * (1 - chance)) + (1 - 2 * chance) * (z**2 - 1) / 6
    return np.asarray(np.clip(np.round(draws), 0, trials))
