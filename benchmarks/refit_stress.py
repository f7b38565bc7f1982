"""Simulated years of nightly refits, each night's against an exact fit in plain NumPy.

python -m benchmarks.refit_stress [how many years] [first seed] [processes]

A year is 365 nights. The refit is talglm's own, but its files are blocks in memory, and its summaries are
never written. The days are short, so the samples are far smaller, and the bound harder to keep, than in use.
"""

import sys
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy import special

from benchmarks.harness import heading, row
from talglm.engine.held_rows import sum_held_rows
from talglm.engine.scanner import add_block
from talglm.engine.tasks import one_blas_thread
from talglm.families.catalogue import family_of
from talglm.formula.coding.encoding import Encoding
from talglm.formula.expressions.levels import Levels
from talglm.formula.spec import Spec
from talglm.inference.statistics import statistics_of
from talglm.kernels.block import Block
from talglm.kernels.columns import Columns
from talglm.kernels.design import ColumnScaling
from talglm.kernels.request import Read, Reply, Requests, file_counts
from talglm.kernels.stepping import Stepper
from talglm.kernels.sums import Sums
from talglm.optimize.correction import error_bound
from talglm.optimize.correction.refit.file_summary import Contents, FileSummary, Position
from talglm.optimize.correction.refit.refit import NeedsAllRowsError, Refit
from talglm.optimize.correction.refit.releveling import Releveling
from talglm.optimize.objective.coordinates import Coordinates
from talglm.optimize.objective.objective import Objective
from talglm.optimize.solution import Solution

NIGHTS, WINDOW, DAY_ROWS = 365, 14, 1000
KINDS = ("drift", "seasons", "a sudden change", "rare levels", "heavy tails", "all five")
FAMILIES = (
    ("binomial", "logit"),
    ("poisson", "log"),
    ("binomial", "logit"),
    ("gamma", "log"),
    ("poisson", "log"),
)
TOLS = (0.1, 0.03, 0.1, 0.01, 0.1, 0.03, 0.1)
# Beyond this the square of a gamma's mean overflows, and any talglm fit gives the row no information.
OVERFLOWING = 354
SLOPES = ("x0", "x1", "x2")
COLUMNS = ("y", *SLOPES, "g")
SPEC = Spec.of("y ~ x0 + x1 + x2 + g", {}, COLUMNS, COLUMNS)


class Day(NamedTuple):
    y: np.ndarray
    x: np.ndarray  # columns by rows
    g: np.ndarray  # 0 is the commonest level

    def block(self, number: int, encoding: Encoding) -> Block:
        """As the encoder would make it, in a tenth of the time."""
        levels = encoding.factors["g"].values.to_numpy()
        numbers = np.searchsorted(levels, self.g)
        codes = np.where(numbers > 0, len(SLOPES) + numbers, encoding.width).astype(np.uint16)
        dense = Columns([np.ones(DAY_ROWS), *self.x], DAY_ROWS)
        tally = {("levels", "g"): np.bincount(numbers, minlength=len(levels))}
        return Block(self.y, dense, codes[None], np.empty((0, DAY_ROWS)), identity=(number, 0), tally=tally)


def days_of(kind: str, family: str, random: np.random.Generator) -> Iterator[Day]:
    """The first window, and then a day for each night."""

    def has(feature: str) -> bool:
        return kind in (feature, "all five")

    first = np.append(random.uniform(-2, 0.5), random.normal(0, 0.4, len(SLOPES)))
    trend = has("drift") * random.normal(0, 1, len(first)) * 10 ** random.uniform(-3, -2.3)
    yearly, weekly = has("seasons") * random.normal(0, 1, (2, len(first))) * [[0.4], [0.15]]
    jump, jump_day = (
        has("a sudden change") * random.normal(0, 0.6, len(first)),
        random.integers(WINDOW, NIGHTS),
    )
    shares = np.array([0.6, 0.4, *(has("rare levels") * 10 ** random.uniform(-4.3, -2, 4))])
    effects = np.append(0, random.normal(0, 0.7, len(shares) - 1))
    tail = random.choice([2, 3, 5]) if has("heavy tails") else 0
    for day in range(WINDOW + NIGHTS):
        size = (len(SLOPES), DAY_ROWS)
        x = random.standard_t(tail, size) if tail else random.standard_normal(size)
        g = random.choice(len(shares), DAY_ROWS, p=shares / shares.sum())
        season = yearly * np.sin(2 * np.pi * day / NIGHTS) + weekly * (day % 7 >= 5)
        coefficients = first + trend * (day - NIGHTS / 2) + season + jump * (day >= jump_day)
        eta = np.clip(coefficients[0] + coefficients[1:] @ x + effects[g], -5, 4)
        if family == "binomial":
            y = 1.0 * (random.random(DAY_ROWS) < special.expit(eta))
        else:
            mean = np.exp(eta) * (random.gamma(2, 1 / 2, DAY_ROWS) if tail or family == "gamma" else 1.0)
            y = mean if family == "gamma" else 1.0 * random.poisson(mean)
        yield Day(y, x, g)


