"""Drawing one value per spot over one section."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection
from scipy.spatial import KDTree

from .._adata import gather
from .._graph.build import as_points
from .._messages import examples
from .._types import Array

# Beyond this many, spots are smaller than pixels and are painted into an image instead.
_MOST_MARKERS = 40_000
_MOST_PIXELS = 1000


@dataclass(frozen=True)
class Section:
    name: str
    spots: Array
    points: Array
    spacing: float
    image: Array | None
    image_scale: float

    @property
    def aspect(self) -> float:
        width, height = np.ptp(self.points, axis=0) + self.spacing
        return float(np.clip(width / height, 0.5, 2.2))

    def draw(self, ax: Axes, rgba: Array, size: float) -> None:
        """`rgba` has a colour for every spot of the whole table."""
        rgba = rgba[self.spots]
        if self.image is not None:
            height, width = np.array(self.image.shape[:2]) / self.image_scale
            ax.imshow(self.image, extent=(0, width, height, 0), cmap="gray")
        if len(rgba) > _MOST_MARKERS:
            self._paint(ax, rgba)
        else:
            diameter = self.spacing * size * (1.0 if self.image is None else 0.85)
            ax.add_collection(
                EllipseCollection(
                    diameter,
                    diameter,
                    0,
                    units="xy",
                    offsets=self.points,
                    offset_transform=ax.transData,
                    facecolors=rgba,
                    linewidths=0,
                    rasterized=len(rgba) > 2000,
                )
            )
        margin = self.spacing + (self.image is not None) * 0.04 * np.ptp(self.points, axis=0).max()
        low, high = self.points.min(axis=0) - margin, self.points.max(axis=0) + margin
        # y runs downwards, as in the image that the coordinates refer to.
        ax.set(xlim=(low[0], high[0]), ylim=(high[1], low[1]), aspect="equal", xticks=[], yticks=[])
        ax.spines[:].set_visible(False)
        ax.grid(visible=False)

    def _paint(self, ax: Axes, rgba: Array) -> None:
        low, span = self.points.min(axis=0), np.ptp(self.points, axis=0)
        pixel = max(1.5 * self.spacing, span.max() / _MOST_PIXELS)
        columns, rows = ((self.points - low) / pixel).astype(np.intp).T
        canvas = np.zeros((rows.max() + 1, columns.max() + 1, 4), np.float32)
        canvas[rows, columns] = rgba
        high = low + pixel * np.array(canvas.shape[1::-1])
        ax.imshow(canvas, extent=(low[0], high[0], high[1], low[1]), interpolation="nearest")


def find_sections(
    container: Any,
    adata: AnnData,
    *,
    spatial_key: str,
    library_key: str | None,
    library_id: list[Any] | None,
    image: bool | str,
) -> list[Section]:
    remedy = "Name the coordinates in `spatial_key`."
    points = as_points(gather.coordinates_of(container, adata, spatial_key, remedy), adata.n_obs)
    points = np.pad(points, ((0, 0), (0, 1)))[:, :2]
    groups = {"": np.arange(adata.n_obs)}
    if library_key is not None:
        labels = pd.Categorical(gather.column(adata, "obs", library_key, "library_key"))
        groups = {
            str(name): spots
            for code, name in enumerate(labels.categories)
            if len(spots := np.flatnonzero(labels.codes == code))
        }
    if library_id is not None:
        if unknown := [name for name in library_id if str(name) not in groups]:
            raise ValueError(
                f"There is no section {examples(unknown)}. `library_id` takes values of the "
                f"`library_key` column: {examples(filter(None, groups))}."
            )
        groups = {str(name): groups[str(name)] for name in library_id}
    slides = adata.uns.get("spatial")
    slides = slides if isinstance(slides, dict) and spatial_key == "spatial" else {}
    sections = []
    for name, spots in groups.items():
        only = next(iter(slides.values())) if len(slides) == 1 and library_key is None else None
        picture, scale = _image(slides.get(name, only), image)
        own = points[spots]
        sections.append(Section(name, spots, own, _spacing(own), picture, scale))
    return sections


def _image(slide: Any, wanted: bool | str) -> tuple[Array | None, float]:
    images = slide.get("images", {}) if isinstance(slide, dict) else {}
    scales = slide.get("scalefactors", {}) if images else {}
    usable = [name for name in images if f"tissue_{name}_scalef" in scales]
    if isinstance(wanted, str) and wanted not in usable:
        raise ValueError(f"There is no image {wanted!r}. This section has: {examples(usable)}.")
    if not wanted or not usable:
        return None, 1.0
    name = wanted if isinstance(wanted, str) else "hires" if "hires" in usable else usable[0]
    return np.asarray(images[name]), float(np.asarray(scales[f"tissue_{name}_scalef"]))


def _spacing(points: Array) -> float:
    """The usual distance to the fourth-nearest spot: a lattice's pitch, or a cell's room."""
    tree = KDTree(points, balanced_tree=False, compact_nodes=False)
    distances = tree.query(
        points[:: max(1, len(points) // 1000)], k=[min(5, max(2, len(points) // 4))]
    )[0]
    distances = distances[np.isfinite(distances) & (distances > 0)]
    if len(distances):
        return float(np.median(distances))
    return float(np.ptp(points, axis=0).max() / np.sqrt(len(points))) or 1.0
