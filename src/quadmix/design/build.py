"""From a formula and a frame in memory to arrays."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import pandas as pd

from quadmix.arrays import Floats
from quadmix.design.coding.encoder import Encoder
from quadmix.design.coding.evaluation import Scope
from quadmix.design.coding.findings import describe, terms_of
from quadmix.design.coding.learning import learn_states
from quadmix.design.coding.planning import plan_encoder
from quadmix.design.coding.slips import check_rows, warn_of_frequencies, warn_of_slips
from quadmix.design.frames.conversion import as_frame, warn_of_order
from quadmix.design.frames.held_columns import Held
from quadmix.design.frames.labels import Labels
from quadmix.design.origins.products import Origins, find_origins, predictor_moments
from quadmix.design.request import GivenLevels, Request
from quadmix.design.response import RowReport
from quadmix.design.rows import Rows
from quadmix.families.family import Family
from quadmix.formula.expressions import quote

AnyEncoder = TypeVar("AnyEncoder", covariant=True)


@dataclass(frozen=True)
class Built(Generic[AnyEncoder]):
    """A model's arrays, and the means to code new data alike."""

    encoder: AnyEncoder
    rows: Rows  # its arrays may be shared with one another: never write to them
    report: RowReport
    index: pd.Index  # the frame's index of the rows used
    origins: Origins
    columns: Held | None = None  # those of a formula's right side


def build(
    formula: str,
    data: Any,
    *,
    family: Family | str = "gaussian",
    trials: Any = None,
    weights: Any = None,
    frequencies: Any = None,
    se: Any = None,
    survey_weights: Any = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
    levels: Mapping[str, GivenLevels] | None = None,
) -> Built[Encoder]:
    """Code the data for a formula. The options are those of `quadmix.fit`, except `levels`.

    `levels` names the terms under a structure, such as "1|age". With an index, the term has exactly those
    levels; with None it has the factor's own, unused categories included. Neither takes a new level later.
    With `AtLeast` it has those levels and then the data's others, and takes new ones.
    """
    given = in_use(
        trials=trials, weights=weights, frequencies=frequencies, se=se, survey_weights=survey_weights
    )
    request = Request.of(formula, data, family, given, missing, context, levels)
    frame = as_frame(data, request.columns)
    table, report = request.usable(frame, given)
    check_rows(report, missing)
    scope = Scope(table, request.context, {})
    states = learn_states(request, scope)
    scope, parsed = scope.knowing(states), request.formula
    groups = parsed.crossings
    found = describe(
        parsed, scope, terms_of(parsed), [*groups, *request.response.factors], parsed.memberships
    )
    encoder = plan_encoder(request, table.kinds, states, found)
    labelled = {sources: Labels(scope.crossed(sources)[0], found.group_levels(sources)) for sources in groups}
    encoded = encoder.replay(scope, range(len(encoder.terms)), outcome=True, labelled=labelled)
    warn_of_slips(encoder, report, frame.dtypes)
    warn_of_order(given, frame.index)
    rows = encoded.rows
    warn_of_frequencies(rows)
    origins = find_origins(encoder, lambda names: [predictor_moments(scope, rows.counts, names)])
    index = frame.index if table.kept is None else frame.index[table.kept]
    members = encoder.members
    held = {
        name: _held(scope, name, quote(name) in encoder.levels, name in members) for name in encoder.variables
    }
    return Built(encoder, rows, report, index, origins, held)


def _held(scope: Scope, name: str, is_factor: bool, is_member: bool) -> Floats | Labels:
    """A column as it was read already, and without the labels that only dropped rows have."""
    column, kept = scope.table.columns[name], scope.table.kept
    if is_factor:
        return scope.labels(quote(name))
    if column.kind == "numbers" and not is_member:
        return scope.numbers(quote(name))
    codes = column.labels.codes if kept is None else column.labels.codes[kept]
    return Labels(codes, column.labels.levels).observed_or_missing()


def in_use(**arguments: Any) -> dict[str, Any]:
    """The arguments that are not None."""
    return {name: value for name, value in arguments.items() if value is not None}
