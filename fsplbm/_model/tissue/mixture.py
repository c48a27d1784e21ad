"""Gaussian domains with one shared covariance, on a few values per spot."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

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
    def precision(self) -> Array:
        return np.linalg.inv(self.covariance)

    @property
    def field(self) -> Array:
        return log_shares(self.sizes)

    def linear_terms(self) -> tuple[Array, Array]:
        """Slopes and intercepts of the log densities, up to a term shared by all domains."""
        slopes = self.precision @ self.means.T
        return slopes, -np.einsum("ck,kc->k", slopes, self.means) / 2

    def evidence(self, values: Array, *, with_shares: bool = True) -> Array:
        """Log density plus log share, up to the term in `shared_term`."""
        slopes, intercepts = self.linear_terms()
        evidence = values @ slopes.astype(values.dtype)
        evidence += (intercepts + with_shares * self.field).astype(values.dtype)
        return evidence

    def shared_term(self, second_moment: Array) -> float:
        """The mean over spots of what `evidence` leaves out."""
        return -(np.linalg.slogdet(self.covariance)[1] + (self.precision * second_moment).sum()) / 2

    def distances(self, values: Array) -> Array:
        """Spots × domains: squared Mahalanobis distances."""
        root = np.linalg.cholesky(self.precision)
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

    def m_step(self, posterior: Array) -> Gaussians:
        sizes = self._workers.inner(posterior, self.weights[:, None])[:, 0]
        return self._from_sums(sizes, self._workers.inner(posterior, self._weighted))

    def by_label(self, labels: Array, count: int = 0) -> Gaussians:
        sizes = np.bincount(labels, self.weights, count)
        return self._from_sums(sizes, sums_by_label(self._weighted, labels, len(sizes)))

    def _from_sums(self, sizes: Array, sums: Array) -> Gaussians:
        """The covariance is drawn towards a sphere, and is never singular."""
        sizes, width = sizes + 1e-6, sums.shape[1]
        means = sums / sizes[:, None]
        covariance = self.second_moment - means.T @ sums / self.size
        prior = 1 - (1 - self._isotropy) * self.size / (self.size + tuning.PRIOR_SPOTS)
        sphere = prior * max(np.trace(covariance), 0) + 1e-5 * np.trace(self.second_moment) + 1e-20
        return Gaussians(sizes, means, (1 - prior) * covariance + sphere / width * np.eye(width))

    def e_step(self, model: Gaussians, _: Array | None = None) -> tuple[Array, float]:
        """The posterior without a spatial prior."""
        # With domains along the first axis, NumPy vectorises all of this across the spots.
        slopes, intercepts = model.linear_terms()
        odds = slopes.T.astype(np.float32) @ self.values.T
        odds += (intercepts + model.field).astype(np.float32)[:, None]
        top = odds.max(axis=0)
        odds -= top
        np.exp(np.maximum(odds, _LOG_NEGLIGIBLE, out=odds), out=odds)
        sums = odds.sum(axis=0)
        odds /= sums
        return odds.T, (top + np.log(sums)).astype(np.float64) @ self.weights / self.size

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
