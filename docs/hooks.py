"""What the web site needs beyond its settings, so that the pages can be written for GitHub.

mkdocs.yml names both classes: one is an extension of Markdown, and the other of griffe, which reads the
docstrings for the API reference.
"""

import re
from pathlib import Path

import griffe
from markdown import Extension
from markdown.preprocessors import Preprocessor
from markdown.treeprocessors import Treeprocessor

ROOT = Path(__file__).parent.parent

# Markdown runs the processors of one kind from the highest priority down.
BEFORE_CODE_BLOCKS = 40
AFTER_INLINE_CODE = 10


class LikeGitHub(Extension):
    """Shows the README as the first page, and the bars in tables as GitHub shows them."""

    def extendMarkdown(self, md):
        """Register the two processors."""
        md.preprocessors.register(IncludeReadme(md), "include_readme", BEFORE_CODE_BLOCKS)
        md.treeprocessors.register(UnescapeBars(md), "unescape_bars", AFTER_INLINE_CODE)


class IncludeReadme(Preprocessor):
    """Puts the README in the place of a page that begins with a comment that names it."""

    def run(self, lines):
        """Return the page's lines, or the README's with its links made relative to the manual's folder."""
        if not lines[0].startswith("<!-- README.md"):
            return lines
        readme = (ROOT / "README.md").read_text(encoding="utf-8")
        return readme.replace("](docs/", "](").split("\n")


class UnescapeBars(Treeprocessor):
    """GitHub needs a backslash before each bar in a table. Inside code, Markdown would show it."""

    def run(self, root):
        """Remove those backslashes from the code in every table."""
        for code in root.iterfind(".//table//code"):
            code.text = code.text.replace("\\|", "|")


class PlainDocstrings(griffe.Extension):
    """Turns the package's plain docstrings into Markdown."""

    def on_instance(self, *, obj, **_):
        """Make a list of the lines such as `name: meaning`, and a code block of each doctest."""
        if not obj.docstring:
            return
        text = re.sub(r"(?m)^([a-z_0-9]+(?:, [a-z_0-9]+)*): ", r"- **\1**: ", obj.docstring.value)
        text = re.sub(r"(?m)^([^-\s].*\n)(?=- \*\*)", r"\1\n", text)  # a list needs an empty line above it
        obj.docstring.value = re.sub(r"(?m)^>>> .*(\n.+)*", r"```pycon\n\g<0>\n```", text)
