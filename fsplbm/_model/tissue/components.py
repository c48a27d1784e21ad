"""The spatial patterns that genes share: where the search for domains and modules starts.

Everything here is a subspace iteration with thin products. Spots are held out to learn how many
patterns are real, and how far to pool.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._graph import Graph
from ..._types import Array
from .standard import Standardised
from .subspace import Smoother, directions, orthonormal

# More spots can support more patterns: one for every so many, within a range.
_SPOTS_PER_COMPONENT = 300
_FEWEST_COMPONENTS, _MOST_COMPONENTS = 16, 20
_ITERATIONS = 4
_FOLDS = 5
_HELD_OUT_WANTED = 600
_MOST_SPOTS_TO_VALIDATE = 40_000
_DEEPEST_POOLING = 12
# The deepest pooling that predicts held-out spots within this share of the best.
_POOLING_SLACK = 0.02
# z-scores: one for any pattern at all among all the tries, one for each further pattern.
_Z_FIRST, _Z_FURTHER = 4.0, 3.0


@dataclass(frozen=True)
class Components:
    scores: Array  # spots × components, unpooled
    coefficients: Array  # genes × components; the scores are the matrix times these
    profiles: Array  # genes × components: z-scores of each gene along each pattern
    pooling: int
    spatial: bool
    only_noise: bool = False


def find_components(
    matrix: Standardised, graph: Graph, n_detected: Array, pooling: int | None
) -> Components:
    # These draws only start a numerical iteration, so they do not follow `random_state`.
    rng = np.random.default_rng(0)
    width = max(matrix.n_spots // _SPOTS_PER_COMPONENT, _FEWEST_COMPONENTS)
    width = min(width, _MOST_COMPONENTS, matrix.n_genes)
    if graph.has_edges and (found := _spatial(matrix, graph, pooling, width, rng)):
        return found
    return _principal(matrix, n_detected, width, rng)


def _spatial(
    matrix: Standardised, graph: Graph, pooling: int | None, width: int, rng: np.random.Generator
) -> Components | None:
    n_spots = matrix.n_spots
    fold_of = rng.permutation(n_spots) % _FOLDS
    n_folds = min(_FOLDS, -(-_HELD_OUT_WANTED * _FOLDS // n_spots))
    spots, patches = graph.sample_patches(_MOST_SPOTS_TO_VALIDATE, rng)
    skills = np.zeros((_DEEPEST_POOLING + 1, width))
    for fold in range(n_folds):
        training = (fold_of != fold).astype(np.float32)[:, None]
        coefficients, scores = _learn(matrix, graph, training, width, rng)
        skills[:, : scores.shape[1]] += _skill(patches, scores[spots], training[spots]) / n_folds

    n_held_out = int((fold_of[spots] < n_folds).sum())
    # With several folds each pair of neighbours is used twice, once each way.
    z = skills[1] * np.sqrt(n_held_out / (1 + n_folds / _FOLDS))
    if z.max() < _Z_FIRST:
        return None
    real = np.flatnonzero(z > _Z_FURTHER)
    if pooling is None:
        # Row t of the skills averages t + 1 times; the first only reaches the neighbours.
        skill = (np.maximum(skills[:, real], 0) ** 2).sum(axis=1)
        pooling = int(np.flatnonzero(skill >= (1 - _POOLING_SLACK) * skill.max())[-1])

    around = Smoother(matrix, partial(_surroundings, graph))
    pooled = Smoother(matrix, partial(graph.pool, depth=2 * min(pooling, 2)))
    rank = min(len(real), scores.shape[1])
    weights = _gene_weights(matrix, around.profiles(coefficients[:, :rank], scores[:, :rank]))
    for _ in range(2):
        profiles = pooled.profiles(coefficients, scores)
        coefficients, scores = pooled.ordered(directions(profiles, weights))
    coefficients, scores = coefficients[:, :rank], np.ascontiguousarray(scores[:, :rank])
    profiles = around.profiles(coefficients, scores)
    return Components(scores, coefficients, profiles, pooling, spatial=True)


def _learn(
    matrix: Standardised, graph: Graph, training: Array, width: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Gene combinations on which training spots most resemble their surroundings."""

    def around(values: Array) -> Array:
        nearby = _surroundings(graph, graph.workers.scale_rows(values, training))
        return graph.workers.scale_rows(nearby, training, out=nearby)

    smoother, weights = Smoother(matrix, around), _gene_weights(matrix, None)
    coefficients = rng.normal(size=(matrix.n_genes, width)) * np.sqrt(weights)[:, None]
    for iteration in range(_ITERATIONS):
        profiles = smoother.profiles(coefficients, matrix.dot(coefficients))
        if iteration:
            weights = _gene_weights(matrix, profiles)
        coefficients = directions(profiles, weights)
    return smoother.ordered(coefficients)


