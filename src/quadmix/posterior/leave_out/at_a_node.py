"""The density at a node of one row, or of a block of rows, with and without them in the posterior."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from quadmix.arrays import Floats, Ints, Matrix
from quadmix.posterior.functionals import restate
from quadmix.posterior.interface import Combinations
from quadmix.solvers.conditional import Conditional
from quadmix.solvers.layout import Layout
from quadmix.solvers.linalg import EPS, side_by_side
from quadmix.solvers.propagation.tilted import Sites, tilt

_LOG_TWO_PI = float(np.log(2 * np.pi))


@dataclass(frozen=True)
class GaussianRows:
    """Outcomes with the variance σ² / precision. Each is there `copies` times, and leaves with them all."""

    y: Floats
    precision: Floats
    copies: Floats


@dataclass(frozen=True)
class BinomialRows:
    """Parts of the fit's cells. A part takes with it its share of the cell's site."""

    successes: Floats
    trials: Floats
    log_choices: Floats
    cell: Ints
    cell_successes: Floats  # for each part, of its whole cell
    cell_trials: Floats


def single_rows(
    layout: Layout, predictors: Combinations, rows: GaussianRows | BinomialRows, own: Ints
) -> Callable[[Conditional], Floats]:
    """For `leave_out.score`. `predictors` are those of the rows numbered `own`."""
    functionals = restate(predictors, layout)

    def at(conditional: Conditional) -> Floats:
        mean, variance = functionals.gaussians(conditional)
        if isinstance(rows, BinomialRows):
            part = _Part.of(rows, own, conditional, mean[:, 0].T, variance[:, 0].T)
            return np.stack([part.mass_out - part.log_ratio(-1), part.mass_in + part.log_ratio(1)]).swapaxes(
                1, 2
            )[:, :, None]
        noise, squares = conditional.sigma[:, :, None] ** 2 / rows.precision[own], (rows.y[own] - mean) ** 2
        spare = noise - variance  # the noise times one minus the leverage
        spare[spare < 1e-13 * noise + (1e3 * EPS * rows.y[own]) ** 2] = np.nan
        left_out, left_in = (
            np.log(noise**2 / spare) + squares / spare,
            np.log(noise + variance) + squares / (noise + variance),
        )
        return -(np.stack([left_out, left_in]) + _LOG_TWO_PI) / 2

    return at


class _Part(NamedTuple):
    """Binomial rows as sites, (rows, N), and what the sites miss of them when they leave or come again."""

    sites: Sites
    mean: Floats
    variance: Floats
    mass_out: Floats
    mass_in: Floats

    @classmethod
    def of(
        cls, rows: BinomialRows, own: Ints, conditional: Conditional, mean: Floats, variance: Floats
    ) -> "_Part":
        assert conditional.sites is not None
        whole = Sites(*conditional.sites[:2, rows.cell[own]])
        share = (rows.trials[own] / rows.cell_trials[own])[:, None]
        sites, variance = Sites(share * whole.precision, share * whole.shift), np.maximum(variance, 1e-12)

        def mass(sign: int) -> Floats:
            """The tilted mass of the cell with the part taken out (−1), as it is (0), or in twice (1)."""
            moved = variance / np.maximum(1 + sign * sites.precision * variance, 1e-9)
            return tilt(
                rows.cell_successes[own] + sign * rows.successes[own],
                rows.cell_trials[own] + sign * rows.trials[own],
                Sites((1 + sign * share) * whole.precision, (1 + sign * share) * whole.shift),
                mean + sign * moved * (sites.shift - sites.precision * mean),
                np.sqrt(moved),
            ).log_mass

        present, choices = mass(0), rows.log_choices[own, None]
        return cls(sites, mean, variance, choices + present - mass(-1), choices + mass(1) - present)

    @property
    def at_mean(self) -> Floats:
        return (self.sites.shift - self.sites.precision * self.mean / 2) * self.mean

    @property
    def slope(self) -> Floats:
        return self.sites.shift - self.sites.precision * self.mean

    def log_ratio(self, sign: int) -> Floats:
        """The log of the marginal's mean of the site to the power `sign`."""
        stretch = np.maximum(1 + sign * self.sites.precision * self.variance, 1e-9)
        return sign * self.at_mean + (self.slope**2 * self.variance / stretch - np.log(stretch)) / 2


