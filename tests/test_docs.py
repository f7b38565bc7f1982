"""The manual, the docstrings and the examples all run."""

import contextlib
import doctest
import importlib
import inspect
import io
import re
import runpy
import shlex
import subprocess
import sys
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from typer.testing import CliRunner

import talglm
import talglm.estimators
from talglm.cli import app

ROOT = Path(__file__).parent.parent
MANUAL = sorted((ROOT / "docs").rglob("*.md"))
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *MANUAL]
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
START_PROCESSES = {"batch_job", "cluster", "laptop"}


def run_example(name, arguments, folder):
    """Run the script in that folder, and return what it prints."""
    argv = [str(ROOT / "examples" / f"{name}.py"), *arguments.split()]
    if name in START_PROCESSES:
        return run_apart(argv, folder)
    with (
        pytest.MonkeyPatch.context() as patch,
        warnings.catch_warnings(action="ignore"),
        contextlib.redirect_stdout(io.StringIO()) as printed,
    ):
        patch.chdir(folder)
        patch.syspath_prepend(ROOT / "examples")
        patch.setattr(sys, "argv", argv)
        runpy.run_path(argv[0], run_name="__main__")
    plt.close("all")
    return printed.getvalue()


def run_apart(argv, folder):
    command = [sys.executable, *argv]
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
def test_the_code_of_a_page_runs(page, demo, tmp_path, monkeypatch):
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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_of_a_page_lead_somewhere(page):
    for link in re.findall(r"\]\(([^):]+)\)", page.read_text(encoding="utf-8")):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def paths_named_in(text):
    """Return the words of a page that name a folder of the repository, or a file of code."""
    words = set(re.findall(r"(?<![\w./-])[\w./-]*[\w/]", text))
    folders = ("benchmarks/", "deploy/", "docs/", "examples/", "talglm/", "tests/")
    in_backticks = set(re.findall(r"`([\w/]+/)`", text))
    return in_backticks | {word for word in words if word.startswith(folders) or word.endswith((".py", ".R"))}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_paths_that_a_page_names_exist(page):
    """A path starts at the repository's root, or at the package's."""
    paths = paths_named_in(page.read_text(encoding="utf-8"))
    missing = [path for path in paths if not (ROOT / path).exists() and not (ROOT / "talglm" / path).exists()]
    assert missing == []


@pytest.mark.parametrize("page", ["CONTRIBUTING.md", "docs/methods/architecture.md"])
def test_the_names_that_a_contributor_is_given_are_in_the_code(page):
    files = [*(ROOT / "talglm").rglob("*.py"), *(ROOT / "tests/twin").rglob("*.py")]
    code = "\n".join(file.read_text(encoding="utf-8") for file in files)
    names = re.findall(r"`(\w+)`", (ROOT / page).read_text(encoding="utf-8"))
    assert set(names) - set(re.findall(r"\w+", code)) == set()


def test_the_architecture_names_every_folder_of_the_package():
    named = paths_named_in((ROOT / "docs/methods/architecture.md").read_text(encoding="utf-8"))
    folders = {f"{file.parent.name}/" for file in (ROOT / "talglm").glob("*/__init__.py")}
    assert folders - named == set()


def test_the_site_and_the_readme_list_every_page():
    pages = {page.relative_to(ROOT / "docs").as_posix() for page in MANUAL}
    navigation = (ROOT / "mkdocs.yml").read_text(encoding="utf-8").partition("\nnav:")[2]
    assert set(re.findall(r"\S+\.md", navigation)) == pages
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    assert set(re.findall(r"\]\(docs/(\S+\.md)", readme)) == pages - {"index.md"}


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
