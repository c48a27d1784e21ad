"""How far new spots lie from all the tissue of a reference.

The reference's patterns cannot see what it lacks, so the new section is clustered on its own. Each
cluster's genes are fitted by a mixture of the reference's states, and what it expresses beyond that
mixture is its misfit. The states follow from the stored patterns and profiles, without the matrix.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse
from scipy.linalg import solve_triangular
from scipy.optimize import nnls
from scipy.sparse.csgraph import connected_components

from ..._graph import Graph
from ..._graph.groups import members_of
from ..._types import Array
from ..inputs import Inputs
from ..partitions import best_columns, compact, group_means, kmeans
from ..result import NOVEL, Genes, Result
from . import tuning
from .bins import Bins
from .residuals import binomial_moments

_STATES, _SPOTS_A_STATE = 64, 25
_CLUSTERS, _SPOTS_A_CLUSTER = (12, 18, 27, 40), 30
_SAMPLED, _MOST_GENES = 6000, 500
_PLAIN = 3.0  # a novelty that leaves no doubt
_DEEP = 1e7  # a depth at which binomial counts are Poisson's
# Values that are no counts are judged as if one deviation were this change of the logarithm.
_LOG_PER_DEVIATION = 0.5


@dataclass(frozen=True)
class States:
    """Kinds of neighbourhood in the reference."""

    sizes: Array
    residuals: Array  # states × genes

    @classmethod
    def of(cls, fitted: Result, bins: Bins, genes: Genes) -> "States":
        assert fitted.tissue is not None and fitted.genes.profiles is not None
        assert genes.profiles is not None
        labels = _clusters(_pooled(bins), min(_STATES, bins.count // _SPOTS_A_STATE))
        patterns = group_means(fitted.tissue.patterns, labels[bins.of_spots])
        fields = patterns @ np.linalg.pinv(
            fitted.genes.profiles.T @ fitted.genes.coefficients, 1e-3
        )
        return cls(np.bincount(labels), fields @ genes.profiles.T)


@dataclass(frozen=True)
class _Levels:
    """The genes of one batch's clusters and of the states, on a scale where mixtures are linear."""

    states: Array
    typical: Array  # of the reference
    clusters: Array
    variances: Array  # of `clusters`, by sampling
    amounts: Array  # of evidence in each cluster
    weights: Array  # of the genes
    floors: Array  # below which a gene's level is too low to give a ratio


