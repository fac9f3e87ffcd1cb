"""Cells that lie in the same area of every margin share one shift. Such a group is a crossing.

The passes over cells and draws are all here, in tiles that stay in the processor's cache.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import sparse

from quadmix.arrays import Floats, Ints, Matrix, sum_by, summing_matrix
from quadmix.design.frames.labels import cross
from quadmix.population.newton.expectations import Expectation, Linearised

_TILE = 1 << 15  # numbers
_FEWEST_ROWS = 512  # of a tile, if a crossing has so many: sums over fewer are mostly overhead
_SERIES_ERROR = 4e-11  # the part of the tolerance that an expansion may use
ROUGH_ERROR = 1e-5  # the same in single precision


class Run(NamedTuple):
    """Some whole crossings, or a piece of a large one."""

    cells: slice | Ints
    crossings: slice
    codes: Ints  # (cells,) counted from the run's first crossing
    continued: bool  # whether earlier pieces exist


class Crossings:
    """The areas of all margins are numbered in one sequence, and are then called targets."""

    def __init__(self, codes: Sequence[Ints], sizes: Sequence[int]) -> None:
        self.starts = np.cumsum([0, *sizes])
        self.of_cell, areas = cross(codes, sizes)
        self.targets: Ints = areas + self.starts[:-1, None]  # (margins, crossings)
        self.margins, self.count = areas.shape
        in_order = bool((self.of_cell[1:] >= self.of_cell[:-1]).all())
        self._order = None if in_order else np.argsort(self.of_cell, kind="stable")
        self._edges = np.append(0, np.bincount(self.of_cell, minlength=self.count).cumsum())

    def spread(self, shifts: Floats) -> Floats:
        """Each crossing's shift: the sum of its targets' shifts."""
        if self.margins == 1:
            return shifts
        summed: Floats = shifts.take(self.targets[0], axis=0)
        for targets in self.targets[1:]:
            summed += shifts.take(targets, axis=0)
        return summed

    def collect(self, values: Floats) -> Floats:
        """For each target, the sum over its crossings."""
        if self.margins == 1:
            return values
        parts = zip(self.targets, self.starts, np.diff(self.starts), strict=False)
        return np.concatenate([sum_by(targets - start, values, size) for targets, start, size in parts])

    @cached_property
    def overlaps(self) -> list[tuple[Ints, Ints]]:
        """For two margins at a time: each crossing's pair of targets, and those pairs, (2, pairs)."""
        found = []
        for both in map(list, combinations(range(self.margins), 2)):
            starts = self.starts[both, None]
            codes, pairs = cross(list(self.targets[both] - starts), np.diff(self.starts)[both].tolist())
            found.append((codes, pairs + starts))
        return found

    def runs(self, width: int) -> Iterator[Run]:
        """All cells, by crossing, for arrays with `width` numbers a cell."""
        rows, edges, start = max(_TILE // width, _FEWEST_ROWS), self._edges, 0
        while start < edges[-1]:
            first = int(edges.searchsorted(start, "right")) - 1
            continued = bool(start > edges[first])
            last = (
                first + 1 if continued else max(int(edges.searchsorted(start + rows, "right")) - 1, first + 1)
            )
            stop = min(int(edges[last]), start + rows)
            cells = slice(start, stop) if self._order is None else self._order[start:stop]
            yield Run(cells, slice(first, last), self.of_cell[cells] - first, continued)
            start = stop


class Totals:
    """The crossings' weighted totals as functions of their shifts.

    It keeps an expansion for each crossing and draw, and goes back to the cells where that is too far off.
    If `rough`, the passes are in single precision.
    """

    def __init__(
        self,
        outcome: Expectation,
        predictors: Floats,
        counts: Floats,
        crossings: Crossings,
        rough: bool = False,
    ) -> None:
        self.outcome, self.predictors, self.counts, self.crossings = outcome, predictors, counts, crossings
        self.people = sum_by(crossings.of_cell, counts, crossings.count)  # (crossings, 1 or draws)
        self.rough, self._kind = rough, np.dtype(np.float32 if rough else np.float64)
        _, size, draws = predictors.shape
        self._centres = np.zeros((crossings.count, size, draws))
        terms = sum(1 for _ in outcome.terms(np.zeros((size, 1, 1), self._kind)))
        self._sums, self._started = np.zeros((terms, crossings.count, draws)), False

    def at(self, shifts: Floats) -> Linearised:
        """The totals and their Jacobians at the crossings' `shifts`."""
        stale = np.ones(self._sums.shape[1:], dtype=bool)
        if self._started:
            local = self.outcome.near(self._sums, self.people, shifts - self._centres)
            if not (stale := local.error > (ROUGH_ERROR if self.rough else _SERIES_ERROR)).any():
                return local
        for run in self.crossings.runs(shifts[0].size):
            self._expand(run, shifts[run.crossings], np.flatnonzero(stale[run.crossings].any(axis=0)))
        self._started = True
        return self.outcome.near(self._sums, self.people, shifts - self._centres)

    def _expand(self, run: Run, shifts: Floats, columns: Ints) -> None:
        if not len(columns):
            return
        predictors, counts = self.predictors[run.cells].swapaxes(0, 1), self.counts[run.cells]
        size, rows, every = predictors.shape
        by_draw, alone = counts.shape[1] > 1, len(shifts) == 1
        weights = (np.ones(rows) if by_draw else counts[:, 0]).astype(self._kind)
        adder = weights if alone else summing_matrix(run.codes, weights, len(shifts))
        width = max(_TILE // rows // (size + 1) * 16 // self._kind.itemsize, 8)
        sums, centres = self._sums[:, run.crossings], self._centres[run.crossings]
        for start in range(0, len(columns), width):
            draws = slice(start, start + width) if len(columns) == every else columns[start : start + width]
            centres[..., draws] = shift = shifts[..., draws]
            shift = shift.astype(self._kind, copy=False)
            shift = (shift if alone else shift.take(run.codes, axis=0)).swapaxes(0, 1)
            eta = np.add(predictors[..., draws], shift, order="C", dtype=self._kind)
            found = [
                adder @ (term * counts[:, draws] if by_draw else term) for term in self.outcome.terms(eta)
            ]
            stacked = np.array(found).reshape(len(found), len(shifts), -1)
            sums[..., draws] = sums[..., draws] + stacked if run.continued else stacked


def linear_totals(crossings: Crossings, jacobians: Floats, predictors: Floats) -> Floats:
    """Each crossing's Σ J η, in every draw, for the cells' (cells, D, D) Jacobians J."""
    _, size, draws = predictors.shape
    sums = np.zeros((crossings.count, size, draws))
    for run in crossings.runs(size * draws):
        eta, blocks = predictors[run.cells], jacobians[run.cells]
        if not np.isfinite(eta[..., 0]).all():
            eta = np.where(np.isfinite(eta), eta, 0.0)
        eta, groups = eta.reshape(-1, draws), run.crossings.stop - run.crossings.start
        if groups == 1:
            sums[run.crossings] += blocks.reshape(-1, size).T.astype(eta.dtype) @ eta
            continue
        rows = np.broadcast_to(run.codes[:, None, None] * size + np.arange(size), blocks.shape)
        entries = (blocks.ravel().astype(eta.dtype), rows.ravel(), np.arange(len(eta) + 1) * size)
        adder: Matrix = sparse.csc_array(entries, shape=(groups * size, len(eta)))
        sums[run.crossings] += (adder @ eta).reshape(groups, size, draws)
    return sums
