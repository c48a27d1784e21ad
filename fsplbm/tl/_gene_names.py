"""Matching the names in gene sets with those of the data."""

import numpy as np
from anndata import AnnData
from scipy import sparse

from .._adata import gather
from .._messages import examples, warn
from .._types import Array

# Less than this share of the shorter list of names in the longer one needs explaining.
_FEW_MATCHES = 0.2


def matched(
    adata: AnnData, sets: dict[str, set[str]], gene_symbols: str | None, *, expect_many: bool = True
) -> tuple[Array, dict[str, set[str]]]:
    """The data's names of its genes, and the sets spelt as those.

    Without `gene_symbols`, a column of `var` is taken if it matches far better than `var_names`.
    """
    theirs = set().union(*sets.values())
    folded = {name.upper() for name in theirs}

    def n_matches(names: Array) -> int:
        return len(folded.intersection(str(name).upper() for name in names))

    names = gather.gene_names(adata, gene_symbols)
    found = {
        column: n_matches(np.asarray(adata.var[column]))
        for column in adata.var.columns
        if getattr(adata.var[column].dtype, "kind", "O") in "OUT"
    }
    best = max(found, key=found.__getitem__, default=None)
    better = best if best is not None and found[best] > 2 * n_matches(names) else None
    if better is not None and gene_symbols is None:
        warn(
            f"The gene sets name genes as `var[{better!r}]` does, so that column was used. Pass "
            f"`gene_symbols={better!r}` to silence this notice."
        )
        names, better = gather.gene_names(adata, better), None

    ours = set(names)
    by_capitals = {name.upper(): name for name in names[::-1]}
    # An exact match comes first, since case alone tells some fly genes apart.
    respelt = {
        name: by_capitals[name.upper()] for name in theirs - ours if name.upper() in by_capitals
    }
    n_matched = len(ours & theirs) + len(respelt)
    if len(respelt) > n_matched / 10:
        example = min(respelt)
        warn(
            f"{len(respelt)} genes of the sets were matched without regard to letter case, such as "
            f"{example!r} with {respelt[example]!r}. Between species, that finds most orthologues "
            "but not all."
        )
    if n_matched < _FEW_MATCHES * min(len(ours), len(theirs)) and (expect_many or not n_matched):
        _explain(ours, theirs, n_matched, better)
    return names, {
        term: {respelt.get(gene, gene) for gene in genes} for term, genes in sets.items()
    }


def _explain(ours: set[str], theirs: set[str], n_matched: int, better: str | None) -> None:
    """Say why few names match, and stop if none does."""
    if sum(name.startswith("ENS") for name in ours) > len(ours) / 2:
        cause = "the data's names are Ensembl ids"
    elif sum(name.startswith("ENS") or name.isdigit() for name in theirs) > len(theirs) / 2:
        cause = "the sets' names are Ensembl or Entrez ids"
    else:
        cause = f"the data has {examples(sorted(ours), 3)}, the sets {examples(sorted(theirs), 3)}"
    remedy = (
        f"Pass `gene_symbols={better!r}`."
        if better
        else "Put matching names in a column of `var` and pass it as `gene_symbols`."
    )
    message = f"Only {n_matched} of {len(ours)} genes are in the gene sets: {cause}. {remedy}"
    if not n_matched:
        raise ValueError(message)
    warn(message)


class Universe:
    """Distinct gene names. Genes of the data that share a name count as one."""

    def __init__(self, names: Array, chosen: set[str]) -> None:
        self.names = np.array(sorted(chosen), object)
        self._position = {name: place for place, name in enumerate(self.names)}
        self._places = np.array([self._position.get(name, -1) for name in names], np.intp)

    def largest(self, values: Array, blank: float = 0.0) -> Array:
        """Each name's largest value, from one value for each gene of the data."""
        out = np.full(len(self.names) + 1, blank)
        np.fmax.at(out, self._places, values)
        return out[:-1]

    def matrix(self, sets: dict[str, set[str]]) -> sparse.csr_array:
        """Sets × names."""
        rows = [[self._position[g] for g in own if g in self._position] for own in sets.values()]
        starts = np.cumsum([0, *map(len, rows)])
        columns = np.array([place for row in rows for place in sorted(row)], np.intp)
        shape = len(sets), len(self.names)
        return sparse.csr_array((np.ones(len(columns), int), columns, starts), shape)

    def listed(self, sets: sparse.csr_array, weights: Array) -> list[list[str]]:
        """Each set's genes that have a weight, from the heaviest down."""
        order = np.argsort(-weights, kind="stable")[: np.count_nonzero(weights > 0)]
        shared = sets[:, order].sorted_indices()
        names = self.names[order][shared.indices].tolist()
        return [names[a:b] for a, b in zip(shared.indptr[:-1], shared.indptr[1:], strict=True)]
