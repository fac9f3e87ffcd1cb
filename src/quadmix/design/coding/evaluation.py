"""The value of an expression on the rows of a table, found by walking its checked tree."""

import ast
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from quadmix.arrays import Floats, Ints
from quadmix.design.coding.operations import (
    OPERATORS,
    apply,
    as_floats,
    as_objects,
    blaming,
    called,
    compare,
    defined,
)
from quadmix.design.coding.relabelling import relabel
from quadmix.design.frames.labels import Labels, cross, plain, to_labels
from quadmix.design.frames.spellings import locate_all
from quadmix.design.frames.used_columns import Column, Table
from quadmix.errors import DataError, FormulaError
from quadmix.formula.expressions import (
    check_calls,
    contrast_of,
    factors_of,
    function_of,
    parse_expression,
    unquote,
)
from quadmix.formula.functions import CHOICES, CONSTANTS, ELEMENTWISE, sequence
from quadmix.formula.intervals import Intervals
from quadmix.formula.transforms import TRANSFORMS, Basis, State
from quadmix.wording import count_of, shown

_BOOLEANS = pd.Index([False, True])


def literal(node: ast.expr) -> Any:
    """The value of an option such as `df=4`, which must not depend on the data."""
    if isinstance(node, ast.Constant):
        return node.value
    if isinstance(node, ast.List | ast.Tuple):
        # As in R's c(0, seq(10, 50, 10), Inf), a sequence is spliced in.
        items = [literal(item) if function_of(item) == "seq" else [literal(item)] for item in node.elts]
        return [value for item in items for value in item]
    if isinstance(node, ast.Dict):
        return {
            literal(key): literal(value) for key, value in zip(node.keys, node.values, strict=True) if key
        }
    if isinstance(node, ast.Call) and function_of(node) == "seq":
        arguments, options = options_of(node, 0)
        arguments = [options.pop("from"), *arguments] if "from" in options else arguments
        return called("seq", sequence, arguments, options)
    if parse_expression(ast.unparse(node)).columns:
        raise ValueError(f"{ast.unparse(node)} must be written out as a number, a text or a list")
    value = float(Scope(Table({}, 0), {}, {}).walk(node))
    return int(value) if value.is_integer() else value


def options_of(call: ast.Call, skip: int) -> tuple[list[Any], dict[str, Any]]:
    """The literal arguments of a call, after the first `skip`."""
    return [literal(node) for node in call.args[skip:]], {str(k.arg): literal(k.value) for k in call.keywords}


