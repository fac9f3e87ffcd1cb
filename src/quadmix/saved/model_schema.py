"""The model and its data, to and from a saved document. Each `read_` function follows its writer.

What a fit resolved is stored as it was resolved, so that a change of defaults or codings leaves it alone.
Every key is spelt out here, so that renaming a field elsewhere cannot change the format.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from quadmix.design.coding.contrasts import Coding, Part
from quadmix.design.coding.encoder import Encoder, Grouping
from quadmix.design.expansion import Expansion
from quadmix.design.fixed_columns import Block, Columns
from quadmix.design.matrices import MatrixEncoder
from quadmix.design.response import Response, RowReport
from quadmix.design.rows import VECTORS, Indexed, Rows, Term
from quadmix.errors import DataError, PriorError
from quadmix.families.by_name import options_of, with_options
from quadmix.families.family import Family
from quadmix.formula.special.member_terms import membership_of
from quadmix.formula.special.smooth_terms import smooth_of
from quadmix.population.survey_weights import Weighting
from quadmix.priors import distributions
from quadmix.priors.defaults import DataMoments
from quadmix.priors.from_scipy import ScipyPrior
from quadmix.priors.names import sigma_names
from quadmix.priors.resolve import ModelPriors
from quadmix.priors.structures.autoregression import Autoregression
from quadmix.priors.structures.intrinsic import Precision
from quadmix.priors.structures.on_levels import StructuredPrior
from quadmix.results.record import Record
from quadmix.saved.values import Document
from quadmix.solvers.reduction.equivalent_rows import EquivalentRows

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


def agree(what: str, *sizes: object) -> None:
    """A checksum shows that a file is as it was written, not that its parts belong together."""
    if len(set(sizes)) > 1:
        raise ValueError(f"its parts disagree on the number of {what}")


def write_model(record: Record) -> Document:
    """All of the document but the posterior."""
    encoder, family, weighting = record.encoder, record.family, record.weighting
    return {
        "family": {
            "name": family.name,
            "options": options_of(family),
            "categories": family.categories,
            "sigma_levels": family.sigma_levels,
        },
        "formula": _formula(encoder) if isinstance(encoder, Encoder) else None,
        "matrix_labels": None if isinstance(encoder, Encoder) else encoder.labels,
        "fixed_names": encoder.fixed_names,
        "terms": [
            {
                "factor": term.factor,
                "effects": term.effects,
                "levels": term.levels,
                "kind": term.kind,
                "structure": None if root is None else _structure(record.structures[term.names[0]], root),
            }
            for term, root in zip(record.terms, record.structured_priors, strict=True)
        ],
        "priors": _priors(record.priors),
        "rows": None if record.rows is None else _rows(record.rows, record.index),
        "statistics": None if record.statistics is None else _statistics(record.statistics),
        "summaries": _summaries(record.report, record.moments, record.binary_outcome),
        "survey_weights": weighting and {"column": weighting.column, "p_value": weighting.p_value},
    }


def read_weighting(document: Document) -> Weighting | None:
    stored = document.get("survey_weights")
    return None if stored is None else Weighting(stored["column"], stored["p_value"])


def read_family(stored: Document, file: str) -> Family:
    if (family := with_options(stored["name"], stored["options"])) is None:
        raise DataError(f"{file} has the family {stored!r:.80}, which this quadmix lacks. Upgrade quadmix.")
    categories, levels = stored.get("categories"), stored.get("sigma_levels")
    agree("sigmas", levels is None, family.sigma_factor is None)
    family = family if levels is None else family.with_sigma_levels(levels)
    agree("lists of categories", categories is None, family.by_category is None)
    return family if categories is None else family.knowing(categories)


def _formula(encoder: Encoder) -> Document:
    return {
        "text": encoder.formula,
        "left_side": encoder.outcome,
        "outcomes": encoder.response.outcomes,
        "sources": encoder.response.sources,
        "offsets": encoder.offsets,
        "fixed": _products(encoder.fixed),
        "groups": [
            {
                "variables": grouping.sources,
                "names": grouping.effects.names,
                "effects": _products(grouping.effects),
                "column": grouping.column,
                "closed": grouping.closed,
                "membership": grouping.membership and grouping.membership.call,
                "smooth": grouping.smooth and grouping.smooth.call,
            }
            for grouping in encoder.groupings
        ],
        "kinds": encoder.kinds,
        "levels": encoder.levels,
        "combinations": [{"variables": variables, "codes": codes} for variables, codes in encoder.cells],
        "transforms": encoder.states,
        "functions": encoder.functions,
    }


def read_coding(
    document: Document, family: Family, context: Mapping[str, Callable[..., Any]]
) -> Encoder | MatrixEncoder:
    """The coding of new data, with those functions of `context` that the formula calls."""
    names, stored = tuple(document["fixed_names"]), document["formula"]
    terms = tuple(
        Term(own["factor"], tuple(own["effects"]), own["levels"], kind=own.get("kind", "group"))
        for own in document["terms"]
    )
    if stored is None:
        return MatrixEncoder(names, terms, dict(document["matrix_labels"]))
    agree("group terms", len(terms), len(stored["groups"]))
    return Encoder(
        formula=stored["text"],
        outcome=stored["left_side"],
        response=Response(tuple(stored["outcomes"]), family, stored["sources"]),
        fixed=_read_products(names, stored["fixed"]),
        offsets=tuple(stored["offsets"]),
        terms=terms,
        groupings=tuple(
            Grouping(
                tuple(own["variables"]),
                _read_products(own["names"], own["effects"]),
                own["column"],
                own["closed"],
                own.get("membership") and membership_of(own["membership"]),
                own.get("smooth") and smooth_of(own["smooth"]),
            )
            for own in stored["groups"]
        ),
        kinds=stored["kinds"],
        levels=stored["levels"],
        cells=tuple((tuple(own["variables"]), own["codes"]) for own in stored["combinations"]),
        states=stored["transforms"],
        functions=tuple(stored["functions"]),
        context={name: context[name] for name in stored["functions"] if callable(context.get(name))},
    )


def _products(coding: Coding) -> list[list[Document]]:
    return [
        [{"variable": part.variable, "width": part.width, "contrasts": part.table} for part in term]
        for term in coding.terms
    ]


def _read_products(names: Any, stored: list[list[Document]]) -> Coding:
    terms = tuple(
        tuple(Part(own["variable"], own["width"], own["contrasts"]) for own in term) for term in stored
    )
    agree("columns", len(names), sum(math.prod(part.width for part in term) for term in terms))
    return Coding(tuple(names), terms)


def _structure(description: str, prior: StructuredPrior) -> Document:
    if isinstance(prior, Autoregression):
        if prior.hidden is not None:
            return {**_structure(description, prior.hidden), "kind": "bym2"}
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


def _priors(priors: ModelPriors) -> Document:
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


def _rows(rows: Rows, index: pd.Index | None) -> Document:
    return {
        "index": None if index is None else _own_labels(index),
        "fixed_matrix": rows.fixed._dense,
        "fixed_blocks": [
            {"columns": block.positions, "table": block.table, "codes": block.codes, "values": block.values}
            for block in rows.fixed._blocks
        ],
        "groups": [
            {"codes": group.codes, "values": group.values}
            if isinstance(group, Indexed)
            else {"matrix": group}
            for group in rows.groups
        ],
        **{key: getattr(rows, key) for key in VECTORS},
    }


def _own_labels(index: pd.Index) -> pd.Index:
    """An index can still hold the labels of rows that were dropped, and those are not the fit's to share."""
    if isinstance(index, pd.MultiIndex):
        used: Any = index.remove_unused_levels()
        index = used.set_levels([*map(_own_labels, used.levels)])
    if isinstance(index, pd.CategoricalIndex):
        return pd.CategoricalIndex(pd.Categorical(index).remove_unused_categories(), name=index.name)
    return index


