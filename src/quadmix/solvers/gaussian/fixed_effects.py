"""Eliminating the fixed effects, the one part of the model whose prior does not scale with sigma.

With Π the prior's quadratic form, M = S + σ₀² Π is factorised at a reference σ₀, and Π is diagonalised
against it. In those coordinates z, and with k = σ² / σ₀² − 1, the form of (S + σ² Π) / σ₀² is

    total + |z|² + k (misfit + 2 gradientᵀ z + Σ share · z²)

where the bracket is the form of Π. So each further sigma costs O(p). Every share lies in [0, 1], which keeps
flat priors, collinear columns and columns of any units exact; the eigenvalues of S in prior sds would lose
the small ones to the large.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from quadmix.arrays import Floats
from quadmix.linalg.stacks import EPS, cholesky, diagonals, invert_upper


class Curve(NamedTuple):
    """The fixed effects' part of the density along sigma, at N outer nodes."""

    reference: Floats  # (N, 1) log σ₀
    total: Floats  # (N, 1) the least penalised sum of squares at σ₀, over σ₀²
    misfit: Floats  # (N, 1) the prior's part of that: the squared distance from its mean, in prior sds
    share: Floats  # (N, p) the fraction of each coordinate's precision at σ₀ that comes from the prior
    gradient: Floats  # (N, p) half the gradient of the prior's quadratic form at z = 0

    def _terms(self, inner: Floats) -> tuple[Floats, Floats]:
        """ρ = σ² / σ₀² as (I, N), and (p, I, N) each coordinate's precision times ρ, which is 1 + k · share.

        The nodes come last here, as NumPy is slow over a short last axis.
        """
        ratio, share = np.exp(2 * (inner - self.reference).T, order="C"), self.share.T.copy()[:, None]
        precision = share * ratio
        precision += 1 - share
        return ratio, precision

    def log_density(self, inner: Floats) -> Floats:
        """The log density with z integrated out, without the power of sigma and the determinant at σ₀.

        With d = 1 + k · share, at log sigmas (N, I), it is the (N, I) array

            −½ [(total + k · misfit − k² Σ gradient² / d) σ₀² / σ² + Σ log d]
        """
        ratio, precision = self._terms(inner)
        determinant, excess, total = np.log(precision).sum(axis=0), ratio - 1, self.total.T
        # Far below σ₀ these terms cancel. The two allowances make rounding err toward a lower density.
        precision += 16 * EPS
        squared = np.square(self.gradient.T, order="C")[:, None]
        reduction = np.divide(squared, precision, out=precision).sum(axis=0)
        squares = np.maximum(total + excess * (self.misfit.T - excess * reduction), EPS * total)
        density: Floats = np.multiply((squares / ratio + determinant).T, -0.5, order="C")
        return density

    def coordinates(self, inner: Floats) -> tuple[Floats, Floats]:
        """The mean −k · gradient / d and variance σ² / (σ₀² d) of z, with d = 1 + k · share: (N, I, p)."""
        ratio, precision = self._terms(inner)
        return (self.gradient.T[:, None] * (1 - ratio) / precision).T.copy(), (ratio / precision).T.copy()

    def extremes(self) -> tuple[Floats, Floats, Floats]:
        """The two ends of a conflict between prior and data, from which the modes of sigma are sought.

        Returns (N,) each: the residual sum of squares at the least-squares fit, z = gradient / (1 − share);
        that at the prior's mean, z = −gradient / share; and the prior's quadratic form at the former.
        """
        # The floors guard against shares that are 1 or 0 to rounding.
        toward_data = self.gradient / np.maximum(1 - self.share, 1e-12)
        toward_prior = self.gradient / np.maximum(self.share, 1e-14)
        residual = (self.total - self.misfit)[:, 0]
        least = residual - (self.gradient * toward_data).sum(axis=1)
        most = residual + (toward_prior * (2 * self.gradient + (1 - self.share) * toward_prior)).sum(axis=1)
        rise = (toward_data * (2 * self.gradient + self.share * toward_data)).sum(axis=1)
        misfit = self.misfit[:, 0] + rise
        # Cancellation can leave a sum negative. These only start a search, so a crude floor will do.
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
        """The Cholesky factor of M = `schur` + σ₀² priorᵀ prior. `sizes` (N, p + 1) are as in `cholesky`."""
        weight, form = np.exp(2 * reference)[:, None], prior.T @ prior
        sizes = sizes + weight * np.diag(form)
        lower = cholesky(schur + weight[:, :, None] * form, sizes, EPS)
        return cls(lower, prior, reference, sizes / diagonals(lower) ** 2)

    @property
    def log_determinant(self) -> Floats:
        """(N,) log det of M's block for the fixed effects."""
        total: Floats = 2 * np.log(diagonals(self.lower)[:, :-1]).sum(axis=1)
        return total

    @property
    def total(self) -> Floats:
        """(N,) the minimum over b of (b, 1)ᵀ M (b, 1) / σ₀², which is the last pivot over σ₀²."""
        total: Floats = self.lower[:, -1, -1] ** 2 * np.exp(-2 * self.reference)
        return total

    @cached_property
    def whitening(self) -> Floats:
        """The upper triangular T with (b, 1) = T (w, 1), for w standard normal at σ₀: (N, p + 1, p + 1)."""
        upper = self.lower.transpose(0, 2, 1) * np.exp(-self.reference)[:, None, None]
        upper[:, -1, -1] = 1.0
        return invert_upper(upper)

    def diagonalised(self) -> tuple[Curve, Floats]:
        """Diagonalise Π in the whitened coordinates w: its eigenvalues are the shares, and z = Vᵀ w.

        Returns the curve along sigma, and (N, p + 1, p + 1) the map from (1, z) to (b, 1).
        """
        prior = self.prior @ self.whitening
        form = prior.transpose(0, 2, 1) @ prior
        share, vectors = np.linalg.eigh(form[:, :-1, :-1])
        gradient = (form[:, -1:, :-1] @ vectors)[:, 0]
        # A share within rounding (45 EPS) of 1 is a direction that the data do not see. It belongs wholly to
        # the prior, however small sigma gets.
        prior_only = share > 1 - 1e-14
        share, gradient = np.where(prior_only, 1.0, np.maximum(share, 0.0)), gradient * ~prior_only
        curve = Curve(self.reference[:, None], self.total[:, None], form[:, -1:, -1], share, gradient)
        return curve, np.concatenate([self.whitening[:, :, -1:], self.whitening[:, :, :-1] @ vectors], axis=2)
