"""Finding the rows that have the same linear predictor, and merging those that are alike in all."""

from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from quadmix.arrays import Floats, Ints, Matrix, totals
from quadmix.design.fixed_columns import Columns
from quadmix.design.rows import Indexed, Rows
from quadmix.linalg.dense_or_sparse import is_sparse

_Hashes: TypeAlias = NDArray[np.uint64]

_CHUNK = 1 << 15


def distinct_rows(rows: Rows, *extra: Floats | Ints | None) -> tuple[Ints, Ints]:
    """One position for each distinct linear predictor and `extra` values, and each row's place among them.

    Rows are told apart by a 64-bit hash; among a million distinct ones, two collide with a chance of 3e-8.
    """
    groups = [group for group in rows.groups if isinstance(group, Indexed)]
    columns = [rows.offset, rows.closed, *{id(group.codes): group.codes for group in groups}.values()]
    columns += [column for values in extra if values is not None for column in np.atleast_2d(values.T)]
    columns += [column for group in groups if group.values is not None for column in group.values.T]
    keys = np.zeros(len(rows), np.uint64)
    for matrix in (group for group in rows.groups if not isinstance(group, Indexed)):
        _mix(keys, _row_hashes(matrix))
    for start in range(0, len(rows), _CHUNK):
        part = slice(start, start + _CHUNK)
        for column in [*rows.fixed.take(part).transposed(), *(c[part] for c in columns if c is not None)]:
            _mix(keys[part], (column + 0.0).view(np.uint64))
    inverse, unique = pd.factorize(keys)
    positions = np.empty(len(unique), np.intp)
    positions[inverse] = np.arange(len(rows))
    return positions, inverse


def _mix(keys: _Hashes, bits: _Hashes) -> _Hashes:
    """Stir `bits` into the keys in place, by the mixing steps of SplitMix64."""
    keys += bits
    for multiplier in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
        keys ^= keys >> np.uint64(31)
        keys *= np.uint64(multiplier)
    return keys


def _row_hashes(matrix: Matrix) -> _Hashes:
    """The sum of the hashes of each row's entries, each of which is mixed with its column's."""
    count, width = matrix.shape
    columns = _mix(np.zeros(width, np.uint64), np.arange(1, width + 1, dtype=np.uint64))
    hashes = np.empty(count, np.uint64)
    step = max(8 * _CHUNK * count // max(matrix.size, 1), 1)
    for start in range(0, count, step):
        part = matrix[start : start + step]
        if is_sparse(part):
            entries = _mix((part.data + 0.0).view(np.uint64), columns[part.indices])
            running = np.append(np.uint64(0), np.cumsum(entries ^ (entries >> np.uint64(31))))
            hashes[start : start + step] = np.diff(running[part.indptr])
        else:
            entries = _mix((part + 0.0).view(np.uint64), columns)
            hashes[start : start + step] = (entries ^ (entries >> np.uint64(31))).sum(axis=1)
    return hashes


def with_frequencies(parts: list[Rows]) -> Rows:
    """The parts' distinct rows, outcome included, in the order of first sight and each with its count."""
    rows = parts[0] if len(parts) == 1 else _joined(parts)
    positions, inverse = distinct_rows(rows, rows.y, rows.trials)
    copies = np.ones(len(rows)) if rows.frequencies is None else rows.frequencies
    return replace(rows.take(positions), frequencies=totals(inverse, copies))


def _joined(parts: list[Rows]) -> Rows:
    fixed = np.hstack([part.fixed.transposed() for part in parts]).T
    groups = tuple(map(_stacked, zip(*(part.groups for part in parts), strict=True)))
    vectors = {name: np.concatenate([part.vectors[name] for part in parts]) for name in parts[0].vectors}
    return Rows(Columns.from_array(parts[0].fixed.names, fixed), groups, **vectors)


def _stacked(groups: tuple[Any, ...]) -> Indexed | Matrix:
    if not isinstance(groups[0], Indexed):
        return sparse.csr_array(sparse.vstack(groups)) if is_sparse(groups[0]) else np.vstack(groups)
    values = None if groups[0].values is None else np.vstack([group.values for group in groups])
    return Indexed(np.concatenate([group.codes for group in groups]), values)
