"""--report and --shapes."""

import html
import io
from pathlib import Path

import pandas as pd
import pytest
from report_pages import read_page

import quadmix as qm

pytestmark = pytest.mark.filterwarnings("ignore::quadmix.errors.QuadmixWarning")
CENSUS = "--census census.csv --census-weights n --by state"
FIT = f"fit 'y ~ old' survey.csv {CENSUS}"


def test_the_page_is_the_one_that_python_writes(study, shell, squares):
    squares("map.json", name="ABCDEF")
    Path("t.csv").write_text("old,y\n0,1\n1,2")
    shell(f"{FIT} --targets t.csv --shapes map.json --report a.html --title Hello --prob 0.8 --plot a.svg")
    targets = pd.Series([1, 2]).rename_axis("old")
    calibrated = qm.fit("y ~ old", study.survey).calibrate(study.census, targets, weights="n")
    options = {"by": "state", "weights": "n", "shapes": "map.json", "title": "Hello", "prob": 0.8}
    calibrated.report("b.html", census=study.census, data=study.survey, **options)
    assert Path("a.html").read_text("utf-8") == Path("b.html").read_text("utf-8")
    assert "Calibrated to the targets" in Path("a.svg").read_text()


def test_the_page_has_the_warnings_of_reading_in_flags_and_without_folders_or_cells(study, shell):
    survey = study.survey.assign(who="Zoë Müller", y=study.survey["y"].mask(study.survey.index == 0))
    survey.to_csv("survey.csv", index=False, encoding="cp1252")
    said = shell(f"fit 'y ~ old' '{Path('survey.csv').resolve()}' --report a.html")[1]
    page = html.unescape(Path("a.html").read_text("utf-8"))
    assert "survey.csv is not UTF-8" in page and "--missing raise" in page
    assert "Müller" in said and "Müller" not in page and str(Path.cwd()) not in page


def test_the_page_names_no_key_of_a_join_and_takes_a_least_size(study, shell):
    people = pd.DataFrame({"who": [f"Marker{i}" for i in range(60)], "x": [None, *range(59)]})
    people.to_csv("people.csv", index=False)
    study.survey.assign(who=people["who"]).to_csv("survey.csv", index=False)
    said = shell("fit 'y ~ x' survey.csv --join people.csv --report a.html --min-size 7")[1]
    page = html.unescape(Path("a.html").read_text("utf-8"))
    assert "Marker0" in said and "Marker" not in page and "has no value of 'x' for 'who' = … (1 row" in page
    assert "fewer than 7." in page


def test_a_factor_that_only_the_survey_has(study, shell, agrees, refused):
    model = "fit 'y ~ old + (1|grade)' survey.csv --prior 'sd=Fixed(1)' --prior 'sigma=Fixed(1)'"
    assert "give --without-group grade" in refused(f"{model} {CENSUS}")
    assert "which has 'grade'" in refused(f"{model} {CENSUS} --without-group poll")
    first = shell(f"{model} {CENSUS} --without-group grade --save a.qmx --format csv")[0]
    expected = qm.load("a.qmx").poststratify(study.census, by="state", weights="n", groups=False)
    said = agrees(f"poststratify a.qmx {CENSUS} --without-group grade --report a.html", expected)
    assert "leave out the group effects of 'grade'" in said
    page = read_page(Path("a.html"))
    assert page.csv["mean"].tolist() == pd.read_csv(io.StringIO(first))["mean"].tolist()
    assert "write the report with quadmix fit" in page.text and "data=" not in page.text
    assert "leave out the effects of grade" in page["headline"].text


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (f"{FIT} --shapes map.json", "needs --report FILE or --plot FILE"),
        ("fit 'y ~ old' survey.csv --shapes map.json --report a.html", "needs --census"),
        ("poststratify a.qmx census.csv --shapes map.json --report a.html", "needs --by"),
        (f"{FIT} --title Hello", "needs --report"),
        (f"{FIT} --min-size 3", "needs --report"),
        (f"{FIT} --report a.html --min-size 0", "above zero"),
        ("fit 'y ~ (1|state)' survey.csv --without-group state", "needs --census"),
        (f"{FIT} --report a.pdf", "in .html"),
        (f"{FIT} --shapes map.json --report map.json", "overwrite the input"),
        (f"{FIT} --shapes states.csv --report a.html", "not valid JSON"),
        (f"{FIT} --shapes map.json --report a.html", "with --shapes-key"),
        (f"{FIT} --shapes map.json --shapes-key code --report a.html", "No area matches a shape"),
    ],
)
def test_mistakes(study, squares, refused, command, message):
    squares("map.json", name="ABCDEF", other="BACDEF", code="UVWXYZ")
    assert message in refused(command)
