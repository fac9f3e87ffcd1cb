"""The posterior, to and from a saved document: summaries, and nodes in natural sds and correlations."""

import numpy as np

from quadmix.arrays import Floats, systematic_sample
from quadmix.design.rows import Rows
from quadmix.errors import DataError
from quadmix.fitting.approximate import RULE_SHARE, near_mode
from quadmix.fitting.problem import Problem, Refinements
from quadmix.fitting.rebuild import rebuild
from quadmix.integration.restored import Restored
from quadmix.integration.sampling.sample import Sample
from quadmix.integration.target import Nodes, Rule
from quadmix.posterior.coefficient_moments import coefficient_moments
from quadmix.posterior.mixture import Mixture
from quadmix.posterior.node_store import NodeStore
from quadmix.posterior.skewed import SkewedMixture
from quadmix.priors.defaults import DataMoments
from quadmix.priors.resolve import ModelPriors
from quadmix.saved.values import Document, agree
from quadmix.solvers.conditional import Solver
from quadmix.solvers.propagation.propagation_solver import PropagationSolver
from quadmix.solvers.reduction.equivalent_rows import EquivalentRows
from quadmix.solvers.scales.natural_scales import NaturalScales
from quadmix.solvers.scales.scale_space import ScaleSpace

_CHECKED_NODES = 3
_FAILED = 10.0  # an error, in sds, that only a diverged iteration leaves; its density cannot be repeated


def write_posterior(posterior: Mixture, refinements: Refinements) -> Document:
    rule, space, refits = posterior.rule, posterior.solver.space, refinements.refits
    sample = _nodes(space, rule.every_node) if isinstance(rule, Sample) else None
    return {
        "method": posterior.method,
        "tol": float(posterior.tol),
        "error": float(posterior.error),
        "integration_error": float(rule.error),
        "rounding_error": float(rule.rounding),
        "log_marginal_likelihood": float(posterior.log_evidence),
        "coefficients": dict(zip(("mean", "sd"), posterior.coefficient_moments(), strict=True)),
        "scales": dict(zip(("mean", "sd"), posterior.scale_moments(), strict=True)),
        "nodes": _nodes(space, rule.nodes),
        "sample": sample,
        "check": _check(posterior.solver, rule.nodes),
        "refinements": {
            "frame": refinements.frame,
            "square_root": bool(refinements.square_root),
            "refits": None if refits is None else [*map(_scales, refits)],
            "level_correction": refinements.by_level,
            "anchors": None if refinements.anchors is None else _scales(refinements.anchors),
        },
    }


def read_posterior(
    stored: Document,
    problem: Problem,
    data: Rows | EquivalentRows,
    moments: DataMoments,
    priors: ModelPriors,
    file: str,
) -> tuple[Mixture, Refinements]:
    """The stored nodes and summaries on a solver built anew, once that is shown to agree with them."""
    mean, sd, refined = stored["coefficients"]["mean"], stored["coefficients"]["sd"], stored["refinements"]
    count = len(problem.expansion.fixed_names) + len(priors.mean_terms)
    count += sum(len(term.levels) * term.size for term in problem.expansion.terms)
    agree("coefficients", count, len(mean), len(sd))
    agree("scales", len(problem.scale_names), *map(len, stored["scales"].values()))
    if not 0 < stored["tol"] < 1 or stored["error"] < 0:
        raise ValueError("its tol or its error is out of range")
    refits = None if refined["refits"] is None else tuple(map(_read_scales, refined["refits"]))
    anchors = _read_scales(refined["anchors"]) if refined.get("anchors") else None
    known = Refinements(
        refined["frame"], refined["square_root"], refits, refined["level_correction"], anchors
    )
    solver, layout, tails, known = rebuild(problem, data, moments, priors, known)
    approximate = isinstance(solver, PropagationSolver)
    rule = _read_rule(stored, solver.space, RULE_SHARE if approximate else 1.0, near_mode(solver, known))
    kind: type[Mixture] = SkewedMixture if approximate else Mixture
    posterior = kind(
        solver, rule, NodeStore(solver, rule.nodes), layout, tails, stored["tol"], stored["error"], mean, sd
    )

    if not posterior.error < _FAILED:
        return posterior, known
    if stored["check"] is None:
        what, gap, allowed = "a coefficient's mean, in sds,", *_gap_in_means(posterior)
    else:
        rows = data.count if isinstance(data, EquivalentRows) else len(data)
        what, gap, allowed = (
            "the log density",
            *_gap_in_density(stored["check"], posterior, rows, approximate),
        )
    if not gap <= allowed:
        raise DataError(
            f"Cannot use {file}: its model and data do not give the posterior that it holds, as {what} "
            f"differs by {gap:.2g}. It is damaged, or this quadmix computes the model differently. Open it "
            "with the release that wrote it, or fit the model again."
        )
    return posterior, known


