"""Step I: variational EM for the Gaussian latent block model."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._matrix import Matrix, Moments
from ..._types import Array
from ..partitions import entropy, labels_using_all, log_shares, one_hot
from ..potts import softmax


class Data:
    """The matrix at the spots in `present`, centred to keep sums of squares accurate.

    Empty spots are left out: with no variance at all, they would take a domain for themselves.
    """

    def __init__(
        self, matrix: Matrix, moments: Moments, present: Array | None = None, floor: float = 1e-4
    ) -> None:
        self.matrix, self.moments = matrix, moments
        self.present = None if present is None or present.all() else present
        self.n_spots = matrix.n_spots if present is None else int(present.sum())
        self.n_genes = matrix.n_genes
        self.centre = float(moments.means.mean())
        self.floor = floor * float((moments.deviations**2).mean())

    def dot(self, columns: Array, *, squares: bool = False) -> Array:
        product = self.matrix.dot(columns, squares=squares)
        return product if self.present is None else product[..., self.present, :]

    def tdot(self, rows: Array, *, squares: bool = False) -> Array:
        return self.matrix.tdot(self.with_absent(rows), squares=squares)

    def with_absent(self, per_spot: Array) -> Array:
        """Rows for all spots, of zeros for those left out."""
        if self.present is None:
            return per_spot
        whole = np.zeros((len(self.present), per_spot.shape[1]), per_spot.dtype)
        whole[self.present] = per_spot
        return whole

    def spot_sums(self, columns: Array) -> Array:
        """Sums of values and of squares: 2 × spots × modules."""
        return self._centred(self.dot(columns, squares=True), columns)

    def gene_sums(self, rows: Array) -> Array:
        """Sums of values and of squares: 2 × genes × domains."""
        return self._centred(self.tdot(rows, squares=True), rows)

    def _centred(self, sums: Array, memberships: Array) -> Array:
        sizes = column_sums(memberships)
        sums[0] -= self.centre * sizes
        sums[1] -= 2 * self.centre * sums[0] + self.centre**2 * sizes
        return sums


def column_sums(memberships: Array) -> Array:
    return np.ones(len(memberships)) @ memberships  # far faster than sum(axis=0) when thin


@dataclass(frozen=True)
class BlockStatistics:
    """All that fusion and the ICL need to know about the data."""

    row_sizes: Array
    column_sizes: Array
    sums: Array  # 2 × domains × modules
    floor: float

    @cached_property
    def counts(self) -> Array:
        return np.maximum(np.outer(self.row_sizes, self.column_sizes), 1e-12)

    @cached_property
    def means(self) -> Array:
        return self.sums[0] / self.counts

    @cached_property
    def scatter(self) -> Array:
        return np.maximum(self.sums[1] / self.counts - self.means**2, 0.0)

    @cached_property
    def variances(self) -> Array:
        return np.maximum(self.scatter, self.floor)

    @property
    def T(self) -> "BlockStatistics":
        sums = self.sums.transpose(0, 2, 1)
        return BlockStatistics(self.column_sizes, self.row_sizes, sums, self.floor)

    def grouped(self, row_groups: Array, column_groups: Array) -> "BlockStatistics":
        rows = one_hot(row_groups, row_groups.max() + 1)
        columns = one_hot(column_groups, column_groups.max() + 1)
        sums = rows.T @ self.sums @ columns
        return BlockStatistics(self.row_sizes @ rows, self.column_sizes @ columns, sums, self.floor)

    def data_term(self) -> float:
        per_entry = np.log(2 * np.pi * self.variances) + self.scatter / self.variances
        return -float((self.counts * per_entry).sum()) / 2

    def icl(self) -> float:
        """The paper's criterion. The memberships behind the statistics must be hard."""
        n_spots, n_genes = self.row_sizes.sum(), self.column_sizes.sum()
        n_domains, n_modules = self.counts.shape
        return (
            self.data_term()
            + label_term(self.row_sizes)
            + label_term(self.column_sizes)
            - (n_domains - 1) / 2 * np.log(n_spots)
            - (n_modules - 1) / 2 * np.log(n_genes)
            - n_domains * n_modules * np.log(n_spots * n_genes)
        )


