"""Means, variances and covariances of the mixture."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from scipy import sparse

from quadmix.arrays import Floats
from quadmix.linalg.blocks import block_diagonals
from quadmix.linalg.dense_or_sparse import dense, in_blocks
from quadmix.linalg.stacks import BLOCK
from quadmix.posterior.functionals import Functionals
from quadmix.posterior.interface import Combinations
from quadmix.solvers.conditional import Conditional, LeadEffects, Pooled
from quadmix.solvers.gaussian.block_effects import BlockEffects
from quadmix.solvers.layout import Layout


class Running:
    """The mean and variance of `count` quantities under a mixture, a batch of components at a time.

    By the law of total variance, the variance is Σ w (variance + (mean − overall mean)²) / Σ w. Batches merge
    by Chan's update, which squares only deviations from the mean, so nothing cancels.
    """

    def __init__(self, count: int) -> None:
        self.weight, self.mean, self.squares = 0.0, np.zeros(count), np.zeros(count)

    def add(self, weights: Floats, means: Floats, variances: Floats) -> None:
        """Take in N components: weights (N,), and means and variances (N, count)."""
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
        """Take in N components: weights (N,), means (N, count) and covariances (N, count, count)."""
        weights, means = np.append(weights, self.weight), np.vstack([means, self.mean])
        self.weight = float(weights.sum())
        self.mean = weights @ means / self.weight
        gaps = means - self.mean
        self.products += np.einsum("n,nab->ab", weights[:-1], covariances) + (gaps.T * weights) @ gaps

    @property
    def covariance(self) -> Floats:
        return self.products / self.weight


def _mean_covariances(conditional: Conditional) -> tuple[list[Floats], Floats]:
    """The batch's weighted means of each term's prior covariance σ² Λ Λᵀ (1, q, q), and of σ² (1,)."""
    weights = conditional.noise_weights / (conditional.weights.sum() + 1e-300)
    return [np.einsum("n,nai,nbi->ab", weights, r, r)[None] for r in conditional.term_roots], weights.sum(
        keepdims=True
    )


def add_combinations(
    running: Running, functionals: Functionals, conditional: Conditional, pooled: Pooled
) -> None:
    """Add a batch's moments of m combinations to `running`.

    With a a combination's row from `Functionals.on_beta`, its mean is aᵀ E[β]. Its variance is aᵀ cov(β) a,
    plus that of the lead given β, of unseen effects and of noise.
    """
    rows = functionals.on_beta(conditional.lead)
    variances = np.einsum(
        "nmk,nmk->nm", rows @ pooled.covariance, np.broadcast_to(rows, (len(pooled.weights), *rows.shape[1:]))
    )
    if functionals.lead is not None:
        variances += pooled.sigma_squared[:, None] * functionals.lead_noise(conditional.lead)
    if functionals.unseen or functionals.noise is not None:
        variances += functionals.prior_noise(*_mean_covariances(conditional))
    running.add(pooled.weights, (rows @ pooled.mean[:, :, None])[:, :, 0], variances)


class ByLevel(Running):
    """The moments of every one of the lead's effects, numbered a J + j."""

    def take_in(self, lead: LeadEffects, pooled: Pooled) -> None:
        self.add(pooled.weights, *lead.moments(pooled.mean, pooled.covariance, pooled.sigma_squared))

    def result(self) -> Floats:
        return np.array([self.mean, self.sd])


