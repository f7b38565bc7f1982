"""Folders on a web server, which are only pages of links."""

import posixpath
import re
from collections.abc import Iterable, Mapping
from typing import Any


def is_url(path: str) -> bool:
    """Return whether the path is on a web server."""
    return path.startswith(("http://", "https://"))


def is_index_page(info: Mapping[str, Any]) -> bool:
    """Return whether a web server has answered with a folder's page. `url` is where redirects led."""
    return info.get("mimetype") == "text/html" and info.get("url", "").endswith("/")


def children(folder: str, links: Iterable[Mapping[str, Any]]) -> list[Mapping[str, Any]]:
    """Return those of a page's links that lead to what the folder holds, each once however it is spelt."""
    found = {}
    for link in links:
        name = posixpath.normpath(link["name"].removeprefix(folder))
        name = re.sub("%3[dD]", "=", name)  # of a Hive key
        if not re.search(r"[/?#]|^\.\.?$", name):
            found[name] = {**link, "name": folder + name}
    return list(found.values())
