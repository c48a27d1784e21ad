"""Small folders laid out as the instruments write them, all holding the same simulated section."""

import gzip
import json
import shutil
from functools import cache

import h5py
import numpy as np
import pandas as pd
from PIL import Image
from scipy import sparse
from scipy.io import mmwrite
from support import small_tissue

N_SPOTS, N_GENES = 256, 120
GENES = [f"G{number}" for number in range(N_GENES)]
BARCODES = [
    "".join("ACGT"[number >> 2 * digit & 3] for digit in range(16)) + "-1"
    for number in range(N_SPOTS)
]
# x and y differ in range, so that a swap shows.
POINTS = small_tissue().obsm["spatial"] * 20 + [300, 100]
BIN_CORNERS = (POINTS / 20).round().astype(int) * 50


@cache
def counts(seed=0):
    return sparse.csr_matrix(small_tissue(seed, n_genes=N_GENES).layers["counts"], dtype=np.int32)


def gzipped(path):
    path.with_name(path.name + ".gz").write_bytes(gzip.compress(path.read_bytes()))
    path.unlink()


def truncate(path, share=0.6):
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])


def _shuffled(table):
    return table.sample(frac=1, random_state=0)


def write_h5(path, barcodes, seed=0, n_controls=0, matrix=None):
    path.parent.mkdir(parents=True, exist_ok=True)
    kinds = ["Gene Expression"] * (N_GENES - n_controls) + ["Negative Control Probe"] * n_controls
    matrix = counts(seed) if matrix is None else matrix
    with h5py.File(path, "w") as file:
        for name in ("data", "indices", "indptr"):
            file[f"matrix/{name}"] = getattr(matrix, name)
        file["matrix/shape"] = matrix.shape[::-1]
        file["matrix/barcodes"] = np.array(barcodes, "S")
        for name, values in (("name", GENES), ("id", GENES), ("feature_type", kinds)):
            file[f"matrix/features/{name}"] = np.array(values, "S")


def write_mtx(folder):
    folder.mkdir(parents=True)
    mmwrite(folder / "matrix.mtx", counts().T)
    (folder / "barcodes.tsv").write_text("\n".join(BARCODES) + "\n")
    (folder / "features.tsv").write_text("".join(f"E{g}\t{g}\tGene Expression\n" for g in GENES))


def write_images(folder):
    folder.mkdir(parents=True, exist_ok=True)
    Image.new("RGB", (400, 300), (230, 160, 200)).save(folder / "tissue_hires_image.png")
    (folder / "scalefactors_json.json").write_text('{"tissue_hires_scalef": 0.5}')


def visium(
    folder, matrix="filtered_feature_bc_matrix.h5", positions="tissue_positions.csv", seed=0
):
    write_h5(folder / matrix, BARCODES, seed) if "." in matrix else write_mtx(folder / matrix)
    write_images(folder / "spatial")
    table = pd.DataFrame({"barcode": BARCODES, "in_tissue": 1})
    table["array_row"], table["array_col"] = np.divmod(np.arange(N_SPOTS), 16)
    table["pxl_row_in_fullres"], table["pxl_col_in_fullres"] = POINTS[:, 1], POINTS[:, 0]
    if matrix.startswith("raw"):
        table.loc[:15, "in_tissue"] = 0
    path = folder / "spatial" / positions
    if path.suffix == ".parquet":
        _shuffled(table).to_parquet(path, index=False)
    else:
        _shuffled(table).to_csv(path, index=False, header="list" not in positions)
    return folder


def aggr(folder, names):
    """Slide i holds seed i, and has the scale factor i + 1."""
    positions = pd.read_csv(visium(folder) / "spatial" / "tissue_positions.csv")
    shutil.rmtree(folder / "spatial")
    barcodes, tables = [], []
    for number, name in enumerate(names, 1):
        write_images(spatial := folder / "spatial" / name)
        (spatial / "scalefactors_json.json").write_text(f'{{"tissue_hires_scalef": {number}}}')
        barcodes += [f"{barcode[:-1]}{number}" for barcode in BARCODES]
        tables.append(positions.assign(barcode=positions["barcode"].str[:-1] + str(number)))
    matrix = sparse.vstack([counts(seed) for seed in range(len(names))], "csr")
    write_h5(folder / "filtered_feature_bc_matrix.h5", barcodes, matrix=matrix)
    pd.concat(tables).to_csv(folder / "aggr_tissue_positions.csv", index=False)
    rows = [f"{name},/runs/{name}.h5,c{i}\n" for i, name in enumerate(names)]
    (folder / "aggregation.csv").write_text("library_id,molecule_h5,condition\n" + "".join(rows))
    return folder


def visium_hd(folder):
    """Bins of 8 µm hold seed 0, those of 16 µm seed 1, and the cells seed 2."""
    for seed, size in enumerate(("008", "016")):
        bins = folder / "binned_outputs" / f"square_{size}um"
        visium(bins, positions="tissue_positions.parquet", seed=seed)
    cells = folder / "segmented_outputs"
    names = [f"cellid_{number + 7:09d}-1" for number in range(N_SPOTS)]
    write_h5(cells / "filtered_feature_cell_matrix.h5", names, seed=2)
    write_images(cells / "spatial")
    # An extra corner on one side would pull a mean of the corners away from the centre.
    ring = np.array([[-2, -2], [0, -2], [2, -2], [2, 2], [-2, 2], [-2, -2]])
    features = [
        {
            "type": "Feature",
            "geometry": {"type": "Polygon", "coordinates": [(point + ring).tolist()]},
            "properties": {"cell_id": number + 7},
        }
        for number, point in enumerate(POINTS)
    ]
    (cells / "cell_segmentations.geojson").write_text(json.dumps({"features": features[::-1]}))
    return folder


