"""What each domain and module is: markers, names, and the modules at a glance."""

from typing import Any

import numpy as np
import pandas as pd

from .._adata import gather
from .._adata.markers import markers_of
from .._adata.stored import Stored
from .._genes import programmes
from .._genes.markers import Markers
from .._model.contrasts import standardised_means
from .._model.settings import optional_integer
from .._model.tissue.grouping import stabilities

_SIGNIFICANT = 0.05


def markers(
    adata: Any,
    n_genes: int | None = None,
    *,
    gene_symbols: str | None = None,
    key: str = "fsplbm",
    table_key: str | None = None,
) -> pd.DataFrame:
    """The genes that mark each domain, from the best down.

    Each call reads the expression values once, so the markers are those of the domains as they are
    now. Genes that `mask_var` left out of the fit count too. There is no p-value: the domains were
    drawn to differ in these same genes, so any test would be optimistic.

    Parameters
    ----------
    adata
        An AnnData or SpatialData with a result of :func:`fsplbm.tl.coclust`.
    n_genes
        How many to keep of each domain; by default all that are clearly higher in it.
    gene_symbols
        The column of ``var`` to name the genes by.
    key, table_key
        The `key_added` and `table_key` of the fit.

    Returns
    -------
    One row for each domain and marker:

    ``domain``, ``gene``, ``module``
        The module is missing for a gene that is in none.
    ``log2_fold_change``
        Of the gene's share of the molecules, in the domain over all other spots. It is NaN for
        scaled values.
    ``share_in``, ``share_out``
        The share of spots where the gene is above zero, in the domain and outside it.
    ``score``
        Effect times specificity. The effect is Cohen's d of the log-normalised values against all
        other spots, less three standard errors. The specificity, from 0 to 1, grows with the fold
        change, and is up to twice as large if no other domain comes close.

    Examples
    --------
    >>> import fsplbm
    >>> adata = fsplbm.datasets.simulate()
    >>> fsplbm.tl.coclust(adata)
    >>> fsplbm.get.markers(adata, n_genes=2)["domain"].tolist()
    ['0', '0', '1', '1', '2', '2']
    """
    n_genes = optional_integer(n_genes, "n_genes", 1)
    stored = Stored(gather.table_of(adata, table_key), key)
    gather.gene_names(stored.adata, gene_symbols)  # refuses a wrong column before the pass
    stored.warn_if_edited("The markers")
    return marker_table(stored, markers_of(stored), n_genes, gene_symbols)


def marker_table(
    stored: Stored, found: Markers, n_genes: int | None, gene_symbols: str | None
) -> pd.DataFrame:
    best = [found.best(domain, n_genes) for domain in range(len(found.scores))]
    domains, genes = np.repeat(np.arange(len(best)), list(map(len, best))), np.concatenate(best)
    return pd.DataFrame(
        {
            "domain": np.array(stored.domain_names, object)[domains],
            "gene": gather.gene_names(stored.adata, gene_symbols)[genes],
            "module": np.array([*stored.module_names, None], object)[stored.genes.modules[genes]],
            "log2_fold_change": found.log2_fold_changes[domains, genes],
            "share_in": found.shares_in[domains, genes],
            "share_out": found.shares_out[domains, genes],
            "score": found.scores[domains, genes],
        }
    )


