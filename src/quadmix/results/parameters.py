"""Tables of the parameters themselves."""

import math
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from numbers import Real

import numpy as np
import pandas as pd
import scipy
from scipy import sparse

from quadmix.arrays import Ints, Matrix
from quadmix.design.expansion import INTERCEPT
from quadmix.design.frames.conversion import as_list
from quadmix.design.frames.labels import plain
from quadmix.errors import PriorError, QuadmixError, warn
from quadmix.posterior.interface import Combinations
from quadmix.priors.distributions import Flat
from quadmix.priors.resolve import priors_in_force
from quadmix.results.estimates import as_table, by_category, check_covariance, cuts, estimates
from quadmix.results.record import Record
from quadmix.wording import listing

_NAMES_SEARCHED = 5_000


def coefficients(record: Record, count: int, prob: float) -> pd.DataFrame:
    """The first `count` coefficients; the fixed effects come first."""
    values = estimates(record.posterior, combine(record, picks(record, np.arange(count))), cuts(prob))
    # Naming tens of thousands of group effects would take longer than a summary's own numbers.
    return as_table(
        values,
        record.names[:count] if count > len(record.fixed_names) else _index(record.fixed_names[:count]),
    )


def scales(record: Record, prob: float, enough: float = 0.0) -> pd.DataFrame:
    posterior, probabilities = record.posterior, cuts(prob)
    values = np.empty((0, 5))
    if record.scale_names:
        quantiles = posterior.scale_quantiles(probabilities, enough)
        values = np.column_stack([*posterior.scale_moments(), quantiles])
    return as_table(values, _index(record.scale_names))


def _index(names: tuple[str, ...]) -> pd.Index:
    """Of the type of `Record.names`, even if it is empty."""
    return pd.Index([*names, ""])[:-1]


def group_effects(record: Record, factor: str | None, prob: float, *, with_fixed: bool) -> pd.DataFrame:
    """One factor's effects, level by level, over all the terms that it has."""
    factor = find_factor(record, factor)
    own = [t for t, term in enumerate(record.terms) if term.factor == factor]
    terms = [record.terms[t] for t in own]
    levels = plain(terms[0].levels.append([term.levels for term in terms[1:]]).unique())
    names = [effect for term in terms for effect in term.effects]
    first = np.cumsum([0, *(term.size for term in terms)])
    level = np.concatenate([np.repeat(levels.get_indexer(term.levels), term.size) for term in terms])
    effect = np.concatenate(
        [np.tile(first[i] + np.arange(term.size), len(term.levels)) for i, term in enumerate(terms)]
    )
    copies, order = record.expansion.copies, np.argsort(level, kind="stable")
    position = np.concatenate(
        [
            record.starts[t * copies : (t + 1) * copies] + np.arange(term.size * len(term.levels))[:, None]
            for t, term in zip(own, terms, strict=True)
        ]
    )
    level, effect = level[order], effect[order]

    matrix = picks(record, position[order].ravel())
    if with_fixed and names:
        matrix = matrix + picks(record, _matching_fixed(record, factor, names)[effect].ravel())
        if copies > 1:  # the fixed effects are differences from the first category, so the sums are too
            matrix = matrix - picks(record, np.repeat(position[order, 0], copies))
    index = levels[level].rename(factor)
    if len(names) > 1:
        index = pd.MultiIndex.from_arrays([index, pd.Index(names)[effect]], names=[factor, "effect"])
    if copies > 1:
        index = by_category(index, record)
        if with_fixed:
            later = np.flatnonzero(np.arange(len(index)) % copies)
            index, matrix = index[later], matrix[later]
    table = as_table(estimates(record.posterior, combine(record, matrix), cuts(prob)), index)
    table.attrs["quantity"] = f"Coefficient by {factor}" if with_fixed else f"Effect of {factor}"
    return table


def covariance(record: Record, names: str | Iterable[str] | None) -> pd.DataFrame:
    positions = np.arange(record.starts[-1]) if names is None else _positions(record, as_list(names))
    check_covariance(len(positions), "coefficients", "Name those that you need: cov([...]).")
    values = np.empty((0, 0))
    if len(positions):
        values = record.posterior.covariance(combine(record, picks(record, positions)))
    return pd.DataFrame(values, index=record.names[positions], columns=record.names[positions])


def contrast(record: Record, weights: Mapping[str, float], prob: float) -> pd.DataFrame:
    given = dict(weights) if isinstance(weights, Mapping | pd.Series) else {}
    if not given or not all(isinstance(w, float | Real) and math.isfinite(w) for w in given.values()):
        raise QuadmixError(
            f"A contrast cannot be {weights!r:.80}. Give each coefficient's name with a finite number, "
            "such as {'a': 1, 'b': -1}."
        )
    given = {name: float(weight) for name, weight in given.items()}
    row = sparse.csr_array([list(given.values())]) @ picks(record, _positions(record, list(given)))
    if not row.count_nonzero():
        raise QuadmixError("Every weight of the contrast is zero. Give at least one that is not.")
    combination = combine(record, row)
    table = as_table(estimates(record.posterior, combination, cuts(prob)), pd.Index([_written(given)]))
    table["prob_positive"] = min(1.0, _chance_above_zero(record, combination))
    return table


