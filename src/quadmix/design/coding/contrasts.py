"""How terms become columns: which factors lose a level, the columns' names, and their values."""

import ast
import itertools
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from quadmix.arrays import Floats, Ints
from quadmix.design.coding.evaluation import Scope, literal, options_of
from quadmix.design.coding.operations import blaming
from quadmix.design.fixed_columns import Block, Columns
from quadmix.errors import DataError, FormulaError
from quadmix.formula import formulaic_adapter, limits
from quadmix.formula.algebra import Product
from quadmix.formula.expressions import contrast_of, function_of, parse_expression
from quadmix.formula.parse import plain_name
from quadmix.formula.transforms import Basis
from quadmix.wording import shown

_Scoped: TypeAlias = tuple[tuple[str, bool], ...]  # variables, each with whether it loses a column
_ONE: Floats = np.ones((1, 1))


@dataclass(frozen=True)
class Numeric:
    """The columns of a numeric variable."""

    suffixes: tuple[str, ...] = ("",)
    spans_intercept: bool = False


@dataclass(frozen=True)
class Boolean:
    """A factor whose one contrast is the variable itself, as 0 and 1, and has the variable's name."""

    levels: pd.Index


Variable: TypeAlias = Numeric | Boolean | pd.Index  # a factor is given by its levels


@dataclass(frozen=True)
class Part:
    """One variable within a term."""

    variable: str
    width: int
    table: Floats | None = None  # (width, levels) for a factor; a numeric variable gives its last columns


@dataclass(frozen=True)
class Coding:
    """Named columns. A term's are the products of its parts' columns, the first part varying fastest."""

    names: tuple[str, ...]
    terms: tuple[tuple[Part, ...], ...]

    @property
    def parts(self) -> list[Part]:
        return [part for term in self.terms for part in term]

    def columns(self, scope: Scope, codes: Mapping[str, Ints]) -> Columns:
        """The columns on the scope's rows, given each factor's codes."""
        blocks: list[Block] = []
        start = 0
        for term in self.terms:
            width = math.prod(part.width for part in term)
            if width:
                blocks += _blocks(term, start, scope, codes)
            start += width
        return Columns(self.names, len(scope.table), tuple(blocks))


def _blocks(term: tuple[Part, ...], start: int, scope: Scope, codes: Mapping[str, Ints]) -> list[Block]:
    """One block for each product of numeric columns. They share the joint coding of the factors."""
    table, cells, positions, stride = _ONE, None, np.array([start]), 1
    numeric: list[tuple[int, Floats | None]] = [(0, None)]
    for part in term:
        if part.table is None:
            columns = list(enumerate(_numeric_columns(part, scope)))
            numeric = [
                (at + j * stride, _times(values, x, term)) for j, x in columns for at, values in numeric
            ]
        else:
            own = codes[part.variable]
            cells = own if cells is None else own * table.shape[1] + cells
            table = part.table if table is _ONE else np.asarray(np.kron(part.table, table))
            positions = (stride * np.arange(part.width)[:, None] + positions).ravel()
        stride *= part.width
    return [Block(positions + at, table, cells, values) for at, values in numeric]


def _numeric_columns(part: Part, scope: Scope) -> list[Floats]:
    if not len(scope.table):
        return list(np.empty((part.width, 0)))
    value = scope.numeric(part.variable)
    columns = list(value.values) if isinstance(value, Basis) else [value]
    if isinstance(value, Basis) and value.spans_intercept:
        columns = columns[len(columns) - part.width :]
    if len(columns) != part.width:
        raise DataError(
            f"{shown(part.variable)} gave {part.width} columns at the fit and gives {len(columns)} now. "
            "A function in context= must give the same columns for any rows."
        )
    return columns


def _times(values: Floats | None, x: Floats, term: tuple[Part, ...]) -> Floats:
    if values is None:
        return x
    with np.errstate(over="ignore"):
        product = values * x
    if not np.isfinite(product).all():
        raise DataError(f"{shown(':'.join(part.variable for part in term))} overflows. Rescale its columns.")
    return product


def plan(products: tuple[Product, ...], shapes: Mapping[str, Variable], intercept: str) -> Coding:
    """Code the terms as formulaic does. `intercept` names the constant."""
    spanning = frozenset(
        name for name, shape in shapes.items() if not isinstance(shape, Numeric) or shape.spans_intercept
    )
    terms = []
    names: list[str] = []
    quoted: list[str] = []
    for scoped in _full_rank(products, spanning):
        pieces = [(variable, *_as_coded(shapes[variable], reduced)) for variable, reduced in scoped]
        _check_size(pieces, len(names))
        coded = [_part(*piece) for piece in pieces]
        terms.append(tuple(part for part, _ in coded))
        variables = [variable for variable, _ in scoped]
        plain = [plain_name(variable) for variable in variables]
        for backwards in itertools.product(*(suffixes for _, suffixes in reversed(coded))):
            names.append(":".join(map(str.__add__, plain, backwards[::-1])) if scoped else intercept)
            quoted.append(":".join(map(str.__add__, variables, backwards[::-1])) if scoped else "")
    return Coding(_distinct_names(names, quoted, intercept), tuple(terms))


