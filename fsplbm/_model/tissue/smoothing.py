"""The mixture on single spots under the Potts prior, which draws the borders."""

from dataclasses import dataclass

import numpy as np

from ..._types import Array
from .. import potts
from ..partitions import best_columns, entropy, keep_on_top, log_shares, one_hot
from ..settings import Settings
from . import tuning
from .bins import Bins
from .embedding import Embedding
from .mixture import Fit, Gaussians, Sample

_SWEEPS = 2


@dataclass(frozen=True)
class Start:
    """What is believed of the domains before single spots are looked at."""

    labels: Array  # of the bins
    prior: Array  # bins × domains, in nats
    known: Array | None = None  # each spot's given domain, or −1

    @classmethod
    def near(cls, labels: Array, bins: Bins) -> "Start":
        """A spot likely belongs to a domain that its bin or the next ones have."""
        shares = one_hot(labels, labels.max() + 1, np.float32)
        if not bins.embedding.spatial:
            return cls(labels, 0 * shares)
        return cls(labels, np.log(bins.embedding.graph.pool(shares, 1) + tuning.FAR_DOMAIN))


def smooth(
    spots: Embedding, bins: Bins, start: Start, settings: Settings, model: Gaussians | None = None
) -> tuple[Fit, float]:
    """Variational EM from `start`, and the β that it used. A given `model` is held fixed."""
    graph, labels, count = spots.graph, start.labels[bins.of_spots], start.prior.shape[1]
    sample = Sample(spots.values, None, graph.workers, spots.isotropy)
    posterior = one_hot(labels, count, np.float32)
    beta = settings.beta
    if beta is None:
        field = log_shares(np.bincount(labels, minlength=count))
        beta = potts.estimate_beta(graph, posterior, field, tuning.STRONGEST_VOTE)
    evidence = np.empty_like(posterior)

    def e_step(fitted: Gaussians, posterior: Array) -> tuple[Array, float]:
        def fill(rows: slice) -> None:  # where space matters, the neighbours are the prior
            own = (model or fitted).evidence(sample.values[rows], with_shares=not spots.spatial)
            if spots.pooling:  # any spot may be a stray cell of another domain's type
                np.maximum(own, own.max(axis=1, keepdims=True) - tuning.STRONGEST_VOTE, out=own)
            evidence[rows] = own + start.prior.take(bins.of_spots[rows], axis=0)

        def own_terms(rows: slice) -> float:
            own = posterior[rows]
            return float((own * evidence[rows]).sum(dtype=np.float64)) + entropy(own)

        graph.workers.over_rows(len(labels), fill)
        if start.known is not None:
            given = np.flatnonzero(start.known >= 0)
            evidence[given, start.known[given]] += tuning.KNOWN_LABEL
        for _ in range(_SWEEPS):
            potts.sweep(graph, evidence, beta, posterior)
        # The variational bound, without the Potts prior's normaliser.
        bound = sum(graph.workers.over_rows(len(labels), own_terms))
        return posterior, (bound + beta * potts.agreement(graph, posterior)) / len(labels)

    fit = sample.fit(posterior, settings.max_iter, settings.tol * spots.values.shape[1], e_step)
    if model is None:
        _restore_lost_domains(fit.posterior, labels)
    return fit, beta


def _restore_lost_domains(posterior: Array, start: Array) -> None:
    """A domain is never smoothed away: its number was chosen, or asked for."""
    labels = best_columns(posterior)
    restored = np.zeros(posterior.shape[1], bool)
    while (lost := (np.bincount(labels, minlength=len(restored)) == 0) & ~restored).any():
        restored |= lost
        labels = np.where(restored[start], start, labels)
        keep_on_top(posterior, labels)
