import io
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import quadmix as qm
from quadmix import model

pytestmark = pytest.mark.filterwarnings("ignore::quadmix.errors.QuadmixWarning")
FIT = "fit 'y ~ x + (1|area)' survey.csv"
CENSUS = "--census census.csv --by area --census-weights n"


@pytest.fixture
def run(shell):
    write(["a", "b", "c"], "d")
    return shell


def write(sampled, unsampled):
    i = np.arange(30)
    survey = pd.DataFrame({"x": np.cos(i).round(4), "area": sampled * 10, "w": 1 + i % 4})
    survey["y"] = (survey["x"] + i % 3 + np.sin(i**2)).round(4)
    survey["yes"] = i % 2
    census = pd.DataFrame({"area": [*sampled, unsampled] * 2, "x": i[:8] / 8, "n": 10 + i[:8]})
    survey.to_csv("survey.csv", index=False)
    census.to_csv("census.csv", index=False)
    return survey, census


def table(text):
    return pd.read_csv(
        io.StringIO(text), index_col=0, converters={0: str}, keep_default_na=False, na_values=[""]
    )


@pytest.mark.parametrize(
    ("sampled", "unsampled"),
    [(["a", "b", "c"], "d"), (["10", "12", "13"], "06"), (["NA", "None", "ZA"], "1e5"), ([2, 10, 11], 100)],
)
def test_the_main_job_equals_the_python_call(run, sampled, unsampled):
    survey, census = write(sampled, unsampled)
    expected = qm.fit("y ~ x + (1|area)", survey).poststratify(census, by="area", weights="n", prob=0.8)
    out, err = run(f"{FIT} {CENSUS} --format csv --prob 0.8 --save a.qmx")
    assert list(table(out).index) == list(map(str, expected.index))
    np.testing.assert_allclose(table(out), expected, rtol=1e-10)
    assert err.startswith("quadmix: warning: ") and str(unsampled) in err
    assert run("poststratify a.qmx census.csv --by area --census-weights n --format csv --prob 0.8")[0] == out


@pytest.mark.parametrize(
    ("formula", "flags", "arguments"),
    [
        ("y ~ x", "--weights w", {"weights": "w"}),
        ("y ~ . + (1|area)", "--frequencies w", {"frequencies": "w"}),
        ("y ~ 1 + (1|area)", "--se w", {"se": "w"}),
        ("yes ~ x + (1|area)", "--family binomial --trials w", {"family": "binomial", "trials": "w"}),
        ("yes ~ x", "--family bernoulli --link probit", {"family": qm.Binomial(link="probit")}),
        ("w ~ x + (1|area)", "--family poisson --link log", {"family": "poisson"}),
        ("y ~ x", "--prior 'x=Normal(3, 0.1)'", {"priors": qm.Priors(fixed={"x": qm.Normal(3, 0.1)})}),
    ],
)
def test_model_flags(run, formula, flags, arguments):
    expected = qm.fit(formula, pd.read_csv("survey.csv"), **arguments).mean
    rows = json.loads(run(f"fit '{formula}' survey.csv {flags} --format json")[0])
    assert {row["parameter"]: row["mean"] for row in rows} == pytest.approx(expected.to_dict(), rel=1e-9)


def test_a_link_that_the_family_lacks_is_refused(run):
    assert "has the log link" in run("fit 'w ~ x' survey.csv --family poisson --link probit", 2)[1]
    assert "'logit' or 'probit'" in run("fit 'yes ~ x' survey.csv --family binomial --link log", 2)[1]


def test_predict_keeps_the_place_of_an_incomplete_row(run):
    fit = qm.fit("y ~ x + (1|area)", pd.read_csv("survey.csv"), weights="w")
    fit.save("a.qmx")
    Path("new.csv").write_text("AREA;X;w\na;0,5;4\nb;;1\nc;1;2\n")
    new = {"area": list("abc"), "x": [0.5, np.nan, 1], "w": [4, 1, 2]}
    found = table(run("predict a.qmx new.csv --kind response --format csv")[0])
    assert list(found.index) == ["1", "2", "3"]
    np.testing.assert_allclose(found, fit.predict(new, kind="response"), rtol=1e-10)


