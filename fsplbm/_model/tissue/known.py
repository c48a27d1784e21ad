"""Domains from some labelled spots."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_softmax, softmax
from sklearn.gaussian_process.kernels import Matern
from sklearn.kernel_approximation import Nystroem

from ..._graph.groups import grown, members_of
from ..._types import Array
from ..partitions import labels_using_all, one_hot, sums_by_label
from ..result import Path, Tree
from . import tuning
from .bins import Bins
from .embedding import Embedding
from .fusion import DomainPath
from .mixture import Gaussians, Sample
from .smoothing import Start

_LANDMARKS, _MOST_LABELS, _CHUNK = 400, 10_000, 5000
_BINS_A_PATCH, _FEWEST_EXAMPLES, _ITERATIONS = 100, 20, 15


class Guide:
    """A Gaussian process regression of the labels on the pooled components.

    An anatomist's domain need not be one Gaussian, so the labels may carve any shape. Distances are
    measured against the spread within `clusters`, since a few labels could not estimate it.
    """

    def __init__(self, embedding: Embedding, labels: Array, count: int, clusters: Array) -> None:
        views, self._roots = _views(embedding), []
        for view in views:
            root = np.linalg.cholesky(Sample(view).by_label(clusters).precision)
            self._roots.append(root / np.sqrt(len(views) * (view @ root).var(axis=0).sum() + 1e-30))
        given = _spread_over(labels, _MOST_LABELS)
        points = self._points(views, given)
        landmarks = points[_spread_over(labels[given], _LANDMARKS)]
        self._kernel = Nystroem(Matern(nu=0.5), n_components=len(landmarks), random_state=0)
        features = self._kernel.fit(landmarks).transform(points)
        # A landmark stands for several labels, which are no independent witnesses.
        noise = tuning.LABEL_NOISE * len(points) / len(landmarks)
        system = features.T @ features + noise * np.eye(len(landmarks))
        weights = np.linalg.solve(system, features.T @ (one_hot(labels[given], count) - 1 / count))
        self._weights = tuning.GUIDE_NATS * self._kernel.normalization_.T @ weights

    def evidence(self, embedding: Embedding) -> Array:
        """Spots × domains, in nats."""
        views, kernel = _views(embedding), self._kernel

        def predicted(start: int) -> Array:
            points = self._points(views, slice(start, start + _CHUNK))
            return kernel.kernel(points, kernel.components_) @ self._weights

        parts = embedding.graph.workers.map(predicted, range(0, len(views[0]), _CHUNK))
        return np.concatenate(list(parts), dtype=np.float32)

    def _points(self, views: list[Array], rows: Array | slice) -> Array:
        return np.hstack([view[rows] @ root for view, root in zip(views, self._roots, strict=True)])


def _views(embedding: Embedding) -> list[Array]:
    """Each spot's surroundings, and those twice as wide."""
    return [embedding.pooled, embedding.graph.pool(embedding.pooled, 3 * embedding.pooling)]


def _spread_over(labels: Array, most: int) -> Array:
    """The positions of about `most` labelled spots, with some of every label."""
    groups = [spots for spots in members_of(labels + 1) if len(spots) and labels[spots[0]] >= 0]
    rng, total = np.random.default_rng(0), sum(map(len, groups))
    shares = [max(len(spots) / total, 1 / len(groups) / 2) for spots in groups]
    return np.concatenate(
        [
            rng.permutation(s)[: int(most * share) + 1]
            for s, share in zip(groups, shares, strict=True)
        ]
    )


