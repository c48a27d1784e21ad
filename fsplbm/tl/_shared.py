"""What fitting, recutting, steering and predicting have in common."""

from dataclasses import fields, replace
from typing import Any

import numpy as np
from anndata import AnnData

from .. import _pipeline
from .._adata import colours, features, slots
from .._adata.keys import Keys
from .._adata.stored import Stored
from .._input import Data
from .._model.result import Result
from .._model.settings import Settings
from .._types import Array


def stored_settings(stored: Stored) -> Settings:
    given: dict[str, Any] = {f.name: stored.params.get(f.name) for f in fields(Settings)}
    given["values"] = given["values"] or "auto"  # format 1 had no such argument
    return Settings(**given)


def stored_data(stored: Stored, fitted: Result, *, with_values: bool) -> Data:
    """The input of a stored fit, with its graph in place of the coordinates."""
    keys, adata = Keys.of(stored), stored.adata
    data = keys.values(adata) if with_values else keys.groups(adata)
    if with_values and fitted.tissue is not None and not _pipeline.is_format_1(fitted):
        counted = features.choose(adata, fitted.genes.analysed, explicit=True)[0]
        panels: Array | str = "same" if "sections" in stored.record else "lacking"
        data = replace(
            data,
            library_genes=counted,
            depth_from_mask=stored.record.get("depth_from_mask", False),
            panels=panels if stored.measured is None else stored.measured,
        )
    graph = None if stored.params.get("beta") == 0 else stored.graph
    return replace(data, connectivity=graph, spots=stored.spots)


def own_graph(keys: Keys, outcome: _pipeline.Outcome) -> Any:
    """The graph to keep with the result: one that was built here, not the user's own."""
    return outcome.adjacency if keys.connectivity_key is None else None


def details(outcome: _pipeline.Outcome, warnings: list[str]) -> dict[str, Any]:
    found = {"values": outcome.values, "layout": outcome.layout, "n_passes": outcome.n_passes}
    return found | ({"warnings": np.array(warnings, object)} if warnings else {})


def target(adata: AnnData, *, copy: bool) -> AnnData:
    if not copy:
        return adata
    return adata.to_memory(copy=True) if adata.isbacked else adata.copy()


def target_with_positions(adata: AnnData, data: Data, keys: Keys, *, copy: bool) -> AnnData:
    """A copy of a SpatialData's table leaves its shapes behind, so it takes their centres along."""
    adata = target(adata, copy=copy)
    if copy and data.coordinates is not None and keys.spatial_key not in adata.obsm:
        adata.obsm[keys.spatial_key] = np.asarray(data.coordinates)
    return adata


def write_revision(
    stored: Stored,
    key_added: str,
    result: Result,
    *,
    domain_names: list[str] | None,
    steps: list[str],
    asked: dict[str, int] | None = None,
    copy: bool,
) -> AnnData:
    """Store a changed result, with all of the old one that still holds.

    Without `domain_names` the domains are new, and whatever steered the old ones is gone.
    """
    old, written, asked = stored.slots, slots.Slots(key_added), asked or {}
    kept = ["values", "layout", "n_passes", "n_genes", "warnings"]
    kept += ["sections", "batches", "depth_from_mask"]
    if np.array_equal(result.genes.modules, stored.genes.modules):
        kept.append("enrichment")
    carried = {name: stored.record[name] for name in kept if name in stored.record}
    params, same_modules = stored.params | asked, "n_modules" not in asked
    if domain_names is None:
        params.pop("known_key", None)
    palettes = (
        colours.kept(stored.adata, old.domain) if domain_names else None,
        colours.kept(stored.adata, old.module, "var") if same_modules else None,
    )
    arguments: dict[str, Any] = {
        "params": params,
        "details": carried | ({"steps": np.array(steps, object)} if steps else {}),
        "own_graph": stored.graph if "graph_key" in stored.record else None,
        "names": (domain_names, stored.module_names if same_modules else None),
        "spots": stored.spots,
        "doubted": stored.doubted if domain_names else None,
    }
    table = target(stored.adata, copy=copy)
    slots.write(table, key_added, result, **arguments)
    colours.carry_over(palettes[0], table, written.domain)
    colours.carry_over(palettes[1], table, written.module, "var")
    return table
