"""Feather files, as pyarrow, pandas and Polars write them, give the fit of the rows that they hold."""

import json
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset
import pyarrow.feather
import pytest
from conftest import assert_same_fit, make_rows
from far_away import FarAway
from services import web_server
from typer.testing import CliRunner

import talglm
from talglm.cli import app
from talglm.data.opening import open_source

SIZES = ["small", "medium", "large"]
ROWS = make_rows(600)[["x", "z", "g", "k", "count", "grade"]]
ROWS["size"] = pd.Categorical.from_codes(ROWS.grade % 3, SIZES, ordered=True)
ROWS["day"] = pd.Timestamp("2024-03-01", tz="Europe/Paris") + pd.to_timedelta(ROWS.index % 9, "D")
ROWS["notes"] = [[number] * (number % 3) for number in range(600)]  # of a type that no model can use
TABLE = pa.Table.from_pandas(ROWS)
FORMULA = "count ~ x + g + size + days(day)"


def write(path, batches, new=pa.ipc.new_file, **options):
    """Write a table in batches of 70 rows, or these very batches."""
    batches = batches.to_batches(70) if isinstance(batches, pa.Table) else batches
    path.parent.mkdir(parents=True, exist_ok=True)
    with new(path, batches[0].schema, options=pa.ipc.IpcWriteOptions(**options)) as writer:
        for batch in batches:
            writer.write_batch(batch)
    return path


def polars_frame():
    return pl.from_arrow(TABLE).cast({"g": pl.Categorical, "size": pl.String}).cast({"size": pl.Enum(SIZES)})


def assert_fits_as(data, rows=ROWS, formula=FORMULA, **options):
    options = {"family": "poisson"} | options
    model, expected = (talglm.fit(formula, each, **options) for each in (data, rows))
    assert (model.n_obs, list(model.coef.index)) == (expected.n_obs, list(expected.coef.index))
    assert_same_fit(model, expected)
    return model


NEWEST = {"compat_level": pl.CompatLevel.newest()}  # which has string views
WRITERS = {
    "pandas": ROWS.to_feather,
    "zstd": lambda path: write(path, TABLE, compression="zstd"),
    "stream": lambda path: write(path, TABLE, pa.ipc.new_stream),
    "lz4 stream": lambda path: write(path, TABLE, pa.ipc.new_stream, compression="lz4"),
    "empty batches": lambda path: write(
        path, [part for batch in TABLE.to_batches(70) for part in (batch[:0], batch)], pa.ipc.new_stream
    ),
    "old stream": lambda path: write(path, TABLE, pa.ipc.new_stream, use_legacy_format=True),
    "polars": lambda path: polars_frame().write_ipc(path, **NEWEST),
    "polars text": lambda path: polars_frame().cast({"g": pl.String}).write_ipc(path, **NEWEST),
    "polars sink": lambda path: polars_frame().lazy().sink_ipc(path, compression="zstd"),
    "polars stream": lambda path: polars_frame().write_ipc_stream(path, compression="lz4", **NEWEST),
}


@pytest.mark.parametrize("writer", WRITERS)
def test_each_writers_file_in_any_chunks_here_or_far_away(writer, tmp_path, monkeypatch):
    path = tmp_path / "rows.ipc"
    WRITERS[writer](path)
    model = assert_fits_as(path)
    assert_fits_as(talglm.read_feather(f"{FarAway.protocol}://{path}", chunk_bytes=5000))
    monkeypatch.setattr("talglm.data.feather.feather_source.CHUNK_BYTES", 0)  # every batch is then large
    monkeypatch.setattr("talglm.data.feather.feather_source._ROWS_OF_A_PART", 50)
    in_parts = talglm.read_feather(path, chunk_bytes=5000)
    predictions = model.predict(in_parts, keep="k").compute()
    np.testing.assert_allclose(predictions, np.column_stack([ROWS.k, model.predict(ROWS)]))


def test_the_first_bytes_tell_the_format(tmp_path):
    assert_fits_as(write(tmp_path / "file", TABLE))
    assert_fits_as(write(tmp_path / "stream.bin", TABLE, pa.ipc.new_stream))
    rows = ROWS[["x", "count"]].rename(columns={"x": "FEA1"})
    rows.to_csv(tmp_path / "text", index=False)
    assert_fits_as(tmp_path / "text", rows, "count ~ FEA1")


