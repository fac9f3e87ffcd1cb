"""Continuous distributions of scipy.stats as priors for scales."""

import math
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from quadmix.arrays import Floats
from quadmix.errors import PriorError

_LOGS = np.arange(-600.0, 601.0, 4.0)  # nearly the range of a float, with room to follow a tail beyond


@dataclass(frozen=True, repr=False)
class ScipyPrior:
    """A stock distribution is held by name, so that it can be saved; any other is held as it is."""

    name: str
    arguments: tuple[float, ...]
    keywords: tuple[tuple[str, float], ...]
    custom: Any = None

    def __repr__(self) -> str:
        parts = [f"{value:g}" for value in self.arguments] + [f"{k}={value:g}" for k, value in self.keywords]
        # A random variable's name is its whole description.
        return f"{self.name}({', '.join(parts)})" if parts or "(" not in self.name else self.name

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

    @contextmanager
    def _asking(self) -> Iterator[None]:
        """SciPy warns of overflow far out, where the density is zero, and fails on some parameters."""
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                yield
        except PriorError:
            raise
        except Exception as error:
            raise PriorError(
                f"SciPy cannot compute the prior {self!r}: {error!r:.200}. Give it less extreme parameters, "
                "or use a prior such as HalfNormal(scale)."
            ) from error

    @cached_property
    def support(self) -> tuple[float, float]:
        with self._asking():
            low, high = self._frozen.support()
            return float(low), float(high)

    def _log_density(self, x: Floats) -> Floats:
        with self._asking():
            values = np.asarray(self._frozen.logpdf(x), dtype=np.float64)
        return np.where(values < np.inf, values, -np.inf)  # inf - inf arises where the density is zero

    def log_density_of_log(self, t: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return self._log_density(np.exp(t)) + t

    @cached_property
    def bulk(self) -> float:
        """Roughly the log of the scale at which the density of the log peaks; NaN if it is zero everywhere.

        The median would not do: that of gamma(1e-4) is 10⁻³⁰⁰⁰, far to the left of where its tail begins.
        """
        low, high = self.support
        x = low + np.exp(_LOGS) if high == math.inf else low + (high - low) * np.linspace(0.01, 0.99, 50)
        heights = self._log_density(x) + (_LOGS if high == math.inf else 0.0)
        if heights.max() > -np.inf:
            return math.log(x[heights >= heights.max() - 1e-9][-1])
        with self._asking():  # a narrow density can underflow between the points
            median = np.float64(self._frozen.median())
            return float(np.log(median)) if self._log_density(np.array([median]))[0] > -np.inf else math.nan

    def mass_below(self, scale: float) -> float:
        with self._asking():
            return float(self._frozen.cdf(scale))

    @cached_property
    def valley(self) -> float:
        """How far the log density of the log sinks between two peaks; infinite if the support has a gap.

        Mixtures and histograms can have such valleys. SciPy's stock distributions are not searched.
        """
        if self.custom is None:
            return 0.0
        low, high = self.support
        x = np.exp(self.bulk + np.linspace(-20, 20, 20_001))
        if high < math.inf:
            x = np.union1d(x, np.linspace(low, high, 2_001))
        heights = self.log_density_of_log(np.log(x[(x > low) & (x < high)]))
        rims = np.minimum(np.maximum.accumulate(heights), np.maximum.accumulate(heights[::-1])[::-1])
        counted = rims > heights.max(initial=-np.inf) - 30  # fainter peaks can be SciPy's rounding
        return float((rims[counted] - heights[counted]).max(initial=0.0))

    @cached_property
    def tail_power(self) -> float:
        """The slope of the log density far out, if it has settled to a constant there."""
        if self.support[1] < math.inf:
            return math.inf
        for reach in (40.0, 20.0, 10.0):  # nearer in, where SciPy's density underflows
            t = self.bulk + reach * np.array([1.0, 1.5, 2.0])
            values = self.log_density_of_log(t) - t
            if np.isfinite(values).all():
                near, far = -np.diff(values) / np.diff(t)
                return math.inf if far > 1.05 * near else round(float(far), 4)
        return math.inf


def from_scipy(value: Any, where: str) -> ScipyPrior | None:
    """The prior for a continuous distribution of scipy.stats; None if `value` is anything else."""
    stats = sys.modules.get("scipy.stats")  # whoever holds a distribution has imported it
    if stats is None:
        return None
    if isinstance(value, stats.rv_continuous):
        raise PriorError(
            f"The prior for {where} is the family {value.name!r} of scipy.stats. "
            "Call it with its parameters, as in scipy.stats.gamma(2, scale=1)."
        )
    family: Any = getattr(value, "dist", None)
    if isinstance(family, stats.rv_continuous):
        _refuse_arrays([*value.args, *value.kwds.values()], where)
        stock: Any = getattr(stats, str(family.name), None)
        is_stock = type(stock) is type(family) and (family.a, family.b) == (stock.a, stock.b)
        prior = ScipyPrior(
            str(family.name),
            tuple(map(float, value.args)),
            tuple((key, float(number)) for key, number in value.kwds.items()),
            None if is_stock else value,
        )
    elif _is_random_variable(value):
        _refuse_arrays(value.support(), where)
        prior = ScipyPrior(" ".join(str(value).split()), (), (), value)
    else:
        return None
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
    if math.isnan(prior.bulk):
        raise PriorError(
            f"SciPy gives the prior for {where}, {prior!r}, no density anywhere. Give it less extreme "
            "parameters, or use Fixed(value) for a known scale and Flat() for a uniform one."
        )
    if prior.valley == math.inf:
        raise PriorError(
            f"The prior for {where}, {prior!r}, has no density between two of its parts, and the integration "
            "cannot cross such a gap. Use a prior that is positive over one interval."
        )
    return prior


def _is_random_variable(value: object) -> bool:
    """Whether it is continuous and of the kind that SciPy 1.15 added, whose base class is not public."""
    bases = {kind.__name__ for kind in type(value).__mro__ if kind.__module__.startswith("scipy.stats")}
    return bool(bases & {"ContinuousDistribution", "Mixture"})


def _refuse_arrays(numbers: Iterable[Any], where: str) -> None:
    if any(np.ndim(number) or np.iscomplexobj(number) for number in numbers):
        raise PriorError(f"The prior for {where} has an array as a parameter. Give single real numbers.")
