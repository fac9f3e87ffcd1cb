"""The structures that a user can give a group, each of which checks its own input."""

from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from quadmix.design.frames.labels import joined, plain, texts
from quadmix.design.request import AtLeast, GivenLevels
from quadmix.errors import PriorError
from quadmix.priors.structures import structure_input
from quadmix.wording import listing


@dataclass(frozen=True, eq=False, repr=False)
class Covariance:
    """Group effects whose prior covariance is proportional to a known matrix.

    The matrix is divided by the geometric mean of its diagonal, so that the group's sd is that of a
    typical effect. A correlation matrix is used as it is.

    Parameters
    ----------
    K : array, sparse matrix or data frame
        Symmetric and positive semidefinite, with up to 5,000 rows. A data frame's labels are the levels.
        Without labels, the rows follow the data's levels, as `design_matrices(...).levels` lists them.

    Examples
    --------
    >>> Covariance([[1.0, 0.5], [0.5, 1.0]])
    Covariance(2 levels)
    """

    K: Any
    _levels: pd.Index | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        matrix, levels = structure_input.square_matrix(self.K, "Covariance")
        levels = self._levels if levels is None else levels
        structure_input.check_semidefinite(matrix, levels)
        object.__setattr__(self, "K", matrix)
        object.__setattr__(self, "_levels", levels)

    def __repr__(self) -> str:
        return f"Covariance({len(self.K)} levels)"


@dataclass(frozen=True, eq=False, repr=False)
class Penalty:
    """Group effects u with prior density proportional to `exp(-|L u|² / (2 sd²))`.

    What `L` does not penalise is constrained to zero: add it to the formula as a fixed effect if it is
    needed. Where the levels fall into unlinked pieces, that holds for the largest; in the others those
    directions get a prior of the group's sd. `L` is rescaled so that this sd is that of a typical effect.

    Parameters
    ----------
    L : array, sparse matrix or data frame
        A row for each penalised combination and a column for each of up to 5,000 levels. It is a root of
        the precision matrix `L.T @ L`, not that matrix itself. A data frame's columns are the levels.
        Without labels, the columns follow the data's levels, as `design_matrices(...).levels` lists them.

    Examples
    --------
    >>> Penalty([[1, -1, 0], [0, 1, -1]])
    Penalty(3 levels)
    """

    L: Any
    _levels: pd.Index | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        matrix, levels = structure_input.matrix_and_columns(self.L, "Penalty")
        if not matrix.any():
            raise PriorError(
                "The matrix of Penalty is all zeros. For independent effects, give no structure."
            )
        object.__setattr__(self, "L", matrix)
        object.__setattr__(self, "_levels", self._levels if levels is None else levels)

    def __repr__(self) -> str:
        return f"Penalty({self.L.shape[1]} levels)"


@dataclass(frozen=True, eq=False, repr=False)
class RandomWalk:
    """Effects of ordered levels, such as ages or years, that are close to those of their neighbours.

    The effects sum to zero, and the group's sd is that of a typical effect.

    Parameters
    ----------
    order : {1, 2}
        1 takes independent steps from level to level. 2 takes independent steps in the slope, which gives
        a smooth curve. Its linear trend is kept, with the same prior variance as the bends around it.
    levels : sequence, optional
        All levels in order, those without data included; up to 100,000. By default the data's levels, where
        their order is clear: numbers, dates, a categorical, or labels such as "5-9" and "10-14".
        Numbers and dates are spaced by their values, and other labels equally.

    Examples
    --------
    >>> RandomWalk(2, levels=["none", "school", "college", "doctorate"])
    RandomWalk(order=2, 4 levels)
    """

    order: int = 1
    levels: Any = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if not pd.api.types.is_integer(self.order) or self.order not in (1, 2):
            raise PriorError(
                f"The order of RandomWalk is {self.order!r:.80}. Use 1 or 2; the levels go in levels=[...]."
            )
        object.__setattr__(self, "order", int(self.order))
        if self.levels is not None:
            object.__setattr__(self, "levels", structure_input.ordered_levels(self.levels, "RandomWalk"))

    def __repr__(self) -> str:
        return (
            f"RandomWalk(order={self.order}{'' if self.levels is None else f', {len(self.levels)} levels'})"
        )


