"""From a formula and the findings on its data to an `Encoder`: the fixed columns and the group terms."""

from collections.abc import Mapping
from dataclasses import replace

import pandas as pd

from quadmix.design.coding.contrasts import Boolean, Coding, Numeric, Variable, plan
from quadmix.design.coding.curves import smooth_term
from quadmix.design.coding.encoder import Encoder, Grouping
from quadmix.design.coding.findings import Findings
from quadmix.design.coding.matching import spelt_as, with_unlisted
from quadmix.design.coding.slips import check_labels
from quadmix.design.expansion import INTERCEPT
from quadmix.design.frames.labels import plain
from quadmix.design.request import AtLeast, GivenLevels, Request
from quadmix.design.rows import Term
from quadmix.errors import DataError, FormulaError, PriorError
from quadmix.formula import limits
from quadmix.formula.parse import GroupSpec, plain_name
from quadmix.formula.special.smooth_terms import Smooth
from quadmix.formula.transforms import State
from quadmix.wording import closest, listing, shown


def plan_encoder(
    request: Request, kinds: dict[str, str], states: dict[str, State], found: Findings
) -> Encoder:
    """Plan every column. `kinds` are those of the data's columns, and `states` those of the learnt calls."""
    formula = request.formula
    check_labels(formula, kinds, found)
    shapes = {text: _variable(text, found) for text in found.shapes}
    smooths = [_smooth(smooth, shapes, states[smooth.call]) for smooth in formula.smooths]
    fixed = plan(formula.fixed, shapes, INTERCEPT)
    if request.response.family.has_shape:  # a column of that name keeps its backquotes, as `sigma` does
        fixed = replace(fixed, names=tuple("`shape`" if name == "shape" else name for name in fixed.names))
    response = request.response
    own = found.labels[response.outcomes[0]] if response.labelled else None
    response = response.with_categories(*((own.observed, own.declared) if own else (None, None)))
    if response.family.sigma_factor is not None:
        response = response.with_sigma_levels(found.labels[response.factors[-1][0]].observed)
    if response.family.by_category == "intercept" and fixed.names[:1] != (INTERCEPT,):
        raise FormulaError(
            "The thresholds of an ordinal model take the intercept's place, so the formula must keep it. "
            "Remove the 0 + or the - 1."
        )
    pairs = [pair for group in formula.groups for pair in _terms(group, shapes, found, request.levels)]
    names = [name for term, _ in pairs for name in term.names]
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise FormulaError(f"The formula has the group effect {shown(twice)} twice. Keep one of them.")
    for key in request.levels:
        if key not in names:
            raise PriorError(
                f"structure names {shown(key)}, which is not a group term. {closest(str(key), names)}"
                f"The valid keys are {listing(names, 50)}."
            )
    pairs += smooths
    crossed = dict.fromkeys(
        tuple(part.variable for part in term if not isinstance(shapes[part.variable], Numeric))
        for term in fixed.terms
    )
    return Encoder(
        formula=formula.text,
        outcome=formula.left,
        response=response,
        fixed=fixed,
        offsets=formula.offsets,
        terms=tuple(term for term, _ in pairs),
        groupings=tuple(grouping for _, grouping in pairs),
        kinds=kinds,
        levels={text: levels.observed for text, levels in found.labels.items()},
        cells=tuple((factors, found.cells[factors]) for factors in crossed if factors in found.cells),
        states=states,
        functions=tuple(request.context),
        context=request.context,
    )


def _variable(text: str, found: Findings) -> Variable:
    shape = found.shapes[text]
    if isinstance(shape, Numeric):
        return shape
    levels = found.labels[text].observed
    return Boolean(levels) if shape == "boolean" else levels


def _smooth(smooth: Smooth, shapes: Mapping[str, Variable], state: State) -> tuple[Term, Grouping]:
    if not isinstance(shapes[smooth.variable], Numeric):
        raise DataError(
            f"{smooth.name} needs numbers, and {shown(plain_name(smooth.variable))} is a factor. Convert it "
            "with pandas.to_numeric, or write a group term under structure=RandomWalk()."
        )
    by = None if smooth.by is None else shapes[smooth.by]
    if isinstance(by, Numeric):
        raise DataError(
            f"by= in {smooth.name} must be a factor, and it holds numbers. If they are labels, write "
            f"by=C({smooth.by}). A curve cannot be multiplied by a number."
        )
    term = smooth_term(smooth, state, by.levels if isinstance(by, Boolean) else by)
    return term, Grouping((), Coding((), ()), None, True, smooth=smooth)


def _terms(
    group: GroupSpec,
    shapes: Mapping[str, Variable],
    found: Findings,
    structured: Mapping[str, GivenLevels],
) -> list[tuple[Term, Grouping]]:
    coding = plan(group.effects, shapes, "1")
    if not 0 < len(coding.names) <= limits.EFFECTS:
        raise FormulaError(
            f"The group term on {shown(group.factor)} has {len(coding.names):,} effects for each level; it "
            f"needs from 1 to {limits.EFFECTS}. For a factor f of many levels, write (1|{group.factor}:f)."
        )
    sources = group.sources if group.membership is None else (group.membership.call,)
    observed = found.group_levels(sources)
    declared = found.labels[sources[0]].declared if len(sources) == 1 else None
    natural = observed if declared is None else declared
    pairs = []
    for column in [None] if group.correlated else range(len(coding.names)):
        effects = coding.names if column is None else (coding.names[column],)
        keys = [key for key in (f"{effect}|{group.factor}" for effect in effects) if key in structured]
        given = structured[keys[0]] if keys else observed
        if isinstance(given, AtLeast):
            levels = with_unlisted(
                group.factor, keys[0], observed, _given_levels(keys[0], given.levels, observed)
            )
        else:
            levels = (
                natural if given is None else _given_levels(keys[0], given, observed) if keys else observed
            )
        closed = bool(keys) and not isinstance(given, AtLeast)
        term = Term(group.factor, effects, levels, kind="members" if group.membership else "group")
        pairs.append((term, Grouping(group.sources, coding, column, closed, group.membership)))
    return pairs


def _given_levels(key: str, given: pd.Index, observed: pd.Index) -> pd.Index:
    levels = plain(given)
    if not levels.is_unique or levels.hasnans:
        raise PriorError(
            f"The structure of {shown(key)} has a repeated or missing label. Give each level once."
        )
    return spelt_as(observed, levels)
