"""The tissue flavor from start to end, in the order of `docs/method.md`."""

from dataclasses import dataclass, replace

import numpy as np

from ..._messages import log
from ..._types import Array
from ..inputs import Inputs, Space
from ..partitions import best_columns, group_means
from ..result import Blocks, Path, Result, Tissue, Tree
from ..settings import Settings
from . import tuning, uncertainty
from .batches import batch_shifts, centred, without_shifts
from .bins import Bins, bin_size
from .components import Components, find_components, surroundings, whitening
from .embedding import Embedding, root_mean_square
from .fusion import DomainPath, fuse_domains
from .known import guided
from .mixture import Fit
from .module_path import find_modules
from .modules import module_scores
from .pooling import pooling_depth
from .profiles import gene_profiles
from .residuals import Residuals, log_slope
from .smoothing import Start, smooth


@dataclass(frozen=True)
class Domains:
    """The domains of some spots, and what was found on the way to them."""

    components: Components
    corrections: Array  # the size of each batch's shift, against the components' spread
    spots: Embedding
    bins: Bins
    path: DomainPath
    fit: Fit
    beta: float


def find_domains(residuals: Residuals, inputs: Inputs, settings: Settings) -> Domains:
    inputs.workers.announce("finding spatial components")
    components, corrections, spots, bins = _embed(residuals, inputs, settings)
    inputs.workers.announce("fusion")
    batches = None
    if round(components.batches.foreign):
        batches = bins.shared(inputs.space.technical_groups)
    labelled = inputs.known is not None
    path = fuse_domains(
        bins.embedding, settings, real=components.real, batches=batches, guided=labelled
    )
    start = Start.near(path.tree.cut(path.n_domains), bins)
    if inputs.known is not None:
        start = guided(bins, inputs.known, path, settings.n_domains)
    inputs.workers.announce("drawing the borders")
    return Domains(
        components, corrections, spots, bins, path, *settled(spots, bins, start, settings)
    )


def _embed(
    residuals: Residuals, inputs: Inputs, settings: Settings
) -> tuple[Components, Array, Embedding, Bins]:
    found, batches = find_components(residuals, inputs), inputs.space.technical_groups
    values = found.values
    shifts = batch_shifts(values, inputs.space, found.batches, settings.random_state)
    if shifts.any():
        values += shifts[batches]
    size = root_mean_square(values)
    values /= size
    spots = Embedding(values, inputs.graph, 0, found.spatial, found.batches.distorted)
    bins = Bins.of(spots, batches, bin_size(spots, batches))
    pooling = settings.pooling if found.spatial else 0
    if pooling is None:
        # Pooling fades small structures and not the batches' distortions. Single cells need it.
        arrayed = "knn" not in inputs.space.layout and bins.count == len(values)
        distorted = found.batches.distorted * arrayed
        slack = tuning.POOLING_SLACK * (1 - distorted)
        pooling = pooling_depth(bins.embedding.graph, bins.embedding.values, slack)
        pooling = max(pooling - round(distorted), 0)
    log.info(
        "Components: %d, %s; %.1f spots a bin; pooling depth %d",
        values.shape[1],
        "spatial" if found.spatial else "none of them spatial",
        len(values) / bins.count,
        pooling,
    )
    return (
        replace(found, coefficients=found.coefficients / size),
        np.sqrt((shifts**2).mean(axis=1)) / size,
        replace(spots, pooling=pooling),
        replace(bins, embedding=replace(bins.embedding, pooling=pooling)),
    )


def settled(spots: Embedding, bins: Bins, start: Start, settings: Settings) -> tuple[Fit, float]:
    """The smoothed domains, with the chance of each label on another draw as their posterior."""
    fit, beta = smooth(spots, bins, start, settings)
    uncertainty.calibrate(fit.posterior, bins, settings.random_state, searched=start.known is None)
    return replace(fit, objective=fit.objective * len(spots.values)), beta


def fit(inputs: Inputs, settings: Settings) -> Result:
    slope = log_slope(inputs)
    residuals = Residuals(inputs, slope)
    found = find_domains(residuals, inputs, settings)
    components, bins, path = found.components, found.bins, found.path

    labels = bins.commonest(best_columns(found.fit.posterior))
    # Scores lose the shifts that the batches show within domains, if any were corrected at all.
    technical = components.batches.shifted or float(found.corrections.any())
    fields = _fields(bins, labels, bins.shared(inputs.space.technical_groups), technical)
    rows = None if bins.count == residuals.n_spots else bins.of_spots
    profiles = gene_profiles(residuals, inputs, fields, rows)
    genes = find_modules(profiles, settings, real=components.real)
    tree = Tree(path.tree.labels.take(bins.of_spots, axis=0), path.tree.merges)
    measured = None if inputs.measured.all() else inputs.measured.T
    result = Result(
        posterior=found.fit.posterior,
        scores=module_scores(residuals, genes.modules)[0],
        genes=replace(genes.genes, coefficients=components.coefficients, measured=measured),
        blocks=Blocks(*np.empty((3, 0, 0))),
        path=Path(tree, genes.tree, np.insert(path.candidates, 1, genes.modules.count, axis=1)),
        beta=found.beta,
        gamma=path.gamma if inputs.known is None else np.nan,
        objective=found.fit.objective,
        converged=found.fit.converged,
        spatial=components.spatial,
        pooling=found.spots.pooling,
        tissue=Tissue(
            found.spots.values,
            slope,
            technical,
            bins.count * (rows is not None),
            corrections=found.corrections,
            isotropy=found.spots.isotropy,
        ),
    )
    return described(result, inputs.space, bins)


def _fields(bins: Bins, labels: Array, batches: Array, technical: float) -> Array:
    """Columns to test genes on: the domains' means, and the smooth part of the rest.

    They have a row for each bin, and are orthonormal over the spots.
    """
    values, sizes = bins.embedding.bounded, np.bincount(bins.of_spots).astype(np.float32)
    if bins.embedding.spatial:
        means = group_means(values, labels)[labels]
        values = means + surroundings(bins.embedding.graph, values - means)
    values = centred(values, batches, technical)
    values = values - sizes @ values / sizes.sum()
    gram = bins.embedding.graph.workers.inner(values * sizes[:, None], values)
    return values @ whitening(gram).astype(np.float32)


def embedded(result: Result, space: Space) -> tuple[Embedding, Bins]:
    """The spots and bins of a stored result."""
    assert result.tissue is not None
    tissue = result.tissue
    spots = Embedding(tissue.patterns, space.graph, result.pooling, result.spatial, tissue.isotropy)
    size = len(spots.values) / (tissue.n_sums or len(spots.values))
    return spots, Bins.of(spots, space.technical_groups, size)


def described(result: Result, space: Space, bins: Bins) -> Result:
    """`result` with the scores, blocks and borders that go with its domains."""
    assert result.tissue is not None
    labels, tissue = result.domains, result.tissue
    unshifted = result.scores if tissue.unshifted_scores is None else tissue.unshifted_scores
    scores = without_shifts(unshifted, space.technical_groups, labels, tissue.technical)
    tissue = replace(
        tissue,
        unshifted_scores=None if scores is unshifted else unshifted,
        borders=uncertainty.borders(bins.embedding, bins.commonest(labels)),
    )
    blocks = uncertainty.blocks(scores, labels, space.graph)
    return replace(result, scores=scores, blocks=blocks, tissue=tissue)
