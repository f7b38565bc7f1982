"""The summaries that earlier fits of a model have left on its shelf, and how a fit adds its own.

A summary's numbers mean something only in its *frame*: the levels, and the columns' centres and scales. Each
names its frame by a digest, and the shelf's common file lists the frames. So a summary that another job has
written in another frame is merely absent.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from talglm.data.files.identity import SourceFile, digest
from talglm.data.surveys.file_levels import FileLevels
from talglm.formats.summaries import Shelf
from talglm.formats.summary_values import SummaryValues
from talglm.formula.coding.encoding import Encoding
from talglm.formula.coding.response import family_for
from talglm.formula.expressions.expression import Learnt
from talglm.formula.expressions.levels import Levels
from talglm.kernels.design import ColumnScaling
from talglm.optimize.correction.refit.file_summary import FileSummary, Position
from talglm.optimize.correction.refit.refit import NeedsAllRowsError
from talglm.optimize.correction.refit.releveling import Releveling, dense_names
from talglm.optimize.objective.coordinates import Coordinates

_FITS_BETWEEN_TRIES = 8


class Failures(NamedTuple):
    """The latest fits in a row that the summaries could not give. What stops two is likely to stop more."""

    n_fits: int = 0
    reason: str = ""

    @property
    def is_worth_trying(self) -> bool:
        """Whether the next fit should try the summaries."""
        return self.n_fits == 1 or self.n_fits % _FITS_BETWEEN_TRIES == 0


class Ending(NamedTuple):
    """What the next fit needs to know of how one has ended."""

    coordinates: Coordinates
    position: Position
    idle_columns: Sequence[str]  # of splines, that are aliased; more would show that the knots are stale
    doublings: float  # of the usual number of kept rows
    failures: Failures = Failures()


class KeptSummaries:
    """One model's stored summaries of the files that a fit wants. A file's number is its place there."""

    def __init__(self, shelf: Shelf, files: Sequence[SourceFile]) -> None:
        self._shelf = shelf
        self._files = files
        self._common: Mapping[str, Any] = shelf.read_common() or {"frames": {}}
        self._frames: dict[str, Mapping[str, Any]] = dict(self._common["frames"])
        found = shelf.read(files) if self._frames else {}
        self._stored: dict[int, Mapping[str, Any]] = {}
        for number, file in enumerate(files):
            if file in found and found[file]["frame"] in self._frames:
                self._stored[number] = found[file]

    @property
    def numbers(self) -> list[int]:
        """The files that have a summary."""
        return list(self._stored)

    @property
    def learnt(self) -> Learnt:
        """What the model's terms had learnt when the summaries were begun, if any of them is left."""
        return dict(json.loads(self._common["learnt"])) if self._stored else {}

    @property
    def idle_columns(self) -> Sequence[str]:
        """The columns of splines that were aliased in the last fit."""
        return tuple(self._common["idle"])

    @property
    def doublings(self) -> float:
        """How many times the last fit wanted the usual number of kept rows doubled."""
        return float(self._common.get("doublings", 0.0))

    @property
    def failures(self) -> Failures:
        """The last fits, if the summaries could not give them."""
        return Failures(*self._common.get("failures", ()))

    def note(self, failures: Failures) -> None:
        """Write down another such fit, and leave the summaries as they are."""
        self._shelf.write_common({**self._common, "failures": tuple(failures)})

    @property
    def levels(self) -> dict[int, FileLevels]:
        """The levels of each file that has a summary."""
        return {number: FileLevels(*stored["levels"]) for number, stored in self._stored.items()}

    def scaling_for(self, encoding: Encoding, *, compiled: bool) -> ColumnScaling:
        """Return the last fit's centres and scales. A column that it did not have stays as it is."""
        return _scaling(self._frames[self._common["frame"]], encoding, compiled)

    def position_in(self, coordinates: Coordinates) -> Position:
        """Return where the last fit ended, in these coordinates."""
        position = Position(*self._common["position"])
        change = self._change(self._common["frame"], coordinates)
        return position._replace(parameters=change.parameters(position.parameters)) if change else position

    def summaries_in(self, coordinates: Coordinates) -> dict[int, FileSummary]:
        """Return every summary, in these coordinates."""
        summaries = {}
        for frame in {stored["frame"] for stored in self._stored.values()}:
            change = self._change(frame, coordinates)
            values = SummaryValues(change.old if change else coordinates)
            for number, stored in self._stored.items():
                if stored["frame"] == frame:
                    summary = values.unpack(stored)
                    summaries[number] = change.summary(summary) if change else summary
        return summaries

    def _change(self, name: str, new: Coordinates) -> Releveling | None:
        """Return the change from the frame of that name to the new coordinates, or None if they are one."""
        if name == _name_of(new):
            return None
        frame = self._frames[name]
        factors = {factor: Levels(values) for factor, values in frame["factors"].items()}
        encoding = replace(new.encoding, factors=factors)
        family = family_for(new.layout.family, encoding)
        return releveling(Coordinates.of(encoding, family, _scaling(frame, encoding, False)), new)

    def save(
        self,
        ending: Ending,
        summaries: Mapping[int, FileSummary],
        levels: Mapping[int, FileLevels],
        renewed: Sequence[int],
    ) -> None:
        """Write the summaries that are `renewed` or have changed their frame, and where this fit ended."""
        coordinates, position, idle_columns, doublings, failures = ending
        name = _name_of(coordinates)
        encoding = coordinates.encoding
        learnt = json.dumps(encoding.spec.learnt, sort_keys=True)
        # The older frames stay listed, in case this job is killed before it has rewritten their summaries.
        frames = {stored["frame"]: self._frames[stored["frame"]] for stored in self._stored.values()}
        if learnt != self._common.get("learnt"):
            frames = {}
        frames[name] = _frame_of(coordinates)
        of_ending = {
            "frame": name,
            "position": tuple(position),
            "idle": tuple(idle_columns),
            "doublings": doublings,
        }
        self._shelf.write_common(
            {"learnt": learnt, "frames": frames, "failures": tuple(failures), **of_ending}
        )

        values = SummaryValues(coordinates)
        outdated = {number for number, stored in self._stored.items() if stored["frame"] != name}
        due = {}
        for number in sorted({*renewed, *outdated}):
            used = levels[number].in_rows_used(encoding.factors, summaries[number].sums)
            due[self._files[number]] = {
                "frame": name,
                "levels": tuple(used),
                **values.pack(summaries[number]),
            }
        self._shelf.write(due)


