"""A cheap density that stands in for a target's, and what integrating it instead costs in accuracy."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from quadmix.arrays import Floats, reweighted
from quadmix.integration.density_regression import Regression
from quadmix.integration.target import STANDARD_ERRORS, Nodes, Quantities, Target, Values, moments

# Nodes that were placed for one density still serve another if the log of the ratio has an sd under this.
SERVICEABLE = 0.35


@dataclass(frozen=True)
class StandIn:
    """A `Target` with another's coordinates and quantities, and no inner axis."""

    target: Target
    log_density: Callable[[Floats], Floats]
    cost: float

    has_inner = False

    @property
    def start(self) -> Floats:
        return self.target.start

    @property
    def other_starts(self) -> list[Floats]:
        return self.target.other_starts

    @property
    def quantities(self) -> Quantities:
        return self.target.quantities

    @property
    def sketch_cost(self) -> float:
        return self.cost

    def links(self, points: Floats) -> Floats:
        return self.target.links(points)

    def sketch(self, points: Floats) -> Floats:
        return self.log_density(points)

    def evaluate(self, points: Floats) -> Values:
        return Values.without_lines(self.log_density(points), np.zeros(len(points)))

    def line(self, state: Floats, inner: Floats) -> Floats:
        return np.zeros(inner.shape)

    def localised(self, point: Floats, precision: Floats, tol: float) -> None:
        return None

    def plus(self, regression: Regression) -> "StandIn":
        """With the regression added to its log density."""
        return StandIn(self.target, lambda points: self.log_density(points) + regression(points), self.cost)


def regression_error(target: Target, sample: Nodes, regression: Regression) -> float:
    """The error, in sds, of integrating a regression in place of the log density that it was fitted to.

    With r the residual, the mean of a centred h moves by E[(1 − exp(−r)) h]. That is estimated on the
    `sample` of the fit, which is weighted for the density itself. Its standard error comes from the left-out
    residuals.
    """
    weights, tests = sample.weights[:, 0], moments(target, sample).tests[:, 1:]

    def terms(residuals: Floats) -> Floats:
        # Beyond a residual of −2 a single point says little of how much mass the regression invents there.
        missed = -np.expm1(-(residuals - weights @ residuals).clip(min=-2.0))
        weighted: Floats = (weights * missed)[:, None] * tests
        return weighted

    bias, variance = terms(regression.residuals).sum(axis=0), (terms(regression.left_out) ** 2).sum(axis=0)
    return float(np.sqrt(bias**2 + STANDARD_ERRORS**2 * variance).max())


def corrected_weights(weights: Floats, log_ratios: Floats) -> tuple[Floats, float]:
    """The nodes' weights under the true density, and the sd of the log of its ratio to the stand-in."""
    spread = float(np.sqrt(weights @ (log_ratios - weights @ log_ratios) ** 2))
    return reweighted(weights, log_ratios), spread
