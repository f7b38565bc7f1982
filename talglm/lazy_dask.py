"""The parts of Dask that talglm uses, each imported on first use.

A service that loads a model and predicts records or frames runs no graph, so it should not wait for Dask. A
module that such a service imports therefore writes `lazy_dask.Task`, and does not import Dask itself.
"""

import sys
from pkgutil import resolve_name
from typing import Any

_PATHS = {
    "CPU_COUNT": "dask.system:CPU_COUNT",
    "Callback": "dask.callbacks:Callback",
    "DataNode": "dask.task_spec:DataNode",
    "Delayed": "dask.delayed:Delayed",
    "Task": "dask.task_spec:Task",
    "TaskRef": "dask.task_spec:TaskRef",
    "compute": "dask:compute",
    "config": "dask:config",
    "delayed": "dask:delayed",
    "get_on_threads": "dask.threaded:get",
    "get_scheduler": "dask.base:get_scheduler",
    "get_sync": "dask.local:get_sync",
    "parse_bytes": "dask.utils:parse_bytes",
    "parse_timedelta": "dask.utils:parse_timedelta",
    "tokenize": "dask.base:tokenize",
}


def __getattr__(name: str) -> Any:
    """Return one of Dask's names."""
    if name not in _PATHS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return resolve_name(_PATHS[name])


def is_dask_collection(value: object) -> bool:
    """Return whether the value is a Dask frame, array or the like. None is, until Dask has been imported."""
    return "dask" in sys.modules and bool(resolve_name("dask:is_dask_collection")(value))
