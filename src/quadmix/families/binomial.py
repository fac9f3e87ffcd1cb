"""Yes or no, or a count of successes: y ~ Binomial(trials, μ(η)). A row's size is its trials."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from quadmix.arrays import Floats, Ints
from quadmix.errors import DataError, FormulaError, QuadmixError, refuse_values
from quadmix.families.family import (
    SEVERAL_CATEGORIES,
    OutcomeColumn,
    Wording,
)
from quadmix.families.likelihood import Likelihood, one_sided
from quadmix.families.links import Logit, ProbabilityLink, Probit
from quadmix.families.trials import Trials, log_arrangements
from quadmix.families.whole_numbers import not_counts
from quadmix.wording import listing, shown

_UNDERFLOW = 37.0  # Φ(−x) leaves the range of a float soon after
_LOG_ROOT_TWO_PI = float(np.log(2 * np.pi) / 2)


class _Successes(Likelihood):
    """ℓ(η) = μ^y (1 − μ)^(size − y)."""

    def log_constants(self) -> Floats:
        """The logs of the binomial coefficients."""
        return log_arrangements(np.array([self.y, self.size - self.y]), self.size)

    def limits(self) -> tuple[Ints, Floats, Floats]:
        return one_sided(np.where(self.y == 0, -1.0, self.y == self.size))

    @property
    def _share(self) -> Floats:
        """The share of successes, with half a success and half a failure added to keep it off 0 and 1."""
        return (self.y + 0.5) / (self.size + 1)


class LogitLikelihood(_Successes):
    """log ℓ = y η − size · log(1 + exp η)."""

    bounded_slope = True

    def log_density(self, eta: Floats) -> Floats:
        logs = np.abs(eta)
        np.exp(np.negative(logs, out=logs), out=logs)
        logs += 1
        np.log(logs, out=logs)
        scratch = np.maximum(eta, 0.0)
        logs += scratch
        logs *= -self.size[:, None]
        logs += np.multiply(eta, self.y[:, None], out=scratch)
        return logs

    def slope(self, eta: Floats) -> Floats:
        slope: Floats = self.y[:, None] - self.size[:, None] * scipy.special.expit(eta)
        return slope

    def derivatives(self, eta: Floats) -> tuple[Floats, Floats]:
        chance = scipy.special.expit(eta)
        expected = self.size[:, None] * chance
        return self.y[:, None] - expected, expected * (1 - chance)

    def rough_fit(self) -> tuple[Floats, Floats]:
        share = self._share[:, None]
        information = self.size[:, None] * share * (1 - share)
        return information, information * np.log(share / (1 - share))


class ProbitLikelihood(_Successes):
    """log ℓ = y log Φ(η) + (size − y) log Φ(−η)."""

    smoothness = 0.5  # measured: tilted means and sds are then good to 6e-4 sds, about as the logit's are

    def log_density(self, eta: Floats) -> Floats:
        unlikely, likely = self._by_side(eta)
        distance = np.abs(eta)
        tail = scipy.special.ndtr(-distance)  # one call gives both probabilities
        logs: Floats = likely * np.log1p(-tail) + unlikely * _log_tail(distance, tail)
        return logs

    def derivatives(self, eta: Floats) -> tuple[Floats, Floats]:
        """With the inverse Mills ratio r = φ(x) / Φ(x), log Φ has the slope r and the curvature r (r + x)."""
        unlikely, likely = self._by_side(eta)
        distance = np.abs(eta)
        density = np.exp(-distance * distance / 2 - _LOG_ROOT_TWO_PI)
        steep = np.sqrt(2 / np.pi) / scipy.special.erfcx(distance / np.sqrt(2))  # r(−distance)
        gentle = density / (1 - density / steep)  # r(distance)
        outward = likely * gentle - unlikely * steep
        # r (r − x) lies between 2/π and 1, but cancels far out.
        bend = np.clip(steep * (steep - distance), 2 / np.pi, 1.0)
        return np.where(eta > 0, outward, -outward), likely * gentle * (gentle + distance) + unlikely * bend

    def rough_fit(self) -> tuple[Floats, Floats]:
        share = self._share[:, None]
        eta = scipy.special.ndtri(share)
        information = self.size[:, None] * np.exp(-eta * eta - 2 * _LOG_ROOT_TWO_PI) / (share * (1 - share))
        return information, information * eta

    def _by_side(self, eta: Floats) -> tuple[Floats, Floats]:
        """The counts of the answer that η makes the less likely, and of the other, shaped like `eta`."""
        y, size = self.y[:, None], self.size[:, None]
        unlikely = y + (eta > 0) * (size - 2 * y)
        return unlikely, size - unlikely


def _log_tail(distance: Floats, tail: Floats) -> Floats:
    """log Φ(−distance), from `tail` = Φ(−distance) where that has not underflowed."""
    logs = np.log(np.maximum(tail, np.finfo(float).tiny))
    if (far := distance > _UNDERFLOW).any():
        logs[far] = scipy.special.log_ndtr(-distance[far])
    return logs


class _Form(NamedTuple):
    link: ProbabilityLink
    likelihood: Callable[[Floats, Floats], Likelihood]
    model: str
    units: str


_FORMS = {
    "logit": _Form(Logit(), LogitLikelihood, "logistic", "log odds"),
    "probit": _Form(Probit(), ProbitLikelihood, "probit", "probits"),
}


def check_link(link: object, model: str) -> None:
    """Refuse a link that is not one for a probability."""
    if not (isinstance(link, str) and link in _FORMS):
        raise QuadmixError(f"The link of {model} model is 'logit' or 'probit', not {shown(link)}.")


@dataclass(frozen=True)
class Binomial(Trials):
    """A yes/no outcome, or a count of successes out of `trials`.

    Parameters
    ----------
    link : {"logit", "probit"}
        The chance of a success is the logistic function of the linear predictor, or the standard normal
        distribution function.

    Examples
    --------
    >>> import quadmix as qm
    >>> data = {"yes": [3, 9, 14], "no": [17, 11, 6], "dose": [0, 1, 2]}
    >>> fit = qm.fit("cbind(yes, no) ~ dose", data, family=qm.Binomial(link="probit"))
    >>> round(float(fit.mean["dose"]), 1)
    0.8
    """

    link: str = "logit"

    name = "binomial"
    _hard_data = "Separation, or few yes or no answers,"

    def __post_init__(self) -> None:
        check_link(self.link, "a binomial")

    @property
    def link_function(self) -> ProbabilityLink:
        return _FORMS[self.link].link

    @property
    def wording(self) -> Wording:
        return Wording(
            model=_FORMS[self.link].model,
            description=f"binomial, {self.link} link",
            without_sigma="a binomial model",
            units=_FORMS[self.link].units,
            expected="probability",
            observed="successes",
            separation="separate yes from no",
        )

    def check_arguments(self, given: Collection[str], columns: int) -> None:
        if refused := [role for role in ("weights", "se") if role in given]:
            raise DataError(
                f"{refused[0]} cannot be used with family='binomial'. Give the number of trials as trials=, "
                "counts of identical rows as frequencies=, or survey weights as survey_weights=."
            )
        if columns > 2:
            raise FormulaError(
                "A binomial outcome must have two counts, as in cbind(successes, failures). For more, use "
                "family='categorical'."
            )
        if "trials" in given and columns > 1:
            raise FormulaError("cbind(yes, no) already gives the number of trials. Leave out trials=.")

    def check_labels(self, text: str, name: str, levels: pd.Index) -> None:
        raise DataError(
            f"The outcome {shown(name)} holds the labels {listing(levels, 4)}. Say which is a success, "
            f"as in I({text} == {shown(levels[-1])}) ~ ..., or code it as 0 and 1."
            + (f" {SEVERAL_CATEGORIES}" if len(levels) > 2 else "")
        )

    def read(self, columns: Sequence[OutcomeColumn], trials: Floats | None) -> dict[str, Floats]:
        if len(columns) > 1:
            for text, _, values in columns:
                remedy = "cbind() takes whole counts of successes and failures."
                refuse_values(not_counts(values), values, shown(text), remedy)
            yes, no = (np.rint(column.values) for column in columns)
            return {"y": yes, "trials": yes + no}
        y, name = columns[0].values, f"The outcome {shown(columns[0].name)}"
        if trials is None:
            remedy = (
                "A binomial outcome is 0 or 1. For counts of successes, give trials= or write cbind(yes, no)."
            )
            refuse_values((y != 0) & (y != 1), y, name, remedy)
            return {"y": y, "trials": np.ones(len(y))}
        remedy = "It must count the successes, from 0 to the trials; multiply a proportion by its trials."
        refuse_values(not_counts(y) | (np.rint(y) > trials), y, name, remedy)
        return {"y": np.rint(y), "trials": trials}

    def likelihood(self, y: Floats, size: Floats) -> Likelihood:
        return _FORMS[self.link].likelihood(y, size)

    def check_variation(self, outcome: str, cells: Likelihood) -> None:
        if not cells.y.any() or np.array_equal(cells.y, cells.size):
            raise DataError(
                f"The outcome {outcome!r} is {'yes' if cells.y.any() else 'no'} in every row used, so "
                "there is nothing to explain. Check the outcome's coding and any filter on the rows."
            )

    def prior_scale(self, cells: Likelihood, offset: Floats | None) -> tuple[float, float]:
        """Even odds, give or take one logit: a probability has no units for a prior to follow."""
        return 0.0, self.link_function.unit

    def draw(self, mean: Floats, size: Floats, dispersion: Floats, rng: np.random.Generator) -> Floats:
        return rng.binomial(size.astype(np.int64)[:, None], mean).astype(float)

    def latent_variance(self, y: float, size: float, dispersion: Floats) -> Floats | float:
        return self.link_function.latent_variance