def xenium(folder, cells="cells.parquet", ids=None):
    ids = ids or [name[:8].lower().replace("t", "b") + "-1" for name in BARCODES]
    write_h5(folder / "cell_feature_matrix.h5", ids, n_controls=5)
    table = pd.DataFrame({"cell_id": ids, "x_centroid": POINTS[:, 0], "y_centroid": POINTS[:, 1]})
    write = _shuffled(table).to_parquet if cells.endswith("parquet") else _shuffled(table).to_csv
    write(folder / cells, index=False)
    (folder / "experiment.xenium").write_text('{"pixel_size": 0.25}')
    return folder


def cosmx(folder):
    folder.mkdir(parents=True)
    fields, cells = np.divmod(np.arange(N_SPOTS), 64)
    ids = pd.DataFrame({"fov": fields + 1, "cell_ID": cells + 1})
    genes = [*GENES[:-2], "NegPrb1", "SystemControl2"]
    table = ids.join(pd.DataFrame(counts().toarray(), columns=genes))
    table = pd.concat([table[table["cell_ID"] == 1].assign(cell_ID=0), table])
    table.to_csv(folder / "run_exprMat_file.csv", index=False)
    ids[["CenterX_local_px", "CenterY_local_px"]] = POINTS % 80
    ids[["CenterX_global_px", "CenterY_global_px"]] = POINTS
    _shuffled(ids).to_csv(folder / "run_metadata_file.csv", index=False)
    return folder


def merscope(folder, id_name="EntityID"):
    (folder / "images").mkdir(parents=True)
    ids = pd.Index([str(10**36 + number) for number in range(N_SPOTS)])
    table = pd.DataFrame(counts().toarray(), ids.rename("cell"), [*GENES[:-1], "Blank-1"])
    table.to_csv(folder / "cell_by_gene.csv")
    cells = pd.DataFrame(POINTS, ids.rename(id_name), ["center_x", "center_y"])
    _shuffled(cells).to_csv(folder / "cell_metadata.csv")
    matrix = "9 0 500\n0 9 -200\n0 0 1\n"
    (folder / "images" / "micron_to_mosaic_pixel_transform.csv").write_text(matrix)
    return folder


def molecules(seed=0):
    """The section's molecules, with each spot's scattered over one bin of 50 × 50 DNBs."""
    entries, rng = counts(seed).tocoo(), np.random.default_rng(0)
    spots, genes = (np.repeat(each, entries.data) for each in (entries.row, entries.col))
    x, y = (BIN_CORNERS[spots] + rng.integers(0, 5, (len(spots), 2)) * 12).T
    table = pd.DataFrame({"geneID": np.array(GENES)[genes], "x": x, "y": y, "CellID": spots})
    table = table.value_counts(sort=False).rename("MIDCount").reset_index()
    return table[["geneID", "x", "y", "MIDCount", "CellID"]]


def gem(path, table=None, title="#FileFormat=GEMv0.1\n#BinSize=1\n#OffsetX=0\n"):
    table = molecules().drop(columns="CellID") if table is None else table
    text = (title + table.to_csv(sep="\t", index=False)).encode()
    path.write_bytes(gzip.compress(text, 1) if path.suffix == ".gz" else text)
    return path


def _records(**fields):
    return np.rec.fromarrays(list(fields.values()), names=list(fields))


def gef(path, level=1, with_ids=False, places=False):
    """As geftools writes it: by bins' numbers, or in later versions by their `places`."""
    table = molecules()
    table[["x", "y"]] = table[["x", "y"]] // level * (level if places else 1)
    table = table.groupby(["geneID", "x", "y"], as_index=False)["MIDCount"].sum()
    sizes = table.groupby("geneID").size()
    names = sizes.index.to_numpy("S32")
    listed = (
        {"geneID": np.char.add(b"E", names), "geneName": names} if with_ids else {"gene": names}
    )
    x, y, count = table[["x", "y", "MIDCount"]].to_numpy("u4").T
    with h5py.File(path, "a") as file:
        group = file.create_group(f"geneExp/bin{level}")
        group["gene"] = _records(**listed, offset=sizes.cumsum() - sizes, count=sizes)
        group["expression"] = _records(x=x, y=y, count=count.astype("u2"))
    return path


def cell_gef(path):
    matrix, (x, y) = counts(), BIN_CORNERS.T + 25
    with h5py.File(path, "w") as file:
        runs = {"offset": matrix.indptr[:-1], "geneCount": np.diff(matrix.indptr).astype("u2")}
        file["cellBin/cell"] = _records(id=np.arange(N_SPOTS), x=x, y=y, **runs)
        file["cellBin/cellExp"] = _records(geneID=matrix.indices, count=matrix.data)
        file["cellBin/gene"] = _records(geneName=np.array(GENES, "S64"))
    return path
