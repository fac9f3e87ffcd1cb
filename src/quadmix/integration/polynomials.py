"""Hermite polynomials of several variables, up to a total degree."""

from functools import cache
from itertools import product

import numpy as np

from quadmix.arrays import Floats, Ints


@cache
def hermite_powers(size: int, degree: int) -> Ints:
    """(polynomials, size) each polynomial's degree in each variable, the lower total degrees first."""
    every = np.array(list(product(range(degree + 1), repeat=size)))
    every = every[every.sum(axis=1) <= degree]
    powers: Ints = every[np.argsort(every.sum(axis=1), kind="stable")]
    return powers


def hermite_products(z: Floats, degree: int) -> Floats:
    """(N, polynomials) at z (N, size). They are orthonormal under the standard normal."""
    norms = np.sqrt(np.cumprod(np.append(1.0, np.arange(1, degree + 1))))
    along = np.polynomial.hermite_e.hermevander(z, degree) / norms
    values: Floats = along[:, np.arange(z.shape[1]), hermite_powers(z.shape[1], degree)].prod(axis=2)
    return values