def log_marginal_likelihood(record: Record) -> float:
    if record.is_weighted:
        raise QuadmixError(
            "There is no marginal likelihood with survey weights, as a weighted likelihood is not a density "
            "of the data. Compare models with loo()."
        )
    if flat := flat_priors(record):
        raise PriorError(
            f"There is no marginal likelihood, as the prior of {listing(flat)} is Flat(), which is improper. "
            "Give proper priors, or compare models with loo()."
        )
    return float(record.posterior.log_evidence)


def flat_priors(record: Record) -> list[str]:
    """The parameters whose priors are improper."""
    priors = priors_in_force(record.priors, record.expansion)
    return [name for name, prior in priors.items() if isinstance(prior, Flat)]


def find_factor(record: Record, factor: str | None) -> str:
    """`factor`, if the model has it. None stands for the factor of a model that has just one."""
    factors = record.factors
    if factor is None and len(factors) == 1:
        return factors[0]
    if isinstance(factor, str) and factor in factors:
        return factor
    if not factors:
        raise QuadmixError("The model has no grouping factor. Its coefficients are in fixef().")
    problem = "Name a grouping factor" if factor is None else f"{factor!r:.80} is no grouping factor"
    raise QuadmixError(f"{problem} of this model. It has {listing(factors)}.")


def picks(record: Record, positions: Ints) -> Matrix:
    """A sparse row for each position, which picks that coefficient; or none, where it is negative."""
    rows = np.flatnonzero(positions >= 0)
    shape = (len(positions), record.starts[-1])
    return sparse.csr_array((np.ones(len(rows)), (rows, positions[rows])), shape=shape)


def combine(record: Record, matrix: Matrix) -> Combinations:
    """Split a sparse matrix over all coefficients into its fixed part and its terms."""
    starts = record.starts
    blocks = (matrix[:, starts[t] : starts[t + 1]] for t in range(len(starts) - 1))
    return Combinations(matrix[:, : starts[0]].toarray(), tuple(b if b.nnz else None for b in blocks))


def _matching_fixed(record: Record, factor: str, effects: list[str]) -> Ints:
    """(effects, copies) the position of the fixed effect of the same name, or −1."""
    wanted = [INTERCEPT if effect == "1" else effect for effect in effects]
    suffixes = [term.suffix for term in record.expansion.terms[: record.expansion.copies]]
    names = pd.Index([name + suffix for name in wanted for suffix in suffixes])
    positions: Ints = pd.Index(record.fixed_names).get_indexer(names).reshape(len(wanted), -1)
    # An ordinal model has an intercept's column but no intercept, so there is nothing to add or to explain.
    lacking = [name for name, position in zip(wanted, positions[:, -1], strict=True) if position < 0]
    if alone := [name for name in lacking if name not in record.expansion.columns]:
        warn(
            f"No fixed effect is named {listing(alone)}, so coef({factor!r}) gives the group effect alone "
            "there. If the fixed part codes it in another way, use predict() or contrast()."
        )
    return positions


def _positions(record: Record, names: list[str]) -> Ints:
    positions = record.names.get_indexer(pd.Index(names, dtype=object))
    for i in np.flatnonzero((positions < 0) | (positions >= record.starts[-1])):
        if positions[i] >= 0:
            raise QuadmixError(
                f"{names[i]!r} is a scale, not a coefficient. Use sample() for its joint draws."
            )
        searched = record.names[: min(record.starts[-1], _NAMES_SEARCHED)].tolist()
        closest = get_close_matches(str(names[i])[:200], searched, n=5, cutoff=0)
        raise QuadmixError(f"No coefficient is named {names[i]!r:.80}. The closest are {listing(closest)}.")
    return positions


def _chance_above_zero(record: Record, combination: Combinations) -> float:
    chance = 0.0
    for batch in record.posterior.components(combination):
        # A component is mean + sd (z + bend (z² − 1)), which is solved for the z at which it is zero.
        bend = 0.0 if batch.skewness is None else batch.skewness[0] / 6
        gap = bend - batch.mean[:, 0] / np.sqrt(np.maximum(batch.variance[:, 0], np.finfo(float).tiny))
        chance += float(
            batch.weights @ scipy.special.ndtr(-2 * gap / (1 + np.sqrt(np.maximum(1 + 4 * bend * gap, 0))))
        )
    return chance


def _written(weights: dict[str, float]) -> str:
    parts = (
        f"{'-' if weight < 0 else '+'} {'' if abs(weight) == 1 else f'{abs(weight):.4g} * '}{name}"
        for name, weight in weights.items()
    )
    text = " ".join(parts).removeprefix("+ ")
    return text if len(text) <= 100 else f"contrast of {len(weights)} coefficients"
