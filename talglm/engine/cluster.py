"""Runs graphs on a Dask cluster. It checks each worker before trusting it, and never waits for ever."""

import contextlib
import functools
import socket
import time
import uuid
import warnings
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from typing import Any

import dask
import distributed

from talglm.engine import settings
from talglm.engine.graph import TaskGraph
from talglm.errors import DataError, TalglmError, UnavailableError, listing
from talglm.storage import Location, redact

_POLL_SECONDS = 0.25
_TIDYING_SECONDS = 0.5  # so that a frozen worker holds up neither a result nor Ctrl-C
_FIRST = 2  # a priority above that of any task which reads
_MUST_MATCH = ("talglm", "pyarrow", "numpy")  # in version, on every worker and the scheduler
RETRY_ADVICE = "Allow longer with --timeout or the Dask setting talglm.timeout, or try again later."


class Cluster:
    """A Dask client whose every request has a time limit, and whose failures become talglm's errors.

    A *landmark* is a file that each worker must be able to see, such as one of the data's.
    """

    def __init__(self, client: Any, landmarks: Sequence[Location]) -> None:
        """Wait until the cluster has a worker, and check those that it has."""
        self._client = client
        self._landmarks = landmarks
        self._timeout = settings.timeout_seconds()
        _secede()
        self._wait_until_connected()
        self._address = redact(str(getattr(client.scheduler, "address", "its address")))
        self._checked: set[str] = set()  # workers' addresses
        self._threads: list[str] = []  # the address of each running worker, once for each of its threads
        self._is_on_this_machine = True  # as far as the workers that have been checked
        self._first_thread = uuid.uuid4().int  # so that small fits do not all choose one worker
        self._check_new_workers()

    def add_landmark(self, location: Location) -> None:
        """Check that the workers can see this file too, and so can any that join later."""
        self._landmarks = [*self._landmarks, location]
        self._check_landmarks(sorted(self._checked & self._running().keys()))

    def _wait_until_connected(self) -> None:
        """Wait for the client. A worker's tasks share one, and may get it while the first connects it."""
        deadline = time.monotonic() + self._timeout
        while self._client.status in ("newly-created", "connecting") and time.monotonic() < deadline:
            time.sleep(_POLL_SECONDS)

    def _ask(self, request: Callable[..., Any], **arguments: Any) -> Any:
        """Make one request of the scheduler, and return its answer or raise an error within the timeout."""
        try:
            if self._client.status != "running":
                raise OSError("the connection is closed")
            return self._client.sync(request, callback_timeout=self._timeout, **arguments)
        except (OSError, TimeoutError, CancelledError, RuntimeError, AttributeError) as error:
            raise self._lost(error) from None

    def _lost(self, error: BaseException) -> UnavailableError:
        """Return the error to raise when Dask's `error` shows that the scheduler is gone."""
        reason = str(error).partition("\n")[0].rstrip(".") or "the connection is closed"
        if isinstance(error, TimeoutError):
            reason = f"no answer in {self._timeout:g} s"
        return UnavailableError(redact(f"Lost the scheduler at {self._address}: {reason}. Try again later."))

    def _running(self) -> dict[str, int]:
        """Return, by address, the number of threads of each worker that is not paused."""
        return dict(self._ask(lambda: self._client.scheduler.ncores_running()))

    @contextlib.contextmanager
    def _workers(self) -> Iterator[dict[str, int]]:
        """Wait until a worker is running, and give each one's threads. A new one stays during the block."""
        workers = self._running()
        if workers:
            yield workers
            return
        # An adaptive cluster starts a worker only for a task, and keeps one that holds a result.
        demand = self._client.submit(int, pure=False)
        deadline = time.monotonic() + self._timeout
        try:
            workers = self._running()
            while not workers:
                if time.monotonic() > deadline:
                    raise UnavailableError(
                        f"The cluster at {self._address} has had no worker for {self._timeout:g} s, "
                        f"or only workers that are paused for lack of memory. {RETRY_ADVICE}"
                    )
                time.sleep(_POLL_SECONDS)
                workers = self._running()
            yield workers
        finally:
            demand.release()

    def _call_on(self, workers: list[str], function: Callable[..., Any]) -> dict[str, Any]:
        """Call the function on each of these workers, and return the results by address."""
        try:
            # A worker that dies just now is left out, and is no reason to stop.
            run = functools.partial(self._client.run, workers=workers, on_error="ignore", asynchronous=True)
            return dict(self._ask(lambda: run(function)))
        except UnavailableError:
            remaining = sorted(self._running().keys() & workers)  # raises if the fault is the scheduler's
        if len(remaining) < len(workers):  # Dask goes on calling one that was retired meanwhile
            return self._call_on(remaining, function) if remaining else {}
        raise UnavailableError(
            f"A worker of the cluster at {self._address} did not answer in {self._timeout:g} s. "
            f"It may be frozen, or cut off from the storage. {RETRY_ADVICE}"
        )

    def tidy_workers(self, tidy: Callable[[], None]) -> None:
        """Have every worker call the function. Wait only briefly for them, and raise no error."""
        if self._client.status != "running":
            return
        with contextlib.suppress(Exception):  # tidying must not hide a result, or the error that led to it
            self._client.sync(
                lambda: self._client.run(tidy, on_error="ignore", asynchronous=True),
                callback_timeout=_TIDYING_SECONDS,
            )

    def _check_new_workers(self) -> None:
        """Check the packages and the landmarks on the workers that have joined since the last check."""
        with self._workers() as workers:
            self._threads = [address for address in sorted(workers) for _ in range(workers[address])]
            new = sorted(workers.keys() - self._checked)
            if new:
                self._checked.update(new)
                self._check_packages(new)
                self._check_landmarks(new)
                hosts = self._call_on(new, socket.gethostname).values()
                self._is_on_this_machine &= all(host == socket.gethostname() for host in hosts)

    def _check_landmarks(self, workers: list[str]) -> None:
        """Raise an error if one of these workers cannot see a landmark."""
        faults = self._call_on(workers, functools.partial(_first_unseen, self._landmarks))
        for address, fault in faults.items():
            if fault:
                raise type(fault)(
                    f"Worker {address} cannot see the data. {fault} Put it on storage that all workers "
                    "share, under the same path, and give them the credentials."
                )

    def _check_packages(self, workers: list[str]) -> None:
        """Raise an error unless these workers and the scheduler have the packages that this process has.

        Dask's own check leaves out pyarrow and talglm, and only warns. Any version will do for storage.
        """
        storage = {type(location.fs).__module__.partition(".")[0] for location in self._landmarks}
        names = [*_MUST_MATCH, *sorted(storage)]
        must_match = _MUST_MATCH

        def versions() -> dict[str, str]:  # nested, so that it is sent whole to where talglm may be absent
            by_package = {}
            for name in names:
                try:
                    module = __import__(name)
                    by_package[name] = module.__version__ if name in must_match else "installed"
                except (ImportError, AttributeError):
                    by_package[name] = "missing"
            return by_package

        by_worker = self._call_on(workers, versions)
        by_machine = {f"worker {address}": installed for address, installed in by_worker.items()}
        by_machine["the scheduler"] = self._ask(
            lambda: self._client.run_on_scheduler(versions, asynchronous=True)
        )
        differences = []
        for name, local in versions().items():
            for machine, installed in by_machine.items():
                if installed[name] != local:
                    differences.append(f"{name} is {installed[name]} on {machine} but {local} here")
        if differences:
            raise UnavailableError(
                f"The cluster does not match: {listing(differences)}. Install the same versions."
            )

    def n_threads(self) -> int:
        """Return how many threads the running workers have in all."""
        with self._workers() as workers:
            return sum(workers.values())

    def cache_bytes(self) -> int:
        """Return the default budget of the cache: a share of each worker's memory limit, where it has one."""
        with self._workers():
            workers = self._ask(lambda: self._client.scheduler.identity(n_workers=-1))["workers"].values()
        total = 0.0
        for worker in workers:
            limit = worker["memory_limit"]
            total += settings.WORKER_CACHE_SHARE * limit if limit else settings.LOCAL_CACHE_BYTES
        return int(total)

    def _home(self, place: float) -> str:
        """Return the worker for the chunk in that place. Each thread has one run of neighbouring chunks.

        Left to itself, Dask sends all the tasks of a short read to the worker that has their coefficients,
        and does not count what a worker has on its disk.
        """
        thread = self._first_thread + int(place * len(self._threads))
        return self._threads[thread % len(self._threads)]

    def submit_first(self, place: float, function: Callable[..., Any], *arguments: Any) -> Any:
        """Have the worker for that place call the function before it reads on, and return the future."""
        key = f"talglm-download-{uuid.uuid4().hex}"
        try:
            with self._in_places({key: place}, _FIRST):
                return self._client.submit(function, *arguments, key=key)
        except distributed.client.ClosedClientError as error:
            raise self._lost(error) from None

    @contextlib.contextmanager
    def _in_places(self, places: Mapping[Hashable, float], priority: float = 0) -> Iterator[None]:
        """Within the block, send these tasks home, to be run in order. Idle workers may still take some."""
        if not places or dask.get_annotations():  # the user's own say where tasks may run
            yield
            return
        homes = defaultdict(list, {key: [self._home(place)] for key, place in places.items()})
        priorities = defaultdict(float, {key: priority - place for key, place in places.items()})
        with dask.annotate(
            workers=homes.__getitem__, allow_other_workers=True, priority=priorities.__getitem__
        ):
            yield

    def run(self, plan: TaskGraph, advance: Callable[[float], None]) -> tuple[Any, list[Any]]:
        """Run the graph, and return its result, and futures of the kept chunks and then of the pieces.

        Dask rebuilds any of those that are lost with a worker.
        """
        futures: list[Any] = []
        staying = [*plan.kept, *plan.held]
        try:
            with warnings.catch_warnings(), self._in_places(plan.places):
                warnings.filterwarnings("ignore", "Sending large graph")  # millions of random effects
                futures = self._client.get(plan.graph, [plan.result, *staying, *plan.ticks], sync=False)
            result, *others = futures
            kept = others[: len(staying)]
            ticks = others[len(staying) :]
            sums = self._wait(result, ticks, advance)
            futures = [result, *ticks]  # only these are released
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
        """Return the future's result. Meanwhile, report the ticks that finish, and check new workers."""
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
                    return self._fetch(result)
            now = sum(tick.status == "finished" for tick in ticks)
            advance((now - finished) / len(ticks))
            finished = now

    def _fetch(self, result: Any) -> Any:
        """Return a finished future's result.

        It goes through the scheduler, which may be all that this process can reach, unless the client says
        otherwise or the workers are on this machine. The scheduler's copying would then take their cores.
        """
        is_direct = self._client.direct_to_workers
        if is_direct is None and self._is_on_this_machine:
            is_direct = True
        return self._client.sync(
            lambda: self._client.gather(result, direct=is_direct, asynchronous=True),
            callback_timeout=self._timeout,
        )


def _secede() -> None:
    """Inside a task, give up its thread on the worker: the tasks that it will wait for may have no other.

    This is for good. A fit that took a thread back could block there, on a lock that a waiting fit holds.
    """
    with contextlib.suppress(ValueError, AttributeError, KeyError):  # no worker; no pool; seceded already
        distributed.secede()


def _first_unseen(locations: Sequence[Location]) -> TalglmError | None:
    """Return an error for the first location that this process cannot see, or None if it sees all."""
    try:
        absent = next((location for location in locations if location.info() is None), None)
    except TalglmError as error:
        return error
    return DataError(f"{absent} does not exist there.") if absent else None
