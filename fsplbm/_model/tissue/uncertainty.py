"""How far the labels, the block means and the borders can be trusted."""

import numpy as np
from scipy.special import ndtri, stdtrit

from ..._graph import Graph
from ..._graph.groups import parts_along
from ..._jit import kernel
from ..._types import Array
from ..partitions import best_columns, group_means, keep_on_top, one_hot, sums_by_label
from ..result import Blocks
from . import tuning
from .bins import Bins
from .embedding import Embedding
from .fusion import descend
from .mixture import Sample

_REPLICATES, _SPOTS_PER_REPLICATE = 4, 800
_PARTS = 4


def _recurrence(
    embedding: Embedding, labels: Array, count: int, seed: int, searched: bool
) -> Array:
    """Spots × domains: how often each label comes up when the noise is drawn again.

    If the domains were `searched` for, so they are in each replicate, on a sample of the spots.
    """
    graph, own = embedding.graph, one_hot(labels, count, np.float32)
    if count == 1:
        return own
    values = embedding.bounded
    expected = graph.pool(values, 1) if embedding.spatial else group_means(values, labels)[labels]
    noise, pooled = (values - expected) / 2, embedding.pooled

    def replicate(values: Array, rng: np.random.Generator) -> Array:
        wanted = min(max(_SPOTS_PER_REPLICATE, 30 * count), len(values))
        if not searched or wanted < 4 * count:
            return Sample(values).by_label(labels, count).chances(values)[0]
        some = rng.choice(len(values), wanted, replace=False)
        fits = descend(
            Sample(values[some], isotropy=embedding.isotropy), min(count + 6, wanted // 3), rng
        )
        chances = next(f.model for f in fits if len(f.model.sizes) == count).chances(values, 0.5)[0]
        # Each of the replicate's clusters stands for the domain that it overlaps most.
        return chances @ one_hot((chances.T @ own).argmax(axis=1), count, np.float32)

    def antithetic_pair(rng: np.random.Generator) -> Array:
        signs = rng.choice(np.array([-1, 1], np.float32), (len(noise), 1))
        redrawn = graph.pool(noise * signs, embedding.pooling)
        return replicate(pooled + redrawn, rng) + replicate(pooled - redrawn, rng)

    rngs = np.random.default_rng([seed, 2]).spawn(_REPLICATES // 2)
    chances = sum(graph.workers.for_size(len(values)).map(antithetic_pair, rngs)) / _REPLICATES
    return graph.pool(np.ascontiguousarray(chances), min(embedding.pooling, 1))


def calibrate(posterior: Array, bins: Bins, seed: int, *, searched: bool) -> None:
    """Turn the model's posterior, in place, into the chance of each label on another draw."""
    labels, count = best_columns(posterior), posterior.shape[1]
    recurring = _recurrence(bins.embedding, bins.commonest(labels), count, seed, searched)
    recurring = (1 - tuning.UNFORESEEN) / 2 * recurring + tuning.UNFORESEEN / count
    posterior *= (1 - tuning.UNFORESEEN) / 2
    posterior += recurring.take(bins.of_spots, axis=0)
    keep_on_top(posterior, labels)


def blocks(scores: Array, labels: Array, graph: Graph) -> Blocks:
    """A mean's error is that between its spots, and what parts of its domain differ beyond that.

    Neighbouring spots are not independent, but quarters of a domain nearly are.
    """
    count = labels.max() + 1
    parts = parts_along(graph, labels, _PARTS)
    sums, squares, sizes = _moments(scores, parts, count * _PARTS).reshape(
        3, count, _PARTS, scores.shape[1]
    )
    totals = np.maximum(sizes.sum(axis=1), 1)
    means = sums.sum(axis=1) / totals
    variances = np.maximum(squares.sum(axis=1) / totals - means**2, 0)
    # One spot's worth of the shared variance keeps the error of a tiny domain above zero.
    shared = (totals * variances).sum(axis=0) / totals.sum(axis=0)
    variances = (totals * variances + shared) / (totals + 1)
    between = ((sums - sizes * means[:, None]) ** 2).sum(axis=1) / totals**2 * _PARTS / (_PARTS - 1)
    # What the parts add rests on few degrees of freedom, so it is widened as a t interval would be.
    widening = (stdtrit(_PARTS - 1, 0.975) / ndtri(0.975)) ** 2
    excess = np.maximum(between - variances / totals, 0)
    return Blocks(means, np.sqrt(variances / totals + widening * excess), variances)


@kernel
def _moments(scores: Array, parts: Array, count: int) -> Array:
    """Sums, squares and sizes by part, without the scores that are NaN."""
    out = np.zeros((3, count, scores.shape[1]))
    for i in range(len(scores)):
        for c in range(scores.shape[1]):
            value = np.float64(scores[i, c])
            if not np.isnan(value):
                out[0, parts[i], c] += value
                out[1, parts[i], c] += value * value
                out[2, parts[i], c] += 1
    return out


def borders(embedding: Embedding, labels: Array) -> Array:
    """Rows of (domain, domain, edges, sharpness) for the domains that touch.

    Sharpness is the share of the gap between the two means that is already there one spot behind
    the border. The spots on the border are passed over, as their own noise chose their side.
    """
    count, adjacency = labels.max() + 1, embedding.graph.adjacency
    own = one_hot(labels, count, np.float32)
    model = Sample(embedding.bounded).by_label(labels)
    touching = adjacency @ own
    edges = sums_by_label(touching, labels, count)
    front = ((touching > 0) & (own == 0)).astype(np.float32)
    inside = (front.sum(axis=1, keepdims=True) == 0) + np.float32(1e-3)
    behind = (adjacency @ front + front) * inside
    members = [np.flatnonzero(labels == k) for k in range(count)]
    # near[a, b] is the mean of domain a just behind its border with b.
    near = np.array(
        [
            behind[m].T @ embedding.bounded[m] / (behind[m].sum(axis=0)[:, None] + 1e-30)
            for m in members
        ]
    )
    rows = []
    for first, second in zip(*np.nonzero(np.triu(edges, 1)), strict=True):
        gap = model.means[first] - model.means[second]
        slopes = model.precision @ gap
        share = (near[first, second] - near[second, first]) @ slopes / max(gap @ slopes, 1e-30)
        rows.append((first, second, edges[first, second], np.clip(share, 0, 1)))
    return np.array(rows, np.float64).reshape(-1, 4)
