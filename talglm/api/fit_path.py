"""`fit_path`: a lasso, ridge or elastic net for many strengths, with cross-validation."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from talglm import limits
from talglm._types import Array
from talglm.api.fit import session_for, warn_of
from talglm.data.column_types import empty_batch
from talglm.data.encode.keys import Folds
from talglm.data.in_memory.arrays import ArraySource
from talglm.data.source import Source
from talglm.engine.dataset import Dataset
from talglm.engine.driver import drive, run
from talglm.engine.pilot_sample import draw_sample
from talglm.engine.reader import Reader, with_levels_used
from talglm.engine.session import Session
from talglm.errors import (
    CompleteSeparationError,
    ConvergenceWarning,
    DataWarning,
    SeparationWarning,
    SpecError,
    check_number,
    listing,
)
from talglm.fitting.fit_options import Options
from talglm.fitting.one_fit import refit
from talglm.formats.checkpoint import CheckpointStore
from talglm.formula.coding.encoding import Encoding
from talglm.formula.coding.response import family_for
from talglm.formula.expressions.expression import Expression
from talglm.formula.expressions.one_sided import check_key
from talglm.formula.spec import Spec, key_of
from talglm.inference.cross_validation import PathScores, doubts_about_scores
from talglm.inference.record import Record
from talglm.kernels.design import preload
from talglm.kernels.sample import Sample
from talglm.model.describe import fit_notes
from talglm.model.describe.suspicious_fits import doubts_about_counts
from talglm.model.model import Model
from talglm.model.path import Path
from talglm.optimize.batch.penalty_path import fits
from talglm.optimize.batch.penalty_path.fits import PathFit
from talglm.optimize.batch.penalty_path.grid import Grid
from talglm.optimize.convergence import StoppingRule
from talglm.optimize.objective.coordinates import Coordinates
from talglm.optimize.objective.data_summary import DataSummary
from talglm.optimize.objective.objective import Objective
from talglm.optimize.objective.penalties import ElasticNet
from talglm.supported import Feature

_UNEVEN = 3  # the largest fold's weight over the smallest's
_FEW_ROWS, _MANY = (
    5,
    10,
)  # a table of totals has fewer rows for each column, and more observations in each row
_NOT_OF_A_PATH = {
    "penalty": "Give alphas=, l1_ratio= and standardize=.",
    "start": "It starts from the model without predictors.",
    "alpha": "Write alphas= for the strengths. glmnet's alpha is l1_ratio=.",
    "lambda": "Write alphas=.",
    **dict.fromkeys(("cv", "nfolds", "foldid"), "Write folds=."),
}


def fit_path(
    formula: str,
    data: Any,
    l1_ratio: float = 1,
    alphas: int | Iterable[float] = 100,
    folds: int | str | None = 5,
    fold_by: str | None = None,
    standardize: bool = False,
    **options: Any,
) -> Path:
    """Fit an elastic net for many strengths, and choose among them by cross-validation, from shared reads.

    l1_ratio, standardize: as in `ElasticNet`; by default, a lasso in the columns' own units.
    alphas: the strengths, or how many, from where every slope is zero to where the penalty is slight.
    folds: how many; or a column or expression whose values name them; or None for no cross-validation.
    fold_by: a column or expression. Rows that share its value share a fold.

    The other options are those of `talglm.fit`, without `penalty` and `start`.

    >>> import numpy as np, pandas as pd
    >>> rows = pd.DataFrame(np.random.default_rng(0).normal(size=(500, 3)), columns=["x", "z", "noise"])
    >>> found = fit_path("x + noise ~ x + z", rows, alphas=[2, 0.1])
    >>> found.best_alpha, found.scores["n_nonzero"].tolist()
    (0.1, [0, 1])
    """
    return path_of(formula, data, PathPlan.of(l1_ratio, alphas, folds, fold_by, standardize), options)[0]


@dataclass(frozen=True)
class PathPlan:
    """The options that only a path has."""

    net: ElasticNet
    alphas: Array | Grid
    folds: int | str | None
    fold_by: str | None

    @classmethod
    def of(
        cls, l1_ratio: float, alphas: Any, folds: Any, fold_by: str | None, standardize: bool
    ) -> "PathPlan":
        if isinstance(folds, Iterable) and not isinstance(folds, str):
            raise SpecError("folds takes a number or a column's name. Store each row's fold as a column.")
        if not isinstance(folds, str | None):
            check_number("folds", folds, 2, limits.FOLDS, whole=True)
        if fold_by is not None and isinstance(folds, str | None):
            raise SpecError("fold_by shares the rows out among a number of folds, so folds must be a number.")
        return cls(ElasticNet(1.0, l1_ratio, standardize), _alphas(alphas), folds, fold_by)

    def identity(self, spec: Spec) -> dict[str, str]:
        """Return the options that a checkpoint must share, as text."""
        alphas = self.alphas if isinstance(self.alphas, Grid) else self.alphas.tolist()
        net = {"penalty": "a path", "l1_ratio": float(self.net.l1_ratio), "standardize": self.net.standardize}
        own = {**net, "alphas": alphas, "folds": self.folds, "fold_by": self.fold_by}
        if "freq_weights" in spec.roles and isinstance(self.folds, Integral) and self.fold_by is None:
            own["folds"] = f"{self.folds}, which share out each row's count"
        return {name: str(value) for name, value in own.items()}


def _alphas(given: Any) -> Array | Grid:
    if isinstance(given, Integral):
        check_number("alphas", given, 1, limits.ALPHAS, whole=True)
        return Grid(int(given))
    values = [] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)
    if not 0 < len(values) <= limits.ALPHAS:
        raise SpecError(
            f"alphas must be a count, or a list of 1 to {limits.ALPHAS:,} strengths such as [0.1, 0.01]."
        )
    for value in values:
        check_number("each of alphas", value, 0)
    return np.unique(np.array(values, float))[::-1]


def path_of(formula: str, data: Any, plan: PathPlan, given: dict[str, Any]) -> tuple[Path, int]:
    """Return the path, and how many passes the checkpoint replayed."""
    for name, advice in _NOT_OF_A_PATH.items():
        if given.get(name) is not None:
            raise SpecError(f"fit_path has no option {name!r}. {advice}")
    options = Options.of(given)
    with session_for(data, options) as session:
        key = _key(plan, session.source)
        spec = session.spec(formula, options.roles, options.missing, reserved=key.columns if key else ())
        return fit_spec(session, spec, plan, options)


def _key(plan: PathPlan, source: Source) -> Expression | None:
    if isinstance(plan.folds, str):
        return key_of("folds", plan.folds, source.columns)
    return None if plan.fold_by is None else key_of("fold_by", plan.fold_by, source.columns)


def fit_spec(session: Session, spec: Spec, plan: PathPlan, options: Options) -> tuple[Path, int]:
    """Return the path, and how many passes the checkpoint replayed."""
    options = replace(options, penalty=plan.net)
    options.check_against(spec, Feature.PATH)
    key = _key(plan, session.source)
    columns = [*spec.columns, *(key.columns if key else ())]
    reader = session.reader(spec, columns)
    store = CheckpointStore(
        options.checkpoint,
        lambda: {
            "options": options.identity(spec) | plan.identity(spec),
            "data": session.fingerprint(columns),
        },
    )
    reader = replace(reader, folds=_folds(reader, plan, key, options.seed))
    found = with_levels_used(
        partial(_fitted, session, reader, plan, options, store), reader.scan_levels(options.family)
    )
    session.check_unchanged()
    store.flush()
    return found, store.resumed_from_pass


def _folds(reader: Reader, plan: PathPlan, key: Expression | None, seed: int) -> Folds | None:
    """Return the rule that gives each row its fold. Named folds take a survey of their column."""
    if plan.folds is None:
        return None
    if not isinstance(plan.folds, str):
        if key:
            check_key("fold_by", key, empty_batch(reader.source.types(key.columns)))
        return Folds(int(plan.folds), together=key, seed=seed)
    assert key
    named, _, _ = reader.count_keys("folds", key, limits.FOLDS)
    if len(named.levels) < 2:
        raise SpecError(
            f"folds={plan.folds!r} has only one value. For a number of folds, give a number without quotes."
        )
    return Folds(len(named.levels), named)


def _fitted(
    session: Session,
    reader: Reader,
    plan: PathPlan,
    options: Options,
    store: CheckpointStore,
    encoding: Encoding,
) -> Path:
    """Fit the path, fit exact models at the strengths that it chooses, and give the warnings."""
    family, folds = family_for(options.family, encoding), reader.folds
    with session.dataset(reader, reader.encoder(encoding, family)) as dataset:
        if not dataset.is_small:
            preload()
        sample = run(draw_sample(dataset, options.seed, may_mix=False), dataset)
        coordinates = Coordinates.of(encoding, family, sample.scaling)
        if not coordinates.is_slope.any():
            raise SpecError(f"The formula {encoding.spec.formula.text!r} has no slope to penalise.")
        rule = StoppingRule(options.tol, options.max_passes, dataset.is_small)
        fold_names = folds.names if folds else []
        fit = fits.fit_path(Objective.of(coordinates), sample, plan.net, plan.alphas, fold_names, rule)
        found = run(store.replaying(fit, dataset.replayed), dataset)
        scores = PathScores.of(found) if folds else None
        chosen = [scores.best, scores.one_se] if scores else []
        checked = [len(found.alphas) - 1] if found.may_be_separated else []
        records = _exact(session, dataset, sample, found, [*chosen, *checked], options, store)

    models = {row: _model(session, records[row]) for row in chosen}
    for row in set(checked) - set(chosen):
        _warn_of_separation(session, records[row])
    _warn_of_path(session, coordinates, folds, found, scores)
    return _path(coordinates, found, scores, models, sum(read.is_pass for read in dataset.history))


def _exact(
    session: Session,
    dataset: Dataset,
    sample: Sample,
    found: PathFit,
    rows: list[int],
    options: Options,
    store: CheckpointStore,
) -> dict[int, Record | Exception]:
    """Return the exact fit at each of these rows of the path, or its error. They share their passes."""
    net, refits = options.penalty, {}
    is_from_arrays = isinstance(session.source, ArraySource)
    assert isinstance(net, ElasticNet)
    for row in dict.fromkeys(rows):
        alpha = float(found.alphas[row])
        own = replace(options, penalty=replace(net, alpha=alpha) if alpha else None)
        fit = refit(dataset, sample, own, found.parameters[row], is_from_arrays=is_from_arrays)
        refits[row] = store.replaying(fit, dataset.replayed), dataset
    return dict(zip(refits, drive([*refits.values()]), strict=True))


def _model(session: Session, record: Record | Exception) -> Model:
    """Return a chosen model, with the warnings or the error that `fit` would give."""
    if isinstance(record, Exception):
        raise record
    warn_of(session, record)
    return Model(replace(record, how_read=session.source.how_read(record.encoding.spec.columns)))


def _warn_of_separation(session: Session, unpenalised: Record | Exception) -> None:
    """Warn if the exact fit at alpha 0 has no finite estimate. The other strengths still have theirs."""
    if isinstance(unpenalised, CompleteSeparationError):
        session.warn(f"At alpha 0: {unpenalised}", SeparationWarning)
    elif isinstance(unpenalised, Exception):
        raise unpenalised
    elif unpenalised.separated.any():
        session.warn(f"At alpha 0: {fit_notes.separated_coefficients(unpenalised)}", SeparationWarning)


def _warn_of_path(
    session: Session,
    coordinates: Coordinates,
    folds: Folds | None,
    found: PathFit,
    scores: PathScores | None,
) -> None:
    """Warn of the rows, as `fit` does, and of the folds, the scores and any fit that has not converged."""
    rows = found.rows
    doubts = [fit_notes.dropped_rows(rows.n_dropped, rows.missing)] if rows.n_dropped else []
    if folds and scores:
        doubts += _doubts_about_folds(session, coordinates, folds, found)
        doubts += doubts_about_scores(found, scores)
    else:  # no model has been chosen, which would say this
        degrees = np.count_nonzero(found.parameters[-1])
        doubts += doubts_about_counts(coordinates.encoding.spec, rows.rows, rows.rows - degrees)
    for doubt in doubts:
        session.warn(doubt, DataWarning)
    if not found.has_converged.all():
        alphas = listing(f"{alpha:.3g}" for alpha in found.alphas[~found.has_converged])
        session.warn(
            f"The path has not converged at alpha {alphas}. Raise max_passes, or leave those out.",
            ConvergenceWarning,
        )


def _doubts_about_folds(
    session: Session, coordinates: Coordinates, folds: Folds, found: PathFit
) -> Iterator[str]:
    """Yield a warning if folds that were drawn at random are unlike each other."""
    weights = found.weights.values()
    if folds.together and (len(weights) < folds.count or max(weights) > _UNEVEN * min(weights)):
        yield (
            f"fold_by={folds.expression} leaves the folds very uneven, or some empty, as few groups do. "
            "To hold out one group at a time, name that column in folds=."
        )
    if folds.is_by_row and _is_table_of_totals(session, coordinates, found.rows):
        yield (
            f"Each of the {found.rows.rows:,.0f} rows stands for many observations, but is held out whole, "
            "so the chosen alpha is probably too large. Give each observation a row; or give each outcome "
            "a row, with its count as the freq_weights of fit_path."
        )


def _is_table_of_totals(session: Session, coordinates: Coordinates, rows: DataSummary) -> bool:
    """Return whether the rows are a few cells, each with many trials or events."""
    family = coordinates.layout.family
    # Beside a dispersion, weights have no scale; but scikit-learn's stand for repeats in any family.
    if family.has_dispersion and not isinstance(session.source, ArraySource):
        return False
    has_exposure = "exposure" in coordinates.encoding.spec.roles
    observations = rows.response_sum if has_exposure else rows.weight
    return rows.rows < _FEW_ROWS * coordinates.layout.scaling.width and observations >= _MANY * rows.rows


def _path(
    coordinates: Coordinates,
    found: PathFit,
    scores: PathScores | None,
    models: dict[int, Model],
    n_passes: int,
) -> Path:
    """Return the tables in the user's units. `models` are the exact ones, by their rows of the path."""
    index = pd.Index(found.alphas, name="alpha")
    coef = pd.DataFrame((coordinates.to_user @ found.parameters.T).T, index, coordinates.names)
    for row, model in models.items():
        coef.iloc[row] = model.coef.fillna(0.0)
    slopes = coef.loc[:, coordinates.is_slope]
    mean, se = (scores.mean, scores.se) if scores else (np.nan, np.nan)
    table = pd.DataFrame({"mean_deviance": mean, "se": se, "n_nonzero": (slopes != 0).sum(axis=1)}, index)
    has_converged = bool(found.has_converged.all()) and all(model.converged for model in models.values())
    unchosen = Path(coef, table, None, None, None, None, n_passes, tuple(slopes.columns), has_converged)
    if scores is None:
        return unchosen
    return replace(
        unchosen,
        best_alpha=float(found.alphas[scores.best]),
        best=models[scores.best],
        one_se_alpha=float(found.alphas[scores.one_se]),
        one_se=models[scores.one_se],
    )
