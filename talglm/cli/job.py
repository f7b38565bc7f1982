"""What a scheduler needs of a command: exit codes, prompt stops, and a report that comes last."""

import contextlib
import json
import math
import os
import signal
import socket
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from typing import Any

from talglm import errors

_EXIT_CODES: dict[type[Exception], int] = {
    errors.SpecError: 2,
    ImportError: 2,
    errors.DataError: 3,
    errors.FitError: 4,
    errors.UnavailableError: 5,
}
_STOPS = (signal.SIGINT, signal.SIGTERM)
_GRACE_SECONDS = 1.4
_MESSAGE_CHARACTERS = 400  # Airflow's XCom must stay small

FIT_FIELDS = {"converged": False, "n_obs": None, "n_passes": None, "resumed_from_pass": 0, "model": None}


class Stopped(KeyboardInterrupt):
    """A signal. As a KeyboardInterrupt, it passes through every library's `except Exception`."""

    def __init__(self, number: int) -> None:
        self.number = number


class Job:
    """One command's outcome. It is reported once, however the command ends."""

    current: "Job | None" = None
    owns_process = False

    def __init__(self, as_json: bool, report: str | None = None, **fields: Any) -> None:
        self.fields, self.output = {"status": "ok", **fields}, ""
        self._as_json, self._report, self._once = as_json, report, threading.Lock()

    @contextlib.contextmanager
    def running(self) -> Iterator["Job"]:
        Job.current = self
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
        except tuple(_EXIT_CODES) as error:
            code = next(code for kind, code in _EXIT_CODES.items() if isinstance(error, kind))
            raise SystemExit(self._end(code, "error", str(error))) from None
        except Exception as error:
            import traceback

            traceback.print_exc()
            raise SystemExit(self._end(1, "error", f"{type(error).__name__}: {error}")) from None
        if code := self._end(0, "ok", ""):
            raise SystemExit(code)

    def stop(self, number: int) -> int:
        return self._end(128 + number, "interrupted" if number == signal.SIGINT else "terminated", "")

    def _end(self, code: int, status: str, message: str) -> int:
        if not self._once.acquire(blocking=False):
            return code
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
                line = json.dumps({**fields, "status": "error", "error": str(error), "exit_code": code})
        if self._as_json:
            sys.stderr.flush()
            if Job.owns_process:  # a library may still log as it shuts down, and the report must be last
                os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
            _print(line)
        return code


def _print(text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except BrokenPipeError:  # such as `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _say(kind: str, message: object) -> None:
    print(f"talglm: {kind}: {message}", file=sys.stderr, flush=True)


@contextlib.contextmanager
def own_process() -> Iterator[None]:
    """Take over the signals, as only the real command may."""
    Job.owns_process, Job.current = True, None
    if threading.current_thread() is threading.main_thread():
        _handle_signals()
    try:
        yield
    except Stopped as stop:
        raise SystemExit(128 + stop.number) from None
    except SystemExit as ending:
        if ending.code == 2 and Job.current is None and "--json" in sys.argv:  # the parser refused a flag
            _print(json.dumps({"status": "error", **FIT_FIELDS, "error": "bad usage", "exit_code": 2}))
        raise


def _handle_signals() -> None:
    def interrupt(number: int, frame: object) -> None:
        for each in _STOPS:  # a second signal must not cut the tidying short
            signal.signal(each, signal.SIG_IGN)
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
            os._exit(Job.current.stop(number) if Job.current else 128 + number)

    signal.set_wakeup_fd(writer.fileno())
    threading.Thread(target=insist, daemon=True).start()
    for number in _STOPS:
        signal.signal(number, interrupt)
