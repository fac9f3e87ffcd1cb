"""A prior for every parameter of a model: the user's where one is given, and else the default."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from quadmix.arrays import Floats
from quadmix.design.expansion import INTERCEPT, Expansion
from quadmix.errors import PriorError
from quadmix.priors.defaults import CORRELATION, Defaults
from quadmix.priors.distributions import (
    LKJ,
    Beta,
    CentredNormal,
    CoefficientPrior,
    Exponential,
    Normal,
    RhoPrior,
    ScalePrior,
)
from quadmix.priors.given import Priors
from quadmix.priors.matched import (
    matched_coefficients,
    matched_correlations,
    matched_means,
    matched_rhos,
    matched_sds,
    matched_sigmas,
    threshold_count,
)
from quadmix.priors.names import SHAPE, SIGMA, cor_names, rho_names, sd_names, with_means

_NONE_GIVEN = Priors()


@dataclass(frozen=True)
class ModelPriors:
    """A prior for every parameter of one model."""

    coefficients: tuple[CoefficientPrior, ...]  # for `Expansion.prior_names`, then for each of `mean_terms`
    mean_terms: tuple[int, ...]  # the terms that have a group mean
    mixing: Floats  # square, of determinant 1: prior j applies to (mixing @ b)[j]
    sds: tuple[tuple[ScalePrior, ...], ...]  # for each of `Expansion.scale_terms`, for each effect
    cors: tuple[LKJ | None, ...]  # for each term
    sigma: ScalePrior | None
    defaults: frozenset[str]  # the names of the parameters that took a default
    shape: ScalePrior | None = None
    rhos: Mapping[int, RhoPrior] = field(default_factory=dict)  # for the terms whose structures have one
    # Where each level of a factor has a sigma: all of them, by name. The one numbered `base` is `sigma`, the
    # unit in which the solver measures the others.
    sigmas: Mapping[str, ScalePrior] = field(default_factory=dict)
    base: int = 0

    @property
    def dispersion(self) -> ScalePrior | None:
        """The prior of the family's own scale, which comes after those of the terms."""
        return self.sigma or self.shape

    @property
    def other_sigmas(self) -> dict[int, ScalePrior]:
        """Those of `sigmas` but the base, by level."""
        return {level: prior for level, prior in enumerate(self.sigmas.values()) if level != self.base}


def resolve(
    user: Priors | None,
    expansion: Expansion,
    default: Defaults,
    *,
    has_sigma: bool,
    without_sigma: str = "this model",
    group_means: Mapping[str, CoefficientPrior] | None = None,
    sigma_counts: Mapping[str, float] | None = None,
) -> ModelPriors:
    """Every parameter's prior. Raises `PriorError` for a key that names nothing.

    `sigma_counts` has the rows of each sigma by its name, if a factor's levels each have one.
    """
    user = _NONE_GIVEN if user is None else user
    if not isinstance(user, Priors):
        raise PriorError(f"priors cannot be {user!r:.80}. Use Priors(intercept=, fixed=, sd=, cor=, sigma=).")
    has_shape, terms = default.shape_mean is not None, expansion.scale_terms
    for slot, present in ((SIGMA, has_sigma), (SHAPE, has_shape), ("thresholds", threshold_count(expansion))):
        if getattr(user, slot) is not None and not present:
            model = without_sigma if slot == SIGMA else "this family"
            raise PriorError(f"A prior is given for {slot}, but {model} has no {slot}. Leave {slot}= out.")
    defaulted: list[str] = []

    means = matched_means(group_means, terms)
    names = with_means(expansion.prior_names, terms, means)
    given = matched_coefficients(user, expansion, names, list(means.values()), default.moments)
    defaulted += [name for j, name in enumerate(names) if j not in given]
    coefficients = [given.get(j) or _default_coefficient(default, expansion, j) for j in range(len(names))]

    given_sds, given_cors = matched_sds(user, terms), matched_correlations(user, terms)
    sds, cors = [], []
    for index, term in enumerate(terms):
        source = expansion.source(index)
        sds.append(tuple(given_sds.get((index, e)) or default.sd(source, term, e) for e in range(term.size)))
        defaulted += [name for e, name in enumerate(sd_names(term)) if (index, e) not in given_sds]
        cors.append(given_cors.get(index, CORRELATION) if term.size > 1 else None)
        defaulted += () if index in given_cors else cor_names(term)
    rhos = matched_rhos(user, terms)
    for index, term in enumerate(terms):
        if term.least_rho is not None and index not in rhos:
            rhos[index] = Beta(1, 1, term.least_rho)
            defaulted += rho_names(term)
    counts = sigma_counts or dict.fromkeys([SIGMA] * has_sigma, 0.0)
    given_sigmas = matched_sigmas(user, [*counts])
    sigmas = {name: given_sigmas.get(name) or default.sigma() for name in counts}
    base = max(counts, key=counts.__getitem__, default=None)  # the best known makes the simplest ratios
    defaulted += [name for name in counts if name not in given_sigmas]
    defaulted += [SHAPE] * (has_shape and user.shape is None)

    return ModelPriors(
        coefficients=tuple(Normal(c.mean, c.sd) if isinstance(c, CentredNormal) else c for c in coefficients),
        mean_terms=tuple(means),
        mixing=_mixing(coefficients, names),
        sds=tuple(sds),
        cors=tuple(cors),
        sigma=None if base is None else sigmas[base],
        defaults=frozenset(defaulted),
        shape=None if default.shape_mean is None else user.shape or Exponential(1 / default.shape_mean),
        rhos=dict(sorted(rhos.items())),
        sigmas=sigmas if sigma_counts else {},
        base=0 if base is None else [*counts].index(base),
    )


