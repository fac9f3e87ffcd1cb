"""The user's formula and options, checked as far as the names of the columns allow."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import chain
from typing import Any, TypeAlias

import pandas as pd

from quadmix.design.coding.members import excusing
from quadmix.design.frames.conversion import column_names, require_columns
from quadmix.design.frames.used_columns import Table
from quadmix.design.response import Response, RowReport
from quadmix.errors import FormulaError, QuadmixError
from quadmix.families.by_name import as_family
from quadmix.families.family import Family
from quadmix.formula.expressions import FACTOR_FUNCTIONS, check_calls, parse_expression
from quadmix.formula.parse import Formula, columns_of, with_constants
from quadmix.formula.special.smooth_terms import SMOOTH
from quadmix.formula.transforms import TRANSFORMS
from quadmix.wording import shown


@dataclass(frozen=True)
class AtLeast:
    """Levels of a structure, to which the data may add others."""

    levels: pd.Index


GivenLevels: TypeAlias = pd.Index | AtLeast | None


def check_context(context: object) -> None:
    if context is not None and not isinstance(context, Mapping):
        raise FormulaError(f"context must be a dict of functions by name, not {type(context).__name__}.")


@dataclass(frozen=True)
class Request:
    """A parsed formula with its options, and the columns of the data that they use."""

    formula: Formula
    response: Response
    columns: tuple[str, ...]  # all that are used
    context: dict[str, Callable[..., Any]]  # only the functions that the formula calls
    missing: str
    levels: Mapping[str, GivenLevels]

    @classmethod
    def of(
        cls,
        text: str,
        data: Any,
        family: Family | str,
        given: Mapping[str, Any],
        missing: str,
        context: Mapping[str, Any] | None,
        levels: Mapping[str, GivenLevels] | None,
    ) -> "Request":
        """No row of `data` is read. `given` has those of trials, weights, frequencies and se in use."""
        if not isinstance(missing, str) or missing not in ("drop", "raise"):
            raise QuadmixError(f"missing must be 'drop' or 'raise', not {shown(missing)}.")
        check_context(context)
        family = as_family(family)
        reserved = [
            value for value in (*given.values(), *family.conditions.values()) if isinstance(value, str)
        ]
        names = column_names(data)
        functions = [name for name, value in (context or {}).items() if callable(value)]
        formula = with_constants(text, [name for name in names if name not in reserved], names, functions)
        expressions = [parse_expression(variable) for variable in formula.expressions]
        called = [name for expression in expressions for name, _ in expression.calls]
        # The user's C or I is most likely a variable that came along with locals().
        own = {n: context[n] for n in called if context and n in functions and n not in ("C", "I")}
        for expression in expressions:
            if expression.calls:
                check_calls(expression, own)
        columns = columns_of(formula.expressions)
        # A misspelt name in `. - id` would leave the column in the model.
        require_columns((*columns, *columns_of(formula.removed)), data, names, FormulaError)
        reserved += [] if family.sigma_factor is None else [family.sigma_factor]  # which `.` may also take
        require_columns(reserved, data, names)
        response = Response.of(formula.outcomes, family, given)
        if family.by_category == "everything" and formula.offsets:
            raise FormulaError(
                "An offset would add the same to every category, which changes no choice. Leave it out."
            )
        return cls(formula, response, tuple(dict.fromkeys((*columns, *reserved))), own, missing, levels or {})

    def transforms(self, text: str) -> list[str]:
        """The calls within an expression that learn from the data, inner ones first."""
        calls = parse_expression(text).calls
        return [
            call
            for name, call in calls
            if name in (*TRANSFORMS, *FACTOR_FUNCTIONS, SMOOTH) and name not in self.context
        ]

    @property
    def learnt_calls(self) -> list[str]:
        """The `transforms` of the whole formula, each once."""
        texts = (*self.formula.expressions, *(smooth.call for smooth in self.formula.smooths))
        return list(dict.fromkeys(call for text in texts for call in self.transforms(text)))

    def usable(self, frame: pd.DataFrame, given: Mapping[str, Any]) -> tuple[Table, RowReport]:
        """The complete rows that carry some weight. Values that were `given` are paired by position."""
        table, formula = self.response.read(frame, self.columns, given), self.formula
        if formula.memberships:
            others = (*formula.predictors, *formula.offsets, *chain(*formula.crossings))
            table = excusing(table, formula.memberships, (*columns_of(others), *self.response.columns))
        return self.response.usable(table)
