"""Log a fit to MLflow, load it again and serve it: python examples/mlflow/track.py FLIGHTS FOLDER

FLIGHTS is what examples/flights.py writes. The runs are kept in FOLDER, in SQLite. `make mlflow` runs this.
"""

import argparse
import math
import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"  # MLflow reads this as it is imported

import mlflow
import numpy as np
import pandas as pd
import requests

import talglm

FIT = {
    "formula": "arr_delay > 15 ~ carrier + origin + ns(hour, df=4) + log(distance)",
    "family": "binomial",
    "filter": "air_time > 0 and day <= 24",
}
HOLDOUT = "air_time > 0 and day > 24"
PREDICTORS = ["carrier", "origin", "hour", "distance"]
STARTING_SECONDS = 180  # that the server may take


def log_fit(flights: Path, example: pd.DataFrame) -> tuple[talglm.Model, str]:
    """Fit the model in a run, with its options, scores, report and file. Return it, and its URI in MLflow."""
    with mlflow.start_run(), tempfile.TemporaryDirectory() as temporary:
        mlflow.log_params(FIT)
        model = talglm.fit(data=flights, **FIT)

        metrics = {"aic": model.aic, "n_passes": model.n_passes}
        for rows, condition in (("training", None), ("holdout", HOLDOUT)):
            scores = model.evaluate(flights, filter=condition)
            metrics |= {f"{rows}_{name}": score for name, score in scores.items()}
        mlflow.log_metrics({name: value for name, value in metrics.items() if math.isfinite(value)})

        report, model_file = Path(temporary, "report.html"), Path(temporary, "model.json")
        model.save_report(report, flights, holdout_filter=HOLDOUT, exponentiate=True)
        mlflow.log_artifact(report)

        model.save(model_file)
        options = {"kind": "response", "unseen": "raise"}  # that a caller may change, with their defaults
        logged = mlflow.pyfunc.log_model(
            name="late",
            python_model=Path(__file__).with_name("talglm_pyfunc.py"),  # a path: an object would be pickled
            artifacts={"model": str(model_file)},
            signature=mlflow.models.infer_signature(example, model.predict(example).to_numpy(), options),
            input_example=example.head(),
            pip_requirements=[f"talglm=={talglm.__version__}"],
        )
    return model, logged.model_uri


def predict_by_server(uri: str, rows: pd.DataFrame) -> list[float]:
    """Start MLflow's server on a free port of this machine, and return its predictions for the rows."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    serve = [sys.executable, "-m", "mlflow", "models", "serve", "--model-uri", uri, "--env-manager", "local"]
    serve += ["--host", "127.0.0.1", "--port", str(port)]
    # It starts uvicorn by name, as a process of its own. So it gets this Python's programs, and a session.
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    with subprocess.Popen(serve, env=environment, start_new_session=True) as server:
        try:
            wait_until_listening(server, port)
            request = {"dataframe_records": rows.to_dict("records")}
            response = requests.post(f"http://127.0.0.1:{port}/invocations", json=request, timeout=60)
            response.raise_for_status()
            return response.json()["predictions"]
        finally:
            if server.poll() is None:
                os.killpg(server.pid, signal.SIGTERM)


def wait_until_listening(server: subprocess.Popen, port: int) -> None:
    """Return once the server takes connections. End the program if it stops, or takes too long."""
    deadline = time.monotonic() + STARTING_SECONDS
    while server.poll() is None and time.monotonic() < deadline:
        with socket.socket() as client:
            if client.connect_ex(("127.0.0.1", port)) == 0:
                return
        time.sleep(0.2)
    sys.exit("MLflow's server did not start.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("flights", type=Path)
    parser.add_argument("folder", type=Path)
    arguments = parser.parse_args()
    folder = arguments.folder.resolve()
    folder.mkdir(parents=True, exist_ok=True)
    os.environ["MLFLOW_TRACKING_URI"] = f"sqlite:///{folder / 'runs.db'}"  # the server needs it too
    if not mlflow.get_experiment_by_name("flights"):
        mlflow.create_experiment("flights", artifact_location=(folder / "artifacts").as_uri())
    mlflow.set_experiment("flights")

    # MLflow would refuse a missing value in a column that its signature has as integers.
    rows = pd.read_parquet(arguments.flights, columns=PREDICTORS).sample(1000, random_state=0)
    rows = rows.astype({"hour": float, "distance": float})
    model, uri = log_fit(arguments.flights, rows)

    loaded = mlflow.pyfunc.load_model(uri)
    np.testing.assert_array_equal(loaded.predict(rows), model.predict(rows))
    np.testing.assert_array_equal(loaded.predict(rows, params={"kind": "link"}), model.predict(rows, "link"))
    np.testing.assert_array_equal(predict_by_server(uri, rows), model.predict(rows))
    print(f"{uri} gives talglm's predictions for {len(rows):,} rows, both loaded and served.")


if __name__ == "__main__":
    main()
