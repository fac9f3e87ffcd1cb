import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import quadmix as qm

pytestmark = pytest.mark.filterwarnings("ignore:The fitted data lack")


@pytest.mark.parametrize("by", ["g", "zone", ["zone", "f"], None])
def test_areas_match_the_dense_reference(fit, dense, census, by):
    table, covariance = fit.poststratify(census, by=by, weights="n", return_cov=True)
    keys = [census[key] for key in np.atleast_1d(by)] if by else np.full(len(census), "all")
    population = census["n"].groupby(keys).sum()
    sums = pd.DataFrame(dense.design(census) * census[["n"]].to_numpy()).groupby(keys).sum()
    rows = sums.to_numpy() / population.to_numpy()[:, None]
    assert (list(table.index), table.index.names) == (list(population.index), population.index.names)
    assert_allclose(table.iloc[:, :5], dense.table(rows), atol=1e-6)
    assert_allclose(covariance, rows @ dense.truth.cov @ rows.T, atol=1e-7)
    assert_allclose(table["variance"], np.diag(covariance))
    assert table["population"].tolist() == population.tolist()


def test_people_and_counted_cells_agree(fit, census):
    people = census.loc[census.index.repeat(census["n"])].sample(frac=1, random_state=0)
    for by in ("g", "zone"):
        expected = fit.poststratify(census, by=by, weights=census["n"].to_numpy())
        pd.testing.assert_frame_equal(fit.poststratify(people, by=by), expected)


def test_slopes_and_offsets_average_like_predictions(survey, census):
    fit = qm.fit("y ~ x + offset(2 * x) + (1 + x || g)", survey, tol=0.01)
    expected = (fit.predict(census)["mean"] * census["n"]).groupby(census["zone"]).sum()
    table = fit.poststratify(census, by="zone", weights="n")
    assert_allclose(table["mean"] * table["population"], expected)


def test_one_warning_gives_the_new_areas_and_their_share(fit, census):
    share = census.loc[census["g"] >= "y", "n"].sum() / census["n"].sum()
    with pytest.warns(qm.QuadmixWarning, match=f"'y', 'z'.*{share:.1%} of the population") as caught:
        fit.poststratify(census, by="g", weights="n")
    assert len(caught) == 1
    with pytest.raises(qm.DataError, match="'y', 'z'"):
        fit.poststratify(census, new_levels="raise")


@pytest.mark.filterwarnings("ignore::quadmix.QuadmixWarning")
def test_an_unseen_combination_is_left_to_the_prior(survey, census):
    fit = qm.fit("y ~ f * g", survey.query("not (f == 'v' and g == 'b')"))
    cells = census.query("g < 'y'")
    with pytest.warns(qm.QuadmixWarning, match=r"prior decides for 8\.3% of the population"):
        fit.poststratify(cells, by="g")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"n": [-1] + [1] * 31}, "'n' is -1 in row 0"),
        ({"n": [1] * 31 + [np.nan]}, "'n' is missing in row 31"),
        ({"n": [np.inf] * 32}, "'n' is inf"),
        ({"n": [0] * 4 + [1] * 28}, "sum to zero for 'g' = 'z'"),
        ({"x": [np.nan] + [1] * 31}, "'x'"),
        ({"f": "t"}, "'t'"),
    ],
)
def test_a_faulty_census_is_refused(fit, census, change, message):
    with pytest.raises(qm.DataError, match=message):
        fit.poststratify(census.assign(**change), by="g", weights="n")


def test_a_faulty_breakdown_is_refused(fit, census):
    with pytest.raises(qm.DataError, match="'zone' is missing in 1 row"):
        fit.poststratify(census.assign(zone=[None] + ["a"] * 31), by="zone")
    with pytest.raises(qm.DataError, match="Did you mean 'zone'"):
        fit.poststratify(census, by="zones")
    with pytest.raises(qm.DataError, match="index differs"):
        fit.poststratify(census, weights=census["n"].sort_values())
    with pytest.raises(qm.DataError, match="no rows"):
        fit.poststratify(census.head(0))
    many = census.sample(10_001, replace=True, random_state=0).assign(area=range(10_001))
    with pytest.raises(qm.QuadmixError, match="limit"):
        fit.poststratify(many, by="area", return_cov=True)


def test_cells_of_zero_change_nothing(fit, census):
    counts = census["n"].where(census["x"] > 0, 0)
    expected = fit.poststratify(census[counts > 0], by="g", weights="n")
    pd.testing.assert_frame_equal(fit.poststratify(census.assign(n=counts), by="g", weights="n"), expected)


def test_a_transformed_outcome_shows_in_the_table(survey, census):
    fit = qm.fit("log(w) ~ x + (1|g)", survey)
    for table in (fit.poststratify(census), fit.predict()):
        assert table.attrs["scale"] == "log(w)"
        assert "log(w)" in str(table)


def test_a_linear_probability_outside_the_unit_interval_warns(survey, census):
    fit = qm.fit("yes ~ x", survey.assign(yes=(survey["x"] > 0) * 1))
    with pytest.warns(qm.QuadmixWarning, match=r"outside \[0, 1\].*binomial"):
        fit.poststratify(census.assign(x=9.0))


def test_a_census_in_which_no_area_matches_is_refused(fit, census):
    unsampled = census[census["g"].isin(["y", "z"])]
    with pytest.raises(qm.DataError, match="No label of 'g' matches"):
        fit.poststratify(unsampled, by="zone")
    assert fit.predict(unsampled)["mean"].notna().all()
    alone, whole = (fit.poststratify(c, by="g", weights="n") for c in (census[census["g"] == "z"], census))
    assert_allclose(alone, whole.loc[["z"]], atol=1e-6)


def test_areas_that_are_nearly_alike_are_pointed_out(fit, census):
    with pytest.warns(qm.DataWarning, match="'zone'.*'north' against 'North'"):
        fit.poststratify(census[census["g"] < "x"].replace({"zone": {"east": "North"}}), by="zone")


def test_counts_whose_sum_overflows_are_refused(fit, census):
    with pytest.raises(qm.DataError, match="infinite"):
        fit.poststratify(census.assign(n=1e308), weights="n")
