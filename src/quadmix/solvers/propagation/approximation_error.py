"""What expectation propagation leaves out: the third and fourth cumulants of the tilted distributions.

The true posterior is the Gaussian times Π_i (1 + c3_i He3(x_i) / 6 + c4_i He4(x_i) / 24 + ...), where x_i is
a cell's standardised predictor, or one of its `Ridges`. Single cells change no mean or variance, so the
errors come from pairs i, j in different cells. With r their correlation, and ρ that of each with a
coefficient, the errors are the sums of

    mean     c3_i c4_j r³ ρ_j / 6
    sd       (c3_i c3_j r² / 4 + c4_i c4_j r³ / 12) ρ_i ρ_j
    log mass c3_i c3_j r³ / 12 + c4_i c4_j r⁴ / 48

One solve gives the correlations of an x_j, a probe, with all the others. A small model takes each as a probe,
and a large one a sample. A sample says little of the effect of a small level, so for the most skewed effects
r is also taken as ρ_i ρ_j, which needs only their skewness S3 = Σ c3_i ρ_i³ and excess kurtosis S4 = Σ c4_i
ρ_i⁴.
"""

from typing import NamedTuple

import numpy as np

from quadmix.arrays import Floats, Ints, systematic_sample
from quadmix.integration.target import Nodes, moments, sample_by_influence
from quadmix.progress import batches
from quadmix.solvers.propagation.propagation_solver import PropagationSolver
from quadmix.solvers.propagation.site_model import covariance_times
from quadmix.threads import in_parallel, worth_threads

# A large model has fewer nodes and fewer probes; its cells are many and alike.
_NODES, _PROBES = (4, 8), (40, 600)
_PROBED_AT_ONCE = 250_000  # numbers: the probes times the x_i, and a quarter of the factor's entries
_BATCH = 200_000
_MOST_SKEWED = 12  # effects
_LEAST_PROBES = 8  # the effective number that must bear on a coefficient, for a sample to speak for it
_LEFT_BY_LEVEL = 0.15  # a generous share of the levels' error that remains after their correction
_TRIPLES = 1.1  # an allowance for the terms after the pairs, from exact integration of hard cases


class ApproximationError(NamedTuple):
    error: float  # of the means and sds, in posterior sds
    skewness: float  # the largest of any coefficient


class _Probes(NamedTuple):
    """What is looked at. It is the same at every node, so that their differences keep little noise."""

    rows: Ints  # among the x_i
    weights: Floats  # one over the chance of each to be picked
    effects: Ints  # the most skewed coefficients, the lead's numbered first


def error_by_level(solver: PropagationSolver, points: Floats) -> float:
    """The part of the error that `level_correction` would remove, from two points an sd to either side."""
    at_nodes, probes, threads = _probed(solver, points, 0)
    first, second = in_parallel(lambda at: at.pairs(probes, with_shifts=False)[1][1], at_nodes, threads)
    return float(abs(first - second) / 2)


def _sizes(solver: PropagationSolver) -> tuple[int, int]:
    """How many x_i there are, and how many probes to take."""
    model = solver.model
    size = len(model.cells) * (model.cells.dimension + (model.cells.dimension > 1))
    return size, int(np.clip(_PROBED_AT_ONCE / (size + model.lead_prior.fronts.entries / 4), *_PROBES))


def _probed(solver: PropagationSolver, points: Floats, central: int) -> tuple[list["_AtNode"], _Probes, bool]:
    """The x_i at each point, the probes that the `central` one picks, and whether threads are worthwhile."""
    size, most = _sizes(solver)
    threads = worth_threads(solver.cost * len(points) + 50.0 * size * min(most, size))
    at_nodes = list(in_parallel(lambda point: _AtNode(solver, point), points, threads))
    return at_nodes, at_nodes[central].probes(most), threads


