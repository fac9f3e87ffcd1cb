"""`fit` and `fit_matrices`: the stages of a fit, wired together."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

from quadmix.design.build import build, in_use
from quadmix.design.coding.encoder import Encoder
from quadmix.design.frames.conversion import is_partitioned
from quadmix.design.frames.held_columns import Held
from quadmix.design.matrices import MatrixEncoder, from_matrices
from quadmix.design.partitioned.partitions import Partitioned, build_partitioned
from quadmix.design.response import RowReport
from quadmix.design.rows import Indexed, Rows, Term
from quadmix.errors import PriorError, QuadmixError, kept_warnings
from quadmix.families.by_name import DEFAULT_FAMILY, as_family
from quadmix.families.family import Family
from quadmix.fitting.approximate import fit_approximate
from quadmix.fitting.checks import check_solution
from quadmix.fitting.exact import fit_gaussian, with_mean_columns
from quadmix.fitting.problem import Problem, Solution
from quadmix.fitting.tree_reduction import centre_of, distinct_of_partitions, reduce_partitions
from quadmix.linalg.stacks import keep_freed_memory
from quadmix.population.survey_weights import Weighting, weighed
from quadmix.priors.distributions import Flat, Normal
from quadmix.priors.given import Priors
from quadmix.priors.structures.kinds import Structure, given_levels
from quadmix.priors.structures.on_levels import StructuredPrior, described, structured_prior, with_rhos
from quadmix.progress import working
from quadmix.results.diagnostics.basis_size import check_basis_sizes
from quadmix.results.fit import Fit
from quadmix.results.record import Record
from quadmix.solvers.reduction.statistics import reduce_rows, rough_centre
from quadmix.wording import listing

_LEAST_TOL = 1e-13


def fit(
    formula: str,
    data: Any,
    *,
    priors: Priors | None = None,
    family: Family | str = "gaussian",
    trials: Any = None,
    weights: Any = None,
    frequencies: Any = None,
    se: Any = None,
    survey_weights: Any = None,
    structure: Mapping[str, Structure] | None = None,
    missing: str = "drop",
    method: str = "auto",
    tol: float | None = None,
    context: Mapping[str, Any] | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit a Bayesian multilevel regression.

    The model is ``y ~ N(X b + Z_1 u_1 + ... + Z_m u_m, sigma² / w)``, or one of another `family`, with
    normal priors on the fixed effects b and each group's effects u drawn from a normal distribution of
    unknown scale. The coefficients are integrated out, and the scales are integrated by quadrature.

    Parameters
    ----------
    formula : str
        In lme4's syntax, such as ``"y ~ x + (1 + x | g)"``.
    data : data frame
        A pandas, Polars or Dask frame, an Arrow table, or a dict of columns. It is never changed.
    priors : Priors, optional
        What is not given gets a default that follows the data's units.
    family : str, Gaussian, Binomial, Poisson, NegativeBinomial, Ordinal or Categorical
        The outcome's distribution. A name stands for the default form of its family: "gaussian", "binomial",
        "poisson", "negative-binomial", "ordinal" or "categorical".
    trials : str or array, optional
        For a binomial outcome that counts successes: out of how many.
    weights : str or array, optional
        Precisions: a row's variance is ``sigma**2 / w``. Not survey weights.
    frequencies : str or array, optional
        Whole counts, with the same result as repeating the rows. Not survey weights.
    se : str or array, optional
        Known standard errors. The model then has no sigma.
    survey_weights : str or array, optional
        Sampling weights, in any units. They weight the rows' likelihoods, at the effective sample size that
        the summary gives. Not for a Dask frame, nor together with `frequencies`.
    structure : dict, optional
        Correlated priors by term, such as ``{"1|age": RandomWalk()}``.
    missing : {"drop", "raise"}
        Whether incomplete rows are dropped, with a warning, or refused.
    method : str
        ``"auto"``, or the name of a path to force.
    tol : float, optional
        The numerical error wanted, in posterior sds. By default 1e-8 with up to three scale and correlation
        parameters, 1e-3 with four, and 0.05 with more or in a family other than the Gaussian.
    context : dict, optional
        Your own functions for the formula, by name.
    progress : bool, optional
        Whether to show progress and the time left. By default only on slow work: as a bar in a terminal or
        notebook, and elsewhere as a line every half minute. True shows the bar at once, wherever it is.

    Returns
    -------
    Fit

    Warns
    -----
    AccuracyWarning
        If `tol` was not reached. ``fit.error`` is what was.

    Examples
    --------
    >>> import quadmix as qm
    >>> fit = qm.fit("Reaction ~ Days + (1|Subject)", qm.datasets.load("sleepstudy"))
    >>> round(float(fit.mean["Days"]), 1)
    10.5
    """
    structures = _checked(structure, method, tol)
    family = as_family(family)
    given = in_use(
        trials=trials, weights=weights, frequencies=frequencies, se=se, survey_weights=survey_weights
    )
    levels = {name: given_levels(own) for name, own in structures.items()}
    on_dask = is_partitioned(data)
    keep_freed_memory()
    with working(progress), kept_warnings() as warned:
        built = (build_partitioned if on_dask else build)(
            formula, data, missing=missing, context=context, levels=levels, family=family, **given
        )
        encoder, family = built.encoder, built.encoder.response.family
        structured = _structured(encoder.terms, structures, tol or family.default_tol(len(encoder.terms) + 1))
        encoder = replace(encoder, terms=with_rhos(encoder.terms, structured))
        problem = Problem(
            outcome=encoder.outcome,
            fixed_names=encoder.fixed_names,
            terms=encoder.terms,
            indexed=tuple(term.kind == "group" for term in encoder.terms),
            structures=structured,
            rows=built.report.used,
            family=family,
            has_sigma=family.has_sigma(given),
            priors=priors,
            method=method,
            tol=tol,
            origins=built.origins,
        )
        non_conjugate = family.non_conjugate
        if not isinstance(built, Partitioned):
            rows, index, columns = built.rows, built.index, built.columns
        elif non_conjugate is not None:
            rows, index, columns = distinct_of_partitions(built), None, None
        else:
            reduce = partial(reduce_partitions, built)
            solution = fit_gaussian(problem, centre_of(built), reduce, rows_kept=False)
            return _result(problem, solution, encoder, None, None, built.report, structures, warned)
        weighting = None
        if rows.survey_weights is not None:
            response, problem = encoder.response, replace(problem, respondents=float(rows.counts.sum()))
            rows, weighting = weighed(rows, encoder.terms, family, response.sources["survey_weights"])
            encoder = replace(encoder, response=response.without("survey_weights"))  # new data need none
        solution = (
            _fit_rows(problem, rows)
            if non_conjugate is None
            else fit_approximate(problem, non_conjugate, rows)
        )
        return _result(
            problem, solution, encoder, rows, index, built.report, structures, warned, weighting, columns
        )


