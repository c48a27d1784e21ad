"""Stereo-seq's molecules, summed over square bins or over cells.

Coordinates count DNBs, the chip's 0.5 µm spots, which are also the registered image's pixels.
"""

import re
from collections.abc import Iterable
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData
from anndata.utils import make_index_unique

from ..._files import BadFileError
from ..._messages import log
from ..._types import Array
from .gef import GefFile
from .gem import GemFile, is_gem
from .molecules import Molecules
from .names import unpacked_name
from .reading import Microns, Reading, warn_of_dates
from .tally import Tally

DEFAULT_BIN = 50
_DNB_PER_MICRON = 2
_MOST_COORDINATE = 2_000_000  # a metre; the largest chip has 13 cm
_DENSEST = 30  # molecules a DNB; a mouse brain has 1.5
_GEF = re.compile(r"\.[bc]?gef$", re.I)
_KINDS = re.compile(r"[._-](tissuecut|tissue|adjusted|cellbin|raw)(?=[._-])", re.I)


def is_stereo_seq(path: Path) -> bool:
    return path.is_file() and (bool(_GEF.search(unpacked_name(path))) or is_gem(path))


def files_in(folder: Path, bin_size: int | str | None) -> list[Path]:
    """For each chip in SAW's output, its tissue or its cells."""
    places = [
        folder,
        *(folder / name for name in ("feature_expression", "04.tissuecut", "041.cellcut")),
    ]
    found = [
        path for place in places for path in sorted(place.glob("[!.]*")) if is_stereo_seq(path)
    ]

    def preference(path: Path) -> tuple[bool, ...]:
        name = unpacked_name(path).lower()
        fits = ("cellbin" in name or name.endswith(".cgef")) == (bin_size == "cells")
        return fits, "tissue" in name, "adjusted" in name, "raw" not in name, name.endswith("gef")

    chips = {
        _KINDS.sub("", unpacked_name(path)).rsplit(".", 1)[0]: path
        for path in sorted(found, key=preference)
    }
    return sorted(chips.values())


def in_dnbs(bin_size: int | str | None) -> int | str | None:
    return bin_size * _DNB_PER_MICRON if isinstance(bin_size, Microns) else bin_size


def read_stereo_seq(path: Path, bin_size: int | str | None) -> Reading:
    bin_size, n_dnbs = in_dnbs(bin_size), 1
    with closing((GefFile if _GEF.search(unpacked_name(path)) else GemFile)(path)) as file:
        if bin_size == "cells" or (bin_size is None and file.is_of_cells):
            cells = file.cells()
            log.info("Summing the molecules of %s over its cells", path)
            adata = _over_cells(_checked(cells, path), file)
        else:
            size, level = _choose_level(path, file.levels, bin_size)
            log.info("Summing the molecules of %s over bins of %d DNBs", path, size)
            adata = _over_bins(_checked(_unbinned(file.bins(level), level), path), size, file)
            n_dnbs = size**2 if level == 1 else 1
    if not adata.X.nnz:
        raise BadFileError(f"{path} holds no molecules. Check that it is the right file.")
    reading = Reading(adata, "Stereo-seq", "pixels", lists_panel=False)
    warn_of_dates(reading, path)
    if n_dnbs > 1 and (density := np.median(np.asarray(adata.X.sum(axis=1))) / n_dnbs) > _DENSEST:
        reading.warn(
            f"{path} has {density:,.0f} molecules at each place, far more than a DNB holds, so its "
            "x and y probably number bins already. To keep those bins, set `bin_size` to 1."
        )
    return reading


def _choose_level(path: Path, levels: list[int], bin_size: int | str | None) -> tuple[int, int]:
    """The bins to make, and the stored ones to make them from."""
    if not levels:
        raise ValueError(
            f"{path} holds only cells. Leave `bin_size` out, or give the tissue's GEF."
        )
    size = int(bin_size or DEFAULT_BIN)
    if usable := [level for level in levels if size % level == 0]:
        return size, min(usable)
    if bin_size is None:
        return min(levels), min(levels)
    raise ValueError(
        f"{path} is binned already. Set `bin_size` to a multiple of "
        f"{' or '.join(map(str, levels))}."
    )