def approximation_error(solver: PropagationSolver, nodes: Nodes) -> ApproximationError:
    """Estimated at a few nodes that are spread over the posterior, and reach into its tails."""
    size, most = _sizes(solver)
    picks, share = sample_by_influence(nodes.weights[:, 0], moments(solver, nodes), _NODES[size < 4 * most])
    at_nodes, probes, threads = _probed(solver, nodes.points[picks], int(share.argmax()))
    found = in_parallel(lambda at: (*at.pairs(probes), at.along(probes), at.rule_errors()), at_nodes, threads)
    shifts, masses, sums, rule_errors = (np.array(part) for part in zip(*found, strict=True))

    third, fourth, single_third, single_both, single_fourth = sums.swapaxes(0, 1)
    of_sds = (third**2 - single_third) / 4 + (fourth**2 - single_fourth) / 12
    rough = np.abs(share @ np.array([(third * fourth - single_both) / 6, of_sds]))
    # An effect counts most at the nodes where it is widest.
    mean, sd, variance = shifts.swapaxes(0, 1)
    unit = share @ variance + 1e-300
    left = _LEFT_BY_LEVEL if solver.by_level else 1.0  # that correction reaches the means, but not the sds
    exact = np.abs([np.sqrt(left) * share @ mean / np.sqrt(unit), share @ sd / unit])

    def spread(masses: Floats) -> float:
        """A term that varies from node to node tilts the posterior of the scales by about its own spread."""
        return float(np.sqrt(share @ (masses - share @ masses) ** 2))

    across, within = map(spread, masses.T)
    of_scales = np.hypot(across + left * within, spread(rule_errors[:, 0]))
    error = max(rough.max(initial=0.0), np.hypot(_TRIPLES * exact.max(initial=0.0), of_scales))
    error = np.hypot(error, share @ rule_errors[:, 1])
    return ApproximationError(float(error), float(np.abs(share @ third).max(initial=0.0)))


