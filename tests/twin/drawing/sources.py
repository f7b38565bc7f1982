"""The ways to hold a frame. Each function stores one in an empty folder, and returns talglm's `data`."""

from collections.abc import Callable
from dataclasses import dataclass

import dask.dataframe as dd
import deltalake
import duckdb
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
from far_away import FarAway

import talglm


def arrow(frame, folder=None):
    return pa.Table.from_pandas(frame, preserve_index=False).replace_schema_metadata()


def parquet_file(frame, folder):
    pq.write_table(arrow(frame), folder / "rows.parquet", row_group_size=len(frame) // 3 + 1)
    return str(folder / "rows.parquet")


def parquet_folder(frame, folder):
    size = len(frame) // 3 + 1
    for number in range(3):
        pq.write_table(arrow(frame).slice(number * size, size), folder / f"part-{number}.parquet")
    return str(folder)


def parquet_chunks(frame, folder):
    """Return a file whose sixteen row groups are each a task, as those of tall data are."""
    pq.write_table(arrow(frame), folder / "rows.parquet", row_group_size=len(frame) // 16 + 1)
    return talglm.read_parquet(folder / "rows.parquet", chunk_bytes=1)


def partitions(frame, folder):
    """Yield a Hive folder for each segment, with its rows."""
    for segment, rows in frame.groupby("segment"):
        (folder / f"segment={segment}").mkdir()
        yield folder / f"segment={segment}", rows.drop(columns="segment")


def parquet_partitions(frame, folder):
    for part, rows in partitions(frame, folder):
        pq.write_table(arrow(rows), part / "rows.parquet")
    return str(folder)


def remote_partitions(frame, folder):
    """Return a URL, so that the columns in use are downloaded."""
    return f"{FarAway.protocol}://{parquet_partitions(frame, folder)}"


def feather_file(frame, folder):
    frame.reset_index(drop=True).to_feather(folder / "rows.feather", chunksize=len(frame) // 3 + 1)
    return str(folder / "rows.feather")


def stream_partitions(frame, folder):
    for part, rows in partitions(frame, folder):
        with pa.ipc.new_stream(part / "rows.arrows", arrow(rows).schema) as writer:
            writer.write_table(arrow(rows), max_chunksize=50)
    return str(folder)


def csv_file(frame, folder):
    frame.to_csv(folder / "rows.csv", index=False)
    return str(folder / "rows.csv")


def csv_partitions(frame, folder):
    for part, rows in partitions(frame, folder):
        csv_file(rows, part)
    return str(folder)


def duckdb_query(frame, folder):
    connection = duckdb.connect(config={"threads": 1})
    if "t" in frame:
        connection.execute(f"SET TimeZone = '{frame['t'].dt.tz}'")
    return connection.from_arrow(arrow(frame))


def delta_table(frame, folder):
    deltalake.write_deltalake(folder, arrow(frame), partition_by=["segment"])
    return str(folder)


@dataclass(frozen=True)
class Source:
    weight: float
    store: Callable
    is_path: bool = False
    keeps_zone: bool = True  # otherwise its times are drawn in UTC
    keeps_types: bool = True  # such as float32, and the declared order of levels


SOURCES = {
    "pandas": Source(5, lambda frame, folder: frame),
    "arrow": Source(1, arrow),
    "polars": Source(1, lambda frame, folder: pl.from_arrow(arrow(frame)), keeps_types=False),
    "dask": Source(0.7, lambda frame, folder: dd.from_pandas(frame, npartitions=3)),
    "parquet file": Source(1, parquet_file, is_path=True),
    "parquet folder": Source(1, parquet_folder, is_path=True),
    "parquet chunks": Source(0.5, parquet_chunks),
    "parquet partitions": Source(0.5, parquet_partitions, is_path=True),
    "remote partitions": Source(0.5, remote_partitions, is_path=True),
    "feather file": Source(0, feather_file, is_path=True),
    "stream partitions": Source(0, stream_partitions, is_path=True),
    "csv file": Source(1, csv_file, is_path=True, keeps_zone=False, keeps_types=False),
    "csv partitions": Source(1, csv_partitions, is_path=True, keeps_zone=False, keeps_types=False),
    "duckdb": Source(0.7, duckdb_query, keeps_types=False),
    "delta": Source(0.7, delta_table, is_path=True, keeps_zone=False, keeps_types=False),
}
# Feather has no weight of its own, but takes a share of these, whose reading it shares.
AS_FEATHER = {"parquet file": "feather file", "parquet partitions": "stream partitions"}
