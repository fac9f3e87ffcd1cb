"""The priors and the structures, to and from a saved document."""

from typing import Any

import numpy as np

from quadmix.design.expansion import Expansion
from quadmix.design.rows import Term
from quadmix.errors import PriorError
from quadmix.families.family import Family
from quadmix.priors import distributions
from quadmix.priors.from_scipy import ScipyPrior
from quadmix.priors.names import sigma_names
from quadmix.priors.resolve import ModelPriors
from quadmix.priors.structures.autoregression import Autoregression
from quadmix.priors.structures.intrinsic import Precision
from quadmix.priors.structures.on_levels import StructuredPrior
from quadmix.saved.values import Document, agree

# By stored name: the class and its parameters.
_DISTRIBUTIONS: dict[str, tuple[type, tuple[str, ...]]] = {
    "normal": (distributions.Normal, ("mean", "sd")),
    "flat": (distributions.Flat, ()),
    "half-normal": (distributions.HalfNormal, ("scale",)),
    "half-student-t": (distributions.HalfStudentT, ("df", "scale")),
    "half-cauchy": (distributions.HalfCauchy, ("scale",)),
    "exponential": (distributions.Exponential, ("rate",)),
    "log-normal": (distributions.LogNormal, ("mu", "sigma")),
    "fixed": (distributions.Fixed, ("value",)),
    "lkj": (distributions.LKJ, ("eta",)),
    "beta": (distributions.Beta, ("a", "b", "low", "high")),
}


def write_structure(description: str, prior: StructuredPrior) -> Document:
    if isinstance(prior, Autoregression):
        if prior.hidden is not None:
            return {**write_structure(description, prior.hidden), "kind": "bym2"}
        return {"description": description, "kind": "ar1", "parents": prior.parents, "lags": prior.lags}
    if not isinstance(prior, Precision):
        return {"description": description, "kind": "covariance root", "root": prior}
    return {
        "description": description,
        "kind": "sparse precision",
        "precision": prior.matrix,
        "constraints": prior.constraints,
        "variances": prior.variances,
        "log_determinant": float(prior.log_determinant),
    }


def read_structures(
    stored: list[Document], terms: tuple[Term, ...]
) -> tuple[dict[str, str], tuple[StructuredPrior | None, ...]]:
    """The structures' descriptions by name, and each term's prior under its structure."""
    pairs = [(term, one["structure"]) for term, one in zip(terms, stored, strict=True)]
    descriptions = {term.names[0]: structure["description"] for term, structure in pairs if structure}
    return descriptions, tuple(structure and _read_structure(structure, term) for term, structure in pairs)


def _read_structure(stored: Document, term: Term) -> StructuredPrior:
    if stored["kind"] == "covariance root":
        agree("levels", len(term.levels), len(root := stored["root"]))
        return np.asarray(root)
    if stored["kind"] == "ar1":
        agree("levels", len(term.levels), len(parents := stored["parents"]), len(lags := stored["lags"]))
        distinct = np.unique(parents[parents != np.arange(len(parents))])
        if (
            len(distinct) < len(parents)
            or distinct[0] != -1
            or distinct[-1] >= len(parents)
            or lags.min() < 0
        ):
            raise ValueError("the times of an AR1 structure are in no order")
        return Autoregression(parents, lags)
    if stored["kind"] not in ("sparse precision", "bym2"):
        raise ValueError(f"a structure is of the unknown kind {stored['kind']!r:.40}")
    agree("levels", len(term.levels), *stored["precision"].shape, stored["constraints"].shape[0])
    agree("constraints", stored["constraints"].shape[1], len(stored["variances"]))
    precision = Precision(
        *(stored[key] for key in ("precision", "constraints", "variances", "log_determinant"))
    )
    return Autoregression.around(precision) if stored["kind"] == "bym2" else precision


def write_priors(priors: ModelPriors) -> Document:
    return {
        "coefficients": [*map(_prior, priors.coefficients)],
        "mixing": priors.mixing,
        "group_means": priors.mean_terms,
        "sds": [[*map(_prior, own)] for own in priors.sds],
        "correlations": [*map(_prior, priors.cors)],
        "rhos": [_prior(priors.rhos.get(term)) for term in range(len(priors.sds))],
        "sigma": _prior(priors.sigma),
        "sigmas": [*map(_prior, priors.sigmas.values())],
        "base_sigma": priors.base,
        "shape": _prior(priors.shape),
        "defaults": sorted(priors.defaults),
    }


def read_priors(stored: Document, expansion: Expansion, family: Family) -> ModelPriors:
    fixed = len(expansion.prior_names) + len(stored["group_means"])
    agree("fixed effects", fixed, len(stored["coefficients"]), *stored["mixing"].shape)
    for term, sds, correlations in zip(
        expansion.scale_terms, stored["sds"], stored["correlations"], strict=True
    ):
        agree("sds", term.size, len(sds))
        agree("correlations", term.size > 1, correlations is not None)
    rhos = {term: _read_prior(own) for term, own in enumerate(stored.get("rhos", ())) if own is not None}
    agree(
        "rhos", tuple(rhos), tuple(n for n, t in enumerate(expansion.scale_terms) if t.least_rho is not None)
    )
    sigmas = dict(zip(sigma_names(family), map(_read_prior, stored.get("sigmas", ())), strict=True))
    if not 0 <= (base := stored.get("base_sigma", 0)) < max(len(sigmas), 1):
        raise ValueError("its sigmas are measured against one that it lacks")
    return ModelPriors(
        coefficients=tuple(map(_read_prior, stored["coefficients"])),
        mean_terms=tuple(stored["group_means"]),
        mixing=stored["mixing"],
        sds=tuple(tuple(map(_read_prior, own)) for own in stored["sds"]),
        cors=tuple(map(_read_prior, stored["correlations"])),
        sigma=_read_prior(stored["sigma"]),
        defaults=frozenset(stored["defaults"]),
        shape=_read_prior(stored.get("shape")),
        rhos=rhos,
        sigmas=sigmas,
        base=base,
    )


def _prior(prior: object) -> Document | None:
    if prior is None:
        return None
    if isinstance(prior, ScipyPrior) and prior.custom is None:
        keywords = dict(prior.keywords)
        return {
            "distribution": "scipy",
            "name": prior.name,
            "arguments": prior.arguments,
            "keywords": keywords,
        }
    for name, (kind, parameters) in _DISTRIBUTIONS.items():
        if type(prior) is kind:
            return {"distribution": name, **{key: getattr(prior, key) for key in parameters}}
    raise PriorError(
        f"The prior {prior!r} is a class of your own or a random variable, and a saved fit holds no code. "
        "Use a frozen distribution that scipy.stats provides, or store the fit with pickle."
    )


def _read_prior(stored: Document | None) -> Any:
    if stored is None:
        return None
    if stored["distribution"] == "scipy":
        return ScipyPrior(stored["name"], tuple(stored["arguments"]), tuple(stored["keywords"].items()))
    kind, parameters = _DISTRIBUTIONS[stored["distribution"]]
    return kind(*(stored[key] for key in parameters))
