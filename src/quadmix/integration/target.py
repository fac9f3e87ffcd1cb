"""What the rules ask of a density, and what they give back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from quadmix.arrays import Bools, Floats, Ints, systematic_sample

# No coordinate goes further than this from its start: exp(2 · 50) is still far from overflow.
REACH = 50.0
STANDARD_ERRORS = 2.5  # that a sampling error is stated at


class Values(NamedTuple):
    """A target at N points. The last four describe the line through each along the inner axis."""

    log_density: Floats  # (N,) with the inner axis roughly integrated out
    rounding: Floats  # (N,) what floating point may have cost, in posterior sds
    centre: Floats  # (N,) the line's highest mode
    width: Floats  # (N,)
    rival: Floats  # (N, 3) another mode's place and width, and its log mass against the highest
    state: Floats  # (N, any) whatever `Target.line` needs

    @classmethod
    def without_lines(cls, log_density: Floats, rounding: Floats) -> "Values":
        size = len(log_density)
        return cls(log_density, rounding, np.zeros(size), np.ones(size), *np.zeros((2, size, 0)))

    @classmethod
    def join(cls, parts: Sequence["Values"]) -> "Values":
        return parts[0] if len(parts) == 1 else cls(*map(np.concatenate, zip(*parts, strict=True)))


def cost_of_rounding(rounding: Floats) -> Floats:
    """A node whose means are off by r sds adds r to the error of a mean, and r² to that of a variance."""
    capped = rounding.clip(max=1e3)
    cost: Floats = np.maximum(capped, capped**2)
    return cost


@dataclass(frozen=True)
class Quantities:
    """The functions whose moments must be right: one for each coordinate, the inner one last.

    Quantity j is exp(φ) or tanh(φ), where φ is `Target.links`, plus the inner coordinate if `scaled`.
    """

    positive: Bools
    scaled: Bools
    orders: Ints  # how many of its mean and variance are finite
    # Sets of coordinates which, raised alike, multiply all their quantities by one factor.
    together: tuple[Ints, ...] = ()

    def values(self, links: Floats) -> Floats:
        return np.where(self.positive, np.exp(links), np.tanh(links))


class Target(Protocol):
    """An unnormalised density of d outer coordinates, which are costly, and perhaps a cheap inner one."""

    @property
    def start(self) -> Floats:
        """(d,) a plausible point."""

    @property
    def other_starts(self) -> list[Floats]:
        """Points near modes that scans along the axes could miss."""

    @property
    def has_inner(self) -> bool: ...

    @property
    def quantities(self) -> Quantities: ...

    @property
    def cost(self) -> float:
        """Roughly the nanoseconds that `evaluate` takes for each point."""

    @property
    def sketch_cost(self) -> float: ...

    def links(self, points: Floats) -> Floats:
        """(N, quantities)."""

    def sketch(self, points: Floats) -> Floats:
        """(N,) a smooth approximation of the log density, good enough to find the modes."""

    def evaluate(self, points: Floats) -> Values: ...

    def line(self, state: Floats, inner: Floats) -> Floats:
        """(N, I) the log density at inner coordinates (N, I)."""

    def localised(self, point: Floats, precision: Floats, tol: float) -> "Local | None":
        """A far cheaper target that is within `tol` of this one around a mode, if there is one."""


class Local(NamedTuple):
    target: Target
    error: float  # in posterior sds
    # (N, F) at points (N, d): polynomials in the costly coordinates. Nodes that give these their means serve
    # the coefficients too, and nodes at which they are equal share the costly work.
    features: Callable[[Floats], Floats]


def bounds(target: Target) -> tuple[Floats, Floats]:
    """The least and the greatest value of each coordinate: (d,) each."""
    return target.start - REACH, target.start + REACH


def sketch_pays(target: Target, tol: float) -> bool:
    """Whether to integrate the sketch and correct it. A regression cannot serve a `tol` under 0.01."""
    return len(target.start) > 1 and target.cost > 3 * target.sketch_cost and tol >= 0.01


def budget(target: Target) -> int:
    """The most points that are worth evaluating: about 40 seconds' work, within the rules' bounds."""
    return int(np.clip(4e10 / (target.cost + 8e4), 4096 if target.cost < 2e7 else 2048, 300_000))


@dataclass(frozen=True)
class Nodes:
    """N outer nodes with I inner nodes each. With no inner axis, I is 1 and `inner` is 0."""

    points: Floats  # (N, d)
    centre: Floats  # (N,) of each line
    inner: Floats  # (N, I)
    weights: Floats  # (N, I)

    def __len__(self) -> int:
        return len(self.points)

    def take(self, rows: slice | Ints) -> "Nodes":
        return Nodes(self.points[rows], self.centre[rows], self.inner[rows], self.weights[rows])

    @classmethod
    def without_lines(cls, points: Floats, weights: Floats) -> "Nodes":
        return cls(points, np.zeros(len(points)), np.zeros((len(points), 1)), weights[:, None])


class Moments(NamedTuple):
    """The quantities' moments, and what each node adds to them."""

    mean: Floats  # (quantities,)
    sd: Floats
    tests: Floats  # (N, tests) weighted sums of these are the errors of the mass, means and sds
    influence: Floats  # (N,) the node's weight times one plus its largest squared distance in sds