@dataclass(frozen=True, eq=False, repr=False)
class AR1:
    """Effects over time that are stationary, with the correlation ``rho ** k`` at k steps apart.

    Each effect has the group's sd. The unknown correlation is printed as ``rho(1|year)``, and has a uniform
    prior unless ``Priors(rho=...)`` gives another. The summary names the step: the longest of which every gap
    is a whole number, such as a year or a month. For times on no such grid it is the median gap, and rho is
    positive.

    Parameters
    ----------
    levels : sequence, optional
        All times in order, those without data included; up to 100,000. By default the data's levels, which
        are placed as `RandomWalk` places them. New data may have further times, and get their forecasts.

    Examples
    --------
    >>> AR1(levels=range(2000, 2031))
    AR1(31 levels)
    """

    levels: Any = None

    def __post_init__(self) -> None:
        if self.levels is not None:
            object.__setattr__(self, "levels", structure_input.ordered_levels(self.levels, "AR1"))

    def __repr__(self) -> str:
        return f"AR1({'' if self.levels is None else f'{len(self.levels)} levels'})"


@dataclass(frozen=True, eq=False, repr=False)
class _Map:
    """A structure on a map of neighbours."""

    neighbours: Any
    _levels: pd.Index | None = field(default=None, kw_only=True)
    _from_pairs: bool = field(default=False, kw_only=True)  # which cannot name an island

    def __post_init__(self) -> None:
        matrix, levels, from_pairs = structure_input.adjacency(self.neighbours, type(self).__name__)
        object.__setattr__(self, "_from_pairs", self._from_pairs or from_pairs)
        object.__setattr__(self, "neighbours", matrix)
        object.__setattr__(self, "_levels", self._levels if levels is None else levels)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.neighbours.shape[0]} levels, {self.neighbours.nnz // 2} pairs)"


@dataclass(frozen=True, eq=False, repr=False)
class ICAR(_Map):
    """Effects of areas that are close to those of their neighbours: the intrinsic autoregression.

    In the largest connected piece of the map the effects sum to zero, and the group's sd is that of a
    typical effect. Each other piece, or island, also has an independent level with that sd. An area without
    data borrows from its neighbours. An area that pairs leave out is an island, with a warning.

    Parameters
    ----------
    neighbours : dict, pairs or matrix
        Up to 100,000 areas, as a dict from each area to a list of all its neighbours; a list or two-column
        data frame of pairs, each in either or both directions; or a symmetric adjacency matrix, whose
        entries may be weights. A data frame's labels are the levels. Without labels, a matrix's rows
        follow the data's levels, as `design_matrices(...).levels` lists them.

    Examples
    --------
    >>> ICAR({"OR": ["WA", "CA"], "WA": ["OR"], "CA": ["OR"], "HI": []})
    ICAR(4 levels, 2 pairs)
    """


@dataclass(frozen=True, eq=False, repr=False)
class BYM2(_Map):
    """Effects of areas that are part spatial and part independent: ``sd * (√rho * s + √(1 - rho) * v)``.

    Here s is an `ICAR` effect and v an independent one, both of sd 1, so the group's sd is that of a typical
    effect and rho is the spatial share of its variance. The share is printed as ``rho(1|area)``, and has a
    uniform prior unless ``Priors(rho=...)`` gives another. The printed effects are the sums.

    Parameters
    ----------
    neighbours : dict, pairs or matrix
        As for `ICAR`, which also says how islands and pieces of the map are treated.

    Examples
    --------
    >>> BYM2({"OR": ["WA", "CA"], "WA": ["OR"], "CA": ["OR"], "HI": []})
    BYM2(4 levels, 2 pairs)
    """


Structure: TypeAlias = Covariance | Penalty | RandomWalk | AR1 | ICAR | BYM2


def structure_levels(structure: Structure) -> pd.Index | None:
    """The levels that the structure names; None if it takes the data's."""
    if not isinstance(structure, Structure):
        raise PriorError(
            f"A structure cannot be {structure!r:.80}. "
            "Use RandomWalk(), AR1(), ICAR(neighbours), BYM2(neighbours), Covariance(K) or Penalty(L)."
        )
    levels: pd.Index | None = (
        structure.levels if isinstance(structure, RandomWalk | AR1) else structure._levels
    )
    if levels is None or not all(isinstance(level, tuple) for level in levels):
        return levels
    if len({len(level) for level in levels}) > 1 or not levels[0]:
        raise PriorError(
            f"{structure!r} has the levels {listing(levels)}. Give each a label for each factor."
        )
    # Tuples are the combinations of a factor such as a:b.
    parts = pd.MultiIndex.from_tuples(list(levels))
    return joined([texts(plain(part)) for part in parts.levels], np.array(parts.codes, dtype=np.intp))


def given_levels(structure: Structure) -> GivenLevels:
    """What the structure says of its term's levels."""
    levels = structure_levels(structure)
    return AtLeast(levels) if levels is not None and leaves_out_islands(structure) else levels


def leaves_out_islands(structure: Structure) -> bool:
    """Whether it is a map of pairs, in which an area with no neighbour cannot appear."""
    return isinstance(structure, _Map) and structure._from_pairs
