"""A correction to expectation propagation for the cells of one level, which all move with its effects.

Sites are fitted one cell at a time, and what they miss of two cells together is small. Over thousands of
levels with a few binary rows each, it would still shift the group's sd. So the product of each level's
likelihood-over-site ratios is integrated over that level's effects, by quadrature.
"""

import numpy as np

from quadmix.arrays import Floats, Ints, Matrix
from quadmix.families.likelihood import JointLikelihood, Likelihood
from quadmix.linalg.blocks import apply, block_product, block_roots, invert_blocks, whitened
from quadmix.linalg.stacks import CACHED, block_diagonal, triangle
from quadmix.progress import batches
from quadmix.solvers.propagation.cell_design import LargestFactor, PredictorDesign
from quadmix.solvers.propagation.matching.cubature import hermite_rule, monomials, normal_rule
from quadmix.solvers.propagation.matching.joint_tilted import Points, tiers_of
from quadmix.solvers.propagation.matching.tilted import log_ratio
from quadmix.solvers.propagation.sites import Sites

_NODES_BY_SIZE = {1: 24, 2: 8, 3: 5}  # along each effect, which keeps a rule near a hundred nodes at most
_MOST_JOINT_EFFECTS = 9
# With a single effect, the nodes that serve predictors up to each sd: a likelihood bends over about one unit.
_NODES_BY_SD = ((6, 0.6), (10, 1.0), (16, 1.5))
_BATCH = 150_000  # points times cells
_LEAST_RATIO = 1e-4  # at a far node, where taking out the quadratic can leave a ratio negative


def can_correct(cells: PredictorDesign) -> bool:
    """Whether some level has several cells, and few enough effects to integrate over."""
    factor, most = cells.largest_factor, max(_NODES_BY_SIZE) if cells.dimension == 1 else _MOST_JOINT_EFFECTS
    return factor is not None and len(factor.effects) <= most and bool(np.bincount(factor.codes).max() > 1)


def level_correction(
    likelihood: Likelihood,
    factor: LargestFactor,
    roots: list[Floats],
    sites: Sites,
    *,
    mean: Floats,
    sd: Floats,
    log_mass: Floats,
) -> tuple[Floats, Floats]:
    """Σ_j log E[Π_{i in level j} ratio_i] − Σ_i log E[ratio_i], and its gradient in the predictors' means.

    The first (N,) is added to the log marginal likelihood, and the second (cells, N) to the sites' shifts.
    `roots` are those of the factor's terms. `mean`, `sd` and the tilted `log_mass` are (cells, N).
    """
    loads = _loads(factor, roots, sites.precision[None, None])[0]
    reach = np.sqrt((loads**2).sum(axis=0)) + 1e-300
    spread = _spread(reach, sd, sites.precision, factor.sums, len(loads))
    # The ratio's leading term is cubic, so it counts with the cube of the cell's correlation with its level.
    share, loads = np.minimum(reach / spread, 1.0) ** 3, loads * (spread / reach)
    enough = (
        count
        for count, widest in _NODES_BY_SD
        if len(loads) == 1 and sd.max() < widest * likelihood.smoothness
    )
    nodes, weights = hermite_rule(len(loads), next(enough, _NODES_BY_SIZE[len(loads)]))
    joint = np.full((factor.levels, mean.shape[1]), 1e-300)
    alone, joint_pull, alone_pull = np.zeros((3, *mean.shape))
    for some in batches(len(nodes), CACHED / mean.size):
        eta = mean + np.tensordot(nodes[some], loads, 1)
        # The caps and floors only keep far nodes, which have no weight, from overflowing.
        exact = share * np.exp(np.minimum(log_ratio(likelihood, sites, eta) - log_mass, 50.0))
        ratios = np.maximum(exact + (1 - share), 1e-100)
        exact *= likelihood.slope(eta) - sites.slope(eta)
        for weight, ratio, slope in zip(weights[some], ratios, exact, strict=True):
            together = weight * np.exp(np.minimum(factor.sums @ np.log(ratio), 200.0))
            joint += together
            alone += weight * ratio
            joint_pull += together.take(factor.codes, axis=0) * slope / ratio
            alone_pull += weight * slope
    # Each ratio integrates to one by itself; dividing by what this rule makes of that cancels its error.
    gain = np.log(joint).sum(axis=0) - np.log(alone).sum(axis=0)
    return gain, joint_pull / joint.take(factor.codes, axis=0) - alone_pull / alone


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


