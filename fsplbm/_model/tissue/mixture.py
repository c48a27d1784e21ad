"""Gaussian domains with one shared covariance, on a few scores per spot."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._types import Array
from ..partitions import log_shares

# The covariance is drawn towards a sphere with the weight of this many spots.
_PRIOR_SPOTS = 100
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

    def evidence(self, scores: Array) -> Array:
        """Log density plus log share, up to the term in `shared_term`."""
        slopes, intercepts = self.linear_terms()
        evidence = scores @ slopes.astype(scores.dtype)
        evidence += (intercepts + self.field).astype(scores.dtype)
        return evidence

    def shared_term(self, second_moment: Array) -> float:
        """The mean over spots of what `evidence` leaves out."""
        return -(np.linalg.slogdet(self.covariance)[1] + (self.precision * second_moment).sum()) / 2

    def separations(self) -> Array:
        """Squared Mahalanobis distances between the means."""
        products = self.means @ self.precision @ self.means.T
        lengths = np.diag(products)
        return np.maximum(lengths[:, None] + lengths - 2 * products, 0)


class Sample:
    """Scores of up to some tens of thousands of spots."""

    def __init__(self, scores: Array) -> None:
        self.scores = scores
        wide = scores.astype(np.float64)
        self.second_moment = wide.T @ wide / len(scores)
        # Spots along the last axis, and a row of ones that gives intercepts and sizes for free.
        self._design = np.ones((scores.shape[1] + 1, len(scores)), scores.dtype)
        self._design[:-1] = scores.T
        self._identity = np.eye(scores.shape[1])
        self._floor = 1e-5 * np.trace(self.second_moment) / scores.shape[1] + 1e-20

    def gaussians(self, posterior: Array) -> Gaussians:
        n_spots, width = self.scores.shape
        totals = (self._design @ posterior).astype(np.float64)
        sizes, sums = totals[-1] + 1e-6, totals[:-1].T
        means = sums / sizes[:, None]
        covariance = self.second_moment - means.T @ sums / n_spots
        prior = _PRIOR_SPOTS / (n_spots + _PRIOR_SPOTS)
        sphere = prior * max(np.trace(covariance), 0) / width + self._floor
        return Gaussians(sizes, means, (1 - prior) * covariance + sphere * self._identity)

    def fit(self, posterior: Array, max_iter: int) -> tuple[Array, Gaussians, float]:
        """EM without a spatial prior. Returns the posterior, its model and the mean likelihood."""
        likelihood = -np.inf
        for _ in range(max_iter):
            model = self.gaussians(posterior)
            # With domains along the first axis, NumPy vectorises all of this across the spots.
            slopes, intercepts = model.linear_terms()
            terms = np.concatenate([slopes, [intercepts + model.field]], dtype=self.scores.dtype)
            odds = terms.T @ self._design
            top = odds.max(axis=0)
            odds -= top
            np.exp(np.maximum(odds, _LOG_NEGLIGIBLE, out=odds), out=odds)
            sums = odds.sum(axis=0)
            odds /= sums
            posterior, total = odds.T, (top + np.log(sums)).mean(dtype=np.float64)
            before, likelihood = likelihood, total + model.shared_term(self.second_moment)
            if likelihood - before < 1e-3:
                break
        return posterior, model, likelihood
