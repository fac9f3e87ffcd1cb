"""Transforms that learn from the data of the fit: center, scale, poly, the splines and cut.

A learner is a generator. It yields a function that summarises one partition's values and frequencies,
is sent the summaries of all partitions, and at last returns the state, which is plain data. A frame in
memory is a single partition. Frequencies count as repeated rows.
"""

from collections.abc import Callable, Generator
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from quadmix.arrays import Floats
from quadmix.formula import formulaic_adapter, limits, partial_summaries
from quadmix.formula.intervals import Intervals, cut, intervals_of

State: TypeAlias = dict[str, Any]
Summary: TypeAlias = Callable[[Floats, Floats], Any]
Learner: TypeAlias = Generator[Summary, list[Any], State]


@dataclass(frozen=True)
class Basis:
    """A variable of several numeric columns."""

    values: Floats  # (k, n)
    suffixes: tuple[str, ...]
    spans_intercept: bool = False


def _whole(name: str, value: Any, low: int, high: int) -> int:
    if not isinstance(value, int) or not low <= value <= high:
        raise ValueError(f"{name} must be a whole number from {low} to {high}, not {value!r}")
    return value


def _scale(center: bool | float = True, scale: bool | float = True, ddof: float = 1) -> Learner:
    count, mean, squares = partial_summaries.pooled((yield partial_summaries.moments))
    middle = mean if center is True else float(center)
    if scale is True:
        squares += count * (mean - middle) ** 2
        if count <= ddof or squares <= count * (4e-16 * mean) ** 2:
            raise ValueError("the values are all the same, so they have no sd to divide by")
        return {"center": middle, "scale": float(np.sqrt(squares / (count - ddof)))}
    return {"center": middle, "scale": 1.0 if scale is False else float(scale)}


def _center() -> Learner:
    return _scale(scale=False)


def _standardize(center: bool | float = True, rescale: bool | float = True, ddof: float = 0) -> Learner:
    return _scale(center, rescale, ddof)


def _scaled(x: Floats, state: State) -> Floats:
    return (x - float(state["center"])) / float(state["scale"])


def _poly(degree: int = 1, raw: bool = False) -> Learner:
    _whole("the degree", degree, 1, limits.DEGREE)
    if raw:
        return {"degree": degree}
    x, counts = partial_summaries.merged((yield partial(partial_summaries.gauss_rule, size=degree + 1)))
    if len(x) <= degree:
        raise ValueError(f"degree {degree} needs more than {len(x)} distinct values")
    state: State = {"center": float(np.average(x, weights=counts)), "scale": float(np.ptp(x))}
    state["alpha"], state["norms"] = partial_summaries.recurrence(_scaled(x, state), counts, degree + 1)
    return state


def _polynomials(x: Floats, state: State) -> Basis:
    if "degree" in state:
        powers = range(_whole("the degree", state["degree"], 1, limits.DEGREE))
        return Basis(np.stack([x ** (k + 1) for k in powers]), tuple(f"[{k}]" for k in powers))
    values = formulaic_adapter.polynomials(_scaled(x, state), state["alpha"], state["norms"]).T
    return Basis(np.ascontiguousarray(values), tuple(f"[{k + 1}]" for k in range(len(values))))


def _inner_knots(df: Any, knots: Any) -> list[float]:
    if df is not None and knots is not None:
        raise ValueError("give df or knots, not both")
    inner = [] if knots is None else sorted(np.array(knots, dtype=float).ravel().tolist())
    _whole("the number of knots", len(inner), 0, limits.KNOTS)
    return inner


def _bounds(sketches: list[Any], lower: float | None, upper: float | None) -> tuple[float, float]:
    values, _ = partial_summaries.merged(sketches)
    lower, upper = float(values[0] if lower is None else lower), float(values[-1] if upper is None else upper)
    if not lower < upper:
        raise ValueError(f"the values span no range ({lower:g} to {upper:g})")
    return lower, upper


