"""A census with a modelled column, against the moments of products of independent draws."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import quadmix as qm

pytestmark = pytest.mark.filterwarnings("error", "ignore:The fitted data lack")


@pytest.fixture(scope="module")
def extended(fitted, cells):
    return fitted("yes").extend(cells, weights="n")


@pytest.mark.parametrize(
    ("outcome", "labels"),
    [
        ("yes", [False, True]),
        ("agrees", [0, 1]),
        ("rating", ["low", "mid", "high"]),
        ("party", ["con", "lab", "snp"]),
    ],
)
def test_cells_are_split_by_their_predictions_with_the_fitted_labels(fitted, poll, cells, outcome, labels):
    frame = fitted(outcome).extend(cells, weights="n").to_frame()
    assert frame[outcome].unique().tolist() == labels
    assert frame[outcome].dtype.kind == poll[outcome].dtype.kind
    assert_allclose(frame.groupby(["state", "age", "x"])["n"].sum(), cells["n"], rtol=1e-12)
    chances = fitted(outcome).predict(cells)["mean"].to_numpy().reshape(len(cells), -1)
    counts = (chances if len(labels) > 2 else np.hstack([1 - chances, chances])) * cells[["n"]].to_numpy()
    assert_allclose(frame["n"], counts[counts > 0], rtol=0.01)


def test_the_uncertainty_of_both_fits_adds_up_as_that_of_independent_ones(poll):
    # These fits have the same shape, so that their balanced draws have the same pattern.
    first = qm.fit("agrees ~ 1", poll.head(40), family="binomial")
    second = qm.fit("score ~ 0 + agrees", poll.head(40))
    census = first.extend({"n": [100]}, weights="n")
    share, effect = first.predict({"n": [1]}).iloc[0], second.fixef().iloc[0]
    mean = share["mean"] * effect["mean"]
    sd = np.sqrt(
        (share["mean"] ** 2 + share["sd"] ** 2) * (effect["mean"] ** 2 + effect["sd"] ** 2) - mean**2
    )
    assert_allclose(second.poststratify(census).iloc[0][["mean", "sd"]], [mean, sd], rtol=0.025)
    draws = second.sample_poststratified(census, seed=1)["all"]
    assert_allclose([draws.mean(), draws.std()], [mean, sd], rtol=0.04)
    known = second.poststratify(census.to_frame(), weights="n")["sd"].item()
    assert known == pytest.approx(share["mean"] * effect["sd"], rel=0.005)


def test_a_calibrated_column_meets_its_targets_in_every_draw(fitted, poll, cells, extended):
    # A second column, from a model that uses the first, and is calibrated on its uncertain counts.
    second = qm.fit(
        "agrees ~ x + yes", poll.assign(yes=poll["yes"] ^ (poll.index % 4 == 0)), family="binomial"
    )
    targets = pd.Series([0.3, 0.7], pd.Index(["old", "young"], name="age"))
    census = pickle.loads(pickle.dumps(second.calibrate(extended, targets).extend(extended)))
    assert "split by the modelled 'yes', 'agrees'" in repr(census)
    # The outcome of this fit is the column itself, to six digits.
    copy = qm.fit("y ~ 0 + agrees", {"y": [0, 1], "agrees": [0, 1], "se": 1e-7}, se="se", tol=1e-4)
    assert_allclose(copy.sample_poststratified(census, by="age", draws=9) - targets, 0, atol=1e-6)
    table = copy.poststratify(census, by="age")
    assert_allclose(table[["lower", "upper"]].sub(targets, axis=0), 0, atol=1e-6)


@pytest.mark.parametrize("outcome", ["score", "yes"])
def test_a_census_can_be_calibrated_by_its_modelled_column(fitted, cells, outcome):
    census = fitted("party").extend(cells, weights="n")
    targets = pd.Series([0.2, 0.6, 0.5], pd.Index(["con", "lab", "snp"], name="party"))
    calibrated = fitted(outcome).calibrate(census, targets, weights="n")
    assert_allclose(calibrated.sample_poststratified(census, by="party", draws=9) - targets, 0, atol=1e-9)
    assert calibrated.poststratify(census)["sd"].item() > 0.003
    assert calibrated.poststratify(census.where(party="snp"))["mean"].item() == pytest.approx(0.5)


def test_a_part_of_a_census_is_that_area_of_the_whole(fitted, extended):
    fit, voters = fitted("party"), extended.where(yes=True)
    whole = fit.poststratify(extended, by=["yes", "state"]).loc[True]
    assert_allclose(fit.poststratify(voters, by="state"), whole, atol=1e-12)
    result = fit.winners(voters, by="state", seats="north")
    assert (result.seats.sum(axis=1) == 2).all()


def test_refusals(fitted, poll, cells, extended):
    with pytest.raises(qm.QuadmixError, match="no categories to split"):
        fitted("visits").extend(cells, weights="n")
    with pytest.raises(qm.DataError, match="already has a column 'yes'"):
        fitted("yes").extend(extended)
    with pytest.raises(qm.DataError, match="carries its own counts"):
        fitted("score").poststratify(extended, weights="x")
    with pytest.raises(qm.DataError, match="'yes' is never 'y'"):
        extended.where(yes="y")
    fit = fitted("score")
    for member in (fit.indicators, fit.predict, lambda census: fit.poststratify(census, observed=poll)):
        with pytest.raises(qm.QuadmixError, match="to_frame"):
            member(extended)
    fit = qm.fit("I(party == 'con') ~ x", poll, family="binomial")
    with pytest.raises(qm.QuadmixError, match="name="):
        fit.extend(cells, weights="n")
    assert set(fit.extend(cells, weights="n", name="tory").to_frame()["tory"]) == {0, 1}


def test_a_later_time_in_a_census_is_forecast_as_in_a_plain_table(fitted, cells):
    """The series does not use the modelled column, so splitting the cells must change nothing."""
    series, priors = (
        {"t": range(6), "y": [0.0, 0.2, 0.9, 1.4, 1.8, 2.5]},
        qm.Priors(sd=qm.Fixed(2), rho=qm.Fixed(0.9)),
    )
    fit = qm.fit("y ~ 0 + (1|t)", series, se=0.1, structure={"1|t": qm.AR1()}, priors=priors)
    census = fitted("yes").extend(cells.assign(t=6), weights="n")
    assert fit.poststratify(census).loc["all", "mean"] == pytest.approx(0.9 * 2.5, abs=0.03)
