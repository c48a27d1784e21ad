"""Labels drawn in a viewer, back into `obs`."""

import json
import re
from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._adata import colours, gather
from ..._messages import examples, log, warn
from ..._types import Array
from ...get._places import SOURCE, points_of, spots_by_section
from .._files import naming
from .._sections import as_text, file_stems, original_barcodes, to_pixels
from .._spreadsheet import FORMULA_START, plain, read_sheet, read_text
from . import geojson

_ID_COLUMNS = ("barcode", "barcodes", "cellid", "spot", "cell", "entityid")
_SELECTION = re.compile(r"\W*Selection name\s*:\s*(.*?)[\s,;\"]*")


def read_labels(
    adata: Any,
    path: str | PathLike[str] | Iterable[str | PathLike[str]] | Mapping[str, Any],
    *,
    key_added: str,
    column: str | None = None,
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
        where the smallest outline around a spot labels it. Of a list of files, the later ones
        win. For a cohort, give a dict of files by section, unless the barcodes tell the section or
        the files are named as :func:`export` names them.
    key_added
        The column of ``obs`` to write, for example to pass as `known_key`.
    column
        The column with the labels, in a table that has several.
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
            spots, names = _from_table(table, among, file, column)
        elif section is None:
            raise _which_section(file, sections)
        else:
            points = points_of(adata, table, spatial_key)[sections[section]]
            text = read_text(file)
            with naming(file, "Export the annotations from QuPath as GeoJSON again."):
                outlines = geojson.parse(json.loads(text))
            inside, names = geojson.label(
                outlines, to_pixels(table, section, spatial_key, points), file
            )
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
    is_lazy = not isinstance(table.obs, pd.DataFrame)
    table.obs[key_added] = (table.obs.index_dim, values) if is_lazy else values
    table.uns.pop(f"{key_added}_colors", None)
    colours.carry_over(palette, table, key_added)


def _natural(name: str) -> list[Any]:
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"([0-9]+)", name))]


def _is_geojson(path: Path) -> bool:
    return path.name.lower().removesuffix(".gz").endswith("json")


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
                stem = re.sub(r"_(loupe|xenium_explorer|qupath)$", "", path.stem)
                files.append((by_stem.get(stem), path))
    if not files:
        raise ValueError("No file was given. If a pattern made the list, check that it matches.")
    return files


def _which_section(path: Path, sections: dict[str, Array]) -> ValueError:
    first = next(iter(sections))
    return ValueError(
        f"{path} could belong to several of the sections {examples(sections)}. Name the file after "
        f"its section, or give a dict such as `{{{first!r}: {path.name!r}}}`."
    )


def _from_table(
    adata: AnnData, sections: dict[str, Array], path: Path, column: str | None
) -> tuple[Array, Array]:
    """The spots that a table labels, and their labels."""
    labels = _read_pairs(path, column)
    spots = np.concatenate(list(sections.values()))
    text = as_text(adata.obs_names)
    barcodes = [original_barcodes(adata, own, name, text) for name, own in sections.items()]
    spellings = (
        np.concatenate([own.to_numpy(zero_copy_only=False) for own in barcodes]),
        np.asarray(adata.obs_names)[spots],
    )
    rows = max(
        (labels.index.get_indexer(names) for names in spellings),
        key=lambda rows: np.count_nonzero(np.bincount(rows + 1)[1:]),
    )
    uses = np.bincount(rows + 1, minlength=len(labels) + 1)[1:]
    if not uses.any():
        raise ValueError(
            f"{path} names none of the spots: it has {examples(labels.index[:2])} where the data "
            f"has {examples(spellings[0][:2])}. Check that it belongs to this section."
        )
    if uses.max() > 1:
        if len(sections) > 1:
            raise _which_section(path, sections)
        raise ValueError(
            f"Several spots are called {examples(labels.index[uses > 1], 3)}. Name the column that "
            "tells their sections apart in `library_key`."
        )
    if not uses.all():
        warn(
            f"{(uses == 0).sum():,} of the {len(uses):,} labelled barcodes of {path} are not in "
            f"the data, such as {examples(labels.index[uses == 0][:3])}. Unless you filtered them "
            "out, check that the file belongs to this section."
        )
    return spots[rows >= 0], labels.to_numpy()[rows[rows >= 0]]


def _read_pairs(path: Path, column: str | None) -> pd.Series:
    """Labels by barcode."""
    sheet = read_sheet(
        path, _ID_COLUMNS, "a table of labels, which needs a header with `Barcode` or `cell_id`"
    )
    table = sheet.table
    others = [name for name in table.columns if name != sheet.key]
    selection = next(filter(None, map(_SELECTION.fullmatch, sheet.title)), None)
    if column is None and selection:  # Xenium Explorer's list of the cells inside one outline
        labels = pd.Series(selection[1], table.index)
    else:
        wanted = ("group", "domain") if column is None else (plain(column),)
        chosen = [name for name in others if plain(name) in wanted]
        if column is None and not chosen:
            chosen = [name for name in others if (table[name] != "").any()]
        if len(chosen) != 1:
            raise ValueError(
                f"Besides {sheet.key!r}, {path} has these columns: {examples(others)}. Name the "
                "one that holds the labels in `column`, and see that it is not empty."
            )
        labels = table[chosen[0]].str.replace(f"^'(?={FORMULA_START})", "", regex=True)
    pairs = pd.DataFrame({"id": table[sheet.key], "label": labels})[labels != ""].drop_duplicates()
    if pairs.empty:
        raise ValueError(f"{path} labels no spot. Export it again after assigning the labels.")
    if (rounded := pairs["id"].str.fullmatch(r"\d[.,]\d+[Ee]\+\d+")).any():
        raise ValueError(
            f"A spreadsheet has rounded the ids in {path}, as to {pairs['id'][rounded].iloc[0]}. "
            "Import that column from the original as text, and save it again."
        )
    if (again := pairs["id"].duplicated()).any():
        raise ValueError(
            f"Line {again.idxmax()} of {path} gives {pairs['id'][again].iloc[0]!r} a second label. "
            "Keep one row for each barcode, and one file for each section."
        )
    if doubtful := set(pairs["label"].unique()) & {"NA", "N/A", "#N/A", "NaN", "nan", "NULL"}:
        warn(
            f"{examples(sorted(doubtful))} in {path} was taken as a label. If it stands for no "
            "label, leave those cells empty."
        )
    return pairs.set_index("id")["label"]
