"""Writes to the standard streams, so that a closed pipe or a narrow encoding never fails a job."""

import contextlib
import errno
import os
import sys
from typing import TextIO


def show(text: str) -> None:
    """Write a line to the standard output. A reader that has gone, as `| head` does, is no error."""
    try:
        _write(sys.stdout, text)
    except OSError as error:
        if error.errno not in (errno.EPIPE, errno.EINVAL):  # Windows gives the latter
            raise
        silence(sys.stdout)


def can_show(text: str) -> bool:
    """Return whether `show` would write the text as it is, without escapes."""
    encoding = sys.stdout.encoding or "utf-8"
    return text.encode(encoding, "replace").decode(encoding) == text


def log(text: str) -> None:
    """Write a line to the standard error. A lost log does not change the outcome."""
    try:
        _write(sys.stderr, text)
    except OSError:
        silence(sys.stderr)


def say(kind: str, message: object) -> None:
    """Log a message of some kind, such as a warning, under the command's name."""
    log(f"talglm: {kind}: {message}")


def silence(stream: TextIO) -> None:
    """Send all that is written to the stream from now on to nowhere, whoever writes it."""
    with contextlib.suppress(OSError):
        stream.flush()
    with contextlib.suppress(OSError), open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())


def _write(stream: TextIO, text: str) -> None:
    """Write a line at once, with escapes for the characters that the stream's encoding lacks."""
    encoding = stream.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
