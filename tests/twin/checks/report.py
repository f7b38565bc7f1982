"""A check of the report on the rows of the fit."""

import re
from unittest import mock

from twin.checks.pair import assert_close, require


def rows_of(table):
    """Return the text of each cell of an HTML table, by rows."""
    rows = re.findall("<tr>(.*?)</tr>", table)
    return [
        [re.sub("<.*?>", "", cell) for cell in re.findall("<t[hd].*?>(.*?)</t[hd]>", row)] for row in rows
    ]


def check_report(pair):
    """The report knows its training rows, puts each in one level of each factor, and has no empty picture."""
    path, figures = pair.folder / "report.html", []
    with mock.patch("matplotlib.figure.Figure.savefig", lambda figure, *_, **__: figures.append(figure)):
        pair.model.save_report(path, pair.data)
    page = path.read_text(encoding="utf-8")
    is_full = all(axes.has_data() for figure in figures for axes in figure.axes if axes.get_visible())
    require(is_full, "empty panel")

    heading, (_, n_obs, *_), *_ = rows_of(re.search('<div class="scores">(.*?)</div>', page)[1])
    require(heading == ["", "Training"], "rows of the report", str(heading))
    assert_close("n_obs of the report", float(n_obs.replace(",", "")), pair.twin.n_obs, 0.05)
    for table in re.findall('<div class="levels">(.*?)</div>', page):
        _, heading, *levels = rows_of(table)
        shares = [float(level[heading.index("%")]) for level in levels]
        assert_close("shares of the levels", sum(shares), 100, 0.05 * len(shares) + 1e-9)
