"""How each database spells the operations on which they differ.

A template is SQL of that dialect, whose names of columns stand for operands. sqlglot reads and rewrites it,
which respells types and common functions. `native.F(x)` keeps a function that it would turn into another.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

_POSTGRES_NAME_BYTES = 63
_MOST_CHARACTERS = 1_000_000  # where a query is limited, or where repeats could grow without bound


class Steps(NamedTuple):
    """How one expression computes values in steps, each of which reads the last as `talglm_step`.

    These are formats of text, and not templates.
    """

    item: str  # one named value of a step
    first: str
    later: str
    result: str


@dataclass(frozen=True, kw_only=True)
class Dialect:
    """One database's SQL. Each default suits most of them."""

    name: str  # as sqlglot knows it
    steps: Steps | None  # without them, a value is written out wherever it is used
    subqueries_in_steps: Literal["any", "first", "none"] = "any"  # which of them may have one
    most_nesting: int = 40  # of brackets, calls and CASEs
    most_characters: float = float("inf")
    fold_name: Callable[[str], object] = str.lower  # two columns with the same result are one
    quotes_names_as: str = ""  # another dialect, whose quotes are safer

    # Numbers
    double: str = "{}"  # the format of a constant, which has an exponent
    infinity: str = "CAST('Infinity' AS DOUBLE)"
    reads_doubles_exactly: bool = True
    is_strict: bool = False  # whether overflow or underflow may fail the query
    is_number: str = ""  # a further test of a column, if any column may hold anything
    without_nan: str = "CASE WHEN x <> CAST('NaN' AS DOUBLE) THEN x END"
    floor: str = "FLOOR(x)"
    remainder: str = "a % b"  # C's fmod, if it has that
    whole_remainder: str = "a % b"  # as in C, but exact for integers beyond 2⁵³
    whole_quotient: str = "a / b"  # of an integer by one that divides it
    exact_logarithms: tuple[int, ...] = ()  # the bases whose own function is exact at their powers

    # Text
    unwritable: str = "\0"  # a pattern of the characters that a quoted text cannot hold
    character: str = "CHR({})"  # the format of one of those, by its code, if the database can hold it
    in_code_order: str = "x"  # a text, as it must be compared
    whole_as_text: str = "CAST(TRY_CAST(x AS DECIMAL(38, 0)) AS TEXT)"
    failure: str = "CAST(message AS DOUBLE)"

    # The number for a `key` in an object of JSON. With a `bucket`, the JSON is a list of small objects.
    lookup: str
    bucket: str = ""  # the first seven hexadecimal digits of the key's MD5, as an integer
    key_constraint: str = ""  # of a lookup table's column of keys

    # Times. A clock is a timestamp without a zone, and an instant is one with a zone.
    clock: str = "CAST(t AS TIMESTAMP)"
    clock_microseconds: str
    instant_microseconds: str
    clock_in_zone: str
    knows_zones: bool = True  # otherwise `clock_in_zone` is for UTC alone
    later_clock: str
    date_part: Callable[[str], str] = "EXTRACT({} FROM t)".format
    weekday: str = "EXTRACT(ISODOW FROM t) - 1"

    def with_subqueries(self) -> "Dialect":
        """Return the dialect as it must be written in an expression that reads tables."""
        if self.subqueries_in_steps == "none":
            return replace(self, steps=None, most_characters=_MOST_CHARACTERS)
        return self


DUCKDB = Dialect(
    name="duckdb",
    # A subquery would be run as a join, which changes the order of the rows.
    steps=Steps(
        item="{name} := {value}",
        first="[STRUCT_PACK({items})]",
        later="LIST_TRANSFORM({earlier}, LAMBDA talglm_step: STRUCT_PACK({items}))",
        result="LIST_TRANSFORM({earlier}, LAMBDA talglm_step: {result})[1]",
    ),
    subqueries_in_steps="first",
    whole_quotient="a // b",
    exact_logarithms=(2, 10),
    whole_as_text="CAST(TRY_CAST(x AS HUGEINT) AS TEXT)",
    failure="ERROR(message)",
    lookup="CAST(CAST(json AS JSON) AS MAP(TEXT, DOUBLE)[])[bucket + 1][key]",
    bucket="CAST('0x' || LEFT(MD5(key), 7) AS INTEGER)",
    clock_microseconds="EPOCH_US(t)",
    instant_microseconds="EPOCH_US(t)",
    clock_in_zone="native.TIMEZONE(zone, CAST(t AS TIMESTAMPTZ))",
    later_clock="t + TO_SECONDS(seconds)",
)

