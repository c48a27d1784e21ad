"""Spatial components: the combinations of genes on which spots resemble their neighbours.

They maximise variance times Moran's I: they are the leading eigenvectors of R'WR, for residuals R
and the graph's weights W, found by subspace iteration. W has a zero diagonal, so a spot's own noise
adds nothing to that matrix on average.
"""

from dataclasses import dataclass, replace
from operator import itemgetter

import numpy as np
from numpy.linalg import lstsq

from ..._graph import Graph
from ..._graph.groups import members_of
from ..._types import Array
from ..inputs import Inputs
from . import tuning
from .batches import Evidence, Seams, centred, island_evidence
from .bins import summed
from .residuals import Residuals, log_slope

_ITERATIONS = 4
_FEW = 4  # components; with more, a second search is not worth its time
_FOLDS, _HELD_OUT_WANTED = 5, 600
_FEWEST_INVOLVED = 20  # a component on fewer spots is a few outliers


@dataclass(frozen=True)
class Components:
    coefficients: Array  # genes × components
    values: Array  # spots × components: the residuals times the coefficients
    spatial: bool
    real: bool  # False if the spots differ by noise alone
    batches: Evidence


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
        self.residuals, self.graph, self.seams = residuals, inputs.graph, Seams(inputs.space)
        self.islands, self.prior = self.seams.islands, _prior(residuals, inputs)
        self.named = inputs.space.batches is not None
        width = min(tuning.MOST_COMPONENTS, int(np.count_nonzero(self.prior)))
        # These draws only start an iteration, so they do not follow `random_state`.
        self.rng = np.random.default_rng(0)
        noise = self.rng.normal(size=(residuals.n_genes, width))
        residuals.keep_in_memory()
        self.start = residuals.dot(noise * np.sqrt(self.prior / self.prior.max())[:, None])
        self.fields: Array | None = None
        self.average = spatial_lag
        # Components that nothing has corrected show the jumps best.
        if (
            self.seams.exist
            and self.seams.excess(self.iterate(self.start, 1, 2)[1])[0] > tuning.STEEP_SEAMS
        ):
            self.fields = self.seams.batches

    def corrected(self, values: Array, shifted: float) -> Array:
        if self.fields is not None:
            return centred(values, self.fields)
        return centred(values, self.islands, shifted)

    def lagged(self, values: Array, shifted: float, training: Array | float = 1.0) -> Array:
        """CWC times `values`, where C takes the batches' shifts out."""
        lag = self.average(self.graph, self.corrected(values, shifted) * training)
        return self.corrected(lag * training, shifted)

    def iterate(
        self, values: Array, shifted: float, count: int, training: Array | float = 1.0
    ) -> tuple[Array, Array, Array]:
        """Coefficients and values from the smoothest component down, and the genes' profiles."""
        for _ in range(count):
            profiles = self.residuals.tdot(orthonormal(self.lagged(values, shifted, training)))
            coefficients = directions(profiles, self.prior * gene_weights(profiles))
            values = self.residuals.dot(coefficients)
        form = values.T @ self.lagged(values, shifted, training)
        rotation = np.linalg.eigh(form + form.T)[1][:, ::-1].astype(np.float32)
        return coefficients @ rotation, values @ rotation, profiles

    def cross_validate(self, shifted: float) -> tuple[int, Array, Array]:
        """How many components held-out spots confirm, and a fold's values and profiles."""
        n_spots, width = self.start.shape
        n_folds = min(_FOLDS, -(-_HELD_OUT_WANTED * _FOLDS // n_spots))
        fold_of = self.rng.permutation(n_spots) % _FOLDS
        correlations, z = np.zeros((2, width)), np.zeros(width)
        for fold in range(n_folds):
            training = (fold_of != fold).astype(np.float32)[:, None]
            _, values, profiles = self.iterate(self.start, shifted, _ITERATIONS, training)
            own, z_own = _held_out(self.graph, self.corrected(values, shifted), training)
            correlations[:, : own.shape[1]] += own / n_folds
            z[: own.shape[1]] += z_own
        # With several folds each pair of neighbours is used twice, once each way.
        z /= np.sqrt(n_folds * (1 + n_folds / _FOLDS))
        # A small structure's few held-out spots cannot reach a robust z-score; a plain one serves.
        plain_z = correlations.max(axis=0) * np.sqrt(n_spots * n_folds / (_FOLDS + n_folds))
        rank = np.count_nonzero(np.maximum(z, plain_z) >= tuning.LEAST_Z)
        return int(rank * (z.max() >= tuning.LEAST_Z)), values, profiles

    def spatial(self, within_islands: bool) -> Components | None:
        rank, values, profiles = self.cross_validate(float(within_islands))
        if rank < _FEW:  # a wider W blurs fine structure, but shows faint, broad patterns
            self.average = surroundings
            wider = self.cross_validate(float(within_islands))
            if wider[0] > rank:
                rank, values, profiles = wider
            else:
                self.average = spatial_lag
        if not rank:
            return None
        evidence = Evidence()
        if within_islands and self.islands.any():
            genes, pooled = self.prior > 0, self.graph.pool(values[:, :rank], 2)
            means = self.residuals.group_means(self.islands)[:, genes]
            evidence = island_evidence(
                means, profiles[genes], pooled, self.islands, self.graph, named=self.named
            )
            if not round(evidence.shifted):  # what sets the islands apart is tissue too
                rank, values, _ = max(
                    self.cross_validate(0.0), (rank, values, profiles), key=itemgetter(0)
                )
        if evidence.distorted:
            self.residuals = self.residuals.rescaled(self.islands, evidence.distorted)
            self.residuals.keep_in_memory()
        coefficients, values, _ = self.iterate(values, evidence.shifted, 2)
        values = np.ascontiguousarray(values[:, :rank])
        return Components(coefficients[:, :rank], values, True, True, evidence)

    def principal(self) -> Components:
        """Without spatial components: the principal components above the Marchenko-Pastur edge."""
        residuals, values, batches = self.residuals, self.start, self.seams.batches
        used = (self.prior > 0)[:, None]
        # The edge holds for even noise, so shallow spots are scaled down.
        scales = np.maximum(residuals.spot_variances(), 1).astype(np.float32)[:, None] ** -0.5
        for _ in range(2 * _ITERATIONS):
            basis = orthonormal(centred(values, batches) * scales)
            profiles = residuals.tdot(centred(basis * scales, batches)) * used
            coefficients, strengths, _ = np.linalg.svd(profiles, full_matrices=False)
            values = residuals.dot(coefficients)
        real = strengths > 1.02 * (np.sqrt(residuals.n_spots) + np.sqrt(used.sum()))
        n_involved = 1 / np.maximum((_unit_columns(values * scales) ** 4).sum(axis=0), 1e-30)
        real &= n_involved >= min(residuals.n_spots / 20, _FEWEST_INVOLVED)
        keep = np.flatnonzero(real) if real.any() else np.arange(min(2, len(strengths)))
        values = np.ascontiguousarray(values[:, keep])
        return Components(
            coefficients[:, keep], values, False, real.any(), Evidence(1.0, foreign=1.0)
        )


def find_components(residuals: Residuals, inputs: Inputs) -> Components:
    """The spatial components, or the principal ones if held-out spots confirm none."""
    found = None
    if inputs.graph.has_edges and (coarse := summed(inputs)):
        found = _from_sums(residuals, inputs, *coarse)
    elif inputs.graph.has_edges:
        found = _spatial(_Search(residuals, inputs), inputs)
    if found is not None and not inputs.measured.all():
        _add_own_genes(found.values, residuals, inputs)
    return found or _Search(residuals, inputs).principal()


def _add_own_genes(values: Array, residuals: Residuals, inputs: Inputs) -> None:
    """Lessen the noise of `values` with the genes that only some sections measured.

    Those genes measure the same components again. What the two measurements disagree on is noise,
    and is regressed out, so the components keep one meaning in all sections.
    """
    sections, measured = inputs.space.sections, inputs.measured
    within = centred(values, sections)
    around = orthonormal(centred(spatial_lag(inputs.graph, within), sections))
    shares = np.bincount(sections) @ measured / len(values)
    profiles = residuals.tdot(around) / np.sqrt(shares)[:, None]
    weights = np.sqrt(residuals.deviations / shares) * gene_weights(profiles) * (shares < 1)
    again = centred(residuals.dot(profiles * weights[:, None]), sections)
    for spots in members_of(residuals.panels):
        first, second, instrument = within[spots], again[spots], around[spots].T
        # Neighbours share a spot's signal and not its noise.
        noise = second - first @ lstsq(instrument @ first, instrument @ second, rcond=1e-3)[0]
        values[spots] -= noise @ lstsq(noise, first, rcond=1e-4)[0]


def _spatial(search: _Search, inputs: Inputs) -> Components | None:
    untold = inputs.space.batches is None and search.islands.any()
    # Uniform sections show no component within them. Then their differences are all there is.
    return search.spatial(True) or (search.spatial(False) if untold else None)


def _from_sums(
    residuals: Residuals, inputs: Inputs, sums: Inputs, groups: Array
) -> Components | None:
    """The iteration runs on sums of spots, but for a last step on all the spots and genes."""
    search = _Search(Residuals(sums, log_slope(sums)), sums)
    if (found := _spatial(search, sums)) is None:
        return None
    if found.batches.distorted:
        residuals = residuals.rescaled(search.islands[groups], found.batches.distorted)
    fields, sizes = search.lagged(found.values, found.batches.shifted), np.bincount(groups)
    fields = fields - sizes @ fields / sizes.sum()
    fields = (fields @ whitening(fields.T * sizes @ fields)).astype(np.float32)
    profiles = residuals.tdot(fields, groups)
    coefficients = directions(profiles, _prior(residuals, inputs) * gene_weights(profiles))
    return replace(found, coefficients=coefficients, values=residuals.dot(coefficients))


def _prior(residuals: Residuals, inputs: Inputs) -> Array:
    """Rarely seen genes are mostly noise."""
    return np.sqrt(residuals.deviations) * inputs.measured.all(axis=0)


def _held_out(graph: Graph, values: Array, training: Array) -> tuple[Array, Array]:
    """Correlation of held-out spots with the training spots one and two steps away, and z-scores.

    Their variance allows for noise that is larger in some places than in others.
    """
    held_out = np.flatnonzero(training[:, 0] == 0)
    correlations = np.zeros((2, values.shape[1]))
    if len(held_out) < 3:
        return correlations, correlations[0]
    actual = _unit_columns(values[held_out])
    spreading = np.hstack([values * training, training])
    for row in correlations:
        spreading = graph.pool(spreading, 1)
        nearby = spreading[held_out]
        products = actual * _unit_columns(nearby[:, :-1] / np.maximum(nearby[:, -1:], 1e-9))
        row[:] = products.sum(axis=0)
    return correlations, row / (np.linalg.norm(products - row / len(actual), axis=0) + 1e-20)


def _unit_columns(values: Array) -> Array:
    values = values - values.mean(axis=0)
    return values / np.maximum(np.linalg.norm(values, axis=0), 1e-20)
