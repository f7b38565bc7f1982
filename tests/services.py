"""Real parts for the tests, all on loopback: the command, Dask's processes, an S3 and a web server."""

import contextlib
import errno
import functools
import http.server
import io
import json
import logging
import os
import signal
import socket
import subprocess
import sys
import threading
import time

import distributed
import numpy as np
import psutil
import pyarrow as pa
import pyarrow.parquet as pq
from fork_server import Forked

from talglm.storage.spill import Spill

PATIENCE = 120  # seconds; only a hang takes this long
LOOPBACK = ("--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard")
UNPROFILED = {"DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": False}  # it wakes 100 times a second
FORMULA = "y ~ x0 + x1 + x2 + g"


def wait_for(condition):
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)
    return value


@contextlib.contextmanager
def dead_port():
    """A port of our own that refuses connections."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield held.getsockname()[1]


def open_files_in(folder):
    """Return the files there that this process has open or mapped. They have no names on disk."""
    found = []
    for number in os.listdir("/proc/self/fd") if sys.platform == "linux" else ():
        with contextlib.suppress(OSError):
            found.append(os.readlink(f"/proc/self/fd/{number}"))
    return [path for path in found if path.startswith(str(folder))]


def fail_disk(monkeypatch, step, after):
    """Make that method of the temporary files fail after so many calls. Return the list of its calls."""
    calls, sound = [], getattr(Spill, step)

    def failing(*arguments):
        calls.append(step)
        if len(calls) > after:
            raise OSError(errno.EIO, "Input/output error")
        return sound(*arguments)

    monkeypatch.setattr(Spill, step, failing)
    return calls


def table(rows, seed=0):
    """Rows for FORMULA with the binomial family, and a column `id` to group by."""
    random = np.random.default_rng(seed)
    x, g, group = random.standard_normal((3, rows)), random.integers(4, size=rows), np.arange(rows) % 50
    eta = [0.5, -0.3, 0.1] @ x + 0.2 * g + 0.5 * np.sin(group)
    columns = {f"x{j}": column for j, column in enumerate(x)}
    return pa.table(
        columns | {"g": np.array(list("abcd"))[g], "id": group, "y": 1 * (random.logistic(size=rows) < eta)}
    )


def write_data(folder, files, rows):
    folder.mkdir()
    for number in range(files):
        pq.write_table(table(rows, number), folder / f"{number}.parquet")
    return folder


def repeat_file(file, folder, times):
    """Much data on little disk."""
    folder.mkdir()
    for number in range(times):
        os.link(file, folder / f"{number}.parquet")
    return folder


class Process:
    """Python in a process group of its own, with both streams merged as Airflow merges them."""

    def __init__(self, *arguments, env=None, **options):
        self.lines = []
        env = {name: str(value) for name, value in {**os.environ, **(env or {})}.items() if value is not None}
        self.popen = self._start([*map(str, arguments)], env, **options)
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    @staticmethod
    def _start(arguments, env, **options):
        return subprocess.Popen(
            [sys.executable, *arguments],
            env=env,
            start_new_session=True,
            text=True,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            **{"stderr": subprocess.STDOUT, **options},
        )

    def _read(self):
        with self.popen.stdout as stream:
            for line in stream:
                self.lines.append(line)

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.kill()

    @property
    def output(self):
        return "".join(self.lines)

    @property
    def report(self):
        return json.loads(self.lines[-1])

    def signal(self, number):
        """To the whole group, as a terminal or Airflow sends it."""
        os.killpg(self.popen.pid, number)

    def kill(self):
        if self.popen.poll() is None or self._reader.is_alive():
            with contextlib.suppress(ProcessLookupError):
                self.signal(signal.SIGKILL)
        self.popen.wait(PATIENCE)

    def until(self, condition):
        """Wait for something that must happen while this process runs."""
        wait_for(lambda: condition() or not self._reader.is_alive())
        assert self._reader.is_alive(), self.output

    def wait(self, seconds=PATIENCE):
        """The exit code, once all its children have closed the streams too."""
        self._reader.join(seconds)
        assert not self._reader.is_alive(), f"still running:\n{self.output}"
        return self.popen.wait(seconds)

    def family(self):
        parent = psutil.Process(self.popen.pid)
        return [parent, *parent.children(recursive=True)]


class QuickProcess(Process):
    """The same, but with talglm's dependencies imported already."""

    _start = Forked


def command(*arguments, kind=QuickProcess, **options):
    return kind("-m", "talglm", *arguments, **options)


def run(*arguments, code=0, **options):
    with command(*arguments, **options) as process:
        assert process.wait() == code, process.output
    return process


