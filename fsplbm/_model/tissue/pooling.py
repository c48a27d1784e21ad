"""How many rounds of averaging over neighbours bring the components nearest to their signal."""

import numpy as np

from ..._graph import Graph
from ..._graph.groups import grown
from ..._types import Array
from . import tuning

# Many spots are steady with little pooling, and hold small structures that more would fade.
_DEEPEST, _DEEPEST_FOR_MANY = 12, 2
_SPOTS, _PATCHES, _PROBES = 30_000, 20, 4


def pooling_depth(graph: Graph, values: Array, slack: float) -> int:
    """The most rounds at which Mallows' Cp, the estimated error, is still near its least."""
    # A common seed would tie the probes to simulated positions that were drawn from it.
    rng = np.random.default_rng(list(b"pooling"))
    deepest = np.clip(_DEEPEST * tuning.FEWEST_BINS / len(values), _DEEPEST_FOR_MANY, _DEEPEST)
    if len(values) > _SPOTS:
        patches = grown(graph, _SPOTS / _PATCHES, np.zeros(len(values), np.intp))
        ranks = rng.permutation(patches.max() + 1)[patches]
        spots = np.flatnonzero(ranks <= np.quantile(ranks, _SPOTS / len(values)))
        graph, values = graph.among(spots), values[spots]
    values = (values - values.mean(axis=0)) / (values.std(axis=0) + 1e-20)
    noise = _nugget(graph, values)
    # Random signs estimate the weight that a spot keeps in its own average.
    signs = rng.choice(np.array([-1, 1], np.float32), (len(values), _PROBES))
    pooled, errors = np.hstack([values, signs]), [noise]
    slack *= min(1 - noise, 3 * noise)  # clean values need no steadying
    while len(errors) <= deepest:
        pooled = graph.pool(pooled, 1)
        own_weight = np.mean(pooled[:, -_PROBES:] * signs)
        misfits = np.mean((pooled[:, :-_PROBES] - values) ** 2, axis=1)
        error = misfits.mean() + noise * (2 * own_weight - 1)
        # The first round costs the finest structures, so it must gain a standard error.
        allowed = slack if len(errors) > 1 else -misfits.std() / np.sqrt(len(misfits))
        if error > min(errors) + allowed:
            break
        errors.append(error)
    return len(errors) - 1


def _nugget(graph: Graph, values: Array) -> float:
    """The share of the variance that is noise: the variogram, extended back to distance 0."""
    next_door = graph.adjacency
    beyond = (next_door @ next_door + next_door).sign() - next_door
    beyond.setdiag(0)
    near, far = (
        np.einsum("ij,ij->j", values, edges @ values) / max(edges.sum(), 1)
        for edges in (next_door, beyond)
    )
    return float(np.clip(1 - (2 * near - far), 0, 1).mean())