class _AtNode:
    """The x_i at one node. Coefficients are ordered the lead's first, and then β without its constant."""

    def __init__(self, solver: PropagationSolver, point: Floats) -> None:
        self.cells, (self.solved, matched) = solver.model.cells, solver.matched_at(point)
        self.rule_errors, (self.ridges, sd, third, fourth) = matched.rule_errors, matched.cumulants()
        self.sd, self.third, self.fourth = sd.reshape(-1, 1), third.ravel(), fourth.ravel()
        self.variance = self.solved.moments()[1] + 1e-300

    def probes(self, most: int) -> _Probes:
        """Up to `most` of the x_i, with chances in proportion to their cumulants."""
        sizes = np.abs(self.third) + np.abs(self.fourth) + 1e-300
        # The largest are certain, as far as their proportional chance among the rest would exceed one.
        falling = np.sort(sizes)[::-1]
        units = np.cumsum(falling[::-1])[::-1][:most] / (most - np.arange(min(most, len(sizes))))
        chances = np.minimum(sizes / units.min(), 1.0) if len(sizes) > most else np.ones(len(sizes))
        rows = np.unique(systematic_sample(chances, min(most, len(sizes))))
        # A coefficient's skewness, as if it were the only one in its cells.
        skewness = np.abs(self._on_coefficients(self.third[:, None] / self.sd**2)[:, 0]) * self.variance**1.5
        effects = np.argsort(-skewness)[:_MOST_SKEWED]
        return _Probes(rows, 1 / chances[rows], effects)

    def pairs(self, probes: _Probes, with_shifts: bool = True) -> tuple[Floats, Floats]:
        """(3, coefficients) the mean's error, half the variance's, and the variance.

        Also (2,) the error of the log mass, from pairs across the largest factor's levels and within them.
        """
        count, factor = len(self.cells), self.cells.largest_factor
        shifts, masses, bearing = (
            np.zeros((2, len(self.variance), 2)),
            np.zeros(2),
            np.zeros((2, len(self.variance))),
        )
        for some in batches(len(probes.rows), _BATCH / (len(self.sd) + len(self.variance))):
            rows, weights = probes.rows[some], probes.weights[some]
            columns, cell = np.arange(len(rows)), rows % count
            picked = np.zeros((len(self.sd), len(rows)))
            picked[rows, columns] = 1.0
            covariances = self._covariances(self._on_coefficients(picked))
            r = self._correlations(covariances)
            r.reshape(-1, count, len(rows))[:, cell, columns] = 0.0
            square = r * r
            cube = square * r
            third, fourth, by_third = self.third[rows], self.fourth[rows], self.third @ cube
            r *= cube
            total = weights @ (third * by_third / 12 + fourth * (self.fourth @ r) / 48)
            inside = 0.0
            if factor is not None:
                other, probe = np.nonzero(factor.codes[:, None] == factor.codes[cell])
                other = other + count * np.arange(len(self.sd) // count)[:, None]
                terms = third[probe] * self.third[other] * cube[other, probe] / 12
                terms += fourth[probe] * self.fourth[other] * r[other, probe] / 48
                inside = float(terms.sum(axis=0) @ weights[probe])
            masses += np.array([total - inside, inside])
            if not with_shifts:
                continue
            square *= np.outer(self.third, third / 4)
            square += cube * np.outer(self.fourth, fourth / 12)
            both = np.column_stack([weights, weights == 1])
            shifts[0] += covariances @ (both * (fourth * by_third / 6)[:, None])
            shifts[1] += (covariances * self._covariances(self._on_coefficients(square))) @ both
            covariances *= covariances
            bearing += [covariances @ (weights > 1), (covariances * covariances) @ (weights > 1)]
        # For a coefficient that few of the sample bear on, only the probes that were certain count.
        chosen = np.where(bearing[0] ** 2 > _LEAST_PROBES * bearing[1], shifts[:, :, 0], shifts[:, :, 1])
        return np.vstack([chosen, self.variance]), masses

    def along(self, probes: _Probes) -> Floats:
        """(5, effects) S3, S4, and the single cells' parts of S3², S3 S4 and S4²."""
        picked = np.zeros((len(self.variance), len(probes.effects)))
        picked[probes.effects, np.arange(len(probes.effects))] = self.variance[probes.effects] ** -0.5
        rho = self._correlations(self._covariances(picked))
        square = rho * rho
        third, fourth = (
            (power * cumulant[:, None]).reshape(-1, len(self.cells), rho.shape[1]).sum(axis=0)
            for power, cumulant in ((square * rho, self.third), (square * square, self.fourth))
        )
        return np.array([part.sum(axis=0) for part in (third, fourth, third**2, third * fourth, fourth**2)])

    def _on_coefficients(self, weights: Floats) -> Floats:
        """Weighted sums (any x_i, m) of the x_i as sums of the coefficients: (coefficients, m)."""
        by_ridge = (weights / self.sd).reshape(-1, len(self.cells), weights.shape[1])
        return np.vstack(self.cells.transposed(self.ridges.transposed(by_ridge)))[:-1]

    def _covariances(self, sums: Floats) -> Floats:
        """The covariance of the coefficients, times (coefficients, m)."""
        on_lead, on_beta = np.split(np.vstack([sums, np.zeros(sums.shape[1])]), [self.solved.lead.shape[2]])
        found = covariance_times(self.solved.lead, self.solved.root, on_lead[:, :, None], on_beta[:, :, None])
        covariances: Floats = np.concatenate(found)[:-1, :, 0]
        return covariances

    def _correlations(self, covariances: Floats) -> Floats:
        """From m standardised sums' covariances with the coefficients to those with the x_i: (any, m)."""
        padded = np.vstack([covariances, np.zeros(covariances.shape[1])])
        predictors = self.cells.predictors(*np.split(padded, [self.solved.lead.shape[2]]))
        correlations = self.ridges.of(predictors).reshape(len(self.sd), -1)
        correlations /= self.sd
        return correlations
