"""Steps I and II for genes: which have a pattern, and how their modules fuse."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, chdtri, xlogy

from ..._types import Array
from ..partitions import cheapest_pair, kmeans, labels_using_all, sums_by_label
from ..result import NO_MODULE, Tree
from ..settings import Settings
from .components import likeness

# A gene joins when the odds that its pattern is real are at least one to one.
_LOCAL_FALSE_DISCOVERY = 0.5
# With very many spots any trace is significant. A gene needs this share of a strong gene's
# signal, and a module must add this share of all genes' signal.
_WEAKEST_GENE = 0.03
_WEAKEST_MODULE = 0.008


@dataclass(frozen=True)
class ModulePath:
    tree: Tree
    n_modules: int


def patterned_genes(profiles: Array, at_least: int) -> Array:
    """Genes whose local false discovery rate is low, by Storey's null share and Grenander."""
    signal = (profiles**2).sum(axis=1)
    order = np.argsort(-signal, kind="stable")
    rank = profiles.shape[1]
    # The patterns were fitted to these genes, which inflates even the signal of noise: the more
    # so, the more patterns there are.
    most = min(1 + rank / 10, 2)
    inflation = np.clip(np.quantile(signal, 0.25) / chdtri(rank, 0.75), 1, most)
    p_values = chdtrc(rank, signal[order] / inflation ** (1 - likeness(signal, rank)))
    null_share = min(1.0, (2 * (p_values > 0.5).sum() + 1) / len(signal))
    found = np.arange(1, len(signal) + 1) / len(signal)
    count = int(np.argmax(found - null_share / _LOCAL_FALSE_DISCOVERY * p_values)) + 1
    count = min(count, int((signal >= _WEAKEST_GENE * np.quantile(signal, 0.99)).sum()))
    chosen = np.zeros(len(signal), bool)
    chosen[order[: max(count, at_least)]] = True
    return chosen


def fuse_modules(profiles: Array, settings: Settings) -> ModulePath:
    """Genes grouped by the direction of their profiles, each weighted by its squared length."""
    rng = np.random.default_rng([settings.random_state, 1])
    patterned = patterned_genes(profiles, settings.n_modules or 1)
    genes = _evened(profiles[patterned])
    energies = (genes**2).sum(axis=1) + 1e-12
    directions = genes / np.sqrt(energies)[:, None]
    weighted = directions * energies[:, None]
    bound = min(settings.max_modules, len(genes))
    levels = np.full((len(profiles), bound), NO_MODULE, np.int8)
    names, merges, chosen = list(range(bound)), [], 1

    labels = kmeans(directions, bound, rng, weights=energies)
    for count in range(bound, 0, -1):
        if settings.selection == "icl":
            labels = kmeans(directions, count, rng, weights=energies)
        for _ in range(3):
            centres = sums_by_label(weighted, labels, count)
            centres /= np.maximum(np.linalg.norm(centres, axis=1, keepdims=True), 1e-30)
            labels = labels_using_all(directions @ centres.T)
        levels[patterned, count - 1] = labels
        if count == 1:
            break
        costs, prices = _costs_and_prices(weighted, energies, labels, count)
        kept, absorbed = cheapest_pair(costs / prices)
        if costs[kept, absorbed] > prices[kept, absorbed]:
            chosen = max(chosen, count)
        merges.append((names[kept], names.pop(absorbed), (costs / prices)[kept, absorbed]))
        labels = np.where(labels == absorbed, kept, labels - (labels > absorbed))
    tree = Tree(levels, np.array(merges if settings.selection == "fusion" else []).reshape(-1, 3))
    return ModulePath(tree, settings.n_modules or chosen)


def _evened(profiles: Array) -> Array:
    """Profiles whitened half way, or the strongest gradient would claim nearly all modules."""
    strengths, axes = np.linalg.eigh(profiles.T @ profiles)
    shares = np.maximum(strengths / max(strengths.mean(), 1e-300), 1e-6)
    return profiles @ axes * shares**-0.25


def _costs_and_prices(
    weighted: Array, energies: Array, labels: Array, count: int
) -> tuple[Array, Array]:
    """The log-likelihood that each fusion loses, and what the ICL asks of a separate module."""
    resultants = sums_by_label(weighted, labels, count)
    totals, sizes = np.bincount(labels, energies), np.bincount(labels)
    apart = (resultants**2).sum(axis=1) / totals
    fused = ((resultants[:, None] + resultants) ** 2).sum(axis=2) / (totals[:, None] + totals)
    signal_share = max(1 - weighted.shape[1] / energies.mean(), 0.1)
    costs = signal_share * np.maximum(apart[:, None] + apart - fused, 0) / 2
    together = sizes[:, None] + sizes
    label_bits = xlogy(together, together) - xlogy(sizes, sizes)[:, None] - xlogy(sizes, sizes)
    prices = label_bits + weighted.shape[1] / 2 * np.log(len(labels))
    return costs, np.maximum(prices, _WEAKEST_MODULE * energies.sum() / 2)
