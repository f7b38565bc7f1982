"""Predictions as a folder of Parquet files, which the tasks write themselves."""

import io
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from talglm._types import Array
from talglm.data.source import Chunk, Types
from talglm.engine.session import Session
from talglm.engine.tasks import READ
from talglm.errors import SpecError
from talglm.kernels.sums import Sums
from talglm.model.predict.prediction import PredictionTask
from talglm.storage import Location


@dataclass(frozen=True)
class _WriteChunk:
    """The work of one task: predicts the rows of a chunk, and writes them as one file of the folder."""

    task: PredictionTask
    kept: Types  # the data's columns that go beside the predictions
    folder: Location

    def __call__(self, number: int, chunk: Chunk, sums: Sums) -> Iterator[int]:
        """Write the chunk's file and count its missing predictions. Yield the size of each batch."""
        tables = []
        for batch, values in self.task.batches(chunk, self.kept):
            sums.add("missing", int(np.isnan(values[0]).sum()))
            tables.append(self._table(batch, values))
            yield batch.num_rows
        self.write(number, pa.concat_tables(tables))

    def _table(self, batch: pa.RecordBatch, values: Array) -> pa.Table:
        """Return the kept columns and then the values. Probabilities of classes also get the likeliest."""
        columns = {}
        for name in self.kept:
            column = batch.column(name)
            columns[name] = column.dictionary_decode() if pa.types.is_dictionary(column.type) else column
        are_probabilities = "prediction" not in self.task.columns and not self.task.plan.on_link_scale
        if are_probabilities:
            likeliest = pa.array(values.argmax(axis=0), mask=np.isnan(values[0]))
            columns["prediction"] = pa.array(self.task.columns).take(likeliest)
        return pa.table(columns | dict(zip(self.task.columns, values, strict=True)))

    def write(self, number: int, table: pa.Table) -> None:
        """Write the table as the file of the chunk with that number."""
        buffer = io.BytesIO()
        pq.write_table(table, buffer, use_dictionary=list(self.kept))  # predictions seldom repeat
        (self.folder / f"part-{number:06d}.parquet").write(buffer.getvalue())


def write_predictions(
    task: PredictionTask, session: Session, out: Location, keep: Sequence[str]
) -> tuple[int, int]:
    """Write one Parquet file for each chunk, with names that are in the order of the rows.

    Returns the number of rows, and the number of those whose prediction is missing.
    """
    source = session.source
    clashing = [name for name in keep if name == "prediction" or name in task.columns]
    if clashing:
        raise SpecError(f"Cannot keep the column {clashing[0]!r}: the predictions have one of that name.")
    if any(str(location).startswith(f"{out}/") for location in source.landmarks()):
        raise SpecError(f"{out} holds the data. Write the predictions to another folder.")
    if not keep:
        source.warn_of_gaps()
    kept = {name: source.stored_type(name) for name in keep}
    with out.replacing_folder("predictions") as draft:
        work = _WriteChunk(task, kept, draft)
        session.runner.require_visible(draft / "_SUCCESS")
        sums = session.reduce(work, list({**kept, **task.types}), "predict", is_pass=False)
        if "missing" not in sums:  # there was no chunk
            work.write(0, pa.table({name: np.zeros(0) for name in task.columns}))
        session.check_unchanged()  # before earlier predictions are replaced
        return int(sums[READ]), int(sums.get("missing", 0))
