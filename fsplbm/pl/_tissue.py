"""Drawing one value per spot over one section."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection
from scipy.spatial import KDTree

from .._adata import gather
from .._adata.images import Picture
from .._adata.stored import Stored
from .._graph.build import as_points
from .._messages import examples
from .._types import Array
from ..get._places import picture_under
from ._canvas import as_list
from ._layers import Layer

# Beyond this many, spots are smaller than pixels and are painted into an image instead.
_MOST_MARKERS = 40_000
_MOST_PIXELS = 1000
_SPOTS_FOR_SPACING = 100_000
_GAPLESS = 1.5  # in spacings: discs of this diameter cover a square lattice


@dataclass(frozen=True)
class Section:
    name: str
    spots: Array
    points: Array
    image: Picture | None

    @cached_property
    def spacing(self) -> float:
        return _spacing(self.points)

    @cached_property
    def _bounds(self) -> Array:
        return np.array([[axis.min(), axis.max()] for axis in self.points.T]).T

    @property
    def aspect(self) -> float:
        width, height = self._bounds[1] - self._bounds[0] + self.spacing
        return float(np.clip(width / height, 0.5, 2.2))

    def draw(self, ax: Axes, layer: Layer, size: float = 1.0, alpha: float = 1.0) -> None:
        values = layer.values[self.spots]
        if self.image is not None:
            pixels, scale, (left, top) = self.image
            height, width = np.array(pixels.shape[:2]) / scale
            ax.imshow(pixels, extent=(left, left + width, top + height, top), cmap="gray")
        if len(values) > _MOST_MARKERS:
            self._paint(ax, layer, values, alpha)
        else:
            colours = layer.rgba(values) * [1, 1, 1, alpha]
            self._scatter(ax, colours, size, zorder=1)
            # A stain between the spots would tint them. Smaller or fainter spots ask to see it.
            if self.image is not None and size >= 1 and alpha == 1:
                self._scatter(ax, colours, _GAPLESS, zorder=0.5)
        if layer.is_numeric and not np.isfinite(values).any():
            ax.text(0.5, 0.5, "no values", transform=ax.transAxes, ha="center", size=7)
        low, high = self._bounds
        margin = self.spacing + (self.image is not None) * 0.04 * (high - low).max()
        low, high = low - margin, high + margin
        # y runs downwards, as in the image that the coordinates refer to.
        ax.set(xlim=(low[0], high[0]), ylim=(high[1], low[1]), aspect="equal", xticks=[], yticks=[])
        ax.spines[:].set_visible(False)
        ax.grid(visible=False)

    def _scatter(self, ax: Axes, colours: Array, size: float, zorder: float) -> None:
        ax.add_collection(
            EllipseCollection(
                self.spacing * size,
                self.spacing * size,
                0,
                units="xy",
                offsets=self.points,
                offset_transform=ax.transData,
                facecolors=colours,
                linewidths=0,
                zorder=zorder,
                rasterized=len(colours) > 2000,
            )
        )

    @cached_property
    def _pixels(self) -> tuple[Array, Array, float]:
        """Each spot's pixel, the number of spots in each as rows × columns, and a pixel's side."""
        low, high = self._bounds
        side = max(1.5 * self.spacing, (high - low).max() / _MOST_PIXELS)
        columns, rows = (((self.points[:, i] - low[i]) / side).astype(np.intp) for i in (0, 1))
        shape = np.array([rows.max(), columns.max()]) + 1
        pixels = rows * shape[1] + columns
        return pixels, np.bincount(pixels, minlength=shape.prod()).reshape(shape), side

    def _paint(self, ax: Axes, layer: Layer, values: Array, alpha: float) -> None:
        """A pixel shows the mean of its spots' numbers, or the label of one of them."""
        pixels, counts, side = self._pixels
        shape, sizes = np.array(counts.shape), counts.ravel()
        shown = np.zeros(shape.prod(), float if layer.is_numeric else values.dtype)
        if layer.is_numeric:
            if not (known := np.isfinite(values)).all():
                sizes, values = np.bincount(pixels, known, len(shown)), np.where(known, values, 0)
            shown = np.bincount(pixels, values, len(shown)) / np.where(sizes > 0, sizes, np.nan)
        else:
            shown[pixels] = values
        canvas = layer.rgba(shown).astype(np.float32).reshape(*shape, 4)
        filled = counts > 0
        canvas[..., 3] *= alpha * filled
        _close_pinholes(canvas, filled)
        low = self._bounds[0]
        high = low + side * shape[::-1]
        extent = low[0], high[0], high[1], low[1]
        ax.imshow(canvas, extent=extent, interpolation="nearest")


