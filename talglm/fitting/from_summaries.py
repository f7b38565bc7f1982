"""Fits a model from a stored summary of each file, and reads only the files that are new or must be renewed.

The first fit is an ordinary one, after which every file is summarised at its estimate. So is any later fit
that the summaries cannot give. `optimize/correction/refit/` has the method.
"""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from talglm.data.files.identity import SourceFile
from talglm.data.surveys.file_levels import FileLevels, scanned
from talglm.data.surveys.learnt_terms import outgrown_bands
from talglm.data.surveys.level_scan import LevelScan
from talglm.engine.dataset import is_small
from talglm.engine.file_reads import FileReads
from talglm.engine.reader import Reader
from talglm.engine.session import Session
from talglm.errors import DataWarning, listing
from talglm.fitting import starting, summary_budget
from talglm.fitting.fit_options import Options
from talglm.fitting.kept_summaries import Ending, Failures, KeptSummaries, releveling
from talglm.fitting.restarting import checkpoint_for
from talglm.fitting.shared_reads import estimate, with_origin
from talglm.formats.summaries import SummaryFolder
from talglm.formula.coding.encoding import Encoding
from talglm.formula.coding.response import family_for
from talglm.formula.spec import Spec
from talglm.inference.covariance import is_robust
from talglm.inference.record import Record
from talglm.inference.recording import record_of
from talglm.kernels.design import ColumnScaling
from talglm.kernels.request import REREAD_FILES, REUSED_FILES, FileRead, Read
from talglm.kernels.sums import Sums
from talglm.kernels.tallies import LevelsVanishedError, require_levels
from talglm.optimize.correction.refit.file_summary import FileSummary, Position
from talglm.optimize.correction.refit.refit import NeedsAllRowsError, Refit, Refitted
from talglm.optimize.objective.coordinates import Coordinates
from talglm.optimize.objective.penalties import ElasticNet
from talglm.optimize.solution import Solution
from talglm.solvers.auto import newton_for
from talglm.supported import why_not_summarised


def estimate_from_summaries(session: Session, spec: Spec, options: Options, folder: SummaryFolder) -> Record:
    """Fit one model with the help of its summaries, and bring them up to date. Without them, warn why."""
    store = checkpoint_for(session, spec, options)
    if store.finished:
        return estimate(session, spec, options)
    reader = session.reader(spec)
    files = session.source.files(spec)
    obstacle = why_not_summarised(options.features(spec))
    if files is None:
        obstacle = "the data is not a set of files, and only files can be known again"
    if obstacle:
        _warn_of_full_fit(session, obstacle)
    if obstacle or not files:
        return estimate(session, spec, options)

    started = time.perf_counter()
    shelf = folder.shelf(_model_key(spec, options), session.source, files)
    kept = KeptSummaries(shelf, files)
    loading = FileRead(REUSED_FILES, False, 0, time.perf_counter() - started)
    record = _Night(session, reader, options, files, kept, [*reader.history, loading]).record()
    shelf.tidy()
    store.finish(record)
    return record


def _warn_of_full_fit(session: Session, reason: object) -> None:
    session.warn(f"The model is fitted in full, and not from summaries, because {reason}.", DataWarning)


def _model_key(spec: Spec, options: Options) -> str:
    """Return all that decides a summary, apart from its file and what is left of the filter in that."""
    terms = [[variable.text for variable in term] for term in spec.formula.terms]  # with `.` written out
    roles = sorted((role, expression.text) for role, expression in spec.without("filter").roles.items())
    is_net = isinstance(options.penalty, ElasticNet)  # under which fewer models are centred
    contents = summary_budget.needs_meat(options), summary_budget.needs_spreads(options), is_net
    family = options.family.name, vars(options.family)
    return repr((" ".join(spec.formula.text.split()), terms, roles, spec.missing, family, contents))


