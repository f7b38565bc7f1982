"""Connects the command to a Dask cluster: one that is running, or a new one on this machine."""

import contextlib
import json
import multiprocessing
import os
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import Future
from typing import Any

import dask
import distributed

from talglm.engine import settings
from talglm.engine.cluster import RETRY_ADVICE
from talglm.errors import DataError, SpecError, UnavailableError
from talglm.memory import is_out_of_memory
from talglm.storage import redact

_POLL_SECONDS = 0.25  # for a scheduler file


@contextlib.contextmanager
def connect(scheduler: str | None, workers: int | None) -> Iterator[None]:
    """Make a cluster the active one: that at an address or in a scheduler file, or a new local one."""
    with contextlib.ExitStack() as stack:
        address = stack.enter_context(_local_cluster(workers)) if workers else _address_of(str(scheduler))
        client = _new_client(address)
        try:
            with dask.config.set(scheduler=client):
                yield
        finally:
            with contextlib.suppress(Exception):  # the scheduler may be gone
                client.close(timeout=0.5)


def _address_of(scheduler: str) -> str:
    """Return the scheduler's address: the text itself, or what a scheduler file of that name will hold."""
    _, without_drive = os.path.splitdrive(scheduler)
    if ":" in without_drive and not os.path.exists(scheduler):
        return scheduler
    deadline = time.monotonic() + settings.timeout_seconds()
    while time.monotonic() < deadline:  # Dask would wait for the file without end
        with contextlib.suppress(OSError, ValueError, LookupError, TypeError), open(scheduler, "rb") as file:
            return str(json.load(file)["address"])
        time.sleep(_POLL_SECONDS)  # it may be half written
    if os.path.exists(scheduler):
        raise SpecError(
            f"{scheduler} is not a file from `dask scheduler --scheduler-file`, or is unreadable."
        )
    raise UnavailableError(f"The scheduler file {scheduler} did not appear. {RETRY_ADVICE}")


def _new_client(address: str) -> Any:
    """Connect a client to the scheduler, or raise an error within the timeout."""
    timeout = settings.timeout_seconds()
    client: Future[Any] = Future()

    def start() -> None:
        try:
            # A default client that fails to connect would leave Dask's configuration pointing at it.
            client.set_result(distributed.Client(address, timeout=timeout, set_as_default=False))
        except Exception as error:
            client.set_exception(error)

    try:
        with warnings.catch_warnings(action="ignore", category=distributed.versions.VersionMismatchWarning):
            # Dask's timeout leaves out the handshake, so a frozen scheduler would hold it for ever.
            threading.Thread(target=start, daemon=True).start()
            return client.result(timeout + 1)
    except (OSError, TimeoutError):
        raise UnavailableError(
            redact(f"No scheduler answered at {address} within {timeout:g} s. {RETRY_ADVICE}")
        ) from None
    except (ValueError, TypeError, RuntimeError, AssertionError) as error:
        if is_out_of_memory(error):
            raise
        raise SpecError(redact(f"Cannot connect to the scheduler {address!r}: {error}")) from None


@contextlib.contextmanager
def _local_cluster(workers: int) -> Iterator[str]:
    """Run so many worker processes on this machine during the block, and give their scheduler's address."""
    # Airflow's tasks may be daemonic, and multiprocessing lets no daemon have children. Its reason is
    # that they would be orphaned; Dask's workers watch their parent and leave when it does.
    process = multiprocessing.current_process()
    was_daemon = process.daemon
    process.daemon = False
    try:
        cluster = _start_local_cluster(workers)
        try:
            yield cluster.scheduler_address
        finally:
            is_urgent = isinstance(sys.exception(), KeyboardInterrupt)
            with contextlib.suppress(Exception):
                cluster.close(timeout=0.3 if is_urgent else 5)
    finally:
        process.daemon = was_daemon


def _start_local_cluster(workers: int) -> distributed.LocalCluster:
    """Start workers that share the cores, listen only on loopback, and log nothing."""
    try:
        with _silent_children():
            return distributed.LocalCluster(
                n_workers=workers,
                threads_per_worker=max(dask.system.CPU_COUNT // workers, 1),
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                worker_dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                silence_logs=50,
            )
    except RuntimeError as error:
        cause = error.__cause__
        if not isinstance(cause, OSError) or not cause.filename:
            raise
        raise DataError(
            f"The workers cannot use their temporary directory: {cause}. Set DASK_TEMPORARY_DIRECTORY."
        ) from None


@contextlib.contextmanager
def _silent_children() -> Iterator[None]:
    """Give processes started in the block no stderr: their last words could follow the command's report."""
    stderr = os.dup(2)
    try:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), 2)
        yield
    finally:
        os.dup2(stderr, 2)
        os.close(stderr)
