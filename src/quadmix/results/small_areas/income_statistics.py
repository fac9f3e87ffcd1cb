"""The indicators of a known list of outcomes."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from quadmix.arrays import Floats
from quadmix.errors import QuadmixError
from quadmix.wording import shown

_ALWAYS = ("mean", "median", "gini")
_POVERTY = ("poverty_rate", "poverty_gap")


@dataclass(frozen=True)
class UserFunction:
    """An indicator of the user's."""

    name: str
    function: Callable[..., Any]
    weighted: bool  # whether it also takes the number of people that each outcome stands for

    def __call__(self, y: Floats, each: float) -> float:
        y = y.astype(float)  # a copy too, as the function may change its argument
        value = self.function(y, np.full(len(y), each)) if self.weighted else self.function(y)
        if not isinstance(value, float) and (np.ndim(value) or np.asarray(value).dtype.kind not in "biuf"):
            raise QuadmixError(f"The function {shown(self.name)} gave {shown(value)}. Return one number.")
        return float(value)

    def check_thinned(self, y: Floats, each: float) -> None:
        """Refuse a total or an extreme, where the sorted `y` only stand for an area's people."""
        y = y.astype(float)
        value, twice = self(y, each), self(np.repeat(y, 2), each / 2)
        is_extreme = (y[0] < y[1] and value == y[0]) or (y[-2] < y[-1] and value in (y[-1], y[-1] - y[0]))
        if is_extreme or abs(twice - value) > 0.25 * abs(value) + 1e-12:
            raise QuadmixError(
                f"The function {shown(self.name)} depends on the number of outcomes, but in an area of "
                f"{each * len(y):,.0f} people {len(y):,} stand for all. For a total, take their weights too, "
                "as in lambda y, weights: y @ weights. For an extreme, use a quantile."
            )


@dataclass(frozen=True)
class Indicators:
    """Those that were asked for."""

    threshold: float | None
    functions: tuple[UserFunction, ...]

    @classmethod
    def of(cls, threshold: Any, functions: Any) -> "Indicators":
        is_number = isinstance(threshold, Real) and not isinstance(threshold, bool)
        if threshold is not None and not (is_number and 0 < float(threshold) < np.inf):
            raise QuadmixError(
                f"threshold is {shown(threshold)}. Give the poverty line as one number above zero, on the "
                "outcome's original scale. For other lines use functions={'below': lambda y: (y < 0).mean()}."
            )
        functions = {} if functions is None else functions
        if not isinstance(functions, Mapping) or not all(
            isinstance(name, str) and callable(function) for name, function in functions.items()
        ):
            raise QuadmixError(
                f"functions is {shown(functions)}. Give a dict of functions by name, such as "
                "{'p90': lambda y: numpy.quantile(y, 0.9)}."
            )
        checked = tuple(UserFunction(name, f, _takes_weights(name, f)) for name, f in functions.items())
        found = cls(None if threshold is None else float(threshold), checked)
        for name in functions:
            if found.names.count(name) > 1:
                raise QuadmixError(f"{shown(name)} is a built-in indicator. Give your function another name.")
        return found

    @property
    def names(self) -> list[str]:
        return [*_ALWAYS, *(() if self.threshold is None else _POVERTY), *(f.name for f in self.functions)]

    def __call__(self, y: Floats, each: float) -> Floats:
        """(indicators, draws), from outcomes (draws, n) in ascending order, that stand for `each` people.

        The Gini coefficient is Σ |y_i − y_j| / (2 n Σ y), which needs a positive total.
        """
        n = y.shape[1]
        total, ranked = y.sum(axis=1), y @ np.arange(1 - n, n, 2, dtype=y.dtype)
        gini = np.divide(ranked, n * total, out=np.where(ranked == 0, 0.0, np.nan), where=total > 0)
        found = [total / n, (y[:, (n - 1) // 2] + y[:, n // 2]) / 2, gini]
        if (line := self.threshold) is not None:
            # No one is poor past the first place at which every draw has reached the line.
            step = max(n // 16, 1)
            poorest = y[:, : step * int((y[:, ::step].min(axis=0) < line).sum())]
            gaps = np.maximum(line - poorest, 0.0)
            found += [(gaps > 0).sum(axis=1, dtype=np.uint32) / n, gaps.sum(axis=1) / (n * line)]
        return np.array([*found, *([function(row, each) for row in y] for function in self.functions)], float)


def _takes_weights(name: str, function: Callable[..., Any]) -> bool:
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # a builtin, such as max
        return False
    positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    required = sum(p.default is p.empty for p in positional)
    if required > 2 or not parameters:
        raise QuadmixError(
            f"The function {shown(name)} takes {required} arguments. It is given an area's outcomes, and if "
            "it takes a second argument, the number of people that each stands for."
        )
    return required == 2 or (len(positional) > 1 and positional[1].name in ("w", "weight", "weights"))
