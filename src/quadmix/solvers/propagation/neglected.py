"""What expectation propagation leaves out: the third and fourth cumulants of the tilted distributions.

The true posterior is the Gaussian times Π_i (1 + c3_i He3(η_i) / 6 + c4_i He4(η_i) / 24 + ...), with each η_i
standardised. Single cells change no mean or variance, so the errors come from pairs i ≠ j. With r their
correlation, and ρ that of each with a coefficient, the errors are the sums of

    mean     c3_i c4_j r³ ρ_j / 6
    sd       (c3_i c3_j r² / 4 + c4_i c4_j r³ / 12) ρ_i ρ_j
    log mass c3_i c3_j r³ / 12 + c4_i c4_j r⁴ / 48

These are summed over a few hundred cells. Over all of them r is taken as ρ_i ρ_j, which needs only each
coefficient's skewness S3 = Σ c3_i ρ_i³ and excess kurtosis S4 = Σ c4_i ρ_i⁴, but misses skews that cancel.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from quadmix.arrays import Floats, Ints, Matrix, systematic_sample, totals
from quadmix.integration.target import Nodes, moments
from quadmix.linalg.stacks import CACHED, entry_pairs
from quadmix.progress import batches
from quadmix.solvers.propagation.cell_design import CellDesign
from quadmix.solvers.propagation.propagation_solver import PropagationSolver
from quadmix.solvers.propagation.tilted import Sites, tilt
from quadmix.threads import in_parallel, worth_threads

# Nodes, and cells to pair. Each cell takes a solve, so a large model has the fewer of each; its cells are
# many and alike, and the sums over all of them carry the estimate.
_NODES, _PAIRED = (4, 8), (60, 300)
_SOLVED_AT_ONCE = 3_000_000  # the factor's entries times the cells to pair
_MANY_CELLS = 2_000
_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly
_LEFT_BY_LEVEL = 0.15  # a generous share of the levels' error that remains after their correction
_TRIPLES = 1.1  # an allowance for the terms after the pairs, from exact integration of hard cases


class Neglected(NamedTuple):
    error: float  # of the means and sds, in posterior sds
    by_level: float  # the part of it that `level_correction` would remove
    skewness: float  # the largest of any coefficient


def neglected(solver: PropagationSolver, nodes: Nodes) -> Neglected:
    """Estimated at a few nodes that are spread over the posterior, and reach into its tails."""
    model, influence = solver.model, moments(solver, nodes).influence
    paired = int(np.clip(_SOLVED_AT_ONCE / (model.lead_prior.fronts.entries + 1), *_PAIRED))
    large = len(model.cells) > _MANY_CELLS or paired == _PAIRED[0] < len(model.cells) / 10
    picks, copies = np.unique(systematic_sample(influence, _NODES[not large]), return_counts=True)
    share, roots = copies * nodes.weights[picks, 0] / influence[picks], solver.roots(nodes.points[picks])
    share /= share.sum()
    with_cell = _with_own_cell(model.cells)

    def at(node: int) -> tuple[Floats, Floats, Floats]:
        cumulants = _Cumulants(solver, [root[[node]] for root in roots])
        return cumulants.by_coefficient(with_cell), *cumulants.over_pairs(paired)

    found = in_parallel(at, range(len(picks)), worth_threads(solver.cost) or len(model.cells) > _PAIRED[1])
    sums, shifts, pair_masses = (np.array(part) for part in zip(*found, strict=True))
    third, fourth, single_third, single_both, single_fourth = sums.swapaxes(0, 1)
    thirds, fourths = third**2 - single_third, fourth**2 - single_fourth
    rough = np.abs(share @ np.array([(third * fourth - single_both) / 6, thirds / 4 + fourths / 12]))
    # An effect counts most at the nodes where it is widest.
    mean, sd, variance = shifts.swapaxes(0, 1)
    unit = share @ variance + 1e-300
    left = _LEFT_BY_LEVEL if solver.by_level else 1.0  # that correction reaches the means, but not the sds
    exact = np.abs([np.sqrt(left) * share @ mean / np.sqrt(unit), share @ sd / unit])

    def spread(masses: Floats) -> float:
        """A term that varies from node to node tilts the posterior of the scales by about its own spread."""
        return float(np.sqrt(share @ (masses - share @ masses) ** 2))

    masses = thirds / 12 + fourths / 48
    of_leaves = masses[:, _leaves(model.cells)].sum(axis=1)
    others, leaves = np.maximum(
        [spread(masses.sum(axis=1) - of_leaves), spread(of_leaves)], [*map(spread, pair_masses.T)]
    )
    error = max(rough.max(initial=0.0), np.hypot(_TRIPLES * exact.max(initial=0.0), others + left * leaves))
    return Neglected(float(error), float(leaves), float(np.abs(share @ third).max(initial=0.0)))


def _leaves(cells: CellDesign) -> Ints:
    return np.zeros(0, np.intp) if cells.leaves is None else cells.leaves.variables


def _with_own_cell(cells: CellDesign) -> Matrix:
    """From covariances of the lead's pairs to that of each entry's effect with its cell: (entries, pairs)."""
    lead = cells.lead
    _, effect, other = entry_pairs(lead, lead)
    pointers = np.append(0, np.cumsum(np.bincount(effect, minlength=lead.nnz)))
    pairs = cells.pairs.numbers(lead.indices[effect], lead.indices[other])
    return sparse.csr_array((lead.data[other], pairs, pointers), shape=(lead.nnz, len(cells.pairs.first)))


class _Cumulants:
    """The cells at one node. Coefficients are ordered the lead's first, and then the other columns'."""

    def __init__(self, solver: PropagationSolver, roots: list[Floats]) -> None:
        self.model = model = solver.model
        self.cells, fitted = model.cells, solver.settle(roots, 1).sites
        sites = Sites(fitted.precision, fitted.shift)
        solved = model.solve(roots, model.cells.products(sites), 1)
        mean, sd = model.marginals(solved)
        self.sd, self.covariance = sd[:, 0], solved.lead.covariance
        tilted = tilt(self.cells.likelihood, sites, mean, sd)
        self.third, self.fourth = tilted.third_cumulant[:, 0], tilted.fourth_cumulant[:, 0]
        # Each coefficient is its row of a root times the white noise of β, and the lead has noise of its own.
        root = np.vstack([solved.root[0], np.zeros(len(solved.root[0]))])
        self.lead_root = solved.lead.loadings[:, :, 0] @ root
        self.root = root if self.cells.basis is None else self.cells.basis @ root
        lead_variance = (self.lead_root**2).sum(axis=1) + self.covariance.variances[:, 0]
        self.variance = np.append(lead_variance, (self.root[:-1] ** 2).sum(axis=1)) + 1e-300
        # (cells, K) how each standardised predictor moves with that white noise
        self.white = self.cells.predictors(self.lead_root, root) / sd

    def by_coefficient(self, with_cell: Matrix) -> Floats:
        """S3, S4, and the single cells' parts of S3², S3 S4 and S4²: (5, coefficients).

        The sums of one of the lead's effects are over its own cells.
        """

        def terms(correlation: Floats, rows: slice | Ints) -> tuple[Floats, ...]:
            square = correlation * correlation
            cube, quartic = square * correlation * self.third[rows], square * square * self.fourth[rows]
            return cube, quartic, cube * cube, cube * quartic, quartic * quartic

        lead, pairs, width = self.cells.lead, self.cells.pairs, self.white.shape[1]
        lead_sd, other_sd = np.split(np.sqrt(self.variance), [lead.shape[1]])
        others, unit_rows = np.zeros((5, len(other_sd))), self.root[:-1] / other_sd[:, None]
        for rows in batches(len(self.sd), CACHED / (len(other_sd) + 1)):
            others += [term.sum(axis=1) for term in terms(unit_rows @ self.white[rows].T, rows)]
        cell = np.repeat(np.arange(len(self.sd)), np.diff(lead.indptr))
        covariance = with_cell @ self.covariance.entries(pairs.first, pairs.second, self.model.places)[:, 0]
        covariance /= self.sd[cell]
        for some in batches(len(cell), 4 * CACHED / (width + 1)):
            covariance[some] += np.einsum(
                "ck,ck->c", self.white[cell[some]], self.lead_root[lead.indices[some]]
            )
        sums = [
            totals(lead.indices, term, len(lead_sd))
            for term in terms(covariance / lead_sd[lead.indices], cell)
        ]
        return np.hstack([sums, others])

    def over_pairs(self, most: int) -> tuple[Floats, Floats]:
        """(3, coefficients) the mean's error, half the variance's, and the variance; from `most` cells.

        Also (2,) the error of the log mass from pairs across levels and within them, if all cells were used.
        """
        count, sizes = len(self.sd), np.abs(self.third) + np.abs(self.fourth) + 1e-300
        shifts, mass = self._pairs(np.argsort(-sizes)[:most])
        if count > most:
            # Many pairs that each add little are stood in for by samples: of cells, and of whole levels.
            rows = np.unique(systematic_sample(sizes, most))
            chance = (most * sizes[rows] / sizes.sum()).clip(max=1.0)
            sampled = self._pairs(rows, 1 / chance, within=False)[0]
            if (leaves := self.cells.leaves) is not None:
                rows = np.argsort(leaves.codes * _GOLDEN % 1, kind="stable")[:most]
                sampled += self._pairs(rows, np.sqrt(count / most), across=False)[0]
            # A sample speaks for a coefficient that many of the cells bear on, not for a small level.
            cells_each = np.bincount(self.cells.lead.indices, minlength=self.cells.lead.shape[1])
            sampled[:, np.flatnonzero(cells_each * most < 5 * count)] = sampled[:, _leaves(self.cells)] = 0.0
            shifts, mass = np.where(np.abs(sampled) > np.abs(shifts), sampled, shifts), np.zeros(2)
        return np.vstack([shifts, self.variance]), mass

    def _pairs(
        self, rows: Ints, weights: Floats | float = 1.0, within: bool = True, across: bool = True
    ) -> tuple[Floats, Floats]:
        """The sums over the pairs of some cells that lie `within` a level of the leaves, or `across` two."""
        white, leaves, lead, sd = self.white[rows], self.cells.leaves, self.cells.lead[rows], self.sd[rows]
        third, fourth, used = self.third[rows] * weights, self.fourth[rows] * weights, np.unique(lead.indices)
        loads = lead.toarray().T[:, :, None] / sd[:, None]
        given_beta = self.covariance.colour(self.covariance.whiten(loads))[:, :, 0]
        together = (
            np.zeros((len(rows),) * 2, bool)
            if leaves is None
            else leaves.codes[rows, None] == leaves.codes[rows]
        )
        r = white @ white.T + lead @ given_beta / sd[:, None]
        r *= np.where(together, within, across)
        np.fill_diagonal(r, 0.0)
        covariances = np.vstack([self.lead_root[used] @ white.T + given_beta[used], self.root[:-1] @ white.T])
        square = r * r
        cube, shifts = square * r, np.zeros((2, len(self.variance)))
        by_third, by_fourth = covariances * third, covariances * fourth
        shifts[:, np.append(used, np.arange(lead.shape[1], len(self.variance)))] = (
            by_fourth @ (cube @ third) / 6,
            (by_third @ square * by_third / 4 + by_fourth @ cube * by_fourth / 12).sum(axis=1),
        )
        masses = cube * (np.outer(third, third / 12) + r * np.outer(fourth, fourth / 48))
        inside = masses[together].sum()
        return shifts, np.array([masses.sum() - inside, inside])
