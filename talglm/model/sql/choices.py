"""Ways to choose one of many values: by an interval, by a few levels in a CASE, or by many in a lookup."""

import hashlib
import itertools
import json
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from talglm.model.sql.dialects import Dialect
from talglm.model.sql.spelling import spelt_constant, spelt_table, spelt_type
from talglm.model.sql.values import NULL, Value, cases, chained, constant, is_present, sealed, sql

MOST_IN_CASE = 100
"""A CASE tries its levels one by one, so more than these are looked up."""

_MOST_IN_TURN = 12  # intervals that are tried one by one; more are first split into this many runs
_KEYS_PER_BUCKET = 4
_BUCKET_DIGITS = 7  # hexadecimal, which fit a 32-bit integer
_NAME_DIGITS = 12  # hexadecimal, of the hash that ends a table's name
_ROWS_PER_INSERT = 5000
_SEPARATORS = ":|/~"


def by_interval(x: Value, passes: Sequence[Value], values: Sequence[Value]) -> Value:
    """Return the first value whose test passes, or else the last value; or NULL if x is.

    The tests compare x with rising edges, so there is one fewer of them than of values.
    """
    branches = list(zip([*passes, is_present(x)], values, strict=True))
    while len(branches) > _MOST_IN_TURN:
        runs = [branches[start : start + _MOST_IN_TURN] for start in range(0, len(branches), _MOST_IN_TURN)]
        branches = [(run[-1][0], cases(*run[:-1], otherwise=run[-1][1])) for run in runs]
    return cases(*branches[:-1]) if branches[-1][1] is NULL else cases(*branches)


class Key(NamedTuple):
    """A text or a whole number of each row, and what it is for each of some levels."""

    value: Value
    levels: Sequence[Any]  # all str, or all int
    is_required: bool  # it is NULL in no row that gets a prediction


@dataclass(frozen=True)
class Lookups:
    """Finds the values of levels. It keeps the statements that make any tables that it has referred to."""

    dialect: Dialect
    prefix: str | None  # of the tables' names; without one, the levels are written into the expression
    tables: dict[str, list[str]] = field(default_factory=dict)

    def by_level(self, keys: Sequence[Key], values: Sequence[Value], otherwise: Value) -> Value:
        """Return the value of the level that all the keys match, or `otherwise`; or NULL if a key is."""
        levels = dict(zip(zip(*(key.levels for key in keys), strict=True), values, strict=True))
        listed = {level: value.constant for level, value in levels.items() if self._can_list(level, value)}
        found = otherwise
        if len(listed) > MOST_IN_CASE:
            found = self._looked_up(keys, listed).reaching(max(value.reach for value in values))
            found = found if otherwise is NULL else sql("COALESCE(a, b)", a=found, b=otherwise)
            levels = {level: value for level, value in levels.items() if level not in listed}
        found = _by_case(keys, levels, found)
        may_be_null = [is_present(key.value) for key in keys if not key.is_required]
        return cases((chained("AND", may_be_null), found)) if may_be_null and otherwise is not NULL else found

    def _can_list(self, level: tuple[Any, ...], value: Value) -> bool:
        """Return whether a lookup can hold this level and its value."""
        texts = (part for part in level if isinstance(part, str))
        is_unwritable = any(re.search(self.dialect.unwritable, text) for text in texts)
        return isinstance(value.constant, float) and not is_unwritable

    def _looked_up(self, keys: Sequence[Key], numbers: dict[tuple[Any, ...], float]) -> Value:
        """Return the number for the row's keys, which are joined into one text, or NULL if there is none."""
        separator = _separator(numbers)
        by_text = {separator.join(map(str, level)): number for level, number in numbers.items()}
        parts = [part for key in keys for part in (constant(separator), self._as_text(key))]
        text = chained("||", parts[1:])
        if self.prefix is not None:
            table = self._table(by_text)
            rows = f"{table} AS talglm_step WHERE talglm_step.talglm_key = key"
            query = f"(SELECT MAX(talglm_step.talglm_value) FROM {rows})"
            return replace(sql(query, key=sealed(text)), is_subquery=True)
        if not self.dialect.bucket:
            return sql(self.dialect.lookup, json=_as_json(by_text), key=text)
        # These databases search a map from its start, so each map is kept short.
        buckets: list[dict[str, float]] = [{} for _ in range(len(by_text) // _KEYS_PER_BUCKET)]
        for label, number in by_text.items():
            digits = hashlib.md5(label.encode(), usedforsecurity=False).hexdigest()[:_BUCKET_DIGITS]
            buckets[int(digits, 16) % len(buckets)][label] = number
        bucket = sql("a % b", a=sql(self.dialect.bucket, key=text), b=len(buckets))
        return sql(self.dialect.lookup, json=_as_json(buckets), bucket=bucket, key=text)

    def _as_text(self, key: Key) -> Value:
        """Return a key as Python would print it, whichever type of number the column has."""
        if isinstance(key.levels[0], str):
            return key.value
        is_whole = sql("CAST(x AS DOUBLE) = FLOOR(CAST(x AS DOUBLE))", x=key.value)
        return cases((is_whole, sql(self.dialect.whole_as_text, x=key.value)))

    def _table(self, numbers: dict[str, float]) -> str:
        """Return the name of a table of these numbers. It ends with their hash, so it is never stale."""
        dialect = self.dialect
        digest = hashlib.sha256(_as_json(numbers).encode()).hexdigest()[:_NAME_DIGITS]
        name = spelt_table(str(self.prefix), f"_{digest}", dialect)
        key_type = spelt_type("TEXT", dialect) + dialect.key_constraint
        rows = [
            f"({spelt_constant(key, dialect)}, {spelt_constant(number, dialect)})"
            for key, number in numbers.items()
        ]
        self.tables[name] = [
            f"DROP TABLE IF EXISTS {name}",
            f"CREATE TABLE {name} (talglm_key {key_type}, talglm_value {spelt_type('DOUBLE', dialect)})",
        ]
        for start in range(0, len(rows), _ROWS_PER_INSERT):
            values = ",\n".join(rows[start : start + _ROWS_PER_INSERT])
            self.tables[name].append(f"INSERT INTO {name} VALUES\n{values}")
        return name


def _by_case(keys: Sequence[Key], values: dict[tuple[Any, ...], Value], otherwise: Value) -> Value:
    """Return a CASE of the first key, whose results are CASEs of the other keys."""
    first, *others = keys
    by_first: dict[Any, dict[tuple[Any, ...], Value]] = {}
    for level, value in values.items():
        by_first.setdefault(level[0], {})[level[1:]] = value
    branches = [
        (level, _by_case(others, inner, otherwise) if others else inner[()])
        for level, inner in by_first.items()
    ]
    return cases(*branches, otherwise=otherwise, of=first.value)


def _separator(levels: dict[tuple[Any, ...], float]) -> str:
    """Return a character that is in no level, so that different keys never join into the same text."""
    used = set("".join(str(part) for level in levels for part in level))
    candidates = itertools.chain(_SEPARATORS, map(chr, itertools.count(ord("¡"))))
    return next(character for character in candidates if character not in used)


def _as_json(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False, separators=(",", ":"))
