"""s(x) on simulated data: against the dense reference, and through its invariances."""

import numpy as np
import pandas as pd
import pytest
from agreement import simulated, with_ones
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from reference import Group, gaussian, indicators
from reference.splines import curve_root
from scipy import linalg, stats

import quadmix as qm
from quadmix.design.build import build
from quadmix.design.repeated_rows import distinct_rows

pytestmark = pytest.mark.filterwarnings("error::quadmix.QuadmixWarning")

VALUES = np.array([0.0, 0.5, 1.5, 2.0, 3.0, 4.5])
ROOT, PLACE = curve_root(VALUES), np.arange(120) // 3 % 6
DATA = simulated(rows=120, levels=4).assign(
    z=lambda d: d.x, x=VALUES[PLACE], f=lambda d: d.h.map("abc".__getitem__)
)
DATA = DATA.assign(y=DATA.y + np.sin(2 * DATA.x))
DATA = DATA.assign(yes=DATA.y > 1, events=np.rint(np.exp(DATA.y / 2)), rank=np.digitize(DATA.y, [0.5, 2]))
HALF, KNOWN = stats.halfnorm(), qm.Priors(sd=qm.Fixed(0.8))


def gap(table, other):
    return np.abs((table - other)[["mean", "sd"]].div(other["sd"], axis=0)).max().max()


@pytest.mark.parametrize("terms", ["s(x)", "s(x) + (1|g)", "s(x, by=f)"])
def test_against_the_dense_reference(terms):
    X, Z = with_ones(DATA.x), [ROOT[PLACE]] + [indicators(DATA.g)] * ("g" in terms)
    if "by" in terms:
        F = indicators(DATA.f)
        X = with_ones(F[:, 1], F[:, 2], F * DATA[["x"]].to_numpy())
        Z = [linalg.block_diag(ROOT, ROOT, ROOT)[6 * DATA.h + PLACE]]
    truth = gaussian(DATA.y, X, [Group(own, HALF) for own in Z], fixed=(0, 2), sigma=0.9)
    priors = qm.Priors(
        intercept=qm.Normal(0, 2), fixed=qm.Normal(0, 2), sd=qm.HalfNormal(1), sigma=qm.Fixed(0.9)
    )
    fit, rows = qm.fit(f"y ~ {terms}", DATA, priors=priors), np.hstack([X, *Z])[:18]
    assert_allclose(fit.predict(DATA[:18])[["mean", "sd"]].T, truth.moments(rows), atol=1e-8)
    found = fit.scales().loc[f"sd({terms.split(' +')[0]})"]
    assert_allclose(found[["mean", "sd"]], [truth.scale_mean[0], truth.scale_sd[0]], atol=1e-8)
    assert fit.log_marginal_likelihood == pytest.approx(truth.log_marginal_likelihood, abs=1e-6)
    rows[:, X.shape[1] + Z[0].shape[1] :] = 0
    assert_allclose(
        fit.predict(DATA[["x", "f"]][:18], groups=False)["mean"], truth.moments(rows)[0], atol=1e-8
    )


@pytest.mark.parametrize(
    ("outcome", "family"),
    [("yes", "binomial"), ("events", "negative-binomial"), ("rank", "ordinal"), ("f", "categorical")],
)
def test_every_family_agrees_with_the_same_prior_as_a_structure(outcome, family):
    covariance = ROOT @ ROOT.T + 1e-10 * np.eye(6)
    size = np.exp(np.log(np.diag(covariance)).mean() / 2)
    fit = qm.fit(f"{outcome} ~ s(x)", DATA, family=family, priors=KNOWN)
    same = qm.fit(
        f"{outcome} ~ x + (1|x)",
        DATA,
        family=family,
        priors=qm.Priors(sd=qm.Fixed(0.8 * size)),
        structure={"1|x": qm.Covariance(pd.DataFrame(covariance, VALUES, VALUES))},
    )
    assert gap(fit.predict(DATA[:6:3]), same.predict(DATA[:6:3])) < 0.06
    assert fit.log_marginal_likelihood == pytest.approx(same.log_marginal_likelihood, abs=1e-2)
    assert fit.loo().elpd == pytest.approx(same.loo().elpd, abs=0.05)


def test_the_squared_coefficients_are_the_integral_of_the_squared_second_derivative():
    x = np.linspace(2, 5, 3001)
    curves = qm.design_matrices("y ~ s(x, k=7)", {"y": x, "x": x}).groups["s(x)"].toarray()
    bends = np.diff(curves, 2, axis=0)
    assert_allclose(bends.T @ bends / (bends[:, 0] @ bends[:, 0]), np.eye(5), atol=1e-4)
    assert (curves**2).sum(axis=1).mean() == pytest.approx(1, abs=0.02)


@settings(max_examples=5, deadline=None, derandomize=True)
@given(
    st.sampled_from(["s(z)", "0 + s(z)", "s(z, k=5, by=f)"]),
    st.floats(-1e4, 1e4),
    st.sampled_from([1e-4, -3.0, 1e5]),
)
def test_units_and_origin_change_no_prediction(terms, shift, factor):
    moved = DATA.assign(z=(DATA.z + shift) * factor, y=DATA.y * 100)
    tables = [qm.fit(f"y ~ {terms}", d, tol=1e-4).predict(d[:4]) for d in (DATA, moved)]
    assert gap(tables[1] / 100, tables[0]) < 2e-4


