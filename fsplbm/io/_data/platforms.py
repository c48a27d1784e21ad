"""Telling the platform from a path."""

import re
from collections.abc import Callable
from pathlib import Path

from ..._messages import examples
from . import cell_tables, foreign, stereo_seq, stores, tenx
from .names import Sample, added_words, archive_stem, is_archive, matches, unpacked_name
from .reading import Reading

Reader = Callable[[Path, Sample], Reading]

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
    "exprMat.csv": cell_tables.read_cosmx,
    "cell_by_gene.csv": cell_tables.read_merscope,
    "matrix.mtx": tenx.read_by_companions,
    ".mtx": tenx.read_by_companions,
    ".h5": tenx.read_by_companions,
}
# What shows the platform when the counts are missing.
_COMPANIONS = {
    "cell_segmentations.geojson": "filtered_feature_cell_matrix.h5",
    "tissue_positions.csv": "filtered_feature_bc_matrix.h5",
    "tissue_positions.parquet": "filtered_feature_bc_matrix.h5",
    "experiment.xenium": "cell_feature_matrix.h5",
    "cells.parquet": "cell_feature_matrix.h5",
    "cells.csv": "cell_feature_matrix.h5",
    "metadata_file.csv": "exprMat_file.csv",
    "cell_metadata.csv": "cell_by_gene.csv",
}
_NAMES_NO_SAMPLE = re.compile(
    r"outs|binned_outputs|segmented_outputs|square_\d+um|tables|feature_expression|"
)
_ENDINGS = (
    r"\.(h5ad|zarr|h5|mtx|csv|tsv|txt|xlsx)$"
    r"|(\.(tissue|tissuecut|raw|adjusted|cellbin))*\.[bc]?ge[mf]$"
)


def counts_name(path: Path) -> str | None:
    """Which vendor's counts `path` is, if any."""
    if added_words(path, ".h5") is not None and (foreign.way_in([path]) or _is_other_hdf5(path)):
        return None
    return next((name for name in _COUNTS if added_words(path, name) is not None), None)


def _is_other_hdf5(path: Path) -> bool:
    return "matrix" not in path.name and stores.is_h5ad(path)


def name_parts(path: Path) -> list[str]:
    """The parts of a path that could name its section, from the last to the first."""
    counts = re.escape((counts_name(path) or "").split(".")[0])
    last = re.sub(rf"[_.-]*{counts}" if counts else "", "", archive_stem(path), flags=re.I)
    parts = [re.sub(_ENDINGS, "", part).strip("_-.") for part in (last, *path.parts[-2:0:-1])]
    return [part for part in parts if not _NAMES_NO_SAMPLE.fullmatch(part)] or ["section"]


def read_section(path: Path, bin_size: int | str | None, table_key: str | None) -> Reading:
    if stores.is_spatialdata(path):
        return stores.read_spatialdata(path, table_key, bin_size)
    if table_key is not None:
        raise ValueError(f"{path} is not a SpatialData store. Leave `table_key` out.")
    if (path / "outs").is_dir():
        path /= "outs"
    if path.is_dir() and tenx.is_visium_hd(path):
        path, bin_size = tenx.choose_bins(path, bin_size), None
    if path.is_dir() and not stores.is_zarr(path) and not _is_matrix_folder(path):
        path = _find_counts(path, bin_size)
    name = counts_name(path)
    if name is None and stereo_seq.is_stereo_seq(path):
        return stereo_seq.read_stereo_seq(path, bin_size)
    if name is None and (reason := foreign.way_in([path] if path.is_file() else [])):
        raise ValueError(reason)
    if name is None and is_archive(path):
        raise ValueError(f"{path} is an archive. Unpack it, and give what it holds.")
    if bin_size is not None and bin_size != _bin_size_of(path):
        raise ValueError(
            f"{path} is neither Stereo-seq output nor a Visium HD folder with `binned_outputs` or "
            "`segmented_outputs`. Give that folder, or leave `bin_size` out."
        )
    if name == "matrix.mtx" and _is_matrix_folder(path.parent):
        path, name = path.parent, counts_name(path.parent)
    if name is None:
        return stores.read_anndata(path)
    return _COUNTS[name](path, _sample_of(path, name))


def _is_matrix_folder(path: Path) -> bool:
    """People also give the matrix's name to a whole output folder."""
    return path.is_dir() and counts_name(path) is not None and not (path / "spatial").is_dir()


def _bin_size_of(counts: Path) -> int | str | None:
    if "feature_cell_matrix" in counts.name:
        return "cells"
    return tenx.bin_size_in(counts.name) or tenx.bin_size_in(counts.parent.name)


def _sample_of(counts: Path, name: str) -> Sample:
    kinds = {path: counts_name(path) for path in counts.parent.iterdir()}
    others = [added_words(path, kind) or () for path, kind in kinds.items() if kind == name]
    others += [added_words(path, k) or () for path, k in kinds.items() if k and k[0] != "."]
    return Sample(added_words(counts, name) or (), tuple(others))


def _counts_in(folder: Path) -> list[Path]:
    for name in _COUNTS:
        if found := [path for path in matches(folder, name) if counts_name(path) == name]:
            filtered = [path for path in found if "raw" not in (added_words(path, name) or ())]
            return filtered if 2 * len(filtered) == len(found) else found
    return []


def _find_counts(folder: Path, bin_size: int | str | None) -> Path:
    found = _counts_in(folder) or stereo_seq.files_in(folder, bin_size)
    if bin_size == "cells":
        found = matches(folder, "filtered_feature_cell_matrix.h5") or found
    if len(sizes := {size for path in found if (size := tenx.bin_size_in(path.name))}) > 1:
        chosen = tenx.choose_size(folder, sorted(sizes), bin_size)
        found = [path for path in found if tenx.bin_size_in(path.name) == chosen]
    if len(found) > 1:
        raise ValueError(
            f"{folder} holds the counts of several sections: {examples(p.name for p in found)}. "
            "Give one of these files, or several for a cohort."
        )
    if not found:
        raise _why_no_counts(folder)
    return found[0]


def _why_no_counts(folder: Path) -> Exception:
    inside = sorted(path for path in folder.iterdir() if path.name[0] != ".")
    archives = [path.name for path in inside if is_archive(path)]
    unpack = f" Or unpack {examples(archives, 3)}." if archives else ""
    for companion, counts in _COMPANIONS.items():
        if matches(folder, companion) or matches(folder / "spatial", companion):
            return FileNotFoundError(
                f"{folder / counts} is missing. It holds the counts: copy it there from the "
                f"instrument's output.{unpack}"
            )
    sections = [
        path.name
        for path in inside
        if unpacked_name(path).endswith((".h5ad", ".zarr"))
        or (path.is_dir() and (_counts_in(path) or _counts_in(path / "outs")))
    ]
    remedy = (
        f"Give one or more of the paths inside it: {examples(sections)}."
        if sections
        else foreign.way_in(inside)
        or "Give the folder that holds the counts, such as filtered_feature_bc_matrix.h5, "
        f"cell_feature_matrix.h5, exprMat_file.csv or cell_by_gene.csv. {foreign.ANY_OTHER}"
    )
    return ValueError(
        f"{folder} is neither a zarr store nor the output of Visium, Visium HD, Xenium, CosMx, "
        f"MERSCOPE or Stereo-seq. {remedy}{unpack}"
    )
