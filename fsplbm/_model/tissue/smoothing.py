"""Single spots under the Potts prior, which draws the borders."""

from dataclasses import dataclass

import numpy as np

from ..._types import Array
from .. import potts
from ..partitions import best_columns, keep_on_top, log_shares, one_hot
from ..settings import Settings
from . import tuning
from .bins import Bins
from .embedding import Embedding
from .mixture import Fit, Gaussians, Sample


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
    """Mean-field sweeps from `start`, and the β that they used.

    The domains' means stay those of `start`, or of `model`. Estimated again from single spots, a
    domain would drift towards the spots that happen to hold a molecule of its marker.
    """
    graph, labels, count = spots.graph, start.labels[bins.of_spots], start.prior.shape[1]
    sample = Sample(spots.values, None, graph.workers, spots.isotropy)
    fitted, posterior = model or sample.by_label(labels, count), one_hot(labels, count, np.float32)
    beta = settings.beta
    if beta is None:
        field = log_shares(np.bincount(labels, minlength=count))
        beta = potts.estimate_beta(graph, posterior, field, tuning.STRONGEST_VOTE)
    evidence = np.empty_like(posterior)

    def fill(rows: slice) -> None:  # where space matters, the neighbours are the prior
        own = fitted.evidence(spots.values[rows], with_shares=not spots.spatial)
        if spots.pooling:  # any spot may be a stray cell of another domain's type
            top = np.take_along_axis(own, best_columns(own)[:, None], 1)
            np.maximum(own, top - tuning.STRONGEST_VOTE, out=own)
        np.add(own, start.prior.take(bins.of_spots[rows], axis=0), out=evidence[rows])

    graph.workers.over_rows(len(labels), fill)
    if start.known is not None:
        given = np.flatnonzero(start.known >= 0)
        evidence[given, start.known[given]] += tuning.KNOWN_LABEL
    least = settings.tol * spots.values.size
    bounds, converged = potts.ascend(graph, evidence, beta, posterior, settings.max_iter, least)
    if model is None:
        _restore_lost_domains(posterior, labels)
    objective = bounds / len(labels) + fitted.shared_term(sample.second_moment)
    return Fit(fitted, posterior, objective, converged), beta


def _restore_lost_domains(posterior: Array, start: Array) -> None:
    """A domain is never smoothed away: its number was chosen, or asked for."""
    labels = best_columns(posterior)
    restored = np.zeros(posterior.shape[1], bool)
    while (lost := (np.bincount(labels, minlength=len(restored)) == 0) & ~restored).any():
        restored |= lost
        labels = np.where(restored[start], start, labels)
        keep_on_top(posterior, labels)
