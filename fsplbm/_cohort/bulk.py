"""Counts summed for each sample and domain, and the sums that the tests see."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._types import Array
from .samples import FEWEST_SPOTS
from .sizes import size_factors


@dataclass(frozen=True)
class Region:
    """A domain, or several together, in the samples that have enough of it."""

    present: Array  # the mask of those samples
    counts: Array  # those samples × genes; NaN where a gene was not measured
    bursts: Array  # each gene's variance from the sampling of spots, over Poisson's
    conditions: Array
    expected: Array | None = None  # see `reference_weights`

    @cached_property
    def sizes(self) -> Array:
        return size_factors(self.counts, self.conditions, self.expected)

    @cached_property
    def means(self) -> Array:
        """Each gene's count in a sample of size 1."""
        measured = self.sizes @ np.isfinite(self.counts)
        return np.nansum(self.counts, axis=0) / np.maximum(measured, 1e-30)


@dataclass(frozen=True)
class Bulk:
    counts: Array  # samples × domains × genes
    clumping: Array  # domains × genes: the variance between spots beyond Poisson's, summed
    n_spots: Array  # samples × domains
    conditions: Array

    @cached_property
    def _totals(self) -> Array:
        """Of the genes that all samples measured."""
        return self.counts.sum(axis=2, where=np.isfinite(self.counts.sum(axis=(0, 1))))

    @cached_property
    def _depths(self) -> Array:
        """Each sample's molecules per spot against the others', in its median domain."""
        usual = self._totals.sum(axis=0) / np.maximum(self.n_spots.sum(axis=0), 1) * self.n_spots
        ratios = np.ma.masked_where(self._totals == 0, self._totals / np.maximum(usual, 1e-30))
        return np.ma.median(ratios, axis=1).filled(1)

    def region(self, domains: list[int] | slice) -> Region:
        n_spots = self.n_spots[:, domains].sum(axis=1)
        present = (n_spots >= FEWEST_SPOTS) & (self._totals[:, domains].sum(axis=1) > 0)
        counts = self.counts[:, domains].sum(axis=1)
        excess = self.clumping[domains].sum(axis=0) / np.maximum(np.nansum(counts, axis=0), 1)
        # With most of the tissue in it, nothing else tells a sample's depth.
        is_part = self.n_spots.shape[1] > 2 * self.n_spots[:, domains].shape[1]
        expected = (n_spots * self._depths)[present] if is_part else None
        return Region(
            present, counts[present], 1 + excess.clip(0), self.conditions[present], expected
        )

    @cached_property
    def domains(self) -> list[Region]:
        return [self.region([domain]) for domain in range(self.n_spots.shape[1])]

    @cached_property
    def tissue(self) -> Region:
        return self.region(slice(None))
