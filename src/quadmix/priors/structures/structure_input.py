"""Read and check the matrices, maps and lists of levels that define a structure."""

from collections.abc import Iterable, Mapping, Set
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from quadmix.arrays import Floats, Matrix
from quadmix.errors import PriorError
from quadmix.wording import listing, shown

MAX_DENSE_LEVELS = 5_000
MAX_SPARSE_LEVELS = 100_000
_MAX_ENTRIES = 4 * MAX_DENSE_LEVELS**2
_READ_DENSELY = 1_000  # the side up to which a sparse matrix is checked as a dense one
# Matrices often come through single precision or a text file.
_ROUNDING = 1e-6


def check_size(levels: int, owner: str) -> None:
    """Maps and walks are sparse. The memory of any other structure grows with the square of its levels."""
    most = MAX_SPARSE_LEVELS if owner in ("ICAR", "BYM2", "RandomWalk", "AR1") else MAX_DENSE_LEVELS
    if levels > most:
        raise PriorError(
            f"{owner} has {levels:,} levels, and its limit is {most:,}. "
            "Merge levels, or give this group no structure."
        )


def ordered_levels(levels: Any, owner: str) -> pd.Index:
    """The levels of a random walk or an autoregression."""
    if isinstance(levels, Set) or not pd.api.types.is_list_like(levels):
        raise PriorError(f"The levels of {owner} are {levels!r:.80}. Give a list, in order.")
    levels = levels if hasattr(levels, "__len__") else list(levels)
    if len(levels) == 0:
        raise PriorError(f"The levels of {owner} are empty. List them, or leave levels= out.")
    check_size(len(levels), owner)
    return _labels(levels, owner)


def _labels(values: Iterable[Any], owner: str) -> pd.Index:
    labels: pd.Index = pd.Index(list(values), tupleize_cols=False)
    if labels.hasnans:
        raise PriorError(f"{owner} has a missing value among its levels. Name or remove it.")
    if labels.has_duplicates:
        repeats = listing(labels[labels.duplicated()].unique())
        raise PriorError(f"{owner} lists the levels {repeats} more than once. List each once.")
    return labels


def matrix_and_columns(value: Any, owner: str) -> tuple[Floats, pd.Index | None]:
    """A finite matrix as a new array, with its columns' labels if it has any."""
    try:
        shape = value.shape if hasattr(value, "shape") else np.shape(value)
    except ValueError:
        raise PriorError(f"The rows of the matrix of {owner} differ in length. Make them equal.") from None
    if len(shape) != 2 or 0 in shape:
        raise PriorError(f"{owner} needs a matrix with rows and columns, and was given the shape {shape}.")
    check_size(shape[1], f"The dense matrix of {owner}" if owner in ("ICAR", "BYM2") else owner)
    if shape[0] * shape[1] > _MAX_ENTRIES:
        raise PriorError(
            f"The matrix of {owner} is {shape}; the limit is {_MAX_ENTRIES:,} entries. Drop rows."
        )
    try:
        matrix = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
        matrix = matrix.astype(float, casting="unsafe" if matrix.dtype == object else "same_kind")
    except (TypeError, ValueError):
        raise PriorError(
            f"The matrix of {owner} holds something other than real numbers. If a column holds the labels, "
            "make it the index with set_index."
        ) from None
    if not np.isfinite(matrix).all():
        row, column = np.argwhere(~np.isfinite(matrix))[0]
        raise PriorError(
            f"The matrix of {owner} holds {matrix[row, column]} in row {row}, column {column}. "
            "Give finite numbers."
        )
    return matrix, _labels(value.columns, owner) if hasattr(value, "columns") else None


