"""Frozen scipy.stats distributions as priors for scales."""

import math
import sys
import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from quadmix.arrays import Floats
from quadmix.errors import PriorError


@dataclass(frozen=True, repr=False)
class ScipyPrior:
    """A stock distribution is held by name, so that it can be saved; a user's own is held as it is."""

    name: str
    arguments: tuple[float, ...]
    keywords: tuple[tuple[str, float], ...]
    custom: Any = None

    def __repr__(self) -> str:
        parts = [f"{value:g}" for value in self.arguments] + [f"{k}={value:g}" for k, value in self.keywords]
        return f"{self.name}({', '.join(parts)})"

    @cached_property
    def _frozen(self) -> Any:
        if self.custom is not None:
            return self.custom
        from scipy import stats

        # The name may come from a saved file, so it must not reach anything but a distribution.
        family = getattr(stats, self.name, None)
        if not isinstance(family, stats.rv_continuous):
            raise PriorError(f"scipy.stats has no continuous distribution {self.name!r}. Use another prior.")
        return family(*self.arguments, **dict(self.keywords))

    @cached_property
    def support(self) -> tuple[float, float]:
        low, high = self._frozen.support()
        return float(low), float(high)

    @cached_property
    def median(self) -> float:
        return float(self._frozen.median())

    def log_density_of_log(self, t: Floats) -> Floats:
        # Far out, some of SciPy's densities overflow to inf - inf where the density is zero.
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            values = self._frozen.logpdf(np.exp(t)) + t
        return np.where(values < np.inf, values, -np.inf)

    @cached_property
    def tail_power(self) -> float:
        """The slope of the log density far out, if it has settled to a constant there."""
        if self.support[1] < math.inf:
            return math.inf
        for reach in (40.0, 20.0, 10.0):  # nearer in, where SciPy's density underflows
            t = math.log(self.median) + reach * np.array([1.0, 1.5, 2.0])
            values = self.log_density_of_log(t) - t
            if np.isfinite(values).all():
                near, far = -np.diff(values) / np.diff(t)
                return math.inf if far > 1.05 * near else round(float(far), 4)
        return math.inf


def from_scipy(value: Any, where: str) -> ScipyPrior | None:
    """The prior for a frozen continuous distribution; None if `value` is not from scipy.stats."""
    stats = sys.modules.get("scipy.stats")  # whoever holds a distribution has imported it
    if stats is None:
        return None
    if isinstance(value, stats.rv_continuous):
        raise PriorError(
            f"The prior for {where} is the family {value.name!r} of scipy.stats. "
            "Call it with its parameters, as in scipy.stats.gamma(2, scale=1)."
        )
    family: Any = getattr(value, "dist", None)
    if not isinstance(family, stats.rv_continuous):
        return None
    if any(np.ndim(number) for number in (*value.args, *value.kwds.values())):
        raise PriorError(f"The prior for {where} has an array as a parameter. Give single numbers.")
    stock = getattr(stats, str(family.name), None)
    is_stock = type(stock) is type(family) and (family.a, family.b) == (stock.a, stock.b)  # type: ignore[union-attr]
    prior = ScipyPrior(
        str(family.name),
        tuple(map(float, value.args)),
        tuple((key, float(number)) for key, number in value.kwds.items()),
        None if is_stock else value,
    )
    low, high = prior.support
    if not low < high:
        raise PriorError(
            f"The prior for {where}, {prior!r}, has parameters that SciPy rejects. Correct them."
        )
    if low < 0:
        raise PriorError(
            f"The prior for {where}, {prior!r}, allows values below zero, which a scale cannot take. "
            "Use a distribution on the positive numbers, such as scipy.stats.truncnorm or HalfNormal."
        )
    return prior
