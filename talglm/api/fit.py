"""`fit` and `fit_arrays`: the options as users give them, and what they are warned of."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal, Never

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from talglm import limits
from talglm.data.in_memory.arrays import ArraySource, labels_of
from talglm.data.in_memory.streams import collected
from talglm.engine.session import Session
from talglm.errors import ConvergenceWarning, DataWarning, SeparationWarning, SpecError, TalglmError
from talglm.families.base import Family
from talglm.fitting.fit_log import log_end, log_start
from talglm.fitting.fit_options import Options
from talglm.fitting.from_summaries import estimate_from_summaries
from talglm.fitting.shared_reads import estimate
from talglm.formats.checkpoint import data_of_unfinished
from talglm.formula.expressions.expression import Expression
from talglm.formula.notation.terms import Formula
from talglm.formula.notation.variables import Variable
from talglm.formula.spec import Spec
from talglm.inference.record import Record
from talglm.model.describe import fit_notes
from talglm.model.describe.suspicious_fits import doubts
from talglm.model.model import Model
from talglm.optimize.objective.penalties import ElasticNet, Firth, Quadratic
from talglm.optimize.solver import Solver
from talglm.storage import PathLike


def fit(
    formula: str,
    data: Any,
    *,
    family: str | Family = "gaussian",
    link: str | None = None,
    weights: str | None = None,
    freq_weights: str | None = None,
    offset: str | None = None,
    exposure: str | None = None,
    filter: str | None = None,
    missing: Literal["drop", "raise"] = "drop",
    cov: Literal["classical", "observed", "HC0", "HC1", "HC2", "HC3"] = "classical",
    cluster_by: str | Sequence[str] | None = None,
    penalty: ElasticNet | Quadratic | Firth | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    monotone: Mapping[str, Literal["increasing", "decreasing"]] | None = None,
    random_cov: pd.DataFrame | PathLike | None = None,
    nagq: Literal[0, 1] = 0,
    reml: bool | None = None,
    solver: str | Solver = "auto",
    tol: float = 1e-3,
    max_passes: int = 100,
    start: Model | Mapping[str, float] | pd.Series | None = None,
    seed: int = 0,
    checkpoint: PathLike | None = None,
    summaries: PathLike | None = None,
    progress: bool | None = None,
    **unknown: Never,
) -> Model:
    """Fit a generalized linear model, on threads or on the active Dask cluster.

    `data` is a Parquet, Feather or CSV file, folder, glob or URL, or a list of those; a Delta or Iceberg
    table; a pandas, Dask or Polars frame; a DuckDB relation; or an Arrow table or stream.
    The options, all keyword-only:

    family: a name ("gaussian" by default) or an object from `talglm.families`.
    link: the family's usual one by default.
    weights, freq_weights, offset, exposure, filter: each a column's name or an expression.
    missing: "drop" rows with a null or NaN, with a warning, or "raise".
    cov: "classical", "observed", or "HC0" to "HC3".
    cluster_by: a column, for clustered standard errors; or two, as a list or as "a + b".
    penalty: `ElasticNet(...)`, `Quadratic(...)` or `Firth()`.
    bounds: the (lower, upper) limits of coefficients, by the name of one or of its term. None is no limit.
    monotone: "increasing" or "decreasing", by term: a factor, bands, a spline or a smooth.
    random_cov: a table of the random effects' covariances, or its path. By default they are estimated.
    nagq: 1 to maximise Laplace's approximation over a mixed model's coefficients too, as `glmer` does.
    reml: False to fit a linear mixed model by maximum likelihood. By default it is fitted by REML.
    solver: "auto", a name, or an object from `talglm.solvers`.
    tol: how far a coefficient may be from the optimum, in its standard errors; 0.001 by default.
    max_passes: the budget of passes; 100 by default.
    start: a `Model`, or coefficients by name.
    seed: of all sampling; 0 by default.
    checkpoint: a path or URL, written after each step and resumed from.
    summaries: a folder or URL that keeps a summary of each file, so that a later fit reads only what is new.
        Summaries hold sampled rows of the data, so keep them as private as it is.
    progress: whether to show it; by default, in a terminal or a notebook.

    >>> import pandas as pd
    >>> policies = pd.DataFrame({"claims": [0, 2, 1, 5], "years": [1, 3, 1, 1], "zone": list("aabb")})
    >>> model = fit("claims ~ zone", policies, family="poisson", exposure="years")
    >>> model.table(exponentiate=True)["estimate"].round(2).to_dict()
    {'Intercept': 0.5, 'zone[T.b]': 6.0}
    """
    options = _options(locals(), "formula", "data")
    with session_for(data, options) as session:
        return _fit(session, session.spec(formula, options.roles, options.missing), options)


def fit_arrays(
    X: Any,
    y: Any,
    intercept: bool = True,
    *,
    family: str | Family = "gaussian",
    link: str | None = None,
    weights: str | ArrayLike | None = None,
    freq_weights: str | ArrayLike | None = None,
    offset: str | ArrayLike | None = None,
    exposure: str | ArrayLike | None = None,
    filter: str | ArrayLike | None = None,
    missing: Literal["drop", "raise"] = "drop",
    cov: Literal["classical", "observed", "HC0", "HC1", "HC2", "HC3"] = "classical",
    cluster_by: str | ArrayLike | None = None,
    penalty: ElasticNet | Quadratic | Firth | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    monotone: Mapping[str, Literal["increasing", "decreasing"]] | None = None,
    random_cov: pd.DataFrame | PathLike | None = None,
    nagq: Literal[0, 1] = 0,
    reml: bool | None = None,
    solver: str | Solver = "auto",
    tol: float = 1e-3,
    max_passes: int = 100,
    start: Model | Mapping[str, float] | pd.Series | None = None,
    seed: int = 0,
    checkpoint: PathLike | None = None,
    summaries: PathLike | None = None,
    progress: bool | None = None,
    **unknown: Never,
) -> Model:
    """Fit to NumPy, sparse or Dask arrays, with any chunking. The columns are named x0, x1, and so on.

    The zeros of a sparse X take no memory and no time.
    If X is a frame, `predict` and `evaluate` match the columns of other data to it by name.
    The options are those of `fit`. Weights, offset, exposure, filter and cluster_by may be arrays too.

    >>> fit_arrays([[0], [1], [2], [3]], [1.0, 3.5, 4.5, 7.0]).coef.round(2).to_dict()
    {'Intercept': 1.15, 'x0': 1.9}
    """
    options = _options(locals(), "X", "y", "intercept")
    return fit_named_arrays(X, y, None, intercept, options)


def _options(arguments: Mapping[str, Any], *positional: str) -> Options:
    """Return the checked options among a function's own arguments, which `locals()` gives.

    The function takes unknown arguments too, so that the error can say what to write in their place.
    """
    known = {name: value for name, value in arguments.items() if name not in (*positional, "unknown")}
    return Options.of(known | arguments["unknown"])


def fit_named_arrays(
    x: Any, y: Any, features: Sequence[str] | None, intercept: bool, options: Options
) -> Model:
    """Fit to arrays whose columns have these names, or else the names x0, x1 and so on."""
    x = collected(x)
    source, spec = open_arrays(x, y, features, intercept, options)
    # A frame's own labels are kept beside those names, so that predictions can match its columns by name.
    labels = labels_of(x) if features is None else []
    are_distinct = len(set(labels)) == len(labels)
    with session_for(source, options) as session:
        return _fit(session, spec, options, tuple(labels) if are_distinct else ())


def open_arrays(
    x: Any, y: Any, features: Sequence[str] | None, intercept: bool, options: Options, folds: Any = None
) -> tuple[ArraySource, Spec]:
    """Return the arrays as one table, and the spec of the model `y ~ .` on it.

    Each option that is an array becomes a column of the table. So do the `folds`, as its last column.
    """
    if not isinstance(intercept, bool | np.bool_):
        raise SpecError(f"intercept must be True or False, not {intercept!r}.")

    def column_for(name: str) -> str:
        while name in (features or ()):
            name += "_"
        return name

    vectors, roles = {column_for("y"): y}, {}
    for role, value in options.roles.items():
        if not isinstance(value, str):
            vectors[column_for(role)] = value
        roles[role] = value if isinstance(value, str) else column_for(role)
    if folds is not None:
        vectors[column_for("fold")] = folds
    source = ArraySource(x, vectors, features, response=column_for("y"))
    if source.x.shape[1] > limits.COEFFICIENTS:  # a hashed text has a million, too many even to name as terms
        raise SpecError(
            f"X has {source.x.shape[1]:,} columns, and the limit is {limits.COEFFICIENTS:,} coefficients. "
            "Use fewer columns, as an encoder's max_features or max_categories does."
        )

    response = Variable.column(column_for("y"))
    slopes = tuple((Variable.column(name),) for name in source.layout.features)
    if intercept:
        formula = Formula(f"{response.text} ~ .", response, ((), *slopes))
    else:
        formula = Formula(f"{response.text} ~ 0 + .", response, slopes)
    expressions = {role: Expression.of(text) for role, text in roles.items()}
    return source, Spec(formula, expressions, options.missing)


def session_for(data: Any, options: Options) -> Session:
    """Open the data for a fit with these options."""
    resumed = partial(data_of_unfinished, options.checkpoint)
    filters = [options.roles.get("filter")]
    return Session(data, filters, progress=options.progress, resumed=resumed, notebook=options.summary_folder)


def _fit(session: Session, spec: Spec, options: Options, array_columns: tuple[str, ...] = ()) -> Model:
    """Check the spec against the options, fit the model, and give its warnings."""
    options.check_against(spec)
    log_start(spec, options.family, session.source)
    try:
        if options.summary_folder:
            record = estimate_from_summaries(session, spec, options, options.summary_folder)
        else:
            record = estimate(session, spec, options)
    except TalglmError as error:
        log_end(spec, error)
        raise
    log_end(spec, record)
    record = replace(record, array_columns=array_columns)
    warn_of(session, record)
    return Model(record)


def warn_of(session: Session, record: Record, prefix: str = "") -> None:
    """Give the warnings that a fitted model calls for."""
    for doubt in doubts(record):
        session.warn(prefix + doubt, DataWarning)
    if record.statistics.n_dropped:
        session.warn(
            prefix + fit_notes.dropped_rows(record.statistics.n_dropped, record.missing), DataWarning
        )
    uninformative = fit_notes.uninformative_rows(record)
    if uninformative:
        session.warn(prefix + uninformative, DataWarning)
    if record.separated.any():
        session.warn(prefix + fit_notes.separated_coefficients(record), SeparationWarning)
    if record.statistics.separated_rows:
        session.warn(prefix + fit_notes.separated_rows(record), SeparationWarning)
    if record.method.trouble:
        session.warn(prefix + fit_notes.not_converged(record), ConvergenceWarning)
