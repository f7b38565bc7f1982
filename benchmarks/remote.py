"""Fits from an S3 server on loopback, whose link is made as slow as a real one.

python -m benchmarks.remote [--megabytes-per-second 100] [--latency 0.03] [--workers 2] [names]

The cache is smaller than the data. If reads overlap the computing, a fit takes less than the link alone and
the fit without a limit together. The server shares the cores with the fit.
"""

import argparse
import contextlib
import logging
import os
import threading
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest import mock

import fsspec
import pyarrow.parquet as pq
from moto.server import create_backend_app
from werkzeug.serving import make_server

from benchmarks import workloads as w
from benchmarks.cluster import cluster
from benchmarks.harness import Job, gib, heading, machine, row

# moto reads a whole file to serve any part of it, so these have small files.
PANEL = replace(w.PANEL, name="remote-panel", rows=4_000_000, files=32)
WORKLOADS = {
    "absorbed": PANEL,
    "spline": replace(w.SMOOTH, name="remote-smooth", files=32, formula="y ~ ns(x0, df=4) + x1 + x2 + c0"),
    "dense": w.Workload("remote-dense", 4_000_000, partial(w.dense, 25, "binomial"), files=32),
}
CACHE = "32MB"
PACKET_BYTES = 1 << 18


class SlowLink:
    """A proxy in front of a web application. It delays each answer, and all answers share one bandwidth."""

    def __init__(self, application, bytes_per_second: float, latency: float) -> None:
        self.application = application
        self.bytes_per_second = bytes_per_second
        self.latency = latency
        self.n_bytes = self.n_requests = 0
        self._free_at = 0.0  # when the link will have sent all that waits
        self._link = threading.Lock()
        self._server = threading.Lock()  # moto is not made for threads

    def __call__(self, request, respond) -> Iterator[bytes]:
        time.sleep(self.latency)
        with self._server:
            self.n_requests += 1
            body = b"".join(self.application(request, respond))
        for start in range(0, len(body), PACKET_BYTES):
            packet = body[start : start + PACKET_BYTES]
            with self._link:
                self.n_bytes += len(packet)
                self._free_at = max(self._free_at, time.monotonic()) + len(packet) / self.bytes_per_second
                arrival = self._free_at
            time.sleep(max(arrival - time.monotonic(), 0))
            yield packet


@contextlib.contextmanager
def serving(link: SlowLink) -> Iterator[None]:
    """Within the block, S3 is this link, for this process and for those that it starts."""
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = make_server("127.0.0.1", 0, link, threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    url = f"http://127.0.0.1:{server.server_port}"
    os.environ.update(
        AWS_ENDPOINT_URL=url,
        AWS_ENDPOINT_URL_S3=url,
        AWS_ACCESS_KEY_ID="dummy",
        AWS_SECRET_ACCESS_KEY="dummy",
        AWS_DEFAULT_REGION="us-east-1",
        AWS_EC2_METADATA_DISABLED="true",
        no_proxy="127.0.0.1",
    )
    try:
        yield
    finally:
        server.shutdown()


def bytes_in_use(job: Job) -> int:
    """What the job's columns take in its files."""
    total, columns = 0, job.columns
    for file in Path(job.path).glob("*.parquet"):
        for group in pq.read_metadata(file).to_dict()["row_groups"]:
            used = (column for column in group["columns"] if column["path_in_schema"] in columns)
            total += sum(column["total_compressed_size"] for column in used)
    return total


def measure(name: str, link: SlowLink, workers: int, with_release: bool) -> None:
    local = Job.of(WORKLOADS[name])
    store = fsspec.filesystem("s3")
    store.mkdir(name)
    store.pipe({f"{name}/{file.name}": file.read_bytes() for file in Path(local.path).glob("*.parquet")})
    in_use = bytes_in_use(local)
    on_link = in_use / link.bytes_per_second
    local.run("talglm_fit")  # which may compile
    with mock.patch.object(link, "bytes_per_second", float("inf")):
        unlimited = local.run("talglm_fit", path=f"s3://{name}")["seconds"]

    def show(tool: str, run) -> None:
        link.n_bytes = link.n_requests = 0
        result = run(path=f"s3://{name}", limit=600)
        times = (f"{each:.1f}" for each in (result["seconds"], on_link, unlimited))
        row(name, tool, f"{link.n_bytes / in_use:.2f}", link.n_requests, gib(result), *times)

    show("talglm", partial(local.run, "talglm_fit"))
    if with_release:
        show("the release", local.release)
    if workers:
        with cluster(workers) as file:
            show(
                f"{workers} workers", partial(local.run, "talglm_on_cluster", scheduler=file, workers=workers)
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("workloads", nargs="*", default=list(WORKLOADS))
    parser.add_argument("--megabytes-per-second", type=float, default=100)
    parser.add_argument("--latency", type=float, default=0.03, help="in seconds")
    parser.add_argument("--workers", type=int, default=2, help="0 for no cluster")
    parser.add_argument("--release", action=argparse.BooleanOptionalAction, default=True, help="run it too")
    given = parser.parse_args()
    os.environ["DASK_TALGLM__CACHE"] = CACHE
    link = SlowLink(create_backend_app("s3"), given.megabytes_per_second * 1e6, given.latency)
    machine()
    heading(
        "job",
        "tool",
        "fetched over in use",
        "requests",
        "peak",
        "seconds",
        "the link alone",
        "talglm, no limit",
    )
    with serving(link):
        for name in given.workloads:
            measure(name, link, given.workers, given.release)


if __name__ == "__main__":
    main()