def _statistics(statistics: EquivalentRows) -> Document:
    return {
        "rows": statistics.rows,
        "products": statistics.products,
        "root": statistics.root,
        "frame": statistics.frame,
        "count": statistics.count,
        "log_weights": statistics.log_precision,
        "parts": statistics.parts,
        "counts": statistics.counts,
    }


def read_data(
    document: Document, encoder: Encoder | MatrixEncoder, structured: tuple[StructuredPrior | None, ...]
) -> tuple[Rows | None, pd.Index | None, EquivalentRows | None]:
    """The rows with their labels, or the statistics that stand for them."""
    if (stored := document["rows"]) is not None:
        return _read_rows(stored, encoder), stored["index"], None
    stored = document["statistics"]
    statistics = EquivalentRows(
        *(stored[key] for key in ("rows", "products", "root", "frame", "count", "log_weights")),
        *(tuple(stored.get(key, ())) for key in ("parts", "counts")),
    )
    width = len(encoder.fixed_names) + 1
    agree("fixed effects", width, *statistics.frame.shape)
    width += sum(len(term.levels) * term.size for term in encoder.terms)
    width += sum(prior.hidden_count for prior in structured if isinstance(prior, Autoregression))
    agree("coefficients", width, statistics.rows.shape[1], *statistics.products.shape)
    agree("coefficients", (width, width), *(part.shape for part in statistics.parts))
    return None, None, statistics


