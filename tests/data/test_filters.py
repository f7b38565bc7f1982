"""For any column type, writer and condition, a filter keeps the rows that DuckDB keeps."""

import datetime as dt
import random
import uuid
from dataclasses import dataclass
from decimal import Decimal

import dask
import dask.dataframe as dd
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import talglm
from talglm.data.opening import open_source
from talglm.formula.expressions.evaluator import truth
from talglm.formula.expressions.expression import Expression

pytestmark = pytest.mark.filterwarnings("ignore:.*fastparquet")

ROWS = 24
ZONE = "America/New_York"
DB = duckdb.connect(config={"threads": 1, "autoinstall_known_extensions": False})


@dataclass(frozen=True)
class Kind:
    """A type, the texts of its values, and literals that are not among them."""

    type: pa.DataType
    values: str
    others: str = ""
    sql: str = "{}"  # a literal as DuckDB needs it

    def array(self, texts):
        kind = self.type
        if kind == pa.uuid():
            return pa.array([text and uuid.UUID(text).bytes for text in texts], kind)
        if pa.types.is_dictionary(kind):
            levels = self.values.split("|")
            codes = pa.array([text and levels.index(text) for text in texts], kind.index_type)
            return pa.DictionaryArray.from_arrays(codes, pa.array(levels).cast(kind.value_type), ordered=True)
        column = pa.array(texts, pa.string())
        if getattr(kind, "tz", None):
            return pa.compute.assume_timezone(column.cast(pa.timestamp(kind.unit)), kind.tz)
        return (column.cast(pa.float64()) if kind == pa.float16() else column).cast(kind)

    def literal(self, rng):
        text = rng.choice(
            [t for t in f"{self.values}|{self.others}".split("|") if t not in ("", "NaN", "inf")]
        )
        return (f"'{text}'" if "'" in self.sql else text), self.sql.format(text)


FRACTIONS = "-0.7|-0.0|0.1|0.3|0.35|0.57|0.7|19.99|5"
TIMES = "1969-12-31 23:59:59|2024-01-31 00:00:00|2024-01-31 07:00:00|2024-01-31 08:00:00|2024-07-01 08:00:00"
OTHER_TIMES = "2024-01-31|2024-01-31T08:00|2024-01-31 07:59:59.5|2024-01-31 08:00:00.25|2024-02-01"
ZONED = "2024-01-31 13:00:00Z|2024-01-31T09:00:00+01:00"
KINDS = {
    "bool": Kind(pa.bool_(), "True|False"),
    "int8": Kind(pa.int8(), "-128|-1|0|3|127", "2.5|3.0|128|-129|-0.5|100000000000000000000"),
    "int32": Kind(pa.int32(), "-5|0|16777216|16777217", "16777216.5|4294967296"),
    "int64": Kind(
        pa.int64(),
        "-9007199254740993|0|9007199254740992|9007199254740993",
        "0.5|9007199254740992.0|9223372036854775808",
    ),
    "uint64": Kind(pa.uint64(), "0|9007199254740993|18446744073709551614|18446744073709551615", "-1|0.5"),
    "float16": Kind(pa.float16(), "-0.7|0.1|0.3|0.7|5|NaN", "0|0.2|70000"),
    "float32": Kind(pa.float32(), f"{FRACTIONS}|NaN|inf", "0|0.2|0.30001"),
    "float64": Kind(pa.float64(), f"{FRACTIONS}|NaN|inf", "0|0.0|0.2|0.3000001"),
    "cents": Kind(pa.decimal128(9, 2), FRACTIONS, "0.351|0.699|0|1000000000000"),
    "wide": Kind(pa.decimal128(38, 18), FRACTIONS, "0.351|0.7000000001|0"),
    "ids": Kind(pa.decimal128(38, 0), "1|9007199254740992|9007199254740993|100000000000000000001", "0"),
    "text": Kind(pa.string(), "a|B|b c|süd|東|10|9x", "A|b|zz", "'{}'"),
    "ordered": Kind(pa.dictionary(pa.int8(), pa.string(), True), "low|mid|high|extreme", "i", "'{}'"),
    "codes": Kind(pa.dictionary(pa.int8(), pa.int64(), True), "3|10|-2", "0|2.5"),
    "uuid": Kind(
        pa.uuid(),
        "|".join(str(uuid.UUID(hex=digit * 32)) for digit in "07af"),
        "AAAAAAAA-AAAA-AAAA-AAAA-AAAAAAAAAAAA|" + "8" * 32,
        "uuid '{}'",
    ),
    "date": Kind(pa.date32(), "1969-12-31|2024-01-31|2024-02-01|9999-12-31", OTHER_TIMES, "timestamp '{}'"),
    "ms": Kind(pa.timestamp("ms"), f"{TIMES}|2024-01-31 08:00:00.25", OTHER_TIMES, "timestamp '{}'"),
    "us": Kind(pa.timestamp("us"), f"{TIMES}|9999-12-31 00:00:00", OTHER_TIMES, "timestamp '{}'"),
    "ns": Kind(
        pa.timestamp("ns"), f"{TIMES}|2024-01-31 08:00:00.000000001", OTHER_TIMES, "timestamp_ns '{}'"
    ),
    "zoned": Kind(pa.timestamp("us", ZONE), TIMES, f"{OTHER_TIMES}|{ZONED}", "timestamptz '{}'"),
    "utc": Kind(pa.timestamp("us", "UTC"), TIMES, f"{OTHER_TIMES}|{ZONED}", "timestamptz '{}'"),
}


