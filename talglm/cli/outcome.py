"""What a scheduler needs of a command: exit codes, prompt stops, and a report that comes last."""

import contextlib
import errno
import json
import math
import os
import re
import signal
import socket
import sys
import threading
import time
import traceback
import warnings
from collections.abc import Iterator
from typing import Any, TextIO

from talglm import errors
from talglm.memory import stems_from_memory

_EXIT_CODES: dict[type[Exception], int] = {
    errors.SpecError: 2,
    ImportError: 2,
    errors.DataError: 3,
    errors.FitError: 4,
    errors.UnavailableError: 5,
}
_OUT_OF_MEMORY_CODE = 4  # the same job on the same machine would end the same way
_OUT_OF_MEMORY = (
    "Ran out of memory. Give the job or its workers more, or use fewer threads (DASK_NUM_WORKERS), "
    "a smaller --cache, or fewer coefficients: a factor with thousands of levels is cheaper as (1 | g)."
)
_STOPS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGBREAK") if hasattr(signal, name)]
_GRACE_SECONDS, _REPORT_SECONDS = 1.4, 0.3  # to tidy up, and then to report: within two seconds in all
_MESSAGE_CHARACTERS = 400  # Airflow's XCom must stay small

FIT_FIELDS = {"converged": False, "n_obs": None, "n_passes": None, "resumed_from_pass": 0, "model": None}


class Stopped(KeyboardInterrupt):
    """A signal. As a KeyboardInterrupt, it passes through every library's `except Exception`."""

    def __init__(self, number: int) -> None:
        self.number = number


class Outcome:
    """One command's outcome. It is reported once, however the command ends."""

    current: "Outcome | None" = None
    owns_process = False
    signalled: int | None = None
    thread_was_starved = False  # of memory; an import that it left half done then fails in other words

    def __init__(self, as_json: bool, report: str | None = None, **fields: Any) -> None:
        self.fields, self.output = {"status": "ok", **fields}, ""
        self._as_json, self._report, self._lock = as_json, report, threading.Lock()
        self.code: int | None = None  # once the outcome is settled

    @contextlib.contextmanager
    def running(self) -> Iterator["Outcome"]:
        Outcome.current = self
        try:
            with warnings.catch_warnings():
                warnings.showwarning = lambda message, *where, **more: _say("warning", message)
                if self._report:
                    from talglm.storage import Location

                    report, self._report = self._report, None  # no second complaint if it cannot be written
                    Location.of(report).check_writable()
                    self._report = report
                yield self
        except KeyboardInterrupt as stop:
            raise SystemExit(self.stop(getattr(stop, "number", signal.SIGINT))) from None
        except Exception as error:
            raise SystemExit(self._fail(error)) from None
        if code := self._end(0, "ok", ""):
            raise SystemExit(code)

    def _fail(self, error: Exception) -> int:
        if Outcome.signalled:  # a library that is interrupted, above all in an import, may raise anything
            return self.stop(Outcome.signalled)
        if stems_from_memory(error) or (
            Outcome.thread_was_starved and not isinstance(error, errors.TalglmError)
        ):
            traceback.clear_frames(error.__traceback__)  # their arrays would leave no room for the report
            return self._end(_OUT_OF_MEMORY_CODE, "error", _out_of_memory(error))
        for kind, code in _EXIT_CODES.items():
            if isinstance(error, kind):
                return self._end(code, "error", _in_flags(str(error)))
        from talglm.storage import redact

        _log(redact("".join(traceback.format_exception(error)).rstrip()))
        return self._end(1, "error", redact(f"{type(error).__name__}: {error}"))

    def stop(self, number: int) -> int:
        return self._end(_code_of(number), "terminated" if number == signal.SIGTERM else "interrupted", "")

    def _end(self, code: int, status: str, message: str) -> int:
        with self._lock:  # a second caller waits for the first one's report
            if self.code is None:
                self.code = code
                self.code = self._announce(code, status, message)
            return self.code

    def _announce(self, code: int, status: str, message: str) -> int:
        if self.output and not self._as_json:
            _print(self.output)
        if code:
            _say(status, message or "stopped before the end; earlier outputs are untouched")
            self.fields["status"] = status if self.fields["status"] == "ok" else self.fields["status"]
            self.fields["error"] = message[:_MESSAGE_CHARACTERS] or status
        fields = {
            k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in self.fields.items()
        }
        line = json.dumps({**fields, "exit_code": code}, allow_nan=False)
        if self._report:
            from talglm.storage import Location

            try:
                Location.of(self._report).write(f"{line}\n".encode())
            except errors.TalglmError as error:
                _say("error", error)
                code = code or _EXIT_CODES[type(error)]
                failure = {"status": "error", "error": str(error)[:_MESSAGE_CHARACTERS], "exit_code": code}
                line = json.dumps(fields | failure)
        if self._as_json:
            if Outcome.owns_process:  # a library may still log as it shuts down, and the report must be last
                _silence(sys.stderr)
            _print(line)
        return code


