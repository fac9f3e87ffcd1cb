"""From a file of format 1, which release 0.1 wrote, to the document of the current format.

Format 1 held that release's own records: its solver, and nodes in that solver's coordinates. They are read as
plain dicts, and what they meant is worked out here. This repeats a little of the solver's algebra on purpose:
the files never change, so this must not follow the solver when that does.
"""

from typing import Any

import numpy as np
from scipy import sparse

from quadmix.arrays import Floats, Ints, Matrix, systematic_sample
from quadmix.saved.values import BUILDERS, Document

_KIND = "record"  # the key under which a record's dict has its kind
_FAMILY_OPTIONS = {"gaussian": {}, "binomial": {"link": "logit"}}


def convert(tree: Document, arrays: list[Any]) -> Document | None:
    """The document of the fit in a file; None if it holds something else."""
    fit = _decoded(tree, arrays)
    if not isinstance(fit, dict) or fit.get(_KIND) != "fit":
        return None
    encoder, posterior, rows = fit["encoder"], fit["posterior"], fit["rows"]
    by_formula = encoder[_KIND] == "encoder"
    return {
        "family": {
            "name": fit["family"],
            "options": _FAMILY_OPTIONS[fit["family"]],
        },
        "formula": _formula(encoder) if by_formula else None,
        "matrix_labels": None if by_formula else encoder["labels"],
        "fixed_names": encoder["fixed"]["names"] if by_formula else encoder["fixed_names"],
        "terms": _terms(encoder["terms"], fit["structures"], posterior["layout"]),
        "priors": _priors(fit["priors"]),
        "rows": None if rows is None else _rows(rows, fit["index"]),
        "statistics": _statistics(posterior) if rows is None else None,
        "summaries": _summaries(fit),
        "posterior": _posterior(posterior),
    }


def _decoded(tree: Document, arrays: list[Any]) -> Any:
    """A value is a JSON scalar, or a tag and parts in a list. Shared values are `nodes`, in order of need."""
    nodes: list[Any] = []
    builders = BUILDERS | {"node": nodes.__getitem__, "array": arrays.__getitem__, "slice": slice}

    def value(packed: Any) -> Any:
        if not isinstance(packed, list):
            return packed
        tag, *parts = packed
        if tag == "record":
            return {_KIND: parts[0]} | {key: value(item) for key, item in parts[1].items()}
        if tag == "dict":
            return {value(key): value(item) for key, item in parts}
        return [*map(value, parts)] if tag == "list" else builders[tag](*map(value, parts))

    for node in tree["nodes"]:
        nodes.append(value(node))
    return value(tree["root"])


def _kept(record: Document, *keys: str) -> Document:
    return {key: record[key] for key in keys}


def _formula(encoder: Document) -> Document:
    def products(coding: Document) -> list[list[Document]]:
        return [
            [_kept(part, "variable", "width") | {"contrasts": part["table"]} for part in term]
            for term in coding["terms"]
        ]

    return {
        "text": encoder["formula"],
        "left_side": encoder["outcome"],
        **_kept(encoder["response"], "outcomes", "sources"),
        **_kept(encoder, "offsets", "kinds", "levels", "functions"),
        "fixed": products(encoder["fixed"]),
        "groups": [
            {
                "variables": grouping["sources"],
                "names": grouping["effects"]["names"],
                "effects": products(grouping["effects"]),
                **_kept(grouping, "column", "closed"),
            }
            for grouping in encoder["groupings"]
        ],
        "combinations": [{"variables": variables, "codes": codes} for variables, codes in encoder["cells"]],
        "transforms": encoder["states"],
    }


def _terms(terms: list[Document], descriptions: dict[str, str], layout: Document) -> list[Document]:
    return [
        _kept(term, "factor", "effects", "levels")
        | {
            "structure": None
            if basis is None
            else {"description": descriptions[shape["name"]], "kind": "covariance root", "root": basis}
        }
        for term, shape, basis in zip(terms, layout["shapes"], layout["bases"], strict=True)
    ]


def _priors(priors: Document) -> Document:
    def prior(record: Document | None) -> Document | None:
        if record is None:
            return None
        if record[_KIND] == "scipy-prior":
            keywords = dict(record["keywords"])
            return {"distribution": "scipy", **_kept(record, "name", "arguments"), "keywords": keywords}
        return {"distribution" if key == _KIND else key: value for key, value in record.items()}

    return {
        "coefficients": [*map(prior, priors["coefficients"])],
        "mixing": priors["mixing"],
        "group_means": priors["mean_terms"],
        "sds": [[*map(prior, own)] for own in priors["sds"]],
        "correlations": [*map(prior, priors["cors"])],
        "sigma": prior(priors["sigma"]),
        "defaults": sorted(priors["defaults"]),
    }


