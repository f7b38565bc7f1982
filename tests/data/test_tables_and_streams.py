"""Delta and Iceberg tables and streams give the fit of the rows that they hold now."""

import contextlib
import json
import shutil
import struct
import uuid
import zlib
from pathlib import Path

import dask
import deltalake
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset
import pyarrow.parquet as pq
import pyroaring
import pytest
from conftest import assert_same_fit
from pyiceberg.catalog.sql import SqlCatalog
from pyiceberg.manifest import DataFile, DataFileContent, FileFormat
from pyiceberg.table import DataScan
from pyiceberg.types import DoubleType, UUIDType

import talglm
from talglm.engine.progress import Progress

RANDOM = np.random.default_rng(0)
ROWS = pd.DataFrame(
    {
        "k": np.arange(600),
        "x": RANDOM.normal(size=600),
        "town": RANDOM.choice(["01", "a b/c%20", "Köln"], 600),
        "day": pd.to_datetime(RANDOM.integers(3, size=600), unit="D").date,
        "y": RANDOM.poisson(3, 600),
    }
)
TABLE, FORMULA = pa.Table.from_pandas(ROWS), "y ~ x + town + days(day)"


def assert_fits_as(data, rows, formula=FORMULA, **options):
    model, expected = (talglm.fit(formula, each, family="poisson", **options) for each in (data, rows))
    assert model.n_obs == expected.n_obs
    assert_same_fit(model, expected)
    return model


def test_delta_with_partitions_deletes_and_a_new_column(tmp_path):
    path = tmp_path / "a table"
    deltalake.write_deltalake(path, ROWS[:400], partition_by=["town", "day"])
    deltalake.write_deltalake(path, ROWS[400:].assign(z=1.0), mode="append", schema_mode="merge")
    deltalake.DeltaTable(path).delete("k % 3 = 0")
    rows = ROWS[ROWS.k % 3 != 0]
    model = assert_fits_as(path, rows)
    assert_fits_as(path, rows, "y ~ x", filter="town == '01' and day > '1970-01-01' and k > 50")

    assert talglm.fit("y ~ x", path, filter="is.na(z)").n_obs == (rows.k < 400).sum()
    assert_fits_as(deltalake.DeltaTable(path, version=0), ROWS[:400])
    np.testing.assert_allclose(np.sort(model.predict(path).compute()), np.sort(model.predict(rows)))
    with pytest.raises(talglm.DataError, match="belong to the Delta table"):
        talglm.fit("y ~ x", path / "town=01")
    with pytest.warns(talglm.DataWarning, match="may hold rows that it has deleted"):
        talglm.fit("y ~ x", sorted(path.glob("town=01/*/*.parquet")))


