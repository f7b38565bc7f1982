"""Runs a scheduler, two workers and jobs from the image, and compares their fits with a local one.

It is run by `make image-test`, in a network namespace that has only loopback.
"""

import contextlib
import json
import logging
import os
import shutil
import subprocess
import sys
import tempfile
import urllib.request
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import s3fs
from containers import Container, of_pod, of_service, read, started
from distributed import Client
from moto.server import ThreadedMotoServer

import talglm

IMAGE = sys.argv[1]
ROWS, FEATURES = 1_000_000, 20  # enough for the compiled loops
N_WORKERS = 2
WITHIN = 1e-6  # standard errors
PATIENCE = 600  # seconds; only a hang takes this long
LOOPBACK = "--host=127.0.0.1"
QUIET = {"DASK_LOGGING__DISTRIBUTED": "warning"}
COMPOSE_USER = 4242  # who has no name and no home in the image
STORE_PORT = 9000
STORE = {
    "AWS_ENDPOINT_URL": f"http://127.0.0.1:{STORE_PORT}",
    "AWS_ACCESS_KEY_ID": "dummy",
    "AWS_SECRET_ACCESS_KEY": "dummy",
    "AWS_DEFAULT_REGION": "us-east-1",
    "AWS_EC2_METADATA_DISABLED": "true",
}


def output_of(container: Container, exit_code: int = 0) -> str:
    """Run the container to its end, and return what it printed."""
    with started(IMAGE, container, stdout=subprocess.PIPE) as process:
        output, _ = process.communicate(timeout=PATIENCE)
    assert process.returncode == exit_code, f"{container.command} exited with {process.returncode}: {output}"
    return output


@contextlib.contextmanager
def cluster(scheduler: Container, workers: list[Container]):
    """Give a client, once the scheduler has all its workers."""
    with contextlib.ExitStack() as stack:
        for container in (scheduler, *workers):
            stack.enter_context(started(IMAGE, container.given(LOOPBACK, **QUIET)))
        client = stack.enter_context(Client("tcp://127.0.0.1:8786", timeout=PATIENCE, set_as_default=False))
        client.wait_for_workers(len(workers), timeout=PATIENCE)
        yield client
        client.shutdown()


def require_that_all_worked(client: Client, user: int) -> None:
    """Require that every worker is that user's, has run tasks, and has cached its compiled loops."""

    def facts(dask_worker):
        n_loops = len(list(Path(os.environ["NUMBA_CACHE_DIR"]).glob("talglm/*.loop")))
        return os.getuid(), dask_worker.state.executed_count > 0, n_loops > 0

    found = list(client.run(facts).values())
    assert found == [(user, True, True)] * N_WORKERS, found


def require_same_fit(name: str, model: talglm.Model, local: talglm.Model) -> None:
    error = ((model.coef - local.coef) / local.se).abs().max(skipna=False)
    assert model.n_obs == ROWS and error <= WITHIN, (model.n_obs, error)
    np.testing.assert_allclose(model.se, local.se, rtol=WITHIN)
    print(f"{name}: the coefficients are within {error:.1g} standard errors of the local fit's.", flush=True)


def check_compose(folder: Path, local: talglm.Model) -> None:
    """Fit the folder's data as the owner of the folder, and then put the model to work."""
    shutil.chown(folder, COMPOSE_USER)
    services = {
        name: of_service(service, f"{COMPOSE_USER}:{COMPOSE_USER}", folder)
        for name, service in read("compose.yaml")["services"].items()
    }
    job, on_cluster = services["job"], "--scheduler=tcp://scheduler:8786"
    with cluster(services["scheduler"], [services["worker"]] * N_WORKERS) as client:
        output_of(job.given("fit", "data/", "-f", "y ~ .", "--family=binomial", on_cluster, "--out=m.json"))
        require_that_all_worked(client, COMPOSE_USER)
        output_of(job.given("predict", "m.json", "data/", on_cluster, "--out=predictions"))
    require_same_fit("Compose", talglm.load(folder / "m.json"), local)
    expected = local.predict(pd.read_parquet(folder / "data"))
    np.testing.assert_allclose(pd.read_parquet(folder / "predictions").prediction, expected, rtol=WITHIN)

    # These need the image's extras.
    output_of(job.given("summary", "m.json", "--data=data/", "--html=report.html"))
    output_of(job.given("effects", "m.json", "--out=rates.xlsx"))
    output_of(job.given("sql", "m.json", "--dialect=postgres", "--out=prediction.sql"))
    output_of(replace(job, command=["python", "-c", "import deltalake, pyiceberg.table"]))
    print("Compose: the predictions are the local fit's, and the extras work.", flush=True)


