import numpy as np
import pandas as pd
import pytest
import vendors
from vendors import BARCODES, visium, xenium

from fsplbm.io import read

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SHEET = "path,condition,age\nruns/a,contrôle,1.5\nruns/b,NA,20\n"


@pytest.fixture
def runs(tmp_path):
    for seed, name in enumerate("ab"):
        visium(tmp_path / "runs" / name / "outs", seed=seed)
    return tmp_path / "runs"


def test_several_paths_make_a_cohort(runs):
    adata = read([runs / "b" / "outs", runs / "a"])
    assert list(adata.obs["section"].cat.categories) == list(adata.uns["spatial"]) == ["b", "a"]
    assert list(adata.obs["barcode"]) == BARCODES * 2
    assert adata.obs_names.is_unique
    assert (vendors.counts(1) != adata[adata.obs["section"] == "b"].X).nnz == 0
    assert list(read({"x/1": runs / "a", 2: runs / "b"}).obs["section"].unique()) == ["x/1", "2"]
    with pytest.raises(ValueError, match="given twice"):
        read([runs / "a", runs / "a" / "outs"])


def test_folders_of_one_name_are_named_by_their_parents(tmp_path):
    paths = [xenium(tmp_path / mouse / "region_0") for mouse in ("m1", "m2")]
    assert list(read(paths).obs["section"].unique()) == ["m1_region_0", "m2_region_0"]


def test_panels_are_joined_by_gene_and_nothing_is_lost(tmp_path):
    other = read(xenium(tmp_path / "other"))[:, :19:-1].copy()
    other.X = other.X.toarray()
    other.write_h5ad(tmp_path / "other.h5ad")
    with pytest.warns(UserWarning, match="Only 100 of the 120 features"):
        adata = read([tmp_path / "other.h5ad", visium(tmp_path / "spots")])[:, vendors.GENES]
    expected = np.vstack([vendors.counts().toarray()] * 2)
    expected[:256, :20] = 0
    np.testing.assert_array_equal(adata.X.toarray(), expected)
    assert (adata.var["feature_types"] != "Gene Expression").sum() == 5
    assert (adata.obs["in_tissue"] == 1).all()
    other.var_names = "ENSG" + other.var_names
    other.write_h5ad(tmp_path / "other.h5ad")
    with pytest.raises(ValueError, match="share no gene"):
        read([tmp_path / "other.h5ad", tmp_path / "spots"])


def test_a_file_that_is_a_cohort_keeps_its_sections_apart(runs, tmp_path):
    read([runs / "a", runs / "b"]).write_h5ad(tmp_path / "both.h5ad")
    adata = read([tmp_path / "both.h5ad", runs / "a"])
    assert list(adata.obs["section"].unique()) == ["both_a", "both_b", "a"]
    assert set(adata.uns["spatial"]) == {"both_a", "both_b", "a"}


@pytest.mark.parametrize(
    "content",
    [
        SHEET.encode(),
        SHEET.replace("\n", "\r\n").encode("utf-8-sig"),
        SHEET.replace(",", "\t").encode("utf-16"),
        ("sep=;\n" + SHEET.replace(",", ";").replace(".", ",")).encode(),
        ("Path,,\n\n" + SHEET.replace("\n", ",,\n") + ",,\n").encode(),
        SHEET.replace("path,condition", " Path , CONDITION ").replace("/", "\\").encode(),
    ],
    ids=["plain", "excel", "utf-16", "semicolons", "title", "typed on windows"],
)
def test_sheets_as_spreadsheets_save_them(runs, tmp_path, content):
    (tmp_path / "samples.csv").write_bytes(content)
    facts = read(tmp_path / "samples.csv").obs[["section", "condition", "age"]].drop_duplicates()
    assert facts.to_numpy().tolist() == [["a", "contrôle", 1.5], ["b", "NA", 20]]


def test_numbers_in_a_sheet(runs, tmp_path):
    visium(runs / "c")
    rows = ["path,age,dose,id", "runs/a,2.0E+01,1,007", "runs/b,n/a,2,008", "runs/c,3,about 3,009"]
    (tmp_path / "samples.csv").write_text("\n".join(rows))
    with pytest.warns(UserWarning, match="'dose'.*line 4 has 'about 3'"):
        facts = read(tmp_path / "samples.csv").obs.iloc[::256]
    np.testing.assert_array_equal(facts["age"], [20, np.nan, 3])
    assert list(facts["id"]) == ["007", "008", "009"]


def test_a_workbook_and_a_code_page(runs, tmp_path):
    table = pd.DataFrame({"Sample": ["01", "02"], "Folder": ["runs/a", "runs/b"]})
    table.to_excel(tmp_path / "samples.xlsx", index=False, startrow=2, startcol=1)
    assert list(read(tmp_path / "samples.xlsx").obs["section"].unique()) == ["01", "02"]
    (tmp_path / "samples.csv").write_bytes(SHEET.encode("cp1252"))
    with pytest.warns(UserWarning, match="line 2 is 'runs/a,contrôle"):
        assert read(tmp_path / "samples.csv").obs["condition"].iloc[0] == "contrôle"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("name,condition\na,x\n", "header with a `path` column"),
        ("path,condition\n", "lists no sections"),
        ("path,condition\nruns/a,x\n\nruns/c,y\n", "Line 4 .* runs/c, which does not exist"),
        ("path,condition\nruns/a,x\nruns/b\n", "Line 3 .* no condition"),
        ("path,condition\nruns/a,KO\nruns/b,ko\n", "differ only in case"),
        ("path,condition\nruns/a,x,high\nruns/b,y\n", "Line 2 .* more cells"),
        ("path,section\nruns/a,s\nruns/b,s\n", "repeats the section"),
    ],
)
def test_a_bad_sheet_is_refused_by_line(runs, tmp_path, text, cause):
    (tmp_path / "samples.csv").write_text(text)
    with pytest.raises((ValueError, FileNotFoundError), match=cause):
        read(tmp_path / "samples.csv")
