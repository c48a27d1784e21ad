"""From the genes' profiles to modules, and to the path of other numbers of them."""

from dataclasses import dataclass, replace

import numpy as np

from ..._types import Array
from ..partitions import compact, labels_using_all
from ..result import NO_MODULE, Genes, Tree, by_size
from ..settings import Settings
from . import tuning
from .grouping import descend, predictive_count, strong_genes, without_noise_splits
from .membership import Membership, module_chances
from .modules import Modules, unit_rows
from .profiles import Profiles


@dataclass(frozen=True)
class ModuleFit:
    genes: Genes
    tree: Tree

    @property
    def modules(self) -> Modules:
        return Modules.of(self.genes, self.genes.modules.max() + 1)


def find_modules(profiles: Profiles, settings: Settings, *, real: bool = True) -> ModuleFit:
    """Unless `real`, the profiles' fields are noise, and only modules that were asked for count."""
    z, asked = profiles.evidence, settings.n_modules
    blank = np.zeros(len(z))
    genes = Genes(
        modules=np.full(len(z), NO_MODULE),
        weights=blank,
        loadings=blank,
        means=profiles.levels,
        deviations=profiles.deviations,
        rates=np.ones(len(z)),
        profiles=profiles.correlations,
        evidence=z,
    )
    nothing = ModuleFit(genes, Tree(np.full((len(z), 1), NO_MODULE, np.int8), np.empty((0, 3))))
    strong = strong_genes(z, asked or 0)
    if not asked and not (real and len(strong)):
        return nothing
    rng, afresh = np.random.default_rng([settings.random_state, 1]), settings.selection == "icl"
    bound = min(settings.max_modules, len(strong))
    path, merges = descend(z[strong], bound, rng, afresh=afresh)
    count = asked or predictive_count(z[strong], bound, rng)

    start, traits = np.full(len(z), NO_MODULE), _traits(genes)
    grouped = path[count - 1].labels
    start[strong] = grouped if asked else without_noise_splits(z[strong], grouped)
    # The traits tell modules apart better once they have helped to place the weak genes.
    start[strong] = labels_using_all(module_chances(z[strong], start[strong], traits[strong]))
    found = Membership.of(z, module_chances(z, start, traits))
    if asked:  # a module that was asked for keeps the genes that started it
        labels = found.chosen()
        while len(empty := np.setdiff1d(np.arange(count), labels)):
            labels[start == empty[0]] = empty[0]
    else:
        found = found.without_small(tuning.FEWEST_GENES)
        labels = found.chosen()
    members = np.flatnonzero(labels != NO_MODULE)
    if not len(members):
        return nothing
    # Numbered by size already, so that the spots' scores need no copy in another order.
    kept = compact(labels[members])
    labels[members] = np.argsort(by_size(kept))[kept]
    levels = np.full((len(z), min(bound, len(members))), NO_MODULE, np.int8)
    directions = unit_rows(z[members])
    for column, level in zip(levels.T, path, strict=False):
        column[members] = labels_using_all(directions @ level.axes.T)
    levels[:, labels.max()] = labels
    if levels.shape[1] < bound:
        merges = descend(z[members], levels.shape[1], rng, afresh=afresh)[1]
    modules = Modules.along(labels, profiles.correlations, z)
    return ModuleFit(_in_modules(genes, modules, found.rates), Tree(levels, merges))


def regrouped(genes: Genes, labels: Array) -> Genes:
    """The genes of a fit in other modules."""
    if (z := genes.evidence) is None or genes.profiles is None:
        return _in_modules(genes, Modules.weighed(labels, genes.weights), genes.rates)
    found = Membership.of(z, module_chances(z, labels, _traits(genes)), labels)
    return _in_modules(genes, Modules.along(labels, genes.profiles, z), found.rates)


def _traits(genes: Genes) -> Array:
    return np.column_stack([genes.means, np.log(genes.deviations)])


def _in_modules(genes: Genes, modules: Modules, rates: Array | None) -> Genes:
    own = {"modules": modules.labels, "weights": modules.weights, "loadings": modules.loadings}
    return replace(genes, **own, rates=rates)
