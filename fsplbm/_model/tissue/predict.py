"""Labelling new spots with the domains of a fitted tissue."""

from dataclasses import replace

import numpy as np

from ..._matrix import Moments
from ..._types import Array
from .. import potts
from ..inputs import Inputs
from ..partitions import one_hot
from ..result import Genes, Result
from .domain_path import despike
from .domains import reported, with_strays
from .mixture import Sample
from .modules import Modules
from .sections import Sections
from .shifts import match
from .standard import Standardised


def predict(fitted: Result, genes: Genes, inputs: Inputs) -> tuple[Array, Array]:
    """Posterior and scores of new spots. `genes` describes the columns of `inputs`."""
    graph, sections = inputs.graph, Sections(inputs.sections)
    modules = Modules.of(genes, fitted.n_modules)
    seen = modules.information > 0
    information = modules.information[seen]
    coefficients = modules.coefficients()[:, seen] / np.sqrt(information)
    moments = Moments(inputs.moments.means, _deviations(genes, inputs.moments.deviations))
    matrix = Standardised(inputs.matrix, moments, sections)
    scores = matrix.dot(coefficients)

    # Scores from fewer genes have the same means but more noise.
    lost = 1 / information - 1 / Modules.of(fitted.genes, fitted.n_modules).information[seen]
    known = Sample(fitted.scores[:, seen]).gaussians(
        one_hot(fitted.domains, fitted.n_domains, np.float32)
    )
    model = replace(known, covariance=known.covariance + np.diag(np.maximum(lost, 0)))

    pooled = graph.pool(despike(graph, scores), fitted.pooling) if graph.has_edges else scores
    raw_shifts = (matrix.raw_means() - genes.means / genes.deviations) @ coefficients
    rng = np.random.default_rng(0)
    shifts = np.array(
        [
            match(pooled[sections.codes == code], model, raw, rng)
            for code, raw in enumerate(raw_shifts)
        ],
        np.float32,
    )
    scores, pooled = scores + sections.spread(shifts), pooled + sections.spread(shifts)

    if graph.has_edges:  # the neighbours are the prior, not the reference's shares
        model = replace(model, sizes=np.ones(fitted.n_domains))
    posterior, evidence = model.evidence(pooled), model.evidence(scores)
    potts.softmax(posterior)
    if fitted.strays:
        with_strays(evidence, fitted.strays, graph.workers)
    potts.settle(graph, evidence, fitted.beta, posterior)
    all_scores = np.full((len(scores), fitted.n_modules), np.nan, np.float32)
    all_scores[:, seen] = scores
    return reported(posterior, fitted.strays), all_scores


def _deviations(genes: Genes, own: Array) -> Array:
    """The reference's deviations on the new section's scale.

    A gene's own deviation would be misleading where the domain that it marks is absent. It serves
    only when exactly one of the two matrices was scaled, which shows as equal deviations.
    """
    was_scaled = [np.median(np.abs(values - 1)) < 0.02 for values in (genes.deviations, own)]
    if was_scaled[0] != was_scaled[1]:
        return own
    return genes.deviations * np.median(own / genes.deviations)
