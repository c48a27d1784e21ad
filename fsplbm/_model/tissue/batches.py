"""Batch effects: each batch is shifted, and corrected as far as there is evidence for that.

Batches that touch, as fields of view do, show their shifts as jumps at the seams. Those that do not
are islands. An island's mean also depends on its mix of domains, so it is laid over the others by
matching, and only if the islands differ in a way that no mix explains.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import eigh
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu
from scipy.special import chdtri

from ..._graph import Graph
from ..._graph.groups import crossings, members_of, parts_along
from ..._types import Array
from ..inputs import Space
from ..partitions import kmeans, one_hot, sums_by_label
from . import tuning
from .mixture import Gaussians, Sample

_LANDMARKS, _SPOTS, _REFINED = 12, 2000, 4
_FEW_PIECES = 2  # beyond these, the ratio to the halves grows with the number of pieces
_BROAD = 4  # clusters, too few for any to be one batch's alone
# Nats a spot for each unit of distance from no shift. This only decides between matches of like
# quality, as for a batch that holds one domain.
_TIE_BREAK = 0.02
_MEDIAN_VARIANCE = 5.4  # n times that of the median of n χ² values, over its square


@dataclass(frozen=True)
class Evidence:
    """All are between 0 and 1."""

    shifted: float = 0.0  # the share of the islands' shifts to remove
    distorted: float = 0.0  # how far they also differ in the scale of genes and shape of domains
    foreign: float = 0.0  # how far their differences are unlike any that the tissue shows


class Seams:
    """The edges between batches, and the islands that they join the batches into."""

    def __init__(self, space: Space) -> None:
        self.batches = self.islands = space.technical_groups
        ends = np.zeros((0, 2), np.int32)
        if space.batches is not None:
            ends = crossings(space.graph, self.batches)
        self.exist = bool(len(ends))
        if not self.exist:
            return
        pairs, seam_of = np.unique(self.batches[ends], axis=0, return_inverse=True)
        self._seam_of, self._sides = seam_of.ravel(), _incidence(pairs, self.batches.max() + 1)
        joined = connected_components(self._sides.T @ self._sides, directed=False)[1]
        self.islands, self._edges = joined[self.batches], _incidence(ends, len(self.batches))
        sums = sparse.csr_array((np.ones(len(ends)), (self._seam_of, np.arange(len(ends)))))
        lengths, sums = sums.sum(axis=1), sums @ self._edges
        # A spot with several edges across a seam adds its noise to each.
        self._weights = lengths**2 / sums.power(2).sum(axis=1)
        self._mean_step = sparse.diags_array(1 / lengths) @ sums

    def excess(self, values: Array) -> tuple[float, Array]:
        """The variance of the median seam's jump beyond chance, over that by chance; and which
        seams count. Batches make jumps at all seams, so those far above the rest are real borders.
        """
        jumps = self._mean_step @ values
        steps = self._edges @ values - jumps[self._seam_of]
        noise = (steps**2).sum(axis=0) / 2 / max(len(steps) - len(jumps), 1) + 1e-30
        squares = self._weights[:, None] * jumps**2 / noise
        sizes = squares.mean(axis=1)
        technical = sizes <= tuning.BORDER_JUMP * np.quantile(sizes, 0.25)
        error = np.sqrt(_MEDIAN_VARIANCE / squares[technical].size)
        return max(np.median(squares[technical]) / chdtri(1, 0.5) - 1 - 2 * error, 0.0), technical

    def shifts(self, values: Array) -> Array:
        """What to add to each batch to level the seams: a ridge regression of the jumps."""
        count = self.batches.max() + 1
        excess, technical = self.excess(values) if self.exist else (0.0, np.ones(0, bool))
        if not excess:
            return np.zeros((count, values.shape[1]), np.float32)
        weighted = self._sides.T @ sparse.diags_array(self._weights * technical)
        ridge = 2 * np.median(self._weights) / excess * sparse.eye_array(count)
        system = splu((weighted @ self._sides + ridge).tocsc())
        return -system.solve(weighted @ (self._mean_step @ values)).astype(np.float32)


def _incidence(pairs: Array, count: int) -> sparse.csr_array:
    """A row for each pair, which takes the second from the first."""
    signs, starts = np.tile([1.0, -1.0], len(pairs)), 2 * np.arange(len(pairs) + 1)
    return sparse.csr_array((signs, pairs.flatten(), starts), (len(pairs), count))


def batch_means(values: Array, batches: Array) -> Array:
    sizes = np.bincount(batches)
    return (
        sums_by_label(np.ascontiguousarray(values), batches, len(sizes))
        / np.maximum(sizes, 1)[:, None]
    )


def centred(values: Array, batches: Array, share: float = 1.0) -> Array:
    """`values` less `share` of their batch's mean."""
    if not share or not batches.any():
        return values
    return values - (share * batch_means(values, batches)).astype(values.dtype)[batches]


