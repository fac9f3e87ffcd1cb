"""The family and the coding, to and from a saved document. Each `read_` function follows its writer.

What a fit resolved is stored as it was resolved, so that a change of defaults or codings leaves it alone.
The schemas spell out every key, so that renaming a field elsewhere cannot change the format.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

from quadmix.design.coding.contrasts import Coding, Part
from quadmix.design.coding.encoder import Encoder, Grouping
from quadmix.design.matrices import MatrixEncoder
from quadmix.design.response import Response
from quadmix.design.rows import Term
from quadmix.errors import DataError
from quadmix.families.by_name import options_of, with_options
from quadmix.families.family import Family
from quadmix.formula.special.member_terms import membership_of
from quadmix.formula.special.smooth_terms import smooth_of
from quadmix.population.survey_weights import Weighting
from quadmix.results.record import Record
from quadmix.saved.data_schema import write_rows, write_statistics, write_summaries
from quadmix.saved.prior_schema import write_priors, write_structure
from quadmix.saved.values import Document, agree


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
                "structure": None
                if root is None
                else write_structure(record.structures[term.names[0]], root),
            }
            for term, root in zip(record.terms, record.structured_priors, strict=True)
        ],
        "priors": write_priors(record.priors),
        "rows": None if record.rows is None else write_rows(record.rows, record.index),
        "statistics": None if record.statistics is None else write_statistics(record.statistics),
        "summaries": write_summaries(record.report, record.moments, record.binary_outcome),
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