class Exact(NamedTuple):
    """A fit, with NaN for the levels that are separated."""

    coefficients: np.ndarray
    errors: np.ndarray
    deviance: float
    dispersion: float
    largest_eta: float


def exact_fit(days: list[Day], family: str, start: np.ndarray | None) -> Exact:
    """By Newton's method, until a step is under a thousandth of a standard error. It then takes that step."""
    y, x, g = (np.concatenate(parts, axis=-1) for parts in zip(*days, strict=True))
    counts, totals = np.bincount(g), np.bincount(g, y)
    levels = np.flatnonzero(counts)
    is_separated = (totals == 0) | ((totals == counts) & (family == "binomial"))
    is_finite = np.concatenate([np.ones(1 + len(x), bool), ~is_separated[levels[1:]]])
    design = np.vstack([np.ones(len(y)), x, g == levels[1:, None]])[is_finite]
    if not is_finite.all():
        design, y = design[:, ~is_separated[g]], y[~is_separated[g]]
    b = np.zeros(len(design)) if start is None else start[is_finite]
    while True:
        eta = b @ design
        mean = special.expit(eta) if family == "binomial" else np.exp(eta)
        residuals = y / mean - 1 if family == "gamma" else y - mean
        weights = y / mean if family == "gamma" else mean * (1 - mean * (family == "binomial"))
        gradient, inverse = design @ residuals, np.linalg.inv((design * weights) @ design.T)
        step = inverse @ gradient
        # A level of a few far-out rows has so flat a loss that a step of no gain still changes its weights.
        if step @ gradient < 1e-6 and np.abs(step).max() < 1e-3:
            break
        b = b + step / max(np.abs(step @ design).max() / 2, 1.0)
    dispersion = 1.0
    if family == "gamma":
        dispersion, inverse = residuals @ residuals / (len(y) - len(b)), np.linalg.inv(design @ design.T)
        half_deviance = (residuals - np.log(y) + eta).sum()
    elif family == "binomial":
        half_deviance = -np.log(np.where(y > 0, mean, special.expit(-eta))).sum()
    else:
        half_deviance = (special.xlogy(y, y) - y * eta - residuals).sum()
    found = np.full((2, len(is_finite)), np.nan)
    found[:, is_finite] = b + step, np.sqrt(dispersion * np.diag(inverse))
    return Exact(*found, 2 * half_deviance - step @ gradient, dispersion, eta.max())


@cache
def coordinates_of(family_name: str, link: str, levels: tuple[int, ...]) -> Coordinates:
    family = family_of(family_name, link)
    encoding = Encoding.of(SPEC, {"g": Levels(pa.array(levels))}, {}, family)
    return Coordinates.of(
        encoding, family, ColumnScaling.raw(encoding.width, np.arange(1 + len(SLOPES)), False)
    )


