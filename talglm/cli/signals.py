"""Lets the command own its process: a signal stops it within two seconds, and it still reports."""

import atexit
import contextlib
import gc
import json
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Iterator

from talglm.cli import terminal
from talglm.cli.outcome import FIT_FIELDS, Outcome, Stopped, exit_code_of
from talglm.memory import stems_from_memory

_STOPS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGBREAK") if hasattr(signal, name)]
_GRACE_SECONDS = 1.4  # to tidy up
_REPORT_SECONDS = 0.3  # and then to report
_BAD_USAGE = 2  # the exit code of a flag that the parser refuses


@contextlib.contextmanager
def own_process() -> Iterator[None]:
    """Take over the signals within the block, as only the real command may."""
    Outcome.owns_process = True
    Outcome.current = None
    Outcome.signalled = None
    if threading.current_thread() is threading.main_thread():
        _handle_signals()
    threading.excepthook = _thread_failed
    try:
        yield
    except SystemExit as ending:
        if ending.code == _BAD_USAGE and Outcome.current is None and "--json" in sys.argv:
            terminal.show(
                json.dumps({"status": "error", **FIT_FIELDS, "error": "bad usage", "exit_code": _BAD_USAGE})
            )
        raise
    finally:
        if Outcome.signalled:  # do not wait for libraries to end their threads and processes
            _exit_now(Outcome.signalled)
        try:
            sys.stderr.flush()
        except OSError:  # Python would try again as it exits, and change the exit code to 120
            terminal.silence(sys.stderr)
        # Otherwise Python searches all that was imported for cycles as it exits, for a fifth of a second.
        atexit.register(gc.freeze)


def _thread_failed(failure: threading.ExceptHookArgs) -> None:
    """Note a thread that has died for lack of memory. Any other failure is printed as usual."""
    if stems_from_memory(failure.exc_value):
        Outcome.thread_was_starved = True
    else:
        threading.__excepthook__(failure)


def _exit_now(number: int) -> None:
    """Report that this signal has stopped the command, and end the process without any cleaning up."""
    outcome = Outcome.current or Outcome("--json" in sys.argv, None, **FIT_FIELDS)
    Outcome.current = outcome
    reporter = threading.Thread(target=outcome.stop, args=(number,), daemon=True)
    reporter.start()
    reporter.join(_REPORT_SECONDS)  # and no longer: the report's store may not answer
    os._exit(exit_code_of(number) if outcome.code is None else outcome.code)


def _handle_signals() -> None:
    """Turn a signal into the exception `Stopped`, and end the process by force if that takes too long."""

    def interrupt(number: int, frame: object) -> None:
        for stop in _STOPS:  # a second signal must not cut the tidying short
            signal.signal(stop, signal.SIG_IGN)
        Outcome.signalled = number
        if Outcome.current is None or Outcome.current.code is None:  # a report that has begun is finished
            raise Stopped(number)

    # Python runs a handler only between bytecodes, and a long call into a library delays it. This
    # thread hears of the signal at once, and ends the process if the orderly way has not.
    reader, writer = socket.socketpair()
    writer.setblocking(False)

    def insist() -> None:
        with reader, writer:
            number = reader.recv(1)[0]
            while number not in _STOPS:
                number = reader.recv(1)[0]
            time.sleep(_GRACE_SECONDS)
            _exit_now(number)

    signal.set_wakeup_fd(writer.fileno())
    threading.Thread(target=insist, daemon=True).start()
    for number in _STOPS:
        signal.signal(number, interrupt)
