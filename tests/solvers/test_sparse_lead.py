"""The sparse solver against the dense reference, closed forms and the dense paths, on simulated data."""

import dask.dataframe
import numpy as np
import pandas as pd
import pytest
from agreement import assert_agrees, assert_same, simulated, with_ones
from reference import Group, gaussian, indicators
from scipy import special, stats

import quadmix as qm
from quadmix.fitting import problem
from quadmix.integration import choice
from quadmix.integration.quadrature.stand_in_grid import StandInGrid
from quadmix.priors.structures import bases, intrinsic, on_levels
from quadmix.solvers import paths

pytestmark = pytest.mark.filterwarnings("ignore::quadmix.errors.DataWarning")
HALF = stats.halfnorm()
PRIORS = qm.Priors(
    intercept=qm.Normal(0, 2), fixed=qm.Normal(0, 2), sd=qm.HalfNormal(1), sigma=qm.HalfNormal(1)
)
DATA = simulated(rows=90, levels=9).assign(half=lambda d: np.resize([-0.5, 0.5], len(d)))
DATA = DATA.assign(yes=DATA.y > DATA.y.median(), count=np.round(np.exp(DATA.y / 2)))
PIECES = [(0, 1), (1, 2), (2, 3), (0, 2), (3, 4), (5, 6), (6, 7)]


@pytest.fixture
def sparse_fit(monkeypatch):
    """Fits by the sparse solver at any size, with walks as precisions and constraints for every piece."""

    def fit(*arguments, **options):
        monkeypatch.setattr(paths, "_FEW_COLUMNS", -1)
        monkeypatch.setattr(paths, "_SHARING_COLUMNS", 0)
        monkeypatch.setattr(problem, "_SMALL_STRUCTURE", 0)
        monkeypatch.setattr(on_levels, "_SHORT_WALK", 0)
        monkeypatch.setattr(intrinsic, "_SMALL_PIECE", 1)
        found = qm.fit(*arguments, method="multi-group", **options)
        path = found._record.posterior.layout.path
        assert path.sparse and not path.rest
        return found

    return fit


def test_against_the_reference(sparse_fit):
    data = simulated(levels=4)
    groups = [Group(indicators(data[name]), HALF) for name in "gh"]
    expected = gaussian(data.y, with_ones(data.x), groups, fixed=(0, 2), sigma=HALF, weights=data.w, tol=1e-6)
    fit = sparse_fit("y ~ x + (1|g) + (1|h)", data, priors=PRIORS, weights="w", tol=1e-6)
    assert_agrees(fit, expected, 1e-6, 1e-4)
    assert fit.log_marginal_likelihood == pytest.approx(expected.log_marginal_likelihood, abs=1e-5)


MODELS = [
    ("y ~ x + (1|g/h)", {}),
    ("y ~ x + (x|g) + (1|h)", {"priors": qm.Priors(sigma=qm.Fixed(0.8), sd={"1|h": qm.Fixed(0.5)})}),
    ("y ~ x + (1|g) + (1|h)", {"structure": {"1|g": qm.ICAR(PIECES)}}),
    ("y ~ x + (1|g)", {"structure": {"1|g": qm.RandomWalk()}}),
    ("y ~ x + (0 + x|g)", {"structure": {"x|g": qm.RandomWalk(order=2)}}),
    ("yes ~ x + (1|g) + (1|h)", {"family": "binomial", "structure": {"1|g": qm.ICAR(PIECES)}}),
    ("count ~ x + (1|g) + (1|h)", {"family": "poisson"}),
]


@pytest.mark.parametrize(("formula", "options"), MODELS)
@pytest.mark.filterwarnings("ignore::quadmix.errors.AccuracyWarning")
def test_every_member_agrees_with_the_dense_path(formula, options, sparse_fit, tmp_path):
    new, tol = DATA[::7].assign(h=lambda d: d.h[::-1].to_numpy()), 0.02 if "family" in options else 1e-4
    dense = qm.fit(formula, DATA, tol=tol, **options)
    fit = sparse_fit(formula, DATA, tol=tol, **options)
    fit.save(tmp_path / "fit.qmx")
    assert fit.log_marginal_likelihood == pytest.approx(dense.log_marginal_likelihood, abs=10 * tol)
    members = [
        lambda f: f.table().iloc[:, :2],
        lambda f: f.predict(new),
        lambda f: f.poststratify(DATA, by="h", weights="w").iloc[:, :5],
    ]
    for found in (fit, qm.load(tmp_path / "fit.qmx")):
        for member in members:
            expected = member(dense)
            gaps = (member(found) - expected).abs().div(expected["sd"], axis=0)
            assert gaps.max().max() < 5 * tol
    np.testing.assert_allclose(fit.cov(), dense.cov(), atol=tol)
    for group in (None, "g"):
        assert fit.loo(group).elpd == pytest.approx(dense.loo(group).elpd, abs=max(0.01, 10 * tol))
    draws, names = fit.sample(1500, seed=1), dense.cov().index
    errors = (draws[names].cov() - dense.cov()) / np.outer(dense.sd[names], dense.sd[names])
    assert errors.abs().max().max() < 0.3  # heavy tails, and the largest of hundreds of sampling errors


