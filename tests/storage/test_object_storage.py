"""Data, models, checkpoints and predictions on moto's S3 server, and a store that fails."""

import hashlib
import io
import itertools
import json
import sys
import uuid
import zipfile

import dask
import fsspec
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
import s3fs
from conftest import assert_same_fit
from services import FORMULA, Cluster, Store, dead_port, run, wait_for, write_data
from typer.testing import CliRunner

import talglm
from talglm import storage
from talglm.cli import app
from talglm.data.files.listing import find_files
from talglm.data.opening import open_source
from talglm.kernels.request import file_counts
from talglm.storage import Location

FILES, ROWS = 3, 25_000


@pytest.fixture(scope="module")
def server():
    with Store() as store, pytest.MonkeyPatch.context() as patch:
        for name, value in store.env.items():
            patch.setenv(name, value)
        patch.setattr(storage, "BACK_OFF_SECONDS", [0.0] * len(storage.BACK_OFF_SECONDS))
        s3fs.S3FileSystem.clear_instance_cache()
        yield store
        s3fs.S3FileSystem.clear_instance_cache()


@pytest.fixture
def store(server):
    server.reset()
    return server


@pytest.fixture
def s3(store):
    return fsspec.filesystem("s3", use_listings_cache=False)


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    return write_data(tmp_path_factory.mktemp("storage") / "data", FILES, ROWS)


@pytest.fixture(scope="module")
def expected(local):
    return fit(local)


@pytest.fixture
def bucket(s3, local):
    """The URL of a new bucket, with the data under data/."""
    s3.mkdir(name := f"test-{uuid.uuid4().hex}")
    for file in local.iterdir():
        s3.pipe_file(f"{name}/data/{file.name}", file.read_bytes())
    return f"s3://{name}"


def fit(data, **options):
    return talglm.fit(FORMULA, data, family="binomial", **options)


def invoke(*arguments, code=0):
    result = CliRunner().invoke(app, [*map(str, arguments), "--json"])
    assert result.exit_code == code, result.output
    return json.loads(result.stdout)


def contents(s3, folder):
    prefix = folder.removeprefix("s3://") + "/"
    return {path.removeprefix(prefix): s3.cat_file(path) for path in s3.find(folder)}


def predictions(s3, folder):
    parts = [content for name, content in sorted(contents(s3, folder).items()) if name != "_SUCCESS"]
    return np.concatenate([pq.read_table(io.BytesIO(part))["prediction"] for part in parts])


def fill(folder, parts):
    with Location.of(folder).replacing_folder("predictions") as draft:
        for number, content in enumerate(parts):
            (draft / f"part-{number}.parquet").write(content)


def first_try_fails():
    """Every request fails once, and then works once, and so on."""
    tries = {}
    return lambda *request: next(tries.setdefault(request, itertools.cycle([True, False])))


@pytest.mark.parametrize("path", ["data", "data/", "data/*.parquet"])
def test_a_folder_or_a_glob(bucket, expected, path):
    pd.testing.assert_series_equal(fit(f"{bucket}/{path}").coef, expected.coef, check_exact=True)


def test_files_at_the_top_of_a_bucket_touch_no_other_bucket(store, s3, local):
    s3.mkdir("top-level")
    s3.pipe_file("top-level/0.parquet", (local / "0.parquet").read_bytes())
    store.reset()
    assert fit("s3://top-level").n_obs == ROWS
    assert {path.split("/")[1] for path in store.paths} == {"top-level"}


def test_a_second_fit_sees_new_files(bucket, s3):
    for path in ("data", "data/*.parquet"):
        assert fit(f"{bucket}/{path}").n_obs == FILES * ROWS
    s3.cp_file(f"{bucket}/data/0.parquet", f"{bucket}/data/new.parquet")
    for path in ("data/*.parquet", "data"):
        assert fit(f"{bucket}/{path}").n_obs == (FILES + 1) * ROWS


def test_summaries_in_a_store_spare_every_request_for_old_files(bucket, store, s3):
    def refit():
        store.paths.clear()
        model = talglm.fit(FORMULA, f"{bucket}/data", summaries=f"{bucket}/summaries")
        n_requests = {
            name: sum(path.endswith(f"data/{name}.parquet") for path in store.paths) for name in "01"
        }
        assert_same_fit(model, talglm.fit(FORMULA, f"{bucket}/data"))
        return file_counts(model._record.history)["reused"], n_requests

    assert refit()[0] == 0
    s3.cp_file(f"{bucket}/data/2.parquet", f"{bucket}/data/1.parquet")
    s3.rm_file(f"{bucket}/data/2.parquet")
    n_reused, n_requests = refit()
    assert (n_reused, n_requests["0"]) == (1, 0)
    assert n_requests["1"] > 0
    assert len(s3.glob(f"{bucket}/summaries/*/*-*.summary")) == 2
    store.fails = lambda method, path: "/summaries/" in path
    with pytest.warns(talglm.DataWarning, match="cannot be kept up to date"):
        assert refit()[0] == 0


