"""Reaches a fit as the second of two that keep summaries, after the files have changed."""

import contextlib
import re
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import talglm
from twin.drawing import calls

LEARNS = re.compile(r"\b(bs|ns|poly|scale|center|standardize|cut|lump|s|te|ti)\(")


def in_daily_files(case):
    """A refit promises only `tol`, as a fit of tall data does."""
    return replace(case, source="parquet folder", size="as if tall" if case.size == "small" else case.size)


def by_summaries(case, data, folder):
    first, _, last = sorted(Path(data).iterdir())
    gone, last_rows = Path(data) / "gone.parquet", pq.read_table(last)
    if LEARNS.search(case.spec.formula):  # the first fit must learn the same, so only responses differ
        at = last_rows.schema.get_field_index("y")
        pq.write_table(last_rows.set_column(at, "y", last_rows["y"][::-1]), last)
    else:
        last.unlink()
        pq.write_table(with_another_level(pq.read_table(first)), gone)
    options = calls.options_of(case.spec) | {"summaries": folder / "summaries"}
    with warnings.catch_warnings(), contextlib.suppress(talglm.TalglmError):
        warnings.simplefilter("ignore", UserWarning)
        talglm.fit(case.spec.formula, data, **options)
    gone.unlink(missing_ok=True)
    pq.write_table(last_rows, last)

    model = talglm.fit(case.spec.formula, data, **options)
    is_refit = not model.history.purpose.str.contains("sample").any()
    case.features["summaries"].append("refitted" if is_refit else "fitted in full")
    return model


def with_another_level(rows):
    """Return the rows with a level that sorts first, in a third of each predictor of plain text."""
    is_changed = np.arange(len(rows)) % 3 == 0
    for at, field in enumerate(rows.schema):
        is_text = pa.types.is_string(field.type) or pa.types.is_large_string(field.type)
        if is_text and field.name not in ("y", "segment"):
            values = np.where(is_changed, "(gone)", rows[field.name].to_numpy())
            rows = rows.set_column(at, field, pa.array(values, field.type))
    return rows
