"""CosMx and MERSCOPE, which write their counts as CSV tables."""

import re
from contextlib import suppress
from itertools import takewhile
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData
from anndata.utils import make_index_unique
from scipy import sparse

from ..._files import BadFileError, read_text
from ..._messages import examples, log
from .._spreadsheet import UNNAMED, plain
from .names import Sample
from .reading import Reading, place, warn_of_dates, warn_of_uncounted
from .tables import Table, open_table

_BYTES_AT_ONCE = 8_000_000
_EXCEL_COLUMNS = 16_384
_FEWEST_ROW_NUMBERS = 12  # fewer counts could rise by chance
_NO_GENES = {"fov", "cell", "cellid", "entityid", "slide", "slideid", "runtissuename"}
# In 10x's words, so that one rule tells controls from genes on every platform.
_CONTROLS = {
    r"(?:NegPrb|Negative)[-_. ]?\d+$": "Negative Control Probe",
    r"(?:SystemControl|FalseCode)[-_. ]?\d+$": "Negative Control Codeword",
    r"Blank[-_. ]?\d+$": "Blank Codeword",
}


def read_cosmx(counts: Path, sample: Sample) -> Reading:
    metadata = ["metadata_file.csv", "metadata.csv"]
    positions = sample.require([counts.parent], metadata, "the cells' positions")
    ids, axes = ["fov", "cell_ID"], ["CenterX_global_px", "CenterY_global_px"]
    table = open_table(positions, ids)
    cells = table.read({}, {name: table.column(name) for name in ids + axes})
    cells = cells.dropna(subset=ids).astype(dict.fromkeys(ids, int))
    cells = cells[cells["cell_ID"] != 0]
    cells.index = cosmx_names(cells["cell_ID"], cells["fov"])

    table = open_table(counts, ids)
    fov, cell = map(table.column, ids)
    names, adata = _read_counts(table, [fov, cell])
    numbers = names.apply(table.numbers)
    table.check_filled(numbers)
    adata.obs_names = cosmx_names(numbers[cell], numbers[fov])
    is_cell = (numbers[cell] != 0).to_numpy()  # 0 is a field's background
    reading = Reading(adata if is_cell.all() else _rows(adata, is_cell), "CosMx", "pixels")
    return _placed(reading, cells, axes, table, positions)


def _rows(adata: AnnData, chosen: np.ndarray) -> AnnData:
    named = AnnData(adata.X[chosen], var=adata.var)
    named.obs_names = adata.obs_names[chosen]
    return named


def cosmx_names(cells: pd.Series, fields: pd.Series) -> pd.Index:
    """Cells are numbered anew in each field."""
    return pd.Index(cells.astype(int).astype(str) + "_" + fields.astype(int).astype(str), name=None)


def read_merscope(counts: Path, sample: Sample) -> Reading:
    folders, axes = [counts.parent], ["center_x", "center_y"]
    positions = sample.require(folders, ["cell_metadata.csv"], "the cells' positions")
    table = open_table(positions, axes)
    cells = table.read({"": _merscope_ids(table)}, {axis: table.column(axis) for axis in axes})
    table = open_table(counts)
    names, adata = _read_counts(table, [_merscope_ids(table)])
    adata.obs_names = pd.Index(names.iloc[:, 0].to_numpy())
    reading = _placed(Reading(adata, "MERSCOPE", "µm"), cells.set_index(""), axes, table, positions)
    if path := sample.find(folders, ["micron_to_mosaic_pixel_transform.csv"]):
        reading.to_pixels = _read_transform(path)
    return reading


def _merscope_ids(table: Table) -> int:
    """Older files leave this column unnamed, and row numbers may have come before it since."""
    named = table.find("EntityID", "cell", "cell_id")
    unnamed = len(list(takewhile(UNNAMED.fullmatch, table.names)))
    return max(unnamed - 1, 0) if named is None else named


