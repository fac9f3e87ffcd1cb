"""A prior from scipy.stats gives the right posterior, a warning or a refusal, on simulated one-way data."""

import numpy as np
import pytest
from scipy import stats

import quadmix as qm

LEVELS, EACH = 8, 5
RNG = np.random.default_rng(0)
G, EFFECTS, NOISE = np.repeat(range(LEVELS), EACH), RNG.normal(size=LEVELS), RNG.normal(size=LEVELS * EACH)
VAGUE = stats.gamma(1e-4, scale=1e4)

pytestmark = pytest.mark.filterwarnings("error")
random_variables = pytest.mark.skipif(not hasattr(stats, "Mixture"), reason="they came with SciPy 1.15")


def fitted(prior, spread=1.0):
    priors = qm.Priors(intercept=qm.Flat(), sd=prior, sigma=qm.Fixed(1))
    return qm.fit("y ~ (1|g)", {"y": spread * EFFECTS[G] + NOISE, "g": G}, priors=priors)


def assert_right(prior, frozen, spread=1.0):
    """The levels' means are normal with variance sd² + 1/5, which is summed against steps of the cdf."""
    means = (spread * EFFECTS[G] + NOISE).reshape(LEVELS, EACH).mean(axis=1)
    edges = np.append(0, np.geomspace(1e-4, 1e4, 100_001))
    sd = (edges[1:] + edges[:-1]) / 2
    variance = sd**2 + 1 / EACH
    with np.errstate(all="ignore"):
        weights = np.diff(frozen.cdf(edges))
    weights *= variance ** (-(LEVELS - 1) / 2) * np.exp(-LEVELS * means.var() / 2 / variance)
    mean = np.average(sd, weights=weights)
    width = np.average((sd - mean) ** 2, weights=weights) ** 0.5
    found = fitted(prior, spread).scales().loc["sd(1|g)", ["mean", "sd"]]
    np.testing.assert_allclose(found, [mean, width], rtol=0, atol=1e-5 * width)


@pytest.mark.parametrize(
    ("prior", "spread"),
    [
        (VAGUE, 4.0),
        (stats.weibull_min(1e-4), 4.0),
        (stats.nakagami(1e-3, scale=30), 4.0),
        (stats.invgamma(1e-4, scale=1e-4), 4.0),
        (stats.pareto(1e-4), 1.0),
        (stats.lognorm(0.05), 1.0),
        (stats.beta(2, 0.5, scale=3), 1.0),
        (stats.levy(), 1.0),
    ],
)
def test_extreme_priors_give_the_exact_posterior(prior, spread):
    assert_right(prior, prior, spread)


@pytest.mark.parametrize(
    ("prior", "power"),
    [
        (VAGUE, np.inf),
        (stats.gamma(0.005), np.inf),
        (stats.invgamma(0.001, scale=0.001), 1.001),
        (stats.halfcauchy(scale=1e-100), 2),
        (stats.lomax(1.5, scale=1e100), 2.5),
    ],
)
def test_the_tail_is_found_wherever_the_median_lies(prior, power):
    assert qm.Priors(sd=prior).sd.tail_power == power


def test_mass_at_zero_that_the_data_allow_is_named():
    with pytest.raises(qm.PriorError, match=r"sd\(1\|g\), gamma.*99\.\d% of its mass below"):
        fitted(VAGUE, 0.0)
    with pytest.warns(qm.AccuracyWarning) as caught:
        fitted(stats.gamma(0.01, scale=100), 1.0)
    assert "of its mass below" in str(caught[0].message)


@random_variables
def test_random_variables():
    assert_right(abs(stats.Normal()), stats.halfnorm())
    assert_right(stats.exp(stats.Normal(mu=0, sigma=0.5)), stats.lognorm(0.5))
    assert repr(qm.Priors(sd=stats.Uniform(a=0, b=2)).sd).startswith("Uniform(a=0")
    for wrong in (stats.Normal(), stats.Uniform, stats.Uniform(a=[0, 1], b=2), stats.Uniform(a=2, b=1)):
        with pytest.raises(qm.PriorError):
            qm.Priors(sd=wrong)


@random_variables
def test_peaks_far_apart_give_a_warning():
    peaks = stats.Mixture([stats.exp(stats.Normal(mu=mu, sigma=0.02)) for mu in (-0.5, 0.3)])
    with pytest.warns(qm.AccuracyWarning) as caught:
        fitted(peaks)
    assert "peaks" in str(caught[0].message)


class Failing(stats.rv_continuous):
    def _pdf(self, x):
        raise OverflowError("too large")


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (stats.rv_histogram(([1, 0, 1], [0, 0.5, 1, 2]), density=False)(), "gap"),
        (stats.gamma(np.inf), "no density"),
        (stats.gamma(np.nan), "rejects"),
        (Failing(a=0)(), "cannot compute.*too large"),
        (stats.rv_discrete(values=([1, 2], [0.5, 0.5])), "continuous"),
        (stats.wishart(2, 1), "continuous"),
    ],
)
def test_refusals(prior, message):
    with pytest.raises(qm.PriorError, match=message):
        qm.Priors(sd=prior)
