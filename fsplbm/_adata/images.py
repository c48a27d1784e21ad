"""The picture under a section: from `uns["spatial"]`, or made from a SpatialData's images."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._messages import examples, log
from .._types import Array
from .elements import Frame, frame_of_element, levels_of, moved

_LONGEST_STORED = 6000  # an image up to this side is kept as it is
_LONGEST_MADE = 3000
_MOST_VALUES_READ = 2e9
_LESSER = re.compile(r"cytassist|mask|tissue_cut|(^|_)if_", re.IGNORECASE)


class Picture(NamedTuple):
    pixels: Array
    scale: float  # pixels for one unit of the coordinates
    origin: Array  # the coordinates of its corner


def picture_of(slide: Any, name: str | None = None) -> Picture | None:
    """One image of an entry of `uns["spatial"]`; by default the best."""
    images = slide.get("images", {}) if isinstance(slide, Mapping) else {}
    factors = slide.get("scalefactors", {}) if images else {}
    scales = {
        each: float(np.asarray(factors[f"tissue_{each}_scalef"]))
        for each, image in images.items()
        if f"tissue_{each}_scalef" in factors and image is not None
    }
    if name is not None and name not in scales:
        raise ValueError(f"There is no image {name!r}. This section has: {examples(scales)}.")
    if not scales:
        return None
    name = name or max(scales, key=lambda each: (each == "detail", each == "hires", scales[each]))
    origin = np.asarray(factors.get(f"tissue_{name}_origin", (0, 0)), float)
    return Picture(np.asarray(images[name]), scales[name], origin)


def slide_from(container: Any, frame: Frame, points: Array) -> dict[str, Any]:
    """An entry for `uns["spatial"]`, with the best image turned and moved onto the `points`.

    Other packages take `hires` to start at zero. If that leaves the section few pixels, or cuts it
    off, there is also a `detail` with a corner of its own.
    """
    if not frame or not (known := points[np.isfinite(points).all(axis=1)]).size:
        return {}
    margin = 0.1 * np.ptp(known, axis=0).max() or 1
    box = np.array([known.min(axis=0) - margin, known.max(axis=0) + margin])
    tiles = _best_tiles(container, frame, box)
    if not tiles:
        log.info("No image of the store is small enough and lines up with the coordinates")
        return {}
    level, matrix = tiles[0]
    scale = float(np.sqrt(abs(np.linalg.det(matrix))))
    is_plain = np.abs(moved(box, matrix) - scale * box).max() < 1 and matrix[1, 1] > 0
    if len(tiles) == 1 and is_plain and max(level.shape) <= _LONGEST_STORED:
        pictures = {"hires": Picture(_as_rgb(level), scale, np.zeros(2))}
    else:
        detail = _resampled([_thinned(*tile, box) for tile in tiles], box, scale)
        onto_detail = np.vstack([np.column_stack([np.eye(2), -box[0]]) * detail.scale, [0, 0, 1]])
        whole = np.array([[0, 0], np.maximum(box[1], margin)])
        pictures = {"hires": _resampled([(detail.pixels, onto_detail)], whole, detail.scale)}
        if pictures["hires"].scale < detail.scale / 2 or known.min() < 0:
            pictures["detail"] = detail
    factors: dict[str, Any] = {f"tissue_{name}_scalef": p.scale for name, p in pictures.items()}
    if "detail" in pictures:
        factors["tissue_detail_origin"] = box[0]
    return {"images": {name: p.pixels for name, p in pictures.items()}, "scalefactors": factors}


def _best_tiles(container: Any, frame: Frame, box: Array) -> list[tuple[Any, Array]]:
    """Arrays, each with the way onto it. Images of one shape and kind make a mosaic."""
    corners = np.array([[x, y] for x in box[:, 0] for y in box[:, 1]])
    mosaics: dict[Any, list[tuple[Any, Array]]] = {}
    for name, image in container.images.items():
        levels = [_flat(level) for level in levels_of(image)]
        placed = [
            (level, np.linalg.pinv(own[system]) @ frame[system])
            for level, own in zip(levels, map(frame_of_element, levels_of(image)), strict=True)
            if (system := next((each for each in own if each in frame), None))
        ]
        if not placed:
            continue
        spans = [moved(corners, matrix) for _, matrix in placed]
        if (spans[0].max(axis=0) < 0).any() or (
            spans[0].min(axis=0) > levels[0].shape[:0:-1]
        ).any():
            continue
        small = [np.ptp(span, axis=0).max() <= _LONGEST_STORED for span in spans]
        level, matrix = placed[small.index(True) if any(small) else -1]
        kind = not _LESSER.search(name), _is_colour(level), re.sub(r"\d+", "", name), level.shape
        mosaics.setdefault(kind, []).append((level, matrix))
    ranked = [
        ((*kind[:2], abs(np.linalg.det(tiles[0][1]))), tiles)
        for kind, tiles in mosaics.items()
        if sum(np.prod(level.shape[1:], dtype=float) * 3 for level, _ in tiles) < _MOST_VALUES_READ
    ]
    return max(ranked, key=lambda each: each[0])[1] if ranked else []


def _flat(level: Any) -> Any:
    return level.isel(z=level.sizes["z"] // 2) if "z" in level.dims else level


def _is_colour(level: Any) -> bool:
    return len(level) in (3, 4) and level.dtype == np.uint8


def _thinned(level: Any, matrix: Array, box: Array) -> tuple[Array, Array]:
    """No more of an image's pixels than the picture can show, and the way onto those."""
    side = np.sqrt(abs(np.linalg.det(matrix))) * np.ptp(box, axis=0).max()
    step = max(1, int(side / _LONGEST_MADE))
    return _as_rgb(level[:, ::step, ::step]), np.diag([1 / step, 1 / step, 1]) @ matrix


