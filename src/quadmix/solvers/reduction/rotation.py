"""Making a dense group orthogonal. After Z = U S Vᵀ each singular vector acts as a level of a factor."""

import numpy as np

from quadmix.arrays import Floats, Matrix
from quadmix.errors import QuadmixError
from quadmix.linalg.dense_or_sparse import dense, is_sparse
from quadmix.linalg.stacks import EPS

# The Gram matrix squares the condition number. Within this ratio of eigenvalues, 11 of 16 digits are left.
_WELL_CONDITIONED = 1e-5
_MOST_ENTRIES = 400_000_000  # of a dense matrix: 3.2 GB


def rotate(group: Matrix, rest: Matrix, columns: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """The thin SVD Z = U S Vᵀ of a group (n, size), and the projection on U of C = [rest, columnsᵀ].

    It comes from the smaller of Zᵀ Z and Z Zᵀ, or from a direct SVD if that is ill-conditioned and Z fits in
    memory. `rest` is (n, k) and `columns` is (c, n). Returns S (J,) without the values that are only
    rounding, V (size, J), the coordinates Uᵀ C (J, k + c), and the residuals C − U Uᵀ C (n, k + c).
    """
    rows, size = group.shape
    if is_sparse(group) and max(size * min(rows, size), rows * rest.shape[1]) > _MOST_ENTRIES:
        raise QuadmixError(
            f"A sparse group of {rows:,} × {size:,} would need over {_MOST_ENTRIES:,} numbers once it is "
            "decomposed, which is the limit. Use fewer columns, or give each factor as a group of its own."
        )
    others = np.vstack([dense(rest).T, columns]).T
    squares, vectors = np.linalg.eigh(dense(group.T @ group if rows >= size else group @ group.T))
    # The numerical rank: rounding in a sum of n terms grows like EPS √n, and 8 is a margin on that.
    kept = squares > EPS * max(rows, size) ** 0.5 * 8 * squares[-1]
    values, vectors = np.sqrt(squares[kept]), vectors if kept.all() else vectors[:, kept]
    trusted = squares[0] > _WELL_CONDITIONED * squares[-1]
    if not trusted and rows * size <= _MOST_ENTRIES:
        left, values, right = np.linalg.svd(dense(group), full_matrices=False)
        kept = values > EPS * max(rows, size) ** 0.5 * 8 * values[0]
        left, values, rotation = left[:, kept], values[kept], right[kept].T
        coordinates = left.T @ others
        residual = others - left @ coordinates
    elif rows >= size:
        rotation = vectors
        coordinates = rotation.T @ (others.T @ group).T / values[:, None]
        residual = others - ((rotation @ (coordinates / values[:, None])).T @ group.T).T
    else:
        rotation, coordinates = group.T @ (vectors / values), vectors.T @ others
        residual = others - vectors @ coordinates
    return values, rotation, coordinates, residual * (len(values) < rows)
