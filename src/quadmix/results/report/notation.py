"""Numbers and labels as the page prints them, and their places along an axis."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from quadmix.arrays import Floats
from quadmix.design.frames.labels import plain, texts
from quadmix.geography.colour_scales import ColourScale

_MOST_DECIMALS = 7  # past this, and past _LONGEST, numbers have an exponent
_LONGEST = 1e13


@dataclass(frozen=True)
class Notation:
    """One number of decimals for a whole table, so that its columns line up."""

    percent: bool
    decimals: int

    @classmethod
    def of(cls, table: pd.DataFrame, *, percent: bool) -> "Notation":
        """Three digits of the largest share; otherwise two digits of the sd of the more certain estimates."""
        values, spreads = np.abs(table["median"].to_numpy()), (table["upper"] - table["lower"]).to_numpy() / 4
        largest = float(values[np.isfinite(values)].max(initial=0.0)) or 1.0
        if percent:
            return cls(True, max(-math.floor(math.log10(largest)), 1))
        spreads = spreads[np.isfinite(spreads) & (spreads > 1e-13 * largest)]
        spread = float(np.quantile(spreads, 0.1)) if len(spreads) else largest / 100
        return cls(False, max(1 - math.floor(math.log10(spread)), 0))

    def __call__(self, value: float) -> str:
        if not math.isfinite(value):
            return "–" if math.isnan(value) else "∞" if value > 0 else "−∞"
        value = float(value) * (100 if self.percent else 1)
        if self.decimals > _MOST_DECIMALS or abs(value) >= _LONGEST:
            return self._finished(f"{value:.4g}")
        return self._finished(f"{round(value, self.decimals) + 0.0:,.{self.decimals}f}")

    def interval(self, lower: float, upper: float) -> str:
        return "fixed" if lower == upper else f"{self(lower).removesuffix('%')} to {self(upper)}"

    def tick(self, value: float) -> str:
        """A round number, without the zeros that end it."""
        return self._finished(f"{value * (100 if self.percent else 1):,.13g}")

    def _finished(self, text: str) -> str:
        return text.replace("-", "−") + ("%" if self.percent else "")


class Tick(NamedTuple):
    place: float
    text: str


@dataclass(frozen=True)
class Ruler:
    """Places run from 0 at `low` to 100 at `high`."""

    low: float
    high: float
    notation: Notation

    @classmethod
    def around(cls, values: Floats, notation: Notation) -> "Ruler":
        finite = values[np.isfinite(values)]
        low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 1.0)
        reach = max(abs(low), abs(high))
        margin = 0.04 * (high - low if high - low > 1e-12 * reach else reach or 1.0)
        return cls(low - margin, high + margin, notation)

    def place(self, value: float) -> float:
        """Rounded, so that a drawing tells no more than the printed figures do."""
        return round(min(max(100 * float(value - self.low) / (self.high - self.low), 0.0), 100.0), 1)

    def ticks(self, room: int) -> list[Tick]:
        """Round numbers, as many as fit in so many characters."""
        values = ColourScale(self.low, self.high, ()).ticks()
        ticks = [Tick(self.place(value), self.notation.tick(value)) for value in values]
        needed = (max(len(tick.text) for tick in ticks) + 1) / room * 100
        step = math.ceil(needed / (ticks[1].place - ticks[0].place)) if len(ticks) > 1 else 1
        choices = (ticks[start::step] for start in range(min(step, len(ticks))))
        return max(choices, key=lambda some: (min(len(some), 3), -max(len(tick.text) for tick in some)))


def levels_of(index: pd.Index) -> list[pd.Index]:
    """Each level's values, by position: pandas would first look for a level that is named 0 or 1."""
    unnamed = index.set_names([None] * index.nlevels)
    return [unnamed.get_level_values(level) for level in range(index.nlevels)]


def label_columns(index: pd.Index) -> list[list[str]]:
    """Each level of an index as text."""
    return [list(texts(plain(level))) for level in levels_of(index)]


def label_rows(index: pd.Index) -> list[str]:
    """Each entry of an index as one text."""
    return [" · ".join(parts) for parts in zip(*label_columns(index), strict=True)]
