"""Slips that would give a plausible wrong number. The poll is simulated."""

import warnings

import numpy as np
import pandas as pd
import pytest

import quadmix as qm
from quadmix.cli import main

POLL, CENSUS = qm.datasets.load("poll").head(600), qm.datasets.load("census")
FIT = qm.fit("score ~ repvote + male + eth", POLL)


@pytest.fixture(autouse=True)
def _no_other_warnings():
    with warnings.catch_warnings():
        warnings.simplefilter("error", qm.QuadmixWarning)
        yield


@pytest.mark.parametrize(
    "formula",
    ["I(eth == 'white') ~ male", "support ~ I(eth in ['Black', 'white '])", "support ~ I('WHITE' != eth)"],
)
def test_a_tested_label_that_nearly_matches_is_refused(formula):
    with pytest.raises(qm.DataError, match="against 'White'"):
        qm.fit(formula, POLL, family="binomial")


def test_a_tested_label_that_no_row_has_warns():
    with pytest.warns(qm.DataWarning, match="Did you mean 'Hispanic'"):
        qm.fit("score ~ I(eth %in% c('Black', 'Hispanc'))", POLL)


def test_a_tested_label_that_the_census_spells_otherwise_warns():
    fit = qm.fit("score ~ I(eth == 'White')", POLL)
    fit.poststratify(CENSUS[CENSUS.eth != "White"], weights="n")
    with pytest.warns(qm.DataWarning, match="'White, non-Hispanic', which the fit lacks"):
        fit.poststratify(CENSUS.replace({"eth": {"White": "White, non-Hispanic"}}), weights="n")


def test_forgotten_counts_warn_unless_the_rows_are_people():
    with pytest.warns(qm.DataWarning, match="give weights='n'"):
        FIT.poststratify(CENSUS)
    cells = CENSUS.head(50).assign(n=np.arange(50) % 7 + 2)
    people = FIT.poststratify(cells.loc[cells.index.repeat(cells.n)])
    np.testing.assert_allclose(people, FIT.poststratify(cells, weights="n"))


@pytest.mark.parametrize(
    ("change", "message"),
    [({"repvote": CENSUS.repvote * 100}, "'repvote' averages"), ({"male": CENSUS.male + 1}, "is 0 or 1")],
)
def test_a_census_in_other_units_warns(change, message):
    with pytest.warns(qm.DataWarning, match=message):
        FIT.poststratify(CENSUS.assign(**change), weights="n")


def test_a_crossed_factor_with_no_known_label_is_refused():
    fit = qm.fit("score ~ (1|eth:age)", POLL)
    initials = CENSUS[CENSUS.eth.isin(["White", "Black"])].assign(eth=lambda d: d.eth.str[0])
    with pytest.raises(qm.DataError, match="No label of 'eth' matches"):
        fit.poststratify(initials, weights="n")


def test_a_dict_of_series_in_another_order_warns():
    with pytest.warns(qm.DataWarning, match="'repvote' has the labels of the other rows in another order"):
        qm.fit("score ~ repvote", {"score": POLL.score, "repvote": POLL.repvote.sort_values()})


@pytest.mark.parametrize("form", ["${:,}", "{}%", "{} €"])
def test_amounts_held_as_text_are_refused(form):
    with pytest.raises(qm.DataError, match="'income' holds numbers with a unit"):
        qm.fit("score ~ income", POLL.assign(income=(20_000 + 37 * POLL.index).map(form.format)))


def test_other_predictors_are_not_taken_for_the_fitted_rows():
    with pytest.raises(qm.DataError, match="not the same"):
        FIT.r2(data=POLL.assign(repvote=POLL.repvote * 100))


@pytest.mark.parametrize("spline", ["cr", "cc"])
def test_a_cubic_spline_beside_an_intercept_names_its_remedy(spline):
    with pytest.warns(qm.DataWarning, match="constraints='center'"):
        qm.fit(f"score ~ {spline}(repvote, df=5)", POLL)
    qm.fit(f"score ~ {spline}(repvote, df=5, constraints='center')", POLL)


@pytest.mark.parametrize("index", [["name", "age"], ["kind", "age"], "kind"])
def test_a_saved_fit_holds_no_label_of_a_dropped_row(index, tmp_path):
    named = POLL.assign(name=[f"person-{i}-" for i in POLL.index], kind=lambda d: pd.Categorical(d.name))
    fit = qm.fit("score ~ repvote", named.set_index(index).iloc[1:])
    fit.save(path := tmp_path / "fit.qmx")
    assert b"person-1-" in path.read_bytes() and b"person-0-" not in path.read_bytes()
    assert qm.load(path).predict().index.tolist() == fit.predict().index.tolist()


@pytest.mark.parametrize("kind", ["csv", "parquet", "stata"])
def test_a_missing_code_is_a_number_however_the_file_writes_it(kind, tmp_path, capsys):
    scores = POLL[["score"]].mask(POLL.index.to_series() < 50, -99.0, axis=0)
    getattr(scores, f"to_{kind}")(path := tmp_path / "poll")
    assert main(["fit", "score ~ 1", str(path), "--na", "-99"]) == 0
    assert "550 used" in capsys.readouterr().out
