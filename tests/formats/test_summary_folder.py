"""The folder of summaries gives back what it was given, or nothing; and removes only its own."""

import os
import stat
import time
from datetime import UTC, date, datetime
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import talglm
from talglm.engine.session import Session
from talglm.formats import archive, bundle
from talglm.formats.summaries import SummaryFolder


def test_a_bundle_keeps_arrays_and_levels_of_any_type():
    matrix = np.arange(12.0).reshape(3, 4)
    arrays = [matrix, matrix.T, matrix[:, ::2], matrix[:0], np.array(3), np.array([True]), np.float32([1])]
    values = ["a", 1, 0.1, True, date(2026, 1, 2), datetime(2026, 1, 2, tzinfo=UTC), Decimal("1.50")]
    levels = [pa.array([value, None]) for value in values]
    back = bundle.from_bytes("label", bundle.to_bytes("label", {"arrays": arrays, "levels": levels}))
    assert back["levels"] == levels
    for array, expected in zip(back["arrays"], arrays, strict=True):
        np.testing.assert_array_equal(array, expected, strict=True)
    with pytest.raises(archive.UnstorableError):
        bundle.to_bytes("label", np.array([print]))


def test_any_cut_or_altered_byte_of_a_bundle_shows():
    content = bundle.to_bytes("label", {"sums": np.arange(3.0)})
    damaged = [content[:at] for at in range(len(content))]
    damaged += [content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :] for at in range(len(content))]
    for label, each in [("another", content), ("label", content + b"\0"), *(("label", d) for d in damaged)]:
        with pytest.raises(archive.DAMAGE):
            bundle.from_bytes(label, each)


@pytest.fixture
def data(tmp_path):
    for day in range(4):
        (tmp_path / f"data/day={day}").mkdir(parents=True)
        pq.write_table(
            pa.table({"y": [1.0, 2.0], "x": [-1.0, 1.0]}), tmp_path / f"data/day={day}/rows.parquet"
        )
    return tmp_path / "data"


def night(data, folder, model="model", filter=None):
    """Keep each file's name as its summary, and return how many were there already."""
    with Session(data, [filter]) as session:
        files = session.source.files(session.spec("y ~ x", {"filter": filter}))
        shelf = SummaryFolder(folder).shelf(model, session.source, files)
    found = shelf.read(files)
    assert all(summary == file.name for file, summary in found.items())
    shelf.write({file: file.name for file in files if file not in found})
    shelf.write_common(model)
    shelf.tidy()
    return len(found)


def summaries_in(folder):
    return sorted(folder.glob("*/*-*.summary"))


def test_models_and_filters_share_a_folder_and_a_window_leaves_nothing_behind(data, tmp_path):
    folder = tmp_path / "summaries"
    jobs = [{"model": "a"}, {"model": "b"}, {"model": "a", "filter": "x > 0"}]
    assert [night(data, folder, **job) for job in jobs * 2] == [0, 0, 0, 4, 4, 4]
    assert night(data, folder, "a", "day > 0") == 3
    assert len(summaries_in(folder)) == 11
    (data / "day=3/rows.parquet").unlink()
    pq.write_table(pa.table({"y": [3.0], "x": [1.0]}), data / "day=2/rows.parquet")
    assert night(data, folder, "a", "day > 0") == 1
    assert len(summaries_in(folder)) == 2 + 2 + 2  # the other models keep only days 0 and 1


def test_only_abandoned_shelves_and_dead_drafts_are_removed(data, tmp_path):
    folder = tmp_path / "summaries"
    night(data, folder, "old")
    (old,) = folder.iterdir()
    night(data, folder)
    (own,) = set(folder.iterdir()) - {old}
    strays = {place / name for place in (folder, old, own) for name in ("notes.txt", "my.summary", ".draft")}
    for file in (*strays, own / ".common.summary.0123abcd.draft"):
        file.touch()
    for file in (*old.iterdir(), *strays):
        os.utime(file, (0, time.time() - 41 * 24 * 3600))
    assert night(data, folder) == 4
    left = {file for file in folder.rglob("*") if file.is_file()}
    assert left == {*strays, own / "common.summary", *own.glob("*-*.summary")}


def test_a_summary_under_the_name_of_another_is_absent(data, tmp_path):
    night(data, tmp_path / "summaries")
    first, second, *_ = summaries_in(tmp_path / "summaries")
    second.write_bytes(first.read_bytes())
    moved = (tmp_path / "summaries").rename(tmp_path / "moved")
    assert [night(data, moved), night(data, moved)] == [3, 4]


@pytest.mark.skipif(os.name != "posix", reason="Windows has no such permissions")
def test_only_the_owner_may_read_summaries(data, tmp_path):
    folder = tmp_path / "summaries"
    night(data, folder)
    assert {stat.S_IMODE(each.stat().st_mode) for each in (folder, *folder.rglob("*"))} == {0o700, 0o600}


def test_a_badly_placed_folder_is_named(data, tmp_path):
    with pytest.warns(talglm.DataWarning, match="inside the data's folder"):
        assert [night(data, data / "summaries") for _ in range(2)] == [0, 4]
    assert [night(data, data / "_summaries") for _ in range(2)] == [0, 4]
    (tmp_path / "file").touch()
    with pytest.raises(talglm.SpecError, match="must be a folder"):
        night(data, tmp_path / "file")
    with pytest.warns(talglm.DataWarning, match="cannot be kept up to date.*Cannot write") as caught:
        assert night(data, tmp_path / "file" / "summaries") == 0
    assert len(caught) == 1
