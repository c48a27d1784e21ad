"""The fusion path: too many clusters, fused a pair at a time, and the choice of their number."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.optimize import nnls
from scipy.spatial.distance import pdist, squareform
from scipy.special import softmax

from ..._types import Array
from ..._workers import Workers
from ..partitions import (
    cheapest_pair,
    entropy,
    kmeans,
    labels_using_all,
    merge_columns,
    one_hot,
    sums_by_label,
)
from ..result import Tree
from ..settings import Settings
from . import tuning
from .embedding import Embedding
from .mixture import Fit, Gaussians, Sample

_ITERATIONS = 2  # of EM after each fusion
_FEWEST_SAMPLED, _SAMPLED, _PILOT_SPOTS, _PILOT_CLUSTERS = 2000, 6000, 2000, 8
_HEAVY = 100.0  # weight of the row that makes least-squares weights sum to 1

Pair = tuple[int, int]


@dataclass(frozen=True)
class Level:
    """One partition on the path, and the fusion that leads to the next."""

    model: Gaussians
    pair: Pair
    gain: float  # nats a spot that keeping the pair apart earns
    penalty: float  # what it must earn
    icl: float


@dataclass(frozen=True)
class DomainPath:
    tree: Tree
    n_domains: int
    gamma: float
    candidates: Array  # rows of (domains, gain, gain less penalty)


def fusion_costs(model: Gaussians, separations: Array | float | None = None) -> Array:
    """The log-likelihood lost per spot by fusing each pair of domains.

    The scatter between the two means becomes spread. In the shared covariance it is diluted over
    all spots, in a covariance of the pair's own over theirs; a geometric mean of the two is used.
    """
    shares = model.sizes / model.sizes.sum()
    together = shares[:, None] + shares
    weights = np.outer(shares, shares) / together
    in_a_crop = weights * model.sizes.sum() / tuning.FEWEST_BINS
    weights = np.maximum(weights, np.minimum(in_a_crop, tuning.RARE_SHARE))
    scatter = weights * (model.separations() if separations is None else separations)
    dilution = together**tuning.OWN_COVARIANCE
    return dilution / 2 * np.log1p(scatter / dilution)


def descend(
    sample: Sample,
    first: int,
    rng: np.random.Generator,
    weakest: Callable[[Fit], Pair] = lambda fit: cheapest_pair(fusion_costs(fit.model)),
    *,
    afresh: bool = False,
) -> Iterator[Fit]:
    """Mixtures of `first`, …, 2, 1 clusters, each from fusing the `weakest` pair of the last."""
    for count in range(first, 0, -1):
        if fresh := afresh or count == first:
            start = one_hot(kmeans(sample.values, count, rng), count, np.float32)
        yield (fit := sample.fit(start, _ITERATIONS * (1 + fresh)))
        if count > 1:
            start = merge_columns(fit.posterior, *weakest(fit))


def fuse_domains(
    embedding: Embedding,
    settings: Settings,
    *,
    real: bool = True,
    batches: Array | None = None,
    guided: bool = False,
) -> DomainPath:
    """Unless the components are `real`, one domain is chosen. `batches` were corrected.

    A fit that is `guided` by labels may need the cuts through gradients, so its path keeps them.
    """
    rng, pooled = np.random.default_rng(settings.random_state), embedding.pooled
    chances = _inclusion_chances(pooled, rng)

    def one_path(rng: np.random.Generator) -> list[Level]:
        spots = np.flatnonzero(rng.random(len(chances)) < chances)
        own = None if batches is None else batches[spots]
        return _Search(embedding, spots, 1 / chances[spots], own, settings).path(rng)

    workers = embedding.graph.workers
    paths = list(workers.for_size(len(pooled)).map(one_path, rng.spawn(settings.n_init)))
    scores = np.array([[(own.gain, own.penalty, own.icl) for own in path] for path in paths])
    _, penalties, icl = scores.mean(axis=0).T
    # One start's freak gain must not buy a domain.
    gains = np.minimum(scores[..., 0], np.median(scores[..., 0], axis=0) + penalties).mean(axis=0)
    if not embedding.spatial:  # no neighbours vouch for a split, so the ICL must
        gains[1:] = np.diff(icl)
    if settings.gamma is not None:
        count = _best_count(gains, penalties, 0.0)
    else:
        count = _best_count(gains, penalties, tuning.NEAR_TIE) if real else 1
    chosen = settings.n_domains or count
    surplus = count > 1 and embedding.spatial and settings.selection == "fusion" and not guided
    typical = min(chosen, count) if surplus else chosen
    levels = _most_typical(paths, typical, pooled[:: len(pooled) // _SAMPLED + 1])
    if surplus:
        levels = _with_distinct_surplus(levels, count)
    gamma = settings.gamma
    if gamma is None:
        gamma = _gamma(gains, count) if real and chosen == count else np.nan
    merges = _merges(levels if settings.selection == "fusion" else [])
    tree = Tree(_labels(levels, pooled, workers), merges)
    candidates = np.column_stack([np.arange(len(gains)) + 1, gains, gains - penalties])
    return DomainPath(tree, chosen, gamma, candidates)


def _inclusion_chances(values: Array, rng: np.random.Generator) -> Array:
    """For an importance sample: spots that a rough mixture explains badly are seldom left out."""
    wanted = np.clip(len(values) / 2, _FEWEST_SAMPLED, _SAMPLED)
    if len(values) <= wanted:
        return np.ones(len(values), np.float32)
    pilot = values[rng.integers(len(values), size=_PILOT_SPOTS)]
    model = Sample(pilot).by_label(kmeans(pilot, _PILOT_CLUSTERS, rng))
    misfits = model.distances(values).min(axis=1).astype(np.float64) ** 2 + 1e-30
    chances = 1 + misfits / misfits.mean()
    for _ in range(10):
        chances = np.minimum(chances * wanted / chances.sum(), 1)
    return chances.astype(np.float32)


def _best_count(gains: Array, penalties: Array, softness: float) -> int:
    """The number of domains whose gains exceed their penalties by most, in sum.

    Numbers that do nearly as well are averaged in, or a flat criterion would jump between them.
    """
    criterion = np.r_[0, np.cumsum((gains - penalties)[1:])]
    slack = softness * penalties[criterion.argmax()] + 1e-12
    return round(np.arange(len(gains)) @ softmax((criterion - criterion.max()) / slack)) + 1


def _gamma(gains: Array, count: int) -> float:
    """A fixed penalty that chooses `count`, or NaN if there is none."""
    totals, steps = np.r_[0, np.cumsum(gains[1:])], np.arange(len(gains)) + 1 - count
    slopes = (totals - totals[count - 1]) / np.where(steps, steps, 1)
    least = slopes[steps > 0].max(initial=0.0)
    most = slopes[steps < 0].min() if count > 1 else 2 * least + 1e-6
    return float((least + most) / 2) if most > least else np.nan


def _most_typical(paths: list[list[Level]], count: int, values: Array) -> list[Level]:
    """The path whose `count` domains best match the others', each domain counting alike.

    Counted by spots, the borders of large domains would outvote the loss of a small one.
    """
    labels = [path[count - 1].model.classify(values) for path in paths]

    def match(one: Array, other: Array) -> float:
        shared = np.bincount(one * count + other, minlength=count**2).reshape(count, count)
        overlaps = shared / np.maximum(shared.sum(axis=0) + shared.sum(axis=1)[:, None], 1)
        return overlaps.max(axis=0).sum() + overlaps.max(axis=1).sum()

    return paths[int(np.argmax([sum(match(one, other) for other in labels) for one in labels]))]


def _with_distinct_surplus(levels: list[Level], count: int) -> list[Level]:
    """Above `count`, each level adds the cluster of the path that its domains explain worst.

    Fusion would spend surplus domains on halving the largest gradients, which gains most.
    """
    finer, levels = levels[count:], levels[:count]
    if not finer:
        return levels
    means = np.vstack([level.model.means for level in finer])
    sizes = np.concatenate([level.model.sizes for level in finer])
    for level in finer:
        model = levels[-1].model
        distances = model.distances(means.astype(np.float32))
        best = (distances.min(axis=1) * sizes**tuning.SURPLUS_SIZE).argmax()
        parent = int(distances[best].argmin())
        size = min(sizes[best], model.sizes[parent] / 2)
        grown = Gaussians(
            np.r_[model.sizes, size], np.vstack([model.means, means[best]]), model.covariance
        )
        grown.sizes[parent] -= size
        grown.means[parent] += (model.means[parent] - means[best]) * size / grown.sizes[parent]
        pair = parent, len(levels)
        levels.append(replace(level, model=grown, pair=pair, gain=fusion_costs(grown)[pair]))
    return levels


def _labels(levels: list[Level], values: Array, workers: Workers) -> Array:
    """Spots × levels, such that each level uses all its labels."""
    labels = np.empty((len(values), len(levels)), np.int8)

    def fill(rows: slice) -> list[Array]:
        columns = np.ascontiguousarray(values[rows].T).T
        found = [level.model.classify(columns) for level in levels]
        labels[rows] = np.array(found, np.int8).T
        return [np.bincount(own, minlength=len(levels)) for own in found]

    n_used = np.count_nonzero(np.sum(workers.over_rows(len(values), fill), axis=0), axis=1)
    for short in np.flatnonzero(n_used <= np.arange(len(levels))):
        labels[:, short] = labels_using_all(levels[short].model.evidence(values))
    return labels


def _merges(levels: list[Level]) -> Array:
    names = list(range(len(levels)))
    merges = [
        (names[level.pair[0]], names.pop(level.pair[1]), level.gain) for level in levels[:0:-1]
    ]
    return np.array(merges).reshape(-1, 3)


def _unconfounded(model: Gaussians, posterior: Array, batches: Array, distorted: float) -> Array:
    """For each pair, the share of its separation that is not what a correction left over.

    Batches also distort each domain in a way of its own, which no shift removes. So two clusters
    that are close beside the others count only as far as they occur in the same batches.
    """
    tallies = sums_by_label(np.ascontiguousarray(posterior), batches, batches.max() + 1)
    roots = np.sqrt(tallies / tallies.sum(axis=0))
    squares = squareform(pdist(model.means, "sqeuclidean"))
    third = np.sort(squares, axis=1)[:, 2]
    close = np.interp(distorted, [0, 1], [tuning.TWINS, tuning.DISTORTED_TWINS])
    distances = squares / (np.minimum.outer(third, third) * close + 1e-30)
    return np.maximum((roots.T @ roots) ** 2, np.clip(2 * distances - 1, 0, 1))


class _Search:
    """One path on a weighted sample. Clusters are fitted to pooled values, and judged unpooled."""

    def __init__(
        self,
        embedding: Embedding,
        spots: Array,
        weights: Array,
        batches: Array | None,
        settings: Settings,
    ) -> None:
        self.embedding, self.batches, self.settings = embedding, batches, settings
        self.pooled = Sample(embedding.pooled[spots], weights, None, embedding.isotropy)
        self.unpooled = Sample(embedding.bounded[spots], weights, None, embedding.isotropy)
        outliers = tuning.OUTLIERS / np.sqrt(embedding.bin_size)  # most of them are the rim
        self.handful = min(outliers, tuning.RARE_SHARE / 2 * len(embedding.values))
        # Each edge runs from one of the sampled spots to one of their neighbours.
        edges = embedding.graph.adjacency[spots]
        self.degrees = np.diff(edges.indptr)
        neighbours, self.heads = np.unique(edges.indices, return_inverse=True)
        self.edge_weights = weights.repeat(self.degrees).astype(np.float64)
        self.edges = sparse.csr_array(
            (self.edge_weights, self.heads, edges.indptr), (len(spots), len(neighbours))
        )
        self.around = np.asfortranarray(embedding.pooled[neighbours]), embedding.bounded[neighbours]
        # Half the mean squared difference between neighbours: the variance that is not smooth.
        own, others = self.unpooled.values, self.around[1]
        cross = own.T @ (self.edges @ others)
        squares = own.T * self.edges.sum(axis=1) @ own + others.T * self.edges.sum(axis=0) @ others
        rough = (squares - cross - cross.T) / max(2 * self.edge_weights.sum(), 1)
        sphere = rough.trace() / len(rough) * np.eye(len(rough))
        self.roughness = rough + embedding.isotropy * (sphere - rough)  # as the covariance is

    def path(self, rng: np.random.Generator) -> list[Level]:
        """The partitions into 1, 2, … domains."""
        settings, levels = self.settings, []

        def weakest(fit: Fit) -> Pair:
            levels.append(self._level(fit))
            return levels[-1].pair

        n_spots = len(self.embedding.values)
        first = max(min(settings.max_domains, n_spots // 3), settings.n_domains or 1)
        for fit in descend(self.pooled, first, rng, weakest, afresh=settings.selection == "icl"):
            if len(fit.model.sizes) == 1:
                weakest(fit)
        return levels[::-1]

    def _level(self, fit: Fit) -> Level:
        model, unpooled = fit.model, self.unpooled.m_step(fit.posterior)
        if len(model.sizes) == 1:
            return Level(model, (0, 0), np.nan, self._penalty(unpooled), fit.objective[-1])
        if not self.embedding.spatial:
            costs, weights = fusion_costs(model), self.pooled.weights
            icl = fit.objective[-1] - entropy(fit.posterior, weights) / self.pooled.size
            pair = cheapest_pair(costs)
            return Level(model, pair, costs[pair], self._penalty(unpooled), icl)
        labels = model.classify(self.pooled.values)
        beside = model.classify(self.around[0])
        discounts = self._discounts(model, unpooled, labels, beside)
        distorted, unconfounded = self.embedding.isotropy, np.ones_like(discounts)
        if self.batches is not None and len(model.sizes) > 2:
            unconfounded = _unconfounded(model, fit.posterior, self.batches, distorted)
        pair = cheapest_pair(fusion_costs(model) * discounts * unconfounded)
        discounts *= unconfounded ** (1 - distorted)  # the rest is measured within batches
        separation = self._shared_separation(unpooled, labels, beside, pair) * discounts[pair]
        # A handful of spots are outliers, however far out they lie.
        share = min(model.sizes[list(pair)].min() / (self.handful + 1e-9), 1)
        gain = fusion_costs(unpooled, separation)[pair] * share**4
        return Level(model, pair, gain, self._penalty(unpooled), np.nan)

    def _discounts(
        self, model: Gaussians, unpooled: Gaussians, labels: Array, beside: Array
    ) -> Array:
        """For each pair, the share of its separation that counts.

        Pooling, and spots that straddle a border, put a thin strip between any two domains. Its
        mean is a blend of theirs, and only what no blend explains keeps it from the nearest.
        """
        count = len(model.sizes)
        pairs = (labels * count).repeat(self.degrees) + beside.take(self.heads)
        contacts = np.bincount(pairs, self.edge_weights, count**2).reshape(count, count)
        outward = 1 - np.diag(contacts) / np.maximum(contacts.sum(axis=1), 1)
        nearest = (model.separations() + np.diag(np.full(count, np.inf))).argmin(axis=1)
        means, discounts = model.means @ model.root, np.ones((count, count))
        # Deeper pooling draws wider strips.
        thin = outward * np.sqrt(1 + self.embedding.pooling) > tuning.THIN
        for k in np.flatnonzero(thin | self._has_hollow_centre(unpooled, labels)):
            gaps = means[(contacts[k] > 0) & (np.arange(count) != k)] - means[k]
            if len(gaps) > 1 and (least := np.linalg.norm(gaps, axis=1).min()) > 0:
                design = np.vstack([gaps.T / least, np.full(len(gaps), _HEAVY)])
                target = np.r_[np.zeros(gaps.shape[1]), _HEAVY]
                discounts[k, nearest[k]] = nnls(design, target, maxiter=1000)[1] ** 2
        return np.minimum(discounts, discounts.T)

    def _has_hollow_centre(self, unpooled: Gaussians, labels: Array) -> Array:
        """For each cluster, whether hardly any of its own spots lie nearest to its mean."""
        even = replace(unpooled, sizes=np.ones(len(unpooled.sizes)))
        home = even.classify(self.unpooled.values) == labels
        count = len(even.sizes)
        return np.bincount(labels, home, count) < np.bincount(labels, minlength=count) / count

    def _shared_separation(
        self, unpooled: Gaussians, labels: Array, beside: Array, pair: Pair
    ) -> float:
        """The pair's squared distance as far as neighbours share it, unlike a cut through noise."""
        gap = unpooled.means[pair[0]] - unpooled.means[pair[1]]
        slopes = unpooled.precision @ gap / np.sqrt(max(gap @ unpooled.precision @ gap, 1e-30))
        first, second = (self.unpooled.weights * (labels == k) for k in pair)
        sizes = np.array([first.sum(), second.sum()], np.float64)
        if not sizes.all():
            return 0.0
        own, others = (
            v @ slopes.astype(np.float32) for v in (self.unpooled.values, self.around[1])
        )
        means = np.array([first @ own, second @ own]) / sizes
        centre, both = sizes @ means / sizes.sum(), first + second
        if self.batches is not None:  # neighbours also share their batch's distortion
            sums, totals = (np.bincount(self.batches, v) for v in (both * (own - centre), both))
            centre += self.embedding.isotropy * (sums / (totals + 1e-9))[self.batches]
        inside, near = both > 0, (beside == pair[0]) | (beside == pair[1])
        degrees = self.edges @ near
        shared = (inside * (own - centre)) @ (self.edges @ (near * others) - degrees * centre)
        shared *= sizes.sum() ** 2 / sizes.prod() / max(inside @ degrees, 1)
        return float(np.clip(shared, 0, (means[0] - means[1]) ** 2))

    def _penalty(self, unpooled: Gaussians) -> float:
        """What chance, and cutting the strongest smooth trends inside the domains, would earn."""
        if self.settings.gamma is not None:
            return self.settings.gamma
        n_spots, width = self.embedding.values.shape
        n_parameters = width + 1 + tuning.OUTLINE_PARAMETERS * self.embedding.spatial
        penalty = tuning.LEAST_GAIN + n_parameters / 2 * np.log(n_spots) / n_spots
        if not self.embedding.spatial:
            return penalty
        rough = np.linalg.eigvalsh(unpooled.root.T @ self.roughness @ unpooled.root)
        smooth = max(1 - rough[: tuning.TREND_DIRECTIONS].mean(), 0)
        return penalty + tuning.TREND_GAIN * smooth**1.5