def check_kubernetes(scratch: Path, data: Path, local: talglm.Model) -> None:
    """Fit the data from a bucket; then run the job again, as a retry does; and then without the data."""
    store = s3fs.S3FileSystem(skip_instance_cache=True)
    store.mkdir("my-bucket")
    store.put(f"{data}/", "my-bucket/data/", recursive=True)
    spec, job = read("kubernetes/cluster.yaml")["spec"], read("kubernetes/job.yaml")["spec"]
    scheduler = of_pod(spec["scheduler"]["spec"], scratch)
    # The operator sets these, and the Secret has the store's.
    variables = {"DASK_SCHEDULER_ADDRESS": "tcp://talglm-scheduler:8786", **STORE}
    workers = [
        of_pod(spec["worker"]["spec"], scratch).given(DASK_WORKER_NAME=f"worker-{number}", **variables)
        for number in range(N_WORKERS)
    ]

    def report_of_job(exit_code: int) -> dict:
        # A chroot's /dev is read-only, so it can have no termination log.
        pod = of_pod(job["template"]["spec"], scratch).given("--report=/tmp/report.json", **STORE)
        return json.loads(output_of(pod, exit_code).splitlines()[-1])

    require_read_only(of_pod(job["template"]["spec"], scratch))
    with cluster(scheduler, workers) as client:
        require_ready(spec["scheduler"]["spec"])
        first = report_of_job(0)
        require_that_all_worked(client, 10001)
        require_same_fit("Kubernetes", talglm.load(first["model"]), local)
        assert report_of_job(0)["resumed_from_pass"] == first["n_passes"]
        store.rm("my-bucket/data", recursive=True)
        assert report_of_job(3)["status"] == "error"
    print("Kubernetes: a retry resumed from the checkpoint, and absent data gave exit 3.", flush=True)


def require_read_only(pod: Container) -> None:
    """Require that the pod's user can write to no folder or file of the image."""
    find = r"find / -xdev \( -type d -o -type f \) -writable 2>/dev/null || true"
    writable = set(output_of(replace(pod, command=["sh", "-c", find])).split())
    assert writable - {"/dev"} == {"/tmp"}, writable


def require_ready(pod: dict) -> None:
    """Require that the scheduler answers its readiness probe."""
    (container,) = pod["containers"]
    probe = container["readinessProbe"]["httpGet"]
    (port,) = (each["containerPort"] for each in container["ports"] if each["name"] == probe["port"])
    with urllib.request.urlopen(f"http://127.0.0.1:{port}{probe['path']}", timeout=PATIENCE) as answer:
        assert answer.status == 200


def main() -> None:
    if os.getpid() != 1:  # all that it starts then ends with it
        sys.exit("Run this by `make image-test`, which gives it namespaces of its own.")
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    os.environ.update(STORE, no_proxy="*")
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    ThreadedMotoServer("127.0.0.1", STORE_PORT, verbose=False).start()
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        data = scratch / "compose" / "data"
        sizes = [f"--rows={ROWS}", f"--features={FEATURES}"]
        subprocess.run(
            [sys.executable, "-m", "talglm", "simulate", data, *sizes, "--family=binomial"], check=True
        )
        local = talglm.fit("y ~ .", data, family="binomial")
        check_compose(data.parent, local)
        check_kubernetes(scratch, data, local)


if __name__ == "__main__":
    main()
