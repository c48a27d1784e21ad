"""Step III: domains under the Potts prior, given each spot's module scores.

Scores are in units in which the genes' own noise has variance one. Their covariance is then the
identity plus that of the spot effects, so none of its eigenvalues may fall below one.
"""

import numpy as np
from scipy.special import chdtri

from ..._graph import Graph
from ..._jit import kernel
from ..._types import Array
from ..._workers import Workers
from .. import potts
from ..partitions import best_columns, entropy, one_hot
from .mixture import Gaussians
from .sections import Sections

# Residuals more dispersed than Gaussian ones show that there are strays. The excess must be
# notable, and three times its standard error of about 2.6 / √n.
_NOTABLE_EXCESS, _CHANCE_EXCESS = 0.15, 3 * 2.6
_FIRST_STRAY_SHARE = 0.1
_SPOTS_TO_CHECK = 20_000


@kernel
def _allow_strays(likelihoods: Array, strays: float, evidence: Array) -> None:
    for i in range(len(likelihoods)):
        for k in range(likelihoods.shape[1]):
            evidence[i, k] = np.log((1 - strays) * likelihoods[i, k] + strays / evidence.shape[1])


def with_strays(evidence: Array, strays: float, workers: Workers) -> tuple[Array, float]:
    """Soften `evidence` in place. Returns the normalised likelihoods and their log normaliser."""
    likelihoods = evidence.copy()

    def soften(rows: slice) -> float:
        total = potts.softmax(likelihoods[rows])
        _allow_strays(likelihoods[rows], strays, evidence[rows])
        return total

    return likelihoods, sum(workers.over_rows(len(evidence), soften))


def reported(posterior: Array, strays: float) -> Array:
    """The posterior to report: tempered where the tails show that the model is overconfident."""
    if not strays:
        return posterior
    tempered = np.cbrt(posterior)
    tempered /= tempered.sum(axis=1, keepdims=True)
    return tempered


@kernel
def _assign_looks(likelihoods: Array, posterior: Array, strays: float) -> float:
    """Overwrite normalised likelihoods with the posterior of looks. Returns the expected strays."""
    n_domains = posterior.shape[1]
    anywhere, total = strays / n_domains, 0.0
    for i in range(len(posterior)):
        strayed = 0.0
        for k in range(n_domains):
            strayed += posterior[i, k] * anywhere / ((1 - strays) * likelihoods[i, k] + anywhere)
        for k in range(n_domains):
            at_home = (1 - strays) * likelihoods[i, k]
            likelihoods[i, k] *= strayed
            likelihoods[i, k] += posterior[i, k] * at_home / (at_home + anywhere)
        total += strayed
    return total


