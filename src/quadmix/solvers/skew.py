"""What expectation propagation leaves out: the third and fourth cumulants of the tilted distributions.

The true posterior is the Gaussian times Π_i (1 + c3_i He3(η_i) / 6 + c4_i He4(η_i) / 24 + ...), with each η_i
standardised. A combination that correlates with them by ρ_i has the skewness S3 = Σ c3_i ρ_i³ and the excess
kurtosis S4 = Σ c4_i ρ_i⁴. Single cells change no mean or variance, so the errors come from pairs of cells:
S3 S4 / 6 in the mean, S3² / 4 + S4² / 12 in the sd, and S3² / 12 + S4² / 48 in the log of the mass.
"""

from typing import NamedTuple

import numpy as np

from quadmix.arrays import Floats
from quadmix.integration.target import Nodes
from quadmix.progress import batches
from quadmix.solvers.linalg import BLOCK
from quadmix.solvers.logistic import LogisticSolver

_NODES = 8
_LEFT_BY_LEVEL = 0.15  # a generous share of the levels' error that remains after their correction


class Neglected(NamedTuple):
    error: float  # of the means and sds, in posterior sds
    by_level: float  # the part of it that `level_correction` would remove
    skewness: float  # the largest of any coefficient


def neglected(solver: LogisticSolver, nodes: Nodes) -> Neglected:
    """Estimated at a few nodes spread over the posterior."""
    picks = np.searchsorted(np.cumsum(nodes.weights), (np.arange(_NODES) + 0.5) / _NODES).clip(
        max=len(nodes) - 1
    )
    picks, copies = np.unique(picks, return_counts=True)
    share, roots = copies / _NODES, solver.roots(nodes.points[picks])
    sums = np.array([_cumulant_sums(solver, [root[[node]] for root in roots]) for node in range(len(picks))])
    third, fourth, own_third, own_both, own_fourth = sums.transpose(1, 0, 2)
    thirds, fourths = third**2 - own_third, fourth**2 - own_fourth
    moments = np.maximum(
        np.abs(share @ (third * fourth - own_both)) / 6, np.abs(share @ (thirds / 4 + fourths / 12))
    )
    # A term that varies from node to node tilts the posterior of the scales by about its own spread.
    masses = np.split(thirds / 12 + fourths / 48, [len(solver.frozen.lead.within) - 1], axis=1)
    rest, lead = (
        float(np.sqrt(share @ (mass.sum(axis=1) - share @ mass.sum(axis=1)) ** 2)) for mass in masses
    )
    error = max(float(moments.max(initial=0.0)), rest + lead * (_LEFT_BY_LEVEL if solver.by_level else 1.0))
    return Neglected(error, lead, float(np.abs(share @ third).max(initial=0.0)))


def _cumulant_sums(solver: LogisticSolver, roots: list[Floats]) -> Floats:
    """(5, coefficients) S3, S4, and the single cells' parts of S3², S3 S4 and S4², for β, then the lead."""
    cells = solver.cells
    sites = solver.settle(roots, 1).sites
    found = solver.solve(roots, sites)
    _, sd, tilted = solver.tilted(found, sites)
    third, fourth = (cumulant[:, 0] for cumulant in tilted.cumulants)

    def terms(correlation: Floats, rows: slice) -> Floats:
        cube = third[rows] * correlation**2 * correlation
        quartic = fourth[rows] * (correlation**2) ** 2
        return np.array([cube, quartic, cube**2, cube * quartic, quartic**2])

    size, width = len(cells.effects), len(found.root[0])
    root = np.vstack([found.root[0], np.zeros(width)])
    by_level = (root.T @ found.lead.loadings(slice(None))[:, 0]) if size else np.zeros((0, width, 0))
    on_lead = by_level.transpose(0, 2, 1).reshape(size * cells.levels, width)
    root = root if solver.basis is None else solver.basis @ root
    directions = root[:-1] / (np.linalg.norm(root[:-1], axis=1, keepdims=True) + 1e-300)
    lead_sd = np.sqrt((by_level**2).sum(axis=1) + np.einsum("aaj->aj", found.variance[:, :, 0]))
    beta, lead = np.zeros((5, len(directions))), np.zeros((5, size, cells.levels))
    for rows in batches(len(sd), BLOCK / 8 / (width + 1)):
        whitened = cells.columns[rows] @ root + cells.on_lead[rows] @ on_lead
        beta += terms(directions @ whitened.T / sd[rows, 0], rows).sum(axis=2)
        codes = cells.codes[rows]
        for a in range(size):  # a level's skew comes from its own cells
            covariance = np.einsum("ck,kc->c", whitened, by_level[a][:, codes])
            covariance += (found.variance[a, :, 0][:, codes] * cells.effects[:, rows]).sum(axis=0)
            lead[:, a] += [
                np.bincount(codes, own, cells.levels)
                for own in terms(covariance / lead_sd[a, codes] / sd[rows, 0], rows)
            ]
    return np.hstack([beta, lead.reshape(5, -1)])
