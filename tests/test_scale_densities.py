"""The drawn density of a scale against the exact one: a dense likelihood times the prior, normalised."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, signal, special, stats

import quadmix as qm

pytest.importorskip("matplotlib").use("Agg")
plt = pytest.importorskip("matplotlib.pyplot")


def assert_drawn(panel, log_density, grid, tolerance):
    """Within a share of the peak's height, and with as many peaks."""
    x, y = panel.collections[0].get_paths()[0].vertices.T
    x, first = np.unique(x[y > 0], return_index=True)
    y, logs = y[y > 0][first], log_density(grid)
    exact = np.exp(log_density(x) - logs.max()) / integrate.trapezoid(np.exp(logs - logs.max()), grid)
    assert np.abs(y - exact).max() < tolerance * exact.max()
    peaks = [len(signal.find_peaks(np.pad(own, 1), prominence=own.max() / 100)[0]) for own in (y, exact)]
    assert peaks[0] == peaks[1]
    plt.close(panel.figure)


def normal(y, covariances):
    squares = (
        np.linalg.solve(covariances, np.broadcast_to(y[:, None], (len(covariances), len(y), 1)))[..., 0] @ y
    )
    return -(np.linalg.slogdet(covariances)[1] + squares) / 2


@pytest.mark.parametrize(("count", "tol", "tolerance"), [(1, None, 0.01), (3, 0.05, 0.06), (6, 0.05, 0.07)])
def test_sds_on_a_line_a_lattice_and_a_sample(count, tol, tolerance):
    """Each group has its own rows, so the sds are independent. The first piles up at zero."""
    parts = (
        np.random.default_rng(0).normal(size=(count, 8)) * np.array([0.8, 1.5, 3, 1, 1.2, 9])[:count, None]
    )
    groups = {f"g{j}": np.eye(8 * count)[:, 8 * j : 8 * j + 8] for j in range(count)}
    priors = qm.Priors(sd=qm.HalfCauchy(2))
    fit = qm.fit_matrices(parts.ravel(), groups, se=np.ones(8 * count), priors=priors, tol=tol)
    for panel, y in zip(np.ravel(qm.plot.scales(fit)), parts, strict=True):

        def log_density(sd, y=y):
            return stats.halfcauchy.logpdf(sd, scale=2) + stats.norm.logpdf(
                y[:, None], 0, np.hypot(1, sd)
            ).sum(0)

        assert_drawn(panel, log_density, np.geomspace(1e-5, 1e3, 2000), tolerance)


@pytest.mark.parametrize(("sign", "eta"), [(1, 1), (-1, 2)])
def test_a_correlation_near_an_end(sign, eta):
    rng, g, x = np.random.default_rng(1), np.arange(24) // 3, np.tile([-1.0, 0, 1], 8)
    y = rng.normal(size=8)[g] * (1 + sign * x) + 0.2 * rng.normal(size=24)
    priors = qm.Priors(sd=qm.Fixed(1), cor=qm.LKJ(eta))
    fit = qm.fit("y ~ 0 + (1 + x|g)", pd.DataFrame({"y": y, "x": x, "g": g}), se=0.2, priors=priors)

    def log_density(r):
        effects = (g == g[:, None]) * (1 + np.outer(x, x) + r[:, None, None] * np.add.outer(x, x))
        return (eta - 1) * np.log1p(-(r**2)) + normal(y, effects + 0.04 * np.eye(24))

    assert_drawn(qm.plot.scales(fit), log_density, np.tanh(np.linspace(-8, 8, 800)), 0.02)


def test_the_rho_of_an_autoregression():
    t = np.arange(20)
    y = np.cumsum(np.random.default_rng(2).normal(size=20)) / 3
    options = {"se": 0.2, "priors": qm.Priors(sd=qm.Fixed(1)), "structure": {"1|t": qm.AR1()}}
    fit = qm.fit("y ~ 0 + (1|t)", pd.DataFrame({"y": y, "t": t}), **options)
    prior = fit.priors["rho(1|t)"]
    prior = stats.beta(prior.a, prior.b, prior.low, prior.high - prior.low)

    def log_density(rho):
        return prior.logpdf(rho) + normal(y, rho[:, None, None] ** np.abs(t - t[:, None]) + 0.04 * np.eye(20))

    assert_drawn(qm.plot.scales(fit), log_density, np.tanh(np.linspace(-8, 8, 800)), 0.03)


def test_the_shape_of_a_negative_binomial():
    y = np.random.default_rng(3).negative_binomial(2, 0.3, 60)
    priors = qm.Priors(intercept=qm.Normal(1, 2), shape=qm.LogNormal(0, 1.5))
    fit = qm.fit("y ~ 1", {"y": y}, family="negbinomial", priors=priors)
    (values, counts), eta = np.unique(y, return_counts=True), np.linspace(0.5, 2.5, 30)[:, None]

    def log_density(shape):
        logs = stats.nbinom.logpmf(values[:, None, None], shape, shape / (shape + np.exp(eta)))
        joint = np.tensordot(counts, logs, 1) + stats.norm.logpdf(eta, 1, 2)
        return stats.lognorm.logpdf(shape, 1.5) + special.logsumexp(joint, axis=0)

    assert_drawn(qm.plot.scales(fit), log_density, np.geomspace(0.1, 100, 200), 0.03)
