"""The dense coefficients in units of their prior, in which an sd of zero does no harm.

Λ Λᵀ is the prior covariance of the rest's k coefficients. Λ is block diagonal, and is given as each term's
(N, q, q) `roots` and its number of columns, `widths`. D = diag(Λ, I) leaves any later columns as they are.
"""

from collections.abc import Sequence

import numpy as np

from quadmix.arrays import Floats
from quadmix.linalg.stacks import diagonals, invert_upper


def times_root(matrix: Floats, roots: list[Floats], widths: Sequence[int]) -> Floats:
    """matrix @ D, without forming D: (1 or N, rows, k + any) to (N, rows, k + any)."""
    out: Floats = matrix * _factors(matrix, roots, widths)[:, None]
    for root, stop, width in zip(roots, np.cumsum(widths), widths, strict=True):
        if root.shape[1] > 1:
            block = out[:, :, stop - width : stop]
            block[...] = (block.reshape(len(out), -1, root.shape[1]) @ root).reshape(block.shape)
    return out


def scaled_system(
    sums: Floats, roots: list[Floats], widths: Sequence[int], sizes: Floats
) -> tuple[Floats, Floats]:
    """Dᵀ S D + diag(I, 0), the precision in those units, for cross-products S: (N, K + 1, K + 1).

    Also returns (N, K + 1) the sizes of its diagonal, diag(Dᵀ diag(`sizes`) D).
    """
    k = sum(widths)
    if all(root.shape[1] == 1 for root in roots):
        factors = _factors(sums, roots, widths)
        system = np.einsum("ni,nj->nij", factors, factors)
        system *= sums
    else:
        system = times_root(times_root(sums, roots, widths).transpose(0, 2, 1), roots, widths)
    diagonals(system)[:, :k] += 1.0
    return system, times_root(sizes[:, None], [root**2 for root in roots], widths)[:, 0]


def natural_root(lower: Floats, roots: list[Floats], widths: Sequence[int]) -> Floats:
    """D L⁻ᵀ, for the Cholesky factor L of a scaled system: a root of the covariance in unscaled coefficients.

    D is as wide as `lower`, (N, any, any), which is also the result's shape.
    """
    transposed = [root.transpose(0, 2, 1) for root in roots]
    inverse = invert_upper(lower.transpose(0, 2, 1)).transpose(0, 2, 1)
    return times_root(inverse, transposed, widths).transpose(0, 2, 1)


def _factors(matrix: Floats, roots: list[Floats], widths: Sequence[int]) -> Floats:
    """(N, the matrix's columns) the diagonal of D, with ones for the terms of several effects."""
    ones = np.ones(len(roots[0]) if roots else len(matrix))
    factors = [root[:, 0, 0] if root.shape[1] == 1 else ones for root in roots]
    return np.repeat(np.column_stack([*factors, ones]), [*widths, matrix.shape[2] - sum(widths)], axis=1)