def _rows(rows: Document, index: Any) -> Document:
    return {
        "index": index,
        "fixed_matrix": rows["fixed"]["_dense"],
        "fixed_blocks": [
            {"columns": block["positions"], **_kept(block, "table", "codes", "values")}
            for block in rows["fixed"]["_blocks"]
        ],
        "groups": [
            _kept(group, "codes", "values") if isinstance(group, dict) else {"matrix": group}
            for group in rows["groups"]
        ],
        **_kept(rows, "y", "offset", "weights", "frequencies", "se", "trials"),
    }


def _summaries(fit: Document) -> Document:
    moments, keys = fit["moments"], ("mean", "sd", "rms")
    effects = zip(*(moments[f"effect_{key}"] for key in keys), strict=True)
    return {
        **_kept(fit["report"], "used", "dropped", "missing", "zero_weight"),
        "binary_outcome": bool(fit["binary_outcome"]),
        "outcome": {key: moments[f"y_{key}"] for key in keys},
        "fixed": {key: moments[f"fixed_{key}"] for key in keys},
        "effects": [dict(zip(keys, own, strict=True)) for own in effects],
        "constant": moments["constant"],
    }


def _statistics(posterior: Document) -> Document:
    """The solver's rows and cross-products, on the user's coefficients.

    It had q rows (R_j, M_j) for each of the lead's J levels, and the cross-products `within` of the other
    columns. A term under a structure had the coefficients z of u = B z, so z = B⁺ u; a rotated lead had Vᵀ z.
    """
    solver, layout = posterior["solver"], posterior["layout"]
    lead, path, shapes, frame = solver["lead"], layout["path"], layout["shapes"], layout["frame"]
    starts = np.cumsum([0, *(shape["levels"] * shape["size"] for shape in shapes), len(frame)])
    every = sparse.csr_array(sparse.identity(starts[-1]))
    # The working fixed columns count as one more term.
    inverses = [None if basis is None else np.linalg.pinv(basis) for basis in (*layout["bases"], None)]
    ranks, others = [*(shape["rank"] for shape in shapes), len(frame)], (*path["rest"], len(shapes))

    def on_effects(matrix: Matrix, terms: tuple[int, ...]) -> Matrix:
        """Rows on the solver's coefficients of some terms, as CSR rows on all of the user's."""
        parts, stop = [], 0
        for term in terms:
            own, stop = matrix[:, stop : stop + ranks[term]], stop + ranks[term]
            parts.append(sparse.csr_array(own if inverses[term] is None else own @ inverses[term]))
        places = np.concatenate([np.arange(starts[term], starts[term + 1]) for term in terms])
        return sparse.csr_array(sparse.hstack(parts, format="csr") @ every[places])

    rows, roots = on_effects(lead["rows"].T, others), lead["roots"][:, :, lead["classes"]]
    if layout["rotation"] is not None:
        rows += on_effects(roots[0, 0][:, None] * layout["rotation"].T, path["lead"])
    elif path["lead"]:
        # Its effect b of level j was number b J + j, whereas a term's effects go level by level.
        sizes = [shapes[term]["size"] for term in path["lead"]]
        numbers = np.split(np.arange(roots[0].size).reshape(len(roots), -1), np.cumsum(sizes)[:-1])
        blocks = sparse.csc_array(sparse.bmat([[sparse.diags(entries) for entries in row] for row in roots]))
        rows += on_effects(blocks[:, np.concatenate([own.T.ravel() for own in numbers])], path["lead"])
    half = on_effects(lead["within"], others).T.tocsr()
    used = np.flatnonzero(np.diff(half.indptr))
    products = every[used].T @ on_effects(half[used].toarray(), others)

    # The solver's constant was that of the fixed effects' prior, plus (Σ log w − n log 2π) / 2.
    priors = solver["space"]["priors"]["coefficients"]
    of_prior = np.linalg.slogdet(frame)[1]
    of_prior += sum(-np.log(p["sd"]) if p[_KIND] == "normal" else np.log(2 * np.pi) / 2 for p in priors)
    return {
        "rows": rows,
        "products": sparse.csr_array(products),
        "root": None if lead["root"] is None else on_effects(lead["root"], others),
        "frame": frame,
        "count": float(solver["count"]),
        "log_weights": float(2 * (solver["constant"] - of_prior) + solver["count"] * np.log(2 * np.pi)),
    }


