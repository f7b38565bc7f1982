"""A Dask cluster: connecting, checking it before the first pass, and never waiting for ever."""

import contextlib
import functools
import json
import multiprocessing
import os
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future
from typing import Any

import dask
import distributed

from talglm.engine import settings
from talglm.engine.graph import TaskGraph
from talglm.errors import DataError, SpecError, TalglmError, UnavailableError, listing
from talglm.memory import is_out_of_memory
from talglm.storage import Location, redact

_POLL_SECONDS = 0.25
_MUST_MATCH = ("talglm", "pyarrow", "numpy")
_RETRY = "Allow longer with --timeout or the Dask setting talglm.timeout, or try again later."


@contextlib.contextmanager
def connect(scheduler: str | None, workers: int | None) -> Iterator[None]:
    """Make a cluster the active one: that at an address or in a scheduler file, or a new local one."""
    with contextlib.ExitStack() as stack:
        address = stack.enter_context(_local_cluster(workers)) if workers else _address_of(str(scheduler))
        client = _client_of(address)
        try:
            with dask.config.set(scheduler=client):
                yield
        finally:
            with contextlib.suppress(Exception):  # the scheduler may be gone
                client.close(timeout=0.5)


def _address_of(scheduler: str) -> str:
    if ":" in os.path.splitdrive(scheduler)[1] and not os.path.exists(scheduler):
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
    raise UnavailableError(f"The scheduler file {scheduler} did not appear. {_RETRY}")


def _client_of(address: str) -> Any:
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
            redact(f"No scheduler answered at {address} within {timeout:g} s. {_RETRY}")
        ) from None
    except (ValueError, TypeError, RuntimeError, AssertionError) as error:
        if is_out_of_memory(error):
            raise
        raise SpecError(redact(f"Cannot connect to the scheduler {address!r}: {error}")) from None


@contextlib.contextmanager
def _local_cluster(workers: int) -> Iterator[str]:
    # Airflow's tasks may be daemonic, and multiprocessing lets no daemon have children. Its reason is
    # that they would be orphaned; Dask's workers watch their parent and leave when it does.
    process = multiprocessing.current_process()
    was_daemon, process.daemon = process.daemon, False
    try:
        cluster = _started(workers)
        try:
            yield cluster.scheduler_address
        finally:
            is_urgent = isinstance(sys.exception(), KeyboardInterrupt)
            with contextlib.suppress(Exception):
                cluster.close(timeout=0.3 if is_urgent else 5)
    finally:
        process.daemon = was_daemon


def _started(workers: int) -> distributed.LocalCluster:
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
        if not isinstance(cause := error.__cause__, OSError) or not cause.filename:
            raise
        raise DataError(
            f"The workers cannot use their temporary directory: {cause}. Set DASK_TEMPORARY_DIRECTORY."
        ) from None


@contextlib.contextmanager
def _silent_children() -> Iterator[None]:
    """Processes started here get no stderr: their last words could follow the command's report."""
    stderr = os.dup(2)
    try:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), 2)
        yield
    finally:
        os.dup2(stderr, 2)
        os.close(stderr)


