"""Which algorithm fits a model.

Every path eliminates a *lead* of group terms, and then the *rest*, which is dense. The lead is one factor,
whose columns are orthogonal from level to level; or one matrix, rotated until they are; or it is sparse, and
then holds any number of factors, maps and walks.
"""

from dataclasses import dataclass, replace

from quadmix.errors import QuadmixError

MOST_FIXED = 2_000
MOST_DENSE = 4_000  # fixed columns and the columns of the rest
MOST_ROTATED = 12_000  # the shorter side of a lead that must be decomposed
MOST_SCALES = 60
MOST_CROSS = 200_000_000  # a sparse lead's effects times the dense columns
# As measured, a sparse lead is quicker once a dense path would leave this many columns that it could hold,
_FEW_COLUMNS = 150
_FEW_SPECTRAL = 400  # or this many where the nodes share an eigendecomposition,
_FEW_ROTATED = 700  # or would decompose a structure of this many levels.
# Under sites each node has its own table of the lead's levels by the other columns. This many is too many.
_SMALL_TABLE = 200_000
# On a lattice, terms with this few columns in all stay in the rest, so that their nodes share the lead.
_SHARING_COLUMNS = 64
METHODS = ("one-group", "mixed-effects", "small-k1", "two-group", "varying-slopes", "multi-group")


@dataclass(frozen=True)
class TermShape:
    """What the choice needs to know of a group term."""

    name: str
    factor: str
    levels: int
    size: int  # effects for each level
    rank: int  # independent coefficients: fewer than levels · size under a constrained structure
    diagonal: bool  # each row belongs to one level, and the levels are independent
    sparse: bool  # each row belongs to one level or a few, and the levels' prior precision is sparse
    rho: bool = False  # that precision has an unknown, which only a sparse lead can take
    hidden: int = 0  # further effects that the solver has after the term's own: see `Autoregression`
    # As `Term.kind`. The matrix of s() or mm() is never rotated, so that its rows can be reduced in parts.
    kind: str = "group"

    @property
    def width(self) -> int:
        """How many effects a sparse lead has for it."""
        return self.levels * self.size + self.hidden

    @property
    def scale_count(self) -> int:
        return self.size * (self.size + 1) // 2 + self.rho


@dataclass(frozen=True)
class Path:
    method: str
    lead: tuple[int, ...]  # terms on one factor, unless it is sparse
    rest: tuple[int, ...]
    rotated: bool  # the lead is made orthogonal by a singular value decomposition
    spectral: bool  # the rest is one sd, diagonalised once for each value of the lead's
    sparse: bool = False  # the lead is eliminated by a sparse Cholesky factorisation


def choose_path(
    shapes: tuple[TermShape, ...],
    rows: int,
    fixed: int,
    method: str = "auto",
    reweighted: bool = False,
    sigmas: int = 0,
) -> Path:
    """The cheapest path that can fit a model, or the one named by `method`.

    The work at a node is linear in the lead's levels and cubic in the columns left over, so the lead is the
    factor with the most coefficients, and is sparse if that leaves many. Among the paths that leave the same
    columns, `METHODS` lists the more specialised first. A model past the limits is refused here, before any
    memory is taken; the limit on fill is checked by `minimum_degree`. With several `sigmas`, each has
    cross-products of its own, which only a sparse lead can weight.

    Examples
    --------
    >>> small = TermShape("1|a", "a", 12, 1, 12, True, True)
    >>> large = TermShape("1|b", "b", 20_000, 1, 20_000, True, True)
    >>> choose_path((small, large), rows=200_000, fixed=1).method
    'small-k1'
    """
    if method != "auto" and method not in METHODS:
        raise QuadmixError(f"method={method!r} is unknown. Use 'auto' or one of {_listed(METHODS)}.")
    _check_scales(sum(shape.scale_count for shape in shapes), "")
    if fixed > MOST_FIXED:
        raise QuadmixError(
            f"The model has {fixed:,} fixed columns, and the limit is {MOST_FIXED:,}. Make many similar "
            "columns a group: (1|f) in a formula, or an entry of `groups` in fit_matrices."
        )
    paths = (
        [_sparse_path(shapes, _sparse_lead(shapes, False))]
        if sigmas
        else _possible(shapes, fixed, reweighted)
    )
    excesses = {path.method: _excess(path, shapes, rows, fixed, max(sigmas, 1)) for path in paths}
    fitting = [path for path in paths if not excesses[path.method]]
    if not fitting:
        raise QuadmixError(f"The model is too large for any method: {excesses[paths[-1].method]}")
    if method == "auto":
        # With no fixed effects and nothing to decompose, `one-group` is `mixed-effects` by another name.
        useful = [path for path in fitting if path.rotated or path.method != "one-group"]
        quick = [path for path in useful if path.method == "multi-group" or not _is_slow(path, shapes)]
        return min(quick or useful, key=lambda path: (path.sparse, _columns(path.rest, shapes)))
    for path in fitting:
        if path.method == method:
            return path
    reason = excesses.get(method) or f"it needs {_NEEDS[method]}."
    if sigmas or any(shape.rho for shape in shapes):
        reason = "BYM2, AR1 and sigma_by need a sparse factorisation."
    if reweighted and method in ("one-group", "mixed-effects", "two-group"):
        reason += " Only with a Gaussian outcome can a group be decomposed."
    if any(shape.kind != "group" for shape in shapes):
        reason += " A term of s() or mm() counts as a group, and can only stand beside another."
    others = _listed(tuple(path.method for path in fitting))
    raise QuadmixError(f"method={method!r} cannot fit this model: {reason} Use 'auto', or one of {others}.")


