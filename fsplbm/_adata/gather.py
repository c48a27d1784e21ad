"""Finding the matrix, genes, sections and coordinates in an AnnData or SpatialData."""

import re
from enum import Enum
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._messages import examples, log, warn
from .._types import Array

_SECTION_NAME = re.compile(r"library|sample|section|slide|slice|batch|region$|ident", re.IGNORECASE)


class Default(Enum):
    """Stands for an argument that was left out, where None has a meaning of its own."""

    HIGHLY_VARIABLE = "highly_variable when present"

    def __repr__(self) -> str:
        return f"<{self.value}>"


def table_of(container: Any, table_key: str | None = None) -> AnnData:
    """The AnnData itself, or a table of a SpatialData."""
    if isinstance(container, AnnData):
        if table_key is not None:
            raise ValueError(
                "`table_key` is for SpatialData, but this is an AnnData. Leave it out."
            )
        return container
    if not hasattr(container, "tables"):
        raise TypeError(
            f"Expected an AnnData or a SpatialData, not {type(container).__name__}. For plain "
            "arrays, use `fsplbm.FSpLBM`."
        )
    names = list(container.tables)
    if table_key is None and len(names) == 1:
        table_key = names[0]
    if table_key not in names:
        raise ValueError(
            f"`table_key={table_key!r}` does not name a table. Choose one of: {examples(names)}."
        )
    return container.tables[table_key]


def entry(mapping: Any, name: str, where: str, argument: str, remedy: str = "") -> Any:
    """`mapping[name]`, or an error that lists what there is."""
    names = [key for key in mapping.keys() if key is not None]  # noqa: SIM118  (a lazy table)
    if not isinstance(name, str) or name not in names:
        raise ValueError(
            f"`{argument}={name!r}` is not in `adata.{where}`, which has: {examples(names)}. "
            f"{remedy or 'Check the spelling.'}"
        )
    return mapping[name]


def column(adata: AnnData, where: str, name: str, argument: str) -> pd.Series:
    """A column of `obs` or `var` in memory, also from a lazily read table."""
    values = entry(getattr(adata, where), name, where, argument)
    return values if isinstance(values, pd.Series) else pd.Series(np.asarray(values))


def matrix_of(adata: AnnData, layer: str | None) -> Any:
    if layer is not None:
        return entry(adata.layers, layer, "layers", "layer")
    matrix = adata.X
    if matrix is None:
        layers = examples(name for name in adata.layers if name is not None)
        raise ValueError(f"`adata.X` is None. Name one of the layers in `layer`: {layers}.")
    return matrix


def gene_names(adata: AnnData, gene_symbols: str | None) -> Array:
    """Names from the `var` column `gene_symbols`; `var_names` without it or where it is missing."""
    names = np.array(adata.var_names, dtype=object)
    if gene_symbols is not None:
        symbols = column(adata, "var", gene_symbols, "gene_symbols")
        known = symbols.notna().to_numpy()
        names[known] = [str(symbol) for symbol in symbols[known]]
    return names


def gene_mask(adata: AnnData, mask_var: Any) -> Array | None:
    if mask_var is Default.HIGHLY_VARIABLE:
        mask_var = "highly_variable" if "highly_variable" in adata.var else None
    if mask_var is None:
        return None
    if isinstance(mask_var, str):
        log.info("Genes: those marked in `var[%r]`", mask_var)
        mask_var = column(adata, "var", mask_var, "mask_var")
    elif isinstance(mask_var, pd.Series):
        by_name = mask_var.index.is_unique and adata.var_names.isin(mask_var.index).all()
        mask_var = mask_var.loc[adata.var_names] if by_name else mask_var
    mask = np.asarray(mask_var)
    if mask.shape != (adata.n_vars,) or pd.api.types.infer_dtype(mask, skipna=False) != "boolean":
        raise ValueError(
            f"`mask_var` must be True or False for each of the {adata.n_vars} genes, with nothing "
            "missing. For a list of names, pass `adata.var_names.isin(names)`."
        )
    if not mask.any():
        raise ValueError(
            "`mask_var` selects no gene. Select some, or pass `mask_var=None` for all."
        )
    return mask.astype(bool)


def coordinates_of(container: Any, adata: AnnData, spatial_key: str, remedy: str = "") -> Any:
    """From `obsm`, or else the centres of the SpatialData elements that the table annotates."""
    links = adata.uns.get("spatialdata_attrs")
    if spatial_key in adata.obsm or container is adata or not links or spatial_key != "spatial":
        coordinates = entry(adata.obsm, spatial_key, "obsm", "spatial_key", remedy)
        # A Visium lattice cannot tell its rows from its columns, but the table can.
        if {"array_row", "array_col"} <= set(adata.obs.columns):
            indices = np.column_stack([adata.obs["array_row"], adata.obs["array_col"]])
            if any(np.array_equal(coordinates, indices[:, ::step]) for step in (1, -1)):
                indices = indices.astype(float)
                if np.ptp(indices.sum(axis=1) % 2) == 0:
                    return indices[:, ::-1] * [0.5, np.sqrt(3) / 2]
        return coordinates
    from spatialdata import get_centroids
    from spatialdata.transformations import get_transformation

    regions, instances = adata.obs[links["region_key"]], adata.obs[links["instance_key"]]
    elements = {region: container[region] for region in regions.unique()}
    systems = [list(get_transformation(element, get_all=True)) for element in elements.values()]
    shared = [name for name in systems[0] if all(name in others for others in systems)]
    parts = []
    for (region, element), own in zip(elements.items(), systems, strict=True):
        centres = get_centroids(element, coordinate_system=(shared or own)[0]).compute()
        rows = np.flatnonzero(regions == region)
        parts.append(centres.reindex(instances.iloc[rows]).set_axis(rows))
    return pd.concat(parts).sort_index().to_numpy()


def warn_if_sections_overlap(adata: AnnData, adjacency: Any) -> None:
    """Suggest `library_key` when neighbours often differ in a column that looks like a section."""
    stride = max(1, adata.n_obs // 5000)
    spots, neighbours = adjacency[::stride].nonzero()
    slides = set(adata.uns["spatial"]) if isinstance(adata.uns.get("spatial"), dict) else set()
    for name in adata.obs.columns:
        if adata.obs[name].dtype.kind == "f" or not (
            _SECTION_NAME.search(str(name)) or len(slides) > 1
        ):
            continue
        codes, labels = pd.factorize(column(adata, "obs", name, "library_key"))
        named_so = _SECTION_NAME.search(str(name)) or set(labels) <= slides
        mixed = np.mean(codes[spots * stride] != codes[neighbours]) > 0.2
        if named_so and mixed and len(labels) <= adata.n_obs / 20:
            warn(
                f"Spots with different `obs[{name!r}]` lie on top of each other and were taken as "
                f"neighbours. If these are separate sections, pass `library_key={name!r}`."
            )
            return
