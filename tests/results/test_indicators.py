"""Indicators on the original scale, against quadrature, known distributions and plain simulation."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import quadmix as qm
from quadmix.results.small_areas import area_predictors, closed_forms

LINE = 9.0
# Each left side, and its inverse as written by hand.
INVERSES = {
    "y": lambda z: z,
    "log(y)": np.exp,
    "np.log10(y / 1000)": lambda z: 1000 * 10**z,
    "log2(3 + y)": lambda z: 2**z - 3,
    "log1p(y)": np.expm1,
    "I(-log(y, base=3))": lambda z: 3**-z,
    "log(90 - y)": lambda z: 90 - np.exp(z),
    "sqrt(y)": lambda z: z.clip(0) ** 2,
    "y^(1/3)": lambda z: z.clip(0) ** 3,
    "cbrt(y - 9)": lambda z: z**3 + 9,
    "((y + 1)**0.3 - 1) / 0.3": lambda z: (1 + 0.3 * z).clip(0) ** (1 / 0.3) - 1,
    "np.power(sqrt(y), 0.5)": lambda z: z.clip(0) ** 4,
    "boxcox(y, 0.5)": lambda z: special.inv_boxcox(z.clip(-2), 0.5),
}


@pytest.fixture(scope="module")
def incomes():
    rng = np.random.default_rng(1)
    g, x = rng.integers(25, size=300), rng.normal(size=300)
    y = np.exp(2.3 + 0.2 * x + rng.normal(0, 0.15, 25)[g] + rng.normal(0, 0.4, 300))
    return pd.DataFrame({"y": y, "x": x, "g": g, "w": rng.uniform(0.5, 2, 300)})


@pytest.fixture(scope="module")
def logged(incomes):
    return qm.fit("log(y) ~ x + (1|g)", incomes, tol=1e-3)


@pytest.fixture(scope="module")
def cells():
    return pd.DataFrame({"g": [0, 0, 0, 1, 1, 2], "x": [-1, 0.5, 2, 0, 1, -2], "n": [4, 9, 2, 30, 11, 1]})


def known_sigma(left, data, sigma, **options):
    priors = qm.Priors(intercept=qm.Flat(), fixed=qm.Flat(), sigma=qm.Fixed(sigma))
    return qm.fit(f"{left} ~ x", data, priors=priors, context={"boxcox": special.boxcox}, **options)


def gini(y):
    return np.abs(y[:, :, None] - y[:, None]).mean(axis=(1, 2)) / (2 * y.mean(axis=1))


@pytest.mark.filterwarnings("ignore:The model draws")
@pytest.mark.parametrize("left", INVERSES)
def test_every_spelling_against_quadrature(left, incomes):
    sigma = 0.1 if "90" in left else 0.8
    fit = known_sigma(left, incomes, sigma)
    census = pd.DataFrame({"x": [-1.0, 2.0], "n": [300, 100]})
    table = fit.indicators(census, weights="n", threshold=LINE, draws=200).loc["all"]
    latent = fit.predict(census, kind="response")
    normal = np.linspace(-8, 8, 160_001)
    y = INVERSES[left](latent[["mean"]].to_numpy() + latent[["sd"]].to_numpy() * normal)
    mass = np.outer([0.75, 0.25], special.softmax(-(normal**2) / 2))
    truth = {"mean": y, "poverty_rate": y < LINE, "poverty_gap": (1 - y / LINE).clip(0)}
    for name, values in truth.items():
        drawn = left.startswith(("cbrt", "log(90")) or ("0.3" in left and name != "poverty_rate")
        error = 0.25 * table.loc[name, "sd"] if drawn else 5e-5 * (1 if name == "poverty_rate" else 1e-2)
        assert table.loc[name, "mean"] == pytest.approx((mass * values).sum(), abs=error, rel=1e-7)
        assert abs(table.loc[name, "median"] - (mass * values).sum()) <= 0.6 * table.loc[name, "sd"] + 1e-4
    order = np.argsort(y.ravel(), kind="stable")
    median = y.ravel()[order][np.searchsorted(mass.ravel()[order].cumsum(), 0.5)]
    assert table.loc["median", "median"] == pytest.approx(median, abs=0.3 * table.loc["median", "sd"])


def test_a_standardised_outcome_is_the_same_model(incomes, cells):
    plain, scaled = (
        qm.fit(f"{left} ~ x", incomes).indicators(cells, by="g", weights="n", threshold=LINE, draws=50)
        for left in ("log(y)", "scale(log(y))")
    )
    exact = plain.index.isin(["mean", "poverty_rate", "poverty_gap"], level="indicator")
    np.testing.assert_allclose(scaled["mean"][exact], plain["mean"][exact], rtol=1e-6)


@pytest.mark.filterwarnings("ignore:The fitted data lack")
def test_against_a_plain_simulation(logged, cells):
    census = cells.replace({"g": {1: 99}})
    own = {"top": np.max, "total": lambda y, weights: y @ weights}
    table = logged.indicators(
        census, by="g", weights="n", threshold=LINE, functions=own, draws=3000, prob=0.8
    )
    assert table.index.names == ["g", "indicator"] and table.attrs["scale"] == "y"
    people = census.loc[census.index.repeat(census["n"])]
    y = np.exp(logged.sample_predictions(people, kind="response", draws=3000, seed=2).to_numpy())
    for area in (0, 99):
        some = y[:, people["g"] == area]
        draws = {
            "mean": some.mean(1),
            "median": np.median(some, 1),
            "gini": gini(some),
            "poverty_rate": (some < LINE).mean(1),
            "poverty_gap": (1 - some / LINE).clip(0).mean(1),
            "top": some.max(1),
            "total": some.sum(1),
        }
        assert list(table.loc[area].index) == list(draws)
        for name, values in draws.items():
            found, sd = table.loc[(area, name)], np.std(values)
            assert found[["mean", "sd"]].tolist() == pytest.approx([np.mean(values), sd], abs=0.1 * sd)
            assert np.mean(values < found["lower"] - 1e-6) < 0.125 > np.mean(values > found["upper"] + 1e-6)
    assert table.loc[(2, "gini")].tolist() == [0] * 5


@pytest.mark.parametrize("people", [700.5, 2e4])
def test_a_cell_of_many_people_is_lognormal_with_their_noise(people):
    """The parameters are all but known, so the sds are those of a sample of that size."""
    data = pd.DataFrame({"y": np.exp([2.0, 2, 2]), "x": [-1, 0, 1], "k": 1e12})
    data["y"] *= [1, 1 + 1e-9, 1]
    fit = known_sigma("log(y)", data, 0.5, frequencies="k")
    own = {"p90": lambda y: y[int(0.9 * len(y))]}
    table = fit.indicators({"x": [0]}, weights=[people], threshold=LINE, functions=own, draws=400).loc["all"]
    law = stats.lognorm(0.5, scale=np.exp(2))
    rate = law.cdf(LINE)
    truth = {
        "mean": (law.mean(), law.std()),
        "median": (law.median(), 0.5 / law.pdf(law.median())),
        "poverty_rate": (rate, np.sqrt(rate * (1 - rate))),
        "p90": (law.ppf(0.9), 0.3 / law.pdf(law.ppf(0.9))),
    }
    for name, (centre, spread) in truth.items():
        sd = spread / np.sqrt(people)
        assert table.loc[name, "median"] == pytest.approx(centre, abs=0.2 * sd + 3e-4 * centre)
        assert table.loc[name, "sd"] == pytest.approx(sd, rel=0.15)
    assert table.loc["gini", "mean"] == pytest.approx(special.erf(0.25), abs=1e-4 + 1 / people)


def test_fractions_of_people_in_many_cells(incomes):
    fit, x = known_sigma("y", incomes, 30.0), np.linspace(-1, 1, 500)
    with pytest.warns(qm.DataWarning, match="Gini coefficient is NaN"):
        found = fit.indicators({"x": x}, weights=np.full(500, 0.04)).loc[("all", "mean")]
    expected = fit.poststratify({"x": x}).loc["all"]
    assert found["mean"] == pytest.approx(expected["mean"])
    assert found["sd"] == pytest.approx(np.sqrt(expected["variance"] + 30**2 / 20), rel=0.1)


@settings(max_examples=3, deadline=None, derandomize=True, database=None)
@given(st.lists(st.integers(1, 6), min_size=6, max_size=6), st.randoms(use_true_random=False))
def test_counts_are_people_in_any_order_and_areas_stand_alone(logged, cells, counts, random):
    options = {"by": "g", "threshold": LINE, "draws": 20}
    table = logged.indicators(cells, weights=counts, **options)
    people = cells.drop(columns="n").loc[cells.index.repeat(counts)]
    people = people.sample(frac=1, random_state=random.randrange(100))
    pd.testing.assert_frame_equal(logged.indicators(people, **options), table, rtol=1e-5)
    alone = logged.indicators(people[people["g"] == 1], **options)
    np.testing.assert_allclose(alone.loc[1], table.loc[1], rtol=1e-5)


def test_little_memory_and_no_closed_forms_change_only_the_noise(logged, cells, monkeypatch):
    options = {"by": "g", "weights": "n", "threshold": LINE, "draws": 600}
    table = logged.indicators(cells, **options)
    monkeypatch.setattr(area_predictors, "_SLAB", 500)
    monkeypatch.setattr(closed_forms, "_MOST_GAUSSIANS", 1)
    gaps = (logged.indicators(cells, **options) - table)[["mean", "sd"]]
    assert gaps.abs().le(0.2 * table["sd"], axis=0).all(axis=None)


def test_an_outcome_far_from_zero_keeps_its_digits(incomes, cells):
    near, far = (
        known_sigma("y", incomes.assign(y=incomes["y"] + shift), 1.0, tol=1e-4)
        .indicators(cells, weights="n", threshold=LINE + shift, draws=50)
        .loc["all"]
        for shift in (0, 1e9)
    )
    np.testing.assert_allclose(far.loc["median", "upper"] - 1e9, near.loc["median", "upper"], atol=1e-4)
    np.testing.assert_allclose(far.loc["poverty_rate"], near.loc["poverty_rate"], atol=1e-5)


@pytest.mark.parametrize("role", ["weights", "se"])
def test_each_row_has_its_own_noise(role, incomes):
    fit = qm.fit("log(y) ~ x", incomes, **{role: "w"})
    census = pd.DataFrame({"x": 0.0, "w": [0.6, 1.2], "n": 1e6})
    table = fit.indicators(census, by="w", weights="n", draws=100)
    sds = census["w"] if role == "se" else fit.mean["sigma"] / np.sqrt(census["w"])
    np.testing.assert_allclose(table.xs("gini", level=1)["mean"], special.erf(sds / 2), rtol=0.015)
    with pytest.raises(qm.DataError, match="'w' in the census has the value 0"):
        fit.indicators(census.assign(w=0), weights="n")
    lacking = pytest.raises(qm.DataError, match="no residual sd") if role == "se" else None
    with lacking or pytest.warns(qm.DataWarning, match="each person has weight 1"):
        fit.indicators({"x": [0, 1]}, draws=20)


def test_a_negative_draw_under_a_root_is_the_lowest_outcome(incomes):
    fit = known_sigma("sqrt(y + 2)", incomes, 6.0)
    with pytest.warns(qm.DataWarning, match="nearest end"):
        table = fit.indicators({"x": np.zeros(200)}, functions={"least": min}, draws=20)
    assert table.loc[("all", "least"), ["lower", "upper"]].tolist() == [-2, -2]


@pytest.mark.filterwarnings("ignore:The fitted data lack")
def test_it_says_where_a_mean_does_not_exist(incomes):
    census = {"g": [0, 99], "x": [0, 0], "n": [50, 50]}
    options = {"by": "g", "weights": "n", "threshold": LINE, "draws": 50}
    priors = qm.Priors(sd=qm.HalfCauchy(1))
    few = qm.fit("log(y) ~ x + (1|g)", incomes[incomes["g"] < 3], priors=priors, tol=1e-3)
    with pytest.warns(qm.AccuracyWarning, match=r"do not exist for 1 area \(99\).*sd\(1\|g\)"):
        table = few.indicators(census, **options)
    assert list(table.stack().loc[np.isinf].index) == [
        (99, indicator, column) for indicator in ("mean", "median") for column in ("mean", "sd")
    ]

    many = qm.fit("log(y) ~ x", incomes, priors=qm.Priors(sigma=qm.HalfCauchy(1)))
    with pytest.warns(qm.AccuracyWarning, match="Strictly"):
        assert np.isfinite(many.indicators(census, **options)).all(axis=None)

    inverse = qm.fit("1 / sqrt(y) ~ x", incomes)
    with pytest.warns(qm.AccuracyWarning, match="negative power"):
        table = inverse.indicators(census, **options).loc[0]
    assert table.loc["mean", "mean"] == np.inf
    assert table.loc["median", "median"] == pytest.approx(inverse.mean["Intercept"] ** -2, rel=0.04)


@pytest.mark.parametrize(
    ("left", "reason"),
    [
        ("log(y / w)", "combines the columns"),
        ("asinh(y)", "not one log or power"),
        ("log(log(y + 2))", "not one log or power"),
        ("1 / (y - 9)", "not one log or power"),
        ("log2(y)", "inverse of your function log2"),
    ],
)
def test_other_left_sides_are_refused(left, reason, incomes):
    fit = qm.fit(f"{left} ~ x", incomes, context={"log2": lambda y: y})
    with pytest.raises(qm.FormulaError, match=reason):
        fit.indicators(incomes)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"threshold": 0}, "above zero"),
        ({"threshold": "9"}, "above zero"),
        ({"functions": [np.max]}, "dict of functions"),
        ({"functions": {"gini": gini}}, "built-in"),
        ({"functions": {"all": np.sort}}, "one number"),
        ({"functions": {"sum": np.sum}, "weights": 1e5}, "take their weights"),
        ({"functions": {"top": np.max}, "weights": 1e5}, "use a quantile"),
        ({"weights": 1 / 6}, "look like shares"),
        ({"draws": 3}, "too few"),
    ],
)
def test_bad_arguments(options, message, logged, cells):
    with pytest.raises(qm.QuadmixError, match=message):
        logged.indicators(cells, **{"weights": "n", "draws": 20} | options)


def test_other_families_and_a_line_on_the_wrong_scale(logged, incomes, cells):
    with pytest.raises(qm.QuadmixError, match="continuous outcome"):
        qm.fit("I(y < 9) ~ x", incomes, family="binomial").indicators(cells)
    with pytest.warns(qm.DataWarning, match="Give the line on that scale"):
        logged.indicators(cells, weights="n", threshold=np.log(incomes["y"].min()) + 0.1, draws=20)


def test_a_saved_fit_gives_the_same(incomes, cells, tmp_path):
    fit = qm.fit("scale(sqrt(y)) ~ x", incomes)
    fit.save(tmp_path / "fit.qmx")
    first, second = (f.indicators(cells, weights="n", draws=50) for f in (fit, qm.load(tmp_path / "fit.qmx")))
    pd.testing.assert_frame_equal(first, second, rtol=1e-5)


def test_compare_adds_the_jacobians(incomes):
    data = incomes.assign(k=np.arange(300) % 3 + 1)
    y, k = data["y"], data["k"]
    slopes = {
        "y": 1 + 0 * y,
        "log10(y + 1)": 1 / (y + 1) / np.log(10),
        "sqrt(y)": 0.5 / np.sqrt(y),
        "(y^-0.2 - 1) / -0.2": y**-1.2,
        "1 / y": y**-2.0,
    }
    fits = {
        left: qm.fit(f"{left} ~ x", data.sample(frac=1, random_state=len(left)), frequencies="k")
        for left in slopes
    }
    table = qm.compare(fits)
    scores = {left: fit.loo().pointwise + np.log(slopes[left]) for left, fit in fits.items()}
    evidence = {left: fit.log_marginal_likelihood + k @ np.log(slopes[left]) for left, fit in fits.items()}
    best = table.index[0]
    assert best == "log10(y + 1)" and table.attrs["scale"] == "y"
    for left, row in table.iterrows():
        sds = [np.repeat(v, k).std() * np.sqrt(k.sum()) for v in (scores[left], scores[left] - scores[best])]
        assert row[["elpd", "se", "se_diff", "log_bayes_factor"]].tolist() == pytest.approx(
            [k @ scores[left], *sds, evidence[left] - evidence[best]]
        )


def test_compare_ties_one_model_in_two_spellings(incomes):
    table = qm.compare({left: qm.fit(f"{left} ~ x", incomes) for left in ("log(y)", "scale(log2(y / 7))")})
    np.testing.assert_allclose(table[["elpd_diff", "se_diff", "log_bayes_factor"]], 0, atol=1e-5)


def test_compare_still_refuses(incomes):
    data = incomes.assign(logged=np.log(incomes["y"]), y=incomes["y"].mask(incomes.index == 0, 0))
    plain = qm.fit("y ~ x", data)
    for left in ("logged", "log(w)", "log(y + w)"):
        with pytest.raises(qm.DataError, match="different outcomes"):
            qm.compare({"a": plain, "b": qm.fit(f"{left} ~ x", data)})
    for left in ("sqrt(y)", "(y^0.3 - 1) / 0.3"):
        with pytest.raises(qm.DataError, match="infinite slope at the outcome 0"):
            qm.compare({"a": plain, "b": qm.fit(f"{left} ~ x", data)})


def test_an_area_column_called_indicator_keeps_its_name():
    fit = qm.fit("y ~ 1", {"y": np.arange(10.0, 30)})
    table = fit.indicators({"indicator": ["a", "a"]}, by="indicator", draws=20)
    assert table.index.names == ["indicator", "indicator_"]
