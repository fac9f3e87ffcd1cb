"""The dense coefficients in units of their prior, in which an sd of zero does no harm.

Λ Λᵀ is the prior covariance of the rest's k coefficients. Λ is block diagonal, and is given as each term's
(N, q, q) `roots` and its number of columns, `widths`. D = diag(Λ, I) leaves any later columns as they are.
"""

import numpy as np

from quadmix.arrays import Floats
from quadmix.linalg.stacks import diagonals, invert_upper


def times_root(matrix: Floats, roots: list[Floats], widths: list[int]) -> Floats:
    """matrix @ Λ, without forming Λ: (1 or N, rows, k) to (N, rows, k)."""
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
    """Dᵀ S D + diag(I, 0) for D = diag(Λ, I), whose first block is A: (N, K + 1, K + 1).

    Also returns (N, K + 1) the sizes of its diagonal, diag(Dᵀ diag(`sizes`) D).
    """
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
    """D L⁻ᵀ, for the Cholesky factor L of a scaled system: a root of the covariance in unscaled coefficients.

    D = diag(Λ, I) is as wide as `lower`, (N, any, any), which is also the result's shape.
    """
    count, others = len(lower), lower.shape[1] - sum(widths)
    transposed = [root.transpose(0, 2, 1) for root in roots] + [np.ones((count, 1, 1))]
    inverse = invert_upper(lower.transpose(0, 2, 1)).transpose(0, 2, 1)
    return times_root(inverse, transposed, [*widths, others]).transpose(0, 2, 1)
