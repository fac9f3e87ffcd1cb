"""Means, variances and covariances of the mixture."""

from collections.abc import Iterable

import numpy as np
from scipy import sparse

from quadmix.arrays import Floats
from quadmix.posterior.functionals import Functionals
from quadmix.posterior.interface import Combinations
from quadmix.progress import batches
from quadmix.solvers.conditional import Conditional, LeadEffects, Pooled
from quadmix.solvers.layout import Layout
from quadmix.solvers.linalg import (
    BLOCK,
    CACHED,
    block_product,
    dense,
    in_blocks,
    is_sparse,
    level_pairs,
    scale_rows,
)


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


class RunningCovariance:
    """As `Running`, with the whole covariance."""

    def __init__(self, count: int) -> None:
        self.weight, self.mean, self.products = 0.0, np.zeros(count), np.zeros((count, count))

    def add(self, weights: Floats, means: Floats, covariances: Floats) -> None:
        weights, means = np.append(weights, self.weight), np.vstack([means, self.mean])
        self.weight = float(weights.sum())
        self.mean = weights @ means / self.weight
        gaps = means - self.mean
        self.products += np.einsum("n,nab->ab", weights[:-1], covariances) + (gaps.T * weights) @ gaps

    @property
    def covariance(self) -> Floats:
        return self.products / self.weight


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


class ByLevel(Running):
    """The moments of every one of the lead's effects, numbered a J + j."""

    def __init__(self, lead: LeadEffects) -> None:
        super().__init__(lead.rows.shape[-1])
        self.pairs = level_pairs(lead.rows, len(lead.gain)) if is_sparse(lead.rows) else None

    def take_in(self, lead: LeadEffects, pooled: Pooled) -> None:
        size, count, levels = len(lead.gain), len(pooled.weights), len(lead.classes)
        means, variances = np.empty((2, count, size, levels))
        if self.pairs is not None:
            gain = lead.gain.take(lead.classes, axis=3)
            forms = (self.pairs @ pooled.covariance.reshape(count, -1).T).reshape(size, size, levels, count)
            means[:] = lead.given(pooled.mean, np.arange(count)).swapaxes(0, 1)
            variances[:] = (block_product(gain, forms.swapaxes(2, 3)) * gain).sum(axis=1).swapaxes(0, 1)
        else:
            for some in batches(levels, max(2 * CACHED / (count * pooled.mean.shape[1] * size), 256)):
                for a, loading in enumerate(lead.loadings(some)):
                    means[:, a, some] = (pooled.mean[:, None] @ loading)[:, 0]
                    variances[:, a, some] = np.einsum("nkj,nkj->nj", pooled.covariance @ loading, loading)
        for a in range(size):
            variances[:, a] += (pooled.sigma_squared[:, None] * lead.variance[a, a]).take(
                lead.classes, axis=1
            )
        self.add(pooled.weights, means.reshape(count, -1), variances.reshape(count, -1))

    def result(self) -> Floats:
        return np.array([self.mean, self.sd])


class ByClass:
    """The same, visiting the levels once and not at every node.

    An effect's mean at a node is its level's coordinates times T = gain ⊗ β, which a whole class shares. So
    the first two moments of T are all that must be summed over the nodes.
    """

    def __init__(self, lead: LeadEffects) -> None:
        size, _, _, classes = lead.gain.shape
        width = size * lead.rows.shape[0]
        self.lead = lead
        self.origin: Floats = np.zeros((size, classes, width))
        self.weight, self.noise = 0.0, np.zeros((size, classes))
        self.first, self.second = np.zeros((size, classes, width)), np.zeros((size, classes, width, width))

    @staticmethod
    def suits(lead: LeadEffects) -> bool:
        size, _, count, classes = lead.gain.shape
        shared = isinstance(lead.rows, np.ndarray) and lead.rows.ndim == 2
        return (
            shared
            and (2 * classes <= len(lead.classes) or (size > 1 and count > 10 * len(lead.rows)))
            and classes * size**3 * len(lead.rows) ** 2 < BLOCK
        )

    def take_in(self, lead: LeadEffects, pooled: Pooled) -> None:
        weights, width = pooled.weights, pooled.mean.shape[1]
        size, _, count, classes = lead.gain.shape
        if not self.weight:  # moments are taken about an early T, so that their squares do not cancel
            self.gain, self.beta = lead.gain[:, :, :1], pooled.mean[0]
            self.origin = (self.gain[:, :, 0].swapaxes(1, 2)[..., None] * self.beta).reshape(
                self.origin.shape
            )
        # T − origin = gain ⊗ gaps + change ⊗ beta, with the gaps of β and the change of the gain.
        gaps, change = pooled.mean - self.beta, lead.gain - self.gain
        weighted = gaps * weights[:, None]
        spread = (pooled.covariance * weights[:, None, None] + weighted[:, :, None] * gaps[:, None]).reshape(
            count, -1
        )
        first = lead.gain.swapaxes(2, 3) @ weighted + (weights @ change)[..., None] * self.beta
        self.first += first.swapaxes(1, 2).reshape(self.first.shape)
        second = ((lead.gain[:, :, None] * lead.gain[:, None]).swapaxes(3, 4) @ spread).reshape(
            size, size, size, classes, width, width
        )
        mixed = ((lead.gain[:, :, None] * change[:, None]).swapaxes(3, 4) @ weighted)[..., None] * self.beta
        second += mixed + mixed.transpose(0, 2, 1, 3, 5, 4)
        second += (weights @ (change[:, :, None] * change[:, None]))[..., None, None] * np.outer(
            self.beta, self.beta
        )
        self.second += second.transpose(0, 3, 1, 4, 2, 5).reshape(self.second.shape)
        self.noise += (weights * pooled.sigma_squared) @ np.einsum("aanc->anc", lead.variance)
        self.weight += float(weights.sum())

    def result(self) -> Floats:
        size, classes, width = self.first.shape
        levels = len(self.lead.classes)
        first = self.first / self.weight
        covariance = self.second / self.weight - first[..., None] * first[:, :, None]
        rows = np.ascontiguousarray(self.lead.rows.reshape(-1, size, levels).transpose(2, 1, 0)).reshape(
            levels, width
        )
        placed = in_blocks(rows, self.lead.classes, classes)
        means = [placed @ own.ravel() for own in self.origin + first]
        variances = [np.einsum("jk,jk->j", placed @ own.reshape(-1, width), rows) for own in covariance]
        variances += (self.noise / self.weight).take(self.lead.classes, axis=1)
        return np.array([np.ravel(means), np.sqrt(np.ravel(variances).clip(min=0.0))])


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
