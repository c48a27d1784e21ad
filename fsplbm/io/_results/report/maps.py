"""The sections' maps, packed small. `report.js` unpacks them."""

import base64
import io
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from PIL import Image
from scipy import sparse

from ...._adata.markers import levels_in_groups
from ...._outlines import bounds, find_lattice, spacing_of
from ...._types import Array
from ....get._places import picture_under
from ..._sections import source_of
from ..result import Result

SHADES = 64  # of a module's score; one more stands for "not measured"
_MOST_MARKS = 1_500_000
_MOST_SCORES = 4_000_000
_MOST_GENE_VALUES = 2_000_000
_MOST_IMAGE_PIXELS = 6_000_000
_MOST_STEPS = 65_000  # across a section, so that a place fits into 32 bits


@dataclass(frozen=True)
class Marks:
    """What is drawn for some spots: each one, or a square for all those in it."""

    places: dict[str, Any]
    spots: Array  # one for each mark
    mark_of: Array  # for each of the given spots


def pack(values: Array) -> dict[str, Any]:
    """Whole numbers, deflated with their first bytes together, then their second, and so on."""
    width = max(1, (int(values.max(initial=0)).bit_length() + 7) // 8)
    planes = values.astype("<u4").reshape(-1, 1).view(np.uint8)[:, :width].T
    return {"width": width, "bytes": base64.b64encode(zlib.compress(planes.tobytes(), 4)).decode()}


def _ranks(places: Array) -> tuple[Array, Array]:
    """Each place's position among the sorted distinct ones, and those."""
    n_places = int(places.max()) + 1
    if n_places > 4 * len(places):
        return pd.factorize(places, sort=True)
    is_taken = np.zeros(n_places, bool)
    is_taken[places] = True
    return (np.cumsum(is_taken) - 1)[places], np.flatnonzero(is_taken)


def data_url(image: Image.Image, kind: str) -> str:
    buffer = io.BytesIO()
    image.save(buffer, kind, quality=70)
    return f"data:image/{kind};base64,{base64.b64encode(buffer.getvalue()).decode()}"


class SectionMap:
    def __init__(self, result: Result, name: str, spots: Array, points: Array) -> None:
        self.result, self.name, self.spots = result, name, spots
        self.points = points.take(spots, axis=0)
        self.low, self.high = bounds(self.points)
        lattice = find_lattice(self.points[: 200_000 if len(spots) > _MOST_MARKS else None])
        self.is_square = lattice is not None and not lattice.hexagonal
        self.size = float(np.hypot(*lattice.basis[0])) if lattice else spacing_of(self.points)[0]
        self.picture = None
        if result.spatial_key == "spatial":
            section = None if result.library_key is None else name
            self.picture = picture_under(result.container, result.adata, section, spots)

    def marks(self, most: float) -> Marks:
        size, span = self.size, self.high - self.low
        merged = len(self.spots) > most
        if merged:
            size *= np.sqrt(len(self.spots) / most)
            size = np.ceil(size / self.size) * self.size if self.is_square else size
        step = size if merged else size / (32 if len(self.spots) < 50_000 else 8)
        step = max(step, span.max() / _MOST_STEPS)
        # Squares have their edges between a lattice's spots.
        corner = self.low - (self.size if merged else step) / 2
        x, y = (((self.points[:, i] - corner[i]) / step).astype(np.int64) for i in (0, 1))
        columns = int(x.max()) + 1
        mark_of, places = _ranks(y * columns + x)
        spots = np.empty(len(places), np.intp)
        spots[mark_of] = self.spots
        described = {
            "origin": (corner + step / 2).tolist(),
            "step": float(step),
            "columns": columns,
            "size": float(max(size, step)),
            "square": bool(merged or self.is_square),
            "merged": bool(merged),
            "gaps": pack(np.diff(places, prepend=0)),
        }
        return Marks(described, spots, mark_of)

    def means(self, marks: Marks) -> Array:
        """Each module's mean score in each mark."""
        scores = self.result.stored.scores
        weights = (1 / np.bincount(marks.mark_of)).astype(np.float32)[marks.mark_of]
        averaging = sparse.coo_matrix(
            (weights, (marks.mark_of, self.spots)), (len(marks.spots), len(scores))
        )
        return averaging @ scores

    def image(self, most_pixels: float) -> dict[str, Any] | None:
        if self.picture is None:
            return None
        pixels, scale, origin = self.picture
        # Only what lies around the spots.
        margin = 0.1 * (self.high - self.low).max() + self.size
        left, top = np.maximum((self.low - origin - margin) * scale, 0).astype(int)
        right, bottom = np.maximum((self.high - origin + margin) * scale + 1, 0).astype(int)
        pixels = pixels[top:bottom, left:right]
        if not pixels.size:
            return None
        if pixels.dtype != np.uint8:
            brightest = np.nanmax(pixels)
            pixels = np.nan_to_num(pixels) * (255 / (1 if brightest <= 1 else max(brightest, 255)))
        pixels = np.atleast_3d(np.clip(pixels, 0, 255).astype(np.uint8))
        picture = Image.fromarray(pixels[..., [0, 1, 2] if pixels.shape[2] >= 3 else [0, 0, 0]])
        box = np.array([left, top, *picture.size]) / scale + [*origin, 0, 0]
        shrink = min(1, np.sqrt(most_pixels / np.prod(picture.size)))
        picture.thumbnail((1 + int(picture.width * shrink), 1 + int(picture.height * shrink)))
        return {"url": data_url(picture, "jpeg"), "box": box.tolist()}


def section_maps(result: Result) -> list[SectionMap]:
    if (points := result.points) is None:
        return []
    usable = (result.domains.codes >= 0) & np.isfinite(points[:, 0]) & np.isfinite(points[:, 1])
    placed = {name: spots[usable[spots]] for name, spots in result.sections.items()}
    return [SectionMap(result, name, spots, points) for name, spots in placed.items() if len(spots)]


def _limits(scores: Array) -> Array:
    """The ends of each module's colour scale, as in the plots."""
    limits = np.tile([[0.0], [1.0]], scores.shape[1])
    for module, column in enumerate(scores[:: 1 + len(scores) // 200_000].T):
        if len(known := column[np.isfinite(column)]):
            low, high = np.quantile(known, [0.005, 0.995])
            limits[:, module] = low, max(high, known.max() if high == low else high, low + 1e-3)
    return limits


def _shades(scores: Array, limits: Array) -> list[dict[str, Any]]:
    shares = np.clip((scores - limits[0]) / (limits[1] - limits[0]), 0, 1)
    return [pack(column) for column in np.nan_to_num(np.rint(shares * (SHADES - 1)), nan=SHADES).T]


def describe(
    maps: list[SectionMap], n_modules: int, detail: float
) -> tuple[list[dict[str, Any]], list[Array], Array]:
    """Each section for the script, the spots that stand for its marks, and the colour scales.

    A `detail` below 1 makes it all coarser.
    """
    n_spots = sum(len(each.spots) for each in maps)
    sections: list[dict[str, Any]] = []
    shown, means = [], [np.zeros((0, n_modules), np.float32)]
    for each in maps:
        share = detail * len(each.spots) / n_spots
        fine = each.marks(share * _MOST_MARKS)
        most = share * min(_MOST_MARKS, _MOST_SCORES / max(1, n_modules))
        coarse = fine if len(each.spots) <= most or not n_modules else each.marks(most)
        unit = source_of(each.result.adata, each.name, "units")
        sections.append(
            {
                "name": each.name,
                "box": [*(each.low - each.size), *(each.high - each.low + 2 * each.size)],
                "unit": str(unit or "") if each.result.spatial_key == "spatial" else "",
                "image": each.image(detail * _MOST_IMAGE_PIXELS / len(maps)),
                "domainMarks": fine.places,
                "moduleMarks": None if coarse is fine else coarse.places,
            }
        )
        shown.append(fine.spots)
        means.append(each.means(coarse) if n_modules else means[0])
    # From what is drawn, since means over squares vary less than spots do.
    limits = _limits(np.vstack(means))
    for section, own in zip(sections, means[1:], strict=True):
        section["shades"] = _shades(own, limits)
    return sections, shown, limits


def describe_genes(
    maps: list[SectionMap], genes: Array, detail: float
) -> tuple[list[dict[str, Any]], Array]:
    """What each section needs to draw the sorted `genes`, and their colour scales."""
    if not maps or not len(genes):
        return [{} for _ in maps], np.zeros((2, 0))
    stored, n_spots = maps[0].result.stored, sum(len(each.spots) for each in maps)
    most = detail * min(_MOST_MARKS, _MOST_GENE_VALUES / len(genes)) / n_spots
    marks = [each.marks(most * len(each.spots)) for each in maps]
    starts = np.cumsum([0, *(len(own.spots) for own in marks)])
    groups = np.full(stored.adata.n_obs, -1)
    for each, own, start in zip(maps, marks, starts, strict=False):
        groups[each.spots] = start + own.mark_of
    levels = levels_in_groups(stored, genes, groups)
    limits = _limits(levels)
    parts = zip(marks, np.split(levels, starts[1:-1]), strict=True)
    described = [{"geneMarks": own.places, "genes": _shades(part, limits)} for own, part in parts]
    return described, limits
