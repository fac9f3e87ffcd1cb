"""The interface of a family: everything that the rest of the package may ask about a kind of outcome.

Each row has an outcome y, a linear predictor η, and a known *size* on which the outcome's distribution also
depends: its trials, or its relative variance. The family's own scale, sigma or a shape, is its *dispersion*.
Arrays of draws are (rows, draws), and what belongs to a row is a column (rows, 1) beside them. An outcome of
K categories has E linear predictors a row, and then arrays are (rows, E, draws) and (rows, K, draws).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal, NamedTuple, Protocol, Self, TypeAlias

import numpy as np
import pandas as pd

from quadmix.arrays import Bools, Floats, Ints
from quadmix.families.likelihood import Likelihood
from quadmix.families.links import Link

SEVERAL_CATEGORIES = "Use family='ordinal' for categories with an order, and family='categorical' without."
# For some rows, draws (rows, s) of their expected outcomes, and (s,) the dispersion in each.
MeanDraws: TypeAlias = Callable[[Ints], tuple[Floats, Floats]]


class Observations(Protocol):
    """The numbers that go with each row, (rows,) each, or None where they were not given."""

    def __len__(self) -> int: ...

    @property
    def y(self) -> Floats | None: ...

    @property
    def closed(self) -> Floats | None: ...

    @property
    def sigma_level(self) -> Floats | None: ...

    @property
    def weights(self) -> Floats | None: ...

    @property
    def se(self) -> Floats | None: ...

    @property
    def trials(self) -> Floats | None: ...


def open_categories(closed: Floats, count: int) -> Bools:
    """(K, rows) which categories can be chosen. Bit k of a row's `closed` is set where category k cannot."""
    found: Bools = (closed.astype(np.int64) >> np.arange(count)[:, None]) & 1 == 0
    return found


class OutcomeColumn(NamedTuple):
    """The left side of a formula, or one argument of its cbind()."""

    text: str  # as written
    name: str  # without backticks
    values: Floats


class Fitted(NamedTuple):
    """The rows, and the posterior of their cells at a central value of the scales."""

    y: Floats  # (rows,)
    copies: Floats  # (rows,)
    cell: Ints  # (rows,)
    cells: Likelihood
    slope: Floats  # (cells,) the posterior mean of the likelihood's
    leverage: Floats  # (cells,) the share of the predictor's precision that comes from the cell


class Wording(NamedTuple):
    """What summaries, tables, plots and messages say of a family."""

    model: str  # "Bayesian ... regression"
    description: str  # the summary's line "Family"
    without_sigma: str  # "... has no sigma"
    units: str = ""  # of the coefficients, where they are not the outcome's
    expected: str | None = None  # the scale of an expected outcome; None for the formula's left side
    observed: str | None = None  # that of a new outcome
    separation: str = ""  # what a column does that leaves a flat prior improper: "x can ..."
    error: str = "The posterior is approximate; estimated error"


@dataclass(frozen=True)
class Family(ABC):
    """A distribution for the outcome, with its link.

    Its fields are the user's options, and all that a saved fit holds of it. The other members are not public.
    """

    name: ClassVar[str]
    discrete: ClassVar[bool] = True  # whether `log_density` is the log of a probability
    # Whether one row a level leaves a group's sd to the prior, even with no sigma to be confused with.
    hides_row_effects: ClassVar[bool] = False
    has_shape: ClassVar[bool] = False  # an unknown dispersion of that name
    # What differs between a row's linear predictors, if the outcome has categories.
    by_category: ClassVar[Literal["intercept", "everything"] | None] = None

    @property
    @abstractmethod
    def link_function(self) -> Link:
        """The link."""

    @property
    @abstractmethod
    def wording(self) -> Wording:
        """Its words."""

    # Reading the outcome

    @abstractmethod
    def check_arguments(self, given: Collection[str], columns: int) -> None:
        """Refuse those of weights, se and trials that do not apply, and a cbind() of `columns` > 1."""

    def check_labels(self, text: str, name: str, levels: pd.Index) -> None:
        """Refuse an outcome of text labels, where there is more to say than that it holds no numbers."""
        return

    def check_ordered(self, name: str) -> None:
        """Warn, if an ordered categorical of numbers is probably meant for another family."""
        return

    @property
    def categories(self) -> pd.Index | None:
        """The outcome's labels, once `with_categories` has given them."""
        return None

    def with_categories(self, name: str, observed: pd.Index, declared: pd.Index | None) -> Self:
        """The family of an outcome whose rows have the `observed` labels, of those `declared`, if any are."""
        return self

    def knowing(self, categories: pd.Index) -> Self:
        """The same, unchecked and with no warning."""
        return self

    @property
    def conditions(self) -> Mapping[str, str]:
        """For the categories that cannot be chosen everywhere, the column that says where each can."""
        return {}

    @property
    def sigma_factor(self) -> str | None:
        """The column whose levels each have a sigma, if there is one."""
        return None

    @property
    def sigma_levels(self) -> pd.Index | None:
        """Its levels, once `with_sigma_levels` has given them."""
        return None

    def with_sigma_levels(self, levels: pd.Index) -> Self:
        """The family of rows that have these levels of `sigma_factor`."""
        return self

    @property
    def shares_scales(self) -> bool:
        """Whether a term has the same sds for all of a row's linear predictors."""
        return True

    @abstractmethod
    def read(self, columns: Sequence[OutcomeColumn], trials: Floats | None) -> dict[str, Floats]:
        """The checked outcome as "y", and "trials" if the family has them."""

    def sizes(self, rows: Observations) -> Floats:
        """Each row's size: (rows,). With `sigma_levels`, sizes and dispersions have those as a last axis."""
        return np.ones(len(rows))

    def per_unit(self, rows: Observations, offset: Floats | None) -> tuple[Floats, Floats]:
        """The outcome for each trial or unit of exposure (columns, rows), and the units of each row (rows,).

        A row's score is about its units times its residual. Survey weights are scaled by that.
        """
        assert rows.y is not None
        return rows.y[None] / self.sizes(rows), self.sizes(rows)

    # Fitting

    def has_sigma(self, given: Collection[str]) -> bool:
        """Whether the model has a residual sd, when the arguments `given` are in use."""
        return False

    @abstractmethod
    def default_tol(self, scales: int) -> float:
        """The error to aim for, in posterior sds, with so many free scale parameters."""

    @property
    def non_conjugate(self) -> "NonConjugate | None":
        """Itself, if Gaussian sites must stand in for its likelihood; None if the fit is exact."""
        return None

    def accuracy_advice(self, error: float) -> str:
        """What to do about a numerical error above `tol`."""
        return "Tighter priors on the scales, centred predictors or fewer terms usually help."

    # Results

    @abstractmethod
    def log_density(self, y: Floats, eta: Floats, size: Floats, dispersion: Floats) -> Floats:
        """log p(y | η) with all constants: (rows, draws), from y and size (rows,) and dispersion (draws,)."""

    @abstractmethod
    def draw(self, mean: Floats, size: Floats, dispersion: Floats, rng: np.random.Generator) -> Floats:
        """New outcomes, from their expected values μ, in that shape. For categories, a count of each."""

    @abstractmethod
    def residual_variance(self, mean: Floats, variance: Floats, size: float, dispersion: Floats) -> Floats:
        """E Var(y | μ) of one trial or row, over rows whose μ has this mean and variance: (draws,) each.

        `size` is the rows' mean size.
        """

    @abstractmethod
    def latent_variance(self, y: float, size: float, dispersion: Floats) -> Floats | float:
        """The residual variance on the scale of η, at the rows' mean outcome and size: (draws,)."""


