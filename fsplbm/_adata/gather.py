"""Finding the matrix, genes, sections and coordinates in an AnnData or SpatialData."""

import re
from enum import Enum
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._input import Suspect
from .._messages import examples, log, warn
from .._types import Array

_SECTION_NAME = re.compile(r"library|sample|section|slide|slice|batch|region$|ident", re.IGNORECASE)
_BLANK = ("", "nan", "none", "<na>")
_FIELD_NAME = re.compile(r"fov|^field|^tile", re.IGNORECASE)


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


def as_flags(values: pd.Series) -> Array | None:
    """A column of booleans, also if R or a CSV file made them 0 and 1, or text."""
    codes, distinct = pd.factorize(values)
    spelt = [str(value).lower().removesuffix(".0") for value in distinct]
    if (codes < 0).any() or not set(spelt) <= {"true", "false", "1", "0"}:
        return None
    return np.isin(spelt, ["true", "1"])[codes]


def spots_in_tissue(adata: AnnData) -> Array | None:
    """The mask of Space Ranger's `in_tissue`, if it leaves any spot out."""
    if "in_tissue" not in adata.obs.columns:
        return None
    values = column(adata, "obs", "in_tissue", "in_tissue")
    inside = as_flags(values.astype(object).where(values.notna(), 1))
    if inside is None or inside.all():
        return None
    if not inside.any():
        raise ValueError(
            "`obs['in_tissue']` is 0 for every spot. Correct the column, or delete it to fit all."
        )
    warn(
        f"{(~inside).sum()} spots have `in_tissue == 0`. They were left out and have no domain. "
        "Delete `obs['in_tissue']` to fit them too."
    )
    return inside


def known_labels(adata: AnnData, known_key: str, spots: Array | None) -> tuple[Array, list[str]]:
    """Each spot's number among the names that occur, or −1. Blank text counts as missing."""
    labels = pd.Categorical(column(adata, "obs", known_key, "known_key"))
    names = np.array([str(name) for name in labels.categories], object)
    if labels.categories.dtype.kind == "f":  # whole numbers become floats beside NaN
        names = np.array([name.removesuffix(".0") for name in names], object)
    given = labels.codes if spots is None else labels.codes[spots]
    occurs = np.bincount(given.astype(np.intp) + 1, minlength=len(names) + 1)[1:] > 0
    occurs &= np.array([name.strip().lower() not in _BLANK for name in names], bool)
    if not occurs.any():
        raise ValueError(
            f"`obs[{known_key!r}]` labels no spot. Name the domain of some spots and leave the "
            "rest missing, or leave `known_key` out."
        )
    renumbering = np.append(np.where(occurs, np.cumsum(occurs) - 1, -1), -1)
    return renumbering[labels.codes], list(names[occurs])


def unused_names(prefix: str, count: int, taken: list[str]) -> list[str]:
    names = (f"{prefix}{number}" for number in range(count + len(taken)))
    return [name for name in names if name not in taken][:count]


def gene_mask(adata: AnnData, mask_var: Any) -> Array | None:
    if mask_var is Default.HIGHLY_VARIABLE:
        mask_var = "highly_variable" if "highly_variable" in adata.var else None
    if mask_var is None:
        return None
    source = "`mask_var`"
    if isinstance(mask_var, str):
        log.info("Genes: those marked in `var[%r]`", mask_var)
        source = f"`var[{mask_var!r}]`, which chooses the genes,"
        mask_var = column(adata, "var", mask_var, "mask_var")
        if (flags := as_flags(mask_var)) is not None:
            mask_var = flags
    elif isinstance(mask_var, pd.Series):
        by_name = mask_var.index.is_unique and adata.var_names.isin(mask_var.index).all()
        mask_var = mask_var.loc[adata.var_names] if by_name else mask_var
    mask = np.asarray(mask_var)
    if mask.shape != (adata.n_vars,) or pd.api.types.infer_dtype(mask, skipna=False) != "boolean":
        raise ValueError(
            f"{source} must be True or False for each of the {adata.n_vars} genes, with nothing "
            "missing. Pass `mask_var=None` for all, or `adata.var_names.isin(names)` for some."
        )
    if not mask.any():
        raise ValueError(f"{source} selects no gene. Select some, or pass `mask_var=None` for all.")
    return mask.astype(bool)


