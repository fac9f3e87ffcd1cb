"""Rows that belong to several levels of one factor. A member of zero weight is no member, and is not read."""

import copy
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from quadmix.arrays import Bools, Floats, Ints, Matrix
from quadmix.design.coding.evaluation import Scope
from quadmix.design.frames.labels import Labels, Levels, locate, plain, texts, united
from quadmix.design.frames.spellings import near_matches
from quadmix.design.frames.used_columns import Table
from quadmix.errors import DataError, refuse_values
from quadmix.formula.parse import columns_of, plain_name
from quadmix.formula.special.member_terms import Membership
from quadmix.wording import shown


class Members(NamedTuple):
    """One entry for each member of each row."""

    labels: Labels
    rows: Ints
    weights: Floats  # those of a row sum to one


def excusing(table: Table, memberships: Iterable[Membership], others: Collection[str]) -> Table:
    """The table, in which a member is not missing where its weight is zero. `others` columns always are."""
    needed: dict[str, Bools] = {}
    for membership in memberships:
        names = [*map(plain_name, membership.members)]
        if all(table.columns[name].missing is None for name in names):
            continue
        given = np.ones((len(names), table.total), dtype=bool)
        for own, weight in zip(given, membership.weights, strict=False):
            known = Table(
                {name: table.columns[name] for name in columns_of([weight])}, table.total
            ).complete()
            own[slice(None) if known.kept is None else known.kept] = Scope(known, {}, {}).numbers(weight) != 0
        for name, own in zip(names, given, strict=True):
            needed[name] = needed.get(name, False) | own
    columns = dict(table.columns)
    for name, rows in needed.items():
        if name not in others and (missing := columns[name].missing) is not None:
            columns[name] = copy.copy(columns[name])
            columns[name].missing = missing & rows if (missing & rows).any() else None
    return Table(columns, table.total, table.kept)


def members_of(scope: Scope, membership: Membership) -> Members:
    """The members of the rows of a scope, whose levels are the union of the columns'."""
    weights = _weights(scope, membership)
    rows = [np.flatnonzero(own) for own in weights]
    parts = [
        Scope(scope.table.where(own > 0), {}, {}).labels(member)
        for member, own in zip(membership.members, weights, strict=True)
        if own.any()
    ]
    if not parts:
        return Members(Labels(rows[0], pd.Index([])), rows[0], np.empty(0))
    parts = _of_one_type(membership, parts)
    levels, declared = united([Levels(part.levels, part.declared) for part in parts])
    codes = np.concatenate([locate(part.levels, levels)[part.codes] for part in parts])
    return Members(Labels(codes, levels, declared), np.concatenate(rows), weights[weights > 0])


def member_columns(members: Members, codes: Ints, shape: tuple[int, int], values: Floats | None) -> Matrix:
    """The CSR matrix of `shape` (rows, levels), with a column for each effect whose `values` are given.

    `codes` are the members' levels. The weights of a level that a row has twice add up.
    """
    size = 1 if values is None else values.shape[1]
    entries = members.weights[:, None] * (1.0 if values is None else values[members.rows])
    places = np.repeat(members.rows, size), (codes[:, None] * size + np.arange(size)).ravel()
    return sparse.csr_array((entries.ravel(), places), shape=(shape[0], shape[1] * size))


def as_fitted(labels: Labels, known: pd.Index) -> Labels:
    """New labels as text, if the fit's are. A column of codes can look like numbers in a few rows."""
    if _is_text(known) and labels.levels.dtype.kind in "iuf":
        return Labels(labels.codes, plain(pd.Index(texts(labels.levels))))
    return labels


def _weights(scope: Scope, membership: Membership) -> Floats:
    """(members, n) the share of each member in each row."""
    if not membership.weights:
        return np.full((len(membership.members), len(scope.table)), 1 / len(membership.members))
    weights = np.array([scope.numbers(weight) for weight in membership.weights])
    for text, own in zip(membership.weights, weights, strict=True):
        name = f"The weight {shown(plain_name(text))} of {membership.name}"
        refuse_values(own < 0, own, name, "It cannot be negative. Correct or remove those rows.")
    total = weights.sum(axis=0)
    remedy = "Each row needs a member of positive weight. Correct or remove those rows."
    refuse_values(total == 0, total, f"The sum of the weights of {membership.name}", remedy)
    return np.asarray(weights / total)


def _of_one_type(membership: Membership, parts: Sequence[Labels]) -> list[Labels]:
    """Numbers beside text become text, unless that would part one level in two, as 6 beside "06" would."""
    known = next((part.levels for part in parts if _is_text(part.levels)), None)
    if known is None:
        return list(parts)
    spelt = [as_fitted(part, known) for part in parts]
    for part, own in zip(parts, spelt, strict=True):
        if own is not part and (near := near_matches(own.levels[locate(own.levels, known) < 0], known)):
            raise DataError(
                f"Some columns of {membership.name} hold numbers and some text, and their labels nearly "
                f"match: {near}. Give the columns one type."
            )
    return spelt


def _is_text(levels: pd.Index) -> bool:
    return pd.api.types.infer_dtype(levels) == "string"
