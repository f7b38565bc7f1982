"""Parquet files on a web server."""

import os

import pandas as pd
import pyarrow.parquet as pq
import pytest
from services import dead_port, table, web_server

import talglm
from talglm import storage
from talglm.engine.runner import Runner
from talglm.storage import Location

ROWS = 5000  # so that a file is larger than Arrow's read of its footer


@pytest.fixture(autouse=True)
def no_waiting(monkeypatch):
    monkeypatch.setattr(storage, "BACK_OFF_SECONDS", [0.0] * 4)


@pytest.fixture(params=[True, False], ids=["ranges", "no ranges"])
def server(tmp_path, request):
    write(tmp_path / "a.parquet", 0)
    with web_server(tmp_path, honours_ranges=request.param) as server:
        yield server


def write(file, seed):
    """Each seed gives other rows and another time, but the same size."""
    file.parent.mkdir(parents=True, exist_ok=True)
    rows = table(ROWS, seed).select(["x0", "x1"])
    pq.write_table(rows, file, compression=None, row_group_size=2000)
    os.utime(file, (0, 1_700_000_000 + seed))


def fit(data, formula="x0 ~ x1", **options):
    return talglm.fit(formula, data, **options)


@pytest.mark.parametrize("path", ["a.parquet", "*.parquet", "*", ""])
def test_a_file_a_glob_or_a_folder(server, tmp_path, path):
    pd.testing.assert_series_equal(fit(f"{server.url}/{path}").coef, fit(tmp_path).coef, check_exact=True)


@pytest.mark.parametrize("path", ["data", "data/", "data/*/*.parquet", "data/k=*", "**/k=[12]/*"])
def test_hive_folders(server, tmp_path, path):
    for key in (1, 2):
        write(tmp_path / "data" / f"k={key}" / "a.parquet", key)
    model, local = fit(f"{server.url}/{path}", "x0 ~ ."), fit(tmp_path / "data", "x0 ~ x1 + k")
    pd.testing.assert_series_equal(model.coef, local.coef, check_exact=True)


def test_a_file_that_is_linked_in_several_ways_counts_once(server, tmp_path):
    write(tmp_path / "data" / "b.parquet", 1)
    links = ["b.parquet", "./b.parquet", "/data/b.parquet", "../a.parquet", "../", "./", "?C=N;O=D", "#top"]
    (tmp_path / "data" / "index.html").write_text("".join(f'<a href="{link}">.</a>' for link in links))
    assert fit(f"{server.url}/data/*").n_obs == ROWS


def test_nothing_lies_above_a_server():
    """Markers of managed tables are sought above the data, and there their names would be hosts."""
    assert Location.of("http://127.0.0.1:1/a.parquet").parent.parent is None


def test_a_file_rewritten_since_the_checkpoint(server, tmp_path):
    url = f"{server.url}/a.parquet"
    checkpoint = tmp_path / "state"
    size = os.path.getsize(tmp_path / "a.parquet")
    assert fit(url, checkpoint=checkpoint).coef.equals(fit(url, checkpoint=checkpoint).coef)
    write(tmp_path / "a.parquet", 1)
    assert os.path.getsize(tmp_path / "a.parquet") == size
    with pytest.raises(talglm.DataError, match=r"a\.parquet has changed"):
        fit(url, checkpoint=checkpoint)
    pd.testing.assert_series_equal(fit(url).coef, fit(tmp_path / "a.parquet").coef, check_exact=True)


def test_a_file_rewritten_during_the_fit(server, tmp_path, monkeypatch):
    def rewriting(*arguments, run=Runner.run_keeping, **options):
        result = run(*arguments, **options)
        write(tmp_path / "a.parquet", 1)
        return result

    monkeypatch.setattr(Runner, "run_keeping", rewriting)
    with pytest.raises(talglm.DataError, match="changed while it was being read"):
        fit(f"{server.url}/a.parquet")


@pytest.mark.parametrize("status", [429, 503])
def test_passing_faults_are_ridden_out(server, status):
    server.refuses = lambda method, path: status if len(server.requests) % 3 else None
    assert fit(f"{server.url}/*.parquet").n_obs == ROWS


@pytest.mark.parametrize(
    ("status", "error", "says", "tries"),
    [
        (503, talglm.UnavailableError, "503 Service Unavailable", 5),
        (403, talglm.DataError, "403 Forbidden", 1),
        (404, talglm.DataError, "does not exist", 1),
    ],
)
def test_lasting_faults_are_named(server, status, error, says, tries):
    server.refuses = lambda method, path: status
    with pytest.raises(error, match=says):
        fit(f"{server.url}/a.parquet?signature=1")
    assert server.requests.count(("HEAD", "/a.parquet?signature=1")) == tries


def test_a_server_that_is_down_is_worth_a_retry():
    with dead_port() as port, pytest.raises(talglm.UnavailableError, match="Cannot read http"):
        fit(f"http://127.0.0.1:{port}/a.parquet")
