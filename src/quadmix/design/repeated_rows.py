"""Finding the rows that have the same linear predictor."""

import numpy as np
import pandas as pd

from quadmix.arrays import Floats, Ints
from quadmix.design.rows import Indexed, Rows

_CHUNK = 1 << 15


def distinct_rows(rows: Rows, *extra: Floats | Ints | None) -> tuple[Ints, Ints]:
    """One position for each distinct linear predictor and `extra` values, and each row's place among them.

    Rows are told apart by a 64-bit hash; among a million distinct ones, two collide with a chance of 3e-8.
    """
    everyone = np.arange(len(rows))
    groups = rows.groups
    if not all(isinstance(group, Indexed) for group in groups):
        return everyone, everyone
    columns = [rows.offset, *extra, *{id(group.codes): group.codes for group in groups}.values()]
    columns += [column for group in groups if group.values is not None for column in group.values.T]
    keys = np.zeros(len(rows), np.uint64)
    for start in range(0, len(rows), _CHUNK):
        part = slice(start, start + _CHUNK)
        own = keys[part]
        for column in [*rows.fixed.take(part).transposed(), *(c[part] for c in columns if c is not None)]:
            own += (column + 0.0).view(np.uint64)
            for multiplier in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):  # the mixing steps of SplitMix64
                own ^= own >> np.uint64(31)
                own *= np.uint64(multiplier)
    inverse, unique = pd.factorize(keys)
    positions = np.empty(len(unique), np.intp)
    positions[inverse] = everyone
    return positions, inverse