class Cluster:
    """`dask scheduler` and `dask worker` processes, and a client that is not the default one."""

    def __init__(self, folder, env=None):
        self.file, self._folder, self._stack = folder / "scheduler.json", folder, contextlib.ExitStack()
        self.workers, self._env = [], {"DASK_TEMPORARY_DIRECTORY": folder, **UNPROFILED, **(env or {})}

    def __enter__(self):
        with contextlib.ExitStack() as stack:
            self.scheduler = stack.enter_context(self._dask("scheduler", "--port", 0))
            self.scheduler.until(lambda: self.file.exists() and self.file.read_text().endswith("}"))
            self.address = json.loads(self.file.read_text())["address"]
            self.client = distributed.Client(self.address, set_as_default=False, timeout=PATIENCE)
            stack.callback(self._close_client)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *exception):
        self._stack.close()

    def _close_client(self):
        with contextlib.suppress(TimeoutError, OSError):  # some tests end the scheduler
            self.client.close(timeout=1)

    def _dask(self, *arguments, env=None, kind=QuickProcess):
        env = self._env | (env or {})
        return kind(
            "-m", "dask", *arguments, *LOOPBACK, "--scheduler-file", self.file, env=env, cwd=self._folder
        )

    def add_workers(self, count=1, memory="2GiB", **options):
        """Without a nanny, so that one that is killed stays dead."""
        wanted = len(self.client.nthreads()) + count
        for _ in range(count):
            worker = self._dask("worker", "--no-nanny", "--nthreads", 1, "--memory-limit", memory, **options)
            self.workers.append(self._stack.enter_context(worker))
        worker.until(lambda: len(self.client.nthreads()) == wanted)

    def tasks(self):
        """How many of talglm's the scheduler holds. A frame's own stay until Python collects the frame."""
        keys = self.client.run_on_scheduler(lambda dask_scheduler: list(map(str, dask_scheduler.tasks)))
        return sum("talglm-" in key for key in keys)

    @contextlib.contextmanager
    def stalling(self, after):
        """Each present worker stalls after so many chunks, though it still answers, until the block ends.

        Gives a function that lists the ids of the processes that have stalled.
        """
        flags = self._folder / "stalled"
        flags.mkdir()

        class Stall(distributed.WorkerPlugin):  # nested, so that it is sent whole
            done = 0

            def transition(self, key, start, finish, **more):
                if (start, finish) == ("executing", "memory") and "talglm-map" in str(key):
                    self.done += 1
                    if self.done == after and flags.exists():
                        self.worker.executor.submit(self.stall)

            def setup(self, worker):
                self.worker = worker

            def stall(self):
                (flag := flags / str(os.getpid())).touch()
                while flag.exists():
                    time.sleep(0.02)

        async def install(dask_worker):
            await dask_worker.plugin_add(Stall(), name="stall")

        self.client.run(install)
        try:
            yield lambda: [int(flag.name) for flag in flags.iterdir()]
        finally:
            flags.rename(self._folder / f"released-{time.monotonic_ns()}")


class Store:
    """moto's S3 server. A request gets a 503 if `fails(method, path)` says so."""

    KEY, SECRET = "DUMMYKEYID", "dummy-secret-key"

    def __enter__(self):
        from moto.server import create_backend_app
        from werkzeug.serving import make_server

        logging.getLogger("werkzeug").setLevel(logging.ERROR)
        self._moto, self._lock = create_backend_app("s3"), threading.Lock()
        self.reset()
        self._server = make_server("127.0.0.1", 0, self._serve, threaded=True)
        threading.Thread(target=self._server.serve_forever, daemon=True).start()
        self.url = f"http://127.0.0.1:{self._server.server_port}"
        self.env = {
            "AWS_ENDPOINT_URL": self.url,
            "AWS_ENDPOINT_URL_S3": self.url,
            "AWS_ACCESS_KEY_ID": self.KEY,
            "AWS_SECRET_ACCESS_KEY": self.SECRET,
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_CONFIG_FILE": os.devnull,
            "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
            "AWS_MAX_ATTEMPTS": "1",  # so that the retries under test are talglm's
            "no_proxy": "127.0.0.1",
        }
        return self

    def __exit__(self, *exception):
        self._server.shutdown()
        self._server.server_close()

    def reset(self):
        self.fails, self.failures, self.paths = lambda method, path: False, 0, []

    def _serve(self, request, respond):
        with self._lock:  # moto is not made for threads
            self.paths.append(request["PATH_INFO"])
            if not self.fails(request["REQUEST_METHOD"], request["PATH_INFO"]):
                return list(self._moto(request, respond))
            self.failures += 1
        request["wsgi.input"].read(int(request.get("CONTENT_LENGTH") or 0))
        respond("503 Service Unavailable", [("Content-Length", "0")])
        return []


@contextlib.contextmanager
def web_server(folder, *, honours_ranges):
    """Python's own server, which ignores ranges and gives no ETag, or werkzeug's for the files.

    A request gets the status that `server.refuses(method, path)` gives, if any.
    """
    from werkzeug.test import EnvironBuilder, run_wsgi_app
    from werkzeug.utils import send_file

    class Handler(http.server.SimpleHTTPRequestHandler):
        def log_message(self, *arguments):
            pass

        def send_head(self):
            server.requests.append((self.command, self.path))
            if status := server.refuses(self.command, self.path):
                return self.send_error(status)
            if not (honours_ranges and os.path.isfile(path := self.translate_path(self.path))):
                return super().send_head()
            request = EnvironBuilder(headers=list(self.headers.items())).get_environ()
            body, status, headers = run_wsgi_app(send_file(path, request, etag=False), request, buffered=True)
            self.send_response(int(status[:3]))
            for header in headers:
                self.send_header(*header)
            self.end_headers()
            content = b"".join(body)
            server.sent += [len(content)] if self.command == "GET" else []
            return io.BytesIO(content)

    handler = functools.partial(Handler, directory=folder)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        server.url, server.requests = f"http://127.0.0.1:{server.server_port}", []
        server.sent = []  # the size of each range
        server.refuses = lambda method, path: None
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
