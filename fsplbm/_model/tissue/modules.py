"""Which genes join which module, and how a module's score weighs them."""

from dataclasses import dataclass

import numpy as np

from ..._types import Array
from ..partitions import one_hot, sums_by_label
from ..result import NO_MODULE, Genes
from . import tuning
from .residuals import Residuals

_LEAST_NOISE, _LEAST_LOADING = 0.05, 1e-4
# The prior of a gene's amplitude lies on a geometric grid of z-scores.
_WEAKEST_AMPLITUDE, _AMPLITUDE_RATIO = 1.7, 1.4
_ROUNDS, _EM_STEPS = 3, 40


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
    def along(cls, labels: Array, profiles: Array) -> "Modules":
        """Each gene weighed by its correlation with its module's pattern."""
        axes = centres(profiles[labels != NO_MODULE], labels[labels != NO_MODULE])
        return cls.weighed(labels, (profiles * axes[labels]).sum(axis=1))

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
    return values / np.maximum(np.linalg.norm(values, axis=1, keepdims=True), 1e-30)


def centres(profiles: Array, labels: Array) -> Array:
    """Each module's direction, to which strong genes add most."""
    weighted = profiles * np.linalg.norm(profiles, axis=1, keepdims=True)
    return unit_rows(sums_by_label(weighted, labels, labels.max() + 1))


@dataclass(frozen=True)
class Membership:
    labels: Array  # each gene's likeliest module
    doubts: Array  # the chance that it has no pattern, or belongs in another
    amplitudes: Array  # its expected z-score along that module

    @property
    def rates(self) -> Array:
        """The false discovery rate of the list that ends with each gene."""
        order = np.argsort(self.doubts, kind="stable")
        rates = np.empty(len(order))
        rates[order] = np.cumsum(self.doubts[order]) / np.arange(1, len(order) + 1)
        return rates

    def chosen(self) -> Array:
        joins = (self.rates <= tuning.FALSE_DISCOVERY_RATE) & (self.doubts < tuning.LOCAL_RATE)
        return np.where(joins, self.labels, NO_MODULE)


def membership(z: Array, labels: Array, traits: Array) -> Membership:
    """An empirical Bayes mixture: each gene is null, or lies along one module at some amplitude.

    `labels` start the modules. `traits`, such as a gene's level, help to choose between modules
    as far as their members differ in them.
    """
    (n_genes, rank), count, started = z.shape, labels.max() + 1, labels != NO_MODULE
    axes, squares = centres(z[started], labels[started]), (z**2).sum(axis=1)
    along = (z[started] * axes[labels[started]]).sum(axis=1)
    # Real genes stray from their module's direction in proportion to their strength.
    across = (squares[started] - along**2) / max(rank - 1, 1)
    stray = max(float(np.mean((across - 1) / (along**2 + rank))), 0.0)
    steps = np.log(max(np.sqrt(squares.max()) / _WEAKEST_AMPLITUDE, 1)) / np.log(_AMPLITUDE_RATIO)
    grid = _WEAKEST_AMPLITUDE * _AMPLITUDE_RATIO ** np.arange(int(steps) + 2)
    # Each amplitude stands for those around it too.
    lengthwise, sideways = 1 + (grid * np.log(_AMPLITUDE_RATIO) / 2) ** 2, 1 + stray * grid**2
    mixing = np.full(len(grid) + 1, 1 / (len(grid) + 1))
    chances = one_hot(labels, count) * started[:, None]
    # Each log density is linear in the squared length, the projection and its square.
    across, lengths = -1 / (2 * sideways), -1 / (2 * lengthwise)
    constants = lengths * grid**2 - (np.log(lengthwise) + (rank - 1) * np.log(sideways)) / 2
    slopes = np.c_[across, -2 * lengths * grid, lengths - across, constants, np.ones(len(grid))]
    terms = np.ones((5, count, n_genes), np.float32)
    terms[0] = squares
    for _ in range(_ROUNDS):
        terms[1] = axes @ z.T
        terms[2], terms[4] = terms[1] ** 2, _log_priors(traits, chances).T
        logs = np.tensordot(slopes.astype(np.float32), terms, 1)  # amplitudes × modules × genes
        top = np.maximum(logs.max(axis=(0, 1)), -squares / 2).astype(np.float32)
        logs -= top
        likelihoods = np.exp(np.maximum(logs, -60, out=logs), out=logs)
        marginals = np.vstack([np.exp(-squares / 2 - top), likelihoods.sum(axis=1)])
        for _ in range(_EM_STEPS):
            mixing = mixing * (marginals @ (1 / (mixing @ marginals))) / n_genes + 1e-9
        weights = np.array([mixing[1:], mixing[1:] * grid], np.float32)
        chances, amplitudes = (np.tensordot(weights, likelihoods, 1) / (mixing @ marginals)).mT
        axes = unit_rows((amplitudes / (1 + stray * squares)[:, None]).T @ z)
    best, genes = chances.argmax(axis=1), np.arange(n_genes)
    return Membership(best, np.clip(1 - chances[genes, best], 0, 1), amplitudes[genes, best])


def _log_priors(traits: Array, chances: Array) -> Array:
    """Genes × modules: linear discriminant analysis on the traits."""
    sizes = chances.sum(axis=0) + 1
    traits = traits - chances.sum(axis=1) @ traits / max(chances.sum(), 1e-9)
    means = chances.T @ traits / sizes[:, None]
    scatter = chances.sum(axis=1) @ traits**2 - (sizes + 1) @ means**2
    variances = (np.maximum(scatter, 0) + traits.var(axis=0)) / sizes.sum() + 1e-12
    logs = np.log(sizes) + (traits / variances) @ means.T - (means**2 / variances).sum(axis=1) / 2
    logs -= logs.max(axis=1, keepdims=True)
    return logs - np.log(np.exp(logs).sum(axis=1, keepdims=True))