@pytest.mark.parametrize(
    ("terms", "fixed"),
    [
        ("x + s(x, k=4)", ["x"]),
        ("x + s(x) + s(x, by=yes) + (1|yes)", ["center(x)", "yes:center(x)"]),
        ("scale(x) + s(x)", ["scale(x)"]),
        ("s(x) + s(x, by=I(z > 0))", ["x", "I(z > 0)", "I(z > 0):x"]),
        ("s(x, by=C(h)) + (1|h)", ["C(h)[0]:center(x)", "C(h)[1]:center(x)", "C(h)[2]:center(x)"]),
    ],
)
def test_the_line_joins_the_fixed_terms_once(terms, fixed):
    assert list(qm.design_matrices(f"y ~ {terms}", DATA).fixed.columns) == ["Intercept", *fixed]


def test_equal_rows_merge_into_cells():
    assert len(distinct_rows(build("y ~ s(x) + s(x, by=f)", DATA).rows)[0]) == 18


def test_a_smooth_is_no_group():
    fit = qm.fit("y ~ s(x)", DATA, tol=1e-3)
    assert "Groups" not in str(fit) and "sd(s(x))" in str(fit)
    assert_allclose(*fit.r2().to_numpy())
    with pytest.raises(qm.QuadmixError, match="no grouping factor"):
        fit.ranef()


def test_far_outside_the_data_it_is_straight_and_warns():
    fit = qm.fit("y ~ s(x, by=f)", DATA[(DATA.f != "a") | (DATA.x < 2.5)], tol=1e-3)
    fit.predict({"x": [-0.3, 4.8], "f": ["a", "b"]})
    with pytest.warns(qm.DataWarning, match="reaches 9, and the fit saw 0 to 4.5"):
        means = fit.predict({"x": [5, 7, 9], "f": ["b"] * 3})["mean"]
    assert means[1] == pytest.approx((means[0] + means[2]) / 2)
    with pytest.warns(qm.DataWarning, match="saw 0 to 2 for 'a'"):
        fit.poststratify({"x": [4.5], "f": ["a"]})


@pytest.mark.parametrize(("outcome", "family"), [("y", "gaussian"), ("yes", "binomial")])
def test_on_dask_and_saved(outcome, family, tmp_path):
    frame = pytest.importorskip("dask.dataframe").from_pandas(DATA.sort_values("f"), npartitions=3)
    formula, options = f"{outcome} ~ s(z, k=4) + s(x, k=3, by=f)", {"family": family, "priors": KNOWN}
    qm.fit(formula, frame, **options).save(tmp_path / "fit")
    assert (
        gap(qm.load(tmp_path / "fit").predict(DATA[:4]), qm.fit(formula, DATA, **options).predict(DATA[:4]))
        < 0.01
    )


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("s(x, z)", "no surfaces"),
        ("s(x, bs='cc')", r"cc\(x"),
        ("s(x, k=2)", "from 3 to 100"),
        ("s(x, k=7)", "k=6 or less"),
        ("s(yes)", "3 distinct values"),
        ("s(f)", "must hold numbers"),
        ("s(x, by=h)", r"by=C\(h\)"),
        ("s(x, by='f')", "without quotes"),
        ("s(x)*f", r"s\(x, by=f\)"),
        ("s(x) + s(x, k=4)", "twice"),
        ("(s(x)|g)", r"s\(x, by=g\)"),
        ("s(where(z > 1, 1e8, z))", "crowd"),
    ],
)
def test_refusals(terms, message):
    with pytest.raises(qm.QuadmixError, match=message):
        qm.design_matrices(f"y ~ {terms}", DATA)


def test_a_function_of_the_users_keeps_its_name():
    design = qm.design_matrices("y ~ s(x) + (1|mm(g, h))", DATA, context={"s": np.sqrt, "mm": np.add})
    assert_allclose(design.fixed["s(x)"], np.sqrt(DATA.x))
    assert_allclose(design.codes["mm(g, h)"], DATA.g + DATA.h)


def noisy(curve, rows=2000):
    rng = np.random.default_rng(0)
    x = rng.integers(0, 40, rows) / 39
    return pd.DataFrame({"x": x, "y": curve(x) + 0.2 * rng.standard_normal(rows)})


def test_a_basis_that_is_too_small_is_pointed_out_and_the_remedy_works():
    data = noisy(lambda x: np.sin(8 * np.pi * x))
    with pytest.warns(qm.DataWarning, match=r"s\(x\) uses .* of its k=10 degrees.*k=20 or more"):
        small = qm.fit("y ~ s(x)", data, tol=0.01)
    x = np.arange(40) / 39
    tables = [fit.predict({"x": x}) for fit in (small, qm.fit("y ~ s(x, k=20)", data, tol=0.01))]
    before, after = (((table["mean"] - np.sin(8 * np.pi * x)) / table["sd"]).std() for table in tables)
    assert before > 3 and after < 1.3  # errors in posterior sds


@pytest.mark.parametrize("curve", [lambda x: 9 * x**2, lambda x: np.sin(4 * np.pi * x), lambda x: x])
def test_an_ordinary_curve_gives_no_warning_however_well_it_is_measured(curve):
    fit = qm.fit("y ~ s(x)", noisy(curve, 50_000), tol=0.01)
    assert fit._record.warnings == ()
