"""A correction to expectation propagation for the cells of one level, which all move with its effects.

Sites are fitted one cell at a time, and what they miss of two cells together is small. Over thousands of
levels with a few binary rows each, it would still shift the group's sd. So the product of each level's
likelihood-over-site ratios is integrated over that level's effects, by Gauss–Hermite quadrature.
"""

from functools import cache
from itertools import product

import numpy as np
from scipy import sparse

from quadmix.arrays import Floats, Matrix
from quadmix.progress import batches
from quadmix.solvers.linalg import BLOCK, block_roots
from quadmix.solvers.propagation.cell_design import CellDesign
from quadmix.solvers.propagation.tilted import Sites, Tilted, log_ratio

_NODES_BY_SIZE = {1: 24, 2: 8, 3: 5}
MOST_EFFECTS = max(_NODES_BY_SIZE)


@cache
def _rule(size: int) -> tuple[Floats, Floats]:
    nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES_BY_SIZE[size])
    return np.array(list(product(nodes, repeat=size))), np.prod(
        list(product(weights / weights.sum(), repeat=size)), axis=1
    )


def level_correction(
    cells: CellDesign, variance: Floats, sites: Sites, mean: Floats, sd: Floats, tilted: Tilted
) -> tuple[Floats, Floats]:
    """(N,) what to add to the log marginal likelihood, and (cells, N) its gradient, for the sites' shifts.

    `variance` (q, q, N, J) is that of the lead's effects.
    """
    roots = block_roots(variance).swapaxes(2, 3)[:, :, cells.codes]
    loads = (roots * cells.effects[:, None, :, None]).sum(axis=0)
    reach = np.sqrt((loads**2).sum(axis=0)) + 1e-300
    count = len(cells.codes)
    by_level = sparse.csc_array(
        (np.ones(count), cells.codes, np.arange(count + 1)), shape=(cells.levels, count)
    )
    spread = _spread(reach, sd, sites.precision, by_level, len(loads))
    # The ratio's leading term is cubic, so it counts with the cube of the cell's correlation with its level.
    share, loads = np.minimum(reach / spread, 1.0) ** 3, loads * (spread / reach)
    nodes, weights = _rule(len(loads))
    joint, (alone, joint_pull, own_pull) = (
        np.full((cells.levels, mean.shape[1]), 1e-300),
        np.zeros((3, *mean.shape)),
    )
    for some in batches(len(nodes), BLOCK / 64 / mean.size):
        eta = mean + np.tensordot(nodes[some], loads, 1)
        exact = np.exp(np.minimum(log_ratio(cells.likelihood, sites, eta) - tilted.log_mass, 50.0))
        ratios = np.maximum(1 - share + share * exact, 1e-100)
        scores = cells.likelihood.slope(eta) - sites.slope(eta)
        for weight, ratio, slope in zip(weights[some], ratios, share * exact * scores, strict=True):
            together = weight * np.exp(np.minimum(by_level @ np.log(ratio), 200.0))
            joint += together
            alone += weight * ratio
            joint_pull += together[cells.codes] * slope / ratio
            own_pull += weight * slope
    # Each ratio integrates to one by itself; dividing by what this rule makes of that cancels its error.
    return np.log(joint).sum(axis=0) - np.log(alone).sum(axis=0), joint_pull / joint[
        cells.codes
    ] - own_pull / alone


def _spread(reach: Floats, sd: Floats, precision: Floats, sums: Matrix, effects: int) -> Floats:
    """How far each predictor is moved with its level: by its whole sd, if the integral then exists.

    Where a likelihood's tail is only exponential, its ratio grows as exp(precision · δη² / 2). So a level's
    Σ precision · spread² must not pass the number of its effects, as it would if its cells also decided other
    coefficients. It never does at `reach`, the sd given those, so the spread is drawn toward that.
    Arrays are (cells, N), and `sums` (levels, cells) adds up each level's.
    """
    beyond = np.maximum(sd * sd - reach * reach, 0.0)
    room, wanted = np.maximum(effects - sums @ (precision * reach * reach), 0.0), sums @ (precision * beyond)
    cut = 1 - np.minimum(room / (wanted + 1e-300), 1.0)
    spread: Floats = np.sqrt(np.maximum(sd * sd - (sums.T @ cut) * beyond, 1e-300))
    return spread
