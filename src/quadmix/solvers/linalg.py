"""Factorisations of stacks of matrices, and arithmetic that works on dense and sparse matrices alike.

Only NumPy's LAPACK is used: SciPy brings a second thread pool, and the two slow each other down.
"""

from functools import cache

import numpy as np
from scipy import sparse

from quadmix.arrays import Floats, Ints, Matrix

EPS = float(np.finfo(float).eps)
# How many numbers a temporary array should hold at most.
BLOCK = 2_000_000
# And how many, where a long chain of elementwise steps should stay in the processor's cache.
CACHED = 40_000


@cache
def keep_freed_memory() -> None:
    """Spare the page faults of temporary arrays, which took up to a quarter of a fit.

    glibc hands each freed array back to the system until it has seen a larger one freed; see M_MMAP_THRESHOLD
    in mallopt(3). This one is never written to, so it takes no memory.
    """
    np.empty(30_000_000, np.uint8)


def is_sparse(matrix: Matrix) -> bool:
    return sparse.issparse(matrix)


def dense(matrix: Matrix) -> Floats:
    array: Floats = matrix.toarray() if is_sparse(matrix) else matrix
    return array


def product(first: Matrix, second: Matrix) -> Matrix:
    """The elementwise product."""
    return first.multiply(second).tocsr() if is_sparse(first) else first * second


def scale_rows(matrix: Matrix, factors: Floats | None) -> Matrix:
    if factors is None:
        return matrix
    if not is_sparse(matrix):
        return matrix * factors[:, None]
    rows = matrix.tocsr()
    data = rows.data * np.repeat(factors, np.diff(rows.indptr))
    return sparse.csr_array((data, rows.indices, rows.indptr), shape=rows.shape)


def cross_product(first: Matrix, second: Matrix) -> Matrix:
    """firstᵀ second. Where each row of both has one entry, as a factor's has, that is a table of sums."""
    shape = first.shape[1], second.shape[1]
    single = all(
        is_sparse(m) and m.format == "csr" and (np.diff(m.indptr) == 1).all() for m in (first, second)
    )
    if not single or shape[0] * shape[1] > 4 * first.shape[0]:
        return first.T @ second
    cells = first.indices.astype(np.intp) * shape[1] + second.indices
    return np.bincount(cells, first.data * second.data, shape[0] * shape[1]).reshape(shape)


def side_by_side(parts: list[Matrix]) -> Matrix:
    if len(parts) == 1:
        return parts[0]
    if all(is_sparse(part) for part in parts):
        return sparse.csr_array(sparse.hstack(parts, format="csr"))
    return np.hstack([dense(part) for part in parts])


def in_blocks(values: Floats, codes: Ints, blocks: int) -> Matrix:
    """The (n, blocks · width) CSR matrix with each row of `values` (n, width) in the block of its code."""
    rows, width = values.shape
    indices = (codes[:, None] * width + np.arange(width)).ravel()
    return sparse.csr_array(
        (values.ravel(), indices, np.arange(rows + 1) * width), shape=(rows, blocks * width)
    )


def row_products(first: Matrix, second: Matrix, lower: bool = False) -> Matrix:
    """The Kronecker product of each row of one CSR matrix with that of another, or its lower triangle."""
    rows = np.repeat(np.arange(first.shape[0]), np.diff(first.indptr))
    counts = np.diff(second.indptr)[rows]
    left = np.repeat(np.arange(len(rows)), counts)
    right = np.arange(len(left)) - np.repeat(np.cumsum(counts) - counts - second.indptr[rows], counts)
    if lower:
        kept = first.indices[left] >= second.indices[right]
        left, right = left[kept], right[kept]
    indices = first.indices[left].astype(np.intp) * second.shape[1] + second.indices[right]
    pointers = np.append(0, np.cumsum(np.bincount(rows[left], minlength=first.shape[0])))
    shape = (first.shape[0], first.shape[1] * second.shape[1])
    return sparse.csr_array((first.data[left] * second.data[right], indices, pointers), shape=shape)


def level_pairs(rows: Matrix, size: int) -> Matrix | None:
    """(q² J, K²) the outer products of each level's q columns in sparse (K, q J) `rows`; None if too many."""
    levels, by_column = rows.shape[1] // max(size, 1), rows.T.tocsr()
    entries = np.diff(by_column.indptr).reshape(size, levels).sum(axis=0).astype(float)
    if entries @ entries > 12 * BLOCK or not size:
        return None
    parts = [by_column[a * levels : (a + 1) * levels] for a in range(size)]
    return sparse.csr_array(
        sparse.vstack([row_products(first, second) for first in parts for second in parts])
    )


