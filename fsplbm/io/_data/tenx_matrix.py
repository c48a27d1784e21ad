"""10x's matrices of counts, as HDF5 or Matrix Market files."""

import io
import re
import tempfile
import warnings
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
from anndata import AnnData

from ..._files import COPY_AGAIN, BadFileError, naming, on_disk, read_text, text_blocks
from .._spreadsheet import DELIMITERS, plain, split_line
from .archives import unpack
from .foreign import check_hdf5
from .names import Sample, is_archive, unpacked_name

_LIST_TITLES = {"barcode", "barcodes", "cellid", "id", "geneid", "geneids", "featureid", "x", "v1"}


def read_matrix(path: Path, sample: Sample) -> AnnData:
    """All features, controls too, under unique names."""
    if is_archive(path):
        return _read_archive(path)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(Variable|Observation) names are not unique")
        if path.is_dir():
            sample = Sample()
            path = sample.require([path], ["matrix.mtx"], "the counts")
        is_hdf5 = unpacked_name(path).lower().endswith(".h5")
        adata = _read_hdf5(path) if is_hdf5 else _read_matrix_market(path, sample)
    adata.var_names_make_unique()
    return adata


def _read_archive(archive: Path) -> AnnData:
    with tempfile.TemporaryDirectory(prefix="fsplbm-") as temporary:
        folder = Path(temporary) / archive.name
        unpack(archive, folder, ("matrix.mtx", "barcodes.tsv", "features.tsv", "genes.tsv"))
        try:
            return read_matrix(folder, Sample())
        except (FileNotFoundError, ValueError) as error:
            raise BadFileError(str(error).replace(str(folder), str(archive))) from error


def _read_hdf5(path: Path) -> AnnData:
    import scanpy as sc

    with on_disk(path) as plain_file:
        check_hdf5(path, plain_file, "a 10x matrix")
        with naming(path, COPY_AGAIN), h5py.File(plain_file) as file:
            if "matrix/data" not in file and not all("barcodes" in file[key] for key in file):
                raise BadFileError(
                    f"{path} is an HDF5 file, but not a 10x matrix. Give "
                    "filtered_feature_bc_matrix.h5 or cell_feature_matrix.h5."
                )
            scale = np.ravel(file.attrs.get("protein_scaling_factor", 1))[0]
            libraries = np.ravel(file.attrs.get("library_ids", [])).astype(str)
        with naming(path):
            adata = sc.read_10x_h5(plain_file, gex_only=False)
    if len(libraries) > 1:
        adata.uns["library_ids"] = list(libraries)
    # Xenium multiplies its stain intensities, to store them as whole numbers.
    if scale != 1:
        is_protein = (adata.var["feature_types"] == "Protein Expression").to_numpy()
        adata.X = adata.X.astype(np.float32, copy=False)
        adata.X.data[is_protein[adata.X.indices]] /= float(scale)
    return adata


def _read_matrix_market(path: Path, sample: Sample) -> AnnData:
    # scanpy's reader of the folder ties gzip to the format's version, and archives do not.
    from scipy.io import mmread

    text = io.BytesIO()
    text.writelines(text_blocks(path, 1 << 24))
    sizes = re.match(rb"(?:\s*%.*\n)+\s*(\d+)\s+(\d+)\s+(\d+)\s", text.getbuffer()[: 1 << 20])
    if sizes is None:
        raise BadFileError(
            f"{path} is not a sparse Matrix Market file. Use the file as the instrument wrote it."
        )
    n_genes, n_spots, n_entries = map(int, sizes.groups())
    del sizes
    if 4 * n_entries > text.tell():
        raise BadFileError(f"{path} has fewer lines than it announces. {COPY_AGAIN}")
    lists = []
    for names, size in ((["barcodes.tsv"], n_spots), (["features.tsv", "genes.tsv"], n_genes)):
        listed = sample.require([path.parent], names, "the names that go with the counts")
        lists.append(_read_list(listed, size))
        if len(lists[-1]) != size:
            raise ValueError(
                f"{listed} has {len(lists[-1]):,} lines, but {path} needs {size:,}. Check that it "
                "is whole and comes from the same run."
            )
    text.seek(0)
    with naming(path, COPY_AGAIN):
        counts = mmread(text).T.astype(np.float32).tocsr()
    barcodes, features = lists
    genes = features.rename(columns={0: "gene_ids", 2: "feature_types"})
    genes.index = features[min(1, features.shape[1] - 1)].to_numpy()
    return AnnData(
        counts,
        obs=pd.DataFrame(index=barcodes[0].to_numpy()),
        var=genes.filter(["gene_ids", "feature_types"]),
    )


def _read_list(path: Path, size: int) -> pd.DataFrame:
    """Without the header and the row numbers that saving it again may have added."""
    lines = [line for line in read_text(path).split("\n") if line.strip(DELIMITERS + ' "')]
    last = lines[-1] if lines else ""
    delimiter = "\t" if "\t" in last else max(DELIMITERS, key=last.count)
    rows = [split_line(line, delimiter) for line in lines if not line.startswith(("sep=", "#"))]
    if len(rows) == size + 1 and ({*map(plain, rows[0])} & _LIST_TITLES or "0" in rows[0]):
        rows = rows[1:]
    table = pd.DataFrame(rows, dtype=object).fillna("")
    table = table.loc[:, (table != "").any()]
    if table.shape[1] > 1:
        steps = pd.to_numeric(table.iloc[:, 0], errors="coerce").diff().iloc[1:]
        table = table.iloc[:, int(len(steps) > 0 and (steps == 1).all()) :]
    return table.set_axis(range(table.shape[1]), axis=1)
