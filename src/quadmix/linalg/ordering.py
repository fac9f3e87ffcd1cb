"""The order in which a sparse symmetric matrix is factorised: multiple minimum degree.

Eliminating a variable links all its neighbours, which is the factor's fill. Each round eliminates many
variables of low degree, no two of them linked, so that their arithmetic can be done together. Variables with
the same neighbours are merged into a supernode, which is eliminated as one dense block.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from quadmix.arrays import Bools, Floats, Ints, Matrix, totals
from quadmix.errors import QuadmixError

# The factor at one node then takes 400 MB, and a few seconds if it is one dense block.
MOST_FILL = 50_000_000
# LAPACK does about this many operations in the time that NumPy takes to scatter one number.
_DENSE_SPEED = 64
# The share of the supernodes that a round considers. More gives fewer rounds, and more fill.
_CANDIDATES = 0.4


class Round(NamedTuple):
    """Supernodes that are eliminated together. Both are CSR patterns of shape (supernodes, variables)."""

    pivots: Matrix  # the variables of each
    border: Matrix  # the later variables that it is linked to


def minimum_degree(pattern: Matrix, first: Bools) -> list[Round]:
    """The rounds that eliminate every variable of a symmetric (n, n) pattern. Raises past `MOST_FILL`.

    The first round takes the variables marked `first`. Where two factors are crossed, eliminating all of the
    larger leaves less fill than taking the lowest degrees from both.
    """
    size = pattern.shape[0]
    members = _boolean(sparse.identity(size, dtype=bool, format="csr"))
    graph = _boolean(pattern) + members
    rng, filled = np.random.default_rng(0), 0.0
    rounds: list[Round] = []
    while graph.shape[0]:
        graph, members = _merge_twins(graph, members, rng)
        weights = np.diff(members.indptr).astype(float)
        degrees, left = graph @ weights - weights, weights.sum()
        # The links that are left at least double as they fill in, until the block is dense.
        _check_fill(filled + min(weights @ (weights + 2 * degrees), left**2))
        worthwhile = _DENSE_SPEED * degrees**2 < weights * left**2
        if not worthwhile.any():
            _check_fill(filled + left**2)
            block = _boolean(np.ones((1, len(weights)), dtype=bool)) @ members
            return [*rounds, Round(block, _boolean(sparse.csr_array((1, size))))]
        cheap = degrees <= max(np.quantile(degrees, _CANDIDATES), 1.5 * degrees.min() + 1)
        wanted = worthwhile & (cheap if rounds or not first.any() else members @ first)
        chosen = _independent(graph, wanted if wanted.any() else worthwhile, degrees)
        filled += weights[chosen] @ (weights + degrees)[chosen]
        _check_fill(filled + degrees[chosen] @ degrees[chosen] / 2)
        links = graph[chosen][:, ~chosen]
        rounds.append(Round(members[chosen], links @ members[~chosen]))
        graph, members = _boolean(graph[~chosen][:, ~chosen] + links.T @ links), members[~chosen]
    return rounds


def front_cost(pivots: Matrix, border: Matrix, sides: int = 0) -> Matrix:
    """Roughly the nanoseconds to factorise a front and solve it for `sides` right-hand sides.

    As measured: 5 to make and scatter a number, 8 for an entry of the factor, 0.05 for a multiplication in
    BLAS, and up to 2,000 for the calls of LAPACK on one small block.
    """
    flops = pivots * (pivots**2 / 3 + (pivots + border) * (border + sides))
    moved = 5 * border**2 + 5 * sides * (border + pivots) + 8 * pivots * (pivots + border)
    return moved + 0.05 * flops + np.minimum(4 * pivots**3, 2000)


def amalgamated(rounds: list[Round], sides: int) -> list[Round]:
    """Join a supernode to its parent wherever the zeros that this stores cost less than its own update.

    The parent is the first supernode on its border to be eliminated. Its front holds that whole border.
    """
    if len(rounds) < 2:
        return rounds
    pivots, border = (sparse.csr_array(sparse.vstack(parts)) for parts in zip(*rounds, strict=True))
    count, size = pivots.shape
    widths, heights = np.diff(pivots.indptr).astype(float), np.diff(border.indptr).astype(float)
    owner, parent, host = np.empty(size, np.intp), np.full(count, -1), np.arange(count)
    owner[pivots.indices] = np.repeat(host, np.diff(pivots.indptr))
    parent[heights > 0] = np.minimum.reduceat(owner[border.indices], border.indptr[:-1][heights > 0])
    stops = np.cumsum([len(part.pivots.indptr) - 1 for part in rounds])
    spans = [slice(start, stop) for start, stop in zip([0, *stops], stops, strict=False)]
    for span in spans:
        children = span.start + np.flatnonzero(parent[span] >= 0)
        children = children[np.lexsort((-heights[children], parent[children]))]
        above, width = parent[children], widths[children]
        before = np.cumsum(width) - width
        grown = widths[above] + before - before[np.searchsorted(above, above)]
        added = front_cost(grown + width, heights[above], sides) - front_cost(grown, heights[above], sides)
        joins = added < front_cost(width, heights[children], sides)
        host[children[joins]] = above[joins]
        widths += totals(above[joins], width[joins], count)
    for span in reversed(spans):
        host[span] = host[host[span]]
    pivots = _boolean(sparse.csr_array((np.ones(size), (host[owner], np.arange(size))), shape=pivots.shape))
    left = (span.start + np.flatnonzero(host[span] == np.arange(count)[span]) for span in spans)
    return [Round(pivots[kept], border[kept]) for kept in left if len(kept)]


def _boolean(matrix: Matrix) -> Matrix:
    """Sums and products of boolean matrices are unions, so no link is lost by cancelling or wrapping."""
    return sparse.csr_array(matrix).astype(bool, copy=False)


def _check_fill(entries: float) -> None:
    if entries > MOST_FILL:
        raise QuadmixError(
            f"The model is too large: its factors are so thoroughly crossed that the Cholesky factor would "
            f"have about {entries:,.0f} entries or more, and the limit is {MOST_FILL:,}. Merge levels of the "
            "two largest crossed factors, or drop one of them. Nested factors cost far less."
        )


def _merge_twins(graph: Matrix, members: Matrix, rng: np.random.Generator) -> tuple[Matrix, Matrix]:
    """Merge the supernodes that have the same neighbours, found by sums of random keys.

    A chance match would only add fill, as the merged supernode takes the neighbours of both.
    """
    keys = np.add.reduceat(rng.integers(2**63, size=graph.shape[0])[graph.indices], graph.indptr[:-1])
    distinct, twin = np.unique(keys, return_inverse=True)
    if len(distinct) == len(keys):
        return graph, members
    merge = _boolean(sparse.csr_array((np.ones(len(keys)), (twin, np.arange(len(keys))))))
    return _boolean(merge @ graph @ merge.T), merge @ members


def _independent(graph: Matrix, candidates: Bools, degrees: Floats) -> Bools:
    """Candidates of which no two are linked, those of low degree first: Luby's algorithm.

    Ties are broken at random, as in the given order a chain would yield one variable at a time.
    """
    among: Ints = np.flatnonzero(candidates)
    links = sparse.triu(graph[among][:, among], k=1, format="coo")
    rank = degrees[among] + np.random.default_rng(len(among)).random(len(among))
    swapped = rank[links.row] > rank[links.col]
    better, worse = np.where(swapped, links.col, links.row), np.where(swapped, links.row, links.col)
    undecided, chosen = np.ones(len(among), dtype=bool), np.zeros(len(candidates), dtype=bool)
    while undecided.any():
        winners = undecided & (totals(worse, undecided[better] * 1.0, len(among)) == 0)
        chosen[among[winners]] = True
        undecided &= ~winners
        undecided[worse[winners[better]]] = False
        live = undecided[better] & undecided[worse]
        better, worse = better[live], worse[live]
    return chosen
