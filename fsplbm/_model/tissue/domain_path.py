"""Steps I and II for spots: too many domains, fused one pair at a time, and the choice of count."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from ..._graph import Graph
from ..._types import Array
from .. import potts
from ..partitions import (
    cheapest_pair,
    entropy,
    kmeans,
    labels_using_all,
    merge_columns,
    one_hot,
)
from ..result import Tree
from ..settings import Settings
from .components import Components
from .mixture import Gaussians, Sample
from .sections import Sections
from .shifts import section_shifts

_MOST_SPOTS = 40_000
# Fewer spots than this are outliers, not a domain.
_FEWEST_SPOTS = 8
# A spot that differs from its neighbours by this many times the usual amount is an outlier.
_SPIKE = 20.0
# Halving a smooth Gaussian field that holds a share ρ of the variance gains about ρ / π nats a
# spot. A quarter leaves the benefit of the doubt to the split.
_TREND_GAIN = 0.25
# Without space there is no trend to compare with, and a domain must add this many nats a spot.
_LEAST_GAIN = 0.02
# The gap between two domains was chosen among many directions, so its z-score must be high.
_Z_SPATIAL = 4.0


@dataclass(frozen=True)
class Level:
    """One partition on the path, and its cheapest fusion."""

    pooled_model: Gaussians
    likelihood: float
    labels: Array
    pair: tuple[int, int]
    cost: float  # nats a spot that the fusion loses
    price: float  # what it must lose for the pair to stay apart


@dataclass(frozen=True)
class DomainPath:
    tree: Tree
    n_domains: int
    gamma: float
    candidates: Array  # rows of (domains, cost, cost less price)


def fuse_domains(
    components: Components,
    graph: Graph,
    sections: Sections,
    raw_centres: Array,
    settings: Settings,
) -> DomainPath:
    rng = np.random.default_rng(settings.random_state)
    scores = components.scores
    if components.spatial:
        scores = despike(graph, scores)
    pooled = graph.pool(scores, components.pooling)
    if len(sections) > 1:
        shifts = section_shifts(pooled, sections, raw_centres, rng).astype(np.float32)
        scores, pooled = scores + sections.spread(shifts), pooled + sections.spread(shifts)

    spots, patches = graph.sample_patches(_MOST_SPOTS, rng)
    search = _Search(scores[spots], pooled[spots], patches, components.spatial, settings)
    paths = list(graph.workers.map(search.descend, rng.spawn(settings.n_init)))
    count = settings.n_domains
    if count is None and components.only_noise and settings.gamma is None:
        count = 1
    if count is None:
        counts = sorted(search.choose(levels) for levels in paths)
        count = counts[len(counts) // 2]
    levels = max(paths, key=lambda levels: levels[count - 1].likelihood)

    if len(spots) == len(scores):
        columns = [level.labels for level in levels]
    else:
        columns = list(graph.workers.map(lambda level: _extend(level, pooled), levels))
    tree = Tree(np.array(columns).T, _merges(levels if settings.selection == "fusion" else []))
    candidates = [(k, level.cost, level.cost - level.price) for k, level in enumerate(levels, 1)]
    gamma = levels[min(max(count, 2), len(levels)) - 1].price
    return DomainPath(tree, count, gamma, np.array(candidates))


def despike(graph: Graph, scores: Array) -> Array:
    """Gross outliers, such as nearly empty spots, replaced by their neighbours' mean."""
    nearby = graph.neighbour_sums(scores)
    nearby /= np.maximum(graph.degrees, 1)[:, None].astype(np.float32)
    nearby -= scores
    gaps = np.einsum("ij,ij->i", nearby, nearby, dtype=np.float64) * (graph.degrees > 0)
    usual = np.median(gaps[graph.degrees > 0]) + 1e-3 * gaps.mean() + 1e-30
    trust = (1 / (1 + (gaps / (_SPIKE * usual)) ** 4)).astype(np.float32)[:, None]
    nearby = graph.neighbour_sums(trust * scores)
    nearby /= np.maximum(graph.neighbour_sums(trust), 1e-3)
    nearby *= 1 - trust
    nearby += trust * scores
    return nearby


def fusion_costs(model: Gaussians) -> Array:
    """The log-likelihood lost per spot by fusing each pair of domains.

    The gap between the two means becomes spread. Borne by the shared covariance it is diluted over
    all spots, borne by the pair alone over theirs; the geometric mean of the two counts is used.
    """
    sizes, n_spots = model.sizes, model.sizes.sum()
    together = sizes[:, None] + sizes
    bearers = np.sqrt(n_spots * together)
    scatter = model.separations() * np.outer(sizes, sizes) / together
    return bearers / 2 * np.log1p(scatter / bearers) / n_spots