def joint_level_correction(
    likelihood: JointLikelihood, factor: LargestFactor, roots: list[Floats], sites: Sites, mean: Floats
) -> tuple[Floats, Floats]:
    """`level_correction` for cells with several predictors, whose gradient is (D, cells, N).

    Each cell's ratio is taken along its level's effects, given all other coefficients. Over the cell's whole
    marginal it has no linear or quadratic part, as the sites match means and variances. What it shows of
    those here comes of holding the other coefficients still, and is taken out.
    """
    size, count = len(factor.effects), mean.shape[2]
    loads = _loads(factor, roots, sites.precision)
    precision = whitened(sites.precision, loads)
    reach = likelihood.reach(mean, loads).max(axis=1)
    widest = np.zeros(factor.levels)
    np.maximum.at(widest, factor.codes, reach)
    # The product of a level's ratios has twice the degree of each. Spherical rules are too dear to follow it.
    tiers = tiers_of(widest[:, None], np.full((1, 1), 1.0 if size <= 2 else 0.1))
    tiers = np.clip(tiers + (size == 1), 0, 4 if size == 1 else 2 if size <= 3 else 1)
    lengths = np.bincount(factor.codes, minlength=factor.levels)
    gain, pull = np.zeros(count), np.zeros(mean.shape)
    for tier in np.unique(tiers).tolist():
        nodes, weights = normal_rule(size, tier)
        chosen = np.flatnonzero(((tiers == tier) & (lengths > 1))[factor.codes])
        chosen = chosen[np.argsort(factor.codes[chosen], kind="stable")]
        first_of_level = np.searchsorted(factor.codes[chosen], factor.codes[chosen])
        cuts = np.flatnonzero(np.diff(first_of_level // max(_BATCH // (len(nodes) * count), 1))) + 1
        for cells in np.split(chosen, cuts) if len(chosen) else ():
            points = Points.of(cells, likelihood, sites, mean, loads, nodes).rounded(len(reach))
            starts = np.flatnonzero(np.diff(factor.codes[cells], prepend=-1))
            more, pull[:, cells] = _of_whole_levels(points, weights, precision.take(cells, axis=2), starts)
            gain += more
    return gain, pull


def _of_whole_levels(
    points: Points, weights: Floats, precision: Floats, starts: Ints
) -> tuple[Floats, Floats]:
    """The gain and its gradient from some whole levels, whose cells begin at `starts`."""
    kind, steps = points.nodes.dtype, points.steps()
    features = monomials(points.nodes.astype(float))
    projection = (
        np.linalg.pinv((features.T * weights) @ features, 1e-9, hermitian=True) @ features.T * weights
    )
    features, projection, weights = (part.astype(kind) for part in (features, projection, weights))

    def beyond_quadratic(values: Floats) -> Floats:
        flat = values.reshape(len(values), -1)
        left: Floats = (flat - features @ (projection @ flat)).reshape(values.shape)
        return left

    def expected(values: Floats) -> Floats:
        means: Floats = np.tensordot(weights, values, 1)
        return means

    ratios = np.exp(np.minimum(points.log_ratios(steps, precision), 20.0))
    ratios /= np.maximum(expected(ratios), 1e-20)
    factors = np.maximum(beyond_quadratic(ratios - 1) + 1, _LEAST_RATIO)
    products = np.exp(np.minimum(np.add.reduceat(np.log(factors), starts, axis=1), 40.0))
    joint = np.maximum(1 + expected(products - 1).astype(float), 1e-20)
    gain = np.log(joint).sum(axis=0) - np.log1p(expected(factors - 1).astype(float)).sum(axis=0)

    products /= joint.astype(kind)
    others = np.repeat(products, np.diff(starts, append=factors.shape[1]), axis=1)
    others /= factors
    others -= 1
    others = beyond_quadratic(others)
    others *= ratios
    others *= weights[:, None, None]
    along = np.tensordot(points.nodes.T, others, 1)
    of_sites = points.sites.slope(points.mean) * others.sum(axis=0)
    of_sites -= apply(points.sites.precision, apply(points.root, along))
    return gain, points.likelihood.weighted_slope(points.mean, steps, others) - of_sites


def _loads(factor: LargestFactor, roots: list[Floats], precision: Floats) -> Floats:
    """(D, Q, cells, N) how the predictors move with their level's white noise, given all other coefficients.

    With Z_i (D, Q) a cell's columns and T_i its site's `precision` (D, D, cells, N), the level's effects then
    have the covariance Λ (I + Λᵀ (Σ_i Z_iᵀ T_i Z_i) Λ)⁻¹ Λᵀ.
    """
    effects = factor.effects.reshape(len(factor.effects), len(precision), -1, 1).swapaxes(0, 1)
    root = block_diagonal(roots, precision.shape[3])
    if factor.mixing is not None:
        root = factor.mixing @ root
        root = triangle(root.swapaxes(1, 2)).swapaxes(1, 2)
    root = root.transpose(1, 2, 0)[:, :, None]
    information = np.array([[factor.sums @ entry for entry in row] for row in whitened(precision, effects)])
    inverse = invert_blocks(whitened(information, root))[0]
    noise = block_roots(whitened(inverse, root.swapaxes(0, 1)))
    return block_product(effects, noise.take(factor.codes, axis=2))
