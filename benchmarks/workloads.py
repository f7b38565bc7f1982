"""The data sets. Each is written once, with pyarrow's defaults, under $TALGLM_BENCH_DATA or scratch/bench."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
from scipy import special

FOLDER = Path(os.environ.get("TALGLM_BENCH_DATA", "scratch/bench"))
ROW_GROUP = 125_000
USERS, ITEMS = 500_000, 5000
YEARS = 10  # for which each worker is seen
ROWS_PER_FIRM = 230

Maker = Callable[[np.random.Generator, int], dict]


@dataclass(frozen=True)
class Workload:
    name: str
    rows: int
    make: Maker  # gives the columns of one file
    family: str = "binomial"
    files: int = 8
    formula: str = "y ~ ."
    row_group: int = ROW_GROUP
    is_csv: bool = False

    def path(self) -> str:
        folder = FOLDER / self.name
        if not (folder / "_SUCCESS").exists():
            folder.mkdir(parents=True, exist_ok=True)
            with ThreadPoolExecutor(os.cpu_count()) as pool:
                list(pool.map(partial(self._write, folder), range(self.files)))
            (folder / "_SUCCESS").touch()
        return str(folder)

    def tenfold(self) -> "Workload":
        return replace(self, name=f"{self.name}-x10", rows=10 * self.rows, files=10 * self.files)

    def _write(self, folder: Path, number: int) -> None:
        table = pa.table(self.make(np.random.default_rng([1, number]), self.rows // self.files))
        if self.is_csv:
            pyarrow.csv.write_csv(table, folder / f"part-{number}.csv")
            return
        pq.write_table(table, folder / f"part-{number}.parquet", row_group_size=self.row_group)


def file_number(random: np.random.Generator) -> int:
    """Which file the generator was seeded for."""
    return random.bit_generator.seed_seq.entropy[1]


def response(family: str, eta: np.ndarray, random: np.random.Generator) -> np.ndarray:
    if family == "binomial":
        return (random.random(len(eta)) < special.expit(eta)).astype(np.int8)
    if family == "poisson":
        return random.poisson(np.exp(eta / 4))
    if family == "tweedie":
        root = np.exp(eta / 8)
        return random.gamma(random.poisson(root), root)
    return eta + random.standard_normal(len(eta))


def spiked(width: int, random: np.random.Generator, rows: int) -> tuple[dict, np.ndarray]:
    """Gaussian columns with eigenvalues 101, 51, 21, 1, 1, ...; and a linear predictor."""
    fixed = np.random.default_rng(0)
    axes = np.linalg.qr(fixed.standard_normal((max(width, 3), 3)))[0][:width]
    slopes = fixed.normal(0, width**-0.5, width)
    common = random.normal(0, np.sqrt([[100], [50], [20]]), (3, rows))
    x = axes @ common + random.standard_normal((width, rows))
    return {f"x{j}": column for j, column in enumerate(x)}, slopes @ x - 0.5


def with_factors(
    width: int, counts: tuple[int, ...], random: np.random.Generator, rows: int
) -> tuple[dict, np.ndarray]:
    """Spiked columns, and text with so many levels, of which the k-th has a share in proportion to 1 / k."""
    columns, eta = spiked(width, random, rows)
    for number, count in enumerate(counts):
        shares = 1 / np.arange(1, count + 1)
        levels = random.choice(count, rows, p=shares / shares.sum())
        eta += np.random.default_rng(count).normal(0, 0.3, count)[levels]
        columns[f"c{number}"] = pa.array([f"level{level:03d}" for level in range(count)]).take(levels)
    return columns, eta


def dense(width: int, family: str, random: np.random.Generator, rows: int) -> dict:
    columns, eta = spiked(width, random, rows)
    return columns | {"y": response(family, eta, random)}


def factors(random: np.random.Generator, rows: int, counts: tuple[int, ...] = (10, 50, 200, 500)) -> dict:
    columns, eta = with_factors(10, counts, random, rows)
    return columns | {"y": response("binomial", eta, random)}


def sorted_by_response(random: np.random.Generator, rows: int) -> dict:
    """The first five files hold only zeros, and the last three only ones."""
    wanted = int(file_number(random) >= 5)
    table = pa.table(dense(50, "binomial", random, 3 * rows))
    kept = table.filter(np.asarray(table["y"]) == wanted).slice(0, rows)
    return dict(zip(kept.column_names, kept.columns, strict=True))


def heavy_sorted(random: np.random.Generator, rows: int) -> dict:
    """Counts in rising order, and one column with the tails of Student's t on two degrees of freedom."""
    columns, eta = spiked(10, random, rows)
    columns["x0"] = random.standard_t(2, rows)
    columns["y"] = random.poisson(np.exp(eta / 10 + 0.002 * columns["x0"]))
    order = np.argsort(columns["y"], kind="stable")
    return {name: column[order] for name, column in columns.items()}