def _as_coded(shape: Variable, reduced: bool) -> tuple[Numeric | pd.Index, bool]:
    if not isinstance(shape, Boolean):
        return shape, reduced
    return Numeric() if reduced else shape.levels, False


def _distinct_names(names: list[str], quoted: list[str], intercept: str) -> tuple[str, ...]:
    """Keep the backquotes of a column only where its bare name could be taken for another parameter."""
    counts = Counter(names)
    for i, (name, full) in enumerate(zip(names, quoted, strict=True)):
        if full and name in (intercept, "Intercept", "sigma"):
            names[i] = f"`{name}`"
        elif full and (counts[name] > 1 or "|" in name):
            names[i] = full
    for name, count in Counter(names).items():
        if count > 1:
            raise FormulaError(f"Two columns of the model would be called {shown(name)}. Rename a label.")
    return tuple(names)


def _check_size(pieces: Sequence[tuple[str, Numeric | pd.Index, bool]], before: int) -> None:
    width = cells = 1
    for _, shape, reduced in pieces:
        size = len(shape.suffixes if isinstance(shape, Numeric) else shape)
        width, cells = width * max(size - reduced, 1), cells * (1 if isinstance(shape, Numeric) else size)
    if before + width > limits.COLUMNS or cells * width > limits.TABLE_ENTRIES:
        term = ":".join(piece[0] for piece in pieces)
        raise FormulaError(
            f"With {shown(term)} the model has {before + width:,} columns, on {cells:,} combinations of "
            f"levels; the limit is {limits.COLUMNS:,} columns. Give a factor of many levels a group term, "
            "as in (1|g)."
        )


def _part(variable: str, shape: Numeric | pd.Index, reduced: bool) -> tuple[Part, Sequence[str]]:
    if isinstance(shape, Numeric):
        return Part(variable, len(shape.suffixes) - reduced), shape.suffixes[reduced:]
    with blaming(variable):
        if (contrast := _contrast(variable)) is None:
            table, suffixes = _treatment(shape.tolist(), reduced)
        else:
            table, suffixes = formulaic_adapter.coding(*contrast, shape.tolist(), reduced)
        if (
            table.shape != (len(suffixes), len(shape))
            or len(table) > len(shape)
            or not np.isfinite(table).all()
        ):
            raise ValueError(f"the contrasts need a row of numbers for each of the {len(shape)} levels")
    return Part(variable, len(table), table), suffixes


def baseline_of(variable: str, levels: pd.Index) -> int | None:
    """The position of the level that a factor's others are compared with; None if its contrasts have none."""
    if _contrast(variable) is None:
        return 0
    table = _part(variable, levels, True)[0].table
    assert table is not None
    first = int(table.any(axis=0).argmin())
    return first if np.array_equal(table, np.delete(np.eye(len(levels)), first, axis=0)) else None


def _treatment(levels: list[Any], reduced: bool) -> tuple[Floats, list[str]]:
    """The default contrasts, as formulaic names them. Asking it would slow a small design."""
    suffixes = [f"[{'T.' if reduced else ''}{level}]" for level in levels[reduced:]]
    return np.eye(len(suffixes), len(levels), int(reduced)), suffixes


def _contrast(variable: str) -> tuple[str, list[Any], dict[str, Any]] | None:
    tree = parse_expression(variable).tree
    node = contrast_of(tree) if isinstance(tree, ast.Call) and function_of(tree) == "C" else None
    if node is None:
        return None
    if isinstance(node, ast.Name) and node.id in formulaic_adapter.CONTRASTS:
        return node.id, [], {}
    if isinstance(node, ast.Call) and (name := function_of(node) or "") in formulaic_adapter.CONTRASTS:
        return name, *options_of(node, 0)
    return "contr.custom", [literal(node)], {}


@lru_cache(maxsize=64)
def _full_rank(products: tuple[Product, ...], spanning: frozenset[str]) -> tuple[_Scoped, ...]:
    """Split each term into pieces that earlier terms do not span, and join the pieces where possible.

    A factor spans its contrasts and the constant, so a term of k factors has 2ᵏ pieces.
    """
    spanned: set[frozenset[tuple[str, bool]]] = set()
    result: list[_Scoped] = []
    for product in products:
        choices = [[((name, True),), ()] if name in spanning else [((name, False),)] for name in product]
        pieces = [sum(choice, ()) for choice in itertools.product(*choices)]
        pieces = [piece for piece in pieces if frozenset(piece) not in spanned]
        spanned.update(map(frozenset, pieces))
        if len(spanned) > limits.COLUMNS:
            raise FormulaError(
                f"The terms need more than {limits.COLUMNS:,} columns. Use fewer interactions."
            )
        result += _join(pieces)
    return tuple(result)


def _join(pieces: list[_Scoped]) -> list[_Scoped]:
    joined: list[_Scoped] = []
    for piece in sorted(pieces, key=len):
        for other in joined:
            extra = set(piece) - set(other) if len(piece) == len(other) + 1 else set()
            if len(extra) == 1 and next(iter(extra))[1]:
                whole = tuple((name, reduced and (name, True) not in extra) for name, reduced in piece)
                joined = _join([*(kept for kept in joined if kept != other), whole])
                break
        else:
            joined.append(piece)
    return joined
