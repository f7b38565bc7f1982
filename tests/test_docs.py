"""The manual, the docstrings and the examples all run."""

import doctest
import importlib
import inspect
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from typer.testing import CliRunner

import talglm
import talglm.estimators
from talglm.cli import app

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
PUBLIC = [
    getattr(module, name)
    for module in (talglm, talglm.families, talglm.solvers, talglm.estimators)
    for name in module.__all__
    if name != "__version__"
]
EXAMPLES = {
    "batch_job": ("out --rows 200000", "resum"),
    "cluster": ("out --rows 20000", ", converged"),
    "compare_scores": ("out --rows 5000 --repeats 2", "weighted-squared"),
    "compare_solvers": ("out --rows 4000 --features 25", "Gradient descent"),
    "dask_ml_pipeline": ("--rows 4000", "Accuracy"),
    "flights": ("out --rows 20000", "carrier[T.AA]"),
    "flights_mixed": ("out --rows 20000", "Intercept | tailnum"),
    "insurance": ("out --rows 20000", "Expected cost"),
    "laptop": ("out --rows 20000", "under a cap"),
}


def run_example(name, arguments, folder):
    command = [sys.executable, ROOT / "examples" / f"{name}.py", *arguments.split()]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=300, check=False)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    run_example("flights", "scratch/flights --rows 30000", folder)
    return folder / "scratch"


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8").lower(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings}


@pytest.mark.filterwarnings("ignore::talglm.DataWarning", "ignore::talglm.SeparationWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_runs_and_its_links_lead_somewhere(page, demo, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "scratch").symlink_to(demo)
    text = page.read_text(encoding="utf-8")
    script = "\n".join(re.findall(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL))
    (tmp_path / "page.py").write_text(script, encoding="utf-8")
    runpy.run_path("page.py")
    plt.close("all")
    for block in re.findall(r"^```sh\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        for line in re.findall(r"^talglm (.*)", block, re.MULTILINE):
            result = CliRunner().invoke(app, shlex.split(line, comments=True))
            assert result.exit_code == 0, result.output
    for path, _, anchor in (link.partition("#") for link in re.findall(r"\]\(([^):]+)\)", text)):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target)


@pytest.mark.parametrize("name", sorted(path.stem for path in (ROOT / "examples").glob("*.py")))
def test_an_example_runs(name, tmp_path):
    arguments, says = EXAMPLES[name]
    assert says in run_example(name, arguments, tmp_path)


def has_docstring(member):
    """A dataclass without one is given its signature."""
    return bool(member.__doc__) and not member.__doc__.startswith(f"{getattr(member, '__name__', '')}(")


def test_every_public_name_is_documented():
    members = [member for name, member in vars(talglm.Model).items() if not name.startswith("_")]
    assert [each for each in (*PUBLIC, *members) if not has_docstring(each)] == []


def test_the_reference_has_every_public_name():
    listed = re.findall(
        r"^::: .*\.(\w+)$", (ROOT / "docs/reference/api.md").read_text(encoding="utf-8"), re.MULTILINE
    )
    assert sorted(listed) == sorted(each.__name__ for each in PUBLIC if not inspect.ismodule(each))


@pytest.mark.parametrize("module", sorted({inspect.getmodule(each).__name__ for each in PUBLIC}))
def test_the_examples_in_docstrings(module):
    assert not doctest.testmod(importlib.import_module(module)).failed