def _as_rgb(level: Any) -> Array:
    """Colours as they are; of stains, the nuclei in grey."""
    names = [str(name).lower() for name in np.asarray(level.coords["c"])]
    first = next((number for number, name in enumerate(names) if "dapi" in name), 0)
    is_rgb = _is_colour(level) or names == ["r", "g", "b"]
    channels = slice(3) if is_rgb else slice(first, first + 1)
    pixels = np.moveaxis(np.asarray(level[channels]), 0, -1)
    if pixels.dtype != np.uint8:
        pixels = np.nan_to_num(pixels)
        pixels = np.clip(pixels / (np.quantile(pixels[::3, ::3], 0.999) or 1) * 255, 0, 255)
    return np.broadcast_to(pixels, (*pixels.shape[:2], 3)).astype(np.uint8)


def _resampled(tiles: list[tuple[Array, Array]], box: Array, scale: float) -> Picture:
    """`box` at no more than `scale`. Each tile comes with the way from coordinates onto it."""
    from PIL import Image

    scale = min(scale, _LONGEST_MADE / np.ptp(box, axis=0).max())
    width, height = np.ceil(np.ptp(box, axis=0) * scale).astype(int)
    from_canvas = np.array([[1 / scale, 0, box[0, 0]], [0, 1 / scale, box[0, 1]], [0, 0, 1]])
    is_bright = np.median(tiles[0][0][::7, ::7]) > 100
    canvas = Image.new("RGB", (width, height), "white" if is_bright else "black")
    for pixels, matrix in tiles:
        onto_tile = matrix @ from_canvas
        rows, columns = pixels.shape[:2]
        corners = np.array([[0, 0], [columns, 0], [0, rows], [columns, rows]])
        reach = np.clip(moved(corners, np.linalg.inv(onto_tile)), 0, [width, height])
        low, high = np.floor(reach.min(axis=0)).astype(int), np.ceil(reach.max(axis=0)).astype(int)
        if (high > low).all():
            onto_tile[:2, 2] = moved(low, onto_tile)
            part = Image.fromarray(pixels).convert("RGBA")
            part = part.transform(
                tuple(high - low), Image.Transform.AFFINE, tuple(onto_tile[:2].ravel())
            )
            canvas.paste(part, tuple(low), part)
    return Picture(np.array(canvas), float(scale), box[0])
