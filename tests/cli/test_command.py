import shutil
import tempfile
from types import SimpleNamespace

import anndata
import h5py
import openpyxl
import pandas as pd
import pytest
from support import assert_same_as_clean
from vendors import BARCODES, aggr, gem, visium, visium_hd

import fsplbm
from fsplbm._cli import main
from fsplbm.io._results import destination
from fsplbm.io._results import export as _export


@pytest.fixture
def quick_figure(monkeypatch):
    monkeypatch.setattr(_export, "_write_figure", lambda _, path: path.touch())


@pytest.fixture
def fits(monkeypatch):
    """Records what would have been fitted, and stops there."""
    calls = []

    def record(adata, **arguments):
        calls.append(arguments | {"adata": adata})
        raise KeyboardInterrupt

    monkeypatch.setattr(fsplbm.tl, "coclust", record)
    return calls


def run(*arguments):
    return main([*map(str, arguments), "--quiet"])


def test_without_input_a_simulation_is_fitted(tmp_path):
    assert run("--out", tmp_path / "new" / "folder") == 0
    assert {file.name for file in (tmp_path / "new" / "folder").glob("[!.]*")} == {
        *("result.h5ad", "domains.csv", "modules.csv", "blocks.csv", "tables.xlsx"),
        *("markers.csv", "module_summary.csv", "summary.png", "report.html", "viewers"),
    }
    assert pd.read_csv(tmp_path / "new" / "folder" / "domains.csv")["domain"].nunique() == 3


@pytest.mark.parametrize("store", ["h5ad", "zarr"])
def test_files_are_read_and_gene_names_stay_text(adata, tmp_path, store, quick_figure):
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


def test_all_genes_and_sections(adata, tmp_path, quick_figure):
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
        (["--layer", "absent"], "`--layer 'absent'` is not in"),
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


def test_a_fit_that_cannot_be_written_is_kept_elsewhere(tmp_path, monkeypatch, capsys):
    def full(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr(destination, "put", full)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    assert run("--out", tmp_path / "out") == 1
    (saved,) = tmp_path.glob("fsplbm-*/result.h5ad")
    assert f"saved in {saved}" in capsys.readouterr().err
    assert anndata.read_h5ad(saved).obs["fsplbm_domain"].nunique() == 3


def test_an_unforeseen_error_is_one_line_too(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(fsplbm.tl, "coclust", lambda *_, **__: {}["oops"])
    assert run("--out", tmp_path) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "KeyError: 'oops'" in line


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--out", "x" * 300], "Nothing can be written"),
        (["--out", "file/out"], "is a file"),
        (["--out", "full"], "MB free"),
        (["--out", "out", "--gene-sets", "absent.gmt"], "absent.gmt"),
        (["--out", "out", "--gene-symbols", "absent"], "is not in `adata.var`"),
        (["--out", "out", "--reference", "a"], "no conditions to compare"),
        (["--out", "out", "--condition-key", "true_domain"], "needs samples"),
        (["--out", "out", "--condition-key", "true_domain", "--reference", "x"], "not a condition"),
    ],
)
def test_what_would_fail_after_the_fit_fails_before(
    tmp_path, monkeypatch, capsys, fits, arguments, cause
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").touch()
    if "full" in arguments:
        monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1000))
    assert run(*arguments) == 1
    assert cause in capsys.readouterr().err
    assert not fits


def test_flags_reach_the_reader_and_the_fit(tmp_path, fits):
    (tmp_path / "drawn.csv").write_text(f"Barcode,layer\n{BARCODES[5]},cortex\n")
    flags = ["--bin-size", "16", "--values", "counts", "--batch-key", "array_row"]
    flags += ["--known-labels", tmp_path / "drawn.csv", "--find-others"]
    assert run(visium_hd(tmp_path / "run"), "--out", tmp_path / "out", *flags) == 130
    (call,) = fits
    assert (call["values"], call["batch_key"], call["find_others"]) == ("counts", "array_row", True)
    assert call["adata"].obs[call["known_key"]].dropna().to_dict() == {BARCODES[5]: "cortex"}
    assert (call["adata"].X != fsplbm.io.read(tmp_path / "run", bin_size=16).X).nnz == 0


def test_aggr_output_is_fitted_as_its_sections(tmp_path, fits):
    assert run(aggr(tmp_path / "run", ["liver", "heart"]), "--out", tmp_path / "out") == 130
    (call,) = fits
    assert list(call["adata"].obs[call["library_key"]].unique()) == ["liver", "heart"]


@pytest.mark.parametrize(("text", "size"), [("100", 100), ("bin100", 100), ("50um", 100)])
def test_stereo_seq_bins_keep_their_unit(tmp_path, fits, text, size):
    path = gem(tmp_path / "chip.gem.gz")
    assert run(path, "--out", tmp_path / "out", "--bin-size", text) == 130
    assert list(fits[0]["adata"].obs_names) == list(fsplbm.io.read(path, bin_size=size).obs_names)


