"""Telling the platform from a path."""

import re
from collections.abc import Callable
from pathlib import Path

from ..._messages import examples
from .._files import Reading, matches
from . import cell_tables, stores, tenx

Reader = Callable[[Path, str], Reading]

# The name of the counts tells the platform. Of several in one folder, the first here is read.
_COUNTS: dict[str, Reader] = {
    "filtered_feature_bc_matrix.h5": tenx.read_visium,
    "filtered_feature_bc_matrix": tenx.read_visium,
    "raw_feature_bc_matrix.h5": tenx.read_visium,
    "raw_feature_bc_matrix": tenx.read_visium,
    "filtered_feature_cell_matrix.h5": tenx.read_segmented,
    "filtered_feature_cell_matrix": tenx.read_segmented,
    "raw_feature_cell_matrix.h5": tenx.read_segmented,
    "cell_feature_matrix.h5": tenx.read_xenium,
    "cell_feature_matrix": tenx.read_xenium,
    "exprMat_file.csv": cell_tables.read_cosmx,
    "cell_by_gene.csv": cell_tables.read_merscope,
    "matrix.mtx": tenx.read_visium,
}
# What shows the platform when the counts are missing.
_COMPANIONS = {
    "cell_segmentations.geojson": "filtered_feature_cell_matrix.h5",
    "spatial": "filtered_feature_bc_matrix.h5",
    "experiment.xenium": "cell_feature_matrix.h5",
    "cells.parquet": "cell_feature_matrix.h5",
    "cells.csv": "cell_feature_matrix.h5",
    "metadata_file.csv": "exprMat_file.csv",
    "cell_metadata.csv": "cell_by_gene.csv",
}
_ARCHIVES = (".zip", ".tar", ".tar.gz", ".tgz", ".h5.gz", ".h5ad.gz")
_NAMES_NO_SAMPLE = re.compile(r"outs|binned_outputs|segmented_outputs|square_\d+um|tables|")


def counts_name(path: Path) -> str | None:
    """Which vendor's counts `path` is, if any."""
    return next((name for name in _COUNTS if path.name.removesuffix(".gz").endswith(name)), None)


def name_parts(path: Path) -> list[str]:
    """The parts of a path that could name its section, from the last to the first."""
    last = path.name.removesuffix(".gz").removesuffix(counts_name(path) or "").rstrip("_-.")
    parts = [re.sub(r"\.(h5ad|zarr)$", "", part) for part in (last, *path.parts[-2:0:-1])]
    return [part for part in parts if not _NAMES_NO_SAMPLE.fullmatch(part)] or ["section"]


def read_section(path: Path, bin_size: int | str | None, table_key: str | None) -> Reading:
    if stores.is_spatialdata(path):
        return stores.read_spatialdata(path, table_key, bin_size)
    if table_key is not None:
        raise ValueError(f"{path} is not a SpatialData store. Leave `table_key` out.")
    if (path / "outs").is_dir():
        path /= "outs"
    if path.is_dir() and tenx.is_visium_hd(path):
        path = tenx.choose_bins(path, bin_size)
    elif bin_size is not None and path.name != (
        "segmented_outputs" if bin_size == "cells" else f"square_{bin_size:03}um"
    ):
        raise ValueError(
            f"{path} is not a Visium HD folder with `binned_outputs` or `segmented_outputs`. Give "
            "that folder, or leave `bin_size` out."
        )
    if path.name.endswith(_ARCHIVES):
        raise ValueError(f"{path} is an archive. Unpack it, and give what it holds.")
    if path.is_dir() and not stores.is_zarr(path) and not counts_name(path):
        path = _find_counts(path)
    name = counts_name(path)
    if name == "matrix.mtx" and counts_name(path.parent):
        path, name = path.parent, counts_name(path.parent)
    if name is None:
        return stores.read_anndata(path)
    return _COUNTS[name](path, path.name.removesuffix(".gz").removesuffix(name))


def _counts_in(folder: Path) -> list[Path]:
    for name in _COUNTS:
        if found := [p for p in matches(folder, name) if not p.name.endswith(_ARCHIVES)]:
            return found
    return []


def _find_counts(folder: Path) -> Path:
    inside = sorted(path for path in folder.iterdir() if path.name[0] != ".")
    found = _counts_in(folder)
    if len(found) > 1:
        raise ValueError(
            f"{folder} holds the counts of several sections: {examples(p.name for p in found)}. "
            "Give one of these files, or several for a cohort."
        )
    if found:
        return found[0]
    archives = [path.name for path in inside if path.name.endswith(_ARCHIVES)]
    unpack = f" Or unpack {examples(archives, 3)}." if archives else ""
    for companion, counts in _COMPANIONS.items():
        if matches(folder, companion):
            raise FileNotFoundError(
                f"{folder / counts} is missing. It holds the counts: copy it there from the "
                f"instrument's output.{unpack}"
            )
    sections = [
        path.name
        for path in inside
        if path.suffix in (".h5ad", ".zarr")
        or (path.is_dir() and (_counts_in(path) or _counts_in(path / "outs")))
    ]
    remedy = (
        f"Give one or more of the paths inside it: {examples(sections)}."
        if sections
        else "Give the folder that holds the counts, such as filtered_feature_bc_matrix.h5, "
        "cell_feature_matrix.h5, exprMat_file.csv or cell_by_gene.csv."
    )
    raise ValueError(
        f"{folder} is neither a zarr store nor the output of Visium, Visium HD, Xenium, CosMx or "
        f"MERSCOPE. {remedy}{unpack}"
    )