def square_matrix(value: Any, owner: str) -> tuple[Floats, pd.Index | None]:
    """A symmetric matrix, and its labels if it has any."""
    matrix, labels = matrix_and_columns(value, owner)
    if matrix.shape[0] != matrix.shape[1]:
        raise PriorError(f"The matrix of {owner} is {matrix.shape}. Give a row and a column for each level.")
    if isinstance(value, pd.DataFrame) and labels is not None:
        rows, numbered = _labels(value.index, owner), pd.RangeIndex(len(labels))
        # Read from a file, the same labels are numbers down the side and text along the top.
        columns = labels.get_indexer(rows)
        columns = columns if columns.min() >= 0 else _as_text(labels).get_indexer_for(_as_text(rows))
        if columns.min() >= 0 and len(columns) == len(rows):
            matrix, labels = matrix[:, columns], rows
        elif labels.equals(numbered):
            labels = rows
        elif not rows.equals(numbered):
            raise PriorError(
                f"The matrix of {owner} has the rows {listing(rows)} and the columns {listing(labels)}. "
                "Give both the same labels."
            )
    sds = np.sqrt(np.abs(matrix.diagonal()))
    uneven = np.abs(matrix - matrix.T) > _ROUNDING * np.maximum(np.outer(sds, sds), np.abs(matrix))
    if uneven.any():
        row, column = np.argwhere(uneven)[0]
        raise _not_symmetric(matrix, row, column, labels, owner)
    return (matrix + matrix.T) / 2, labels


def _not_symmetric(matrix: Matrix, i: int, j: int, labels: pd.Index | None, owner: str) -> PriorError:
    a, b = _name(labels, i), _name(labels, j)
    return PriorError(
        f"The matrix of {owner} holds {matrix[i, j]:g} at ({a}, {b}) but {matrix[j, i]:g} at ({b}, {a}). "
        "Make it symmetric."
    )


def _as_text(labels: pd.Index) -> pd.Index:
    return labels.map(str)


def _name(labels: pd.Index | None, position: int) -> str:
    return str(position) if labels is None else shown(labels[position])


def check_semidefinite(matrix: Floats, labels: pd.Index | None) -> None:
    """Raises unless a symmetric matrix is positive semidefinite, up to rounding, and not zero."""
    variances = matrix.diagonal()
    if variances.min() < 0 or variances.max() == 0:
        raise PriorError(
            f"The matrix of Covariance gives level {_name(labels, int(variances.argmin()))} the variance "
            f"{variances.min():g}. Put positive variances on its diagonal; for a map of neighbours, use ICAR."
        )
    sds = np.sqrt(np.where(variances > 0, variances, _ROUNDING * variances.max()))
    correlations = matrix / np.outer(sds, sds)
    try:
        linalg.cholesky(correlations + _ROUNDING * np.sqrt(len(sds)) * np.eye(len(sds)))
    except linalg.LinAlgError:
        smallest = linalg.eigvalsh(correlations, subset_by_index=(0, 0))[0]
        raise PriorError(
            "The matrix of Covariance is not positive semidefinite: as correlations it has the eigenvalue "
            f"{smallest:.3g}. Check its entries; if they were rounded, add a little to its diagonal."
        ) from None


def adjacency(neighbours: Any, owner: str) -> tuple[Matrix, pd.Index | None, bool]:
    """A map's symmetric sparse weights, with a zero diagonal; any labels; and whether it came as pairs."""
    labels: pd.Index | None
    pairs = None
    if isinstance(neighbours, Mapping | pd.Series):
        matrix, labels = _from_lists(neighbours, owner)
    elif (pairs := _pairs(neighbours, owner)) is not None:
        labels = _labels(dict.fromkeys(area for pair in pairs for area in pair), owner)
        check_size(len(labels), owner)
        matrix = _linked(pairs, labels)
        matrix = matrix.maximum(matrix.T)
    else:
        large = min(getattr(neighbours, "shape", ()), default=0) > _READ_DENSELY and sparse.issparse(
            neighbours
        )
        dense, labels = (
            (_sparse_square(neighbours, owner), None) if large else square_matrix(neighbours, owner)
        )
        if dense.min() < 0:
            raise PriorError(
                f"The matrix of {owner} holds {dense.min():g}. Give the adjacency matrix, with 1 or a "
                "positive weight for neighbours and 0 elsewhere."
            )
        matrix = sparse.csr_array(dense)
    upper = sparse.triu(matrix, k=1, format="csr")
    if upper.nnz == 0:
        raise PriorError(f"In {owner} no area has a neighbour. For independent effects, give no structure.")
    return sparse.csr_array(upper + upper.T), labels, pairs is not None


