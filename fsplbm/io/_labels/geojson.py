"""Outlines from QuPath's GeoJSON, and the spots inside them."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..._files import naming, read_json
from ..._messages import warn
from ..._types import Array
from .._sections import OWN_COORDINATES

_REMEDY = "Export the annotations from QuPath as GeoJSON again."


@dataclass(frozen=True)
class Outline:
    name: str | None
    colour: str | None
    shape: Any


def read(path: Path) -> tuple[list[Outline], bool]:
    """The outlines, and whether they are in the data's own coordinates rather than in pixels."""
    content = read_json(path, _REMEDY)
    with naming(path, _REMEDY):
        return _parse(content), isinstance(content, dict) and OWN_COORDINATES in content


def reaches_beyond(outlines: list[Outline], points: Array) -> bool:
    """Whether the outlines go much further than the spots, as pixels would among microns."""
    import shapely

    drawn = shapely.total_bounds([each.shape for each in outlines if each.name])
    low, high = np.nanmin(points, axis=0), np.nanmax(points, axis=0)
    return bool((drawn[2:] > high + (high - low).max() / 2).any())


def _parse(content: Any) -> list[Outline]:
    """QuPath writes a collection, a bare list, or one feature."""
    import shapely

    outlines = []
    for feature in content if isinstance(content, list) else content.get("features", [content]):
        properties = feature.get("properties") or {}
        kind = properties.get("classification") or {}
        kind = kind if isinstance(kind, dict) else {"name": kind}
        names = [kind.get("name"), ": ".join(kind.get("names", []))]
        names += [properties.get("domain"), properties.get("name")]
        name = next((str(name) for name in names if name not in (None, "")), None)
        colour = (
            "#" + bytes(map(int, kind["color"][:3])).hex()
            if isinstance(kind.get("color"), list)
            else None
        )
        shape = shapely.geometry.shape(
            feature["geometry"] or {"type": "Polygon", "coordinates": []}
        )
        if not np.isfinite(shapely.get_coordinates(shape)).all():
            raise ValueError("an outline has a coordinate that is no number")
        if shapely.get_dimensions(shape) < 2:
            name = None
        elif not shape.is_valid:  # a hand-drawn line often crosses itself
            shape = shapely.make_valid(shape)
        outlines.append(Outline(None if shape.is_empty else name, colour, shape))
    return outlines


def label(outlines: list[Outline], points: Array, path: Path) -> tuple[Array, Array]:
    """Which points lie inside an outline, and the name of the smallest around each of those."""
    import shapely

    named = sorted((each for each in outlines if each.name), key=lambda each: -each.shape.area)
    if not named:
        raise ValueError(
            f"{path} has no area with a class or a name. In QuPath, set a class for each "
            "annotation and export them again."
        )
    order = np.argsort(points[:, 0])
    x, y = points[order, 0], points[order, 1]
    owners = np.full(len(points), -1)
    for number, each in enumerate(named):
        left, top, right, bottom = each.shape.bounds
        start, end = np.searchsorted(x, left), np.searchsorted(x, right, "right")
        near = start + np.flatnonzero((y[start:end] >= top) & (y[start:end] <= bottom))
        shapely.prepare(each.shape)
        owners[order[near[shapely.intersects_xy(each.shape, x[near], y[near])]]] = number
    inside = owners >= 0
    if not inside.any():
        drawn = shapely.total_bounds([each.shape for each in named]).round()
        spanned = np.append(np.nanmin(points, axis=0), np.nanmax(points, axis=0)).round()
        raise ValueError(
            f"No spot lies inside the outlines of {path}. They span {drawn.tolist()} and the spots "
            f"{spanned.tolist()}. Draw them on this section's full-resolution image, and if "
            "the spots are in µm, give its `pixel_size`."
        )
    if len(named) < len(outlines):
        warn(
            f"{len(outlines) - len(named)} objects in {path} have no area, or neither a class nor "
            "a name, and were skipped."
        )
    return inside, np.array([each.name for each in named], object)[owners[inside]]
