"""The counts of small patches of tissue: one pass gives all that a comparison needs of the matrix.

A patch lies in one sample and one fitted domain, so the patches add up to the domains exactly, and
borders can be moved without reading the matrix again.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from .._graph import Graph
from .._graph.groups import contracted, grown
from .._matrix.grouped import Sums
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
        places = grown(graph, kept.sum() / wanted, cells)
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
    clumping: Array  # fitted domains × genes: the variance between spots beyond Poisson's, summed

    @classmethod
    def of(cls, sums: Sums, numbers: Array, samples: Samples, domains: Array) -> "Patches":
        """The strata of `sums` are the `domains`."""
        kept = numbers >= 0
        member = np.empty(sums.counts.shape[0], np.intp)
        member[numbers[kept]] = np.flatnonzero(kept)
        owners, labels = samples.of_spot[member].astype(np.intp), domains[member]
        members = _members(owners, labels, len(samples), len(sums.squares))
        counts = np.nan_to_num((members @ sums.counts).toarray(), copy=False)
        first, second = (members @ np.bincount(numbers + 1, sums.totals**n)[1:] for n in (1, 2))
        # Two molecules of a gene lie in one spot by chance as often as any two molecules do.
        chance = (second - first) / np.maximum(first * (first - 1), 1)
        due = counts * (1 + (counts - 1) * chance[:, None])
        clumping = sums.squares - due.reshape(len(samples), *sums.squares.shape).sum(axis=0)
        return cls(sums.counts, numbers, np.bincount(numbers[kept]), owners, labels, clumping)

    def select(self, genes: Array) -> "Patches":
        if genes.all():
            return self
        return replace(self, counts=self.counts[:, genes], clumping=self.clumping[:, genes])

    def graph(self, of_spots: Graph) -> Graph:
        kept = self.of_spot >= 0
        return contracted(of_spots if kept.all() else of_spots.among(kept), self.of_spot[kept])

    def bulk(self, labels: Array, n_domains: int, conditions: Array) -> Bulk:
        shape = len(conditions), n_domains
        members = _members(self.samples, labels, *shape)
        counts = (members @ self.counts).toarray().reshape(*shape, -1)
        # A gene that any of a sample's spots lack is not measured in that sample.
        counts += 0 * counts.sum(axis=1, keepdims=True)
        moves = np.zeros((n_domains, len(self.clumping)))
        np.add.at(moves, (labels, self.domains), self.n_spots)
        clumping = moves / np.maximum(moves.sum(axis=0), 1) @ self.clumping
        n_spots = (members @ self.n_spots).reshape(shape).astype(int)
        return Bulk(counts, clumping, n_spots, conditions)


def _members(samples: Array, labels: Array, n_samples: int, n_labels: int) -> sparse.csr_array:
    """A row for each sample and label, with a 1 for each of its patches."""
    places = (samples * n_labels + labels).astype(np.int32), np.arange(len(labels), dtype=np.int32)
    return sparse.csr_array((np.ones(len(labels)), places), (n_samples * n_labels, len(labels)))