def _sparse_square(value: Matrix, owner: str) -> Matrix:
    """A large sparse matrix of neighbours, checked as `square_matrix` checks a dense one."""
    check_size(value.shape[0], owner)
    if len(set(value.shape)) > 1 or value.dtype.kind not in "biuf":
        raise PriorError(
            f"The matrix of {owner} is {value.shape} of {value.dtype}. Give a square matrix of numbers."
        )
    matrix = sparse.csr_array(value).astype(float)
    if not np.isfinite(matrix.data).all():
        raise PriorError(f"The matrix of {owner} holds a missing or infinite value. Give finite numbers.")
    rows, columns = (abs(matrix - matrix.T) > _ROUNDING * abs(matrix)).nonzero()
    if len(rows):
        raise _not_symmetric(matrix, rows[0], columns[0], None, owner)
    return (matrix + matrix.T) / 2


def _from_lists(neighbours: Any, owner: str) -> tuple[Matrix, pd.Index]:
    check_size(len(neighbours), owner)
    labels = _labels(neighbours.keys(), owner)
    known, pairs = set(neighbours.keys()), []
    for area, own in neighbours.items():
        if not isinstance(own, list) and (isinstance(own, Mapping) or not pd.api.types.is_list_like(own)):
            raise PriorError(
                f"In {owner} the neighbours of {area!r} are {own!r:.80}. Give a list; [] for an island."
            )
        for other in own:
            if not pd.api.types.is_hashable(other) or (other not in known and other not in labels):
                raise PriorError(
                    f"In {owner} {area!r} has the neighbour {other!r:.80}, which has no list of its own. "
                    "Correct the label or add its list; or give pairs, which need only one direction."
                )
            pairs.append((area, other))
    matrix = _linked(pairs, labels)
    rows, columns = (matrix > matrix.T).nonzero()
    if len(rows):
        a, b = _name(labels, rows[0]), _name(labels, columns[0])
        raise PriorError(
            f"In {owner} {a} has the neighbour {b}, but {b} does not have {a}. List each pair on both sides; "
            "or give a list of pairs, which needs only one direction."
        )
    return matrix, labels


def _pairs(neighbours: Any, owner: str) -> list[tuple[Any, ...]] | None:
    """The rows of a table of two columns; None for anything else, which must then be a square matrix."""
    if sparse.issparse(neighbours) or not pd.api.types.is_list_like(neighbours):
        return None
    if hasattr(neighbours, "shape"):
        if neighbours.shape[1:] != (2,):
            return None
        pairs = list(map(tuple, np.asarray(neighbours, dtype=object).tolist()))
    else:
        pairs = [tuple(row) if pd.api.types.is_list_like(row) else (row,) for row in neighbours]
        if any(len(pair) != 2 for pair in pairs):
            if all(len(row) == len(pairs) for row in pairs):
                return None
            odd = next(pair for pair in pairs if len(pair) != 2)
            raise PriorError(
                f"{owner} was given {odd!r:.80} among its pairs. Give two areas in each, or a dict."
            )
    if not all(pd.api.types.is_hashable(area) for pair in pairs for area in pair):
        raise PriorError(
            f"{owner} was given a pair that holds a list. Give two areas in each, or a dict of lists."
        )
    return None if pairs == [(0, 1), (1, 0)] and hasattr(neighbours, "shape") else pairs


def _linked(pairs: list[tuple[Any, ...]], labels: pd.Index) -> Matrix:
    ends = labels.get_indexer(pd.Index([area for pair in pairs for area in pair], tupleize_cols=False))
    counts = sparse.csr_array((np.ones(len(pairs)), (ends[::2], ends[1::2])), shape=(len(labels),) * 2)
    return (counts > 0).astype(float)