class NonConjugate(Family):
    """A family whose likelihood is not Gaussian in η, so that Gaussian sites stand in for it."""

    _hard_data: ClassVar[str]  # the kind of data on which the sites do poorly
    _USUAL_ERROR = 0.05  # in posterior sds: what the sites reach on all but sparse data

    @property
    def non_conjugate(self) -> "NonConjugate":
        return self

    def default_tol(self, scales: int) -> float:
        return self._USUAL_ERROR

    def accuracy_advice(self, error: float) -> str:
        if error < self._USUAL_ERROR:
            return f"The {self.name} posterior is approximate, and a smaller tol cannot refine that part."
        return f"{self._hard_data} make the approximation poor; tighter priors help."

    @abstractmethod
    def likelihood(self, y: Floats, size: Floats) -> Likelihood:
        """The likelihood of rows or cells, from their outcomes and sizes (rows,)."""

    def draw_total(self, mean: Floats, count: Floats, dispersion: Floats, rng: np.random.Generator) -> Floats:
        """The sum of `count` (rows,) new outcomes of size 1, each with the expected value `mean`."""
        return self.draw(mean, count, dispersion, rng)

    def likelihood_of(self, rows: Observations) -> Likelihood:
        """The likelihood of each row."""
        assert rows.y is not None
        return self.likelihood(rows.y, self.sizes(rows))

    def kept_apart(self, rows: Observations) -> Floats | None:
        """(rows,) what rows must share to be one cell, besides their predictors."""
        return None

    @abstractmethod
    def check_variation(self, outcome: str, cells: Likelihood) -> None:
        """Refuse cells that cannot be fitted, as when all are at the same end of the outcome's range."""

    @abstractmethod
    def prior_scale(self, cells: Likelihood, offset: Floats | None) -> tuple[float, float]:
        """A centre and a spread for η less the offset, which default priors take as the outcome's.

        `offset` (cells,) is measured from the cells' origins.
        """

    def intercept_priors(self, cells: Likelihood) -> tuple[Floats, float] | None:
        """The means and the sd of the default priors of several intercepts or thresholds."""
        return None

    def rough_shape(self, cells: Likelihood) -> tuple[float, float] | None:
        """A value of the shape to start from, and the mean of its default prior."""
        return None

    def check_fit(self, outcome: str, fitted: Callable[[], Fitted]) -> None:
        """Warn if the rows plainly contradict the family."""
        return

    @abstractmethod
    def predictive(
        self, mean: Floats, sd: Floats, size: Floats, draws: MeanDraws, probabilities: Floats
    ) -> Floats:
        """The mean, sd and quantiles of new outcomes: (rows, 2 + probabilities).

        `mean` and `sd` (rows,) are the posterior's of μ.
        """

    def log_density(self, y: Floats, eta: Floats, size: Floats, dispersion: Floats) -> Floats:
        rows = self.likelihood(y, size).at(dispersion)
        return rows.log_density(eta) + rows.log_constants()[:, None] + rows.shape_constants()
