"""What a scheduler needs of a command: an exit code, and a report that comes last."""

import contextlib
import json
import math
import re
import signal
import sys
import threading
import traceback
import warnings
from collections.abc import Iterator
from typing import Any

from talglm import errors
from talglm.cli import terminal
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
_MESSAGE_CHARACTERS = 400  # Airflow's XCom must stay small

# What the report of a fit always has, however early the command fails.
FIT_FIELDS = {"converged": False, "n_obs": None, "n_passes": None, "resumed_from_pass": 0, "model": None}


class Stopped(KeyboardInterrupt):
    """A signal. As a KeyboardInterrupt, it passes through every library's `except Exception`."""

    def __init__(self, number: int) -> None:
        self.number = number


class Outcome:
    """One command's outcome. It is reported once, however the command ends.

    The command fills in `fields`, which become the line of JSON, and `output`, which is for people.
    """

    # What is true of the whole process. A signal's handler has no other way to reach the command.
    current: "Outcome | None" = None
    owns_process = False  # the command is not being called from Python, as tests call it
    signalled: int | None = None
    thread_was_starved = False  # of memory; an import that it left half done then fails in other words

    def __init__(self, as_json: bool, report: str | None = None, **fields: Any) -> None:
        self.fields = {"status": "ok", **fields}
        self.output = ""
        self._as_json = as_json
        self._report = report
        self._lock = threading.Lock()
        self.code: int | None = None  # once the outcome is settled

    @contextlib.contextmanager
    def running(self) -> Iterator["Outcome"]:
        """Run the block with warnings logged, report how it ended, and exit with its code if it failed."""
        Outcome.current = self
        try:
            with warnings.catch_warnings():
                warnings.showwarning = lambda message, *where, **more: terminal.say("warning", message)
                self._check_report_file()
                yield self
        except KeyboardInterrupt as stop:
            raise SystemExit(self.stop(getattr(stop, "number", signal.SIGINT))) from None
        except Exception as error:
            raise SystemExit(self._fail(error)) from None
        code = self._end(0, "ok", "")
        if code:
            raise SystemExit(code)

    def _check_report_file(self) -> None:
        """Fail before the work if the report cannot be written after it."""
        if not self._report:
            return
        from talglm.storage import Location

        report = self._report
        self._report = None  # so that there is no second complaint, if this fails
        Location.of(report).check_writable()
        self._report = report

    def _fail(self, error: Exception) -> int:
        """Report an error, and return its exit code. Only an unexpected one shows its traceback."""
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

        terminal.log(redact("".join(traceback.format_exception(error)).rstrip()))
        return self._end(1, "error", redact(f"{type(error).__name__}: {error}"))

    def stop(self, number: int) -> int:
        """Report that this signal has stopped the command, and return the exit code."""
        status = "terminated" if number == signal.SIGTERM else "interrupted"
        return self._end(exit_code_of(number), status, "")

    def _end(self, code: int, status: str, message: str) -> int:
        """Report this ending unless another has been reported, and return the exit code that holds."""
        with self._lock:  # a second caller waits for the first one's report
            if self.code is None:
                self.code = code  # a signal that comes during the report now lets it finish
                self.code = self._announce(code, status, message)
            return self.code

    def _announce(self, code: int, status: str, message: str) -> int:
        """Print the output and any failure, write the report, and return the exit code."""
        if self.output and not self._as_json:
            terminal.show(self.output)
        if code:
            terminal.say(status, message or "stopped before the end; earlier outputs are untouched")
            if self.fields["status"] == "ok":  # or else the command has set a more exact one
                self.fields["status"] = status
            self.fields["error"] = message[:_MESSAGE_CHARACTERS] or status
        fields = {name: _finite_or_none(value) for name, value in self.fields.items()}
        fields["exit_code"] = code
        if self._report:
            fields |= _write_report(self._report, fields)
        if self._as_json:
            if Outcome.owns_process:  # a library may still log as it shuts down, and the report must be last
                terminal.silence(sys.stderr)
            terminal.show(json.dumps(fields, allow_nan=False))
        return int(fields["exit_code"])


def _finite_or_none(value: Any) -> Any:
    """Return the value, or None for a number that JSON cannot hold."""
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _write_report(path: str, fields: dict[str, Any]) -> dict[str, Any]:
    """Write the fields as a line of JSON. If that fails, return the fields that the failure changes."""
    from talglm.storage import Location

    try:
        Location.of(path).write(f"{json.dumps(fields, allow_nan=False)}\n".encode())
    except errors.TalglmError as error:
        terminal.say("error", error)
        code = fields["exit_code"] or _EXIT_CODES[type(error)]
        return {"status": "error", "error": str(error)[:_MESSAGE_CHARACTERS], "exit_code": code}
    return {}


def _in_flags(message: str) -> str:
    """Return an error's message with its advice in the command's flags, and not in Python's arguments."""
    hint = " On the command line, give read_csv's options as --csv name=value."
    message = re.sub(r"\bunseen='(nan|base)'", r"--unseen \1", message)
    return message + hint if "talglm.read_csv(path" in message else message


def exit_code_of(stop: int) -> int:
    """Return the shell's exit code for a signal. Ctrl-Break on Windows counts as Ctrl-C."""
    return 128 + (signal.SIGTERM if stop == signal.SIGTERM else signal.SIGINT)


def _out_of_memory(error: Exception) -> str:
    """Return the message for a lack of memory, with the size if NumPy or Arrow gave one.

    The words of other errors would only blame the wrong thing.
    """
    detail = errors.printable(str(error)) if isinstance(error, MemoryError) else ""
    return f"{_OUT_OF_MEMORY} ({detail})" if detail else _OUT_OF_MEMORY