@dataclass(frozen=True)
class Scope:
    """A table with the user's functions and the states of the transforms. Each value is computed once."""

    table: Table
    context: Mapping[str, Callable[..., Any]]
    states: Mapping[str, State]
    _values: dict[tuple[str, ...], Any] = field(default_factory=dict)

    def knowing(self, states: Mapping[str, State]) -> "Scope":
        """This scope with more states learnt. It shares the values found so far."""
        return Scope(self.table, self.context, states, self._values)

    def value(self, text: str) -> "Floats | Basis | Labels":
        """A variable of the model: finite numbers, several columns of them, or labels."""
        value = self._raw(text)
        return value if isinstance(value, Labels) else self.numeric(text)

    def numeric(self, text: str) -> Floats | Basis:
        """A variable that must be finite numbers."""
        if ("numeric", text) not in self._values:
            column = parse_expression(text).column
            self._values["numeric", text] = (
                self._finite(text) if column is None else self.table.numbers(column)
            )
        return self._values["numeric", text]  # type: ignore[no-any-return]

    def numbers(self, text: str) -> Floats:
        """A variable that must be one column of finite numbers."""
        value = self.numeric(text) if len(self.table) else np.empty(0)
        if isinstance(value, Basis):
            raise FormulaError(f"{shown(text)} gives several columns where one is needed. Use a single one.")
        return value

    def labels(self, text: str) -> Labels:
        """A variable as labels, with no level that the rows lack."""
        if not len(self.table):
            return Labels(np.empty(0, dtype=np.intp), pd.Index([]))
        if ("labels", text) not in self._values:
            column = parse_expression(text).column
            if self.is_boolean(text):
                found = Labels(self.numbers(text).astype(np.intp), _BOOLEANS).observed()
            else:
                with blaming(text):
                    found = (
                        self._as_labels(self._raw(text), text)
                        if column is None
                        else self.table.labels(column)
                    )
            self._values["labels", text] = found
        return self._values["labels", text]  # type: ignore[no-any-return]

    def crossed(self, factors: tuple[str, ...]) -> tuple[Ints, Ints]:
        """Each row's combination of several variables' labels, and the (factors, combinations) that occur."""
        if ("crossed", *factors) not in self._values:
            parts = [self.labels(text) for text in factors]
            self._values["crossed", *factors] = cross(
                [p.codes for p in parts], [len(p.levels) for p in parts]
            )
        return self._values["crossed", *factors]  # type: ignore[no-any-return]

    def is_boolean(self, text: str) -> bool:
        """Whether a variable is a column of booleans that is no categorical, or a test such as I(x > 0)."""
        name = parse_expression(text).column
        if name is None:
            return _is_boolean(self._raw(text))
        return self.table.columns[name].kind == "booleans" and not self.table.columns[name].categorical

    def _raw(self, text: str) -> Any:
        if ("raw", text) not in self._values:
            expression = parse_expression(text)
            check_calls(expression, self.context)
            with blaming(text):
                self._values["raw", text] = self.walk(expression.tree)
        return self._values["raw", text]

    def _finite(self, text: str) -> Floats | Basis:
        value = self._raw(text)
        with blaming(text):
            values = value.values if isinstance(value, Basis) else self._spread(as_floats(value, text))
        bad = ~np.isfinite(values)
        if bad.any():
            rows = np.asarray(np.atleast_2d(bad).any(axis=0))
            first = self.table.where(np.arange(len(rows)) == rows.argmax())
            inputs = [
                f"{name} = {shown(first.labels(name).levels[0])}" for name in parse_expression(text).columns
            ]
            raise DataError(
                f"{shown(text)} is infinite or undefined in {count_of(int(rows.sum()), 'row')}"
                f"{', as where ' + ' and '.join(inputs[:4]) if inputs else ''}. Change the term, or remove "
                "those rows."
            )
        return value if isinstance(value, Basis) else values

    def _spread(self, value: Any) -> Any:
        return np.full(len(self.table), value) if np.ndim(value) == 0 else value

    def _as_labels(self, value: Any, text: str) -> Labels:
        if isinstance(value, Basis | list):
            raise ValueError("labels must be a single column")
        labels = value if isinstance(value, Labels) else to_labels(pd.Series(self._spread(value), name=text))
        if (labels.codes < 0).any():
            raise DataError(
                f"{shown(text)} is undefined in some rows. Change the term, or remove those rows."
            )
        return labels.observed()

    def walk(self, node: ast.expr) -> Any:
        """Numbers, booleans, `Labels`, a `Basis`, or a literal."""
        match node:
            case ast.Name(name) if name in CONSTANTS:
                return CONSTANTS[name]
            case ast.Name(name):
                kind = self.table.columns[unquote(name)].kind
                if kind in ("text", "dates"):
                    return self.labels(name)
                return self.numbers(name) != 0 if kind == "booleans" else self.numbers(name)
            case ast.BinOp(left, op, right):
                return apply(OPERATORS[type(op)], self._floats(left), self._floats(right))
            case ast.UnaryOp(sign, operand):
                return apply(OPERATORS[type(sign)], self._floats(operand))
            case ast.Compare(left, ops, others):
                sides = [self.walk(side) for side in (left, *others)]
                tests = [compare(op, a, b) for op, a, b in zip(ops, sides, sides[1:], strict=False)]
                return np.logical_and.reduce(np.broadcast_arrays(*tests))
            case ast.Call():
                return self._call(function_of(node) or "", node)
        return literal(node)

    def _floats(self, node: ast.expr) -> Any:
        value = self.walk(node)
        return as_floats(value, unquote(ast.unparse(node)) if isinstance(value, Labels) else "")

    def _call(self, name: str, node: ast.Call) -> Any:
        if name in self.context:
            return self._call_own(name, node)
        if name == "seq":
            return literal(node)
        if name in CHOICES:
            given = {str(keyword.arg): keyword.value for keyword in node.keywords}
            return called(name, partial(self._choose, ast.unparse(node)), node.args, given)
        if not node.args or (name == "I" and (len(node.args) > 1 or node.keywords)):
            raise ValueError(f"{name}() takes a variable, as in {name}(x)")
        if name == "I":
            value = self.walk(node.args[0])
            if isinstance(value, Basis):
                raise ValueError("a term of several columns goes outside I()")
            return value
        if name == "C":
            return self._factor(node)
        if name in TRANSFORMS:
            x = self.numbers(ast.unparse(node.args[0]))
            with blaming(text := ast.unparse(node), DataError):
                value = TRANSFORMS[name][1](x, self.states[text])
            return _interval_labels(value) if isinstance(value, Intervals) else value
        if factors := [self.labels(ast.unparse(factor)) for factor in factors_of(node)]:
            with blaming(text := ast.unparse(node), DataError):
                return relabel(factors, self.states[text])
        if name not in ELEMENTWISE:
            raise ValueError(f"{name}() belongs inside C(), as in C(f, {name})")
        function = ELEMENTWISE[name]
        if isinstance(function, np.ufunc) and (len(node.args) != function.nin or node.keywords):
            raise ValueError(f"{name}() takes {count_of(function.nin, 'argument')} and no options")
        options = {
            str(k.arg): k.value.value if isinstance(k.value, ast.Constant) else self._floats(k.value)
            for k in node.keywords
        }
        return called(name, partial(apply, function), [*map(self._floats, node.args)], options)

    def _choose(self, text: str, /, test: ast.expr, yes: ast.expr, no: ast.expr) -> Any:
        condition, sides = defined(self._floats(test)), [self.walk(yes), self.walk(no)]
        if all(isinstance(side, Labels | str) for side in sides):
            return self._as_labels(np.where(self._spread(condition), *map(as_objects, sides)), text)
        if not all(map(_is_boolean, sides)):
            sides = [as_floats(side, text) for side in sides]
        return np.where(condition, *sides)

    def _factor(self, node: ast.Call) -> Labels:
        text = ast.unparse(node.args[0])
        options = {k.arg: k.value for k in node.keywords if k.value is not contrast_of(node)}
        if len(node.args) > 2 or set(options) - {"levels", "labels"}:
            raise ValueError("C() takes a variable, its contrasts, levels=[...] and labels=[...]")
        if "labels" in options and "levels" not in options:
            raise ValueError("labels= needs levels=[...], to say which value each label is for")
        labels = self.labels(text)
        if not options:
            return labels
        levels = plain(pd.Index(literal(options["levels"]))).unique()
        positions = locate_all(text, labels.levels, levels, "levels=", "Add them there.")
        if "labels" in options:
            names = plain(pd.Index(literal(options["labels"])))
            if len(names) != len(levels):
                raise ValueError(f"labels= needs one label for each of the {len(levels)} levels")
            positions, levels = names.factorize()[0][positions], names.unique()
        return Labels(positions[labels.codes], levels, levels).observed()

    def _call_own(self, name: str, node: ast.Call) -> Any:
        def given(part: ast.expr) -> Any:
            value = self.walk(part)
            if isinstance(value, Basis):
                return value.values.T.copy()
            if isinstance(value, Labels):
                return pd.Series(value.levels.take(value.codes))
            return pd.Series(value, copy=True) if isinstance(value, np.ndarray) and value.ndim else value

        text = ast.unparse(node)
        arguments, options = (
            [given(a) for a in node.args],
            {str(k.arg): given(k.value) for k in node.keywords},
        )
        try:
            result = self.context[name](*arguments, **options)
        except Exception as error:
            raise FormulaError(
                f"{shown(text)} failed with {error!r}. Check the function in context=."
            ) from error
        if np.ndim(result) not in (1, 2) or len(result) != len(self.table):
            raise FormulaError(
                f"{shown(text)} gave shape {np.shape(result)} for {count_of(len(self.table), 'row')}. "
                "A function in context= must give one value, or one row of values, for each row."
            )
        if np.ndim(result) == 2:
            fields = getattr(result, "columns", range(np.shape(result)[1]))
            return Basis(
                np.array(np.asarray(result, dtype=float).T, order="C"), tuple(f"[{f}]" for f in fields)
            )
        column = Column(text, pd.Series(result))
        if column.categorical or column.kind in ("text", "dates"):
            return self._as_labels(column.labels, text)
        return column.numbers != 0 if column.kind == "booleans" and column.missing is None else column.numbers


def _is_boolean(value: Any) -> bool:
    return isinstance(value, bool) or getattr(value, "dtype", None) == np.dtype(bool)


def _interval_labels(intervals: Intervals) -> Labels:
    """As an ordered categorical, so that a random walk follows the intervals and steps over empty ones."""
    return to_labels(
        pd.Series(pd.Categorical.from_codes(intervals.codes, pd.Index(intervals.labels), ordered=True))
    ).observed()
