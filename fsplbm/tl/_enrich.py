"""Gene sets that stand out in the modules, or among the domains' markers."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from os import PathLike
from typing import Any, Literal

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse, stats

from .._adata import gather
from .._adata.markers import markers_of
from .._adata.stored import Stored
from .._genes.programmes import likenesses
from .._genes.set_tests import level_strata, overlap_test, ranked_test, with_support
from .._messages import examples, warn
from .._model.result import NO_MODULE
from .._model.settings import integer, optional_integer
from .._types import Array
from ._gene_names import Universe, matched
from ._gene_sets import read_gene_sets
from ._shared import target

_MOST_MARKERS = 200  # of a domain, for the test of overlap
_NO_TERMS = pd.DataFrame(
    {
        "module": np.empty(0, int),
        "term": np.empty(0, object),
        **dict.fromkeys(("overlap", "term_size", "module_size"), np.empty(0, int)),
        **dict.fromkeys(("fold_enrichment", "p_value", "p_adjusted"), np.empty(0)),
        **dict.fromkeys(("genes", "method"), np.empty(0, object)),
    }
)


def enrich(
    adata: Any,
    gene_sets: str | PathLike[str] | Mapping[str, Iterable[str]] | pd.DataFrame,
    *,
    of: Literal["modules", "domains"] = "modules",
    method: Literal["ranked", "overlap"] = "ranked",
    background: Literal["analysed", "modules"] | Iterable[str] = "analysed",
    gene_symbols: str | None = None,
    min_size: int = 3,
    max_size: int | None = None,
    key: str = "fsplbm",
    table_key: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Find the gene sets that stand out in each module or domain, offline.

    P-values are corrected by Benjamini-Hochberg within each module or domain, over all tested sets.
    They say that a set's genes stand out among other genes, not that the domains are real.

    Parameters
    ----------
    adata
        An AnnData or SpatialData with a result of :func:`coclust`.
    gene_sets
        The path of a GMT file, a dict of gene lists, or a DataFrame with one row for each term
        and gene (columns ``term`` and ``gene``, or ``source`` and ``target``).
    of
        Whether to test the genes of each module, or the markers of each domain. Both are kept.
    method
        ``"ranked"``
            Sums the weights of a set's genes, or their scores as markers, so that the leading genes
            count most. The sum is compared with that of random genes of the same expression levels.
            A set that reaches 0.05 in a module's own genes is also tested with those of modules
            with a like map, which can make it significant but not rank it first. With
            ``background="modules"``, only the module's own genes count.
        ``"overlap"``
            The hypergeometric test, in which all genes of a module count alike, as do a domain's
            200 best markers. It does not allow for expression level, so sets of abundant genes
            come up more often than the p-values say.
    background
        The genes that a module is compared with, which sets the question that is answered.

        ``"analysed"``
            All genes of the fit: *what kind of genes does this module hold?* Genes with a
            spatial pattern are not a random sample, so a term can come up in any module merely
            because it is common among them.
        ``"modules"``
            The genes that are in any module: *what sets this module apart from the others?* Use
            this to claim that a term is specific to a module. A term that all share is not found.
        a list of names
            Your own, such as every expressed gene when only some were fitted: *how does this
            module differ from these genes?* Module genes outside the list are left out.
    gene_symbols
        The column of ``var`` that names the genes as the sets do. By default it is found, with a
        notice, if ``var_names`` do not. Names that differ only in letter case match, so human sets
        serve for mouse data.
    min_size, max_size
        Sets with fewer or more genes in the background are not tested.
    key
        The `key_added` of the fit.
    table_key, copy
        As in :func:`coclust`.

    Returns
    -------
    None, or the copy. ``uns["fsplbm"]["enrichment"]``, or ``["domain_enrichment"]``, holds the
    table that :func:`fsplbm.get.enrichment` returns. It is empty if the result has no module.

    Examples
    --------
    >>> import fsplbm
    >>> adata = fsplbm.datasets.simulate()
    >>> fsplbm.tl.coclust(adata)
    >>> planted = adata.var_names[adata.var["true_module"] == "0"]
    >>> fsplbm.tl.enrich(adata, {"planted": planted})
    >>> fsplbm.get.enrichment(adata, max_p_adjusted=0.01)["term"].tolist()
    ['planted']
    """
    if of not in ("modules", "domains"):
        raise ValueError(f"`of` must be 'modules' or 'domains', not {of!r}.")
    if method not in ("ranked", "overlap"):
        raise ValueError(f"`method` must be 'ranked' or 'overlap', not {method!r}.")
    min_size = integer(min_size, "min_size", 1)
    max_size = optional_integer(max_size, "max_size", min_size)
    table = gather.table_of(adata, table_key)
    stored = Stored(table, key)
    sets = read_gene_sets(gene_sets)
    analysed = stored.genes.analysed
    if analysed.sum() < stored.record["n_genes"]:
        warn("Genes were removed after the fit, so modules and background are those that remain.")
    names, sets = matched(table, sets, gene_symbols)
    universe = Universe(names, _background(background, names, analysed, stored.genes.modules))
    if of == "modules" and not stored.record["n_modules"]:
        warn("The result has no module, so there is nothing to test and the table is empty.")
        terms = _NO_TERMS.copy()
    else:
        tested = _within_sizes(sets, universe, min_size, max_size)
        levels = universe.largest(np.where(analysed, stored.genes.means, np.nan), np.nan)
        ranked = partial(ranked_test, strata=level_strata(levels))
        test = ranked if method == "ranked" else overlap_test
        rows = _module_weights(stored) if of == "modules" else _marker_weights(stored, method)
        rows = np.array([universe.largest(row) for row in rows])
        specific = isinstance(background, str) and background == "modules"
        supported = of == "modules" and method == "ranked" and not specific
        # By the weights' roots, since a shared programme rests on many genes, not on the leaders.
        wider = likenesses(stored.scores) @ np.sqrt(rows) if supported else [None] * len(rows)
        tables = [
            _table(*tested, universe, weights, test).assign(module=number)
            for number, weights in enumerate(zip(rows, wider, strict=True))
        ]
        terms = pd.concat(tables, ignore_index=True).assign(method=method)[_NO_TERMS.columns]
    if of == "domains":
        terms = terms.rename(columns={"module": "domain", "module_size": "n_markers"})
    table = target(table, copy=copy)
    Stored(table, key).write_enrichment(terms, of)
    return table if copy else None


