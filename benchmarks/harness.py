"""Times tools in their own processes, checks that they agree, and prints Markdown tables."""

import json
import os
import platform
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from benchmarks.workloads import FOLDER, Workload
from talglm.data.opening import open_source
from talglm.formula.spec import Spec

AGREEMENT = 0.002  # standard errors
LIMIT_SECONDS = 60
RELEASE = "47ce479"  # the commit of the last one


@dataclass(frozen=True)
class Job:
    path: str
    formula: str
    family: str

    @classmethod
    def of(cls, workload: Workload) -> "Job":
        return cls(workload.path(), workload.formula, workload.family)

    @property
    def columns(self) -> list[str]:
        """The response's column first."""
        names = open_source(self.path).columns
        return list(Spec.of(self.formula, {}, names, names).columns)

    def run(self, tool: str, repeats: int = 1, limit: float = LIMIT_SECONDS, **settings) -> dict | None:
        """The run with the median time, or None if the tool ran out of time.

        Its "seconds" leave out the imports, and its "process" counts all from start to exit.
        """
        arguments = json.dumps(vars(self) | {"columns": self.columns} | settings)
        command, runs = [sys.executable, "-m", "benchmarks.tools", tool, arguments], []
        for _ in range(repeats):
            started = time.perf_counter()
            try:
                done = subprocess.run(command, stdout=subprocess.PIPE, check=True, timeout=limit)
            except subprocess.TimeoutExpired:
                return None
            runs.append(json.loads(done.stdout.splitlines()[-1]) | {"process": time.perf_counter() - started})
        return _median(runs)

    def reference(self) -> dict:
        """Talglm at a far tighter tolerance. This also warms the page cache and compiles the kernels."""
        return self.run("talglm_fit", limit=1200, tol=1e-6)

    def release(self, limit: float = 900, **settings) -> dict:
        """The last release, from this clone's history. Its very first run also compiles it."""
        folder = FOLDER / f"release-{RELEASE}"
        if not folder.exists():
            archive = subprocess.run(
                ["git", "archive", RELEASE, "talglm"], stdout=subprocess.PIPE, check=True
            )
            folder.mkdir(parents=True)
            subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        return self.run("release_fit", limit=limit, folder=str(folder), **settings)

    def best(self, tool: str, reference: dict, tolerances: tuple[float, ...], **settings) -> dict | None:
        """The tool at the loosest of the tolerances that agrees with the reference."""
        for tol in tolerances:
            if (run := self.run(tool, tol=tol, **settings)) is None:
                return None
            if distance(run, reference) <= AGREEMENT:
                again = self.run(tool, tol=tol, **settings) if run["seconds"] < 15 else None
                return min(run, again or run, key=lambda each: each["seconds"]) | {"tol": tol}
        return run | {"tol": tol}


def in_turns(repeats: int, *tools: Callable[[], dict], clock: str = "seconds") -> list[dict]:
    """Each one's median run. They take turns, so that a slow spell of the machine slows them all."""
    rounds = [[tool() for tool in tools] for _ in range(repeats)]
    return [_median(runs, clock) for runs in zip(*rounds, strict=True)]


def _median(runs: Sequence[dict], clock: str = "seconds") -> dict:
    return sorted(runs, key=lambda run: run[clock])[(len(runs) - 1) // 2]


def distance(run: dict, reference: dict) -> float:
    """The largest difference of a coefficient, in standard errors.

    Those with no finite estimate are left out.
    """
    finite = [name for name, se in reference["se"].items() if se < float("inf")]
    return max(abs(run["coef"][name] - reference["coef"][name]) / reference["se"][name] for name in finite)


def gib(run: dict) -> str:
    return f"{run['peak'] / 2**30:.2f} GiB"


def heading(*columns: str) -> None:
    print()
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def machine() -> None:
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}")