def test_columns_that_the_lead_explains_fully(monkeypatch):
    """Far out in the scans nothing is left of the intercept, or of a factor that the lead is nested in."""
    data = balanced_nest(12, 4, 4)
    expected = qm.fit("y ~ (1|school) + (1|room)", data, tol=1e-6)
    monkeypatch.setattr(paths, "_FEW_COLUMNS", -1)
    assert_same(expected, qm.fit("y ~ (1|school) + (1|room)", data, tol=1e-6, method="multi-group"), 2e-6)


def test_dask_gives_the_same(sparse_fit, tmp_path):
    options = {"structure": {"1|g": qm.ICAR(PIECES)}, "weights": "w", "tol": 1e-5}
    expected = qm.fit("y ~ x + (1|g) + (1|h)", DATA, **options)
    fit = sparse_fit("y ~ x + (1|g) + (1|h)", dask.dataframe.from_pandas(DATA, npartitions=3), **options)
    assert_same(expected, fit, 2e-5)
    fit.save(tmp_path / "fit.qmx")
    np.testing.assert_allclose(qm.load(tmp_path / "fit.qmx").predict(DATA), expected.predict(DATA), atol=1e-3)


@pytest.mark.parametrize("terms", ["(half||g)", "(1|g) + (0 + half|h)"])
def test_a_balanced_slope_stays_linked_to_the_intercepts(terms, sparse_fit):
    """Their cross-products cancel over the rows, but not under the sites. Large counts are Gaussian."""
    cells = pd.MultiIndex.from_product([range(5), range(4), [-0.5, 0.5]], names=["g", "h", "half"])
    data, rng = cells.to_frame(index=False).assign(n=100_000), np.random.default_rng(0)
    data["y"] = rng.binomial(data.n, special.expit(2 * data.half + rng.normal(0, 0.7, 5)[data.g]))
    share, priors = (
        data.y / data.n,
        qm.Priors(intercept=qm.Normal(0, 2), fixed=qm.Normal(0, 2), sd=qm.HalfNormal(1)),
    )
    logits = data.assign(y=special.logit(share), se=(data.n * share * (1 - share)) ** -0.5)
    expected = qm.fit(f"y ~ half + {terms}", logits, se="se", priors=priors, tol=1e-3)
    fit = sparse_fit(f"y ~ half + {terms}", data, family="binomial", trials="n", priors=priors)
    assert_same(expected, fit, 0.05)