class _Search:
    def __init__(
        self, scores: Array, pooled: Array, graph: Graph, spatial: bool, settings: Settings
    ) -> None:
        self.plain, self.pooled = Sample(scores), Sample(pooled)
        self.graph, self.settings = graph, settings
        self.is_pooled = not np.array_equal(scores, pooled)
        n_spots, width = scores.shape
        self.fewest = min(_FEWEST_SPOTS, n_spots / 20)
        self.bound = max(min(settings.max_domains, n_spots // 3), settings.n_domains or 1)
        self.bic_price = (width + 1) / 2 * np.log(n_spots) / n_spots
        self.roughness = None
        if spatial and graph.has_edges:
            # Half the mean squared difference between neighbours: the variance that is not smooth.
            differences = graph.degrees[:, None] * scores - graph.neighbour_sums(scores)
            self.roughness = scores.T @ differences / graph.degrees.sum()

    def descend(self, rng: np.random.Generator) -> list[Level]:
        """The partitions into 1, 2, … domains, reached from the finest down."""
        levels: list[Level] = []
        start = None
        for count in range(self.bound, 0, -1):
            if start is None or self.settings.selection == "icl":
                start = one_hot(kmeans(self.pooled.scores, count, rng), count, np.float32)
            fresh = not levels or self.settings.selection == "icl"
            posterior, pooled_model, likelihood = self.pooled.fit(start, 10 if fresh else 6)
            model = self.plain.gaussians(posterior)
            pair, cost = self._cheapest_fusion(model) if count > 1 else ((0, 0), np.nan)
            labels = labels_using_all(posterior).astype(np.int8)
            levels.append(Level(pooled_model, likelihood, labels, pair, cost, self._price(model)))
            if count > 1:
                start = merge_columns(posterior, *pair)
        return levels[::-1]

    def _cheapest_fusion(self, model: Gaussians) -> tuple[tuple[int, int], float]:
        costs = fusion_costs(model)
        outliers = model.sizes < self.fewest
        costs[outliers[:, None] | outliers] *= 1e-3
        pair = cheapest_pair(costs)
        return pair, float(costs[pair])

    def _price(self, model: Gaussians) -> float:
        """What chance, and cutting the strongest smooth trend inside the domains, would gain."""
        if self.settings.gamma is not None:
            return self.settings.gamma
        if self.roughness is None:
            return self.bic_price
        rough_share = eigh(self.roughness, model.covariance, eigvals_only=True)[0]
        return self.bic_price + _TREND_GAIN * max(1 - rough_share, 0)

    def choose(self, levels: list[Level]) -> int:
        """The most domains whose closest pair is worth its price, less any that pooling made."""
        worth = [k for k, level in enumerate(levels, 1) if level.cost > level.price]
        if self.settings.gamma is not None:
            return max(worth, default=1)
        most = next((k for k in worth[::-1] if not self._is_pooled_noise(levels[k - 1])), 1)
        return int(np.argmax(list(self.graph.workers.map(self._criterion, levels[:most])))) + 1

    def _is_pooled_noise(self, level: Level) -> bool:
        """Whether the closest pair is one noisy domain that pooling broke into blobs.

        Unpooled neighbours within the pair are then no more alike along its gap than by chance.
        """
        if not self.is_pooled:
            return False
        model, (first, second) = level.pooled_model, level.pair
        inside = np.isin(level.labels, level.pair)
        along = self.plain.scores @ (model.precision @ (model.means[first] - model.means[second]))
        along = (along - along[inside].mean()) * inside
        products = along @ (self.graph.adjacency @ along)
        return bool(
            products <= _Z_SPATIAL * np.sqrt(2 * along**2 @ (self.graph.adjacency @ along**2))
        )

    def _criterion(self, level: Level) -> float:
        """A criterion per spot on the unpooled scores, with the pseudo-likelihood as label prior.

        It is half way between BIC, which cuts skewed domains, and ICL, which fuses close ones.
        """
        labels, count = level.labels, len(level.pooled_model.sizes)
        posterior = one_hot(labels, count, np.float32)
        for _ in range(15):
            model = self.plain.gaussians(posterior)
            beta = potts.estimate_beta(self.graph, posterior, model.field)
            evidence = model.evidence(self.plain.scores)
            if potts.sweep(self.graph, evidence, beta, posterior) < 3e-4:
                break
        votes = np.float32(beta) * self.graph.neighbour_sums(posterior)
        evidence += votes
        total = potts.softmax(evidence) - potts.softmax(votes + model.field) - entropy(evidence) / 2
        shared = model.shared_term(self.plain.second_moment)
        # The scores were fitted to these spots too, so a domain pays twice.
        return (
            total / len(labels)
            + shared
            - count * (2 * self.bic_price + _LEAST_GAIN * (self.roughness is None))
        )


def _extend(level: Level, pooled: Array) -> Array:
    """The labels of all spots, under a model that was fitted to a sample."""
    return labels_using_all(level.pooled_model.evidence(pooled)).astype(np.int8)


def _merges(levels: list[Level]) -> Array:
    names = list(range(len(levels)))
    merges = [
        (names[level.pair[0]], names.pop(level.pair[1]), level.cost) for level in levels[:0:-1]
    ]
    return np.array(merges).reshape(-1, 3)
