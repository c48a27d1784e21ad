"""Stereo-seq's GEF, an HDF5 file, as a stream. The layout is that of STOmics' geftools."""

import re
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import h5py
import numpy as np
import pandas as pd

from ..._files import COPY_AGAIN, BadFileError, check_growth, naming, on_disk
from ..._types import Array
from .foreign import check_hdf5
from .molecules import Molecules

_ROWS_AT_ONCE = 1_000_000


class GefFile:
    def __init__(self, path: Path) -> None:
        self._path = path
        with ExitStack() as stack:
            plain_file = stack.enter_context(on_disk(path))
            check_hdf5(path, plain_file, "a GEF file")
            with naming(path, COPY_AGAIN):
                self._file = stack.enter_context(h5py.File(plain_file))
            self._n_bytes = plain_file.stat().st_size
            names = [
                name for name in self._file.get("geneExp", ()) if re.fullmatch(r"bin[1-9]\d*", name)
            ]
            self.levels = sorted(int(name[3:]) for name in names)
            self.is_of_cells = not self.levels
            if not self.levels and "cellBin" not in self._file:
                raise BadFileError(
                    f"{path} has neither `geneExp` nor `cellBin`, so it holds no counts. Give the "
                    "chip's tissue.gef or cellbin.gef."
                )
            self.close = stack.pop_all().close
        self.genes = pd.DataFrame()

    def bins(self, level: int) -> Iterator[Molecules]:
        with naming(self._path):
            genes = self._list_genes(f"geneExp/bin{level}/gene")
            runs = self._runs(f"geneExp/bin{level}/expression", genes["offset"], genes["count"])
            for owners, rows in runs:
                yield Molecules(owners, rows["x"], rows["y"], rows["count"])

    def cells(self) -> Iterator[Molecules]:
        if "cellBin" not in self._file:
            raise BadFileError(
                f"{self._path} holds no cells. Give the cellbin.gef, or leave `bin_size` out."
            )
        with naming(self._path):
            n_genes = len(self._list_genes("cellBin/gene"))
            cells = self._dataset("cellBin/cell")[:]
            ids = cells["id"] if "id" in cells.dtype.names else np.arange(len(cells))
            ids = ids if len(np.unique(ids)) == len(ids) else np.arange(len(cells))
            for owners, rows in self._runs("cellBin/cellExp", cells["offset"], cells["geneCount"]):
                if not 0 <= rows["geneID"].min() <= rows["geneID"].max() < n_genes:
                    raise ValueError("its cells have genes that it does not list")
                x, y = cells["x"][owners], cells["y"][owners]
                yield Molecules(rows["geneID"], x, y, rows["count"], ids[owners].astype(np.int64))

    def _dataset(self, name: str) -> h5py.Dataset:
        if name not in self._file:
            raise KeyError(name)
        check_growth(self._path, self._n_bytes, self._file[name].nbytes)
        return self._file[name]

    def _list_genes(self, name: str) -> Array:
        """Older files have one name for a gene, and newer ones an id too."""
        genes = self._dataset(name)[:]
        fields = [field for field in ("geneID", "gene", "geneName") if field in genes.dtype.names]
        if not fields:
            raise KeyError("names of genes")
        ids, names = (
            pd.Series(list(genes[field]), dtype=object).str.decode("utf-8", "replace")
            for field in (fields[0], fields[-1])
        )
        self.genes = pd.DataFrame({"gene_ids": ids, "name": names.where(names != "", ids)})
        return genes

    def _runs(self, name: str, offsets: Array, sizes: Array) -> Iterator[tuple[Array, Array]]:
        """A dataset's rows, each with the number of the gene or cell whose run it lies in."""
        rows = self._dataset(name)
        order = np.argsort(offsets, kind="stable")
        order = order[sizes[order] > 0]
        edges = np.append(0, np.cumsum(sizes[order], dtype=np.int64))
        if edges[-1] != len(rows) or (edges[:-1] != offsets[order]).any():
            raise BadFileError(f"The offsets in {self._path} do not fit its rows. {COPY_AGAIN}")
        for start in range(0, len(rows), _ROWS_AT_ONCE):
            lengths = np.diff(np.clip(edges, start, start + _ROWS_AT_ONCE))
            yield np.repeat(order, lengths), rows[start : start + _ROWS_AT_ONCE]
