"""The survey, the census and rows to predict, with each column of the same kind wherever it occurs."""

import re
from argparse import Namespace
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from quadmix.cli.inputs import target_files
from quadmix.cli.inputs.given_files import Files
from quadmix.cli.inputs.target_files import GivenTargets, Outcome, TargetFile
from quadmix.design.build import build
from quadmix.design.coding.encoder import Encoder
from quadmix.design.frames.areas import by_keys, code_areas
from quadmix.design.frames.conversion import factorize
from quadmix.design.frames.used_columns import Column
from quadmix.errors import DataError, QuadmixError, muted_warnings, warn
from quadmix.families.family import Family
from quadmix.formula.expressions import parse_expression
from quadmix.formula.parse import columns_of, parse_formula, variables
from quadmix.geography.shapes import Shapes, read_shapes
from quadmix.readers.joins import Joined
from quadmix.readers.source import Kinds, Wanted
from quadmix.readers.typed_columns import Typed
from quadmix.results.prediction.census import COUNT_NAMES
from quadmix.results.prediction.newdata import Groups, needed_factors
from quadmix.results.record import Record
from quadmix.results.report.area_maps import MappedLevel
from quadmix.wording import listing

BY_ROW = ("trials", "weights", "frequencies", "se", "survey_weights")
_ANY_OTHER = "any other column"  # stands in for what `.` in a formula means


class Population(NamedTuple):
    """A census, with the targets and the shapes of its areas."""

    census: pd.DataFrame
    margins: list[GivenTargets]
    shapes: Shapes | None
    groups: Groups = True  # the factors whose effects count


def survey_and_census(files: Files, family: Family) -> tuple[pd.DataFrame, Population | None]:
    """Both tables are read before the fit, so that a mistake in the census shows at once."""
    options = files.options
    by_row = {name: getattr(options, name) for name in BY_ROW}
    numbers = [column for column in by_row.values() if column is not None]
    named = variables(options.formula, [_ANY_OTHER])
    conditions, chosen = family.conditions.values(), named.outcome if family.by_category else ()
    noise = [] if family.sigma_factor is None else [family.sigma_factor]
    names = [name for name in (*named.columns, *numbers, *conditions, *noise) if name != _ANY_OTHER]
    # A report gives each area's sample size, even if the model has no term of the areas.
    areas = tuple(name for name in options.by or () if options.report and name not in names)
    wanted = Wanted(
        tuple(dict.fromkeys(names)),
        optional=areas,
        others=_ANY_OTHER in named.columns,
        spelt={*named.grouping, *chosen, *noise, *areas},
    )
    table = files.table("data", wanted, private=(*named.outcome, *numbers))
    table = files.use(table, table.columns if wanted.others else (*names, *areas))
    predictors = [name for name in table.columns if name not in (*numbers, *conditions)]
    formula = parse_formula(options.formula, predictors)
    right = (*columns_of(formula.right_side), *conditions)
    kinds = replace(
        _kinds(files, numbers, named.grouping),
        factors=columns_of(text for text in formula.predictors if parse_expression(text).function == "C"),
        # An outcome that is compared with a label, as in I(vote == 'Yes'), needs its labels.
        outcomes=columns_of(text for text in formula.outcomes if not {"'", '"'} & set(text)),
    )
    # A predictor keeps the kind that it would have had.
    kinds = replace(kinds, groups=(*kinds.groups, *(name for name in (*noise, *areas) if name not in right)))
    if family.by_category and len(formula.outcomes) == 1:
        kinds = replace(kinds, outcomes=(), groups=(*kinds.groups, *chosen), ordered=chosen)
    survey = table.frame(kinds)
    members = columns_of(text for own in formula.groups if own.membership for text in own.sources)
    removed = {*survey.columns} - {*right, *named.outcome, *numbers, *noise}
    for gap in table.gaps(survey, {*members, *removed}):
        if options.missing == "raise":
            raise DataError(f"{gap} Fill that in, or give --missing drop.")
        warn(f"{gap} Such rows are dropped.")
    if options.census is None:
        return survey, None

    kept = _kept_factors(options, [group.factor for group in formula.groups])
    rest = replace(formula, groups=tuple(group for group in formula.groups if group.factor in kept))
    fitted = {name: Column(name, survey[name]).kind for name in (*columns_of(rest.right_side), *conditions)}
    # No other file can be relied on to hold periods or durations in the same type, but any can spell them.
    labels = {*named.grouping, *kinds.factors} & fitted.keys()
    spelt = [name for name in labels if fitted[name] == "dates" and _is_span(survey[name])]
    fitted |= dict.fromkeys(spelt, "text")
    outcome = None
    if options.targets:
        with muted_warnings():  # the fit gives them
            built = build(options.formula, survey, family=family, missing=options.missing, **by_row)
        outcome = Outcome(
            built.encoder, built.rows.y is not None and bool(np.isin(built.rows.y, (0, 1)).all())
        )
    population = _population(files, kinds, fitted, members, outcome)
    # Codes such as 10 and 12 are plain numbers in the survey, but labels if the census also has 06.
    spelt += [n for n in named.grouping if fitted.get(n) == "numbers" and _is_text(population.census[n])]
    survey = table.frame(replace(kinds, matched=spelt)) if spelt else survey
    return survey, population._replace(groups=kept if options.without_group else True)


