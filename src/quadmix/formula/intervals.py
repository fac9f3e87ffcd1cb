"""R's cut(): the interval that each number lies in. It is a transform, as `transforms` describes them."""

from collections.abc import Generator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from quadmix.arrays import Floats, Ints
from quadmix.formula import limits
from quadmix.wording import count_of


@dataclass(frozen=True)
class Intervals:
    """Row i lies in the interval `labels[codes[i]]`."""

    codes: Ints
    labels: list[str]


def cut(
    breaks: Any,
    labels: Any = None,
    include_lowest: bool = False,
    right: bool = True,
    dig_lab: int = 3,
    ordered_result: bool = False,  # the intervals are ordered either way
) -> Generator[Any, list[Any], dict[str, Any]]:
    """Learn the breaks, which are given or are a number of equal intervals over the range, and the labels."""
    if not all(isinstance(switch, int) for switch in (include_lowest, right, dig_lab)):
        raise ValueError("right and include.lowest must be TRUE or FALSE, and dig.lab a whole number")
    edges = np.sort(np.array(breaks, dtype=float).ravel())
    if len(edges) == 1:
        if not 2 <= edges[0] <= limits.SEQUENCE or edges[0] % 1:
            raise ValueError(
                f"give the breaks as c(...), or a number of intervals from 2 to {limits.SEQUENCE:,}"
            )
        ranges = yield _range
        edges = _equal_intervals(np.min(ranges), np.max(ranges), int(edges[0]))
    if len(edges) < 2 or not (np.diff(edges) > 0).all():
        raise ValueError("the breaks must be two or more different numbers")
    if labels is None:
        labels = _labels(edges, bool(right), bool(include_lowest), dig_lab)
    elif labels is not False:
        labels = labels if isinstance(labels, list) else [labels]
        if len(labels) != len(edges) - 1 or not all(isinstance(own, str | int | float) for own in labels):
            raise ValueError(
                f"labels must be FALSE, or one label for each of {count_of(len(edges) - 1, 'interval')}"
            )
        labels = [own if isinstance(own, str) else f"{own:.15g}" for own in labels]
    return {"breaks": edges, "labels": labels, "right": bool(right), "include_lowest": bool(include_lowest)}


def intervals_of(x: Floats, state: dict[str, Any]) -> Intervals | Floats:
    """Each value's interval; with labels=FALSE its number, from 1. Where R gives NA this raises."""
    edges, right = np.asarray(state["breaks"]), state["right"]
    codes = np.searchsorted(edges, x, side="left" if right else "right") - 1
    open_end = edges[0 if right else -1]
    if state["include_lowest"]:
        codes[x == open_end] = 0 if right else len(edges) - 2
    if len(outside := x[(codes < 0) | (codes > len(edges) - 2)]):
        remedy = (
            "include.lowest=TRUE" if (outside == open_end).all() else "wider breaks, such as -Inf and Inf"
        )
        raise ValueError(
            f"the value {outside[0]:.15g} lies in none of the intervals from {edges[0]:g} to {edges[-1]:g} "
            f"({count_of(len(outside), 'such row')}). Fit with {remedy}, or remove those rows"
        )
    if state["labels"] is False:
        return (codes + 1).astype(np.float64)
    # Intervals that are given one label are one level.
    places = {label: place for place, label in enumerate(dict.fromkeys(state["labels"]))}
    return Intervals(np.array([places[label] for label in state["labels"]])[codes], list(places))


def _range(x: Floats, counts: Floats) -> tuple[float, float]:
    return x.min(), x.max()


def _equal_intervals(low: float, high: float, count: int) -> Floats:
    """The outer breaks lie a thousandth of the range beyond the values, as in R."""
    if low == high:
        raise ValueError(f"the values are all {low:g}, so they have no range to divide")
    edges: Floats = np.asarray(low + np.arange(count + 1) * ((high - low) / count))
    edges[[0, -1]] = low - (high - low) / 1000, high + (high - low) / 1000
    return edges


def _labels(edges: Floats, right: bool, include_lowest: bool, least_digits: int) -> list[str]:
    """Such as "(0,10]", with as many digits as tell the breaks apart."""
    # R pads Inf to the width of -Inf.
    infinities = {-np.inf: "-Inf", np.inf: " Inf" if edges[0] == -np.inf else "Inf"}
    least_digits = min(max(least_digits, 1), 17)
    for digits in range(least_digits, max(least_digits, 12) + 1):
        ends = [infinities.get(edge) or f"{edge + 0.0:.{digits}g}" for edge in edges.tolist()]
        if len(set(ends)) == len(ends):
            break
    else:
        return [f"Range_{number}" for number in range(1, len(edges))]
    labels = [f"({a},{b}]" if right else f"[{a},{b})" for a, b in pairwise(ends)]
    if include_lowest:
        closed = 0 if right else -1
        labels[closed] = f"[{labels[closed][1:-1]}]"
    return labels