def _module_weights(stored: Stored) -> Array:
    members = stored.genes.modules == np.arange(stored.record["n_modules"])[:, None]
    return members * np.maximum(stored.genes.weights, 1e-4)


def _marker_weights(stored: Stored, method: str) -> Array:
    scores = markers_of(stored).scores * stored.genes.analysed
    if method == "overlap":
        scores *= stats.rankdata(-scores, "ordinal", axis=1) <= _MOST_MARKERS
    return scores


def _background(given: Any, names: Array, analysed: Array, modules: Array) -> set[str]:
    in_modules = set(names[modules != NO_MODULE])
    if not isinstance(given, str) and isinstance(given, Iterable):
        return _checked_list(given, set(names), in_modules)
    if given == "analysed":
        return set(names[analysed])
    if given != "modules":
        raise ValueError(
            f"`background` must be 'analysed', 'modules' or a list of gene names, not {given!r}."
        )
    if len(set(modules) - {NO_MODULE}) == 1:
        raise ValueError(
            "`background='modules'` compares a module with the others, and there is only one. Use "
            "`background='analysed'`."
        )
    return in_modules


def _checked_list(genes: Iterable[Any], measured: set[str], in_modules: set[str]) -> set[str]:
    given = {str(gene).strip() for gene in genes if not pd.isna(gene)}
    if in_modules and not in_modules & given:
        raise ValueError(
            f"`background` holds none of the modules' genes. It has {examples(sorted(given), 3)}, "
            f"and the data {examples(sorted(in_modules), 3)}. Name the genes in the same way."
        )
    if outside := sorted(in_modules - given):
        warn(
            f"{len(outside)} module genes are not in `background` and are left out: "
            f"{examples(outside)}."
        )
    if unmeasured := sorted(given - measured):
        warn(
            f"{len(unmeasured)} genes of `background` are not in the data: {examples(unmeasured)}. "
            "They count as genes in no module, which overstates enrichment if they were never "
            "measured."
        )
    return given


def _within_sizes(
    sets: dict[str, set[str]], universe: Universe, min_size: int, max_size: int | None
) -> tuple[Array, sparse.csr_array]:
    members = universe.matrix(sets)
    sizes = members.sum(axis=1)
    tested = np.flatnonzero((sizes >= min_size) & (sizes <= (max_size or np.inf)))
    if not len(tested):
        raise ValueError(
            f"No gene set has between `min_size={min_size}` and `max_size={max_size}` of the "
            f"{len(universe.names)} genes in the background. Widen these, or use more genes."
        )
    return np.array(list(sets), object)[tested], members[tested]


def _table(
    terms: Array,
    sets: sparse.csr_array,
    universe: Universe,
    own_and_wider: tuple[Array, Array | None],
    test: Callable[[sparse.csr_array, Array], tuple[Array, Array]],
) -> pd.DataFrame:
    weights, wider = own_and_wider
    folds, own = test(sets, weights)
    p_values = own if wider is None else with_support(own, test(sets, wider)[1])
    shared = universe.listed(sets, weights)
    table = pd.DataFrame(
        {
            "term": terms,
            "overlap": list(map(len, shared)),
            "term_size": sets.sum(axis=1),
            "module_size": np.count_nonzero(weights),
            "fold_enrichment": folds,
            "p_value": p_values,
            "p_adjusted": stats.false_discovery_control(p_values),
            "genes": [";".join(names) for names in shared],
        }
    )
    table = table.iloc[np.lexsort((terms.astype(str), own, p_values))]
    return table[table["overlap"] > 0]
