"""A fit with summaries equals one without, on every kind of files, whatever befalls them or the folder."""

import itertools
import json
import os
import shutil
from concurrent.futures import ThreadPoolExecutor

import deltalake
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from conftest import assert_same_fit
from pyiceberg.catalog.sql import SqlCatalog
from pyiceberg.manifest import DataFile, DataFileContent, FileFormat
from pyiceberg.table import DataScan
from typer.testing import CliRunner

import talglm
from talglm.cli import app
from talglm.kernels.request import file_counts
from talglm.storage import private

FORMULA = "y ~ x + g"


def rows_of(day, n=300, shift=0.0):
    random = np.random.default_rng(day)
    rows = pd.DataFrame({"x": random.normal(size=n), "g": random.choice(list("abc"), n)})
    return rows.assign(y=rows.x + shift + random.normal(size=n))


def write(data, day, suffix="parquet", rows=None):
    path = data / f"day={day}" / f"rows.{suffix}"
    path.parent.mkdir(parents=True, exist_ok=True)
    rows = rows_of(day) if rows is None else rows
    rows.to_csv(path, index=False) if suffix == "csv" else getattr(rows, f"to_{suffix}")(path)
    return path


@pytest.fixture
def data(tmp_path):
    for day in range(4):
        write(tmp_path / "data", day)
    return tmp_path / "data"


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "summaries"


@pytest.fixture
def refit(folder):
    def refit(data, formula=FORMULA, **options):
        """Return how many files were reused and how many read. Least squares is exact."""
        model, expected = (talglm.fit(formula, data, summaries=each, **options) for each in (folder, None))
        assert_same_fit(model, expected)
        assert (model.n_obs, model.deviance) == (expected.n_obs, pytest.approx(expected.deviance))
        counts = file_counts(model._record.history)
        return counts["reused"], counts["read"] + counts["read_again"]

    return refit


@pytest.mark.parametrize("suffix", ["parquet", "feather", "csv"])
def test_files_are_added_removed_and_written_again(tmp_path, folder, refit, suffix):
    data = tmp_path / "data"
    paths = [write(data, day, suffix) for day in range(4)]
    assert refit(data) == (0, 4)
    write(data, 4, suffix)
    assert refit(data, filter="day > 0") == (3, 1)
    write(data, 2, suffix, rows_of(2, shift=3))
    assert refit(data, filter="day > 0") == (3, 1)
    paths[3].unlink()
    assert refit(data, filter="day > 0") == (3, 0)
    assert len(list(folder.glob("*/*-*.summary"))) == 3
    assert refit(data, filter="day > 0 and x > 0") == (0, 3)
    assert refit(data, filter="day > 1 and x > 0") == (2, 0)
    assert refit([paths[1], paths[2]]) == (2, 0)


@pytest.mark.parametrize("suffix", ["parquet", "csv"])
def test_a_reused_file_is_not_opened(tmp_path, folder, monkeypatch, suffix):
    data = tmp_path / "data"
    for day in range(3):
        write(data, day, suffix)
    talglm.fit(FORMULA, data, summaries=folder)
    new = write(data, 3, suffix)
    opened = set()

    def spy(original):
        return lambda path, *more, **options: opened.add(str(path)) or original(path, *more, **options)

    with monkeypatch.context() as patch:
        patch.setattr("pyarrow.OSFile", spy(pa.OSFile))
        patch.setattr("builtins.open", spy(open))
        model = talglm.fit(FORMULA, getattr(talglm, f"read_{suffix}")(data), summaries=folder)
    assert model.history["rows"].max() == 300
    assert {path for path in opened if path.startswith(str(data))} == {str(new)}


def test_a_new_csv_file_is_read_in_the_light_of_the_old_ones(tmp_path, refit):
    data = tmp_path / "data"
    for day in range(3):
        write(data, day, "csv", rows_of(day).replace({"g": {"a": "01", "b": "02"}}))
    refit(data)
    write(data, 3, "csv", rows_of(3).replace({"g": {"a": "01", "b": "02", "c": "02"}}))  # alone, numbers
    assert refit(data) == (3, 1)
    path = write(data, 4, "csv", rows_of(4, n=1).assign(x="n/k"))
    with pytest.raises(talglm.DataError, match=f"{path.parent.name}.*line 2, column 'x'"):
        refit(data)


