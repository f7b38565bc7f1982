"""Fits models from shared reads: their surveys, then as many at once as memory allows.

The models that read together are a *wave*. A model takes part in a second wave if the first changes its
encoding, as finding the absorbed levels to drop always does.
"""

import json
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime

from talglm._version import __version__
from talglm.data.column_types import empty_batch, type_name
from talglm.data.encode.encoder import Encoder
from talglm.data.source import Source, Surveys
from talglm.engine.dataset import Dataset
from talglm.engine.driver import drive
from talglm.engine.session import Session
from talglm.engine.survey_reads import survey
from talglm.errors import TalglmError
from talglm.families.base import Family
from talglm.fitting.fit_options import Options
from talglm.fitting.one_fit import FitJob, solve
from talglm.fitting.restarting import checkpoint_for
from talglm.formats.saved_fit import SavedFit
from talglm.formula.coding.encoding import Encoding
from talglm.formula.coding.response import family_for
from talglm.formula.expressions.evaluator import evaluate
from talglm.formula.spec import Spec
from talglm.inference.record import Origin, Record
from talglm.kernels.request import Requests
from talglm.kernels.tallies import LevelsVanishedError
from talglm.optimize.first_pass import absorption

_WAVE_BYTES = 64 << 20  # in one curvature matrix for each fit, which holds a few

_JobState = Encoding | Record | TalglmError
"""Where a job stands: waiting for a wave with this encoding, fitted, or failed."""


def estimate(session: Session, spec: Spec, options: Options) -> Record:
    """Fit one model, or return the one that its checkpoint has finished."""
    store = checkpoint_for(session, spec, options)
    if store.finished:  # which needs no cluster
        return replace(store.finished, resumed_from_pass=store.resumed_from_pass)
    (outcome,) = estimate_all(session, [FitJob(session.reader(spec), options, store)])
    if isinstance(outcome, TalglmError):
        raise outcome
    return outcome


def estimate_all(session: Session, jobs: Sequence[FitJob]) -> list[Record | TalglmError]:
    """Return each job's record, or its error. Only an error in reading the data is raised."""
    is_alone = len(jobs) == 1
    scans = [(_prepare(job, is_alone=is_alone), job.reader.segment, job.reader.history) for job in jobs]
    states: list[_JobState] = [*survey(session.source, session.runner, scans)]
    while wave := _next_wave(jobs, states):
        models = [(jobs[number].reader, encoder) for number, encoder in wave.items()]
        with session.datasets(models) as datasets:
            members = zip(wave, datasets, strict=True)
            outcomes = drive([(_next_step(jobs[number], dataset), dataset) for number, dataset in members])
        if any(isinstance(outcome, Record) for outcome in outcomes):
            session.check_unchanged()  # before a checkpoint takes the model as finished
        for number, outcome in zip(wave, outcomes, strict=True):
            states[number] = _state_after(jobs[number], outcome)
    return [state for state in states if not isinstance(state, Encoding)]


def _prepare(job: FitJob, *, is_alone: bool) -> Surveys[Encoding | Record]:
    """Return the job's encoding, from its checkpoint or from surveys; or its model, if it is finished."""
    reader, store = job.reader, job.store
    if store.finished:
        return replace(store.finished, resumed_from_pass=store.resumed_from_pass)
    if not store.saved:
        return (yield from reader.surveys(job.options.family))
    reader.history.extend(store.saved.history)
    if is_alone:  # so that the passes shown are numbered on from there
        reader.runner.history.extend(store.saved.history)
    return _saved_encoding(job, store.saved)


def _saved_encoding(job: FitJob, saved: SavedFit) -> Encoding:
    """Return the encoding of a fit in progress. Which variables are booleans shows in the columns' types."""
    spec = job.reader.spec.with_learnt(json.loads(saved.learnt))
    encoding = Encoding.of(spec, saved.factors, saved.group_levels, job.options.family)
    no_rows = empty_batch(job.reader.source.types_for(encoding))
    booleans = []
    for variable in spec.formula.predictors:
        is_one_column = not (variable.is_basis or variable.name in saved.factors)
        if is_one_column and evaluate(variable.expression, no_rows).type == "bool":
            booleans.append(variable.name)
    return replace(encoding, absorption=saved.absorption, booleans=tuple(booleans))


def _next_wave(jobs: Sequence[FitJob], states: list[_JobState]) -> dict[int, Encoder]:
    """Return, by number, the encoders of as many waiting jobs as can hold their matrices at once.

    A job whose response does not suit its family is marked as failed in `states`.
    """
    wave: dict[int, Encoder] = {}
    wave_bytes = 0
    for number, (job, encoding) in enumerate(zip(jobs, states, strict=True)):
        if not isinstance(encoding, Encoding):
            continue
        try:
            family = family_for(job.options.family, encoding)
            wave_bytes += _curvature_bytes(encoding, family)
        except TalglmError as error:
            states[number] = error
            continue
        if wave and wave_bytes > _WAVE_BYTES:
            break
        wave[number] = job.reader.encoder(encoding, family)
    return wave


def _curvature_bytes(encoding: Encoding, family: Family) -> int:
    """Return about how large one curvature is: its fixed block, and that of the levels by the columns."""
    n_effects = sum(len(group.levels) * len(group.correlation_sets) for group in encoding.groups)
    width = len(encoding.names)
    return 8 * ((family.n_predictors * width) ** 2 + n_effects * width)


def _next_step(job: FitJob, dataset: Dataset) -> Requests[Encoding | Record]:
    """Do the job's work in one wave: find the absorbed levels to drop if that is still due, or else fit."""
    encoding = dataset.encoder.encoding
    if encoding.absorbed_groups and not encoding.absorption:
        return (yield from drop_absorbed_levels(dataset))
    return (yield from solve(job, dataset))


def drop_absorbed_levels(dataset: Dataset) -> Requests[Encoding]:
    """Make one pass, and return the encoding without the absorbed levels that say nothing of the slopes."""
    encoder = dataset.encoder
    is_compiled = not dataset.is_small
    # Nothing is worth caching, since the levels' numbers will change.
    dataset.scanner.make_room(0, is_last_pass=True)
    return (yield from absorption.absorbed(encoder.encoding, encoder.family, is_compiled))


def with_origin(record: Record, source: Source) -> Record:
    """Return a model that has just been fitted, with the time, the name of its data and how that was read."""
    origin = Origin(datetime.now(UTC).isoformat(timespec="seconds"), str(source), __version__)
    spec = record.encoding.spec
    types = source.types(spec.for_prediction().columns)
    column_types = {column: type_name(kind) for column, kind in types.items()}
    return replace(record, origin=origin, how_read=source.how_read(spec.columns), column_types=column_types)


def _state_after(job: FitJob, outcome: Encoding | Record | Exception) -> _JobState:
    """Return where the job stands after a wave. A fitted model is written to its checkpoint."""
    if isinstance(outcome, Record):
        record = with_origin(outcome, job.reader.source)
        job.store.finish(record)
        return replace(record, resumed_from_pass=job.store.resumed_from_pass)
    if isinstance(outcome, LevelsVanishedError):  # it starts again without them
        return outcome.encoding
    assert isinstance(outcome, Encoding | TalglmError)
    return outcome
