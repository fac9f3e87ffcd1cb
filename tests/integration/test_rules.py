"""The rules on densities with known moments."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy import special, stats

from quadmix.integration.choice import integrate
from quadmix.integration.sampling import importance, sample
from quadmix.integration.target import Quantities, Values

LEVELS = np.array([0.025, 0.5, 0.975])


@dataclass
class Density:
    """A target on the logs of positive quantities."""

    sketch: object
    size: int
    has_inner = False
    other_starts = ()
    cost = sketch_cost = 3e5

    @property
    def start(self):
        return np.zeros(self.size)

    @property
    def quantities(self):
        return Quantities(np.ones(self.size, bool), np.zeros(self.size, bool), np.full(self.size, 2))

    def links(self, points):
        return points

    def localised(self, point, precision, tol):
        return None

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
    monkeypatch.setattr(importance, "POOR", 1.0)
    monkeypatch.setattr(sample, "POOR", 1.0)
    shapes = np.array([1, 1, 2, 3, 5, 50, 1e4])
    monkeypatch.setattr(sample, "_WORTH_EMULATING", np.inf)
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


def coupled(shapes, cost):
    """Variances that overlap, as those of nested terms do: the first is a gamma times a sum of the others."""

    def log_density(t):
        shifted = np.column_stack([t[:, 0] - np.log(np.exp(t[:, 1:3]).sum(axis=1)) / 2, t[:, 1:]])
        return gammas(shapes).sketch(shifted)

    target, pair = Density(log_density, len(shapes)), shapes[1] + shapes[2]
    mean, square = shapes.astype(float), shapes * (shapes + 1.0)
    mean[0], square[0] = mean[0] * special.poch(pair, 0.5), square[0] * pair
    target.cost = target.sketch_cost = cost
    return target, mean, np.sqrt(square - mean**2)


def counted(function, counts):
    return lambda points: counts.append(len(points)) or function(points)


@pytest.mark.parametrize("size", [6, 12, 22])
def test_a_regression_spares_most_points_of_a_costly_density(size):
    target, mean, sd = coupled(np.resize([6, 3, 4, 1.5, 40, 2], size), 5e6)
    target.sketch = counted(target.sketch, counts := [])
    rule = integrate(target, 0.05)
    assert error_of(rule, mean, sd) <= rule.error <= 0.05
    assert abs(rule.log_integral) < 0.05
    assert sum(counts) < len(rule.points)
    values, weights = np.exp(rule.nodes.points), rule.nodes.weights[:, 0]
    np.testing.assert_allclose((weights @ values - mean) / sd, 0, atol=0.05)


@pytest.mark.parametrize("size", [3, 7])
@pytest.mark.parametrize("wrong", [0.03, 0.3, 3.0])
def test_a_sketch_is_corrected_or_given_up(size, wrong):
    exact, mean, sd = coupled(np.resize([6, 3, 4, 1.5, 40, 2], size), 1e4)
    target = Density(lambda t: exact.sketch(t) + wrong * np.tanh(t[:, 1] - 1) * np.cos(t[:, 0]), size)
    target.evaluate, target.cost, target.sketch_cost = counted(exact.evaluate, counts := []), 1e6, 1e4
    rule = integrate(target, 0.05)
    assert error_of(rule, mean, sd) <= rule.error <= 0.05
    assert wrong > 0.1 or sum(counts) < 400
