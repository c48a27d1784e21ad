"""Bins of neighbouring spots, as large as the tissue's structures allow and no larger."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import eigh

from ..._graph import Graph
from ..._graph.groups import contracted, grown
from ..._matrix import Matrix, Moments, open_source, variances_of
from ..._types import Array
from ..inputs import Inputs, Space
from ..partitions import group_means, labels_using_all
from . import tuning
from .embedding import Embedding, root_mean_square

# Summed counts are dense, so they are bounded in number and keep only the most abundant genes.
_MOST_SUMS, _MOST_ENTRIES, _FEWEST_GENES = 25_000, 12_000_000, 1000
_SPOTS_FOR_SIGNAL = 20_000
_FRAGMENT = 0.5  # of the wanted size; `grown` leaves a smaller group only where it is cut off


@dataclass(frozen=True)
class Bins:
    embedding: Embedding  # a row for each bin
    of_spots: Array

    @classmethod
    def of(cls, spots: Embedding, classes: Array, size: float) -> "Bins":
        """Bins of about `size` spots, none of which spans two `classes`."""
        groups = grown(spots.graph, size, classes)
        if groups.max() + 1 == len(groups):
            return cls(spots, np.arange(len(groups), dtype=np.int32))
        means = group_means(spots.values, groups)
        # A fragment of tissue has a far noisier mean than a whole bin, and would outweigh many.
        means *= np.minimum(np.bincount(groups) / (_FRAGMENT * size), 1)[:, None]
        means /= root_mean_square(means)
        graph, size = contracted(spots.graph, groups), spots.bin_size * len(groups) / len(means)
        return cls(replace(spots, values=means, graph=graph, bin_size=size), groups)

    @property
    def count(self) -> int:
        return len(self.embedding.values)

    def shared(self, labels: Array) -> Array:
        """Each bin's label, for labels that its spots share."""
        out = np.zeros(self.count, labels.dtype)
        out[self.of_spots] = labels
        return out

    def tallies(self, labels: Array) -> Array:
        """Bins × labels: how many spots have each. Those with −1 are not counted."""
        width = int(labels.max()) + 2
        cells = self.of_spots * np.int64(width) + labels + 1
        return np.bincount(cells, minlength=self.count * width).reshape(-1, width)[:, 1:]

    def commonest(self, labels: Array) -> Array:
        """Each bin's commonest label, such that every label has a bin."""
        return labels_using_all(self.tallies(labels).astype(np.float32))


def spatial_signal(values: Array, graph: Graph) -> float:
    """The sum of the squared correlations between neighbours, over uncorrelated directions."""
    rows = slice(None, None, len(values) // _SPOTS_FOR_SIGNAL + 1)
    edges, centre = graph.adjacency[rows], values[rows].mean(axis=0)
    own = (values[rows] - centre).astype(np.float64)
    cross = own.T @ (edges @ values - np.outer(graph.degrees[rows], centre)) / max(edges.nnz, 1)
    covariance = own.T @ own / len(own) + 1e-6 * np.eye(len(centre))
    correlations = eigh((cross + cross.T) / 2, covariance, eigvals_only=True)
    return float((np.maximum(correlations, 0) ** 2).sum()) + 1e-12


def bin_size(spots: Embedding, classes: Array) -> float:
    """The number of spots a bin at which larger bins stop resembling their neighbours much more.

    Averaging removes noise until a bin is as wide as the structures, and then removes those.
    """
    largest = len(spots.values) / tuning.FEWEST_BINS
    if largest <= 1 or not spots.spatial:
        return 1.0
    wanted, gains = np.log(tuning.BIN_GAIN), [np.inf]
    level, signal = spots, spatial_signal(spots.values, spots.graph)
    while gains[-1] > wanted and 4.0 ** (len(gains) - 2) < largest:
        coarser = Bins.of(level, classes, 4)
        level, classes, before = coarser.embedding, coarser.shared(classes), signal
        signal = spatial_signal(level.values, level.graph)
        gains.append(np.log(signal / before))
    steps = np.interp(wanted, gains[:-3:-1], [len(gains) - 2, len(gains) - 3])
    return float(np.clip(4**steps, 1, largest))


def summed(inputs: Inputs) -> tuple[Inputs, Array] | None:
    """Sums of neighbouring spots to estimate the components on, and each spot's sum.

    There are as many as let a typical molecule meet another of its gene. None if that is all.
    """
    space, counted = inputs.space, inputs.depths is not None
    abundance = inputs.gene_totals.sum(axis=0) if counted else inputs.moments.deviations
    totals = np.sort(abundance)
    supported = totals[np.searchsorted(np.cumsum(totals), totals.sum() / 2)] if counted else np.inf
    size = space.graph.n_spots / np.clip(supported, tuning.FEWEST_BINS, _MOST_SUMS)
    groups = grown(space.graph, size, space.technical_groups)
    if (count := groups.max() + 1) == len(groups) or count > 2 * _MOST_SUMS:
        return None
    genes = np.asarray(inputs.measured.all(axis=0))
    genes[np.argsort(-abundance * genes)[max(_MOST_ENTRIES // count, _FEWEST_GENES) :]] = False
    sums = inputs.matrix.sums(groups, genes)
    sizes = np.bincount(groups)
    whole = sizes >= _FRAGMENT * size
    sums *= (whole if counted else 1 / sizes)[:, None]
    members = np.zeros(count, np.intp)
    members[groups] = np.arange(len(groups))
    sections = space.sections[members]
    batches = None if space.batches is None else space.batches[members]
    matrix = Matrix(open_source(sums, inputs.workers.uncounted()))
    summary = matrix.summarise(sections)
    totals = summary.gene_totals.sum(axis=0)
    variances = variances_of(summary.gene_squares.sum(axis=0), totals**2 / count, count)
    coarse = replace(
        inputs,
        matrix=matrix,
        moments=Moments(totals[None] / count, np.sqrt(np.maximum(variances, 1e-20))),
        n_detected=summary.n_nonzero,
        space=Space(contracted(space.graph, groups), sections, batches, space.layout),
        depths=np.bincount(groups, inputs.depths) * whole if counted else None,
        gene_totals=summary.gene_totals,
        measured=inputs.measured[:, genes],
        known=None,
    )
    return coarse, groups