def novelty(
    states: States, genes: Genes, inputs: Inputs, bins: Bins, slope: float | None, scales: Array
) -> Array:
    """Each spot's misfit over what its batch is allowed. `bins` hold the spots' own components.

    `slope` is that of the reference's logarithm if both hold counts, and otherwise None: then the
    genes are compared in units of their `scales`.
    """
    batches, pooled = bins.shared(inputs.space.technical_groups), _pooled(bins)
    cuts = np.zeros((bins.count, len(_CLUSTERS)), np.intp)
    for own in members_of(batches):
        for level, count in enumerate(_CLUSTERS):
            cuts[own, level] = _clusters(pooled[own], min(count, len(own) // _SPOTS_A_CLUSTER))
    # One pass over the cells in which the cuts cross serves them all.
    cells, cell_of = np.unique(np.column_stack([batches, cuts]), axis=0, return_inverse=True)
    groups = cell_of.ravel()[bins.of_spots]
    chosen = _telling_genes(genes, inputs, counted=slope is not None)
    summary = inputs.matrix.select(chosen).summarise(groups)
    depths = np.ones(len(groups)) if slope is None else summary.totals
    by_cell = np.column_stack([np.bincount(groups, depths**power) for power in range(3)])
    genes, residuals = genes.take(np.flatnonzero(chosen)), states.residuals[:, chosen]
    if slope is not None:
        expected = _mean_counts(genes.means, genes.deviations * residuals, slope)
    else:
        expected = np.exp(_LOG_PER_DEVIATION * np.clip(residuals, -10, 10))

    out = np.zeros(len(cells))
    for own in members_of(cells[:, 0]):
        members = sparse.vstack([_indicators(cut) for cut in cells[own, 1:].T]).tocsr()
        moments = [
            members @ sums[own] for sums in (by_cell, summary.gene_totals, summary.gene_squares)
        ]
        if slope is not None:
            levels = _shares(expected, states.sizes, *moments)
        else:
            levels = _exponentials(expected, scales[chosen], *moments)
        judged = _judged(levels, moments[0][:, 0], counted=slope is not None)
        # Averaged on a bounded scale, or a very novel region would lend its flags to its rim.
        out[own] = members.T @ (judged / (_PLAIN + judged)) / len(_CLUSTERS)
    by_bin = out[cell_of.ravel(), None].astype(np.float32)
    pooled = bins.embedding.graph.pool(by_bin, 2 * bins.embedding.spatial)[:, 0]
    found = _PLAIN * pooled / np.maximum(1 - pooled, 1e-6)
    return _with_rims(found, bins.embedding.graph)[bins.of_spots]


def _with_rims(values: Array, graph: Graph) -> Array:
    """A region that is mostly novel is so out to half of its median, where a blurred edge lies."""
    raised = np.flatnonzero(values > NOVEL / 2)
    if not len(raised):
        return values
    count, regions = connected_components(graph.among(raised).adjacency, directed=False)
    medians = ndimage.median(values[raised], regions, np.arange(count)) / NOVEL
    values = values.copy()
    values[raised] /= np.where(medians > 1, np.minimum(medians / 2, 1), 1)[regions]
    return values


def _pooled(bins: Bins) -> Array:
    embedding = bins.embedding
    return embedding.graph.pool(embedding.bounded, max(embedding.pooling, embedding.spatial))


def _clusters(values: Array, count: int) -> Array:
    rng = np.random.default_rng(0)
    some = values[np.sort(rng.permutation(len(values))[:_SAMPLED])]
    centres = group_means(some, kmeans(some, max(count, 1), rng))
    return compact(best_columns(values @ centres.T - (centres**2).sum(axis=1) / 2))


def _indicators(labels: Array) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(labels)), (labels, np.arange(len(labels)))))


def _telling_genes(genes: Genes, inputs: Inputs, *, counted: bool) -> Array:
    """The most abundant in the new spots, which the markers of a new tissue are among."""
    strength = inputs.gene_totals.sum(axis=0) if counted else genes.weights
    chosen = np.array(inputs.measured.all(axis=0))
    chosen[np.argsort(-strength * chosen, kind="stable")[_MOST_GENES:]] = False
    return chosen


def _mean_counts(means: Array, departures: Array, slope: float) -> Array:
    """The Poisson means whose logarithms have these expectations. No gene is wholly absent."""
    grid = np.geomspace(1e-6, 1e5, 64)
    logs = binomial_moments(np.array([_DEEP]), grid / _DEEP, slope * _DEEP)[0][0]
    return np.interp(np.maximum(means + departures, means / 10), logs, grid)


def _shares(expected: Array, sizes: Array, depths: Array, sums: Array, squares: Array) -> _Levels:
    """From counts. The columns of `depths` are the sums of their powers 0, 1 and 2."""
    states = expected / expected.sum(axis=1, keepdims=True)
    typical, totals = sizes @ states / sizes.sum(), np.maximum(depths[:, 1:2], 1)
    shares, one_a_spot = sums / totals, depths[:, 0].sum() / totals.sum()
    variances = np.maximum(squares - shares**2 * depths[:, 2:], sums + 1) / totals**2
    common = (typical + sums.sum(axis=0) / totals.sum()) / 2
    weights, floors = common / (common + one_a_spot), (common + one_a_spot) / 10
    return _Levels(states, typical, shares, variances, totals[:, 0], weights, floors)


