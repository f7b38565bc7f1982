"""Parquet files as a source."""

from typing import Any


def __getattr__(name: str) -> Any:
    """Find `ParquetData` where the pickles of earlier releases look for it."""
    if name != "ParquetData":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from talglm.data.parquet.parquet_source import ParquetData  # not above: that module imports this folder

    return ParquetData
