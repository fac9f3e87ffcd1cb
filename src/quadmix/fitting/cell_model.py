"""From distinct cells to the Gaussian model of their sites: the design, the layout and the priors."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy
from scipy import sparse

from quadmix.arrays import Floats, Matrix
from quadmix.design.expansion import ByCategory, Thresholds
from quadmix.design.rows import Rows
from quadmix.errors import QuadmixError
from quadmix.families.likelihood import Likelihood
from quadmix.fitting.problem import Problem
from quadmix.linalg.dense_or_sparse import side_by_side
from quadmix.priors.distributions import Normal, log_chance_of_order
from quadmix.priors.resolve import ModelPriors
from quadmix.solvers.gaussian.sparse_lead import SparseLead
from quadmix.solvers.layout import Layout, rest_basis
from quadmix.solvers.paths import check_copies
from quadmix.solvers.propagation.cell_design import CellDesign, LargestFactor, PredictorDesign
from quadmix.solvers.propagation.joint_designs import ChoiceDesign, GapDesign, members_of
from quadmix.solvers.propagation.site_model import SiteModel
from quadmix.solvers.propagation.sites import as_sites
from quadmix.solvers.reduction.term_columns import effect_columns, side_by_side_terms
from quadmix.solvers.sparse.lead_prior import lead_prior
from quadmix.solvers.tails import Tails, find_tails
from quadmix.solvers.working_columns import FixedPrior, prior_rows

_MOST_ENTRIES = 20_000_000  # of the cells' site precisions. A pass holds about ten such arrays.


class CellModel(NamedTuple):
    model: SiteModel
    layout: Layout
    tails: Tails
    constant: float  # the log of the normalising constant of the fixed effects' prior


class _Parts(NamedTuple):
    design: PredictorDesign
    layout: Layout
    prior: FixedPrior


def cell_model(
    problem: Problem, cells: Rows, likelihood: Likelihood, priors: ModelPriors, frame: Floats
) -> CellModel:
    """`frame` gives the working columns of the formula's own: see `Layout`."""
    offset = np.zeros(len(cells)) if cells.offset is None else cells.offset
    fixed = sparse.csr_array((frame.T @ np.vstack([cells.fixed.transposed(), offset])).T)
    expansion, layout = problem.expansion, problem.layout(frame)
    if isinstance(expansion, Thresholds):
        parts = _with_thresholds(problem, cells, likelihood, fixed, priors, layout)
    elif isinstance(expansion, ByCategory):
        parts = _by_category(problem, _single(problem, cells, likelihood, fixed), priors, layout)
    else:
        parts = _Parts(_single(problem, cells, likelihood, fixed), layout, prior_rows(priors, frame))
    design, layout, (rows, flat, constant) = parts

    pairs, size = design.pairs, design.dimension
    precisions = tuple(precision for precision in problem.precisions for _ in range(expansion.copies))
    pattern, width = pairs.matrix(np.ones(len(pairs.first))), sum(layout.widths) + len(layout.frame)
    prior = lead_prior(pattern, layout.shapes, layout.path, precisions, width)
    # Which moments exist depends on the ranks of the columns, for which any definite sites will do.
    joint = not isinstance(design, CellDesign)  # as a choice between two is, with its single predictor
    unit = np.eye(size).reshape((size, size) * joint + (1, 1)) * np.ones((len(cells), 1))
    lead, cross, others = design.products(as_sites(unit, 0 * (unit[0] if joint else unit)))
    ranks = SparseLead(prior, pairs.matrix(lead[:, 0]), cross[:, :, 0], others[0])
    tails = find_tails(priors, problem.scale_names, layout, ranks, flat, float(likelihood.size.sum()))
    return CellModel(SiteModel(design, prior, layout.path, layout.widths, rows), layout, tails, constant)


def _single(problem: Problem, cells: Rows, likelihood: Likelihood, fixed: Matrix) -> CellDesign:
    """One predictor a cell, with the formula's terms and these fixed columns, the offset last."""
    path = problem.path
    lead, rest = (
        sparse.csr_array(side_by_side_terms(cells, terms, problem.shapes)) for terms in (path.lead, path.rest)
    )
    basis = rest_basis(problem.shapes, path, problem.bases, fixed.shape[1])
    return CellDesign(likelihood, lead, side_by_side([rest, fixed]), basis, _largest_factor(problem, cells))


def _largest_factor(problem: Problem, cells: Rows) -> LargestFactor | None:
    """The factor of the lead that has the most independent effects."""
    shapes = problem.shapes
    by_factor: dict[str, list[int]] = {}
    for term in (term for term in problem.path.lead if shapes[term].diagonal):
        by_factor.setdefault(shapes[term].factor, []).append(term)
    if not by_factor:
        return None
    terms = tuple(max(by_factor.values(), key=lambda terms: sum(shapes[term].rank for term in terms)))
    effects = [np.ones(len(cells)) if column is None else column for column in effect_columns(cells, terms)]
    return LargestFactor(terms, cells.groups[terms[0]].codes, shapes[terms[0]].levels, np.array(effects))


