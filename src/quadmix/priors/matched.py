"""The parameters that each of the user's priors applies to, by its slot and its key."""

from collections.abc import Iterable, Mapping, Sequence
from difflib import get_close_matches
from typing import Any

import numpy as np

from quadmix.design.expansion import INTERCEPT, Expansion, Thresholds
from quadmix.design.rows import Term
from quadmix.errors import PriorError
from quadmix.priors.defaults import DataMoments
from quadmix.priors.distributions import (
    LKJ,
    Beta,
    CoefficientPrior,
    Fixed,
    Flat,
    RhoPrior,
    ScalePrior,
)
from quadmix.priors.given import Priors, coefficient_prior
from quadmix.priors.names import SIGMA, cor_names, rho_names
from quadmix.wording import count_of, listing

_KEYS_SHOWN = 30


def threshold_count(expansion: Expansion) -> int:
    """How many of the first coefficients are thresholds."""
    return expansion.count if isinstance(expansion, Thresholds) else 0


def matched_means(given: object, terms: tuple[Term, ...]) -> dict[int, CoefficientPrior]:
    """The priors given as group_means=, by term."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise PriorError(f"group_means cannot be {given!r:.80}. Use a dict such as {{'b': Normal(0, 1)}}.")
    keys = {term.names[0]: [index] for index, term in enumerate(terms) if term.size == 1}
    checked = {key: coefficient_prior(prior, f"group_means[{key!r}]") for key, prior in given.items()}
    return dict(sorted(_match("group_means", checked, keys).items()))


def matched_coefficients(
    user: Priors,
    expansion: Expansion,
    names: tuple[str, ...],
    means: list[CoefficientPrior],
    moments: DataMoments,
) -> dict[int, CoefficientPrior]:
    """The priors given for coefficients, by position among `names`. The last are the group `means`."""
    p, thresholds, columns = len(names) - len(means), threshold_count(expansion), expansion.columns
    given = dict(enumerate(means, start=p)) | _matched_thresholds(user, names[:thresholds])
    copies: dict[str, list[int]] = {}  # of each column
    for j, column in list(enumerate(expansion.prior_columns))[thresholds:]:
        copies.setdefault(columns[column], []).append(j)
    intercept = INTERCEPT if INTERCEPT in copies else None
    if user.intercept is not None:
        if thresholds:
            raise PriorError(
                "A prior is given as intercept=, but an ordinal model has thresholds in its place. Give it "
                "as thresholds= instead."
            )
        if intercept is None and (ones := _column_of_ones(moments)) is not None:
            intercept = columns[ones]
        if intercept is not None:
            given |= dict.fromkeys(copies[intercept], user.intercept)
        elif p and user.fixed is None:  # the columns that stand in for it would quietly take defaults
            raise PriorError(
                "A prior is given as intercept=, but the model has no intercept. Give its coefficients "
                "theirs as fixed=, or leave intercept= out."
            )
    if isinstance(user.fixed, Mapping):
        keys = copies | {name: [j] for j, name in enumerate(names) if j >= thresholds}
        bare = {name[1:-1]: places for name, places in keys.items() if name[:1] == name[-1:] == "`"}
        for j, prior in _match("fixed", user.fixed, keys, bare).items():
            if given.setdefault(j, prior) != prior:
                raise PriorError(f"{names[j]!r} is given two priors, {given[j]!r} and {prior!r}. Keep one.")
    elif user.fixed is not None:
        given |= {j: user.fixed for name, own in copies.items() if name != intercept for j in own}
    for name, own in copies.items():
        if len({isinstance(given.get(j), Flat) for j in own}) > 1:
            raise PriorError(
                f"The prior of {name!r} is Flat() for some categories only. Make it so for all or for none."
            )
    return given


def _matched_thresholds(user: Priors, names: tuple[str, ...]) -> dict[int, CoefficientPrior]:
    priors = user.thresholds
    if priors is None or isinstance(priors, CoefficientPrior):
        return {} if priors is None else dict.fromkeys(range(len(names)), priors)
    if isinstance(priors, Mapping):
        given = _match("thresholds", priors, {name: [j] for j, name in enumerate(names)})
    else:
        given = dict(enumerate(priors))
    if len(given) != len(names):
        raise PriorError(
            f"thresholds has {count_of(len(given), 'prior')} for {count_of(len(names), 'threshold')} "
            f"({listing(names)}). Give one for each, or a single one for all."
        )
    return given


def _column_of_ones(moments: DataMoments) -> int | None:
    ones = np.flatnonzero((moments.fixed_sd == 0) & (np.abs(moments.fixed_mean - 1) < 1e-12))
    if len(ones) > 1:
        raise PriorError(
            f"A prior is given for the intercept, but {len(ones)} fixed columns are all ones. "
            "Drop the repeats, or give their priors by name in fixed={...}."
        )
    return int(ones[0]) if len(ones) else None


def matched_sds(user: Priors, terms: tuple[Term, ...]) -> dict[tuple[int, int], ScalePrior]:
    """The priors given as sd=, by term and effect."""
    if user.sd is None:
        return {}
    keys: dict[str, list[tuple[int, int]]] = {}
    printed: dict[str, list[tuple[int, int]]] = {}
    for index, term in enumerate(terms):
        for e, name in enumerate(term.names):
            for suffix in dict.fromkeys(["", term.suffix]):
                keys.setdefault(name + suffix, []).append((index, e))
                printed.setdefault(f"sd({name}){suffix}", []).append((index, e))
    if isinstance(user.sd, Mapping):
        return _match("sd", user.sd, keys, printed)
    return {(index, e): user.sd for index, term in enumerate(terms) for e in range(term.size)}


def matched_correlations(user: Priors, terms: tuple[Term, ...]) -> dict[int, LKJ]:
    """The priors given as cor=, by term."""
    if user.cor is None:
        return {}
    correlated = {index: term for index, term in enumerate(terms) if term.size > 1}
    if isinstance(user.cor, Mapping):
        keys: dict[str, list[int]] = {}
        for index, term in correlated.items():
            keys.setdefault(term.factor, []).append(index)
        names = {name: [index] for index, term in correlated.items() for name in cor_names(term)}
        return _match(
            "cor", user.cor, keys, names | {n[4:-1]: own for n, own in names.items() if n[-1] == ")"}
        )
    return dict.fromkeys(correlated, user.cor)


def matched_sigmas(user: Priors, names: list[str]) -> dict[str, ScalePrior]:
    """The priors given as sigma=, by the name of each sigma."""
    if not isinstance(user.sigma, Mapping):
        return {} if user.sigma is None else dict.fromkeys(names, user.sigma)
    if names == [SIGMA]:
        raise PriorError(
            "The prior for sigma cannot be a dict, as the model has one sigma. Give one prior, or fit with "
            "family=Gaussian(sigma_by='column')."
        )
    labels = {name[len(SIGMA) + 1 : -1]: [name] for name in names}
    return _match(SIGMA, user.sigma, labels, {name: [name] for name in names})


def matched_rhos(user: Priors, terms: tuple[Term, ...]) -> dict[int, RhoPrior]:
    """The priors given as rho=, by term."""
    if user.rho is None:
        return {}
    keys: dict[str, list[int]] = {}
    printed: dict[str, list[int]] = {}
    for index, term in enumerate(terms):
        for suffix in dict.fromkeys(["", term.suffix]) if term.least_rho is not None else ():
            keys.setdefault(term.names[0] + suffix, []).append(index)
            printed.setdefault(f"rho({term.names[0]}){suffix}", []).append(index)
    given: dict[int, RhoPrior] = (
        _match("rho", user.rho, keys, printed)
        if isinstance(user.rho, Mapping)
        else {index: user.rho for own in keys.values() for index in own}
    )
    for index, prior in given.items():
        about = f"The prior for {rho_names(terms[index])[0]}, {prior!r},"
        if isinstance(prior, Fixed) and prior.value >= 1:
            raise PriorError(f"{about} must be under 1. For the limit, use ICAR or RandomWalk.")
        if isinstance(prior, Beta) and prior.low < 0 and terms[index].least_rho == 0:
            raise PriorError(
                f"{about} allows negative values. A share cannot have those, nor can a correlation between "
                "times that are not whole steps apart. Leave low= out."
            )
    return given


def _match(
    argument: str,
    given: Mapping[str, Any],
    keys: Mapping[str, Sequence[Any]],
    aliases: Mapping[str, Sequence[Any]] | None = None,
) -> dict[Any, Any]:
    """The prior of each place that a key names. Spaces matter only where they tell two names apart."""
    valid = {**(aliases or {}), **keys}
    matched: dict[Any, Any] = {}
    for key, prior in given.items():
        found = [key] if key in valid else [name for name in valid if _squeezed(name) == _squeezed(key)]
        if len(found) != 1:
            raise PriorError(
                f"The key {key!r} of {argument} names nothing in this model. {_choices(key, keys)}"
            )
        for place in valid[found[0]]:
            if matched.setdefault(place, prior) != prior:
                raise PriorError(
                    f"{argument} gives {key!r} two priors, {matched[place]!r} and {prior!r}. Keep one."
                )
    return matched


def _squeezed(key: object) -> str:
    return str(key).replace(" ", "")


def _choices(key: object, keys: Iterable[str]) -> str:
    valid = list(keys)
    if not valid:
        return "It has no parameter of that kind, so leave the argument out."
    if len(valid) <= _KEYS_SHOWN:
        return f"The valid keys are {', '.join(map(repr, valid))}."
    closest = get_close_matches(str(key)[:200], valid, n=_KEYS_SHOWN, cutoff=0)
    return f"Of the {len(valid)} valid keys, the closest are {', '.join(map(repr, closest))}."
