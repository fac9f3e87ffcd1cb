"""Numbers as text, with as many digits as their uncertainty and the numerical error allow."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

ESTIMATES = ["mean", "sd", "lower", "median", "upper"]


def estimates_as_text(table: pd.DataFrame, error: float) -> list[list[str]]:
    """The rows of a table's `ESTIMATES` columns. `error` is the numerical error in posterior sds."""
    return [_row(row, error) for row in table[ESTIMATES].to_numpy(float).tolist()]


def number_as_text(value: float, digits: int = 4) -> str:
    """A number that comes without an sd: whole numbers in full, others to `digits` significant digits."""
    if math.isfinite(value) and abs(value) < 1e15 and (value == round(value) or abs(value) >= 10**digits):
        return str(round(value))
    return f"{value:.{digits}g}"


def _row(row: Sequence[float], error: float) -> list[str]:
    _, sd, lower, _, upper = row
    spread = sd if math.isfinite(sd) else (upper - lower) / 4
    largest = max((abs(value) for value in row if math.isfinite(value)), default=0.0)
    if not 0 < spread < math.inf:
        return [number_as_text(value) for value in row]
    # The last digit printed is worth 10**place: the third of the sd, unless the error is larger than that.
    blur = max(spread * (error if error < 1 else 1), largest * 8 * np.finfo(float).eps)
    finest = math.ceil(math.log10(blur))
    place = max(math.floor(math.log10(spread)) - 2, finest)
    if largest < 1e-4 or (largest >= 1e9 and place >= 3):
        return [_scientific(value, place) for value in row]
    # Zeros that only fill up to the decimal point would look like digits, so true ones are shown if known.
    place = max(min(place, 0), finest)
    return [f"{round(value, -place) + 0.0:.{max(-place, 0)}f}" for value in row]


def _scientific(value: float, place: int) -> str:
    rounded = round(value, -place)
    if rounded == 0 or not math.isfinite(rounded):
        return number_as_text(rounded)
    return f"{rounded:.{max(math.floor(math.log10(abs(rounded))) - place, 0)}e}"