POSTGRES = Dialect(
    name="postgres",
    # OFFSET 0 keeps the planner from writing the values out again.
    steps=Steps(
        item="{value} AS {name}",
        first="(SELECT {items} OFFSET 0) AS talglm_step",
        later="(SELECT {items} FROM {earlier} OFFSET 0) AS talglm_step",
        result="(SELECT {result} FROM {earlier})",
    ),
    fold_name=lambda name: name.encode()[:_POSTGRES_NAME_BYTES],
    double="{}::float8",
    infinity="'Infinity'::float8",
    is_strict=True,
    remainder="",
    whole_remainder="CAST(a AS NUMERIC) % b",
    whole_quotient="DIV(CAST(a AS NUMERIC), b)",
    exact_logarithms=(10,),
    character="",
    in_code_order='x COLLATE "C"',
    # A double keeps only 15 digits as a NUMERIC, and a BIGINT may overflow.
    whole_as_text=(
        "CASE WHEN x BETWEEN -9e18 AND 9e18 THEN CAST(CAST(x AS BIGINT) AS TEXT) "
        "ELSE CAST(ROUND(CAST(x AS NUMERIC)) AS TEXT) END"
    ),
    lookup="CAST(CAST(json AS JSONB) ->> key AS DOUBLE)",
    key_constraint=" PRIMARY KEY",
    clock="CASE WHEN ISFINITE(CAST(t AS TIMESTAMP)) THEN CAST(t AS TIMESTAMP) END",
    clock_microseconds="CAST(EXTRACT(EPOCH FROM t) * 1000000 AS BIGINT)",
    instant_microseconds="CASE WHEN ISFINITE(t) THEN CAST(EXTRACT(EPOCH FROM t) * 1000000 AS BIGINT) END",
    clock_in_zone="native.TIMEZONE(zone, CAST(t AS TIMESTAMPTZ))",
    later_clock="t + seconds * INTERVAL '1 SECOND'",
)

# SQLite's times are ISO text. Its functions would round a second's fraction, so they are not shown it.
_SQLITE_SECONDS = "SUBSTR(t, 1, 19) || native.LTRIM(SUBSTR(t, 20), '.0123456789')"
_SQLITE_MICROSECONDS = (
    f"CAST(native.STRFTIME('%s', {_SQLITE_SECONDS}) AS INTEGER) * 1000000 + CASE WHEN SUBSTR(t, 20, 1) = '.' "
    "THEN CAST(CAST(SUBSTR(t, 20, 7) AS REAL) * 1000000 + 0.5 AS INTEGER) ELSE 0 END"
)


def _sqlite_date_part(part: str) -> str:
    """Return the template of a part of a date, which SQLite gives as text."""
    if part == "quarter":
        return f"({_sqlite_date_part('month')} + 2) / 3"
    letter = {"year": "Y", "month": "m", "day": "d", "hour": "H", "minute": "M"}[part]
    return f"CAST(native.STRFTIME('%{letter}', {_SQLITE_SECONDS}) AS INTEGER)"


SQLITE = Dialect(
    name="sqlite",
    # The parser's stack has only 100 places, so the steps are not nested. OFFSET keeps them apart.
    steps=Steps(
        item="{value} AS {name}",
        first="talglm_step_1 AS (SELECT {items})",
        later=(
            "{earlier}, talglm_step_{number} AS "
            "(SELECT {items} FROM talglm_step_{previous} AS talglm_step LIMIT 1 OFFSET 0)"
        ),
        result="(WITH {earlier} SELECT {result} FROM talglm_step_{previous} AS talglm_step)",
    ),
    most_nesting=10,
    quotes_names_as="mysql",  # in double quotes, a name that is no column would be read as text
    infinity="9e999",
    reads_doubles_exactly=False,
    is_number="TYPEOF(x) IN ('integer', 'real', 'null')",
    without_nan="x",
    remainder="native.MOD(a, b)",
    whole_remainder="CASE WHEN TYPEOF(a) = 'integer' THEN a % b ELSE native.MOD(a, b) END",
    character="CHAR({})",
    whole_as_text="CASE WHEN x = CAST(x AS INTEGER) THEN CAST(CAST(x AS INTEGER) AS TEXT) END",
    failure="native.JSON_EXTRACT('{}', message)",
    # SQLite builds an index of these rows, once.
    lookup=(
        "(WITH talglm_levels AS MATERIALIZED (SELECT j.key AS talglm_key, j.value AS talglm_value "
        "FROM JSON_EACH(json) AS j) SELECT l.talglm_value FROM talglm_levels AS l WHERE l.talglm_key = key)"
    ),
    key_constraint=" PRIMARY KEY",
    clock="t",
    clock_microseconds=_SQLITE_MICROSECONDS,
    instant_microseconds=_SQLITE_MICROSECONDS,
    clock_in_zone="t",
    knows_zones=False,
    later_clock=f"native.DATETIME({_SQLITE_SECONDS}, seconds || ' seconds')",
    date_part=_sqlite_date_part,
    weekday=f"(CAST(native.STRFTIME('%w', {_SQLITE_SECONDS}) AS INTEGER) + 6) % 7",
)

