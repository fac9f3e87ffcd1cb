"""Operators and calls on the values of an expression, whose failures are worded as faults of the term."""

import ast
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from quadmix.design.frames.labels import Labels
from quadmix.design.frames.used_columns import not_numbers
from quadmix.errors import FormulaError, QuadmixError
from quadmix.formula.transforms import Basis
from quadmix.wording import shown

OPERATORS: dict[type, Callable[..., Any]] = {
    **{ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide, ast.Pow: np.power},
    **{ast.FloorDiv: np.floor_divide, ast.Mod: np.mod, ast.UAdd: np.positive, ast.USub: np.negative},
    **{
        ast.BitAnd: np.logical_and,
        ast.BitOr: np.logical_or,
        ast.Invert: np.logical_not,
    },
    **{ast.Eq: operator.eq, ast.NotEq: operator.ne, ast.Lt: operator.lt, ast.LtE: operator.le},
    **{ast.Gt: operator.gt, ast.GtE: operator.ge},
}


@contextmanager
def blaming(text: str, error: type[QuadmixError] = FormulaError) -> Iterator[None]:
    """Report a failure of NumPy or formulaic as a fault of the term `text`."""
    try:
        with np.errstate(all="ignore"):
            yield
    except QuadmixError:
        raise
    except (ValueError, TypeError, ArithmeticError, LookupError, AttributeError) as cause:
        raise error(f"Cannot compute {shown(text)}: {str(cause).rstrip('.')}.") from cause


def called(
    name: str, function: Callable[..., Any], arguments: Sequence[Any], options: Mapping[str, Any]
) -> Any:
    """Call the function behind `name`. An option such as include.lowest has an underscore in Python."""
    try:
        return function(*arguments, **{key.replace(".", "_"): value for key, value in options.items()})
    except TypeError as error:
        _, found, complaint = str(error).partition("()")
        if not found:
            raise
        raise ValueError(f"{name}(){complaint}") from None


def as_floats(value: Any, name: str) -> Any:
    """Floats throughout, so that nothing wraps round and `9**9**9` is merely infinite."""
    if isinstance(value, Labels):
        raise not_numbers(name, value.levels, "dates" if value.levels.dtype.kind == "M" else "text")
    if not isinstance(value, np.ndarray | np.generic | int | float):
        what = "a term of several columns" if isinstance(value, Basis) else shown(value)
        raise ValueError(f"{what} cannot be used as a number")
    return np.asarray(value, dtype=np.float64)


def defined(value: Any) -> Any:
    """The value, unless it has a NaN, which a test would quietly read as true or false."""
    if np.isnan(value).any():
        raise ValueError("a value under test is undefined in some rows. Remove those rows")
    return value


def apply(function: Callable[..., Any], /, *arguments: Any, **options: Any) -> Any:
    if function in (np.logical_and, np.logical_or, np.logical_not):
        arguments = tuple(map(defined, arguments))
    return function(*arguments, **options)


def as_objects(value: Labels | str) -> Any:
    return value.levels.to_numpy(dtype=object)[value.codes] if isinstance(value, Labels) else value


def compare(op: ast.cmpop, left: Any, right: Any) -> Any:
    if isinstance(op, ast.In | ast.NotIn):
        if not isinstance(right, list):
            raise ValueError("'in' needs a list on its right")
        found = np.False_
        for item in right:
            found = found | compare(ast.Eq(), left, item)
        return found if isinstance(op, ast.In) else ~found
    test = OPERATORS[type(op)]
    if not isinstance(left, Labels) and not isinstance(right, Labels):
        return test(defined(as_floats(left, "")), defined(as_floats(right, "")))
    labels, other = (left, right) if isinstance(left, Labels) else (right, left)
    if not isinstance(other, Labels | str):
        raise ValueError("it compares text with a number. Put the label in quotes, or convert the column")
    if labels.levels.dtype.kind != "M" and not isinstance(op, ast.Eq | ast.NotEq):
        raise ValueError("labels can be compared only with ==, != and in")
    if isinstance(other, Labels):
        return test(as_objects(left), as_objects(right))
    return np.asarray(test(labels.levels, other) if labels is left else test(other, labels.levels))[
        labels.codes
    ]
