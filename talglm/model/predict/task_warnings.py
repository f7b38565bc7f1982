"""Warnings from a task, which may run on a worker long after the call that made it has returned."""

import sys

from talglm.errors import DataWarning, warn


def warn_from_task(message: str) -> None:
    """Give a DataWarning. On a worker, Dask forwards it to the clients."""
    distributed = sys.modules.get("distributed")
    if distributed:
        distributed.warn(message, DataWarning)
    else:
        warn(message, DataWarning)
