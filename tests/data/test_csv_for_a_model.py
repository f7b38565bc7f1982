"""A CSV file that is given to a fitted model is read as the fit's was, unless it shows that it differs."""

import json

import numpy as np
import pandas as pd
import pytest

import talglm

pytestmark = pytest.mark.filterwarnings("ignore:Dropped 1 row", "ignore:.*predictions are missing")

# In each of these y equals x, the day of the month, or a label's own number.
FITS = {
    "commas": ("y ~ x", "y;x\n1,5;1,5\n2;2\n3,25;3,25\n", {}),
    "tabs": ("y ~ x", "y\tx\n1,5\t1,5\n2\t2\n3,25\t3,25\n", {}),
    "thousands": ("y ~ x", "y\tx\n1.000\t1.000\n2\t2\n7\t7\n", {"decimal": ","}),
    "no header": ("y ~ x", "1,1,a\n2,2,b\n4,4,a\n", {"names": ["y", "x", "g"]}),
    "no names": ("_c0 ~ _c1", "1,1,5\n2,2,3\n4,4,9\n", {"header": False}),
    "renamed": ("y ~ x", "A,B,C\n1,1,5\n2,2,3\n4,4,9\n", {"header": True, "names": ["y", "x", "z"]}),
    "exchanged": ("y ~ x", "y,z,x\n1,1,5\n2,2,3\n4,4,9\n", {"header": True, "names": ["y", "x", "z"]}),
    "a title": (
        "y ~ x",
        "a:b\ny:x\n1:1\n2:2\n4:4\n9:-99\n",
        {"header_line": 2, "sep": ":", "missing": "-99"},
    ),
    "dates": ("y ~ days(d)", "y,d\n13,13/01/2024\n14,14/01/2024\n20,20/01/2024\n", {}),
    "years": ("y ~ days(d)", "y,d\n13,24/01/13\n14,24/01/14\n20,24/01/20\n", {"year_first": True}),
    "NA": ("y ~ g", "y,g\n1,NA\n2,EU\n1,NA\n", {"missing": []}),
    "escapes": ("y ~ g", 'y,g\n1,"5\\" nail"\n2,bolt\n2,bolt\n', {"escape": "\\"}),
    "a code page": ("y ~ g", "y,g\n1,Łódź\n2,Kraków\n2,Kraków\n", {"encoding": "cp1250"}),
}


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fits")
    for name, (formula, text, options) in FITS.items():
        (folder / "rows.csv").write_bytes(text.encode("cp1250"))
        talglm.fit(formula, talglm.read_csv(folder / "rows.csv", **options)).save(folder / name)
    return folder


def predicted(model, text, folder, **options):
    (folder / "new.csv").write_bytes(text.encode("cp1250"))
    data = talglm.read_csv(folder / "new.csv", **options) if options else folder / "new.csv"
    return model.predict(data).compute()


@pytest.mark.parametrize(
    ("fit", "text", "options", "expected"),
    [
        ("commas", "x;z\n1.234;a\n", {}, [1234]),
        ("commas", "x\n1,234\n", {}, [1.234]),
        ("commas", "x,z\n1.234,a\n", {}, [1.234]),
        ("commas", "x;z\n1.234;a\n0.5;b\n", {}, [1.234, 0.5]),
        ("commas", "x;z\n1.234;a\n", {"decimal": "."}, [1.234]),
        ("thousands", "x\tz\n1.234\ta\n", {}, [1234]),
        ("thousands", "x\tz\n1.234\t0.5\n", {}, [1.234]),
        ("no header", ",7,a\n,8,b\n", {}, [7, 8]),
        ("no header", "g,x\na,7\n", {}, [7]),
        ("no header", "7\n8\n", {"names": ["x"]}, [7, 8]),
        ("no names", "0,7,1\n0,8,1\n", {}, [7, 8]),
        ("no names", "7,1\n", {"names": ["_c1", "_c2"]}, [7]),
        ("renamed", "A;B;C\n0;7;1\n", {}, [7]),
        ("renamed", "A,B,C\n0,7,1\n", {"header": True}, [7]),
        ("renamed", "z,x\n1,7\n", {"header": True}, [7]),
        ("renamed", "C,B\n1,7\n", {"header": True, "names": ["z", "x"]}, [7]),
        ("renamed", "0,7,1\n0,8,1\n", {"names": ["y", "x", "z"]}, [7, 8]),
        ("exchanged", "y,z,x\n0,7,1\n", {}, [7]),
        ("a title", "a:b\nz:x\n1:-99\n1:5\n", {}, [np.nan, 5]),
        ("a title", "x,z\n1,a\nNA,b\n3,c\n", {}, [1, np.nan, 3]),
        ("a title", "x,z\n-99,a\n", {"missing": "NA"}, [-99]),
        ("dates", "z,d\na,02/01/2024\n", {}, [2]),
        ("dates", "z,d\na,01/02/2024\nb,01/25/2024\n", {}, [2, 25]),
        ("years", "d\n24/01/05\n", {}, [5]),
        ("NA", "g\nNA\nEU\n", {}, [1, 2]),
        ("NA", "g\nNA\nEU\n", {"missing": "NA"}, [np.nan, 2]),
        ("escapes", 'g,z\n"5\\" nail",a\n', {}, [1]),
        ("escapes", 'g,z\n"5"" nail",a\n', {}, [1]),
        ("a code page", "g\nŁódź\n", {}, [1]),
    ],
)
def test_the_fits_way_of_reading_is_the_default(fit, text, options, expected, stored, tmp_path):
    np.testing.assert_allclose(predicted(talglm.load(stored / fit), text, tmp_path, **options), expected)


