"""How a module's score weighs its genes."""

from dataclasses import dataclass

import numpy as np

from ..._types import Array
from ..partitions import group_means, sums_by_label
from ..result import NO_MODULE, Genes
from .residuals import Residuals

_LEAST_NOISE, _LEAST_LOADING = 0.05, 1e-4
_MOST_SHRINKAGE = 0.9  # under 1, so that a module's genes keep their order


@dataclass(frozen=True)
class Modules:
    """For standardised genes. `weights` are correlations, and 0 for a gene in no module."""

    labels: Array
    weights: Array
    count: int

    @classmethod
    def of(cls, genes: Genes, count: int) -> "Modules":
        return cls(genes.modules, genes.weights, count)

    @classmethod
    def none(cls, n_genes: int) -> "Modules":
        return cls(np.full(n_genes, NO_MODULE), np.zeros(n_genes), 0)

    @classmethod
    def weighed(cls, labels: Array, correlations: Array) -> "Modules":
        weights = np.clip(correlations, _LEAST_LOADING, np.sqrt(1 - _LEAST_NOISE))
        return cls(labels, np.where(labels == NO_MODULE, 0.0, weights), int(labels.max()) + 1)

    @classmethod
    def along(cls, labels: Array, profiles: Array, evidence: Array) -> "Modules":
        """Each gene weighed by its correlation with its module's pattern.

        The correlations are drawn towards their module's mean as far as they differ by chance.
        Otherwise lucky genes weigh more, and the scores overstate how the domains differ.
        """
        members = labels != NO_MODULE
        own, z = labels[members], np.linalg.norm(evidence[members], axis=1)
        found = (profiles[members] * centres(profiles[members], own)[own]).sum(axis=1)
        error = np.median(np.linalg.norm(profiles[members], axis=1) / np.maximum(z, 1e-30))
        gaps = found - group_means(found[:, None], own)[own, 0]
        variances = group_means(gaps[:, None] ** 2, own)[own, 0]
        chance = np.minimum(error**2 / np.maximum(variances, 1e-30), _MOST_SHRINKAGE)
        correlations = np.zeros(len(labels))
        correlations[members] = found - np.clip(chance * gaps, -2 * error, 2 * error)
        return cls.weighed(labels, correlations)

    def coefficients(self) -> Array:
        """Genes × modules. A score is a mean of its genes, weighted by signal over noise."""
        members = self.labels[:, None] == np.arange(self.count)
        shares = members * (self.weights / (1 - self.weights**2))[:, None]
        return shares / np.maximum(shares.sum(axis=0), 1e-300)

    @property
    def loadings(self) -> Array:
        """How far each gene moves with its module's score."""
        typical = np.append(self.weights @ self.coefficients(), 1.0)
        return self.weights / typical[self.labels]


def module_scores(
    residuals: Residuals, modules: Modules, *others: Array, scales: Array | float = 1.0
) -> list[Array]:
    """The scores, from the genes that each section measured, and the products with `others`."""
    coefficients = modules.coefficients()
    products = residuals.dot_each(coefficients * scales, *others)
    shares = residuals.measured_share(coefficients)
    if (shares < 1 - 1e-6).any():
        products[0] /= np.where(shares > 0, shares, np.nan).astype(np.float32)[residuals.panels]
    return products


def unit_rows(values: Array) -> Array:
    return values / np.maximum(np.sqrt(np.einsum("ij,ij->i", values, values)), 1e-30)[:, None]


def centres(profiles: Array, labels: Array) -> Array:
    """Each module's direction, to which strong genes add most."""
    return unit_rows(sums_by_label(profiles, labels, labels.max() + 1))
