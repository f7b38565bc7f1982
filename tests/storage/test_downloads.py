"""Each byte of a remote store is fetched once, and again only if the local disk cannot keep it."""

import pickle
import threading
from dataclasses import replace

import dask
import deltalake
import distributed
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from cachetools import TTLCache
from far_away import FarAway
from pyiceberg.catalog.memory import InMemoryCatalog
from services import fail_disk, open_files_in, table, wait_for

import talglm
from talglm.data.opening import open_source
from talglm.data.parquet.row_groups import Span
from talglm.data.tables.snapshot import TableSource
from talglm.storage import Location
from talglm.storage.disk_cache import DiskCache

FILES, ROWS = 4, 16_000
FORMULA = "y ~ ns(x0, 3) + x2 + g"  # x1 lies between columns in use
IN_USE = {"y", "x0", "x2", "g"}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("downloads")
    for number in range(FILES):
        pq.write_table(table(ROWS, number), folder / f"{number}.parquet", row_group_size=ROWS // 2)
    return folder


@pytest.fixture(scope="module")
def expected(folder):
    return fit(folder)


@pytest.fixture(autouse=True)
def disk(tmp_path):
    FarAway.fetched.clear()
    with dask.config.set({"talglm.cache": 0, "temporary-directory": str(tmp_path / "disk")}):
        yield tmp_path / "disk"


def fit(data, formula=FORMULA):
    return talglm.fit(formula, data, family="binomial")


def times_fetched(folder, columns=IN_USE):
    in_use = 0
    for file in folder.rglob("*.parquet"):
        for group in pq.read_metadata(file).to_dict()["row_groups"]:
            in_use += sum(
                c["total_compressed_size"] for c in group["columns"] if c["path_in_schema"] in columns
            )
    return sum(FarAway.fetched) / in_use


def assert_same(model, expected):
    np.testing.assert_allclose(model.coef, expected.coef, rtol=1e-9)


@pytest.mark.parametrize(
    ("use", "also"),
    [
        (fit, ()),
        (lambda data: fit(data, "y ~ x0 + x2 | g + id"), ["id"]),
        (lambda data: talglm.fit_many("y ~ x0 + x2", data, by="g", family="binomial")["c"], ()),
        (lambda data: talglm.fit_many([FORMULA, "y ~ x1"], data, family="binomial")[FORMULA], ["x1"]),
        (lambda data: talglm.fit_path(FORMULA, data, 1, [0.01, 1e-6], folds=2, family="binomial").best, ()),
    ],
    ids=["fit", "absorbed", "segments", "many", "path"],
)
def test_the_columns_in_use_are_fetched_once(use, also, folder, disk):
    model = use(f"faraway://{folder}")
    assert 1 <= times_fetched(folder, {*IN_USE, *also}) < 1.1
    assert disk.exists() and not open_files_in(disk)
    assert_same(model, use(folder))


@pytest.mark.parametrize("kind", ["delta", "iceberg"])
def test_a_table_is_fetched_once(kind, folder, expected, tmp_path, monkeypatch):
    """The table's library plans on the local folder, and its data files are then made to look remote."""
    rows = pq.read_table(folder)
    data = path = tmp_path / "table"
    if kind == "delta":
        deltalake.write_deltalake(path, rows, partition_by=["g"])
    else:
        catalog = InMemoryCatalog("catalog", warehouse=str(tmp_path))
        catalog.create_namespace("space")
        data = catalog.create_table("space.table", rows.schema, location=str(path))
        data.append(rows)
        catalog.close()
    footer = TableSource._footer

    def far_away(source, planned):
        return footer(source, replace(planned, location=Location(FarAway(), planned.location.path)))

    monkeypatch.setattr(TableSource, "_footer", far_away)
    np.testing.assert_allclose(fit(data).coef, expected.coef, rtol=1e-6)
    assert 1 <= times_fetched(path) < 1.1


def test_row_groups_that_are_streamed(folder, expected, monkeypatch):
    monkeypatch.setattr("talglm.data.parquet.row_groups._PAGES_HELD_ROWS", 0)
    monkeypatch.setattr("talglm.data.parquet.row_groups.CHUNK_BYTES", 0)
    monkeypatch.setattr("talglm.data.parquet.downloads._REQUEST_BYTES", 30_001)
    assert_same(fit(f"faraway://{folder}"), expected)
    assert times_fetched(folder) < 1.1


def test_later_chunks_arrive_while_the_first_is_computed(folder, monkeypatch):
    batches = Span.batches

    def waiting(span, types):
        wait_for(lambda: times_fetched(folder, {"x0", "x2"}) >= 1)
        return batches(span, types)

    monkeypatch.setattr(Span, "batches", waiting)
    with dask.config.set(scheduler="sync"):
        data = talglm.read_parquet(f"faraway://{folder}", chunk_bytes=1)
        assert talglm.fit("x0 ~ x2", data).n_obs == FILES * ROWS


def test_less_disk_means_more_fetching(folder, expected):
    times = []
    for budget in ("2MB", "600kB", 0):
        FarAway.fetched.clear()
        with dask.config.set({"talglm.disk": budget}):
            assert_same(fit(f"faraway://{folder}"), expected)
        times.append(times_fetched(folder))
    assert times[0] < 1.1 < times[1] < 0.8 * times[2]


@pytest.mark.parametrize("step", ["write", "mapped"])
def test_a_disk_that_fails(step, folder, expected, monkeypatch):
    fail_disk(monkeypatch, step, after=5)
    assert_same(fit(f"faraway://{folder}"), expected)
    assert times_fetched(folder) > 2


def test_an_error_leaves_no_file_and_no_thread(folder, disk):
    with pytest.raises(talglm.DataError, match="outside the binomial") as kept:
        fit(f"faraway://{folder}", "x0 ~ g")
    assert disk.exists() and not open_files_in(disk), kept
    wait_for(lambda: not any(thread.name.startswith("talglm-") for thread in threading.enumerate()))


def test_a_store_that_fails_in_mid_read_leaves_no_thread(folder, monkeypatch):
    caches = []  # which outlive the fit, as they do in the frames of an error that is kept

    def refuse(file, cache, byte_range):
        caches.append(cache)
        raise PermissionError("no")

    def fail(span, types):
        wait_for(lambda: caches)
        raise talglm.DataError("The store refuses.")

    monkeypatch.setattr("talglm.data.parquet.downloads._copy", refuse)
    monkeypatch.setattr(Span, "batches", fail)
    with pytest.raises(talglm.DataError, match="refuses"):
        fit(f"faraway://{folder}")
    wait_for(lambda: not any(thread.name.startswith("talglm-") for thread in threading.enumerate()))


def test_a_worker_closes_its_file_though_it_still_refers_to_it(folder, disk):
    def never_let_go():
        import far_away  # noqa: F401

        from talglm.storage import disk_cache

        disk_cache._caches = {}

    def file_sizes():
        from talglm.storage import disk_cache

        return [cache._spill.file_bytes for cache in disk_cache._caches.values() if cache._spill._file]

    local = {"host": "127.0.0.1", "dashboard_address": None}
    with distributed.Client(n_workers=1, threads_per_worker=1, **local) as client:
        client.run(never_let_go)
        fit(f"faraway://{folder}", "y ~ x0")
        wait_for(lambda: list(client.run(file_sizes).values()) == [[0]])


def test_a_closed_cache_is_not_opened_by_a_late_task():
    cache = DiskCache(1e9)
    sent = pickle.dumps(cache)
    cache.close()
    del cache
    assert pickle.loads(sent).keep(np.ones(3)) is None  # noqa: S301


@pytest.mark.parametrize("may_travel", [True, False])
def test_copies_move_with_their_chunk_or_are_made_again(may_travel, folder, monkeypatch):
    """A chunk is pickled when one worker takes over another's task."""
    allowance = TTLCache(1e9 if may_travel else 1000, ttl=1, getsizeof=int)
    monkeypatch.setattr("talglm.data.parquet.downloads._sent", allowance)
    cache, types = DiskCache(1e9), {"x0": pa.float64()}
    chunk = open_source(f"faraway://{folder}").chunks(["x0"]).items[0]
    FarAway.fetched.clear()
    chunk = chunk.downloading(["x0"], cache)
    here = [batch for _, batch in chunk.batches(types)]
    once = sum(FarAway.fetched)
    moved = pickle.loads(pickle.dumps(chunk))  # noqa: S301
    for _ in range(2):
        assert [batch for _, batch in moved.batches(types)] == here
    assert sum(FarAway.fetched) == (once if may_travel else 2 * once)
    cache.close()


def test_a_footer_that_is_longer_than_the_first_request(tmp_path):
    pq.write_table(table(2000), tmp_path / "rows.parquet", row_group_size=100)
    assert_same(fit(f"faraway://{tmp_path}/rows.parquet"), fit(tmp_path / "rows.parquet"))
