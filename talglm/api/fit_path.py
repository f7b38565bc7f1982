"""`fit_path`: a lasso, ridge or elastic net for many strengths, with cross-validation."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from talglm.api.fit import session_for, warn_of
from talglm.api.path_plan import PathPlan
from talglm.api.path_warnings import warn_of_path, warn_of_separation
from talglm.data.in_memory.arrays import ArraySource
from talglm.engine.dataset import Dataset
from talglm.engine.driver import drive, run
from talglm.engine.pilot_sample import draw_sample
from talglm.engine.reader import Reader, with_levels_used
from talglm.engine.session import Session
from talglm.errors import (
    SpecError,
)
from talglm.fitting.chained_path import fit_in_chains
from talglm.fitting.fit_log import log_end_of_path, log_start
from talglm.fitting.fit_options import Options
from talglm.fitting.one_fit import refit
from talglm.fitting.shared_reads import drop_absorbed_levels, with_origin
from talglm.formats.checkpoint import CheckpointStore
from talglm.formula.coding.encoding import Encoding
from talglm.formula.coding.response import family_for
from talglm.formula.spec import Spec
from talglm.inference.cross_validation import PathScores
from talglm.inference.record import Record
from talglm.kernels.sample import Sample
from talglm.model.model import Model
from talglm.model.path import Path
from talglm.optimize.batch.penalty_path import fits
from talglm.optimize.batch.penalty_path.fits import PathFit
from talglm.optimize.convergence import StoppingRule
from talglm.optimize.objective.coordinates import Coordinates
from talglm.optimize.objective.objective import Objective
from talglm.optimize.objective.penalties import ElasticNet, factors_of
from talglm.supported import Feature

_NOT_OF_A_PATH = {
    "penalty": "Give alphas=, l1_ratio=, standardize= and factors=.",
    "start": "It starts from the model without predictors.",
    "alpha": "Write alphas= for the strengths. glmnet's alpha is l1_ratio=.",
    "penalty.factor": "Write factors=.",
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
    factors: Mapping[str, float] | None = None,
    **options: Any,
) -> Path:
    """Fit an elastic net for many strengths, and choose among them by cross-validation, from shared reads.

    l1_ratio, standardize, factors: as in `ElasticNet`; by default, a lasso in the columns' own units.
    alphas: the strengths, or how many, from one that makes the penalised slopes zero to a slight one.
    folds: how many; or a column or expression whose values name them; or None for no cross-validation.
    fold_by: a column or expression. Rows that share its value share a fold.

    The other options are those of `talglm.fit`, without `penalty` and `start`.

    >>> import numpy as np, pandas as pd
    >>> rows = pd.DataFrame(np.random.default_rng(0).normal(size=(500, 3)), columns=["x", "z", "noise"])
    >>> found = fit_path("x + noise ~ x + z", rows, alphas=[2, 0.1])
    >>> found.best_alpha, found.scores["n_nonzero"].tolist()
    (0.1, [0, 1])
    """
    plan = PathPlan.of(l1_ratio, alphas, folds, fold_by, standardize, factors)
    path, _ = path_of(formula, data, plan, options)
    return path


def path_of(formula: str, data: Any, plan: PathPlan, given: dict[str, Any]) -> tuple[Path, int]:
    """Open the data, and return the path and how many passes its checkpoint replayed."""
    for name, advice in _NOT_OF_A_PATH.items():
        if given.get(name) is not None:
            raise SpecError(f"fit_path has no option {name!r}. {advice}")
    options = Options.of(given)
    with session_for(data, options) as session:
        key = plan.fold_key(session.source.columns)
        spec = session.spec(formula, options.roles, options.missing, reserved=key.columns if key else ())
        return fit_spec(session, spec, plan, options)


def fit_spec(session: Session, spec: Spec, plan: PathPlan, options: Options) -> tuple[Path, int]:
    """Return the path of a spec on open data, and how many passes its checkpoint replayed."""
    options = replace(options, penalty=plan.net)
    options.check_against(spec, Feature.PATH)
    log_start(spec, options.family, session.source)
    key = plan.fold_key(session.source.columns)
    columns = [*spec.columns, *(key.columns if key else ())]
    reader = session.reader(spec, columns)
    store = CheckpointStore(
        options.checkpoint,
        lambda: {
            "options": options.identity(spec) | plan.identity(),
            "data": session.fingerprint(columns),
        },
    )
    reader = replace(reader, folds=plan.folds_for(reader, options.seed))
    found = with_levels_used(
        partial(_fit_encoded, session, reader, plan, options, store), reader.scan_levels(options.family)
    )
    session.check_unchanged()
    store.flush()
    log_end_of_path(spec, len(found.coef), found.n_passes)
    return found, store.resumed_from_pass


def _fit_encoded(
    session: Session,
    reader: Reader,
    plan: PathPlan,
    options: Options,
    store: CheckpointStore,
    encoding: Encoding,
) -> Path:
    """Fit the path, fit exact models at the strengths that it chooses, and give the warnings."""
    family, folds = family_for(options.family, encoding), reader.folds
    if encoding.absorbed_groups and not encoding.absorption:
        with session.dataset(reader, reader.encoder(encoding, family)) as dataset:
            encoding = run(drop_absorbed_levels(dataset), dataset)
    with session.dataset(reader, reader.encoder(encoding, family)) as dataset:
        sample = run(draw_sample(dataset, options.seed, may_mix=False), dataset)
        coordinates = Coordinates.of(encoding, family, sample.scaling)
        if not factors_of(plan.net, coordinates).any():
            raise SpecError(f"The formula {encoding.spec.formula.text!r} has no slope to penalise.")
        fold_names = folds.names if folds else []
        objective = Objective.of(coordinates).within(options.constraints)
        if encoding.groups or encoding.smooths:
            found = fit_in_chains(dataset, objective, sample, options, plan.alphas, fold_names, store)
        else:
            rule = StoppingRule(options.tol, options.max_passes, dataset.is_small)
            fit = fits.fit_path(objective, sample, plan.net, plan.alphas, fold_names, rule)
            found = run(store.replaying(fit, dataset.replayed), dataset)
        scores = PathScores.of(found) if folds else None
        # These rows of the path get exact fits: the two that are chosen, and alpha 0 if it seems separated.
        chosen = [scores.best, scores.one_se] if scores else []
        checked = [len(found.alphas) - 1] if found.may_be_separated else []
        records = _exact_fits(session, dataset, sample, found, [*chosen, *checked], options, store)

    models = {row: _chosen_model(session, records[row]) for row in chosen}
    for row in set(checked) - set(chosen):
        warn_of_separation(session, records[row])
    warn_of_path(session, coordinates, folds, found, scores)
    return _as_tables(coordinates, found, scores, models, sum(read.is_pass for read in dataset.history))


def _exact_fits(
    session: Session,
    dataset: Dataset,
    sample: Sample,
    found: PathFit,
    rows: list[int],
    options: Options,
    store: CheckpointStore,
) -> dict[int, Record | Exception]:
    """Return the exact fit at each of these rows of the path, or its error. They share their passes."""
    net = options.penalty
    refits = {}
    is_from_arrays = isinstance(session.source, ArraySource)
    assert isinstance(net, ElasticNet)
    for row in dict.fromkeys(rows):
        alpha = float(found.alphas[row])
        at_alpha = replace(options, penalty=replace(net, alpha=alpha) if alpha else None)
        fit = refit(dataset, sample, at_alpha, found.parameters[row], is_from_arrays=is_from_arrays)
        refits[row] = store.replaying(fit, dataset.replayed), dataset
    return dict(zip(refits, drive([*refits.values()]), strict=True))


def _chosen_model(session: Session, record: Record | Exception) -> Model:
    """Return a chosen model, with the warnings or the error that `fit` would give."""
    if isinstance(record, Exception):
        raise record
    warn_of(session, record)
    return Model(with_origin(record, session.source))


def _as_tables(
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
    is_slope = coordinates.is_slope.copy()
    for smooth in coordinates.smooths:  # whose coefficients mean nothing one by one
        is_slope[smooth.columns] = False
    slopes = coef.loc[:, is_slope]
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
