"""Starts Python processes by forking one that has imported talglm's dependencies, which takes seconds.

Each has its own session, streams, folder and environment, imports talglm itself, and exits as Python does.
A test of what is imported, or of what happens meanwhile, needs a new interpreter instead.
"""

import functools
import gc
import importlib
import json
import os
import runpy
import select
import signal
import socket
import subprocess
import sys

LIBRARIES = (
    "dask.dataframe", "distributed", "formulaic", "llvmlite.binding", "pyarrow.parquet", "rich.console",
    "scipy.linalg", "scipy.sparse", "scipy.special", "typer",
)  # fmt: skip
MOST_REQUEST_BYTES = 1 << 20


class Forked:
    """What the tests use of a `subprocess.Popen`, for `python -m` or `python -c`. Its streams are merged."""

    def __init__(self, arguments, env, cwd=None):
        output, its_output = os.pipe()
        news, its_news = os.pipe()
        request = json.dumps([arguments, env, str(cwd or os.getcwd())])
        socket.send_fds(_channel(), [request.encode()], [its_output, its_news])
        os.close(its_output)
        os.close(its_news)
        self.stdout = os.fdopen(output)
        self._news = os.fdopen(news, "rb", buffering=0)  # a line with its id, and then one with its exit code
        self.pid, self.returncode = int(self._news.readline()), None

    def poll(self, timeout=0):
        if self.returncode is None and select.select([self._news], [], [], timeout)[0]:
            with self._news:
                self.returncode = int(self._news.readline())
        return self.returncode

    def wait(self, timeout):
        if self.poll(timeout) is None:
            raise TimeoutError
        return self.returncode


@functools.cache
def _channel():
    """Start the server, which ends when this process does, and return the socket for requests."""
    ours, its = socket.socketpair(type=socket.SOCK_SEQPACKET)
    with its:
        subprocess.Popen([sys.executable, __file__], stdin=its, stdout=subprocess.DEVNULL)
    return ours


def _serve():
    """Fork for each request. Only the new process returns, with its request."""
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # so that the watchers leave no zombies
    with socket.socket(fileno=os.dup(0)) as channel:
        while True:
            request, files, *_ = socket.recv_fds(channel, MOST_REQUEST_BYTES, 2)
            if not request:
                sys.exit()
            if not os.fork():
                break
            for file in files:
                os.close(file)
    _fork_and_watch(*files)
    return json.loads(request)


def _fork_and_watch(output, news):
    """Return in a new process that writes to `output`. This one stays, to report that one's exit code."""
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    child = os.fork()
    if child:
        os.close(output)
        _, status = os.waitpid(child, 0)
        os.write(news, b"%d\n" % os.waitstatus_to_exitcode(status))
        os._exit(0)
    os.setsid()
    os.write(news, b"%d\n" % os.getpid())
    nothing = os.open(os.devnull, os.O_RDONLY)
    for number, file in enumerate([nothing, output, output]):
        os.dup2(file, number)
    for file in (nothing, output, news):
        os.close(file)


def _run(arguments, env, cwd):
    os.environ.clear()
    os.environ.update(env)
    os.chdir(cwd)
    sys.path[0] = cwd
    sys.modules["dask"].config.refresh()
    flag, program, *rest = arguments
    sys.argv = [flag, *rest]
    if flag == "-m":
        runpy.run_module(program, run_name="__main__", alter_sys=True)
    else:
        exec(program, {"__name__": "__main__"})  # noqa: S102


if __name__ == "__main__":
    for name in LIBRARIES:
        importlib.import_module(name)
    gc.freeze()
    request = _serve()
    del __file__  # or multiprocessing would run this file again in the processes that it spawns
    _run(*request)