def _with_thresholds(
    problem: Problem, cells: Rows, likelihood: Likelihood, fixed: Matrix, priors: ModelPriors, layout: Layout
) -> _Parts:
    """The solver has an intercept for each predictor, which is minus its threshold."""
    count, loadings = problem.expansion.count, likelihood.loadings
    copies = np.append(np.zeros(count, np.intp), np.arange(1, len(layout.frame)))
    frame = layout.frame[np.ix_(copies, copies)]
    frame[:count, :count] *= np.eye(count)
    frame[:count] *= -1
    rows, flat, constant = prior_rows(priors, frame)
    if all(isinstance(prior, Normal) for prior in priors.coefficients[:count]):
        constant -= log_chance_of_order([p for p in priors.coefficients[:count] if isinstance(p, Normal)])
    intercepts = members_of(np.broadcast_to(loadings[:, 0].argmax(axis=1), len(cells)), count)
    design: PredictorDesign = _single(problem, cells, likelihood, side_by_side([intercepts, fixed[:, 1:]]))
    if count > 1:
        assert isinstance(design, CellDesign)
        gaps = np.zeros((count - 1, sum(layout.widths) + len(frame)))
        gaps[:, -len(frame) :][:, :count] = -np.diff(np.eye(count), axis=0)
        members = members_of(
            np.where(loadings[:, 1].any(axis=1), loadings[:, 1].argmax(axis=1), -1), count - 1
        )
        largest_factor = design.largest_factor
        largest_factor = largest_factor and replace(
            largest_factor, effects=np.stack([largest_factor.effects, 0 * largest_factor.effects], axis=1)
        )
        design = GapDesign(design, largest_factor, members, gaps)
    return _Parts(design, replace(layout, frame=frame), FixedPrior(rows, flat, constant))


def _by_category(problem: Problem, single: CellDesign, priors: ModelPriors, layout: Layout) -> _Parts:
    """The solver has the categories in the likelihood's order, and the fixed effects less its first's."""
    expansion, differences, path = problem.expansion, single.likelihood.loadings[0], layout.path
    count, p = expansion.count, len(layout.frame) - 1
    order = [int(differences[0].argmin()), *differences.argmax(axis=1).tolist()]
    if len(single) * (count - 1) ** 2 > _MOST_ENTRIES:
        raise QuadmixError(
            f"The data have {len(single):,} distinct rows, and the limit with {count} categories is "
            f"{_MOST_ENTRIES // (count - 1) ** 2:,}. Round the continuous predictors, or merge categories."
        )

    def copied(terms: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(term * count + k for k in order for term in terms)

    shapes = tuple(shape for shape in layout.shapes for _ in order)
    bases = tuple(basis for basis in layout.bases for _ in order)
    copied_path = replace(path, lead=copied(path.lead), rest=copied(path.rest))
    scales = sum(term.scale_count for term in expansion.scale_terms)
    check_copies(copied_path, shapes, len(single), p * (count - 1), scales, count)

    own = np.eye(count * p + 1)  # from the working coefficients of each category to those that have priors
    own[:-1, :-1] = np.einsum("ji,kc->jkci", layout.frame[:-1, :-1], np.eye(count)[:, order]).reshape(
        count * p, count * p
    )
    printed = np.array(expansion.fixed_priors, np.intp)
    frame = np.vstack([own[printed] - own[printed - printed % count], own[-1]])[:, p:]
    if largest_factor := single.largest_factor:
        size, axes = len(largest_factor.effects), np.eye(count - 1)
        effects = (axes[:, None, :, None] * largest_factor.effects[:, None]).reshape(
            -1, count - 1, len(single)
        )
        mixing = np.kron(differences[:, order], np.eye(size))
        largest_factor = replace(
            largest_factor, terms=copied(largest_factor.terms), effects=effects, mixing=mixing
        )
    return _Parts(
        ChoiceDesign(single, largest_factor, count - 1, sum(layout.widths)),
        Layout(shapes, copied_path, bases, None, frame, (), expansion.owners),
        _of_differences(prior_rows(priors, own), count),
    )


def _of_differences(prior: FixedPrior, count: int) -> FixedPrior:
    """The prior of the later categories' coefficients less the first's, with the first's integrated out."""
    rows, flat, constant = prior
    p = (rows.shape[1] - 1) // count
    common = rows[:, :-1].reshape(len(rows), count, p).sum(axis=1)
    norms = np.linalg.norm(common, axis=0) + 1e-300
    directions, sizes, _ = np.linalg.svd(common / norms, full_matrices=False)
    rank = p - flat.shape[1] // count
    rows = rows[:, p:] - directions[:, :rank] @ (directions[:, :rank].T @ rows[:, p:])
    by_category = flat.reshape(count, p, flat.shape[1])
    gaps = (by_category[1:] - by_category[0]).reshape((count - 1) * p, flat.shape[1])
    constant -= float(np.log(sizes * norms).sum()) if rank == p else 0.0
    return FixedPrior(rows, scipy.linalg.orth(gaps) if gaps.size else gaps, constant)
