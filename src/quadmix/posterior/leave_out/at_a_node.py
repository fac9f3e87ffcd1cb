"""The density at a node of one row, or of a block of rows, with and without them in the posterior.

With q the Gaussian of the coefficients at the node and f the rows' likelihood, the density given all the
other rows is 1 / E_q[1 / f], and that of a second copy of the rows is E_q[f]. Both are Gaussian integrals
where log f is quadratic. `gaussian_rows.py` and `site_rows.py` say what that quadratic is.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
from scipy import sparse

from quadmix.arrays import Floats, Ints, Matrix
from quadmix.families.links import Link
from quadmix.linalg.dense_or_sparse import side_by_side
from quadmix.linalg.stacks import EPS
from quadmix.posterior.functionals import restate
from quadmix.posterior.interface import Combinations
from quadmix.solvers.conditional import Conditional
from quadmix.solvers.layout import Layout

# For a batch of N outer and I inner nodes, (2, N, I, units): a value when left out, and when left in.
AtNodes: TypeAlias = Callable[[Conditional], Floats]

_MOST_AMPLIFIED = 1e11  # a solve that grows a vector more than this has kept under five digits


class Blocks(NamedTuple):
    """Parts in blocks. A block's weighted predictors are Q x, for a few combinations x of coefficients."""

    block: Ints  # (parts · D,) sorted, from 0
    slot: Ints  # (parts · D,) the position within the block
    basis: Floats  # (blocks, longest block, d) the orthonormal Q

    def padded(self, values: Floats) -> Floats:
        """Values (..., parts) as (..., blocks, longest block), filled with zeros."""
        out = np.zeros((*values.shape[:-1], *self.basis.shape[:2]))
        out[..., self.block, self.slot] = values
        return out


class Quadratic(NamedTuple):
    """A block's log f = level + slopeᵀ δ − δᵀ H δ / 2, where δ ~ N(0, covariance) is x less its mean."""

    level: Floats  # (N, I, blocks)
    slope: Floats  # (N, I, blocks, d)
    covariance: Floats  # (N, I, blocks, d, d)
    leverage: Floats  # (N, I, blocks, d, d) H · covariance
    corrections: tuple[Floats | float, Floats | float] = (0.0, 0.0)  # to the log densities, out and in


class HeldOut(Protocol):
    """The fitted rows, gathered into the parts that leave the posterior as one."""

    @property
    def first(self) -> Ints:
        """A row of each part: (parts,)."""

    @property
    def part(self) -> Ints:
        """The part of each row: (rows,)."""

    @property
    def cost(self) -> float:
        """The work at a node for each part of a block, in units of that for one of its combinations."""

    def loadings(self, parts: Ints) -> Floats:
        """(parts or 1, D, E) the D predictors that each part's likelihood has, as sums of its row's E."""

    def singly(self, layout: Layout, predictors: Callable[[], Combinations], parts: Ints) -> AtNodes:
        """The densities of some parts, each by itself. `predictors` gives theirs."""

    def expected(
        self, layout: Layout, predictors: Callable[[], Combinations], parts: Ints, link: Link
    ) -> AtNodes:
        """As `singly`, their expected outcomes. Each has one predictor."""

    def root_weights(self, parts: Ints) -> Floats:
        """What to multiply the parts' predictors by before a block's are factorised: (parts · D,)."""

    def quadratic(
        self, layout: Layout, predictors: Combinations, parts: Ints, blocks: Blocks
    ) -> Callable[[Conditional, Floats, Floats], Quadratic]:
        """The blocks' log f, as a function of the nodes and of the mean and covariance of x there."""


