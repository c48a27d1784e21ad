"""Visium, Visium HD and Xenium."""

import re
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..._files import COPY_AGAIN, naming, on_disk, read_json
from ..._messages import examples
from .._spreadsheet import plain, read_sheet
from .archives import unpack
from .names import Sample, archive_stem, is_archive, unpacked_name, words_of
from .reading import Reading, place, warn_of_dates, warn_of_uncounted
from .tables import open_table
from .tenx_matrix import read_matrix

_PIXELS = ["pxl_col_in_fullres", "pxl_row_in_fullres"]
_POSITION_COLUMNS = ["barcode", "in_tissue", "array_row", "array_col", *reversed(_PIXELS)]
_POSITIONS = ["tissue_positions.csv", "tissue_positions.parquet"]
_CELLS = ["cells.parquet", "cells.csv.gz"]
_SCALES = "scalefactors_json.json"
_IMAGES = {size: f"tissue_{size}_image.png" for size in ("hires", "lowres")}
_AGGR_PATHS = ("moleculeh5", "cloupefile", "spatialfolder")
_COPY_IT = "Copy it again from the instrument's output."
DEFAULT_BIN = 8


def is_visium_hd(folder: Path) -> bool:
    return bool(_bin_folders(folder)) or (folder / "segmented_outputs").is_dir()


def bin_size_in(name: str) -> int | None:
    sizes = [
        int(word[:-2]) for word in words_of(name) if re.fullmatch(r"0\d\dum|[28]um|16um", word)
    ]
    sizes += map(int, re.findall(r"square_(\d+)um", name))
    return sizes[-1] if sizes else None


def _bin_folders(folder: Path) -> dict[int, Path]:
    paths = [*folder.glob("*square_*um"), *folder.glob("*binned_outputs/square_*um")]
    return {size: path for path in paths if path.is_dir() and (size := bin_size_in(path.name))}


def choose_bins(folder: Path, bin_size: int | str | None) -> Path:
    """The folder of one bin size, or of the segmented cells."""
    choices: dict[Any, Path] = dict(sorted(_bin_folders(folder).items()))
    if (folder / "segmented_outputs").is_dir():
        choices["cells"] = folder / "segmented_outputs"
    return choices[choose_size(folder, list(choices), bin_size)]


def choose_size(folder: Path, sizes: list[Any], bin_size: int | str | None) -> Any:
    if bin_size is None:
        bin_size = "cells" if sizes == ["cells"] else DEFAULT_BIN
    if bin_size not in sizes:
        wanted = "segmented cells" if bin_size == "cells" else f"bins of {bin_size} µm"
        raise ValueError(
            f"{folder} has no {wanted}. Set `bin_size` to one of: {', '.join(map(repr, sizes))}."
        )
    return bin_size


def read_by_companions(counts: Path, sample: Sample) -> Reading:
    """For a matrix whose name does not tell the platform."""
    folders = [counts.parent]
    is_xenium = not sample.find(folders, _POSITIONS) and sample.find(folders, _CELLS)
    return (read_xenium if is_xenium else read_visium)(counts, sample)


def read_visium(counts: Path, sample: Sample) -> Reading:
    with _spatial_folders(counts.parent, sample) as folders:
        positions = sample.require(folders, _POSITIONS, "the spots' positions")
        table = _read_positions(positions, _POSITION_COLUMNS, headless=True)
        is_binned = table.index[0].startswith("s_") or ".parquet" in positions.name
        reading = Reading(read_matrix(counts, sample), "Visium" + " HD" * is_binned, "pixels")
        libraries = reading.adata.uns.pop("library_ids", [])
        place(reading, table, _PIXELS, counts, positions)
        warn_of_dates(reading, counts)
        obs = reading.adata.obs
        obs["in_tissue"] = obs["in_tissue"].fillna(1).astype(np.int8)
        if (outside := (obs["in_tissue"] == 0).sum()) and "filtered" in counts.name:
            # All slides share their barcodes, so nothing else shows a mix-up.
            reading.warn(
                f"{outside:,} barcodes of {counts} lie outside the tissue according to "
                f"{positions}, so a fit leaves them out. A filtered matrix has no such barcodes: "
                "check that both files come from the same section."
            )
        if obs.index.str.endswith("-1").all() or not _split_libraries(
            reading, libraries, folders, sample
        ):
            reading.slide = _read_slide(reading, folders, sample)
    return reading


@contextmanager
def _spatial_folders(folder: Path, sample: Sample) -> Iterator[list[Path]]:
    """10x and GEO hand out `spatial` as an archive beside the matrix."""
    archives = [p for p in folder.iterdir() if is_archive(p) and "spatial" in words_of(p.name)]
    if not archives or sample.find([folder], _POSITIONS):
        yield [folder]
        return
    with tempfile.TemporaryDirectory(prefix="fsplbm-") as temporary:
        for archive in archives:
            if sample.owns(words_of(name := archive_stem(archive))):
                unpack(archive, Path(temporary) / name, (*_POSITIONS, _SCALES, *_IMAGES.values()))
        yield [folder, Path(temporary)]


def _read_positions(path: Path, columns: Sequence[str], *, headless: bool = False) -> pd.DataFrame:
    """Indexed by the first of `columns`; the others are numbers."""
    key, *numbers = columns
    if not unpacked_name(path).lower().endswith(".parquet"):
        table = open_table(path, columns, columns if headless else ())
        ids = 0 if table.find(key) is None and not table.names[0] else table.column(key)
        return table.read({key: ids}, {n: table.column(n) for n in numbers}).set_index(key)
    with on_disk(path) as plain_file, naming(path, COPY_AGAIN):
        cells = pd.read_parquet(plain_file)
    with naming(path):
        cells = cells.reset_index() if cells.index.name == key else cells
        cells[numbers] = cells[numbers].apply(pd.to_numeric)
        # By version, Xenium's ids are numbers, bytes or text.
        ids = cells.pop(key)
        cells.index = ids.str.decode("utf-8") if isinstance(ids.iloc[0], bytes) else ids.astype(str)
    return cells


