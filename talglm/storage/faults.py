"""What a store's error means. Each library has classes of its own, and few say whether to try again."""

import http.client
import re

_LASTING = (FileNotFoundError, PermissionError, IsADirectoryError, NotADirectoryError, FileExistsError)
_REFUSAL = re.compile(
    r"^\W*40[13]\b|forbidden|permission.?denied|access.?(is )?denied|(un|not )authori[sz]ed", re.IGNORECASE
)
_ABSENT_STATUSES = (404, 410)
_PASSING_STATUSES = (408, 425, 429, *(set(range(500, 600)) - {501, 505}))
_FILE_IN_USE = (5, 32, 33)  # Windows renames nothing that is open, if only in a virus scanner


def unmasked(error: Exception) -> Exception:
    """Return the real error, where fsspec has reported the failure of a web server as a missing file."""
    cause = error.__cause__
    if not isinstance(error, FileNotFoundError) or not isinstance(cause, Exception):
        return error
    is_from_the_web = _is_from_aiohttp(cause) or isinstance(cause, TimeoutError)
    return cause if is_from_the_web and _status(cause) not in _ABSENT_STATUSES else error


def reason(error: Exception) -> str:
    """Return why an operation failed, in words that can end a message."""
    if isinstance(error, FileNotFoundError):
        return "it does not exist"
    status = _status(error)
    if status and _is_from_aiohttp(error):
        return f"the server answered {status} {http.client.responses.get(status, '')}".rstrip()
    return str(getattr(error, "strerror", None) or str(error) or type(error).__name__).rstrip(".")


def is_file_in_use(error: Exception) -> bool:
    """Return whether Windows has refused because another program has the file open."""
    return getattr(error, "winerror", None) in _FILE_IN_USE


def is_lasting(error: Exception, path: str) -> bool:
    """Return whether a remote store would give the same answer to another request for `path`."""
    if isinstance(error, _LASTING) or "Credentials" in type(error).__name__:
        return True
    status = _status(error)
    if status:
        return status not in _PASSING_STATUSES
    if _is_from_aiohttp(error):
        return isinstance(error, ValueError)  # a malformed URL, or a certificate that is not trusted
    # gcsfs and Arrow tell of a refusal only in words.
    return type(error) is OSError and bool(_REFUSAL.search(str(error).replace(path, "")))


def _status(error: Exception) -> int | None:
    """Return the status of a failed HTTP response, under the names that aiohttp, Azure and gcsfs give it."""
    values = (getattr(error, name, None) for name in ("status", "status_code", "code"))
    return next((value for value in values if isinstance(value, int) and 400 <= value < 600), None)


def _is_from_aiohttp(error: Exception) -> bool:
    return type(error).__module__.startswith("aiohttp")  # which may not be installed
