"""Times of new data that an AR1 term lacks.

A time without rows changes neither the likelihood nor the posterior of the scales. So the fit's own nodes
serve a model that has those times too, and their effects come from it jointly with all the others.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from quadmix.design.coding.encoder import Encoder
from quadmix.design.frames.conversion import as_frame, column_names
from quadmix.design.frames.labels import locate, plain
from quadmix.design.frames.used_columns import Table
from quadmix.errors import DataError
from quadmix.fitting.rebuild import fitted_problem, rebuild
from quadmix.formula.expressions import parse_expression
from quadmix.posterior.coefficient_moments import coefficient_moments
from quadmix.posterior.mixture import Mixture
from quadmix.posterior.node_store import NodeStore
from quadmix.priors.distributions import Beta
from quadmix.priors.structures.autoregression import Autoregression
from quadmix.priors.structures.structure_input import check_size
from quadmix.priors.structures.walk_order import on_the_same_axis
from quadmix.results.record import Record
from quadmix.solvers.reduction.equivalent_rows import EquivalentRows
from quadmix.wording import listing, shown


def with_new_times(record: Record, data: Any, factors: list[str]) -> Record:
    """The fit, with any further times that `data` have in `factors`, if they have a place in time."""
    if not isinstance(record.encoder, Encoder):
        return record
    for t, prior in enumerate(record.structured_priors):
        is_series = isinstance(prior, Autoregression) and prior.hidden is None
        if is_series and record.terms[t].factor in factors and len(new := _new_labels(record, t, data)):
            record = _extended(record, t, new)
    return record


def _new_labels(record: Record, t: int, data: Any) -> pd.Index:
    """Those of a factor that is one column, if the data have that column as the fit had it."""
    encoder, term = record.encoder, record.terms[t]
    assert isinstance(encoder, Encoder)
    source, *others = encoder.groupings[t].sources
    name = parse_expression(source).column
    if others or term.kind != "group" or name is None or name not in column_names(data):
        return term.levels[:0]
    table = Table.read(as_frame(data, [name]), (name,)).complete()
    if not len(table) or table.columns[name].kind != encoder.kinds[name]:
        return term.levels[:0]
    found = plain(table.labels(name).levels)
    return found[locate(found, term.levels) < 0]


def _extended(record: Record, t: int, new: pd.Index) -> Record:
    term, structure, posterior = record.terms[t], record.structured_priors[t], record.posterior
    assert isinstance(structure, Autoregression) and isinstance(posterior, Mixture)
    levels = plain(plain(term.levels).append(new))
    check_size(len(levels), "AR1")
    if (times := on_the_same_axis(levels, structure.times)) is None:
        return record
    longer = Autoregression.over_time(times, structure.step)
    rhos = [prior for own, prior in record.priors.rhos.items() if record.expansion.source(own) == t]
    if longer.least_rho == 0 and any(isinstance(prior, Beta) and prior.low < 0 for prior in rhos):
        raise DataError(
            f"{shown(term.factor)} has {listing(levels[times != np.rint(times)])}, between the steps of "
            f"{record.structures[term.names[0]]}. A negative rho has no meaning there. Round those times, or "
            "refit with Priors(rho=Beta(1, 1)), which keeps rho positive."
        )
    # The larger model must number its coordinates as the nodes do, which the path decides.
    options = record.report.used, record.family, record.priors, posterior.method, posterior.tol
    path = fitted_problem(record.encoder, record.rows, record.structured_priors, *options).path
    terms = (*record.terms[:t], replace(term, levels=levels), *record.terms[t + 1 :])
    structured = (*record.structured_priors[:t], longer, *record.structured_priors[t + 1 :])
    encoder = replace(record.encoder, terms=terms)
    problem = replace(fitted_problem(encoder, record.rows, structured, *options), known_path=path)

    statistics = record.statistics
    if statistics is not None:
        statistics = _padded(statistics, sum(shape.width for shape in problem.shapes[: t + 1]), len(new))
    rows = record.rows if statistics is None else statistics
    assert rows is not None
    solver, layout, tails, _ = rebuild(problem, rows, record.moments, record.priors, record.refinements)
    store = NodeStore(solver, posterior.rule.nodes)
    mean, sd, _ = coefficient_moments(store.conditionals(), layout, tails)
    posterior = replace(posterior, solver=solver, store=store, layout=layout, tails=tails, mean=mean, sd=sd)
    return replace(
        record, encoder=encoder, posterior=posterior, structured_priors=structured, statistics=statistics
    )


def _padded(statistics: EquivalentRows, stop: int, count: int) -> EquivalentRows:
    """Those of a sparse lead, with `count` effects that no row has, ending at `stop`."""
    width = statistics.products.shape[0] + count
    spread = sparse.csr_array(sparse.identity(width))[np.r_[: stop - count, stop:width]]
    products, *parts = (
        sparse.csr_array(spread.T @ own @ spread) for own in (statistics.products, *statistics.parts)
    )
    return replace(statistics, rows=statistics.rows @ spread, products=products, parts=tuple(parts))
