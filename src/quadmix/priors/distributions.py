"""The distributions that a prior can take, and their densities."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from decimal import Decimal
from numbers import Real
from typing import TypeAlias

import numpy as np
import scipy

from quadmix.arrays import Floats
from quadmix.errors import PriorError
from quadmix.priors.from_scipy import ScipyPrior

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
_LOG_TWO = math.log(2)
_MAY_BE_NEGATIVE = ("mean", "mu", "low", "high")


@dataclass(frozen=True, repr=False)
class Distribution:
    """Checks and prints the numbers that define a distribution."""

    def __post_init__(self) -> None:
        for name in self._parameters():
            value = getattr(self, name)
            signed = name in _MAY_BE_NEGATIVE
            is_number = isinstance(value, float | Real | Decimal) and not isinstance(value, bool)
            if not (is_number and math.isfinite(value) and (signed or value > 0)):
                wanted = "a finite number" if signed else "a finite number above zero"
                raise PriorError(f"The {name} of {type(self).__name__} is {value!r}. Give {wanted}.")
            object.__setattr__(self, name, float(value))

    def _parameters(self) -> list[str]:
        return [field.name for field in fields(self)]

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(_number(getattr(self, n)) for n in self._parameters())})"


def _number(value: float, digits: int = 4) -> str:
    """A short number as it was typed; a computed one to `digits` significant digits."""
    typed = f"{value:.8g}"
    return typed if float(typed) == value else f"{float(f'{value:.{digits}g}'):.{max(digits, 8)}g}"


@dataclass(frozen=True, repr=False)
class Normal(Distribution):
    """A normal prior for a coefficient.

    Parameters
    ----------
    mean, sd : float
        In the coefficient's own units.

    Examples
    --------
    >>> Normal(0, 2.5)
    Normal(0, 2.5)
    """

    mean: float
    sd: float

    def __repr__(self) -> str:
        # A mean far from zero needs more digits to be placed within its sd.
        extra = math.log10(max(abs(self.mean), self.sd)) - math.log10(self.sd)
        return f"Normal({_number(self.mean, min(4 + int(extra), 17))}, {_number(self.sd)})"


@dataclass(frozen=True, repr=False)
class CentredNormal(Normal):
    """A default with the predictors centred: on the coefficient plus `sum(value * b[name])` over `at`."""

    at: tuple[tuple[str, float], ...]

    def _parameters(self) -> list[str]:
        return ["mean", "sd"]

    def __repr__(self) -> str:
        return f"{super().__repr__()} at the predictors' means"


@dataclass(frozen=True, repr=False)
class Flat(Distribution):
    """An improper uniform prior: on the whole line for a coefficient, above zero for a scale.

    A model with a flat prior has no marginal likelihood.

    Examples
    --------
    >>> Flat()
    Flat()
    """


@dataclass(frozen=True, repr=False)
class HalfNormal(Distribution):
    """A prior for a scale: the positive half of a normal distribution.

    Parameters
    ----------
    scale : float
        The sd of the whole normal distribution.

    Examples
    --------
    >>> HalfNormal(1)
    HalfNormal(1)
    """

    scale: float


@dataclass(frozen=True, repr=False)
class HalfStudentT(Distribution):
    """A prior for a scale: the positive half of Student's t distribution.

    Parameters
    ----------
    df : float
        Degrees of freedom. Fewer give a heavier tail.
    scale : float
        The scale of the whole t distribution.

    Examples
    --------
    >>> HalfStudentT(3, 2.5)
    HalfStudentT(3, 2.5)
    """

    df: float
    scale: float


@dataclass(frozen=True, repr=False)
class HalfCauchy(Distribution):
    """A prior for a scale: the positive half of a Cauchy distribution.

    Parameters
    ----------
    scale : float
        The prior's median.

    Examples
    --------
    >>> HalfCauchy(5)
    HalfCauchy(5)
    """

    scale: float


@dataclass(frozen=True, repr=False)
class Exponential(Distribution):
    """An exponential prior for a scale.

    Parameters
    ----------
    rate : float
        One over the prior's mean.

    Examples
    --------
    >>> Exponential(0.1)
    Exponential(0.1)
    """

    rate: float


@dataclass(frozen=True, repr=False)
class LogNormal(Distribution):
    """A prior for a scale whose logarithm is normal.

    Parameters
    ----------
    mu, sigma : float
        The mean and sd of the natural logarithm.

    Examples
    --------
    >>> LogNormal(0, 0.25)
    LogNormal(0, 0.25)
    """

    mu: float
    sigma: float


@dataclass(frozen=True, repr=False)
class Fixed(Distribution):
    """A scale that is known.

    Parameters
    ----------
    value : float
        Above zero. For a group with no variation, leave its term out of the formula.

    Examples
    --------
    >>> Fixed(0.5)
    Fixed(0.5)
    """

    value: float


@dataclass(frozen=True, repr=False)
class LKJ(Distribution):
    """A prior for a correlation matrix R, with density proportional to `det(R) ** (eta - 1)`.

    Parameters
    ----------
    eta : float
        1 is uniform over correlation matrices; larger values favour weak correlations.

    Examples
    --------
    >>> LKJ(2)
    LKJ(2)
    """

    eta: float


@dataclass(frozen=True, repr=False)
class Beta(Distribution):
    """A prior for the rho of `BYM2` or `AR1`: a beta distribution, stretched from (0, 1) to (low, high).

    Parameters
    ----------
    a, b : float
        With both 1 it is uniform. A larger `a` favours high values, and a larger `b` low ones.
    low, high : float
        Within -1 and 1. For a correlation of either sign, give ``low=-1``.

    Examples
    --------
    >>> Beta(2, 2), Beta(2, 2, low=-1)
    (Beta(2, 2), Beta(2, 2, low=-1))
    """

    a: float
    b: float
    low: float = 0.0
    high: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if not -1 <= self.low < self.high <= 1:
            raise PriorError(f"{self!r} has no range within -1 and 1. Give -1 <= low < high <= 1.")

    def __repr__(self) -> str:
        ends = f", low={_number(self.low)}" * (self.low != 0) + f", high={_number(self.high)}" * (
            self.high != 1
        )
        return f"Beta({_number(self.a)}, {_number(self.b)}{ends})"


RhoPrior: TypeAlias = Beta | Fixed
CoefficientPrior: TypeAlias = Normal | Flat
ScalePrior: TypeAlias = (
    HalfNormal | HalfStudentT | HalfCauchy | Exponential | LogNormal | Flat | Fixed | ScipyPrior
)


def log_density_of_log(prior: ScalePrior, t: Floats) -> Floats:
    """The normalised log density of t = log(scale). `Fixed` has none: it is not integrated over."""
    match prior:
        case HalfNormal(scale):
            shift = math.log(scale)
            return (t + (_LOG_TWO - _LOG_ROOT_TWO_PI - shift)) - _exp(2 * t - (2 * shift + _LOG_TWO))
        case HalfStudentT(df, scale):
            return _half_t(df, scale, t)
        case HalfCauchy(scale):
            return _half_t(1.0, scale, t)
        case Exponential(rate):
            z = t + math.log(rate)
            return z - _exp(z)
        case LogNormal(mu, sigma):
            return (-0.5 / sigma**2) * np.square(t - mu) - (math.log(sigma) + _LOG_ROOT_TWO_PI)
        case Flat():
            return t + 0.0  # a copy, as callers add to the result in place
        case ScipyPrior():
            return prior.log_density_of_log(t)
    raise TypeError(f"{prior!r} has no density")


def log_density_of_atanh(prior: Beta, x: Floats) -> Floats:
    """The normalised log density of x, where the value is low + (high − low) (1 + tanh x) / 2."""
    a, b = prior.a, prior.b
    constant = _LOG_TWO + math.lgamma(a + b) - math.lgamma(a) - math.lgamma(b)
    density: Floats = constant - a * np.logaddexp(0.0, -2 * x) - b * np.logaddexp(0.0, 2 * x)
    return density


def _exp(z: Floats) -> Floats:
    """Capped, so that sums of far-out log densities stay finite whatever the prior's units."""
    return np.exp(np.minimum(z, 690.0))


