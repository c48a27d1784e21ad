"""h5ad files, and zarr stores of AnnData or SpatialData."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import combinations
from pathlib import Path
from typing import Any

import anndata
import h5py
import numpy as np
from anndata import AnnData

from ..._adata import elements, gather, images
from ..._files import COPY_AGAIN, BadFileError, naming, on_disk
from ..._messages import examples
from ..._types import Array
from ...get._places import points_of, slides_of, spots_by_section
from . import foreign, stereo_seq, tenx
from .reading import Reading, record_source

_REMEDY = "Give a whole h5ad file, a zarr store or an instrument's output folder."


def is_zarr(path: Path) -> bool:
    return any((path / name).exists() for name in ("zarr.json", ".zgroup"))


def is_spatialdata(path: Path) -> bool:
    parts = ("tables", "shapes", "images", "labels", "points")
    return is_zarr(path) and any((path / part).is_dir() for part in parts)


def is_h5ad(path: Path) -> bool:
    """Whatever its name says."""
    if not h5py.is_hdf5(path):
        return False
    with naming(path, COPY_AGAIN), h5py.File(path) as file:
        return "obs" in file and "var" in file


def read_anndata(path: Path) -> Reading:
    if path.is_dir():
        with naming(path, _REMEDY):
            adata = anndata.read_zarr(path)
        is_table = path.parent.name == "tables" and is_zarr(path.parents[1])
        reading = _with_elements(adata, path.parents[1]) if is_table else Reading(adata)
        if not (path / "var").exists():
            reading.warn(
                f"{path / 'var'} is missing, so the genes have numbers for names. Copy it there; "
                "Git often ignores folders of that name."
            )
        return reading
    with on_disk(path) as plain_file:
        foreign.check_hdf5(path, plain_file, "an h5ad file")
        if not is_h5ad(plain_file):
            raise BadFileError(f"{path} is an HDF5 file, but not an h5ad file. {foreign.ANY_OTHER}")
        with naming(path, _REMEDY):
            return Reading(anndata.read_h5ad(plain_file))


def read_spatialdata(store: Path, table_key: str | None, bin_size: int | str | None) -> Reading:
    names = sorted(path.name for path in (store / "tables").glob("*") if path.is_dir())
    if table_key is None:
        # As spatialdata-io names the tables of Visium HD and of Stereo-seq.
        binned = [
            f"square_{bin_size or tenx.DEFAULT_BIN:03}um",
            f"bin{stereo_seq.in_dnbs(bin_size) or stereo_seq.DEFAULT_BIN}_table",
        ]
        wanted = ["cell_segmentations", "cells_table"] if bin_size == "cells" else binned
        wanted = names if len(names) == 1 and bin_size is None else wanted
        table_key = next((name for name in wanted if name in names), None)
    if table_key is None or table_key not in names:
        raise ValueError(
            f"{store} is a SpatialData store with these tables: {examples(names)}. Name one in "
            "`table_key`."
        )
    return read_anndata(store / "tables" / table_key)


@contextmanager
def _quietly() -> Iterator[None]:
    """spatialdata speaks of formats and of elements that are not used here."""
    logger = logging.getLogger("ome_zarr.reader")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        logger.setLevel(level)


def _with_elements(adata: AnnData, store: Path) -> Reading:
    """Add what the store knows of its table: positions, sections, pixels and a small image."""
    reading = Reading(adata)
    if not (links := adata.uns.get("spatialdata_attrs")):
        return reading
    import spatialdata

    if gather.has_local_coordinates(adata):
        adata.obsm["local"], adata.obsm["spatial"] = adata.obsm["spatial"], adata.obsm["global"]
    try:
        with naming(store), _quietly():
            kinds = ("images", "labels", "points", "shapes")
            container = spatialdata.read_zarr(store, selection=kinds)
            if "spatial" not in adata.obsm:
                adata.obsm["spatial"] = gather.coordinates_of(container, adata, "spatial")
            reading.platform, reading.unit = elements.platform_of(container, adata)
            regions = spots_by_section(adata, links["region_key"])
            if len(regions) == 1 or "global" in adata.obsm or _join(container, adata, regions):
                _describe(reading, container, np.arange(adata.n_obs))
            else:
                _describe_each(reading, container, links["region_key"], regions)
    except BadFileError as error:
        if "spatial" not in adata.obsm:
            raise
        reading.warn(f"{error} Only its table was read, without images or transformations.")
    return reading


def _join(container: Any, adata: AnnData, regions: dict[str, Array]) -> bool:
    """Put regions into the system that they share. False if they are separate sections."""
    points = points_of(adata, adata, "spatial").copy()
    frames = [elements.frame_of(container, adata, s, points[s]) for s in regions.values()]
    if all(frames):
        if not (
            shared := {name: m for name, m in frames[0].items() if all(name in f for f in frames)}
        ):
            return False
        system = elements.main_system(shared)
        if not all(np.allclose(frame[system], shared[system]) for frame in frames):
            for spots, frame in zip(regions.values(), frames, strict=True):
                points[spots] = elements.moved(points[spots], frame[system])
    boxes = [np.nanquantile(points[spots], [0.05, 0.95], axis=0) for spots in regions.values()]
    for one, other in combinations(boxes, 2):
        common = np.clip(np.minimum(one[1], other[1]) - np.maximum(one[0], other[0]), 0, None)
        if common.prod() > 0.5 * min(np.ptp(box, axis=0).prod() for box in (one, other)):
            return False
    if not np.array_equal(points, points_of(adata, adata, "spatial"), equal_nan=True):
        adata.obsm["local"], adata.obsm["spatial"] = adata.obsm["spatial"], points
    return True


def _describe(reading: Reading, container: Any, spots: Array, slide_name: str = "") -> None:
    adata = reading.adata
    points = points_of(adata, adata, "spatial")[spots]
    frame = elements.frame_of(container, adata, spots, points)
    if reading.unit != "pixels":
        reading.to_pixels = elements.onto_pixels(container, frame)
    slides = slides_of(adata)
    own = (
        next(iter(slides.values()))
        if len(slides) == 1 and not slide_name
        else slides.get(slide_name, {})
    )
    if images.picture_of(own) is None and (slide := images.slide_from(container, frame, points)):
        reading.slide = {**own, **slide}


def _describe_each(
    reading: Reading, container: Any, column: str, regions: dict[str, Array]
) -> None:
    adata = reading.adata
    adata.obs["section"] = adata.obs[column]
    parts = {name: replace(reading) for name in regions}
    for name, part in parts.items():
        _describe(part, container, regions[name], name)
    if slides := {name: part.slide for name, part in parts.items() if part.slide}:
        adata.uns["spatial"] = slides_of(adata) | slides
    record_source(adata, parts)