def _surroundings(graph: Graph, values: Array) -> Array:
    """Smoothed values at the neighbours, in which a spot's own noise has little part."""
    return graph.surroundings(values, 3)


def _gene_weights(matrix: Standardised, profiles: Array | None) -> Array:
    """The variance that each standardised gene is given in the search for patterns.

    It grows with the share of the gene's variance that the patterns explain beyond chance, and
    with its deviation before scaling, since rarely seen genes are mostly noise.
    """
    weights = matrix.deviations / matrix.deviations.max()
    if profiles is None:
        return weights
    count = profiles.shape[1]
    chance = np.sqrt(2 * count)
    signal = (profiles**2).sum(axis=1)
    excess = np.maximum(signal - count - 2 * chance, 0) + chance / 4
    shares = excess / (excess + matrix.n_spots)
    doubt = likeness(signal, count)
    weights = weights * ((1 - doubt) * shares + doubt * shares.mean())
    return weights / max(weights.max(), 1e-300)


def likeness(signal: Array, n_components: int) -> float:
    """Near 1 when genes' signals differ no more than by chance, so that ranking them adds noise."""
    return min(1.0, 2 / n_components * signal.mean() ** 2 / max(signal.var(), 1e-300)) ** 2


def _skill(graph: Graph, scores: Array, training: Array) -> Array:
    """Correlation of held-out spots with the training spots around them: depths × components."""
    held_out = np.flatnonzero(training[:, 0] == 0)
    skills = np.zeros((_DEEPEST_POOLING + 1, scores.shape[1]))
    if len(held_out) < 3:
        return skills
    actual = _unit_columns(scores[held_out])
    spreading = np.hstack([scores * training, training])
    for skill in skills:
        spreading = graph.pool(spreading, 1)
        nearby = spreading[held_out]
        predicted = _unit_columns(nearby[:, :-1] / np.maximum(nearby[:, -1:], 1e-9))
        skill[:] = np.einsum("ij,ij->j", actual, predicted)
    return skills


def _unit_columns(values: Array) -> Array:
    values = values - values.mean(axis=0)
    return values / np.maximum(np.linalg.norm(values, axis=0), 1e-20)


def _principal(
    matrix: Standardised, n_detected: Array, width: int, rng: np.random.Generator
) -> Components:
    """Without spatial patterns: the principal components above the Marchenko-Pastur edge."""
    n_spots, n_genes = matrix.n_spots, matrix.n_genes
    coefficients = rng.normal(size=(n_genes, width))
    for _ in range(2 * _ITERATIONS):
        basis = orthonormal(matrix.workers, matrix.dot(coefficients))
        coefficients, values, _ = np.linalg.svd(matrix.tdot(basis), full_matrices=False)
    scores = matrix.dot(coefficients)
    real = values > 1.02 * (np.sqrt(n_spots) + np.sqrt(n_genes))
    real &= ~_explained_by_depth(scores, n_detected)
    keep = np.flatnonzero(real) if real.any() else np.arange(min(2, len(values)))
    profiles = (coefficients * values)[:, keep]
    return Components(scores[:, keep], coefficients[:, keep], profiles, 0, False, not real.any())


def _explained_by_depth(scores: Array, n_detected: Array) -> Array:
    """Uneven depth lifts noise over the edge: as a trend with depth, and as a few loud spots."""
    some = slice(None, None, -(-len(scores) // _MOST_SPOTS_TO_VALIDATE))
    scores, depth = _unit_columns(scores[some]), np.log1p(n_detected[some])
    trends = np.vander(depth - depth.mean(), 4)
    residuals = scores - trends @ np.linalg.lstsq(trends, scores, rcond=None)[0]
    n_involved = 1 / np.maximum((scores**4).sum(axis=0), 1e-30)
    follows_depth = (residuals**2).sum(axis=0) < 0.15 * (len(scores) > 50)
    return follows_depth | (n_involved < min(20, len(scores) / 20))