def test_dates_in_a_typed_survey_match_a_text_census(run):
    survey, census = write(["2024-01-01", "2024-02-01", "2024-03-01"], "2024-04-01")
    expected = qm.fit("y ~ x + (1|area)", survey).poststratify(census, by="area", weights="n")
    survey.assign(area=pd.to_datetime(survey["area"])).to_parquet("survey.csv")
    np.testing.assert_allclose(table(run(f"{FIT} {CENSUS} --format csv")[0]), expected, rtol=1e-9)


def test_files_are_written_in_the_format_of_their_names(run):
    out, _ = run(f"{FIT} {CENSUS} --output a.csv --plot a.png")
    assert "sd(1|area)" in out and list(table(Path("a.csv").read_text()).index) == list("abcd")
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")
    run(f"{FIT} --output a.tex --plot a.svg")
    assert r"\begin{tabular}" in Path("a.tex").read_text() and "<svg" in Path("a.svg").read_text()


def test_a_transformed_outcome_is_named(run):
    command = f"fit 'log(w) ~ x' survey.csv {CENSUS}"
    assert "on the scale of log(w)" in run(command)[0]
    assert "on the scale of log(w)" in run(f"{command} --format csv")[1]


def test_forgotten_census_counts_are_pointed_out(run):
    assert "--census-weights n" in run(f"{FIT} --census census.csv")[1]


def test_labels_and_missing_marks_by_flag(run):
    out, err = run("fit 'y ~ w' survey.csv --labels w --na 4 --format csv")
    assert list(table(out).index) == ["Intercept", "w[T.2]", "w[T.3]", "sigma"]
    assert "warning" in err


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("", "required"),
        (f"{FIT} --by area", "--by needs --census"),
        (f"{FIT} --prob 95", "between 0 and 1"),
        (f"{FIT} --labels aera", "'aera' is not a column"),
        (f"{FIT} --encoding klingon", "not a text encoding"),
        (f"{FIT} --prior sigma=1", "NAME=PRIOR"),
        (f"{FIT} --census census.csv --by region", "census.csv has no column 'region'"),
        (f"{FIT} --output survey.csv", "overwrite the input"),
        (f"{FIT} --save soft.csv", "overwrite the input"),
        (f"{FIT} {CENSUS} --output hard.csv", "overwrite the input"),
        (f"{FIT} --output a.csv --save ./a.csv", "both name"),
        (f"{FIT} --output absent/a.csv", "does not exist"),
        (f"{FIT} --output a.xlsx", "does not write .xlsx"),
        (f"{FIT} --plot a.doc", "picture format"),
        ("fit 'y ~ x +' survey.csv", "Cannot read 'x +'"),
        ("fit 'y ~ x' absent.csv", "No such file"),
        ("fit 'y ~ x' .", "directory"),
        ("predict survey.csv census.csv", "not a saved quadmix fit"),
        ("poststratify a.qmx", "one census file"),
    ],
)
def test_a_mistake_is_one_line_before_any_fit_and_changes_nothing(run, monkeypatch, command, message):
    os.symlink("survey.csv", "soft.csv")
    os.link("census.csv", "hard.csv")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    monkeypatch.delattr(model, "fit")
    assert message in run(command, 2)[1]
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_ctrl_c_is_quiet(run, monkeypatch):
    def interrupted(*arguments, **options):
        raise KeyboardInterrupt

    monkeypatch.setattr(model, "fit", interrupted)
    assert run(FIT, 130) == ("", "")


def test_a_closed_pipe_is_quiet(run):
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "quadmix", "fit", "y ~ x", "-"]
    done = subprocess.run(
        command, input=Path("survey.csv").read_bytes(), stdout=writer, stderr=subprocess.PIPE
    )
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")


