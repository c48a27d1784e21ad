"""The main call."""

from dataclasses import asdict, replace
from typing import Any, Literal

import numpy as np
from anndata import AnnData

from .. import _pipeline
from .._adata import gather, slots
from .._adata.keys import Keys
from .._input import Data
from .._messages import listening, warn
from .._model.settings import LIMITS, Settings
from .._types import Array
from ._shared import details, own_graph, target_with_positions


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
    values: Literal["auto", "counts", "normalised", "log-normalised", "scaled"] = "auto",
    layer: str | None = None,
    mask_var: Any = gather.Default.HIGHLY_VARIABLE,
    library_size_key: str | None = None,
    spatial_key: str = "spatial",
    library_key: str | None = None,
    batch_key: str | None = None,
    panels: Literal["auto", "same", "detected"] = "auto",
    known_key: str | None = None,
    find_others: bool = False,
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
        An AnnData or a SpatialData. The values may be counts, normalised, logged or scaled, and
        dense, sparse, backed or Dask. They are never changed. Control probes, and spots with
        ``obs["in_tissue"] == 0``, are left out with a notice.
    n_domains, n_modules
        How many to find. By default both are chosen from the data.
    flavor
        ``"tissue"`` allows for depth and for genes that vary together, as real tissue needs.
        ``"paper"`` is the model of Cai, Chen, Fang and Lin.
    selection
        ``"fusion"`` starts with too many clusters and fuses them. ``"icl"`` fits each candidate
        number afresh, which is slower. The ICL itself chooses only for ``"paper"`` and without a
        spatial pattern, because it takes neighbouring spots to be independent.
    max_domains, max_modules
        The numbers that fusion starts from. By default 24 domains and 40 modules for ``"tissue"``
        and 10 of each for ``"paper"``, or half as many again as were asked for. The limits are 120
        and 50.
    gamma
        The strength of fusion; more gives fewer clusters. By default it is chosen along the path.
        For ``"tissue"`` it is the log-likelihood per spot that a further domain must add.
    beta
        The strength of spatial smoothing, estimated by default. With 0 there is no spatial step,
        and no coordinates are needed.
    pooling
        How many times the components are averaged over neighbours to find the domains
        (``"tissue"``). By default, as long as that removes more noise than signal.
    spatial_update
        ``"once"`` smooths in a single update, as the paper does, instead of to convergence.
    values
        What the matrix holds; by default that is told from the values, and logged. The tissue
        flavor brings all but ``"scaled"`` values back to counts where it can.
    layer
        The layer to use instead of ``X``.
    mask_var
        The genes to use: a boolean array, the name of such a column of ``var``, or None for all.
        By default ``var["highly_variable"]`` when it is there. The tissue flavor does best on all.
        If your mask keeps over 70% of the genes, the others do not count towards the depth either.
    library_size_key
        The column of ``obs`` with library sizes for raw counts. By default each spot's total.
    spatial_key
        The coordinates in ``obsm``.
    library_key
        The column of ``obs`` that tells sections apart. They share domains and modules but no
        neighbours, and may have measured different genes.
    batch_key
        The column of ``obs`` whose groups may differ technically, such as patients, slides or
        fields of view (``"tissue"``). By default the sections. They are corrected as far as they
        differ in a way that another mix of the same domains does not explain.
    panels
        Which genes each section measured. With ``"same"`` every zero is real, and with
        ``"detected"`` a gene without a count in a section was not measured there. ``"auto"`` reads
        ``varm["measured"]``, which :func:`fsplbm.io.read` writes. Without that it takes the panels
        to be the same, unless a section wholly lacks many genes that are widespread elsewhere.
    known_key
        A column of ``obs`` that names the domain of some spots and is missing for the rest
        (``"tissue"``). Those are the domains; a larger `n_domains` finds further ones. One
        stroke in a domain is enough.
    find_others
        Whether the structures that hold no label of `known_key` become further domains, in a
        number that is chosen from the data. Use it when only some regions are labelled.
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
        The number of starts: by default 4 for ``"tissue"`` and 3 for ``"paper"``.
    max_iter
        The most iterations of each step.
    tol
        Iteration stops when the objective gains less than this for each spot and component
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
        Each spot's domain: "0", "1", … from the largest down, after any names in `known_key`.
    ``obs["fsplbm_confidence"]``, ``obsm["fsplbm_posterior"]``
        The chance of that domain and of each. For ``"tissue"`` it is the chance that the label
        would recur on another draw of the section.
    ``obs["fsplbm_doubted"]``
        With `known_key`: the spots whose given label the model overruled.
    ``obsm["fsplbm_scores"]``
        Each spot's score for each module.
    ``var["fsplbm_module"]``, ``var["fsplbm_weight"]``
        Each gene's module, missing if it is in none, and its correlation with that module's
        spatial pattern.
    ``varm["fsplbm_measured"]``
        If the panels differ: genes × sections, in the order of ``uns["fsplbm"]["sections"]``.
    ``var["fsplbm_fdr"]``
        For ``"tissue"``: the false discovery rate at which each gene would join a module.
    ``obsp["fsplbm_connectivities"]``
        The graph, unless one was given or ``beta=0``.
    ``uns["fsplbm"]``
        The parameters, block means and errors, borders, fusion path, convergence and warnings.
    ``obsm["fsplbm_domain_path"]``, ``varm["fsplbm_module_path"]``, ``varm["fsplbm_genes"]``
        What :func:`recut` and :func:`predict` need, with the other slots of the stored format.

    Examples
    --------
    >>> import fsplbm
    >>> adata = fsplbm.datasets.simulate()
    >>> fsplbm.tl.coclust(adata)
    >>> list(adata.obs["fsplbm_domain"].cat.categories)
    ['0', '1', '2']
    """
    arguments = dict(locals())
    settings = Settings.checked(arguments)
    table = gather.table_of(adata, table_key)
    slots.Slots(key_added).check_writable(table, copy=copy)
    keys = Keys(layer, spatial_key, library_key, library_size_key, connectivity_key, batch_key)
    for name in ("batch_key", "known_key"):
        if arguments[name] is not None and flavor != "tissue":
            raise ValueError(f"`{name}` needs `flavor='tissue'`. Leave out one of the two.")
    if find_others and known_key is None:
        raise ValueError("`find_others` adds to the domains in `known_key`. Give that too.")
    names = None
    with listening() as warnings:
        data = keys.gather(adata, table, mask_var, spatial=settings.beta != 0, panels=panels)
        if known_key is not None:
            known, names = gather.known_labels(table, known_key, data.spots)
            data = replace(data, known=known)
            count = _steered(settings, data.of_spots(known), names, find_others)
            settings = Settings.checked(arguments | {"n_domains": count})

        outcome = _pipeline.fit(data, settings, n_jobs=n_jobs, progress=progress)

        if names is not None:
            names += gather.unused_names("", outcome.result.n_domains - len(names), names)
        _warn_of_idle_options(settings, keys, outcome.layout)
        built = own_graph(keys, outcome)
        doubted = None if data.known is None else _doubted(data, outcome.result.domains)
    table = target_with_positions(table, data, keys, copy=copy)
    slots.write(
        table,
        key_added,
        outcome.result,
        params=asdict(settings) | keys.as_params() | {"known_key": known_key and str(known_key)},
        details=details(outcome, warnings)
        | keys.names(table)
        | {"depth_from_mask": data.depth_from_mask},
        own_graph=built,
        names=(names, None),
        spots=data.spots,
        doubted=doubted,
    )
    return table if copy else None


def _steered(settings: Settings, known: Array, names: list[str], find_others: bool) -> int | None:
    """The number of domains, given the names in `known_key`; None if the fit is to choose it."""
    if len(names) > (settings.n_domains or LIMITS["tissue"]):
        raise ValueError(
            f"`known_key` names {len(names)} domains, which is more than "
            + (
                f"`n_domains={settings.n_domains}`. Raise that, or leave it out."
                if settings.n_domains
                else "can be fitted. Choose a column of region names."
            )
        )
    if (settings.n_domains or 0) - len(names) > np.count_nonzero(known < 0):
        raise ValueError(
            f"`known_key` leaves too few spots unlabelled for `n_domains={settings.n_domains}`. "
            "Leave that out, and cut a domain afterwards with `fsplbm.tl.split`."
        )
    if find_others:
        return settings.n_domains
    if len(names) == 1 and settings.n_domains is None:
        raise ValueError(
            f"`known_key` names only {names[0]!r}, which would take every spot. Label a second "
            "domain, pass `find_others=True`, or say in `n_domains` how many there are in all."
        )
    return settings.n_domains or len(names)


def _doubted(data: Data, domains: Array) -> Array:
    known, doubted = data.of_spots(data.known), np.zeros(len(data.sections), bool)
    doubted[data.of_spots(np.arange(len(doubted)))] = (known >= 0) & (known != domains)
    if doubted.sum() > np.count_nonzero(known >= 0) / 4:
        warn(
            f"The model overruled {doubted.sum()} of the {np.count_nonzero(known >= 0)} labels in "
            "`known_key`. The named domains may not differ in these genes, or not be contiguous."
        )
    return doubted


def _warn_of_idle_options(settings: Settings, keys: Keys, layout: str) -> None:
    given = {
        "connectivity_key": keys.connectivity_key is not None and layout == "none",
        "graph": settings.graph != "auto" and layout in ("none", "given"),
        "n_neighbors": settings.n_neighbors != 6 and "knn" not in layout,
    }
    reason = {"none": "`beta=0` uses no graph", "given": "`connectivity_key` gives the graph"}.get(
        layout, f"the spots lie on a {layout} lattice; pass `graph='knn'` to use it"
    )
    for name in (name for name, idle in given.items() if idle):
        warn(f"`{name}` has no effect, because {reason}.")
