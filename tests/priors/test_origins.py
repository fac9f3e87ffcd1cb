"""Default priors depend neither on where a predictor's zero lies nor on the units of the weights."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import quadmix as qm

pytestmark = pytest.mark.filterwarnings("error::quadmix.QuadmixWarning")


def simulated(rows=240):
    rng = np.random.default_rng(3)
    x, z, w = rng.normal(size=(3, rows))
    f, g = rng.choice(list("pqr"), rows), np.arange(rows) % 12
    y = x * (1 + 0.5 * z + 0.3 * x - (f == "q")) + rng.normal(size=12)[g] + rng.normal(size=rows)
    yes = rng.random(rows) < 1 / (1 + np.exp(-y / 3))
    return pd.DataFrame({"y": y, "yes": yes, "x": x, "z": z, "w": w, "f": f, "g": g, "flag": w > 0.3})


DATA = simulated()


def moved(shift):
    return DATA.assign(x=DATA.x + shift, z=DATA.z - shift / 3)


def gap(fit, data, other, other_data=DATA):
    """The largest difference in a prediction's mean or sd, in sds."""
    found, expected = (
        own.predict(rows.iloc[:12])[["mean", "sd"]] for own, rows in [(fit, data), (other, other_data)]
    )
    return (found - expected).abs().div(expected["sd"], axis=0).max().max()


@pytest.mark.parametrize(
    "terms",
    [
        "x*f",
        "x*z*f",
        "f/x",
        "0 + f + f:x",
        "0 + f + x*z",
        "flag/x",
        "I(w > 0)*x",
        "x + flag + I(x*flag)",
        "x + I(w > 0) + I(x*(w > 0))",
        "C(f, contr.sum)*x",
        "w + w:x",
        "x + z + I(x*z)",
        "I(x - 3) + I(x**2 / 10)",
        "poly(x, 2, raw=True)*f",
        "poly(w, 2)*x",
    ],
)
def test_moving_an_origin_changes_no_prediction(terms):
    near = qm.fit(f"y ~ {terms} + (1|g)", DATA)
    for shift, error in [(30, 1e-7), (2000, 1e-6), (1e6, 2e-3)]:
        assert gap(qm.fit(f"y ~ {terms} + (1|g)", moved(shift)), moved(shift), near) < error


@pytest.mark.parametrize("terms", ["x*f", "x + I(x**2) + I(x**3)", "x*z"])
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_the_defaults_are_those_of_the_centred_columns(terms, family, tmp_path):
    outcome, data = "y" if family == "gaussian" else "yes", moved(2000)
    centred = DATA.assign(x=DATA.x - DATA.x.mean(), z=DATA.z - DATA.z.mean())
    columns = qm.design_matrices(f"y ~ {terms}", centred).fixed.iloc[:, 1:]
    centred[names := [f"c{j}" for j in range(columns.shape[1])]] = columns.to_numpy()
    expected = qm.fit(f"{outcome} ~ {' + '.join(names)} + (1|g)", centred, family=family)
    qm.fit(f"{outcome} ~ {terms} + (1|g)", data, family=family).save(tmp_path / "a.qmx")
    fit = qm.load(tmp_path / "a.qmx")
    assert gap(fit, data, expected, centred) < 1e-4
    assert "!" not in str(fit.summary())


def test_an_interaction_with_a_calendar_year_is_near_least_squares():
    columns = qm.design_matrices("y ~ x*f", DATA).fixed
    expected = np.linalg.lstsq(columns, DATA.y, rcond=None)[0][-2:]
    found = qm.fit("y ~ x*f", moved(2000)).fixef().iloc[-2:]
    assert (np.abs(found["mean"] - expected) < 0.02 * found["sd"]).all()


@pytest.mark.parametrize("shift", [0, 2000])
def test_dask_and_matrices_give_the_same_model(shift):
    formula, data = "y ~ x*f + z + I(z**2) + x:z + rare*x + (1|g)", moved(shift)
    data["rare"] = data.index % 40 == 1
    expected, design = qm.fit(formula, data), qm.design_matrices(formula, data)
    on_dask = qm.fit(formula, dd.from_pandas(data, npartitions=3))
    on_matrices = qm.fit_matrices(design.y, design.groups, fixed=design.fixed)
    for fit in (on_dask, on_matrices):
        assert (np.abs(fit.fixef() - expected.fixef())["mean"] < 1e-6 * expected.fixef()["sd"]).all()


@pytest.mark.parametrize(
    "priors",
    [
        qm.Priors(fixed={"x:z": qm.Normal(0, 0.1)}),
        qm.Priors(intercept=qm.Flat(), sd=qm.Exponential(1)),
        qm.Priors(fixed=qm.Flat()),
    ],
)
def test_the_remaining_defaults_hold_beside_given_priors(priors):
    near, far = (qm.fit("y ~ x*z + (1|g)", data, priors=priors) for data in (DATA, moved(2000)))
    assert gap(far, moved(2000), near) < 1e-6