def label_term(sizes: Array) -> float:
    return float(sizes @ log_shares(sizes))


def row_evidence(sums: Array, column_sizes: Array, means: Array, variances: Array) -> Array:
    """ln A: each row's expected log density in each row cluster. Transposed inputs give ln B."""
    constant = (np.log(2 * np.pi * variances) + means**2 / variances) @ column_sizes
    evidence = sums[0] @ (means / variances).T
    evidence -= sums[1] @ (0.5 / variances).T
    evidence -= constant / 2
    return evidence


class Model:
    """Soft row and column clusters, with the sums that go with them."""

    def __init__(self, data: Data, rows: Array, columns: Array) -> None:
        self.data = data
        self.rows, self.columns = rows, columns
        self.spot_sums = data.spot_sums(columns)
        self._gene_sums: Array | None = None
        self._rows_in_gene_sums = rows
        self._refresh()
        self.trace: list[float] = []
        self.converged = False

    @classmethod
    def from_labels(cls, data: Data, domains: Array, modules: Array) -> "Model":
        return cls(data, one_hot(domains, domains.max() + 1), one_hot(modules, modules.max() + 1))

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.shape[1], self.columns.shape[1]

    def labels(self) -> tuple[Array, Array]:
        return labels_using_all(self.rows), labels_using_all(self.columns)

    def _refresh(self) -> None:
        """The M-step: parameters follow from the statistics."""
        sizes = column_sums(self.rows), column_sums(self.columns)
        sums = self.data.matrix.workers.inner(self.rows, self.spot_sums)
        self.statistics = BlockStatistics(*sizes, sums, self.data.floor)

    def spot_evidence(self, spots: slice = slice(None)) -> Array:
        blocks, sums = self.statistics, self.spot_sums[:, spots]
        return row_evidence(sums, blocks.column_sizes, blocks.means, blocks.variances)

    def set_rows(self, rows: Array) -> None:
        self.rows = rows
        self._refresh()

    def update_rows(self) -> None:
        rows, prior = np.empty(self.rows.shape), log_shares(self.statistics.row_sizes)

        def update(spots: slice) -> None:
            softmax(np.add(self.spot_evidence(spots), prior, out=rows[spots]))

        self.data.matrix.workers.over_rows(len(rows), update)
        self.set_rows(rows)

    def gene_sums(self) -> Array:
        """Only spots whose memberships changed since the last call are read again."""
        if self._gene_sums is None:
            self._gene_sums = self.data.gene_sums(self.rows)
        elif (change := self.rows - self._rows_in_gene_sums).any():
            self._gene_sums = self._gene_sums + self.data.gene_sums(change)
        self._rows_in_gene_sums = self.rows
        return self._gene_sums

    def gene_evidence(self) -> Array:
        blocks = self.statistics
        return row_evidence(self.gene_sums(), blocks.row_sizes, blocks.means.T, blocks.variances.T)

    def update_columns(self) -> None:
        columns = self.gene_evidence() + log_shares(self.statistics.column_sizes)
        softmax(columns)
        if not np.array_equal(columns, self.columns):
            self.columns, self.spot_sums = columns, self.data.spot_sums(columns)
            self._refresh()

    def bound_without_row_prior(self) -> float:
        blocks = self.statistics
        uncertainty = entropy(self.rows) + entropy(self.columns)
        return blocks.data_term() + label_term(blocks.column_sizes) + uncertainty

    def elbo(self) -> float:
        return self.bound_without_row_prior() + label_term(self.statistics.row_sizes)

    def record(self, objective: float, tol: float) -> bool:
        """Note the objective. The tolerance is per spot and gene, so units do not affect it."""
        self.trace.append(objective)
        scale = self.data.n_spots + self.data.n_genes
        self.converged = len(self.trace) > 1 and abs(objective - self.trace[-2]) <= tol * scale
        return self.converged

    def run(self, max_iter: int, tol: float) -> "Model":
        for _ in range(max_iter):
            self.update_rows()
            self.update_columns()
            if self.record(self.elbo(), tol):
                break
        return self

    def hardened(self) -> "Model":
        """Each spot and gene wholly in its most probable cluster. No cluster is empty."""
        return Model.from_labels(self.data, *self.labels())
