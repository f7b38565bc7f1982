"""Runs the pages that show results, and writes those results into them. `make figures` calls it.

A text block that follows a Python block gets what that block prints. A picture that follows gets its figure.
"""

import contextlib
import io
import re
import runpy
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

DOCS = Path(__file__).resolve().parent
BLOCK = re.compile(
    r"(?P<block>^```python\n(?P<code>.*?)^```\n)(?P<text>\n```text\n.*?^```\n)?"
    r"(?P<picture>\n!\[[^]]*\]\((?P<file>[^)]+)\))?",
    re.MULTILINE | re.DOTALL,
)


def refreshed(page: Path) -> str:
    """Run the page's Python blocks in order, save their pictures, and return its text with fresh results."""
    names = {}

    def with_results(match: re.Match) -> str:
        Path("block.py").write_text(match["code"], encoding="utf-8")
        printed = io.StringIO()
        with contextlib.redirect_stdout(printed):
            names.update(runpy.run_path("block.py", names))
        text = match["block"]
        if match["text"]:
            lines = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
            text += f"\n```text\n{lines}```\n"
        if match["picture"]:
            plt.savefig(page.parent / match["file"], dpi=100, metadata={"Software": None})
            text += match["picture"]
        plt.close("all")
        return text

    return BLOCK.sub(with_results, page.read_text(encoding="utf-8"))


if __name__ == "__main__":
    pd.set_option("display.width", 120, "display.max_columns", 20)
    for page in (
        DOCS.parent / "README.md",
        *(DOCS / f"{name}.md" for name in ("tutorial", "guides/pricing", "guides/panels")),
    ):
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            Path("scratch").symlink_to(DOCS.parent / "scratch")
            page.write_text(refreshed(page), encoding="utf-8")