@pytest.mark.parametrize(
    ("fit", "text", "says"),
    [
        ("tabs", "x\tz\n1.234\ta\n", "decimal="),
        ("thousands", "x\n1.234\n", "decimal="),
        ("dates", "z;d\na;02/01/2024\n", "day_first="),
        ("no header", "7,a\n", "2 columns, and names for 3"),
        ("no header", "u,v,w\n1,7,a\n", "no column 'x'"),
        ("no names", "7,1\n8,1\n", "not as many columns.*names="),
        ("renamed", "A,C,B\n0,1,7\n", "header that the fit replaced.*names="),
        ("renamed", "0,7,1\n0,8,1\n", "names="),
        ("renamed", "a,7,1\nb,8,1\n", "header that the fit replaced"),
        ("exchanged", "y,x,z\n0,1,7\n", "header that the fit replaced"),
    ],
)
def test_a_file_that_may_be_written_otherwise_is_refused(fit, text, says, stored, tmp_path):
    with pytest.raises(talglm.DataError, match=says):
        predicted(talglm.load(stored / fit), text, tmp_path)


def test_saying_that_there_is_no_header_does_not_say_which_columns_there_are(stored, tmp_path):
    with pytest.raises(talglm.DataError, match="not as many columns"):
        predicted(talglm.load(stored / "no names"), "7,1\n8,1\n", tmp_path, header=False)


@pytest.mark.parametrize("header", [True, False])
def test_a_model_holds_no_cell_of_a_first_row(header, tmp_path):
    (tmp_path / "rows.csv").write_text("1,1,Ann\n2,2,Bob\n4,4,Cy\n5,6,Di\n")
    data = talglm.read_csv(tmp_path / "rows.csv", header=header, names=["y", "x", "who"])
    talglm.fit("y ~ x", data).save(tmp_path / "model")
    assert "Ann" not in (tmp_path / "model").read_text()


@pytest.mark.parametrize(
    "damage",
    [
        {"sep": 1},
        {"styles": {"x": "?"}},
        {"options": {"decimal": ";"}},
        {"options": {"path": "a"}},
        {"other": 1},
    ],
    ids=str,
)
def test_a_damaged_way_of_reading_is_refused(damage, stored, tmp_path):
    document = json.loads((stored / "commas").read_text())
    (tmp_path / "model").write_text(json.dumps(document | {"how_read": damage}))
    with pytest.raises(talglm.DataError, match="damaged"):
        predicted(talglm.load(tmp_path / "model"), "x\n1\n", tmp_path)


@pytest.mark.parametrize(
    "formula", ["y ~ g + h", "y ~ fillna(g, 'none')", "y ~ 1 | g", "y ~ 1 | g:h", "y ~ I(g == {!r})"]
)
@pytest.mark.parametrize("labels", [["NA", "EU"], ["01JAN2020", "02JAN2020"], ["2024.1.1", "2024.1.2"]])
@pytest.mark.filterwarnings("ignore:.*random")
def test_a_model_of_a_frame_knows_its_labels(formula, labels, tmp_path):
    rows = pd.DataFrame({"g": labels * 4, "h": list("uuvv") * 2, "y": [1.0, 5, 2, 6, 3, 9, 1, 7]})
    model = talglm.fit(formula.format(labels[0]), rows)
    np.testing.assert_allclose(predicted(model, rows.to_csv(index=False), tmp_path), model.predict(rows))


def test_levels_that_were_dates_are_still_read_as_dates(tmp_path):
    rows = pd.DataFrame({"d": pd.to_datetime(["2024-01-13", "2024-01-14"] * 2), "y": [1, 4, 3, 6]})
    np.testing.assert_allclose(predicted(talglm.fit("y ~ C(d)", rows), "d\n14/01/2024\n", tmp_path), [5])
