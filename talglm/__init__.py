"""Generalized linear models for tall data: R's answer, often in one pass, in flat memory.

Start with `talglm.fit`. The names exported here and by `talglm.families`, `talglm.solvers` and
`talglm.estimators` are public; all else is private.
"""

import importlib
from typing import TYPE_CHECKING, Any

from talglm._version import __version__
from talglm.errors import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    FitError,
    SeparationWarning,
    SpecError,
    TalglmError,
    UnavailableError,
)

if TYPE_CHECKING:
    from talglm import families, solvers
    from talglm.api.design_arrays import design_arrays, leverage_scores
    from talglm.api.fit import fit, fit_arrays
    from talglm.api.fit_many import fit_many
    from talglm.api.fit_path import fit_path
    from talglm.api.model_tests import lr_test, score_test
    from talglm.data.csv.options import read_csv
    from talglm.data.feather.feather_source import read_feather
    from talglm.data.parquet.parquet_source import read_parquet
    from talglm.model.model import Model, load
    from talglm.model.path import Path
    from talglm.optimize.objective.penalties import ElasticNet, Firth, Quadratic

__all__ = [
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "ElasticNet",
    "Firth",
    "FitError",
    "Model",
    "Path",
    "Quadratic",
    "SeparationWarning",
    "SpecError",
    "TalglmError",
    "UnavailableError",
    "__version__",
    "design_arrays",
    "families",
    "fit",
    "fit_arrays",
    "fit_many",
    "fit_path",
    "leverage_scores",
    "load",
    "lr_test",
    "read_csv",
    "read_feather",
    "read_parquet",
    "score_test",
    "solvers",
]

# Imported on first use, so that the command's --help does not wait for pandas and Dask.
_HOMES = {
    "api.model_tests": ("lr_test", "score_test"),
    "data.csv.options": ("read_csv",),
    "data.feather.feather_source": ("read_feather",),
    "data.parquet.parquet_source": ("read_parquet",),
    "api.design_arrays": ("design_arrays", "leverage_scores"),
    "api.fit": ("fit", "fit_arrays"),
    "api.fit_many": ("fit_many",),
    "api.fit_path": ("fit_path",),
    "model.path": ("Path",),
    "model.model": ("Model", "load"),
    "optimize.objective.penalties": ("ElasticNet", "Firth", "Quadratic"),
}


def __getattr__(name: str) -> Any:
    """Import a public name on its first use."""
    if name in ("families", "solvers", "estimators"):
        return importlib.import_module(f"talglm.{name}")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"talglm.{module}"), name)
    raise AttributeError(f"module 'talglm' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