def z85(content):
    alphabet = "0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]{}@%$#"
    words = struct.unpack(f">{len(content) // 4}I", content)
    return "".join(alphabet[word // 85**power % 85] for word in words for power in range(4, -1, -1))


def write_delta_by_the_protocol(path, deleted, mode="name", features=()):
    """Deltalake cannot write deletion vectors, so this follows Delta's PROTOCOL.md."""
    kinds = {"k": "long", "x": "double", "town": "string", "day": "date", "y": "long"}
    marks = [
        {"delta.columnMapping.id": n + 1, "delta.columnMapping.physicalName": f"col-{n}"} for n in range(5)
    ]
    fields = [
        {"name": name, "type": kinds[name], "nullable": True, "metadata": m}
        for name, m in zip(kinds, marks, strict=True)
    ]
    stored = pa.schema(
        pa.field(f"col-{n}", f.type, metadata={"PARQUET:field_id": str(n + 1)})
        for n, f in enumerate(TABLE.schema)
    )
    pq.write_table(pa.table(TABLE.columns, schema=stored), path / "rows.parquet", row_group_size=100)
    bitmap, name = struct.pack("<iqi", 1681511377, 1, 0) + pyroaring.BitMap(deleted).serialize(), uuid.uuid4()
    (path / f"deletion_vector_{name}.bin").write_bytes(
        b"\1" + struct.pack(">i", len(bitmap)) + bitmap + struct.pack(">I", zlib.crc32(bitmap))
    )
    vector = {
        "storageType": "u",
        "pathOrInlineDv": z85(name.bytes),
        "offset": 1,
        "sizeInBytes": len(bitmap),
        "cardinality": len(deleted),
    }
    features = ["deletionVectors", "columnMapping", *features]
    actions = {
        "protocol": {
            "minReaderVersion": 3,
            "minWriterVersion": 7,
            "readerFeatures": features,
            "writerFeatures": features,
        },
        "metaData": {
            "id": str(name),
            "format": {"provider": "parquet", "options": {}},
            "partitionColumns": [],
            "schemaString": json.dumps({"type": "struct", "fields": fields}),
            "configuration": {"delta.columnMapping.mode": mode, "delta.columnMapping.maxColumnId": "5"},
        },
        "add": {
            "path": "rows.parquet",
            "partitionValues": {},
            "size": (path / "rows.parquet").stat().st_size,
            "modificationTime": 0,
            "dataChange": True,
            "stats": json.dumps({"numRecords": len(ROWS)}),
            "deletionVector": vector,
        },
    }
    (path / "_delta_log").mkdir()
    (path / "_delta_log" / f"{0:020}.json").write_text(
        "\n".join(json.dumps({k: v}) for k, v in actions.items())
    )


@pytest.mark.parametrize("mode", ["name", "id"])
def test_delta_with_deletion_vectors_and_mapped_columns(mode, tmp_path):
    deleted = [3, 5, *range(90, 310)]
    write_delta_by_the_protocol(tmp_path, deleted, mode)
    assert sorted(pa.table(deltalake.DeltaTable(tmp_path).scan(["k"]))["k"].to_pylist()) == [
        *ROWS.k.drop(deleted)
    ]
    assert_fits_as(talglm.read_parquet(tmp_path, chunk_bytes=5000), ROWS.drop(deleted))
    assert_fits_as(tmp_path, ROWS.drop(deleted), filter="k > 305")


def test_a_delta_feature_that_is_not_honoured_is_named(tmp_path):
    write_delta_by_the_protocol(tmp_path, [1], features=["somethingNew"])
    with pytest.raises(talglm.DataError, match="somethingNew"):
        talglm.fit("y ~ x", tmp_path)


@pytest.fixture
def iceberg(tmp_path):
    catalog = SqlCatalog("own", uri=f"sqlite:///{tmp_path}/catalog.db", warehouse=tmp_path.as_uri())
    catalog.create_namespace("n")
    yield catalog.create_table("n.t", TABLE.schema)
    catalog.close()


def test_iceberg_follows_its_columns_by_id(iceberg):
    iceberg.append(TABLE[:200])
    first = iceberg.current_snapshot().snapshot_id
    with iceberg.update_spec() as change:
        change.add_identity("town").add_identity("day")
    iceberg.append(TABLE[200:])
    iceberg.delete("k < 50")
    with iceberg.update_schema() as change:
        change.rename_column("x", "old")
    with iceberg.update_schema() as change:
        change.add_column("x", DoubleType())
    rows = ROWS[50:].rename(columns={"x": "old"}).assign(x=np.nan)
    assert_fits_as(iceberg, rows, "y ~ old + town + days(day)", filter="is.na(x) and town != '01'")
    assert_fits_as(iceberg.metadata_location, rows, "y ~ old")
    assert_fits_as(iceberg.scan(snapshot_id=first), ROWS[:200])
    with pytest.warns(talglm.DataWarning, match="newest metadata"):
        assert_fits_as(iceberg.location(), rows, "y ~ old")
    with pytest.raises(talglm.SpecError, match="filter="):
        talglm.fit("y ~ old", iceberg.scan(row_filter="k > 9"))


def test_iceberg_leaves_out_rows_deleted_by_position(iceberg, tmp_path, monkeypatch):
    """Pyiceberg only rewrites files, so the delete file is added to its plan."""
    iceberg.append(TABLE)
    (task,) = iceberg.scan().plan_files()
    pq.write_table(
        pa.table({"file_path": [task.file.file_path, "another"], "pos": [7, 8]}), tmp_path / "deletes"
    )
    deletes = {
        "content": DataFileContent.POSITION_DELETES,
        "file_path": str(tmp_path / "deletes"),
        "file_format": FileFormat.PARQUET,
    }
    task.delete_files = {DataFile.from_args(**deletes)}
    monkeypatch.setattr(DataScan, "plan_files", lambda scan: [task])
    assert_fits_as(iceberg, ROWS.drop(7))


def test_a_delete_file_that_serves_many_data_files_is_read_once(iceberg, tmp_path, monkeypatch):
    for start in (0, 200, 400):
        iceberg.append(TABLE[start : start + 200])
    tasks = list(iceberg.scan().plan_files())
    paths = [task.file.file_path for task in tasks]
    pq.write_table(pa.table({"file_path": paths * 2, "pos": [1] * 3 + [5] * 3}), tmp_path / "deletes", 2)
    deletes = DataFile.from_args(
        content=DataFileContent.POSITION_DELETES,
        file_path=str(tmp_path / "deletes"),
        file_format=FileFormat.PARQUET,
    )
    for task in tasks:
        task.delete_files = {deletes}
    monkeypatch.setattr(DataScan, "plan_files", lambda scan: tasks)
    opened, new_input = [], iceberg.io.new_input
    monkeypatch.setattr(iceberg.io, "new_input", lambda path: opened.append(path) or new_input(path))
    assert_fits_as(iceberg, ROWS[~(ROWS.k % 200).isin([1, 5])])
    assert opened.count(deletes.file_path) == 1


def test_an_iceberg_folder_is_read_past_its_hint_and_says_if_it_has_moved(iceberg, tmp_path):
    folder = Path(iceberg.location().removeprefix("file://"))
    for number, change in enumerate((lambda: iceberg.append(TABLE), lambda: iceberg.delete("k < 100")), 1):
        change()
        shutil.copy(
            iceberg.metadata_location.removeprefix("file://"), folder / f"metadata/v{number}.metadata.json"
        )
    for own in folder.glob("metadata/0*.json"):
        own.unlink()
    for hint in ("1", "2\r\n", "v2.metadata.json"):
        (folder / "metadata/version-hint.text").write_text(hint)
        assert_fits_as(folder, ROWS[100:])
    for hint in ("", "9", "v1.metadata.json"):
        (folder / "metadata/version-hint.text").write_text(hint)
        with pytest.warns(talglm.DataWarning, match="newest metadata"):
            assert_fits_as(folder, ROWS[100:])
    (folder / "metadata/version-hint.text").write_text("2")
    with pytest.raises(talglm.DataError, match="moved or copied"):
        talglm.fit("y ~ x", folder.rename(tmp_path / "elsewhere"))


def test_icebergs_hashed_folders_belong_to_their_table(iceberg):
    with iceberg.transaction() as change:
        change.set_properties({"write.object-storage.enabled": "true"})
    iceberg.append(TABLE)
    with pytest.raises(talglm.DataError, match="belong to the Iceberg table"):
        talglm.fit("y ~ x", f"{iceberg.location()}/data")


def test_iceberg_uuids_may_be_stored_as_plain_bytes(iceberg):
    with iceberg.update_schema() as change:
        change.add_column("id", UUIDType())
    ids = [uuid.UUID(int=k % 3) for k in ROWS.k]
    iceberg.append(TABLE.append_column("id", pa.array([each.bytes for each in ids], pa.uuid())))
    (task,) = iceberg.scan().plan_files()
    path = task.file.file_path.removeprefix("file://")
    stored = pq.read_table(path)
    plain = stored.field("id").with_type(pa.binary(16))
    pq.write_table(stored.cast(stored.schema.set(stored.num_columns - 1, plain)), path)
    assert_fits_as(iceberg, ROWS.assign(id=[*map(str, ids)]), "y ~ id", filter=f"id != '{ids[0]}'")


def test_a_lazy_column_that_arrow_cannot_hold_is_named():
    query = pl.from_pandas(ROWS).lazy().with_columns(wide=pl.col("k").cast(pl.Int128))
    with pytest.raises(talglm.DataError, match=r"'wide' .* Cast it"):
        talglm.fit("y ~ wide", query)


def fit_among_many(formula, data, **options):
    return talglm.fit_many([formula, "y ~ x"], data, **options)[formula]


@pytest.mark.parametrize("fit", [talglm.fit, fit_among_many])
def test_a_checkpoint_keeps_the_tables_version(fit, tmp_path, monkeypatch):
    path = tmp_path / "table"
    deltalake.write_deltalake(path, ROWS[:400])
    options, reading = {"family": "poisson", "checkpoint": tmp_path / "saved"}, Progress.reading

    def stopping(self, title):
        if title.startswith("pass 3"):
            raise KeyboardInterrupt
        return reading(self, title)

    with monkeypatch.context() as patch, contextlib.suppress(KeyboardInterrupt):
        patch.setattr(Progress, "reading", stopping)
        fit(FORMULA, path, **options)
    deltalake.write_deltalake(path, ROWS[400:], mode="append")
    with pytest.warns(talglm.DataWarning, match="goes on with version 0"):
        assert_same_fit(fit(FORMULA, path, **options), talglm.fit(FORMULA, ROWS[:400], family="poisson"))
    with pytest.raises(talglm.DataError, match=r"was at version 0 .* and is now at version 1"):
        fit(FORMULA, path, **options)


STREAMS = {
    "Polars": lambda: pl.from_arrow(TABLE).lazy().with_columns(bad=pl.col("town").cast(pl.Int64)),
    "DuckDB": lambda: duckdb.from_arrow(TABLE).project("*, town::INT AS bad"),
    "dataset": lambda: pyarrow.dataset.dataset(TABLE),
    "scanner": lambda: pyarrow.dataset.dataset(TABLE).scanner(),
    "once": lambda: TABLE.to_reader(70),
}


@pytest.mark.parametrize("cache", ["1GiB", 0])
@pytest.mark.parametrize("kind", STREAMS)
def test_a_stream_is_asked_once_for_the_columns_in_use(kind, cache, monkeypatch, tmp_path):
    monkeypatch.setattr("talglm.data.in_memory.streams.batch_rows", lambda width: 50)
    with dask.config.set({"talglm.cache": cache}):
        model = assert_fits_as(STREAMS[kind](), ROWS)
        pd.testing.assert_series_equal(model.predict(STREAMS[kind]()), model.predict(ROWS))
        assert model.evaluate(STREAMS[kind]()) == pytest.approx(model.evaluate(ROWS))
        assert len(talglm.fit_many("y ~ x", STREAMS[kind](), by="town")) == 3
        for resumed in (False, True):
            again = talglm.fit("y ~ x", STREAMS[kind](), checkpoint=tmp_path / "fit.zip")
            assert bool(again._record.resumed_from_pass) == resumed
        with pytest.raises(talglm.DataError, match="from another fit"):
            talglm.fit("y ~ x", TABLE[1:].to_reader(), checkpoint=tmp_path / "fit.zip")


@pytest.mark.parametrize("kind", ["Polars", "DuckDB"])
def test_a_query_that_fails_is_a_data_error(kind):
    with pytest.raises(talglm.DataError, match=f"Cannot read the {kind} query"):
        talglm.fit("y ~ bad", STREAMS[kind]())


def test_a_stream_that_has_been_read_says_so():
    stream = pa.table({"y": [1.0, 3, 2, 5], "x": [1, 2, 3, 4]}).to_reader()
    model = talglm.fit("y ~ x", stream)
    for use in (model.predict, model.drop1):
        with pytest.raises(talglm.DataError, match="read already"):
            use(stream)


def test_duckdb_columns_that_differ_in_case():
    query = duckdb.sql('SELECT i AS y, 2 * i AS "X", i * i AS x, -i AS x_1 FROM range(9) t(i)')
    assert talglm.fit("y ~ x_1 + x", query).coef.tolist() == pytest.approx([0, -1, 0], abs=1e-9)


def test_a_stream_keeps_the_order_of_its_levels():
    query = pl.from_arrow(TABLE).lazy().with_columns(pl.col("town").cast(pl.Enum(["Köln", "a b/c%20", "01"])))
    with dask.config.set({"talglm.cache": 0}):
        assert_fits_as(query, query.collect())