def smooth(random: np.random.Generator, rows: int) -> dict:
    columns, eta = with_factors(5, (20,), random, rows)
    curves = np.sin(columns["x0"] / 4) + np.abs(columns["x1"]) / 8 - np.tanh(columns["x2"] / 3)
    return columns | {"y": response("binomial", eta / 4 + curves, random)}


def panel(random: np.random.Generator, rows: int) -> dict:
    """Counts for users and items that meet at random. The first column is confounded with the users."""
    fixed = np.random.default_rng(1)
    columns, eta = spiked(5, random, rows)
    user, item = random.integers(USERS, size=rows), random.integers(ITEMS, size=rows)
    of_user, of_item = fixed.normal(0, 0.5, USERS)[user], fixed.normal(0, 0.5, ITEMS)[item]
    columns["x0"] += of_user
    return columns | {"user": user, "item": item, "y": random.poisson(np.exp(eta / 10 + of_user + of_item))}


def ring(all_rows: int, random: np.random.Generator, rows: int) -> dict:
    """A weakly linked panel: the firms stand in a circle, and each year a worker moves on to the next."""
    columns, eta = spiked(1, random, rows)
    position = file_number(random) * rows + np.arange(rows)
    worker, year = np.divmod(position, YEARS)
    firm = position % (all_rows // ROWS_PER_FIRM)
    y = response("gaussian", eta + np.sin(worker) + np.cos(firm / 50), random)
    return columns | {"worker": worker, "year": year, "firm": firm, "y": y}


DENSE = Workload("dense", 4_000_000, partial(dense, 50, "binomial"))
TALL = Workload("tall", 16_000_000, partial(dense, 50, "binomial"), files=32)
HEAVY_SORTED = Workload("heavy-sorted", 8_000_000, heavy_sorted, "poisson", files=1)
WIDE = Workload("wide", 500_000, partial(dense, 300, "binomial"))
FACTORS = Workload("factors", 4_000_000, factors)
FACTORS_X10 = FACTORS.tenfold()
VERY_WIDE = Workload("very-wide", 200_000, partial(dense, 2000, "binomial"))
SORTED = Workload("sorted", 4_000_000, sorted_by_response)
POISSON = Workload("poisson", 4_000_000, partial(dense, 50, "poisson"), "poisson")
TWEEDIE = Workload("tweedie", 4_000_000, partial(dense, 50, "tweedie"), "tweedie")
GAUSSIAN = Workload("gaussian", 4_000_000, partial(dense, 50, "gaussian"), "gaussian")
SMOOTH = Workload("smooth", 4_000_000, smooth, formula="y ~ s(x0) + s(x1) + s(x2) + s(x3) + x4 + c0")
CSV = Workload("csv", 2_000_000, partial(factors, counts=(10, 50)), files=2, is_csv=True)
PATH = Workload("path", 1_000_000, partial(dense, 50, "binomial"))
SMALL = Workload("small", 10_000, partial(dense, 10, "binomial"), files=1)
PANEL = Workload("panel", 10_000_000, panel, "poisson", 10, "y ~ x0 + x1 + x2 + x3 + x4 | user + item")
PANEL_X10 = PANEL.tenfold()
RANDOM_PANEL = replace(PANEL, formula="y ~ x0 + x1 + x2 + x3 + x4 + (1 | user) + (1 | item)")
RING = Workload("ring", 3_000_000, partial(ring, 3_000_000), "gaussian", 3, "y ~ x0 | worker + year + firm")
RING_X10 = replace(RING.tenfold(), make=partial(ring, 30_000_000))
