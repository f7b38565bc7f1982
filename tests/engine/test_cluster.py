"""Fits on real `dask scheduler` and `dask worker` processes, and what happens when they fail."""

import contextlib
import gc
import os
import pickle
import signal
import socket
import time
import warnings
from concurrent.futures import Future
from threading import Thread, Timer
from types import SimpleNamespace

import dask
import dask.array as da
import dask.dataframe as dd
import deltalake
import distributed
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest
import scipy.sparse
from conftest import assert_same_fit, make_rows
from services import (
    FORMULA,
    PATIENCE,
    Cluster,
    Process,
    command,
    dead_port,
    repeat_file,
    run,
    table,
    wait_for,
    web_server,
    write_data,
)

import talglm
from talglm.data.parquet.row_groups import Span
from talglm.engine.connecting import connect
from talglm.engine.graph import plan
from talglm.engine.session import Session
from talglm.engine.tasks import SharedWork, Watch
from talglm.kernels.reducers.groups import Pairs
from talglm.kernels.request import file_counts

FILES, ROWS = 16, 25_000  # each file is one chunk
FIT = ("--formula", FORMULA, "--family", "binomial", "--json")


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return write_data(tmp_path_factory.mktemp("cluster") / "data", FILES, ROWS)


@pytest.fixture(scope="module")
def expected(data):
    return fit(data)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """Shared by the tests that leave it with two workers."""
    with Cluster(tmp_path_factory.mktemp("shared")) as cluster:
        cluster.add_workers(2)
        yield cluster


@pytest.fixture
def empty_cluster(tmp_path):
    with Cluster(tmp_path) as cluster:
        yield cluster


def fit(data, formula=FORMULA, **options):
    return talglm.fit(formula, data, family="binomial", **options)


def on(cluster, **settings):
    return dask.config.set({"scheduler": cluster.client, **{f"talglm.{k}": v for k, v in settings.items()}})


def in_background(function, *arguments):
    future = Future()

    def call():
        try:
            future.set_result(function(*arguments))
        except Exception as error:
            future.set_exception(error)

    Thread(target=call, daemon=True).start()
    return future


def tasks_run(cluster):
    return sum(cluster.client.run(lambda dask_worker: dask_worker.state.executed_count).values())


def assert_same(model, expected):
    """To the last bit: the sums are added in one order, wherever they are made."""
    pd.testing.assert_series_equal(model.coef, expected.coef, check_exact=True)
    pd.testing.assert_series_equal(model.se, expected.se, check_exact=True)
    assert (model.deviance, model.n_passes) == (expected.deviance, expected.n_passes)


