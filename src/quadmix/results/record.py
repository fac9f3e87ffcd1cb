"""Everything that a fit holds."""

from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import numpy as np
import pandas as pd

from quadmix.arrays import Ints
from quadmix.design.coding.encoder import Encoder
from quadmix.design.expansion import Expansion, expansion_of
from quadmix.design.frames.held_columns import Held
from quadmix.design.matrices import MatrixEncoder
from quadmix.design.response import RowReport
from quadmix.design.rows import Rows, Term
from quadmix.families.family import Family
from quadmix.fitting.problem import Refinements
from quadmix.population.survey_weights import Weighting
from quadmix.posterior.interface import Posterior
from quadmix.priors.defaults import DataMoments
from quadmix.priors.names import effect_names, scale_names, with_means
from quadmix.priors.resolve import ModelPriors
from quadmix.priors.structures.on_levels import StructuredPrior
from quadmix.solvers.reduction.equivalent_rows import EquivalentRows


@dataclass(frozen=True)
class Record:
    """A fitted model as plain data: what `Fit` reads."""

    encoder: Encoder | MatrixEncoder
    rows: Rows | None  # on Dask, the distinct rows with their frequencies, or None if there are `statistics`
    index: pd.Index | None  # the label of each of `rows` in the user's frame; None on Dask
    report: RowReport
    moments: DataMoments
    priors: ModelPriors
    structures: dict[str, str]  # a description, by the term's name
    family: Family
    posterior: Posterior
    binary_outcome: bool
    structured_priors: tuple[StructuredPrior | None, ...]  # for each term
    refinements: Refinements
    statistics: EquivalentRows | None  # in place of `rows`
    weighting: Weighting | None = None  # if survey weights were given
    columns: Held | None = (
        None  # of the right side, in `rows`; None on Dask, for matrices, or from an old file
    )
    warnings: tuple[str, ...] | None = None  # those given while fitting; None from an old file

    @property
    def terms(self) -> tuple[Term, ...]:
        """The formula's. Those that have effects or scales are the `expansion`'s."""
        return self.encoder.terms

    @cached_property
    def expansion(self) -> Expansion:
        return expansion_of(self.family, self.encoder.fixed_names, self.terms)

    @property
    def outcome(self) -> str:
        """The left side of the formula."""
        encoder = self.encoder
        return (encoder.outcome_column or encoder.outcome) if isinstance(encoder, Encoder) else "y"

    @property
    def sources(self) -> dict[str, str | None]:
        """Those of weights, frequencies, se and trials that were given, each with its column if any."""
        if isinstance(self.encoder, Encoder):
            return self.encoder.response.sources
        return {role: None for role in ("weights", "se") if getattr(self.rows, role) is not None}

    @property
    def is_weighted(self) -> bool:
        """Whether unequal survey weights have raised the rows' likelihoods to powers."""
        return self.rows is not None and self.rows.survey_weights is not None

    @property
    def factors(self) -> list[str]:
        """The grouping factors. A smooth has none."""
        return list(dict.fromkeys(term.factor for term in self.terms if term.kind != "smooth"))

    @cached_property
    def fixed_names(self) -> tuple[str, ...]:
        """The fixed effects, then the group means."""
        return with_means(self.expansion.fixed_names, self.terms, self.priors.mean_terms)

    @cached_property
    def scale_names(self) -> tuple[str, ...]:
        terms, priors = self.expansion.scale_terms, self.priors
        return scale_names(terms, priors.sigma is not None, self.family.has_shape, [*priors.sigmas])

    @cached_property
    def starts(self) -> Ints:
        """Where each of the expansion's terms starts among the coefficients, and last their number."""
        sizes = (len(term.levels) * term.size for term in self.expansion.terms)
        return np.cumsum([len(self.fixed_names), *sizes])

    @cached_property
    def names(self) -> pd.Index:
        """Every parameter: the coefficients, then the scales."""
        effects = chain.from_iterable(map(effect_names, self.expansion.terms))
        return pd.Index([*self.fixed_names, *effects, *self.scale_names])
