"""Labelling a new section from a fitted one."""

from dataclasses import asdict, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from anndata import AnnData

from .. import _pipeline
from .._adata import colours, gather, slots
from .._adata.keys import Keys
from .._adata.stored import Stored
from .._input import Data
from .._messages import examples, listening, warn
from .._model.settings import Settings
from .._types import Array
from ._shared import details, own_graph, stored_settings, target_with_positions


def predict(
    query: Any,
    reference: AnnData,
    *,
    key: str = "fsplbm",
    key_added: str | None = None,
    find_others: bool = False,
    values: Literal["auto", "counts", "normalised", "log-normalised", "scaled"] = "auto",
    layer: str | None = None,
    library_size_key: str | None = None,
    spatial_key: str = "spatial",
    library_key: str | None = None,
    connectivity_key: str | None = None,
    graph: Literal["auto", "hexagonal", "square", "knn"] = "auto",
    table_key: str | None = None,
    n_jobs: int | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Label the spots of a new section with the domains of a fitted one.

    Genes are matched by name, in any order, and missing ones are done without. The tissue flavor
    also removes the new section's shift of each gene. Every spot gets one of the reference's
    domains. Spots that are unlike any tissue in the reference are flagged as novel and get a low
    confidence, and a warning says so if they are over a third of a section.

    Parameters
    ----------
    query
        The AnnData or SpatialData to label.
    reference
        An AnnData with a result of :func:`coclust`. Its expression values are not read.
    key
        The `key_added` of the reference's fit.
    key_added
        Where to write in `query`; by default `key`.
    find_others
        Whether the novel spots get new domains, ``"novel_0"``, ``"novel_1"``, … from the largest
        down, in a number that is chosen from the data. The other spots keep their labels.
    values, layer, library_size_key, spatial_key, library_key, connectivity_key, graph, table_key
        What and where the inputs are in `query`, as in :func:`coclust`.
    n_jobs, copy
        As in :func:`coclust`.

    Returns
    -------
    None, or the copy of `query`. The slots are those of :func:`coclust`, without the fusion path,
    and with the reference's names, colours and block means. A module with none of its genes in
    `query` has NaN scores. There are two more:

    ``obs["fsplbm_novelty"]``
        How much the tissue around the spot expresses that no mixture of the reference's tissues
        does, over what is allowed for another section. It is NaN, with a warning, if the reference
        has the paper flavor or was fitted by fsplbm 0.1.
    ``obs["fsplbm_novel"]``
        Whether that is over 1.

    Examples
    --------
    >>> import fsplbm
    >>> reference = fsplbm.datasets.simulate()
    >>> fsplbm.tl.coclust(reference)
    >>> query = fsplbm.datasets.simulate()[:, :400].copy()
    >>> fsplbm.tl.predict(query, reference)
    >>> query.obs["fsplbm_domain"].nunique()
    3
    """
    table = gather.table_of(query, table_key)
    stored = Stored(gather.table_of(reference), key, "reference")
    key_added = key if key_added is None else key_added
    written = slots.Slots(key_added)
    written.check_writable(table, copy=copy)
    fitted = stored.whole_result()
    stored.warn_if_edited("Predictions")
    settings = Settings.checked(
        asdict(replace(stored_settings(stored), graph=graph, values=values))
    )
    keys = Keys(layer, spatial_key, library_key, library_size_key, connectivity_key)
    spatial = _pipeline.is_smoothed(fitted)
    fitted_graph = stored.graph if spatial and fitted.tissue is not None else None
    fitted_data = Data(
        None, np.zeros(stored.adata.n_obs, np.intp), None, fitted_graph, spots=stored.spots
    )
    with listening() as warnings:
        partners = _partners(table.var_names, stored.adata.var_names)
        shared = fitted.genes.take(partners).analysed
        data = keys.gather(query, table, shared if shared.any() else None, spatial=spatial)
        data = replace(data, depth_from_mask=bool(stored.record.get("depth_from_mask", False)))
        if _pipeline.is_format_1(fitted) or fitted.tissue is None:
            data = replace(data, library_genes=None)

        outcome = _pipeline.predict(
            fitted,
            fitted_data,
            stored.record["values"],
            data,
            settings,
            partners,
            n_jobs=n_jobs,
            judge=True,
            find_others=find_others,
        )

        built = own_graph(keys, outcome)
    chosen = colours.kept(stored.adata, stored.slots.domain)
    names = stored.domain_names
    if n_new := outcome.result.n_domains - len(names):
        palette = chosen or colours.default(names)
        names = names + gather.unused_names("novel_", n_new, names)
        chosen = colours.extended(palette, names)
    table = target_with_positions(table, data, keys, copy=copy)
    slots.write(
        table,
        key_added,
        outcome.result,
        params=asdict(settings) | keys.as_params(),
        details=details(outcome, warnings) | {"depth_from_mask": data.depth_from_mask},
        own_graph=built,
        names=(names, stored.module_names),
        spots=data.spots,
        predicted=True,
    )
    colours.carry_over(chosen, table, written.domain)
    return table if copy else None


def _partners(new: pd.Index, fitted: pd.Index) -> Array:
    """Each new gene's position among the fitted ones, or −1."""
    if new.equals(fitted):
        return np.arange(len(new))
    repeated = new[new.duplicated()].union(fitted[fitted.duplicated()]).unique()
    if len(ambiguous := repeated.intersection(new).intersection(fitted)):
        warn(
            f"Genes whose names are repeated cannot be matched and were left out: "
            f"{examples(ambiguous)}. Use `var_names_make_unique()` on both before fitting."
        )
    positions = pd.Series(np.arange(len(fitted)), fitted)[~fitted.isin(repeated)]
    return positions.reindex(new, fill_value=-1).to_numpy()