def priors_in_force(priors: ModelPriors, expansion: Expansion) -> Priors:
    """What `fit.priors` shows. `resolve` turns it back into the same priors, whatever the rows."""
    terms = expansion.scale_terms
    names = with_means(expansion.prior_names, terms, priors.mean_terms)
    fixed = dict(zip(names, priors.coefficients, strict=True))
    for j in np.flatnonzero(np.count_nonzero(priors.mixing, axis=1) > 1):
        prior, row = priors.coefficients[j], priors.mixing[j]
        assert isinstance(prior, Normal)
        at = tuple((names[k], float(row[k])) for k in np.flatnonzero(row) if k != j)
        fixed[names[j]] = CentredNormal(prior.mean, prior.sd, at)
    sds = {
        name: sd
        for term, own in zip(terms, priors.sds, strict=True)
        for name, sd in zip(sd_names(term) if term.suffix else term.names, own, strict=True)
    }
    cors = {n: cor for t, cor in zip(terms, priors.cors, strict=True) if cor for n in cor_names(t)}
    thresholds = {name: fixed.pop(name) for name in names[: threshold_count(expansion)]}
    return Priors(
        intercept=fixed.pop(INTERCEPT, None),
        fixed=fixed or None,
        sd=sds or None,
        cor=cors or None,
        rho={rho_names(terms[index])[0]: prior for index, prior in priors.rhos.items()} or None,
        sigma=priors.sigmas or priors.sigma,
        shape=priors.shape,
        thresholds=thresholds or None,
    )


def _default_coefficient(default: Defaults, expansion: Expansion, j: int) -> Normal:
    column, names = expansion.prior_columns[j], expansion.siblings(j)
    if default.intercepts is not None and expansion.columns[column] == INTERCEPT:
        return default.intercept(j, names, -1.0 if threshold_count(expansion) else 1.0)
    return default.coefficient(column, names)


def _mixing(coefficients: list[CoefficientPrior], names: tuple[str, ...]) -> Floats:
    """No row leans on itself through others, which keeps the determinant at 1."""
    mixing = np.eye(len(names))
    centred = {j: prior for j, prior in enumerate(coefficients) if isinstance(prior, CentredNormal)}
    columns = {name: k for k, name in enumerate(names)}

    def foreign(j: int, name: str) -> PriorError:
        return PriorError(
            f"The prior for {names[j]!r} comes from another fit, where it holds at the mean of "
            f"{name!r}, which is no other predictor here. Give a Normal(mean, sd), or leave it out."
        )

    for j, prior in centred.items():
        for name, value in prior.at:
            if columns.get(name, j) == j:
                raise foreign(j, name)
            mixing[j, columns[name]] = value
    left = np.array(list(centred), dtype=np.intp)
    while len(left) > 1:
        leans = np.count_nonzero(mixing[np.ix_(left, left)], axis=1) > 1
        if leans.all():
            raise foreign(left[0], next(names[k] for k in left[1:] if mixing[left[0], k]))
        left = left[leans]
    return mixing