def census_for(files: Files, record: Record, encoder: Encoder) -> Population:
    """The census for a saved fit."""
    kept, outcome = _kept_factors(files.options, record.factors), Outcome(encoder, record.binary_outcome)
    fitted = {name: encoder.kinds[name] for name in encoder.columns(needed_factors(record, kept))}
    population = _population(files, _saved_kinds(files, encoder), fitted, encoder.members, outcome)
    return population._replace(groups=kept if files.options.without_group else True)


def _kept_factors(options: Namespace, factors: list[str]) -> list[str]:
    for name in (name for name in options.without_group if name not in factors):
        raise QuadmixError(
            f"--without-group {name!r} is no grouping factor of the model, which has "
            f"{listing(list(dict.fromkeys(factors))) if factors else 'none'}."
        )
    return [name for name in dict.fromkeys(factors) if name not in options.without_group]


def rows_for(files: Files, encoder: Encoder) -> pd.DataFrame:
    """The rows for a saved fit to predict, numbered from 1."""
    response, kinds = encoder.response, _saved_kinds(files, encoder)
    noise = [*filter(None, (*response.sources.values(), response.family.sigma_factor))]
    noise += columns_of(response.outcomes) if response.is_counts else ()
    wanted = Wanted(
        encoder.variables,
        optional=tuple(noise) if files.options.kind == "response" else (),
        spelt={*kinds.groups, *_labels_in(encoder.kinds)},
    )
    table = files.table("data", wanted, private={*response.columns} - {*encoder.variables})
    table = files.use(table, (*wanted.names, *wanted.optional))
    frame = _as_fitted(table, kinds, encoder.kinds)
    for gap in table.gaps(frame, encoder.members):
        warn(f"{gap} Such rows have no estimate.")
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1, name="row"))


