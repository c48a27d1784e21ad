"""Naming domains from lists of marker genes."""

from collections.abc import Iterable, Mapping
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import stats

from .._adata import gather
from .._adata.markers import markers_of
from .._adata.stored import Stored
from .._genes.set_tests import ranked_test
from .._messages import examples, log, warn
from ._gene_names import Universe, matched
from ._gene_sets import read_gene_sets
from ._shared import target

_RATE = 0.01  # over all pairs of domain and list
_BEST = 5  # a domain's leading markers
_LEAST_SHARE = 0.25  # of their summed scores, which a list's genes must reach
_FAINT = 0.1  # of a list's score in the domain where it is highest
_TIE = 0.8


def annotate(
    adata: Any,
    marker_sets: str | PathLike[str] | Mapping[str, Iterable[str]] | pd.DataFrame,
    *,
    gene_symbols: str | None = None,
    key: str = "fsplbm",
    table_key: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Name each domain after the list of marker genes that stands out in it, if one does.

    A list fits a domain if at least two of its genes are among the domain's markers, and they
    score far higher than random genes do, and at least a tenth as high as in any other domain. A
    list of one gene, or on a very small panel, fits if half its genes are among the five best
    markers, and any list does if all its genes are markers, half as good as those five on average.
    Of the lists that fit, that with the highest mean score gives the name, unless the next is
    within a fifth of it. Several domains may get the same name.

    Parameters
    ----------
    adata
        An AnnData or SpatialData with a result of :func:`coclust`.
    marker_sets
        A dict from names to gene lists, a GMT file or a table, as for :func:`enrich`.
    gene_symbols
        As in :func:`enrich`.
    key
        The `key_added` of the fit.
    table_key, copy
        As in :func:`coclust`.

    Returns
    -------
    None, or the copy. ``obs["fsplbm_name"]`` holds the names, and is missing where no list stands
    out. ``uns["fsplbm"]["annotation"]`` holds the evidence, which :func:`fsplbm.get.annotation`
    returns. Both are removed when the result is changed, as by :func:`recut` or :func:`merge`.

    Examples
    --------
    >>> import fsplbm
    >>> adata = fsplbm.datasets.simulate()
    >>> fsplbm.tl.coclust(adata)
    >>> known = fsplbm.get.markers(adata, n_genes=4).query("domain == '0'")["gene"]
    >>> fsplbm.tl.annotate(adata, {"cortex": known})
    >>> fsplbm.get.annotation(adata).query("chosen")[["domain", "name"]].to_numpy().tolist()
    [['0', 'cortex']]
    """
    table = gather.table_of(adata, table_key)
    stored = Stored(table, key)
    names, sets = matched(table, read_gene_sets(marker_sets), gene_symbols, expect_many=False)
    universe = Universe(names, set(names))
    if absent := [name for name, genes in sets.items() if genes.isdisjoint(universe.names)]:
        warn(f"The data has none of the genes of {examples(absent)}, so no domain is named so.")
    sets = {name: genes for name, genes in sets.items() if name not in absent}
    scores = np.array([universe.largest(row) for row in markers_of(stored).scores])
    evidence = _evidence(sets, universe, scores)
    chosen = evidence[evidence["chosen"]].set_index("domain")["name"]
    for number, domain in enumerate(stored.domain_names):
        log.info("Domain %s: %s", domain, chosen.get(number, "no list stands out"))
    if chosen.empty:
        warn(
            "No list stands out in any domain, so none was named. See `fsplbm.get.annotation` for "
            "the nearest, and `fsplbm.get.markers` for what marks each domain."
        )
    categories = [name for name in sets if name in set(chosen)]
    codes = np.full(len(scores) + 1, -1)
    codes[chosen.index] = [categories.index(name) for name in chosen]
    labels = pd.Categorical.from_codes(codes[stored.domains], categories)
    table = target(table, copy=copy)
    Stored(table, key).write_annotation(labels, evidence)
    return table if copy else None


def _evidence(sets: dict[str, set[str]], universe: Universe, scores: Any) -> pd.DataFrame:
    members, parts = universe.matrix(sets), []
    strata = np.zeros(len(universe.names), int)
    n_listed, n_measured = np.array(list(map(len, sets.values()))), members.sum(axis=1)
    for domain, own in enumerate(scores):
        best = np.argsort(-own, kind="stable")[:_BEST]
        found = universe.listed(members, own)
        means, p_values = members @ own / n_measured, ranked_test(members, own, strata)[1]
        # Where much of a panel marks the domain, no short list outlasts the correction.
        whole = (members @ (own > 0) == n_measured) & (n_measured > n_listed / 2)
        whole &= (means >= own[best].mean() / 2) & (p_values <= _RATE)
        part = {
            "domain": domain,
            "name": list(sets),
            "score": means,
            "n_markers": list(map(len, found)),
            "n_genes": n_measured,
            "p_value": p_values,
            "genes": [";".join(genes) for genes in found],
            "leads": whole | (members[:, best] @ (own[best] > 0) >= n_listed / 2),
            "weighty": members @ own >= _LEAST_SHARE * own[best].sum(),
        }
        parts.append(pd.DataFrame(part))
    table = pd.concat(parts, ignore_index=True)
    table.insert(5, "p_adjusted", stats.false_discovery_control(table.pop("p_value")))
    several = table["n_markers"] >= np.minimum(np.tile(n_listed, len(scores)), 2)
    beyond_chance = (table["p_adjusted"] <= _RATE) & table.pop("weighty")
    # With many spots, a trace of a neighbour's genes is beyond chance too.
    beyond_chance &= table["score"] >= _FAINT * table.groupby("name")["score"].transform("max")
    table["fits"] = several & (table.pop("leads") | beyond_chance)
    fitting = table["score"] * table["fits"]
    rivals = table["fits"] & (fitting >= _TIE * fitting.groupby(table["domain"]).transform("max"))
    table["chosen"] = rivals & (rivals.groupby(table["domain"]).transform("sum") == 1)
    order = ["domain", "fits", "score"]
    return table.sort_values(order, ascending=[True, False, False], ignore_index=True)
