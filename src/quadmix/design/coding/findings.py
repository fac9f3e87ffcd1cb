"""What some rows show of a formula's variables: their types, labels and combinations."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from quadmix.arrays import Floats, Ints
from quadmix.design.coding.contrasts import Numeric
from quadmix.design.coding.evaluation import Scope
from quadmix.design.coding.members import members_of
from quadmix.design.coding.operations import blaming
from quadmix.design.frames.labels import Labels, Levels, joined, texts
from quadmix.errors import FormulaError
from quadmix.formula.algebra import Product
from quadmix.formula.expressions import parse_expression, quote, tested_labels, unquote
from quadmix.formula.parse import Formula, columns_of
from quadmix.formula.special.member_terms import Membership
from quadmix.formula.transforms import TRANSFORMS, Basis, State
from quadmix.wording import shown

Shape: TypeAlias = Numeric | Literal["factor", "boolean"]


@dataclass(frozen=True)
class Findings:
    """All that a coding is planned from. It holds no rows."""

    shapes: dict[str, Shape] = field(default_factory=dict)  # of the predictors
    labels: dict[str, Levels] = field(default_factory=dict)  # of all that is read as labels
    cells: dict[Product, Ints] = field(default_factory=dict)  # (factors, combinations), as codes
    _joined: dict[Product, pd.Index] = field(default_factory=dict)

    def group_levels(self, sources: Product) -> pd.Index:
        """The labels of a grouping factor: its variable's, or combinations such as "A:a"."""
        if len(sources) == 1:
            return self.labels[sources[0]].observed
        if sources not in self._joined:
            names = [texts(self.labels[source].observed) for source in sources]
            self._joined[sources] = joined(names, self.cells[sources])
        return self._joined[sources]


def terms_of(formula: Formula) -> list[Product]:
    """Each predictor and offset alone, and the fixed interactions."""
    alone = [(text,) for text in (*formula.predictors, *formula.offsets)]
    return list(dict.fromkeys([*alone, *filter(None, formula.fixed)]))


def describe(
    formula: Formula,
    scope: Scope,
    terms: Collection[Product],
    groups: Collection[Product],
    memberships: Collection[Membership],
) -> Findings:
    """Look at the variables of `terms`, and at the others, which are labels whatever their type."""
    variables = dict.fromkeys(text for product in (*terms, *groups) for text in product)
    predictors = set(formula.predictors).intersection(text for term in terms for text in term)
    shapes = {text: _shape(text, scope) for text in variables if text in predictors}
    for text in variables:
        check_row_by_row(text, scope)
    factors = [text for text, shape in shapes.items() if not isinstance(shape, Numeric)]
    interactions = [tuple(text for text in term if text in factors) for term in terms]
    found = combinations(scope, [*((text,) for text in factors), *interactions, *groups])
    # A label that an expression tests for is checked against its column, and so are the labels of new data.
    tested = [unquote(column) for text in formula.outcomes for column, _ in tested_labels(text)]
    columns = [name for name in (*columns_of(variables), *tested) if scope.table.columns[name].kind == "text"]
    members = {own.call: members_of(scope, own).labels for own in memberships}
    labels = {call: Levels(own.levels, own.declared) for call, own in members.items()}
    return Findings(shapes, found.labels | labels | _levels(scope, map(quote, columns)), found.cells)


def combinations(scope: Scope, products: Collection[Product]) -> Findings:
    """The labels of some variables, and the combinations that occur in each product of several."""
    labels = _levels(scope, (text for product in products for text in product))
    return Findings({}, labels, {p: scope.crossed(p)[1] for p in products if len(p) > 1})


def _levels(scope: Scope, variables: Iterable[str]) -> dict[str, Levels]:
    labels = {text: scope.labels(text) for text in variables}
    return {text: Levels(own.levels, own.declared) for text, own in labels.items()}


def _shape(text: str, scope: Scope) -> Shape:
    if is_numeric_transform(text, scope.context):
        return transform_shape(text, scope.states)
    if scope.is_boolean(text):
        return "boolean"
    name = parse_expression(text).column
    if name is None:
        value = scope.value(text)
        return "factor" if isinstance(value, Labels) else _columns(value)
    column = scope.table.columns[name]
    return "factor" if column.categorical or column.kind in ("text", "dates") else Numeric()


def is_numeric_transform(text: str, context: Collection[str]) -> bool:
    """Whether a variable is center(x), poly(x, 2) or the like, whose columns follow from its state alone."""
    function = parse_expression(text).function
    return function in TRANSFORMS and function != "cut" and function not in context


def transform_shape(call: str, states: Mapping[str, State]) -> Numeric:
    """The columns of a numeric transform, found without computing them."""
    with blaming(call):
        return _columns(TRANSFORMS[parse_expression(call).function or ""][1](np.empty(0), states[call]))


def _columns(value: object) -> Numeric:
    return Numeric(value.suffixes, value.spans_intercept) if isinstance(value, Basis) else Numeric()


def check_row_by_row(text: str, scope: Scope) -> None:
    """Refuse a function of the user's that gives a row another value when it comes alone."""
    if not any(name in scope.context for name, _ in parse_expression(text).calls):
        return
    whole, size = scope.value(text), len(scope.table)
    for row in {0, size // 2, size - 1}:
        alone = Scope(scope.table.where(np.arange(size) == row), scope.context, scope.states)
        try:
            same = _same(_entry(whole, row), _entry(alone.value(text), 0))
        except ValueError:
            same = False
        if not same:
            raise FormulaError(
                f"{shown(text)} gives a row another value when that row comes alone, so it would "
                "change on new data. Make the function work row by row, or use center(x) or scale(x)."
            )


def _entry(value: "Floats | Basis | Labels", row: int) -> Any:
    if isinstance(value, Labels):
        return value.levels[value.codes[row]]
    return value.values[:, row] if isinstance(value, Basis) else value[row : row + 1]


def _same(one: Any, other: Any) -> bool:
    if isinstance(one, np.ndarray) and isinstance(other, np.ndarray):
        return one.shape == other.shape and np.allclose(one, other, rtol=1e-6, atol=1e-12)
    return bool(one == other)
