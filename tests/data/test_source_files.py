"""A file keeps its identity just as long as it gives a model the same rows."""

import os
import time

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from talglm.data.files.listing import File
from talglm.engine.session import Session
from talglm.formats.summaries import SummaryFolder
from talglm.storage import Location


def write_days(folder, suffix, days=range(4)):
    for day in days:
        rows = pd.DataFrame({"y": [1.5, 2, 3, 4], "x": [-1.0, 1, 2, 3], "t": 10 * day + np.arange(4)})
        (folder / f"day={day}").mkdir(parents=True, exist_ok=True)
        path = folder / f"day={day}" / f"rows.{suffix}"
        rows.to_csv(path, index=False) if suffix == "csv" else rows.to_parquet(path, row_group_size=2)


def files_of(data, filter=None, formula="y ~ x", notebook=None):
    with Session(data, [filter], notebook=notebook) as session:
        spec = session.spec(formula, {"filter": filter})
        session.load(spec.columns)
        return set(session.source.files(spec))


@pytest.mark.parametrize("suffix", ["parquet", "csv"])
@pytest.mark.parametrize(
    ("first", "second", "n_shared"),
    [
        (None, "day > 0", 3),
        ("0 <= day < 3", "day in [1, 2, 3]", 2),
        ("day > 0 and x > 0", "x > 0 and not day <= 1", 2),
        ("day > 1 or x > 0", "day > 2 or x > 0", 3),
        (None, "x > 0", 0),
        ("day > 0 and x > 0", "day > 0 and x > 1", 0),
        ("x > day - 1", "x > day - 2", 0),
        ("not (day > 2 or x > 1)", "not (day > 2 or x > 2)", 0),
    ],
)
def test_only_what_is_left_of_the_filter_counts(tmp_path, suffix, first, second, n_shared):
    write_days(tmp_path, suffix)
    assert len(files_of(tmp_path, first) & files_of(tmp_path, second)) == n_shared


def test_statistics_settle_a_filter_unless_a_value_may_be_missing(tmp_path):
    write_days(tmp_path, "parquet")
    assert len(files_of(tmp_path, "t >= 1 and x > 0") & files_of(tmp_path, "t >= 11 and x > 0")) == 2
    assert len(files_of(tmp_path, "not t < 1") & files_of(tmp_path, "not t < 11")) == 2
    assert len(files_of(tmp_path, "t in [0, 10, 11, 20]") & files_of(tmp_path)) == 0
    for name, values in {"null": pa.array([5, None]), "nan": pa.array([5, np.nan])}.items():
        pq.write_table(pa.table({"y": [1, 2], "x": [1, 2], "t": values}), tmp_path / name)
        for text in ("t > 0", "not t < 0", "t in [5]"):
            assert files_of(tmp_path / name, text) != files_of(tmp_path / name)
    pq.write_table(pa.table({"y": [1, 2], "x": [1, 2], "t": [5, 5]}), tmp_path / "single")
    assert (
        files_of(tmp_path / "single", "t in [4, 5]")
        == files_of(tmp_path / "single", "t % 2 == 1")
        == files_of(tmp_path / "single")
    )


@pytest.mark.skipif(os.name != "posix", reason="Windows keeps no time of change")
def test_a_file_written_again_with_its_size_and_time_is_another(tmp_path):
    write_days(tmp_path, "csv")
    before, path = files_of(tmp_path), tmp_path / "day=1" / "rows.csv"
    status = path.stat()
    path.write_text(path.read_text().replace("1.5", "7.5"))
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert [file.name for file in before - files_of(tmp_path)] == [str(path)]


@pytest.mark.parametrize(
    ("info", "is_known_again"),
    [({"ETag": "a"}, True), ({"mtime": 1e9}, True), ({"mtime": "now"}, False), ({}, False)],
)
def test_a_store_must_show_a_write_in_the_same_second(info, is_known_again):
    info = {name: int(time.time()) if value == "now" else value for name, value in info.items()}
    first, second = (File.of(Location.of("memory://rows"), info | {"size": 9}) for _ in range(2))
    assert (first == second) == is_known_again


@pytest.mark.parametrize("suffix", ["parquet", "csv"])
def test_a_view_has_some_files_in_the_types_of_all(tmp_path, suffix):
    data = tmp_path / "data"
    write_days(data, suffix)
    wider = pd.DataFrame({"y": [1.0], "x": [1.0], "t": [0.5]})
    getattr(wider, f"to_{suffix}")(data / "day=3" / f"rows.{suffix}", index=False)
    for _ in range(2):  # the second time, from the notes
        with Session(data, notebook=SummaryFolder(tmp_path / "summaries")) as session:
            spec = session.spec("y ~ t + day", {})
            session.load(spec.columns)
            view = session.source.only(session.source.files(spec)[1:2])
            types = view.types(spec.columns)
            batches = [
                batch for chunk in view.chunks(spec.columns).items for _, batch in chunk.batches(types)
            ]
            rows = pa.Table.from_batches(batches)
            assert (view.n_rows, session.source.n_rows, types["t"]) == (4, 13, pa.float64())
            assert rows.select(["t", "day"]).to_pydict() == {"t": [10, 11, 12, 13], "day": [1] * 4}


def test_a_new_csv_file_that_changes_a_type_changes_the_others(tmp_path):
    data, notebook = tmp_path / "data", SummaryFolder(tmp_path / "summaries")
    write_days(data, "csv")
    before = files_of(data, formula="y ~ t", notebook=notebook)
    assert before == files_of(data, formula="y ~ t", notebook=notebook) == files_of(data, formula="y ~ t")
    (data / "day=3" / "rows.csv").write_text("y,x,t\n1,1,a\n2,2,b\n3,3,c\n4,4,d\n")
    with pytest.warns(UserWarning, match="t has only numbers in .* but is read as text"):
        assert not before & files_of(data, formula="y ~ t", notebook=notebook)
    (data / "day=3" / "rows.csv").unlink()
    assert files_of(data, formula="y ~ t", notebook=notebook) < before


def test_noted_footers_are_those_of_the_files(tmp_path, monkeypatch):
    data, notebook = tmp_path / "data", SummaryFolder(tmp_path / "summaries")
    rows = pd.DataFrame({"y": np.arange(8.0), "g": pd.Categorical(list("ab") * 4, ordered=True)})
    rows = rows.assign(
        t=pd.date_range("2026-01-01", periods=8, tz="CET"), day=pd.Categorical([1] * 4 + [2] * 4)
    )
    rows.to_parquet(data, partition_cols=["day"], row_group_size=2)
    options = {"filter": "t > '2026-01-03'", "formula": "y ~ ."}
    expected = files_of(data, **options)
    assert files_of(data, **options, notebook=notebook) == expected
    monkeypatch.delattr("talglm.data.parquet.parquet_source.read_footer")
    assert files_of(data, **options, notebook=notebook) == expected
