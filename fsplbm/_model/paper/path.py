"""Step II: following the fusions as γ grows."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..._types import Array
from ..partitions import compact
from ..result import Tree
from .admm import Fusion
from .vem import BlockStatistics

# Fusions closer together than this factor in γ count as simultaneous.
_RESOLUTION = 1.03


@dataclass(frozen=True)
class Stop:
    """Which Step I clusters are fused at one γ."""

    gamma: float
    groups: tuple[Array, Array]

    @property
    def shape(self) -> tuple[int, int]:
        return int(self.groups[0].max()) + 1, int(self.groups[1].max()) + 1


def stop_at(fusion: Fusion, gamma: float) -> Stop:
    rows, columns = (
        connected_components(fused, directed=False)[1] for fused in fusion.solve(gamma)
    )
    return Stop(gamma, (rows, columns))


def follow_path(statistics: BlockStatistics) -> list[Stop]:
    """Every distinct pattern of fusions, by rising γ.

    The path can fall from many clusters to one within a decade, so no fixed grid will do: it is
    bracketed, then bisected wherever more than one fusion was skipped.
    """
    fusion = Fusion(statistics)
    n_rows, n_columns = statistics.counts.shape
    stops = [Stop(0.0, (np.arange(n_rows), np.arange(n_columns)))]

    def advance(gamma: float) -> None:
        stop = stop_at(fusion, gamma)
        last = stops[-1]
        if sum(last.shape) - sum(stop.shape) > 1 and gamma > _RESOLUTION * last.gamma > 0:
            advance(np.sqrt(gamma * last.gamma))
            advance(gamma)
        else:
            stops.append(stop)

    # The theory puts useful values above 1 / (n d).
    gamma = 1e-3 / (statistics.counts.sum() * n_rows * n_columns)
    while stops[-1].shape != (1, 1) and gamma < 1e12:
        advance(gamma)
        gamma *= 3
    first_with_shape: dict[tuple[int, int], Stop] = {}
    for stop in stops:
        first_with_shape.setdefault(stop.shape, stop)
    return list(first_with_shape.values())


def as_tree(stops: list[Stop], axis: int, labels: Array, centres: Array) -> Tree:
    """The path of one axis as single merges; of simultaneous ones, the closest goes first."""
    count = len(centres)
    firsts, seconds = np.triu_indices(count, 1)
    fused_at = np.full(len(firsts), stops[-1].gamma)
    for stop in reversed(stops):
        fused_at[stop.groups[axis][firsts] == stop.groups[axis][seconds]] = stop.gamma
    distances = np.linalg.norm(centres[firsts] - centres[seconds], axis=1)
    root = np.arange(count)
    levels, merges = [labels], []
    for pair in np.lexsort((distances, fused_at)):
        kept, absorbed = sorted((root[firsts[pair]], root[seconds[pair]]))
        if kept != absorbed:
            root[root == absorbed] = kept
            merges.append((kept, absorbed, fused_at[pair]))
            levels.append(compact(root)[labels])
    return Tree(np.array(levels[::-1], np.int8).T, np.array(merges).reshape(-1, 3))