def fit_matrices(
    y: Any,
    groups: Mapping[str, Any],
    *,
    fixed: Any = None,
    priors: Priors | None = None,
    group_means: Mapping[str, Normal | Flat] | None = None,
    weights: Any = None,
    se: Any = None,
    structure: Mapping[str, Structure] | None = None,
    method: str = "auto",
    tol: float | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit a Gaussian model that is given as matrices.

    The model is ``y ~ N(fixed @ b + sum(groups[g] @ u[g]), sigma² / w)``, where the coefficients u[g] of
    each group are independent draws from ``N(mean(g), sd(g)²)``.

    Parameters
    ----------
    y : array
    groups : dict
        A matrix for each group, by name: an array, a data frame or a SciPy sparse matrix.
    fixed : matrix, optional
        The columns whose coefficients have given priors. No intercept is added.
    group_means : dict, optional
        A prior for the unknown mean of a group, such as ``{"b": Normal(0, 1)}``. Other groups have mean 0.
    priors, weights, se, structure, method, tol, progress
        As for `fit`, with values in place of column names.

    Returns
    -------
    Fit

    Examples
    --------
    >>> import numpy as np
    >>> import quadmix as qm
    >>> rng = np.random.default_rng(0)
    >>> X = rng.standard_normal((50, 200))
    >>> qm.fit_matrices(X @ rng.standard_normal(200), {"markers": X}).method
    'one-group'
    """
    structures = _checked(structure, method, tol)
    keep_freed_memory()
    with working(progress), kept_warnings() as warned:
        built = from_matrices(y, groups, fixed=fixed, weights=weights, se=se)
        structured, rows = _structured(built.encoder.terms, structures, 0.0), built.rows
        encoder = replace(built.encoder, terms=with_rhos(built.encoder.terms, structured))
        problem = Problem(
            outcome="y",
            fixed_names=encoder.fixed_names,
            terms=encoder.terms,
            indexed=tuple(isinstance(group, Indexed) for group in rows.groups),
            structures=structured,
            rows=len(rows),
            family=DEFAULT_FAMILY,
            has_sigma=se is None,
            priors=priors,
            group_means=group_means,
            method=method,
            tol=tol,
            origins=built.origins,
        )
        solution = _fit_rows(problem, with_mean_columns(rows, problem))
        return _result(problem, solution, encoder, rows, built.index, built.report, structures, warned)


def _checked(
    structure: Mapping[str, Structure] | None, method: str, tol: float | None
) -> Mapping[str, Structure]:
    if tol is not None and not (isinstance(tol, Real) and _LEAST_TOL <= tol <= 0.5):
        raise QuadmixError(
            f"tol={tol!r} cannot be met. Give an error in posterior sds from {_LEAST_TOL:g} to 0.5."
        )
    if not isinstance(method, str):
        raise QuadmixError(f"method={method!r} is not a name. Use 'auto', or the name of a path.")
    if structure is not None and not isinstance(structure, Mapping):
        raise PriorError(
            f"structure cannot be {structure!r:.80}. Use a dict such as {{'1|age': RandomWalk()}}."
        )
    return structure or {}


def _structured(
    terms: tuple[Term, ...], structures: Mapping[str, Structure], tol: float
) -> tuple[StructuredPrior | None, ...]:
    by_name = {name: term for term in terms for name in term.names}
    for name in structures:
        if name not in by_name:
            raise PriorError(
                f"The key {name!r} of structure names no term. The valid keys are {listing([*by_name])}."
            )
        if by_name[name].size > 1:
            raise PriorError(
                f"{name!r} is correlated with other effects, so it cannot take a structure. Write || for |."
            )
    return tuple(
        structured_prior(structures[term.names[0]], term.levels, tol) if term.names[0] in structures else None
        for term in terms
    )


def _fit_rows(problem: Problem, rows: Rows) -> Solution:
    return fit_gaussian(problem, rough_centre(rows), partial(reduce_rows, rows))


def _result(
    problem: Problem,
    solution: Solution,
    encoder: Encoder | MatrixEncoder,
    rows: Rows | None,
    index: Any,
    report: RowReport,
    structures: Mapping[str, Structure],
    warned: list[str],
    weighting: Weighting | None = None,
    columns: Held | None = None,
) -> Fit:
    posterior, moments, priors, binary, refinements, _, statistics = solution
    check_solution(problem, solution)
    by_name = dict(zip((term.names[0] for term in problem.terms), problem.structures, strict=True))
    record = Record(
        encoder=encoder,
        rows=rows,
        index=index,
        report=report,
        moments=moments,
        priors=priors,
        structures={name: described(own, by_name[name]) for name, own in structures.items()},
        family=problem.family,
        posterior=posterior,
        binary_outcome=binary,
        structured_priors=problem.structures,
        refinements=refinements,
        statistics=statistics,
        weighting=weighting,
        columns=columns,
    )
    check_basis_sizes(record)
    return Fit(replace(record, warnings=tuple(warned)))