def _read_rows(stored: Document, encoder: Encoder | MatrixEncoder) -> Rows:
    names, count, matrix = encoder.fixed_names, len(stored["y"]), stored["fixed_matrix"]
    blocks = tuple(
        Block(own["columns"], own["table"], own["codes"], own["values"]) for own in stored["fixed_blocks"]
    )
    if matrix is None:
        written = sorted(column for block in blocks for column in block.positions.tolist())
        agree("fixed effects", tuple(written), tuple(range(len(names))))
    else:
        agree("fixed effects", len(names), matrix.shape[1])
    by_row = [stored["index"], matrix, *map(stored.get, VECTORS)]
    by_row += [part for block in blocks for part in (block.codes, block.values)]
    groups = []
    for term, own in zip(encoder.terms, stored["groups"], strict=True):
        by_row += own.values()
        if "matrix" in own:
            agree("levels", len(term.levels) * term.size, own["matrix"].shape[1])
        elif not 0 <= own["codes"].min() <= own["codes"].max() < len(term.levels):
            raise ValueError(f"a row has no level of {term.factor!r}")
        else:
            agree("effects", term.size, 1 if own["values"] is None else own["values"].shape[1])
        groups.append(own["matrix"] if "matrix" in own else Indexed(own["codes"], own["values"]))
    agree("rows", *(part.shape[0] for part in by_row if part is not None))
    return Rows(
        Columns(names, count, blocks, matrix), tuple(groups), **{key: stored.get(key) for key in VECTORS}
    )


def _summaries(report: RowReport, moments: DataMoments, binary: bool) -> Document:
    effects = zip(moments.effect_mean, moments.effect_sd, moments.effect_rms, strict=True)
    return {
        "used": report.used,
        "dropped": report.dropped,
        "missing": report.missing,
        "zero_weight": report.zero_weight,
        "binary_outcome": bool(binary),
        "outcome": {"mean": moments.y_mean, "sd": moments.y_sd, "rms": moments.y_rms},
        "fixed": {"mean": moments.fixed_mean, "sd": moments.fixed_sd, "rms": moments.fixed_rms},
        "effects": [{"mean": mean, "sd": sd, "rms": rms} for mean, sd, rms in effects],
        "constant": moments.constant,
    }


def read_summaries(stored: Document) -> tuple[RowReport, DataMoments, bool]:
    """What became of the rows, the moments of their columns, and whether every outcome is 0 or 1."""
    outcome, fixed, effects = stored["outcome"], stored["fixed"], stored["effects"]
    moments = DataMoments(
        y_mean=outcome["mean"],
        y_sd=outcome["sd"],
        y_rms=outcome["rms"],
        fixed_mean=fixed["mean"],
        fixed_sd=fixed["sd"],
        fixed_rms=fixed["rms"],
        constant=stored["constant"],
        effect_mean=tuple(own["mean"] for own in effects),
        effect_sd=tuple(own["sd"] for own in effects),
        effect_rms=tuple(own["rms"] for own in effects),
    )
    report = RowReport(stored["used"], stored["dropped"], stored["missing"], stored["zero_weight"])
    return report, moments, stored["binary_outcome"]