def test_coordinates_in_obs(adata, tmp_path, capsys, fits):
    points = adata.obs[["across", "down"]] = adata.obsm.pop("spatial")
    adata.write_h5ad(tmp_path / "input.h5ad")
    assert run(tmp_path / "input.h5ad", "--out", tmp_path) == 1
    assert "`--coordinates X Y` (there are: 'across', 'down')" in capsys.readouterr().err
    run(tmp_path / "input.h5ad", "--out", tmp_path, "--coordinates", "across", "down")
    assert (fits[0]["adata"].obsm["spatial"] == points).all()


def test_a_sample_sheet_is_fitted_as_a_cohort_and_compared(tmp_path, quick_figure):
    rows = ["path,sample,condition"]
    for seed, (mouse, condition) in enumerate(zip("aabcd", ["ko"] * 3 + ["wt"] * 2, strict=True)):
        rows += [f"{visium(tmp_path / f's{seed}', seed=seed).name},{mouse},{condition}"]
    (tmp_path / "samples.csv").write_text("\n".join(rows))
    assert run(tmp_path / "samples.csv", "--out", tmp_path / "out", "--reference", "wt") == 0
    tests = pd.read_csv(tmp_path / "out" / "comparison.csv")
    assert set(tests["contrast"]) == {"ko vs wt"}
    assert tests["n_samples"].max() == 4
    assert len(list((tmp_path / "out" / "viewers").glob("s?_loupe.csv"))) == 5
    genes = pd.read_csv(tmp_path / "out" / "gene_comparison.csv")
    assert (set(genes["contrast"]), genes["n_samples"].max()) == ({"ko vs wt"}, 4)
    assert {"gene_comparison", "spread"} <= set(pd.read_excel(tmp_path / "out/tables.xlsx", None))


def test_a_sample_sheets_donors_and_runs_are_named(tmp_path, capsys, quick_figure):
    rows = ["path,donor,run,condition"]
    for seed, facts in enumerate(["a,x,ko", "a,x,ko", "b,x,ko", "c,y,wt", "c,y,wt", "d,y,wt"]):
        rows += [f"{visium(tmp_path / f's{seed}', seed=seed).name},{facts}"]
    (tmp_path / "samples.csv").write_text("\n".join(rows))
    assert run(tmp_path / "samples.csv", "--out", tmp_path / "out") == 0
    said, report = capsys.readouterr().err, (tmp_path / "out" / "report.html").read_text()
    assert said.count("`--sample-key 'donor'`") == said.count("runs that coincide") == 1
    assert report.count("looks like donors") == report.count("runs that coincide") == 1


def test_a_later_step_that_fails_costs_no_fit(tmp_path, capsys, quick_figure):
    (tmp_path / "sets.gmt").write_text("set\t\tother\tgenes\taltogether\n")
    assert run("--out", tmp_path, "--gene-sets", tmp_path / "sets.gmt") == 0
    assert "gene sets were not tested" in capsys.readouterr().err
    assert "gene sets were not tested" in (tmp_path / "report.html").read_text()


def test_files_from_pandas_3_and_seurat(adata, tmp_path, quick_figure):
    adata.raw = adata
    adata.raw.var["features"] = adata.var_names
    adata.obs_names = adata.obs_names.astype("string")
    adata.obs["id"] = adata.obs_names
    with anndata.settings.override(allow_write_nullable_strings=True):
        adata.write_h5ad(tmp_path / "input.h5ad")
    with h5py.File(tmp_path / "input.h5ad", "a") as file:
        file["raw/var"].attrs.update({"_index": "features", "column-order": ["_index"]})
    assert "_index" in anndata.read_h5ad(tmp_path / "input.h5ad").raw.var
    assert run(tmp_path / "input.h5ad", "--out", tmp_path) == 0
    assert_same_as_clean(anndata.read_h5ad(tmp_path / "result.h5ad"), "tissue")


def test_ids_and_mouse_symbols_meet_human_sets(adata, tmp_path, quick_figure, capsys):
    adata.var["symbol"], adata.var_names = adata.var_names.str.title(), "ENSMUSG" + adata.var_names
    adata.write_h5ad(tmp_path / "input.h5ad")
    means = adata.to_df().groupby(adata.obs["true_domain"], observed=True).mean()
    best = (means.iloc[0] - means.iloc[1:].max()).nlargest(15).index
    sets = tmp_path / "sets.gmt"
    sets.write_text("\t".join(["core", "", *adata.var["symbol"][best].str.upper()]))
    flags = "--gene-sets", sets, "--marker-sets", sets, "--out", tmp_path / "out"
    assert run(tmp_path / "input.h5ad", *flags) == 0
    notices = capsys.readouterr().err
    assert "--gene-symbols 'symbol'" in notices and "letter case" in notices
    sheets = pd.read_excel(tmp_path / "out" / "tables.xlsx", None)
    (named,) = sheets["annotation"].query("chosen")["domain"]
    saved = fsplbm.get.markers(anndata.read_h5ad(tmp_path / "out" / "result.h5ad"), 100)
    assert list(sheets["markers"]["gene"]) == list(saved["gene"])
    assert list(sheets["domain_enrichment"].query("p_adjusted < 0.01")["domain"]) == [named]
    assert "core" in set(sheets["module_summary"]["top_term"])