def test_a_delta_table_changes_its_rows_and_its_schema(tmp_path, refit):
    path = tmp_path / "table"
    for day in range(4):
        deltalake.write_deltalake(path, rows_of(day).assign(day=day), partition_by=["day"], mode="append")
    assert refit(path) == (0, 4)
    deltalake.write_deltalake(path, rows_of(4).assign(day=4, z=1.0), mode="append", schema_mode="merge")
    assert refit(path, filter="day > 0") == (3, 1)
    deltalake.DeltaTable(path).delete("day = 2 and x > 1")
    assert refit(deltalake.DeltaTable(path), filter="day > 1") == (2, 1)


def test_an_iceberg_table_deletes_by_position_and_swaps_names(tmp_path, refit, monkeypatch):
    catalog = SqlCatalog("own", uri=f"sqlite:///{tmp_path}/catalog.db", warehouse=tmp_path.as_uri())
    catalog.create_namespace("n")
    days = [pa.Table.from_pandas(rows_of(day).assign(day=day)) for day in range(3)]
    table = catalog.create_table("n.t", days[0].schema)
    for rows in days:
        table.append(rows)
    assert refit(table, filter="day >= 0") == (0, 3)
    assert refit(table, filter="day >= 1") == (2, 0)  # by the files' statistics

    # Pyiceberg only rewrites files, so the delete file is added to its plan.
    tasks = list(table.scan().plan_files())
    pq.write_table(pa.table({"file_path": [tasks[0].file.file_path], "pos": [7]}), tmp_path / "deletes")
    deletes = {"content": DataFileContent.POSITION_DELETES, "file_format": FileFormat.PARQUET}
    tasks[0].delete_files = {DataFile.from_args(file_path=str(tmp_path / "deletes"), **deletes)}
    monkeypatch.setattr(DataScan, "plan_files", lambda scan: tasks)
    assert refit(table, filter="day >= 1") == (1, 1)

    for old, new in (("x", "spare"), ("y", "x"), ("spare", "y")):
        with table.update_schema() as change:
            change.rename_column(old, new)
    assert refit(table, filter="day >= 1") == (0, 2)
    catalog.close()


DAMAGE = {
    "cut": lambda file: file.write_bytes(file.read_bytes()[:100]),
    "altered": lambda file: file.write_bytes(file.read_bytes()[:-1] + b"\x55"),
    "deleted": lambda file: file.unlink(),
}


def test_damage_to_any_file_costs_only_a_read(data, folder, refit):
    refit(data)
    files = sorted(file for file in folder.rglob("*") if file.is_file())
    for file, damage in zip(files, itertools.cycle(DAMAGE.values())):
        damage(file)
        refit(data)
    assert refit(data) == (4, 0)
    shutil.rmtree(folder)
    assert refit(data) == (0, 4)


@pytest.mark.parametrize("n_writes", [1, 4])
def test_a_job_may_be_killed_between_any_two_writes(data, folder, refit, monkeypatch, n_writes):
    """The new level makes it write every summary again."""
    refit(data)
    write(data, 4, rows=rows_of(4).replace({"g": {"a": "A"}}))
    written, write_whole = itertools.count(), private.write

    def write_or_die(file, content):
        if next(written) >= n_writes:
            with open(file.sibling("draft").path, "wb") as draft:
                draft.write(content[:50])
            raise KeyboardInterrupt
        write_whole(file, content)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(private, "write", write_or_die)
        talglm.fit(FORMULA, data, summaries=folder)
    assert refit(data) in [(4, 1), (5, 0)]
    assert not list(folder.rglob("*.draft"))


def test_jobs_with_other_windows_may_overlap(data, refit):
    filters = ["day > 0", "day < 3", None]
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda text: refit(data, filter=text), filters))
    refit(data)
    assert refit(data) == (4, 0)


def test_the_command_reports_its_files_and_keeps_a_twentieth_of_their_size(tmp_path, folder):
    data = tmp_path / "data"

    def night(days):
        for day in days:
            write(data, day, rows=rows_of(day, 30_000).eval("y = y > 0"))
        arguments = ["fit", data, "-f", FORMULA, "--family", "binomial", "--tol", 0.1, "--summaries", folder]
        result = CliRunner().invoke(app, [*map(str, arguments), "--json"])
        assert result.exit_code == 0, result.output
        return json.loads(result.stdout)

    assert night(range(4))["files"] == {"reused": 0, "read": 4, "read_again": 0}
    report = night([4])
    assert report["files"] == {"reused": 4, "read": 1, "read_again": 0}
    assert report["deviance"] == pytest.approx(talglm.fit(FORMULA, data, family="binomial").deviance)
    kept, whole = (sum(map(os.path.getsize, each.rglob("*.*"))) for each in (folder, data))
    assert 0.02 < kept / whole <= 0.05