def _half_t(df: float, scale: float, t: Floats) -> Floats:
    from scipy.special import betaln

    z = t - (math.log(scale) + 0.5 * math.log(df))
    return z + (_LOG_TWO - float(betaln(df / 2, 0.5))) - (df + 1) / 2 * np.logaddexp(0.0, 2 * z)


def support(prior: ScalePrior) -> tuple[float, float]:
    """The smallest and largest scale that the prior allows."""
    if isinstance(prior, Fixed):
        return prior.value, prior.value
    return prior.support if isinstance(prior, ScipyPrior) else (0.0, math.inf)


def log_chance_of_order(priors: Sequence[Normal]) -> float:
    """The log of the chance that independent draws from the priors rise, by nested trapezoid rules."""
    if len({(prior.mean, prior.sd) for prior in priors}) == 1:
        return -math.lgamma(len(priors) + 1)
    scores = np.linspace(-9, 9, 721)
    x = np.unique([prior.mean + prior.sd * scores for prior in priors])
    below = np.ones(len(x))  # the chance that the draws so far rise and end under x
    for prior in priors:
        masses = np.diff(scipy.special.ndtr((x - prior.mean) / prior.sd))
        below = np.append(0.0, np.cumsum(masses * (below[1:] + below[:-1]) / 2))
    return math.log(max(below[-1], 1e-300))


def tail_power(prior: ScalePrior) -> float:
    """The a for which the density falls like `scale ** -a`; infinite if it falls faster than any power."""
    match prior:
        case Flat():
            return 0.0
        case HalfCauchy():
            return 2.0
        case HalfStudentT(df):
            return df + 1
        case ScipyPrior():
            return prior.tail_power
    return math.inf


def lkj_log_normaliser(eta: float, size: int) -> float:
    """The log of the integral of `det(R) ** (eta - 1)` over correlation matrices of that size."""
    from scipy.special import betaln

    # On a vine, k partial correlations have the density (1 - r²)^(eta - 1 + (k - 1) / 2), independently.
    return sum((k * float(betaln(0.5, eta + (k - 1) / 2)) for k in range(1, size)), 0.0)
