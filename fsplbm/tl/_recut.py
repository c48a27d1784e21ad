"""Other numbers of domains or modules, from the stored path."""

from typing import Any

from anndata import AnnData

from .. import _pipeline
from .._adata import gather, slots
from .._adata.stored import Stored
from .._messages import muted, warn
from .._model.settings import optional_integer
from ._shared import stored_data, stored_settings, write_revision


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
    stay as they are and the expression values are not read. The path is that of the unsteered fit,
    so new domains undo `known_key`, :func:`split` and :func:`merge`; new modules do not.

    Parameters
    ----------
    adata
        An AnnData or SpatialData with a result of :func:`coclust`. It may have been saved,
        reloaded or reordered. It needs all its spots, and but for new domains in the tissue
        flavor, all its genes.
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
    stored = Stored(table, key)
    key_added = key if key_added is None else key_added
    slots.Slots(key_added).check_writable(table, copy=copy)
    settings = stored_settings(stored)
    with_values = _pipeline.needs_matrix(settings.flavor, counts[1])
    fitted = stored.whole_result(needs_genes=with_values)
    with muted():  # the fit has said what there is to say about these data
        data = stored_data(stored, fitted, with_values=with_values)
        result = _pipeline.recut(fitted, data, settings, counts, n_jobs=n_jobs)

    if n_domains and (stored.steps or "known_key" in stored.params):
        warn(
            "The new domains come from the unsteered path, without the known labels, splits or "
            "merges. To keep those, use `fsplbm.tl.split` and `fsplbm.tl.merge`."
        )
    asked = dict(zip(("n_domains", "n_modules"), counts, strict=True))
    table = write_revision(
        stored,
        key_added,
        result,
        domain_names=None if n_domains else stored.domain_names,
        steps=[] if n_domains else stored.steps,
        asked={name: count for name, count in asked.items() if count},
        copy=copy,
    )
    return table if copy else None