def _population(
    files: Files, kinds: Kinds, fitted: Mapping[str, str], members: Collection[str], outcome: Outcome | None
) -> Population:
    """`fitted` has the kind of each column of the model. The `members` of mm() may be missing."""
    options = files.options
    weights = () if options.census_weights is None else (options.census_weights,)
    used = tuple(dict.fromkeys((*fitted, *(options.by or ()))))
    areas = [name for name in used if name not in fitted]
    stored = files.whole("targets", (*used, *target_files.NAMES, *([outcome.name] if outcome else ())))
    offered = [name for file in stored for name in file.columns]
    wanted = Wanted(
        tuple(dict.fromkeys((*used, *weights))),
        optional=(*offered, *(() if weights else COUNT_NAMES)),
        aliases=tuple(areas),
        spelt={*kinds.groups, *areas, *_labels_in(fitted), *offered},
    )
    try:
        table = files.table("census", wanted, private={*weights} - {*used})
    except DataError as error:
        for name in (name for name in kinds.groups if name in fitted and name not in (options.by or ())):
            if f"has no column {name!r}." in str(error):
                remedy = f"If only the survey has it, as with a poll, give --without-group {name}."
                raise DataError(f"{error} {remedy}") from None
        raise
    targets = [TargetFile.of(file, table, outcome, used, files.kinds) for file in stored if outcome]
    areas += [key for own in targets for key in own.keys if key not in fitted]
    for name, column in () if weights else table.table.columns.items():
        if name.lower() in COUNT_NAMES and name not in (*used, *areas) and column.varies:
            warn(
                f"Each row of {options.census} counts as one person. If its column {name!r} holds the "
                f"counts, give --census-weights {name}."
            )
    table = files.use(table, (*wanted.names, *areas))
    files.note_used(name for own in targets for name in own.columns)
    kinds = replace(kinds, numbers={*kinds.numbers, *weights}, groups={*kinds.groups, *areas})
    census = _as_fitted(table, kinds, fitted)
    for gap in table.gaps(census, members):
        raise DataError(f"{gap} Dropping them would change the population. Fill that in, or remove the rows.")
    return Population(census, [own.margin(census, files.kinds) for own in targets], _shapes(options, census))


def _shapes(options: Namespace, census: pd.DataFrame) -> Shapes | None:
    """Those of --shapes, if they are of the areas of --by."""
    if options.shapes is None:
        return None
    shapes, by = read_shapes(options.shapes), by_keys(options.by)
    try:
        MappedLevel.of(
            shapes,
            code_areas({key: factorize(census[key]) for key in by}, len(census))[1],
            options.shapes_key,
        )
    except DataError as error:
        raise DataError(f"{options.shapes}: {error}") from None
    return shapes


def _labels_in(fitted: Mapping[str, str]) -> list[str]:
    return [name for name, kind in fitted.items() if kind in ("text", "dates")]


def _kinds(files: Files, numbers: Collection[str], groups: Collection[str]) -> Kinds:
    numbers = {*files.kinds.numbers, *numbers}
    for name in numbers.intersection(files.kinds.labels):
        raise QuadmixError(f"Column {name!r} is given as both labels and numbers. Keep one.")
    return replace(files.kinds, numbers=numbers, groups=groups)


def _saved_kinds(files: Files, encoder: Encoder) -> Kinds:
    return _kinds(files, (), columns_of(source for g in encoder.groupings for source in g.sources))


def _as_fitted(table: Joined, kinds: Kinds, fitted: Mapping[str, str]) -> pd.DataFrame:
    """Read each column as the kind that it has in the fit."""
    free = {name: kind for name, kind in fitted.items() if name not in (*kinds.labels, *kinds.numbers)}
    numbers = {name for name, kind in free.items() if kind == "numbers" and name not in kinds.groups}
    text = _labels_in(free)
    # A typed file's own dates need no round through text.
    dates = [name for name in text if free[name] == "dates" and name in table.columns]
    typed = [n for n in dates if isinstance(c := table.columns[n], Typed) and c.column.kind == "dates"]
    frame = table.frame(replace(kinds, numbers={*kinds.numbers, *numbers}, matched={*text} - {*typed}))
    for name in (name for name in dates if name not in typed):
        # Summer time gives one column two offsets.
        zoned = any(re.search(r":\d\d.*[-+Z]", str(value)) for value in frame[name].dropna()[:1])
        try:
            frame[name] = pd.to_datetime(frame[name].astype(object), format="ISO8601", utc=zoned)
        except ValueError:
            path = table.columns[name].source.path
            raise DataError(
                f"{path}: column {name!r} held dates at the fit. Write them as 2024-12-31."
            ) from None
    return frame


def _is_text(column: "pd.Series[Any]") -> bool:
    return column.dtype.kind not in "iufb" and Column(str(column.name), column).kind == "text"


def _is_span(column: "pd.Series[Any]") -> bool:
    return Column(str(column.name), column).labels.levels.dtype.kind != "M"
