"""Eliminating the k coefficients of the other groups from S, which leaves the fixed columns and y."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from quadmix.arrays import Floats
from quadmix.solvers.linalg import EPS, cholesky, diagonals, invert_upper, solve_upper, triangle


class Remainder(NamedTuple):
    """Given the fixed effects b, the rest is N(load @ (b, 1), σ² root diag(variance) rootᵀ)."""

    schur: Floats  # (N, p + 1, p + 1)
    log_determinant: Floats  # (N,)
    loss: Floats  # (N,) how many times the rounding error has been magnified
    spill: Floats  # (N, p + 1) what this step adds to the sizes at which the diagonal of `schur` is rounded
    gaussian: Callable[[], tuple[Floats, Floats, Floats]]  # root, variance and load, which the density skips


def times_root(matrix: Floats, roots: list[Floats], widths: list[int]) -> Floats:
    """(1 or N, rows, k) times the block diagonal Λ, which has a term's (N, q, q) root for each level."""
    factors = [r[:, 0, 0] if r.shape[1] == 1 else np.ones(len(r)) for r in roots]
    out: Floats = matrix * np.repeat(np.column_stack(factors), widths, axis=1)[:, None]
    for root, stop, width in zip(roots, np.cumsum(widths), widths, strict=True):
        if root.shape[1] > 1:
            block = out[:, :, stop - width : stop]
            block[...] = (block.reshape(len(out), -1, root.shape[1]) @ root).reshape(block.shape)
    return out


def scaled_system(
    sums: Floats, roots: list[Floats], widths: list[int], sizes: Floats
) -> tuple[Floats, Floats]:
    """Λᵀ S Λ + I on the rest's block, leaving the other columns; and the sizes that round its diagonal."""
    k, count = sum(widths), len(roots[0]) if roots else len(sums)
    others = sums.shape[1] - k
    roots, widths = [*roots, np.ones((count, 1, 1))], [*widths, others]
    if all(root.shape[1] == 1 for root in roots):
        factors = np.repeat(np.hstack(roots)[:, :, 0], widths, axis=1)
        system = np.einsum("ni,nj->nij", factors, factors)
        system *= sums
    else:
        system = times_root(times_root(sums, roots, widths).transpose(0, 2, 1), roots, widths)
    diagonals(system)[:, :k] += 1.0
    return system, times_root(sizes[:, None], [root**2 for root in roots], widths)[:, 0]


def natural_root(lower: Floats, roots: list[Floats], widths: list[int]) -> Floats:
    """Λ L⁻ᵀ: the root of the covariance, for the factor L of a scaled system."""
    count, others = len(lower), lower.shape[1] - sum(widths)
    transposed = [root.transpose(0, 2, 1) for root in roots] + [np.ones((count, 1, 1))]
    inverse = invert_upper(lower.transpose(0, 2, 1)).transpose(0, 2, 1)
    return times_root(inverse, transposed, [*widths, others]).transpose(0, 2, 1)


def by_cholesky(sums: Floats, roots: list[Floats], widths: list[int], sizes: Floats) -> Remainder:
    """Any terms, by one factorisation at each node. `sizes` (k,) are the columns' squared norms."""
    k, count = sum(widths), len(sums)
    if not k:
        nothing = np.zeros((1, 0, 0)), np.zeros((count, 0)), np.zeros((count, 0, sums.shape[1]))
        return Remainder(sums, np.zeros(count), np.ones(count), np.zeros(sums.shape[:2]), lambda: nothing)
    outer = diagonals(sums)[:, k:]
    system, rounded = scaled_system(sums, roots, widths, np.hstack([np.tile(sizes, (count, 1)), outer]))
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


def by_rotations(rows: Floats, roots: list[Floats], widths: list[int], sizes: Floats) -> Remainder:
    """The same from a square root (N, any, K + 1) of S. It is slower, and loses half as many digits."""
    k, count = sum(widths), max([len(rows), *map(len, roots)])
    others, prior = rows.shape[2] - k, np.broadcast_to(np.eye(k, rows.shape[2]), (count, k, rows.shape[2]))
    scaled = times_root(rows, [*roots, np.ones((count, 1, 1))], [*widths, others])
    upper = triangle(np.concatenate([scaled, prior], axis=1))
    schur = upper[:, k:, k:].transpose(0, 2, 1) @ upper[:, k:, k:]
    rounded = (
        times_root(sizes[None, None], [root**2 for root in roots], widths)[:, 0]
        if k
        else np.zeros((count, 0))
    )
    found = _from_factor(upper[:, :k], schur, rounded, roots, widths)
    spill = np.sqrt((found.spill + (scaled[:, :, k:] ** 2).sum(axis=1)) * diagonals(schur))
    # A pivot that is all rounding no longer shows how much was lost; the largest column does.
    loss = np.where(found.loss < 1e28, found.loss, rounded.max(axis=1, initial=1.0))
    return found._replace(loss=np.sqrt(loss), spill=spill)


def _from_factor(
    upper: Floats, schur: Floats, rounded: Floats, roots: list[Floats], widths: list[int]
) -> Remainder:
    """`upper` is the first k rows of the scaled system's factor."""
    k = upper.shape[1]
    pivots = diagonals(upper[:, :, :k]) ** 2

    def gaussian() -> tuple[Floats, Floats, Floats]:
        root = natural_root(upper[:, :, :k].transpose(0, 2, 1), roots, widths)
        return root, np.ones(pivots.shape), -root @ upper[:, :, k:]

    loss = (rounded / pivots).max(axis=1, initial=1.0)
    if len(roots) > 3 and loss.max() < 1e5:  # so many scales are sampled, which needs only a rough figure
        spill = loss[:, None] * (upper[:, :, k:] ** 2).sum(axis=1)
    else:
        spill = (rounded[:, None] @ solve_upper(upper[:, :, :k], upper[:, :, k:]) ** 2)[:, 0]
    return Remainder(schur, np.log(pivots).sum(axis=1), loss, spill, gaussian)


def by_spectrum(sums: Floats, spectrum: tuple[Floats, Floats], ratios: Floats, sizes: Floats) -> Remainder:
    """One term at many values of its sd over σ, from one eigendecomposition of its block of S."""
    values, vectors = spectrum
    k = len(values)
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
