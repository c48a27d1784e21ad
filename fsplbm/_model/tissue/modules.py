"""Genes' modules, loadings and noise, given each spot's module activities."""

from dataclasses import dataclass

import numpy as np

from ..._types import Array
from ..result import NO_MODULE, Genes

# Without a floor a module could collapse onto one gene, with infinite likelihood.
_LEAST_NOISE = 0.05
_LEAST_LOADING = 1e-4


@dataclass(frozen=True)
class Modules:
    """For standardised genes. A gene in no module has loading 0 and noise 1."""

    labels: Array
    loadings: Array
    noise: Array
    count: int

    @classmethod
    def from_correlations(cls, labels: Array, correlations: Array, count: int) -> "Modules":
        correlations = np.clip(correlations, _LEAST_LOADING, np.sqrt(1 - _LEAST_NOISE))
        loadings = np.where(labels == NO_MODULE, 0.0, correlations)
        return cls(labels, loadings, 1 - loadings**2, count)

    @classmethod
    def of(cls, genes: Genes, count: int) -> "Modules":
        return cls(genes.modules, genes.loadings, 1 - genes.weights**2, count)

    def _per_module(self, values: Array) -> Array:
        return np.bincount(self.labels + 1, values, self.count + 1)[1:]

    @property
    def information(self) -> Array:
        """How precisely each module's genes measure its activity."""
        return self._per_module(self.loadings**2 / self.noise)

    @property
    def weights(self) -> Array:
        """Each gene's correlation with its module's activity."""
        return np.sqrt(1 - self.noise)

    def coefficients(self) -> Array:
        """Genes × modules: gives the scores whose noise has variance one."""
        members = np.flatnonzero(self.labels != NO_MODULE)
        labels = self.labels[members]
        coefficients = np.zeros((len(self.labels), self.count))
        coefficients[members, labels] = (self.loadings / self.noise)[members]
        return coefficients / np.sqrt(np.maximum(self.information, 1e-300))

    def in_gene_units(self) -> "Modules":
        """Loadings rescaled so that a score is a weighted mean of its standardised genes."""
        typical = self.information / self._per_module(self.loadings / self.noise)
        return Modules(self.labels, self.loadings / typical[self.labels], self.noise, self.count)

    def objective(self, n_spots: int) -> float:
        """The terms of the objective that involve the genes alone."""
        return -n_spots / 2 * float((np.log(2 * np.pi * self.noise) + 1 / self.noise).sum())

    def updated(self, products: Array, squares: Array, n_spots: int) -> "Modules":
        """The M-step: each gene joins the module whose activity explains it best.

        `products` sums gene × activity over the spots, and `squares` activity².
        """
        correlations = products / np.sqrt(np.maximum(squares, 1e-300) * n_spots)
        labels = np.where(self.labels == NO_MODULE, NO_MODULE, correlations.argmax(axis=1))
        for module in range(self.count):  # its best gene stays, so that no module empties
            members = np.flatnonzero(self.labels == module)
            labels[members[correlations[members, module].argmax()]] = module
        best = np.maximum(correlations[np.arange(len(labels)), labels], _LEAST_LOADING)
        best[labels == NO_MODULE] = 0
        loadings = best * np.sqrt(n_spots / np.maximum(squares, 1e-300))[labels]
        return Modules(labels, loadings, np.maximum(1 - best**2, _LEAST_NOISE), self.count)
