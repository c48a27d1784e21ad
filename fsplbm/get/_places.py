"""Which spots make each section, and where they lie in the data's own coordinates."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._adata import elements, gather, images
from .._types import Array

SOURCE = "fsplbm_source"  # in `uns`: what `io.read` found out about each section


def spots_by_section(adata: AnnData, library_key: str | None) -> dict[str, Array]:
    if library_key is None:
        return {_only_name(adata): np.arange(adata.n_obs)}
    labels = pd.Categorical(gather.column(adata, "obs", library_key, "library_key"))
    order = np.argsort(labels.codes, kind="stable")
    ends = np.searchsorted(labels.codes[order], np.arange(len(labels.categories) + 1))
    return {
        str(name): order[start:end]
        for name, start, end in zip(labels.categories, ends, ends[1:], strict=False)
        if end > start
    }


def _only_name(adata: AnnData) -> str:
    if "section" in adata.obs:
        names = gather.column(adata, "obs", "section", "library_key").unique()
        if len(names) == 1:
            return str(names[0])
    names = list(slides_of(adata)) or list(
        np.asarray(adata.uns.get(SOURCE, {}).get("sections", []))
    )
    return str(names[0]) if len(names) == 1 else "section"


def slides_of(adata: AnnData) -> dict[str, Any]:
    """`uns["spatial"]` without CELLxGENE's `is_single` flag."""
    slides = adata.uns.get("spatial")
    if not isinstance(slides, Mapping):
        return {}
    return {name: slide for name, slide in slides.items() if isinstance(slide, Mapping)}


def picture_under(
    container: Any, adata: AnnData, section: str | None, spots: Array, name: str | None = None
) -> images.Picture | None:
    """A section's image, from `uns` or else from the SpatialData. The only section is None."""
    slides = slides_of(adata)
    if section is None:
        slide = next(iter(slides.values())) if len(slides) == 1 else slides.get(_only_name(adata))
    else:
        slide = slides.get(section) or slides.get(section.replace("/", "_"))
    if getattr(container, "images", None) and images.picture_of(slide) is None:
        points = points_of(container, adata, "spatial")[spots]
        frame = elements.frame_of(container, adata, spots, points)
        slide = images.slide_from(container, frame, points)
    return images.picture_of(slide, name)


def points_of(container: Any, adata: AnnData, spatial_key: Any) -> Array:
    """x and y as they are stored. A spot that was left out of the fit may have none."""
    if isinstance(spatial_key, str) and spatial_key in adata.obsm:
        if spatial_key == "spatial" and gather.has_local_coordinates(adata):
            spatial_key = "global"
        coordinates = adata.obsm[spatial_key]
    else:
        remedy = "Put the coordinates there."
        coordinates = gather.coordinates_of(container, adata, spatial_key, remedy)
    if hasattr(coordinates, "toarray"):
        coordinates = coordinates.toarray()
    points = np.asarray(coordinates, np.float64).reshape(adata.n_obs, -1)
    return points[:, :2] if points.shape[1] > 1 else np.pad(points, ((0, 0), (0, 1)))
