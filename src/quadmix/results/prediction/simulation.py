"""Joint draws of linear predictors, in bounded memory."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import scipy
from scipy import sparse

from quadmix.arrays import Floats, Ints, Matrix
from quadmix.design.frames.labels import texts
from quadmix.design.rows import Term
from quadmix.errors import QuadmixError
from quadmix.families.family import open_categories
from quadmix.posterior.interface import BALANCED_DRAWS, KEPT_DRAWS, Combinations, Draws
from quadmix.progress import batches
from quadmix.results.prediction.cells import Cells
from quadmix.results.record import Record

Seed: TypeAlias = int | np.random.Generator | None

_BLOCK = 1 << 17  # numbers that stay in the processor's cache
_NEW_NUMBERS = 1 << 22
_MOST_SINGLE = 50.0  # the sum of the sizes of a predictor's terms, at which single precision errs by 3e-6
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@dataclass(frozen=True)
class Block:
    """Some draws of some of the combinations."""

    rows: slice
    draws: slice
    values: Floats  # (rows, draws), or (rows, E, draws) if there are categories; the caller's to overwrite
    dispersion: Floats  # (draws,) see `Draws`


@dataclass(frozen=True)
class Simulation:
    """Draws that can be replayed, so that a large frame is served a chunk at a time from the same ones."""

    record: Record
    count: int
    seed: int | None  # None for the posterior's balanced draws
    swing: Floats | None = field(default=None, kw_only=True)  # (E or 1, draws) added to every predictor

    @classmethod
    def random(cls, record: Record, count: int, seed: Seed) -> "Simulation":
        try:
            return cls(record, int(count), int(np.random.default_rng(seed).integers(2**63)))
        except (TypeError, ValueError):
            raise QuadmixError(
                f"seed is {seed!r:.80}. Give a whole number that is not negative, or a NumPy Generator."
            ) from None

    @classmethod
    def balanced(cls, record: Record) -> "Simulation":
        return cls(record, BALANCED_DRAWS, None)

    def noise(self) -> np.random.Generator:
        """A generator for residual noise, independent of the parameters' draws."""
        return np.random.default_rng([self.seed or 0, 1])

    def normal_scores(self) -> Floats:
        """(draws,) one standard normal value from each of as many equally likely strata, in order."""
        scores: Floats = scipy.special.ndtri((np.arange(self.count) + 0.5) / self.count)
        return scores

    def batches(self) -> Iterator[tuple[slice, Draws]]:
        start, small = 0, self.count * self.record.starts[-1] <= KEPT_DRAWS
        for batch in self._kept if small else self._drawn():
            yield slice(start, start + len(batch)), batch
            start += len(batch)

    def _drawn(self) -> Iterator[Draws]:
        posterior, rng = self.record.posterior, np.random.default_rng([self.seed or 0, 2])
        batches = posterior.balanced_draws() if self.seed is None else posterior.draws(self.count, rng)
        return (replace(batch, fixed=self.record.expansion.in_order(batch.fixed)) for batch in batches)

    @cached_property
    def _kept(self) -> list[Draws]:
        return list(self._drawn())

    def cells(self, cells: Cells) -> Iterator[Block]:
        """Draws of each cell's linear predictor."""
        return chain.from_iterable(self.tasks(cells))

    def tasks(self, cells: Cells, rough: bool = False) -> Iterator[Iterator[Block]]:
        """`cells` in parts that threads can share: each is one batch of draws, for one chunk of the cells.

        If `rough`, predictors are summed in single precision wherever that leaves five decimals.
        """
        most = max(_NEW_NUMBERS // (self.count * self.record.expansion.copies), 1)
        new_levels = sum(len(labels) for labels in cells.new_levels if labels is not None)
        add = None if cells.shifts is None else cells.shifts.adder(self.count, self.seed)
        for part, chunk in cells.chunks(most) if new_levels > most else cells.chunks():
            tasks = self._tasks(chunk.combinations(), cells.new_levels, part.start, rough, chunk.rows.closed)
            yield from tasks if add is None else (_shifted(task, add) for task in tasks)

    def matrix(self, combinations: Combinations, new_levels: tuple[pd.Index | None, ...]) -> Floats:
        """(combinations, draws), or (combinations, E, draws). They are in the formula's columns and terms."""
        out = np.empty((len(combinations), *self.predictor_axis, self.count))
        for block in chain.from_iterable(self._tasks(combinations, new_levels, 0)):
            out[block.rows, ..., block.draws] = block.values
        return out

    @property
    def predictor_axis(self) -> tuple[int, ...]:
        """The length of the axis of a row's predictors, if it has one."""
        return () if self.record.family.categories is None else (self.record.expansion.count,)

    def _tasks(
        self,
        combinations: Combinations,
        new_levels: tuple[pd.Index | None, ...],
        first: int,
        rough: bool = False,
        closed: Floats | None = None,
    ) -> Iterator[Iterator[Block]]:
        """Draws of the combinations, whose rows are numbered from `first`."""
        used = {
            t: _used_levels(self.record.terms[t], g)
            for t, g in enumerate(combinations.groups)
            if g is not None
        }
        dense = [combinations.fixed]
        thin: list[Matrix] = []
        for _, matrix in used.values():
            (thin if sparse.issparse(matrix) else dense).append(matrix)
        left = np.hstack(dense)
        right: Matrix = sparse.csr_array(sparse.hstack(thin)) if thin else None
        largest = np.abs(left).max(axis=0, initial=0.0)
        if rough and thin and np.isin(right.data, (-1, 0, 1)).all():
            right = right.astype(np.float32)
        elif thin:
            rough = False

        expansion = self.record.expansion
        maps = expansion.fixed_maps if self.predictor_axis else None
        barred = None if closed is None else ~open_categories(closed, expansion.count).T

        def blocks(draws: slice, batch: Draws, parts: list[tuple[slice, Matrix]]) -> Iterator[Block]:
            count = len(batch)
            on_left = [batch.fixed.T if maps is None else np.hstack(list(maps @ batch.fixed.T))]
            on_right: list[Floats] = []
            for t, (levels, matrix) in used.items():
                copies = range(t * expansion.copies, (t + 1) * expansion.copies)
                effects = np.hstack(
                    [self._effects(own, levels, new_levels[t], draws, batch) for own in copies]
                )
                if sparse.issparse(matrix):
                    on_right.append(effects)
                else:  # beside the fixed columns, which have coefficients for each predictor
                    on_left.append(np.tile(effects, expansion.count // expansion.copies))
            by_left, by_right = np.vstack(on_left), np.vstack(on_right) if on_right else None
            single = rough and (largest @ np.abs(by_left)).max() < _MOST_SINGLE
            kind: Any = np.float32 if single else np.float64
            by_left, by_right = by_left.astype(kind), by_right if by_right is None else by_right.astype(kind)
            for rows, thin_rows in parts:
                values: Matrix = (left[rows].astype(kind) @ by_left).reshape(-1, expansion.count, count)
                if thin_rows is not None:
                    values += (thin_rows @ by_right).reshape(len(values), -1, count)
                if combinations.offset is not None:
                    values += combinations.offset[rows, None, None]
                if self.swing is not None:
                    values += self.swing[..., draws].astype(kind)
                if barred is not None:
                    values[barred[rows]] = -np.inf
                values = values if self.predictor_axis else values[:, 0]
                yield Block(slice(first + rows.start, first + rows.stop), draws, values, batch.dispersion)

        parts: list[tuple[slice, Matrix]] = []
        for draws, batch in self.batches():
            # Slicing a sparse matrix is slow, so the first batch's slices serve them all.
            step = max(_BLOCK // (len(batch) * expansion.count), 32)
            parts = parts or _cut(len(combinations), step, right)
            yield blocks(draws, batch, parts)

    def _effects(self, t: int, levels: Ints, new: pd.Index | None, draws: slice, batch: Draws) -> Floats:
        """(levels · size, s): the effects of the sorted `levels`, of which the last may be new."""
        term, count = self.record.expansion.terms[t], len(batch)
        known, unknown = np.split(levels, [np.searchsorted(levels, len(term.levels))])
        effects = batch.groups[t].reshape(count, -1, term.size)[:, known]
        if new is not None and len(unknown):
            normals = self._normals(term, new[unknown - len(term.levels)], draws)
            effects = np.concatenate([effects, np.einsum("sij,ljs->sli", batch.roots[t], normals)], axis=1)
        return np.ascontiguousarray(effects.reshape(count, -1).T)

    def _normals(self, term: Term, labels: pd.Index, draws: slice) -> Floats:
        """(labels, size, s) standard normals that depend on the label, not on which others are present."""
        prefixes = np.array([f"{self.seed} {name}{term.suffix} " for name in term.names], dtype=object)
        names = (prefixes + texts(labels)[:, None]).ravel()
        counters = np.arange(draws.start, draws.stop, dtype=np.uint64) * _GOLDEN
        keys = pd.util.hash_array(names)[:, None] + counters
        bits = pd.util.hash_array(keys.ravel()).reshape(keys.shape)
        uniform = ((bits >> np.uint64(32)) + 0.5) / 2.0**32
        if self.seed is None:
            # One draw in each stratum, in a shuffled order: a Latin hypercube.
            uniform = (np.argsort(bits << np.uint64(32), axis=1, kind="stable") + uniform) / len(counters)
        return scipy.special.ndtri(uniform).reshape(len(labels), term.size, -1)


def _shifted(blocks: Iterator[Block], add: Callable[[Floats, slice, slice], Floats]) -> Iterator[Block]:
    return (replace(block, values=add(block.values, block.rows, block.draws)) for block in blocks)


def _cut(count: int, step: int, matrix: Matrix | None) -> list[tuple[slice, Matrix]]:
    return [(rows, None if matrix is None else matrix[rows]) for rows in batches(count, step)]


def _used_levels(term: Term, matrix: Matrix) -> tuple[Ints, Matrix]:
    """The levels that a term's matrix touches, and their columns."""
    if isinstance(matrix, np.ndarray):
        return np.arange(matrix.shape[1] // term.size), matrix
    levels = np.unique(matrix.indices // term.size).astype(np.intp)
    return levels, matrix[:, term.positions(levels)]