def _in_flags(message: str) -> str:
    hint = " On the command line, give read_csv's options as --csv name=value."
    message = re.sub(r"\bunseen='(nan|base)'", r"--unseen \1", message)
    return message + hint if "talglm.read_csv(path" in message else message


def _code_of(stop: int) -> int:
    """Ctrl-Break on Windows counts as Ctrl-C."""
    return 128 + (signal.SIGTERM if stop == signal.SIGTERM else signal.SIGINT)


def _out_of_memory(error: Exception) -> str:
    """NumPy and Arrow say how much they asked for. Other errors would only blame the wrong thing."""
    detail = errors.printable(str(error)) if isinstance(error, MemoryError) else ""
    return f"{_OUT_OF_MEMORY} ({detail})" if detail else _OUT_OF_MEMORY


def _write(stream: TextIO, text: str) -> None:
    encoding = stream.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


def _print(text: str) -> None:
    try:
        _write(sys.stdout, text)
    except OSError as error:
        if error.errno not in (errno.EPIPE, errno.EINVAL):  # such as `| head`; Windows gives the latter
            raise
        _silence(sys.stdout)


def _log(text: str) -> None:
    try:
        _write(sys.stderr, text)
    except OSError:  # a lost log must not change the outcome
        _silence(sys.stderr)


def _say(kind: str, message: object) -> None:
    _log(f"talglm: {kind}: {message}")


def _silence(stream: TextIO) -> None:
    with contextlib.suppress(OSError):
        stream.flush()
    with contextlib.suppress(OSError), open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())


@contextlib.contextmanager
def own_process() -> Iterator[None]:
    """Take over the signals, as only the real command may."""
    Outcome.owns_process, Outcome.current, Outcome.signalled = True, None, None
    if threading.current_thread() is threading.main_thread():
        _handle_signals()
    threading.excepthook = _thread_failed
    try:
        yield
    except SystemExit as ending:
        if ending.code == 2 and Outcome.current is None and "--json" in sys.argv:  # the parser refused a flag
            _print(json.dumps({"status": "error", **FIT_FIELDS, "error": "bad usage", "exit_code": 2}))
        raise
    finally:
        if Outcome.signalled:
            _exit_now(
                Outcome.signalled
            )  # and not after libraries have waited for their threads and processes
        try:
            sys.stderr.flush()
        except OSError:  # Python would try again as it exits, and change the exit code to 120
            _silence(sys.stderr)


def _thread_failed(failure: threading.ExceptHookArgs) -> None:
    if stems_from_memory(failure.exc_value):
        Outcome.thread_was_starved = True
    else:
        threading.__excepthook__(failure)


def _exit_now(number: int) -> None:
    job = Outcome.current = Outcome.current or Outcome("--json" in sys.argv, None, **FIT_FIELDS)
    reporter = threading.Thread(target=job.stop, args=(number,), daemon=True)
    reporter.start()
    reporter.join(_REPORT_SECONDS)  # and no longer: the report's store may not answer
    os._exit(_code_of(number) if job.code is None else job.code)


def _handle_signals() -> None:
    def interrupt(number: int, frame: object) -> None:
        for each in _STOPS:  # a second signal must not cut the tidying short
            signal.signal(each, signal.SIG_IGN)
        Outcome.signalled = number
        if Outcome.current is None or Outcome.current.code is None:  # a report that has begun is finished
            raise Stopped(number)

    # Python runs a handler only between bytecodes, and a long call into a library delays it. This
    # thread hears of the signal at once, and ends the process if the orderly way has not.
    reader, writer = socket.socketpair()
    writer.setblocking(False)

    def insist() -> None:
        with reader, writer:
            while (number := reader.recv(1)[0]) not in _STOPS:
                pass
            time.sleep(_GRACE_SECONDS)
            _exit_now(number)

    signal.set_wakeup_fd(writer.fileno())
    threading.Thread(target=insist, daemon=True).start()
    for number in _STOPS:
        signal.signal(number, interrupt)
