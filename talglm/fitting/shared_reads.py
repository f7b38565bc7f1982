"""Fits models from shared reads: their surveys, then as many at once as memory allows."""

import json
from collections.abc import Sequence
from dataclasses import replace

from talglm.data.column_types import empty_batch
from talglm.data.encode.encoder import Encoder
from talglm.data.source import Surveys
from talglm.engine.driver import drive
from talglm.engine.session import Session
from talglm.engine.survey_reads import survey
from talglm.errors import TalglmError
from talglm.fitting.fit_options import Options
from talglm.fitting.one_fit import FitJob, solve
from talglm.formats.checkpoint import CheckpointStore
from talglm.formula.coding.encoding import Encoding
from talglm.formula.coding.response import family_for
from talglm.formula.expressions.evaluator import evaluate
from talglm.formula.spec import Spec
from talglm.inference.record import Record
from talglm.kernels.tallies import LevelsVanishedError

_WAVE_BYTES = 64 << 20  # in one curvature matrix for each fit, which holds a few


def estimate(session: Session, spec: Spec, options: Options) -> Record:
    """Fit one model, or return the one that its checkpoint has finished."""
    store = CheckpointStore(
        options.checkpoint,
        lambda: {"options": options.identity(spec), "data": session.fingerprint(spec.columns)},
    )
    if store.finished:  # which needs no cluster
        return replace(store.finished, resumed_from_pass=store.resumed_from_pass)
    (outcome,) = estimate_all(session, [FitJob(session.reader(spec), options, store)])
    if isinstance(outcome, TalglmError):
        raise outcome
    return outcome


def estimate_all(session: Session, jobs: Sequence[FitJob]) -> list[Record | TalglmError]:
    """Return each job's record, or its error. Only an error in reading the data is raised."""
    scans = [
        (_encoding(job, is_alone=len(jobs) == 1), job.reader.segment, job.reader.history) for job in jobs
    ]
    # An encoding stands for a job that is still to be fitted.
    outcomes: list[Encoding | Record | TalglmError] = [*survey(session.source, session.runner, scans)]
    while wave := _next_wave(jobs, outcomes):
        with session.datasets([(jobs[n].reader, encoder) for n, encoder in wave.items()]) as shared:
            found = drive([(solve(jobs[n], each), each) for n, each in zip(wave, shared, strict=True)])
        if any(isinstance(outcome, Record) for outcome in found):
            session.check_unchanged()  # before a checkpoint takes the model as finished
        for n, outcome in zip(wave, found, strict=True):
            outcomes[n] = _settled(jobs[n], outcome)
    return [outcome for outcome in outcomes if not isinstance(outcome, Encoding)]


def _encoding(job: FitJob, *, is_alone: bool) -> Surveys[Encoding | Record]:
    reader, saved = job.reader, job.store.saved
    if job.store.finished:
        return replace(job.store.finished, resumed_from_pass=job.store.resumed_from_pass)
    if not saved:
        return (yield from reader.surveys(job.options.family))
    reader.history.extend(saved.history)
    if is_alone:  # so that the passes shown are numbered on from there
        reader.runner.history.extend(saved.history)
    spec = reader.spec.with_learnt(json.loads(saved.learnt))
    encoding = Encoding.of(spec, saved.factors, saved.group_levels, job.options.family)
    empty = empty_batch(reader.source.types_for(encoding))
    numbers = (v for v in spec.formula.predictors if not (v.is_basis or v.name in saved.factors))
    booleans = tuple(v.name for v in numbers if evaluate(v.expression, empty).type == "bool")
    return replace(encoding, absorption=saved.absorption, booleans=booleans)


def _next_wave(jobs: Sequence[FitJob], outcomes: list[Encoding | Record | TalglmError]) -> dict[int, Encoder]:
    """As many of the waiting jobs as can hold their matrices at once."""
    wave: dict[int, Encoder] = {}
    held = 0
    for number, (job, encoding) in enumerate(zip(jobs, outcomes, strict=True)):
        if not isinstance(encoding, Encoding):
            continue
        try:
            family = family_for(job.options.family, encoding)
            effects = sum(len(group.levels) * len(group.correlation_sets) for group in encoding.groups)
        except TalglmError as error:
            outcomes[number] = error
            continue
        width = len(encoding.names)
        held += 8 * ((family.n_predictors * width) ** 2 + effects * width)
        if wave and held > _WAVE_BYTES:
            break
        wave[number] = job.reader.encoder(encoding, family)
    return wave


def _settled(job: FitJob, outcome: Record | Exception) -> Encoding | Record | TalglmError:
    """Return the job's record or its error, or the encoding with which it is to start again."""
    if isinstance(outcome, LevelsVanishedError):  # they were only in dropped rows
        return outcome.encoding
    if isinstance(outcome, Record):
        record = replace(outcome, how_read=job.reader.source.how_read(job.reader.spec.columns))
        job.store.finish(record)
        return replace(record, resumed_from_pass=job.store.resumed_from_pass)
    assert isinstance(outcome, TalglmError)
    return outcome
