"""Borders that are drawn alike under every condition.

A fit follows whatever differs between spots. If genes change under a condition, or it was sequenced
less deeply, the fitted borders differ between conditions though the anatomy does not.
"""

import numpy as np
from scipy import sparse
from sklearn.utils.extmath import randomized_svd

from .._graph import Graph
from .._model.partitions import one_hot, sums_by_label
from .._types import Array
from . import models
from .abundance import abundance_tests
from .bulk import Bulk, Region
from .design import Design
from .genes import region_tests
from .patches import Patches

_FEWEST_GENES, _MOST_GENES, _COMPONENTS = 3, 2000, 20
_DOUBTED = 0.01  # unadjusted: borders are checked if a domain's share has a smaller p-value
_LEVEL = 0.05
_MUCH, _MOST = 1 / 3, 1 / 2  # of a difference in share
_CHANGED = 0.01  # unadjusted: leaving out too many genes costs little
_ROUNDS, _STEPS = 2, 5
_OWN_WEIGHT = 1e-3  # so that a domain of one sample alone still has a mean
_ONE_MODE = 2  # two like Gaussians that are fewer standard deviations apart have one peak
_UNEVEN = 1.5  # the molecules per spot of the deepest condition over the shallowest's


def may_be_bent(design: Design, fitted: Array) -> bool:
    """Whether any domain's share differs, by the spots of each sample in each domain."""
    return bool((abundance_tests(design, fitted)["p_value"] < _DOUBTED).any())


def differ_in_depth(patches: Patches, of_samples: Array) -> bool:
    """By the genes that all samples measured."""
    shared = patches.select(np.isfinite(patches.counts.sum(axis=0)))
    depths = _depths(shared.counts, patches, of_samples)
    return bool(depths.max() > _UNEVEN * depths.min())


def bent(design: Design, fitted: Array, redrawn: Array) -> Array:
    """Contrasts × domains: whether a difference in share goes when the borders are redrawn.

    Either most of it goes, or much of it and in the samples alike. In shares, unlike log odds, a
    spot that moves counts as much for the domain that loses it as for the one that gains it.
    """
    before, after = (counts / counts.sum(axis=1, keepdims=True) for counts in (fitted, redrawn))
    differs, lost = (
        models.contrasts(design, shares, np.zeros_like(shares), weighted=False)
        for shares in (before, before - after)
    )
    least = np.where(lost["p_value"] / 2 < _LEVEL, _MUCH, _MOST)  # one-sided
    goes = lost["effect"] / differs["effect"] > least
    tests = abundance_tests(design, fitted)
    return (goes & (tests["p_value"] < _LEVEL)).to_numpy().reshape(-1, fitted.shape[1])


def redrawn(
    design: Design, patches: Patches, graph: Graph, n_domains: int, pooling: int, known: Array
) -> Array:
    """Each patch's domain by the genes that do not change, at one depth.

    `graph`, `pooling` and the mask `known`, of those whose domain is given, are of the spots.
    """
    totals = np.nan_to_num(patches.counts.sum(axis=0))
    genes = np.argsort(-totals, kind="stable")[: min(_MOST_GENES, np.count_nonzero(totals))]
    patches, graph = patches.select(np.isin(np.arange(len(totals)), genes)), patches.graph(graph)
    pooling = max(round(pooling / patches.n_spots.mean()), 1)
    fixed = 2 * np.bincount(patches.of_spot + 1, known)[1:] > patches.n_spots
    changed, labels = np.zeros(len(genes), bool), patches.domains
    for _ in range(_ROUNDS):
        changed |= _changed(design, patches.bulk(labels, n_domains, design.conditions))
        if np.count_nonzero(~changed) < _FEWEST_GENES:
            break
        counts = _at_one_depth(patches.counts[:, ~changed], patches, design.conditions)
        features = _features(counts, patches.samples, graph, pooling)
        start = _reunited(design, features, patches, n_domains)[patches.domains]
        labels = np.where(fixed, patches.domains, _assigned(features, patches, start, n_domains))
    return labels


def _changed(design: Design, bulk: Bulk) -> Array:
    """The genes that differ in a domain, in the tissue, or in domains that trade spots."""
    regions: list[Region] = [*bulk.domains, bulk.tissue]
    shares = bulk.n_spots / bulk.n_spots.sum(axis=1, keepdims=True)
    for condition in design.others:
        own, usual = (
            shares[design.conditions == c].mean(axis=0) for c in (condition, design.reference)
        )
        regions.append(bulk.region([(own - usual).argmax(), (own - usual).argmin()]))
    tests = abundance_tests(design, bulk.n_spots)
    if len(trading := tests["outcome"][tests["p_value"] < _LEVEL].unique()) > 2:
        regions.append(bulk.region(list(trading)))
    return np.any([region_tests(design, r)["p_value"] < _CHANGED for r in regions], axis=(0, 1))


def _depths(counts: sparse.csr_array, patches: Patches, of_samples: Array) -> Array:
    """Each condition's molecules per spot."""
    conditions = of_samples[patches.samples]
    return np.bincount(conditions, counts.sum(axis=1)) / np.bincount(conditions, patches.n_spots)


