"""Ways to show a read as it goes: not at all, as a record for `logging`, and also as a line or a bar."""

import contextlib
import logging
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

_LOG = logging.getLogger(__name__)

Advance = Callable[[float, int], None]
"""Takes the share of the read that was just done, and its rows."""


class Progress:
    """Is told of each read, and shows nothing. Its subclasses show something."""

    @contextlib.contextmanager
    def reading(self, title: str) -> Iterator[Advance]:
        """Show a read while the block runs, and give the function that any thread may report to."""
        yield lambda share, rows: None

    def finished(self, title: str, rows: int, seconds: float) -> None:
        """Show that a read has ended without an error."""


class Logged(Progress):
    """Logs each read of the user's data. Nothing shows unless the program has configured `logging`."""

    def finished(self, title: str, rows: int, seconds: float) -> None:
        """Log the read's rows, time and rate."""
        _LOG.info("%s: %s rows in %.2f s, %s", title, f"{rows:,}", seconds, _rate(rows, seconds))


class Lines(Logged):
    """Also prints one plain line for each read, for a job's own log."""

    def finished(self, title: str, rows: int, seconds: float) -> None:
        """Log the read's rows, time and rate, and print them to stderr."""
        super().finished(title, rows, seconds)
        rate = _rate(rows, seconds)
        with contextlib.suppress(OSError):  # a lost log is no reason to lose the fit
            print(f"talglm: {title}: {rows:,} rows in {seconds:.2f} s, {rate}", file=sys.stderr, flush=True)


class Bar(Logged):
    """Also draws a bar for each read, in a terminal or a notebook."""

    @contextlib.contextmanager
    def reading(self, title: str) -> Iterator[Advance]:
        """Draw the bar on stderr, with the rate and the time left, and erase it when the read ends."""
        from rich import progress
        from rich.console import Console

        columns: list[Any] = [
            "{task.description:<22}",
            progress.BarColumn(bar_width=22),
            progress.TaskProgressColumn(),
            "{task.fields[rate]:>14}",
            progress.TimeRemainingColumn(compact=True),
            "left",
        ]
        started = time.perf_counter()
        rows_done = 0
        lock = threading.Lock()
        console = Console(stderr=True)
        with progress.Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
            task = bar.add_task(title, total=1.0, rate="")

            def advance(share: float, rows: int) -> None:
                nonlocal rows_done
                with lock:
                    rows_done += rows
                    bar.update(task, advance=share, rate=_rate(rows_done, time.perf_counter() - started))

            yield advance


def _rate(rows: int, seconds: float) -> str:
    rate = rows / max(seconds, 1e-9)
    return f"{rate / 1e6:.1f}M rows/s" if rate >= 1e6 else f"{rate:,.0f} rows/s"


def progress_for(wanted: bool | None) -> Progress:
    """Choose the display for the option `progress`.

    Unless it is False, a bar is drawn where someone is watching. Elsewhere, only True shows anything: lines.
    """
    ipython = sys.modules.get("IPython")
    in_notebook = ipython is not None and hasattr(ipython.get_ipython(), "kernel")
    if wanted is not False and (in_notebook or (sys.stderr is not None and sys.stderr.isatty())):
        return Bar()
    return Lines() if wanted else Logged()
