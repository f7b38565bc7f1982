import os
import subprocess
import sys
import zipfile
from pathlib import Path

from conftest import make_rows
from hatchling.builders.wheel import WheelBuilder

ROOT = Path(__file__).parent.parent


def test_the_wheel_runs_the_main_job_where_nothing_can_be_cached(tmp_path):
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    with zipfile.ZipFile(wheel) as archive:
        assert "talglm/py.typed" in archive.namelist()
        archive.extractall(site := tmp_path / "site")
    # Root can write anywhere, so put files where the cache would make its folders.
    (site / "talglm" / "kernels" / "loops" / "__pycache__").touch()
    (blocked := tmp_path / "blocked").touch()
    make_rows(300_000).to_parquet(tmp_path / "rows.parquet")
    environment = os.environ | {"PYTHONPATH": str(site), "HOME": str(blocked), "XDG_CACHE_HOME": str(blocked)}
    environment.pop("NUMBA_CACHE_DIR", None)
    code = f"import talglm.cli; assert talglm.__file__.startswith({str(site)!r}); talglm.cli.main()"
    command = [sys.executable, "-c", code, "fit", "rows.parquet", "-f", "yes ~ x + g", "--family", "binomial"]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    assert "g[T.b]" in done.stdout
    assert not list(tmp_path.rglob("*.loop"))
