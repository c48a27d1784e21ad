"""What files need to know of a section: its barcodes, pixels and name on disk."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from anndata import AnnData

from .._adata import elements, gather
from .._types import Array
from ..get._places import SOURCE, points_of

OWN_COORDINATES = "fsplbm_own_coordinates"  # marks outlines that could not be put into pixels
# Visium, Visium HD's bins and cells, and Xenium.
_TENX_BARCODE = r"(?P<barcode>(?:[ACGT]{16}|s_\d{3}um_\d{5}_\d{5}|cellid_\d{9}|[a-p]{8})-\d+)"


def source_of(adata: AnnData, section: str, field: str) -> Any:
    """One of `record_source`'s facts for one section, or None."""
    source = adata.uns.get(SOURCE, {})
    names = list(np.asarray(source.get("sections", [])))
    if section not in names and (len(names) != 1 or "section" in adata.obs):
        return None
    return np.asarray(source[field])[names.index(section) if section in names else 0]


def reading_warnings(adata: AnnData) -> list[str]:
    return str(np.asarray(adata.uns.get(SOURCE, {}).get("warnings", ""))).splitlines()


def onto_pixels(
    container: Any, adata: AnnData, section: str, spots: Array, spatial_key: str
) -> tuple[Array | None, str]:
    """The 2 × 3 matrix onto the full-resolution image, if known, and the coordinates' unit."""
    if spatial_key != "spatial":
        return None, ""
    matrix = source_of(adata, section, "to_pixels")
    unit = source_of(adata, section, "units") or elements.platform_of(container, adata)[1]
    if matrix is not None and not np.isnan(matrix).any():
        return matrix, unit
    if unit == "pixels" and (container is adata or "spatial" in adata.obsm):
        return np.eye(2, 3), unit
    if container is adata:
        return None, unit
    points = points_of(container, adata, spatial_key)[spots]
    return elements.onto_pixels(container, elements.frame_of(container, adata, spots, points)), unit


def as_text(values: Any) -> pa.Array:
    values = np.asarray(values)
    try:
        return pa.array(values, pa.large_string())
    except (pa.ArrowTypeError, pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return pa.array(values.astype(str), pa.large_string())


def original_barcodes(adata: AnnData, spots: Array, section: str, names: pa.Array) -> pa.Array:
    """The names that the instrument gave these spots, before any joining of sections.

    `spots` are in ascending order, and `names` are all of `obs_names`.
    """
    instance_key = adata.uns.get("spatialdata_attrs", {}).get("instance_key")
    for name in ["barcode", *(["cell_id"] if instance_key == "cell_id" else [])]:
        if name in adata.obs:
            values = gather.column(adata, "obs", name, name).iloc[spots]
            if values.notna().all() and values.is_unique:
                return _without_additions(as_text(values), "")
    return _without_additions(names if len(spots) == len(names) else names.take(spots), section)


def _without_additions(names: pa.Array, section: str) -> pa.Array:
    some = names[:: max(1, len(names) // 1000)]
    look_plain = pc.all(pc.match_substring_regex(some, f"^{_TENX_BARCODE}$"), min_count=0).as_py()
    # `obs_names_make_unique` adds "-1" to only some of them.
    if look_plain and pc.max(pc.count_substring(names, "-")).as_py() == 1:
        return names
    candidates = []
    if pc.all(pc.match_substring_regex(some, _TENX_BARCODE)).as_py():
        candidates.append(_TENX_BARCODE)
    if section:
        added = re.sub(r"([!-/:-@\[-`{-~])", r"\\\1", section)
        candidates += [f"^(?P<barcode>.+)[-_:.]{added}$", f"^{added}[-_:.](?P<barcode>.+)$"]
    for pattern in candidates:
        if pc.extract_regex(some, pattern).null_count:
            continue
        found = pc.struct_field(pc.extract_regex(names, pattern), "barcode")
        if not found.null_count and pc.count_distinct(found).as_py() == len(names):
            return found
    return names


def file_stems(sections: Iterable[str]) -> dict[str, str]:
    """For each section, a name that is safe and its own on any file system."""
    stems: dict[str, str] = {}
    taken = set()
    for section in sections:
        safe = re.sub(r"[^\w-]+", "_", unicodedata.normalize("NFC", section)).strip("_-")
        stem = safe = safe.encode()[:120].decode(errors="ignore") or "section"
        number = 1
        while stem.casefold() in taken:
            number += 1
            stem = f"{safe}_{number}"
        taken.add(stem.casefold())
        stems[section] = stem
    return stems
