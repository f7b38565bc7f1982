"""Encoded rows that do not fit in memory go to local disk, and are encoded again if that fails."""

import mmap
import shutil
from types import SimpleNamespace

import dask
import pytest
from conftest import make_rows
from services import fail_disk, open_files_in

import talglm
from talglm.data.parquet.row_groups import Span
from talglm.storage.spill import Spill

ROWS = make_rows(4000).assign(id=lambda rows: rows.index % 50)
FORMULA = "count ~ x + g + (1 | id)"


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    """Four chunks, of three batches each."""
    path = tmp_path_factory.mktemp("row_cache") / "rows.parquet"
    ROWS.to_parquet(path, row_group_size=1000)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("talglm.data.parquet.row_groups.MOST_BATCH_ROWS", 400)
        yield talglm.read_parquet(path, chunk_bytes=1)


@pytest.fixture(scope="module")
def expected(data):
    return fit(data)


@pytest.fixture
def decoded(monkeypatch, tmp_path):
    """Leave no room in memory, and list the row groups that are decoded for a pass or a sample."""
    groups, batches = [], Span.batches

    def listing(span, types):
        if "count" in types:
            groups.extend(span.row_groups)
        return batches(span, types)

    monkeypatch.setattr(Span, "batches", listing)
    with dask.config.set({"talglm.cache": 1, "temporary-directory": str(tmp_path / "disk")}):
        yield groups


def fit(data):
    return talglm.fit(FORMULA, data, family="poisson")


def assert_same(model, expected):
    assert model.n_obs == expected.n_obs
    assert model.coef.equals(expected.coef)


def test_a_model_with_groups_decodes_once_and_leaves_nothing(data, expected, decoded, tmp_path):
    model = fit(data)
    assert model.n_passes > 2
    assert sorted(decoded) == [0, 1, 2, 3]
    assert_same(model, expected)
    assert not open_files_in(tmp_path / "disk")


def test_a_plain_model_on_local_files_writes_nothing(data, decoded, tmp_path):
    assert talglm.fit("count ~ x + g", data, family="poisson").converged
    assert not (tmp_path / "disk").exists()


@pytest.mark.parametrize("limit", ["budget", "free space"])
def test_what_the_disk_has_no_room_for_is_decoded_again(limit, data, expected, decoded, monkeypatch):
    sizes, write = [0], Spill.write

    def measuring(spill, *arguments):
        spilled = write(spill, *arguments)
        sizes.append(spill.file_bytes)
        return spilled

    monkeypatch.setattr(Spill, "write", measuring)
    if limit == "free space":
        monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=120_000 - sizes[-1]))
    with dask.config.set({"talglm.disk": "60kB" if limit == "budget" else None, "scheduler": "sync"}):
        model = fit(data)
    assert 40_000 < max(sizes) < 60_000 + mmap.ALLOCATIONGRANULARITY
    assert min(map(decoded.count, range(4))) == 1
    assert max(map(decoded.count, range(4))) >= model.n_passes
    assert_same(model, expected)


@pytest.mark.parametrize("step", ["write", "mapped"])
def test_a_disk_that_fails_in_the_middle_of_a_chunk(step, data, expected, decoded, monkeypatch):
    calls = fail_disk(monkeypatch, step, after=4)
    assert_same(fit(data), expected)
    assert len(calls) > 4


def test_a_folder_that_cannot_be_made(data, expected, decoded, tmp_path):
    (tmp_path / "disk").touch()
    assert_same(fit(data), expected)


@pytest.mark.parametrize("budget", ["lots", -1, "-1GB"])
def test_a_budget_that_is_no_size(budget, data):
    with dask.config.set({"talglm.disk": budget}), pytest.raises(talglm.SpecError, match="disk budget"):
        fit(data)
