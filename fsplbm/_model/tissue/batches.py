"""Batches whose genes are shifted against each other.

Centring each would do if all held the same mix of domains. When one lacks a domain, centring moves
its other domains off their partners, so the shift is found by matching instead.
"""

import numpy as np

from ..._graph import Graph
from ..._graph.groups import members_of, parts_along
from ..._types import Array
from ..partitions import kmeans, one_hot, sums_by_label
from ..potts import softmax
from . import tuning
from .mixture import Gaussians, Sample

_LANDMARKS, _SPOTS, _REFINED = 12, 2000, 4
# Nats a spot for each unit of distance from no shift. This only decides between matches of like
# quality, as for a batch that holds one domain.
_TIE_BREAK = 0.02


def batch_means(values: Array, batches: Array) -> Array:
    sizes = np.bincount(batches)
    return (
        sums_by_label(np.ascontiguousarray(values), batches, len(sizes))
        / np.maximum(sizes, 1)[:, None]
    )


def centred(values: Array, batches: Array, share: float = 1.0) -> Array:
    """`values` less `share` of their batch's mean."""
    if not share or not batches.any():
        return values
    return values - (share * batch_means(values, batches)).astype(values.dtype)[batches]


def technical_share(
    means: Array, profiles: Array, pooled: Array, sections: Array, graph: Graph
) -> float:
    """How much of the sections' shifts to remove, when nobody said whether they are batches.

    `means` are the sections' mean residuals, and `pooled` the patterns that vary within sections.
    A section with another mix of the same domains lies far out along those patterns and nowhere
    else, about as far as the halves of one section lie from each other. Its shift is kept.
    """
    sizes = np.bincount(sections)
    means, basis = means * np.sqrt(sizes)[:, None], np.linalg.qr(profiles)[0]
    (n_genes, rank), total = basis.shape, (means**2).sum()
    noise = (len(sizes) - 1) * n_genes
    outside = (total - ((means @ basis) ** 2).sum()) * n_genes / max(n_genes - rank, 1)
    outside = max(outside - noise, 0) / max(total - noise, noise)

    halves = parts_along(graph, sections, 2)
    spread, within, in_halves = (
        float((values**2).sum())
        for values in (
            pooled - pooled.mean(axis=0),
            *(centred(pooled, g) for g in (sections, halves)),
        )
    )
    between = 1 - within / spread
    like_halves = (within - in_halves) / max(spread - within, 1e-30)
    return max(
        _ramp(outside, tuning.OUTSIDE_SHARE),
        1 - _ramp(between, tuning.BETWEEN_SHARE),
        (1 - _ramp(like_halves, tuning.HALVES_RATIO)) * (between < 1 / 2),
    )


def _ramp(value: float, middle: float) -> float:
    """From 0 to 1 as `value` goes from a fifth below `middle` to a fifth above."""
    return float(np.clip((value / middle - 0.8) / 0.4, 0, 1))


def matched_shifts(pooled: Array, batches: Array, rng: np.random.Generator) -> Array:
    """What to add to each batch's patterns to lay them over those of the most varied large one."""
    samples = [pooled[spots[:: -(-len(spots) // _SPOTS)]] for spots in members_of(batches)]
    variety = [sample.var(axis=0).sum() * min(len(sample), _SPOTS / 10) for sample in samples]
    reference = int(np.argmax(variety))
    model = _landmarks(samples[reference], rng)
    shifts = np.zeros((len(samples), pooled.shape[1]))
    for code, sample in enumerate(samples):
        if code != reference:
            shifts[code] = match(sample, model, np.zeros(pooled.shape[1]), rng)
    sizes = np.bincount(batches)
    return shifts - sizes @ shifts / sizes.sum()


def without_shifts(values: Array, batches: Array, labels: Array, share: float) -> Array:
    """`values` with `share` of the batches' shifts removed; the same array if that is nothing."""
    if not (share and batches.any() and values.size):
        return values
    shifts = share * _shifts_given_domains(np.nan_to_num(values), batches, labels)
    return values + shifts.astype(np.float32)[batches]


def _shifts_given_domains(values: Array, batches: Array, labels: Array) -> Array:
    """What to add to each batch so that its domains agree with the others', by least squares.

    A domain that lies in one batch alone says nothing, and the shifts are then as small as can be.
    """
    n_batches, n_domains = batches.max() + 1, labels.max() + 1
    cells = batches * n_domains + labels
    counts = np.bincount(cells, minlength=n_batches * n_domains).reshape(n_batches, n_domains)
    sums = sums_by_label(values, cells, counts.size).reshape(*counts.shape, -1)
    mixes = counts / np.maximum(counts.sum(axis=0), 1)
    information = np.diag(counts.sum(axis=1) * (1 + 1e-4)) - mixes @ counts.T
    return np.linalg.solve(information, mixes @ sums.sum(axis=0) - sums.sum(axis=1))


def _landmarks(values: Array, rng: np.random.Generator) -> Gaussians:
    count = int(np.clip(len(values) // 20, 1, _LANDMARKS))
    return Sample(values).fit(one_hot(kmeans(values, count, rng), count, np.float32), 10).model


def match(values: Array, model: Gaussians, prior: Array, rng: np.random.Generator) -> Array:
    """The shift that lays `values` best over `model`, tried from every pairing of clusters."""
    values = values[:: -(-len(values) // _SPOTS)]
    own = _landmarks(values, rng)
    root = np.linalg.cholesky(np.linalg.inv(model.covariance + own.covariance))
    points, centres, prior = values @ root, model.means @ root, prior @ root
    far = 2.0 * values.shape[1] + 10  # a spot this far from every centre has no partner

    def assess(shift: Array, spots: Array) -> tuple[float, Array]:
        moved = spots + shift
        closeness = moved @ centres.T - ((moved**2).sum(axis=1)[:, None] + (centres**2).sum(1)) / 2
        weights = np.column_stack([closeness, np.full(len(moved), -far / 2)])
        quality = softmax(weights) / len(moved) - _TIE_BREAK * np.linalg.norm(shift - prior)
        weights = weights[:, :-1]
        pull = weights.sum(axis=0) @ centres - weights.sum(axis=1) @ moved
        return float(quality), shift + pull / max(weights.sum(), 1e-9)

    pairings = (centres[:, None] - own.means @ root).reshape(-1, len(prior))
    few = points[:: -(-len(points) // 200)]
    promising = sorted(pairings, key=lambda shift: -assess(shift, few)[0])[:_REFINED]
    same_mean = model.sizes @ centres / model.sizes.sum() - points.mean(axis=0)
    outcomes = []
    for shift in (prior, same_mean, *promising):
        for _ in range(15):
            quality, shift = assess(shift, points)
        outcomes.append((quality, shift))
    return np.linalg.solve(root.T, max(outcomes, key=lambda outcome: outcome[0])[1])