def releveling(old: Coordinates, new: Coordinates) -> Releveling:
    """Return the change between two sets of levels, or raise a NeedsAllRowsError if there is none."""
    change = Releveling.between(old, new)
    if change is None:
        raise NeedsAllRowsError(
            "a class or a level has come or gone, and that changes the model of every row"
        )
    return change


def _frame_of(coordinates: Coordinates) -> dict[str, Any]:
    """Return the levels by factor, and the centre and the scale by dense column."""
    encoding, scaling = coordinates.encoding, coordinates.layout.scaling
    units = zip(scaling.centre.tolist(), scaling.scale.tolist(), strict=True)
    return {
        "factors": {name: levels.values for name, levels in encoding.factors.items()},
        "units": dict(zip(dense_names(encoding), units, strict=True)),
    }


def _name_of(coordinates: Coordinates) -> str:
    """Return the digest of a frame, and of the knots and so on that its columns were made with."""
    encoding = coordinates.encoding
    labels = sorted((name, levels.labels) for name, levels in encoding.factors.items())
    return digest(json.dumps(encoding.spec.learnt, sort_keys=True), labels, _frame_of(coordinates)["units"])


def _scaling(frame: Mapping[str, Any], encoding: Encoding, compiled: bool) -> ColumnScaling:
    """Return the scaling that has the frame's centres and scales for those of the columns that it knows."""
    units = [frame["units"].get(name, (0.0, 1.0)) for name in dense_names(encoding)]
    centre, scale = np.reshape(units, (-1, 2)).T.copy()
    dense_at = np.array([run.start for run in encoding.dense_runs], np.intp)
    return ColumnScaling(encoding.width, dense_at, centre, scale, compiled)