def _at_one_depth(
    counts: sparse.csr_array, patches: Patches, of_samples: Array
) -> sparse.csr_array:
    """Each condition thinned to the molecules per spot of the shallowest."""
    conditions, depths = of_samples[patches.samples], _depths(counts, patches, of_samples)
    shares = np.repeat((depths.min() / depths)[conditions], np.diff(counts.indptr))
    kept = np.random.default_rng(0).binomial(np.rint(counts.data).astype(np.int64), shares)
    return sparse.csr_array((kept.astype(np.float32), counts.indices, counts.indptr), counts.shape)


def _features(counts: sparse.csr_array, samples: Array, graph: Graph, pooling: int) -> Array:
    """The leading components of what varies within samples, pooled over neighbours."""
    depths = np.maximum(counts.sum(axis=1), 1)
    values = counts.toarray()
    values *= (np.median(depths) / depths)[:, None]
    np.log1p(values, out=values)
    basis = np.linalg.qr(np.log(depths / np.median(depths))[:, None] ** np.arange(3))[0].astype(
        np.float32
    )
    values -= basis @ (basis.T @ values)
    values /= np.maximum(values.std(axis=0), 1e-6)
    values = graph.pool(values, pooling)
    sizes = np.bincount(samples)
    means = (sums_by_label(values, samples, len(sizes)) / sizes[:, None]).astype(np.float32)
    rank = min(_COMPONENTS, *values.shape)
    axes = randomized_svd(values - means[samples], rank, n_iter=3, random_state=0)[2]
    return (values @ axes.T).astype(np.float64)


def _reunited(design: Design, features: Array, patches: Patches, n_domains: int) -> Array:
    """Each domain's number, after joining those that trade spots and are alike in `features`.

    The distance is the product of what two halves of the samples see, so their noise adds nothing.
    """
    samples, numbers = patches.samples, np.arange(n_domains)
    members = one_hot(patches.domains, n_domains) * patches.n_spots[:, None]
    counts = sums_by_label(members, samples, len(design.conditions))
    precision = _gaussians(features, members, samples)[2]
    is_odd = np.argsort(np.argsort(design.conditions, kind="stable")) % 2 == 1
    halves = [is_odd[samples], ~is_odd[samples]]
    one, other = (_gaussians(features[own], members[own], samples[own])[1] for own in halves)
    in_both = counts[is_odd].any(axis=0) & counts[~is_odd].any(axis=0)
    tests = abundance_tests(design, counts)
    tests = tests[(tests["p_value"] < _LEVEL) & in_both[tests["outcome"]]]
    for _, own in tests.groupby("condition"):
        grown, shrunk = (own["outcome"][sign * own["effect"] > 0].to_numpy() for sign in (1, -1))
        for domain in grown if len(shrunk) else ():
            gaps = (one[shrunk] - one[domain]) @ precision * (other[shrunk] - other[domain])
            if (squares := gaps.sum(axis=1)).min() < _ONE_MODE**2:
                numbers[numbers == numbers[domain]] = numbers[shrunk[squares.argmin()]]
    return numbers


def _gaussians(features: Array, members: Array, samples: Array) -> tuple[Array, Array, Array]:
    """The features without their samples' shifts, the domains' means, and their one precision.

    `members` are each patch's spots in each domain.
    """
    sizes, weights = members.sum(axis=0) + 1e-9, members.sum(axis=1, keepdims=True)
    totals, own = np.bincount(samples, weights[:, 0])[samples, None], features
    for _ in range(5):
        means = members.T @ own / sizes[:, None]
        rests = features * weights - members @ means
        own = features - sums_by_label(rests, samples, samples.max() + 1)[samples] / totals
    scatter = (own * weights).T @ own - (means.T * sizes) @ means
    return own, means, np.linalg.pinv(scatter / sizes.sum(), hermitian=True)


def _assigned(features: Array, patches: Patches, start: Array, n_domains: int) -> Array:
    """By Gaussians with one covariance and a shift for each sample, from the labels `start` on.

    A sample is labelled by the other samples' means. By its own, domains that differ little would
    keep the borders that the fit gave them in that sample.
    """
    samples, chances = patches.samples, one_hot(start, n_domains)
    of_samples = [np.flatnonzero(samples == sample) for sample in np.unique(samples)]
    is_empty = ~chances.any(axis=0)
    for _ in range(_STEPS):
        members = chances * patches.n_spots[:, None]
        own, _means, precision = _gaussians(features, members, samples)
        logs, sums, sizes = np.empty(chances.shape), members.T @ own, members.sum(axis=0) + 1e-9
        for rows in of_samples:
            left_out = (1 - _OWN_WEIGHT) * members[rows]
            means = (sums - left_out.T @ own[rows]) / (sizes - left_out.sum(axis=0))[:, None]
            axes = precision @ means.T
            logs[rows] = own[rows] @ axes - (means.T * axes).sum(axis=0) / 2 + np.log(sizes)
        logs[:, is_empty] = -np.inf
        chances = np.exp(logs - logs.max(axis=1, keepdims=True))
        chances /= chances.sum(axis=1, keepdims=True)
    return chances.argmax(axis=1)
