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
from typing import ClassVar, NamedTuple, Self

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

    def at(self, shape: Floats | None) -> Self:
        """The likelihoods at N values (N,) of the family's shape, if it has one."""
        return self

    def at_nodes(self, nodes: slice | Ints) -> Self:
        """At some of those values."""
        return self

    def pairs(self, cells: Ints, nodes: Ints) -> Self:
        """Some pairs of a cell and a node, as that many cells at a single node."""
        return self.take(cells)

    def merged(self, codes: Ints, copies: Floats | float) -> Self:
        """The product of the likelihoods that share each code, each to the power `copies`."""
        sums = np.array([totals(codes, copies * counts) for counts in np.atleast_2d(self.y)])
        y = sums if self.y.ndim > 1 else sums[0]
        return replace(self, y=y, size=totals(codes, copies * self.size))

    def times(self, other: Self, power: Floats | int) -> Self:
        """ℓ · other^power, cell by cell. The two have the same origins."""
        return replace(self, y=self.y + power * other.y, size=self.size + power * other.size)

    @abstractmethod
    def log_constants(self) -> Floats:
        """The log of the factor that makes ℓ the probability of a single row's outcome: (cells,)."""

    def shape_constants(self) -> Floats:
        """What the shape adds to `log_constants`: (cells, N). It depends on a row through `y` alone."""
        return np.zeros((len(self), 1))

    def distinct_outcomes(self) -> tuple[Self, Ints]:
        """One row for each value of the `shape_constants`, and which of those each row has."""
        return self.take(slice(1)), np.zeros(len(self), np.intp)

    @abstractmethod
    def log_density(self, eta: Floats) -> Floats:
        """log ℓ(η), as a new array shaped like `eta`."""

    def slope(self, eta: Floats) -> Floats:
        """The score d log ℓ / dη, shaped like `eta`. Override it if it is much cheaper alone."""
        return self.derivatives(eta)[0]

    @abstractmethod
    def derivatives(self, eta: Floats) -> tuple[Floats, Floats]:
        """The slope, and the curvature −d² log ℓ / dη², each shaped like `eta`."""

    @abstractmethod
    def rough_fit(self) -> tuple[Floats, Floats]:
        """A Gaussian that is roughly each likelihood, as its precision and its precision times its mean.

        They are shaped as a curvature and a slope are, with N = 1.
        """

    @abstractmethod
    def limits(self) -> tuple[Ints, Floats, Floats]:
        """The directions along which no likelihood ever falls, as conditions on the family's E predictors.

        Returns each condition's cell (m,), its weights on the predictors (m, E), and (m,) a side: that sum
        of the predictors may only rise (+1), only fall (−1), or not change (0).
        """

    @property
    def loadings(self) -> Floats:
        """(cells or 1, D, E) the likelihood's D predictors, as sums of the family's E linear predictors."""
        return np.ones((1, 1, 1))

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
            eta += self._shortened(step)
            if (step * gradient).max() < _AT_THE_MODE:
                break
        return eta

    def _shortened(self, step: Floats) -> Floats:
        """As much of Newton's step as is safe."""
        return step


def one_sided(side: Floats) -> tuple[Ints, Floats, Floats]:
    """The `limits` of cells with one predictor, whose likelihoods rise for ever toward `side` (cells,)."""
    return np.arange(len(side)), np.ones((len(side), 1)), side


class Ridges(NamedTuple):
    """R sums of a cell's D predictors, `shared[r] − own`, along which its log likelihood bends."""

    shared: Floats  # (R, D)
    own: Floats | None  # (D, cells); None for zeros

    def of(self, predictors: Floats) -> Floats:
        """The sums (R, cells, any), from the predictors (D, cells, any), or (cells, any) if there is one."""
        if predictors.ndim == 2:
            return predictors[None]
        sums: Floats = np.tensordot(self.shared, predictors, 1)
        if self.own is not None:
            sums -= np.einsum("dc,dcs->cs", self.own, predictors)
        return sums

    def variances(self, covariance: Floats) -> Floats:
        """Those of the sums (R, cells, N), from the predictors' covariance (D, D, cells, N)."""
        half = np.array([self.of(column) for column in covariance])
        variances: Floats = np.einsum("rd,drcn->rcn", self.shared, half)
        if self.own is not None:
            variances -= np.einsum("dc,drcn->rcn", self.own, half)
        return variances

    def transposed(self, values: Floats) -> Floats:
        """The transpose of `of`."""
        if len(values) == 1:
            return np.asarray(values[0])
        pulls: Floats = np.tensordot(self.shared.T, values, 1)
        if self.own is not None:
            pulls -= self.own[:, :, None] * values.sum(axis=0)
        return pulls


ITSELF = Ridges(np.ones((1, 1)), None)  # of a cell with one predictor


class JointLikelihood(Likelihood):
    """The likelihoods of cells that have several predictors."""

    @abstractmethod
    def ridges(self, eta: Floats) -> Ridges:
        """Near predictors (D, cells), the third derivative of log ℓ is a sum of cubes along these."""

    @abstractmethod
    def reach(self, mean: Floats, root: Floats) -> Floats:
        """How wide marginals are, in units of the distance over which log ℓ is nearly quadratic: (cells, N).

        `mean` is (D, cells, N), and `root` (D, D, cells, N) a root of the covariance.
        """

    def log_change(self, centre: Floats, step: Floats) -> Floats:
        """For centres (D, cells, N) and steps (D, points, cells, N)."""
        logs = self.log_density(centre[:, None] + step)
        logs -= self.log_density(centre)
        return logs

    def weighted_slope(self, centre: Floats, step: Floats, weights: Floats) -> Floats:
        """The sum over the points of the slope at centre + step times `weights` (points, cells, N)."""
        sums: Floats = np.einsum("dpcn,pcn->dcn", self.slope(centre[:, None] + step), weights)
        return sums

    def inside(self, mean: Floats, sd: Floats) -> Floats:
        """Predictors near the marginals' means (D, cells, N) at which the likelihood is not zero."""
        return mean

    def _around(self, eta: Floats) -> tuple[Floats, Floats]:
        """The `rough_fit` that has the slope and curvature of log ℓ at predictors (D, cells, 1)."""
        slope, curvature = self.derivatives(eta)
        return curvature, slope + (curvature * eta).sum(axis=1)
