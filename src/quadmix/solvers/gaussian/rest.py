"""Eliminating the k coefficients of the other groups from S, which leaves the fixed columns and y.

S holds the cross-products of [rest, X, −y] once the lead is integrated out; r marks the rest's block and b
the other columns. With Λ Λᵀ the rest's prior covariance over σ², every method here computes

    A = Λᵀ S_rr Λ + I          schur = S_bb − S_br Λ A⁻¹ Λᵀ S_rb          log det A

Λ is given as in `scaled_system.py`. "Sizes" are the magnitudes that a diagonal was computed from: its
rounding error is about EPS times them.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from quadmix.arrays import Floats
from quadmix.linalg.stacks import EPS, cholesky, diagonals, solve_upper, triangle
from quadmix.solvers.scaled_system import natural_root, scaled_system, times_root


class Remainder(NamedTuple):
    """Given the fixed effects b, the rest is N(load @ (b, 1), σ² root diag(variance) rootᵀ)."""

    schur: Floats  # (N, p + 1, p + 1)
    log_determinant: Floats  # (N,)
    loss: Floats  # (N,) how many times the rounding error has been magnified
    sizes: Floats  # (N, p + 1) what this step adds to the sizes at which the diagonal of `schur` is rounded
    gaussian: Callable[[], tuple[Floats, Floats, Floats]]  # root, variance and load, which the density skips


def by_cholesky(sums: Floats, roots: list[Floats], widths: Sequence[int], sizes: Floats) -> Remainder:
    """The Schur complement for any terms, by one Cholesky factorisation of the scaled system at each node.

    `sums` (N, K + 1, K + 1) is S, and `sizes` (k,) or (N, k) are the squared norms of the rest's columns.
    """
    k, count = sum(widths), len(sums)
    if not k:
        nothing = np.zeros((1, 0, 0)), np.zeros((count, 0)), np.zeros((count, 0, sums.shape[1]))
        return Remainder(sums, np.zeros(count), np.ones(count), np.zeros(sums.shape[:2]), lambda: nothing)
    outer = diagonals(sums)[:, k:]
    system, rounded = scaled_system(
        sums, roots, widths, np.hstack([np.broadcast_to(sizes, (count, k)), outer])
    )
    # The other columns may be singular until their prior is added. Only the first k columns of the factor
    # are used, and they do not depend on this.
    diagonals(system)[:, k:] += outer + 1e-200
    lower = cholesky(system, rounded)
    upper = lower.transpose(0, 2, 1)[:, :k]
    return _from_factor(
        upper,
        sums[:, k:, k:] - upper[:, :, k:].transpose(0, 2, 1) @ upper[:, :, k:],
        rounded[:, :k],
        roots,
        widths,
    )


def by_rotations(rows: Floats, roots: list[Floats], widths: Sequence[int], sizes: Floats) -> Remainder:
    """As `by_cholesky`, by a QR factorisation of [[rows · D], [I, 0]], where D = diag(Λ, I).

    `rows` (N, any, K + 1) is a square root of S. It is slower, and loses half as many digits.
    """
    k, count = sum(widths), max([len(rows), *map(len, roots)])
    prior = np.broadcast_to(np.eye(k, rows.shape[2]), (count, k, rows.shape[2]))
    scaled = times_root(rows, roots, widths)
    upper = triangle(np.concatenate([scaled, prior], axis=1))
    schur = upper[:, k:, k:].transpose(0, 2, 1) @ upper[:, k:, k:]
    rounded = (
        times_root(sizes[None, None], [root**2 for root in roots], widths)[:, 0]
        if k
        else np.zeros((count, 0))
    )
    found = _from_factor(upper[:, :k], schur, rounded, roots, widths)
    added = np.sqrt((found.sizes + (scaled[:, :, k:] ** 2).sum(axis=1)) * diagonals(schur))
    # Near a loss of 1 / EPS² = 2e31, a pivot is all rounding and no longer shows how much was lost; the
    # largest column does.
    loss = np.where(found.loss < 1e28, found.loss, rounded.max(axis=1, initial=1.0))
    return found._replace(loss=np.sqrt(loss), sizes=added)


def _from_factor(
    upper: Floats, schur: Floats, rounded: Floats, roots: list[Floats], widths: Sequence[int]
) -> Remainder:
    """The `Remainder`, from the first k rows [U, V] of the scaled system's upper factor: (N, k, K + 1).

    As Uᵀ U = A, log det A = Σ log U_ii², root = Λ U⁻¹ and load = −root V. `rounded` (N, k) are the sizes of
    A's diagonal. The loss is the largest size over its pivot, and the Schur complement's sizes grow by
    rounded @ (U⁻¹ V)².
    """
    k = upper.shape[1]
    pivots = diagonals(upper[:, :, :k]) ** 2

    def gaussian() -> tuple[Floats, Floats, Floats]:
        root = natural_root(upper[:, :, :k].transpose(0, 2, 1), roots, widths)
        return root, np.ones(pivots.shape), -root @ upper[:, :, k:]

    loss = (rounded / pivots).max(axis=1, initial=1.0)
    # So many scales are sampled, to far fewer than the 11 digits left: a rough figure spares the solve.
    if len(roots) > 3 and loss.max() < 1e5:
        added = loss[:, None] * (upper[:, :, k:] ** 2).sum(axis=1)
    else:
        added = (rounded[:, None] @ solve_upper(upper[:, :, :k], upper[:, :, k:]) ** 2)[:, 0]
    return Remainder(schur, np.log(pivots).sum(axis=1), loss, added, gaussian)


def by_spectrum(sums: Floats, spectrum: tuple[Floats, Floats], ratios: Floats, sizes: Floats) -> Remainder:
    """The Schur complement for one term at N `ratios` t = sd / σ, from one eigendecomposition of S_rr.

    With S_rr = V diag(λ) Vᵀ and g_i the rows of Vᵀ S_rb,

        schur = S_bb − Σ_i g_i g_iᵀ t² / (1 + t² λ_i)          log det A = Σ_i log(1 + t² λ_i)

    `sums` (K + 1, K + 1) is S, `spectrum` is (λ, V), and `sizes` (k,) are the columns' squared norms.
    """
    values, vectors = spectrum
    k = len(values)
    # An eigenvalue is known only to a few EPS of the largest squared norm. Raising it by that much errs
    # toward subtracting too little from S_bb.
    values = values.clip(min=0.0) + 4 * EPS * sizes.max()
    across = vectors.T @ sums[:k, k:]
    information = ratios[:, None] ** 2 * values
    variance = ratios[:, None] ** 2 / (1 + information)
    load = variance[:, :, None] * across
    return Remainder(
        sums[k:, k:] - across.T @ load,
        np.log1p(information).sum(axis=1),
        sizes.max() * variance[:, 0],
        sizes.max() * np.einsum("nkp,nkp->np", load, load),
        lambda: (vectors[None], variance, -vectors @ load),
    )
