"""The interactions and powers of a formula, and where their predictors lie."""

import ast
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import TypeAlias

import numpy as np

from quadmix.arrays import Floats
from quadmix.design.coding.contrasts import Coding, Part
from quadmix.design.coding.encoder import Encoder
from quadmix.design.coding.evaluation import Scope
from quadmix.design.origins.margins import (
    FarPredictor,
    Location,
    Margins,
    ProductColumns,
    centre_products,
    far_predictors,
    predictors_in_products,
)
from quadmix.formula import partial_summaries
from quadmix.formula.expressions import parse_expression
from quadmix.formula.monomials import Monomial, monomial
from quadmix.formula.transforms import Basis

Moments: TypeAlias = list[tuple[float, float, float]]  # for each predictor, as `partial_summaries.moments`


@dataclass(frozen=True)
class Origins:
    """What the zeros of a model's predictors mean for its interactions and powers."""

    margins: Margins | None = None
    without_margins: tuple[FarPredictor, ...] = ()
    in_group_terms: tuple[tuple[str, FarPredictor], ...] = ()  # each with its grouping factor


def find_origins(encoder: Encoder, measure: Callable[[list[str]], Sequence[Moments]]) -> Origins:
    """`measure` gives the `predictor_moments` of each part of the data. Only a product makes it needed."""
    terms = [
        *encoder.fixed.terms,
        *(term for grouping in encoder.groupings for term in grouping.effects.terms),
    ]
    if all(
        len(term) == 1 and parse_expression(term[0].variable).column is not None for term in terms if term
    ):
        return Origins()
    fixed = list(_columns(encoder.fixed, encoder))
    groups = [list(_columns(grouping.effects, encoder)) for grouping in encoder.groupings]
    if not (predictors := predictors_in_products(itertools.chain(fixed, *groups))):
        return Origins()
    pooled = map(partial_summaries.pooled, zip(*measure(predictors), strict=True))
    locations = {
        predictor: Location(mean, math.sqrt(squares / count))
        for predictor, (count, mean, squares) in zip(predictors, pooled, strict=True)
    }
    own = {predictor: locations[predictor] for predictor in predictors_in_products(fixed)}
    margins, lacking = centre_products(fixed, len(encoder.fixed_names), own)
    in_groups = dict.fromkeys(
        (term.factor, far)
        for term, grouping, columns in zip(encoder.terms, encoder.groupings, groups, strict=True)
        for far in far_predictors(columns, grouping.effects.names, locations)
    )
    unmet = far_predictors(fixed, encoder.fixed_names, {predictor: own[predictor] for predictor in lacking})
    return Origins(margins, tuple(unmet), tuple(in_groups))


def predictor_moments(scope: Scope, counts: Floats, predictors: list[str]) -> Moments:
    """On the rows of a scope, each of which stands for `counts` observations."""
    values = (scope.numeric(predictor) for predictor in predictors)
    return [partial_summaries.moments(x.values[0] if isinstance(x, Basis) else x, counts) for x in values]


def _columns(coding: Coding, encoder: Encoder) -> Iterator[ProductColumns]:
    # A boolean is a factor wherever it stands: alone, as in I(x > 0), or within a product.
    booleans = {
        factor: (variable, levels.to_numpy(float)[None])
        for variable, levels in encoder.levels.items()
        if levels.dtype.kind == "b"
        for factor in monomial(parse_expression(variable).tree, encoder.functions).factors[:1]
    }
    start = 0
    for term in coding.terms:
        width, stride = math.prod(part.width for part in term), 1
        positions, tables, choices = np.arange(width), {}, []
        for part in term if width else ():
            own, stride = positions // stride % part.width, stride * part.width
            read = _read(part, encoder)
            if isinstance(read, list):
                choices.append([(own == column, value) for column, value in enumerate(read)])
            else:
                tables[read[0]] = read[1][own]
        for choice in itertools.product(*choices) if width else ():
            which = reduce(np.logical_and, (rows for rows, _ in choice), np.ones(width, dtype=bool))
            scale, factors = reduce(Monomial.times, (value for _, value in choice), Monomial())
            chosen = {name: table[which] for name, table in tables.items()}
            for name, table in (booleans[factor] for factor in factors if factor in booleans):
                chosen[name] = chosen.get(name, np.ones((which.sum(), 1))) * table
            numeric = tuple(factor for factor in factors if factor not in booleans)
            if 0 < abs(scale) < math.inf:
                yield ProductColumns(start + positions[which], Monomial(scale, numeric), chosen)
        start += width


def _read(part: Part, encoder: Encoder) -> list[Monomial] | tuple[str, Floats]:
    """A monomial for each of a variable's columns; or, if it has no origin, a name and a factor's table."""
    if part.table is not None:
        return part.variable, part.table
    expression = parse_expression(part.variable)
    if expression.function == "poly" and "degree" in encoder.states.get(part.variable, ()):
        assert isinstance(expression.tree, ast.Call)
        base = monomial(expression.tree.args[0], encoder.functions)
        return [base.power(degree + 1) for degree in range(part.width)]
    if part.width > 1:  # the columns of a basis are like the contrasts of a factor
        return f"{part.width} of {part.variable}", np.eye(part.width, part.width + 1, 1)
    return [monomial(expression.tree, encoder.functions)]
