import shutil
import tracemalloc
from functools import partial

import numpy as np
import pandas as pd
import pytest
import vendors
from scipy import sparse
from vendors import BARCODES, POINTS, cosmx, merscope, visium, visium_hd, xenium

import fsplbm
from fsplbm.io import read
from fsplbm.io._data import cell_tables

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "ignore:zarr v3", "ignore:.*readers.visium_hd.*outside the tissue"
)

LAYOUTS = {
    "visium": visium,
    "visium 1": partial(visium, positions="tissue_positions_list.csv"),
    "visium mtx": partial(visium, matrix="filtered_feature_bc_matrix"),
    "visium raw": partial(visium, matrix="raw_feature_bc_matrix.h5"),
    "visium hd": visium_hd,
    "xenium": xenium,
    "xenium csv": partial(xenium, cells="cells.csv.gz"),
    "xenium numbers": partial(xenium, ids=list(range(1, 257))),
    "xenium bytes": partial(xenium, ids=[name.encode() for name in BARCODES]),
    "cosmx": cosmx,
    "merscope": merscope,
    "merscope 1": partial(merscope, id_name=None),
}


def assert_is_the_section(adata, seed=0):
    assert sparse.issparse(adata.X)
    np.testing.assert_array_equal(adata.X.toarray(), vendors.counts(seed).toarray())
    np.testing.assert_allclose(adata.obsm["spatial"], POINTS)
    assert adata.obs_names.is_unique


