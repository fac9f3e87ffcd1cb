"""The statistics of the rows under a lead on one factor, or a rotated one.

The lead's columns in level j are factorised as Q_j R_j. Of every other column only its coordinates Q_jᵀ c
are kept, and the cross-products of what is left. For a random intercept these are the level means times
√n_j, and the within-level scatter.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from quadmix.arrays import Floats, Ints, Matrix
from quadmix.linalg.dense_or_sparse import cross_product, dense, is_sparse, scale_rows
from quadmix.linalg.stacks import triangle
from quadmix.solvers.reduction.rotation import rotate
from quadmix.threads import all_blas_threads


class Projection(NamedTuple):
    """The k columns of the rest and the c dense ones, projected on the lead's J levels of q effects."""

    roots: Floats  # (q, q, J) the R_j
    rest: Matrix  # (q J, k) coordinates; effect a of level j is number a J + j
    columns: Floats  # (c, q J) the same for the dense columns
    within: Floats  # (k + c, k + c) W, the cross-products of the residuals
    root: Floats | None  # rows whose cross-products are `within`
    rotation: Floats | None = None  # (the lead's columns, J) its right singular vectors, if it is a matrix

    def mixed(self, mix: Floats | None) -> "Projection":
        """The projection of the dense columns times `mix`."""
        if mix is None:
            return self
        k = self.rest.shape[1]
        within = np.hstack([self.within[:, :k], self.within[:, k:] @ mix])
        within = np.vstack([within[:k], mix.T @ within[k:]])
        return self._replace(columns=mix.T @ self.columns, within=within, root=None)


def merge_projections(projections: list[Projection]) -> Projection:
    """The projection of all the parts' rows.

    Each level's (R_j, coordinates) is itself q rows, so those of all the parts are stacked and projected
    again. The scatter W is that of this projection plus the parts' own.
    """
    size, _, levels = projections[0].roots.shape
    codes = np.tile(np.arange(levels), size * len(projections))
    effects = [np.concatenate([p.roots[:, b].ravel() for p in projections]) for b in range(size)]
    rests, columns = [p.rest for p in projections], np.hstack([p.columns for p in projections])
    rest = sparse.vstack([*map(sparse.csr_array, rests)]) if any(map(is_sparse, rests)) else np.vstack(rests)
    roots = [p.root for p in projections if p.root is not None]
    joined = project(codes, levels, list(effects), None, rest, columns, bool(roots))
    if joined.root is not None:
        joined = joined._replace(root=triangle(np.vstack([joined.root, *roots])))
    return joined._replace(within=joined.within + sum(p.within for p in projections))


def rotated(group: Matrix, rest: Matrix, columns: Floats, square_root: bool) -> Projection:
    """The projection of the rest (n, k) and the dense columns (c, n) on a group that is any matrix."""
    values, rotation, coordinates, residual = rotate(group, rest, columns)
    k, root = rest.shape[1], triangle(residual) if square_root else None
    return Projection(
        values[None, None], coordinates[:, :k], coordinates[:, k:].T, residual.T @ residual, root, rotation
    )


def weighted_gram(columns: Floats, weights: Floats | None) -> Floats:
    """C diag(weights) Cᵀ for columns C (c, n): (c, c)."""
    columns = columns if weights is None else columns * np.sqrt(weights)
    if len(columns) > 16 or columns.shape[1] < 30_000:
        with all_blas_threads(columns.size * len(columns)):
            return columns @ columns.T
    # BLAS multiplies a few long rows faster one at a time.
    gram = np.empty((len(columns), len(columns)))
    for number, column in enumerate(columns):
        gram[number, number:] = gram[number:, number] = columns[number:] @ column
    return gram


def _times(first: Floats | None, second: Floats | None) -> Floats | None:
    return first if second is None else second if first is None else first * second


def project(
    codes: Ints,
    levels: int,
    effects: list[Floats | None],
    weights: Floats | None,
    rest: Matrix,
    columns: Floats,
    square_root: bool,
) -> Projection:
    """A weighted QR factorisation in every level at once, by modified Gram–Schmidt.

    With Z_j = Q_j R_j the lead's columns in level j and C = [rest, columnsᵀ], it gives R_j, M_j = Q_jᵀ C_j
    and W = Σ_j (C_j − Q_j M_j)ᵀ (C_j − Q_j M_j). The dense columns' residuals are taken before their
    cross-products, which keeps W free of cancellation. The rest's block is the difference Cᵀ C − Mᵀ M, which
    keeps it sparse, unless `square_root`.

    `codes` (n,) are the rows' levels, `effects` are q columns (n,) with None for ones, and `rest` is (n, k).
    `columns` (c, n) may be overwritten by its residuals.
    """
    size, count, k = len(effects), columns.shape[1], rest.shape[1]
    if square_root:
        columns = np.vstack([dense(rest).T, columns])
    roots, coordinates = np.zeros((size, size, levels)), np.empty((len(columns), size, levels))
    pointers, scratch = np.arange(count + 1), np.empty(count)
    # For each effect: its orthogonalised values, their norm in each level, and the sum over levels.
    basis: list[tuple[Floats | None, Floats, Matrix]] = []

    def sweep(column: Floats, direction: Floats | None, norm: Floats, sums: Matrix) -> Floats:
        """Subtract a column's projection on `direction` in each level, in place. Returns (J,) coordinates."""
        coefficient: Floats = sums @ column / np.where(norm > 0, norm**2, np.inf)
        np.take(coefficient, codes, out=scratch, mode="clip")
        column -= scratch if direction is None else np.multiply(scratch, direction, out=scratch)
        return coefficient * norm

    def summing(values: Floats | None) -> Matrix:
        data = np.ones(count) if values is None else np.ascontiguousarray(values)
        return sparse.csc_array((data, codes, pointers), shape=(levels, count))

    for a, effect in enumerate(effects):
        if a:
            effect = np.ones(count) if effect is None else effect.copy()
            for _ in range(2):  # the second sweep restores the orthogonality that rounding took
                roots[:a, a] += [sweep(effect, *earlier) for earlier in basis]
        sums = summing(_times(effect, weights))
        squares = sums @ (np.ones(count) if effect is None else effect)
        # A residual under 1e-13 of the projected part's norm is rounding: the level has no such direction.
        roots[a, a] = np.sqrt(squares * (squares > 1e-26 * (roots[:a, a] ** 2).sum(axis=0)))
        basis.append((effect, roots[a, a], sums))
        coordinates[:, a] = [sweep(column, *basis[a]) for column in columns]

    within, flat = weighted_gram(columns, weights), coordinates.reshape(len(columns), -1)
    if square_root:
        root = triangle((columns if weights is None else columns * np.sqrt(weights)).T)
        return Projection(roots, flat[:k].T, flat[k:], within, root)
    projected: Matrix = np.zeros((size * levels, rest.shape[1]))
    if k:
        rest = rest.tocsr() if is_sparse(rest) else rest
        weighted = scale_rows(rest, weights)
        blocks = [
            scale_rows(cross_product(sums.T, rest), 1 / np.where(norm > 0, norm, np.inf))
            for _, norm, sums in basis
        ]
        if blocks:
            projected = sparse.csr_array(sparse.vstack(blocks)) if is_sparse(blocks[0]) else np.vstack(blocks)
        cross = weighted.T @ columns.T
        within = np.block(
            [
                [dense(cross_product(weighted, rest)) - dense(projected.T @ projected), cross],
                [cross.T, within],
            ]
        )
    return Projection(roots, projected, flat, within, None)
