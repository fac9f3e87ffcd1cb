"""The states of the calls that learn from the data of a fit, such as center(x) and relevel(f, 2)."""

import ast
from functools import partial
from typing import Any

from quadmix.design.coding.curves import learn_smooth
from quadmix.design.coding.evaluation import Scope, options_of
from quadmix.design.coding.findings import Findings, check_row_by_row, combinations
from quadmix.design.coding.operations import blaming, called
from quadmix.design.coding.relabelling import RELABELLINGS
from quadmix.design.request import Request
from quadmix.errors import DataError, FormulaError
from quadmix.formula.algebra import Product
from quadmix.formula.expressions import factors_of, parse_expression
from quadmix.formula.special.smooth_terms import SMOOTH, smooth_of
from quadmix.formula.transforms import TRANSFORMS, Learner, State, Summary


def learn_states(request: Request, scope: Scope) -> dict[str, State]:
    """Learn each call from the rows of a scope, inner calls first."""
    states: dict[str, State] = {}
    scope = scope.knowing(states)
    for call in request.learnt_calls:
        if factors := relabelled(call):
            states[call] = relabelling_state(call, combinations(scope, [factors]))
            continue
        learner = learner_of(call)
        step = advance(call, learner, None)
        while callable(step):
            step = advance(call, learner, [summary_of(call, step, request, scope)])
        states[call] = step
    return states


def learner_of(call: str) -> Learner:
    """The learner of a transform of numbers, given the call's options."""
    name, node = _parts(call)
    if name == SMOOTH:
        return learn_smooth(smooth_of(call))
    with blaming(call):
        arguments, options = options_of(node, 1)
        return called(name, TRANSFORMS[name][0], arguments, options)  # type: ignore[no-any-return]


def advance(call: str, learner: Learner, summaries: Any) -> Summary | State:
    """Give a learner the summaries that it asked for, or None to start. It asks again, or has its state."""
    with blaming(call, FormulaError if summaries is None else DataError):
        try:
            return learner.send(summaries)
        except StopIteration as finished:
            return finished.value  # type: ignore[no-any-return]


def summary_of(call: str, summarise: Summary, request: Request, scope: Scope) -> Any:
    """What a learner asked for, on the rows of a scope."""
    variable = ast.unparse(_parts(call)[1].args[0])
    x = scope.numbers(variable)
    check_row_by_row(variable, scope)
    if _parts(call)[0] == SMOOTH and (by := smooth_of(call).by):
        summarise = partial(summarise, by=scope.labels(by))  # type: ignore[call-arg]
    with blaming(call):
        return summarise(x, request.response.frequencies(scope.table))


def relabelled(call: str) -> Product:
    """The factors of relevel() or interaction(); none for a transform of numbers."""
    return tuple(map(ast.unparse, factors_of(_parts(call)[1])))


def relabelling_state(call: str, found: Findings) -> State:
    """The levels of relevel() or interaction(), from the `combinations` of its factors."""
    (name, node), factors = _parts(call), relabelled(call)
    levels = [found.labels[text] for text in factors]
    # As in R, factor(f) forgets the categories that no row has.
    declared = None if parse_expression(factors[0]).function == "C" else levels[0].declared
    with blaming(call):
        arguments, options = options_of(node, len(factors))
        known = [[own.observed for own in levels], declared, found.cells.get(factors)]
        return called(name, RELABELLINGS[name], [*known, *arguments], options)  # type: ignore[no-any-return]


def _parts(call: str) -> tuple[str, ast.Call]:
    expression = parse_expression(call)
    with blaming(call):
        if not isinstance(expression.tree, ast.Call) or not expression.tree.args:
            raise ValueError("its first argument must be a variable")
    return expression.function or "", expression.tree
