"""The steps of a subspace iteration towards gene combinations that are smooth in space."""

from collections.abc import Callable

import numpy as np

from ..._types import Array
from ..._workers import Workers
from .standard import Standardised

# Smoothing returns some of a spot's own noise to it, so every gene seems to follow any pattern that
# it is part of. A little of this echo helps lone markers. But its z-score grows as √n, until the
# noise of single genes crowds out real patterns, so it is held at its size for this many spots.
_SPOTS_OF_ECHO = 5000


class Smoother:
    """A linear operator on values at the spots, seen from the genes."""

    def __init__(self, matrix: Standardised, operator: Callable[[Array], Array]) -> None:
        self._matrix, self._operator = matrix, operator
        self._excess_echo = 0.0
        if matrix.n_spots > _SPOTS_OF_ECHO:
            # Hutchinson's estimate of the operator's trace.
            signs = np.random.default_rng(0).choice(
                np.array([-1, 1], np.float32), (matrix.n_spots, 1)
            )
            trace = matrix.workers.inner(signs, operator(signs)).item()
            self._excess_echo = trace * (1 - np.sqrt(_SPOTS_OF_ECHO / matrix.n_spots))

    def profiles(self, coefficients: Array, scores: Array) -> Array:
        """Each gene's z-scores along the smoothed `scores`, which `coefficients` gave."""
        workers, smoothed = self._matrix.workers, self._operator(scores)
        whitening = _whitening(workers.inner(smoothed, smoothed))
        smoothed = workers.times(smoothed, whitening)
        return self._matrix.tdot(smoothed) - coefficients @ (self._excess_echo * whitening)

    def ordered(self, coefficients: Array) -> tuple[Array, Array]:
        """The same subspace and its scores, along the operator's eigenvectors from the largest."""
        workers, scores = self._matrix.workers, self._matrix.dot(coefficients)
        form = workers.inner(scores, self._operator(scores))
        rotation = np.linalg.eigh(form + form.T)[1][:, ::-1]
        return coefficients @ rotation, workers.times(scores, rotation)


def orthonormal(workers: Workers, tall: Array) -> Array:
    return workers.times(tall, _whitening(workers.inner(tall, tall)))


def directions(profiles: Array, weights: Array) -> Array:
    """Coefficients along `profiles`, orthonormal once each gene has the variance in `weights`."""
    roots = np.sqrt(weights)[:, None]
    weighted = profiles * roots
    return weighted @ _whitening(weighted.T @ weighted) * roots


def _whitening(gram: Array) -> Array:
    variances, axes = np.linalg.eigh(gram)
    keep = variances > 1e-6 * variances[-1]
    keep[-1] = True
    return axes[:, keep] / np.sqrt(np.maximum(variances[keep], 1e-30))
