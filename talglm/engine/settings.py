"""Settings of the machine and not of the model. They live in Dask's configuration, under `talglm`."""

import math

from talglm import lazy_dask
from talglm.errors import SpecError, check_number

LOCAL_CACHE_BYTES = 384 << 20  # of encoded chunks, without a cluster or on a worker with no memory limit
WORKER_CACHE_SHARE = 0.25  # of the workers' memory; Dask starts spilling to disk at 0.6
_SUMMARIES_SHARE = 0.05


def cache_bytes() -> int | None:
    """Return the budget for keeping encoded chunks in memory, or None if the user has set none."""
    chosen = _size("talglm.cache", "The cache budget")
    return None if chosen is None else max(chosen, 0)  # released programs may rely on a negative one being 0


def disk_bytes() -> float:
    """Return the budget of each process for keeping data on its disk. It is infinite unless it is set."""
    chosen = _size("talglm.disk", "The disk budget")
    if chosen is None:
        return math.inf
    if chosen < 0:
        raise SpecError(
            "The disk budget cannot be negative. Give a size such as '2GiB', or 0 to use no disk, "
            "or leave out --disk and talglm.disk to allow half of the free space."
        )
    return chosen


def _size(setting: str, title: str) -> int | None:
    """Return a setting in bytes, or None if it is not set. The `title` begins the message of an error."""
    value = lazy_dask.config.get(setting, None)
    try:
        return None if value is None else int(lazy_dask.parse_bytes(value))
    except (ValueError, TypeError, AttributeError, OverflowError):
        raise SpecError(f"{title} must be a size such as '2GiB' or 0, not {value!r}.") from None


def summaries_share() -> float:
    """Return how much room a model's summaries may take, as a share of the size of their files."""
    value = lazy_dask.config.get("talglm.summaries-share", _SUMMARIES_SHARE)
    check_number("The setting talglm.summaries-share", value, 0, exclusive=True)
    return float(value)


def timeout_seconds() -> float:
    """Return how long to wait for a scheduler or for a worker."""
    value = lazy_dask.config.get("talglm.timeout", 60)
    try:
        seconds = lazy_dask.parse_timedelta(value)
    except (ValueError, KeyError, IndexError):
        raise SpecError(f"The timeout must be a time such as '90s' or '5m', not {value!r}.") from None
    check_number("The timeout", seconds, 0, exclusive=True)
    return float(seconds)