class Domains:
    """The posterior over domains, with the means, covariance and section shifts that fit it.

    A spot looks like its own domain, unless it is a stray: then it looks like any domain, as a
    lone cell of another type does. `looks` is the posterior over what each spot looks like.
    """

    def __init__(
        self, graph: Graph, sections: Sections, labels: Array, scores: Array, *, spatial: bool
    ) -> None:
        self.graph, self.sections, self.spatial = graph, sections, spatial
        self.posterior = self.looks = one_hot(labels, labels.max() + 1, np.float32)
        self.beta = self.strays = 0.0
        self.set_scores(scores)

    def choose_smoothing(self, beta: float | None) -> None:
        """Set β, and whether there are strays."""
        excess = max(_NOTABLE_EXCESS, _CHANCE_EXCESS / np.sqrt(len(self.scores)))
        if self.spatial and self._dispersion() > 1 + excess:
            self.strays = _FIRST_STRAY_SHARE
        self.beta = self._estimated_beta() if beta is None else beta
        # Pooled labels are too smooth, so β is estimated again as the borders sharpen. With strays
        # that would not stop at the borders: it would slide from domains to cell types.
        for _ in range(30 if beta is None and not self.strays else 0):
            self.sweep()
            before, self.beta = self.beta, self._estimated_beta()
            if abs(self.beta - before) < 0.02:
                break

    def _estimated_beta(self) -> float:
        return potts.estimate_beta(self.graph, self.posterior, self.model.field)

    def _dispersion(self) -> float:
        """The spread of the residuals' lengths, over what it is for Gaussian residuals."""
        some = slice(None, None, -(-len(self.scores) // _SPOTS_TO_CHECK))
        residuals = self.scores[some] + self.shifts[self.sections.codes[some]]
        residuals -= self.looks[some] @ self.model.means
        lengths = (residuals @ self.model.precision * residuals).sum(axis=1)
        low, high = np.quantile(lengths, [0.25, 0.75])
        width = residuals.shape[1]
        return float((high - low) / (chdtri(width, 0.25) - chdtri(width, 0.75))) ** 2

    def set_scores(self, scores: Array) -> None:
        """Take new scores, centred within each section."""
        self.scores = scores
        self.second_moment = self.graph.workers.inner(scores, scores) / len(scores)
        self._estimate()

    def _estimate(self) -> None:
        counts = self.sections.sums(self.looks)
        sizes = counts.sum(axis=0) + 1e-9
        mixes = counts / self.sections.sizes[:, None]
        sums = self.graph.workers.inner(self.looks, self.scores)
        # Least squares with a free shift for each section: domains are compared within sections.
        variances, axes = np.linalg.eigh(np.diag(sizes) - counts.T @ mixes)
        known = variances > 1e-6 * len(self.scores) ** 0.5 + 1e-7 * variances[-1]
        means = axes[:, known] / variances[known] @ (axes[:, known].T @ sums)
        means -= sizes @ means / sizes.sum()
        self.shifts = mixes @ means
        scatter = self.second_moment - means.T @ sums / len(self.scores)
        variances, axes = np.linalg.eigh((scatter + scatter.T) / 2)
        self.model = Gaussians(sizes, means, axes * np.maximum(variances, 1) @ axes.T)

    def _evidence(self) -> tuple[Array, Array, float]:
        """Log evidence for each domain, normalised likelihoods if needed, and what they omit."""
        workers = self.graph.workers
        slopes, intercepts = self.model.linear_terms()
        # Where space matters the neighbours are the prior; a field would only feed large domains.
        evidence = workers.times(
            self.scores, slopes, intercepts + self.model.field * (not self.spatial)
        )
        if len(self.sections) > 1:
            evidence += self.sections.spread((self.shifts @ slopes).astype(np.float32))
        if not self.strays:
            return evidence, evidence, 0.0
        return evidence, *with_strays(evidence, self.strays, workers)

    def sweep(self) -> float:
        """Update the posterior, then the parameters. Returns the share of membership that moved."""
        evidence, likelihoods, _ = self._evidence()
        posterior = self.posterior.copy()
        change = potts.sweep(self.graph, evidence, self.beta, posterior)
        # A domain is never smoothed away: its number was chosen, or asked for.
        if not np.bincount(best_columns(posterior), minlength=posterior.shape[1]).all():
            posterior, change = self.posterior, 0.0
        self.posterior = self.looks = posterior
        if self.strays:
            strayed = self.graph.workers.over_rows(
                len(posterior),
                lambda rows: _assign_looks(likelihoods[rows], posterior[rows], self.strays),
            )
            self.looks = likelihoods
            self.strays = float(np.clip(sum(strayed) / len(posterior), 1e-6, 0.5))
        self._estimate()
        return change

    def objective(self) -> float:
        """The terms of the objective that involve the domains."""
        workers, posterior = self.graph.workers, self.posterior
        evidence, _, omitted = self._evidence()
        n_spots = len(evidence)
        shifted = self.second_moment + self.shifts.T * self.sections.sizes @ self.shifts / n_spots
        # The scores' own squares are counted with the genes' noise, and are taken back here.
        shared = self.model.shared_term(shifted) + np.trace(self.second_moment) / 2
        fit = np.trace(workers.inner(posterior, evidence)) + omitted
        smoothness = self.beta * potts.agreement(self.graph, posterior) if self.beta else 0.0
        doubt = sum(workers.over_rows(n_spots, lambda rows: entropy(posterior[rows])))
        return float(n_spots * shared + fit + doubt + smoothness)

    def activities(self) -> tuple[Array, Array]:
        """Each spot's expected module activity, centred by section, and the summed squares."""
        model, workers = self.model, self.graph.workers
        own = np.eye(len(model.precision)) - model.precision
        targets = model.means @ model.precision
        expected = workers.times(self.scores, own)
        expected += workers.times(self.looks, targets)
        expected -= self.sections.spread((self.shifts @ model.precision).astype(np.float32))
        overlap = np.diag(model.sizes) - workers.inner(self.looks, self.looks)
        doubt = np.diag(targets.T @ overlap @ targets) + len(expected) * np.diag(own)
        return expected, np.diag(workers.inner(expected, expected)) + doubt