def in_blocks(layout: Layout, predictors: Combinations, held: HeldOut, parts: Ints, block: Ints) -> AtNodes:
    """The densities of blocks of parts, numbered from 0 by the sorted `block` (parts,).

    With C the covariance and g the slope, and for s = −1 and +1,

        s · log E[f^s] = level + s · (gᵀ C (I + s H C)⁻¹ g − log det(I + s H C)) / 2.

    It is taken in the d combinations x, so no matrix has a side as long as the block.
    """
    block = np.repeat(block, len(predictors) // len(parts))
    slot = np.arange(len(block)) - np.searchsorted(block, block)
    basis, combinations = _compressed(layout, predictors, held.root_weights(parts), block, slot)
    size = basis.shape[2]
    functionals = restate(combinations, layout)
    quadratic = held.quadratic(layout, predictors, parts, Blocks(block, slot, basis))

    def at(conditional: Conditional) -> Floats:
        level, slope, covariance, leverage, corrections = quadratic(
            conditional, *functionals.block_gaussians(conditional, size)
        )
        logs = []
        for sign, correction in zip((-1, 1), corrections, strict=True):
            system = (1 + sign * EPS) * np.eye(size) + sign * leverage
            determinant_sign, log_determinant = np.linalg.slogdet(system)
            system[determinant_sign == 0] = np.eye(size)
            solved = np.linalg.solve(system, slope[..., None])
            quadratic_form = (slope[..., None, :] @ covariance @ solved)[..., 0, 0]
            # Near a leverage of one, what is left after the division is rounding.
            reliable = (
                (determinant_sign > 0)
                & (quadratic_form >= 0)
                & (np.abs(solved).max(axis=(3, 4)) <= _MOST_AMPLIFIED * np.abs(slope).max(axis=3))
            )
            log_density = correction + level + sign * (quadratic_form - log_determinant) / 2
            logs.append(np.where(reliable | (sign > 0), log_density, np.nan))
        return np.stack(logs)

    return at


def touched(predictors: Combinations, block: Ints) -> tuple[Matrix, Ints, Ints, Ints]:
    """Which group effects each block involves.

    Returns the groups' entries as COO; the block and the column of each distinct pair of those, sorted; and
    each entry's pair.
    """
    matrices = [sparse.csr_array(group) for group in predictors.groups if group is not None]
    entries = (side_by_side(matrices) if matrices else sparse.csr_array((len(block), 1))).tocoo()
    pairs, pair = np.unique(block[entries.row] * entries.shape[1] + entries.col, return_inverse=True)
    return entries, *np.divmod(pairs, entries.shape[1]), pair


def _compressed(
    layout: Layout, predictors: Combinations, root: Floats, block: Ints, slot: Ints
) -> tuple[Floats, Combinations]:
    """The QR factorisation of each block's weighted design, on the columns that the block involves.

    Returns Q (blocks, longest block, d), and the rows of R as d combinations x for each block. `root`,
    `block` and `slot` are (parts,): the root weights, and the positions as in `Blocks`.
    """
    entries, owner, column, pair = touched(predictors, block)
    place, fixed = np.arange(len(owner)) - np.searchsorted(owner, owner), predictors.fixed.shape[1]
    matrix = np.zeros((block[-1] + 1, slot.max() + 1, max(fixed + place.max(initial=-1) + 1, 1)))
    matrix[block, slot, :fixed] = predictors.fixed * root[:, None]
    matrix[block[entries.row], slot[entries.row], fixed + place[pair]] = entries.data * root[entries.row]
    basis, upper = np.linalg.qr(matrix)
    size = basis.shape[2]
    where = ((owner[:, None] * size + np.arange(size)).ravel(), np.repeat(column, size))
    groups = sparse.csr_array(
        (upper[owner, :, fixed + place].ravel(), where), shape=(len(matrix) * size, entries.shape[1])
    )
    stops = np.cumsum([shape.levels * shape.size for shape in layout.shapes], dtype=int)
    split = tuple(
        groups[:, stop - shape.levels * shape.size : stop]
        for stop, shape in zip(stops, layout.shapes, strict=True)
    )
    return basis, Combinations(upper[:, :, :fixed].reshape(len(matrix) * size, fixed), split)
