"""The colours of a choropleth and the range that they cover, as plain numbers."""

from dataclasses import dataclass, replace

import numpy as np

from quadmix.arrays import Floats

NO_ESTIMATE = "#d9d9d9"  # drawn with hatching, which tells it from any colour of a scale
# Lightness falls steadily along the first, and from the middle of the second, so both can be read in grey.
_SEQUENTIAL = ("#fbf3b9", "#c3e0a0", "#7cc6a0", "#3fa3a8", "#2b79a6", "#2f4c8f", "#25205c")
_DIVERGING = ("#85400a", "#cf7a22", "#f2bf80", "#f7f4ef", "#b9b4db", "#7a68b0", "#41217a")
_BOTH_SIDES = 0.1  # the least ratio of the two sides of zero at which the sign is worth showing
_OUTLIERS_SHARE, _LEAST_VALUES = 0.12, 10  # of the colours, at each end; and to speak of outliers at all
_STOPS = 65


@dataclass(frozen=True)
class ColourScale:
    """`colours` stand at even steps from `low` to `high`, and are blended linearly between."""

    low: float
    high: float
    colours: tuple[str, ...]  # as "#rrggbb"

    def colours_of(self, values: Floats) -> list[str]:
        """Each value's "#rrggbb"; `NO_ESTIMATE` for one that is missing or infinite."""
        stops = np.array([list(bytes.fromhex(colour[1:])) for colour in self.colours])
        places, known = np.linspace(self.low, self.high, len(stops)), np.isfinite(values)
        blends = np.column_stack([np.interp(np.where(known, values, 0), places, own) for own in stops.T])
        codes = np.rint(blends).astype(int) @ [1 << 16, 1 << 8, 1]
        return [f"#{code:06x}" if seen else NO_ESTIMATE for code, seen in zip(codes, known, strict=True)]

    def ticks(self) -> Floats:
        """Three to seven round numbers within the range."""
        least = (self.high - self.low) / 6.5
        steps = 10 ** np.floor(np.log10(least)) * np.array([1, 2, 2.5, 5, 10])
        step = steps[steps >= least][0]
        multiples = np.arange(np.ceil(self.low / step - 1e-9), np.floor(self.high / step + 1e-9) + 1)
        return np.array([float(f"{value:.15g}") + 0.0 for value in multiples * step])


def colour_scale(values: Floats, *, chances: bool = False) -> ColourScale:
    """Light to dark over the finite values; or two hues about zero, if they lie well on both sides of it.

    The `chances` of an event get two hues from 0 to 1, so that a toss-up is pale.
    """
    if chances:
        return ColourScale(0.0, 1.0, _DIVERGING)
    finite = values[np.isfinite(values)]
    if not finite.size:
        return ColourScale(0.0, 1.0, _SEQUENTIAL)
    low, high = float(finite.min()), float(finite.max())
    reach = max(abs(low), abs(high))
    if high - low <= 1e-9 * reach:  # rounding errors must not look like a pattern
        return ColourScale(low - (0.05 * reach or 1), high + (0.05 * reach or 1), _SEQUENTIAL)
    if min(-low, high) > _BOTH_SIDES * reach:
        usual = max(map(abs, _bulk(finite)))
        return _stretched(ColourScale(-reach, reach, _DIVERGING), -usual, usual)
    return _stretched(ColourScale(low, high, _SEQUENTIAL), *_bulk(finite))


def _bulk(values: Floats) -> tuple[float, float]:
    """The range of the values within Tukey's fences, or of all of them if they are few."""
    lower, upper = np.quantile(values, [0.25, 0.75])
    if len(values) >= _LEAST_VALUES and upper > lower:
        values = values[np.abs(values - (lower + upper) / 2) <= 2 * (upper - lower)]
    return float(values.min()), float(values.max())


def _stretched(scale: ColourScale, low: float, high: float) -> ColourScale:
    """The same range, with most colours between `low` and `high`: one outlier must not flatten a map."""
    edges = np.array([scale.low, low, high, scale.high])
    below, within, above = np.diff(edges) / (scale.high - scale.low)
    if within == 1:
        return scale
    shares = np.array([0, min(below, _OUTLIERS_SHARE), 1 - min(above, _OUTLIERS_SHARE), 1])
    places = np.interp(np.linspace(scale.low, scale.high, _STOPS), edges, shares)
    return replace(scale, colours=tuple(ColourScale(0, 1, scale.colours).colours_of(places)))
