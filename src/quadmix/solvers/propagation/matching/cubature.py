"""Rules for expectations under a standard normal distribution in a few dimensions."""

from functools import cache
from itertools import combinations, product

import numpy as np
import scipy

from quadmix.arrays import Floats

TIERS = 6  # the last serves only to check the one before it
_HERMITE_SIZES = (4, 6, 10, 20, 40, 70)  # along each of one or two axes
_RADII = ((2, 1), (3, 1), (4, 2), (6, 3), (12, 3), (15, 3))  # with more axes: radii, and spheres at each
_MOST_BITS = 9  # a cube of more dimensions is stood in for by 2**9 of its corners


@cache
def hermite_rule(size: int, count: int) -> tuple[Floats, Floats]:
    """The product of Gauss–Hermite rules of `count` nodes: (nodes, size) and their weights."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    every = np.array(list(product(range(count), repeat=size)))
    return nodes[every], (weights / weights.sum())[every].prod(axis=1)


@cache
def normal_rule(size: int, tier: int) -> tuple[Floats, Floats]:
    """Nodes (nodes, size) and weights that are exact to degree 7, and better in each further tier.

    From three dimensions on it is a Gauss rule for the radius times a rule for the sphere. Each sphere is
    turned in a way of its own, so that the errors of their directions tend to cancel.
    """
    if size <= 2:
        nodes, weights = hermite_rule(size, _HERMITE_SIZES[tier])
        matter = weights > 1e-18
        return nodes[matter], weights[matter]
    count, spheres = _RADII[tier]
    halved_squares, masses = scipy.special.roots_genlaguerre(count, size / 2 - 1)
    directions, shares = _sphere(size)
    turns = np.linalg.qr(np.random.default_rng(size).standard_normal((count * spheres, size, size)))[0]
    radii = np.repeat(np.sqrt(2 * halved_squares), spheres)
    nodes = (radii[:, None, None] * (directions @ turns)).reshape(-1, size)
    return nodes, np.outer(np.repeat(masses / masses.sum() / spheres, spheres), shares).ravel()


def _sphere(size: int) -> tuple[Floats, Floats]:
    """Stroud's rule of degree 7 on the unit sphere: toward the faces, edges and corners of a cube."""
    axes = np.eye(size)
    edges = np.array([a + sign * b for a, b in combinations(axes, 2) for sign in (1, -1)]) / np.sqrt(2)
    corners = _corners(size) / np.sqrt(size)
    weights = np.repeat([8 - size, 4, size**3 / len(corners)], [2 * size, 2 * len(edges), len(corners)]) / (
        size * (size + 2) * (size + 4)
    )
    return np.vstack([axes, -axes, edges, -edges, corners]), weights


def _corners(size: int) -> Floats:
    """All the corners of a cube; or a fraction of them, in which any five signs are independent."""
    bits = min(size, _MOST_BITS)
    words = [1 << bit for bit in range(bits)]  # each sign is the product of the free signs in its word
    for word in sorted(range(2**bits), key=int.bit_count, reverse=True):
        aliases = {a ^ b ^ c for a, b, c in product(words, repeat=3)} if len(words) < size else {word}
        if word.bit_count() % 2 and word not in aliases:
            words.append(word)
    return np.array([[(-1.0) ** (run & word).bit_count() for word in words] for run in range(2**bits)])


def monomials(nodes: Floats) -> Floats:
    """(nodes, 1 + D + D²) the constant, each coordinate, and each product of two."""
    pairs = (nodes[:, :, None] * nodes[:, None]).reshape(len(nodes), -1)
    return np.column_stack([np.ones(len(nodes)), nodes, pairs])
