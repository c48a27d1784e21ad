"""Summing a stream of molecules into a sparse matrix, in little more memory than the sum."""

import numpy as np
from scipy import sparse

from ..._jit import kernel
from ..._types import Array

_FEWEST_WAITING = 2_000_000


class Tally:
    """Spots are known by any 64-bit key, and genes by their number."""

    def __init__(self) -> None:
        self._keys = np.empty(1024, np.int64)  # by spot number
        self._slots = np.full(2 * len(self._keys), -1, np.int32)  # a hash table of those numbers
        self.n_spots = self._n_waiting = 0
        self._waiting: list[tuple[Array, Array, Array]] = []
        # The sums so far, gene by gene.
        self._starts = np.zeros(1, np.int64)
        self._spots, self._counts = np.empty(0, np.int32), np.empty(0, np.float32)

    @property
    def keys(self) -> Array:
        return self._keys[: self.n_spots]

    def add(self, keys: Array, genes: Array, counts: Array) -> Array:
        """Returns the spot's number for each key."""
        spots, done = np.empty(len(keys), np.int32), 0
        while done < len(keys):
            if self.n_spots == len(self._keys):
                self._grow()
            done, self.n_spots = _number(keys, spots, done, self._slots, self._keys, self.n_spots)
        self._waiting.append(
            (spots, genes.astype(np.int32, copy=False), counts.astype(np.float32, copy=False))
        )
        self._n_waiting += len(keys)
        if self._n_waiting > max(_FEWEST_WAITING, len(self._spots) // 2):
            self._sum()
        return spots

    def _grow(self) -> None:
        known = self._keys
        self._keys = np.empty(2 * len(known), np.int64)
        self._slots = np.full(2 * len(self._keys), -1, np.int32)
        _number(known, np.empty(len(known), np.int32), 0, self._slots, self._keys, 0)

    def _sum(self, n_genes: int = 0) -> None:
        earlier = np.diff(self._starts)
        tops = [int(genes.max(initial=0)) + 1 for _, genes, _ in self._waiting]
        sizes = np.zeros(max(n_genes, len(earlier), *tops), np.int64)
        sizes[: len(earlier)] = earlier
        for _, genes, _ in self._waiting:
            _count(genes, sizes)
        starts = np.append(0, np.cumsum(sizes))
        spots, counts = np.empty(starts[-1], np.int32), np.empty(starts[-1], np.float32)
        ends = starts[:-1].copy()
        _move(self._starts, self._spots, self._counts, ends, spots, counts)
        self._spots, self._counts = spots, counts
        while self._waiting:
            _deal(*self._waiting.pop(), ends, spots, counts)
        n_entries = _sum_repeats(starts, spots, counts, np.full(self.n_spots, -1, np.int64))
        for array in (spots, counts):
            array.resize(n_entries, refcheck=False)
        self._starts, self._n_waiting = starts, 0

    def matrix(self, spot_order: Array, gene_order: Array) -> sparse.csr_matrix:
        """Of these spots and genes, in this order. It uses the tally up."""
        self._sum(len(gene_order))
        rows = np.full(self.n_spots, -1, np.int32)
        rows[spot_order] = np.arange(len(spot_order))
        sizes = np.zeros(self.n_spots, np.int64)
        _count(self._spots, sizes)
        starts = np.append(0, np.cumsum(sizes[spot_order]))
        genes, counts = np.empty(starts[-1], np.int32), np.empty(starts[-1], np.float32)
        ends = starts[:-1].copy()
        _transpose(self._starts, self._spots, self._counts, gene_order, rows, ends, genes, counts)
        del self._spots, self._counts
        return sparse.csr_matrix((counts, genes, starts), (len(spot_order), len(gene_order)))


@kernel
def _number(
    keys: Array, spots: Array, start: int, slots: Array, known: Array, n_known: int
) -> tuple[int, int]:
    """Stops early if `known` is full."""
    mask = len(slots) - 1
    for i in range(start, len(keys)):
        mixed = np.uint64(keys[i]) * np.uint64(0x9E3779B97F4A7C15)
        slot = np.int64(mixed >> np.uint64(33)) & mask
        while slots[slot] >= 0 and known[slots[slot]] != keys[i]:
            slot = (slot + 1) & mask
        if slots[slot] < 0:
            if n_known == len(known):
                return i, n_known
            slots[slot], known[n_known] = n_known, keys[i]
            n_known += 1
        spots[i] = slots[slot]
    return len(keys), n_known


@kernel
def _count(numbers: Array, sizes: Array) -> None:
    for number in numbers:
        sizes[number] += 1


@kernel
def _move(
    starts: Array, spots: Array, counts: Array, ends: Array, to_spots: Array, to_counts: Array
) -> None:
    for gene in range(len(starts) - 1):
        shift = ends[gene] - starts[gene]
        for i in range(starts[gene], starts[gene + 1]):
            to_spots[i + shift], to_counts[i + shift] = spots[i], counts[i]
        ends[gene] = starts[gene + 1] + shift


@kernel
def _deal(
    spots: Array, genes: Array, counts: Array, ends: Array, to_spots: Array, to_counts: Array
) -> None:
    for i in range(len(spots)):
        end = ends[genes[i]]
        to_spots[end], to_counts[end] = spots[i], counts[i]
        ends[genes[i]] = end + 1


@kernel
def _sum_repeats(starts: Array, spots: Array, counts: Array, latest: Array) -> int:
    """In place, and without sorting: `latest` is where each spot was last written."""
    end = 0
    for gene in range(len(starts) - 1):
        first, last = starts[gene], starts[gene + 1]
        starts[gene] = start = end
        for i in range(first, last):
            if latest[spots[i]] >= start:
                counts[latest[spots[i]]] += counts[i]
            elif counts[i] != 0:
                latest[spots[i]] = end
                spots[end], counts[end] = spots[i], counts[i]
                end += 1
    starts[-1] = end
    return end


@kernel
def _transpose(
    starts: Array,
    spots: Array,
    counts: Array,
    gene_order: Array,
    rows: Array,
    ends: Array,
    to_genes: Array,
    to_counts: Array,
) -> None:
    for column in range(len(gene_order)):
        gene = gene_order[column]
        for i in range(starts[gene], starts[gene + 1]):
            row = rows[spots[i]]
            if row >= 0:
                to_genes[ends[row]], to_counts[ends[row]] = column, counts[i]
                ends[row] += 1
