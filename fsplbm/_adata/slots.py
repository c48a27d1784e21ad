"""The one module that knows where results are kept in an AnnData. `docs/api.md` lists the slots.

What belongs to a spot or a gene is kept along that axis, so it follows subsetting and reordering.
"""

import zlib
from collections.abc import Mapping, MutableMapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._model.result import NOVEL, Result
from .._types import Array

FORMAT_VERSION = 3


class Slots:
    """The names that one `key_added` gives."""

    def __init__(self, key: str) -> None:
        if not isinstance(key, str) or not key or "/" in key:
            raise ValueError(f"The key must be a non-empty string without '/', not {key!r}.")
        self.key = key = str(key)
        self.domain, self.confidence = f"{key}_domain", f"{key}_confidence"
        self.posterior, self.scores = f"{key}_posterior", f"{key}_scores"
        self.module, self.weight = f"{key}_module", f"{key}_weight"
        self.genes = f"{key}_genes"
        self.domain_path, self.module_path = f"{key}_domain_path", f"{key}_module_path"
        self.graph = f"{key}_connectivities"
        self.rate, self.doubted = f"{key}_fdr", f"{key}_doubted"
        self.patterns, self.profiles = f"{key}_patterns", f"{key}_profiles"
        self.unshifted, self.evidence = f"{key}_unshifted_scores", f"{key}_evidence"
        self.novelty, self.novel = f"{key}_novelty", f"{key}_novel"
        self.stamp = f"{key}_stamp"
        self.compared, self.name = f"{key}_compared", f"{key}_name"
        self.measured = f"{key}_measured"

    def check_writable(self, adata: AnnData, *, copy: bool) -> None:
        """Raise now what writing would raise after the fit."""
        if self.key in adata.uns and not is_result(adata.uns[self.key]):
            raise ValueError(
                f"`adata.uns[{self.key!r}]` holds something else, which would be lost. Choose "
                "another `key_added`."
            )
        if adata.isbacked and adata.is_view and not copy:
            raise ValueError(
                "Results cannot be added to a view of a backed file. Load the view with "
                "`adata.to_memory()`, or fit the whole file and choose genes with `mask_var`."
            )


def is_result(value: Any) -> bool:
    return isinstance(value, Mapping) and "format_version" in value


def _categorical(codes: Array, names: list[str]) -> pd.Categorical:
    categories, renumbering = list(dict.fromkeys(names)), np.full(len(names) + 1, -1)
    renumbering[:-1] = [categories.index(name) for name in names]
    return pd.Categorical.from_codes(renumbering[codes], categories)


