"""A Dask cluster: connecting, checking it before the first pass, and never waiting for ever."""

import contextlib
import multiprocessing
import os
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from typing import Any

import dask
import distributed

from talglm.engine import settings
from talglm.engine.graph import Plan
from talglm.errors import DataError, SpecError, UnavailableError, listing
from talglm.storage import Location, redact

_POLL_SECONDS = 0.25
_RETRY = "Allow longer with --timeout or the Dask setting talglm.timeout, or try again later."


@contextlib.contextmanager
def connect(scheduler: str | None, workers: int | None) -> Iterator[None]:
    """Make a cluster the active one: that at an address or in a scheduler file, or a new local one."""
    with contextlib.ExitStack() as stack:
        cluster = stack.enter_context(_local_cluster(workers)) if workers else None
        where = {"address": cluster} if cluster else _whereabouts(str(scheduler))
        try:
            with warnings.catch_warnings(
                action="ignore", category=distributed.versions.VersionMismatchWarning
            ):
                client = distributed.Client(**where, timeout=settings.timeout_seconds())
        except (OSError, TimeoutError) as error:
            raise UnavailableError(
                redact(f"No scheduler answers at {scheduler}: {error}. {_RETRY}")
            ) from None
        except (ValueError, TypeError, RuntimeError) as error:
            raise SpecError(redact(f"Cannot connect to the scheduler {scheduler!r}: {error}")) from None
        try:
            yield
        finally:
            with contextlib.suppress(Exception):  # the scheduler may be gone
                client.close(timeout=0.5)


def _whereabouts(scheduler: str) -> dict[str, str]:
    if ":" in scheduler and not os.path.exists(scheduler):
        return {"address": scheduler}
    deadline = time.monotonic() + settings.timeout_seconds()
    while not os.path.exists(scheduler):  # Dask would wait for it without end
        if time.monotonic() > deadline:
            raise UnavailableError(f"The scheduler file {scheduler} did not appear. {_RETRY}")
        time.sleep(_POLL_SECONDS)
    return {"scheduler_file": scheduler}


@contextlib.contextmanager
def _local_cluster(workers: int) -> Iterator[Any]:
    # Airflow's tasks may be daemonic, and multiprocessing lets no daemon have children. Its reason is
    # that they would be orphaned; Dask's workers watch their parent and leave when it does.
    process = multiprocessing.current_process()
    was_daemon, process.daemon = process.daemon, False
    try:
        cluster = distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=max(dask.system.CPU_COUNT // workers, 1),
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=50,
        )
        try:
            yield cluster
        finally:
            with contextlib.suppress(Exception):
                cluster.close(timeout=1)
    finally:
        process.daemon = was_daemon


class Cluster:
    def __init__(self, client: Any) -> None:
        self._client, self._timeout = client, settings.timeout_seconds()
        self._address = redact(str(getattr(client.scheduler, "address", "its address")))

    def _ask(self, request: Callable[..., Any], **arguments: Any) -> Any:
        """One request to the scheduler, bounded in time."""
        try:
            if self._client.status != "running":
                raise OSError("the connection is closed")
            return self._client.sync(request, callback_timeout=self._timeout, **arguments)
        except (OSError, TimeoutError, CancelledError, RuntimeError, AttributeError) as error:
            raise self._lost(error) from None

    def _lost(self, error: BaseException) -> UnavailableError:
        reason = str(error).partition("\n")[0] or f"no answer in {self._timeout:g} s"
        return UnavailableError(redact(f"Lost the scheduler at {self._address}: {reason}. Try again later."))

    def _workers(self) -> dict[str, Any]:
        """The workers, once there is one."""
        deadline = time.monotonic() + self._timeout
        while not (workers := self._ask(lambda: self._client.scheduler.ncores_running())):
            if time.monotonic() > deadline:
                raise UnavailableError(
                    f"The cluster at {self._address} has had no worker for {self._timeout:g} s. {_RETRY}"
                )
            time.sleep(_POLL_SECONDS)
        return dict(workers)

    def _on_workers(self, function: Callable[..., Any]) -> dict[str, Any]:
        # A worker that dies just now is left out, and is no reason to stop.
        return dict(self._ask(lambda: self._client.run(function, on_error="ignore", asynchronous=True)))

    def check(self, landmarks: Sequence[Location]) -> None:
        """Dask's own check leaves out pyarrow and talglm, and only warns."""

        def versions() -> dict[str, str]:  # nested, so that it is sent whole to where talglm may be absent
            found = {}
            for name in ("talglm", "pyarrow", "numpy"):
                try:
                    found[name] = __import__(name).__version__
                except (ImportError, AttributeError):
                    found[name] = "missing"
            return found

        def unseen() -> list[str]:
            return [str(location) for location in landmarks if not _is_visible(location)]

        self._workers()
        theirs = {f"worker {address}": found for address, found in self._on_workers(versions).items()}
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
        for address, paths in self._on_workers(unseen).items():
            if paths:
                raise DataError(
                    f"Worker {address} cannot see {paths[0]}. Put it on storage that all workers share, "
                    "under the same path, and give them the credentials."
                )

    def cache_bytes(self) -> int:
        workers = self._ask(lambda: self._client.scheduler.identity(n_workers=-1))["workers"].values()
        share = settings.WORKER_CACHE_SHARE
        return int(sum(share * (w["memory_limit"] or 0) or settings.LOCAL_CACHE_BYTES for w in workers))

    def run(self, plan: Plan, advance: Callable[[float], None]) -> tuple[Any, dict[int, Any]]:
        """The result, and a future for each chunk kept. The scheduler rebuilds those if a worker dies."""
        futures: list[Any] = []
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")  # millions of random effects
                futures = self._client.get(
                    plan.graph, [plan.result, *plan.kept.values(), *plan.ticks], sync=False
                )
            result, kept, ticks = futures[0], futures[1 : 1 + len(plan.kept)], futures[1 + len(plan.kept) :]
            sums = self._wait(result, ticks, advance)
            futures = [result, *ticks]
            return sums, dict(zip(plan.kept, kept, strict=True))
        except distributed.KilledWorker as error:
            raise UnavailableError(
                f"Several workers died on the same task, probably short of memory: {error}"
            ) from None
        except (
            CancelledError,
            distributed.comm.CommClosedError,
            distributed.client.ClosedClientError,
        ) as error:
            raise self._lost(error) from None
        finally:
            for future in futures:  # which cancels whatever has not run
                future.release()

    def _wait(self, result: Any, ticks: list[Any], advance: Callable[[float], None]) -> Any:
        finished = 0
        while True:
            try:
                return result.result(timeout=self._timeout if result.done() else _POLL_SECONDS)
            except TimeoutError:
                if result.status == "error":
                    raise result.exception() from None
            self._workers()
            now = sum(tick.status == "finished" for tick in ticks)
            advance((now - finished) / len(ticks))
            finished = now


def _is_visible(location: Location) -> bool:
    try:
        return location.info() is not None
    except DataError:
        return False
