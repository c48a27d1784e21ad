"""Vendors' tables after a spreadsheet, R or pandas."""

import csv

import numpy as np
import pandas as pd
import pytest
import vendors
from hypothesis import given, settings
from hypothesis import strategies as st
from vendors import POINTS, cosmx, merscope, visium, xenium

from fsplbm.io import read
from fsplbm.io._data.tables import open_table

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TABLES = {
    "tissue_positions.csv": visium,
    "cells.csv": lambda folder: xenium(folder, "cells.csv"),
    "run_exprMat_file.csv": cosmx,
    "run_metadata_file.csv": cosmx,
    "cell_by_gene.csv": merscope,
    "cell_metadata.csv": merscope,
}


def lines(change):
    def save(table, path):
        path.write_text("\n".join(change(table.to_csv(index=False).splitlines())))

    return save


def workbook(table, path):
    path.unlink()
    table.to_excel(path.with_suffix(".xlsx"), index=False)


SAVES = {
    "german": lambda t, p: t.to_csv(p, index=False, sep=";", decimal=",", lineterminator="\r\n"),
    "unicode text": lambda t, p: t.to_csv(p, index=False, sep="\t", encoding="utf-16"),
    "upper case": lambda t, p: t.rename(columns=str.upper).to_csv(p, index=False),
    "pandas": lambda t, p: t.to_csv(p),
    "pandas twice": lambda t, p: t.rename_axis("Unnamed: 0").reset_index().to_csv(p),
    "numbered": lambda t, p: t.set_axis(t.index.argsort()[::-1]).to_csv(p, index_label="No."),
    "write.table": lambda t, p: t.to_csv(
        p, sep=" ", index_label=False, quoting=csv.QUOTE_NONNUMERIC
    ),
    "spaces": lines(lambda rows: [row.replace(",", " , ") for row in rows]),
    "empty rows": lines(lambda rows: ["\ufeffMy run,,", "", *rows[:9], ",,,", *rows[9:], ",,", ""]),
    "pasted": lines(lambda rows: [f"{row},," for row in (*rows[:9], rows[0], *rows[9:])]),
    "workbook": workbook,
}


def load(folder, name):
    (path,) = folder.rglob(name)
    return pd.read_csv(path, dtype={"cell": str, "EntityID": str}), path


@pytest.mark.parametrize("save", SAVES)
@pytest.mark.parametrize("name", TABLES)
def test_a_table_saved_again_gives_the_clean_result(tmp_path, name, save):
    clean = read(TABLES[name](tmp_path / "run"))
    SAVES[save](*load(tmp_path, name))
    adata = read(tmp_path / "run")
    assert list(adata.obs_names) == list(clean.obs_names)
    assert list(adata.var_names.str.upper()) == list(clean.var_names.str.upper())
    np.testing.assert_array_equal(adata.X.toarray(), vendors.counts().toarray())
    np.testing.assert_allclose(adata.obsm["spatial"], POINTS)


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("cell_by_gene.csv", lambda t: t.assign(cell="1E+36"), "rounded the ids"),
        ("cell_metadata.csv", lambda t: t.assign(EntityID=str(10**36)), "rounded the ids"),
        ("cell_by_gene.csv", lambda t: t.assign(Remarks="seen"), "Line 2 .*'seen' under 'Remarks'"),
        ("cell_by_gene.csv", lambda t: t.assign(G3=t["G3"].where(t.index != 4)), "Line 6 .*'G3'"),
        ("cell_by_gene.csv", lambda t: t.rename(columns={"G2": "2-Sep"}), "into dates: '2-Sep'"),
        ("cells.csv", lambda t: t.drop(columns="y_centroid"), "no column 'y_centroid'"),
        ("cells.csv", lambda t: t.assign(x_centroid="1.234"), "decimal or a thousands separator"),
    ],
)
def test_what_is_lost_is_named_and_not_called_damage(tmp_path, name, change, cause):
    table, path = load(TABLES[name](tmp_path / "run"), name)
    change(table).convert_dtypes().to_csv(path, index=False, sep=";")
    with pytest.raises((ValueError, UserWarning), match=cause) as error:
        read(tmp_path / "run")
    assert "damaged" not in str(error.value)


@pytest.mark.parametrize("name", ["run_exprMat_file.csv", "cell_by_gene.csv"])
def test_a_column_of_totals_is_no_gene(tmp_path, name):
    table, path = load(TABLES[name](tmp_path / "run"), name)
    table.assign(Summe=table.iloc[:, -vendors.N_GENES :].sum(axis=1)).to_csv(path, index=False)
    assert (vendors.counts() != read(tmp_path / "run").X).nnz == 0


@pytest.mark.parametrize("options", [{}, {"header": False, "sep": ";"}, {"index": False}])
def test_lists_without_a_header(tmp_path, options):
    visium(tmp_path, "filtered_feature_bc_matrix", "tissue_positions_list.csv")
    for path in [*tmp_path.rglob("*.tsv"), *tmp_path.rglob("*.csv")]:
        table = pd.read_csv(path, header=None, sep="\t" if path.suffix == ".tsv" else ",")
        table.to_csv(path, encoding="utf-8-sig", **options)
    adata = read(tmp_path)
    assert (list(adata.obs_names), list(adata.var_names)) == (vendors.BARCODES, vendors.GENES)
    np.testing.assert_allclose(adata.obsm["spatial"], POINTS)


@pytest.mark.parametrize("text", ["9,5;0;500\r\n0;9;-200\r\n0;0;1", "9.5, 0, 500\n0,9,-200\n0,0,1"])
def test_merscopes_transform(tmp_path, text):
    (merscope(tmp_path) / "images" / "micron_to_mosaic_pixel_transform.csv").write_text(text)
    matrix = read(tmp_path).uns["fsplbm_source"]["to_pixels"][0]
    np.testing.assert_array_equal(matrix, [[9.5, 0, 500], [0, 9, -200]])


@settings(derandomize=True, max_examples=150, deadline=None, database=None)
@given(
    values=st.lists(st.integers(-(10**10), 10**10), min_size=1, max_size=5),
    digits=st.integers(0, 4),
    marks=st.sampled_from([".", ",", ".,", ",.", ", ", ".'"]),
    delimiter=st.sampled_from(",;\t"),
)
def test_numbers_are_right_or_refused(tmp_path_factory, values, digits, marks, delimiter):
    """A spreadsheet with decimal commas never separates its cells by commas."""
    delimiter = ";" if marks[0] == delimiter else delimiter
    expected = np.divide(values, 10**digits)
    spelling = {ord("."): marks[0], ord(","): marks[1:]}
    cells = [f"{value:,.{digits}f}".translate(spelling) for value in expected]
    path = tmp_path_factory.mktemp("numbers") / "table.csv"
    pd.DataFrame({"id": "a", "x": cells}).to_csv(path, sep=delimiter, index=False)
    try:
        found = open_table(path, ["x"]).read({}, {"x": 1})["x"]
    except ValueError as error:
        assert "decimal or a thousands separator" in str(error)
        assert digits in (0, 3)
    else:
        np.testing.assert_allclose(found, expected)
