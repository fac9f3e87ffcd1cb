"""What expectation propagation asks of an outcome: the likelihood of cells, given their linear predictors.

A cell is all the rows that share their predictors. Its likelihood depends on them through sums alone, so
rows merge into cells, and leave them again, by adding and subtracting.

An array of predictors η is (..., cells, N): any number of quadrature nodes, and N values of the scales. The
axes within a cell come first. So with D > 1 predictors a cell, η and the slope are (D, ..., cells, N), a
curvature or a precision is (D, D, ..., cells, N), and an outcome of K counts is (K, cells). With D = 1 those
axes are left out.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from quadmix.arrays import Floats, Ints, totals

_MOST_STEPS = 50  # of Newton's method: a guard, as a few reach the mode of a concave function
_AT_THE_MODE = 1e-3  # the squared distance left, in sds of the tilted distribution


@dataclass(frozen=True)
class Likelihood(ABC):
    """The log-concave likelihoods ℓ(η) of some cells, each without its constant factor."""

    y: Floats  # (cells,) the summed outcomes
    size: Floats  # (cells,) the summed sizes: trials, or rows

    # Whether |d log ℓ / dη| is bounded. Then ℓ never falls off a cliff, and a rule that is laid on a
    # predictor's marginal serves its tilted distribution too, with no search for the mode.
    bounded_slope: ClassVar[bool] = False
    # The distance in η over which log ℓ is nearly quadratic. The logit's is 1, and rules are sized by it.
    smoothness: ClassVar[float] = 1.0

    def __len__(self) -> int:
        return len(self.size)

    @property
    def origin(self) -> Floats:
        """Where η is measured from, by every method here and so by the sites: (cells,).

        A site's log is about precision · η², so a precise one keeps its digits only near its origin.
        """
        return np.zeros(len(self))

    def beside(self, cells: Self) -> Self:
        """The same likelihoods, measured from the origins of as many `cells`."""
        return self

    def take(self, cells: slice | Ints) -> Self:
        """Some of the cells."""
        return replace(self, y=self.y[..., cells], size=self.size[cells])

    def merged(self, codes: Ints, copies: Floats | float) -> Self:
        """The product of the likelihoods that share each code, each to the power `copies`."""
        return replace(self, y=totals(codes, copies * self.y), size=totals(codes, copies * self.size))

    def times(self, other: Self, power: int) -> Self:
        """ℓ · other^power, cell by cell. The two have the same origins."""
        return replace(self, y=self.y + power * other.y, size=self.size + power * other.size)

    @abstractmethod
    def log_constants(self) -> Floats:
        """The log of the factor that makes ℓ the probability of a single row's outcome: (cells,)."""

    @abstractmethod
    def log_density(self, eta: Floats) -> Floats:
        """log ℓ(η), as a new array shaped like `eta`."""

    @abstractmethod
    def slope(self, eta: Floats) -> Floats:
        """The score d log ℓ / dη, shaped like `eta`."""

    @abstractmethod
    def derivatives(self, eta: Floats) -> tuple[Floats, Floats]:
        """The slope, and the curvature −d² log ℓ / dη², each shaped like `eta`."""

    @abstractmethod
    def rough_fit(self) -> tuple[Floats, Floats]:
        """A finite estimate of each η from its cell alone, and the information there: (cells,) each."""

    @abstractmethod
    def open_side(self) -> Floats:
        """+1 or −1 where ℓ rises for ever as η goes that way, and 0 where it has a peak: (cells,)."""

    def log_change(self, centre: Floats, step: Floats) -> Floats:
        """log ℓ(centre + step) − log ℓ(centre), for centres (cells, N) and steps (..., cells, N)."""
        logs = self.log_density(centre + step)
        logs -= self.log_density(centre)
        return logs

    def tilted_mode(self, start: Floats, pull: Floats, precision: Floats) -> Floats:
        """The η that maximises log ℓ(η) + pull · d − precision · d² / 2, where d = η − start.

        By Newton's method. All arrays are (cells, N).
        """
        eta = start.copy()
        for _ in range(_MOST_STEPS):
            slope, curvature = self.derivatives(eta)
            gradient = slope + pull - precision * (eta - start)
            step = gradient / (curvature + precision)
            eta += step
            if (step * gradient).max() < _AT_THE_MODE:
                break
        return eta
