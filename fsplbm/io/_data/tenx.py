"""Visium, Visium HD and Xenium."""

import json
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._messages import examples
from .. import _files
from .._files import Reading, find, naming, opened, require

_POSITION_COLUMNS = ["barcode", "in_tissue", "array_row", "array_col"]
_PIXELS = ["pxl_col_in_fullres", "pxl_row_in_fullres"]
_POSITIONS = ["tissue_positions.csv", "tissue_positions_list.csv", "tissue_positions.parquet"]
_DEFAULT_BIN = 8


def is_visium_hd(folder: Path) -> bool:
    return bool(_bin_folders(folder)) or (folder / "segmented_outputs").is_dir()


def _bin_folders(folder: Path) -> dict[int, Path]:
    paths = [*folder.glob("square_*um"), *folder.glob("binned_outputs/square_*um")]
    return {
        int(size[1]): path for path in paths if (size := re.fullmatch(r"square_(\d+)um", path.name))
    }


def choose_bins(folder: Path, bin_size: int | str | None) -> Path:
    """The folder of one bin size, or of the segmented cells."""
    choices: dict[Any, Path] = dict(sorted(_bin_folders(folder).items()))
    if (folder / "segmented_outputs").is_dir():
        choices["cells"] = folder / "segmented_outputs"
    if bin_size is None:
        bin_size = "cells" if list(choices) == ["cells"] else _DEFAULT_BIN
    if bin_size not in choices:
        wanted = "segmented cells" if bin_size == "cells" else f"bins of {bin_size} µm"
        raise ValueError(
            f"{folder} has no {wanted}. Set `bin_size` to one of: {', '.join(map(repr, choices))}."
        )
    return choices[bin_size]


def read_visium(counts: Path, prefix: str) -> Reading:
    folders = [counts.parent / "spatial", counts.parent]
    positions = require(folders, _POSITIONS, prefix, "the spots' positions")
    with naming(positions):
        table = _read_positions(positions)
    platform = "Visium HD" if positions.suffix == ".parquet" else "Visium"
    reading = Reading(_read_matrix(counts, prefix), platform, "pixels")
    _files.place(reading, table, _PIXELS, counts, positions)
    outside = int((reading.adata.obs["in_tissue"] == 0).sum())
    if outside and "filtered" in counts.name:
        # All slides share their barcodes, so nothing else shows a mix-up.
        reading.warn(
            f"{outside:,} barcodes of {counts} lie outside the tissue according to {positions}, "
            "so a fit leaves them out. A filtered matrix has no such barcodes: check that both "
            "files come from the same section."
        )
    _add_images(reading, folders, prefix)
    return reading


def _read_positions(path: Path) -> pd.DataFrame:
    columns = [*_POSITION_COLUMNS, *reversed(_PIXELS)]
    if path.suffix == ".parquet":
        table = pd.read_parquet(path, columns=columns)
    else:
        # Either file name is found with a header and without.
        with opened(path) as file:
            has_header = b"in_tissue" in file.readline()
        table = pd.read_csv(path) if has_header else pd.read_csv(path, names=columns)
        _files.check_last_row(table)
    return table[columns].astype({"in_tissue": np.int8}).set_index("barcode")


def read_segmented(counts: Path, prefix: str) -> Reading:
    import shapely

    folder = counts.parent
    outlines = require([folder], ["cell_segmentations.geojson"], prefix, "the cells' outlines")

    def reduce(item: dict[str, Any]) -> Any:
        """Keep each outline's centre only: as Python lists, the outlines take gigabytes."""
        if item.get("type") == "Polygon":
            return shapely.centroid(shapely.polygons(item["coordinates"][0]))
        if item.get("type") == "MultiPolygon":
            return shapely.geometry.shape(item).centroid
        return item

    with naming(outlines), opened(outlines) as file:
        cells = json.load(file, object_hook=reduce)["features"]
        centres = [cell["geometry"] for cell in cells]
        table = pd.DataFrame(
            {"x": shapely.get_x(centres), "y": shapely.get_y(centres)},
            [f"cellid_{int(cell['properties']['cell_id']):09d}-1" for cell in cells],
        )
    reading = Reading(_read_matrix(counts, prefix), "Visium HD", "pixels")
    _files.place(reading, table, ["x", "y"], counts, outlines)
    _add_images(reading, [folder / "spatial"], prefix)
    return reading


