"""The correction of `level_correction.py`, for cells with several predictors.

Each cell's ratio of likelihood to site is taken along its level's effects, given all other coefficients. Over
the cell's whole marginal it has no linear or quadratic part, as the sites match means and variances. What it
shows of those here comes of holding the other coefficients still, and is taken out.
"""

import numpy as np

from quadmix.arrays import Floats, Ints
from quadmix.families.likelihood import JointLikelihood
from quadmix.linalg.blocks import apply, block_product, block_roots, invert_blocks, whitened
from quadmix.linalg.stacks import block_diagonal, triangle
from quadmix.solvers.propagation.cell_design import Leaves
from quadmix.solvers.propagation.matching.cubature import monomials, normal_rule
from quadmix.solvers.propagation.matching.joint_tilted import Points, in_precision, tiers_of
from quadmix.solvers.propagation.sites import JointSites, Sites

MOST_JOINT_EFFECTS = 9
_BATCH = 150_000  # points times cells
_LEAST_RATIO = 1e-4  # at a far node, where taking out the quadratic can leave a ratio negative


def joint_level_correction(
    likelihood: JointLikelihood, leaves: Leaves, roots: list[Floats], sites: Sites, mean: Floats
) -> tuple[Floats, Floats]:
    """The gain (N,) of the log marginal likelihood, and its gradient (D, cells, N) in the means."""
    size, count = len(leaves.effects), mean.shape[2]
    loads = _loads(leaves, roots, sites.precision)
    precision = whitened(sites.precision, loads)
    reach = likelihood.reach(mean, loads).max(axis=1)
    widest = np.zeros(leaves.levels)
    np.maximum.at(widest, leaves.codes, reach)
    # The product of a level's ratios has twice the degree of each. Spherical rules are too dear to follow it.
    tiers = tiers_of(widest[:, None], np.full((1, 1), 1.0 if size <= 2 else 0.1))
    tiers = np.clip(tiers + (size == 1), 0, 4 if size == 1 else 2 if size <= 3 else 1)
    lengths = np.bincount(leaves.codes, minlength=leaves.levels)
    gain, pull = np.zeros(count), np.zeros(mean.shape)
    for tier in np.unique(tiers).tolist():
        nodes, weights = normal_rule(size, tier)
        chosen = np.flatnonzero(((tiers == tier) & (lengths > 1))[leaves.codes])
        chosen = chosen[np.argsort(leaves.codes[chosen], kind="stable")]
        first_of_level = np.searchsorted(leaves.codes[chosen], leaves.codes[chosen])
        cuts = np.flatnonzero(np.diff(first_of_level // max(_BATCH // (len(nodes) * count), 1))) + 1
        for cells in np.split(chosen, cuts) if len(chosen) else ():
            own, parts = likelihood.take(cells), [part.take(cells, axis=-2) for part in (*sites, mean, loads)]
            points = Points(
                own, JointSites(*parts[:2]), parts[2], parts[3], in_precision(nodes, own, len(reach))
            )
            starts = np.flatnonzero(np.diff(leaves.codes[cells], prepend=-1))
            more, pull[:, cells] = _together(points, weights, precision.take(cells, axis=2), starts)
            gain += more
    return gain, pull


def _together(points: Points, weights: Floats, precision: Floats, starts: Ints) -> tuple[Floats, Floats]:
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


def _loads(leaves: Leaves, roots: list[Floats], precision: Floats) -> Floats:
    """(D, Q, cells, N) how the predictors move with their level's white noise, given all else."""
    count, effects = precision.shape[3], leaves.effects.swapaxes(0, 1)[..., None]
    root = block_diagonal(roots, count)
    if leaves.mixing is not None:
        root = leaves.mixing @ root
        root = triangle(root.swapaxes(1, 2)).swapaxes(1, 2)
    root = root.transpose(1, 2, 0)[:, :, None]
    information = np.array([[leaves.sums @ entry for entry in row] for row in whitened(precision, effects)])
    inverse = invert_blocks(whitened(information, root))[0]
    noise = block_roots(whitened(inverse, root.swapaxes(0, 1)))
    return block_product(effects, noise.take(leaves.codes, axis=2))
