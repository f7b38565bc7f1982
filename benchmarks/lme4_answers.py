"""Has R fit simulated cases with lme4, and keeps its answers for the next run."""

import json
import subprocess


def with_lme4(seeds, simulated, script, folder):
    """Return, by seed, each case that lme4 has answered.

    `simulated` turns a seed into rows and a case. The R `script` adds its answer to each case's file.
    """
    folder.mkdir(parents=True, exist_ok=True)
    new = [seed for seed in seeds if not (folder / f"{seed}.json").exists()]
    for seed in new:
        rows, case = simulated(seed)
        rows.to_csv(folder / f"{seed}.csv", index=False)
        (folder / f"{seed}.json").write_text(json.dumps(case))
    if new:
        (folder / "fit.R").write_text(script)
        subprocess.run(["Rscript", folder / "fit.R", *(folder / f"{seed}.json" for seed in new)], check=True)
    cases = {seed: json.loads((folder / f"{seed}.json").read_text()) for seed in seeds}
    return {seed: case for seed, case in cases.items() if "lme4" in case}
