"""Means, variances and covariances of the mixture."""

from collections.abc import Iterable

import numpy as np
from scipy import sparse

from quadmix.arrays import Floats
from quadmix.posterior.functionals import Functionals
from quadmix.posterior.interface import Combinations
from quadmix.progress import batches
from quadmix.solvers.conditional import Conditional, LeadEffects, Pooled
from quadmix.solvers.linalg import BLOCK, dense, scale_rows
from quadmix.solvers.system import Layout


class Running:
    """The moments of a mixture, a batch of components at a time. Gaps from the mean are what is squared."""

    def __init__(self, count: int) -> None:
        self.weight, self.mean, self.squares = 0.0, np.zeros(count), np.zeros(count)

    def add(self, weights: Floats, means: Floats, variances: Floats) -> None:
        total = float(weights.sum())
        if len(weights) == 1:
            mean, squares = means[0], total * variances[0]
        else:
            mean = weights @ means / total
            squares = weights @ ((means - mean) ** 2 + variances)
        gap, share = mean - self.mean, total / (self.weight + total)
        self.mean += share * gap
        self.squares += squares + self.weight * share * gap**2
        self.weight += total

    @property
    def sd(self) -> Floats:
        return np.sqrt(self.squares.clip(min=0.0) / self.weight)


def _mean_covariances(conditional: Conditional) -> tuple[list[Floats], Floats]:
    """Each term's (1, q, q) prior covariance and (1,) σ², averaged over the batch."""
    weights = conditional.noise_weights / (conditional.weights.sum() + 1e-300)
    return [np.einsum("n,nai,nbi->ab", weights, r, r)[None] for r in conditional.term_roots], weights.sum(
        keepdims=True
    )


def add_combinations(
    running: Running, functionals: Functionals, conditional: Conditional, pooled: Pooled
) -> None:
    rows = functionals.on_beta(conditional.lead)
    variances = np.einsum(
        "nmk,nmk->nm", rows @ pooled.covariance, np.broadcast_to(rows, (len(pooled.weights), *rows.shape[1:]))
    )
    if functionals.lead:
        variances += pooled.sigma_squared[:, None] * functionals.lead_noise(conditional.lead)
    if functionals.unseen or functionals.noise is not None:
        variances += functionals.prior_noise(*_mean_covariances(conditional))
    running.add(pooled.weights, (rows @ pooled.mean[:, :, None])[:, :, 0], variances)


def add_lead(running: Running, lead: LeadEffects, pooled: Pooled) -> None:
    """Every one of the lead's effects, numbered a J + j."""
    size, count, levels = len(lead.gain), len(pooled.weights), len(lead.classes)
    means, variances = np.empty((2, count, size, levels))
    for some in batches(levels, max(BLOCK / 32 / (count * pooled.mean.shape[1] * size), 256)):
        for a, loading in enumerate(lead.loadings(some)):
            means[:, a, some] = (pooled.mean[:, None] @ loading)[:, 0]
            variances[:, a, some] = np.einsum("nkj,nkj->nj", pooled.covariance @ loading, loading)
    for a in range(size):
        variances[:, a] += (pooled.sigma_squared[:, None] * lead.variance[a, a]).take(lead.classes, axis=1)
    running.add(pooled.weights, means.reshape(count, -1), variances.reshape(count, -1))


def add_beta(running: Running, frame: Floats, pooled: Pooled) -> None:
    """The rest's coefficients as the solver has them, and the user's fixed effects."""
    k = pooled.mean.shape[1] - len(frame)
    means = np.hstack([pooled.mean[:, :k], pooled.mean[:, k:] @ frame[:-1].T])
    fixed = ((frame[:-1] @ pooled.covariance[:, k:, k:]) * frame[:-1]).sum(axis=2)
    running.add(pooled.weights, means, np.hstack([np.einsum("nii->ni", pooled.covariance)[:, :k], fixed]))


def covariance(functionals: Functionals, conditionals: Iterable[Conditional], mean: Floats) -> Floats:
    """(m, m) about the given mean."""
    total = np.zeros((len(mean), len(mean)))
    lead_noise: Floats | float = 0.0
    averages = []
    for conditional in conditionals:
        pooled, lead = conditional.pooled(), conditional.lead
        rows = functionals.on_beta(lead)
        rows = np.broadcast_to(rows, (len(pooled.weights), *rows.shape[1:]))
        gaps = (rows @ pooled.mean[:, :, None])[:, :, 0] - mean
        spread = rows @ (pooled.covariance * pooled.weights[:, None, None])
        total += np.tensordot(spread, rows, ([0, 2], [0, 2])) + (gaps.T * pooled.weights) @ gaps
        lead_noise = lead_noise + np.einsum(
            "abnc,n->abc", lead.variance, pooled.weights * pooled.sigma_squared
        )
        averages.append((pooled.weights.sum(), *_mean_covariances(conditional)))
    assert not isinstance(lead_noise, float)
    for levels, loads in functionals.lead:
        for a, first in enumerate(loads.effects):
            for b, second in enumerate(loads.effects):
                total += dense(first @ scale_rows(second.T, lead_noise[a, b, lead.classes[levels]]))
    for term, loads, sign in functionals.unseen:
        prior = sum(weight * covariances[term][0] for weight, covariances, _ in averages)
        for a, first in enumerate(loads.effects):
            for b, second in enumerate(loads.effects):
                total += sign * prior[a, b] * dense(first @ second.T)
    if functionals.noise is not None:
        total += np.diag(functionals.noise * sum(weight * sigma[0] for weight, _, sigma in averages))
    return (total + total.T) / 2


def selection(layout: Layout, term: int | None) -> Combinations:
    """The combinations that pick each coefficient of a term, or each fixed effect."""
    fixed, groups = len(layout.frame) - 1, [None] * len(layout.shapes)
    if term is None:
        return Combinations(np.eye(fixed), tuple(groups))
    count = layout.shapes[term].levels * layout.shapes[term].size
    eye = sparse.csr_array((np.ones(count), np.arange(count), np.arange(count + 1)), shape=(count, count))
    return Combinations(np.broadcast_to(0.0, (count, fixed)), (*groups[:term], eye, *groups[term + 1 :]))
