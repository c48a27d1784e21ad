"""Files as `spaceranger aggr` and GEO hand them out."""

import re
import shutil
import tempfile
import zipfile

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
import vendors
from scipy import sparse
from vendors import BARCODES, POINTS, cosmx, merscope, visium, visium_hd, xenium

from fsplbm.io import read

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def assert_is_the_section(adata, seed=0):
    np.testing.assert_array_equal(adata.X.toarray(), vendors.counts(seed).toarray())
    np.testing.assert_allclose(adata.obsm["spatial"], POINTS)


def flatten(source, target, rename):
    target.mkdir(exist_ok=True)
    for file in [path for path in source.rglob("*") if path.is_file()]:
        vendors.gzipped(file.rename(target / rename(file)))
    return target


RENAMINGS = {
    "prefix": lambda file: f"GSM1_A1_{file.name}",
    "suffix": lambda file: f"{file.stem}_S1R1{file.suffix}",
    "both": lambda file: f"GSM1_{file.stem}_S1R1{file.suffix}",
    "folders": lambda file: f"GSM1_{file.parent.name.replace('run', '')}_{file.name}",
    "glued": lambda file: f"GSM1_A1{file.name}" if "_" in file.name else f"GSM1_A1_{file.name}",
    "camel": lambda file: f"GSM1_{file.stem.title().replace('_', '')}{file.suffix}",
    "dots": lambda file: f"GSM1.{file.stem.upper().replace('_', '-')}{file.suffix}",
}


@pytest.mark.parametrize("renaming", RENAMINGS)
@pytest.mark.parametrize(
    "write",
    [visium, lambda folder: visium(folder, "filtered_feature_bc_matrix"), xenium, cosmx, merscope],
    ids=["visium", "mtx", "xenium", "cosmx", "merscope"],
)
def test_flat_gzipped_folders(tmp_path, write, renaming):
    whole = read(write(tmp_path / "run"))
    adata = read(flatten(tmp_path / "run", tmp_path / "geo", RENAMINGS[renaming]))
    assert_is_the_section(adata)
    assert ("spatial" in adata.uns) == ("spatial" in whole.uns)
    np.testing.assert_array_equal(*(a.uns["fsplbm_source"]["to_pixels"] for a in (adata, whole)))


def test_flat_visium_hd_has_its_bin_sizes_in_the_names(tmp_path):
    shutil.rmtree(visium_hd(tmp_path / "run") / "segmented_outputs")
    geo = flatten(
        tmp_path / "run",
        tmp_path / "geo",
        lambda file: "_".join(("GSM1", *file.relative_to(tmp_path / "run").parts[1:])),
    )
    assert_is_the_section(read(geo))
    assert_is_the_section(read(geo, bin_size=16), seed=1)


def test_samples_whose_names_contain_each_other(tmp_path):
    for seed, name in enumerate(["A", "A_rep2"]):
        run = visium(tmp_path / name, seed=seed)
        (run / "spatial" / "scalefactors_json.json").write_text(
            f'{{"tissue_hires_scalef": {seed}}}'
        )
        geo = flatten(run, tmp_path / "geo", lambda file, name=name: f"{name}_{file.name}")
    adata = read(sorted(geo.glob("*.h5.gz")))
    scales = {k: v["scalefactors"]["tissue_hires_scalef"] for k, v in adata.uns["spatial"].items()}
    assert scales == {"A": 0, "A_rep2": 1}
    (geo / "A_rep2_tissue_positions.csv.gz").unlink()
    with pytest.raises(FileNotFoundError, match=r"If it is one of 'A_tissue_positions\.csv\.gz'"):
        read(geo / "A_rep2_filtered_feature_bc_matrix.h5.gz")


@pytest.mark.parametrize("kind", ["gztar", "zip"])
def test_any_name_for_the_matrix_and_spatial_as_an_archive(tmp_path, kind):
    (visium(tmp_path) / "filtered_feature_bc_matrix.h5").rename(tmp_path / "GSM1_liver.h5")
    shutil.make_archive(tmp_path / "GSM1_liver_spatial", kind, tmp_path, "spatial")
    shutil.rmtree(tmp_path / "spatial")
    adata = read(tmp_path / "GSM1_liver.h5")
    assert_is_the_section(adata)
    assert adata.uns["spatial"]["GSM1_liver"]["images"]["hires"].shape == (300, 400, 3)


@pytest.mark.parametrize("kind", ["gztar", "zip"])
def test_the_matrixs_folder_as_an_archive(tmp_path, kind):
    matrix = visium(tmp_path, "filtered_feature_bc_matrix") / "filtered_feature_bc_matrix"
    target = tmp_path / f"GSM1_{matrix.name}"
    archive = shutil.make_archive(target, kind, tmp_path, matrix.name)
    moved = matrix.rename(tmp_path / "aside")
    assert_is_the_section(read(tmp_path))
    assert list(read(archive).uns["spatial"]) == ["GSM1"]
    (moved / "barcodes.tsv").unlink()
    shutil.make_archive(target, kind, moved)
    with pytest.raises(ValueError, match=re.escape(f"{archive}/barcodes.tsv is missing")):
        read(tmp_path)