def test_a_glob_over_folders_sees_new_and_rewritten_files(bucket, s3, local):
    pattern, content = f"{bucket}/days/*/*.parquet", (local / "0.parquet").read_bytes()
    for day in ("a", "b"):
        s3.pipe_file(f"{bucket}/days/{day}/0.parquet", content)
    assert len(find_files([Location.of(pattern)])) == 2
    s3.pipe_file(f"{bucket}/days/a/1.parquet", content)
    s3.pipe_file(f"{bucket}/days/b/0.parquet", b"shorter")
    assert [file.size for file in find_files([Location.of(pattern)])] == [len(content), len(content), 7]


def test_a_fingerprint_is_the_size_and_the_etag(bucket, local):
    """Checkpoints hold these."""
    stored = {
        f"{bucket}/data/{file.name}": f"{file.stat().st_size} {hashlib.md5(file.read_bytes()).hexdigest()}"
        for file in local.iterdir()
    }
    for path in ("data", "data/*.parquet", "**/*.parquet"):
        assert open_source(f"{bucket}/{path}").fingerprint([]) == stored


def test_absent_things_are_data_errors(bucket, expected):
    with pytest.raises(talglm.DataError, match="does not exist"):
        fit(f"{bucket}/absent")
    with pytest.raises(talglm.DataError, match="does not exist"):
        talglm.load(f"{bucket}/absent.json")
    with pytest.raises(talglm.DataError, match=r"Cannot write s3://no-bucket/model\.json"):
        expected.save("s3://no-bucket/model.json")


@pytest.mark.parametrize("share", [0, 0.1])
def test_a_whole_job_on_a_store_that_may_fail(store, s3, bucket, local, expected, share):
    random, last_failed = np.random.default_rng(0), {}

    def fails(*request):  # never twice in a row, so that patience always pays
        last_failed[request] = not last_failed.get(request) and random.random() < share
        return last_failed[request]

    store.fails = fails
    arguments = ["fit", f"{bucket}/data", "-f", FORMULA, "--family", "binomial", "--cache", 0]
    for flag in ("out", "checkpoint", "report"):
        arguments += [f"--{flag}", f"{bucket}/{flag}"]
    first, again = invoke(*arguments), invoke(*arguments)
    invoke("predict", f"{bucket}/out", f"{bucket}/data", "--out", f"{bucket}/predictions")
    assert bool(store.failures) == bool(share)
    store.reset()

    assert (first["resumed_from_pass"], again["resumed_from_pass"]) == (0, first["n_passes"])
    assert json.loads(s3.cat_file(f"{bucket}/report")) == again
    model = talglm.load(f"{bucket}/out")
    np.testing.assert_allclose((model.coef - expected.coef) / expected.se, 0, atol=2e-3)
    np.testing.assert_allclose(predictions(s3, f"{bucket}/predictions"), model.predict(local).compute())
    left = {name.partition("/")[0] for name in contents(s3, bucket)}
    assert left == {"data", "out", "checkpoint", "report", "predictions"}


def test_a_store_that_is_down_is_worth_a_retry(store, bucket):
    store.fails = lambda method, path: method == "GET" and path.endswith("1.parquet")
    assert "1.parquet" in invoke("fit", f"{bucket}/data", "-f", FORMULA, code=5)["error"]
    with dead_port() as port, pytest.raises(talglm.UnavailableError, match="Cannot read s3://"):
        fit(talglm.read_parquet(f"{bucket}/data", {"endpoint_url": f"http://127.0.0.1:{port}"}))


def test_a_replaced_folder_keeps_no_old_part_though_deletes_fail(store, s3, bucket):
    fill(f"{bucket}/out", [b"old"] * 3)
    flaky = first_try_fails()
    store.fails = lambda method, path: method in ("PUT", "POST", "DELETE") and flaky(method, path)
    fill(f"{bucket}/out", [b"new"])
    store.reset()
    assert contents(s3, f"{bucket}/out") == {"_SUCCESS": b"talglm predictions\n", "part-0.parquet": b"new"}
    assert not [name for name in contents(s3, bucket) if name.startswith(".")]


@pytest.mark.parametrize("old", [[], [b"old"]])
@pytest.mark.parametrize("place", [".draft", "/out"])
def test_a_failed_write_leaves_what_was_there(store, s3, bucket, old, place):
    if old:
        fill(f"{bucket}/out", old)
    before = contents(s3, bucket)
    store.fails = lambda method, path: method == "PUT" and path.endswith(f"{place}/part-1.parquet")
    with pytest.raises(talglm.UnavailableError):
        fill(f"{bucket}/out", [b"new"] * 3)
    assert contents(s3, bucket) == before


