"""Ways to show a read as it goes: not at all, as log lines, or as a bar."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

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


class Lines(Progress):
    """Prints one plain line for each read, for logs."""

    def finished(self, title: str, rows: int, seconds: float) -> None:
        """Print the read's rows, time and rate to stderr."""
        rate = _rate(rows, seconds)
        with contextlib.suppress(OSError):  # a lost log is no reason to lose the fit
            print(f"talglm: {title}: {rows:,} rows in {seconds:.2f} s, {rate}", file=sys.stderr, flush=True)


class Bar(Progress):
    """Draws a bar for each read, in a terminal or a notebook."""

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
    return Lines() if wanted else Progress()