def test_an_archives_paths_are_not_followed(tmp_path, monkeypatch):
    run = visium(tmp_path / "run")
    with zipfile.ZipFile(run / "spatial.zip", "w") as archive:
        archive.write(run / "spatial" / "tissue_positions.csv", "../../tissue_positions.csv")
    shutil.rmtree(run / "spatial")
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    assert_is_the_section(read(run))
    assert not list(tmp_path.rglob("*.csv"))


def test_gzip_is_told_from_the_content(tmp_path):
    positions = visium(tmp_path / "run") / "spatial" / "tissue_positions.csv"
    positions.rename(f"{positions}.gz")  # as a browser leaves it
    read(tmp_path / "run").write_h5ad(tmp_path / "a.h5ad")
    vendors.gzipped(tmp_path / "a.h5ad")
    vendors.gzipped(tmp_path / "a.h5ad.gz")
    assert_is_the_section(read(tmp_path / "a.h5ad.gz.gz"))


@pytest.mark.parametrize("names_from", ["aggregation.csv", "the matrix", "nowhere"])
def test_aggr_output_is_a_cohort(tmp_path, names_from):
    vendors.aggr(tmp_path, ["liver", "heart"])
    if names_from != "aggregation.csv":
        (tmp_path / "aggregation.csv").unlink()
    if names_from == "the matrix":
        with h5py.File(tmp_path / "filtered_feature_bc_matrix.h5", "a") as file:
            file.attrs["library_ids"] = np.array(["liver", "heart"], "S")
    names = ["1", "2"] if names_from == "nowhere" else ["liver", "heart"]
    adata = read(tmp_path)
    assert list(adata.obs["section"].cat.categories) == list(adata.varm["measured"]) == names
    for seed, name in enumerate(names):
        assert_is_the_section(adata[adata.obs["section"] == name], seed)
    if names_from != "nowhere":
        assert adata.uns["spatial"]["heart"]["scalefactors"]["tissue_hires_scalef"] == 2
    if names_from == "aggregation.csv":
        assert list(adata.obs["condition"].unique()) == ["c0", "c1"]
    joined = read({"x": tmp_path, "y": visium(tmp_path / "more")})
    assert list(joined.varm["measured"]) == [f"x_{names[0]}", f"x_{names[1]}", "y"]


def test_protein_is_scaled_as_the_file_says(tmp_path):
    with h5py.File(xenium(tmp_path) / "cell_feature_matrix.h5", "a") as file:
        file["matrix/features/feature_type"][:3] = b"Protein Expression"
        file.attrs["protein_scaling_factor"] = 10
    expected = vendors.counts().toarray() / np.where(np.arange(120) < 3, 10, 1)
    np.testing.assert_allclose(read(tmp_path).X.toarray(), expected, rtol=1e-6)


def test_panels_are_recorded_and_survive_a_second_join(tmp_path):
    full = read(xenium(tmp_path / "full"))
    full[:, 20:].copy().write_h5ad(tmp_path / "part.h5ad")
    with pytest.warns(UserWarning, match="Only 100 of the 120"):
        read({"full": tmp_path / "full", 2: tmp_path / "part.h5ad"}).write_h5ad(tmp_path / "b.h5ad")
        again = read([tmp_path / "b.h5ad", tmp_path / "full"])
    measured = again.varm["measured"].loc[vendors.GENES]
    assert list(measured) == list(again.obs["section"].unique()) == ["b_full", "b_2", "full"]
    assert (measured.dtypes == np.dtype(bool)).all()
    np.testing.assert_array_equal(measured["b_2"], np.arange(120) >= 20)
    assert measured[["b_full", "full"]].all(axis=None)
    np.testing.assert_array_equal(again.uns["fsplbm_source"]["to_pixels"][:, 0, 0], 4)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.rds", b"\x1f\x8b", "Seurat object.*h5ad"),
        ("a.loom", b"x", "loom file.*read_loom"),
        ("a.cloupe", b"x", "Loupe Browser file.*output folder"),
        ("cells.zarr.zip", b"x", "Xenium Explorer file"),
        ("molecule_info.h5", b"x", "file of molecules"),
        ("transcripts.parquet", b"x", "single transcripts"),
        ("detected_transcripts.csv", b"x,y\n", "single transcripts"),
        ("cell_metadata.csv", b"x,y\n", "goes with the counts"),
        ("counts.csv", b"gene,a\n", "sample sheet.*spatialdata-io"),
        ("a.xyz", b"something", "no HDF5 file.*spatialdata-io"),
        ("a.h5ad", b"<!DOCTYPE html>", "a web page"),
        ("a.h5ad", b"version https://git-lfs.github.com", "git lfs pull"),
        ("a.h5ad", b"", "is empty"),
    ],
)
def test_other_formats_are_named_with_the_way_in(tmp_path, name, content, cause):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ValueError, match=cause) as error:
        read(tmp_path / name)
    assert "damaged" not in str(error.value)


def test_an_h5ad_file_is_known_by_its_content(tmp_path):
    anndata.AnnData(sparse.eye(3, format="csr"), pd.DataFrame(index=BARCODES[:3])).write_h5ad(
        tmp_path / "a.h5"
    )
    assert list(read(tmp_path / "a.h5").obs_names) == BARCODES[:3]
