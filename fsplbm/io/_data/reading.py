"""What a reader returns, and placing its spots."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._messages import examples, warn
from ..._types import Array
from ...get._places import SOURCE
from .._sections import source_of
from .._spreadsheet import check_ids


class Microns(int):
    """A `bin_size` that was given with its unit."""


@dataclass
class Reading:
    """What one path held. If that is several sections, `obs["section"]` tells them apart."""

    adata: AnnData
    platform: str = ""
    unit: str = ""  # of the coordinates
    to_pixels: Array | None = None  # 2 × 3, onto the full-resolution image
    slide: dict[str, Any] = field(default_factory=dict)  # its entry in `uns["spatial"]`
    lists_panel: bool = True  # False if it lists only the genes that were detected
    warnings: list[str] = field(default_factory=list)

    def warn(self, message: str) -> None:
        self.warnings.append(message)
        warn(message)


def sections_in(adata: AnnData) -> list[str]:
    """Their names if there are several, and else nothing."""
    names = adata.obs["section"].astype(str).unique() if "section" in adata.obs else []
    return list(names) if len(names) > 1 else []


def part_of(reading: Reading, section: str) -> Reading:
    """With what a file that was read and saved before still knows of one of its sections."""
    if (matrix := source_of(reading.adata, section, "to_pixels")) is None:
        return reading
    platform, unit = (str(source_of(reading.adata, section, key)) for key in ("platforms", "units"))
    return replace(
        reading,
        platform=reading.platform or platform,
        unit=reading.unit or unit,
        to_pixels=matrix if reading.to_pixels is None else reading.to_pixels,
        lists_panel=reading.lists_panel and platform != "Stereo-seq",
    )


def record_source(adata: AnnData, readings: dict[str, Reading]) -> None:
    """Keep what only the vendors' files tell. Names are values here, as keys cannot hold "/"."""
    unknown = np.full((2, 3), np.nan)
    each = readings.values()
    adata.uns[SOURCE] = {
        "sections": np.array(list(readings), object),
        "platforms": np.array([reading.platform for reading in each], object),
        "units": np.array([reading.unit for reading in each], object),
        "to_pixels": np.array([unknown if r.to_pixels is None else r.to_pixels for r in each]),
        "warnings": "\n".join(dict.fromkeys(line for r in each for line in r.warnings)),
    }


def place(
    reading: Reading, table: pd.DataFrame, axes: Sequence[str], counts: Path, positions: Path
) -> None:
    """Add the coordinates and the other columns of `table`, which is indexed by barcode."""
    points = table[list(axes)].to_numpy(np.float64)
    barcodes = reading.adata.obs_names
    for path, names, others in (
        (positions, table.index, barcodes),
        (counts, barcodes, table.index),
    ):
        check_ids(names, others, path)
        if not names.is_unique:
            raise ValueError(
                f"{path} lists {examples(names[names.duplicated()], 3)} more than once. Use the "
                "file as the instrument wrote it, with one section in it."
            )
    rows = table.index.get_indexer(barcodes)
    placed = np.append(np.isfinite(points).all(axis=1), False)[rows]
    if not placed.any():
        raise ValueError(
            f"{positions} places none of the barcodes of {counts}: it has "
            f"{examples(table.index[:2])} where that has {examples(barcodes[:2])}. Take both "
            "files from the same run."
        )
    if not placed.all():
        reading.warn(
            f"{(~placed).sum():,} of the {len(placed):,} barcodes of {counts} have no position in "
            f"{positions} and were left out, such as {examples(barcodes[~placed][:3])}. Check "
            "that this file is whole and comes from the same run."
        )
        reading.adata, rows = reading.adata[placed].copy(), rows[placed]
    reading.adata.obs = table.drop(columns=list(axes)).iloc[rows].rename_axis(None)
    reading.adata.obsm["spatial"] = points[rows]


def warn_of_uncounted(reading: Reading, n_listed: int, counts: Path, positions: Path) -> None:
    """Imaging platforms count every cell that they list."""
    if (n_missing := n_listed - reading.adata.n_obs) > 0:
        reading.warn(
            f"{n_missing:,} of the {n_listed:,} cells of {positions} were left out, for want of "
            f"counts in {counts} or of a position. Check that both files are whole."
        )


def warn_of_dates(reading: Reading, path: Path) -> None:
    genes = reading.adata.var_names
    months = "jan|feb|m[aä]r|mrz|apr|ma[iy]|jun|jul|aug|sep|o[ck]t|nov|de[cz]"
    dates = rf"\d\d?[-. ]+({months})[a-z]?\.?(-\d+)?|({months})-\d\d|\d+[-/.]\d+[-/.]\d+( [\d:]+)?"
    if (are_dates := genes.str.fullmatch(dates, case=False)).any():
        reading.warn(
            f"A spreadsheet has turned gene names in {path} into dates: "
            f"{examples(genes[are_dates], 3)}. Their counts are kept. Use the original file to "
            "have their names."
        )