def guided(bins: Bins, known: Array, path: DomainPath, count: int | None) -> Start:
    """What the `known` labels of some spots suggest for every bin.

    Without a `count` of domains, each of the fit's own that holds no labels is a further one.
    """
    embedding, tree, tallies = bins.embedding, path.tree, bins.tallies(known)
    labels, given = np.full(bins.count, -1), np.flatnonzero(tallies.any(axis=1))
    labels[given] = labels_using_all(tallies[given].astype(np.float32))
    n_named = tallies.shape[1]
    if count is None:
        own = tree.cut(path.n_domains)
        free = _unclaimed(own, labels)
        by_size = np.argsort(np.argsort(-np.bincount(own, free)))
        further = np.where(free, n_named + by_size[own], -1)
        count = max(n_named, further.max() + 1)
    else:
        further = _further_domains(labels, Sample(embedding.pooled), tree, count)
    # As many examples of a further domain as of a named one, or it would crowd those out.
    seeds, rng = labels.copy(), np.random.default_rng(0)
    for spots in members_of(further + 1)[1:]:
        spots = rng.permutation(spots)[: max(len(given) // n_named, _FEWEST_EXAMPLES)]
        seeds[spots] = further[spots]
    clusters = tree.cut(min(count, tree.n_levels))
    evidence = Guide(embedding, seeds, count, clusters).evidence(embedding)
    # The labels of one patch are one witness: they tell which structure is meant, not its extent.
    patches = grown(embedding.graph.among(given), _BINS_A_PATCH, labels[given]).max() + 1
    share = 1 / (1 + (patches / n_named / tuning.FEW_PATCHES) ** 2)
    structures = _structures(embedding, seeds, count, tree, clusters)
    evidence += np.float32(share) * (tuning.GUIDE_NATS * structures - evidence)
    return Start(labels_using_all(evidence), evidence, known)


def _structures(
    embedding: Embedding, seeds: Array, count: int, tree: Tree, clusters: Array
) -> Array:
    """Bins × domains: a mixture grown from the seeds, drawn to the path's clusters around them."""
    given, values = np.flatnonzero(seeds >= 0), _views(embedding)[1]
    examples = one_hot(seeds[given], count, np.float32)
    weights, prior = examples / np.maximum(examples.sum(axis=0), 1), np.float32(0)
    levels = range(min(count, tree.n_levels), min(2 * count, tree.n_levels) + 1)
    for level in levels:
        held = sums_by_label(weights, tree.cut(level)[given], level)
        votes = held / (held.sum(axis=1, keepdims=True) + tuning.STRAY_LABELS / 3)
        prior += (votes * tuning.PATH_NATS / len(levels)).astype(np.float32)[tree.cut(level)]

    def odds(model: Gaussians) -> Array:
        # Pooled values are no independent draws, and a stroke tells nothing of its domain's size.
        return (model.evidence(values, with_shares=False) + prior) / 2

    def chances(logs: Array) -> Array:
        posterior = softmax(logs, axis=1)
        posterior[given] = examples
        return posterior

    sample = Sample(values, isotropy=tuning.STROKE_ISOTROPY)
    covariance = sample.by_label(clusters).covariance
    first = chances(odds(Gaussians(np.ones(count), weights.T @ values[given], covariance)))
    fit = sample.fit(first, _ITERATIONS, -np.inf, lambda model, _: (chances(odds(model)), 0.0))
    logs = odds(fit.model)
    return chances(logs + _intercepts(logs[given], weights))


def _intercepts(odds: Array, weights: Array) -> Array:
    """Those of a logistic regression of the labels, which move the borders to keep each stroke in.

    A mixture alone lets a thin layer grow into a wide one, and over that one's stroke.
    """

    def loss(shifts: Array) -> tuple[float, Array]:
        logs, pull = log_softmax(odds + shifts, axis=1), shifts / tuning.STROKE_SHIFT**2
        slopes = weights.sum(axis=1) @ np.exp(logs) - weights.sum(axis=0)
        return shifts @ pull / 2 - (weights * logs).sum(), slopes + pull

    return minimize(loss, np.zeros(odds.shape[1]), jac=True).x.astype(np.float32)


def _unclaimed(clusters: Array, known: Array) -> Array:
    """The unlabelled spots of the clusters that hold no labels, or only the stray end of some."""
    given, sizes = known >= 0, np.bincount(clusters)
    held = sums_by_label(one_hot(known[given], known.max() + 1), clusters[given], len(sizes))
    due = held.max(axis=0) * np.minimum(sizes[:, None] / sizes[held.argmax(axis=0)], 1)
    return ~given & (held <= tuning.STRAY_LABELS * due).all(axis=1)[clusters]


def unexplained(path: Path, known: Array) -> float:
    """The share of the spots whose domain, in a fit without labels, holds none of the `known`."""
    count = int(np.r_[0, np.cumsum(path.candidates[1:, -1])].argmax()) + 1
    return float(_unclaimed(path.domains.cut(count), known).mean())


def _further_domains(known: Array, sample: Sample, tree: Tree, count: int) -> Array:
    """For each domain without labels, the cluster of the path that the others explain worst."""
    seeds, pooled = known.copy(), sample.values
    covariance = sample.by_label(tree.cut(count)).covariance
    for further in range(known.max() + 1, count):
        means = np.array([pooled[seeds == k].mean(axis=0) for k in np.unique(seeds[seeds >= 0])])
        others = Gaussians(np.ones(len(means)), means, covariance)
        best, chosen = -np.inf, seeds < 0
        for level in range(count, min(2 * count, tree.n_levels) + 1):
            labels = tree.cut(level)
            clusters = sample.by_label(labels)
            gaps = others.distances(clusters.means.astype(np.float32)).min(axis=1)
            free = np.bincount(labels, seeds < 0, level)
            gains = gaps * free / (1 + np.bincount(labels, seeds >= 0, level))
            if gains.max() > best:
                best, chosen = gains.max(), (labels == gains.argmax()) & (seeds < 0)
        seeds[chosen] = further
    return np.where(known < 0, seeds, -1)
