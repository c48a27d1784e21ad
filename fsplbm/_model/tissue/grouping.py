"""Grouping the genes' z-scores into 1, 2, … modules, and judging the groups on held-out molecules.

For Gaussian noise ε, z + ε and z − ε are independent, like the z-scores of two halves of the
molecules (Neufeld et al. 2024, data thinning). So halving needs no pass over the matrix.
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtrc

from ..._types import Array
from ..partitions import cheapest_pair, kmeans, labels_using_all, one_hot, sums_by_label
from ..result import NO_MODULE
from . import tuning
from .modules import centres, unit_rows

_MOST_GENES = 1000
_HALVINGS_TO_COUNT, _HALVINGS_FOR_STABILITY = 2, 5


def strong_genes(z: Array, fewest: int = 0) -> Array:
    """The genes that more likely have a pattern than not, by Storey's null share and Grenander."""
    squares = (z**2).sum(axis=1)
    order = np.argsort(-squares, kind="stable")
    p_values = chdtrc(z.shape[1], squares[order])
    null_share = min(1.0, (2 * (p_values > 0.5).sum() + 1) / len(z))
    surplus = np.arange(1, len(z) + 1) / len(z) - 2 * null_share * p_values
    return np.sort(order[: np.clip(np.argmax(np.r_[0, surplus]), fewest, _MOST_GENES)])


def descend(
    z: Array, bound: int, rng: np.random.Generator, *, afresh: bool = False
) -> tuple[list[Array], Array]:
    """The directions of 1, 2, … modules, and the merges: k-means on the sphere, and Ward's rule.

    A gene counts by its length. By the square, a few abundant genes would each claim a module.
    """
    lengths, directions = np.linalg.norm(z, axis=1) + 1e-12, unit_rows(z)
    names, merges, axes = list(range(bound)), [], []
    for count in range(bound, 0, -1):
        if count == bound or afresh:
            labels = kmeans(directions, count, rng, weights=lengths)
        for _ in range(3):
            own = unit_rows(sums_by_label(z, labels, count))
            labels = labels_using_all(directions @ own.T)
        axes.append(own)
        if count > 1:
            totals = np.bincount(labels, lengths)
            means = sums_by_label(z, labels, count) / totals[:, None]
            costs = ((means[:, None] - means) ** 2).sum(axis=2) / (1 / totals[:, None] + 1 / totals)
            kept, absorbed = cheapest_pair(costs)
            merges.append((names[kept], names.pop(absorbed), costs[kept, absorbed] / totals.sum()))
            labels = np.where(labels == absorbed, kept, labels - (labels > absorbed))
    return axes[::-1], np.array([] if afresh else merges).reshape(-1, 3)


def _halves(z: Array, count: int, rng: np.random.Generator) -> Iterator[tuple[Array, Array]]:
    for _ in range(count):
        noise = rng.normal(size=z.shape)
        yield z + noise, z - noise
        yield z - noise, z + noise


def predicted_share(z: Array, labels: Array) -> float:
    """The share of a gene's pattern that the other genes of its module predict, on average."""
    mates = sums_by_label(z, labels, labels.max() + 1)[labels] - z
    lengths = np.linalg.norm(z, axis=1) + 1e-12
    along = np.maximum(np.einsum("ij,ij->i", z, mates), 0)
    explained = along**2 / np.maximum(np.einsum("ij,ij->i", mates, mates), 1e-9)
    return float((explained / lengths).sum() / lengths.sum())


def predictive_count(z: Array, bound: int, rng: np.random.Generator) -> int:
    """The fewest modules that predict the held-out half nearly as well as any number does."""
    shares = np.mean(
        [
            [predicted_share(other, (own @ axes.T).argmax(axis=1)) for axes in path]
            for own, other in _halves(z, _HALVINGS_TO_COUNT, rng)
            for path in [descend(own, bound, rng)[0]]
        ],
        axis=0,
    )
    odds = shares / np.maximum(1 - shares, 1e-12)
    return 1 + int(np.argmax(odds >= (1 - tuning.PREDICTION_SLACK) * odds.max()))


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
        theirs = one_hot((half @ again.T).argmax(axis=1), len(present))
        both = ours.T @ theirs
        found.append((both / (ours.sum(axis=0)[:, None] + theirs.sum(axis=0) - both)).max(axis=1))
    out[present] = np.mean(found, axis=0)
    return out
