"""The tables that a command reads, with each column of the same kind wherever it occurs."""

from argparse import Namespace
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from quadmix.design.coding.encoder import Encoder
from quadmix.design.frames.used_columns import Column
from quadmix.errors import DataError, QuadmixError, warn
from quadmix.formula.parse import columns_of, parse_formula, variables
from quadmix.readers.file_table import Kinds, Table, read_table
from quadmix.readers.source import Source, Wanted
from quadmix.results.prediction.census import COUNT_NAMES

_ANY_OTHER = "any other column"  # stands in for what `.` in a formula means


def survey_and_census(options: Namespace) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """Both tables are read before the fit, so that a mistake in the census shows at once."""
    numbers = [c for c in (options.trials, options.weights, options.frequencies, options.se) if c is not None]
    named = variables(options.formula, [_ANY_OTHER])
    names = dict.fromkeys(name for name in (*named.columns, *numbers) if name != _ANY_OTHER)
    table = read_table(_source(options, "data"), Wanted(tuple(names), others=_ANY_OTHER in named.columns))
    kinds = _kinds(options, [*table.stored, *(options.by or ())], numbers, named.grouping)
    if options.census is None:
        return table.frame(kinds), None

    formula = parse_formula(options.formula, [name for name in table.stored if name not in numbers])
    right = columns_of((*formula.predictors, *formula.offsets, *formula.sources))
    population, survey = _census_table(options, right), table.frame(kinds)
    fitted = {name: Column(name, survey[name]).kind for name in right}
    census = _census(population, options, kinds, fitted)
    # Codes such as 10 and 12 are plain numbers in the survey, but labels if the census also has 06.
    if codes := [n for n in named.grouping if fitted[n] == "numbers" and _is_text(census[n])]:
        survey = table.frame(replace(kinds, matched=codes))
    return survey, census


def census_for(encoder: Encoder, options: Namespace) -> pd.DataFrame:
    """The census for a saved fit."""
    table = _census_table(options, encoder.variables)
    return _census(table, options, _saved_kinds(encoder, table, options), encoder.kinds)


def rows_for(encoder: Encoder, options: Namespace) -> pd.DataFrame:
    """The rows for a saved fit to predict, numbered from 1."""
    response = encoder.response
    noise = [*filter(None, response.sources.values())]
    noise += columns_of(response.outcomes) if len(response.outcomes) == 2 else ()
    wanted = Wanted(encoder.variables, optional=tuple(noise) if options.kind == "response" else ())
    table = read_table(_source(options, "data"), wanted)
    frame = _as_fitted(table, _saved_kinds(encoder, table, options), encoder.kinds)
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1, name="row"))


def _source(options: Namespace, which: str) -> Source:
    prefix = "census_" if which == "census" else ""
    form = {name: getattr(options, prefix + name) for name in ("encoding", "separator", "decimal", "sheet")}
    return Source(getattr(options, which), **form, prefix="--" + prefix.replace("_", "-"))


def _kinds(options: Namespace, used: list[str], numbers: Collection[str], groups: Collection[str]) -> Kinds:
    for flag, names in (("--labels", options.labels), ("--numbers", options.numbers)):
        for name in names:
            if name not in used:
                raise QuadmixError(
                    f"{flag} {name!r} is not a column in use. Choose from {sorted(set(used))}."
                )
    for name in options.labels:
        if name in (*options.numbers, *numbers):
            raise QuadmixError(f"Column {name!r} is given as both labels and numbers. Keep one.")
    missing = {cell.strip() for cell in options.na}
    return Kinds(options.labels, {*options.numbers, *numbers}, groups=groups, missing=missing)


def _saved_kinds(encoder: Encoder, table: Table, options: Namespace) -> Kinds:
    groups = columns_of(source for grouping in encoder.groupings for source in grouping.sources)
    return _kinds(options, list(table.stored.columns), (), groups)


def _as_fitted(table: Table, kinds: Kinds, fitted: Mapping[str, str]) -> pd.DataFrame:
    """Read each column as the kind that it has in the fit."""
    free = {name: kind for name, kind in fitted.items() if name not in (*kinds.labels, *kinds.numbers)}
    numbers = {name for name, kind in free.items() if kind == "numbers" and name not in kinds.groups}
    text = {name for name, kind in free.items() if kind in ("text", "dates")}
    frame = table.frame(replace(kinds, numbers={*kinds.numbers, *numbers}, matched=text))
    for name in text:
        if free[name] == "dates" and name in frame and _is_text(frame[name]):
            try:
                frame[name] = pd.to_datetime(frame[name], format="ISO8601")
            except ValueError:
                raise DataError(
                    f"{table.source.path}: column {name!r} held dates at the fit. Write them as 2024-12-31."
                ) from None
    return frame


def _is_text(column: "pd.Series[Any]") -> bool:
    return pd.api.types.infer_dtype(column) in ("string", "categorical")


def _census_table(options: Namespace, columns: Collection[str]) -> Table:
    weights = () if options.census_weights is None else (options.census_weights,)
    names = tuple(dict.fromkeys((*columns, *(options.by or ()), *weights)))
    areas = tuple(name for name in options.by or () if name not in columns)
    wanted = Wanted(names, optional=() if weights else COUNT_NAMES, aliases=areas)
    table = read_table(_source(options, "census"), wanted)
    spare = [name for name in table.stored if name not in names]
    for name in spare:
        if table.stored[name].nunique() > 1:
            warn(
                f"Each row of {options.census} counts as one person. If its column {name!r} holds the "
                f"counts, give --census-weights {name}."
            )
    return replace(table, stored=table.stored.drop(columns=spare))


def _census(table: Table, options: Namespace, kinds: Kinds, fitted: Mapping[str, str]) -> pd.DataFrame:
    numbers = {*kinds.numbers, *filter(None, [options.census_weights])}
    areas = [name for name in options.by or () if name not in fitted]
    return _as_fitted(table, replace(kinds, numbers=numbers, groups={*kinds.groups, *areas}), fitted)
