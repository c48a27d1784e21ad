"""The tissue flavor from start to end, in the order of `docs/method.md`."""

from dataclasses import dataclass, replace

import numpy as np

from ..._messages import log
from ..._types import Array
from ..inputs import Inputs
from ..partitions import labels_using_all, sums_by_label
from ..result import Blocks, Path, Result, Tissue, Tree
from ..settings import Settings
from . import coarse
from .batches import centred, matched_shifts, without_shifts
from .domain_path import fuse_domains
from .finish import Overview, completed
from .known import guided
from .module_path import find_modules
from .modules import Modules, module_scores
from .patterns import (
    Patterns,
    directions,
    find_patterns,
    gene_weights,
    principal_patterns,
    surroundings,
    whitening,
)
from .profiles import gene_profiles
from .residuals import Residuals, log_slope
from .scene import Scene, root_mean_square


@dataclass(frozen=True)
class Search:
    """The patterns, at the scale on which domains are searched for."""

    scene: Scene
    patterns: Patterns
    batches: Array
    groups: Array | None  # each spot's sum, if spots were summed


def search_scale(inputs: Inputs, residuals: Residuals, settings: Settings) -> Search:
    patterns = None
    groups = coarse.group_spots(inputs.space, coarse.sums_supported(inputs))
    if groups is not None:
        sums = coarse.summed(inputs, groups)
        log.info("Searching on %d sums of neighbouring spots", sums.matrix.n_spots)
        of_sums = Residuals(sums, log_slope(sums))
        of_sums.keep_in_memory()
        if patterns := find_patterns(of_sums, sums, settings.pooling):
            inputs = sums
            if settings.pooling is None:  # a structure that is one sum wide falls between them
                patterns = replace(patterns, pooling=max(patterns.pooling, 1))
    if patterns is None:
        residuals.keep_in_memory()
        if groups is None:
            patterns = find_patterns(residuals, inputs, settings.pooling)
        patterns, groups = patterns or principal_patterns(residuals, inputs), None
    batches, values = inputs.space.technical_groups, patterns.values.astype(np.float32)
    if patterns.technical and batches.any():
        pooled = inputs.graph.pool(values, patterns.pooling)
        shifts = matched_shifts(pooled, batches, np.random.default_rng(settings.random_state))
        values += (patterns.technical * shifts).astype(np.float32)[batches]
    size = root_mean_square(values)
    values /= size
    patterns = replace(patterns, coefficients=patterns.coefficients / size)
    log.info(
        "Patterns: %d, %s; pooling depth %d",
        values.shape[1],
        "spatial" if patterns.spatial else "none of them spatial",
        patterns.pooling,
    )
    if batches.any():
        log.info("Batches: %.0f%% of their shifts removed", 100 * patterns.technical)
    scene = Scene(
        values,
        inputs.graph,
        patterns.pooling,
        patterns.spatial,
        inputs.known,
        grain=residuals.n_spots / len(values),
        batches=batches if patterns.technical > 1 / 2 and batches.any() else None,
    )
    return Search(scene, patterns, batches, groups)


def fit(inputs: Inputs, settings: Settings) -> Result:
    inputs.workers.announce("finding spatial patterns")
    slope = log_slope(inputs)
    residuals = Residuals(inputs, slope)
    search = search_scale(inputs, residuals, settings)
    scene, patterns, groups = search.scene, search.patterns, search.groups

    inputs.workers.announce("fusion")
    path = fuse_domains(scene, settings, real=patterns.real)
    labels = path.tree.cut(path.n_domains)
    guide = None if scene.known is None else guided(scene, path.tree, path.n_domains)
    if guide is not None:
        labels = labels_using_all(guide)
    profiles = gene_profiles(residuals, inputs, fields(search, labels), groups)
    found = find_modules(profiles, settings, real=patterns.real)

    inputs.workers.announce("refining the domains")
    tree, coefficients = path.tree, patterns.coefficients
    if groups is None:
        unshifted = module_scores(residuals, found.modules)[0]
    else:
        tree, labels = Tree(tree.labels.take(groups, axis=0), tree.merges), labels[groups]
        scene, coefficients, unshifted = at_full_resolution(
            inputs, residuals, search, profiles.z, labels, found.modules
        )
    if guide is not None:
        scene = replace(scene, guide=guide if groups is None else guide.take(groups, axis=0))
    del residuals
    candidates = np.insert(path.candidates, 1, found.modules.count, axis=1)
    draft = Result(
        posterior=np.empty((0, 0)),
        scores=unshifted,
        genes=replace(found.genes, coefficients=coefficients),
        blocks=Blocks(*np.empty((3, 0, 0))),
        path=Path(tree, found.tree, candidates),
        beta=0.0,
        gamma=path.gamma if scene.known is None else np.nan,
        objective=np.empty(0),
        converged=False,
        spatial=patterns.spatial,
        pooling=patterns.pooling,
        tissue=Tissue(
            scene.patterns,
            slope,
            patterns.technical,
            0 if groups is None else len(search.scene.patterns),
        ),
    )
    return completed(draft, scene, inputs.space, labels, settings, Overview(search.scene, groups))


def fields(search: Search, labels: Array) -> Array:
    """Orthonormal columns to test genes on: the domains' means, and the smooth part of the rest."""
    scene, values = search.scene, search.scene.plain
    if scene.spatial:
        sizes = np.bincount(labels)
        means = (sums_by_label(values, labels, len(sizes)) / sizes[:, None]).astype(np.float32)
        values = means[labels] + surroundings(scene.graph, values - means[labels])
    sizes = np.ones(len(labels), int) if search.groups is None else np.bincount(search.groups)
    values = centred(values, search.batches, search.patterns.technical)
    values = values - sizes @ values / sizes.sum()
    return (values @ whitening(values.T * sizes @ values)).astype(np.float32)


def at_full_resolution(
    inputs: Inputs,
    residuals: Residuals,
    search: Search,
    z: Array,
    labels: Array,
    modules: Modules | None = None,
) -> tuple[Scene, Array, Array]:
    """One more step of the iteration, on single spots: the scene, its coefficients, and scores."""
    coefficients = directions(z, gene_weights(z) * inputs.measured.all(axis=0))
    scores, values = module_scores(residuals, modules or Modules.none(len(z)), coefficients)
    batches, patterns = inputs.space.technical_groups, search.patterns
    values = without_shifts(values, batches, labels, patterns.technical)
    size = root_mean_square(values)
    values /= size
    scene = Scene(values, inputs.graph, patterns.pooling, True, inputs.known)
    return scene, coefficients / size, scores
