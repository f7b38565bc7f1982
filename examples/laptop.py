"""Fit data that is larger than the memory that the process may use.

python examples/laptop.py FOLDER [--rows N]
"""

import argparse
import os
import resource
import subprocess
import sys
import threading
import time

import dask

import talglm

CAP = 768 << 20
FEATURES = 20


def peak_bytes() -> int:
    if os.path.exists("/proc/self/status"):  # Linux's getrusage would count the parent process too
        with open("/proc/self/status") as status:
            return 1024 * int(status.read().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def enforce_cap() -> None:
    """What a container does: end the process if it goes over."""
    while peak_bytes() <= CAP:
        time.sleep(0.05)
    print("Over the cap", file=sys.stderr)
    os._exit(137)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder")
parser.add_argument("--rows", type=int, default=20_000_000)
given = parser.parse_args()
simulate = [
    "simulate",
    given.folder,
    "--rows",
    str(given.rows),
    "--features",
    str(FEATURES),
    "--family",
    "binomial",
]
subprocess.run([sys.executable, "-m", "talglm", *simulate], check=True)

threading.Thread(target=enforce_cap, daemon=True).start()
with dask.config.set({"talglm.cache": 0, "num_workers": 2}):  # each thread holds one row group
    model = talglm.fit("y ~ .", given.folder, family="binomial")
print(model.summary())
print(
    f"\nThe data is {8 * FEATURES * given.rows >> 20:,} MiB as a matrix. "
    f"The fit peaked at {peak_bytes() >> 20} MiB, under a cap of {CAP >> 20}."
)
