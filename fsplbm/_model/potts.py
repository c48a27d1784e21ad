"""Step III: the Potts prior on domain labels."""

from functools import partial

import numpy as np
from scipy.optimize import brentq

from .._graph import Graph
from .._jit import kernel
from .._types import Array
from .partitions import best_columns

# β has no finite estimate when all neighbours agree. It stops where an average spot's unanimous
# neighbours outvote this many nats of the spot's own evidence.
_STRONGEST_VOTE = 24.0
_SPOTS_FOR_BETA = 50_000
# Smaller probabilities become exactly 0, so that settled spots stop changing and can be skipped.
_LOG_NEGLIGIBLE = -25.0
_STILL = 0.01  # a smaller change of a spot's posterior does not concern its neighbours


@kernel
def _normalise(row: Array) -> float:
    """Turn log weights into probabilities in place, and return the log of their sum."""
    top = row[0]
    for k in range(len(row)):
        top = max(top, row[k])
    total = 0.0
    for k in range(len(row)):
        gap = row[k] - top
        row[k] = np.exp(gap) if gap > _LOG_NEGLIGIBLE else 0.0
        total += row[k]
    scale = 1.0 / total
    for k in range(len(row)):
        row[k] *= scale
    return top + np.log(total)


@kernel
def softmax(log_weights: Array) -> float:
    """Normalise each row in place. Returns the sum of the rows' log normalisers."""
    total = 0.0
    for i in range(len(log_weights)):
        total += _normalise(log_weights[i])
    return total


@kernel
def _update(
    indptr: Array, indices: Array, evidence: Array, beta: float, posterior: Array, spots: Array
) -> float:
    n_domains = evidence.shape[1]
    row = np.empty(n_domains, evidence.dtype)
    change = 0.0
    for i in spots:
        row[:] = 0
        for p in range(indptr[i], indptr[i + 1]):
            j = indices[p]
            for k in range(n_domains):
                row[k] += posterior[j, k]
        for k in range(n_domains):
            row[k] = evidence[i, k] + beta * row[k]
        _normalise(row)
        for k in range(n_domains):
            change += abs(row[k] - posterior[i, k])
            posterior[i, k] = row[k]
    return change / 2


def sweep(graph: Graph, evidence: Array, beta: float, posterior: Array) -> float:
    """One mean-field update of every spot, in place. Returns the share of membership that moved.

    Neighbours are never updated together, so this is coordinate ascent on the objective.
    """
    update = partial(_update, graph.indptr, graph.indices, evidence, beta, posterior)

    def update_all(spots: Array) -> float:
        return sum(graph.workers.over_rows(len(spots), lambda rows: update(spots[rows])))

    return sum(map(update_all, graph.independent_sets)) / graph.n_spots


def settle(graph: Graph, evidence: Array, beta: float, posterior: Array) -> None:
    """Sweep under fixed evidence until hardly any spot moves."""
    for _ in range(100):
        if sweep(graph, evidence, beta, posterior) < 1e-3:
            break


@kernel
def _improve(
    indptr: Array,
    indices: Array,
    evidence: Array,
    beta: float,
    posterior: Array,
    stale: Array,
    spots: Array,
) -> float:
    """Update the `stale` among `spots`, and return what that adds to the variational bound."""
    row, gain = np.empty(evidence.shape[1], evidence.dtype), 0.0
    for i in spots:
        if not stale[i]:
            continue
        own, first, last = posterior[i], np.uint64(indptr[i]), np.uint64(indptr[i + 1])
        for k in range(len(row)):
            votes = np.float32(0)
            for p in range(first, last):
                votes += posterior[np.uint32(indices[p]), k]
            row[k] = evidence[i, k] + beta * votes
            if own[k] > 0:
                gain -= own[k] * (row[k] - np.log(own[k]))
        gain += _normalise(row)
        change = 0.0
        for k in range(len(row)):
            change += abs(row[k] - own[k])
            own[k] = row[k]
        stale[i] = False
        if change > _STILL:
            for p in range(first, last):
                stale[np.uint32(indices[p])] = True
    return gain


