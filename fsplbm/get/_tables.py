"""Tables of one fit: blocks, genes, distances and terms."""

from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from scipy.special import ndtri

from .._adata import gather
from .._adata.stored import Stored
from .._messages import warn
from .._model.contrasts import standardised_means
from .._model.settings import optional_integer
from .._types import Array


def blocks(
    adata: Any, *, level: float = 0.95, key: str = "fsplbm", table_key: str | None = None
) -> pd.DataFrame:
    """The mean of each module in each domain, with its uncertainty.

    The errors take the domains and modules as known. These were found in the same data, so tests
    between domains are optimistic.

    Parameters
    ----------
    adata
        An AnnData or SpatialData with a result of :func:`fsplbm.tl.coclust`.
    level
        The coverage of the intervals.
    key, table_key
        The `key_added` and `table_key` of the fit.

    Returns
    -------
    One row a block: ``domain``, ``module``, ``mean``, ``std_error``, ``ci_low``, ``ci_high``,
    ``variance``, ``n_spots``, ``n_genes`` and ``effect_size``. Means are in the units of the data
    for the paper flavor, and in standard deviations of a gene for the tissue flavor, where a module
    of many weak genes has small ones. To compare modules, use the effect size: the mean less the
    module's average over the domains, in standard deviations of its own score. After
    :func:`fsplbm.tl.predict`, all are the reference's. Without a module, the table has no rows.
    """
    if not 0 < level < 1:
        raise ValueError(f"`level` must lie between 0 and 1, such as 0.95, not {level!r}.")
    stored = Stored(gather.table_of(adata, table_key), key)
    stored.warn_if_changed("Block means and errors")
    fitted = stored.blocks
    domains, modules = np.indices(fitted.means.shape).reshape(2, -1)
    means, errors = fitted.means.ravel(), fitted.errors.ravel()
    margins = ndtri((1 + level) / 2) * errors
    n_domains, n_modules = fitted.means.shape
    return pd.DataFrame(
        {
            "domain": np.array(stored.domain_names, object)[domains],
            "module": np.array(stored.module_names, object)[modules],
            "mean": means,
            "std_error": errors,
            "ci_low": means - margins,
            "ci_high": means + margins,
            "variance": fitted.variances.ravel(),
            "n_spots": np.bincount(stored.domains + 1, minlength=n_domains + 1)[domains + 1],
            "n_genes": np.bincount(stored.genes.modules + 1, minlength=n_modules + 1)[modules + 1],
            "effect_size": standardised_means(fitted).ravel(),
        }
    )


def borders(adata: Any, *, key: str = "fsplbm", table_key: str | None = None) -> pd.DataFrame:
    """Whether each border between two domains is a step, or a cut through a gradient.

    Parameters
    ----------
    adata
        An AnnData or SpatialData with a result of :func:`fsplbm.tl.coclust` in the tissue flavor.
    key, table_key
        The `key_added` and `table_key` of the fit.

    Returns
    -------
    One row for each pair of domains that touch: ``first``, ``second``, ``n_edges``, ``sharpness``
    and ``kind``. Sharpness is the share of the difference between the two that is already there
    one spot behind the border; from 0.7 the kind is ``"step"``, and below it ``"gradient"``. Where
    the search ran on sums of spots, edges and distances are between those. A domain only a few
    spots wide looks like a step either way.
    """
    stored = Stored(gather.table_of(adata, table_key), key)
    if (table := stored.borders) is None:
        raise ValueError(
            "This result has no borders: it was predicted, fitted with `flavor='paper'`, or saved "
            "by fsplbm 0.1. Run `fsplbm.tl.coclust` with the default flavor."
        )
    stored.warn_if_changed("The borders")
    names = np.array(stored.domain_names, object)
    return table.assign(first=names[table["first"]], second=names[table["second"]])


def module_genes(
    adata: Any,
    module: str | int | None = None,
    *,
    n_genes: int | None = None,
    gene_symbols: str | None = None,
    key: str = "fsplbm",
    table_key: str | None = None,
) -> pd.DataFrame:
    """The genes of each module, from the heaviest down.

    Parameters
    ----------
    adata
        An AnnData or SpatialData with a result of :func:`fsplbm.tl.coclust`.
    module
        One module; by default all.
    n_genes
        How many genes to keep of each module; by default all.
    gene_symbols
        The column of ``var`` to name the genes by.
    key, table_key
        The `key_added` and `table_key` of the fit.

    Returns
    -------
    One row a gene: ``module``, ``gene`` and ``weight``, its correlation with the module's
    pattern.
    """
    n_genes = optional_integer(n_genes, "n_genes", 1)
    stored = Stored(gather.table_of(adata, table_key), key)
    genes = stored.genes
    wanted = genes.modules >= 0 if module is None else genes.modules == stored.module_number(module)
    order = np.lexsort((-genes.weights, genes.modules))
    order = order[wanted[order]]
    table = pd.DataFrame(
        {
            "module": np.array(stored.module_names, object)[genes.modules[order]],
            "gene": gather.gene_names(stored.adata, gene_symbols)[order],
            "weight": genes.weights[order],
        }
    )
    return _first_of_each(table, "module", n_genes)


