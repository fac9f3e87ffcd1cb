"""The fixed-effects matrix, built a slice at a time."""

from dataclasses import dataclass

import numpy as np

from quadmix.arrays import Floats, Ints


@dataclass(frozen=True)
class Columns:
    """An n × p matrix with named columns."""

    names: tuple[str, ...]
    _values: Floats

    @classmethod
    def from_array(cls, names: tuple[str, ...], values: Floats) -> "Columns":
        return cls(names, values)

    def __len__(self) -> int:
        return len(self._values)

    def take(self, rows: slice | Ints) -> "Columns":
        """Some of the rows."""
        return Columns(self.names, self._values[rows])

    def transposed(self, out: Floats | None = None) -> Floats:
        """The matrix as a new (p, n) array, or written into `out`."""
        out = np.empty(self._values.shape[::-1]) if out is None else out
        out[:] = self._values.T
        return out

    def sums(self, codes: Ints, size: int, weights: Floats) -> Floats:
        """The weighted sum of the rows that share each code: (size, p)."""
        out = np.zeros((size, len(self.names)))
        np.add.at(out, codes, self._values * weights[:, None])
        return out
