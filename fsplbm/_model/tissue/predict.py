"""Labelling new spots with the domains of a fitted tissue."""

from dataclasses import replace

import numpy as np

from ..._graph.groups import members_of
from ..._types import Array
from ..inputs import Inputs, Space
from ..partitions import best_columns, group_means
from ..result import Genes, Result
from ..settings import Settings
from .batches import match
from .bins import Bins, bin_size
from .embedding import Embedding, root_mean_square
from .fit import embedded
from .known import Guide
from .mixture import Sample
from .modules import Modules, module_scores
from .residuals import Residuals
from .smoothing import Start, smooth
from .uncertainty import calibrate


def predict(
    fitted: Result, fitted_space: Space, genes: Genes, inputs: Inputs, settings: Settings
) -> Result:
    """`genes` are the reference's, for the columns of `inputs`."""
    assert fitted.tissue is not None and genes.coefficients is not None
    residuals, batches = Residuals(inputs, fitted.tissue.slope), inputs.space.technical_groups
    deviations = _deviations(genes, residuals.deviations)
    levels = ((residuals.levels - genes.means) / deviations)[None]
    modules = Modules.of(genes, fitted.n_modules)
    ratios = (residuals.deviations / deviations)[:, None]
    scores, values = module_scores(residuals, modules, genes.coefficients * ratios, scales=ratios)
    scores += (levels @ modules.coefficients()).astype(np.float32)

    seen = _as_seen_through(fitted, genes)
    size = np.float32(root_mean_square(seen))
    reference, known = embedded(
        replace(fitted, tissue=replace(fitted.tissue, patterns=seen / size)), fitted_space
    )
    spots = Embedding(values / size, inputs.graph, fitted.pooling, inputs.graph.has_edges)
    bins = Bins.of(spots, batches, bin_size(spots, batches))
    unshifted = (levels @ genes.coefficients)[0] / size
    guide, shifts = _guide(reference, known, fitted.domains, spots, bins, batches, unshifted)
    spots = replace(spots, values=spots.values + shifts[batches])

    model = Sample(reference.values).by_label(fitted.domains)
    settings = replace(settings, beta=fitted.beta if inputs.graph.has_edges else 0.0, max_iter=2)
    posterior = smooth(spots, bins, Start(best_columns(guide), guide), settings, model)[0].posterior
    calibrate(posterior, bins, 0, searched=False)

    gaps = np.nan_to_num(fitted.blocks.means[best_columns(posterior)] - scores)
    shifted = scores + group_means(gaps, batches)[batches]
    tissue = replace(fitted.tissue, patterns=spots.values, unshifted_scores=scores, borders=None)
    return replace(fitted, posterior=posterior, scores=shifted, tissue=tissue)


def _as_seen_through(fitted: Result, genes: Genes) -> Array:
    """The reference's patterns, had it held only `genes`."""
    assert fitted.tissue is not None
    whole, part = (own.profiles.T @ own.coefficients for own in (fitted.genes, genes))  # type: ignore[union-attr]
    change = np.eye(whole.shape[1]) + np.linalg.pinv(whole, 1e-3) @ (part - whole)
    return fitted.tissue.patterns @ change.astype(np.float32)


def _guide(
    reference: Embedding,
    known: Bins,
    domains: Array,
    spots: Embedding,
    bins: Bins,
    batches: Array,
    unshifted: Array,
) -> tuple[Array, Array]:
    """What the reference's labels suggest, and the shift that lines each batch up with it."""
    labels, batches = known.commonest(domains), bins.shared(batches)
    theirs = group_means(reference.values, known.of_spots)
    ours = group_means(spots.values, bins.of_spots)
    landmarks = Sample(known.embedding.graph.pool(theirs, spots.pooling)).by_label(labels)
    pooled, rng = bins.embedding.graph.pool(ours, spots.pooling), np.random.default_rng(0)
    shifts = np.array(
        [match(pooled[own], landmarks, unshifted, rng) for own in members_of(batches)], np.float32
    )
    guide = Guide(known.embedding, labels, len(landmarks.sizes), labels)
    shifted = (ours + shifts[batches]) / np.float32(root_mean_square(theirs))
    return guide.evidence(replace(bins.embedding, values=shifted)), shifts


def _deviations(genes: Genes, own: Array) -> Array:
    """The reference's deviations on the new section's scale.

    A gene's own deviation would be misleading where the domain that it marks is absent. It serves
    only when exactly one of the two matrices was scaled, which shows as equal deviations.
    """
    was_scaled = [np.median(np.abs(values - 1)) < 0.02 for values in (genes.deviations, own)]
    if was_scaled[0] != was_scaled[1]:
        return own
    return genes.deviations * np.median(own / genes.deviations)