def domain_distances(
    adata: Any, groupby: str | None = None, *, key: str = "fsplbm", table_key: str | None = None
) -> pd.DataFrame:
    """Euclidean distances between groups of spots, by their mean module scores.

    Parameters
    ----------
    adata
        An AnnData or SpatialData with a result of :func:`fsplbm.tl.coclust`.
    groupby
        A column of ``obs``, such as annotated layers; by default the domains. Spots where it is
        missing are left out, and so are those without scores.
    key, table_key
        The `key_added` and `table_key` of the fit.

    Returns
    -------
    A symmetric groups × groups table. Only modules that every group has scores for count; if there
    is none, the distances between groups are NaN.
    """
    stored = Stored(gather.table_of(adata, table_key), key)
    name = stored.slots.domain if groupby is None else groupby
    groups = pd.Categorical(gather.column(stored.adata, "obs", name, "groupby"))
    if len(groups.categories) > 1000:
        raise ValueError(
            f"`obs[{name!r}]` has {len(groups.categories)} distinct values. Group by a column of "
            "labels, or bin it with `pd.cut`."
        )
    means = _group_means(stored.scores, groups)
    if means.notna().any(axis=None):
        means = means.dropna(how="all")
    complete = means.dropna(axis=1)
    if complete.empty:
        warn("No module has scores in every group, so the distances between groups are NaN.")
        distances = np.where(np.eye(len(means)), 0.0, np.nan)
    else:
        distances = cdist(complete, complete)
    labels = pd.Index(means.index.astype(str), name=name)
    return pd.DataFrame(distances, labels, labels)


def _group_means(scores: Array, groups: pd.Categorical) -> pd.DataFrame:
    """Means of the scores that are not NaN, a module at a time to spare memory."""
    count, codes = len(groups.categories), groups.codes
    means = np.full((count, scores.shape[1]), np.nan)
    for module, column in enumerate(scores.T):
        known = (codes >= 0) & ~np.isnan(column)
        sizes = np.bincount(codes[known], minlength=count)
        sums = np.bincount(codes[known], column[known], count)
        np.divide(sums, sizes, out=means[:, module], where=sizes > 0)
    observed = np.bincount(codes[codes >= 0], minlength=count) > 0
    return pd.DataFrame(means, groups.categories)[observed]


def enrichment(
    adata: Any,
    module: str | int | None = None,
    *,
    domain: str | int | None = None,
    of: Literal["modules", "domains"] | None = None,
    n_terms: int | None = None,
    max_p_adjusted: float = 1.0,
    key: str = "fsplbm",
    table_key: str | None = None,
) -> pd.DataFrame:
    """The gene sets that stand out in each module or domain, from the most significant down.

    Parameters
    ----------
    adata
        An AnnData or SpatialData with a result of :func:`fsplbm.tl.enrich`.
    module, domain
        One module, or one domain; by default all.
    of
        Whose terms; by default the modules', unless only the domains were tested.
    n_terms
        How many terms to keep of each; by default all.
    max_p_adjusted
        Terms with a larger corrected p-value are left out.
    key, table_key
        The `key_added` and `table_key` of the fit.

    Returns
    -------
    One row for each module and term that share a gene: ``module``, ``term``, ``overlap``,
    ``term_size``, ``module_size``, ``fold_enrichment``, ``p_value``, ``p_adjusted`` and ``genes``.
    For domains, ``domain`` and ``n_markers`` replace ``module`` and ``module_size``. In the ranked
    test, the fold enrichment is that of the summed weights.
    """
    n_terms = optional_integer(n_terms, "n_terms", 1)
    stored = Stored(gather.table_of(adata, table_key), key)
    if of not in (None, "modules", "domains"):
        raise ValueError(f"`of` must be 'modules' or 'domains', not {of!r}.")
    named_ones = {"modules": module, "domains": domain}
    kinds = {kind for kind, one in named_ones.items() if one is not None or kind == of}
    if len(kinds) > 1:
        raise ValueError("Ask for the terms of modules or of domains, not of both at once.")
    only_domains = "domain_enrichment" in stored.record and "enrichment" not in stored.record
    if kinds == {"domains"} or (not kinds and only_domains):
        table, column, names = stored.domain_enrichment, "domain", stored.domain_names
        number = None if domain is None else stored.domain_number(domain)
    else:
        table, column, names = stored.enrichment, "module", stored.module_names
        number = None if module is None else stored.module_number(module)
    table = table[table["p_adjusted"] <= max_p_adjusted].drop(columns="method", errors="ignore")
    if number is not None:
        table = table[table[column] == number]
    named = table.assign(**{column: np.array(names, object)[table[column].to_numpy()]})
    return _first_of_each(named, column, n_terms)


def _first_of_each(table: pd.DataFrame, column: str, count: int | None) -> pd.DataFrame:
    if count is not None:
        table = table.groupby(column, sort=False).head(count)
    return table.reset_index(drop=True)
