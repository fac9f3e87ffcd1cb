"""Variances of many sparse combinations of a sparse lead's effects.

A row of data involves only pairs of effects that the factor has, so its variance is a sum over the selected
inverse. Any other combination takes a solve. Those on unlinked parts of the lead, such as the districts that
schools are nested in, share a right-hand side.
"""

import numpy as np
from scipy import sparse

from quadmix.arrays import Floats, Ints, Matrix
from quadmix.linalg.dense_or_sparse import row_products
from quadmix.linalg.fronts import Fronts
from quadmix.linalg.stacks import BLOCK
from quadmix.progress import batches
from quadmix.solvers.sparse.covariance import SelectedCovariance

# A combination of more effects than this hardly ever lies within one front, and its pairs are many.
_LONGEST_ROW = 64


class Pattern:
    """Entries (first, second) of symmetric (n, n) matrices, each pair once."""

    def __init__(self, first: Ints, second: Ints, size: int) -> None:
        self.first, self.second, self._size = first, second, size
        self._times = np.where(first == second, 1.0, 2.0)[:, None]

    def matrix(self, entries: Floats) -> Matrix:
        """The CSR matrix with these (pairs,) entries."""
        half = (entries * self._times[:, 0] / 2, (self.first, self.second))
        lower = sparse.csr_array(half, shape=(self._size, self._size))
        return sparse.csr_array(lower + lower.T)

    def times(self, entries: Floats, vectors: Floats) -> Floats:
        """Symmetric matrices with these (pairs, 1 or N) entries, times vectors (n, any, N)."""
        product, entries = np.zeros((self._size, vectors[0].size)), (entries * self._times / 2)[:, None]
        count = len(self.first)
        for rows, columns in ((self.first, self.second), (self.second, self.first)):
            sums = sparse.csc_array((np.ones(count), rows, np.arange(count + 1)), shape=(self._size, count))
            product += sums @ (entries * vectors.take(columns, axis=0)).reshape(count, -1)
        return product.reshape(vectors.shape)


class Pairs(Pattern):
    """The products of two entries in each row of an (m, n) CSR matrix, by the distinct pairs of columns."""

    def __init__(self, matrix: Matrix) -> None:
        products, size = row_products(matrix, matrix, lower=True), matrix.shape[1]
        if size**2 < 4 * products.nnz:  # counting is then quicker than sorting
            used = np.bincount(products.indices, minlength=size**2) > 0
            keys, which = np.flatnonzero(used), (np.cumsum(used) - 1)[products.indices]
        else:
            keys, which = np.unique(products.indices, return_inverse=True)
        super().__init__(*np.divmod(keys.astype(np.intp), max(size, 1)), size)
        entries = (products.data, which.astype(np.int32), products.indptr.astype(np.int32))
        self.products: Matrix = sparse.csr_array(entries, shape=(matrix.shape[0], len(keys)))

    def forms(self, entries: Floats) -> Floats:
        """(m, N) each row on both sides of symmetric matrices, given their (pairs, N) entries."""
        forms: Floats = self.products @ (entries * self._times)
        return forms


class Variances:
    """The variances of the rows of an (m, n) CSR matrix, prepared once for any nodes."""

    def __init__(self, matrix: Matrix, fronts: Fronts) -> None:
        self._count = matrix.shape[0]
        short = np.flatnonzero(np.diff(matrix.indptr) <= _LONGEST_ROW)
        self._pairs = pairs = Pairs(matrix[short])
        self._places = fronts.places(pairs.first, pairs.second)
        lacking = np.ones(self._count, dtype=bool)
        lacking[short] = abs(pairs.products) @ (self._places == fronts.entries) > 0
        self._short, self._solved = short, np.flatnonzero(lacking)
        self._blocks = BlockCovariances(matrix[self._solved], 1, fronts) if lacking.any() else None

    def at(self, covariance: SelectedCovariance) -> Floats:
        """(N, m)."""
        variances = np.empty((self._count, len(covariance.loss)))
        if len(self._solved) < self._count:
            pairs = self._pairs
            variances[self._short] = pairs.forms(covariance.entries(pairs.first, pairs.second, self._places))
        if self._blocks is not None:
            variances[self._solved] = self._blocks.at(covariance)[:, :, 0, 0].T
        return variances.T


class BlockCovariances:
    """The covariances within each run of `size` rows of an (m, n) CSR matrix, by solves."""

    def __init__(self, matrix: Matrix, size: int, fronts: Fronts) -> None:
        self._matrix, self._size, self._components = matrix, size, fronts.components
        self._blocks, count = matrix.shape[0] // size, self._components.max(initial=0) + 1
        entries = matrix.tocoo()
        block, row = np.divmod(entries.row.astype(np.intp), size)
        # A part is what a block has in one component. The k-th parts of all of them share right-hand sides.
        parts, part = np.unique(self._components[entries.col] * self._blocks + block, return_inverse=True)
        self._component, self._block = np.divmod(parts, self._blocks)
        self._slot: Ints = np.arange(len(parts)) - np.searchsorted(self._component, self._component)
        shape = (fronts.size, (self._slot.max(initial=-1) + 1) * size)
        self._packed = sparse.csc_array(
            (entries.data, (entries.col, self._slot[part] * size + row)), shape=shape
        )
        members = (np.ones(fronts.size), (self._components, np.arange(fronts.size)))
        self._sums: Matrix = sparse.csr_array(members, shape=(count, fronts.size))

    def at(self, covariance: SelectedCovariance) -> Floats:
        """(N, blocks, size, size)."""
        (effects, sides), size, count = self._packed.shape, self._size, len(covariance.loss)
        found = np.zeros((self._blocks, size, size, count))
        for slots in batches(sides // size, BLOCK / (effects * size * count)):
            right = self._packed[:, slots.start * size : slots.stop * size].toarray()
            white = covariance.factor.forward(right[:, :, None]).reshape(effects, -1, size, count)
            parts = np.flatnonzero((self._slot >= slots.start) & (self._slot < slots.stop))
            places = self._component[parts], self._slot[parts] - slots.start
            for row in range(size):
                sums = self._sums @ (white * white[:, :, row, None]).reshape(effects, -1)
                np.add.at(found[:, row], self._block[parts], sums.reshape(-1, *white.shape[1:])[places])
        if covariance.change.size:
            along = (self._matrix @ covariance.unwhitened.reshape(effects, -1)).reshape(
                self._blocks, size, -1, count
            )
            found += np.einsum("birn,bjrn,nr->bijn", along, along, covariance.change)
        return found.transpose(3, 0, 1, 2)
