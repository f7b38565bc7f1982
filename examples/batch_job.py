"""A fit that is killed, and then resumed: python examples/batch_job.py FOLDER [--rows N]"""

import argparse
import json
import subprocess
import sys
import time
from pathlib import Path

TALGLM = [sys.executable, "-m", "talglm"]


def run(*arguments: object) -> dict:
    """Run a command as a scheduler would. The exit code says whether it worked, and the report how."""
    done = subprocess.run([*TALGLM, *map(str, arguments), "--json"], stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--rows", type=int, default=2_000_000)
    arguments = parser.parse_args()
    data, model, checkpoint, predictions = (
        arguments.folder / name for name in ("data", "model.json", "fit.checkpoint", "predictions")
    )
    run("simulate", data, "--rows", arguments.rows, "--features=10", "--family=binomial")
    checkpoint.unlink(missing_ok=True)  # it would be refused: the data is new

    # L-BFGS takes more passes than the default solver, which leaves time to kill it.
    fit = ["fit", data, "--formula=y ~ .", "--family=binomial", "--solver=lbfgs"]
    fit += ["--checkpoint", checkpoint, "--out", model]
    with subprocess.Popen([*TALGLM, *fit], stdout=subprocess.DEVNULL) as first:
        while not checkpoint.exists() and first.poll() is None:
            time.sleep(0.005)
        first.kill()

    report = run(*fit)
    print(f"Killed, and resumed from pass {report['resumed_from_pass']} of {report['n_passes']}.")
    report = run("predict", model, data, "--out", predictions)
    print(f"Wrote {report['n_rows']:,} predictions to {report['out']}.")


if __name__ == "__main__":
    main()