def _read_transform(path: Path) -> np.ndarray:
    rows = []
    for line in read_text(path).replace('"', "").splitlines():
        cells = re.split(r"[\s;]+", line.strip(";, \t"))
        if len(cells) != 3 or cells[0].endswith(","):  # then commas are no decimal marks
            cells = re.split(r"[\s;,]+", line.strip(";, \t"))
        with suppress(ValueError):  # a title
            rows.append([float(cell.replace(",", ".")) for cell in cells])
    if [len(row) for row in rows] != [3, 3, 3] or rows[2] != [0, 0, 1]:
        raise BadFileError(
            f"{path} does not hold three rows of three numbers that end in 0 0 1. Use the file as "
            "the instrument wrote it."
        )
    return np.array(rows[:2])


def _placed(
    reading: Reading, cells: pd.DataFrame, axes: list[str], counts: Table, positions: Path
) -> Reading:
    place(reading, cells, axes, counts.path, positions)
    warn_of_uncounted(reading, len(cells), counts.path, positions)
    warn_of_dates(reading, counts.path)
    if len(counts.names) == _EXCEL_COLUMNS:
        reading.warn(
            f"{counts.path} has exactly as many columns as a spreadsheet holds, so one has "
            "probably cut off genes. Use the original file."
        )
    return reading


def _read_counts(table: Table, id_columns: list[int]) -> tuple[pd.DataFrame, AnnData]:
    """The ids as text, and the counts. Only a few rows are dense at a time."""
    columns = [
        number
        for number, name in enumerate(table.names)
        if number not in id_columns and plain(name) not in _NO_GENES and not UNNAMED.fullmatch(name)
    ]
    ids, blocks = [], []
    for chunk in table.chunks(_BYTES_AT_ONCE, id_columns):
        values = chunk[columns]
        spelt = values.select_dtypes(exclude="number").columns
        if len(spelt):
            values = values.drop(columns=spelt).join(values[spelt].apply(table.numbers))[columns]
        table.check_filled(values)
        ids.append(chunk[id_columns].copy())
        blocks.append(sparse.csr_matrix(values.to_numpy(np.float32)))
    if not sum(map(len, ids)) or not columns:
        raise BadFileError(f"{table.path} holds no counts. Check that it is the right file.")
    matrix = sparse.vstack(blocks, format="csr")
    names = pd.Index([table.names[number] for number in columns])
    if (counters := _row_numbers(matrix)).any():
        log.info("Left out the row numbers in %s of %s", examples(names[counters]), table.path)
        matrix, names = matrix[:, ~counters], names[~counters]
    if (totals := _totals(matrix)).any():
        log.info("Left out the totals in %s of %s", examples(names[totals]), table.path)
        matrix, names = matrix[:, ~totals], names[~totals]
    genes = pd.DataFrame({"feature_types": "Gene Expression"}, make_index_unique(names))
    for pattern, kind in _CONTROLS.items():
        genes.loc[names.str.match(pattern, case=False), "feature_types"] = kind
    return pd.concat(ids), AnnData(matrix, var=genes)


def _row_numbers(matrix: sparse.csr_matrix) -> np.ndarray:
    """The columns, under whatever name, that only rise, or that hold each number of a range."""
    n_rows = matrix.shape[0]
    found = np.zeros(matrix.shape[1], bool)
    if n_rows >= _FEWEST_ROW_NUMBERS:
        full = np.flatnonzero(matrix.getnnz(axis=0) >= n_rows - 1)
        for column, values in zip(full, matrix[:, full].T.tocsr(), strict=True):
            values = values.toarray().ravel()
            found[column] = (np.diff(values) > 0).all() or (np.diff(np.sort(values)) == 1).all()
    return found


def _totals(matrix: sparse.csr_matrix) -> np.ndarray:
    """The column, under whatever name, that is the sum of all the others."""
    sums = np.asarray(matrix.sum(axis=0)).ravel()
    found = np.zeros(len(sums), bool)
    if matrix.shape[0] >= _FEWEST_ROW_NUMBERS and np.count_nonzero(sums) > 2:
        largest = matrix[:, [sums.argmax()]].toarray()
        found[sums.argmax()] = np.allclose(2 * largest, matrix.sum(axis=1))
    return found
