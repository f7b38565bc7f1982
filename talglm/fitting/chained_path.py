"""Runs the chains of a path with groups or smooths together, and gathers what they find."""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from talglm._types import Array
from talglm.engine.dataset import Dataset
from talglm.engine.driver import drive, run
from talglm.errors import FitError
from talglm.fitting.fit_options import Options
from talglm.formats.checkpoint import CheckpointStore
from talglm.kernels.request import Requests
from talglm.kernels.sample import Sample
from talglm.optimize.batch.penalty_path.chains import Chains, PathProgress
from talglm.optimize.batch.penalty_path.fits import PathFit, survey_folds
from talglm.optimize.batch.penalty_path.grid import Grid
from talglm.optimize.batch.penalty_path.training_sets import LEAST_FOLDS
from talglm.optimize.convergence import StoppingRule
from talglm.optimize.objective.objective import Objective
from talglm.optimize.objective.penalties import ElasticNet

T = TypeVar("T")


def fit_in_chains(
    dataset: Dataset,
    objective: Objective,
    sample: Sample,
    options: Options,
    alphas: Array | Grid,
    fold_names: Sequence[str],
    store: CheckpointStore,
) -> PathFit:
    """Fit each strength to all the rows, and to those outside each fold. The options' penalty is the net."""
    net, encoder = options.penalty, dataset.encoder
    assert isinstance(net, ElasticNet)
    progress = store.cached_state if isinstance(store.cached_state, PathProgress) else PathProgress()
    store.resumed_from_pass = progress.n_passes

    def save() -> None:
        progress.n_passes = store.resumed_from_pass + sum(read.is_pass for read in dataset.history)
        store.save_cache(progress)

    variances = options.first_variances(encoder.encoding, encoder.family)
    rule = StoppingRule(options.tol, options.max_passes, dataset.is_small)
    chains = Chains(objective, sample, net, variances, rule, progress, save)
    rows, folds, unscored = run(survey_folds(objective, fold_names), dataset)
    wanted = [None, *(fold for fold in folds if fold not in unscored)]
    whole, *training = _together([chains.chain(fold) for fold in wanted], dataset)
    training = [chain for chain in training if chain.held_out_weight]
    if folds and len(training) < LEAST_FOLDS:
        raise FitError(
            "The held-out rows cannot be scored, since their training sets have no effects for their "
            "absorbed levels. Choose folds that share out the rows of each level, or make the group random."
        )

    if progress.alphas is None:
        progress.alphas = run(chains.strengths(alphas), dataset) if isinstance(alphas, Grid) else alphas
    is_grid = isinstance(alphas, Grid)
    _together([chains.follow(chain, is_grid=is_grid) for chain in (whole, *training)], dataset)
    scored = {chain.rows.fold: chain for chain in training if chain.rows.fold is not None}
    return PathFit(
        alphas=progress.alphas,
        parameters=np.array(progress.by_fold[None].fixed),
        has_converged=np.all([done.has_converged for done in progress.by_fold.values()], axis=0),
        rows=rows,
        weights=folds | {fold: chain.held_out_weight for fold, chain in scored.items()},
        held_out={fold: np.array(progress.by_fold[fold].held_out) for fold in scored},
        unscored=list(unscored.values()),
        headroom=None,
        may_be_separated=progress.alphas[-1] == 0 and encoder.family.can_separate,
    )


def _together(works: Sequence[Requests[T]], dataset: Dataset) -> list[T]:
    """Run the works with shared reads, and return their results; or raise the first one's error."""
    results = []
    for outcome in drive([(work, dataset) for work in works]):
        if isinstance(outcome, Exception):
            raise outcome
        results.append(outcome)
    return results