def _split_libraries(
    reading: Reading, libraries: list[str], folders: list[Path], sample: Sample
) -> bool:
    """`spaceranger aggr` numbers its slides in the barcodes, and each keeps its own pixels."""
    adata = reading.adata
    suffixes = adata.obs_names.str.extract(r"-(\d{1,4})$", expand=False)
    if suffixes.isna().any() or suffixes.nunique() < 2:
        return False
    codes, numbers = pd.factorize(suffixes.astype(int), sort=True)
    facts = pd.DataFrame(index=libraries)
    if sheet := sample.find(folders, ["aggregation.csv"]):
        listed = read_sheet(sheet, ("libraryid", "sampleid"), "a list with a `library_id` column")
        facts = listed.table.set_index(listed.key)
        facts = facts.loc[:, [plain(column) not in _AGGR_PATHS for column in facts]]
    if numbers[0] < 1 or numbers[-1] > len(facts) or not facts.index.is_unique:
        facts = pd.DataFrame(index=[str(number) for number in range(1, numbers[-1] + 1)])
    facts = facts.iloc[numbers - 1]
    for column in facts.columns.difference(adata.obs.columns):
        adata.obs[column] = pd.Categorical(facts[column], facts[column].unique())[codes]
    adata.obs["section"] = pd.Categorical.from_codes(codes, list(facts.index))
    adata.obs["barcode"] = adata.obs_names
    everyone = tuple(map(words_of, facts.index))
    slides = {}
    for name, words in zip(facts.index, everyone, strict=True):
        own = [
            path for folder in folders for path in folder.glob("*spatial/*") if path.name == name
        ]
        finder = (
            Sample()
            if own
            else Sample((*sample.words, *words), tuple((*sample.words, *each) for each in everyone))
        )
        if slide := _read_slide(reading, own or folders, finder):
            slides[name] = slide
    if slides:
        adata.uns["spatial"] = slides
    return True


def read_segmented(counts: Path, sample: Sample) -> Reading:
    import shapely

    folders = [counts.parent]
    outlines = sample.require(folders, ["cell_segmentations.geojson"], "the cells' outlines")

    def reduce(item: dict[str, Any]) -> Any:
        """Keep each outline's centre only: as Python lists, the outlines take gigabytes."""
        if item.get("type") == "Polygon":
            return shapely.centroid(shapely.polygons(item["coordinates"][0]))
        if item.get("type") == "MultiPolygon":
            return shapely.geometry.shape(item).centroid
        return item

    content = read_json(outlines, _COPY_IT, object_hook=reduce)
    with naming(outlines):
        cells = content["features"]
        centres = [cell["geometry"] for cell in cells]
        table = pd.DataFrame(
            {"x": shapely.get_x(centres), "y": shapely.get_y(centres)},
            [f"cellid_{int(cell['properties']['cell_id']):09d}-1" for cell in cells],
        )
    reading = Reading(read_matrix(counts, sample), "Visium HD", "pixels")
    place(reading, table, ["x", "y"], counts, outlines)
    reading.slide = _read_slide(reading, folders, sample)
    return reading


def read_xenium(counts: Path, sample: Sample) -> Reading:
    folders, axes = [counts.parent], ["x_centroid", "y_centroid"]
    positions = sample.require(folders, _CELLS, "the cells' positions")
    table = _read_positions(positions, ["cell_id", *axes])
    reading = Reading(read_matrix(counts, sample), "Xenium", "µm")
    place(reading, table, axes, counts, positions)
    warn_of_uncounted(reading, len(table), counts, positions)
    warn_of_dates(reading, counts)
    if experiment := sample.find(folders, ["experiment.xenium"]):
        settings = read_json(experiment, _COPY_IT)
        with naming(experiment):
            if pixel_size := settings.get("pixel_size"):
                reading.to_pixels = np.eye(2, 3) / float(pixel_size)
    return reading


def _read_slide(reading: Reading, folders: list[Path], sample: Sample) -> dict[str, Any]:
    """The fit needs no image, so a bad one is only warned of."""
    from PIL import Image

    try:
        paths = {
            size: path for size, name in _IMAGES.items() if (path := sample.find(folders, [name]))
        }
        if (scales := sample.find(folders, [_SCALES, "scalefactors.json"])) is None:
            if paths:
                reading.warn(
                    f"{next(iter(paths.values())).with_name(_SCALES)} is missing, so the images "
                    f"{examples(path.name for path in paths.values())} cannot be placed and were "
                    "left out. Copy it there from the instrument's output."
                )
            return {}
        with naming(scales):
            listed = read_json(scales, _COPY_IT).items()
    except ValueError as error:
        reading.warn(f"{error} The images were left out.")
        return {}
    images = {}
    for size, path in paths.items():
        try:
            with (
                on_disk(path) as plain_file,
                naming(path, COPY_AGAIN),
                Image.open(plain_file) as image,
            ):
                images[size] = np.array(image.convert("RGB"))
        except ValueError as error:
            reading.warn(f"{error} This image was left out.")
    return {"images": images, "scalefactors": {k: v for k, v in listed if v is not None}}