def write(
    adata: AnnData,
    key: str,
    result: Result,
    *,
    params: dict[str, Any],
    details: dict[str, Any],
    own_graph: Any,
    names: tuple[list[str] | None, list[str] | None] = (None, None),
    spots: Array | None = None,
    doubted: Array | None = None,
    predicted: bool = False,
) -> None:
    """Replace all that an earlier result left under `key`.

    `own_graph` is the graph that the package built, if it did. A user's graph is only referred to.
    `spots` marks the rows that the result covers, if not all.
    """
    slots = Slots(key)
    domain_names = names[0] or [str(k) for k in range(result.n_domains)]
    module_names = names[1] or [str(m) for m in range(result.n_modules)]
    record = {
        "format_version": FORMAT_VERSION,
        "params": {name: value for name, value in params.items() if value is not None},
        "predicted": predicted,
        "n_spots": adata.n_obs,
        "n_genes": int(result.genes.analysed.sum()),
        "n_domains": result.n_domains,
        "n_modules": result.n_modules,
        "beta": float(result.beta),
        "gamma": float(result.gamma),
        "pooling": int(result.pooling),
        "spatial": bool(result.spatial),
        "block_means": result.blocks.means,
        "block_errors": result.blocks.errors,
        "block_variances": result.blocks.variances,
        "convergence": {
            "objective": result.objective,
            "converged": bool(result.converged),
            "n_iter": len(result.objective),
        },
        **details,
    }
    # Each spot carries its fit's stamp, by which the spots of another fit are recognised.
    record["stamp"] = float(zlib.crc32(np.ascontiguousarray(result.posterior).data))
    stamps = None if predicted else np.full((adata.n_obs, 1), record["stamp"])
    earlier_graph = adata.uns.get(slots.key, {}).get("graph_key")

    def whole(values: Array, blank: float) -> Array:
        if spots is None:
            return values
        out = np.full((len(spots), *values.shape[1:]), blank, values.dtype)
        out[spots] = values
        return out

    genes, tissue, domains = result.genes, result.tissue, result.domains
    confidence = np.take_along_axis(result.posterior, domains[:, None], axis=1)[:, 0]
    columns = genes.modules, genes.weights, genes.loadings, genes.means, genes.deviations
    unshifted = None if tissue is None else tissue.unshifted_scores
    # None removes what an earlier result left. The first entry turns a view into a real object.
    entries = {
        ("obs", slots.domain): _categorical(whole(domains, -1), domain_names),
        ("obs", slots.confidence): whole(confidence, np.nan),
        ("obs", slots.doubted): doubted,
        ("obs", slots.compared): None,
        ("var", slots.module): _categorical(genes.modules, module_names),
        ("var", slots.weight): genes.weights,
        ("var", slots.rate): genes.rates,
        ("obsm", slots.stamp): stamps,
        ("obsm", slots.posterior): whole(result.posterior, 0),
        ("obsm", slots.scores): whole(result.scores, np.nan),
        ("obsm", slots.unshifted): None if unshifted is None else whole(unshifted, np.nan),
        ("obsm", slots.patterns): None if tissue is None else whole(tissue.patterns, np.nan),
        ("obsm", slots.domain_path): None if predicted else whole(result.path.domains.labels, -1),
        ("varm", slots.genes): np.column_stack(columns).astype(np.float64),
        ("varm", slots.patterns): genes.coefficients,
        ("varm", slots.profiles): genes.profiles,
        ("varm", slots.evidence): genes.evidence,
        ("varm", slots.measured): None if predicted else genes.measured,
        ("varm", slots.module_path): None if predicted else result.path.modules.labels,
    }
    if result.novelty is not None:
        novelty = whole(result.novelty, np.nan)
        entries |= {("obs", slots.novelty): novelty, ("obs", slots.novel): novelty > NOVEL}
    elif adata.uns.get(slots.key, {}).get("predicted"):
        entries |= {("obs", slots.novelty): None, ("obs", slots.novel): None}
    if "annotation" in adata.uns.get(slots.key, {}):  # otherwise such a column is the user's
        entries["obs", slots.name] = None
    for (where, name), value in entries.items():
        table = getattr(adata, where)
        if value is not None:
            table[name] = _as_column(table, value) if where in ("obs", "var") else value
        elif isinstance(table, pd.DataFrame | MutableMapping) and name in table:
            del table[name]
    if not predicted:
        record["path"] = {
            "domain_merges": result.path.domains.merges,
            "module_merges": result.path.modules.merges,
            "candidates": result.path.candidates.astype(np.float64),
        }
    if tissue is not None:
        record["tissue"] = {
            "slope": float(tissue.slope),
            "technical": float(tissue.technical),
            "n_sums": int(tissue.n_sums),
            "isotropy": float(tissue.isotropy),
        }
        if tissue.corrections is not None and not predicted:
            record["tissue"]["corrections"] = tissue.corrections
        if tissue.borders is not None:
            record["borders"] = tissue.borders
    for name in (slots.domain, slots.module):
        adata.uns.pop(f"{name}_colors", None)
    adata.uns[slots.key] = record
    if earlier_graph is not None and earlier_graph not in _graphs_in_use(adata):
        adata.obsp.pop(earlier_graph, None)
    if own_graph is not None:
        graph_key = slots.graph
        while graph_key in adata.obsp:
            graph_key += "_"
        adata.obsp[graph_key] = own_graph
        record["graph_key"] = graph_key


def write_compared(adata: AnnData, key: str, domains: Array | None, names: list[str]) -> None:
    """The domains that a comparison drew again; None removes them."""
    name = Slots(key).compared
    if domains is not None:
        adata.obs[name] = _as_column(adata.obs, _categorical(domains, names))
    elif isinstance(adata.obs, pd.DataFrame) and name in adata.obs:
        del adata.obs[name]


def write_names(adata: AnnData, key: str, names: pd.Categorical) -> None:
    column = Slots(key).name
    adata.obs[column] = _as_column(adata.obs, names)
    adata.uns.pop(f"{column}_colors", None)


def _as_column(table: Any, values: Any) -> Any:
    """A lazily read table takes its columns with the name of their dimension."""
    return values if isinstance(table, pd.DataFrame) else (table.index_dim, values)


def _graphs_in_use(adata: AnnData) -> set[str]:
    results = (record for record in adata.uns.values() if is_result(record))
    return {record.get("params", {}).get("connectivity_key") for record in results}