class Cluster:
    def __init__(self, client: Any, landmarks: Sequence[Location]) -> None:
        """Waits for a worker. Each must be able to see the `landmarks`."""
        self._client, self._landmarks, self._timeout = client, landmarks, settings.timeout_seconds()
        _secede()
        self._wait_until_connected()
        self._address = redact(str(getattr(client.scheduler, "address", "its address")))
        self._checked: set[str] = set()
        self._check_new_workers()

    def add_landmark(self, location: Location) -> None:
        """Check that the workers can see this file too, and so can any that join later."""
        self._landmarks = [*self._landmarks, location]
        self._check_landmarks(sorted(self._checked & self._running().keys()))

    def _wait_until_connected(self) -> None:
        """The tasks on a worker share one client, and may be given it while the first still connects it."""
        deadline = time.monotonic() + self._timeout
        while self._client.status in ("newly-created", "connecting") and time.monotonic() < deadline:
            time.sleep(_POLL_SECONDS)

    def _ask(self, request: Callable[..., Any], **arguments: Any) -> Any:
        """One request to the scheduler, bounded in time."""
        try:
            if self._client.status != "running":
                raise OSError("the connection is closed")
            return self._client.sync(request, callback_timeout=self._timeout, **arguments)
        except (OSError, TimeoutError, CancelledError, RuntimeError, AttributeError) as error:
            raise self._lost(error) from None

    def _lost(self, error: BaseException) -> UnavailableError:
        reason = str(error).partition("\n")[0].rstrip(".") or "the connection is closed"
        if isinstance(error, TimeoutError):
            reason = f"no answer in {self._timeout:g} s"
        return UnavailableError(redact(f"Lost the scheduler at {self._address}: {reason}. Try again later."))

    def _running(self) -> dict[str, int]:
        """The threads of each worker that is not paused."""
        return dict(self._ask(lambda: self._client.scheduler.ncores_running()))

    @contextlib.contextmanager
    def _workers(self) -> Iterator[dict[str, int]]:
        """The running workers, once there is one."""
        if workers := self._running():
            yield workers
            return
        # An adaptive cluster starts a worker only for a task, and keeps one that holds a result.
        demand, deadline = self._client.submit(int, pure=False), time.monotonic() + self._timeout
        try:
            while not (workers := self._running()):
                if time.monotonic() > deadline:
                    raise UnavailableError(
                        f"The cluster at {self._address} has had no worker for {self._timeout:g} s, "
                        f"or only workers that are paused for lack of memory. {_RETRY}"
                    )
                time.sleep(_POLL_SECONDS)
            yield workers
        finally:
            demand.release()

    def _on(self, workers: list[str], function: Callable[..., Any]) -> dict[str, Any]:
        try:
            # A worker that dies just now is left out, and is no reason to stop.
            run = functools.partial(self._client.run, workers=workers, on_error="ignore", asynchronous=True)
            return dict(self._ask(lambda: run(function)))
        except UnavailableError:
            remaining = sorted(self._running().keys() & workers)  # raises if the fault is the scheduler's
        if len(remaining) < len(workers):  # Dask goes on calling one that was retired meanwhile
            return self._on(remaining, function) if remaining else {}
        raise UnavailableError(
            f"A worker of the cluster at {self._address} did not answer in {self._timeout:g} s. "
            f"It may be frozen, or cut off from the storage. {_RETRY}"
        )

    def _check_new_workers(self) -> None:
        with self._workers() as workers:
            if new := sorted(workers.keys() - self._checked):
                self._checked.update(new)
                self._check_packages(new)
                self._check_landmarks(new)

    def _check_landmarks(self, workers: list[str]) -> None:
        for address, fault in self._on(workers, functools.partial(_first_unseen, self._landmarks)).items():
            if fault:
                raise type(fault)(
                    f"Worker {address} cannot see the data. {fault} Put it on storage that all workers "
                    "share, under the same path, and give them the credentials."
                )

    def _check_packages(self, workers: list[str]) -> None:
        """Dask's own check leaves out pyarrow and talglm, and only warns. Any version will do for storage."""
        storage = {type(location.fs).__module__.partition(".")[0] for location in self._landmarks}
        names, exact = [*_MUST_MATCH, *sorted(storage)], _MUST_MATCH

        def versions() -> dict[str, str]:  # nested, so that it is sent whole to where talglm may be absent
            found = {}
            for name in names:
                try:
                    module = __import__(name)
                    found[name] = module.__version__ if name in exact else "installed"
                except (ImportError, AttributeError):
                    found[name] = "missing"
            return found

        theirs = {f"worker {address}": found for address, found in self._on(workers, versions).items()}
        theirs["the scheduler"] = self._ask(
            lambda: self._client.run_on_scheduler(versions, asynchronous=True)
        )
        differences = [
            f"{name} is {found[name]} on {who} but {ours} here"
            for name, ours in versions().items()
            for who, found in theirs.items()
            if found[name] != ours
        ]
        if differences:
            raise UnavailableError(
                f"The cluster does not match: {listing(differences)}. Install the same versions."
            )

    def n_threads(self) -> int:
        with self._workers() as workers:
            return sum(workers.values())

    def cache_bytes(self) -> int:
        with self._workers():
            workers = self._ask(lambda: self._client.scheduler.identity(n_workers=-1))["workers"].values()
        share = settings.WORKER_CACHE_SHARE
        return int(sum(share * (w["memory_limit"] or 0) or settings.LOCAL_CACHE_BYTES for w in workers))

    def run(self, plan: TaskGraph, advance: Callable[[float], None]) -> tuple[Any, list[Any]]:
        """The result, and futures of the kept chunks and the pieces. Dask rebuilds any that are lost."""
        futures: list[Any] = []
        staying = [*plan.kept, *plan.held]
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")  # millions of random effects
                futures = self._client.get(plan.graph, [plan.result, *staying, *plan.ticks], sync=False)
            result, kept, ticks = futures[0], futures[1 : 1 + len(staying)], futures[1 + len(staying) :]
            sums = self._wait(result, ticks, advance)
            futures = [result, *ticks]
            return sums, kept
        except distributed.KilledWorker as error:
            raise UnavailableError(
                f"Several workers died on the same task, probably short of memory. If it happens again, "
                f"give them more memory or fewer threads. {error}"
            ) from None
        except (
            CancelledError,
            distributed.comm.CommClosedError,
            distributed.client.ClosedClientError,
        ) as error:
            raise self._lost(error) from None
        except RuntimeError as error:
            if "deserialization of the task graph" not in str(error):  # Dask has no class for it
                raise
            raise UnavailableError(
                f"The scheduler cannot load the tasks: {error.__cause__!r}. "
                "Install the same packages there as here, and restart it."
            ) from None
        finally:
            for future in futures:  # which cancels whatever has not run
                future.release()

    def _wait(self, result: Any, ticks: list[Any], advance: Callable[[float], None]) -> Any:
        finished = 0
        while True:
            # Only wait at first: a short timeout on `result` would cut off the transfer of large sums.
            with contextlib.suppress(TimeoutError):
                result.exception(timeout=_POLL_SECONDS)
            is_done = result.done()
            self._check_new_workers()  # before anything that they made is used
            if is_done and result.status == "error":
                raise result.exception()
            if is_done:
                with contextlib.suppress(TimeoutError):  # unless it was lost just now, with its worker
                    return result.result(timeout=self._timeout)
            now = sum(tick.status == "finished" for tick in ticks)
            advance((now - finished) / len(ticks))
            finished = now


def _secede() -> None:
    """Inside a task, give up its thread on the worker: the tasks that it will wait for may have no other.

    This is for good. A fit that took a thread back could block there, on a lock that a waiting fit holds.
    """
    with contextlib.suppress(ValueError, AttributeError, KeyError):  # no worker; no pool; seceded already
        distributed.secede()


def _first_unseen(locations: Sequence[Location]) -> TalglmError | None:
    try:
        absent = next((location for location in locations if location.info() is None), None)
    except TalglmError as error:
        return error
    return DataError(f"{absent} does not exist there.") if absent else None
