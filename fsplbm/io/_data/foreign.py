"""Formats that are not read, each with its way in."""

import re
from collections.abc import Iterable
from pathlib import Path

import h5py

from ..._files import COPY_AGAIN, BadFileError
from .names import unpacked_name

_THE_FOLDER = "Give the instrument's output folder"
_SPATIALDATA = "Read it with spatialdata-io's `{}`, write the result as a zarr store, and give that"
_FORMATS = {
    r"\.(rds|rda|rdata|robj|qs2?|h5seurat)$": (
        "an R or Seurat object",
        "Save it as h5ad in R, with anndataR or zellkonverter, with the coordinates among the "
        "cells' columns",
    ),
    r"\.loom$": ("a loom file", "Read it with `anndata.io.read_loom`, and save it as h5ad"),
    r"\.h5mu$": ("a MuData file", "Read it with `mudata.read`, and save one modality as h5ad"),
    r"\.cloupe$": ("a Loupe Browser file", _THE_FOLDER),
    r"\.vzg2?$": ("a MERSCOPE Visualizer file", _THE_FOLDER),
    r"(cells|cell_feature_matrix|transcripts|analysis)\.zarr\.zip$": (
        "a Xenium Explorer file",
        f"{_THE_FOLDER}, with cell_feature_matrix.h5",
    ),
    r"(molecule_info|feature_slice).*\.h5$": ("Space Ranger's file of molecules", _THE_FOLDER),
    r"(transcripts|tx_file).*\.(csv|parquet)$": (
        "a table of single transcripts",
        f"{_THE_FOLDER}, with the counts of each cell",
    ),
    r"(tissue_positions|metadata_file|cell_metadata|(^|_)cells\.|barcodes\.|features\.).*"
    r"(csv|tsv|parquet)$|\.xenium$": ("a file that goes with the counts", _THE_FOLDER),
    r"\.(fastq|fq|bam)$": ("a file of reads", "Run the vendor's pipeline, and give its output"),
    r"\.(dcc|pkc)$": ("a GeoMx file", "Export its counts, and save them as h5ad with positions"),
    r"bead_?locations|matchedbead|mappeddge|digital_expression": (
        "Slide-seq or Curio output",
        "Give its h5ad file, or put the counts and `obsm['spatial']` into an AnnData",
    ),
    r"cellxgene.*\.csv$|cellcoordinates": ("seqFISH output", _SPATIALDATA.format("seqfish")),
    r"\.fcs$": ("CODEX or other cytometry output", _SPATIALDATA.format("codex")),
    r"\.mcd$": ("imaging mass cytometry output", _SPATIALDATA.format("steinbock")),
    r"\.(tiff?|btf|qptiff|svs|ndpi|czi|png|jpe?g)$": (
        "an image",
        f"{_THE_FOLDER}, or segment it and save the cells as h5ad",
    ),
}
ANY_OTHER = (
    "For another platform, write a SpatialData store with spatialdata-io, or an h5ad file with "
    "`obsm['spatial']`."
)


def way_in(paths: Iterable[Path]) -> str | None:
    """What the most telling of these files is, and what to do instead."""
    names = {unpacked_name(path).lower(): path for path in paths}
    for pattern, (what, remedy) in _FORMATS.items():
        for name, path in names.items():
            if re.search(pattern, name):
                return f"{path} is {what}, which is not read by itself. {remedy}."
    return None


def check_hdf5(path: Path, unpacked: Path, expected: str) -> None:
    """Only a file that starts as HDF5 can be a damaged one."""
    if not h5py.is_hdf5(unpacked):
        with unpacked.open("rb") as file:
            start = file.read(40)
        if start.startswith(b"\x89HDF"):
            raise BadFileError(f"{path} could not be read. {COPY_AGAIN}")
        raise BadFileError(
            f"{path} could not be read as {expected}: it is no HDF5 file, and starts with "
            f"{start!r}. Check that it is the right file. {ANY_OTHER}"
        )