class ByClass:
    """As `ByLevel`, visiting the levels once and not at every node.

    A class is the levels with the same design. An effect's mean given β is m_jᵀ T, with m_j its level's
    coordinates and T = gain ⊗ β, which the whole class shares. So only T's moments are summed over the nodes:

        mean = m_jᵀ E[T]          variance = m_jᵀ cov(T) m_j + E[σ² Σ_j]
    """

    def __init__(self, lead: BlockEffects) -> None:
        size, _, _, classes = lead.gain.shape
        width = size * lead.rows.shape[0]
        self.lead = lead
        self.origin: Floats = np.zeros((size, classes, width))
        self.weight, self.noise = 0.0, np.zeros((size, classes))
        self.first, self.second = np.zeros((size, classes, width)), np.zeros((size, classes, width, width))

    @staticmethod
    def suits(lead: BlockEffects) -> bool:
        """Whether the moments of T pay for themselves, and fit in a `BLOCK`.

        They do if a class has two levels on average or, with several effects, if the batch has over ten nodes
        for each entry of β, over which to spread the final pass through the levels.
        """
        size, _, count, classes = lead.gain.shape
        return (
            isinstance(lead.rows, np.ndarray)
            and (2 * classes <= len(lead.classes) or (size > 1 and count > 10 * len(lead.rows)))
            and classes * size**3 * len(lead.rows) ** 2 < BLOCK
        )

    def take_in(self, lead: LeadEffects, pooled: Pooled) -> None:
        """Add a batch's weighted sums of T − origin, of its outer product, and of σ² Σ_j."""
        assert isinstance(lead, BlockEffects)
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
        self.noise += (weights * pooled.sigma_squared) @ block_diagonals(lead.variance)
        self.weight += float(weights.sum())

    def result(self) -> Floats:
        """The means and the sds of the effects: (2, q J)."""
        size, classes, width = self.first.shape
        levels = len(self.lead.classes)
        first = self.first / self.weight
        covariance = self.second / self.weight - first[..., None] * first[:, :, None]
        rows = np.ascontiguousarray(self.lead.rows.reshape(-1, size, levels).transpose(2, 1, 0)).reshape(
            levels, width
        )
        placed = in_blocks(rows, self.lead.classes, classes)
        means = [placed @ mean.ravel() for mean in self.origin + first]
        variances = [np.einsum("jk,jk->j", placed @ block.reshape(-1, width), rows) for block in covariance]
        variances += (self.noise / self.weight).take(self.lead.classes, axis=1)
        return np.array([np.ravel(means), np.sqrt(np.ravel(variances).clip(min=0.0))])


def lead_moments(lead: LeadEffects) -> ByClass | ByLevel:
    """The quicker way to sum the moments of effects like these."""
    if isinstance(lead, BlockEffects) and ByClass.suits(lead):
        return ByClass(lead)
    return ByLevel(lead.shape[0] * lead.shape[2])


def add_beta(running: Running, frame: Floats, pooled: Pooled) -> None:
    """Add a batch's moments of the rest's k coefficients as the solver has them, then of the fixed effects.

    The latter are the user's: (b, 1) = frame @ (the solver's, 1).
    """
    k = pooled.mean.shape[1] - len(frame)
    means = np.hstack([pooled.mean[:, :k], pooled.mean[:, k:] @ frame[:-1].T])
    fixed = ((frame[:-1] @ pooled.covariance[:, k:, k:]) * frame[:-1]).sum(axis=2)
    running.add(pooled.weights, means, np.hstack([np.einsum("nii->ni", pooled.covariance)[:, :k], fixed]))


def covariance(functionals: Functionals, conditionals: Iterable[Conditional], mean: Floats) -> Floats:
    """The covariance (m, m) of the combinations about `mean` (m,), by the law of total covariance.

    With A their rows on β and d = A E[β] − mean at a node, it is Σ w (A cov(β) Aᵀ + d dᵀ), plus the mean
    covariance of the lead given β, of unseen effects and of noise. The weights must sum to one.
    """
    total = np.zeros((len(mean), len(mean)))
    averages = []
    for conditional in conditionals:
        pooled, lead = conditional.pooled(), conditional.lead
        rows = functionals.on_beta(lead)
        rows = np.broadcast_to(rows, (len(pooled.weights), *rows.shape[1:]))
        gaps = (rows @ pooled.mean[:, :, None])[:, :, 0] - mean
        spread = rows @ (pooled.covariance * pooled.weights[:, None, None])
        total += np.tensordot(spread, rows, ([0, 2], [0, 2])) + (gaps.T * pooled.weights) @ gaps
        if functionals.lead is not None and lead is not None:
            lead.add_covariance(functionals.lead, pooled.weights * pooled.sigma_squared, total)
        averages.append((pooled.weights.sum(), *_mean_covariances(conditional)))
    for term, loads, sign in functionals.unseen:
        prior = sum(weight * covariances[term][0] for weight, covariances, _ in averages)
        for a, first in enumerate(loads.effects):
            for b, second in enumerate(loads.effects):
                total += sign * prior[a, b] * dense(first @ second.T)
    if functionals.noise is not None:
        alone = replace(functionals, unseen=[])
        total += np.diag(sum(weight * alone.prior_noise(own, sigma)[0] for weight, own, sigma in averages))
    return (total + total.T) / 2


def selection(layout: Layout, term: int | None) -> Combinations:
    """The combinations that pick each coefficient of a term, or each fixed effect."""
    fixed, groups = len(layout.frame) - 1, [None] * len(layout.shapes)
    if term is None:
        return Combinations(np.eye(fixed), tuple(groups))
    count = layout.shapes[term].levels * layout.shapes[term].size
    eye = sparse.csr_array((np.ones(count), np.arange(count), np.arange(count + 1)), shape=(count, count))
    return Combinations(np.broadcast_to(0.0, (count, fixed)), (*groups[:term], eye, *groups[term + 1 :]))
