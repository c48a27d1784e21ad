"""Labelling new spots with the domains of a fitted tissue."""

from dataclasses import dataclass, replace

import numpy as np

from ..._graph import Graph
from ..._graph.groups import members_of
from ..._types import Array
from ..inputs import Inputs, Space
from ..partitions import best_columns, group_means, keep_on_top
from ..result import NOVEL, Blocks, Genes, Result
from ..settings import DEFAULT_BOUNDS, Settings
from . import tuning
from .batches import match
from .bins import Bins, bin_size
from .components import find_components
from .embedding import Embedding, root_mean_square
from .fit import embedded, settled
from .fusion import fuse_domains
from .known import Guide
from .mixture import Sample
from .modules import Modules, module_scores
from .novelty import States, novelty
from .residuals import Residuals
from .smoothing import Start, smooth
from .uncertainty import blocks, calibrate

_FEWEST_TO_DIVIDE = 60


@dataclass(frozen=True)
class Scrutiny:
    """How to treat tissue that the reference lacks."""

    of_counts: bool  # whether the reference was fitted on counts, or values that stand for them
    find_others: bool


def predict(
    fitted: Result,
    fitted_space: Space,
    genes: Genes,
    inputs: Inputs,
    settings: Settings,
    scrutiny: Scrutiny | None,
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
    result = replace(fitted, posterior=posterior, scores=shifted, tissue=tissue)
    if scrutiny is None:
        return result

    own = _on_its_own(residuals, inputs, bins)
    slope = fitted.tissue.slope if scrutiny.of_counts and inputs.depths is not None else None
    scales = deviations if inputs.depths is None else inputs.moments.deviations
    found = novelty(States.of(fitted, known, genes), genes, inputs, own, slope, scales)
    result = replace(result, novelty=found, posterior=_doubting(posterior, found))
    return (
        _with_new_domains(result, own, inputs.graph, settings) if scrutiny.find_others else result
    )


def _on_its_own(residuals: Residuals, inputs: Inputs, bins: Bins) -> Bins:
    """The same bins, in components that are found in the new spots."""
    found = find_components(residuals, inputs)
    values = group_means(found.values, bins.of_spots)
    values /= root_mean_square(values)
    pooling = bins.embedding.pooling * found.spatial
    own = replace(bins.embedding, values=values, pooling=pooling, spatial=found.spatial)
    return replace(bins, embedding=own)


def _doubt(novelty: Array) -> Array:
    """The chance that no domain of the reference is right: a half where a spot turns novel."""
    return np.clip(novelty[:, None] / NOVEL - 0.5, 0, 1 - tuning.UNFORESEEN)


def _doubting(posterior: Array, novelty: Array) -> Array:
    doubt = _doubt(novelty)
    doubting = (1 - doubt) * posterior + doubt / posterior.shape[1]
    keep_on_top(doubting, best_columns(posterior))
    return doubting


def _with_new_domains(result: Result, own: Bins, graph: Graph, settings: Settings) -> Result:
    """The novel spots in domains of their own, after the reference's, from the largest down."""
    assert result.novelty is not None
    novel, n_known = result.novelty > NOVEL, result.n_domains
    if not novel.any():
        return result
    inside, bin_of = np.unique(own.of_spots[novel], return_inverse=True)
    chances = np.ones((len(inside), 1), np.float32)
    if len(inside) > _FEWEST_TO_DIVIDE:
        values = own.embedding.values[inside] - own.embedding.values[inside].mean(axis=0)
        values /= root_mean_square(values)
        part = replace(own.embedding, values=values, graph=own.embedding.graph.among(inside))
        bins, bound = Bins(part, np.arange(len(inside))), DEFAULT_BOUNDS["tissue"]
        settings = replace(settings, n_domains=None, gamma=None, max_domains=bound)
        path = fuse_domains(part, settings)
        start = Start.near(path.tree.cut(path.n_domains), bins)
        chances = settled(part, bins, start, settings)[0].posterior
        chances = chances[:, np.argsort(-np.bincount(best_columns(chances)[bin_of]), kind="stable")]
    posterior = np.pad(result.posterior, ((0, 0), (0, chances.shape[1])))
    belief = _doubt(result.novelty[novel])
    posterior[novel] *= 1 - belief
    posterior[novel, n_known:] = belief * chances[bin_of]
    labels = result.domains
    labels[novel] = n_known + best_columns(chances)[bin_of]
    keep_on_top(posterior, labels)
    found = vars(blocks(result.scores, labels, graph))
    rows = {
        name: np.vstack([old, found[name][n_known:]]) for name, old in vars(result.blocks).items()
    }
    return replace(result, posterior=posterior, blocks=Blocks(**rows))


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
