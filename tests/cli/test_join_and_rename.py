"""--join and --rename, against pandas' merge and rename."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import quadmix as qm
from quadmix.readers.keys import Keys

pytestmark = pytest.mark.filterwarnings("ignore::quadmix.errors.QuadmixWarning")
FORMULA = "y ~ old + past + region"
CENSUS = "--census census.csv --census-weights n --by state"
FIT = f"fit '{FORMULA}' survey.csv {CENSUS}"
JOINED = f"{FIT} --join states.csv"


def in_python(study, formula=FORMULA, by="state"):
    survey, census = (table.merge(study.states, how="left") for table in (study.survey, study.census))
    return qm.fit(formula, survey).poststratify(census, by=by, weights="n")


def write(**tables):
    for name, table in tables.items():
        table.to_csv(f"{name}.csv", index=False)


def test_a_join_serves_every_command_and_names_its_key(study, shell, agrees):
    said = agrees(f"{JOINED} --save a.qmx", in_python(study))
    assert "note: states.csv is joined to census.csv on 'state', and adds 'past', 'region'" in said
    assert "warning" not in said
    agrees(f"poststratify a.qmx {CENSUS} --join states.csv", in_python(study))
    agrees(
        "predict a.qmx census.csv --join states.csv",
        qm.load("a.qmx").predict(study.census.merge(study.states)),
    )
    out, err = shell(JOINED)
    assert "joined to survey.csv on 'state'" in out and not err


def test_shared_columns_that_are_no_keys(study, agrees):
    expected = in_python(study)
    write(
        states=study.states.assign(n=range(7), y=0.5, notes="#DIV/0!"),
        census=study.census.merge(study.states.assign(past=study.states["past"].map("{:.5f}".format))),
    )
    assert "census.csv on 'state', and adds no column" in agrees(JOINED, expected)


def test_a_conflict_is_refused_and_its_remedy_works(study, refused, agrees):
    write(survey=study.survey.assign(year=[2016, 2020] * 30), states=study.states.assign(year=2016))
    message = refused(JOINED)
    assert "disagree on 'year' for 'state' = 'B'" in message and "2020 against 2016" in message
    agrees(f"{JOINED} {message[message.index('--rename') : -2]}", in_python(study))


def test_a_count_that_is_a_predictor_must_agree(study, refused):
    write(states=study.states.assign(n=range(7)))
    assert "disagree on 'n'" in refused(f"fit 'y ~ n' survey.csv {CENSUS} --join states.csv")


def test_two_keys(study, agrees):
    study.states = study.states.merge(pd.DataFrame({"old": [1, 0]}), how="cross").assign(
        past=np.sin(range(14))
    )
    write(states=study.states)
    assert "on 'state', 'old'" in agrees(JOINED, in_python(study))


@pytest.mark.parametrize("order", [("states", "regions"), ("regions", "states")])
def test_a_chain_in_any_order_and_a_column_for_by_alone(study, agrees, order):
    regions = pd.DataFrame({"region": ["s", "n"], "name": ["South", "North"], "rain": [0.25, 1.5]})
    write(regions=regions)
    study.states = study.states.merge(regions)
    joins = " ".join(f"--join {name}.csv" for name in order)
    command = f"fit 'y ~ rain' survey.csv --census census.csv --census-weights n --by name {joins}"
    agrees(command, in_python(study, "y ~ rain", "name"))


def test_a_file_may_be_for_one_table_alone(study, agrees):
    write(survey=study.survey.drop(columns="state"))
    command = "fit 'y ~ old' survey.csv --census census.csv --census-weights n --by region --join states.csv"
    agrees(command, in_python(study, "y ~ old", "region"))


def test_a_dot_takes_the_joined_columns(study, agrees):
    study.survey = study.survey[["y", "state", "old"]]
    write(survey=study.survey)
    agrees(f"fit 'y ~ . - state' survey.csv {CENSUS} --join states.csv", in_python(study))


@pytest.mark.parametrize("kind", ["csv", "dta"])
def test_any_format_with_other_zeros_and_letter_case(study, agrees, kind):
    expected, codes = in_python(study), dict(zip("ABCDEFG", range(6, 13), strict=True))
    survey, census, states = (t.assign(state=t["state"].map(codes)) for t in vars(study).values())
    write(survey=survey.rename(columns={"state": "State"}), census=census)
    states = states.assign(state=states["state"].map("{:02}".format)).rename(columns=str.upper)
    (states.to_csv if kind == "csv" else states.to_stata)(f"areas.{kind}")
    agrees(f"{FIT} --join areas.{kind}", expected)


def test_each_file_has_its_own_form(study, agrees):
    text = study.states.to_csv(sep=":", decimal=",", index=False)
    Path("states.csv").write_text(f"By state\n\n{text}Total::unknown\n", encoding="utf-16")
    assert "warning" not in agrees(f"{JOINED} --join-separator : --join-decimal comma", in_python(study))


def test_a_sheet_of_areas_is_never_guessed(study, refused, agrees):
    with pd.ExcelWriter("book.xlsx") as book:
        study.states.assign(past=0, old=0).to_excel(book, sheet_name="before")
        study.states.to_excel(book, sheet_name="now")
    assert "Choose one with --join-sheet" in refused(f"{FIT} --join book.xlsx")
    agrees(f"{FIT} --join book.xlsx --join-sheet now", in_python(study))


def test_missing_keys_and_values_in_the_survey_follow_the_flag(study, shell, agrees, refused):
    study.survey.loc[:2, "state"] = None
    study.states["past"] = [1, 2, 4, 3, None, 5, 6]
    study.census = study.census.query("state != 'E'")
    write(**vars(study))
    study.states.to_parquet("states.csv")
    said = agrees(f"{JOINED} --save a.qmx", in_python(study))
    assert "'state' is missing in 3 rows of survey.csv" in said
    assert "no value of 'past' for 'state' = 'E' (12 rows of survey.csv)" in said
    assert "'state' is missing in 3 rows" in refused(f"{JOINED} --missing raise")
    agrees(
        "predict a.qmx survey.csv --join states.csv",
        qm.load("a.qmx").predict(study.survey.merge(study.states, how="left")),
    )


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("states", lambda t: pd.concat([t, t[1:2]]), "several rows for 'state' = 'B'"),
        (
            "states",
            lambda t: t[1:],
            "no row for 'state' = 'A', so joining it would drop 12 rows of survey.csv",
        ),
        (
            "states",
            lambda t: t[:5],
            "no row for 'state' = 'F', so joining it would drop 2 rows of census.csv",
        ),
        ("states", lambda t: t.rename(columns={"state": "st"}), "shares no column with survey.csv"),
        ("census", lambda t: t.rename(columns={"state": "st"}), "shares no column with census.csv"),
        ("states", lambda t: t.assign(past=[1, 2, 3, 4, 5, None, 7]), "no value of 'past' for 'state' = 'F'"),
        ("census", lambda t: t.assign(state=t["state"].mask(t.index == 0)), "missing in 1 row of census.csv"),
        ("census", lambda t: t.assign(region="n"), "disagree on 'region' for 'state' = 'D', 'E', 'F'"),
        ("survey", lambda t: t.replace({"state": {"A": "NA"}}), "--na NA"),
        ("survey", lambda t: t.assign(state=t["state"].mask(t.index == 0, "a")), "'a' against 'A'"),
    ],
)
def test_a_join_that_would_lose_or_repeat_rows(study, refused, name, change, message):
    write(**{name: change(getattr(study, name))})
    assert message in refused(JOINED)


def test_renames_come_before_joins_and_may_swap(study, agrees):
    write(
        survey=study.survey.rename(columns={"state": "st", "y": "w", "w": "y"}),
        states=study.states.rename(columns={"state": "abbr"}),
    )
    agrees(f"{JOINED} --rename st=state --rename abbr=state --rename y=w --rename w=y", in_python(study))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--rename regoin=area", "no table has a column 'regoin'. Did you mean 'region'?"),
        ("--rename w=old", "would give survey.csv two columns called 'old'"),
        ("--rename w=a --rename yes=a", "two columns called 'a'"),
        ("--rename w=a --rename w=b", "two names"),
        ("--rename census.csv:w=a", "census.csv has no column 'w'"),
        ("--rename old=age", "after --rename old=age"),
        ("--rename old", "= between them"),
        ("--output states.csv", "overwrite the input"),
        ("--join-sheet a --join-sheet b", "once for each"),
        ("--targets-sheet a", "needs --targets FILE"),
        ("--join - --join -", "standard input"),
    ],
)
def test_mistakes_in_the_flags(study, refused, flags, message):
    assert message in refused(f"{JOINED} {flags}")


ROWS = st.lists(
    st.tuples(st.integers(0, 3), st.sampled_from("ab"), st.integers(9, 11)), min_size=1, max_size=8
)


@settings(max_examples=10, derandomize=True, deadline=None)
@given(file=ROWS.map(set).map(sorted), table=ROWS)
def test_rows_are_found_as_in_a_list_and_no_key_is_spare(file, table):
    theirs, ours = (Keys.of(pd.DataFrame(rows, columns=[*"abc"])) for rows in (file, table))
    assert ours.rows_in(theirs).tolist() == [file.index(row) if row in file else -1 for row in table]
    frame, names = pd.DataFrame(file, columns=[*"abc"]), theirs.fewest(()).names
    assert not frame.duplicated(names).any()
    assert len(names) == 1 or all(frame.duplicated([n for n in names if n != name]).any() for name in names)