def check_copies(
    path: Path, shapes: tuple[TermShape, ...], rows: int, fixed: int, scales: int, copies: int
) -> None:
    """Refuse a model that is past the limits once each category has its copy of the coefficients."""
    _check_scales(scales, " The categories can also share their scales.")
    if excess := _excess(path, shapes, rows, fixed):
        raise QuadmixError(
            f"With coefficients for each of {copies} categories the model is too large: {excess}"
        )


def _check_scales(scales: int, remedy: str) -> None:
    if scales > MOST_SCALES:
        raise QuadmixError(
            f"The model has {scales:,} sds and correlations, and the limit is {MOST_SCALES}. "
            f"Drop some terms, or drop correlations by writing || for |.{remedy}"
        )


_NEEDS = {
    "one-group": "a single group with one sd, and no fixed effects",
    "mixed-effects": "at most one group, with one sd",
    "small-k1": "two groups with one sd each, the larger a plain factor",
    "two-group": "two groups with one sd each",
    "varying-slopes": "group terms that are all on one factor, without a structure",
}


def _listed(methods: tuple[str, ...]) -> str:
    return ", ".join(map(repr, methods))


def _possible(shapes: tuple[TermShape, ...], fixed: int, reweighted: bool) -> list[Path]:
    """If rows are `reweighted` from node to node, as sites are, no one rotation serves them."""
    terms = range(len(shapes))

    def path(method: str, lead: tuple[int, ...], rotate: bool = False) -> Path:
        rest = tuple(term for term in terms if term not in lead)
        rotated = rotate or any(not shapes[term].diagonal for term in lead)
        return Path(method, lead, rest, rotated, method in ("small-k1", "two-group"))

    if not shapes:
        return [replace(path(method, ()), sparse=reweighted) for method in ("mixed-effects", "multi-group")]
    if any(shape.rho for shape in shapes):
        return [_sparse_path(shapes, _sparse_lead(shapes, reweighted))]
    factors: dict[str | int, tuple[int, ...]] = {}
    for term in (term for term in terms if shapes[term].kind == "group"):
        key = shapes[term].factor if shapes[term].diagonal else term
        factors[key] = (*factors.get(key, ()), term)

    def merit(lead: tuple[int, ...]) -> tuple[int, bool]:
        return sum(shapes[term].rank for term in lead), shapes[lead[0]].diagonal

    largest = max(((term,) for lead in factors.values() for term in lead), key=merit, default=())
    paths = []
    if largest and all(shape.size == 1 for shape in shapes):
        if len(shapes) == 1:
            paths += [path("one-group", largest)] * (fixed == 0) + [path("mixed-effects", largest)]
        if len(shapes) == 2:
            paths += [path("small-k1", largest)] * shapes[largest[0]].diagonal + [
                path("two-group", largest, True)
            ]
    if len(factors) == 1 and all(shape.diagonal for shape in shapes):
        paths.append(path("varying-slopes", tuple(terms)))
    leads = [lead for lead in factors.values() if shapes[lead[0]].diagonal or not reweighted]
    paths.append(path("multi-group", max(leads, key=merit, default=())))
    if reweighted:
        paths = [path for path in paths if not path.rotated]
    general, lead = paths[-1], _sparse_lead(shapes, reweighted)
    # Sparse algebra is no help where the largest group is a dense matrix.
    gains = _columns(lead, shapes) > _columns(general.lead, shapes) - any(shapes[t].sparse for t in largest)
    table = _columns(general.lead, shapes) * _columns(general.rest, shapes) * reweighted
    if gains and (
        _is_slow(general, shapes) or (table > _SMALL_TABLE and _columns(general.rest, shapes) > 30)
    ):
        paths[-1] = _sparse_path(shapes, lead)
    return [replace(path, sparse=True) for path in paths] if reweighted else paths