def has_local_coordinates(adata: AnnData) -> bool:
    """spatialdata-io calls a CosMx field's own pixels `spatial`, and the slide's `global`."""
    if "spatial" not in adata.obsm or "global" not in adata.obsm:
        return False
    some = slice(None, None, 1 + adata.n_obs // 2000)
    own, whole = (np.asarray(adata.obsm[key], float)[some, :2] for key in ("spatial", "global"))
    known = np.isfinite(own + whole).all(axis=1)
    design = np.column_stack([own[known], np.ones(known.sum())])
    misfit = design @ np.linalg.lstsq(design, whole[known], rcond=None)[0] - whole[known]
    return bool(known.any() and (misfit**2).mean() > 0.01 * whole[known].var(axis=0).mean())


def coordinates_of(container: Any, adata: AnnData, spatial_key: str, remedy: str = "") -> Any:
    """From `obsm`, or else the centres of the SpatialData elements that the table annotates."""
    links = adata.uns.get("spatialdata_attrs")
    if spatial_key == "spatial" and has_local_coordinates(adata):
        return adata.obsm["global"]
    if spatial_key in adata.obsm or container is adata or not links or spatial_key != "spatial":
        if spatial_key not in adata.obsm and (pair := _coordinate_columns(adata)):
            remedy = (
                f"If `obs` holds them, run `adata.obsm[{spatial_key!r}] = "
                f"adata.obs[{pair!r}].to_numpy()`. {remedy}"
            )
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
    if not shared:
        warn(
            f"The regions {examples(elements)} share no coordinate system, so each keeps its own "
            "and they may overlap. Transform them to global coordinates, or if they are separate "
            f"sections pass `library_key={links['region_key']!r}`."
        )
    parts = []
    for (region, element), own in zip(elements.items(), systems, strict=True):
        centres = get_centroids(element, coordinate_system=(shared or own)[0]).compute()
        rows = np.flatnonzero(regions == region)
        parts.append(centres.reindex(instances.iloc[rows]).set_axis(rows))
    return pd.concat(parts).sort_index().to_numpy()


def _coordinate_columns(adata: AnnData) -> list[str]:
    """Two columns of `obs` whose names differ only in their axis. Global ones come first."""
    names = sorted(map(str, adata.obs.columns), key=lambda name: "local" in name.lower())
    for first, second in (("x", "y"), ("X", "Y"), ("col", "row")):
        for name in names:
            for found in re.finditer(first, name):
                partner = name[: found.start()] + second + name[found.end() :]
                if partner in names and adata.obs[name].dtype.kind in "iuf":
                    return [name, partner]
    return []


def group_names(adata: AnnData, name: str) -> Array:
    """The labels in a column of `obs` as text, in the order in which they first occur."""
    return np.array([str(own) for own in pd.unique(column(adata, "obs", name, "key"))], object)


def suspects(adata: AnnData, library_key: str | None) -> tuple[Suspect, ...]:
    """The columns that look like fields of view, or like sections that were not named."""
    slides = set(adata.uns["spatial"]) if isinstance(adata.uns.get("spatial"), dict) else set()
    found = []
    for name in adata.obs.columns:
        is_field, is_section = (bool(p.search(str(name))) for p in (_FIELD_NAME, _SECTION_NAME))
        untold = library_key is None and adata.obs[name].dtype.kind != "f"
        if isinstance(name, str) and (is_field or (untold and (is_section or len(slides) > 1))):
            codes, labels = pd.factorize(column(adata, "obs", name, "library_key"))
            if 1 < len(labels) <= adata.n_obs / 20 and (
                is_field or is_section or set(labels) <= slides
            ):
                found.append(Suspect(name, codes.astype(np.int32), is_field))
    return tuple(found)