@pytest.mark.parametrize("zipped", [False, True], ids=["plain", "gzipped"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_gives_the_same_section(tmp_path, layout, zipped):
    LAYOUTS[layout](tmp_path / "run [1]" / "outs")
    for file in list(tmp_path.rglob("*")):
        if zipped and file.suffix in (".csv", ".tsv", ".mtx", ".json", ".png"):
            vendors.gzipped(file)
    adata = read(tmp_path / "run [1]")
    assert_is_the_section(adata)
    if layout.startswith("visium"):
        assert adata.uns["spatial"]["run [1]"]["images"]["hires"].shape == (300, 400, 3)


@pytest.mark.parametrize(("write", "n_controls"), [(xenium, 5), (cosmx, 2), (merscope, 1)])
def test_controls_are_kept_and_marked(tmp_path, write, n_controls):
    kinds = read(write(tmp_path / "run")).var["feature_types"]
    assert list(kinds != "Gene Expression") == [False] * (120 - n_controls) + [True] * n_controls


def test_the_filtered_matrix_is_read_unless_the_raw_one_is_named(tmp_path):
    visium(tmp_path, "raw_feature_bc_matrix.h5", seed=1)
    assert list(read(tmp_path).obs["in_tissue"]) == [0] * 16 + [1] * 240
    visium(tmp_path)
    assert_is_the_section(read(tmp_path))
    assert_is_the_section(read(tmp_path / "raw_feature_bc_matrix.h5"), seed=1)


def test_bin_sizes_and_cells(tmp_path):
    visium_hd(tmp_path)
    assert_is_the_section(read(tmp_path, bin_size=16), seed=1)
    assert_is_the_section(read(tmp_path / "binned_outputs" / "square_016um"), seed=1)
    assert_is_the_section(read(tmp_path, bin_size="cells"), seed=2)
    with pytest.raises(ValueError, match=r"no bins of 2 µm.*8, 16, 'cells'"):
        read(tmp_path, bin_size=2)
    with pytest.raises(ValueError, match="leave `bin_size` out"):
        read(tmp_path / "binned_outputs" / "square_016um", bin_size=8)


def test_samples_in_one_folder_are_told_apart_by_prefix(tmp_path):
    (tmp_path / "all").mkdir()
    for seed, name in enumerate(("GSM1", "GSM2")):
        for file in visium(tmp_path / name, seed=seed).rglob("*.*"):
            file.rename(tmp_path / "all" / f"{name}_{file.name}")
    with pytest.raises(ValueError, match="several sections"):
        read(tmp_path / "all")
    assert_is_the_section(read(tmp_path / "all" / "GSM2_filtered_feature_bc_matrix.h5"), seed=1)
    (tmp_path / "all" / "GSM2_tissue_positions.csv").unlink()
    with pytest.raises(FileNotFoundError, match="GSM2_tissue_positions"):
        read(tmp_path / "all" / "GSM2_filtered_feature_bc_matrix.h5")


NEEDED = [
    ("visium", "filtered_feature_bc_matrix.h5"),
    ("visium", "tissue_positions.csv"),
    ("visium mtx", "matrix.mtx"),
    ("visium mtx", "barcodes.tsv"),
    ("visium mtx", "features.tsv"),
    ("visium hd", "tissue_positions.parquet"),
    ("xenium", "cell_feature_matrix.h5"),
    ("xenium", "cells.parquet"),
    ("xenium csv", "cells.csv.gz"),
    ("cosmx", "exprMat_file.csv"),
    ("cosmx", "metadata_file.csv"),
    ("merscope", "cell_by_gene.csv"),
    ("merscope", "cell_metadata.csv"),
]


@pytest.mark.parametrize(
    "damage", [vendors.truncate, lambda file: file.unlink()], ids=["cut", "gone"]
)
@pytest.mark.parametrize(("layout", "name"), NEEDED)
def test_a_missing_or_truncated_file_is_named(tmp_path, layout, name, damage):
    for file in list(LAYOUTS[layout](tmp_path / "run").rglob(f"*{name}")):
        damage(file)
    # A table that was cut near the end of a line reads well, but then lacks barcodes.
    with pytest.raises((ValueError, FileNotFoundError, UserWarning), match=f"{name}.*(copy|Check)"):
        read(tmp_path / "run")


def test_barcodes_without_a_position_are_reported(tmp_path):
    path = visium(tmp_path) / "spatial" / "tissue_positions.csv"
    table = pd.read_csv(path)
    table[~table["barcode"].isin(BARCODES[:10])].to_csv(path, index=False)
    with pytest.warns(UserWarning, match=f"10 of the 256 barcodes.*{BARCODES[0]}"):
        adata = read(tmp_path)
    np.testing.assert_allclose(adata.obsm["spatial"], POINTS[10:])
    assert (vendors.counts()[10:] != adata.X).nnz == 0


def test_files_of_different_runs_are_noticed(tmp_path):
    path = visium(tmp_path) / "spatial" / "tissue_positions.csv"
    table = pd.read_csv(path)
    table.assign(in_tissue=np.arange(256) % 2).to_csv(path, index=False)
    with pytest.warns(UserWarning, match="128 barcodes.*outside the tissue"):
        read(tmp_path)
    table.assign(barcode="x" + table["barcode"]).to_csv(path, index=False)
    with pytest.raises(ValueError, match="places none of the barcodes"):
        read(tmp_path)


def test_counts_cut_between_two_lines_are_noticed(tmp_path):
    path = merscope(tmp_path) / "cell_by_gene.csv"
    path.write_text("".join(path.read_text().splitlines(keepends=True)[:201]))
    with pytest.warns(UserWarning, match="56 of the 256 cells"):
        read(tmp_path)


def test_images_are_optional(tmp_path):
    spatial = visium(tmp_path) / "spatial"
    vendors.truncate(spatial / "tissue_hires_image.png", 0.2)
    with pytest.warns(UserWarning, match=r"tissue_hires_image\.png.*left out"):
        assert_is_the_section(read(tmp_path))
    (spatial / "scalefactors_json.json").unlink()
    with pytest.warns(UserWarning, match=r"scalefactors_json\.json is missing"):
        read(tmp_path)
    (spatial / "tissue_hires_image.png").unlink()
    assert "spatial" not in read(tmp_path).uns


def test_a_large_table_is_never_dense(tmp_path, monkeypatch):
    monkeypatch.setattr(cell_tables, "_BYTES_AT_ONCE", 200_000)
    values = sparse.random(3000, 500, 0.005, random_state=0, data_rvs=np.ones).astype(np.int8)
    pd.DataFrame(values.toarray()).add_prefix("G").to_csv(tmp_path / "cell_by_gene.csv")
    pd.DataFrame({"center_x": range(3000), "center_y": 0}).to_csv(tmp_path / "cell_metadata.csv")
    tracemalloc.start()
    adata = read(tmp_path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (values != adata.X).nnz == 0
    assert peak < 4 * 3000 * 500


def test_a_parent_folder_and_an_archive_get_their_remedies(tmp_path):
    visium(tmp_path / "a" / "outs")
    with pytest.raises(ValueError, match="paths inside it: 'a'"):
        read(tmp_path)
    with pytest.raises(ValueError, match="Unpack it"):
        read(shutil.make_archive(tmp_path / "run", "zip", tmp_path / "a"))


def test_a_spatialdata_store_gives_its_table_centres_and_image(tmp_path, adata):
    from spatialdata import SpatialData
    from spatialdata.models import Image2DModel, ShapesModel, TableModel
    from spatialdata.transformations import Scale

    points = adata.obsm.pop("spatial")
    adata.obs["region"], adata.obs["id"] = pd.Categorical(["spots"] * 256), np.arange(256)
    table = TableModel.parse(adata[::-1].copy(), "spots", region_key="region", instance_key="id")
    image = Image2DModel.parse(
        np.full((3, 80, 90), 200, np.uint8),
        dims=("c", "y", "x"),
        transformations={"global": Scale([0.25, 0.25], ("x", "y"))},
    )
    SpatialData(
        images={"stain": image},
        shapes={"spots": ShapesModel.parse(points, geometry=0, radius=0.4)},
        tables={"one": table, "other": table[:9].copy()},
    ).write(tmp_path / "slide.zarr")
    with pytest.raises(ValueError, match=r"'one', 'other'.*`table_key`"):
        read(tmp_path / "slide.zarr")
    found = read(tmp_path / "slide.zarr", table_key="one")
    np.testing.assert_allclose(found.obsm["spatial"], points[::-1])
    slide = found.uns["spatial"]["slide"]
    assert slide["images"]["hires"].shape == (80, 90, 3)
    assert slide["scalefactors"]["tissue_hires_scalef"] == pytest.approx(4)


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("visium_v1", (100, 100)),
        ("visium_no_library_id", (2695, 100)),
        ("visium_mtx", (12, 5)),
        ("visium_hd", (2695, 100)),
        ("xenium", (84518, 541)),
        ("cosmx", (27, 960)),
        ("merscope", (1058, 88)),
    ],
)
def test_real_folders(real_data, name, shape):
    adata = fsplbm.io.read(real_data / "readers" / name)
    assert adata.shape == shape
    assert len(np.unique(adata.obsm["spatial"], axis=0)) == adata.n_obs
