"""h5ad files, and zarr stores of AnnData or SpatialData."""

import warnings
from pathlib import Path
from typing import Any

import anndata
import numpy as np
from anndata import AnnData

from ..._adata import gather
from ..._messages import examples, log
from .._files import Reading, naming

_REMEDY = "Give a whole h5ad file, a zarr store or an instrument's output folder."
_LONGEST_IMAGE_SIDE = 6000


def is_zarr(path: Path) -> bool:
    return any((path / name).exists() for name in ("zarr.json", ".zgroup"))


def is_spatialdata(path: Path) -> bool:
    parts = ("tables", "shapes", "images", "labels", "points")
    return is_zarr(path) and any((path / part).is_dir() for part in parts)


def read_anndata(path: Path) -> Reading:
    with naming(path, _REMEDY):
        adata = anndata.read_zarr(path) if path.is_dir() else anndata.read_h5ad(path)
    if path.parent.name == "tables" and is_zarr(path.parents[1]):
        return _with_elements(adata, path.parents[1])
    return Reading(adata)


def read_spatialdata(store: Path, table_key: str | None, bin_size: int | str | None) -> Reading:
    names = sorted(path.name for path in (store / "tables").glob("*") if path.is_dir())
    if table_key is None:
        # As spatialdata-io names the tables of Visium HD.
        binned = "cell_segmentations" if bin_size == "cells" else f"square_{bin_size or 8:03}um"
        table_key = names[0] if len(names) == 1 and bin_size is None else binned
    if table_key not in names:
        raise ValueError(
            f"{store} is a SpatialData store with these tables: {examples(names)}. Name one in "
            "`table_key`."
        )
    return read_anndata(store / "tables" / table_key)


def _with_elements(adata: AnnData, store: Path) -> Reading:
    """Add the centres of the elements that a table annotates, and a small image of them."""
    reading = Reading(adata)
    if not adata.uns.get("spatialdata_attrs"):
        return reading
    import spatialdata

    has_positions = "spatial" in adata.obsm
    if has_positions and ("spatial" in adata.uns or not (store / "images").is_dir()):
        return reading
    with naming(store), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of formats and of elements that are not used here
        container = spatialdata.read_zarr(store, selection=("images", "labels", "points", "shapes"))
        if not has_positions:
            adata.obsm["spatial"] = gather.coordinates_of(container, adata, "spatial")
    if "spatial" not in adata.uns:
        reading.slide = _slide(container, adata)
    return reading


def _slide(container: Any, adata: AnnData) -> dict[str, Any]:
    """The largest small image that the coordinates reach by scaling alone."""
    import shapely
    from spatialdata.transformations import get_transformation

    links = adata.uns["spatialdata_attrs"]
    regions = adata.obs[links["region_key"]].unique()
    if len(regions) != 1 or regions[0] not in container.shapes:
        return {}
    shapes = container.shapes[regions[0]]
    some = slice(None, None, max(1, adata.n_obs // 200))
    outlines = shapes.geometry.reindex(adata.obs[links["instance_key"]].iloc[some])
    centres = shapely.centroid(outlines.to_numpy())
    own = np.column_stack([shapely.get_x(centres), shapely.get_y(centres), np.ones(len(centres))])
    points = np.asarray(adata.obsm["spatial"], np.float64)[some, :2]
    systems = get_transformation(shapes, get_all=True)
    best: dict[str, Any] = {}
    for image in container.images.values():
        levels = (
            [image] if hasattr(image, "shape") else [n["image"] for n in image.children.values()]
        )
        small = next((lv for lv in levels if max(lv.shape) <= _LONGEST_IMAGE_SIDE), None)
        if small is None or small.ndim != 3:
            continue
        for system, onto in get_transformation(small, get_all=True).items():
            if system not in systems:
                continue
            there, back = (
                t.to_affine_matrix(("x", "y"), ("x", "y")) for t in (systems[system], onto)
            )
            pixels = (own @ np.linalg.solve(back, there).T)[:, :2]
            scale = np.sum(pixels * points) / np.sum(points**2)
            if np.abs(pixels - scale * points).max() < 2 and scale > best.get("scale", 0):
                best = {"scale": float(scale), "image": small}
    if not best:
        log.info("No small image of the store lines up with the coordinates")
        return {}
    channels = best["image"]
    picture = np.moveaxis(np.asarray(channels[: 3 if len(channels) == 3 else 1]), 0, -1)
    if picture.dtype != np.uint8:
        picture = np.clip(picture / (np.quantile(picture, 0.999) or 1) * 255, 0, 255)
    return {
        "images": {"hires": np.broadcast_to(picture, (*picture.shape[:2], 3)).astype(np.uint8)},
        "scalefactors": {"tissue_hires_scalef": best["scale"]},
    }
