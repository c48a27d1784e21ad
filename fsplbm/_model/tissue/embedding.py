"""The components on their graph: all that the search for domains sees."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._graph import Graph
from ..._types import Array


def root_mean_square(values: Array) -> float:
    some = values[:: len(values) // 200_000 + 1].astype(np.float64)
    return float(np.sqrt(np.mean(some**2))) or 1.0


@dataclass(frozen=True)
class Embedding:
    values: Array  # spots × components, of mean square 1
    graph: Graph
    pooling: int
    spatial: bool
    isotropy: float = 0.0  # how far batches distort the domains, so that no covariance holds
    bin_size: float = 1.0  # the mean number of spots that a row stands for

    @cached_property
    def bounded(self) -> Array:
        """Long rows drawn in. Far spots vary most, and would otherwise take most clusters."""
        squares = np.einsum("ij,ij->i", self.values, self.values) / self.values.shape[1]
        return self.values / np.sqrt(1 + squares)[:, None]

    @cached_property
    def pooled(self) -> Array:
        return self.graph.pool(self.bounded, self.pooling)
