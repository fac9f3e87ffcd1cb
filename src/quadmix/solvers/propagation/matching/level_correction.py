"""A correction to expectation propagation for the cells of one level, which all move with its effects.

Sites are fitted one cell at a time, and what they miss of two cells together is small. Over thousands of
levels with a few binary rows each, it would still shift the group's sd. So the product of each level's
likelihood-over-site ratios is integrated over that level's effects, by Gauss–Hermite quadrature.
"""

import numpy as np

from quadmix.arrays import Floats, Matrix
from quadmix.families.likelihood import Likelihood
from quadmix.linalg.blocks import block_product, block_roots, invert_blocks
from quadmix.linalg.stacks import CACHED, block_diagonal
from quadmix.progress import batches
from quadmix.solvers.propagation.cell_design import Leaves
from quadmix.solvers.propagation.matching.cubature import hermite_rule
from quadmix.solvers.propagation.matching.tilted import log_ratio
from quadmix.solvers.propagation.sites import Sites

_NODES_BY_SIZE = {1: 24, 2: 8, 3: 5}  # along each effect, which keeps a rule near a hundred nodes at most
MOST_EFFECTS = max(_NODES_BY_SIZE)
# With a single effect, the nodes that serve predictors up to each sd: a likelihood bends over about one unit.
_NODES_BY_SD = ((6, 0.6), (10, 1.0), (16, 1.5))


def level_correction(
    likelihood: Likelihood,
    leaves: Leaves,
    roots: list[Floats],
    sites: Sites,
    mean: Floats,
    sd: Floats,
    log_mass: Floats,
) -> tuple[Floats, Floats]:
    """Σ_j log E[Π_{i in level j} ratio_i] − Σ_i log E[ratio_i], and its gradient in the predictors' means.

    The first (N,) is added to the log marginal likelihood, and the second (cells, N) to the sites' shifts.
    `roots` are those of the leaves' terms. `mean`, `sd` and the tilted `log_mass` are (cells, N).
    """
    loads = _loads(leaves, roots, sites.precision)
    reach = np.sqrt((loads**2).sum(axis=0)) + 1e-300
    spread = _spread(reach, sd, sites.precision, leaves.sums, len(loads))
    # The ratio's leading term is cubic, so it counts with the cube of the cell's correlation with its level.
    share, loads = np.minimum(reach / spread, 1.0) ** 3, loads * (spread / reach)
    enough = (
        count
        for count, widest in _NODES_BY_SD
        if len(loads) == 1 and sd.max() < widest * likelihood.smoothness
    )
    nodes, weights = hermite_rule(len(loads), next(enough, _NODES_BY_SIZE[len(loads)]))
    joint = np.full((leaves.levels, mean.shape[1]), 1e-300)
    alone, joint_pull, alone_pull = np.zeros((3, *mean.shape))
    for some in batches(len(nodes), CACHED / mean.size):
        eta = mean + np.tensordot(nodes[some], loads, 1)
        # The caps and floors only keep far nodes, which have no weight, from overflowing.
        exact = share * np.exp(np.minimum(log_ratio(likelihood, sites, eta) - log_mass, 50.0))
        ratios = np.maximum(exact + (1 - share), 1e-100)
        exact *= likelihood.slope(eta) - sites.slope(eta)
        for weight, ratio, slope in zip(weights[some], ratios, exact, strict=True):
            together = weight * np.exp(np.minimum(leaves.sums @ np.log(ratio), 200.0))
            joint += together
            alone += weight * ratio
            joint_pull += together.take(leaves.codes, axis=0) * slope / ratio
            alone_pull += weight * slope
    # Each ratio integrates to one by itself; dividing by what this rule makes of that cancels its error.
    gain = np.log(joint).sum(axis=0) - np.log(alone).sum(axis=0)
    return gain, joint_pull / joint.take(leaves.codes, axis=0) - alone_pull / alone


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


def _loads(leaves: Leaves, roots: list[Floats], precision: Floats) -> Floats:
    """How each predictor moves with its level's white noise, given all other coefficients: (q, cells, N).

    The level's effects then have the covariance Λ (I + Λᵀ (Σ_i precision_i z_i z_iᵀ) Λ)⁻¹ Λᵀ.
    """
    effects = leaves.effects[:, :, None]
    root = block_diagonal(roots, precision.shape[1]).transpose(1, 2, 0)[:, :, None]
    information = np.array([[leaves.sums @ (a * b * precision) for b in effects] for a in effects])
    inverse = invert_blocks(block_product(block_product(root.swapaxes(0, 1), information), root))[0]
    noise = block_roots(block_product(block_product(root, inverse), root.swapaxes(0, 1)))
    loads: Floats = (noise.take(leaves.codes, axis=2) * effects[:, None]).sum(axis=0)
    return loads
