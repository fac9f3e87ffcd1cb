"""An outcome's categories: learnt from the data of a fit, and then read from each row."""

import numpy as np
import pandas as pd

from quadmix.arrays import Floats
from quadmix.design.coding.contrasts import baseline_of
from quadmix.design.coding.evaluation import Scope
from quadmix.design.coding.operations import blaming
from quadmix.design.frames.spellings import locate_all
from quadmix.errors import DataError, FormulaError, refuse_values
from quadmix.families.family import Family
from quadmix.formula.parse import plain_name
from quadmix.wording import count_of, shown


def outcome_name(text: str) -> str:
    """The column in the left side of a formula, if it is one or C() of one."""
    return plain_name(text[2:].partition(",")[0].removesuffix(")") if text.startswith("C(") else text)


def with_baseline(family: Family, text: str) -> Family:
    """The family with the baseline of C(y, Treatment("b")) as its first category."""
    categories = family.categories
    assert categories is not None
    with blaming(text):
        first = baseline_of(text, categories)
    if first == 0:
        return family
    if first is None or family.by_category == "intercept":
        raise FormulaError(
            f"The contrasts in {shown(text)} mean nothing for an outcome of family={family.name!r}. To set "
            "the order of its categories, write C(y, levels=[...])."
        )
    return family.knowing(categories[np.r_[first, :first, first + 1 : len(categories)]])


def category_codes(scope: Scope, text: str, categories: pd.Index) -> Floats:
    """Each row's position among the categories."""
    labels, remedy = scope.labels(text), "Give the data that were fitted."
    positions = locate_all(outcome_name(text), labels.levels, categories, "the fit", remedy)
    return positions[labels.codes].astype(float)


def closed_categories(scope: Scope, family: Family, y: Floats | None) -> Floats:
    """For each row a number whose bit k is set if category k cannot be chosen there."""
    assert family.categories is not None
    labels, closed = list(map(str, family.categories)), np.zeros(len(scope.table))
    for label, column in family.conditions.items():
        if scope.table.columns[column].kind == "text":
            raise DataError(
                f"{shown(column)} holds text, and must say by True and False, or 1 and 0, where "
                f"{shown(label)} can be chosen. Make such a column, by comparing this one with a label."
            )
        allowed, k = scope.table.numbers(column), labels.index(label)
        remedy = f"It must say by True and False, or 1 and 0, where {shown(label)} can be chosen."
        refuse_values((allowed != 0) & (allowed != 1), allowed, shown(column), remedy)
        if y is not None and (wrong := (allowed == 0) & (y[:, k] > 0 if y.ndim > 1 else y == k)).any():
            raise DataError(
                f"{shown(label)} was chosen in {count_of(int(wrong.sum()), 'row')} where {shown(column)} "
                "says that it cannot be. Correct that column, or remove those rows."
            )
        closed += (1 - allowed) * 2.0**k
    if (empty := closed == 2.0 ** len(labels) - 1).any():
        raise DataError(
            f"No category is available in {count_of(int(empty.sum()), 'row')}. Correct the columns that "
            "available= names, or remove those rows."
        )
    return closed