def test_a_rerun_mends_a_folder_that_was_left_half_replaced(store, s3, bucket):
    fill(f"{bucket}/out", [b"old"] * 3)
    store.fails = lambda method, path: store.failures or (method == "PUT" and "/out/part-1" in path)
    with pytest.raises(talglm.UnavailableError):
        fill(f"{bucket}/out", [b"new"] * 2)
    store.reset()
    assert "_SUCCESS" not in contents(s3, f"{bucket}/out")
    fill(f"{bucket}/out", [b"newer"])
    assert contents(s3, f"{bucket}/out") == {"_SUCCESS": b"talglm predictions\n", "part-0.parquet": b"newer"}


def test_a_task_that_outlives_its_job_leaves_nothing(s3, bucket):
    with (
        pytest.raises(KeyboardInterrupt),
        Location.of(f"{bucket}/out").replacing_folder("predictions") as draft,
    ):
        raise KeyboardInterrupt
    with pytest.raises(talglm.DataError):
        (draft / "part-0.parquet").write(b"late")
    assert {name.partition("/")[0] for name in contents(s3, bucket)} == {"data"}


def test_other_files_are_never_replaced(s3, bucket):
    before = contents(s3, bucket)
    with pytest.raises(talglm.DataError, match="holds something other"):
        fill(f"{bucket}/data", [b"new"])
    assert contents(s3, bucket) == before


def test_no_credentials_are_stored_or_shown(store, s3, bucket, tmp_path, capfd):
    key, secret, token = secrets = "OPTIONKEYID", "option-secret", "option-token"
    data = talglm.read_parquet(f"{bucket}/data", {"key": key, "secret": secret, "token": token})
    model = fit(data, checkpoint=tmp_path / "checkpoint", progress=True)
    model.save(tmp_path / "model.json")
    texts = [repr(data), model.summary(), (tmp_path / "model.json").read_text(), *capfd.readouterr()]
    texts.append(zipfile.ZipFile(tmp_path / "checkpoint").read("checkpoint.json").decode())

    # A signed URL, and a password in a URL, in errors.
    url = bucket.replace("s3://", f"{store.url}/")
    store.fails = lambda method, path: True
    for path, code in [
        (f"{url}/data/0.parquet?X-Amz-Signature={secret}", 5),
        (f"{url}/data/0.parquet".replace("//", f"//{key}:{secret}@"), 5),
        (f"{bucket}/data".replace("//", f"//{key}:{secret}@"), 2),
        (f"{bucket}/data".replace("//", f"//{key}:{secret}/{token}@"), 2),
        (f"{bucket}/data", 5),
    ]:
        result = CliRunner().invoke(app, ["fit", path, "-f", FORMULA, "--report", str(tmp_path / "report")])
        assert result.exit_code == code, result.output
        texts += [result.output, (tmp_path / "report").read_text()]
    assert not [word for word in (*secrets, store.KEY, store.SECRET) if word in "".join(texts)]


def test_a_cluster_on_the_store(store, s3, bucket, local, expected, tmp_path):
    with Cluster(tmp_path) as cluster, dask.config.set(scheduler=cluster.client):
        cluster.add_workers(1, env={"AWS_ACCESS_KEY_ID": None, "AWS_SECRET_ACCESS_KEY": None})
        with pytest.raises(talglm.DataError, match=r"Worker .* cannot see the data.*locate credentials"):
            fit(f"{bucket}/data")

        options = {"key": store.KEY, "secret": store.SECRET}
        model = fit(talglm.read_parquet(f"{bucket}/data", options), checkpoint=f"{bucket}/checkpoint")
        pd.testing.assert_series_equal(model.coef, expected.coef, check_exact=True)
        model.save(f"{bucket}/model.json")

        cluster.client.run(lambda: sys.modules.update(s3fs=None))
        with pytest.raises(talglm.UnavailableError, match="s3fs is missing on worker"):
            fit(f"{bucket}/data")

        cluster.workers[0].kill()
        wait_for(lambda: not cluster.client.nthreads())
        cluster.add_workers(1)
        arguments = ("--out", f"{bucket}/out", "--scheduler", cluster.address)
        job = run("predict", f"{bucket}/model.json", f"{bucket}/data", *arguments)
    np.testing.assert_allclose(predictions(s3, f"{bucket}/out"), expected.predict(local).compute())
    assert store.SECRET not in "".join(p.output for p in (job, cluster.scheduler, *cluster.workers))