def batches_with(dictionaries, *, ordered):
    """Return a batch for each dictionary, of the rows that have its sizes; and all those rows in turn."""
    parts = [ROWS.loc[ROWS["size"].isin(sizes), ["x", "size"]] for sizes in dictionaries]
    batches = []
    for part, sizes in zip(parts, dictionaries, strict=True):
        indices = pa.array([sizes.index(size) for size in part["size"]], pa.int8())
        column = pa.DictionaryArray.from_arrays(indices, sizes, ordered=ordered)
        batches.append(pa.record_batch({"x": part.x, "size": column}))
    return batches, pd.concat(parts)


@pytest.mark.parametrize("chunk_bytes", [1, None])
@pytest.mark.parametrize("stored", ["files", "replaced", "added to", "added to in a file"])
def test_dictionaries_that_differ_keep_their_labels_and_their_order(stored, chunk_bytes, tmp_path):
    is_growing = stored.startswith("added")
    dictionaries = [SIZES[:1], SIZES[:2], SIZES] if is_growing else [SIZES[1:], SIZES[:2], SIZES[1:]]
    batches, rows = batches_with(dictionaries, ordered=True)
    if stored == "files":
        for number, batch in enumerate(batches):
            write(tmp_path / f"{number}.feather", [batch])
    else:
        new = pa.ipc.new_file if stored.endswith("file") else pa.ipc.new_stream
        write(tmp_path / "rows.arrow", batches, new, emit_dictionary_deltas=is_growing)
    data = talglm.read_feather(tmp_path, chunk_bytes=chunk_bytes)
    assert assert_fits_as(data, rows, "size ~ x", family="ordinal").family.classes == tuple(SIZES)


def test_dictionaries_that_disagree_are_read_as_a_tables_are(tmp_path):
    batches, _ = batches_with([SIZES, SIZES[::-1]], ordered=False)
    path = write(tmp_path / "rows.arrows", batches, pa.ipc.new_stream)
    assert_fits_as(path, pa.Table.from_batches(batches), "x ~ size", family="gaussian")


def test_partitions_are_columns_and_a_filter_skips_them(tmp_path):
    pyarrow.dataset.write_dataset(
        TABLE, tmp_path, format="ipc", partitioning=["k"], partitioning_flavor="hive"
    )
    assert_fits_as(tmp_path, formula="count ~ x + C(k)")
    assert_fits_as(f"{tmp_path}/k=[12]/*.arrow", ROWS[ROWS.k < 3], "k ~ 1")
    with web_server(tmp_path, honours_ranges=True) as server:
        assert_fits_as(server.url + "/", formula="count ~ x + k")
    (tmp_path / "k=3" / "part-0.arrow").write_bytes(b"ARROW1")
    assert_fits_as(tmp_path, filter="k < 3 and x > -1")


def test_files_may_differ_in_their_columns_order_and_types(tmp_path):
    rows = ROWS[["x", "g", "count"]].assign(g=ROWS.g.where(ROWS.index < 550))
    rows[:300].set_index("g").to_feather(tmp_path / "1.feather")
    rows[300:550].iloc[:, ::-1].astype({"count": "int8", "g": "category"}).to_feather(tmp_path / "2.feather")
    rows[550:].assign(g=np.nan).to_feather(tmp_path / "3.feather")
    rows[:0].astype(str).to_feather(tmp_path / "4.feather")
    with pytest.warns(talglm.DataWarning, match="Dropped 50 rows"):
        assert_fits_as(tmp_path, rows, "count ~ x + g")


def test_only_the_columns_in_use_are_fetched(tmp_path):
    wide = pd.DataFrame(np.random.default_rng(0).normal(size=(20_000, 20))).add_prefix("x")
    wide.to_feather(tmp_path / "wide.feather")
    FarAway.fetched.clear()
    assert_fits_as(f"{FarAway.protocol}://{tmp_path}/wide.feather", wide, "x0 ~ x7", family="gaussian")
    assert sum(FarAway.fetched) < 0.2 * (tmp_path / "wide.feather").stat().st_size


