"""Parquet, frames and arrays to chunks of blocks. Describes the work; the engine schedules it."""
