"""The basis of s(x): a thin plate regression spline, as independent effects.

A natural cubic spline is a line plus Σ δ_j |x − κ_j|³, with δ orthogonal to 1 and κ. Its penalty ∫ f″² is
12 δᵀ E δ, where E_ij = |κ_i − κ_j|³. Keeping δ to the k leading eigenvectors of E leaves k − 2 curves beside
the line. They are mixed so that the penalty is the sum of their squared coefficients, and so that over the
knots they are orthogonal to the line and to one another, with squares that add up to one on average.

All of it follows from the distinct values of x, mapped to [0, 1]. So neither the units of x matter, nor
whether equal rows were merged.
"""

import numpy as np

from quadmix.arrays import Floats
from quadmix.formula.transforms import State

DEFAULT_SIZE, LEAST_SIZE, MOST_SIZE = 10, 3, 100
_KNOTS = 200
_SAME = 1e-9  # of the range: values that are closer differ by rounding
_LEAST_EIGENVALUE = 1e-14  # of the largest


def learn_basis(values: Floats, size: int | None) -> State:
    """From the ascending distinct values. With no `size` it is 10, or the number of values if fewer."""
    lower, upper = float(values[0]), float(values[-1])
    points = (values - lower) / ((upper - lower) or 1.0)
    points = points[np.diff(points, prepend=-1.0) > _SAME]
    if len(points) < LEAST_SIZE:
        raise ValueError(
            f"a curve needs {LEAST_SIZE} distinct values or more, and the rows used have {len(points)}. "
            "Write the variable without s()"
        )
    size = min(DEFAULT_SIZE, len(points)) if size is None else size
    if size > len(points):
        raise ValueError(
            f"k={size} is more than the {len(points)} distinct values. Give k={len(points)} or less"
        )
    ranks = np.linspace(0, len(points) - 1, min(len(points), _KNOTS))
    knots = np.interp(ranks, np.arange(len(points)), points)
    cubes, line = np.abs(knots[:, None] - knots) ** 3, np.column_stack([np.ones(len(knots)), knots])
    eigenvalues, vectors = np.linalg.eigh(cubes)
    leading = vectors[:, np.argsort(-np.abs(eigenvalues))[:size]]
    free = leading @ np.linalg.svd(leading.T @ line)[0][:, 2:]
    penalties, mixes = np.linalg.eigh(free.T @ cubes @ free)
    if penalties[0] < _LEAST_EIGENVALUE * np.abs(eigenvalues).max():
        raise ValueError(
            f"the values crowd into too small a part of their range, {lower:g} to {upper:g}. Look for a code "
            "that stands for a missing value, take the variable's log, or lower k"
        )
    weights = free @ mixes / np.sqrt(penalties)
    trend = np.linalg.lstsq(line, cubes @ weights, rcond=None)[0]
    curves, sizes, turn = np.linalg.svd(cubes @ weights - line @ trend, full_matrices=False)
    # Each curve starts above zero, whichever sign the decomposition gave it.
    turn = turn.T * np.where(curves[0] < 0, -1.0, 1.0) * np.sqrt(len(knots) / (sizes @ sizes))
    return {"lower": lower, "upper": upper, "knots": knots, "cubes": weights @ turn, "line": -trend @ turn}


def curve_sizes(state: State) -> Floats:
    """(k − 2,) each curve's root mean square over the knots. They fall from the slowest to the fastest."""
    curves = curves_at(state["lower"] + (state["upper"] - state["lower"]) * state["knots"], state)
    sizes: Floats = np.sqrt(np.mean(curves**2, axis=0))
    return sizes


def curves_at(x: Floats, state: State) -> Floats:
    """(n, k − 2) the curves, by Horner's rule from the knot below. Past the last knots they are straight."""
    knots, weights, (intercept, slope) = state["knots"], state["cubes"], state["line"]
    gaps = knots[:, None] - knots
    taylor = [
        np.where(gaps < 0, -1.0, 1.0) @ weights,
        3 * np.abs(gaps) @ weights,
        3 * (gaps * np.abs(gaps)) @ weights + slope,
        np.abs(gaps) ** 3 @ weights + intercept + knots[:, None] * slope,
    ]
    points = (x - state["lower"]) / (state["upper"] - state["lower"])
    piece = (np.searchsorted(knots, points, side="right") - 1).clip(min=0)
    step = (points - knots[piece])[:, None]
    bending = np.where(((points > 0) & (points < knots[-1]))[:, None], step, 0.0)
    values: Floats = taylor[0].take(piece, axis=0)
    for coefficients, factor in zip(taylor[1:], (bending, bending, step), strict=True):
        values *= factor
        values += coefficients.take(piece, axis=0)
    return values
