"""The standardised matrix, as corrections to products of the raw one."""

import numpy as np

from ..._matrix import Matrix, Moments
from ..._types import Array
from .sections import Sections

# Beyond this many deviations from zero, centring in single precision loses the signal.
_LARGEST_OFFSET = 30


class Standardised:
    """Each gene centred within each section and divided by its deviation."""

    def __init__(self, matrix: Matrix, moments: Moments, sections: Sections) -> None:
        self._matrix, self._means = matrix, moments.means
        self.deviations = moments.deviations
        self.sections = sections
        self.workers = matrix.workers
        self.n_spots, self.n_genes = matrix.n_spots, matrix.n_genes
        fits_single = np.all(np.abs(moments.means) < _LARGEST_OFFSET * self.deviations)
        fits_single &= np.all(np.abs(np.log10(self.deviations)) < 15)
        self._dtype = np.float32 if fits_single else np.float64

    def dot(self, thin: Array) -> Array:
        thin = (thin / self.deviations[:, None]).astype(self._dtype)
        product = self._matrix.dot(thin)
        product -= self.sections.spread((self._means @ thin).astype(self._dtype))
        return product.astype(np.float32, copy=False)

    def tdot(self, thin: Array) -> Array:
        thin = thin.astype(self._dtype, copy=False)
        product = self._matrix.tdot(thin) - self._means.T @ self.sections.sums(thin)
        return product / self.deviations[:, None]

    def raw_means(self) -> Array:
        """The raw section means in units of deviations: sections × genes."""
        return self._means / self.deviations
