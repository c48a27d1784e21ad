"""Domains from some labelled spots."""

import numpy as np
from sklearn.gaussian_process.kernels import Matern
from sklearn.kernel_approximation import Nystroem

from ..._graph.groups import members_of
from ..._types import Array
from ..partitions import labels_using_all, one_hot
from ..result import Tree
from . import tuning
from .bins import Bins
from .embedding import Embedding
from .mixture import Gaussians, Sample
from .smoothing import Start

_LANDMARKS, _MOST_LABELS, _CHUNK = 400, 10_000, 5000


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


def guided(bins: Bins, known: Array, tree: Tree, count: int) -> Start:
    """What the `known` labels of some spots suggest for every bin."""
    tallies, clusters = bins.tallies(known), tree.cut(count)
    labels = np.where(tallies.any(axis=1), tallies.argmax(axis=1), -1)
    sample = Sample(bins.embedding.pooled)
    seeds = _with_further_domains(labels, sample, sample.by_label(clusters), tree, count)
    evidence = Guide(bins.embedding, seeds, count, clusters).evidence(bins.embedding)
    return Start(labels_using_all(evidence), evidence, known)


def _with_further_domains(
    known: Array, sample: Sample, model: Gaussians, tree: Tree, count: int
) -> Array:
    """`known`, and for each further domain the cluster of the path that they explain worst."""
    seeds, pooled = known.copy(), sample.values
    for further in np.setdiff1d(np.arange(count), known):
        means = np.array([pooled[seeds == k].mean(axis=0) for k in np.unique(seeds[seeds >= 0])])
        others = Gaussians(np.ones(len(means)), means, model.covariance)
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
    return seeds