def read_xenium(counts: Path, prefix: str) -> Reading:
    folders = [counts.parent]
    positions = require(
        folders, ["cells.parquet", "cells.csv.gz", "cells.csv"], prefix, "positions"
    )
    with naming(positions):
        if ".parquet" in positions.suffixes:
            with opened(positions) as file:
                table = pd.read_parquet(file)
        else:
            table = pd.read_csv(positions, dtype={"cell_id": str})
            _files.check_last_row(table)
        # By version, the ids are numbers, bytes or text.
        ids = table.pop("cell_id")
        table.index = ids.str.decode("utf-8") if isinstance(ids.iloc[0], bytes) else ids.astype(str)
    reading = Reading(_read_matrix(counts, prefix), "Xenium", "µm")
    _files.place(reading, table, ["x_centroid", "y_centroid"], counts, positions)
    _files.warn_of_uncounted(reading, len(table), counts, positions)
    if experiment := find(folders, ["experiment.xenium"], prefix):
        with naming(experiment), opened(experiment) as file:
            if pixel_size := json.load(file).get("pixel_size"):
                reading.to_pixels = np.eye(2, 3) / pixel_size
    return reading


def _read_matrix(path: Path, prefix: str) -> AnnData:
    """All features, controls too, under unique names."""
    import scanpy as sc

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(Variable|Observation) names are not unique")
        if path.suffix == ".h5":
            with naming(path):
                adata = sc.read_10x_h5(path, gex_only=False)
        else:
            adata = _read_matrix_market(*((path, "") if path.is_dir() else (path.parent, prefix)))
    adata.var_names_make_unique()
    return adata


def _read_matrix_market(folder: Path, prefix: str) -> AnnData:
    # scanpy's reader of the folder ties gzip to the format's version, and archives do not.
    from scipy.io import mmread

    matrix = require([folder], ["matrix.mtx"], prefix, "the counts")
    with naming(matrix):
        counts = mmread(matrix).T.astype(np.float32).tocsr()
    lists = []
    for names, size in zip(
        (["barcodes.tsv"], ["features.tsv", "genes.tsv"]), counts.shape, strict=True
    ):
        path = require([folder], names, prefix, "the names that go with the counts")
        with naming(path):
            lists.append(pd.read_csv(path, sep="\t", header=None, dtype=str, na_filter=False))
        if len(lists[-1]) != size:
            raise ValueError(
                f"{path} has {len(lists[-1]):,} lines, but {matrix} needs {size:,}. Check that it "
                "is whole and comes from the same run."
            )
    barcodes, features = lists
    genes = features.rename(columns={0: "gene_ids", 2: "feature_types"})
    genes.index = features[min(1, features.shape[1] - 1)].to_numpy()
    return AnnData(
        counts,
        obs=pd.DataFrame(index=barcodes[0].to_numpy()),
        var=genes.filter(["gene_ids", "feature_types"]),
    )


def _add_images(reading: Reading, folders: list[Path], prefix: str) -> None:
    """The fit needs no image, so a bad one is only warned of."""
    from PIL import Image

    paths = {
        size: path
        for size in ("hires", "lowres")
        if (path := find(folders, [f"tissue_{size}_image.png"], prefix))
    }
    scales = find(folders, ["scalefactors_json.json"], prefix)
    if scales is None:
        if paths:
            reading.warn(
                f"{folders[0] / 'scalefactors_json.json'} is missing, so the images "
                f"{examples(path.name for path in paths.values())} cannot be placed and were left "
                "out. Copy it there from the instrument's output."
            )
        return
    try:
        with naming(scales), opened(scales) as file:
            factors = {name: value for name, value in json.load(file).items() if value is not None}
    except ValueError as error:
        reading.warn(f"{error} The images were left out.")
        return
    reading.slide = {"images": {}, "scalefactors": factors}
    for size, path in paths.items():
        try:
            with naming(path), opened(path) as file:
                reading.slide["images"][size] = np.array(Image.open(file).convert("RGB"))
        except ValueError as error:
            reading.warn(f"{error} This image was left out.")
