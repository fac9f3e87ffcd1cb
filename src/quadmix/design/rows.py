"""The model as arrays: what the design layer hands on."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
from scipy import sparse

from quadmix.arrays import Bools, Floats, Ints, Matrix
from quadmix.design.fixed_columns import Columns

VECTORS = ("y", "offset", "weights", "frequencies", "se", "trials", "closed", "survey_weights", "sigma_level")


@dataclass(frozen=True)
class Term:
    """Group effects that share one covariance: a single effect, or several that are correlated.

    Its coefficients are ordered level by level: effect e of level j is number `j * size + e`.
    """

    factor: str  # "state" or "batch:cask"; for `fit_matrices`, the group's name
    effects: tuple[str, ...]  # ("1", "Days"); empty for `fit_matrices` and for a smooth
    levels: pd.Index  # the labels, or the matrix's column names
    suffix: str = ""  # "{trump}", if the term is one category's copy
    least_rho: float | None = None  # 0 or −1, if its structure has an unknown rho, which lies under 1
    # A row has one level, as in (1|g); or shares of several, as in (1|mm(a, b)); or the effects weight the
    # curves of s(x), which is no group effect. The last two have a matrix, as a group of `fit_matrices` may.
    kind: Literal["group", "members", "smooth"] = "group"

    @property
    def size(self) -> int:
        """The number of effects of each level."""
        return max(len(self.effects), 1)

    @property
    def scale_count(self) -> int:
        """The number of its sds and correlations, and its rho."""
        return self.size * (self.size + 1) // 2 + (self.least_rho is not None)

    @property
    def names(self) -> tuple[str, ...]:
        """A name for each effect, as priors and structures are keyed: "Days|Subject"."""
        return tuple(f"{effect}|{self.factor}" for effect in self.effects) or (self.factor,)

    def positions(self, levels: Ints) -> Ints:
        """The numbers of all the coefficients of these levels."""
        return (levels[:, None] * self.size + np.arange(self.size)).ravel()


@dataclass(frozen=True)
class Indexed:
    """A term's matrix where each row belongs to one level. Terms on one factor share their `codes`."""

    codes: Ints  # (n,) the level of each row; in new data, codes past the term's levels are new levels
    values: Floats | None = None  # (n, size) the effects' columns; None for a lone intercept


@dataclass(frozen=True)
class Rows:
    """Rows of data, complete and finite. Each array has one entry for each row."""

    fixed: Columns
    groups: tuple[Indexed | Matrix, ...]  # for each term; a Matrix is (n, levels · size), dense or CSR
    y: Floats | None = None  # the outcome, offset not removed; (n, K) for counts of choices; None in new data
    offset: Floats | None = None
    weights: Floats | None = None  # precisions, positive
    frequencies: Floats | None = None  # positive: whole counts, or the powers that survey weights give
    se: Floats | None = None
    trials: Floats | None = None  # None in a family that has none
    closed: Floats | None = None  # bit k is set where category k cannot be chosen
    survey_weights: Floats | None = None  # positive; in a fit, of mean one, and None if they were equal
    sigma_level: Floats | None = None  # the number of the row's sigma, where each level of a factor has one

    def __len__(self) -> int:
        return len(self.fixed)

    @property
    def counts(self) -> Floats:
        """How many observations each row stands for."""
        counts = np.ones(len(self)) if self.frequencies is None else self.frequencies
        return counts if self.trials is None else counts * self.trials

    @property
    def represented(self) -> Floats:
        """What each row counts for in an average over the rows: its survey weight, or its frequency."""
        counts = self.frequencies if self.survey_weights is None else self.survey_weights
        return np.ones(len(self)) if counts is None else counts

    def take(self, rows: slice | Ints) -> "Rows":
        """Some of the rows."""
        groups = tuple(
            Indexed(group.codes[rows], None if group.values is None else group.values[rows])
            if isinstance(group, Indexed)
            else group[rows]
            for group in self.groups
        )
        return Rows(self.fixed.take(rows), groups, **{name: v[rows] for name, v in self.vectors.items()})

    @property
    def vectors(self) -> dict[str, Floats]:
        """Those of `VECTORS` that the rows have."""
        return {name: values for name in VECTORS if (values := getattr(self, name)) is not None}


def recoded(term: Term, group: Indexed | Matrix, codes: Ints, levels: int) -> Indexed | Matrix:
    """A term's rows with level j renumbered as `codes[j]`, among so many `levels`."""
    if isinstance(group, Indexed):
        return Indexed(codes[group.codes], group.values)
    level, effect = np.divmod(group.indices, term.size)
    entries = group.data, codes[level] * term.size + effect, group.indptr
    return sparse.csr_array(entries, shape=(group.shape[0], levels * term.size), copy=True)


def in_new_levels(term: Term, group: Indexed | Matrix) -> Bools:
    """Which rows belong, wholly or in part, to a level that the term lacks."""
    if isinstance(group, Indexed):
        return group.codes >= len(term.levels)
    return np.asarray(np.diff(group[:, len(term.levels) * term.size :].indptr) > 0)
