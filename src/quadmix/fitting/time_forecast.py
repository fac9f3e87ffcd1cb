"""The forecast of a long fit's time, with what would shorten it."""

from quadmix.fitting.problem import Problem
from quadmix.integration.choice import expected_seconds
from quadmix.progress import forecast
from quadmix.solvers.conditional import Solver


def announce_time(problem: Problem, solver: Solver, tol: float) -> None:
    """Say at the start if the fit will be long."""
    remedies = [f"tol={min(max(4 * tol, 1e-3), 0.2):g}"] * (tol < 0.2)
    if any(term.size > 1 for term in problem.terms):
        remedies.append("|| for | where a correlation is of no interest")
    if len(problem.terms) > 1:
        widest = sorted(problem.shapes, key=lambda shape: shape.rank)[-2:]
        remedies.append(f"fewer terms, or fewer levels in {widest[1].name} or {widest[0].name}")
    remedies.append(
        "fewer distinct rows, as by rounding the predictors" if problem.path.sparse else "fewer columns"
    )
    forecast(expected_seconds(solver, tol), f"To shorten it, try: {'; '.join(remedies)}.")
