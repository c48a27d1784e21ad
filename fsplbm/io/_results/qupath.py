"""Regions as QuPath's GeoJSON."""

import json
from pathlib import Path

from ..._types import Array
from .._sections import OWN_COORDINATES


def write(
    path: Path, polygons: Array, names: Array, palette: dict[str, str], *, in_pixels: bool
) -> None:
    """One annotation for each region, classified by its domain."""
    import shapely

    properties = {
        name: json.dumps(
            {
                "objectType": "annotation",
                "classification": {"name": name, "color": list(bytes.fromhex(colour[1:]))},
            }
        )
        for name, colour in palette.items()
    }
    with path.open("w", encoding="utf-8") as file:
        mark = "" if in_pixels else f'"{OWN_COORDINATES}": true, '
        file.write(f'{{"type": "FeatureCollection", {mark}"features": [')
        separator = "\n"
        for name, shape in zip(names, shapely.to_geojson(polygons), strict=True):
            file.write(f'{separator}{{"type": "Feature", "geometry": {shape}, ')
            file.write(f'"properties": {properties[name]}}}')
            separator = ",\n"
        file.write("\n]}\n")
