import anndata
import openpyxl
import pandas as pd
import pytest
from support import assert_same_as_clean

import fsplbm
from fsplbm._cli import files, main


def run(*arguments):
    return main([*map(str, arguments), "--quiet"])


def test_without_input_a_simulation_is_fitted(tmp_path):
    assert run("--out", tmp_path / "new" / "folder") == 0
    assert {file.name for file in (tmp_path / "new" / "folder").iterdir()} == set(files.OUTPUTS)
    assert pd.read_csv(tmp_path / "new" / "folder" / "domains.csv")["domain"].nunique() == 3


@pytest.mark.parametrize("store", ["h5ad", "zarr"])
def test_files_are_read_and_gene_names_stay_text(adata, tmp_path, store):
    risky = ["SEPT2", "=1+1", "2310009E13"]
    adata = adata[:, fsplbm.FSpLBM(beta=0).fit(adata.X).gene_weights_.argsort()[::-1]].copy()
    adata.var_names = [*risky, *adata.var_names[3:]]
    getattr(adata, f"write_{store}")(tmp_path / "input")
    assert run(tmp_path / "input", "--out", tmp_path) == 0
    assert_same_as_clean(anndata.read_h5ad(tmp_path / "result.h5ad"), "tissue")
    cells = openpyxl.load_workbook(tmp_path / "tables.xlsx")["modules"]["B"]
    assert {cell.data_type for cell in cells} == {"s"}
    assert set(risky) <= {cell.value for cell in cells}
    assert {"SEPT2", "'=1+1"} <= set(pd.read_csv(tmp_path / "modules.csv")["gene"])


@pytest.mark.parametrize("name", ["visium_v1", "visium_no_library_id"])
def test_space_ranger_folders(real_data, tmp_path, name):
    assert run(real_data / "readers" / name, "--out", tmp_path) == 0
    result = anndata.read_h5ad(tmp_path / "result.h5ad")
    assert result.obsp["fsplbm_connectivities"].nnz > 4 * result.n_obs
    assert result.uns["spatial"][name]["images"]
    assert result.obs["fsplbm_domain"].notna().all()


def test_all_genes_and_sections(adata, tmp_path):
    adata.var["highly_variable"] = [True, False] * 150
    adata.obs["slide"] = ["a"] * 128 + ["b"] * 128
    adata.write_h5ad(tmp_path / "input.h5ad")
    assert (
        run(tmp_path / "input.h5ad", "--out", tmp_path, "--all-genes", "--library-key", "slide")
        == 0
    )
    assert anndata.read_h5ad(tmp_path / "result.h5ad").uns["fsplbm"]["n_genes"] == 300
    assert list(pd.read_csv(tmp_path / "domains.csv")["section"]) == list(adata.obs["slide"])


def test_the_input_is_never_overwritten(adata, tmp_path, capsys):
    adata.write_h5ad(tmp_path / "result.h5ad")
    before = (tmp_path / "result.h5ad").read_bytes()
    (tmp_path / "link.h5ad").symlink_to(tmp_path / "result.h5ad")
    assert run(tmp_path / "link.h5ad", "--out", tmp_path) == 1
    assert "overwrite the input" in capsys.readouterr().err
    assert (tmp_path / "result.h5ad").read_bytes() == before


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["absent.h5ad"], "does not exist"),
        (["notes.txt"], "could not be read"),
        (["."], "neither a zarr store"),
        (["--n-domains", "9999"], "limit"),
    ],
)
def test_a_failure_is_one_line(tmp_path, monkeypatch, capsys, arguments, cause):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "notes.txt").write_text("not a section")
    assert run(*arguments, "--out", "out") == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert not (tmp_path / "out").exists()


def test_a_failed_write_keeps_the_earlier_results(tmp_path, monkeypatch):
    def full(*_):
        raise OSError("No space left on device")

    (tmp_path / "domains.csv").write_text("earlier")
    monkeypatch.setattr(anndata.AnnData, "write_h5ad", full)
    assert run("--out", tmp_path) == 1
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]