def condition(rng, kinds, depth=2):
    """The same condition for talglm and in SQL."""
    form = rng.choice(["plain"] * 3 + ["in", "between", "mirrored"] + ["and", "or", "not"] * depth)
    if form in ("and", "or"):
        sides = zip(condition(rng, kinds, depth - 1), condition(rng, kinds, depth - 1), strict=True)
        return tuple(f"({left}) {form} ({right})" for left, right in sides)
    if form == "not":
        return tuple(f"not ({text})" for text in condition(rng, kinds, depth - 1))
    name, op = rng.choice(list(kinds)), rng.choice(["==", "!=", "<", "<=", ">", ">="])
    (ours, theirs), (high, their_high) = kinds[name].literal(rng), kinds[name].literal(rng)
    if form == "in":
        negated = rng.choice(["", "not "])
        return (
            f"{name} {negated}in [{ours}, {high}]",
            f"{negated}({name} = {theirs} or {name} = {their_high})",
        )
    if form == "between":
        return f"{ours} <= {name} < {high}", f"{theirs} <= {name} and {name} < {their_high}"
    template = "{1} {2} {0}" if form == "mirrored" else "{0} {2} {1}"
    return template.format(name, ours, op), template.format(name, theirs, op)


def to_pandas(table):
    return table.to_pandas(types_mapper={pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}.get)


