"""The fixed columns as they would be if the predictors in interactions and powers were centred.

Centring x in a column x·z subtracts a multiple of its margin, z. Where the model holds every margin, the
centred columns span what the user's do, and only the meaning of the coefficients changes.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import numpy as np

from quadmix.arrays import Floats, Ints
from quadmix.formula.monomials import Monomial, Shifted

# A model that depends on a predictor's zero is taken to mean it if zero is within this many sds of the mean.
FAR = 3.0

_Powers: TypeAlias = tuple[Shifted, ...]
_Pieces: TypeAlias = dict[tuple[str, ...], Floats]


class Location(NamedTuple):
    """A predictor's mean and sd."""

    mean: float
    sd: float


@dataclass(frozen=True)
class ProductColumns:
    """Columns that are one monomial times functions of some factors."""

    positions: Ints  # (k,)
    monomial: Monomial
    tables: dict[str, Floats] = field(default_factory=dict)  # by factor, each column's (k, levels) values

    @property
    def is_product(self) -> bool:
        """Whether a predictor is multiplied by anything."""
        return len(self.monomial.factors) > (0 if self.tables else 1)


class FarPredictor(NamedTuple):
    """A predictor far from zero, in a column whose meaning depends on that zero."""

    predictor: str
    mean: float
    column: str


@dataclass(frozen=True)
class Margins:
    """With X the fixed columns and C the centred ones, X = C @ `mixing` and C = X @ `centring`.

    So `mixing @ b` are the centred columns' coefficients. Both matrices have determinant 1.
    """

    mixing: Floats
    centring: Floats
    growth: Floats  # (p,) about how many times larger each column is than its centred form


def predictors_in_products(columns: Iterable[ProductColumns]) -> list[str]:
    return list(dict.fromkeys(f.predictor for own in columns if own.is_product for f in own.monomial.factors))


def far_predictors(
    columns: Iterable[ProductColumns], names: Sequence[str], locations: Mapping[str, Location]
) -> list[FarPredictor]:
    """Each of the given predictors that enters a product far from zero, with the first such column."""
    found: dict[str, FarPredictor] = {}
    for own in columns:
        for predictor, shift in own.monomial.factors if own.is_product else ():
            mean, sd = locations.get(predictor, (0.0, 0.0))
            mostly_ones = math.isclose(sd**2, mean * (1 - mean))  # an indicator's zero is no accident
            if abs(mean + shift) > FAR * sd > 0 and not mostly_ones:
                found.setdefault(predictor, FarPredictor(predictor, mean, names[own.positions[0]]))
    return list(found.values())


def centre_products(
    columns: Sequence[ProductColumns], count: int, locations: Mapping[str, Location]
) -> tuple[Margins | None, set[str]]:
    """The margins of `count` columns, None if centring changes nothing; and the predictors that lack one."""
    centred = {predictor for predictor, location in locations.items() if location.sd > 0}
    lacking: set[str] = set()
    while unmet := (span := _Span(columns, centred - lacking)).without_margins():
        lacking |= unmet
    mixing, growth = np.eye(count), np.ones(count)
    for number, own in enumerate(columns):
        # Multiply out, with each predictor as its centred form plus a constant.
        expansion: dict[_Powers, float] = {(): 1.0}
        for factor in own.monomial.factors:
            mean, sd = locations[factor.predictor] if factor.predictor in span.centred else (0.0, 0.0)
            constant = mean + factor.shift if abs(mean + factor.shift) > 1e-9 * sd > 0 else 0.0
            growth[own.positions] *= 1 + abs(constant) / (sd or 1.0)
            before, expansion = expansion, defaultdict(float)
            for powers, value in before.items():
                expansion[*powers, span.key(factor)] += value
                if constant:
                    expansion[powers] += value * constant
        for powers, value in expansion.items():
            if len(powers) < len(own.monomial.factors):
                margin = span.margin(number, powers)
                assert margin is not None
                mixing[np.ix_(margin[0], own.positions)] += value * margin[1]
    if (growth == 1).all():
        return None, lacking
    # Margins have a lower degree than their columns, so the series for the inverse ends.
    centring = np.eye(count)
    term = step = centring - mixing
    while term.any():
        centring, term = centring + term, term @ step
    return Margins(mixing, centring, growth), lacking


