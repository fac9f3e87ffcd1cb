"""From a formula and passes over the data to an `Encoder`. A frame in memory is a single partition."""

import ast
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from quadmix.arrays import Ints
from quadmix.design.coding.contrasts import Numeric, plan
from quadmix.design.coding.encoder import Encoder, Grouping
from quadmix.design.coding.evaluation import blaming, options_of
from quadmix.design.coding.matching import with_unlisted
from quadmix.design.coding.passes import Answers, Levels, Questions, is_flag, shape_of
from quadmix.design.frames.labels import cross, joined, locate, near_matches, plain, texts, warn_of_twins
from quadmix.design.frames.used_columns import not_numbers, refuse_misread_text
from quadmix.design.request import AtLeast, GivenLevels, Request
from quadmix.design.response import RowReport, describe_missing
from quadmix.design.rows import Term
from quadmix.errors import DataError, FormulaError, PriorError, warn
from quadmix.formula import limits
from quadmix.formula.algebra import Product
from quadmix.formula.expressions import parse_expression, tested_labels
from quadmix.formula.parse import GroupSpec, plain_name
from quadmix.formula.transforms import TRANSFORMS, Learner, State
from quadmix.wording import closest, count_of, listing, shown

Ask: TypeAlias = Callable[[Questions], list[Answers]]  # one pass: an answer from each partition


@dataclass(frozen=True)
class _Findings:
    report: RowReport
    kinds: dict[str, str]
    states: dict[str, State]
    shapes: dict[str, Numeric | Levels]  # of the predictors
    labels: dict[str, Levels]  # of all that is read as labels
    cells: dict[Product, Ints]


def learn(request: Request, ask: Ask) -> tuple[Encoder, RowReport]:
    """Learn the levels and the transforms from all the data, and plan the columns."""
    formula, found = request.formula, _find(request, ask)
    for text, shape in found.shapes.items():
        if isinstance(shape, Levels):
            _check_factor(text, shape, found.kinds)
    for text in formula.expressions:
        for column, label in tested_labels(text):
            if found.kinds.get(plain_name(column)) == "text" and column in found.labels:
                _check_tested(column, label, found.labels[column])
    shapes = {text: s.observed if isinstance(s, Levels) else s for text, s in found.shapes.items()}
    fixed = plan(formula.fixed, shapes, "Intercept")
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
    crossed = dict.fromkeys(
        tuple(p.variable for p in term if p.table is not None or is_flag(p.variable, found.kinds))
        for term in fixed.terms
    )
    encoder = Encoder(
        formula=formula.text,
        outcome=formula.left,
        response=request.response,
        fixed=fixed,
        offsets=formula.offsets,
        terms=tuple(term for term, _ in pairs),
        groupings=tuple(grouping for _, grouping in pairs),
        kinds=found.kinds,
        levels={text: levels.observed for text, levels in found.labels.items()},
        cells=tuple((factors, found.cells[factors]) for factors in crossed if factors in found.cells),
        states=found.states,
        functions=tuple(request.context),
        context=request.context,
    )
    return encoder, found.report


def announce(encoder: Encoder, report: RowReport) -> None:
    """Warn of rows and factors that were left out, and of labels that look like slips."""
    if report.dropped:
        total = report.used + report.dropped + report.zero_weight
        warn(
            f"Dropped {report.dropped:,} of {count_of(total, 'row')} for missing values "
            f"({describe_missing(report.missing)}). Pass missing='raise' to refuse such rows."
        )
    for variable, levels in encoder.levels.items():
        if parse_expression(variable).column is not None:
            warn_of_twins(plain_name(variable), levels)
    parts = [
        part for coding in (encoder.fixed, *(g.effects for g in encoder.groupings)) for part in coding.parts
    ]
    for variable in dict.fromkeys(part.variable for part in parts if part.width == 0):
        warn(
            f"{shown(plain_name(variable))} has one level in the rows used, so it has no contrast: the data "
            "say nothing of its effect, and any prior would decide alone. It is left out."
        )


