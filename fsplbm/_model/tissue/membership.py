"""How sure it is that a gene has a pattern, and that it lies in its module."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

from ..._types import Array
from ..result import NO_MODULE
from . import tuning
from .modules import centres

# The prior of a gene's amplitude lies on a geometric grid of z-scores.
_WEAKEST_AMPLITUDE, _AMPLITUDE_RATIO = 1.7, 1.4
_EM_STEPS = 60


@dataclass(frozen=True)
class Membership:
    labels: Array
    doubts: Array  # the chance that a gene has no pattern, or belongs in another module
    eligible: Array
    strengths: Array

    @classmethod
    def of(cls, z: Array, chances: Array, given: Array | None = None) -> "Membership":
        """Each gene in its likeliest module, unless one is `given`."""
        labels = chances.argmax(axis=1)
        if given is not None:
            labels = np.where(given == NO_MODULE, labels, given)
        doubts = np.clip(1 - chances[np.arange(len(labels)), labels], 0, 1)
        eligible = 1 - chances.sum(axis=1) < tuning.LOCAL_RATE
        return cls(labels, doubts, eligible, np.maximum((z**2).sum(axis=1) - z.shape[1], 1))

    @property
    def rates(self) -> Array:
        """The false discovery rate of the best list that holds each gene.

        Genes are listed by their doubt for each unit of signal, so that a leading gene between two
        like modules comes before a faint one that is a little surer.
        """
        order = np.lexsort((self.doubts / self.strengths, ~self.eligible))
        means = np.cumsum(self.doubts[order]) / np.arange(1, len(order) + 1)
        rates = np.empty(len(order))
        rates[order] = np.minimum.accumulate(means[::-1])[::-1]
        return rates

    def chosen(self) -> Array:
        joins = (self.rates <= tuning.FALSE_DISCOVERY_RATE) & self.eligible
        return np.where(joins, self.labels, NO_MODULE)

    def without_small(self, fewest: int) -> "Membership":
        """No gene joins a module that fewer than `fewest` would."""
        chosen = self.chosen()
        sizes = np.bincount(chosen[chosen != NO_MODULE], minlength=self.labels.max() + 1)
        small = sizes[self.labels] < fewest
        return replace(self, doubts=np.maximum(self.doubts, small), eligible=self.eligible & ~small)


def module_chances(z: Array, labels: Array, traits: Array) -> Array:
    """Genes × modules, from an empirical Bayes mixture: a gene is null, or lies near one module.

    `labels` define the modules. `traits`, such as a gene's level, help to choose between modules
    as far as their members differ in them.
    """
    rank, started = z.shape[1], labels != NO_MODULE
    axes, squares = centres(z[started], labels[started]), (z**2).sum(axis=1)
    along = z @ axes.T
    # Real genes stray from their module's direction in proportion to their strength.
    own = along[started, labels[started]] ** 2
    across = (squares[started] - own) / max(rank - 1, 1)
    stray = max(float(np.mean((across - 1) / (own + rank))), 0.0)
    chances = _chances(along, squares, rank, stray, _log_priors(traits, labels))
    patterned = chances.sum(axis=1, keepdims=True)
    # As far as a gene's straying is its own and not noise, it belongs to the nearest module.
    real = stray * np.maximum(squares - rank, 0)[:, None]
    return (chances + real * patterned * _nearest(along, axes)) / (1 + real)


def _chances(along: Array, squares: Array, rank: int, stray: float, log_priors: Array) -> Array:
    """Genes × modules. What a row lacks of 1 is the chance of no pattern."""
    steps = np.log(max(np.sqrt(squares.max()) / _WEAKEST_AMPLITUDE, 1)) / np.log(_AMPLITUDE_RATIO)
    grid = _WEAKEST_AMPLITUDE * _AMPLITUDE_RATIO ** np.arange(int(steps) + 2)
    # Each amplitude stands for those around it too.
    lengthwise, sideways = 1 + (grid * np.log(_AMPLITUDE_RATIO) / 2) ** 2, 1 + stray * grid**2
    # Each log density is linear in the squared length, the projection and its square.
    across, lengths = -1 / (2 * sideways), -1 / (2 * lengthwise)
    constants = lengths * grid**2 - (np.log(lengthwise) + (rank - 1) * np.log(sideways)) / 2
    slopes = np.c_[across, -2 * lengths * grid, lengths - across, constants, np.ones(len(grid))]
    terms = np.empty((5, *along.T.shape), np.float32)
    terms[0], terms[1], terms[3], terms[4] = squares, along.T, 1, log_priors.T
    np.square(terms[1], out=terms[2])
    logs = np.tensordot(slopes.astype(np.float32), terms, 1)  # amplitudes × modules × genes
    top = np.maximum(logs.max(axis=(0, 1)), -squares / 2).astype(np.float32)
    logs -= top
    likelihoods = np.exp(np.maximum(logs, -60, out=logs), out=logs)
    marginals = np.vstack([np.exp(-squares / 2 - top), likelihoods.sum(axis=1)])
    mixing = np.full(len(grid) + 1, 1 / (len(grid) + 1))
    for _ in range(_EM_STEPS):
        mixing = mixing * (marginals @ (1 / (mixing @ marginals))) / len(squares) + 1e-9
    return (np.tensordot(mixing[1:].astype(np.float32), likelihoods, 1) / (mixing @ marginals)).T


def _nearest(along: Array, axes: Array) -> Array:
    """Genes × modules: the chance that a module is the nearest once the noise is taken away."""
    best = along.argmax(axis=1)
    distances = np.sqrt(np.maximum(2 - 2 * axes @ axes.T, 1e-12))
    overtakes = ndtr((along - along.max(axis=1, keepdims=True)) / distances[best])
    odds = overtakes / (1 - overtakes)
    return odds / odds.sum(axis=1, keepdims=True)


def _log_priors(traits: Array, labels: Array) -> Array:
    started, count = labels != NO_MODULE, labels.max() + 1
    if count == 1 or started.sum() <= count + traits.shape[1] or not np.ptp(traits, axis=0).all():
        return np.full((len(labels), count), -np.log(count))
    model = LinearDiscriminantAnalysis().fit(traits[started], labels[started])
    return np.log(np.maximum(model.predict_proba(traits), 1e-6))
