"""The genes of a cohort: their summed counts, and their tests between conditions."""

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from anndata.utils import make_index_unique

from .._adata import counts, gather
from .._adata.stored import Stored
from .._cohort.design import contrast_names
from .._cohort.samples import is_missing
from .._messages import examples, warn
from .._types import Array
from .._workers import start_workers
from ._cohort import warn_if_outdated

WHOLE_TISSUE = "whole tissue"
_MOST_ENTRIES = 2**28


def gene_comparison(
    adata: Any,
    *,
    gene_symbols: str | None = None,
    key: str = "fsplbm",
    table_key: str | None = None,
) -> pd.DataFrame:
    """Which genes change in which domain, from the most significant down.

    Parameters
    ----------
    adata
        An AnnData or SpatialData with a result of :func:`fsplbm.tl.compare_genes`.
    gene_symbols
        The column of ``var`` to name the genes by.
    key, table_key
        The `key_added` and `table_key` of the fit.

    Returns
    -------
    One row for each gene, domain and contrast: ``domain`` (or "whole tissue"), ``gene``, ``module``
    (missing for a gene in none), ``contrast``, ``log2_fold_change``, its 95% interval ``ci_low`` to
    ``ci_high``, ``p_value``, ``p_adjusted``, ``n_samples`` (of the two conditions, with a value)
    and ``note``, which says why anything is missing.

    A discovery, at an adjusted p-value of 0.05, also has a ``scope``:

    - "specific": the change is larger in the domain than in the rest of the tissue, whose own is
      ``log2_fold_change_elsewhere``. ``p_specific`` tests the difference between the two.
    - "shared": it is not, and the rest changes in the same way.
    - "abundance", for the whole tissue: most of it comes from another mix of domains.
    - "unclear": the data show none of these.
    """
    stored = Stored(gather.table_of(adata, table_key), key)
    record = stored.gene_comparison
    warn_if_outdated(stored, record, "compare_genes")
    tests = record["tests"]
    order = np.lexsort((-np.abs(tests["effect"]).ravel(), tests["p_value"].ravel()))
    contrasts, regions, genes = np.unravel_index(order, tests["effect"].shape)
    tests = {name: values.ravel()[order] for name, values in tests.items()}
    names = np.array(record["genes"], object)
    if gene_symbols is not None:
        symbols = gather.gene_names(stored.adata, gene_symbols)
        known = dict(zip(stored.adata.var_names, symbols, strict=True))
        names = np.array([known.get(name, name) for name in names], object)

    def named(labels: Any, numbers: Array) -> Array:
        return np.array(labels, object)[numbers]

    numbers = ("ci_low", "ci_high", "p_value", "p_adjusted", "n_samples")
    return pd.DataFrame(
        {
            "domain": named([*stored.domain_names, WHOLE_TISSUE], regions),
            "gene": names[genes],
            "module": named([*stored.module_names, None], record["modules"][genes]),
            "contrast": named(list(contrast_names(record).values()), contrasts),
            "log2_fold_change": tests["effect"],
            **{name: tests[name] for name in numbers},
            "note": named(record["notes"], tests["note"]),
            "scope": named(record["scopes"], tests["scope"]),
            "log2_fold_change_elsewhere": tests["elsewhere"],
            "p_specific": tests["p_specific"],
        }
    )


