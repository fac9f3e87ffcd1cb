"""What the result layer may ask of a posterior, whatever the path and the family."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from quadmix.arrays import Bools, Floats, Ints, Matrix
from quadmix.design.rows import Rows
from quadmix.families.family import Family

# A power of two. Even independent draws, this many, would give a mean to 1/64 of an sd.
BALANCED_DRAWS = 4096
KEPT_DRAWS = 20_000_000  # numbers: draws are kept for their next use up to 160 MB


@dataclass(frozen=True)
class Combinations:
    """m linear combinations of the coefficients, on the scale of the linear predictor."""

    fixed: Floats  # (m, p)
    # For each term, None or (m, levels · size), CSR or dense. Columns past the term's own stand for new
    # levels: each is a fresh draw from the term's distribution, shared by the rows that use it.
    groups: tuple[Matrix | None, ...]
    offset: Floats | None = None  # (m,) a constant added to each
    noise: Floats | None = None  # (m,) independent noise of variance noise · σ² (σ is 1 in a model with none)
    # Where G levels each have a σ, `noise` is (m, G), and the variance is the sum over them.

    def __len__(self) -> int:
        return len(self.fixed)

    def take(self, rows: slice | Matrix) -> "Combinations":
        """Some of the combinations."""
        offset, noise = (None if v is None else v[rows] for v in (self.offset, self.noise))
        groups = tuple(None if group is None else group[rows] for group in self.groups)
        return Combinations(self.fixed[rows], groups, offset, noise)

    def minus(self, other: "Combinations") -> "Combinations":
        """The differences from as many others, which have the same terms. Noise is left out."""
        pairs = zip((self.offset, *self.groups), (other.offset, *other.groups), strict=True)
        offset, *groups = (None if a is None or b is None else a - b for a, b in pairs)
        return Combinations(self.fixed - other.fixed, tuple(groups), offset)


@dataclass(frozen=True)
class Draws:
    """A batch of s joint draws."""

    scales: Floats  # (s, scales)
    fixed: Floats  # (s, p)
    groups: tuple[Floats, ...]  # for each term (s, levels · size)
    roots: tuple[Floats, ...]  # for each term (s, size, size): a new level's effects are root @ N(0, I)
    dispersion: Floats  # (s,) sigma, the shape, or else ones; (s, G) if G levels each have a sigma

    def __len__(self) -> int:
        return len(self.fixed)

    @classmethod
    def joined(cls, batches: list["Draws"]) -> "Draws":
        """All the draws, in one batch."""
        return cls._mapped(np.concatenate, batches)

    def take(self, draws: slice | Ints) -> "Draws":
        """Some of the draws."""
        return self._mapped(lambda parts: parts[0][draws], [self])

    @classmethod
    def _mapped(cls, function: Callable[[Any], Floats], batches: list["Draws"]) -> "Draws":
        scales, fixed, groups, roots, dispersion = zip(
            *(vars(batch).values() for batch in batches), strict=True
        )
        by_term = [tuple(map(function, zip(*parts, strict=True))) for parts in (groups, roots)]
        return cls(function(scales), function(fixed), by_term[0], by_term[1], function(dispersion))


@dataclass(frozen=True)
class Components:
    """The Gaussians of m combinations at a batch of N nodes. Over all batches the weights sum to one."""

    weights: Floats  # (N,)
    mean: Floats  # (N, m)
    variance: Floats  # (N, m)
    skewness: Floats | None = None  # (m,) where sites stand in, the components lean to one side


@dataclass(frozen=True)
class Observed:
    """The rows that were fitted, in the order that they were fitted in."""

    rows: Rows
    family: Family
    # For some of the rows and weights (rows or 1, D, E), those D sums of each row's E linear predictors
    predictors: Callable[[Rows, Floats], Combinations]
    # (2, rows) powers s and t of each row's likelihood ℓ. Its scores left out and left in are then
    # −log E[ℓ^s] and log E[ℓ^t] under the posterior. None stands for s = −1 and t = 1.
    powers: Floats | None = None

    @property
    def sizes(self) -> Floats:
        """(rows,) as the family has them: trials, or variances in units of σ²."""
        return self.family.sizes(self.rows)

    @property
    def y(self) -> Floats:
        assert self.rows.y is not None
        return self.rows.y

    @property
    def exponents(self) -> Floats:
        """(2, rows) the `powers`, written out."""
        return np.broadcast_to([[-1.0], [1.0]], (2, len(self.rows))) if self.powers is None else self.powers

    @property
    def copies(self) -> Floats:
        """(rows,) how many observations each row stands for."""
        return np.ones(len(self.rows)) if self.rows.frequencies is None else self.rows.frequencies


class Scores(NamedTuple):
    """The log predictive density of each row or block of rows."""

    left_out: Floats  # given all the others
    left_in: Floats  # given all, itself too
    unreliable: Bools  # leaving it out moves the scales beyond what the nodes cover


class Posterior(Protocol):
    """Coefficients are ordered fixed first, then term by term. Scales are ordered term by term (the sds,
    then the correlations (0,1), (0,2), (1,2), (0,3), ...), with sigma last. `Fixed` scales are included.
    A moment that does not exist is infinite. Each method works in bounded memory for any m.
    """

    @property
    def method(self) -> str: ...

    @property
    def error(self) -> float:
        """The estimated numerical error of any mean or sd, in posterior sds."""

    @property
    def tol(self) -> float:
        """The error that was asked for."""

    @property
    def log_evidence(self) -> float:
        """The log marginal likelihood, log p(y). A flat prior counts as the density 1."""

    def coefficient_moments(self) -> tuple[Floats, Floats]:
        """The posterior mean and sd of every coefficient: (coefficients,) each."""

    def scale_moments(self) -> tuple[Floats, Floats]:
        """The posterior mean and sd of every scale: (scales,) each."""

    def scale_nodes(self) -> tuple[Floats, Floats]:
        """The (N,) weights of the nodes and (N, scales) their scales, to be reweighted for another prior."""

    def fixed_covariance(self, rows: Floats) -> Floats:
        """R cov(b) Rᵀ (m, m), for `rows` R (m, p) on the fixed effects b. A new fit has cov(b) at hand."""

    def scale_quantiles(self, probabilities: Floats, enough: float = 0.0) -> Floats:
        """The marginal posterior quantiles of every scale: (scales, probabilities).

        A caller that shows few digits says what error in sds is `enough`.
        """

    def moments(self, combinations: Combinations) -> tuple[Floats, Floats]:
        """The posterior mean and sd of each combination: (m,) each."""

    def covariance(self, combinations: Combinations) -> Floats:
        """The posterior covariance of the combinations: (m, m)."""

    def quantiles(self, combinations: Combinations, probabilities: Floats) -> Floats:
        """The marginal posterior quantiles of each combination: (m, probabilities)."""

    def components(self, combinations: Combinations) -> Iterator[Components]:
        """The mixture itself, for any other expectation. The caller keeps m to a few thousand."""

    def draws(self, count: int, rng: np.random.Generator) -> Iterator[Draws]:
        """Independent draws, in batches."""

    def balanced_draws(self) -> Iterator[Draws]:
        """`BALANCED_DRAWS` stratified, antithetic draws for nonlinear summaries; the same on every call."""

    def leave_out(self, observed: Observed, blocks: Ints | None = None) -> Scores:
        """Cross-validate one copy of each row, or the blocks that `blocks` (rows,) numbers from 0."""

    def left_out_means(self, observed: Observed) -> Floats:
        """(2, rows) each row's expected outcome without one copy of it, and with it. It has one predictor."""
