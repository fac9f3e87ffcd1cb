"""--targets, against `Fit.calibrate`."""

from pathlib import Path

import pandas as pd
import pytest

import quadmix as qm

pytestmark = pytest.mark.filterwarnings("ignore::quadmix.errors.QuadmixWarning")
CENSUS = "--census census.csv --census-weights n --by state"
FIT = f"fit 'y ~ old' survey.csv {CENSUS} --targets t.csv"


def by(key, **values):
    return pd.Series(values).rename_axis(key)


def calibrated(fit, census, targets, se=None):
    return fit.calibrate(census, targets, se=se, weights="n").poststratify(census, by="state", weights="n")


@pytest.mark.parametrize(
    ("text", "targets", "se"),
    [
        ("se,target\n0.1,1.5", 1.5, 0.1),
        ("State;Name;Result\nB;Beta;2,5\nA;Alpha;1\nC;Gamma;", by("state", A=1, B=2.5), None),
        ("state,past,y,se\nA,0.3,1,0\nB,0.4,2,0.2", by("state", A=1, B=2), by("state", A=0, B=0.2)),
        ("region,mean\nn,1\ns,2", by("region", n=1, s=2), None),
        ("region,state,result\nn,A,1\ns,D,2", by("state", A=1, D=2), None),
        (
            "state,old,target\nA,1,2\nB,1,3",
            pd.Series({("A", 1): 2, ("B", 1): 3}).rename_axis(["state", "old"]),
            None,
        ),
    ],
)
def test_forms_of_a_file(study, agrees, text, targets, se):
    Path("t.csv").write_text(text)
    expected = calibrated(qm.fit("y ~ old", study.survey), study.census.merge(study.states), targets, se)
    assert "calibrated to" in agrees(FIT + " --join states.csv" * ("region" in text), expected)


def test_several_margins_on_a_saved_fit_and_outputs_that_say_so(study, shell, agrees):
    Path("t.csv").write_text("state,y\nA,1\nB,2")
    Path("u.csv").write_text("old,y,se\n0,1,0.1\n1,2,0.1")
    (fit := qm.fit("y ~ old", study.survey)).save("a.qmx")
    margins = [by("state", A=1, B=2), pd.Series([1, 2]).rename_axis("old")]
    command = f"poststratify a.qmx {CENSUS} --targets t.csv --targets u.csv"
    assert "no target for 4 areas" in agrees(command, calibrated(fit, study.census, margins, [None, 0.1]))
    assert "calibrated to 'y' of t.csv: 2 targets by 'state', met exactly" in shell(f"{command} -o a.md")[0]
    assert "weighed by their standard errors" in Path("a.md").read_text()


def test_one_file_of_predictors_and_results(study, agrees, refused):
    states = study.states[:6].assign(result=[1, 2, 1.5, 2, 3, 2], other=0.5)
    states.to_csv("t.csv", index=False)
    command = f"fit 'y ~ past' survey.csv {CENSUS} --join t.csv --targets t.csv"
    assert "could hold the targets: 'result', 'other'" in refused(command)
    fit = qm.fit("y ~ past", study.survey.merge(states))
    expected = calibrated(fit, study.census.merge(states), states.set_index("state")["result"])
    assert "6 targets by 'state'," in agrees(f"{command} --rename result=y", expected)


def test_categories_in_columns_or_in_rows(study, shell, agrees, refused):
    (fit := qm.fit("vote ~ old", study.survey, family="categorical")).save("a.qmx")
    command = f"poststratify a.qmx {CENSUS} --targets t.csv"
    expected = calibrated(fit, study.census, {"red": by("state", A=0.5, B=0.3), "blue": by("state", A=0.2)})
    Path("t.csv").write_text("state,red,Blue,gren\nA,0.5,0.2,0.3\nB,0.3,,0.1")
    assert "no column for 'green'" in agrees(command, expected)
    Path("t.csv").write_text("state,category,share\nA,red,0.5\nA,blue,0.2\nB,red,0.3")
    agrees(command, expected)
    Path("t.csv").write_text("category,share\nred,0.5\nblue,0.2")
    agrees(command, calibrated(fit, study.census, {"red": 0.5, "blue": 0.2}))
    for text, message in {
        "state,share\nA,0.5": "which category",
        "category,share\nred,0.5\npink,0.2": "'pink'",
        "red,blue,green\n50,30,20": "percent",
        "red,blue,green\n0.5,0.3,0.3": "sum to 1.1",
    }.items():
        Path("t.csv").write_text(text)
        assert message in refused(
            f"fit 'vote ~ old' survey.csv --family categorical {CENSUS} --targets t.csv"
        )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("state,yes\nA,55\nB,48", "If these are in percent"),
        ("state,yes\nA,55%\nB,48%", "'55%' in column 'yes' is in percent"),
        ("state,yes\nA,0.5\nZ,0.4", "targets for 'state' = 'Z', which census.csv lacks"),
        ("state,yes\nA,0.5\nA,0.4", "several rows for 'state' = 'A'"),
        ("state,yes\nA,0.5\n,0.4", "row 3: 'state' is missing"),
        ("st,yes\nA,0.5\nB,0.4", "no column of census.csv to name their areas"),
        ("state,yes,se\nA,0.5,", "t.csv: se is missing"),
        ("state,yes\nA,", "has no number"),
        ("state\nA", "no column of targets"),
    ],
)
def test_bad_targets_are_refused_before_the_fit(study, refused, text, message):
    Path("t.csv").write_text(text)
    assert message in refused(f"fit 'yes ~ old' survey.csv --family binomial {CENSUS} --targets t.csv")


def test_a_lone_area_under_another_name_is_not_quietly_everyone(study, shell, refused):
    Path("t.csv").write_text("st,target\nA,1.5")
    assert "If 'st' names an area" in shell(FIT)[1]
    assert "--targets needs --census" in refused("fit 'y ~ old' survey.csv --targets t.csv")
    assert "overwrite the input" in refused(f"{FIT} --output t.csv")
