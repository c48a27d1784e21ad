"""The counts of small patches of tissue: one pass gives all that a comparison needs of the matrix.

A patch lies in one sample and one fitted domain, so the patches add up to the domains exactly, and
borders can be moved without reading the matrix again.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._graph import Graph
from .._graph.groups import catchments, contracted
from .._types import Array
from .bulk import Bulk
from .samples import Samples

# As many patches as the most generous of these allows, but no more than there are spots.
_PATCHES, _PER_SAMPLE, _ENTRIES = 4096, 64, 2**23


def patch_numbers(samples: Samples, domains: Array, graph: Graph | None, n_genes: int) -> Array:
    """Each spot's patch, or −1. Without a `graph`, a patch is all of a domain in a sample."""
    kept = samples.of_spot >= 0
    cells = np.where(kept, samples.of_spot.astype(np.int64) * (domains.max() + 1) + domains, -1)
    if graph is not None:
        wanted = max(_PATCHES, _PER_SAMPLE * len(samples), _ENTRIES // max(n_genes, 256))
        size = kept.sum() / wanted
        places = np.arange(len(cells)) if size <= 1 else catchments(graph, size)
        cells = np.where(kept, cells * len(cells) + places, -1)
    numbers = np.full(len(cells), -1)
    numbers[kept] = np.unique(cells[kept], return_inverse=True)[1]
    return numbers


@dataclass(frozen=True)
class Patches:
    counts: sparse.csr_array  # patches × genes
    of_spot: Array
    n_spots: Array
    samples: Array
    domains: Array  # as fitted

    @classmethod
    def of(
        cls, counts: sparse.csr_array, numbers: Array, samples: Samples, domains: Array
    ) -> "Patches":
        kept = numbers >= 0
        member = np.empty(counts.shape[0], np.intp)
        member[numbers[kept]] = np.flatnonzero(kept)
        sizes = np.bincount(numbers[kept])
        return cls(counts, numbers, sizes, samples.of_spot[member].astype(np.intp), domains[member])

    def graph(self, of_spots: Graph) -> Graph:
        kept = self.of_spot >= 0
        return contracted(of_spots if kept.all() else of_spots.among(kept), self.of_spot[kept])

    def bulk(self, labels: Array, n_domains: int, conditions: Array) -> Bulk:
        cells, shape = self.samples * n_domains + labels, (len(conditions), n_domains)
        members = sparse.csr_array(
            (np.ones(len(cells)), (cells, np.arange(len(cells)))), (np.prod(shape), len(cells))
        )
        counts = (members @ self.counts).toarray().reshape(*shape, -1)
        # A gene that any of a sample's spots lack is not measured in that sample.
        counts += 0 * counts.sum(axis=1, keepdims=True)
        return Bulk(counts, (members @ self.n_spots).reshape(shape).astype(int), conditions)
