"""Spatial components: the combinations of genes on which spots resemble their neighbours.

They maximise variance times Moran's I: they are the leading eigenvectors of R'WR, for residuals R
and the graph's weights W, found by subspace iteration. W has a zero diagonal, so a spot's own noise
adds nothing to that matrix on average.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._graph import Graph
from ..._graph.groups import grown
from ..._types import Array
from ..inputs import Inputs
from . import tuning
from .batches import centred, technical_share
from .bins import summed
from .residuals import Residuals, log_slope

_ITERATIONS = 4
_FOLDS, _HELD_OUT_WANTED = 5, 600
_DEEPEST_POOLING, _SPOTS_FOR_POOLING = 12, 50_000
_FEWEST_INVOLVED = 20  # a component on fewer spots is a few outliers


@dataclass(frozen=True)
class Components:
    coefficients: Array  # genes × components
    values: Array  # spots × components: the residuals times the coefficients
    pooling: int | None  # by held-out spots; None if those were sums
    spatial: bool
    real: bool  # False if the spots differ by noise alone
    technical: float  # the share of the batches' shifts to remove


def spatial_lag(graph: Graph, values: Array) -> Array:
    """`W @ values`: the neighbours' mean, in its symmetric form."""
    roots = np.maximum(graph.degrees, 1).astype(np.float32)[:, None] ** -0.5
    return graph.neighbour_sums(values * roots) * roots


def surroundings(graph: Graph, values: Array) -> Array:
    """Two rounds of averaging over neighbours, without what returns to the spot."""
    shares = (1 / (graph.degrees + 1)).astype(np.float32)[:, None]
    once = graph.pool(values, 1) * shares
    return (
        graph.neighbour_sums(once) + once - (graph.neighbour_sums(shares**2) + shares**2) * values
    )


def whitening(gram: Array) -> Array:
    variances, axes = np.linalg.eigh(gram.astype(np.float64))
    keep = variances > 1e-6 * variances[-1]
    keep[-1] = True
    return axes[:, keep] / np.sqrt(np.maximum(variances[keep], 1e-30))


def orthonormal(tall: Array) -> Array:
    return tall @ whitening(tall.T @ tall).astype(tall.dtype)


def gene_weights(profiles: Array) -> Array:
    """How reliably each gene follows the components, from its z-scores along them."""
    count, signal = profiles.shape[1], (profiles**2).sum(axis=1)
    chance = np.sqrt(2 * count)
    excess = np.maximum(signal - count - 2 * chance, 0) + chance / 4
    weights = excess / (excess + tuning.HALF_WEIGHT_SIGNAL)
    # Where genes differ no more than by chance, ranking them would only add noise.
    by_chance = min(1.0, 2 / count * signal.mean() ** 2 / max(signal.var(), 1e-300)) ** 2
    return (1 - by_chance) * weights + by_chance * weights.mean()


def directions(profiles: Array, weights: Array) -> Array:
    """Coefficients along `profiles`, orthonormal once each gene has the variance in `weights`."""
    roots = np.sqrt(weights / max(weights.max(), 1e-300))[:, None]
    return orthonormal(profiles * roots) * roots


