"""Where each entry of a sparse Cholesky factor is stored: the symbolic analysis, done once for all nodes.

A supernode's front is its s pivots and the b later variables on its border. The fronts of a round that have
about the same size are padded to one shape, so that each step of the arithmetic is one operation on a stack.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from quadmix.arrays import Bools, Floats, Ints, Matrix
from quadmix.linalg.ordering import amalgamated, front_cost, minimum_degree

# Nanoseconds: a node's share of the calls for one more stack.
_OVERHEAD = 60_000
# Fronts whose sides are within this ratio always share a stack.
_LIKE_SIZE = 1.3


@dataclass(frozen=True)
class Scatter:
    """Subtracts the rows of one array from the rows of another that they belong to."""

    targets: Ints
    sums: Matrix  # (targets, sources) CSC

    @classmethod
    def of(cls, destinations: Ints, spare: int) -> "Scatter":
        """`destinations` has a row for each source; those that are `spare` are dropped."""
        real = destinations != spare
        targets, compact = np.unique(destinations[real], return_inverse=True)
        pointers = np.append(0, np.cumsum(real)).astype(np.int32)
        entries = (np.ones(len(compact)), compact.astype(np.int32), pointers)
        return cls(targets.astype(np.intp), sparse.csc_array(entries, shape=(len(targets), len(real))))

    def subtract(self, sources: Floats, out: Floats) -> None:
        sums = self.sums @ sources.reshape(self.sums.shape[1], -1)
        kept = out.take(self.targets, axis=0)
        kept -= sums.reshape(kept.shape)
        out[self.targets] = kept


@dataclass(frozen=True)
class Stack:
    """c fronts of one shape. Their columns of the factor are an (s + b, s, c) block of the store."""

    pivots: Ints  # (s, c) variables; the spare variable n pads them
    border: Ints  # (b, c)
    store: slice

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.pivots) + len(self.border), *self.pivots.shape


class Fronts:
    """The analysis of a symmetric pattern of n variables.

    Values are kept in a store of `entries` + 1 rows, with a column for each node. The last row stays zero.
    """

    def __init__(self, pattern: Matrix, first: Bools, sides: int) -> None:
        """`first` marks variables to eliminate first; `sides` is the usual number of right-hand sides."""
        self.size = size = int(pattern.shape[0])
        self.stacks: list[Stack] = []
        self.entries, self._sides = 0, sides
        for eliminated in amalgamated(minimum_degree(pattern, first), sides):
            for alike in _by_size(*(np.diff(part.indptr) for part in eliminated)):
                pivots, border = (_padded(part[alike], size) for part in eliminated)
                stop = self.entries + (len(pivots) + len(border)) * pivots.size
                self.stacks.append(Stack(pivots, border, slice(self.entries, stop)))
                self.entries = stop

        # For each variable: its front, its place in the order, and the offset of its column in the store.
        self._front, self._order, self._column = np.zeros((3, size + 1), dtype=np.intp)
        keys, rows, padding = ([np.zeros(0, np.intp)] for _ in range(3))
        fronts = 0
        for stack in self.stacks:
            _, width, count = stack.shape
            column, front = np.arange(width)[:, None], np.arange(count)
            self._front[stack.pivots] = fronts + front
            self._order[stack.pivots] = stack.store.start + front * width + column
            self._column[stack.pivots] = columns = stack.store.start + column * count + front
            padding.append((columns + column * width * count)[stack.pivots == size])
            variables = np.vstack([stack.pivots, stack.border])
            keys.append(((fronts + front) * size + variables)[variables < size])
            rows.append(np.nonzero(variables < size)[0] * width * count)
            fronts += count
        self.padding: Ints = np.concatenate(padding)  # the diagonal entries of the spare pivots
        sorter = np.argsort(np.concatenate(keys))
        self._keys, self._rows = np.concatenate(keys)[sorter], np.concatenate(rows)[sorter]
        self.diagonal = self.places(np.arange(size), np.arange(size))

    def places(self, first: Matrix, second: Matrix) -> Ints:
        """The row of the store that holds each entry (first, second); `entries` if the factor lacks it."""
        swapped = self._order[first] > self._order[second]
        column, row = np.where(swapped, second, first), np.where(swapped, first, second)
        keys = self._front[column] * self.size + row
        found = np.searchsorted(self._keys, keys).clip(max=len(self._keys) - 1)
        present = (self._keys[found] == keys) & (first < self.size) & (second < self.size)
        places: Ints = np.where(present, self._column[column] + self._rows[found], self.entries)
        return places

    @cached_property
    def cliques(self) -> list[Ints]:
        """For each stack, (b, b, c) the places of the entries among its border."""
        found = []
        for stack in self.stacks:
            border = stack.border
            lower = np.tril_indices(len(border))
            clique = np.empty((len(border), *border.shape), dtype=np.int32)
            # Front by front, the keys that are looked up lie close together.
            clique[lower] = clique[lower[::-1]] = self.places(border.T[:, lower[0]], border.T[:, lower[1]]).T
            found.append(clique)
        return found

    @cached_property
    def updates(self) -> list[Scatter]:
        """For each stack, where the lower triangles of its (b, b, c) Schur updates go in the store."""
        return [
            Scatter.of(
                np.where(np.tri(len(c), dtype=bool)[:, :, None], c, self.entries).ravel(), self.entries
            )
            for c in self.cliques
        ]

    @cached_property
    def substitutions(self) -> list[Scatter]:
        """For each stack, the variables that its (b, c) terms of a forward substitution belong to."""
        return [Scatter.of(stack.border.ravel(), self.size) for stack in self.stacks]

    @cached_property
    def components(self) -> Ints:
        """(n,) a number that variables share if a chain of links joins them: the root of their tree."""
        root = np.full(self.size + 1, -1)
        for stack in reversed(self.stacks):
            above = root[stack.border].max(axis=0, initial=-1)
            root[stack.pivots] = np.where(above < 0, stack.pivots[0], above)
            root[-1] = -1
        components: Ints = np.unique(root[:-1], return_inverse=True)[1]
        return components

    @cached_property
    def footprint(self) -> int:
        """Roughly how many numbers the factorisation holds at once for each node."""
        return self.entries + max((len(s.border) * s.border.size for s in self.stacks), default=0) + 1

    @cached_property
    def cost(self) -> float:
        """Roughly the nanoseconds that one factorisation takes, with its solves."""
        return float(
            sum(s.shape[2] * front_cost(len(s.pivots), len(s.border), self._sides) for s in self.stacks)
        )


def _by_size(pivots: Ints, border: Ints) -> list[Ints]:
    """Sets of fronts that share a stack. Sets are joined wherever the padding costs less than the calls."""
    grade = np.ceil(np.log([pivots, border + 1]) / np.log(_LIKE_SIZE))
    order = np.lexsort(grade[::-1])
    sets = np.split(order, np.flatnonzero(np.diff(grade[:, order], axis=1).any(axis=0)) + 1)
    shapes = [(int(pivots[one].max()), int(border[one].max()), len(one)) for one in sets]

    def work(width: Matrix, height: Matrix, count: Matrix) -> Matrix:
        return count * front_cost(width, height)

    while len(sets) > 1:
        width, height, count = np.array(shapes).T
        joined = (
            np.maximum.outer(width, width),
            np.maximum.outer(height, height),
            np.add.outer(count, count),
        )
        alone = work(width, height, count)
        waste = np.where(np.tri(len(sets), dtype=bool), np.inf, work(*joined) - np.add.outer(alone, alone))
        first, second = np.unravel_index(waste.argmin(), waste.shape)
        if waste[first, second] > _OVERHEAD:
            break
        sets[first] = np.concatenate([sets[first], sets.pop(second)])
        shapes[first] = (joined[0][first, second], joined[1][first, second], len(sets[first]))
        shapes.pop(second)
    return sets


def _padded(pattern: Matrix, spare: int) -> Ints:
    """(longest row, rows) the columns in each row of a CSR pattern, filled up with `spare`."""
    lengths = np.diff(pattern.indptr)
    out = np.full((len(lengths), lengths.max()), spare, dtype=np.intp)
    out[np.arange(out.shape[1]) < lengths[:, None]] = pattern.indices
    return np.ascontiguousarray(out.T)