def by_pyarrow(table, path):
    path.mkdir()
    for part in range(2):
        pq.write_table(table.slice(part * ROWS // 2, ROWS // 2), path / f"{part}.parquet", row_group_size=3)


def by_duckdb(table, path):
    path.mkdir()
    for part in range(4):  # its row groups have at least 2,048 rows
        DB.from_arrow(table.slice(part * ROWS // 4, ROWS // 4)).write_parquet(str(path / f"{part}.parquet"))


def by_duckdb_hive(table, path):
    DB.from_arrow(table).write_parquet(str(path), partition_by=["a"])


def by_fastparquet(table, path):
    to_pandas(table).to_parquet(path, engine="fastparquet", row_group_offsets=3, stats=True)


# A writer either returns the data or leaves it at the path. Beside it are the kinds that it cannot hold.
NO_KEY = "uuid uint64 ids zoned float16"  # a path has no zone, and is text if it has over 18 digits
WRITERS = {
    "table": (lambda table, path: table, ""),
    "pandas": (lambda table, path: to_pandas(table), "bool uuid"),
    "polars": (lambda table, path: pl.from_arrow(table), "uuid codes"),
    "pyarrow file": (by_pyarrow, ""),
    "duckdb file": (by_duckdb, "float16 zoned"),
    "polars file": (lambda t, path: pl.from_arrow(t).write_parquet(path, row_group_size=3), "uuid codes"),
    "fastparquet file": (by_fastparquet, "bool float16 cents wide ids uuid date"),
    "pyarrow hive": (lambda table, path: pq.write_to_dataset(table, path, ["a"]), NO_KEY),
    "duckdb hive": (by_duckdb_hive, NO_KEY),
    "polars hive": (lambda t, path: pl.from_arrow(t).write_parquet(path, partition_by="a"), "uuid codes"),
}


def reference(kinds, texts):
    """The table for DuckDB. It takes NaN for a large number and not as missing, and has no float16."""
    columns = {"row": pa.array(range(ROWS))}
    for name, kind in kinds.items():
        known = [None if text == "NaN" else text for text in texts[name]]
        columns[name] = (KINDS["float64"] if kind.type == pa.float16() else kind).array(known)
    DB.sql(f"set timezone = '{ZONE if KINDS['zoned'] in kinds.values() else 'UTC'}'")
    DB.register("arrow", pa.table(columns))
    DB.sql("create or replace table reference as from arrow")


def kept(data, text, is_pruned):
    try:
        source = open_source(data, [text] if is_pruned else [])
    except talglm.DataError as error:
        assert "rules out every partition" in str(error)
        return []
    expression = Expression.of(text)
    types = source.types(["row", *expression.columns])
    batches = (batch for chunk in source.chunks(list(types)).items for _, batch in chunk.batches(types))
    return sorted(row for b in batches for row in b.filter(truth(expression, b))["row"].to_pylist())


def check(writer, kind, seed, path, n_conditions):
    rng = random.Random(f"{writer} {kind} {seed}")
    write, lacking = WRITERS[writer]
    second = rng.choice([name for name in KINDS if name not in (*lacking.split(), "zoned", "utc")])
    kinds, texts = {"a": KINDS[kind], "b": KINDS[second]}, {}
    for name, each in kinds.items():
        values = each.values.split("|")
        drawn = rng.choices([*values, None], k=ROWS - len(values)) + values
        texts[name] = sorted(drawn, key=str) if name == "a" or rng.random() < 0.5 else drawn
    if "hive" in writer:  # writers differ on whether -0.0 is a key of its own
        texts["a"] = ["0" if text == "-0.0" else text for text in texts["a"]]
    table = pa.table({"row": range(ROWS)} | {name: kinds[name].array(texts[name]) for name in kinds})
    data = write(table, path)
    data = path if data is None else data
    reference(kinds, texts)
    for _ in range(n_conditions):
        ours, sql = condition(rng, kinds)
        expected = [row for (row,) in DB.sql(f"select row from reference where {sql} order by 1").fetchall()]
        assert kept(data, ours, is_pruned=True) == expected, (second, ours)
        assert data is not path or kept(data, ours, is_pruned=False) == expected, (second, ours)


@pytest.mark.parametrize("writer", WRITERS)
def test_a_filter_keeps_the_rows_that_duckdb_keeps(writer, tmp_path):
    for kind in KINDS:
        if kind not in WRITERS[writer][1].split():
            check(writer, kind, 0, tmp_path / kind, n_conditions=4)


def count(data, text):
    """The rows that a fit uses, which pruning must not change."""
    rows = kept(data, text, is_pruned=True)
    assert rows == kept(data, text, is_pruned=False)
    assert talglm.fit("row ~ 1", data, filter=text).n_obs == len(rows)
    return len(rows)


def write(path, **columns):
    path.parent.mkdir(parents=True, exist_ok=True)
    size = len(next(iter(columns.values()), range(4)))
    pq.write_table(pa.table({"row": range(size), **columns}), path, row_group_size=2)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("cents == single", 4),
        ("cents == double", 4),
        ("cents >= whole", 2),
        ("abs(cents) <= 0.35", 2),
        ("-single >= -0.3", 2),
        ("whole < huge", 3),
        ("day < time", 2),
        ("day == zoned", 2),
    ],
)
def test_columns_of_different_types_compare_exactly(text, expected):
    texts, midnight = pa.array(["-0.35", "0.3", "0.57", "5"]), dt.datetime(2024, 1, 31)
    times = pa.array([midnight, midnight] + [midnight + dt.timedelta(hours=5)] * 2, pa.timestamp("ns"))
    columns = {
        "row": range(4),
        "cents": texts.cast(pa.decimal128(9, 2)),
        "single": texts.cast(pa.float32()),
        "double": texts.cast(pa.float64()),
        "whole": [-1, 2**53, 2**53, 5],
        "huge": pa.array([0, 2**53 + 1, 2**53, 2**64 - 1], pa.uint64()),
        "day": [midnight.date()] * 4,
        "time": times,
        "zoned": pa.compute.assume_timezone(times, ZONE),
    }
    assert count(pa.table(columns), text) == expected


def test_files_whose_types_differ_are_pruned_as_they_are_read(tmp_path):
    hours = pd.date_range("2024-01-31 06:00", periods=12, freq="h", tz="UTC")
    write(tmp_path / "1.parquet", t=hours[8:].tz_convert(ZONE), p=pa.array([Decimal("0.35")] * 4), k=[1] * 4)
    write(tmp_path / "2.parquet", t=hours[:8], p=pa.array([Decimal("0.351")] * 8), k=[Decimal(2**53 + 1)] * 8)
    assert count(tmp_path, "t < '2024-01-31 07:00'") == 6  # in the first file's zone, which is pruned
    assert count(tmp_path, "p <= 0.35") == 4
    assert count(tmp_path, f"k > {2**53}") == 8


def test_a_files_column_overrules_its_path(tmp_path):
    write(tmp_path / "k=1" / "a.parquet", k=[1, 1, 7, 7])
    write(tmp_path / "k=2" / "a.parquet", k=[1, 2, 2, 2])
    write(tmp_path / "loose" / "a.parquet", k=[1, 1, 1, 9])
    assert [count(tmp_path, text) for text in ("k == 1", "k > 2", "k != 2", "k % 2 == 0")] == [6, 3, 9, 3]
    assert count(f"{tmp_path}/k=*", "k == 7") == 2


def test_a_file_without_the_key_in_its_path_is_not_ruled_out(tmp_path):
    write(tmp_path / "k=1" / "a.parquet")
    write(tmp_path / "loose" / "a.parquet", k=[1, 1, 2, 2])
    assert count(tmp_path, "k == 1") == 6


@pytest.mark.parametrize(
    ("keys", "text", "expected"),
    [
        ("2024-01-31 2024-02-01 2024-02-29", "t >= '2024-02'", 2),
        ("2024-01-31 2024-02-01 2024-02-29", "t <= '2024-02-31' and t != 'none'", 3),
        ("2024-01-31 2024-02-01 2024-02-29", "days(t) < 19755", 2),
        ("07%3A00%3A00.000000 08%3A00%3A00.000000 09%3A00%3A00.000000", "t <= '08:00'", 2),
        ("2024-01-31T08%3A00-05%3A00 2024-07-01T08%3A00-04%3A00", "t == '2024-07-01 08:00'", 1),
        ("2024-01-31T08%3A00-05%3A00 2024-07-01T08%3A00-04%3A00", "t == '2024-01-31 13:00Z'", 1),
        ("1.0E-5 2.5 NaN Infinity -Infinity", "t > 0", 3),
    ],
)
def test_keys_as_other_writers_spell_them(keys, text, expected, tmp_path):
    for key in keys.split():
        write(tmp_path / f"t={key}" / "a.parquet")
    assert count(tmp_path, text) == 4 * expected


@pytest.mark.parametrize(
    ("text", "error", "says"),
    [
        ("clock > '08:00'", talglm.DataError, "'clock' .* has type time"),
        ("span > 0", talglm.DataError, "'span' .* has type duration"),
        ("tags == 1", talglm.DataError, "'tags' .* has type list"),
        ("id == 'seven'", talglm.SpecError, "not a UUID"),
        ("id > 7", talglm.SpecError, "compares text with a number"),
        ("day > '2024-1-5'", talglm.SpecError, "not an ISO date"),
        ("day > '2024-01-05 00:00Z'", talglm.SpecError, "has a time zone"),
        ("naive < zoned", talglm.SpecError, "zone"),
    ],
)
def test_a_filter_that_makes_no_sense_is_refused(text, error, says, tmp_path):
    times = pd.date_range("2024-01-31", periods=2)
    write(
        tmp_path / "day=2024-01-31" / "a.parquet",
        clock=[dt.time(8), dt.time(9)],
        span=[dt.timedelta(1)] * 2,
        tags=[[1], [2]],
        id=pa.array([bytes(16)] * 2, pa.uuid()),
        naive=times,
        zoned=times.tz_localize("UTC"),
    )
    with pytest.raises(error, match=says):
        talglm.fit("row ~ 1", tmp_path, filter=text)


def test_a_dask_frame_of_python_objects():
    frame = pd.DataFrame({"row": range(6), "day": [dt.date(2024, 1, 1 + i) for i in range(6)]})
    frame["price"] = [None, None, Decimal("0.7"), Decimal("0.7"), Decimal("10.351"), Decimal("0.35")]
    frame["single"] = np.float32(0.1)
    with dask.config.set({"dataframe.convert-string": False}):
        lazy = dd.from_pandas(frame, 3)
        text = "price <= 0.7 and day > '2024-01-02' and single == 0.1"
        assert talglm.fit("row ~ 1", lazy, filter=text).coef["Intercept"] == pytest.approx(10 / 3)