def _exponentials(
    expected: Array, scales: Array, depths: Array, sums: Array, squares: Array
) -> _Levels:
    """From values on any other scale, where a gene's mean says nothing."""
    sizes, rate = depths[:, :1], _LOG_PER_DEVIATION / scales
    means, ones = sums / sizes, np.ones(len(scales))
    levels = np.exp(np.clip(rate * (means - sums.sum(axis=0) / sizes.sum()), -5, 5))
    variances = (rate * levels) ** 2 * np.maximum(squares / sizes - means**2, 0) / sizes
    return _Levels(expected, ones, levels, variances, sizes[:, 0], ones, ones / 10)


def _judged(levels: _Levels, sizes: Array, *, counted: bool) -> Array:
    """Each cluster's misfit over the tolerance.

    The batch may scale each gene, by what the clusters that fit best show. The more it does, the
    more its tissue may differ too, as another donor's does. A batch that is shifted further than
    a donor, and whose structure the states cannot follow, is foreign as a whole.
    """
    shares = levels.weights / levels.weights.sum()
    fitted, misfits = _fitted(levels, np.ones(len(shares)))
    order = np.argsort(misfits)
    familiar = order[: np.searchsorted(np.cumsum(sizes[order]), tuning.FAMILIAR * sizes.sum()) + 1]
    seen, due = (levels.amounts[familiar] @ own[familiar] for own in (levels.clusters, fitted))
    factors = (seen + len(_CLUSTERS)) / (due + len(_CLUSTERS))
    fitted, misfits = _fitted(levels, factors)
    logs = np.log(factors)
    shift = np.sqrt(shares @ (logs - shares @ logs) ** 2)
    foreign = _unexplained(levels, fitted, sizes, default=float(counted)) / tuning.FOREIGN_SHARE
    if counted:
        foreign = min(foreign, shift / tuning.LARGEST_SHIFT)
    else:
        shift = max(shift, tuning.USUAL_SHIFT)
    tolerance = tuning.LEAST_MISFIT + tuning.MISFIT_PER_SHIFT * min(shift, tuning.LARGEST_SHIFT)
    return np.maximum(misfits / tolerance, foreign**2)


def _fitted(levels: _Levels, factors: Array) -> tuple[Array, Array]:
    """The best mixture of the scaled states for each cluster, and the cluster's excess over it."""
    states, floors = levels.states * factors, levels.floors
    fitted = np.empty_like(levels.clusters)
    for row, own in zip(fitted, levels.clusters, strict=True):
        scales = np.sqrt(levels.weights) / ((own + levels.typical * factors) / 2 + floors)
        design = states * scales
        gram = design @ design.T
        root = np.linalg.cholesky(gram + 1e-8 * np.trace(gram) * np.eye(len(gram)))
        target = solve_triangular(root, design @ (own * scales), lower=True)
        row[:] = nnls(root.T, target, maxiter=100 * len(gram))[0] @ states
    errors = np.sqrt(levels.variances) / ((levels.clusters + fitted) / 2 + floors)
    ratios = np.log((levels.clusters + floors) / (fitted + floors))
    excess = np.maximum(ratios - tuning.CHANCE_EXCESS * errors, 0)
    return fitted, np.sqrt(excess**2 @ levels.weights / levels.weights.sum())


def _unexplained(levels: _Levels, fitted: Array, sizes: Array, default: float) -> float:
    """The share of the clusters' differences, beyond noise, that the states do not follow.

    It tends to `default` as the differences sink into the noise.
    """
    own, theirs = (np.log(values + levels.floors) for values in (levels.clusters, fitted))
    noise = sizes @ (levels.variances / (levels.clusters + levels.floors) ** 2) @ levels.weights
    left, whole = (
        max(sizes @ (values - sizes @ values / sizes.sum()) ** 2 @ levels.weights - noise, 0)
        for values in (own - theirs, own)
    )
    prior = noise / 2 + 1e-30
    return float(min((left + default * prior) / (whole + prior), 1))
