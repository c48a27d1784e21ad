"""Gaussian domains with one shared covariance, on a few values per spot."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from ..._jit import kernel
from ..._types import Array
from ..._workers import Workers
from ..partitions import log_shares, sums_by_label
from . import tuning

_LOG_NEGLIGIBLE = -30.0


@dataclass(frozen=True)
class Gaussians:
    sizes: Array
    means: Array
    covariance: Array

    @cached_property
    def root(self) -> Array:
        """The triangular matrix that whitens the values."""
        return dtrtri(dpotrf(self.covariance)[0])[0]

    @cached_property
    def precision(self) -> Array:
        return self.root @ self.root.T

    @property
    def field(self) -> Array:
        return log_shares(self.sizes)

    def linear_terms(self) -> tuple[Array, Array]:
        """Slopes and intercepts of the log densities, up to a term shared by all domains."""
        slopes = self.precision @ self.means.T
        return slopes, (slopes.T * self.means).sum(axis=1) / -2

    def evidence(self, values: Array, *, with_shares: bool = True) -> Array:
        """Log density plus log share, up to the term in `shared_term`."""
        slopes, intercepts = self.linear_terms()
        evidence = values @ slopes.astype(values.dtype)
        evidence += (intercepts + with_shares * self.field).astype(values.dtype)
        return evidence

    def _odds(self, values: Array) -> tuple[Array, Array]:
        """`evidence` as domains × spots, and the intercepts that it still lacks."""
        slopes, intercepts = self.linear_terms()
        odds = slopes.T.astype(np.float32) @ values.T.astype(np.float32, copy=False)
        return odds, (intercepts + self.field).astype(np.float32)

    def classify(self, values: Array) -> Array:
        labels = np.zeros(len(values), np.int32)
        _best_rows(*self._odds(values), labels)
        return labels

    def chances(self, values: Array, power: float = 1.0) -> tuple[Array, Array]:
        """Each spot's posterior, tempered by `power`, and the log of its normaliser."""
        odds, intercepts = self._odds(values)
        tops, sums = np.empty((2, len(values)), np.float32)
        _normalise_columns(odds, intercepts, np.float32(power), tops, sums)
        return odds.T, tops + np.log(sums)

    def shared_term(self, second_moment: Array) -> float:
        """The mean over spots of what `evidence` leaves out."""
        return np.log(self.root.diagonal()).sum() - np.vdot(self.precision, second_moment) / 2

    def distances(self, values: Array) -> Array:
        """Spots × domains: squared Mahalanobis distances."""
        root = self.root
        points, centres = values @ root.astype(np.float32), (self.means @ root).astype(np.float32)
        out = points @ (-2 * centres.T)
        out += (centres**2).sum(axis=1)
        out += np.einsum("ij,ij->i", points, points)[:, None]
        return np.maximum(out, 0, out=out)

    def separations(self) -> Array:
        """Squared Mahalanobis distances between the means."""
        products = self.means @ self.precision @ self.means.T
        lengths = np.diag(products)
        return np.maximum(lengths[:, None] + lengths - 2 * products, 0)


@dataclass(frozen=True)
class Fit:
    model: Gaussians
    posterior: Array
    objective: Array  # per spot, after each iteration
    converged: bool


# From a model and the last posterior to the new posterior, and the objective per spot less the
# term that all domains share.
EStep = Callable[[Gaussians, Array], tuple[Array, float]]