@pytest.mark.parametrize("name", ["upper.csv", "upper.parquet", "upper.dta", "upper.xlsx"])
@pytest.mark.parametrize("by", ["AREA", "Area", "area"])
def test_by_may_be_spelt_as_in_the_formula_or_as_in_the_census(run, name, by):
    census = pd.read_csv("census.csv").rename(columns=str.upper)
    writers = {"csv": census.to_csv, "parquet": census.to_parquet, "dta": census.to_stata}
    writers.get(name.partition(".")[2], census.to_excel)(name)
    found = run(f"{FIT} --census {name} --by {by} --census-weights n --format csv")[0]
    assert found.replace(by, "area", 1) == run(f"{FIT} {CENSUS} --format csv")[0]


def test_by_takes_a_list(run):
    pd.read_csv("census.csv").assign(**{"a, b": "c"}).to_csv("census.csv", index=False)
    command = f"{FIT} --census census.csv --format csv"
    found = run(f"{command} --by 'area, `a, b`'")[0]
    assert found.startswith('area,"a, b",mean')
    assert found == run(f"{command} --by area --by '`a, b`'")[0]


@pytest.mark.parametrize("name", ["a.parquet", "a.xlsx", "a.dta"])
@pytest.mark.parametrize("kind", ["dates", "tenths", "integers", "words"])
def test_a_typed_file_gives_what_its_csv_gives_as_survey_and_as_census(run, name, kind):
    areas = {
        "dates": pd.date_range("2024-01-01", periods=3),
        "tenths": np.array([0.1, 0.2, 1.125], np.float64 if name == "a.xlsx" else np.float32),
        "integers": [2, 10, 11],
        "words": list("abc"),
    }[kind]
    survey = pd.read_csv("survey.csv").assign(area=np.tile(areas, 10))
    survey.to_csv("a.csv", index=False)
    {"a.parquet": survey.to_parquet, "a.xlsx": survey.to_excel, "a.dta": survey.to_stata}[name](name)
    command = "fit 'y ~ x + (1|area)' {} --census {} --by area --census-weights w --format csv"
    expected = run(command.format("a.csv", "a.csv"))
    assert run(command.format(name, "a.csv")) == run(command.format("a.csv", name)) == expected
    command = "fit 'y ~ C(area)' {} --format csv"
    assert run(command.format(name))[0].replace(" 00:00:00", "") == run(command.format("a.csv"))[0]


@pytest.mark.parametrize("outcome", ["yes", """I(yes == "Yes")"""])
def test_a_labelled_outcome_fits_by_its_codes_or_its_labels(run, outcome):
    pd.read_csv("survey.csv").to_stata("a.dta", value_labels={"yes": {0: "No", 1: "Yes"}})
    flags = "--family binomial --format csv"
    assert run(f"fit '{outcome} ~ x' a.dta {flags}") == run(f"fit 'yes ~ x' survey.csv {flags}")


def test_errors_warnings_and_notes_name_flags(run):
    assert "--missing raise" in run(f"{FIT} --na 1")[1]
    assert "--family binomial" in run(f"{FIT} --trials w", 2)[1]
    assert "--family binomial" in " ".join(run("fit 'yes ~ x' survey.csv")[0].split())


def test_a_smooth_and_members(run):
    survey, census = (
        frame.assign(b=np.where(frame.index % 2, "a", None), v=frame.index % 2 / 2)
        for frame in write(["a", "b", "c"], "d")
    )
    survey.to_csv("survey.csv", index=False)
    census.to_csv("census.csv", index=False)
    formula = "y ~ s(x, k=4) + (1|mm(area, b, weights=[1, v]))"
    out, _ = run(f"fit '{formula}' survey.csv {CENSUS} --tol 0.01 --output areas.csv")
    expected = qm.fit(formula, survey, tol=0.01).poststratify(census, by="area", weights="n")
    assert "sd(s(x))" in out
    np.testing.assert_allclose(pd.read_csv("areas.csv")["mean"], expected["mean"], rtol=1e-5)