def _posterior(posterior: Document) -> Document:
    solver, rule, frame = posterior["solver"], posterior["rule"], posterior["layout"]["frame"]
    space = _Space(solver["space"])
    if rule[_KIND] == "grid":
        nodes = {
            key: rule["every_node"][key][rule["kept"]] for key in ("points", "centre", "inner", "weights")
        }
        nodes["weights"] /= nodes["weights"].sum()
        sample, check = None, _check(rule, space)
    else:
        whole = {"points": rule["points"], "weights": rule["weights"][:, None]}
        nodes, sample, check = rule["nodes"], space.nodes(whole), None
    careful = solver[_KIND] == "gaussian-solver" and solver["lead"]["root"] is not None
    return {
        "method": posterior["layout"]["path"]["method"],
        "tol": float(posterior["tol"]),
        "error": float(posterior["error"]),
        "integration_error": float(rule["error"]),
        "rounding_error": float(rule["rounding"]),
        "log_marginal_likelihood": float(rule["log_integral"]),
        "coefficients": _kept(posterior, "mean", "sd"),
        "scales": {"mean": space.printed(rule["mean"], True), "sd": space.printed(rule["sd"], False)},
        "nodes": space.nodes(nodes),
        "sample": sample,
        "check": check,
        "refinements": {
            # Centring alone leaves ones on the diagonal.
            "frame": frame if careful or (np.diag(frame) != 1).any() else None,
            "square_root": careful,
            "refits": None,
            "level_correction": bool(solver.get("by_level", False)),
        },
    }


def _check(grid: Document, space: "_Space") -> Document:
    """The log density at a few nodes: that of their weights, less the volumes of their cells.

    Node k of an axis lay where Σ a · asinh((x − centre) / (a · width)) = k · step, over the axis's modes.
    """
    frame, nodes = grid["frame"], grid["every_node"]
    chosen = np.unique(systematic_sample(nodes["weights"].sum(axis=1), 3))
    points, inner, middle = nodes["points"][chosen], nodes["inner"][chosen], -frame["inner_range"][0]
    density = np.log(nodes["weights"][chosen, middle]) + grid["log_integral"]
    for axis, x in zip(
        frame["axes"], np.linalg.inv(frame["shear"]) @ (points - frame["origin"]).T, strict=True
    ):
        rate = 1 / np.hypot(axis["widths"], (x[:, None] - axis["centres"]) / axis["stretch"])
        density -= np.log(axis["step"] / rate.sum(axis=1))
    scales, jacobian = space.natural(points)
    if frame["inner"] is not None:
        angle = frame["inner"]["step"] / frame["inner"]["stretch"]
        density -= np.log((inner[:, middle + 1] - inner[:, middle]) * angle / np.sinh(angle))
        sigma = np.exp(inner[:, middle])
        scales |= {"sds": [own * sigma[:, None] for own in scales["sds"]], "sigma": sigma}
    return scales | {"log_density": density - jacobian}