def _unbinned(batches: Iterable[Molecules], level: int) -> Iterable[Molecules]:
    """Binned files give a bin's number or its place in DNBs, by the version of their writer."""
    factor = 1 if level == 1 else None
    for batch in batches:
        if factor is None and len(batch.x):
            steps = np.append(batch.x - batch.x[0], batch.y - batch.y[0])
            factor = level if (steps % level).any() else 1
        if factor not in (None, 1):
            batch = batch._replace(x=batch.x * float(level), y=batch.y * float(level))
        yield batch


def _checked(batches: Iterable[Molecules], path: Path) -> Iterable[Molecules]:
    for batch in batches:
        if not len(batch.x):
            continue
        ends = [float(end) for axis in (batch.x, batch.y) for end in (axis.min(), axis.max())]
        if not np.abs(ends).max() <= _MOST_COORDINATE:
            raise BadFileError(
                f"{path} has the coordinate {max(ends, key=abs):,.0f}, beyond the limit of "
                f"{_MOST_COORDINATE:,} DNBs and far outside any chip. Check its x and y columns."
            )
        if not 0 <= batch.counts.min() <= batch.counts.max() < 2**32:
            raise BadFileError(f"{path} has negative or endless counts. Check that column.")
        yield batch


def _over_bins(batches: Iterable[Molecules], size: int, file: GefFile | GemFile) -> AnnData:
    tally, width = Tally(), 2 * _MOST_COORDINATE + 1
    for batch in batches:
        keys = (batch.y // size).astype(np.int64) * width + (batch.x // size).astype(np.int64)
        tally.add(keys, batch.genes, batch.counts)
    order = np.argsort(tally.keys)
    rows, columns = np.divmod(tally.keys[order] + _MOST_COORDINATE, width)
    corners = np.column_stack([columns - _MOST_COORDINATE, rows]) * size
    x, y = (pd.Index(axis).astype(str) for axis in corners.T)
    return _assembled(tally, order, x + "_" + y, corners + size / 2, file.genes)


def _over_cells(batches: Iterable[Molecules], file: GefFile | GemFile) -> AnnData:
    tally, sums = Tally(), np.zeros((4, 0))
    for batch in batches:
        assert batch.cells is not None
        spots = tally.add(batch.cells, batch.genes, batch.counts)
        x, y = batch.x.astype(float), batch.y.astype(float)
        sums = np.pad(sums, ((0, 0), (0, tally.n_spots - sums.shape[1])))
        sums += [np.bincount(spots, each, tally.n_spots) for each in (None, x, y, x * x + y * y)]
    centres = (sums[1:3] / sums[0]).T
    order = np.argsort(tally.keys)
    spreads = sums[3] / sums[0] - (centres**2).sum(axis=1)
    order = order[_are_cells(tally.keys, spreads)[order]]
    names = pd.Index(tally.keys[order]).astype(str)
    return _assembled(tally, order, names, centres[order], file.genes)


def _are_cells(ids: Array, spreads: Array) -> Array:
    """Cell 0 is the vendor's first cell, but for other tools it is all that lies between cells."""
    others = spreads[ids > 0]
    is_background = (ids == 0) & (spreads > 4 * others.max(initial=0) + 1)
    return (ids >= 0) & ~(is_background & bool(len(others)))


def _assembled(
    tally: Tally, order: Array, names: pd.Index, points: Array, genes: pd.DataFrame
) -> AnnData:
    """Genes are sorted, so that the order of a file's rows does not matter."""
    gene_order = np.lexsort([genes[key].to_numpy(str) for key in ("gene_ids", "name")])
    var = genes.iloc[gene_order].set_index("name").rename_axis(None)
    var = var.drop(columns="gene_ids") if (var.index == var["gene_ids"]).all() else var
    var.index = make_index_unique(var.index)
    var["feature_types"] = "Gene Expression"
    matrix = tally.matrix(order, gene_order)
    return AnnData(matrix, pd.DataFrame(index=names), var, obsm={"spatial": points})
