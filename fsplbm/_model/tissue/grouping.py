"""Grouping the genes' z-scores into 1, 2, … modules, and judging the groups on held-out molecules.

For Gaussian noise ε, z + ε and z − ε are independent, like the z-scores of two halves of the
molecules (Neufeld et al. 2024, data thinning). So halving needs no pass over the matrix.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import chdtrc

from ..._graph.groups import members_of
from ..._jit import kernel
from ..._types import Array
from ..partitions import cheapest_pair, kmeans, labels_using_all, one_hot, sums_by_label
from ..result import NO_MODULE
from . import tuning
from .modules import centres, unit_rows

_MOST_GENES, _ROUNDS = 1000, 3
_HALVINGS_TO_COUNT, _HALVINGS_FOR_STABILITY = 2, 5


def strong_genes(z: Array, fewest: int = 0) -> Array:
    """The genes that more likely have a pattern than not, by Storey's null share and Grenander."""
    squares = (z**2).sum(axis=1)
    order = np.argsort(-squares, kind="stable")
    p_values = chdtrc(z.shape[1], squares[order])
    null_share = min(1.0, (2 * (p_values > 0.5).sum() + 1) / len(z))
    surplus = np.arange(1, len(z) + 1) / len(z) - 2 * null_share * p_values
    return np.sort(order[: np.clip(np.argmax(np.r_[0, surplus]), fewest, _MOST_GENES)])


@dataclass(frozen=True)
class Level:
    """One number of modules: their directions, and the nearest for each gene."""

    axes: Array
    labels: Array


def descend(
    z: Array, bound: int, rng: np.random.Generator, *, afresh: bool = False
) -> tuple[list[Level], Array]:
    """1, 2, … modules, and the merges: k-means on the sphere, and Ward's rule.

    A gene counts by its length. By the square, a few abundant genes would each claim a module.
    """
    z = np.ascontiguousarray(z, np.float64)
    lengths, directions = np.linalg.norm(z, axis=1) + 1e-12, unit_rows(z)
    columns = np.ascontiguousarray(directions.T, np.float32)
    names, merges, levels = list(range(bound)), [], []
    for count in range(bound, 0, -1):
        if count == bound or afresh:
            labels = kmeans(directions, count, rng, weights=lengths)
        sums = sums_by_label(z, labels, count)
        for _ in range(_ROUNDS):
            axes = unit_rows(sums)
            if not _move_to_nearest(axes.astype(np.float32) @ columns, z, labels, sums):
                break
        levels.append(Level(axes, labels))
        if count > 1:
            totals = np.bincount(labels, lengths)
            means = sums / totals[:, None]
            costs = cdist(means, means, "sqeuclidean") / (1 / totals[:, None] + 1 / totals)
            kept, absorbed = cheapest_pair(costs)
            merges.append((names[kept], names.pop(absorbed), costs[kept, absorbed] / totals.sum()))
            labels = np.where(labels == absorbed, kept, labels - (labels > absorbed))
    return levels[::-1], np.array([] if afresh else merges).reshape(-1, 3)


@kernel
def _move_to_nearest(cosines: Array, z: Array, labels: Array, sums: Array) -> bool:
    """Updates `labels` and the modules' `sums`, and says if any gene moved. None is emptied."""
    nearest, top = np.zeros(len(z), np.int32), cosines[0].copy()
    for k in range(1, len(cosines)):
        row = cosines[k]
        for i in range(len(row)):
            nearest[i] = k if row[i] > top[i] else nearest[i]
            top[i] = max(top[i], row[i])
    sizes, moved = np.zeros(len(sums), np.int32), False
    for label in labels:
        sizes[label] += 1
    for i in range(len(z)):
        old, new = labels[i], nearest[i]
        if new != old and sizes[old] > 1:
            labels[i], moved = new, True
            sizes[old] -= 1
            sizes[new] += 1
            for c in range(z.shape[1]):
                sums[old, c] -= z[i, c]
                sums[new, c] += z[i, c]
    return moved