class Sample:
    """Spots, each of which stands for `weights` of them.

    A share `isotropy` of their covariance is replaced by a sphere, beyond what their number asks.
    """

    def __init__(
        self,
        values: Array,
        weights: Array | None = None,
        workers: Workers | None = None,
        isotropy: float = 0.0,
    ) -> None:
        self.values, self._workers, self._isotropy = values, workers or Workers(), isotropy
        self.weights = np.ones(len(values), np.float32) if weights is None else weights
        self._weighted = values if weights is None else values * weights[:, None]
        self.size = float(self.weights.sum(dtype=np.float64))

        def moment(rows: slice) -> Array:
            return self._weighted[rows].T.astype(np.float64) @ values[rows]

        self.second_moment = np.sum(self._workers.over_rows(len(values), moment), 0) / self.size

    @cached_property
    def _columns(self) -> Array:
        return np.ascontiguousarray(self.values.T, np.float32)

    @cached_property
    def _summands(self) -> Array:
        return np.column_stack([self.weights, self._weighted])

    def m_step(self, posterior: Array) -> Gaussians:
        sums = self._workers.inner(posterior, self._summands)
        return self._from_sums(sums[:, 0], sums[:, 1:])

    def by_label(self, labels: Array, count: int = 0) -> Gaussians:
        sizes = np.bincount(labels, self.weights, count)
        return self._from_sums(sizes, sums_by_label(self._weighted, labels, len(sizes)))

    def _from_sums(self, sizes: Array, sums: Array) -> Gaussians:
        """The covariance is drawn towards a sphere, and is never singular."""
        sizes, width = sizes + 1e-6, sums.shape[1]
        means = sums / sizes[:, None]
        covariance = self.second_moment - means.T @ sums / self.size
        size = min(self.size, tuning.MOST_WITNESSES)
        prior = 1 - (1 - self._isotropy) * size / (size + tuning.PRIOR_SPOTS)
        sphere = prior * max(covariance.trace(), 0) + 1e-5 * self.second_moment.trace() + 1e-20
        covariance *= 1 - prior
        covariance.flat[:: width + 1] += sphere / width
        return Gaussians(sizes, means, covariance)

    def e_step(self, model: Gaussians, _: Array | None = None) -> tuple[Array, float]:
        """The posterior without a spatial prior."""
        posterior, normalisers = model.chances(self._columns.T)
        return posterior, float(normalisers.astype(np.float64) @ self.weights) / self.size

    def fit(
        self, posterior: Array, max_iter: int, tol: float = 1e-3, e_step: EStep | None = None
    ) -> Fit:
        """EM from `posterior`, until an iteration gains no more than `tol` nats a spot."""
        objective: list[float] = []
        converged = False
        while not converged and len(objective) < max_iter:
            model = self.m_step(posterior)
            posterior, own_terms = (e_step or self.e_step)(model, posterior)
            objective.append(own_terms + model.shared_term(self.second_moment))
            converged = len(objective) > 1 and objective[-1] - objective[-2] <= tol
        return Fit(model, posterior, np.array(objective), converged)


@kernel
def _normalise_columns(
    odds: Array, intercepts: Array, power: float, tops: Array, sums: Array
) -> None:
    """Domains × spots, from log odds to probabilities; `tops + log(sums)` normalised them.

    Every loop runs along the spots, and so is vectorised.
    """
    single = np.float32
    for i in range(len(tops)):
        tops[i], sums[i] = -np.inf, 0
    for k in range(len(odds)):
        row, intercept = odds[k], intercepts[k]
        for i in range(len(row)):
            row[i] = (row[i] + intercept) * power
            tops[i] = row[i] if row[i] > tops[i] else tops[i]
    for k in range(len(odds)):
        row = odds[k]
        for i in range(len(row)):
            # exp(x) as the 64th power of a Taylor series, since numba's own is not vectorised.
            x, term = max(row[i] - tops[i], single(_LOG_NEGLIGIBLE)) / single(64), single(1)
            for order in range(6, 0, -1):
                term = single(1) + term * (x * single(1 / order))
            for _ in range(6):
                term *= term
            row[i] = term
            sums[i] += term
    for k in range(len(odds)):
        row = odds[k]
        for i in range(len(row)):
            row[i] /= sums[i]


@kernel
def _best_rows(odds: Array, intercepts: Array, labels: Array) -> None:
    """`odds` is overwritten: its first row holds the best so far."""
    tops = odds[0]
    for k in range(1, len(odds)):
        row, lead, label = odds[k], intercepts[k] - intercepts[0], np.int32(k)
        for i in range(len(row)):
            own, top, best = row[i] + lead, tops[i], labels[i]
            labels[i], tops[i] = (label if own > top else best), (own if own > top else top)
