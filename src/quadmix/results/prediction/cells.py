"""Rows of data as linear combinations of the coefficients."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from quadmix.arrays import Floats, Ints, Matrix, summing_matrix, totals
from quadmix.design.expansion import Expansion
from quadmix.design.repeated_rows import distinct_rows
from quadmix.design.rows import Indexed, Rows
from quadmix.linalg.dense_or_sparse import is_sparse, scale_rows
from quadmix.posterior.interface import Combinations
from quadmix.progress import batches
from quadmix.results.prediction.adjustments import Shifts
from quadmix.results.record import Record

_DENSE_NUMBERS = 1 << 21


@dataclass(frozen=True)
class Cells:
    """Rows to predict for, with what it takes to read their groups."""

    record: Record
    rows: Rows
    # For each term, the labels of the codes past its own levels; None where the term is left out.
    new_levels: tuple[pd.Index | None, ...]
    shifts: Shifts | None = None  # of a calibration: part of their draws, but not of their combinations

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, rows: slice | Ints) -> "Cells":
        return replace(self, rows=self.rows.take(rows), shifts=self.shifts and self.shifts.take(rows))

    def chunks(self, most: int = 50_000) -> Iterator[tuple[slice, "Cells"]]:
        """Runs of rows, few enough to hold their fixed columns as a dense matrix."""
        for part in batches(len(self), min(most, _DENSE_NUMBERS // max(len(self.rows.fixed.names), 1))):
            yield part, self.take(part)

    def combinations(self) -> Combinations:
        """The linear predictor of each row, in the formula's own columns and terms: see `expanded`."""
        rows, count = self.rows, len(self)
        groups = [
            self._by_level(t, group, np.arange(count), np.ones(count), count)
            if isinstance(group, Indexed)
            else group
            for t, group in enumerate(rows.groups)
        ]
        return self._complete(rows.fixed.transposed().T, groups, rows.offset)

    def sums(self, codes: Ints, size: int, weights: Floats) -> Combinations:
        """The weighted sum of the linear predictors of the rows that share each code."""
        rows = self.rows
        groups = [
            self._by_level(t, group, codes, weights, size)
            if isinstance(group, Indexed)
            else sparse.csr_array(summing_matrix(codes, weights, size)) @ group
            for t, group in enumerate(rows.groups)
        ]
        offset = None if rows.offset is None else totals(codes, weights * rows.offset, size)
        return self._complete(rows.fixed.sums(codes, size, weights), groups, offset)

    def distinct(self, *extra: Floats | Ints | None) -> tuple[Ints, Ints]:
        """As `distinct_rows`, with no regard to the terms that are left out."""
        groups = tuple(group for t, group in enumerate(self.rows.groups) if self._counts(t))
        areas = None if self.shifts is None else self.shifts.codes
        return distinct_rows(replace(self.rows, groups=groups), areas, *extra)

    def _counts(self, t: int) -> bool:
        """Whether a term adds anything. A group's effects hold their mean; if left out, it keeps that."""
        return self.new_levels[t] is not None or t in self.record.priors.mean_terms

    def _by_level(self, t: int, group: Indexed, codes: Ints, weights: Floats, size: int) -> Matrix | None:
        term, new = self.record.terms[t], self.new_levels[t]
        if not self._counts(t):
            return None
        levels = len(term.levels) + (0 if new is None else len(new))
        columns = [weights] if group.values is None else [weights * column for column in group.values.T]
        row, level, sums = _sum_pairs(codes, size, group.codes, levels, columns)
        where = (np.repeat(row, term.size), term.positions(level))
        return sparse.csr_array((np.column_stack(sums).ravel(), where), shape=(size, levels * term.size))

    def _complete(self, fixed: Floats, groups: list[Matrix], offset: Floats | None) -> Combinations:
        means = [
            groups[t].sum(axis=1) if self.new_levels[t] is None else np.zeros(len(fixed))
            for t in self.record.priors.mean_terms
        ]
        kept = tuple(None if new is None else g for g, new in zip(groups, self.new_levels, strict=True))
        return Combinations(np.column_stack([fixed, *means]) if means else fixed, kept, offset)


def expanded(expansion: Expansion, combinations: Combinations, weights: Floats) -> Combinations:
    """For each of m rows, D weighted sums of its E linear predictors: m · D combinations, row by row.

    `combinations` are in the formula's own columns and terms, and `weights` is (m or 1, D, E).
    """
    if type(expansion) is Expansion:
        return combinations
    (_, size, count), rows = weights.shape, len(combinations)
    flat = np.broadcast_to(weights, (rows, size, count)).reshape(-1, count)
    repeated = combinations.take(np.repeat(np.arange(rows), size))
    fixed = sum(
        own[:, None] * (repeated.fixed @ one) for own, one in zip(flat.T, expansion.fixed_maps, strict=True)
    )
    by_copy = flat.T if expansion.copies > 1 else [flat.sum(axis=1)]
    groups = tuple(None if g is None else scale_rows(g, own) for g in repeated.groups for own in by_copy)
    for group in (group for group in groups if group is not None and is_sparse(group)):
        group.indices, group.indptr = group.indices.copy(), group.indptr.copy()
        group.eliminate_zeros()
    offset = None if repeated.offset is None else repeated.offset * flat.sum(axis=1)
    return Combinations(np.asarray(fixed), groups, offset)


def _sum_pairs(
    row: Ints, rows: int, level: Ints, levels: int, columns: list[Floats]
) -> tuple[Ints, Ints, list[Floats]]:
    """Sum the columns over equal pairs (row, level) where that needs no sorting; SciPy sums what is left."""
    if rows >= len(row):
        return row, level, columns
    if rows <= levels and np.array_equal(row, level):
        return np.arange(rows), np.arange(rows), [totals(row, column, rows) for column in columns]
    level_of_row = np.zeros(rows, np.intp)
    level_of_row[row] = level
    if np.array_equal(level_of_row[row], level):
        return np.arange(rows), level_of_row, [totals(row, column, rows) for column in columns]
    if rows * levels > 2 * len(row):
        return row, level, columns
    pair = row * levels + level
    sums = np.array([np.bincount(pair, column) for column in columns])
    (present,) = np.nonzero(sums.any(axis=0))
    return present // levels, present % levels, list(sums[:, present])