def _find(request: Request, ask: Ask) -> _Findings:
    """Ask each question in the first pass in which the transforms that it depends on are known."""
    formula = request.formula
    needs = {text: request.transforms(text) for text in formula.expressions}
    learners = {call: _learner(call) for calls in needs.values() for call in calls}
    states: dict[str, State] = {}
    summaries: dict[str, Any] = {}
    for call in learners:
        _advance(call, learners[call], None, summaries, states)
    # The shape of a transform's result follows from its state, with no further pass.
    direct = {text for text in formula.predictors if text in learners and text not in formula.sources}
    singles = [(text,) for text in (*formula.predictors, *formula.sources, *formula.offsets)]
    products = [*singles, *formula.fixed, *(group.sources for group in formula.groups)]
    waiting = dict.fromkeys(filter(None, (tuple(t for t in p if t not in direct) for p in products)))
    passes: list[list[Answers]] = []
    while not passes or waiting or summaries:
        ready = [item for item in waiting if all(call in states for text in item for call in needs[text])]
        for item in ready:
            del waiting[item]
        due = {
            c: s for c, s in summaries.items() if all(inner in states for inner in request.transforms(c)[:-1])
        }
        answers = ask(Questions(request, dict(states), tuple(ready), due))
        if not passes:
            report = _checked_report(RowReport.total(answer.report for answer in answers), request.missing)
            kinds = _kinds(answers)
        passes.append([answer for answer in answers if answer.report.used])
        for call in due:
            _advance(
                call, learners[call], [answer.summaries[call] for answer in passes[-1]], summaries, states
            )
    shapes, labels, cells = _merged(passes)
    width = 0
    for call in (text for text in formula.predictors if text in direct):
        with blaming(call):
            apply = TRANSFORMS[parse_expression(call).function or ""][1]
            shapes[call] = shape = shape_of(apply(np.empty(0), states[call]))
        if (width := width + len(shape.suffixes)) > limits.COLUMNS:
            raise FormulaError(f"The transforms give more than {limits.COLUMNS:,} columns. Lower their df.")
    return _Findings(report, kinds, states, shapes, labels, cells)


def _merged(
    passes: list[list[Answers]],
) -> tuple[dict[str, Numeric | Levels], dict[str, Levels], dict[Product, Ints]]:
    shapes: dict[str, Numeric | Levels] = {}
    labels: dict[str, Levels] = {}
    cells: dict[Product, Ints] = {}
    for answers in passes:
        labels |= {
            text: Levels.merged([a.labels[text] for a in answers])
            for text in answers[0].labels
            if text not in labels
        }
        for text, shape in answers[0].shapes.items():
            if any(answer.shapes[text] != shape for answer in answers):
                raise DataError(f"{shown(text)} differs in type between partitions. Give it one type in all.")
            shapes[text] = labels[text] if shape is None else shape
        cells |= {factors: _cells(factors, answers, labels) for factors in answers[0].cells}
    return shapes, labels, cells


def _learner(call: str) -> Learner:
    expression = parse_expression(call)
    with blaming(call):
        if not isinstance(expression.tree, ast.Call) or not expression.tree.args:
            raise ValueError("its first argument must be a variable")
        arguments, options = options_of(expression.tree, 1)
        try:
            return TRANSFORMS[expression.function or ""][0](*arguments, **options)
        except TypeError as error:
            raise ValueError(f"{expression.function}(){str(error).partition('()')[2]}") from None


def _advance(
    call: str, learner: Learner, sent: Any, summaries: dict[str, Any], states: dict[str, State]
) -> None:
    """Give a learner what it asked for. It then asks for another summary, or has its state."""
    with blaming(call, FormulaError if sent is None else DataError):
        try:
            summaries[call] = learner.send(sent)
        except StopIteration as finished:
            states[call] = finished.value
            summaries.pop(call, None)


def _checked_report(report: RowReport, missing: str) -> RowReport:
    total = report.used + report.dropped + report.zero_weight
    if not total:
        raise DataError("The data have no rows. Check any filter that was applied to them.")
    if empty := [name for name, count in report.missing.items() if count == total]:
        raise DataError(
            f"Every value of {listing(empty)} is missing. Fill it in, or leave it out of the model."
        )
    if report.dropped and missing == "raise":
        raise DataError(
            f"Values are missing in {count_of(report.dropped, 'row')} ({describe_missing(report.missing)}). "
            "Fill them in, or pass missing='drop'."
        )
    if not report.used:
        raise DataError(
            f"No rows are left: {report.zero_weight:,} have zero weight and {report.dropped:,} have a "
            f"missing value ({describe_missing(report.missing) or 'none'}). Check those columns."
        )
    return report


