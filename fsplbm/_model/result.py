"""The one immutable result of a fit, of either flavor."""

from dataclasses import astuple, dataclass, replace

import numpy as np

from .._types import Array

NO_MODULE = -1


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
    """Per gene. `loadings` and `weights` are 0 outside a module, `deviations` if left out."""

    modules: Array
    weights: Array
    loadings: Array
    means: Array
    deviations: Array

    @property
    def analysed(self) -> Array:
        return self.deviations > 0

    def take(self, positions: Array) -> "Genes":
        """The genes at `positions`; −1 gives a gene that was not analysed."""
        modules, *others = astuple(self)
        return Genes(
            np.append(modules, NO_MODULE)[positions],
            *(np.append(values, 0.0)[positions] for values in others),
        )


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
    strays: float = 0.0

    @property
    def domains(self) -> Array:
        return self.posterior.argmax(axis=1)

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
        rows = np.arange(self.n_domains) if keep[0] else _by_size(domains)
        posterior = self.posterior[:, rows].astype(np.float32)
        posterior /= posterior.sum(axis=1, keepdims=True)
        # Rounding and reordering must not hand a near tie to another domain.
        moved = np.flatnonzero(rows[posterior.argmax(axis=1)] != domains)
        own = (rows == domains[moved, None]).argmax(axis=1)
        posterior[moved, own] = np.nextafter(posterior[moved].max(axis=1), np.float32(1))
        modules = self.genes.modules
        columns = np.arange(self.n_modules) if keep[1] else _by_size(modules[modules != NO_MODULE])
        renumbering = np.full(self.n_modules + 1, NO_MODULE)
        renumbering[columns] = np.arange(len(columns))
        grid = np.ix_(rows, columns)
        blocks = self.blocks
        return replace(
            self,
            posterior=posterior,
            scores=self.scores[:, columns].astype(np.float32),
            genes=replace(self.genes, modules=renumbering[modules]),
            blocks=Blocks(blocks.means[grid], blocks.errors[grid], blocks.variances[grid]),
        )


def _by_size(labels: Array) -> Array:
    present, first, sizes = np.unique(labels, return_index=True, return_counts=True)
    return present[np.lexsort((first, -sizes))]