def ascend(
    graph: Graph, evidence: Array, beta: float, posterior: Array, max_iter: int, tol: float
) -> tuple[Array, bool]:
    """Sweep in place from hard labels, until a sweep adds no more than `tol` to the bound.

    Returns the bound after each sweep, without the prior's normaliser, and whether that happened.
    A spot is visited again only if a neighbour has moved.
    """
    stale = np.ones(graph.n_spots, bool)
    improve = partial(_improve, graph.indptr, graph.indices, evidence, beta, posterior, stale)

    def improve_all(spots: Array) -> float:
        return sum(graph.workers.over_rows(len(spots), lambda rows: improve(spots[rows])))

    own = np.einsum("ik,ik->i", posterior, evidence).sum(dtype=np.float64)
    bounds, gain = [own + beta * agreement(graph, posterior)], np.inf
    while gain > tol and len(bounds) <= max_iter:
        bounds.append(bounds[-1] + (gain := sum(map(improve_all, graph.independent_sets))))
    return np.array(bounds[1:]), gain <= tol


@kernel
def _agreement(indptr: Array, indices: Array, posterior: Array, start: int, stop: int) -> float:
    total = 0.0
    for i in range(start, stop):
        for p in range(indptr[i], indptr[i + 1]):
            for k in range(posterior.shape[1] if indices[p] < i else 0):
                total += posterior[i, k] * posterior[indices[p], k]
    return total


def agreement(graph: Graph, posterior: Array) -> float:
    """The expected number of neighbour pairs that share a domain."""
    part = partial(_agreement, graph.indptr, graph.indices, posterior)
    return sum(graph.workers.over_rows(graph.n_spots, lambda rows: part(rows.start, rows.stop)))


@kernel
def _count_votes(indptr: Array, indices: Array, labels: Array, stride: int, votes: Array) -> None:
    for row in range(len(votes)):
        i = row * stride
        for p in range(indptr[i], indptr[i + 1]):
            votes[row, labels[indices[p]]] += 1


def count_votes(graph: Graph, labels: Array, n_domains: int, stride: int = 1) -> Array:
    """How many neighbours of every `stride`-th spot lie in each domain."""
    votes = np.zeros((-(-graph.n_spots // stride), n_domains), np.int32)
    _count_votes(graph.indptr, graph.indices, labels, stride, votes)
    return votes


@kernel
def _expected_shortfall(shortfalls: Array, shares: Array, odds: Array) -> float:
    total = 0.0
    for i in range(len(shortfalls)):
        mass, moment = 0.0, 0.0
        for k in range(len(shares)):
            weight = shares[k] * odds[shortfalls[i, k]]
            mass += weight
            moment += weight * shortfalls[i, k]
        total += moment / mass
    return total


def estimate_beta(
    graph: Graph,
    posterior: Array,
    field: Array | None = None,
    strongest_vote: float = _STRONGEST_VOTE,
) -> float:
    """The β of highest pseudo-likelihood, given each neighbour's most probable domain.

    `field` holds the log prior shares of the domains. Without it, one large domain passes for
    spatial order.
    """
    n_domains = posterior.shape[1]
    if n_domains == 1 or not graph.has_edges:
        return 0.0
    stride = -(-graph.n_spots // _SPOTS_FOR_BETA)
    votes = count_votes(graph, best_columns(posterior), n_domains, stride)
    shortfalls = votes.max(axis=1, keepdims=True) - votes
    observed = float((shortfalls * posterior[::stride]).sum())
    shares = np.ones(n_domains) if field is None else np.exp(field)
    levels = np.arange(shortfalls.max() + 1)

    def slope(beta: float) -> float:
        return _expected_shortfall(shortfalls, shares, np.exp(-beta * levels)) - observed

    largest = strongest_vote / graph.degrees[graph.degrees > 0].mean()
    if slope(0.0) <= 0:
        return 0.0
    return float(largest if slope(largest) >= 0 else brentq(slope, 0.0, largest, xtol=1e-4))