@dataclass
class Job:
    """A model that is refitted each night. No column is scaled, so its parameters are its coefficients."""

    family: str
    link: str
    tol: float
    share: float
    seed: int
    days: dict[int, Day]
    summaries: dict[int, FileSummary]
    coordinates: Any = None
    position: Any = None

    def follow_levels(self) -> None:
        """Carries the summaries over, if a level has come or gone."""
        levels = np.flatnonzero(np.bincount(np.concatenate([day.g for day in self.days.values()])))
        old = self.coordinates
        if old and old.encoding.factors["g"].values.to_pylist() == levels.tolist():
            return
        self.coordinates = coordinates_of(self.family, self.link, tuple(levels))
        if old:
            change = Releveling.between(old, self.coordinates)
            assert change
            self.summaries = {day: change.summary(summary) for day, summary in self.summaries.items()}
            self.position = self.position._replace(parameters=change.parameters(self.position.parameters))

    def refit(self) -> Refit:
        objective = replace(Objective.of(self.coordinates), seed=self.seed)
        return Refit(objective, self.tol, Contents(self.share, has_meat=False, has_spreads=False))

    def run(self, work: Requests[Any]) -> Any:
        """Answers its requests from the days in memory."""
        running = Stepper(work)
        while not running.is_done:
            request = running.question
            if request.sample is not None:
                running.send(sum_held_rows(request))
                continue
            by_day = Sums()
            for number in request.chunks or ():
                block = self.days[number].block(number, self.coordinates.encoding)
                add_block(block, request.reducers, by_day.setdefault(number, Sums()))
            running.send(Reply(by_day, Read(request.purpose, False, 0, 0.0)))
        return running.outcome

    def start_afresh(self) -> None:
        """Summarises every day at the exact fit, as a first night does."""
        coefficients = np.nan_to_num(
            exact_fit([*self.days.values()], self.family, None).coefficients, nan=-30
        )
        n_draws = self.position.n_draws + 100 if self.position else 0
        self.position = Position(coefficients, coefficients[:1], n_draws)
        self.summaries = self.run(self.refit().summarise([*self.days], self.position))

    def night(self, number: int, day: Day) -> dict[str, float]:
        """Slides the window, refits, and returns the errors in units of `tol`."""
        del self.days[number - WINDOW], self.summaries[number - WINDOW]
        self.days[number] = day
        self.follow_levels()
        refit = self.refit()
        try:
            self.summaries |= self.run(refit.summarise([number], self.position))
            position = self.position._replace(n_draws=self.position.n_draws + 1)
            refitted = self.run(refit.run(self.summaries, position, [number]))
        except NeedsAllRowsError:
            self.start_afresh()
            return {"in full": 1.0, "read": WINDOW}
        self.summaries |= refitted.renewed
        self.position = refitted.position
        solution = Solution.of(refitted.last, "expected", 100)
        statistics = statistics_of(refit.objective.family, solution, 0)
        assert solution.inverse is not None
        errors = np.sqrt(statistics.dispersion * np.diag(solution.inverse))
        exact = exact_fit([*self.days.values()], self.family, solution.point.parameters.clip(-8, 8))
        counts = file_counts(refit.objective.history) or {}
        if self.family == "gamma" and exact.largest_eta > OVERFLOWING:
            return {"in full": 0.0, "read": counts["read"] + counts["read_again"], "overflow": 1.0}
        distances = np.abs(solution.point.parameters - exact.coefficients) / exact.errors
        deviance_unit = max(self.tol * exact.dispersion, error_bound._DEVIANCE_SHARE * exact.deviance)
        return {
            "in full": 0.0,
            "bound": refit.objective.history[-1].sampling_error / self.tol,
            "read": counts["read"] + counts["read_again"],
            "coefficients": np.nanmax(distances) / self.tol,
            "standard errors": np.nanmax(np.abs(errors / exact.errors - 1)) / self.tol,
            "deviance": abs(statistics.deviance - exact.deviance) / deviance_unit,
            "wrongly separated": float((solution.separated != np.isnan(exact.coefficients)).any()),
        }  # fmt: skip


def year(seed: int, n_nights: int = NIGHTS) -> pd.DataFrame:
    """A row for each night of one job."""
    random, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    family, link = FAMILIES[seed % len(FAMILIES)]
    days = enumerate(days_of(kind, family, random))
    window = dict(next(days) for _ in range(WINDOW))
    job = Job(family, link, TOLS[seed % len(TOLS)], random.choice([0.032, 0.06, 0.12]), seed, window, {})
    # In short data the deviance's bound is the harder to keep, and in tall data the coefficients'.
    # So in most years the deviance gets the allowance that it would have in data 5,000 times as long.
    is_tall = bool(random.random() < 2 / 3)
    allowance = mock.patch.object(error_bound, "_DEVIANCE_SHARE", error_bound._DEVIANCE_SHARE * 5000**is_tall)
    with np.errstate(all="ignore"), one_blas_thread, allowance:
        job.follow_levels()
        job.start_afresh()
        nights = [job.night(*next(days)) for _ in range(n_nights)]
    return pd.DataFrame(nights).assign(seed=seed, kind=kind, family=family, tol=job.tol, is_tall=is_tall)


def report(nights: pd.DataFrame) -> None:
    measures = ["coefficients", "standard errors", "deviance"]
    nights = nights.assign(overflow=nights.get("overflow", 0.0), worst=nights[measures].max(axis=1))
    heading(
        "years of", "years", f"days read of {WINDOW}", "nights in full", "beyond tol", "beyond 2 tol",
        *(f"worst {measure}" for measure in measures), "wrongly separated", "not compared",
    )  # fmt: skip
    for kind, part in [*nights.groupby("kind", sort=False), ("any kind", nights)]:
        row(
            kind, part.seed.nunique(), f"{part.read.mean():.1f}", int(part["in full"].sum()),
            f"{(part.worst > 1).sum()} ({(part.worst > 1).mean():.3%})", (part.worst > 2).sum(),
            *(f"{part[measure].max():.2f}" for measure in measures), int(part["wrongly separated"].sum()),
            int(part.overflow.sum()),
        )  # fmt: skip


def main(count: int = 504, first: int = 0, processes: int | None = None) -> None:
    with ProcessPoolExecutor(processes) as pool:
        report(pd.concat(pool.map(year, range(first, first + count))))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