def blocks_of_rows(
    layout: Layout, predictors: Combinations, rows: GaussianRows | BinomialRows, own: Ints, block: Ints
) -> Callable[[Conditional], Floats]:
    """As `single_rows`, for blocks numbered from 0 by the sorted `block`.

    A block's predictors are Q x for a few combinations x, so no matrix has a side as long as the block.
    """
    gaussian = isinstance(rows, GaussianRows)
    root = (
        np.sqrt(rows.precision[own] * rows.copies[own])
        if isinstance(rows, GaussianRows)
        else np.ones(len(own))
    )
    slot = np.arange(len(own)) - np.searchsorted(block, block)
    basis, combinations = _compressed(layout, predictors, root, block, slot)
    size = basis.shape[2]
    functionals = restate(combinations, layout).within_blocks(size)
    offset = np.zeros(len(own)) if predictors.offset is None else predictors.offset

    def padded(values: Floats) -> Floats:
        """(..., rows) as (..., blocks, longest block)."""
        out = np.zeros((*values.shape[:-1], *basis.shape[:2]))
        out[..., block, slot] = values
        return out

    if isinstance(rows, GaussianRows):
        y = padded(root * (rows.y[own] - offset))
        projected = (y[:, None] @ basis)[:, 0]
        beyond = ((y - (basis @ projected[:, :, None])[:, :, 0]) ** 2).sum(axis=1)
        count = np.bincount(block, rows.copies[own])
        constant = np.bincount(block, rows.copies[own] * (np.log(rows.precision[own]) - _LOG_TWO_PI))
    else:
        each = restate(predictors, layout)

    def at(conditional: Conditional) -> Floats:
        mean, covariance = functionals.block_gaussians(conditional, size)
        if gaussian:
            sigma = conditional.sigma[:, :, None]
            slope, spread = (projected - mean) / sigma[..., None], covariance / sigma[..., None, None] ** 2
            level = (constant - beyond / sigma**2 - (slope**2).sum(axis=3)) / 2 - count * np.log(sigma)
            bend, masses = spread, [np.zeros(1)] * 2
        else:
            assert isinstance(rows, BinomialRows)
            part = _Part.of(rows, own, conditional, *(v[:, 0].T for v in each.gaussians(conditional)))
            level, *masses = (
                padded(v.T).sum(axis=2)[:, None] for v in (part.at_mean, part.mass_out, part.mass_in)
            )
            slope, spread = (padded(part.slope.T)[:, :, None] @ basis)[:, None, :, 0], covariance
            bend = ((basis.swapaxes(1, 2) * padded(part.sites.precision.T)[:, :, None]) @ basis)[
                :, None
            ] @ spread
        logs = []
        for sign, mass in zip((-1, 1), masses, strict=True):
            stretch = (1 + sign * EPS) * np.eye(size) + sign * bend
            direction, log_determinant = np.linalg.slogdet(stretch)
            stretch[direction == 0] = np.eye(size)
            solved = np.linalg.solve(stretch, slope[..., None])
            gain = (slope[..., None, :] @ spread @ solved)[..., 0, 0]
            # Near a leverage of one, what is left after the division is rounding.
            sound = (
                (direction > 0)
                & (gain >= 0)
                & (np.abs(solved).max(axis=(3, 4)) <= 1e11 * np.abs(slope).max(axis=3))
            )
            logs.append(
                np.where(sound | (sign > 0), mass + level + sign * (gain - log_determinant) / 2, np.nan)
            )
        return np.stack(logs)

    return at


def touched(predictors: Combinations, block: Ints) -> tuple[Matrix, Ints, Ints, Ints]:
    """The groups' entries as COO; the pairs (block, column) among them, sorted; and each entry's pair."""
    matrices = [sparse.csr_array(group) for group in predictors.groups if group is not None]
    entries = (side_by_side(matrices) if matrices else sparse.csr_array((len(block), 1))).tocoo()
    pairs, pair = np.unique(block[entries.row] * entries.shape[1] + entries.col, return_inverse=True)
    return entries, *np.divmod(pairs, entries.shape[1]), pair


def _compressed(
    layout: Layout, predictors: Combinations, root: Floats, block: Ints, slot: Ints
) -> tuple[Floats, Combinations]:
    """QR factors of each block's weighted predictors: (blocks, rows, d) Q, and d combinations each."""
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
