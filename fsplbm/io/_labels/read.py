"""Labels drawn in a viewer, back into `obs`."""

import re
from collections.abc import Iterable, Mapping
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..._adata import colours, elements, gather
from ..._files import text_start
from ..._messages import examples, log, warn
from ..._types import Array
from ...get._places import SOURCE, points_of, spots_by_section
from .._sections import file_stems, onto_pixels
from . import geojson
from .tables import from_table, which_section


def read_labels(
    adata: Any,
    path: str | PathLike[str] | Iterable[str | PathLike[str]] | Mapping[str, Any],
    *,
    key_added: str,
    column: str | None = None,
    pixel_size: float | None = None,
    library_key: str | None = None,
    spatial_key: str | None = None,
    key: str = "fsplbm",
    table_key: str | None = None,
) -> None:
    """Add the labels from Loupe Browser, Xenium Explorer or QuPath to ``obs``.

    Parameters
    ----------
    adata
        An AnnData or a SpatialData. It needs no result.
    path
        A table of barcodes and labels (CSV or xlsx), or a GeoJSON file of classified outlines,
        where the smallest outline around a spot labels it; either may be zipped. Of a list of
        files, the later ones win. For a cohort, give a dict of files by section, unless the
        barcodes tell the section or the files are named as :func:`export` names them.
    key_added
        The column of ``obs`` to write, for example to pass as `known_key`.
    column
        The column with the labels, in a table that has several.
    pixel_size
        The side of a pixel of the image that the outlines were drawn on, in the unit of the
        coordinates: 0.2125 for Xenium's microns. By default it comes from the instrument's files
        or the store's transformations.
    library_key, spatial_key
        The sections and coordinates. By default those of the fit, if there is one, and else
        ``obs["section"]`` and ``obsm["spatial"]``.
    key, table_key
        The `key_added` and `table_key` of that fit.

    Returns
    -------
    None. ``obs[key_added]`` is set, as categories, and is missing for spots without a label.
    Sections for which no file was given keep the labels that they had there.
    """
    table = gather.table_of(adata, table_key)
    if not isinstance(key_added, str) or not key_added or "/" in key_added:
        raise ValueError(f"`key_added` must be a non-empty string without '/', not {key_added!r}.")
    if pixel_size is not None and not (isinstance(pixel_size, Real) and 0 < pixel_size < np.inf):
        raise ValueError(f"`pixel_size` must be a number above 0, not {pixel_size!r}.")
    params = table.uns.get(key, {}).get("params", {})
    library_key = library_key or params.get("library_key")
    if not library_key and "section" in table.obs and (not params or SOURCE in table.uns):
        library_key = "section"
    spatial_key = spatial_key or params.get("spatial_key", "spatial")
    sections = spots_by_section(table, library_key)

    labels = np.full(table.n_obs, None, object)
    palette: dict[str, Any] = {}
    for section, file in _files_by_section(path, sections):
        among = sections if section is None else {section: sections[section]}
        if not _is_geojson(file):
            spots, names = from_table(table, among, file, column)
        elif section is None:
            raise which_section(file, sections)
        else:
            outlines, are_own = geojson.read(file)
            points = points_of(adata, table, spatial_key)[sections[section]]
            matrix, unit = onto_pixels(adata, table, section, sections[section], spatial_key)
            matrix = matrix if pixel_size is None else np.eye(2, 3) / pixel_size
            if not are_own and matrix is not None:
                points = elements.moved(points, matrix)
            inside, names = geojson.label(outlines, points, file)
            if not are_own and matrix is None:
                _doubt_units(file, unit, geojson.reaches_beyond(outlines, points))
            spots = sections[section][inside]
            palette |= {each.name: each.colour for each in outlines if each.name and each.colour}
        labels[spots] = names
        log.info("Read the labels of %d spots from %s", len(spots), file)

    if key_added in table.obs:
        earlier = gather.column(table, "obs", key_added, "key_added")
        known = earlier.notna().to_numpy()
        for spots in sections.values():
            if pd.isna(labels[spots]).all():
                labels[spots[known[spots]]] = earlier.iloc[spots[known[spots]]].astype(str)
        palette = (colours.kept(table, key_added) or {}) | palette
    values = pd.Categorical(labels, sorted(set(labels) - {None}, key=_natural))
    _warn_of_twins(values.categories)
    is_lazy = not isinstance(table.obs, pd.DataFrame)
    table.obs[key_added] = (table.obs.index_dim, values) if is_lazy else values
    table.uns.pop(f"{key_added}_colors", None)
    colours.carry_over(palette, table, key_added)


def _natural(name: str) -> list[Any]:
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"([0-9]+)", name))]


def _doubt_units(path: Path, unit: str, reach_beyond: bool) -> None:
    if unit == "µm" or reach_beyond:
        cause = "are in µm" if unit == "µm" else "cover far less, as microns would"
        warn(
            f"QuPath draws in pixels, but the spots {cause}, and the size of a pixel is unknown. "
            f"The outlines of {path} were laid on the coordinates as they are, so the labels may "
            "be wrong. Give `pixel_size`: 0.2125 for Xenium's microns, or 1 if the units agree."
        )


def _warn_of_twins(names: pd.Index) -> None:
    alike = names.astype(str).str.casefold().str.replace(r"[\s_]+|\.$", "", regex=True)
    if len(twins := names[alike.duplicated(keep=False)]):
        warn(
            f"The labels {examples(twins)} differ only in case, spaces or a full stop, and were "
            "kept apart. If they mean the same, spell them alike in the file."
        )


def _is_geojson(path: Path) -> bool:
    if path.suffix.lower() in (".qpdata", ".qpproj", ".cloupe"):
        raise ValueError(
            f"{path} is a viewer's own file, which is not read. In the viewer, export the "
            "annotations as GeoJSON or the groups as CSV."
        )
    return bool(re.search(r"json(\.gz|\.zip)?$", path.name, re.I)) or bool(
        re.match(r"\s*(\{|\[\s*[\[\]{])", text_start(path))
    )


def _files_by_section(given: Any, sections: dict[str, Array]) -> list[tuple[str | None, Path]]:
    """The section is None where only the file's barcodes can tell."""
    by_stem = {stem: section for section, stem in file_stems(sections).items()}
    files: list[tuple[str | None, Path]] = []
    for section, paths in given.items() if isinstance(given, Mapping) else [(None, given)]:
        if section is not None and str(section) not in sections:
            raise ValueError(
                f"There is no section {section!r}. Choose from: {examples(sections)}, or name "
                "the sections' column in `library_key`."
            )
        for path in map(Path, [paths] if isinstance(paths, str | PathLike) else paths):
            if not (path := path.expanduser()).is_file():
                raise FileNotFoundError(f"{path} does not exist or is no file. Check the path.")
            if section is not None or len(sections) == 1:
                files.append((next(iter(sections)) if section is None else str(section), path))
            else:
                stem = re.sub(
                    r"(_loupe|_xenium_explorer|_qupath)?(\.geojson|\.csv)?$", "", path.stem
                )
                files.append((by_stem.get(stem), path))
    if not files:
        raise ValueError("No file was given. If a pattern made the list, check that it matches.")
    return files
