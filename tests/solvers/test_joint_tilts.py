"""The cubature rules against normal moments, and tilts with several predictors against a dense grid."""

from itertools import combinations_with_replacement

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import quadmix as qm
from quadmix.solvers.propagation.matching.cubature import TIERS, normal_rule
from quadmix.solvers.propagation.matching.joint_tilted import joint_tilt
from quadmix.solvers.propagation.sites import JointSites


@pytest.mark.parametrize("size", [1, 2, 3, 5, 8, 9, 15])
def test_rules_are_exact_to_their_degree(size):
    """Seven; or five, where a fraction of a cube's corners stands in for them all."""
    rng, degree = np.random.default_rng(size), 7 if size <= 9 else 5
    if size <= 3:
        products = [c for d in range(degree + 1) for c in combinations_with_replacement(range(size), d)]
    else:
        products = [rng.choice(size, d) for d in range(degree + 1) for _ in range(6)]
        products += [np.repeat(rng.choice(size, d), 2) for d in range(degree // 2 + 1) for _ in range(6)]
    for tier in range(TIERS):
        nodes, weights = normal_rule(size, tier)
        for axes in (np.array(one, int) for one in products):
            moment = np.array([1, 0, 1, 0, 3, 0, 15, 0])[np.bincount(axes)].prod()
            assert weights @ nodes[:, axes].prod(axis=1) == pytest.approx(moment, abs=1e-10)


def choice(*counts):
    size = np.array([sum(counts)], float)
    cell = qm.Categorical().knowing(pd.RangeIndex(len(counts))).likelihood(np.array([counts], float), size)

    def log_likelihood(eta):
        return special.log_softmax(np.column_stack([np.zeros(len(eta)), eta]), axis=1) @ counts

    return cell, log_likelihood, np.linspace(-0.5, 0.5, len(counts) - 1), 1.0


def rating(link, noise, rows):
    """The middle of three categories. Its gap is known far better than its location, as in any fit."""
    cell = qm.Ordinal(link).knowing(pd.RangeIndex(3)).likelihood(np.ones(1), np.full(1, float(rows)))

    def log_likelihood(eta):
        return rows * np.log(np.maximum(noise.cdf(eta[:, 0]) - noise.cdf(eta[:, 0] - eta[:, 1]), 1e-300))

    return cell, log_likelihood, np.array([0.3, 1.5]), np.array([1, 0.1])


CELLS = {
    "one voter": choice(0, 1, 0),
    "many voters": choice(9, 3, 5),
    "four parties": choice(0, 0, 1, 1),
    "logit": rating("logit", stats.logistic, 1),
    "probit": rating("probit", stats.norm, 4),
}


@pytest.mark.parametrize("sd", [0.2, 0.6, 1.5])
@pytest.mark.parametrize("name", CELLS)
def test_sites_that_match_the_true_moments_stay(name, sd):
    cell, log_likelihood, centre, widths = CELLS[name]
    size = len(centre)
    root = np.diag(sd * widths * np.ones(size)) @ np.linalg.cholesky(0.6 * np.eye(size) + 0.4)
    axis = np.linspace(-6, 6, 101 if size == 2 else 31)
    z = np.stack(np.meshgrid(*[axis] * size), axis=-1).reshape(-1, size)
    eta = centre + z @ root.T
    logs = log_likelihood(eta) + stats.norm.logpdf(z).sum(axis=1) + size * np.log(axis[1] - axis[0])
    weights = special.softmax(logs)
    mean, covariance = weights @ eta, np.cov(eta.T, aweights=weights, ddof=0)

    cavity, marginal = np.linalg.inv(root @ root.T), np.linalg.inv(covariance)
    precision, shift = marginal - cavity, marginal @ mean - cavity @ centre
    sites, lower = (
        JointSites(precision[..., None, None], shift[:, None, None]),
        np.linalg.cholesky(covariance),
    )
    found = joint_tilt(cell, sites, mean[:, None, None], lower[..., None, None])

    # The marginal over the site is the cavity times a constant, which is read off at zero.
    constant = stats.multivariate_normal.logpdf(mean, cov=covariance)
    constant -= stats.multivariate_normal.logpdf(centre, cov=root @ root.T)
    assert found.log_mass.item() == pytest.approx(special.logsumexp(logs) + constant, abs=2e-3)
    assert found.mismatch.item() < 5e-3
    assert_allclose(lower.T @ (found.precision[..., 0, 0] - precision) @ lower, 0, atol=1e-2)
    updated = np.linalg.solve(cavity + found.precision[..., 0, 0], cavity @ centre + found.shift[:, 0, 0])
    assert_allclose(np.linalg.solve(lower, updated - mean), 0, atol=5e-3)
