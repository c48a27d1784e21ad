"""How a table's coordinates relate to the elements and coordinate systems of a SpatialData."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._types import Array

Frame = dict[str, Array]  # 3 × 3 matrices, onto each coordinate system

_SAMPLE = 2000
_MOST_LABEL_PIXELS = 16_000_000
_MOST_MISFIT = 0.05  # of the spots' spread
# By spatialdata-io's name for its reader: the platform, its unit, and columns that betray it.
_PLATFORMS = {
    "xenium": ("Xenium", "µm", [{"cell_area", "nucleus_area"}, {"control_probe_counts"}]),
    "merscope": ("MERSCOPE", "µm", [{"EntityID"}, {"volume", "min_x"}, {"volume", "center_x"}]),
    "visium_hd": ("Visium HD", "pixels", [{"array_row", "location_id"}]),
    "visium": ("Visium", "pixels", [{"array_row", "array_col"}]),
    "cosmx": ("CosMx", "pixels", [{"fov", "cell_ID"}]),
    "stereoseq": ("Stereo-seq", "pixels", [{"dnbCount"}]),
}


def platform_of(container: Any, adata: AnnData) -> tuple[str, str]:
    """The platform and the unit of its coordinates, or two empty strings."""
    reader = getattr(container, "attrs", {}).get("spatialdata_io_reader")
    for name, (platform, unit, signs) in _PLATFORMS.items():
        if reader == name or (not reader and any(s <= set(adata.obs.columns) for s in signs)):
            return platform, unit
    return "", ""


def moved(points: Array, matrix: Array) -> Array:
    return points @ matrix[:2, :2].T + matrix[:2, 2]


def levels_of(raster: Any) -> list[Any]:
    """The arrays of an image or of labels, from the finest."""
    if hasattr(raster, "shape"):
        return [raster]
    return [level["image"] for level in raster.children.values()]


def frame_of_element(element: Any) -> Frame:
    from spatialdata.transformations import get_transformation

    frame = {}
    for system, transformation in get_transformation(element, get_all=True).items():
        try:
            frame[system] = transformation.to_affine_matrix(("x", "y"), ("x", "y"))
        except ValueError:  # it mixes in a third axis
            continue
    return frame


def frame_of(container: Any, adata: AnnData, spots: Array, points: Array) -> Frame:
    """From the `points` of these spots onto the systems that all their regions have.

    A table does not say in which space its coordinates are, so they are compared with the centres
    of the elements. Empty if they match none.
    """
    links = adata.uns.get("spatialdata_attrs")
    if container is adata or not links or not len(spots):
        return {}
    regions = np.asarray(adata.obs[links["region_key"]].iloc[spots])
    present = [name for name in pd.unique(regions) if name in container]
    own = np.flatnonzero(regions == (present or regions)[0])
    own = own[:: 1 + len(own) // _SAMPLE]
    vectors = [*container.shapes.values(), *container.points.values()]
    others = [frame_of_element(element) for element in vectors[:20]]
    frame: Frame = {}
    for element, centres in _centres(container, adata.obs.iloc[spots[own]], links):
        theirs = frame_of_element(element)
        guesses = [np.eye(3)]
        for system, matrix in theirs.items():
            starts = [np.eye(3), *(other[system] for other in others if system in other)]
            guesses += [np.linalg.pinv(matrix) @ start for start in starts]
        if (onto_element := _match(points[own], centres, guesses)) is not None:
            frame = {system: matrix @ onto_element for system, matrix in theirs.items()}
            break
    if not frame and others and platform_of(container, adata)[1] == "µm":
        frame = others[0]  # the table and the transcripts are both in the instrument's microns
    shared = [frame_of_element(container[name]) for name in present if len(present) > 1]
    return {system: matrix for system, matrix in frame.items() if all(system in s for s in shared)}


def _centres(container: Any, obs: pd.DataFrame, links: Any) -> Iterator[tuple[Any, Array]]:
    """Elements that may hold these spots, the cheapest first, and the spots' centres in each."""
    import shapely

    region, instances = obs[links["region_key"]].iloc[0], obs[links["instance_key"]]
    for name in sorted(container.shapes, key=lambda name: name != region):
        shapes = container.shapes[name]
        ids = instances if name == region else obs.get("cell_id")
        if ids is not None and shapes.index.is_unique:
            centres = shapely.centroid(shapes.geometry.reindex(np.asarray(ids)).to_numpy())
            centres[shapely.is_empty(centres)] = None
            yield shapes, np.column_stack([shapely.get_x(centres), shapely.get_y(centres)])
    if region in container.points:
        table = container.points[region][["x", "y"]].compute()
        if table.index.is_unique:
            yield container.points[region], table.reindex(instances).to_numpy(float)
    if region in container.labels and (levels := levels_of(container.labels[region]))[0].ndim == 2:
        level = next((each for each in levels if each.size <= _MOST_LABEL_PIXELS), levels[-1])
        step = int(np.ceil(np.sqrt(level.size / _MOST_LABEL_PIXELS)))
        labels = np.asarray(level[::step, ::step])
        rows, columns = np.nonzero(np.isin(labels, np.asarray(instances)))
        places = pd.DataFrame({"x": columns, "y": rows}).groupby(labels[rows, columns]).mean()
        sizes = np.divide(levels[0].shape, level.shape)[::-1]
        yield container.labels[region], (places.reindex(instances).to_numpy() * step + 0.5) * sizes


def _match(points: Array, centres: Array, guesses: list[Array]) -> Array | None:
    """The first of the store's own transformations that fits about as well as any could."""
    known = np.isfinite(points + centres).all(axis=1)
    if known.sum() < min(len(points), 3):
        return None
    points, centres = points[known], centres[known]

    def misfit(matrix: Array) -> float:
        return float(np.median(np.hypot(*(moved(points, matrix) - centres).T)))

    design = np.column_stack([points, np.ones(len(points))])
    fitted = np.vstack([np.linalg.lstsq(design, centres, rcond=None)[0].T, [0, 0, 1]])
    tolerance = _MOST_MISFIT * np.hypot(*centres.std(axis=0))
    best = min(guesses, key=misfit)
    if misfit(best) <= tolerance:
        return next(guess for guess in guesses if misfit(guess) <= 1.5 * misfit(best) + 1e-6)
    return fitted if misfit(fitted) <= tolerance and np.linalg.matrix_rank(design) == 3 else None


def main_system(frame: Frame) -> str:
    return "global" if "global" in frame else min(frame, key=len)


def onto_pixels(container: Any, frame: Frame) -> Array | None:
    """Onto the full-resolution image, as 2 × 3; None if the store does not tell.

    spatialdata-io makes that image's pixels the coordinate system, where even a crop of it stays.
    """
    if not frame:
        return None
    system = main_system(frame)
    rasters = [*container.images.values(), *container.labels.values()]
    placed = [own[system] for own in map(frame_of_element, rasters) if system in own]
    if any(np.allclose(matrix[:2, :2], np.eye(2)) for matrix in placed):
        return frame[system][:2]
    finest = min(placed, key=lambda matrix: abs(np.linalg.det(matrix)), default=None)
    if np.allclose(frame[system], np.eye(3)):
        is_finer = finest is not None and abs(np.linalg.det(finest)) < 1
        return np.linalg.inv(finest)[:2] if is_finer else None  # type: ignore[arg-type]
    return frame[system][:2]