def _scales(scales: NaturalScales) -> Document:
    stored = {"sds": scales.sds, "correlation_roots": scales.correlation_roots, "sigma": scales.dispersion}
    return stored if scales.other_sigmas is None else {**stored, "other_sigmas": scales.other_sigmas}


def _read_scales(stored: Document) -> NaturalScales:
    return NaturalScales(
        stored["sds"], stored["correlation_roots"], stored["sigma"], stored.get("other_sigmas")
    )


def _nodes(space: ScaleSpace, nodes: Nodes) -> Document:
    """Along a line, the sds are stored at sigma = 1, so that nodes go on sharing a ratio exactly."""
    lines = {"multipliers": np.exp(nodes.inner), "peaks": np.exp(nodes.centre)} if space.relative else None
    return {**_scales(space.natural(nodes.points)), "lines": lines, "weights": nodes.weights}


def _read_nodes(stored: Document, space: ScaleSpace) -> Nodes:
    """The nodes in the space's coordinates, whether or not it has lines where the saved fit had them."""
    scales, lines, weights = _read_scales(stored), stored["lines"], stored["weights"]
    agree("nodes", weights.shape, (len(weights), 1) if lines is None else lines["multipliers"].shape)
    agree("nodes", len(weights), *map(len, scales.sds))
    if not abs(weights.sum() - 1) < 1e-9:
        raise ValueError("the weights of its nodes do not sum to one")
    if lines is not None and not space.relative:
        scales, lines, weights = scales.times(lines["multipliers"]), None, weights.reshape(-1, 1)
    points, inner = space.coordinates(scales, len(weights))
    if not np.isfinite(points).all():
        raise ValueError("a node lies outside the range of its prior")
    if lines is None:
        return Nodes(points, inner, inner[:, None], weights)
    return Nodes(
        points, inner + np.log(lines["peaks"]), inner[:, None] + np.log(lines["multipliers"]), weights
    )


def _read_rule(stored: Document, space: ScaleSpace, share: float, near: Floats | None) -> Rule:
    nodes = _read_nodes(stored["nodes"], space)
    mean, sd = space.unprinted(stored["scales"]["mean"]), space.unprinted(stored["scales"]["sd"], fixed=False)
    totals = stored["log_marginal_likelihood"], stored["integration_error"], stored["rounding_error"]
    if stored["sample"] is None or space.relative:
        return Restored(nodes, mean, sd, *totals, stored["tol"] * share, near)
    sample = _read_nodes(stored["sample"], space)
    return Sample(sample.points, sample.weights[:, 0], nodes, mean, sd, *totals)


def _check(solver: Solver, nodes: Nodes) -> Document:
    """The log density at a few typical nodes."""
    outer, inner = np.divmod(
        np.unique(systematic_sample(nodes.weights, _CHECKED_NODES)), nodes.inner.shape[1]
    )
    scales = solver.space.natural(nodes.points[outer]).times(np.exp(nodes.inner[outer, inner, None]))
    return {**_scales(scales), "log_density": _log_density(solver, scales, len(outer))[0]}


def _log_density(solver: Solver, scales: NaturalScales, count: int) -> tuple[Floats, Floats]:
    """(N,) the log of the joint density of the outcomes and the scales, and its `Values.rounding`.

    It is a density in the logs of the unknown sds and sigma and the atanh of the partial correlations.
    """
    points, inner = solver.space.coordinates(scales, count)
    values = solver.evaluate(points)
    density = solver.line(values.state, inner[:, None])[:, 0] if solver.has_inner else values.log_density
    return density - solver.space.log_scales(points)[1], values.rounding


def _gap_in_density(
    stored: Document, posterior: Mixture, rows: float, approximate: bool
) -> tuple[float, float]:
    """How far the log density is from the stored one, and how far rounding and iteration could put it."""
    expected = stored["log_density"]
    found, rounding = _log_density(posterior.solver, _read_scales(stored), len(expected))
    # Moving sigma by r of its sd moves the log density by about r √rows. Ten is a margin on that estimate.
    allowed = 1e-6 + 1e-10 * np.abs(found).max() + 10 * np.sqrt(rows) * rounding.max()
    if approximate:
        allowed = max(posterior.tol, posterior.error) + 10 * rounding.max()
    return float(np.abs(found - expected).max()), float(allowed)


def _gap_in_means(posterior: Mixture) -> tuple[float, float]:
    """The slower check, for a file that holds no density: the coefficients' means, worked out again."""
    mean = coefficient_moments(posterior.conditionals(), posterior.layout, posterior.tails)[0]
    gaps = np.abs(mean - posterior.mean) / np.where(posterior.sd > 0, posterior.sd, np.inf)
    return float(gaps.max(initial=0.0)), max(posterior.error, 1e-6)