def moments(target: Target, nodes: Nodes) -> Moments:
    """Means and sds of the quantities, summed about their means so that narrow ones lose no digits."""
    quantities = target.quantities
    weights = nodes.weights.sum(axis=1)
    means = quantities.values(target.links(nodes.points))
    variances = np.zeros_like(means)
    if target.has_inner:
        along = nodes.weights / np.maximum(weights, 1e-300)[:, None]
        factor = np.exp(nodes.inner)
        middle = (along * factor).sum(axis=1)[:, None]
        spread = (along * (factor - middle) ** 2).sum(axis=1)[:, None]
        variances = means**2 * spread * quantities.scaled
        means = means * np.where(quantities.scaled, middle, 1.0)
    mean = weights @ means
    sd = np.sqrt(weights @ ((means - mean) ** 2 + variances))
    has_mean, has_sd = quantities.orders >= 1, quantities.orders >= 2
    unit = np.maximum(np.where(has_sd, sd, np.abs(mean)), 1e-150)
    first = (means - mean) / unit * has_mean
    second = (first**2 + variances / unit**2) * has_sd
    tests = np.column_stack([np.ones(len(weights)), first, (second - has_sd) / 2])
    influence = weights * (1 + np.maximum(second, np.abs(first)).max(axis=1, initial=0.0))
    return Moments(np.where(has_mean, mean, np.inf), np.where(has_sd, sd, np.inf), tests, influence)


def sample_by_influence(
    weights: Floats, found: Moments, count: int, offset: float = 0.5
) -> tuple[Ints, Floats]:
    """A `systematic_sample` of up to `count` of the nodes that have these `weights` (N,), and its weights."""
    chosen, copies = np.unique(systematic_sample(found.influence, count, offset), return_counts=True)
    kept = copies * weights[chosen] / found.influence[chosen]
    return chosen, kept / kept.sum()


class Rule(Protocol):
    """An integration rule that has been fitted to a target."""

    @property
    def nodes(self) -> Nodes:
        """The nodes that matter, with weights that sum to one."""

    @property
    def every_node(self) -> Nodes:
        """All that the scales' own moments rest on. They may be far more."""

    @property
    def mean(self) -> Floats: ...

    @property
    def sd(self) -> Floats: ...

    @property
    def log_integral(self) -> float: ...

    @property
    def error(self) -> float:
        """Of the rule itself, in sds."""

    @property
    def rounding(self) -> float:
        """The target's rounding error, averaged over the nodes."""

    def quantiles(self, target: Target, probabilities: Floats, tol: float) -> tuple[Floats, float]:
        """(quantities, probabilities) on the scale of the links, and their estimated error in sds."""

    def far_nodes(self, target: Target) -> tuple[Nodes, float]:
        """Nodes that reach much further into the tails, and the mass that they may still leave out."""

    def draw(self, target: Target, count: int, rng: np.random.Generator) -> Nodes:
        """Independent draws from the continuous density, with one inner node each."""
