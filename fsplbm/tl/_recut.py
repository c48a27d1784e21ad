"""Other numbers of domains or modules, from the stored path."""

from dataclasses import replace
from typing import Any

import numpy as np
from anndata import AnnData

from .._adata import colours, gather, slots
from .._model import pipeline
from .._model.settings import optional_integer
from ._shared import Keys, stored_settings, target


def recut(
    adata: Any,
    n_domains: int | None = None,
    n_modules: int | None = None,
    *,
    key: str = "fsplbm",
    key_added: str | None = None,
    table_key: str | None = None,
    n_jobs: int | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Take another number of domains or modules from the fusion path of a fit.

    Only the last step of the fit is run again. For new domains in the tissue flavor, the modules
    stay as they are and the expression values are not read.

    Parameters
    ----------
    adata
        An AnnData or SpatialData with a result of :func:`coclust`. It may have been saved,
        reloaded or reordered, but not subset.
    n_domains, n_modules
        The new numbers, up to the fit's `max_domains` and `max_modules`. If one is left out,
        those clusters keep their names and colours, though members can move in the refit.
    key
        The `key_added` of the fit.
    key_added
        Where to write. By default the fit is replaced.
    table_key, n_jobs, copy
        As in :func:`coclust`.

    Returns
    -------
    None, or the copy. The slots are those of :func:`coclust`.

    Examples
    --------
    >>> import fsplbm
    >>> adata = fsplbm.datasets.simulate()
    >>> fsplbm.tl.coclust(adata)
    >>> fsplbm.tl.recut(adata, n_domains=2, key_added="coarse")
    >>> adata.uns["coarse"]["n_domains"]
    2
    """
    counts = (
        optional_integer(n_domains, "n_domains", 1),
        optional_integer(n_modules, "n_modules", 1),
    )
    if counts == (None, None):
        raise ValueError("Give `n_domains`, `n_modules` or both.")
    table = gather.table_of(adata, table_key)
    stored = slots.Stored(table, key)
    key_added = key if key_added is None else key_added
    written = slots.Slots(key_added)
    written.check_writable(table, copy=copy)
    previous, settings, keys = stored.whole_result(), stored_settings(stored), Keys.of(stored)
    if pipeline.needs_matrix(settings.flavor, counts[1]):
        data = keys.gather(adata, table, spatial=False)
    else:
        data = pipeline.Data(None, keys.sections(table))
    data = replace(data, connectivity=None if settings.beta == 0 else stored.graph)

    result = pipeline.recut(previous, data, settings, counts, n_jobs=n_jobs)

    asked = {
        name: count for name, count in zip(("n_domains", "n_modules"), counts, strict=True) if count
    }
    names = (
        None if n_domains else stored.domain_names,
        None if n_modules else stored.module_names,
    )
    palettes = (
        None if n_domains else colours.kept(table, stored.slots.domain),
        None if n_modules else colours.kept(table, stored.slots.module, "var"),
    )
    details = {name: stored.record[name] for name in ("values", "layout", "n_passes")}
    if "enrichment" in stored.record and np.array_equal(
        result.genes.modules, previous.genes.modules
    ):
        details["enrichment"] = stored.enrichment
    table = target(table, copy=copy)
    slots.write(
        table,
        key_added,
        result,
        params=stored.params | asked,
        details=details,
        own_graph=data.connectivity if keys.connectivity_key is None else None,
        names=names,
    )
    colours.carry_over(palettes[0], table, written.domain)
    colours.carry_over(palettes[1], table, written.module, "var")
    return table if copy else None
