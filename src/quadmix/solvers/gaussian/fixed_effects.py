"""Eliminating the fixed effects, the one part of the model whose prior does not scale with sigma.

With Π the prior's quadratic form, M = S + σ₀² Π is factorised at a reference σ₀, and Π is diagonalised
against it. In those coordinates z, and with k = σ² / σ₀² − 1, the sum of squares over σ₀² is

    total + |z|² + k (misfit + 2 pullᵀ z + Σ share · z²)

so each further sigma costs O(p). Every share lies in [0, 1], which keeps flat priors, collinear columns and
columns of any units exact; the eigenvalues of S in prior sds would lose the small ones to the large.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from quadmix.arrays import Floats
from quadmix.solvers.linalg import EPS, cholesky, diagonals, invert_upper


class Curve(NamedTuple):
    """The fixed effects' part of the density along sigma, at N outer nodes."""

    reference: Floats  # (N, 1) log σ₀
    total: Floats  # (N, 1)
    misfit: Floats  # (N, 1)
    share: Floats  # (N, p) of the precision that comes from the prior
    pull: Floats  # (N, p)

    def _terms(self, inner: Floats) -> tuple[Floats, Floats]:
        """(I, N) the ratio σ² / σ₀², and (p, I, N) each coordinate's precision times it.

        The nodes come last here, as NumPy is slow over a short last axis.
        """
        ratio, share = np.exp(2 * (inner - self.reference).T, order="C"), self.share.T.copy()[:, None]
        stretch = share * ratio
        stretch += 1 - share
        return ratio, stretch

    def log_density(self, inner: Floats) -> Floats:
        """(N, I) at log sigmas (N, I), without the power of sigma and the determinant at σ₀."""
        ratio, stretch = self._terms(inner)
        determinant, excess, total = np.log(stretch).sum(axis=0), ratio - 1, self.total.T
        # Far below σ₀ these terms cancel. The two allowances make rounding err toward a lower density.
        stretch += 16 * EPS
        eased = np.divide(np.square(self.pull.T, order="C")[:, None], stretch, out=stretch).sum(axis=0)
        squares = np.maximum(total + excess * (self.misfit.T - excess * eased), EPS * total)
        density: Floats = np.multiply((squares / ratio + determinant).T, -0.5, order="C")
        return density

    def coordinates(self, inner: Floats) -> tuple[Floats, Floats]:
        """(N, I, p) the mean and variance of z."""
        ratio, stretch = self._terms(inner)
        return (self.pull.T[:, None] * (1 - ratio) / stretch).T.copy(), (ratio / stretch).T.copy()

    def extremes(self) -> tuple[Floats, Floats, Floats]:
        """The residual squares with the prior ignored and with it obeyed; and its misfit when ignored."""
        toward_data = self.pull / np.maximum(1 - self.share, 1e-12)
        toward_prior = self.pull / np.maximum(self.share, 1e-14)
        residual = (self.total - self.misfit)[:, 0]
        least = residual - (self.pull * toward_data).sum(axis=1)
        most = residual + (toward_prior * (2 * self.pull + (1 - self.share) * toward_prior)).sum(axis=1)
        misfit = self.misfit[:, 0] + (toward_data * (2 * self.pull + self.share * toward_data)).sum(axis=1)
        floor, unit = 1e-6 * self.total[:, 0], np.exp(2 * self.reference[:, 0])
        return np.maximum(least, floor) * unit, np.maximum(most, floor) * unit, misfit


@dataclass(frozen=True)
class FixedBlock:
    """The factor of M at each of N nodes. The last row and column belong to −y."""

    lower: Floats  # (N, p + 1, p + 1)
    prior: Floats  # (proper priors, p + 1): prior @ (b, 1) is standard normal
    reference: Floats  # (N,) log σ₀
    losses: Floats  # (N, p + 1) how many times each pivot's rounding error has been magnified

    @classmethod
    def factorise(cls, schur: Floats, sizes: Floats, prior: Floats, reference: Floats) -> "FixedBlock":
        weight, form = np.exp(2 * reference)[:, None], prior.T @ prior
        sizes = sizes + weight * np.diag(form)
        lower = cholesky(schur + weight[:, :, None] * form, sizes, EPS)
        return cls(lower, prior, reference, sizes / diagonals(lower) ** 2)

    @property
    def log_determinant(self) -> Floats:
        total: Floats = 2 * np.log(diagonals(self.lower)[:, :-1]).sum(axis=1)
        return total

    @property
    def total(self) -> Floats:
        total: Floats = self.lower[:, -1, -1] ** 2 * np.exp(-2 * self.reference)
        return total

    @cached_property
    def whitening(self) -> Floats:
        """(N, p + 1, p + 1) upper triangular: (b, 1) = whitening @ (w, 1), with w standard normal at σ₀."""
        upper = self.lower.transpose(0, 2, 1) * np.exp(-self.reference)[:, None, None]
        upper[:, -1, -1] = 1.0
        return invert_upper(upper)

    def diagonalised(self) -> tuple[Curve, Floats]:
        """The curve along sigma, and (N, p + 1, p + 1) the map from (1, z) to (b, 1)."""
        prior = self.prior @ self.whitening
        form = prior.transpose(0, 2, 1) @ prior
        share, vectors = np.linalg.eigh(form[:, :-1, :-1])
        pull = (form[:, -1:, :-1] @ vectors)[:, 0]
        # A direction that the data do not see belongs wholly to the prior, however small sigma gets.
        unseen = share > 1 - 1e-14
        share, pull = np.where(unseen, 1.0, np.maximum(share, 0.0)), pull * ~unseen
        curve = Curve(self.reference[:, None], self.total[:, None], form[:, -1:, -1], share, pull)
        return curve, np.concatenate([self.whitening[:, :, -1:], self.whitening[:, :, :-1] @ vectors], axis=2)