@dataclass(frozen=True)
class _Night:
    """One fit of a model that keeps summaries. A file is known by its place among the `files`."""

    session: Session
    reader: Reader
    options: Options
    files: Sequence[SourceFile]
    kept: KeptSummaries
    history: list[Read]
    levels: dict[int, FileLevels] = field(default_factory=dict)  # of the files that are scanned so far

    def record(self) -> Record:
        """Return the model: from the summaries if they can give it, and otherwise from all the rows."""
        failures = self.kept.failures if self.kept.numbers else Failures()
        if self.kept.numbers:
            reason = f"in a recent fit {failures.reason}"
            if failures.is_worth_trying:
                try:
                    return self._from_summaries()
                except NeedsAllRowsError as error:
                    reason = str(error)
                    failures = failures._replace(reason=reason)
            _warn_of_full_fit(self.session, reason)
            failures = failures._replace(n_fits=failures.n_fits + 1)
            self.history[:] = [FileRead.of(read, 0) for read in self.history]  # all were in vain
            self.levels.clear()  # those of `cut` and `lump` may change
        return self._in_full(failures)

    def _in_full(self, failures: Failures) -> Record:
        """Return the record of an ordinary fit. Begin the summaries again if the next fit will try them."""
        record = estimate(self.session, self.reader.spec, self.options)
        self.history.extend(record.history[len(self.reader.history) :])
        if failures.n_fits:
            self.kept.note(failures)
        if failures.is_worth_trying and not record.method.trouble:
            try:
                self._summarise_all(record, failures)
            except NeedsAllRowsError as reason:
                _warn_of_full_fit(self.session, reason)
        return replace(record, history=tuple(self.history))

    @property
    def _reads(self) -> FileReads:
        return FileReads(self.session.source, self.files, self.session.runner)

    @property
    def _fresh(self) -> list[int]:
        """The files that have no summary."""
        return sorted(set(range(len(self.files))).difference(self.kept.numbers))

    def _summarise_all(self, record: Record, failures: Failures) -> None:
        """Summarise every file at the estimate of an ordinary fit, and store the summaries."""
        refit = self._refit(record.encoding, record.scaling)
        coordinates = refit.objective.coordinates
        theta = np.log([vars(record.family)["theta"]] if record.method.is_theta_estimated else [])
        position = Position(np.append(theta, record.parameters), np.append(theta, record.null_channels), 0)
        self._scan(self.reader.level_scan(record.encoding.spec, self.options.family))
        encoder = self.reader.encoder(record.encoding, coordinates.layout.family)
        summaries = self._reads.run(refit.summarise(self._fresh, position), encoder)
        position = position._replace(n_draws=1)
        summaries |= self._reads.run(refit.summarise(self.kept.numbers, position, REREAD_FILES), encoder)
        self.session.check_unchanged()
        ending = Ending(
            coordinates,
            position._replace(n_draws=2),
            _aliased_in_bases(record),
            self.kept.doublings,
            failures,
        )
        self.kept.save(ending, summaries, self.levels, list(summaries))

    def _from_summaries(self) -> Record:
        """Read the new files, fit the model from all the summaries, and store those that have changed."""
        spec = self.reader.spec.with_learnt(self.kept.learnt)
        self._require_within_bands(spec)
        scan = self.reader.level_scan(spec, self.options.family)
        self.levels.update(self.kept.levels)
        self._scan(scan)
        encoding = self.reader.encoding_from(scan, scanned(scan, self.levels.values()))
        refit, position, summaries = self._with_new_files(encoding)
        coordinates = refit.objective.coordinates
        starting.users_start(self.options, coordinates)  # which the last estimate betters, but must be valid
        encoder = self.reader.encoder(coordinates.encoding, coordinates.layout.family)
        position = position._replace(n_draws=position.n_draws + 1)
        refitted = self._reads.run(refit.run(summaries, position, self._fresh), encoder)
        renewed = sorted({*self._fresh, *refitted.renewed})
        for row, read in enumerate(self.history):
            if read.purpose == REUSED_FILES:
                self.history[row] = FileRead.of(read, len(self.files) - len(renewed))
        record = self._record_of(refit, refitted)
        self._save(record, refit, refitted.position, summaries | refitted.renewed, renewed)
        return record

    def _save(
        self,
        record: Record,
        refit: Refit,
        position: Position,
        summaries: dict[int, FileSummary],
        renewed: list[int],
    ) -> None:
        """Store the summaries after a refit; or raise a NeedsAllRowsError, if its knots have gone stale."""
        idle = _aliased_in_bases(record)
        if not set(idle) <= set(self.kept.idle_columns):
            raise NeedsAllRowsError(f"the rows have moved away from the knots of {listing(idle)}")
        self.session.check_unchanged()
        share_read_again = (len(renewed) - len(self._fresh)) / len(self.files)
        doublings = summary_budget.next_doublings(self.kept.doublings, refit.contents.share, share_read_again)
        ending = Ending(refit.objective.coordinates, position, idle, doublings)
        self.kept.save(ending, summaries, self.levels, renewed)

    def _require_within_bands(self, spec: Spec) -> None:
        """Raise a NeedsAllRowsError if bands that the spec has learnt would drop rows of the new files."""
        if self._fresh:
            surveys = outgrown_bands(spec, self.session.source.types(spec.columns))
            outgrown = self._reads.surveyed(surveys, self._fresh, self.history)
            if outgrown:
                raise NeedsAllRowsError(f"new rows lie beyond the bands of {listing(outgrown)}")

    def _scan(self, scan: LevelScan) -> None:
        """Find the levels of the files that have not been scanned."""
        due = [number for number in range(len(self.files)) if number not in self.levels]
        by_file = Sums()
        if due and scan.is_needed:
            by_file, read = self._reads.survey(scan, due)
            assert read
            self.history.append(read)
        for number in due:
            self.levels[number] = FileLevels.of(scan, by_file.get(number, Sums()))

    def _with_new_files(self, encoding: Encoding) -> tuple[Refit, Position, dict[int, FileSummary]]:
        """Read the new files at the last estimate. Return the refit, that estimate, and all the summaries."""
        refit = self._refit(encoding)
        coordinates = refit.objective.coordinates
        position = self.kept.position_in(coordinates)
        encoder = self.reader.encoder(encoding, coordinates.layout.family)
        fresh = self._reads.run(refit.summarise(self._fresh, position), encoder)
        summaries = self.kept.summaries_in(coordinates) | fresh
        try:
            require_levels(encoding, _level_counts(encoding, summaries))
        except LevelsVanishedError as vanished:  # the scan has seen some only in rows that are dropped
            refit = self._refit(vanished.encoding)
            change = releveling(coordinates, refit.objective.coordinates)
            position = self.kept.position_in(change.new)
            summaries = self.kept.summaries_in(change.new)
            summaries |= {number: change.summary(summary) for number, summary in fresh.items()}
        return refit, position, dict(sorted(summaries.items()))

    def _refit(self, encoding: Encoding, scaling: ColumnScaling | None = None) -> Refit:
        """Return the refit of the model with these columns; by default, in the last fit's scaling."""
        is_long = not is_small(sum(file.n_rows for file in self.files), encoding.width)
        scaling = scaling or self.kept.scaling_for(encoding, compiled=is_long)
        coordinates = Coordinates.of(encoding, family_for(self.options.family, encoding), scaling)
        contents = summary_budget.contents_for(coordinates, self.files, self.options, self.kept.doublings)
        objective = replace(starting.objective_for(coordinates, self.options), history=self.history)
        return Refit(objective, self.options.tol, contents)

    def _record_of(self, refit: Refit, refitted: Refitted) -> Record:
        """Return the record of the model that the refit has found. That takes no read."""
        options, objective = self.options, refit.objective
        information = "observed" if options.cov == "observed" else "expected"
        with np.errstate(all="ignore"):
            solution = Solution.of(
                refitted.last, information, options.max_passes, is_robust(options.covariance)
            )
        solver = newton_for(objective.family)
        recording = record_of(
            objective,
            solver,
            solution,
            options.covariance,
            options.penalty,
            options.tol,
            is_from_arrays=False,
        )
        encoder = self.reader.encoder(objective.coordinates.encoding, objective.family)
        record = self._reads.run(recording, encoder)
        return with_origin(record, self.session.source)


def _aliased_in_bases(record: Record) -> list[str]:
    """Return the aliased columns of polynomials and splines that are in no interaction with a factor."""
    encoding = record.encoding
    slopes = record.coordinates.layout.split(record.coefficients).slopes
    of_bases = [
        run.start for run in encoding.dense_runs if any(each.variable.is_basis for each in run.numeric)
    ]
    return [encoding.names[column] for column in of_bases if np.isnan(slopes[:, column]).any()]


def _level_counts(encoding: Encoding, summaries: dict[int, FileSummary]) -> Sums:
    """Return the tallies of each factor's levels over all the files."""
    counts = Sums()
    for name in encoding.factors:
        for summary in summaries.values():
            if ("levels", name) in summary.sums:
                counts.add(("levels", name), summary.sums["levels", name])
    return counts if any(rows.any() for rows in counts.values()) else Sums()