def island_evidence(
    means: Array,
    profiles: Array,
    pooled: Array,
    islands: Array,
    graph: Graph,
    *,
    named: bool = False,
) -> Evidence:
    """`means` are the islands' mean residuals, and `pooled` the components that vary within them.

    An island with another mix of the same domains lies far out along those components and nowhere
    else, about as far as the halves of one island lie from each other.
    """
    sizes = np.bincount(islands)
    means, basis = means * np.sqrt(sizes)[:, None], np.linalg.qr(profiles)[0]
    (n_genes, rank), total = basis.shape, (means**2).sum()
    noise = (len(sizes) - 1) * n_genes
    outside = (total - ((means @ basis) ** 2).sum()) * n_genes / max(n_genes - rank, 1)
    outside = max(outside - noise, 0)

    spread, within, in_halves = (
        ((pooled - batch_means(pooled, groups)[groups]) ** 2).sum(axis=0) + 1e-30
        for groups in (0 * islands, islands, parts_along(graph, islands, 2))
    )
    between = (spread - within).sum() / (len(sizes) - 1)
    halves = (within - in_halves + 1e-9 * spread).sum() / len(sizes)
    strength, share = outside / (profiles**2).sum(), outside / max(total - noise, noise)
    doubt = 1 - _ramp(strength, tuning.UNMISTAKABLE) * _ramp(share, tuning.OUTSIDE_SHARE / 3)
    pieces = max(len(sizes) / _FEW_PIECES, 1) ** doubt
    foreign = max(
        _ramp(between / halves, tuning.BEYOND_HALVES * pieces),
        _ramp(share, tuning.OUTSIDE_SHARE) * _ramp(np.median(sizes), tuning.FEWEST_MATCHED),
    )
    shifted = max(foreign, 1 - _ramp(1 - within.sum() / spread.sum(), tuning.BETWEEN_SHARE))
    # An island's mean and variance stand for its batch only if it is large beside its structures.
    representative = 1 - _ramp(np.mean(1 - in_halves / within), tuning.HALVES_SHARE)
    boost = tuning.NAMED_BATCHES if named else 1.0
    technical = max(shifted, _ramp(boost * between / halves, tuning.BEYOND_HALVES * pieces))
    technical *= _ramp(boost * strength, tuning.DISTORTING)
    distorted = technical * representative * _ramp(_unlike(pooled, islands), tuning.UNLIKE)
    return Evidence(max(shifted, distorted), distorted, max(foreign, distorted))


def _unlike(values: Array, batches: Array) -> float:
    """From 0, if all batches have one covariance, towards 1, if each varies in its own way."""
    shares, own = np.bincount(batches) / len(batches), centred(values, batches)
    covariances = np.array([own[s].T @ own[s] / max(len(s), 1) for s in members_of(batches)])
    shared = np.tensordot(shares, covariances, 1)
    shared += (1e-6 * shared.trace() + 1e-30) * np.eye(len(shared))
    ratios = [eigh(covariance, shared, eigvals_only=True) for covariance in covariances]
    return float(1 - (shares @ np.sqrt(np.maximum(ratios, 0)).mean(axis=1)) ** 2)


def _ramp(value: float, middle: float) -> float:
    """From 0 to 1 as `value` goes from a fifth below `middle` to a fifth above."""
    return float(np.clip((value / middle - 0.8) / 0.4, 0, 1))


def batch_shifts(values: Array, space: Space, evidence: Evidence, seed: int) -> Array:
    """What to add to each batch's components."""
    seams = Seams(space)
    shifts = seams.shifts(values)
    if evidence.shifted and seams.islands.any():
        values = values + shifts[seams.batches] if seams.exist else values
        moves, rng = np.zeros((seams.islands.max() + 1, 1)), np.random.default_rng(seed)
        if evidence.distorted:
            moves = moves + evidence.distorted * _centring(values, seams.islands, rng)
        if share := evidence.shifted - evidence.distorted:
            moves = moves + share * _matched(space.graph.pool(values, 2), seams.islands, rng)
        owners = np.zeros(len(shifts), np.intp)
        owners[seams.batches] = seams.islands
        shifts += moves[owners]
    return shifts


