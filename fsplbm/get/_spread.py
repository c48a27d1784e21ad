"""How each domain is spread over the samples and batches of a cohort."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import entr

from .._adata import gather
from .._adata.stored import Stored
from ._cohort import labelled_groups


def spread(
    adata: Any, sample_key: str | None = None, *, key: str = "fsplbm", table_key: str | None = None
) -> pd.DataFrame:
    """Whether the domains are shared: each domain in each sample and batch, and what was corrected.

    Parameters
    ----------
    adata
        An AnnData or SpatialData with one result of :func:`fsplbm.tl.coclust` for all the samples.
    sample_key
        The column of ``obs`` that names the samples; by default the fit's `library_key`, or else
        its `batch_key`.
    key, table_key
        The `key_added` and `table_key` of the fit.

    Returns
    -------
    One row for each ``domain``, ``batch`` and ``sample``. The batches are the fit's `batch_key`,
    or else its sections.

    - ``n_spots``, and those as ``share_of_sample`` and as ``share_of_domain``.
    - ``effective_samples`` and ``effective_batches``: over how many the domain is spread, allowing
      for their sizes. It is all of them if each has the same share of it, and 1 if one has it all.
    - ``correction``: the size of the batch's correction, missing if the fit kept none.
    """
    stored = Stored(gather.table_of(adata, table_key), key)
    batch_key = stored.params.get("batch_key") or stored.params.get("library_key")
    if sample_key is None and "library_key" not in stored.params:
        sample_key = batch_key
    sample_key = stored.sample_key(sample_key)
    samples = labelled_groups(stored, sample_key, "sample_key")
    batches = labelled_groups(stored, batch_key or sample_key, "batch_key")
    domains = labelled_groups(stored, stored.slots.domain, "key")
    spots = pd.DataFrame({"batch": batches, "sample": samples, "domain": domains})
    counts = spots.groupby(list(spots), observed=True).size().unstack(fill_value=0)
    counts = counts.sort_index().sort_index(axis=1)
    table = counts.T.stack([0, 1], future_stack=True).rename("n_spots").reset_index()
    table = table.astype(dict.fromkeys(spots, str))
    for name, whole in (("share_of_sample", "sample"), ("share_of_domain", "domain")):
        table[name] = table["n_spots"] / table.groupby(whole)["n_spots"].transform("sum")
    for name, level in (("effective_samples", "sample"), ("effective_batches", "batch")):
        table[name] = table["domain"].map(_effective_number(table, level))
    table["correction"] = table["batch"].map(stored.corrections).astype(float)
    return table


def _effective_number(table: pd.DataFrame, level: str) -> pd.Series:
    """For each domain, the exponential of the entropy of its shares of the groups."""
    counts = table.pivot_table("n_spots", level, "domain", "sum")
    shares = counts.div(counts.sum(axis=1), axis=0)
    return np.exp(entr(shares / shares.sum()).sum())