def _halves(z: Array, count: int, rng: np.random.Generator) -> Iterator[tuple[Array, Array]]:
    for _ in range(count):
        noise = rng.normal(size=z.shape)
        yield z + noise, z - noise
        yield z - noise, z + noise


def predicted_shares(z: Array, levels: list[Level]) -> Array:
    """For each level, the share of a gene's pattern that its module's other genes predict."""
    squares, shares = np.einsum("ij,ij->i", z, z), []
    lengths = np.sqrt(squares) + 1e-12
    for level in levels:
        sums = sums_by_label(z, level.labels, len(level.axes))
        # A gene's mates are its module's sum less the gene itself.
        along = np.einsum("ij,ij->i", z, sums.take(level.labels, axis=0)) - squares
        mates = (sums**2).sum(axis=1)[level.labels] - 2 * along - squares
        shares.append((np.maximum(along, 0) ** 2 / np.maximum(mates, 1e-9) / lengths).sum())
    return np.array(shares) / lengths.sum()


def predictive_count(z: Array, bound: int, rng: np.random.Generator) -> int:
    """The fewest modules that predict the held-out half nearly as well as any number does."""
    halves = _halves(z, _HALVINGS_TO_COUNT, rng)
    shares = np.mean([predicted_shares(b, descend(a, bound, rng)[0]) for a, b in halves], axis=0)
    odds = shares / np.maximum(1 - shares, 1e-12)
    return 1 + int(np.argmax(odds >= (1 - tuning.PREDICTION_SLACK) * odds.max()))


def without_noise_splits(z: Array, labels: Array) -> Array:
    """`labels`, with modules fused while their genes spread between them no more than noise does.

    Cutting a large module costs prediction nothing, but leaves its genes sure of neither part.
    The most that noise spreads along any line is the Marchenko-Pastur edge.
    """
    rank, labels = z.shape[1], labels.copy()
    moments = np.array([z[own].T @ z[own] for own in members_of(labels)])
    while (count := len(moments)) > 1:
        sums, sizes = sums_by_label(z, labels, count), np.bincount(labels)
        axes = unit_rows(sums)
        joint = unit_rows((sums[:, None] + sums).reshape(-1, rank))
        gaps = (axes[:, None] - axes).reshape(-1, rank)
        lines = unit_rows(gaps - joint * (gaps * joint).sum(axis=1, keepdims=True))
        lines = lines.reshape(count, count, rank)
        squares, n_genes = (lines @ moments * lines).sum(axis=2), sizes[:, None] + sizes
        spreads = (squares + squares.T) / n_genes / (1 + np.sqrt((rank - 1) / n_genes)) ** 2
        spreads[axes @ axes.T <= 0] = np.inf
        kept, absorbed = cheapest_pair(spreads)
        if spreads[kept, absorbed] > 1:
            break
        moments[kept] += moments[absorbed]
        moments = np.delete(moments, absorbed, axis=0)
        labels = np.where(labels == absorbed, kept, labels - (labels > absorbed))
    return labels


def stabilities(z: Array, labels: Array, count: int) -> Array:
    """Each module's Jaccard index with its best match, when half the molecules are regrouped."""
    members, out = labels != NO_MODULE, np.full(count, np.nan)
    present, codes = np.unique(labels[members], return_inverse=True)
    if not len(present):
        return out
    axes = centres(z[members], codes)
    # The genes between modules are regrouped too, or any partition would seem clear-cut.
    leaders = (one_hot(codes, len(present)).T * (z[members] ** 2).sum(axis=1)).argmax(axis=1)
    z = z[np.union1d(strong_genes(z), np.flatnonzero(members)[leaders])]
    rng, found = np.random.default_rng(0), []
    ours = one_hot(labels_using_all(z @ axes.T), len(present))
    for half, _ in _halves(z, _HALVINGS_FOR_STABILITY, rng):
        again = descend(half, min(2 * len(present), len(z)), rng)[0][len(present) - 1]
        theirs = one_hot(again.labels, len(present))
        both = ours.T @ theirs
        found.append((both / (ours.sum(axis=0)[:, None] + theirs.sum(axis=0) - both)).max(axis=1))
    out[present] = np.mean(found, axis=0)
    return out
