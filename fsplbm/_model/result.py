"""The one immutable result of a fit, of either flavor."""

from dataclasses import dataclass, replace

import numpy as np

from .._types import Array
from .partitions import best_columns

NO_MODULE = -1
NOVEL = 1.0  # a spot with more novelty is flagged


@dataclass(frozen=True)
class Tree:
    """How the clusters of one axis fuse.

    Column c − 1 of `labels` is the partition into c clusters. Each row of `merges` is
    (kept, absorbed, γ), in the order of fusion, with clusters numbered as in the finest partition.
    """

    labels: Array
    merges: Array

    @property
    def n_levels(self) -> int:
        return self.labels.shape[1]

    def cut(self, count: int) -> Array:
        return self.labels[:, count - 1].astype(np.intp)

    def take(self, positions: Array) -> "Tree":
        """The rows at `positions`; −1 gives a row that is in no cluster."""
        outside = np.full((1, self.n_levels), NO_MODULE, self.labels.dtype)
        return Tree(np.vstack([self.labels, outside])[positions], self.merges)


@dataclass(frozen=True)
class Path:
    """The models that were compared. `candidates` has rows (domains, modules, γ, criterion)."""

    domains: Tree
    modules: Tree
    candidates: Array


@dataclass(frozen=True)
class Genes:
    """Per gene. `loadings` and `weights` are 0 outside a module, `deviations` if left out.

    The tissue flavor adds each gene's false discovery rate, its `coefficients` in the patterns,
    its `profiles`, which are its correlations with the spatial fields that modules are told by,
    and its `evidence`: its z-scores along those fields.
    """

    modules: Array
    weights: Array
    loadings: Array
    means: Array
    deviations: Array
    rates: Array | None = None
    coefficients: Array | None = None
    profiles: Array | None = None
    evidence: Array | None = None
    measured: Array | None = None  # genes × sections, if their panels differ

    @property
    def analysed(self) -> Array:
        return self.deviations > 0

    def take(self, positions: Array) -> "Genes":
        """The genes at `positions`; −1 gives a gene that was not analysed."""

        def taken(name: str, values: Array) -> Array:
            blank = {"modules": NO_MODULE, "rates": np.nan, "measured": True}.get(name, 0)
            return np.concatenate([values, np.full((1, *values.shape[1:]), blank)])[positions]

        present = {name: values for name, values in vars(self).items() if values is not None}
        return Genes(**{name: taken(name, values) for name, values in present.items()})


@dataclass(frozen=True)
class Tissue:
    """What the tissue flavor keeps to refit, split and predict."""

    patterns: Array  # spots × patterns, with the batches' shifts removed
    slope: float  # of the logarithm; NaN for values that were read as format 1 read them
    technical: float  # the share of the batches' shifts that was removed
    n_sums: int  # how many sums of spots the search ran on, or 0
    unshifted_scores: Array | None = None  # None if they are the scores
    corrections: Array | None = None  # the size of each batch's shift
    isotropy: float = 0.0  # the share of the covariance that is a sphere
    borders: Array | None = None  # rows of (domain, domain, edges, sharpness)


@dataclass(frozen=True)
class Blocks:
    """Domains × modules. The variance is of one entry (paper) or one spot's score (tissue)."""

    means: Array
    errors: Array
    variances: Array


@dataclass(frozen=True)
class Result:
    posterior: Array
    scores: Array
    genes: Genes
    blocks: Blocks
    path: Path
    beta: float
    gamma: float
    objective: Array
    converged: bool
    spatial: bool
    pooling: int = 0
    tissue: Tissue | None = None
    novelty: Array | None = None  # of predicted spots; NaN if the reference cannot judge it

    @property
    def domains(self) -> Array:
        return best_columns(self.posterior)

    @property
    def n_domains(self) -> int:
        return self.posterior.shape[1]

    @property
    def n_modules(self) -> int:
        return self.scores.shape[1]

    def take_genes(self, positions: Array) -> "Result":
        path = replace(self.path, modules=self.path.modules.take(positions))
        return replace(self, genes=self.genes.take(positions), path=path)

    def sorted_by_size(self, keep: tuple[bool, bool] = (False, False)) -> "Result":
        """Domains and modules renumbered from the largest down, but for the axes to `keep`."""
        domains = self.domains
        rows = np.arange(self.n_domains) if keep[0] else by_size(domains)
        posterior = self.posterior.take(rows, axis=1).astype(np.float32, copy=False)
        posterior /= (posterior @ np.ones(len(rows), np.float32))[:, None]
        # Rounding and reordering must not hand a near tie to another domain.
        moved = np.flatnonzero(rows[best_columns(posterior)] != domains)
        own = (rows == domains[moved, None]).argmax(axis=1)
        posterior[moved, own] = np.nextafter(posterior[moved].max(axis=1), np.float32(1))
        modules = self.genes.modules
        columns = np.arange(self.n_modules) if keep[1] else by_size(modules[modules != NO_MODULE])
        renumbering = np.full(self.n_modules + 1, NO_MODULE)
        renumbering[columns] = np.arange(len(columns))
        grid = np.ix_(rows, columns)
        blocks, tissue = self.blocks, self.tissue
        if tissue is not None and tissue.unshifted_scores is not None:
            tissue = replace(tissue, unshifted_scores=_columns(tissue.unshifted_scores, columns))
        if tissue is not None and tissue.borders is not None:
            pairs = np.sort(np.argsort(rows)[tissue.borders[:, :2].astype(int)], axis=1)
            borders = np.column_stack([pairs, tissue.borders[:, 2:]])
            tissue = replace(tissue, borders=borders[np.lexsort(pairs.T[::-1])])
        return replace(
            self,
            tissue=tissue,
            posterior=posterior,
            scores=_columns(self.scores, columns),
            genes=replace(self.genes, modules=renumbering[modules]),
            blocks=Blocks(blocks.means[grid], blocks.errors[grid], blocks.variances[grid]),
        )


def _columns(values: Array, order: Array) -> Array:
    in_order = np.array_equal(order, np.arange(values.shape[1]))
    return (values if in_order else values.take(order, axis=1)).astype(np.float32, copy=False)


def by_size(labels: Array) -> Array:
    """The labels that occur, from the commonest down; of equals, the first to occur leads."""
    sizes = np.bincount(labels)
    present = np.flatnonzero(sizes)
    first = [np.argmax(labels == label) for label in present]
    return present[np.lexsort((first, -sizes[present]))]
