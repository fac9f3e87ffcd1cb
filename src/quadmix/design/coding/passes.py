"""The questions that one pass puts to each partition, and its answers. None of them holds rows."""

import ast
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from quadmix.arrays import Floats, Ints
from quadmix.design.coding.contrasts import Numeric
from quadmix.design.coding.evaluation import Scope, blaming
from quadmix.design.frames.labels import Labels, cross, locate, plain
from quadmix.design.request import Request
from quadmix.design.response import RowReport
from quadmix.errors import FormulaError
from quadmix.formula.algebra import Product
from quadmix.formula.expressions import parse_expression, quote, tested_labels, unquote
from quadmix.formula.transforms import Basis, State
from quadmix.wording import shown


@dataclass(frozen=True)
class Levels:
    """The labels that some rows have, and a categorical's own categories."""

    observed: pd.Index
    declared: pd.Index | None

    @classmethod
    def merged(cls, parts: list["Levels"]) -> "Levels":
        """The levels of all partitions: in their categories' order if they agree on one, else sorted."""
        if len(parts) == 1:
            return parts[0]
        observed = _union([part.observed for part in parts])
        orders = [part.declared for part in parts if part.declared is not None]
        if not orders:
            return cls(observed, None)
        declared, every = max(orders, key=len), _union([observed, *orders])
        if len(every) > len(declared) or any(
            (np.diff(locate(order, declared)) < 0).any() for order in orders
        ):
            declared = every
        return cls(plain(declared[np.sort(locate(observed, declared))]), declared)


def _union(indexes: list[pd.Index]) -> pd.Index:
    return plain(indexes[0].append(indexes[1:]).unique()).unique().sort_values()


@dataclass(frozen=True)
class Answers:
    """What one partition says. One with no usable row gives only the first two."""

    report: RowReport
    kinds: dict[str, str]
    shapes: dict[str, Numeric | None] = field(default_factory=dict)  # of predictors; None for a factor
    labels: dict[str, Levels] = field(default_factory=dict)
    cells: dict[Product, Ints] = field(default_factory=dict)  # (factors, combinations), in its own codes
    summaries: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Questions:
    """What one pass asks."""

    request: Request
    states: dict[str, State]  # as far as they are known
    products: tuple[Product, ...]  # variables to describe, and interactions whose combinations are wanted
    summaries: dict[str, Callable[[Floats, Floats], Any]]  # by the call of the transform that asks

    def answer(self, scope: Scope, report: RowReport) -> Answers:
        scope = scope.knowing(self.states)
        answers = Answers(report, {name: column.kind for name, column in scope.table.columns.items()})
        if not report.used:
            return answers
        formula = self.request.formula
        predictors, groups = set(formula.predictors), {group.sources for group in formula.groups}
        labelled = set(formula.sources)
        for text in dict.fromkeys(text for product in self.products for text in product):
            if text in predictors:
                answers.shapes[text] = self._shape(text, scope)
            if text in labelled or (text in predictors and answers.shapes[text] is None):
                self._record(text, scope, answers)
            for name in parse_expression(text).columns:
                if answers.kinds[name] == "text" and quote(name) not in answers.labels:
                    self._record(quote(name), scope, answers)
            self._check_row_by_row(text, scope)
        for column, _ in (pair for text in formula.outcomes for pair in tested_labels(text)):
            if answers.kinds.get(unquote(column)) == "text":
                self._record(column, scope, answers)
        for product in self.products:
            flags = [text for text in product if is_flag(text, answers.kinds)]
            fixed = tuple(text for text in product if answers.shapes.get(text, True) is None or text in flags)
            for text in flags if len(fixed) > 1 else ():
                self._record(text, scope, answers)
            for factors in (fixed, product if product in groups else ()):
                if len(factors) > 1 and factors not in answers.cells:
                    parts = [scope.labels(text) for text in factors]
                    sizes = [len(part.levels) for part in parts]
                    answers.cells[factors] = cross([part.codes for part in parts], sizes)[1]
        for call, summarise in self.summaries.items():
            match parse_expression(call).tree:
                case ast.Call(args=[first, *_]):
                    x = scope.numbers(ast.unparse(first))
                    self._check_row_by_row(ast.unparse(first), scope)
                    with blaming(call):
                        answers.summaries[call] = summarise(x, self.request.response.frequencies(scope.table))
        return answers

    @staticmethod
    def _record(text: str, scope: Scope, answers: Answers) -> None:
        labels = scope.labels(text)
        answers.labels[text] = Levels(labels.levels, labels.declared)

    @staticmethod
    def _shape(text: str, scope: Scope) -> Numeric | None:
        name = parse_expression(text).column
        if name is None:
            value = scope.value(text)
            return None if isinstance(value, Labels) else shape_of(value)
        column = scope.table.columns[name]
        return None if column.categorical or column.kind in ("text", "dates") else Numeric()

    def _check_row_by_row(self, text: str, scope: Scope) -> None:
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


def is_flag(text: str, kinds: Mapping[str, str]) -> bool:
    """Whether a variable is a boolean column: coded as a number, but a factor within an interaction."""
    return kinds.get(parse_expression(text).column or "") == "booleans"


def _entry(value: "Floats | Basis | Labels", row: int) -> Any:
    if isinstance(value, Labels):
        return value.levels[value.codes[row]]
    return value.values[:, row] if isinstance(value, Basis) else value[row : row + 1]


def _same(one: Any, other: Any) -> bool:
    if isinstance(one, np.ndarray) and isinstance(other, np.ndarray):
        return one.shape == other.shape and np.allclose(one, other, rtol=1e-6, atol=1e-12)
    return bool(one == other)


def shape_of(value: Floats | Basis) -> Numeric:
    """The columns of a numeric variable."""
    return Numeric(value.suffixes, value.spans_intercept) if isinstance(value, Basis) else Numeric()
