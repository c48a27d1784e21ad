"""The main call."""

from dataclasses import asdict, replace
from typing import Any, Literal

import numpy as np
from anndata import AnnData

from .._adata import gather, slots
from .._model import pipeline
from .._model.settings import Settings
from ._shared import Keys, details, own_graph, target


def coclust(
    adata: Any,
    n_domains: int | None = None,
    n_modules: int | None = None,
    *,
    flavor: Literal["tissue", "paper"] = "tissue",
    selection: Literal["fusion", "icl"] = "fusion",
    max_domains: int | None = None,
    max_modules: int | None = None,
    gamma: float | None = None,
    beta: float | None = None,
    pooling: int | None = None,
    spatial_update: Literal["iterate", "once"] = "iterate",
    layer: str | None = None,
    mask_var: Any = gather.Default.HIGHLY_VARIABLE,
    library_size_key: str | None = None,
    spatial_key: str = "spatial",
    library_key: str | None = None,
    connectivity_key: str | None = None,
    graph: Literal["auto", "hexagonal", "square", "knn"] = "auto",
    n_neighbors: int = 6,
    table_key: str | None = None,
    key_added: str = "fsplbm",
    n_init: int | None = None,
    max_iter: int = 100,
    tol: float = 1e-3,
    random_state: int | np.random.Generator | np.random.RandomState | None = 0,
    n_jobs: int | None = None,
    progress: bool = True,
    copy: bool = False,
) -> AnnData | None:
    """Split the spots into spatial domains and the genes into modules.

    Parameters
    ----------
    adata
        An AnnData or a SpatialData. The values may be raw counts, log-normalised or scaled, and
        dense, sparse, backed or Dask. They are never changed.
    n_domains, n_modules
        How many to find. By default both are chosen from the data.
    flavor
        ``"tissue"`` adds gene loadings and spot effects, which real tissue needs. ``"paper"`` is
        the model of Cai, Chen, Fang and Lin.
    selection
        ``"fusion"`` starts with too many clusters and fuses them. ``"icl"`` fits each candidate
        number afresh, which is slower.
    max_domains, max_modules
        The numbers that fusion starts from. By default 24 for ``"tissue"`` and 10 for
        ``"paper"``, or half as many again as were asked for. The limits are 120 and 50.
    gamma
        The strength of fusion; more gives fewer clusters. By default it is chosen along the path.
        For ``"tissue"`` it is the log-likelihood per spot that a further domain must add.
    beta
        The strength of spatial smoothing, estimated by default. With 0 there is no spatial step,
        and no coordinates are needed.
    pooling
        How many times scores are averaged over neighbours to start the domains (``"tissue"``).
        By default it is chosen by predicting held-out spots.
    spatial_update
        ``"once"`` smooths in a single update, as the paper does, instead of to convergence.
    layer
        The layer to use instead of ``X``.
    mask_var
        The genes to use: a boolean array, the name of such a column of ``var``, or None for all.
        By default ``var["highly_variable"]`` when it is there. The tissue flavor does best on all.
    library_size_key
        The column of ``obs`` with library sizes for raw counts. By default each spot's total.
    spatial_key
        The coordinates in ``obsm``.
    library_key
        The column of ``obs`` that tells sections apart. They share domains and modules but no
        neighbours, and ``"tissue"`` removes each section's shift of each gene.
    connectivity_key
        A ready graph in ``obsp``. Any positive entry makes two spots neighbours of each other.
    graph
        Six neighbours on a ``"hexagonal"`` lattice, four on a ``"square"`` one, or the nearest
        (``"knn"``) for scattered cells. By default it is told from the coordinates.
    n_neighbors
        How many nearest neighbours scattered cells get.
    table_key
        The table of a SpatialData that has several.
    key_added
        The prefix of the slots that are written.
    n_init
        The number of starts: by default 1 for ``"tissue"`` and 3 for ``"paper"``.
    max_iter
        The most iterations of each step.
    tol
        Iteration stops when the objective gains less than this for each entry of the module genes
        (``"tissue"``), or for each spot and gene (``"paper"``).
    random_state
        The seed of the starts.
    n_jobs
        The number of threads, by default all cores. It does not affect the result.
    progress
        Whether a fit that takes more than two seconds shows a progress bar.
    copy
        Whether to return a copy of the table instead of adding to it.

    Returns
    -------
    None, or the copy. These slots are set, with `key_added` as their prefix:

    ``obs["fsplbm_domain"]``
        Each spot's domain: "0", "1", … from the largest down.
    ``obs["fsplbm_confidence"]``, ``obsm["fsplbm_posterior"]``
        The largest and all posterior probabilities.
    ``obsm["fsplbm_scores"]``
        Each spot's score for each module.
    ``var["fsplbm_module"]``, ``var["fsplbm_weight"]``
        Each gene's module, missing if it is in none, and its correlation with that module.
    ``obsp["fsplbm_connectivities"]``
        The graph, unless one was given or ``beta=0``.
    ``uns["fsplbm"]``
        The parameters, block means and their errors, fusion path and convergence.
    ``obsm["fsplbm_domain_path"]``, ``varm["fsplbm_module_path"]``, ``varm["fsplbm_genes"]``
        What :func:`recut` and :func:`predict` need.

    Examples
    --------
    >>> import fsplbm
    >>> adata = fsplbm.datasets.simulate()
    >>> fsplbm.tl.coclust(adata)
    >>> list(adata.obs["fsplbm_domain"].cat.categories)
    ['0', '1', '2']
    """
    settings = Settings.checked(locals())
    table = gather.table_of(adata, table_key)
    slots.Slots(key_added).check_writable(table, copy=copy)
    keys = Keys(layer, spatial_key, library_key, library_size_key, connectivity_key)
    data = keys.gather(adata, table, spatial=settings.beta != 0)
    mask = gather.gene_mask(table, mask_var)
    by_default = mask is not None and mask_var is gather.Default.HIGHLY_VARIABLE
    data = replace(data, mask=mask, mask_by_default=by_default)

    outcome = pipeline.fit(data, settings, n_jobs=n_jobs, progress=progress)

    built = own_graph(table, keys, outcome)
    table = target(table, copy=copy)
    params = asdict(settings) | keys.as_params()
    slots.write(
        table, key_added, outcome.result, params=params, details=details(outcome), own_graph=built
    )
    return table if copy else None
