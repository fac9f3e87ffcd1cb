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

from quadmix.arrays import Floats, Ints, systematic_sample, totals
from quadmix.integration.target import Nodes, moments
from quadmix.progress import batches
from quadmix.solvers.linalg import BLOCK
from quadmix.solvers.propagation.propagation_solver import PropagationSolver

_NODES = 8
_PAIRED = 300  # cells
_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly
_LEFT_BY_LEVEL = 0.15  # a generous share of the levels' error that remains after their correction
_TRIPLES = 1.1  # an allowance for the terms after the pairs, from exact integration of hard cases


class Neglected(NamedTuple):
    error: float  # of the means and sds, in posterior sds
    by_level: float  # the part of it that `level_correction` would remove
    skewness: float  # the largest of any coefficient


def neglected(solver: PropagationSolver, nodes: Nodes) -> Neglected:
    """Estimated at a few nodes that are spread over the posterior, and reach into its tails."""
    influence = moments(solver, nodes).influence
    picks, copies = np.unique(systematic_sample(influence, _NODES), return_counts=True)
    share, roots = copies * nodes.weights[picks, 0] / influence[picks], solver.roots(nodes.points[picks])
    share /= share.sum()
    sums, paired, paired_masses = [], [], []
    for node in range(len(picks)):
        cumulants = _Cumulants(solver, [root[[node]] for root in roots])
        shifts, mass = cumulants.over_pairs()
        sums.append(cumulants.by_coefficient())
        paired.append(shifts)
        paired_masses.append(mass)
    third, fourth, own_third, own_both, own_fourth = np.transpose(sums, (1, 0, 2))
    thirds, fourths = third**2 - own_third, fourth**2 - own_fourth
    rough = np.abs(share @ np.array([(third * fourth - own_both) / 6, thirds / 4 + fourths / 12]))
    # An effect counts most at the nodes where it is widest.
    mean, sd, variance = np.transpose(paired, (1, 0, 2))
    unit = share @ variance + 1e-300
    left = _LEFT_BY_LEVEL if solver.by_level else 1.0  # that correction reaches the means, but not the sds
    exact = np.abs([np.sqrt(left) * share @ mean / np.sqrt(unit), share @ sd / unit])

    def tilt(masses: Floats) -> float:
        """A term that varies from node to node tilts the posterior of the scales by about its own spread."""
        return float(np.sqrt(share @ (masses - share @ masses) ** 2))

    masses = np.split(thirds / 12 + fourths / 48, [len(solver.frozen.lead.within) - 1], axis=1)
    rest, lead = np.maximum(
        [tilt(mass.sum(axis=1)) for mass in masses], [*map(tilt, np.transpose(paired_masses))]
    )
    error = max(rough.max(initial=0.0), np.hypot(_TRIPLES * exact.max(initial=0.0), rest + left * lead))
    return Neglected(float(error), float(lead), float(np.abs(share @ third).max(initial=0.0)))


