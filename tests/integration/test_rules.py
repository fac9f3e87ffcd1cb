"""The rules on densities with known moments."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy import special, stats

from quadmix.integration.choice import integrate
from quadmix.integration.sampling import importance
from quadmix.integration.target import Quantities, Values

LEVELS = np.array([0.025, 0.5, 0.975])


@dataclass
class Density:
    """A target on the logs of positive quantities."""

    sketch: object
    size: int
    has_inner = False
    other_starts = ()
    budget = 100_000

    @property
    def start(self):
        return np.zeros(self.size)

    @property
    def quantities(self):
        return Quantities(np.ones(self.size, bool), np.zeros(self.size, bool), np.full(self.size, 2))

    def links(self, points):
        return points

    def evaluate(self, points):
        return Values.without_lines(self.sketch(points), np.zeros(len(points)))


def gammas(shapes):
    return Density(lambda t: (shapes * t - np.exp(t) - special.gammaln(shapes)).sum(axis=1), len(shapes))


def error_of(rule, mean, sd):
    return max(np.abs((rule.mean - mean) / sd).max(), np.abs(rule.sd / sd - 1).max())


@pytest.mark.parametrize(
    ("shapes", "tol"),
    [
        ([1.0], 1e-10),
        ([1e6], 1e-8),
        ([0.7, 5e3], 1e-8),
        ([1, 3, 200], 1e-3),
        ([1, 1, 2, 3, 5, 50, 1e4], 0.02),
    ],
)
def test_independent_gammas(shapes, tol):
    shapes = np.array(shapes, float)
    target = gammas(shapes)
    rule = integrate(target, tol)
    assert error_of(rule, shapes, np.sqrt(shapes)) <= rule.error <= tol
    assert abs(rule.log_integral) < tol
    quantile_tol = min(100 * tol, 0.1)
    gaps = np.exp(rule.quantiles(target, LEVELS, quantile_tol / 10)[0]) - stats.gamma.ppf(
        LEVELS, shapes[:, None]
    )
    assert np.abs(gaps / np.sqrt(shapes)[:, None]).max() < quantile_tol
    draws = np.exp(rule.draw(target, 4000, np.random.default_rng(0)).points)
    assert len(np.unique(draws[:, 0])) == 4000
    distances = [
        stats.kstest(own, "gamma", (shape,)).statistic for own, shape in zip(draws.T, shapes, strict=True)
    ]
    assert max(distances) < 0.03 + rule.error  # the 99.9% point for 4,000 draws, and the rule's own error


def lognormal_mixture(shares, centres, covariance):
    parts = [stats.multivariate_normal(centre, covariance) for centre in centres]
    target = Density(
        lambda t: special.logsumexp([np.atleast_1d(p.logpdf(t)) for p in parts], 0, shares[:, None]),
        len(covariance),
    )
    mean, square = (shares @ np.exp(k * centres + k**2 * np.diag(covariance) / 2) for k in (1, 2))
    return target, mean, np.sqrt(square - mean**2)


@pytest.mark.parametrize(("size", "tol"), [(1, 1e-8), (2, 1e-8), (6, 0.02)])
def test_a_light_mode_beyond_a_deep_valley(size, tol):
    centres = np.array([np.zeros(size), 5.0 * (np.arange(size) == 0)])
    target, mean, sd = lognormal_mixture(np.array([0.999, 0.001]), centres, 0.1**2 * np.eye(size))
    assert error_of(integrate(target, tol), mean, sd) <= tol


@pytest.mark.parametrize(("size", "tol"), [(2, 1e-8), (6, 0.02)])
def test_a_narrow_ridge(size, tol):
    target, mean, sd = lognormal_mixture(
        np.ones(1), np.ones((1, size)), 0.09 * (0.999 + 0.001 * np.eye(size))
    )
    assert error_of(integrate(target, tol), mean, sd) <= tol


def test_the_chains_reach_the_tolerance(monkeypatch):
    """Importance sampling is cut short, so that the chains must do the work."""
    monkeypatch.setattr(importance, "_MOST_ADAPTATIONS", 0)
    monkeypatch.setattr(importance, "_POOR", 1.0)
    shapes = np.array([1, 1, 2, 3, 5, 50, 1e4])
    rule = integrate(gammas(shapes), 0.04)
    assert np.ptp(rule.weights) == 0  # the states of chains, and no weighted sample
    assert error_of(rule, shapes, np.sqrt(shapes)) <= rule.error <= 0.04


def test_a_density_beyond_both_samplers_is_reported_as_such():
    """Five thin, curved ridges. The result is poor, and the reported error must say so."""

    def ridges(t):
        return -(t[:, ::2] ** 2).sum(axis=1) / 0.18 - ((t[:, 1::2] - t[:, ::2] ** 2) ** 2).sum(axis=1) / 0.001

    rule = integrate(Density(ridges, 10), 0.1)
    first = np.array([np.exp(0.045), np.exp(0.00025) / np.sqrt(0.82)] * 5)
    second = np.array([np.exp(0.18), np.exp(0.001) / np.sqrt(0.64)] * 5)
    error = error_of(rule, first, np.sqrt(second - first**2))
    assert error <= 0.1 or rule.error > max(0.1, error / 2)
