"""The fixed-effects matrix, built a slice at a time."""

from dataclasses import dataclass, replace

import numpy as np

from quadmix.arrays import Floats, Ints, summing_matrix, totals


@dataclass(frozen=True)
class Block:
    """Some columns: entry i of column `positions[j]` is `table[j, codes[i]] * values[i]`.

    Without `codes` there is one column. Without `values` they count as ones.
    """

    positions: Ints  # (k,) ascending
    table: Floats  # (k, cells)
    codes: Ints | None = None  # (n,)
    values: Floats | None = None  # (n,)

    def take(self, rows: slice | Ints) -> "Block":
        codes = None if self.codes is None else self.codes[rows]
        return Block(self.positions, self.table, codes, None if self.values is None else self.values[rows])

    def write(self, out: Floats) -> None:
        if self.codes is None:
            out[self.positions[0]] = 1.0 if self.values is None else self.values
            return
        for position, coding in zip(self.positions, self.table, strict=True):
            # The codes are in range; "clip" spares NumPy a check and a buffer.
            coding.take(self.codes, out=out[position], mode="clip")
            if self.values is not None:
                out[position] *= self.values

    def times(self, coefficients: Floats) -> Floats | float:
        by_cell = coefficients[self.positions]
        found = by_cell[0] if self.codes is None else (by_cell @ self.table)[self.codes]
        return found if self.values is None else found * self.values

    def sums(self, codes: Ints, size: int, weights: Floats) -> Floats:
        if self.values is not None:
            weights = weights * self.values
        if self.codes is None:
            return totals(codes, weights, size)[:, None]
        width, cells = self.table.shape
        if cells > 4 * width:  # totals by cell would take far more memory than the result
            return np.stack([totals(codes, weights * row[self.codes], size) for row in self.table], axis=1)
        keys = codes * cells
        keys += self.codes
        return totals(keys, weights, size * cells).reshape(size, cells) @ self.table.T


@dataclass(frozen=True)
class Columns:
    """An n × p matrix with named columns. Factors are held as codes, never as indicator columns."""

    names: tuple[str, ...]
    _length: int
    _blocks: tuple[Block, ...] = ()
    _dense: Floats | None = None  # the whole matrix, where the user gave one

    @classmethod
    def from_array(cls, names: tuple[str, ...], values: Floats) -> "Columns":
        """Wrap an (n, p) array without copying it."""
        return cls(names, len(values), (), values)

    def __len__(self) -> int:
        return self._length

    def take(self, rows: slice | Ints) -> "Columns":
        """Some of the rows."""
        if self._dense is not None:
            return Columns.from_array(self.names, self._dense[rows])
        length = len(np.broadcast_to(False, self._length)[rows])
        return Columns(self.names, length, tuple(block.take(rows) for block in self._blocks))

    def without_numbers(self) -> "Columns":
        """The columns with every numeric predictor set to one, so that only the factors tell rows apart."""
        return replace(self, _blocks=tuple(replace(block, values=None) for block in self._blocks))

    def transposed(self, out: Floats | None = None) -> Floats:
        """The matrix as a new (p, n) array, or written into `out`."""
        out = np.empty((len(self.names), self._length)) if out is None else out
        if self._dense is not None:
            out[:] = self._dense.T
        for block in self._blocks:
            block.write(out)
        return out

    def times(self, coefficients: Floats) -> Floats:
        """The matrix times a vector (p,)."""
        out = np.zeros(self._length) if self._dense is None else self._dense @ coefficients
        for block in self._blocks:
            out += block.times(coefficients)
        return out

    def sums(self, codes: Ints, size: int, weights: Floats) -> Floats:
        """The weighted sum of the rows that share each code: (size, p)."""
        if self._dense is not None:
            return np.asarray(summing_matrix(codes, weights, size) @ self._dense)
        out = np.empty((size, len(self.names)))
        codes = codes.astype(np.intp, copy=False)
        for block in self._blocks:
            out[:, block.positions] = block.sums(codes, size, weights)
        return out
