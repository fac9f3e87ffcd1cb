"""One matrix as the user gives it: converted, checked, and stored in the form that reduces fastest."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from quadmix.arrays import Bools, Matrix
from quadmix.design.frames.conversion import as_frame
from quadmix.design.frames.labels import plain
from quadmix.design.frames.used_columns import Column
from quadmix.design.rows import Indexed
from quadmix.errors import DataError
from quadmix.linalg.dense_or_sparse import is_sparse
from quadmix.wording import count_of, listing, shown


def read_matrix(key: str, given: Any) -> tuple[Matrix, pd.Index | None]:
    """A float64 array or a CSR matrix, and its column names if it has any. A vector is one column."""
    labels = None
    if isinstance(given, pd.Series):
        given = given.to_frame()
    if hasattr(given, "columns"):
        frame: Any = as_frame(given)
        if not frame.columns.equals(pd.RangeIndex(frame.shape[1])):
            labels = plain(frame.columns)
            if not labels.is_unique:
                raise DataError(
                    f"{shown(key)} repeats the columns {listing(labels[labels.duplicated()])}. Rename them."
                )
        dtypes = set(frame.dtypes)
        if dtypes and all(isinstance(dtype, pd.SparseDtype) and dtype.fill_value == 0 for dtype in dtypes):
            given = frame.sparse.to_coo()
        elif all(isinstance(dtype, np.dtype) and dtype.kind in "fiub" for dtype in dtypes):
            given = frame.to_numpy(dtype=np.float64)
        else:
            given = np.column_stack(
                [Column(f"{key}[{name}]", column).numbers for name, column in frame.items()]
            )
    try:
        matrix = given if is_sparse(given) else np.ma.filled(np.asanyarray(given))
        if matrix.dtype.kind not in "fiubO" or matrix.ndim not in (1, 2) or np.ma.is_masked(given):
            raise ValueError(f"it has type {matrix.dtype} and shape {matrix.shape}, or masked entries")
        matrix = matrix.reshape(-1, 1) if matrix.ndim == 1 else matrix
        if not is_sparse(matrix):
            return np.asarray(matrix, dtype=np.float64), labels
        matrix = sparse.csr_array(matrix, dtype=np.float64, copy=True)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
    except (TypeError, ValueError) as error:
        raise DataError(f"{shown(key)} must be a matrix of real numbers, but {error}. Convert it.") from error
    return matrix, labels


def common_length(arrays: Mapping[str, Matrix]) -> int:
    """The number of rows, which all must share."""
    lengths = {key: int(array.shape[0]) for key, array in arrays.items()}
    if len(set(lengths.values())) > 1:
        sizes = ", ".join(f"{shown(key.strip())} has {length:,}" for key, length in lengths.items())
        raise DataError(f"The numbers of rows differ: {sizes}. Give each one row for each observation.")
    return next(iter(lengths.values()))


def incomplete_rows(key: str, matrix: Matrix, allow: bool) -> Bools:
    """The rows with a missing value, if those are allowed. An infinite value never is."""
    # A row's sum shows any such entry, with no temporary of the matrix's size.
    with np.errstate(all="ignore"):
        gaps = np.asarray(~np.isfinite(matrix @ np.ones(matrix.shape[1])))
    if gaps.any():
        suspect = matrix[np.flatnonzero(gaps)]
        entries = suspect.data if is_sparse(suspect) else suspect
        huge = np.isinf(entries).any() or not np.isnan(entries).any()
        if huge or not allow:
            raise DataError(
                f"{shown(key)} has {'infinite' if huge else 'missing (NaN)'} values, the first in row "
                f"{gaps.argmax()} of {count_of(int(gaps.sum()), 'such row')}. Correct or remove those rows."
            )
    return gaps


def compact(matrix: Matrix) -> Indexed | Matrix:
    """A sparse matrix with at most one entry in each row as codes, which the solvers reduce far faster."""
    if not is_sparse(matrix) or (entries := np.diff(matrix.indptr)).max(initial=0) > 1:
        return matrix
    codes, values = np.zeros(len(entries), dtype=np.intp), np.zeros(len(entries))
    codes[entries > 0], values[entries > 0] = matrix.indices, matrix.data
    return Indexed(codes, None if (values == 1).all() else values[:, None])
