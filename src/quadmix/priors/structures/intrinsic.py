"""Maps and random walks as sparse precision matrices, scaled so that a typical effect has variance 1.

Their precision is singular: it sees differences alone. So a level is pinned to zero by a prior of variance 1,
which makes it definite, and a term of low rank takes the pin out again and constrains the mean in its place.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from quadmix.arrays import Floats, Ints, Matrix, totals
from quadmix.linalg.factor import Factor
from quadmix.linalg.fronts import Fronts
from quadmix.linalg.stacks import EPS

# A piece of up to this many levels holds its level's prior as a dense block, which spares two constraints.
_SMALL_PIECE = 40


@dataclass(frozen=True)
class Precision:
    """Effects over their sd have the precision `matrix` + C diag(1 / variances) Cᵀ, with C `constraints`.

    A variance of 0 holds that combination at zero, and one of −1 takes out a pin.
    """

    matrix: Matrix  # (levels, levels) CSR, positive definite
    constraints: Matrix  # (levels, r) CSR
    variances: Floats  # (r,)
    log_determinant: float  # log det(matrix) + log |det(diag(variances) + Cᵀ matrix⁻¹ C)|

    def __len__(self) -> int:
        return int(self.matrix.shape[0])

    @property
    def rank(self) -> int:
        """How many effects are free."""
        return len(self) - int(np.count_nonzero(self.variances == 0))

    @cached_property
    def diagonal(self) -> Floats:
        diagonal: Floats = self.matrix.diagonal()
        return diagonal

    @cached_property
    def rounding(self) -> float:
        """EPS · trace: the relative error that rounding the matrix leaves in the prior of a smooth curve."""
        return float(EPS * self.diagonal.sum())

    def times(self, effects: Floats) -> Floats:
        """The precision, without its exact constraints, times effects (levels, any).

        As Σ_j Q_ij (u_j − u_i) and the row's sum times u_i, it loses far fewer digits on a smooth curve.
        """
        differences, links, sums = self._by_differences
        soft = self.constraints[:, np.flatnonzero(self.variances)]
        product: Floats = sums[:, None] * effects - differences.T @ (links[:, None] * (differences @ effects))
        product += soft @ (soft.T @ effects / self.variances[self.variances != 0, None])
        return product

    @cached_property
    def _by_differences(self) -> tuple[Matrix, Floats, Floats]:
        """The (pairs, levels) differences of linked levels, their entries, and the true row sums."""
        pairs, sums = sparse.triu(self.matrix, 1, format="coo"), self.matrix @ np.ones(len(self))
        ends = np.column_stack([pairs.row, pairs.col]).ravel()
        entries = np.tile([1.0, -1.0], pairs.nnz), ends, 2 * np.arange(pairs.nnz + 1)
        real = np.abs(sums) > 16 * EPS * self.diagonal
        return sparse.csr_array(entries, shape=(pairs.nnz, len(self))), pairs.data, sums * real

    def take(self, order: Ints) -> "Precision":
        """The same prior with its levels in another order."""
        return Precision(
            self.matrix[order][:, order], self.constraints[order], self.variances, self.log_determinant
        )

    def with_islands(self, count: int) -> "Precision":
        """With `count` more levels, each independent."""
        matrix = sparse.block_diag([self.matrix, sparse.identity(count)])
        constraints = sparse.vstack([self.constraints, sparse.csr_array((count, len(self.variances)))])
        return Precision(
            sparse.csr_array(matrix), sparse.csr_array(constraints), self.variances, self.log_determinant
        )

    def root(self) -> Floats:
        """(levels, rank) a dense root of the covariance, for the paths that take one."""
        constraints, hard = self.constraints.toarray(), self.variances == 0
        soft = constraints[:, ~hard]
        free = np.linalg.qr(constraints[:, hard], mode="complete")[0][:, hard.sum() :]
        precision = self.matrix.toarray() + soft / self.variances[~hard] @ soft.T
        root: Floats = np.linalg.solve(np.linalg.cholesky(free.T @ precision @ free), free.T).T
        return root


def of_map(adjacency: Matrix) -> Precision:
    """The intrinsic autoregression: the Laplacian of the (levels, levels) weights between neighbours.

    The largest piece sums to zero. Each other piece has a level of variance 1, which is all that an island
    has. In a tie for the largest, which only the order of the labels could break, all have one.
    """
    from scipy.sparse.csgraph import connected_components

    size, degrees = adjacency.shape[0], adjacency.sum(axis=1)
    piece = connected_components(sparse.csr_matrix(adjacency), directed=False)[1].astype(np.intp)
    sizes, pins = np.bincount(piece), np.unique(piece, return_index=True)[1]
    # In units of its mean degree, each piece is as well conditioned with its pin as it can be.
    unit = np.where(sizes > 1, totals(piece, degrees) / sizes, 1.0)
    laplacian = _diagonal(1 / unit[piece]) @ (_diagonal(degrees) - adjacency)
    variances, log_determinant = _centred_variances(laplacian + _pinned(pins, size), piece, sizes)
    scale = np.exp(totals(piece, np.log(np.where(sizes[piece] > 1, variances, 1.0))) / sizes)
    mainland = (sizes == sizes.max()) & ((sizes == sizes.max()).sum() == 1)
    # Scaled alone, two or three linked areas would differ more than islands do, and borrow nothing from each
    # other. So the mean variance of the difference between neighbours, 2 (size − 1) / size before scaling,
    # is held to at most 1: about what it is on a large map.
    scale = np.where(mainland, scale, np.maximum(scale, 2 * (sizes - 1) / sizes))
    means = sparse.csc_array((1 / sizes[piece], (np.arange(size), piece)))
    large = mainland | (sizes > _SMALL_PIECE)
    small, picks = means[:, ~large], sparse.identity(size, format="csc")[:, pins[large]]
    return Precision(
        sparse.csr_array(_diagonal(scale[piece]) @ laplacian + _pinned(pins[large], size) + small @ small.T),
        sparse.csr_array(sparse.hstack([picks, means[:, large]])),
        np.append(np.full(large.sum(), -1.0), 1.0 - mainland[large]),
        log_determinant + float((sizes - 1) @ np.log(scale)),
    )


def of_walk(positions: Floats, order: int) -> Precision:
    """A random walk over levels at `positions`. Each step's variance is in proportion to its stretch."""
    x = np.sort(positions - positions.min()) / np.ptp(positions)
    gaps, size = np.diff(x), len(x)
    if order == 1:
        walk = of_map(_banded([1 / gaps, 1 / gaps], [-1, 1], size, size))
        return walk.take(np.argsort(np.argsort(positions)))
    # Row k of `bends` is the change of slope at knot k + 1, over its sd.
    stretch, trend = (gaps[:-1] + gaps[1:]) / 2, (x - x.mean()) / x.std()
    before, after = (1 / (part * np.sqrt(stretch)) for part in (gaps[:-1], gaps[1:]))
    bends = _banded([before, -before - after, after], [0, 1, 2], size - 2, size)
    variances = _detrended_variances(x, np.concatenate([[0.0], stretch, [0.0]]), trend)
    # Second differences leave the trend free. It gets the variance of the bends, and then both are scaled.
    of_bends = np.exp(np.log(variances).mean())
    of_both = np.exp(np.log(trend**2 + variances / of_bends).mean())
    pins, scale = np.array([0, size - 1]), of_bends * of_both
    constraints = np.column_stack([np.arange(size)[:, None] == pins, np.full(size, 1 / size), trend / size])
    return Precision(
        sparse.csr_array(scale * (bends.T @ bends) + _pinned(pins, size)),
        sparse.csr_array(constraints),
        np.array([-1.0, -1.0, 0.0, 1 / of_both]),
        # It does not depend on where the pins are, and with them on the first two knots all is triangular.
        float((size - 2) * np.log(scale) + 2 * np.log(after).sum() - 2 * np.log(gaps[0] / x.std())),
    ).take(np.argsort(np.argsort(positions)))