def diagonals(stack: Floats) -> Floats:
    """A view of the diagonals that can be written to."""
    view: Floats = np.einsum("...ii->...i", stack)
    return view


def cholesky(stack: Floats, sizes: Floats, jitter: float = 2 * EPS) -> Floats:
    """Lower factors of (N, k, k) matrices whose diagonals were rounded at the (N, k) `sizes`.

    Far out in the tails rounding can leave a matrix indefinite. Raising its diagonal errs toward a lower
    density there, and the pivots show the caller how many digits went. `stack` is overwritten.
    """
    diagonals(stack)[...] += jitter * sizes + 1e-290
    try:
        return np.asarray(np.linalg.cholesky(stack), float)
    except np.linalg.LinAlgError:
        if jitter > 1e3:
            raise
        if len(stack) == 1:
            return cholesky(stack, sizes + np.abs(diagonals(stack)), 30 * jitter)
        half, sizes = len(stack) // 2, np.broadcast_to(sizes, stack.shape[:2])
        return np.concatenate(
            [cholesky(stack[rows], sizes[rows], jitter) for rows in (slice(half), slice(half, None))]
        )


def invert_upper(upper: Floats) -> Floats:
    """Inverses of a stack of upper triangular matrices, by halves so that the work is matrix products."""
    count, size, _ = upper.shape
    if size <= 20 and count < 24:
        return np.asarray(np.linalg.inv(upper), float)
    if size <= 20:
        return _substitute(np.ascontiguousarray(upper.transpose(1, 2, 0))).transpose(2, 0, 1).copy()
    half = size // 2
    inverse = np.zeros(upper.shape)
    inverse[:, :half, :half] = first = invert_upper(upper[:, :half, :half])
    inverse[:, half:, half:] = last = invert_upper(upper[:, half:, half:])
    inverse[:, :half, half:] = -(first @ upper[:, :half, half:]) @ last
    return inverse


def _substitute(upper: Floats) -> Floats:
    """The inverses of many small (k, k, N) matrices at once, where a LAPACK call for each would cost more."""
    inverse = np.zeros(upper.shape)
    for k in reversed(range(len(upper))):
        inverse[k, k] = pivot = 1 / upper[k, k]
        later = slice(k + 1, None)
        inverse[k, later] = np.einsum("in,ijn->jn", upper[k, later] * -pivot, inverse[later, later])
    return inverse


def solve_upper(upper: Floats, right: Floats) -> Floats:
    """Solve a stack of upper triangular systems, by halves."""
    half = upper.shape[-1] // 2
    if half <= 6:
        return np.asarray(np.linalg.solve(upper, right), float)
    last = solve_upper(upper[:, half:, half:], right[:, half:])
    first = solve_upper(upper[:, :half, :half], right[:, :half] - upper[:, :half, half:] @ last)
    return np.concatenate([first, last], axis=1)


def triangle(rows: Floats) -> Floats:
    """The square upper triangular matrix with the same cross-products as (..., any, k) rows."""
    short = np.zeros((*rows.shape[:-2], max(rows.shape[-1] - rows.shape[-2], 0), rows.shape[-1]))
    return np.asarray(
        np.linalg.qr(np.concatenate([rows, short], axis=-2) if short.size else rows, mode="r"), float
    )


def invert_blocks(blocks: Floats) -> tuple[Floats, Floats, Floats]:
    """The inverse and log determinant of I + B for (q, q, ...) semidefinite B, and the growth of rounding.

    The small axes come first so that each step of the elimination is one operation on long arrays.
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
    """For (q, q, ...) blocks A, with Uᵀ U = I + Aᵀ A: the upper triangular U⁻¹, and U⁻ᵀ Aᵀ.

    The rows of A are rotated into U one at a time, so that A is never squared.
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


def block_roots(blocks: Floats) -> Floats:
    """Lower Cholesky factors of (q, q, ...) semidefinite blocks."""
    work, roots = blocks.copy(), np.zeros(blocks.shape)
    for k in range(len(blocks)):
        pivot = np.maximum(work[k, k], EPS * blocks[k, k] + 1e-290)
        roots[k:, k] = work[k:, k] / np.sqrt(pivot)
        work -= roots[:, None, k] * roots[None, :, k]
    return roots
