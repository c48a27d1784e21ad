"""Too many modules, fused one pair at a time, and the largest number that replicates."""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from scipy.special import chdtrc, xlogy

from ..._types import Array
from ..partitions import cheapest_pair, kmeans, labels_using_all, sums_by_label
from ..result import NO_MODULE, Genes, Result, Tree
from ..settings import Settings
from . import tuning
from .modules import Modules, membership, unit_rows
from .profiles import Profiles

_MOST_GENES, _REPLICATES = 600, 3


@dataclass(frozen=True)
class ModuleFit:
    genes: Genes
    tree: Tree

    @property
    def modules(self) -> Modules:
        return Modules.of(self.genes, self.genes.modules.max() + 1)


def _fitted(profiles: Profiles, modules: Modules, rates: Array, tree: Tree) -> ModuleFit:
    own = modules.labels, modules.weights, modules.loadings
    correlations = profiles.z / np.sqrt(profiles.n_spots)
    genes = Genes(*own, profiles.levels, profiles.deviations, rates, profiles=correlations)
    return ModuleFit(genes, tree)


def _no_modules(profiles: Profiles) -> ModuleFit:
    n_genes = len(profiles.z)
    tree = Tree(np.full((n_genes, 1), NO_MODULE, np.int8), np.empty((0, 3)))
    return _fitted(profiles, Modules.none(n_genes), np.ones(n_genes), tree)


def regrouped(fitted: Result, labels: Array) -> Genes:
    """The genes of a fit in other modules."""
    assert fitted.tissue is not None and fitted.genes.profiles is not None
    modules = Modules.along(labels, fitted.genes.profiles)
    if np.isnan(fitted.tissue.slope):  # format 1 kept no profiles
        modules = Modules.weighed(labels, fitted.genes.weights)
    return replace(fitted.genes, modules=labels, weights=modules.weights, loadings=modules.loadings)


def find_modules(
    profiles: Profiles, domains: Array, settings: Settings, *, real: bool = True
) -> ModuleFit:
    """`domains` label the rows of the profiles' fields. Unless `real`, the fields are noise."""
    if not real and settings.n_modules is None:
        return _no_modules(profiles)
    z, spreads, n_spots = profiles.z, profiles.spreads, profiles.n_spots
    traits = np.column_stack([profiles.levels, np.log(profiles.deviations)])
    rng, rank = np.random.default_rng([settings.random_state, 1]), z.shape[1]
    # Satterthwaite's χ² for rare genes; z is shrunk to where a Gaussian gene would be as unlikely.
    squares, scale = (z**2).sum(axis=1), spreads / (2 * rank)
    p_values = chdtrc(rank / scale, squares / scale)
    excess = np.maximum(1 - rank / np.maximum(squares, 1e-30), 0)
    z = z * np.sqrt(1 - excess * (1 - 1 / scale))[:, None]
    order = np.lexsort((-squares, p_values))
    n_patterned = max(_n_patterned(p_values[order]), settings.n_modules or 0)
    if n_patterned == 0:
        return _no_modules(profiles)
    strong = np.sort(order[: min(n_patterned, _MOST_GENES)])
    bound = min(settings.max_modules, len(strong))
    metric = _evening(z[strong])
    axes, merges = _descend(z[strong] @ metric, bound, settings.selection, rng)
    count = settings.n_modules or _replicating_count(z[strong], metric, axes, rng)

    start = np.full(len(z), NO_MODULE)
    start[strong] = labels_using_all(unit_rows(z[strong] @ metric) @ axes[count - 1].T)
    found = membership(z, start, traits)
    labels = found.chosen()
    if settings.n_modules:  # a module that was asked for keeps the genes that started it
        while len(empty := np.setdiff1d(np.arange(count), labels)):
            labels[start == empty[0]] = empty[0]
    members = np.flatnonzero(labels != NO_MODULE)
    if not len(members):
        return _no_modules(profiles)
    labels[members] = np.unique(labels[members], return_inverse=True)[1]
    levels = np.full((len(z), min(bound, len(members))), NO_MODULE, np.int8)
    for level, own_axes in zip(levels.T, axes, strict=False):
        level[members] = labels_using_all(unit_rows(z[members] @ metric) @ own_axes.T)
    levels[:, labels.max()] = labels
    if levels.shape[1] < bound:
        merges = _descend(z[members] @ metric, levels.shape[1], settings.selection, rng)[1]
    modules = Modules.weighed(labels, found.amplitudes / np.sqrt(n_spots))
    return _fitted(profiles, modules, found.rates, Tree(levels, merges))


def _n_patterned(sorted_p_values: Array) -> int:
    """How many genes more likely have a pattern than not, by Storey's null share and Grenander."""
    count = len(sorted_p_values)
    null_share = min(1.0, (2 * (sorted_p_values > 0.5).sum() + 1) / count)
    return int(
        np.argmax(np.r_[0, np.arange(1, count + 1) / count - 2 * null_share * sorted_p_values])
    )


