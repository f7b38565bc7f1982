"""The same fit on threads and on a Dask cluster: python examples/cluster.py FOLDER [--rows N]"""

import argparse
import subprocess
import sys
from pathlib import Path

from distributed import Client, LocalCluster

import talglm


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--rows", type=int, default=2_000_000)
    arguments = parser.parse_args()
    data = arguments.folder / "data"
    simulate = ["simulate", data, f"--rows={arguments.rows}", "--features=10", "--family=binomial"]
    subprocess.run([sys.executable, "-m", "talglm", *simulate], check=True)

    on_threads = talglm.fit("y ~ .", data, family="binomial")

    # For a real cluster, this is Client("tcp://scheduler:8786"), and the data is where the workers see it.
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster, Client(cluster):
        model = talglm.fit("y ~ .", data, family="binomial")
        mean = model.predict(data).mean().compute()

    print(model.summary())
    print(f"Mean prediction: {mean:.4f}")
    print(f"Largest difference from the fit on threads: {(model.coef - on_threads.coef).abs().max():.1e}")


if __name__ == "__main__":  # the workers import this file
    main()
