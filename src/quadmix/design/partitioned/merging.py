"""The findings of several partitions as those of the whole frame."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from quadmix.arrays import Ints
from quadmix.design.coding.findings import Findings, Levels
from quadmix.design.frames.labels import cross, locate, plain
from quadmix.errors import DataError
from quadmix.formula.algebra import Product
from quadmix.wording import shown


def merged_kinds(parts: Sequence[Mapping[str, str]]) -> dict[str, str]:
    """The kind of each column, on which all partitions that have a value must agree."""
    kinds = {}
    for name in parts[0]:
        kinds[name], *others = sorted({part[name] for part in parts} - {"empty"})
        if others:
            raise DataError(
                f"Column {shown(name)} holds {kinds[name]} in one partition and {others[0]} in another. "
                "Give it one type, with dtype= when reading or with astype."
            )
    return kinds


def merged(parts: Sequence[Findings]) -> Findings:
    """What the rows of all partitions together would have shown."""
    first = parts[0]
    if len(parts) == 1:
        return first
    for text, shape in first.shapes.items():
        if any(part.shapes[text] != shape for part in parts):
            raise DataError(f"{shown(text)} differs in type between partitions. Give it one type in all.")
    labels = {text: _levels([part.labels[text] for part in parts]) for text in first.labels}
    return Findings(
        first.shapes, labels, {factors: _cells(factors, parts, labels) for factors in first.cells}
    )


def _levels(parts: list[Levels]) -> Levels:
    """In the order of the partitions' categories if they agree on one, else sorted."""
    observed = _union([part.observed for part in parts])
    orders = [part.declared for part in parts if part.declared is not None]
    if not orders:
        return Levels(observed, None)
    declared, every = max(orders, key=len), _union([observed, *orders])
    if len(every) > len(declared) or any((np.diff(locate(order, declared)) < 0).any() for order in orders):
        declared = every
    return Levels(plain(declared[np.sort(locate(observed, declared))]), declared)


def _union(indexes: list[pd.Index]) -> pd.Index:
    return plain(indexes[0].append(indexes[1:]).unique()).unique().sort_values()


def _cells(factors: Product, parts: Sequence[Findings], labels: Mapping[str, Levels]) -> Ints:
    """The combinations of all partitions, in the codes of the merged levels."""
    codes = [
        np.concatenate(
            [locate(p.labels[text].observed, labels[text].observed)[p.cells[factors][k]] for p in parts]
        )
        for k, text in enumerate(factors)
    ]
    return cross(codes, [len(labels[text].observed) for text in factors])[1]