class _Space:
    """The coordinates: term by term in `order`, the unknown log sds and then the partial correlations' atanh.

    If `relative`, the sds were over sigma, whose log was the inner axis. Otherwise log sigma came last.
    """

    def __init__(self, space: Document) -> None:
        priors = space["priors"]
        self.relative, self.anchors = space["relative"], space["anchors"]
        self.sizes = [len(own) for own in priors["sds"]]
        self.starts = np.cumsum([0, *(size * (size + 1) // 2 for size in self.sizes)])
        # The prior of each sd and of sigma, by its place among the printed scales.
        self.priors = {
            self.starts[t] + e: prior for t, own in enumerate(priors["sds"]) for e, prior in enumerate(own)
        }
        places = [place for term in space["order"] for place in range(*self.starts[term : term + 2])]
        if priors["sigma"] is not None:
            self.priors[self.starts[-1]] = priors["sigma"]
            places.append(self.starts[-1])
        self.fixed = {
            place: prior["value"] for place, prior in self.priors.items() if prior[_KIND] == "fixed"
        }
        self.count, self.places = len(places), [place for place in places if place not in self.fixed]

    def printed(self, values: Floats, with_fixed: bool) -> Floats:
        out = np.zeros(self.count)
        out[self.places] = values
        out[[*self.fixed]] = [*self.fixed.values()] if with_fixed else 0.0
        return out

    def nodes(self, nodes: Document) -> Document:
        lines = (
            {"multipliers": np.exp(nodes["inner"]), "peaks": np.exp(nodes["centre"])}
            if self.relative
            else None
        )
        return self.natural(nodes["points"])[0] | {"lines": lines, "weights": nodes["weights"]}

    def natural(self, points: Floats) -> tuple[Document, Floats]:
        """The scales, and (N,) the log Jacobian from the coordinates to the scales' logs."""
        x, jacobian = np.zeros((len(points), self.count)), np.zeros(len(points))
        x[:, self.places[: points.shape[1]]] = points
        sds = [start + np.arange(size) for start, size in zip(self.starts, self.sizes, strict=False)]
        roots = [
            _cholesky(x[:, own[-1] + 1 : stop], len(own))
            for own, stop in zip(sds, self.starts[1:], strict=True)
        ]
        for anchor in self.anchors:
            jacobian += _unanchor(
                x, [sds[t] for t in anchor["terms"]], [roots[t] for t in anchor["terms"]], anchor["means"]
            )
        for place, prior in self.priors.items():
            if place in self.fixed:
                x[:, place] = self.fixed[place]
            else:
                x[:, place], stretch = _unbounded(x[:, place], prior)
                jacobian += stretch
        return {
            "sds": [x[:, own] for own in sds],
            "correlation_roots": [root if root.shape[1] > 1 else None for root in roots],
            "sigma": x[:, -1] if self.count > self.starts[-1] else None,
        }, jacobian


def _log_cosh(x: Floats) -> Floats:
    logs: Floats = np.logaddexp(x, -x) - np.log(2)
    return logs


def _cholesky(coordinates: Floats, size: int) -> Floats:
    """(N, q, q) the Cholesky factors with partial correlations tanh(coordinates)."""
    rows, columns = np.tril_indices(size, -1)
    factor, spent = np.tile(np.eye(size), (len(coordinates), 1, 1)), np.zeros((len(coordinates), size, size))
    factor[:, rows, columns], spent[:, rows, columns + 1] = np.tanh(coordinates), -_log_cosh(coordinates)
    return factor * np.exp(np.cumsum(spent, axis=2))


def _unanchor(x: Floats, sds: list[Ints], roots: list[Floats], means: list[Floats]) -> Floats:
    """Turn the coordinates of one factor's sds into their logs, in place. Returns the log Jacobian.

    The first coordinate was the log sd of the intercept at the slopes' column means. With z and z' the atanh
    of the correlation between the slopes' sum and the intercept at zero and at the means, the others were
    shifted until that sum's sd over the intercept's stood for exp(z' − z) − 1.
    """
    first, every = sds[0][0], np.concatenate(sds)
    loads = np.hstack(
        [
            np.einsum(
                "na,nab->nb", np.exp(x[:, own] - x[:, [first]]) * np.where(own == first, 0.0, mean), root
            )
            for own, root, mean in zip(sds, roots, means, strict=True)
        ]
    )
    along, across = loads[:, 0], np.linalg.norm(loads[:, 1:], axis=1) + 1e-150
    ratio, z = np.hypot(along, across), np.arcsinh(along / across)
    gap = np.log1p(ratio)
    growth = _log_cosh(z + gap) - _log_cosh(z)
    shift = _log_cosh(z + gap / 2) + np.log(2 * np.sinh(gap / 2)) - _log_cosh(z) - np.log(ratio)
    x[:, every[1:]] += shift[:, None]
    x[:, every] -= growth[:, None]
    jacobian: Floats = growth - gap - shift
    return jacobian


def _unbounded(x: Floats, prior: Document) -> tuple[Floats, Floats | float]:
    """The scale, and the log Jacobian to its log. x was a logit between two bounds, and else a log."""
    low, high = 0.0, np.inf
    if prior[_KIND] == "scipy-prior":
        from scipy import stats

        family = getattr(stats, prior["name"], None)
        if not isinstance(family, stats.rv_continuous):
            raise ValueError(f"scipy.stats has no continuous distribution {prior['name']!r:.40}")
        low, high = map(float, family(*prior["arguments"], **dict(prior["keywords"])).support())
    if (low, high) == (0, np.inf):
        return np.exp(x), 0.0
    squash = np.logaddexp(0.0, x) if high < np.inf else 0.0
    log_gap = x - squash + (np.log(high - low) if high < np.inf else 0.0)
    logs = np.logaddexp(np.log(low), log_gap) if low else log_gap
    edge = 1e-14 * (1 + np.abs(logs))  # by which a scale was kept within its bounds
    return np.exp(
        logs.clip(np.log(low) + edge if low else None, np.log(high) - edge)
    ), log_gap - squash - logs
