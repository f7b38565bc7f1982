"""Dates and times in SQL. Nothing here depends on the time zone of the database's session."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from talglm._types import Array
from talglm.errors import SpecError
from talglm.formula.expressions.comparison import parsed_times
from talglm.formula.expressions.values import MismatchError, ticks
from talglm.model.sql.choices import by_interval
from talglm.model.sql.dialects import Dialect
from talglm.model.sql.values import NULL, Value, constant, sql

_FIXED_OFFSET = re.compile(r"UTC|[-+]\d\d:?\d\d")
_NANOSECONDS = re.compile(r"\.\d{6}0*[1-9]")
_YEARS_WITH_OFFSETS = ("1900", "2100")  # for a database that knows no zones; other years give NULL
_SECOND = 1_000_000  # in microseconds


@dataclass(frozen=True)
class Time:
    """A date or a timestamp of each row."""

    value: Value
    zone: str | None  # None for a date, and for a timestamp without one
    dialect: Dialect

    def microseconds(self) -> Value:
        """Return the whole microseconds since 1970."""
        if self.zone:
            return sql(self.dialect.instant_microseconds, t=self.value)
        return sql(self.dialect.clock_microseconds, t=sql(self.dialect.clock, t=self.value))

    def on_the_clock(self, zone: str = "") -> "Time":
        """Return what a clock shows in this zone, or else in the time's own. One without a zone stays."""
        if not self.zone:
            return self
        zone = zone or self.zone
        dialect = self.dialect
        if dialect.knows_zones and not _FIXED_OFFSET.fullmatch(zone):
            return Time(sql(dialect.clock_in_zone, t=self.value, zone=zone), None, dialect)
        # Databases disagree on the sign of a zone such as +05:30, so its seconds are added instead.
        clock = sql(dialect.clock_in_zone, t=self.value, zone="UTC")
        if zone != "UTC":
            clock = sql(dialect.later_clock, t=clock, seconds=self._offset(zone))
        return Time(clock, None, dialect)

    def _offset(self, zone: str) -> Value:
        """Return the seconds by which the zone's clocks are ahead of UTC at this instant."""
        changes, offsets = _offsets_of(zone)
        if _FIXED_OFFSET.fullmatch(zone):
            return constant(offsets[0])
        instant = self.microseconds()
        passes = [instant < change * _SECOND for change in changes]
        return by_interval(instant, passes, [NULL, *map(constant, offsets), NULL])

    def part(self, name: str, zone: str) -> Value:
        """Return one of `DATE_PARTS` as a clock in the zone shows it. Monday is the weekday 0."""
        clock = sql(self.dialect.clock, t=self.on_the_clock(zone).value)
        return sql(self.dialect.weekday if name == "weekday" else self.dialect.date_part(name), t=clock)


def microseconds_of(texts: Sequence[str], zone: str | None) -> list[int]:
    """Return the microseconds since 1970 of ISO times, which a column of this zone is to be compared with."""
    too_fine = [text for text in texts if _NANOSECONDS.search(text)]
    if too_fine:
        raise SpecError(f"SQL keeps times to the microsecond, and the model has the time {too_fine[0]!r}.")
    try:
        return list(ticks(parsed_times(pa.array(texts, pa.string()), zone)).to_pylist())
    except MismatchError as error:
        raise SpecError(f"{error} Give the column's type with types=.") from None


@lru_cache(maxsize=16)
def _offsets_of(zone: str) -> tuple[list[int], list[int]]:
    """Return the seconds since 1970 that bound the zone's spells of one offset, and each spell's offset."""

    def offsets_at(seconds: Array) -> Array:
        clocks = pc.local_timestamp(pa.array(seconds, pa.timestamp("s", zone)))
        return np.asarray(ticks(clocks).to_numpy() - seconds)

    days = np.arange(*_YEARS_WITH_OFFSETS, dtype="datetime64[D]").astype("datetime64[s]").astype(np.int64)
    has_change = np.diff(offsets_at(days)) != 0
    before, after = days[:-1][has_change], days[1:][has_change]
    while (after - before > 1).any():  # bisection
        middle = (before + after) // 2
        is_before = offsets_at(middle) == offsets_at(before)
        before, after = np.where(is_before, middle, before), np.where(is_before, after, middle)
    starts = np.append(days[0], after)
    return [*starts.tolist(), int(days[-1])], offsets_at(starts).tolist()
