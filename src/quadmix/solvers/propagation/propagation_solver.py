"""A model that is not Gaussian at a node, by expectation propagation.

Each cell's likelihood is replaced by a Gaussian site, so a pass is a weighted Gaussian solve by the same
elimination as everywhere else. Unlike Laplace's method, which fits the mode, the sites match means and
variances; that removes the bias where a level has few binary rows.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from quadmix.arrays import Floats, Ints
from quadmix.integration.target import Nodes, Values
from quadmix.progress import batches
from quadmix.solvers.conditional import Conditional, LeadEffects, OnScaleSpace
from quadmix.solvers.gaussian.gaussian_solver import GaussianSolver
from quadmix.solvers.gaussian.lead import joint_root
from quadmix.solvers.gaussian.rest import natural_root, scaled_system
from quadmix.solvers.linalg import BLOCK, block_product, cholesky, diagonals, invert_blocks
from quadmix.solvers.propagation.cell_design import CellDesign
from quadmix.solvers.propagation.level_correction import level_correction
from quadmix.solvers.propagation.tilted import Sites, Tilted, tilt, updated

_MOST_PASSES = 80
_REMEMBERED = 3_000_000  # cells times nodes


class Gaussian(NamedTuple):
    """The coefficients under given sites, at N nodes."""

    log_mass: Floats  # (N,) the integral of the prior times the sites
    beta: Floats  # (N, K + 1) the mean, and the constant 1
    root: Floats  # (N, K, K) of its covariance
    variance: Floats  # (q, q, N, J) of the lead's effects given β
    rows: Floats  # (N, K + 1, q J): their mean given β is −variance @ rowsᵀ @ β

    @property
    def lead(self) -> LeadEffects:
        return LeadEffects(np.arange(self.variance.shape[3]), -self.variance, self.variance, self.rows)


class Settled(NamedTuple):
    sites: Sites
    log_mass: Floats  # (N,) the approximate marginal likelihood
    unrest: Floats  # (N,) how far the last pass still moved it
    skews: Floats  # (2, cells, N) at the last pass: see `Conditional.sites`


@dataclass(frozen=True)
class PropagationSolver(OnScaleSpace):
    """A `Solver`. `frozen` is the Gaussian model of the sites at the mode, which sketches the density."""

    cells: CellDesign
    basis: Floats | None  # from β to the columns of the cells, under structures
    frozen: GaussianSolver
    sites: Sites  # at the mode: every node starts from these
    constant: float
    tol: float
    by_level: bool = False  # whether `level_correction` is worth its cost

    @property
    def budget(self) -> int:
        return int(
            np.clip(
                3e11 / (3000 * len(self.cells.likelihood) + 10 * self._size * len(self.frozen.lead.within)),
                2048,
                65_536,
            )
        )

    @property
    def _size(self) -> int:
        width = self.cells.columns.shape[1]
        return int(width * (width + self.cells.on_lead.shape[1]))

    def sketch(self, points: Floats) -> Floats:
        return self.frozen.sketch(points)

    def line(self, state: Floats, inner: Floats) -> Floats:
        return np.zeros(inner.shape)

    def evaluate(self, points: Floats) -> Values:
        logs, jacobian = self.space.log_scales(points)
        roots, density = self.space.roots(points, logs)
        density += jacobian + self.constant + self.space.log_prior(logs, np.zeros((len(points), 1)))[:, 0]
        unrest, memory = np.empty(len(points)), self.memory
        if memory:
            memory.clear()
        for rows in self._batches(len(points), "Integrating"):
            own = [root[rows] for root in roots]
            settled = self.settle(own, rows.stop - rows.start)
            if memory is not None and len(points) * len(self.cells.likelihood) <= _REMEMBERED:
                memory[points[rows].tobytes()] = settled
            density[rows] += settled.log_mass
            if self.by_level:
                found = self.solve(own, settled.sites)
                density[rows] += level_correction(
                    self.cells, found.variance, settled.sites, *self.tilted(found, settled.sites)
                )[0]
            unrest[rows] = settled.unrest / 4
        return Values.without_lines(density, unrest)

    def conditionals(self, nodes: Nodes) -> Iterator[Conditional]:
        roots = self.roots(nodes.points)
        for rows in self._batches(len(nodes), "Coefficients"):
            own, count = [root[rows] for root in roots], rows.stop - rows.start
            remembered = (self.memory or {}).pop(nodes.points[rows].tobytes(), None)
            sites, _, _, skews = remembered or self.settle(own, count)
            found = self.solve(own, sites)
            if self.by_level:
                pull = level_correction(self.cells, found.variance, sites, *self.tilted(found, sites))[1]
                sites = sites._replace(shift=sites.shift + pull)
                found = self.solve(own, sites)
            nothing = np.zeros((count, 1, 0))
            yield Conditional(
                np.arange(rows.start, rows.stop),
                nodes.weights[rows],
                np.ones((count, 1)),
                own,
                found.lead,
                found.beta,
                np.zeros((*found.beta.shape, 0)),
                nothing,
                nothing,
                found.root,
                np.ones(found.root.shape[:2]),
                np.array([*sites, *skews]),
            )

    def roots(self, points: Floats) -> list[Floats]:
        return self.space.roots(points, self.space.log_scales(points)[0])[0]

    def _batches(self, count: int, label: str) -> Iterator[slice]:
        return batches(count, min(BLOCK / self._size, 150_000 / len(self.cells.likelihood) + 1), label)

    def settle(self, roots: list[Floats], count: int, precision: float | None = None) -> Settled:
        """Pass over the cells until each node's sites stop moving."""
        cells, goal = self.cells, precision or self.tol / 5
        sites = Sites(*(np.repeat(part, count, axis=1) for part in self.sites))
        never, skews = np.full(count, np.inf), np.empty((2, *sites.shift.shape))
        result = Settled(Sites(*map(np.empty_like, sites)), never, never.copy(), skews)
        active: Ints = np.arange(count)
        damping, last_mean, last_step = (
            np.ones(count),
            np.zeros(sites.shift.shape),
            np.zeros(sites.shift.shape),
        )
        for number in range(_MOST_PASSES):
            found = self.solve([root[active] for root in roots], sites)
            mean, sd, tilted = self.tilted(found, sites)
            log_mass = found.log_mass + tilted.log_mass.sum(axis=0)
            mismatch = np.maximum(np.abs(tilted.moments[0]), np.abs(tilted.moments[1] - 1) / 2).max(axis=0)
            unrest = np.maximum(np.abs(log_mass - result.log_mass[active]), mismatch / 2)
            # Sites that all move at once can overshoot together; its sign is a step that turns back.
            step = (mean - last_mean) / sd if number else last_step
            turn = (step * last_step).sum(axis=0) / ((last_step**2).sum(axis=0) + 1e-300)
            damping = np.where(turn < -0.3, np.maximum(damping / (1 - turn.clip(-2, 0)), 0.1), damping)
            fresh = updated(cells.likelihood, sites, mean, sd, tilted)
            sites = (
                fresh
                if (damping == 1).all()
                else Sites(*(old + damping * (new - old) for old, new in zip(sites, fresh, strict=True)))
            )
            result.log_mass[active], result.unrest[active] = log_mass, unrest
            going = (unrest > goal) & (number < _MOST_PASSES - 1)
            last_mean, last_step = mean, step
            if not going.all():
                last = tilted.cumulants[0] / (6 * sd * sd * sd), sd * sd
                for kept, part in zip((*result.sites, *result.skews), (*sites, *last), strict=True):
                    kept[:, active[~going]] = part[:, ~going]
                if not going.any():
                    break
                active, damping, sites = (
                    active[going],
                    damping[going],
                    Sites(*(part.compress(going, axis=1) for part in sites)),
                )
                last_mean, last_step = mean.compress(going, axis=1), step.compress(going, axis=1)
        return result

    def solve(self, roots: list[Floats], sites: Sites) -> Gaussian:
        """The sites' product is exp(−xᵀ A x / 2) in x = (u, β, 1); u is eliminated, and β factorised."""
        cells, path, prior = self.cells, self.frozen.path, self.frozen.prior
        size, levels, count = len(cells.effects), cells.levels, sites.shift.shape[1]
        sums, pull = cells.gram(sites.precision), (cells.columns.T @ sites.shift).T
        sums[:, -1] -= pull
        sums[:, :, -1] -= pull
        rows = np.ascontiguousarray((cells.cross_pairs.T @ sites.precision).T).reshape(
            count, len(sums[0]), -1
        )
        rows[:, -1] -= (cells.on_lead.T @ sites.shift).T
        if self.basis is not None:
            sums, rows = self.basis.T @ sums @ self.basis, self.basis.T @ rows
        sums[:, -prior.shape[1] :, -prior.shape[1] :] += prior.T @ prior
        sizes = diagonals(sums)[:, :-1].copy()

        lead_root = joint_root([roots[term] for term in path.lead], count)
        blocks = lead_root.transpose(1, 2, 0)[..., None]
        information = (cells.lead_pairs.T @ sites.precision).reshape(size, size, levels, count).swapaxes(2, 3)
        transposed = blocks.swapaxes(0, 1)
        inverse, log_determinant, _ = invert_blocks(
            block_product(block_product(transposed, information), blocks)
        )
        variance = block_product(block_product(blocks, inverse), transposed)
        sums += _loadings(variance, rows) @ rows.transpose(0, 2, 1)

        rest, widths = [roots[term] for term in path.rest], list(self.frozen.widths)
        lower = cholesky(*scaled_system(sums[:, :-1, :-1], rest, widths, sizes))
        root = natural_root(lower, rest, widths)
        whitened = sums[:, -1:, :-1] @ root
        beta = np.column_stack([-(root * whitened).sum(axis=2), np.ones(count)])
        squares = sums[:, -1, -1] - (whitened[:, 0] ** 2).sum(axis=1)
        log_mass = -(squares + log_determinant.sum(axis=1)) / 2 - np.log(diagonals(lower)).sum(axis=1)
        return Gaussian(log_mass, beta, root, variance, rows)

    def tilted(self, found: Gaussian, sites: Sites) -> tuple[Floats, Floats, Tilted]:
        """(cells, N) the mean and sd of each linear predictor, and its tilted distribution."""
        cells, count = self.cells, len(found.beta)
        size, levels = len(cells.effects), cells.levels
        loadings, covariance = (
            _loadings(found.variance, found.rows),
            np.zeros((count, *[found.beta.shape[1]] * 2)),
        )
        covariance[:, :-1, :-1] = found.root @ found.root.transpose(0, 2, 1)
        across, beta = covariance @ loadings, found.beta
        shape = (count, loadings.shape[1], size, levels)
        own = found.variance.swapaxes(2, 3) + np.einsum(
            "nkaj,nkbj->abjn", across.reshape(shape), loadings.reshape(shape)
        )
        mean = cells.on_lead @ (beta[:, None] @ loadings)[:, 0].T
        if self.basis is not None:
            beta, across, covariance = (
                beta @ self.basis.T,
                self.basis @ across,
                self.basis @ covariance @ self.basis.T,
            )
        mean += cells.columns @ beta.T
        variance = cells.quadratic(covariance) + cells.lead_pairs @ own.reshape(-1, count)
        variance += cells.cross_pairs @ (2 * across.reshape(count, -1).T)
        sd = np.sqrt(np.maximum(variance, 1e-12))
        return mean, sd, tilt(cells.likelihood, sites, mean, sd)


def _loadings(variance: Floats, rows: Floats) -> Floats:
    """(N, K + 1, q J) how the lead's means follow from β."""
    lead = LeadEffects(np.arange(variance.shape[3]), -variance, variance, rows)
    return np.concatenate(list(lead.loadings(slice(None))), axis=2) if len(variance) else rows
