"""A structure as the prior of one term's levels: a sparse precision, an autoregression or a basis."""

from dataclasses import replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from quadmix.arrays import Floats
from quadmix.design.frames.labels import plain
from quadmix.design.frames.spellings import locate_codes, near_matches
from quadmix.design.rows import Term
from quadmix.errors import PriorError, warn
from quadmix.priors.structures import bases, intrinsic, structure_input
from quadmix.priors.structures.autoregression import Autoregression
from quadmix.priors.structures.intrinsic import Precision
from quadmix.priors.structures.kinds import (
    AR1,
    BYM2,
    ICAR,
    Covariance,
    Penalty,
    RandomWalk,
    Structure,
    leaves_out_islands,
    structure_levels,
)
from quadmix.priors.structures.walk_order import in_steps, listed_positions, natural_positions
from quadmix.threads import all_blas_threads
from quadmix.wording import listing

# A sparse precision, perhaps with a rho; or a (levels, rank) basis: the effects are basis @ N(0, sd² I).
StructuredPrior: TypeAlias = Precision | Autoregression | Floats
# A basis loses no digits, but is dense. A walk of up to this many levels is always held as one,
_SHORT_WALK = 300
# and so is one within the dense limit whose `Precision.rounding` is over this many times `tol`: the sparse
# solver's refinement leaves about a hundredth of it. A shorter walk than this may not get that solver.
_ROUGH_WALK, _SPARSE_WALK = 50.0, 700


def _walk(positions: Floats, order: int, tol: float) -> Precision | Floats:
    if len(positions) > _SHORT_WALK:
        precision = intrinsic.of_walk(positions, order)
        allowed = _ROUGH_WALK * tol * (1.0 if len(positions) > _SPARSE_WALK else 0.01)
        if precision.rounding < allowed or len(positions) > structure_input.MAX_DENSE_LEVELS:
            return precision
    with all_blas_threads(len(positions) ** 3):
        return bases.of_random_walk(positions, order)


def structured_prior(structure: Structure, levels: pd.Index, tol: float = 0.0) -> StructuredPrior:
    """The prior of the effects of `levels`, over their sd, in a form that is good to `tol` if any is."""
    structure_input.check_size(len(levels), type(structure).__name__)
    if isinstance(structure, AR1):
        return _over_time(structure, levels)
    prior = _without_rho(structure, levels, tol)
    if not isinstance(structure, BYM2):
        return prior
    if not isinstance(prior, Precision):
        raise PriorError(
            f"The matrix has {len(levels)} columns for {structure!r}. Give it a column for every area, with "
            "zeros where an area has no data."
        )
    return Autoregression.around(prior)


def described(structure: Structure, prior: StructuredPrior | None) -> str:
    """What a summary says of a term's structure."""
    step = prior.step if isinstance(prior, Autoregression) else ""
    return f"{structure!r}{f', with rho at a lag of {step}' if step else ''}"


def with_rhos(terms: tuple[Term, ...], priors: tuple[StructuredPrior | None, ...]) -> tuple[Term, ...]:
    """The terms, with the unknowns that their structures add."""
    return tuple(
        replace(term, least_rho=prior.least_rho) if isinstance(prior, Autoregression) else term
        for term, prior in zip(terms, priors, strict=True)
    )


def _over_time(structure: AR1, levels: pd.Index) -> Autoregression:
    listed = structure_levels(structure)
    if len(levels) < 2:
        raise PriorError("AR1 needs at least 2 levels. List more in levels=[...], or give no structure.")
    if listed is None:
        return Autoregression.over_time(*in_steps(plain(levels), natural_positions(levels, "AR1")))
    if ((rows := locate_codes(levels, listed)) < 0).any():
        raise _lacking(structure, levels, levels[rows < 0])
    times, step = in_steps(listed, listed_positions(listed, "AR1"))
    return Autoregression.over_time(times[rows], step)


def _lacking(structure: Structure, levels: pd.Index, unlisted: pd.Index) -> PriorError:
    remedy = (
        "A matrix without column names has the levels 0, 1, ...: give it as a data frame with the "
        "structure's labels."
        if isinstance(levels, pd.RangeIndex)
        else "Add them to it, or write the labels alike."
    )
    return PriorError(f"{structure!r} lacks the levels {listing(unlisted)}. {remedy}")


def _without_rho(
    structure: Covariance | Penalty | RandomWalk | ICAR | BYM2, levels: pd.Index, tol: float
) -> Precision | Floats:
    """`structured_prior`, and of BYM2 the spatial part."""
    listed = structure_levels(structure)
    basis: Precision | Floats
    if isinstance(structure, RandomWalk):
        positions = (
            natural_positions(levels, "RandomWalk")
            if listed is None
            else listed_positions(listed, "RandomWalk")
        )
        basis = _walk(positions, structure.order, tol)
    elif isinstance(structure, Covariance):
        with all_blas_threads(len(levels) ** 3):
            basis = bases.of_covariance(structure.K)
    elif isinstance(structure, Penalty):
        with all_blas_threads(len(levels) ** 3):
            basis = bases.of_penalty(structure.L)
    else:
        basis = intrinsic.of_map(structure.neighbours)
    if listed is None:
        if len(basis) != len(levels):
            raise PriorError(
                f"{structure!r} has no labels, and the data have {len(levels)} levels. Give a row and column "
                "for each level, or a data frame whose labels are the levels."
            )
        return basis
    rows = locate_codes(levels, listed)
    unlisted = levels[rows < 0]
    if (
        0 < len(unlisted) < len(levels)
        and leaves_out_islands(structure)
        and not near_matches(unlisted, listed)
    ):
        warn(
            f"No pair of {structure!r} holds {listing(unlisted, 20)}, so each is taken as an island, with an "
            "independent effect. If it has neighbours, add its pairs or correct its label. To state that it "
            "has none, give the map as a dict, with [] for an island."
        )
        rows[rows < 0] = len(basis) + np.arange(len(unlisted))
        assert isinstance(basis, Precision)
        basis = basis.with_islands(len(unlisted))
    elif len(unlisted):
        raise _lacking(structure, levels, unlisted)
    if isinstance(basis, Precision) and len(rows) < len(basis):  # a matrix group with some of the levels
        structure_input.check_size(len(basis), f"{type(structure).__name__} on some of its levels")
        basis = basis.root()
    return basis.take(rows) if isinstance(basis, Precision) else basis[rows]
