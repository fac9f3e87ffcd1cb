"""Logistic regression with any number of group terms, by Hamiltonian Monte Carlo over all parameters.

Effects are non-centred: a scale times standard normal variables. Each scale runs over the whole line under a
normal prior, so that its absolute value is half-normal and the sampler meets no boundary at zero. Many chains
move at once, and the spread of their averages gives the Monte Carlo error.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import linalg, sparse, special


@dataclass(frozen=True)
class Term:
    """An intercept for each level, with a HalfNormal(`scale`) prior on each sd."""

    codes: np.ndarray  # each row's level
    scale: float
    slope: np.ndarray | None = None  # a column whose slope varies too, with an LKJ(2) correlation
    root: np.ndarray | None = None  # the intercepts have covariance sd² root rootᵀ


@dataclass(frozen=True)
class Sampled:
    """Fixed effects; each term's intercepts, then slopes; the sds in that order; the correlations.

    The standard errors of the means and of the sds are in posterior sds.
    """

    mean: np.ndarray
    sd: np.ndarray
    mean_se: np.ndarray
    sd_se: np.ndarray
    rhat: float  # the largest


def icar_root(pairs, areas):
    """For a connected map: effects that sum to zero, with variances whose geometric mean is 1."""
    adjacency = np.zeros((areas, areas))
    adjacency[tuple(np.transpose(pairs))] = 1
    adjacency = np.maximum(adjacency, adjacency.T)
    values, vectors = np.linalg.eigh(np.diag(adjacency.sum(axis=1)) - adjacency)
    root = vectors[:, 1:] / np.sqrt(values[1:])
    return root / np.exp(np.log((root**2).sum(axis=1)).mean() / 2)


class _Model:
    """A state has a column for each chain: standard coefficients, standard scales, and atanh(correlation)."""

    def __init__(self, y, trials, X, terms, fixed):
        self.y, self.trials, self.fixed, self.p = y[:, None], trials[:, None], fixed, X.shape[1]
        columns, roots, scales, self.pairs = [X], [np.eye(self.p)], [], []
        for term in terms:
            root = np.eye(term.codes.max() + 1) if term.root is None else term.root
            for values in [np.ones(len(y))] + ([] if term.slope is None else [term.slope]):
                columns.append(values[:, None] * root[term.codes])
                roots.append(root)
                scales.append(term.scale)
            if term.slope is not None:
                self.pairs.append(len(scales) - 2)
        widths = [root.shape[1] for root in roots]
        ends = np.cumsum(widths)
        self.blocks = [slice(*bounds) for bounds in pairwise(ends)]
        self.owner = np.repeat(np.arange(len(widths)), widths)
        self.sums = sparse.csr_array(np.eye(len(widths))[1:, self.owner])
        self.A = sparse.csr_array(np.hstack(columns))
        self.At, self.root = self.A.T.tocsr(), sparse.csr_array(linalg.block_diag(*roots))
        self.scales, self.k, self.normal = np.array(scales)[:, None], ends[-1], ends[-1] + len(scales)
        self.size = self.normal + len(self.pairs)

    def _parts(self, state):
        z, s, r = state[: self.k], self.scales * state[self.k : self.normal], np.tanh(state[self.normal :])
        mixed = z.copy()
        for own, first in zip(r, self.pairs, strict=True):
            a, b = self.blocks[first : first + 2]
            mixed[b] = own * z[a] + np.sqrt(1 - own**2) * z[b]
        return mixed, np.vstack([np.full_like(s[:1], self.fixed), s])[self.owner], s, r

    def log_density(self, state):
        mixed, spread, _, r = self._parts(state)
        eta = self.A @ (mixed * spread)
        likelihood = (self.y * eta - self.trials * np.logaddexp(0, eta)).sum(axis=0)
        return likelihood - (state[: self.normal] ** 2).sum(axis=0) / 2 + 2 * np.log1p(-(r**2)).sum(axis=0)

    def gradient(self, state):
        mixed, spread, _, r = self._parts(state)
        pull = self.At @ (self.y - self.trials * special.expit(self.A @ (mixed * spread)))
        found = np.vstack([pull * spread, self.scales * (self.sums @ (pull * mixed)), -4 * r])
        for row, (own, first) in enumerate(zip(r, self.pairs, strict=True), self.normal):
            (a, b), rest = self.blocks[first : first + 2], np.sqrt(1 - own**2)
            found[row] += (found[b] * (rest**2 * state[a] - own * rest * state[b])).sum(axis=0)
            found[a] += own * found[b]
            found[b] *= rest
        found[: self.normal] -= state[: self.normal]
        return found

    def parameters(self, state):
        mixed, spread, s, r = self._parts(state)
        first = np.array(self.pairs, int)
        return np.vstack([self.root @ (mixed * spread), np.abs(s), r * np.sign(s[first] * s[first + 1])])


def _move(model, state, density, widths, step, rng):
    """One trajectory for each chain. Steps vary from chain to chain, so none sticks in a narrow place."""
    steps = step * widths * rng.uniform(0.3, 1.3, state.shape[1])
    momentum, moved = rng.standard_normal(state.shape), state.copy()
    before = density - (momentum**2).sum(axis=0) / 2
    with np.errstate(all="ignore"):  # a trajectory that diverges is rejected
        for leap in range(min(int(np.ceil(rng.uniform(1.5, 3.5) / step)), 80)):
            momentum += (steps if leap else steps / 2) * model.gradient(moved)
            moved += steps * momentum
        momentum += steps / 2 * model.gradient(moved)
        reached = model.log_density(moved)
        chance = np.nan_to_num(np.exp(np.minimum(reached - (momentum**2).sum(axis=0) / 2 - before, 0)))
    accepted = rng.random(len(chance)) < chance
    return np.where(accepted, moved, state), np.where(accepted, reached, density), chance.mean()


def sampled_logistic(y, X, terms, *, fixed, trials, chains=64, warm_up=150, draws=800, seed=0):
    """The posterior of y ~ Binomial(trials, expit(X b + the terms)), with b ~ N(0, fixed²)."""
    rng = np.random.default_rng(seed)
    model = _Model(np.asarray(y, float), np.asarray(trials, float), np.asarray(X, float), terms, fixed)
    state, widths, step = 0.3 * rng.standard_normal((model.size, chains)), np.full((model.size, 1), 0.5), 0.1
    density = model.log_density(state)
    for number in range(warm_up):
        state, density, acceptance = _move(model, state, density, widths, step, rng)
        step *= np.exp((acceptance - 0.88) * (1 if number < warm_up - 30 else 0.3))
        if number < warm_up - 30:
            spreads = state.std(axis=1)
            # A scale's two signs may be two separate modes, and it is the width of one that matters.
            spreads[model.k : model.normal] = np.abs(state[model.k : model.normal]).std(axis=1)
            widths = np.sqrt(0.9 * widths**2 + 0.1 * spreads[:, None] ** 2)
    first = second = 0
    for _ in range(draws):
        state, density, _ = _move(model, state, density, widths, step, rng)
        values = model.parameters(state)
        first, second = first + values / draws, second + values**2 / draws
    mean = first.mean(axis=1, keepdims=True)
    squares = second - 2 * mean * first + mean**2
    variance = squares.mean(axis=1)
    return Sampled(
        mean[:, 0],
        np.sqrt(variance),
        first.std(axis=1, ddof=1) / np.sqrt(chains * variance),
        squares.std(axis=1, ddof=1) / (2 * variance * np.sqrt(chains)),
        float(np.sqrt(variance / (second - first**2).mean(axis=1)).max()),
    )