def _sparse_path(shapes: tuple[TermShape, ...], lead: tuple[int, ...]) -> Path:
    rest = tuple(term for term in range(len(shapes)) if term not in lead)
    return Path("multi-group", lead, rest, rotated=False, spectral=False, sparse=True)


def _columns(terms: tuple[int, ...], shapes: tuple[TermShape, ...]) -> int:
    return sum(shapes[term].rank for term in terms)


def _is_slow(path: Path, shapes: tuple[TermShape, ...]) -> bool:
    """Whether the path treats as dense many columns that could be sparse."""
    rest, lead = (
        _columns(tuple(t for t in part if shapes[t].sparse), shapes) for part in (path.rest, path.lead)
    )
    spectral = path.spectral and not path.sparse
    return rest > (_FEW_SPECTRAL if spectral else _FEW_COLUMNS) or (path.rotated and lead > _FEW_ROTATED)


def _sparse_lead(shapes: tuple[TermShape, ...], reweighted: bool) -> tuple[int, ...]:
    """Every term that can be sparse, but for a few small ones in a model that is integrated on a lattice."""
    lead = sorted(
        (term for term, shape in enumerate(shapes) if shape.sparse),
        key=lambda term: (shapes[term].rho, shapes[term].rank),
    )
    small = 0
    if not reweighted and sum(shape.scale_count for shape in shapes) <= 3:
        most = min(_SHARING_COLUMNS, 25 * _SMALL_TABLE / (_columns(tuple(lead), shapes) + 1))
        small = sum(_columns(tuple(lead[: count + 1]), shapes) <= most for count in range(len(lead) - 1))
    return tuple(sorted(term for place, term in enumerate(lead) if place >= small or shapes[term].rho))


def _excess(path: Path, shapes: tuple[TermShape, ...], rows: int, fixed: int, parts: int = 1) -> str:
    """Why the model is too large for the path; empty if it is not."""
    columns = fixed + sum(shapes[term].levels * shapes[term].size for term in path.rest)
    if columns > MOST_DENSE and not path.rest:
        return f"it has {columns:,} fixed effects, and the limit is {MOST_DENSE:,}. Use fewer columns."
    if columns > MOST_DENSE:
        widest = max((shapes[term] for term in path.rest), key=lambda shape: shape.rank)
        return (
            f"it has {columns:,} dense coefficients beside its largest group ({widest.levels:,} levels in "
            f"{widest.name}), and the limit is {MOST_DENSE:,}. Merge levels or drop a term."
        )
    if path.sparse and (cross := parts * columns * _columns(path.lead, shapes)) > MOST_CROSS:
        return (
            f"its {columns:,} dense columns have {cross:,} cross-products with its group effects, and the "
            f"limit is {MOST_CROSS:,}. Make a fixed factor of many levels a group term, as in (1|f)."
        )
    lead = shapes[path.lead[0]] if path.rotated else None
    if lead and (lead.rank if lead.diagonal else min(lead.rank, rows)) > MOST_ROTATED:
        return (
            f"{lead.name} is {rows:,} × {lead.rank:,}, and the limit for the shorter side of a group that "
            f"must be decomposed is {MOST_ROTATED:,}. Use fewer columns."
        )
    return ""
