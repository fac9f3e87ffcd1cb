"""What known totals add to the cells of a prediction: shifts of their predictors, and uncertain counts.

Both differ by draw. A set of draws is named by its `count` and `seed`, as in `Simulation`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Protocol

import pandas as pd

from quadmix.arrays import Floats, Ints
from quadmix.errors import QuadmixError

# Cells times their predictors. Past this, summaries of shifted draws are made in single precision.
MOST_IN_DOUBLE = 50_000


class Shifts(Protocol):
    """A calibration, as it applies to some cells."""

    @property
    def codes(self) -> Ints:
        """(cells, margins) each cell's area among the targets, or −1."""

    def take(self, rows: slice | Ints) -> "Shifts": ...

    def adder(self, count: int, seed: int | None) -> Callable[[Floats, slice, slice], Floats]:
        """From the predictors of some rows in some draws to the shifted ones. It may overwrite them."""

    def sums(self, codes: Ints, size: int, weights: Floats, count: int, seed: int | None) -> Floats:
        """(size, draws): the weighted sum of the shifts of the cells that share each code."""


class UncertainCounts(Protocol):
    """The ratios of some rows' counts to their means."""

    @property
    def kinds(self) -> Ints:
        """(rows,) equal for rows whose ratios are equal in every draw."""

    def take(self, rows: slice | Ints) -> "UncertainCounts": ...

    def drawer(self, count: int, seed: int | None) -> Callable[[slice | Ints], Floats]:
        """From some rows to their ratios (rows, draws), which are independent of any fit's own draws."""


class UncertainTable(ABC):
    """A census whose counts are themselves estimates."""

    @abstractmethod
    def _parts(self, weights: Any) -> tuple[pd.DataFrame, str, UncertainCounts]:
        """The table, the name of its column of mean counts, and their uncertainty."""


def unpack_census(census: Any, weights: Any = None) -> tuple[Any, Any, UncertainCounts | None]:
    """Any census as a table, its `weights`, and their uncertainty if they have any."""
    return census._parts(weights) if isinstance(census, UncertainTable) else (census, weights, None)


def refuse_uncertain(table: Any, member: str) -> None:
    if isinstance(table, UncertainTable):
        raise QuadmixError(
            f"{member} needs a table of known rows, and the counts of a Census differ from draw to draw. "
            "Give its .to_frame(), which leaves that uncertainty out."
        )