def test_the_priors_in_force_pass_to_another_fit():
    data = moved(2000)
    fit = qm.fit("y ~ x*z*f + (1|g)", data)
    assert repr(fit.priors["x"]).endswith("at the predictors' means")
    assert gap(qm.fit("y ~ x*z*f + (1|g)", data, priors=fit.priors), data, fit, data) < 1e-6
    assert qm.fit("y ~ x*z*f + (1|g)", data[:100], priors=fit.priors).priors == fit.priors
    with pytest.raises(qm.PriorError, match="comes from another fit"):
        qm.fit("y ~ x + z", data, priors=qm.Priors(fixed={"x": fit.priors["x"]}))


@pytest.mark.parametrize("shift", [0, 2000])
def test_counts_are_the_rows_that_they_stand_for(shift):
    data = moved(shift).assign(n=1 + DATA.g % 3)
    expected = qm.fit("y ~ x*z", data.loc[data.index.repeat(data.n)])
    assert gap(qm.fit("y ~ x*z", data, frequencies="n"), data, expected, data) < 1e-6


@pytest.mark.parametrize(
    "terms", ["x + (x||g)", "x + (0 + x|g)", "x + (x|g)", "x*flag + (0 + x:w|g)", "x:f", "I(x**2)", "x + x:w"]
)
def test_a_model_that_depends_on_a_far_zero_says_so(terms):
    qm.fit(f"y ~ {terms}", DATA, tol=0.05)
    with pytest.warns(qm.DataWarning) as caught:
        qm.fit(f"y ~ {terms}", moved(8), tol=0.05)
    assert sum("center(x)" in str(own.message) for own in caught) == 1


def test_correlated_slopes_that_the_data_settle_are_quiet_and_stay_in_place():
    rng = np.random.default_rng(0)
    g, x = np.repeat(np.arange(1500), 8), rng.normal(size=12_000)
    near = pd.DataFrame({"g": g, "x": x, "y": rng.normal(size=12_000) + rng.normal(size=1500)[g]})
    near["y"] += x * rng.normal(size=1500)[g]
    far = near.assign(x=x + 5)
    assert gap(qm.fit("y ~ x + (x|g)", far), far, qm.fit("y ~ x + (x|g)", near), near) < 0.1


def test_digits_are_not_lost_in_silence():
    with pytest.warns(qm.AccuracyWarning, match=r"center\(\)"):
        fit = qm.fit("y ~ x + I(x**2)", moved(1e7))
    assert gap(fit, moved(1e7), qm.fit("y ~ x + I(x**2)", DATA)) < fit.error
    with pytest.raises(qm.DataError, match=r"rounding.*center\(\)"):
        qm.fit("y ~ x + I(x**2) + I(x**3)", moved(1e6))


@pytest.mark.parametrize("shift", [5, 2000])
def test_a_square_of_two_values_is_still_collinear(shift):
    with pytest.warns(qm.DataWarning, match="collinear"):
        fit = qm.fit("y ~ x + I(x**2)", DATA.assign(x=shift + DATA.g % 2))
    assert fit.predict({"x": [shift]})["mean"].item() == pytest.approx(DATA.y[::2].mean(), abs=0.01)


def test_the_intervals_of_independent_slopes_far_from_zero_match_draws():
    with pytest.warns(qm.DataWarning, match="center"):
        fit = qm.fit("y ~ x + (x||g)", moved(2000))
    scales, draws = fit.scales(), fit.sample(4000, seed=0)
    for name in ("sd(1|g)", "sd(x|g)"):
        below = [(draws[name] < scales.loc[name, end]).mean() for end in ("lower", "median", "upper")]
        assert below == pytest.approx([0.025, 0.5, 0.975], abs=0.02)


@pytest.mark.parametrize("unit", [1e-9, 30, 1e12])
@pytest.mark.parametrize("way", ["frame", "frequencies", "slopes", "dask", "matrices"])
def test_the_units_of_weights_change_only_sigma(way, unit):
    def fitted(unit):
        data = DATA[:36].assign(weight=unit * np.exp(DATA.w), n=1 + DATA.g % 3)
        if way == "matrices":
            design = qm.design_matrices("y ~ x + (1|g)", data)
            return qm.fit_matrices(design.y, design.groups, fixed=design.fixed, weights=data.weight)
        return qm.fit(
            "y ~ x + (x|g)" if way == "slopes" else "y ~ x + (1|g)",
            dd.from_pandas(data, npartitions=2) if way == "dask" else data,
            weights="weight",
            frequencies="n" if way in ("frequencies", "dask") else None,
        )

    found, expected = fitted(unit), fitted(1)
    sizes = np.where(expected.mean.index == "sigma", unit**0.5, 1)
    np.testing.assert_allclose((found.mean / sizes - expected.mean) / expected.sd, 0, atol=1e-6)
    np.testing.assert_allclose(found.sd / sizes, expected.sd, rtol=1e-6)