SPARK = Dialect(
    name="spark",
    steps=Steps(
        item="{value} AS {name}",
        first="ARRAY(STRUCT({items}))",
        later="TRANSFORM({earlier}, talglm_step -> STRUCT({items}))",
        result="TRANSFORM({earlier}, talglm_step -> {result})[0]",
    ),
    subqueries_in_steps="none",
    floor="CASE WHEN ABS(x) < 9e15 THEN CAST(FLOOR(x) AS DOUBLE) ELSE x END",  # its FLOOR is a BIGINT
    whole_quotient="CAST(a AS DECIMAL(20, 0)) / b",
    exact_logarithms=(10,),
    unwritable=r"\x00|\$(?=\{)",  # it replaces ${name} by a setting, even in quotes
    failure="RAISE_ERROR(message)",
    lookup="TRY_ELEMENT_AT(FROM_JSON(json, 'ARRAY<MAP<STRING, DOUBLE>>')[bucket], key)",
    bucket="CAST(CONV(LEFT(MD5(key), 7), 16, 10) AS INT)",
    clock="CAST(t AS TIMESTAMP_NTZ)",
    clock_microseconds="native.TIMESTAMPDIFF(native.MICROSECOND, CAST('1970-01-01' AS TIMESTAMP_NTZ), t)",
    instant_microseconds="UNIX_MICROS(t)",
    clock_in_zone=(
        "CONVERT_TIMEZONE('UTC', zone, CAST('1970-01-01' AS TIMESTAMP_NTZ) "
        "+ native.MAKE_DT_INTERVAL(0, 0, 0, 0.000001) * UNIX_MICROS(t))"
    ),
    later_clock="t + seconds * INTERVAL '1' SECOND",
    weekday="native.WEEKDAY(t)",
)

SNOWFLAKE = Dialect(
    name="snowflake",
    steps=None,
    most_characters=_MOST_CHARACTERS,
    fold_name=str,
    double="{}::FLOAT",
    infinity="'inf'::FLOAT",
    is_strict=True,
    remainder="",
    whole_as_text="CASE WHEN ABS(x) < 1e37 THEN CAST(CAST(x AS DECIMAL(38, 0)) AS TEXT) END",
    lookup="CAST(GET(PARSE_JSON(json), key) AS DOUBLE)",
    clock="CAST(t AS TIMESTAMP_NTZ)",
    clock_microseconds="native.DATE_PART('epoch_microsecond', t)",
    instant_microseconds="native.DATE_PART('epoch_microsecond', t)",
    clock_in_zone="CAST(CONVERT_TIMEZONE(zone, t) AS TIMESTAMP_NTZ)",
    later_clock="DATEADD(SECOND, seconds, t)",
    weekday="DAYOFWEEKISO(t) - 1",
)

BIGQUERY = Dialect(
    name="bigquery",
    steps=Steps(
        item="{value} AS {name}",
        first="(SELECT {items}) AS talglm_step",
        later="(SELECT {items} FROM {earlier}) AS talglm_step",
        result="(SELECT {result} FROM {earlier})",
    ),
    most_characters=_MOST_CHARACTERS,
    infinity="CAST('inf' AS FLOAT64)",
    is_strict=True,
    without_nan="CASE WHEN NOT IS_NAN(x) THEN x END",
    remainder="",
    whole_quotient="DIV(a, b)",
    whole_as_text="CAST(SAFE_CAST(x AS BIGNUMERIC) AS STRING)",
    failure="ERROR(message)",
    lookup="FLOAT64(PARSE_JSON(json, wide_number_mode => 'round')[key])",
    clock="CAST(t AS DATETIME)",
    clock_microseconds="UNIX_MICROS(TIMESTAMP(t, 'UTC'))",
    instant_microseconds="UNIX_MICROS(t)",
    clock_in_zone="DATETIME(t, zone)",
    later_clock="DATETIME_ADD(t, INTERVAL (seconds) SECOND)",
    weekday="MOD(EXTRACT(DAYOFWEEK FROM t) + 5, 7)",
)

DIALECTS = {dialect.name: dialect for dialect in (DUCKDB, POSTGRES, SQLITE, SPARK, SNOWFLAKE, BIGQUERY)}