def _close_pinholes(canvas: Array, filled: Array) -> None:
    """Scattered cells leave single pixels empty by chance, which would speckle the map."""
    across = ~filled[:, 1:-1] & filled[:, :-2] & filled[:, 2:]
    canvas[:, 1:-1][across] = canvas[:, :-2][across]
    down = ~filled[1:-1] & filled[:-2] & filled[2:]
    canvas[1:-1][down] = canvas[:-2][down]


def sections_of(
    container: Any,
    stored: Stored,
    image: bool | str,
    library_id: Any = None,
    library_key: str | None = None,
    spatial_key: str | None = None,
) -> list[Section]:
    adata = stored.adata
    spatial_key = spatial_key or stored.params["spatial_key"]
    library_key = library_key or stored.params.get("library_key")
    points, placed = _points(container, stored, spatial_key)
    groups = {"": np.flatnonzero(placed)}
    if library_key is not None:
        labels = pd.Categorical(gather.column(adata, "obs", library_key, "library_key"))
        codes = np.where(placed, labels.codes, -1)
        ends = np.cumsum(np.bincount(codes.astype(np.intp) + 1))
        members = np.split(np.argsort(codes, kind="stable"), ends[:-1])[1:]
        named = zip(map(str, labels.categories), members, strict=False)
        groups = {name: spots for name, spots in named if len(spots)}
    if library_id is not None:
        chosen = as_list(library_id)
        if unknown := [name for name in chosen if str(name) not in groups]:
            raise ValueError(
                f"There is no section {examples(unknown)}. `library_id` takes values of the "
                f"`library_key` column: {examples(filter(None, groups))}."
            )
        groups = {str(name): groups[str(name)] for name in chosen}
    if not groups:
        raise ValueError("There is no section to draw. Check `library_id` and `library_key`.")
    pictures = dict.fromkeys(groups)
    if image and spatial_key == "spatial":
        wanted = image if isinstance(image, str) else None
        for name, spots in groups.items():
            section = None if library_key is None else name
            pictures[name] = picture_under(container, adata, section, spots, wanted)
    return [Section(name, spots, points[spots], pictures[name]) for name, spots in groups.items()]


def _points(container: Any, stored: Stored, spatial_key: str) -> tuple[Array, Array]:
    """x and y, and which spots have them: one that was left out of the fit need not."""
    adata = stored.adata
    remedy = "Name the coordinates in `spatial_key`."
    if container is adata and "spatialdata_attrs" in adata.uns:
        remedy = (
            "This table belongs to a SpatialData, whose elements hold the positions. Put it back "
            "with `sdata.tables['fitted'] = table`, and plot `sdata` with `table_key='fitted'`."
        )
    coordinates = gather.coordinates_of(container, adata, spatial_key, remedy)
    placed = np.ones(adata.n_obs, bool)
    is_float = isinstance(coordinates, np.ndarray) and coordinates.dtype.kind == "f"
    if is_float and coordinates.ndim == 2 and np.isnan(coordinates).any():
        placed = (stored.domains >= 0) | ~np.isnan(coordinates).any(axis=1)
        coordinates = np.where(placed[:, None], coordinates, 0)
    points = as_points(coordinates, adata.n_obs)
    return points[:, :2] if points.shape[1] > 1 else np.pad(points, ((0, 0), (0, 1))), placed


def _spacing(points: Array) -> float:
    """The usual distance to the fourth-nearest spot: a lattice's pitch, or a cell's room."""
    if len(points) > _SPOTS_FOR_SPACING:
        chosen = np.random.default_rng(0).choice(len(points), _SPOTS_FOR_SPACING, replace=False)
        return _spacing(points[chosen]) * (_SPOTS_FOR_SPACING / len(points)) ** 0.5
    tree = KDTree(points, balanced_tree=False, compact_nodes=False)
    distances = tree.query(
        points[:: max(1, len(points) // 1000)], k=[min(5, max(2, len(points) // 4))]
    )[0]
    distances = distances[np.isfinite(distances) & (distances > 0)]
    if len(distances):
        return float(np.median(distances))
    return float(np.ptp(points, axis=0).max() / np.sqrt(len(points))) or 1.0