def pseudobulk(
    adata: Any,
    sample_key: str | None = None,
    *,
    condition_key: str | None = None,
    groupby: str | None = None,
    layer: str | None = None,
    key: str = "fsplbm",
    table_key: str | None = None,
) -> AnnData:
    """The raw counts summed for each sample and domain, ready for PyDESeq2, edgeR or decoupler.

    Parameters
    ----------
    adata
        An AnnData or SpatialData with a result of :func:`fsplbm.tl.coclust`.
    sample_key
        The column of ``obs`` that names the samples; by default the fit's `library_key`.
    condition_key
        Keeps a donor's conditions apart in a paired design. By default that of a stored
        comparison, or else a column named "condition".
    groupby
        A column of ``obs`` to take the place of the fitted domains, such as "fsplbm_compared".
    layer
        As in :func:`fsplbm.tl.compare_genes`.
    key, table_key
        The `key_added` and `table_key` of the fit.

    Returns
    -------
    An AnnData of whole numbers, with a row for each domain that a sample has. Its ``obs`` holds
    ``sample``, ``domain``, ``n_spots``, and each column that has one value in every sample.
    """
    stored = Stored(gather.table_of(adata, table_key), key)
    adata, sample_key = stored.adata, stored.sample_key(sample_key)
    keys = {"sample_key": sample_key, "condition_key": condition_key or _usual_condition(stored)}
    labels = [gather.column(adata, "obs", name, what) for what, name in keys.items() if name]
    if groupby is None:
        stored.warn_if_edited("The sums")
        labels.append(pd.Series(stored.domains).where(stored.domains >= 0))
    else:
        labels.append(gather.column(adata, "obs", groupby, "groupby"))
    rows, samples = _joint_numbers(labels), _joint_numbers(labels[:-1])
    if not 0 < (rows.max() + 1) * adata.n_vars <= _MOST_ENTRIES:
        raise ValueError(
            f"`obs[{sample_key!r}]` and the domains make {rows.max() + 1} rows. Name the column of "
            "donors or sections in `sample_key`."
        )
    if n_left := int((~is_missing(labels[-1]) & (samples < 0)).sum()):
        warn(f"{n_left} spots miss their sample or condition, and were left out.")
    with start_workers(None) as workers:
        sums = counts.raw_sums(stored, rows, workers, layer).counts.toarray()
    var = pd.DataFrame(
        {name: gather.column(adata, "var", name, "var").array for name in adata.var.columns},
        adata.var_names.copy(),
    )
    if not (measured := np.isfinite(sums).all(axis=0)).all():
        warn(
            f"{(~measured).sum()} genes were not measured in every sample, and were left out: "
            f"{examples(var.index[~measured], 3)}. Subset the samples to keep them."
        )
    first = np.unique(rows, return_index=True)[1][int(rows.min() < 0) :]
    domains = labels[-1].iloc[first]
    names = domains.astype(str) if groupby else np.take(stored.domain_names, domains.astype(int))
    obs = _facts(adata, np.where(rows >= 0, samples, -1), first)
    if "sample" not in obs:
        obs["sample"] = _in_order(labels[0].iloc[first].astype(str))
    obs["domain"], obs["n_spots"] = _in_order(names), np.bincount(rows[rows >= 0])
    paired = labels[0].iloc[first].nunique() < len(np.unique(samples[first]))
    parts = [label.iloc[first].astype(str) for label in labels[: 1 + paired]]
    obs.index = make_index_unique(pd.Index(map("_".join, zip(*parts, names, strict=True))))
    return AnnData(sums[:, measured].astype(np.int64), obs, var[measured])


def _usual_condition(stored: Stored) -> str | None:
    records = (stored.record.get(name, {}) for name in ("gene_comparison", "comparison"))
    names = [*(record.get("condition_key") for record in records), "condition"]
    return next((name for name in names if name in stored.adata.obs.columns), None)


def _joint_numbers(labels: list[pd.Series]) -> Array:
    """Each spot's combination of labels, numbered in their order; −1 if any is missing."""
    known = ~np.any([is_missing(label) for label in labels], axis=0)
    numbers = np.where(known, 0, -1)
    for label in map(pd.Categorical, labels):
        pairs = numbers[known] * len(label.categories) + label.codes[known]
        numbers[known] = pd.factorize(pairs, sort=True)[0]
    return numbers


def _facts(adata: AnnData, samples: Array, spots: Array) -> pd.DataFrame:
    """At `spots`, the columns of `obs` that have one value in every sample."""
    kept = np.flatnonzero(samples >= 0)
    member = np.empty(samples.max() + 1, np.intp)
    member[samples[kept]] = kept
    facts = {}
    for name in adata.obs.columns:
        column = gather.column(adata, "obs", name, "obs")
        codes = pd.factorize(column)[0]
        if np.array_equal(codes[kept], codes[member[samples[kept]]]):
            values = column.iloc[spots].array
            is_label = isinstance(values, pd.Categorical)
            facts[name] = values.remove_unused_categories() if is_label else values
    return pd.DataFrame(facts, range(len(spots)))


def _in_order(names: Any) -> pd.Categorical:
    return pd.Categorical(list(names), list(dict.fromkeys(names)))
