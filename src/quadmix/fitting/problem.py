"""What every family does first: choose a path, and the coordinates of the scales."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from quadmix.arrays import Floats
from quadmix.design.expansion import Expansion, expansion_of
from quadmix.design.origins.products import Origins
from quadmix.design.rows import Term
from quadmix.families.family import Family
from quadmix.integration.choice import grid_suits
from quadmix.linalg.stacks import EPS
from quadmix.posterior.mixture import Mixture
from quadmix.priors.defaults import DataMoments
from quadmix.priors.distributions import support
from quadmix.priors.given import Priors
from quadmix.priors.names import scale_names, sigma_names
from quadmix.priors.resolve import ModelPriors
from quadmix.priors.structures.autoregression import Autoregression
from quadmix.priors.structures.intrinsic import Precision
from quadmix.priors.structures.on_levels import StructuredPrior
from quadmix.solvers.layout import Layout
from quadmix.solvers.paths import Path, TermShape, choose_path
from quadmix.solvers.reduction.equivalent_rows import EquivalentRows
from quadmix.solvers.reduction.statistics import Recipe
from quadmix.solvers.scales.centred_slopes import FarSlopes
from quadmix.solvers.scales.natural_scales import NaturalScales
from quadmix.solvers.scales.numbering import free_count
from quadmix.solvers.scales.scale_space import ScaleSpace, can_be_relative
from quadmix.solvers.sparse.lead_prior import SparseStructure
from quadmix.solvers.tails import Tails

# A structure of up to this many levels keeps a basis, in which `find_tails` can count its rank.
_SMALL_STRUCTURE = 20


@dataclass(frozen=True)
class Refinements:
    """What a fit found that it needed for accuracy, so that its solver can be built again with no search."""

    frame: Floats | None = None  # (p + 1, p + 1) where the fixed columns needed more than centring
    square_root: bool = False  # see `Recipe`
    # Under expectation propagation: the scales at which the sites were fitted in turn; None if not known.
    refits: tuple[NaturalScales, ...] | None = None
    by_level: bool = False  # see `level_correction`
    anchors: NaturalScales | None = None  # see `SiteRegression`


class Start(NamedTuple):
    """Rough values, from which the search for the scales' mode starts."""

    noise: float  # the sd of a typical row's, on the scale of the linear predictor
    dispersion: float


class Solution(NamedTuple):
    posterior: Mixture
    moments: DataMoments
    priors: ModelPriors
    binary_outcome: bool
    refinements: Refinements
    collinear: tuple[int, ...]  # the columns that a warning has named
    statistics: EquivalentRows | None = None  # where the rows are not kept