def _centring(values: Array, batches: Array, rng: np.random.Generator) -> Array:
    """The shifts that centre each batch, but for its mix of a few broad clusters."""
    some = np.concatenate([spots[:: -(-len(spots) // _SPOTS)] for spots in members_of(batches)])
    means = batch_means(values, batches).astype(np.float32)
    own = values[some] - means[batches[some]]
    labels = kmeans(own, min(_BROAD, len(own)), rng)
    # A mix can be told from a shift only as far as the clusters are distinct.
    distinct = batch_means(own, labels)[labels].var(axis=0).sum() / (own.var(axis=0).sum() + 1e-30)
    return distinct * _shifts_given_domains(own, batches[some], labels) - means


def _matched(pooled: Array, batches: Array, rng: np.random.Generator) -> Array:
    """The shifts that lay each batch over the most varied large one."""
    samples = [pooled[spots[:: -(-len(spots) // _SPOTS)]] for spots in members_of(batches)]
    variety = [sample.var(axis=0).sum() * min(len(sample), _SPOTS / 10) for sample in samples]
    reference = int(np.argmax(variety))
    model = _landmarks(samples[reference], rng)
    shifts = np.zeros((len(samples), pooled.shape[1]))
    for code, sample in enumerate(samples):
        if code != reference:
            shifts[code] = match(sample, model, np.zeros(pooled.shape[1]), rng)
    sizes = np.bincount(batches)
    return shifts - sizes @ shifts / sizes.sum()


def without_shifts(values: Array, batches: Array, labels: Array, share: float) -> Array:
    """`values` with `share` of the batches' shifts removed; the same array if that is nothing."""
    if not (share and batches.any() and values.size):
        return values
    shifts = share * _shifts_given_domains(np.nan_to_num(values), batches, labels)
    return values + shifts.astype(np.float32)[batches]


def _shifts_given_domains(values: Array, batches: Array, labels: Array) -> Array:
    """What to add to each batch so that its domains agree with the others', by least squares.

    A domain that lies in one batch alone says nothing, and the shifts are then as small as can be.
    """
    n_batches, n_domains = batches.max() + 1, labels.max() + 1
    cells = batches * n_domains + labels
    counts = np.bincount(cells, minlength=n_batches * n_domains).reshape(n_batches, n_domains)
    sums = sums_by_label(values, cells, counts.size).reshape(*counts.shape, -1)
    mixes = counts / np.maximum(counts.sum(axis=0), 1)
    information = np.diag(counts.sum(axis=1) * (1 + 1e-4)) - mixes @ counts.T
    return np.linalg.solve(information, mixes @ sums.sum(axis=0) - sums.sum(axis=1))


def _landmarks(values: Array, rng: np.random.Generator) -> Gaussians:
    count = int(np.clip(len(values) // 20, 1, _LANDMARKS))
    return Sample(values).fit(one_hot(kmeans(values, count, rng), count, np.float32), 10).model


def match(values: Array, model: Gaussians, prior: Array, rng: np.random.Generator) -> Array:
    """The shift that lays `values` best over `model`, tried from every pairing of clusters."""
    values = values[:: -(-len(values) // _SPOTS)]
    own = _landmarks(values, rng)
    root = np.linalg.cholesky(np.linalg.inv(model.covariance + own.covariance))
    points, centres, prior = (values @ root).astype(np.float32), model.means @ root, prior @ root
    far = 2.0 * values.shape[1] + 10  # a spot this far from every centre has no partner

    def improve(shifts: Array, most: int, rounds: int) -> Array:
        """`shifts` after rounds of EM on at most that many spots, from the best down."""
        spots = points[:: -(-len(points) // most)]
        for _ in range(rounds):
            targets = (centres - shifts[:, None]).astype(np.float32)
            closeness = targets @ spots.T - (targets**2).sum(axis=2, keepdims=True) / 2
            weights = np.exp(np.maximum(closeness - (spots**2).sum(axis=1) / 2, -far))
            totals = weights.sum(axis=1, keepdims=True) + np.float32(np.exp(-far / 2))
            weights /= totals
            distances = np.linalg.norm(shifts - prior, axis=1)
            qualities = np.log(totals).mean(axis=(1, 2)) - _TIE_BREAK * distances
            sizes = weights.sum(axis=2, keepdims=True)
            pulls = (sizes * targets).sum(axis=1) - weights.sum(axis=1) @ spots
            shifts = shifts + (rounds > 1) * pulls / np.maximum(sizes.sum(axis=1), 1e-9)
        return shifts[np.argsort(-qualities, kind="stable")]

    pairings = (centres[:, None] - own.means @ root).reshape(-1, len(prior))
    same_mean = model.sizes @ centres / model.sizes.sum() - points.mean(axis=0)
    starts = np.vstack([prior, same_mean, improve(pairings, _SPOTS // 10, 1)[:_REFINED]])
    best = improve(improve(starts, _SPOTS // 4, 12)[:1], _SPOTS, 4)[0]
    return np.linalg.solve(root.T, best)