def balanced_nest(schools=900, rooms=3, pupils=4):
    rng, room = np.random.default_rng(0), np.repeat(np.arange(schools * rooms), pupils)
    y = rng.normal(0, 0.6, schools)[room // rooms] + rng.normal(0, 0.5, schools * rooms)[room]
    return pd.DataFrame({"y": y + rng.standard_normal(len(room)), "room": room, "school": room // rooms})


def test_an_interpolated_lead_against_the_analysis_of_variance():
    """With balanced nesting and a flat intercept, the likelihood of the scales is three chi-squares."""
    data = balanced_nest()
    fit = qm.fit(
        "y ~ (1|school) + (1|room)", data, priors=qm.Priors(intercept=qm.Flat(), sd=HALF, sigma=HALF)
    )
    assert isinstance(fit._record.posterior.rule, StandInGrid)
    names, y = ["sd(1|school)", "sd(1|room)", "sigma"], data.y.to_numpy().reshape(900, 3, 4)
    school, room, sigma = np.meshgrid(*(fit.mean[n] + fit.sd[n] * np.linspace(-9, 9, 61) for n in names))
    rooms, schools = y.mean(axis=2, keepdims=True), y.mean(axis=(1, 2), keepdims=True)
    within, among = sigma**2 + 4 * room**2, sigma**2 + 4 * room**2 + 12 * school**2
    strata = [(y - rooms, 8100, sigma**2), (2 * (rooms - schools), 1800, within)]
    strata.append((12**0.5 * (schools - y.mean()), 899, among))
    logs = -(school**2 + room**2 + sigma**2) - sum(n * np.log(v) + (r**2).sum() / v for r, n, v in strata)
    weights = special.softmax(logs / 2)
    # A school's effect is its mean, less the intercept, times this.
    shrinkage, gap = 12 * school**2 / among, schools[0, 0, 0] - y.mean()
    spread = school**2 * (1 - shrinkage) + shrinkage**2 * among / y.size
    quantities = [(school, 0), (room, 0), (sigma, 0), (shrinkage * gap, spread)]
    for name, (values, variance) in zip([*names, "1|school[0]"], quantities, strict=True):
        mean = (weights * values).sum()
        sd = np.sqrt((weights * ((values - mean) ** 2 + variance)).sum())
        assert max(abs(fit.mean[name] - mean), abs(fit.sd[name] - sd)) / sd <= fit.error <= 1e-8


def test_a_corrected_sketch_agrees_with_sites_at_every_node(monkeypatch):
    rng = np.random.default_rng(0)
    data = balanced_nest(150, 3, 8).assign(x=lambda d: rng.standard_normal(len(d)))
    data["y"] = data.y + data.x > 0
    monkeypatch.setattr("quadmix.integration.quadrature.stand_in_grid._WORTH_COMPRESSING", 0)
    fit = qm.fit("y ~ x + (1|school) + (1|room)", data, family="binomial")
    monkeypatch.setattr(choice, "_WORTH_SAVING", np.inf)
    full = qm.fit("y ~ x + (1|school) + (1|room)", data, family="binomial")
    assert len(fit._record.posterior.rule.nodes) < len(full._record.posterior.rule.nodes) / 1.5
    assert_same(full, fit, 0.02)
    assert (fit.table() - full.table()).abs().div(full.sd, axis=0).max().max() < 0.08


@pytest.mark.filterwarnings("ignore::quadmix.errors.AccuracyWarning")
@pytest.mark.parametrize("forced", [False, True])
@pytest.mark.parametrize("least_gap", [0.3, 0.01, 1e-5])
def test_an_uneven_second_order_walk_is_exact_or_says_how_far_off(least_gap, forced, monkeypatch):
    rng = np.random.default_rng(0)
    t = np.cumsum(least_gap ** rng.random(720))
    y, root = np.sin(12 * t / t[-1]) + 0.5 * rng.standard_normal(720), bases.of_random_walk(t, 2)
    if forced:  # as beyond the limit of a dense basis
        monkeypatch.setattr(on_levels, "_ROUGH_WALK", np.inf)
    priors = qm.Priors(intercept=qm.Normal(0, 1), sd=qm.Fixed(1.0), sigma=qm.Fixed(0.5))
    fit = qm.fit("y ~ (1|t)", {"y": y, "t": t}, priors=priors, structure={"1|t": qm.RandomWalk(2)})
    prior = 1 + root @ root.T
    gain, found = np.linalg.solve(prior + 0.25 * np.eye(720), prior), fit.predict()
    sd = np.sqrt(0.25 * np.diag(gain))
    error = np.abs([(found["mean"] - y @ gain) / sd, found["sd"] / sd - 1]).max()
    assert error < (max(2 * fit.error, 1e-8) if forced else 1e-8)


@pytest.mark.filterwarnings("ignore::quadmix.errors.AccuracyWarning")
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_reversing_time_mirrors_a_very_long_walk(family):
    rng, t = np.random.default_rng(0), np.arange(20_000)
    y = np.sin(t / 2000) + rng.standard_normal(len(t)) > 0
    priors = qm.Priors(sd=qm.Fixed(2.0), sigma=qm.Fixed(0.5) if family == "gaussian" else None)
    options = {"priors": priors, "structure": {"1|t": qm.RandomWalk(2)}, "family": family}
    ahead, back = (qm.fit("y ~ (1|t)", {"y": 1 * y, "t": times}, **options) for times in (t, -t))
    gaps = (ahead.mean.to_numpy()[1:20_001] - back.mean.to_numpy()[20_000:0:-1]) / ahead.sd.to_numpy()[
        1:20_001
    ]
    assert np.abs(gaps).max() <= ahead.error < 0.01
    assert ahead.log_marginal_likelihood == pytest.approx(back.log_marginal_likelihood, abs=ahead.error)


@pytest.mark.parametrize("order", [1, 2])
def test_a_long_walk_against_its_dense_covariance(order):
    levels, rng = 1100, np.random.default_rng(0)
    y = np.sin(np.arange(levels) / 60) + 0.3 * rng.standard_normal(levels)
    priors = qm.Priors(intercept=qm.Normal(0, 1), sd=qm.Fixed(1.0), sigma=qm.Fixed(0.3))
    data, walk = {"y": y, "t": np.arange(levels)}, {"1|t": qm.RandomWalk(order=order)}
    fit = qm.fit("y ~ (1|t)", data, priors=priors, structure=walk, tol=1e-3)
    assert fit._record.posterior.layout.path.sparse
    root = bases.of_random_walk(np.arange(float(levels)), order)
    prior = 1 + root @ root.T
    gain = np.linalg.solve(prior + 0.09 * np.eye(levels), prior)
    found = fit.predict()
    np.testing.assert_allclose(found["sd"], np.sqrt(0.09 * np.diag(gain)), rtol=1e-3)
    np.testing.assert_allclose((found["mean"] - y @ gain) / found["sd"], 0, atol=1e-3)