class _Search:
    def __init__(self, residuals: Residuals, inputs: Inputs) -> None:
        self.residuals, self.graph = residuals, inputs.graph
        self.batches = inputs.space.technical_groups
        self.prior = _prior(residuals, inputs)
        self.width = min(tuning.MOST_COMPONENTS, int(np.count_nonzero(self.prior)))
        # These draws only start an iteration, so they do not follow `random_state`.
        self.rng = np.random.default_rng(0)

    def start(self) -> Array:
        noise = self.rng.normal(size=(self.residuals.n_genes, self.width))
        return self.residuals.dot(noise * np.sqrt(self.prior / self.prior.max())[:, None])

    def smoothed(self, values: Array, technical: float, training: Array | float) -> Array:
        values = centred(values, self.batches, technical) * training
        return centred(spatial_lag(self.graph, values) * training, self.batches, technical)

    def iterate(
        self, values: Array, technical: float, count: int, training: Array | float = 1.0
    ) -> tuple[Array, Array, Array]:
        """Coefficients and values from the smoothest component down, and the genes' profiles."""
        for _ in range(count):
            profiles = self.residuals.tdot(orthonormal(self.smoothed(values, technical, training)))
            coefficients = directions(profiles, self.prior * gene_weights(profiles))
            values = self.residuals.dot(coefficients)
        form = values.T @ self.smoothed(values, technical, training)
        rotation = np.linalg.eigh(form + form.T)[1][:, ::-1]
        return coefficients @ rotation, values @ rotation, profiles

    def cross_validate(self, technical: float, n_folds: int) -> tuple[Array, Array, Array, Array]:
        """Held-out correlations by pooling depth, z-scores, and a fold's values and profiles."""
        fold_of = self.rng.permutation(self.residuals.n_spots) % _FOLDS
        correlations, start = np.zeros((_DEEPEST_POOLING + 1, self.width)), self.start()
        z = np.zeros(self.width)
        for fold in range(n_folds):
            training = (fold_of != fold).astype(np.float32)[:, None]
            _, values, profiles = self.iterate(start, technical, _ITERATIONS, training)
            own, z_own = _held_out(self.graph, centred(values, self.batches, technical), training)
            correlations[:, : own.shape[1]] += own / n_folds
            z[: own.shape[1]] += z_own
        # With several folds each pair of neighbours is used twice, once each way.
        return correlations, z / np.sqrt(n_folds * (1 + n_folds / _FOLDS)), values, profiles

    def spatial(self, technical: float, estimate: bool) -> Components | None:
        n_folds = min(_FOLDS, -(-_HELD_OUT_WANTED * _FOLDS // self.residuals.n_spots))
        correlations, z, values, profiles = self.cross_validate(technical, n_folds)
        if z.max() < tuning.LEAST_Z:
            return None
        # A small structure's few held-out spots cannot reach a robust z-score; a plain one serves.
        n_pairs = len(values) * n_folds / (_FOLDS + n_folds)
        plain_z = correlations[:2].max(axis=0) * np.sqrt(n_pairs)
        real = np.maximum(z, plain_z) >= tuning.LEAST_Z
        if estimate:
            genes, pooled = self.prior > 0, self.graph.pool(values[:, : real.sum()], 2)
            means = self.residuals.group_means(self.batches)[:, genes]
            technical = technical_share(means, profiles[genes], pooled, self.batches, self.graph)
        coefficients, values, _ = self.iterate(values, technical, 2)
        rank, pooling = slice(int(real.sum())), _best_depth(correlations[:, real])
        values = np.ascontiguousarray(values[:, rank], np.float32)
        return Components(coefficients[:, rank], values, pooling, True, True, technical)

    def principal(self, technical: float) -> Components:
        """Without spatial components: the principal components above the Marchenko-Pastur edge."""
        residuals, values = self.residuals, self.start()
        used = (self.prior > 0)[:, None]
        # The edge holds for even noise, so shallow spots are scaled down.
        scales = np.maximum(residuals.spot_variances(), 1).astype(np.float32)[:, None] ** -0.5
        for _ in range(2 * _ITERATIONS):
            basis = orthonormal(centred(values, self.batches, technical) * scales)
            profiles = residuals.tdot(centred(basis * scales, self.batches, technical)) * used
            coefficients, strengths, _ = np.linalg.svd(profiles, full_matrices=False)
            values = residuals.dot(coefficients)
        real = strengths > 1.02 * (np.sqrt(residuals.n_spots) + np.sqrt(used.sum()))
        n_involved = 1 / np.maximum((_unit_columns(values * scales) ** 4).sum(axis=0), 1e-30)
        real &= n_involved >= min(residuals.n_spots / 20, _FEWEST_INVOLVED)
        keep = np.flatnonzero(real) if real.any() else np.arange(min(2, len(strengths)))
        values = np.ascontiguousarray(values[:, keep])
        return Components(coefficients[:, keep], values, 0, False, real.any(), technical)


def find_components(residuals: Residuals, inputs: Inputs) -> Components:
    """The spatial components, or the principal ones if held-out spots confirm none."""
    found = None
    if inputs.graph.has_edges and (coarse := summed(inputs)):
        found = _from_sums(residuals, inputs, *coarse)
    elif inputs.graph.has_edges:
        found = _spatial(residuals, inputs)
    if found is None:
        residuals.keep_in_memory()
    return found or _Search(residuals, inputs).principal(1.0)


def _spatial(residuals: Residuals, inputs: Inputs) -> Components | None:
    residuals.keep_in_memory()
    search = _Search(residuals, inputs)
    untold = inputs.space.batches is None and bool(search.batches.any())
    # Uniform sections show no component within them. Then their differences are all there is.
    return search.spatial(1.0, untold) or (search.spatial(0.0, False) if untold else None)


def _from_sums(
    residuals: Residuals, inputs: Inputs, sums: Inputs, groups: Array
) -> Components | None:
    """The iteration runs on sums of spots, but for a last step on all the spots and genes."""
    if (found := _spatial(Residuals(sums, log_slope(sums)), sums)) is None:
        return None
    batches, sizes = sums.space.technical_groups, np.bincount(groups)
    fields = centred(found.values, batches, found.technical)
    fields = centred(surroundings(sums.graph, fields), batches, found.technical)
    fields = fields - sizes @ fields / sizes.sum()
    fields = (fields @ whitening(fields.T * sizes @ fields)).astype(np.float32)
    profiles = residuals.tdot(fields, groups)
    weights = _prior(residuals, inputs) * gene_weights(profiles)
    coefficients = directions(profiles, weights)
    return replace(
        found, coefficients=coefficients, values=residuals.dot(coefficients), pooling=None
    )


def _prior(residuals: Residuals, inputs: Inputs) -> Array:
    """Rarely seen genes are mostly noise."""
    return np.sqrt(residuals.deviations) * inputs.measured.all(axis=0)


def pooling_depth(graph: Graph, values: Array) -> int:
    """How many rounds of averaging over neighbours predict held-out spots best."""
    if len(values) > _SPOTS_FOR_POOLING:
        patches = grown(graph, _SPOTS_FOR_POOLING / 20, np.zeros(len(values), np.intp))
        ranks = np.random.default_rng(0).permutation(patches.max() + 1)[patches]
        spots = np.flatnonzero(ranks <= np.quantile(ranks, _SPOTS_FOR_POOLING / len(values)))
        graph, values = graph.among(spots), values[spots]
    training = np.random.default_rng(0).permutation(len(values)) % _FOLDS > 0
    return _best_depth(_held_out(graph, values, training.astype(np.float32)[:, None])[0])


def _best_depth(correlations: Array) -> int:
    # Row t averages t + 1 times; the first only reaches the neighbours.
    fits = (np.maximum(correlations, 0) ** 2).sum(axis=1)
    good = np.flatnonzero(fits >= (1 - tuning.POOLING_SLACK) * fits.max())
    return int(good[0] + good[-1] + 1) // 2


def _held_out(graph: Graph, values: Array, training: Array) -> tuple[Array, Array]:
    """Correlation of held-out spots with the training spots around them: depths × components.

    Also z-scores, whose variance allows for noise that is larger in some places than in others.
    """
    held_out = np.flatnonzero(training[:, 0] == 0)
    correlations = np.zeros((_DEEPEST_POOLING + 1, values.shape[1]))
    if len(held_out) < 3:
        return correlations, correlations[0]
    actual = _unit_columns(values[held_out])
    spreading = np.hstack([values * training, training])
    for depth, row in enumerate(correlations):
        spreading = graph.pool(spreading, 1)
        nearby = spreading[held_out]
        predicted = _unit_columns(nearby[:, :-1] / np.maximum(nearby[:, -1:], 1e-9))
        row[:] = np.einsum("ij,ij->j", actual, predicted)
        if depth == 1:
            z = row / np.maximum(
                np.linalg.norm(actual * predicted - row / len(actual), axis=0), 1e-20
            )
    return correlations, z


def _unit_columns(values: Array) -> Array:
    values = values - values.mean(axis=0)
    return values / np.maximum(np.linalg.norm(values, axis=0), 1e-20)
