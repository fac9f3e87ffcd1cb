"""Many small matrices at once, as (q, q, ...) arrays.

The small axes come first, so that each step of a factorisation is one operation on long arrays.
"""

import numpy as np

from quadmix.arrays import Floats
from quadmix.linalg.stacks import EPS, substitute


def invert_blocks(blocks: Floats) -> tuple[Floats, Floats, Floats]:
    """(I + B)⁻¹ and log det(I + B) for semidefinite B (q, q, ...), by the sweep operator (Gauss–Jordan).

    Also returns (...) the growth of rounding: the largest ratio of a diagonal entry to its pivot. No exact
    pivot is under 1, so that is their floor.
    """
    size = len(blocks)
    if size == 1:
        return 1 / (1 + blocks), np.log1p(blocks[0, 0]), np.ones(blocks.shape[2:])
    if size == 2:
        return _invert_pairs(blocks)
    work = {(a, b): blocks[a, b] for a in range(size) for b in range(a + 1)}
    for k in range(size):
        work[k, k] = 1 + work[k, k] * (1 + 2 * EPS)
    before = [work[k, k] for k in range(size)]
    log_determinant, loss = np.zeros(blocks.shape[2:]), np.ones(blocks.shape[2:])
    for k in range(size):
        pivot = np.maximum(work[k, k], 1.0) if k else work[k, k]
        log_determinant += np.log(pivot)
        loss = np.maximum(loss, before[k] / pivot) if k else loss
        work[k, k] = -1 / pivot
        column = {a: work[max(a, k), min(a, k)] for a in range(size) if a != k}
        for a, entry in column.items():
            work[max(a, k), min(a, k)] = scaled = entry / pivot
            for b in (b for b in column if b <= a):
                work[a, b] = work[a, b] - scaled * column[b]
    inverse = np.empty(blocks.shape)
    for (a, b), entry in work.items():
        inverse[b, a] = np.negative(entry, out=inverse[a, b])
    return inverse, log_determinant, loss


def _invert_pairs(blocks: Floats) -> tuple[Floats, Floats, Floats]:
    """`invert_blocks` for an intercept and one slope, the usual case, in half as many steps."""
    first, last = (1 + blocks[k, k] * (1 + 2 * EPS) for k in range(2))
    slope, inverse = -blocks[1, 0] / first, np.empty(blocks.shape)
    pivot = np.maximum(last + slope * blocks[1, 0], 1.0)
    np.reciprocal(pivot, out=inverse[1, 1])
    inverse[0, 1] = np.multiply(slope, inverse[1, 1], out=inverse[1, 0])
    np.add(1 / first, slope * inverse[1, 0], out=inverse[0, 0])
    return inverse, np.log(first * pivot), last * inverse[1, 1]


def ridge_blocks(blocks: Floats) -> tuple[Floats, Floats]:
    """The QR form of a ridge regression on blocks A (q, q, ...): U⁻¹ and U⁻ᵀ Aᵀ, where Uᵀ U = I + Aᵀ A.

    U is upper triangular. Givens rotations take in the rows of A one at a time, so that A is never squared.
    """
    size = len(blocks)
    if size == 1:
        inverse = 1 / np.sqrt(1 + blocks**2)
        return inverse, inverse * blocks
    eye = np.broadcast_to(np.eye(size).reshape(size, size, *[1] * (blocks.ndim - 2)), blocks.shape)
    upper = np.concatenate([eye, np.zeros(blocks.shape)], axis=1)
    for row in np.concatenate([blocks, eye], axis=1):
        for k in range(size):
            length = np.sqrt(upper[k, k] ** 2 + row[k] ** 2)
            cosine, sine = upper[k, k] / length, row[k] / length
            upper[k, k:], row[k:] = (
                cosine * upper[k, k:] + sine * row[k:],
                cosine * row[k:] - sine * upper[k, k:],
            )
    inverse = eye.copy()
    for k in reversed(range(size)):
        inverse[k] /= upper[k, k]
        inverse[:k] -= upper[:k, k, None] * inverse[k]
    return inverse, upper[:, size:]


def block_product(first: Floats, second: Floats) -> Floats:
    """Matrix products of (q, q, ...) blocks."""
    blocks: Floats = np.einsum("ai...,ib...->ab...", first, second)
    return blocks


def block_roots(blocks: Floats, least: float = 1e-290) -> Floats:
    """Lower Cholesky factors of semidefinite blocks (q, q, ...). A pivot exceeds `least` by rounding."""
    work, roots = blocks.copy(), np.zeros(blocks.shape)
    for k in range(len(blocks)):
        pivot = np.maximum(work[k, k], EPS * np.abs(blocks[k, k]) + least)
        roots[k, k] = np.sqrt(pivot)
        roots[k + 1 :, k] = below = work[k + 1 :, k] / roots[k, k]
        work[k + 1 :, k + 1 :] -= below[:, None] * below
    return roots


def apply(matrices: Floats, vectors: Floats) -> Floats:
    """Each matrix (q, r, ...) times its vector (r, ...)."""
    products: Floats = np.einsum("ab...,b...->a...", matrices, vectors)
    return products


def whitened(precision: Floats, root: Floats) -> Floats:
    """Lᵀ precision L. The root may have any number of columns."""
    return block_product(root.swapaxes(0, 1), block_product(precision, root))


def lower_inverse(lower: Floats) -> Floats:
    """The inverses of lower triangular matrices."""
    return substitute(lower.swapaxes(0, 1)).swapaxes(0, 1)


def semidefinite(precision: Floats) -> Floats:
    """Symmetric matrices (q, q, any, any) with their negative eigenvalues set to zero."""
    values, vectors = np.linalg.eigh(precision.transpose(2, 3, 0, 1))
    kept: Floats = (vectors * np.maximum(values, 0.0)[:, :, None]) @ vectors.swapaxes(2, 3)
    return np.ascontiguousarray(kept.transpose(2, 3, 0, 1))


def block_diagonals(blocks: Floats) -> Floats:
    """(q, ...) a view of the diagonals that can be written to."""
    view: Floats = np.einsum("dd...->d...", blocks)
    return view


def marginal_sds(root: Floats) -> Floats:
    """(q, ...) the sds under the covariances root rootᵀ."""
    sds: Floats = np.sqrt(np.einsum("de...,de...->d...", root, root))
    return sds