@dataclass(frozen=True, kw_only=True)
class Problem:
    """A model and the user's options, without the rows."""

    outcome: str
    fixed_names: tuple[str, ...]
    terms: tuple[Term, ...]
    indexed: tuple[bool, ...]  # whether each row belongs to one level of the term
    structures: tuple[StructuredPrior | None, ...]  # for each term
    rows: int
    family: Family
    has_sigma: bool
    priors: Priors | None
    group_means: Mapping[str, Any] | None = None
    method: str
    tol: float | None
    origins: Origins = field(default_factory=Origins)
    respondents: float | None = None  # the rows or trials, where survey weights hide them from the statistics
    known_path: Path | None = None  # in place of a choice

    @cached_property
    def expansion(self) -> Expansion:
        return expansion_of(self.family, self.fixed_names, self.terms)

    @cached_property
    def mean_terms(self) -> tuple[int, ...]:
        given = self.group_means if isinstance(self.group_means, Mapping) else {}
        return tuple(number for number, term in enumerate(self.terms) if term.names[0] in given)

    @cached_property
    def shapes(self) -> tuple[TermShape, ...]:
        shapes = []
        for term, indexed, prior in zip(self.terms, self.indexed, self.structures, strict=True):
            few = indexed or term.kind == "members"  # levels in a row
            rho, hidden = isinstance(prior, Autoregression), 0
            if isinstance(prior, Autoregression):
                rank, is_sparse, hidden = len(prior) + prior.hidden_count, True, prior.hidden_count
            elif isinstance(prior, Precision):
                rank, is_sparse = prior.rank, few and len(prior) > _SMALL_STRUCTURE
            else:
                rank = len(term.levels) * term.size if prior is None else prior.shape[1]
                is_sparse = few and prior is None
            shapes.append(
                TermShape(
                    name=term.names[0],
                    factor=term.factor,
                    levels=len(term.levels),
                    size=term.size,
                    rank=rank,
                    diagonal=indexed and prior is None,
                    sparse=is_sparse,
                    rho=rho,
                    hidden=hidden,
                    kind=term.kind,
                )
            )
        return tuple(shapes)

    @cached_property
    def precisions(self) -> tuple[SparseStructure | None, ...]:
        """For each term, its structure if the path takes that as a sparse precision."""
        return tuple(
            prior
            if isinstance(prior, SparseStructure) and self.path.sparse and term in self.path.lead
            else None
            for term, prior in enumerate(self.structures)
        )

    @cached_property
    def bases(self) -> tuple[Floats | None, ...]:
        """For each term, its structure if the path takes that as a basis."""
        return tuple(
            None
            if precision is not None or isinstance(prior, Autoregression)
            else prior.root()
            if isinstance(prior, Precision)
            else prior
            for prior, precision in zip(self.structures, self.precisions, strict=True)
        )

    @property
    def sigma_count(self) -> int:
        """How many levels have a sigma of their own; 0 if the rows share one."""
        return len(sigma_names(self.family))

    @cached_property
    def path(self) -> Path:
        fixed = len(self.fixed_names) + len(self.mean_terms)
        return self.known_path or choose_path(
            self.shapes,
            self.rows,
            fixed,
            self.method,
            reweighted=self.family.non_conjugate is not None,
            sigmas=self.sigma_count,
        )

    def recipe(self, centre: Floats) -> Recipe:
        """For the first pass over the rows."""
        return Recipe(self.shapes, self.path, centre, sigmas=self.sigma_count)

    def layout(self, frame: Floats, rotation: Floats | None = None) -> Layout:
        """That of the formula's own coefficients."""
        owners = tuple(range(len(self.terms)))
        return Layout(self.shapes, self.path, self.bases, rotation, frame, self.mean_terms, owners)

    @property
    def basis_rounding(self) -> float:
        """The error, in posterior sds, of bases that were made from sparse precisions."""
        pairs = zip(self.structures, self.bases, strict=True)
        return sum(
            prior.rounding for prior, basis in pairs if isinstance(prior, Precision) and basis is not None
        )

    def lost_digits(self, mean: Floats, sd: Floats) -> float:
        """The error, in posterior sds, of having stored products of predictors far from zero."""
        if (margins := self.origins.margins) is None:
            return 0.0
        growth = margins.growth[self.expansion.fixed_columns]
        own = slice(len(growth))
        sizes = np.abs(mean[own]) / np.where(sd[own] > 0, sd[own], np.inf)
        return EPS * float((growth * (1 + sizes)).max())

    @property
    def scale_names(self) -> tuple[str, ...]:
        terms, family = self.expansion.scale_terms, self.family
        return scale_names(terms, self.has_sigma, family.has_shape, sigma_names(family))

    def tolerance(self, priors: ModelPriors) -> float:
        return self.tol or self.family.default_tol(free_count(priors))

    def by_scale_term(self, moments: DataMoments) -> DataMoments:
        """The moments, with those of the effects' columns listed for each term that has scales."""
        sources = [*map(self.expansion.source, range(len(self.expansion.scale_terms)))]
        fields = ("effect_mean", "effect_sd", "effect_rms")
        copied: dict[str, Any] = {f: tuple(getattr(moments, f)[term] for term in sources) for f in fields}
        return replace(moments, **copied)

    def space(
        self, priors: ModelPriors, moments: DataMoments, layout: Layout, tails: Tails, start: Start
    ) -> ScaleSpace:
        """The coordinates of the scales."""
        guesses, moments = [], self.by_scale_term(moments)
        for number, term in enumerate(self.expansion.scale_terms):
            sd, rms = moments.effect_sd[number], moments.effect_rms[number]
            sizes = np.where(sd > 0, sd, np.where(rms > 0, rms, 1.0))
            if term.kind == "group" and not self.indexed[self.expansion.source(number)]:
                sizes *= len(term.levels) ** 0.5
            guesses += [*(start.noise / 2 / sizes), *[0.0] * (term.scale_count - term.size)]
        guesses += [start.dispersion] * (len(priors.sigmas) or priors.dispersion is not None)
        relative = can_be_relative(priors) and grid_suits(free_count(priors) - 1, self.tolerance(priors))
        # Without an inner axis to cut along, an sd under a `Centring` has no quantiles to six digits.
        far_slopes = self._far_slopes(priors, moments) if relative or self.tolerance(priors) >= 1e-3 else ()
        order = tuple(dict.fromkeys(layout.owners[term] for term in (*layout.path.lead, *layout.path.rest)))
        return ScaleSpace(
            priors,
            order=order,
            relative=relative,
            guesses=np.array(guesses),
            far_slopes=far_slopes,
            orders=tails.orders,
            owners=layout.owners,
        )

    def _far_slopes(self, priors: ModelPriors, moments: DataMoments) -> tuple[FarSlopes, ...]:
        found, terms = [], self.expansion.scale_terms
        for first, term in enumerate(terms):
            if term.effects[:1] != ("1",):
                continue
            far = [
                number
                for number, other in enumerate(terms)
                if (other.factor, other.suffix) == (term.factor, term.suffix)
                and self.structures[self.expansion.source(number)] is None
                and (np.abs(moments.effect_mean[number]) > moments.effect_sd[number] / 2)[
                    number == first :
                ].any()
            ]
            own = tuple(dict.fromkeys([first, *far]))
            if far and all(support(prior) == (0, np.inf) for number in own for prior in priors.sds[number]):
                found.append(FarSlopes(own, tuple(moments.effect_mean[number] for number in own)))
        return tuple(found)