def _b_spline(
    df: int | None = None,
    knots: Any = None,
    degree: int = 3,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    extrapolation: str = "raise",
) -> Learner:
    inner = _inner_knots(df, knots)
    least = _whole("the degree", degree, 0, limits.DEGREE) + bool(include_intercept)
    count = 0 if df is None else _whole("df", df, max(least, 1), limits.KNOTS) - least
    within = (None, None) if extrapolation in ("raise", "extend") else (lower_bound, upper_bound)
    sketches = yield partial(partial_summaries.sketch, within=within)
    lower, upper = _bounds(sketches, lower_bound, upper_bound)
    if count:
        shares = np.linspace(0, 1, count + 2)[1:-1]
        if brackets := partial_summaries.brackets(sketches, shares):
            sketches = yield partial(
                partial_summaries.detail, within=within, lower=brackets[0], upper=brackets[1]
            )
        inner = partial_summaries.quantiles(*partial_summaries.merged(sketches), shares).tolist()
    if inner and not lower <= inner[0] <= inner[-1] <= upper:
        raise ValueError(f"the knots must lie between {lower:g} and {upper:g}")
    padded = np.pad([lower, *inner, upper], degree, mode="edge")
    options = {"degree": degree, "include_intercept": bool(include_intercept), "extrapolation": extrapolation}
    return {"learnt": {"lower_bound": lower, "upper_bound": upper, "knots": padded}, "options": options}


def _cubic_spline(
    name: str,
    df: int | None = None,
    knots: Any = None,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    constraints: str | None = None,
    extrapolation: str = "extend",
) -> Learner:
    inner = _inner_knots(df, knots)
    if constraints not in (None, "center"):
        raise ValueError("constraints must be 'center' or None")
    sketches = yield partial_summaries.sketch
    lower, upper = _bounds(sketches, lower_bound, upper_bound)
    if df is not None:
        df = _whole("df", df, 1, limits.KNOTS) + (constraints is not None)
        if any(sketch.slack for sketch in sketches):  # these knots are quantiles of the distinct values
            if len(sketches) > 1 and sum(sketch.distinct for sketch in sketches) > limits.GATHERED_VALUES:
                raise ValueError(
                    "the partitions hold too many distinct values to place knots: give knots=[...]"
                )
            sketches = yield partial_summaries.tally
    learnt: State = {"lower_bound": lower, "upper_bound": upper}
    values, _ = partial_summaries.merged(sketches)
    formulaic_adapter.spline(name, values, learnt, df=df, knots=None if knots is None else inner)
    learnt["knots"] = np.array(learnt["knots"])
    state = {"learnt": learnt, "options": {"extrapolation": extrapolation}}
    if constraints:
        totals = np.sum((yield partial(_basis_totals, name, state)), axis=0)
        state = {**state, "learnt": {**learnt, "constraints": totals[None, 1:] / totals[0]}}
    return state


def _basis_totals(name: str, state: State, x: Floats, counts: Floats) -> Floats:
    return np.append(counts.sum(), _spline(name, x, state).values @ counts)


def _spline(name: str, x: Floats, state: State) -> Basis:
    learnt, options = state["learnt"], state["options"]
    lower, upper = learnt["lower_bound"], learnt["upper_bound"]
    if options["extrapolation"] == "raise" and len(outside := x[(x < lower) | (x > upper)]):
        raise ValueError(
            f"the value {outside[0]:g} lies outside the spline's range, {lower:g} to {upper:g}. Fit with a "
            "wider lower_bound= and upper_bound=, or with extrapolation='extend' or 'clip'"
        )
    columns = formulaic_adapter.spline(name, x, dict(learnt), **options)
    suffixes = tuple(f"[{number}]" for number in columns)
    return Basis(np.stack(list(columns.values())), suffixes, options.get("include_intercept", False))


# For each name: the learner, called with the options, and the function that applies its state.
TRANSFORMS: dict[
    str, tuple[Callable[..., Learner], Callable[[Floats, State], Floats | Basis | Intervals]]
] = {
    "center": (_center, _scaled),
    "scale": (_scale, _scaled),
    "standardize": (_standardize, _scaled),
    "poly": (_poly, _polynomials),
    "bs": (_b_spline, partial(_spline, "bs")),
    "cr": (partial(_cubic_spline, "cr"), partial(_spline, "cr")),
    "cs": (partial(_cubic_spline, "cr"), partial(_spline, "cr")),  # formulaic's other name for it
    "cc": (partial(_cubic_spline, "cc"), partial(_spline, "cc")),
    "cut": (cut, intervals_of),
}
