"""The interactions and powers among columns that come without a formula, told by their values."""

import numpy as np

from quadmix.arrays import Bools, Floats
from quadmix.design.origins.margins import (
    Location,
    Margins,
    ProductColumns,
    centre_products,
    predictors_in_products,
)
from quadmix.formula.monomials import Monomial, Shifted

_SAMPLED_ROWS = 64
_INDICATOR = np.array([[0.0, 1.0]])


def margins_of_matrix(matrix: Floats) -> Margins | None:
    """For the columns that are the product of two others. A column of zeros and ones counts as a factor."""
    if matrix.shape[1] < 3:  # a constant, a predictor and its square are the fewest
        return None
    sample = matrix[:: len(matrix) // _SAMPLED_ROWS + 1]
    # A column that is mostly zeros would look like any other in evenly spaced rows alone.
    unseen = np.flatnonzero(~sample.any(axis=0))
    sample = np.vstack([sample, matrix[np.abs(matrix[:, unseen]).argmax(axis=0)]])
    binary = ((sample == 0) | (sample == 1)).all(axis=0)
    pairs = _products(matrix, sample, binary)
    if not pairs:
        return None

    def read(column: int, within: tuple[int, ...]) -> tuple[Monomial, dict[str, Floats]]:
        if binary[column]:
            return Monomial(), {} if (matrix[:, column] == 1).all() else {str(column): _INDICATOR}
        for other, predictor in pairs.get(column, ()):
            if predictor not in pairs and other not in within:
                value, tables = read(other, (*within, column))
                return value.times(Monomial(1.0, (Shifted(str(predictor)),))), tables
        return Monomial(1.0, (Shifted(str(column)),)), {}

    columns = [ProductColumns(np.array([j]), *read(j, ())) for j in range(matrix.shape[1])]
    values = {name: matrix[:, int(name)] for name in predictors_in_products(columns)}
    locations = {name: Location(float(x.mean()), float((x - x[0]).std())) for name, x in values.items()}
    return centre_products(columns, len(columns), locations)[0]


def _products(matrix: Floats, sample: Floats, binary: Bools) -> dict[int, list[tuple[int, int]]]:
    """For each column that has any, the pairs whose product it is. The second of a pair is not binary.

    One weighted sum over the sample picks the candidates, and all the rows confirm them.
    """
    weights, varying = 2 + np.cos(np.arange(len(sample))), np.ptp(sample, axis=0) > 0
    firsts, seconds = np.flatnonzero(varying), np.flatnonzero(varying & ~binary)
    with np.errstate(over="ignore", invalid="ignore"):
        sums, crossed = weights @ sample[:, seconds], (sample[:, firsts].T * weights) @ sample[:, seconds]
        order, slack = np.argsort(sums), 1e-10 * np.abs(crossed)
        ranked = np.append(sums[order], np.inf)
        low = np.searchsorted(ranked[:-1], crossed - slack)
        found: dict[int, list[tuple[int, int]]] = {}
        for a, b in np.argwhere(ranked[low] <= crossed + slack):
            i, j = int(firsts[a]), int(seconds[b])
            high = np.searchsorted(ranked, crossed[a, b] + slack[a, b], side="right")
            for k in seconds[order[low[a, b] : high]].tolist():
                if k not in (i, j) and np.allclose(matrix[:, i] * matrix[:, j], matrix[:, k], 1e-13, 0.0):
                    found.setdefault(k, []).append((i, j))
    return found