def _evening(profiles: Array) -> Array:
    """Whitens half way, or the strongest gradient would claim nearly all modules."""
    strengths, axes = np.linalg.eigh(profiles.T @ profiles)
    return axes * np.maximum(strengths / max(strengths.mean(), 1e-300), 1e-6) ** (-1 / 4)


def _descend(
    profiles: Array, bound: int, selection: str, rng: np.random.Generator
) -> tuple[list[Array], Array]:
    """The directions of 1, 2, … modules, and the merges: k-means on the sphere, and Ward's rule."""
    energies = (profiles**2).sum(axis=1) + 1e-12
    directions = unit_rows(profiles)
    weighted = directions * energies[:, None]
    names, merges, axes = list(range(bound)), [], []
    for count in range(bound, 0, -1):
        if count == bound or selection == "icl":
            labels = kmeans(directions, count, rng, weights=energies)
        for _ in range(3):
            own = unit_rows(sums_by_label(weighted, labels, count))
            labels = labels_using_all(directions @ own.T)
        axes.append(own)
        if count > 1:
            totals = np.bincount(labels, energies)
            means = sums_by_label(weighted, labels, count) / totals[:, None]
            costs = ((means[:, None] - means) ** 2).sum(axis=2) / (1 / totals[:, None] + 1 / totals)
            kept, absorbed = cheapest_pair(costs)
            merges.append((names[kept], names.pop(absorbed), costs[kept, absorbed] / totals.sum()))
            labels = np.where(labels == absorbed, kept, labels - (labels > absorbed))
    return axes[::-1], np.array(merges if selection == "fusion" else []).reshape(-1, 3)


def _replicating_count(z: Array, metric: Array, axes: list[Array], rng: np.random.Generator) -> int:
    """The most modules that differ beyond noise, and are found again in other genes and spots.

    z + ε and z − ε are independent, like two halves of the spots. A sample of the genes is grouped
    under each, and the groupings are compared on all the genes.
    """
    evened = z @ metric
    apart = [
        k for k, own in enumerate(axes, 1) if _are_apart(z, (evened @ own.T).argmax(axis=1), k)
    ]
    bound, n_sampled = max(apart), int(np.ceil(len(z) * tuning.SAMPLED_GENES))
    if bound <= 2:
        return bound
    groupings = []
    for _ in range(_REPLICATES):
        noise = rng.normal(size=z.shape)
        for copy in (z + noise, z - noise):
            sample = copy[rng.permutation(len(z))[:n_sampled]] @ metric
            found = _descend(sample, bound, "fusion", rng)[0]
            groupings.append([(evened @ own.T).argmax(axis=1) for own in found])
    agreements = [
        np.mean(
            [_agreement(one[count - 1], two[count - 1]) for one, two in combinations(groupings, 2)]
        )
        for count in apart[1:]
    ]
    # The curve is often flat, so the count is averaged over a range of thresholds.
    thresholds = tuning.LEAST_AGREEMENT * np.linspace(3 / 4, 5 / 4, 11)
    passing = np.c_[np.ones(len(thresholds), bool), np.array(agreements[1:]) >= thresholds[:, None]]
    typical = np.exp(np.log((passing * apart[1:]).max(axis=1)).mean())
    # Near that count, one whose split is not arbitrary is preferred.
    merits = np.minimum(agreements, thresholds[-1]) - np.abs(np.log(apart[1:] / typical)) / 5
    return apart[1 + int(merits.argmax())]


def _are_apart(z: Array, labels: Array, count: int) -> bool:
    """Whether fusing any two modules loses more than the ICL asks of a module."""
    sizes = np.bincount(labels, minlength=count)
    if count == 1 or sizes.min() < tuning.FEWEST_GENES:
        return count == 1
    lengths = np.linalg.norm(z, axis=1)
    sums, totals = (
        sums_by_label(z * lengths[:, None], labels, count),
        np.bincount(labels, lengths**2),
    )
    means, together = sums / totals[:, None], sizes[:, None] + sizes
    losses = ((means[:, None] - means) ** 2).sum(axis=2) / (1 / totals[:, None] + 1 / totals) / 2
    entropies = xlogy(together, together) - xlogy(sizes, sizes)[:, None] - xlogy(sizes, sizes)
    margins = losses - entropies - z.shape[1] / 2 * np.log(len(z))
    return bool(margins[cheapest_pair(margins)] > 0)


def _agreement(one: Array, other: Array) -> float:
    """The adjusted Rand index."""
    both, first, second, total = (
        float((sizes * (sizes - 1)).sum())
        for sizes in map(np.bincount, (one * (other.max() + 1) + other, one, other, 0 * one))
    )
    chance = first * second / total
    return (both - chance) / max((first + second) / 2 - chance, 1e-30)
