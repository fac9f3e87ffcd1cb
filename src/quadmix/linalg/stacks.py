"""Factorisations of stacks of matrices (N, k, k), one for each node.

SciPy's LAPACK holds the interpreter's lock, so it serves only short calls and NumPy's does the rest.
"""

from functools import cache
from itertools import cycle

import numpy as np
import scipy

from quadmix.arrays import Floats

EPS = float(np.finfo(float).eps)
# How many numbers a temporary array should hold at most: 16 MB.
BLOCK = 2_000_000
# And how many, where a long chain of elementwise steps should stay in the processor's cache: 320 kB.
CACHED = 40_000


@cache
def keep_freed_memory() -> None:
    """Spare the page faults of temporary arrays, which took up to a quarter of a fit.

    glibc hands each freed array back to the system until it has seen a larger one freed; see M_MMAP_THRESHOLD
    in mallopt(3). This one is never written to, so it takes no memory.
    """
    np.empty(30_000_000, np.uint8)  # just under 32 MiB, the most to which glibc raises its threshold


def nodes_first(vectors: Floats) -> Floats:
    """(n, any, N) as (N, n, any), with each node's matrix whole in memory as BLAS needs it."""
    return np.ascontiguousarray(vectors.transpose(2, 0, 1))


def diagonals(stack: Floats) -> Floats:
    """A view of the diagonals that can be written to."""
    view: Floats = np.einsum("...ii->...i", stack)
    return view


def cholesky(stack: Floats, sizes: Floats, jitter: float = 2 * EPS) -> Floats:
    """Lower Cholesky factors of A + jitter · diag(sizes), for a stack (N, k, k), which is overwritten.

    `sizes` (N, k) are the magnitudes that the diagonals were computed from, so the default jitter is about
    their rounding error. Far out in the tails a matrix can still be indefinite. It is then found by bisecting
    the stack, and its jitter grows thirtyfold at a time; past 1e3, rounding cannot be the cause. A raised
    diagonal errs toward a lower density, and the pivots show the caller how many digits went.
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
    """Inverses of upper triangular matrices (N, k, k), by halves so that the work is matrix products.

        [[A, B], [0, C]]⁻¹ = [[A⁻¹, −A⁻¹ B C⁻¹], [0, C⁻¹]]

    The recursion ends at a side of 48, where LAPACK takes one matrix at a time. A long stack of small ones
    goes to `substitute`, whose overhead is for each row instead. The thresholds affect only speed.
    """
    count, size, _ = upper.shape
    if not size or (size <= 12 and count > 6 * size):
        return substitute(np.ascontiguousarray(upper.transpose(1, 2, 0))).transpose(2, 0, 1).copy()
    if size <= 48:
        inverse, invert = np.array(upper, float, order="C"), scipy.linalg.lapack.dtrtri
        for matrix in inverse:
            invert(matrix.T, 1, 0, 1)  # in place: to LAPACK it is lower triangular
        return inverse
    half = size // 2
    inverse = np.zeros(upper.shape)
    inverse[:, :half, :half] = first = invert_upper(upper[:, :half, :half])
    inverse[:, half:, half:] = last = invert_upper(upper[:, half:, half:])
    inverse[:, :half, half:] = -(first @ upper[:, :half, half:]) @ last
    return inverse


def substitute(upper: Floats) -> Floats:
    """The inverses of many small upper triangular (k, k, ...) matrices at once, by back substitution."""
    inverse = np.zeros(upper.shape)
    for k in reversed(range(len(upper))):
        inverse[k, k] = pivot = 1 / upper[k, k]
        later = slice(k + 1, None)
        inverse[k, later] = np.einsum("i...,ij...->j...", upper[k, later] * -pivot, inverse[later, later])
    return inverse


def solve_upper(upper: Floats, right: Floats, transposed: bool = False) -> Floats:
    """U⁻¹ right, or U⁻ᵀ right, for upper triangular U (N, k, k) and right (N, k, m).

    NumPy has no triangular solver. Up to a side of 12 its general one beats a call of LAPACK for each matrix.
    """
    if upper.shape[-1] <= 12 or not right.size:
        return np.asarray(np.linalg.solve(upper.swapaxes(1, 2) if transposed else upper, right), float)
    solved, solve = np.empty((max(len(upper), len(right)), *right.shape[1:])), scipy.linalg.blas.dtrsm
    lower = upper.strides[2] == upper.itemsize  # to LAPACK, which reads by columns
    for out, matrix, sides in zip(solved, cycle(upper.swapaxes(1, 2) if lower else upper), cycle(right)):
        out[:] = solve(1.0, matrix, sides, 0, lower, transposed != lower)
    return solved


def triangle(rows: Floats) -> Floats:
    """The R of a QR factorisation of rows (..., any, k): upper triangular (..., k, k), Rᵀ R = rowsᵀ rows."""
    short = np.zeros((*rows.shape[:-2], max(rows.shape[-1] - rows.shape[-2], 0), rows.shape[-1]))
    return np.asarray(
        np.linalg.qr(np.concatenate([rows, short], axis=-2) if short.size else rows, mode="r"), float
    )


def block_diagonal(roots: list[Floats], count: int) -> Floats:
    """(N, q, q) with these square matrices (N, any, any) along its diagonal, where N is `count`."""
    if len(roots) == 1:
        return roots[0]
    ends = np.cumsum([0, *(root.shape[1] for root in roots)])
    joint = np.zeros((count, ends[-1], ends[-1]))
    for root, start, stop in zip(roots, ends[:-1], ends[1:], strict=True):
        joint[:, start:stop, start:stop] = root
    return joint


def dense_cost(width: int) -> float:
    """Roughly the nanoseconds to scale and factorise a dense matrix of this side, as measured."""
    return 1000 + 8 * width**2 + 0.02 * width**3
