"""Bayesian multilevel regression and poststratification by exact integration and quadrature."""

from quadmix import datasets, plot
from quadmix.design.inspection import Design, design_matrices
from quadmix.errors import (
    AccuracyWarning,
    DataError,
    DataWarning,
    FormulaError,
    PriorError,
    QuadmixError,
    QuadmixWarning,
)
from quadmix.families.binomial import Binomial
from quadmix.families.choices.categorical import Categorical
from quadmix.families.choices.ordinal import Ordinal
from quadmix.families.counts.negative_binomial import NegativeBinomial
from quadmix.families.counts.poisson import Poisson
from quadmix.families.gaussian import Gaussian
from quadmix.geography.adjacency import neighbours
from quadmix.model import fit, fit_matrices
from quadmix.population.common_levels import match_levels
from quadmix.population.direct_estimates import direct
from quadmix.population.raking import rake
from quadmix.priors.distributions import (
    LKJ,
    Beta,
    Exponential,
    Fixed,
    Flat,
    HalfCauchy,
    HalfNormal,
    HalfStudentT,
    LogNormal,
    Normal,
)
from quadmix.priors.given import Priors
from quadmix.priors.structures.kinds import AR1, BYM2, ICAR, Covariance, Penalty, RandomWalk
from quadmix.results.diagnostics.compare import compare
from quadmix.results.fit import Fit
from quadmix.results.known_totals.calibrated import Calibrated
from quadmix.results.known_totals.extension import Census
from quadmix.saved.loading import load

__all__ = [
    "AR1",
    "BYM2",
    "ICAR",
    "LKJ",
    "AccuracyWarning",
    "Beta",
    "Binomial",
    "Calibrated",
    "Categorical",
    "Census",
    "Covariance",
    "DataError",
    "DataWarning",
    "Design",
    "Exponential",
    "Fit",
    "Fixed",
    "Flat",
    "FormulaError",
    "Gaussian",
    "HalfCauchy",
    "HalfNormal",
    "HalfStudentT",
    "LogNormal",
    "NegativeBinomial",
    "Normal",
    "Ordinal",
    "Penalty",
    "Poisson",
    "PriorError",
    "Priors",
    "QuadmixError",
    "QuadmixWarning",
    "RandomWalk",
    "compare",
    "datasets",
    "design_matrices",
    "direct",
    "fit",
    "fit_matrices",
    "load",
    "match_levels",
    "neighbours",
    "plot",
    "rake",
]