class _Span:
    """The columns, with the predictors in `centred` taken about their means."""

    def __init__(self, columns: Sequence[ProductColumns], centred: Collection[str]) -> None:
        self.columns, self.centred = columns, centred
        self._by_powers: dict[_Powers, list[ProductColumns]] = defaultdict(list)
        self._solved: dict[tuple[int, _Powers], tuple[Ints, Floats] | None] = {}
        for own in columns:
            self._by_powers[self._powers(own)].append(own)

    def key(self, factor: Shifted) -> Shifted:
        return Shifted(factor.predictor) if factor.predictor in self.centred else factor

    def _powers(self, own: ProductColumns) -> _Powers:
        return tuple(map(self.key, own.monomial.factors))

    def without_margins(self) -> set[str]:
        """The predictors of which some column, with one power of the predictor less, is not in the span."""
        return {
            factor.predictor
            for number, powers in enumerate(map(self._powers, self.columns))
            for place, factor in enumerate(powers)
            if factor.predictor in self.centred
            and not self.margin(number, powers[:place] + powers[place + 1 :])
        }

    def margin(self, number: int, powers: _Powers) -> tuple[Ints, Floats] | None:
        """The columns, and their weights, that give `columns[number]` with `powers` in place of its own."""
        if (number, powers) not in self._solved:
            self._solved[number, powers] = _combination(self.columns[number], self._by_powers.get(powers, []))
        return self._solved[number, powers]


def _combination(wanted: ProductColumns, offered: Sequence[ProductColumns]) -> tuple[Ints, Floats] | None:
    """The weights with which the offered functions of the factors add up to the wanted ones, if any do."""
    for own in offered:
        same = own.tables.keys() == wanted.tables.keys()
        if same and all(np.array_equal(table, wanted.tables[name]) for name, table in own.tables.items()):
            return own.positions, np.eye(len(own.positions)) * (wanted.monomial.scale / own.monomial.scale)
    if not offered:
        return None
    every = [_pieces(own) for own in (wanted, *offered)]
    sizes = {factors: piece.shape[1] for pieces in every for factors, piece in pieces.items()}
    target, *others = (
        np.hstack(
            [pieces.get(factors, np.zeros((len(own.positions), size))) for factors, size in sizes.items()]
        )
        for pieces, own in zip(every, (wanted, *offered), strict=True)
    )
    basis = np.vstack(others)
    weights = np.linalg.lstsq(basis.T, target.T, rcond=None)[0]
    if np.abs(weights.T @ basis - target).max() > 1e-9 * np.abs(target).max():
        return None
    weights[np.abs(weights) < 1e-11 * np.abs(weights).max()] = 0.0
    whole = np.round(weights)  # they mostly are whole numbers, and means in the millions magnify any slip
    weights = np.where(np.abs(weights - whole) < 1e-11 * np.abs(whole), whole, weights)
    scales = np.concatenate([np.full(len(own.positions), own.monomial.scale) for own in offered])
    return np.concatenate([own.positions for own in offered]), weights * wanted.monomial.scale / scales[
        :, None
    ]


def _pieces(own: ProductColumns) -> _Pieces:
    """The columns' functions of the factors under treatment contrasts: a block for each set of factors."""
    count = len(own.positions)
    pieces: _Pieces = {(): np.ones((count, 1))}
    for name, table in sorted(own.tables.items()):
        first, contrasts = table[:, :1], table[:, 1:] - table[:, :1]
        grown = {
            (*factors, name): (piece[:, :, None] * contrasts[:, None]).reshape(count, -1)
            for factors, piece in pieces.items()
        }
        pieces = grown | {factors: piece * first for factors, piece in pieces.items() if first.any()}
    return pieces