@pytest.mark.parametrize("new", [pa.ipc.new_file, pa.ipc.new_stream])
def test_a_huge_batch_is_read_a_part_at_a_time(new, tmp_path, monkeypatch):
    monkeypatch.setattr("talglm.data.feather.feather_source.CHUNK_BYTES", 1 << 20)
    x = np.arange(1_000_000.0)
    source = open_source(write(tmp_path / "rows.arrow", [pa.record_batch({"x": x, "y": x})], new))
    before, held, parts = pa.total_allocated_bytes(), [], []
    for chunk in source.chunks(["x"]).items:
        for _, batch in chunk.batches(source.types(["x"])):
            held.append(pa.total_allocated_bytes() - before)
            parts.append(batch["x"].to_numpy().copy())
    np.testing.assert_array_equal(np.concatenate(parts), x)
    assert 0 < max(held) < x.nbytes / 3


@pytest.mark.parametrize("new", [pa.ipc.new_file, pa.ipc.new_stream])
def test_damage_anywhere_is_harmless_or_an_error_that_names_the_file(new, tmp_path):
    path = write(tmp_path / "rows.arrow", TABLE.select(["g", "size"])[:140], new)
    whole = path.read_bytes()
    cut = [whole[:end] for end in range(3, len(whole), 211)]
    altered = [whole[:at] + b"\x7f" + whole[at + 1 :] for at in range(0, len(whole), 29)]
    errors = []
    for content in cut + altered:
        path.write_bytes(content)
        try:
            source = open_source(path)
            for chunk in source.chunks(source.columns).items:
                list(chunk.batches(source.types(source.columns)))
        except (talglm.DataError, talglm.DataWarning) as error:
            errors.append(str(error))
        else:
            assert content in altered
    assert len(errors) > len(cut)
    assert all("rows.arrow" in message for message in errors)


def test_other_files_are_refused_by_name(tmp_path):
    def assert_refused(data, message):
        with pytest.raises(talglm.DataError, match=message):
            talglm.fit("count ~ x", data)

    with warnings.catch_warnings(action="ignore"):  # pyarrow means to drop that version
        pyarrow.feather.write_feather(ROWS[["x", "count"]], tmp_path / "old.feather", version=1)
    assert_refused(tmp_path / "old.feather", "old.feather is in version 1 of Feather")
    stream = write(tmp_path / "folder" / "rows.arrow", TABLE, pa.ipc.new_stream)
    (tmp_path / "folder" / "state.json").write_text('{"rows": 600}')
    assert_refused(tmp_path / "folder", "state.json is not a Feather file")
    assert_refused(talglm.read_csv(stream), "rows.arrow is a Feather file")
    whole = stream.read_bytes()
    stream.write_bytes(2 * whole)
    assert_refused(stream, "goes on after its stream has ended")
    stream.write_bytes(whole[:-8])
    with pytest.warns(talglm.DataWarning, match="may lack rows"):
        assert_fits_as(stream)


def test_summaries_spare_the_files_that_have_not_changed(tmp_path):
    days = [make_rows(5000, seed)[["x", "g", "amount"]] for seed in range(4)]
    (tmp_path / "days").mkdir()
    for day, rows in enumerate(days):
        rows.to_feather(tmp_path / "days" / f"{day}.feather")
        model = talglm.fit("amount ~ x + g", tmp_path / "days", summaries=tmp_path / "summaries")
    assert model.history.rows.max() == len(days[-1])
    assert_same_fit(model, talglm.fit("amount ~ x + g", pd.concat(days)))


def test_the_command_fits_and_predicts(tmp_path):
    ROWS.to_feather(tmp_path / "rows.feather")
    rows, model, out = (str(tmp_path / name) for name in ("rows.feather", "model.json", "out"))
    fitted = CliRunner().invoke(app, ["fit", rows, "-f", FORMULA, "--out", model, "--json"])
    assert json.loads(fitted.stdout)["n_obs"] == len(ROWS)
    assert CliRunner().invoke(app, ["predict", model, rows, "--out", out]).exit_code == 0
    np.testing.assert_allclose(pd.read_parquet(out).prediction, talglm.fit(FORMULA, ROWS).predict(ROWS))