def modules(
    adata: Any,
    *,
    n_genes: int = 5,
    gene_symbols: str | None = None,
    key: str = "fsplbm",
    table_key: str | None = None,
) -> pd.DataFrame:
    """The modules at a glance: what each is, where it is active, and how far to trust it.

    Parameters
    ----------
    adata
        An AnnData or SpatialData with a result of :func:`fsplbm.tl.coclust`.
    n_genes
        How many of each module's top genes are named.
    gene_symbols
        The column of ``var`` to name the genes by.
    key, table_key
        The `key_added` and `table_key` of the fit.

    Returns
    -------
    One row a module:

    ``module``, ``n_genes``, ``top_genes``
        The genes are the heaviest, joined by commas.
    ``strength``
        The weight of its heaviest gene, from 0 to 1.
    ``stability``
        How well its genes stay together when half of the molecules are grouped anew: the mean
        Jaccard index with the best match, from 0 to 1. Under 0.5, it trades many genes with
        modules of a similar pattern. It is NaN for the paper flavor and for results of fsplbm 0.1.
    ``domain``, ``effect_size``
        The domain where it is most active, and by how much, as in :func:`blocks`.
    ``top_term``
        After :func:`fsplbm.tl.enrich`, its best term with a corrected p-value of 0.05 or less.
    ``note``
        Empty for a programme. ``"weak"`` if the strength is under 0.1 and under a third of the
        strongest module's, and ``"few spots"`` if fewer than ten spots carry its score.
    """
    n_named = optional_integer(n_genes, "n_genes", 1)
    stored = Stored(gather.table_of(adata, table_key), key)
    stored.warn_if_changed("The modules' effects")
    genes, count = stored.genes, stored.record["n_modules"]
    names = gather.gene_names(stored.adata, gene_symbols)
    members = [stored.members(module) for module in range(count)]
    stability = np.full(count, np.nan)
    if (z := genes.evidence) is not None:
        stability = stabilities(z[genes.analysed], genes.modules[genes.analysed], count)
    effects = np.nan_to_num(standardised_means(stored.blocks))
    terms = {}
    if "enrichment" in stored.record:
        significant = stored.enrichment[stored.enrichment["p_adjusted"] <= _SIGNIFICANT]
        terms = significant.groupby("module")["term"].first().to_dict()
    return pd.DataFrame(
        {
            "module": np.array(stored.module_names, object),
            "n_genes": np.array(list(map(len, members)), int),
            "top_genes": np.array([", ".join(names[own[:n_named]]) for own in members], object),
            "strength": programmes.strengths(genes, count),
            "stability": stability,
            "domain": np.array(stored.domain_names, object)[effects.argmax(axis=0)],
            "effect_size": effects.max(axis=0),
            "top_term": np.array([terms.get(module) for module in range(count)], object),
            "note": np.array(stored.module_notes, object),
        }
    )


def scores(adata: Any, *, key: str = "fsplbm", table_key: str | None = None) -> pd.DataFrame:
    """Each spot's score for each module, with the names of both.

    Parameters
    ----------
    adata
        An AnnData or SpatialData with a result of :func:`fsplbm.tl.coclust`.
    key, table_key
        The `key_added` and `table_key` of the fit.

    Returns
    -------
    A spots × modules copy of ``obsm["fsplbm_scores"]``. Spots that were left out of the fit are
    NaN. Compare spots within a module; a module of many weak genes has smaller scores.
    """
    stored = Stored(gather.table_of(adata, table_key), key)
    columns = pd.Index(stored.module_names, name="module")
    return pd.DataFrame(stored.scores, stored.adata.obs_names, columns, copy=True)


def annotation(adata: Any, *, key: str = "fsplbm", table_key: str | None = None) -> pd.DataFrame:
    """The evidence for the names that :func:`fsplbm.tl.annotate` gave, and did not give.

    Parameters
    ----------
    adata
        An AnnData or SpatialData with a result of :func:`fsplbm.tl.annotate`.
    key, table_key
        The `key_added` and `table_key` of the fit.

    Returns
    -------
    One row for each domain and list, each domain's best first: ``domain``; ``name``; ``score``, the
    mean of its genes' scores as markers; ``n_markers``, how many of its ``n_genes`` in the data are
    markers, and those ``genes``; ``p_adjusted``, against random lists; whether the list ``fits``;
    and whether it was ``chosen`` as the name.
    """
    stored = Stored(gather.table_of(adata, table_key), key)
    table = stored.annotation.reset_index(drop=True)
    return table.assign(domain=np.array(stored.domain_names, object)[table["domain"].to_numpy()])