class _Cumulants:
    """The cells at one node. Coefficients are ordered β first, then effect a of level j at a J + j."""

    def __init__(self, solver: PropagationSolver, roots: list[Floats]) -> None:
        self.cells = cells = solver.cells
        sites = solver.settle(roots, 1).sites
        found = solver.solve(roots, sites)
        _, sd, tilted = solver.tilted(found, sites)
        self.sd, (self.third, self.fourth) = sd[:, 0], (cumulant[:, 0] for cumulant in tilted.cumulants)
        # Each coefficient is its row of a root times the white noise of β, and the lead has noise of its own.
        size, width = len(cells.effects), len(found.root[0])
        root = np.vstack([found.root[0], np.zeros(width)])
        loadings = root.T @ found.lead.loadings(slice(None))[:, 0] if size else np.zeros((0, width, 0))
        self.lead_root, self.noise = loadings.transpose(0, 2, 1), found.variance[:, :, 0]
        self.root = root if solver.basis is None else solver.basis @ root
        lead_variance = (self.lead_root**2).sum(axis=2) + np.einsum("aaj->aj", self.noise)
        self.variance = np.append((self.root[:-1] ** 2).sum(axis=1), lead_variance) + 1e-300
        self._lead_rows = self.lead_root.reshape(size * cells.levels, width)

    def _standardised(self, rows: slice | Ints) -> tuple[Floats, Floats]:
        """Some cells' (cells, K) rows of the root, and (q, cells) covariances with the lead's noise."""
        cells, sd = self.cells, self.sd[rows]
        white = (cells.columns[rows] @ self.root + cells.on_lead[rows] @ self._lead_rows) / sd[:, None]
        if not len(self.noise):
            return white, np.zeros((0, len(sd)))
        return white, (self.noise[:, :, cells.codes[rows]] * cells.effects[:, rows]).sum(axis=1) / sd

    def by_coefficient(self) -> Floats:
        """(5, coefficients) S3, S4, and the single cells' parts of S3², S3 S4 and S4²."""

        def terms(correlation: Floats, rows: slice) -> Floats:
            cube = self.third[rows] * correlation**2 * correlation
            quartic = self.fourth[rows] * (correlation**2) ** 2
            return np.array([cube, quartic, cube**2, cube * quartic, quartic**2])

        size, levels, width = self.lead_root.shape
        beta_sd, lead_sd = np.split(np.sqrt(self.variance), [len(self.root) - 1])
        beta, lead = np.zeros((5, len(beta_sd))), np.zeros((5, size, levels))
        for rows in batches(len(self.sd), BLOCK / 8 / (width + 1)):
            (white, own), codes = self._standardised(rows), self.cells.codes[rows]
            beta += terms(self.root[:-1] / beta_sd[:, None] @ white.T, rows).sum(axis=2)
            for a in range(size):  # a level's skew comes from its own cells
                covariance = np.einsum("ck,ck->c", white, self.lead_root[a, codes]) + own[a]
                parts = terms(covariance / lead_sd[a * levels + codes], rows)
                lead[:, a] += [totals(codes, part, levels) for part in parts]
        return np.hstack([beta, lead.reshape(5, -1)])

    def over_pairs(self) -> tuple[Floats, Floats]:
        """(3, coefficients) the mean's error, half the variance's, and the variance.

        Also (2,) the error of the log mass from pairs across levels and within them, if all cells were used.
        """
        count, sizes = len(self.sd), np.abs(self.third) + np.abs(self.fourth) + 1e-300
        shifts, mass = self._pairs(np.argsort(-sizes)[:_PAIRED])
        if count > _PAIRED:
            # Many pairs that each add little to β are stood in for by samples: of cells, and of whole levels.
            rows = np.unique(systematic_sample(sizes, _PAIRED))
            chance = (_PAIRED * sizes[rows] / sizes.sum()).clip(max=1.0)
            sampled = self._pairs(rows, 1 / chance, within=False)[0]
            rows = np.argsort(self.cells.codes * _GOLDEN % 1, kind="stable")[:_PAIRED]
            sampled += self._pairs(rows, np.sqrt(count / _PAIRED), across=False)[0]
            sampled[:, len(self.root) - 1 :] = 0.0
            shifts, mass = np.where(np.abs(sampled) > np.abs(shifts), sampled, shifts), np.zeros(2)
        return np.vstack([shifts, self.variance]), mass

    def _pairs(
        self, rows: Ints, weights: Floats | float = 1.0, within: bool = True, across: bool = True
    ) -> tuple[Floats, Floats]:
        """The sums over the pairs of some cells that lie `within` a level of the lead, or `across` levels."""
        (white, own), (size, levels, _) = self._standardised(rows), self.lead_root.shape
        third, fourth, codes = self.third[rows] * weights, self.fourth[rows] * weights, self.cells.codes[rows]
        together, used = (codes[:, None] == codes) & (size > 0), np.unique(codes)
        r = white @ white.T + together * (own.T @ (self.cells.effects[:, rows] / self.sd[rows]))
        r *= np.where(together, within, across)
        np.fill_diagonal(r, 0.0)
        covariances, which = [self.root[:-1] @ white.T], [np.arange(len(self.root) - 1)]
        for a in range(size):
            covariances.append(self.lead_root[a, used] @ white.T + (used[:, None] == codes) * own[a])
            which.append(len(self.root) - 1 + a * levels + used)
        square = r * r
        cube, shifts = square * r, np.zeros((2, len(self.variance)))
        by_third, by_fourth = (np.vstack(covariances) * own for own in (third, fourth))
        shifts[:, np.concatenate(which)] = (
            by_fourth @ (cube @ third) / 6,
            (by_third @ square * by_third / 4 + by_fourth @ cube * by_fourth / 12).sum(axis=1),
        )
        masses = cube * (np.outer(third, third / 12) + r * np.outer(fourth, fourth / 48))
        return shifts, totals(together.ravel().astype(np.intp), masses.ravel(), 2)