def _kinds(answers: list[Answers]) -> dict[str, str]:
    kinds = {}
    for name in answers[0].kinds:
        kinds[name], *others = sorted({answer.kinds[name] for answer in answers} - {"empty"})
        if others:
            raise DataError(
                f"Column {shown(name)} holds {kinds[name]} in one partition and {others[0]} in another. "
                "Give it one type, with dtype= when reading or with astype."
            )
    return kinds


def _cells(factors: Product, answers: list[Answers], labels: Mapping[str, Levels]) -> Ints:
    """The combinations of all partitions, in the codes of the merged levels."""
    if len(answers) == 1:
        return answers[0].cells[factors]
    codes = [
        np.concatenate(
            [locate(a.labels[text].observed, labels[text].observed)[a.cells[factors][k]] for a in answers]
        )
        for k, text in enumerate(factors)
    ]
    return cross(codes, [len(labels[text].observed) for text in factors])[1]


def _check_factor(text: str, levels: Levels, kinds: Mapping[str, str]) -> None:
    """Refuse a column that became a factor only by accident."""
    expression = parse_expression(text)
    if levels.declared is not None or expression.function == "C":
        return
    name = plain_name(text)
    if kinds.get(name) == "dates" or levels.observed.dtype.kind == "M":
        raise not_numbers(name, levels.observed, "dates")
    refuse_misread_text(name, levels.observed)
    if len(levels.observed) > limits.BARE_LEVELS:
        raise DataError(
            f"{shown(name)} is text with {len(levels.observed):,} labels, such as "
            f"{listing(levels.observed, 3)}, and each would get a column. Write (1|{text}) to pool them, "
            f"or C({text}) if that is meant."
        )


def _check_tested(column: str, label: str, levels: Levels) -> None:
    """A misspelt label would quietly match no row."""
    known = levels.observed
    if label in known or (levels.declared is not None and label in levels.declared):
        return
    absent = f"The formula tests {shown(plain_name(column))} for {shown(label)}, which no row used has."
    if near := near_matches(pd.Index([label]), known):
        raise DataError(f"{absent} Near matches: {near}. Write them alike.")
    warn(f"{absent} {closest(label, map(str, known[:1000]))}Its labels are {listing(known)}.")


def _terms(
    group: GroupSpec,
    shapes: Mapping[str, Numeric | pd.Index],
    found: _Findings,
    structured: Mapping[str, GivenLevels],
) -> list[tuple[Term, Grouping]]:
    coding = plan(group.effects, shapes, "1")
    if not 0 < len(coding.names) <= limits.EFFECTS:
        raise FormulaError(
            f"The group term on {shown(group.factor)} has {len(coding.names):,} effects for each level; it "
            f"needs from 1 to {limits.EFFECTS}. For a factor f of many levels, write (1|{group.factor}:f)."
        )
    sources = [found.labels[source] for source in group.sources]
    observed = natural = sources[0].observed
    if len(sources) > 1:
        observed = natural = joined(
            [texts(source.observed) for source in sources], found.cells[group.sources]
        )
    elif sources[0].declared is not None:
        natural = sources[0].declared
    pairs = []
    for column in [None] if group.correlated else range(len(coding.names)):
        effects = coding.names if column is None else (coding.names[column],)
        keys = [key for key in (f"{effect}|{group.factor}" for effect in effects) if key in structured]
        given = structured[keys[0]] if keys else observed
        if isinstance(given, AtLeast):
            levels = with_unlisted(group.factor, keys[0], observed, _given_levels(keys[0], given.levels))
        else:
            levels = natural if given is None else _given_levels(keys[0], given) if keys else observed
        closed = bool(keys) and not isinstance(given, AtLeast)
        pairs.append((Term(group.factor, effects, levels), Grouping(group.sources, coding, column, closed)))
    return pairs


def _given_levels(key: str, given: pd.Index) -> pd.Index:
    levels = plain(given)
    if not levels.is_unique or levels.hasnans:
        raise PriorError(
            f"The structure of {shown(key)} has a repeated or missing label. Give each level once."
        )
    return levels