CASES = {
    "default": fit,
    "newton-stein": lambda data: fit(data, solver="newton-stein", seed=3),
    "leverage": lambda data: fit(data, solver="leverage", seed=3),
    "subsample": lambda data: fit(data, solver="subsample", seed=3),
    "rand-iwls": lambda data: fit(data, solver="rand-iwls", seed=3),
    "mixed": lambda data: fit(data, "y ~ x0 + g + (1 | id)"),
    "absorbed": lambda data: fit(data, "y ~ x0 | id + g", cluster_by="id + g"),
    "curves": lambda data: fit(data, "y ~ s(x0, by=g) + ns(x1, 3) * poly(x2, 2) + lump(id, 10) + g"),
    "segments": lambda data: talglm.fit_many("y ~ x0 + x1", data, by="g", family="binomial")["c"],
    "path": lambda data: (
        talglm.fit_path(FORMULA, data, 0, [0.1, 0.001], fold_by="id", family="binomial").best
    ),
    "HC3": lambda data: fit(data, cov="HC3"),
    "clustered": lambda data: fit(data, cluster_by="id"),
    "frame": lambda data: fit(dd.read_parquet(data)),
    "arrays": lambda data: talglm.fit_arrays(
        da.random.default_rng(0).normal(size=(60_000, 4), chunks=(7000, 3)),
        da.random.default_rng(1).poisson(2.0, size=60_000, chunks=11_000),
        family="poisson",
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_a_cluster_gives_what_threads_give(cluster, data, case):
    expected, before = CASES[case](data), tasks_run(cluster)
    with on(cluster):
        assert_same(CASES[case](data), expected)
    assert tasks_run(cluster) > before


def test_even_a_short_read_uses_every_worker_that_it_may(cluster, data):
    def where(number, chunk, sums):
        sums[os.getpid()] = 1
        yield 0

    two_chunks = talglm.read_parquet([data / "0.parquet", data / "1.parquet"], chunk_bytes=1)
    with on(cluster), Session(two_chunks) as session:
        sums = session.reduce(where, ["x0"], "test")
        (chosen, its_id), (_, other_id) = cluster.client.run(os.getpid).items()
        with dask.annotate(workers=[chosen]):
            restricted = session.reduce(where, ["x0"], "test")
    assert its_id in sums and other_id in sums
    assert its_id in restricted and other_id not in restricted


@pytest.mark.parametrize(("host", "is_direct"), [(socket.gethostname(), True), ("elsewhere", None)])
def test_only_workers_on_this_machine_are_asked_directly(cluster, data, monkeypatch, host, is_direct):
    asked, gather, driver = set(), cluster.client.gather, os.getpid()

    def listing(future, direct, **options):
        asked.add(direct)
        return gather(future, direct=direct, **options)

    def gethostname():
        return host if os.getpid() == driver else socket.gethostname()

    monkeypatch.setattr(cluster.client, "gather", listing)
    monkeypatch.setattr("talglm.engine.cluster.socket", SimpleNamespace(gethostname=gethostname))
    with on(cluster):
        assert fit(data / "0.parquet").n_obs == ROWS
    assert asked == {is_direct}


def test_predict_and_evaluate(cluster, data, expected):
    predictions, scores = expected.predict(data).compute(), expected.evaluate(data)
    with on(cluster):
        pd.testing.assert_series_equal(expected.predict(data).compute(), predictions, check_exact=True)
        assert expected.evaluate(data) == scores


def test_a_persisted_frame_is_fitted_where_it_lies(cluster, data, expected):
    with on(cluster):
        model = fit(cluster.client.persist(dd.read_parquet(data)))
    np.testing.assert_allclose((model.coef - expected.coef) / expected.se, 0, atol=2e-3)


@pytest.mark.parametrize("kind", ["csv", "csv.gz", "delta", "feather"])
def test_other_sources_are_read_on_the_workers(cluster, data, expected, kind, tmp_path):
    rows, path = pq.read_table(data), tmp_path / f"rows.{kind}"
    if kind == "delta":
        deltalake.write_deltalake(path, rows)
    elif kind == "feather":
        rows.to_pandas().to_feather(path)
    else:
        with pa.output_stream(path) as file:
            pyarrow.csv.write_csv(rows[: 50_000 if kind == "csv.gz" else None], file)
    threads, before = fit(path), tasks_run(cluster)
    with on(cluster):
        assert_same_fit(fit(path), threads)
        predicted = expected.predict(path)
        order = np.sort if kind == "delta" else np.asarray  # its writer keeps none
        np.testing.assert_allclose(order(predicted.compute()), order(expected.predict(rows[: threads.n_obs])))
    assert tasks_run(cluster) > before
    del predicted
    wait_for(lambda: gc.collect() is None or cluster.tasks() == 0)


def test_sparse_blocks_are_fitted_and_predicted_on_the_workers(cluster):
    x = scipy.sparse.random_array((4000, 8), density=0.1, rng=0, format="csr")
    y = np.random.default_rng(0).poisson(np.exp(x.sum(axis=1)))
    expected, before = talglm.fit_arrays(x.toarray(), y, family="poisson"), tasks_run(cluster)
    blocks = da.from_array(x, (1000, -1))
    with on(cluster):
        model = talglm.fit_arrays(blocks, y, family="poisson")
        assert tasks_run(cluster) > before
        np.testing.assert_allclose(model.predict(blocks).compute(), expected.predict(x), rtol=1e-7)
    assert_same_fit(model, expected)


@pytest.mark.parametrize("write", [pq.write_table, pyarrow.csv.write_csv])
def test_summaries_are_made_on_the_workers_and_serve_threads_too(cluster, tmp_path, write):
    def night(days):
        for day in days:
            write(table(2000, day), tmp_path / f"day-{day}")
        files = sorted(tmp_path.glob("day-*"))
        model = fit(files, tol=0.1, summaries=tmp_path / "summaries")
        assert_same_fit(model, fit(files), within=0.1)
        return file_counts(model._record.history)["read"]

    with on(cluster):
        assert [night(range(3)), night([3])] == [3, 1]
    assert night([4]) == 1
    wait_for(lambda: cluster.tasks() == 0)


def test_bad_data_on_a_worker_is_a_data_error(cluster, tmp_path):
    pq.write_table(pa.table({"y": [0, 1, 1], "x": [1.0, np.inf, 2.0]}), tmp_path / "bad.parquet")
    with on(cluster), pytest.raises(talglm.DataError, match=r"bad\.parquet"):
        fit(tmp_path / "bad.parquet", "y ~ x")
    assert cluster.client.submit(abs, -1).result(timeout=PATIENCE) == 1  # the user's client still listens


@pytest.mark.parametrize("cache", [0, "1GiB"])
def test_graphs_hold_no_data_and_do_not_grow(cluster, data, monkeypatch, cache):
    sizes, held, get = [], [], cluster.client.get

    def measuring(graph, *arguments, **options):
        sizes.append(len(pickle.dumps(graph)))
        held.append(cluster.tasks())
        return get(graph, *arguments, **options)

    with on(cluster, cache=cache):
        monkeypatch.setattr(cluster.client, "get", measuring)
        monkeypatch.setattr(measuring, "__self__", cluster.client, raising=False)
        fit(data, solver="lbfgs")
    assert len(sizes) >= 6
    assert max(sizes) < 8 * ROWS / 4  # a quarter of one column of one chunk
    assert max(sizes[3:]) < 1.1 * sizes[2]
    assert max(held) < 5 * FILES  # the kept chunks, and at most one earlier graph
    wait_for(lambda: cluster.tasks() == 0)


@pytest.mark.parametrize("cache", [0, "1GiB"])
def test_the_number_of_tasks_is_bounded(cluster, tmp_path, monkeypatch, cache):
    rows = make_rows(20_000)
    rows.to_parquet(tmp_path / "rows.parquet", row_group_size=40)
    data, tasks, get = talglm.read_parquet(tmp_path, chunk_bytes=1), [], cluster.client.get

    def counting(graph, *arguments, **options):
        tasks.append(len(graph))
        return get(graph, *arguments, **options)

    monkeypatch.setattr("talglm.engine.runner._MOST_TASKS", 32)
    on_threads = fit(data, "yes ~ x + g")
    with on(cluster, cache=cache):
        monkeypatch.setattr(cluster.client, "get", counting)
        monkeypatch.setattr(counting, "__self__", cluster.client, raising=False)
        model = fit(data, "yes ~ x + g")
    assert max(tasks) < 4 * 32  # of 500 chunks
    assert_same_fit(model, on_threads)
    assert_same_fit(model, fit(rows, "yes ~ x + g"))


def test_the_driver_samples_a_bounded_number_of_chunks(cluster, tmp_path, monkeypatch):
    make_rows(40_000).to_parquet(tmp_path / "rows.parquet", row_group_size=200)
    monkeypatch.setattr("talglm.engine.pilot_sample._PLENTY_OF_CHUNKS", 50)
    with on(cluster):
        history = fit(talglm.read_parquet(tmp_path, chunk_bytes=1), "yes ~ x").history
    assert history.rows[history.purpose == "sample"].tolist() == [50 * 200]


@pytest.mark.parametrize("max_passes", [100, 1], ids=["finished", "failed"])
def test_a_fit_leaves_nothing_on_the_cluster(cluster, data, monkeypatch, max_passes):
    """Each poll that times out makes a cycle which holds the fit's frames, as a kept error does."""
    monkeypatch.setattr("talglm.engine.cluster._POLL_SECONDS", 0.001)
    gc.disable()
    try:
        with (
            on(cluster, cache="1GiB"),
            warnings.catch_warnings(action="error", category=talglm.ConvergenceWarning),
        ):
            outcome = in_background(lambda: fit(data, solver="lbfgs", max_passes=max_passes))
            assert (outcome.exception(PATIENCE) is None) == (max_passes > 1)
        wait_for(lambda: cluster.tasks() == 0)
    finally:
        gc.enable()


def test_a_task_that_has_begun_stops_when_it_is_cancelled(cluster, tmp_path):
    def endless(number, chunk, sums):
        (tmp_path / "begun").touch()
        while tmp_path.exists():
            time.sleep(0.01)
            yield 1

    tasks = plan(SharedWork(endless, Watch()), {0: None}, 8, 1, {})
    (future,) = cluster.client.get(tasks.graph, [tasks.result], sync=False)
    wait_for((tmp_path / "begun").exists)
    future.release()
    wait_for(lambda: "talglm-" not in str(cluster.client.run(lambda dask_worker: [*dask_worker.state.tasks])))
    assert not any(cluster.client.run(lambda dask_worker: dask_worker.state.executing_count).values())


@pytest.mark.parametrize("read", [str, dd.read_parquet], ids=["files", "frames"])
def test_more_fits_inside_tasks_than_the_workers_have_threads(cluster, data, read):
    def work(file):
        model = talglm.fit("y ~ x0", rows := read(file), family="binomial")
        return model.coef, model.predict(rows).compute().sum(), model.evaluate(rows)["mean_deviance"]

    files = [data / f"{number}.parquet" for number in range(5)]
    for file, future in zip(files, cluster.client.map(work, files), strict=True):
        coef, predicted, deviance = future.result(PATIENCE)
        alone = fit(file, "y ~ x0")
        pd.testing.assert_series_equal(coef, alone.coef)
        assert predicted == pytest.approx(pq.read_table(file)["y"].to_numpy().sum())  # the score equation
        assert deviance == pytest.approx(alone.deviance / ROWS)


def test_a_client_that_another_task_is_still_connecting(cluster, data, monkeypatch):
    monkeypatch.setattr(cluster.client, "status", "connecting")
    Timer(0.3, setattr, (cluster.client, "status", "running")).start()
    with on(cluster):
        assert fit(data / "0.parquet").n_obs == ROWS


def test_an_adaptive_cluster_starts_a_worker_for_each_pass_if_it_must(data, monkeypatch):
    local = distributed.LocalCluster(
        n_workers=0,
        threads_per_worker=1,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
    )
    alone, emptied = fit(data / "0.parquet"), []

    def finished(*arguments):
        emptied.append(wait_for(lambda: not local.scheduler.workers and not local.workers))

    monkeypatch.setattr("talglm.engine.progress.Logged.finished", finished)
    with local, distributed.Client(local, set_as_default=False) as client:
        local.adapt(minimum=0, maximum=1, interval="50ms", wait_count=2)
        with dask.config.set({"scheduler": client, "talglm.cache": 0}):
            assert_same_fit(fit(data / "0.parquet"), alone)
        wait_for(lambda: not local.scheduler.tasks)
    assert len(emptied) >= 3


def test_a_worker_that_runs_out_of_memory_is_no_reason_to_retry(cluster, data):
    def starve(dask_worker):
        dask_worker.batches, Span.batches = Span.batches, lambda *arguments: np.empty(1 << 60, np.uint8)

    def restore(dask_worker):
        Span.batches = dask_worker.batches

    cluster.client.run(starve)
    try:
        job = run("fit", data, *FIT, "--scheduler", cluster.address, code=4)
    finally:
        cluster.client.run(restore)
    assert job.report["error"].startswith("Ran out of memory")
    assert "Traceback" not in job.output


def test_the_command_takes_a_scheduler_file(cluster, data, expected, tmp_path):
    before = tasks_run(cluster)
    job = run("fit", data, *FIT, "--scheduler", cluster.file, "--out", tmp_path / "model.json")
    assert job.report["n_obs"] == FILES * ROWS
    assert_same(talglm.load(tmp_path / "model.json"), expected)
    assert tasks_run(cluster) > before


def test_sigterm_cancels_the_tasks_and_late_ones_leave_nothing(cluster, data, expected, tmp_path):
    expected.save(tmp_path / "model.json")
    arguments = (tmp_path / "model.json", data, "--out", tmp_path / "out", "--scheduler", cluster.address)
    with cluster.stalling(after=2) as stalled, command("predict", *arguments, "--json") as job:
        job.until(lambda: len(stalled()) == 2)
        assert cluster.tasks()
        job.signal(signal.SIGTERM)
        assert (job.wait(), job.report["status"]) == (143, "terminated")
        wait_for(lambda: cluster.tasks() == 0)
    # A task that was already queued on a worker's thread now runs, and may try to write its part.
    wait_for(lambda: "talglm-" not in str(cluster.client.run(lambda dask_worker: [*dask_worker.state.tasks])))
    assert os.listdir(tmp_path) == ["model.json"]


@pytest.mark.parametrize("package", ["talglm", "pyarrow", "numpy"])
def test_other_versions_are_named(cluster, data, package):
    def claim(version):
        __import__(package).__version__ = version

    worker, ours = min(cluster.client.nthreads()), __import__(package).__version__
    cluster.client.run(claim, "0.0.1", workers=[worker])
    cluster.client.run_on_scheduler(claim, "0.0.2")
    try:
        with on(cluster), pytest.raises(talglm.UnavailableError) as caught:
            fit(data)
    finally:
        cluster.client.run(claim, ours)
        cluster.client.run_on_scheduler(claim, ours)
    assert f"{package} is 0.0.1 on worker {worker} but {ours} here" in str(caught.value)
    assert f"{package} is 0.0.2 on the scheduler" in str(caught.value)


def test_a_package_that_only_the_driver_has_is_named(cluster, data, tmp_path, monkeypatch):
    (tmp_path / "only_here.py").write_text("def clean(frame): return frame")
    monkeypatch.syspath_prepend(tmp_path)
    frame = dd.read_parquet(data).map_partitions(__import__("only_here").clean)
    with on(cluster), pytest.raises(talglm.UnavailableError, match=r"cannot load the tasks.*only_here"):
        fit(frame)


@pytest.mark.skipif(not os.path.exists("/proc/self/cwd"), reason="needs a path that differs by process")
def test_workers_that_cannot_see_the_data(cluster, data, monkeypatch):
    monkeypatch.chdir(data)
    with on(cluster), pytest.raises(talglm.DataError, match=r"Worker tcp.* cannot see .*0\.parquet"):
        fit("/proc/self/cwd/0.parquet")


@contextlib.contextmanager
def frozen(process):
    process.signal(signal.SIGSTOP)
    try:
        yield
    finally:
        process.signal(signal.SIGCONT)


def test_a_frozen_worker_is_not_taken_for_a_lost_scheduler(cluster, data):
    with (
        frozen(cluster.workers[-1]),
        on(cluster, timeout=3),
        pytest.raises(talglm.UnavailableError, match=r"A worker .* did not answer in 3 s"),
    ):
        fit(data)


def test_a_worker_killed_and_another_added_in_mid_pass(cluster, data, expected):
    # By then each worker holds encoded chunks and sums, which die with it.
    with on(cluster):
        with cluster.stalling(after=FILES + 2) as stalled:
            model = in_background(fit, data)
            wait_for(lambda: stalled() or model.done())
            victim = next(worker for worker in cluster.workers if worker.popen.pid in stalled())
            victim.kill()
            wait_for(lambda: len(cluster.client.nthreads()) == 1)
            cluster.add_workers(1)
        assert_same(model.result(PATIENCE), expected)


def test_pairs_stay_on_the_workers_and_a_lost_one_is_made_up_for(cluster, data, monkeypatch):
    formula, times, sizes = "y ~ x0 + x1 | id + g", Pairs.times, []
    expected = talglm.fit(formula, data)

    def killing(pairs, *arguments):
        sizes.append(len(cluster.client.nthreads()))
        if len(sizes) == 3:
            assert all(isinstance(piece, distributed.Future) for piece in pairs.pieces.scattered.pieces)
            next(worker for worker in cluster.workers if worker.popen.poll() is None).kill()
            cluster.add_workers(1)
        return times(pairs, *arguments)

    monkeypatch.setattr("talglm.optimize.objective.curvature.cells_worth_gathering", lambda sizes: 0)
    monkeypatch.setattr(Pairs, "times", killing)
    with on(cluster):
        model = talglm.fit(formula, data)
    assert len(sizes) > 3
    np.testing.assert_allclose(model.table(), expected.table(), rtol=1e-6, atol=1e-12)
    wait_for(lambda: cluster.tasks() == 0)


def temporary_files(cluster):
    def count():  # nested, so that it is sent whole
        return sum("(deleted)" in os.path.realpath(entry) for entry in os.scandir("/proc/self/fd"))

    return sum(cluster.client.run(count).values())


@pytest.mark.skipif(not os.path.exists("/proc/self/fd"), reason="looks at /proc")
@pytest.mark.parametrize("loses_a_worker", [False, True])
def test_workers_keep_remote_data_on_their_disks(cluster, data, monkeypatch, loses_a_worker):
    formula, held = f"{FORMULA} | id", []
    with dask.config.set({"talglm.cache": 1}):
        expected = fit(data, formula)

    def finished(progress, title, *figures):
        held.append(temporary_files(cluster))
        if loses_a_worker and title.startswith("pass 2"):
            next(worker for worker in cluster.workers if worker.popen.poll() is None).kill()
            wait_for(lambda: len(cluster.client.nthreads()) == 1)

    monkeypatch.setattr("talglm.engine.progress.Logged.finished", finished)
    with web_server(data, honours_ranges=True) as server, on(cluster, cache=1):
        assert_same(fit(f"{server.url}/*.parquet", formula), expected)
    times_fetched = sum(server.sent) / sum(file.stat().st_size for file in data.iterdir())
    assert 1 <= times_fetched < (1.9 if loses_a_worker else 1.15)
    assert max(held) == 4  # on each worker, the downloads and the encoded rows
    wait_for(lambda: cluster.tasks() == temporary_files(cluster) == 0)
    if loses_a_worker:
        cluster.add_workers(1)


def test_a_worker_that_joins_late_is_checked_too(empty_cluster, data, tmp_path):
    (tmp_path / "older.py").write_text("import pyarrow; pyarrow.__version__ = '0.0.1'")
    empty_cluster.add_workers(1)
    with on(empty_cluster), empty_cluster.stalling(after=2) as stalled:
        model = in_background(fit, data)
        wait_for(stalled)
        empty_cluster.add_workers(1, env={"DASK_DISTRIBUTED__WORKER__PRELOAD": str([f"{tmp_path}/older.py"])})
        with pytest.raises(talglm.UnavailableError, match=r"pyarrow is 0\.0\.1 on worker"):
            model.result(PATIENCE)


def test_a_fit_waits_for_its_first_worker_and_a_frozen_scheduler_ends_it(empty_cluster, data):
    cluster = empty_cluster
    with on(cluster, timeout=3), pytest.raises(talglm.UnavailableError, match="no worker for 3 s"):
        fit(data)
    with on(cluster):
        model = in_background(fit, data / "0.parquet")
        cluster.add_workers(1)
        assert model.result(PATIENCE).converged
    with on(cluster, timeout=3), cluster.stalling(after=2) as stalled:
        model = in_background(fit, data)
        wait_for(lambda: stalled() or model.done())
        with frozen(cluster.scheduler):
            with pytest.raises(talglm.UnavailableError, match=r"Lost the scheduler .* no answer in 3 s"):
                model.result(PATIENCE)
            late = run("fit", data, *FIT, "--scheduler", cluster.address, "--timeout", "1s", code=5)
    assert "No scheduler answered" in late.report["error"]


def test_losing_the_last_worker_and_then_the_scheduler(empty_cluster, data, tmp_path):
    cluster, checkpoint = empty_cluster, tmp_path / "checkpoint"
    cluster.add_workers(1)
    with on(cluster):
        fit(data / "0.parquet")  # the first imports may outlast the short timeout below
    with cluster.stalling(after=2 * FILES + 2) as stalled, on(cluster, timeout=3):
        model = in_background(fit, data)
        wait_for(lambda: stalled() or model.done())
        assert stalled()
        cluster.workers[0].kill()
        with pytest.raises(talglm.UnavailableError, match="no worker for 3 s"):
            model.result(PATIENCE)

    cluster.add_workers(1)
    arguments = ("--scheduler", cluster.address, "--checkpoint", checkpoint, "--tol", "1e-6")  # two passes
    with cluster.stalling(after=3 * FILES + 2) as stalled, command("fit", data, *FIT, *arguments) as job:
        job.until(stalled)
        cluster.scheduler.kill()
        assert job.wait() == 5
    assert "Lost the scheduler" in job.report["error"]
    assert checkpoint.exists()
    assert_same(fit(data, checkpoint=checkpoint, tol=1e-6), fit(data, tol=1e-6))


def test_tls_comes_from_the_configuration_of_dask(data, tmp_path):
    keys = distributed.Security.temporary()
    (pem := tmp_path / "keys.pem").write_text(keys.tls_client_key + keys.tls_ca_file)
    names = ["CA_FILE", "SCHEDULER__CERT", "WORKER__CERT", "CLIENT__CERT"]
    env = {f"DASK_DISTRIBUTED__COMM__TLS__{name}": str(pem) for name in names}
    env["DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION"] = "True"
    tls = {"ca-file": str(pem), "client.cert": str(pem)}
    ours = {f"distributed.comm.tls.{name}": value for name, value in tls.items()}
    with dask.config.set(ours), Cluster(tmp_path, env) as cluster:
        cluster.add_workers(1)
        assert cluster.address.startswith("tls://")
        run("fit", data / "0.parquet", *FIT, "--scheduler", cluster.file, env=env)
        assert tasks_run(cluster)


def test_no_scheduler(tmp_path):
    (tmp_path / "other.json").write_text("[]")
    with dead_port() as port, dask.config.set({"talglm.timeout": 0.3}):
        for scheduler, error, message in [
            (f"tcp://127.0.0.1:{port}", talglm.UnavailableError, "No scheduler answered"),
            (tmp_path / "absent.json", talglm.UnavailableError, "did not appear"),
            (tmp_path / "other.json", talglm.SpecError, "is not a file from `dask scheduler"),
            (f"nonsense://127.0.0.1:{port}", talglm.SpecError, "Cannot connect"),
        ]:
            with pytest.raises(error, match=message), connect(str(scheduler), None):
                pass
    assert dask.config.get("scheduler", None) is None


def test_a_worker_with_memory_for_a_third_of_the_data(empty_cluster, tmp_path):
    limit, random = 700 << 20, np.random.default_rng(0)
    x = random.standard_normal((15, 250_000))
    rows = pa.table(
        {f"x{j}": column for j, column in enumerate(x)} | {"y": x[0] + random.normal(size=250_000)}
    )
    pq.write_table(rows, tmp_path / "one.parquet", compression=None, use_dictionary=False)
    copies = 3 * limit // rows.nbytes + 1
    data = repeat_file(tmp_path / "one.parquet", tmp_path / "data", copies)
    empty_cluster.add_workers(1, memory=limit, kind=Process)  # a forked one would count less memory
    with on(empty_cluster):
        model = talglm.fit("y ~ .", data)
    assert model.n_obs == copies * len(rows)
    np.testing.assert_allclose(model.coef, talglm.fit("y ~ .", rows).coef, atol=1e-9)

    def peak():  # getrusage would count this test's own process, from which the worker was forked
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) << 10 for line in status if line.startswith("VmHWM"))

    if os.path.exists("/proc/self/status"):
        assert max(empty_cluster.client.run(peak).values()) < 0.95 * limit  # where a nanny would kill it