def _banded(bands: Matrix, offsets: list[int], rows: int, columns: int) -> Matrix:
    return sparse.csr_array(sparse.diags(bands, offsets, shape=(rows, columns)))


def _diagonal(values: Floats) -> Matrix:
    return _banded([values], [0], len(values), len(values))


def _pinned(pins: Ints, size: int) -> Matrix:
    return sparse.csr_array((np.ones(len(pins)), (pins, pins)), shape=(size, size))


def _centred_variances(pinned: Matrix, piece: Ints, sizes: Ints) -> tuple[Floats, float]:
    """The variance of each effect about its piece's mean, and the log determinant of the precision."""
    fronts, lower = Fronts(pinned, np.zeros(len(piece), dtype=bool), 1), sparse.tril(pinned, format="coo")
    store = np.zeros((fronts.entries + 1, 1))
    store[fronts.places(lower.row, lower.col), 0] = lower.data
    factor = Factor.of(fronts, store)
    with_mean = factor.backward(factor.forward(1 / sizes[piece, None, None]))[:, 0, 0]
    of_mean = totals(piece, with_mean) / sizes
    variances = factor.selected_inverse()[fronts.diagonal, 0] - 2 * with_mean + of_mean[piece]
    return variances, float(factor.log_determinant[0])


def _detrended_variances(x: Floats, stretch: Floats, trend: Floats) -> Floats:
    """The diagonal of P K P, where P removes the mean and the trend and K = Σ_k stretch_k h_k h_kᵀ.

    The hinge h_k is max(x − x_k, 0), so every product with K is made of cumulative sums.
    """
    lines = np.array([np.ones(len(x)), trend]) / np.sqrt(len(x))
    beyond = [np.cumsum(part[:, ::-1], axis=1)[:, ::-1] for part in (lines * x, lines)]
    loads = stretch * (beyond[0] - x * beyond[1])
    products = x * np.cumsum(loads, axis=1) - np.cumsum(loads * x, axis=1)
    diagonal = x**2 * np.cumsum(stretch) - 2 * x * np.cumsum(stretch * x) + np.cumsum(stretch * x**2)
    variances: Floats = diagonal + (lines * (lines @ products.T @ lines - 2 * products)).sum(axis=0)
    return variances
