"""CosMx and MERSCOPE, which write their counts as CSV tables."""

from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .. import _files
from .._files import Reading, find, naming, require

_ENTRIES_AT_ONCE = 4_000_000
# In 10x's words, so that one rule tells controls from genes on every platform.
_CONTROLS = {
    r"(?:NegPrb|Negative)[-_ ]?\d+$": "Negative Control Probe",
    r"(?:SystemControl|FalseCode)[-_ ]?\d+$": "Negative Control Codeword",
    r"Blank[-_ ]?\d+$": "Blank Codeword",
}


def read_cosmx(counts: Path, prefix: str) -> Reading:
    positions = require([counts.parent], ["metadata_file.csv"], prefix, "the cells' positions")
    with naming(positions):
        table = pd.read_csv(positions, low_memory=False)
        _files.check_last_row(table)
        table = table[table["cell_ID"] != 0]
        table.index = _cosmx_names(table)
    with naming(counts):
        header = pd.read_csv(counts, nrows=0).columns
        ids, matrix, genes = _read_counts(counts, header.intersection(["fov", "cell_ID", "cell"]))
        is_cell = (ids["cell_ID"].astype(int) != 0).to_numpy()  # 0 is a field's background
        adata = AnnData(matrix[is_cell], pd.DataFrame(index=_cosmx_names(ids[is_cell])), genes)
    reading = Reading(adata, "CosMx", "pixels")
    _files.place(reading, table, ["CenterX_global_px", "CenterY_global_px"], counts, positions)
    _files.warn_of_uncounted(reading, len(table), counts, positions)
    return reading


def _cosmx_names(table: pd.DataFrame) -> pd.Index:
    """Cells are numbered anew in each field."""
    cells, fields = (table[name].astype(int).astype(str) for name in ("cell_ID", "fov"))
    return pd.Index(cells + "_" + fields)


def read_merscope(counts: Path, prefix: str) -> Reading:
    folder = counts.parent
    positions = require([folder], ["cell_metadata.csv"], prefix, "the cells' positions")
    with naming(positions):
        # The ids are too long for floats. Older files leave their column unnamed.
        header = pd.read_csv(positions, nrows=0).columns
        name = "EntityID" if "EntityID" in header else header[0]
        table = pd.read_csv(positions, dtype={name: str}, low_memory=False).set_index(name)
        _files.check_last_row(table)
    with naming(counts):
        ids, matrix, genes = _read_counts(counts, pd.read_csv(counts, nrows=0).columns[:1])
        adata = AnnData(matrix, pd.DataFrame(index=ids.iloc[:, 0].to_numpy()), genes)
    reading = Reading(adata, "MERSCOPE", "µm")
    _files.place(reading, table, ["center_x", "center_y"], counts, positions)
    _files.warn_of_uncounted(reading, len(table), counts, positions)
    if path := find([folder / "images", folder], ["micron_to_mosaic_pixel_transform.csv"], prefix):
        with naming(path):
            reading.to_pixels = np.loadtxt(path).reshape(3, 3)[:2]
    return reading


def _read_counts(
    path: Path, id_columns: pd.Index
) -> tuple[pd.DataFrame, sparse.csr_matrix, pd.DataFrame]:
    """The ids, counts and genes. Only a few rows are dense at a time."""
    names = pd.read_csv(path, nrows=0).columns.drop(id_columns)
    ids, blocks = [], []
    with pd.read_csv(
        path,
        dtype=dict.fromkeys(id_columns, str),
        chunksize=max(1, _ENTRIES_AT_ONCE // max(1, len(names))),
        low_memory=False,
    ) as chunks:
        for chunk in chunks:
            values = chunk[names].to_numpy(np.float32)
            if (gaps := np.isnan(values).any(axis=1)).any():
                raise ValueError(f"line {chunk.index[gaps][0] + 2} is incomplete")
            ids.append(chunk[id_columns].copy())
            blocks.append(sparse.csr_matrix(values))
    if not sum(map(len, ids)):
        raise ValueError("it holds no cells")
    genes = pd.DataFrame({"feature_types": "Gene Expression"}, names)
    for pattern, kind in _CONTROLS.items():
        genes.loc[names.str.match(pattern, case=False), "feature_types"] = kind
    return pd.concat(ids), sparse.vstack(blocks, format="csr"), genes
